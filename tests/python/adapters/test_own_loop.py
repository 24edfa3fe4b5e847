"""What a training loop of one's own needs beyond the model's loss, against one process."""

import copy

import pytest

torch = pytest.importorskip("torch")
transformers = pytest.importorskip("transformers")

from attn2d import InputError  # noqa: E402
from attn2d.transformers import parallelize  # noqa: E402
from small_models import (  # noqa: E402
    SEQ,
    SMALL,
    assert_matches_one_process,
    assert_same_results,
    batch_of,
    gradients,
    mean,
    shard_weights,
    small,
)
from torch.distributed.device_mesh import DeviceMesh  # noqa: E402
from torch.nn.functional import cross_entropy  # noqa: E402
from torch.testing import assert_close  # noqa: E402

KINDS = ("plain", "padded", "left-padded", "packed")
EXPERTS = {"num_local_experts": 4, "num_experts_per_tok": 2, "output_router_logits": True}
for family in ("llama", "mixtral", "gpt_oss"):  # before the ranks are forked
    transformers.MODEL_FOR_CAUSAL_LM_MAPPING[transformers.CONFIG_MAPPING[family]]


def assert_same_loss(group, found, model, expected, whole):
    found.backward()
    expected.backward()
    assert_close(mean(found, group), expected)
    assert_close(mean(gradients(model), group), gradients(whole), atol=1e-5, rtol=1e-4)
    model.zero_grad()
    whole.zero_grad()


def pair(group, model):
    whole = copy.deepcopy(model)
    return parallelize(model, group), model, whole


def takes_a_mesh(group):
    model = small("llama")
    whole = copy.deepcopy(model)
    assert_same_results(
        group, parallelize(model, DeviceMesh.from_group(group, "cpu")), model, whole
    )


def test_a_device_mesh_serves_as_the_group(pool):
    pool.run(2, takes_a_mesh)


def calls_the_backbone(group):
    cp, model, whole = pair(group, small("llama"))
    for kind in KINDS:
        batch = batch_of(kind)
        inputs = cp.shard(batch)
        logits = model.model(**inputs).last_hidden_state @ model.lm_head.weight.T
        total = cross_entropy(
            logits.flatten(0, 1), inputs["shift_labels"].flatten(), reduction="sum"
        )
        loss = total * group.size() / (batch["labels"][:, 1:] != -100).sum()
        assert_same_loss(group, loss, model, whole(**batch, use_cache=False).loss, whole)


def test_the_backbone_alone_serves_a_fused_loss(pool):
    pool.run(3, calls_the_backbone)


def embeds_for_itself(group):
    cp, model, whole = pair(group, small("llama"))
    for kind in KINDS:
        batch = batch_of(kind)
        ids = batch.pop("input_ids")
        ours, theirs = (x.get_input_embeddings()(ids).tanh() for x in (model, whole))
        found = model(**cp.shard(batch | {"inputs_embeds": ours})).loss
        expected = whole(**batch, inputs_embeds=theirs, use_cache=False).loss
        assert_same_loss(group, found, model, expected, whole)


def test_inputs_embeds_get_their_gradients(pool):
    pool.run(3, embeds_for_itself)


def keeps_some_logits(group):
    cp, model, whole = pair(group, small("llama"))
    for kind in ("plain", "packed"):
        for keep in (1, 9, SEQ + 5, torch.tensor([20, 3, -1, 3])):
            batch = batch_of(kind) | {"logits_to_keep": keep, "labels": None}
            expected = whole(**batch, use_cache=False, output_hidden_states=True)
            inputs = cp.shard(batch)
            found = model(**inputs, output_hidden_states=True)
            assert mean(torch.tensor(1.0 * found.logits.numel()), group) * group.size() == (
                pytest.approx(expected.logits.numel())
            )
            logits, states = (cp.unshard(x, inputs) for x in (found.logits, found.hidden_states[1]))
            assert_close(logits, expected.logits, atol=1e-4, rtol=1e-4)
            assert_close(states, expected.hidden_states[1], atol=1e-4, rtol=1e-4)
            assert_same_loss(group, logits.sin().mean(), model, expected.logits.sin().mean(), whole)
    with pytest.raises(InputError, match=r"put it in cp\.shard's batch"):
        model(**cp.shard(batch_of("plain")), logits_to_keep=3)


def test_logits_to_keep_counts_in_the_whole_row(pool):
    pool.run(3, keeps_some_logits)


def grpo_loss(log_probs, old, reference, advantages, completion):
    """Shao et al., DeepSeekMath, equations 3 and 4: a mean over each completion, then over them."""
    ratio = (log_probs - old).exp()
    gain = torch.min(ratio * advantages, ratio.clamp(0.8, 1.2) * advantages)
    divergence = (reference - log_probs).exp() - (reference - log_probs) - 1
    return (((0.04 * divergence - gain) * completion).sum(1) / completion.sum(1)).mean()


def trains_by_grpo(group):
    cp, model, whole = pair(group, small("llama"))
    batch = batch_of("left-padded")
    del batch["labels"]
    ids, kept, temperature = batch["input_ids"], 20, 0.7
    completion = batch["attention_mask"][:, -kept:]
    logits = whole(**batch).logits[:, -kept - 1 : -1] / temperature
    expected = logits.log_softmax(-1).gather(2, ids[:, -kept:, None])[..., 0]
    old, reference = expected.detach() + 0.3 * torch.randn(2, 2, kept)
    advantages = torch.tensor([[1.0], [-0.5]])
    terms = (old, reference, advantages, completion)

    inputs = cp.shard(batch | {"logits_to_keep": kept + 1})
    found = cp.log_probs(model(**inputs).logits, inputs, temperature)
    assert_same_loss(group, grpo_loss(found, *terms), model, grpo_loss(expected, *terms), whole)


def test_grpos_loss_equals_one_processs(pool):
    pool.run(4, trains_by_grpo)


def weighs_each_token(group):
    cp, model, whole = pair(group, small("llama"))
    for kind in KINDS:
        batch, advantages = batch_of(kind), torch.randn(2, SEQ)
        logits = whole(**batch, use_cache=False).logits[:, :-1]
        expected = cross_entropy(logits.mT, batch["labels"][:, 1:], reduction="none")
        inputs = cp.shard(batch | {"advantages": advantages})
        logits = model(**inputs).logits
        assert_close(cp.log_probs(logits, inputs), -expected, atol=1e-4, rtol=1e-4)
        own = cross_entropy(logits.mT, inputs["shift_labels"], reduction="none")
        found = (own * inputs["advantages"]).sum() * group.size() / SEQ
        assert_same_loss(group, found, model, (expected * advantages[:, :-1]).sum() / SEQ, whole)


def test_further_tensors_are_sharded_with_their_tokens(pool):
    pool.run(3, weighs_each_token)


def scores_rewards(group, head, fsdp):
    torch.manual_seed(0)
    config = transformers.LlamaConfig(**SMALL, num_labels=3, classifier_dropout=0.0)
    model = getattr(transformers, f"LlamaFor{head}Classification")(config)
    whole = copy.deepcopy(model)
    if fsdp:
        shard_weights(group, model)
    cp = parallelize(model, group)
    for kind in KINDS:
        batch = batch_of(kind)
        batch["input_ids"] *= batch.get("attention_mask", 1)  # the head looks for the pad token
        batch["labels"] = torch.tensor([2, 0]) if head == "Sequence" else batch["input_ids"] % 3
        found, expected = model(**cp.shard(batch)), whole(**batch, use_cache=False)
        assert_close(found.logits, expected.logits, atol=1e-4, rtol=1e-4)
        assert_same_loss(group, found.loss, model, expected.loss, whole)


@pytest.mark.parametrize(
    ("head", "fsdp"), [("Sequence", False), ("Sequence", True), ("Token", False)]
)
def test_a_reward_model_gives_whole_results(pool, head, fsdp):
    pool.run(3, scores_rewards, head, fsdp)


def balances_experts(group, family):
    model = small(family, **EXPERTS, router_aux_loss_coef=2.0)
    assert_matches_one_process(group, copy.deepcopy(model), (*KINDS, "short"))
    cp, model, whole = pair(group, model)
    batch = batch_of("left-padded") | {"labels": None}
    found, expected = model(**cp.shard(batch)).aux_loss, whole(**batch).aux_loss
    assert_same_loss(group, found, model, expected, whole)


@pytest.mark.parametrize("family", ["mixtral", "gpt_oss"])
def test_the_routers_balancing_loss_is_over_all_tokens(pool, family):
    pool.run(4, balances_experts, family)


def has_another_router_loss(group):
    from transformers.models.mixtral import modeling_mixtral

    model = small("mixtral", **EXPERTS)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(modeling_mixtral, "load_balancing_loss_func", lambda x, *_: x[0].std())
        cp = parallelize(model, group)
        with pytest.raises(InputError, match="load-balancing loss of their own"):
            model(**cp.shard(batch_of("plain")))
        assert model(**cp.shard(batch_of("plain")), output_router_logits=False).loss.isfinite()


def test_a_router_loss_of_another_form_is_refused(pool):
    pool.run(2, has_another_router_loss)


def undoes(group):
    cp, model, whole = pair(group, small("llama"))
    assert_same_results(group, cp, model, whole)
    cp.undo()
    assert not any(x._forward_hooks or x._forward_pre_hooks for x in model.modules())
    assert model.config._attn_implementation == whole.config._attn_implementation
    assert torch.equal(model(**batch_of("padded")).logits, whole(**batch_of("padded")).logits)
    with pytest.raises(InputError, match="undone"):
        cp.shard(batch_of("plain"))
    assert_same_results(group, parallelize(model, group), model, whole)


def test_parallelize_can_be_undone_and_done_again(pool):
    pool.run(2, undoes)
