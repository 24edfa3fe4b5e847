"""attn2d.transformers against the same model in one process."""

import copy
from functools import partial
from itertools import combinations

import pytest

torch = pytest.importorskip("torch")
transformers = pytest.importorskip("transformers")

from attn2d import InputError  # noqa: E402
from attn2d.transformers import parallelize  # noqa: E402
from attn2d.transformers.configuration import IS_OLD  # noqa: E402
from small_models import (  # noqa: E402
    SEQ,
    assert_matches_one_process,
    assert_same_results,
    batch_of,
    gradients,
    mean,
    shard_weights,
    small,
)
from torch.distributed.checkpoint.state_dict import (  # noqa: E402
    StateDictOptions,
    set_model_state_dict,
)
from torch.utils.checkpoint import create_selective_checkpoint_contexts  # noqa: E402
from transformers.integrations.neftune import activate_neftune  # noqa: E402
from transformers.trainer_pt_utils import LabelSmoother  # noqa: E402

MIXED = {"sliding_window": 5, "layer_types": ["sliding_attention", "full_attention"]}
FAMILIES = {
    "llama": {},
    "mistral": {"sliding_window": 7},
    "gemma3_text": MIXED,
    "gpt_oss": MIXED | {"num_local_experts": 4, "num_experts_per_tok": 2},
}
BATCHES = ("plain", "padded", "left-padded", "packed", "packed-alike", "prompt", "short")
LONG_ROPE = {"short_factor": [1.0] * 4, "long_factor": [4.0] * 4, "rope_type": "longrope"}
LATENT = {"kv_lora_rank": 8, "q_lora_rank": 8, "qk_rope_head_dim": 8, "qk_nope_head_dim": 8}
# Imported before the ranks are forked, so that each need not.
for family in (*FAMILIES, "phi3", "deepseek_v3", "opt", "gpt2"):
    transformers.MODEL_FOR_CAUSAL_LM_MAPPING[transformers.CONFIG_MAPPING[family]]


def matches(group, family, changes, kinds, algorithm="auto"):
    assert_matches_one_process(group, small(family, **changes), kinds, algorithm)


@pytest.mark.parametrize("family", FAMILIES)
def test_loss_gradients_and_logits_match(pool, family):
    pool.run(4, matches, family, FAMILIES[family], BATCHES)


@pytest.mark.parametrize(
    "algorithm",
    ["ring", "ulysses", "attn2d-no", "attn2d-plus:layout=zigzag", "attn2d-packed:link-cost=1"],
)
def test_layers_with_different_windows_share_any_algorithms_shards(pool, algorithm):
    pool.run(4, matches, "gemma3_text", MIXED, ("padded-anywhere", "packed"), algorithm)


@pytest.mark.parametrize(
    ("family", "changes"),
    [
        # Only the rank with the last token would see that the sequence is past these lengths.
        ("phi3", {"original_max_position_embeddings": 27, "rope_parameters": LONG_ROPE}),
        (
            "llama",
            {
                "max_position_embeddings": 16,
                "rope_parameters": {"rope_type": "dynamic", "factor": 4.0},
            },
        ),
        ("deepseek_v3", LATENT | {"v_head_dim": 8, "num_key_value_heads": 4}),
    ],
)
def test_rotary_embeddings_that_follow_the_length_and_latent_attention(pool, family, changes):
    pool.run(3, matches, family, changes, ("plain", "left-padded"), "ring")


@pytest.mark.parametrize("family", ["mistral", "gpt_oss"])
def test_rows_that_are_padded_alike_or_are_all_padding(pool, family):
    pool.run(3, matches, family, FAMILIES[family], ("padded-alike", "padded-throughout", "plain"))


@pytest.mark.parametrize("family", ["mistral", "opt"])  # OPT's mask knows no documents
def test_position_ids_begin_documents_only_where_they_do_in_one_process(pool, family):
    kinds = ("shared-position-with-mask", "shared-position", "packed-with-mask", "packed")
    changes = FAMILIES.get(family, {"ffn_dim": 32, "word_embed_proj_dim": 32, "dropout": 0.0})
    pool.run(2, matches, family, changes, kinds)


def packs_as_flash_attention_does(group):
    model = small("llama")
    whole = copy.deepcopy(model)
    model.config._attn_implementation = "flash_attention_2"
    cp = parallelize(model, group)
    ids = batch_of("plain")["input_ids"][:1, :9]
    positions = torch.tensor([[0, 1, 1, 2, 3, 0, 1, 2, 3]])
    seen = torch.ones_like(ids)
    inputs = cp.shard({"input_ids": ids, "position_ids": positions, "attention_mask": seen})
    documents = zip(*(x.split(5, dim=1) for x in (ids, seen, positions)), strict=True)
    expected = torch.cat([whole(*document).logits for document in documents], dim=1)
    torch.testing.assert_close(cp.unshard(model(**inputs).logits, inputs), expected)


def test_under_flash_attention_documents_begin_at_position_0_despite_a_mask_of_ones(pool):
    pool.run(2, packs_as_flash_attention_does)


def computes_its_own_loss(group):
    model, batch, smoother = small("llama"), batch_of("padded"), LabelSmoother(0.1)
    whole = copy.deepcopy(model)
    expected = smoother(whole(**batch), batch["labels"], shift_labels=True)
    expected.backward()
    cp = parallelize(model, group)
    inputs = cp.shard(batch)
    assert "labels" not in inputs
    with pytest.raises(InputError, match="shift_labels"):
        inputs["labels"]
    count = (batch["labels"][:, 1:] != -100).sum() / group.size()
    local = smoother(model(**inputs), inputs["shift_labels"], num_items_in_batch=count)
    logits = cp.unshard(model(**inputs).logits, inputs)
    for loss in (local, smoother([logits], batch["labels"], shift_labels=True)):
        model.zero_grad()
        loss.backward()
        torch.testing.assert_close(mean(loss, group), expected)
        torch.testing.assert_close(mean(gradients(model), group), gradients(whole))

    unlabelled = cp.shard({"input_ids": batch["input_ids"]})
    with pytest.raises(InputError, match="labels would be shifted"):
        model(**unlabelled, labels=unlabelled["input_ids"])
    model.loss_function = lambda logits, labels, **_: smoother([logits], labels, shift_labels=True)
    with pytest.raises(InputError, match="loss of its own"):
        cp.shard(batch)


def test_a_loss_outside_the_model_cannot_shift_twice(pool):
    pool.run(2, computes_its_own_loss)


def changes_the_attention(group):
    model = small("llama")
    whole = copy.deepcopy(model)
    cp = parallelize(model, group)
    assert "forward" not in vars(model)
    model.set_attn_implementation("sdpa")
    assert_same_results(group, cp, model, whole)
    inputs = cp.shard(batch_of("plain"))
    expected = model(**inputs).logits
    model.set_attn_implementation("eager")
    assert torch.equal(model(**inputs).logits, expected)
    with cp.paused():
        assert torch.equal(model(**inputs).logits, expected)
        assert model(**batch_of("plain"), output_attentions=True).attentions  # only eager has them


def test_a_shard_attends_to_all_tokens_whatever_attention_is_set(pool):
    pool.run(2, changes_the_attention)


def copies_a_reference(group):
    model = small("llama")
    whole = copy.deepcopy(model)
    cp = parallelize(model, group)
    reference = copy.deepcopy(model)
    model.lm_head.weight.data.mul_(2)
    batch = batch_of("left-padded")
    for _ in range(2):
        assert_same_results(group, cp, reference, whole)
        assert torch.equal(reference(**batch).logits, whole(**batch).logits)
    assert_same_results(group, parallelize(reference, group), reference, whole)


def test_a_deep_copy_takes_shards_and_whole_sequences(pool):
    pool.run(2, copies_a_reference)


def draws_noise(group):
    model = small("gpt2", attn_pdrop=0.0, resid_pdrop=0.0, embd_pdrop=0.5)
    cp = parallelize(model, group, "ring")
    inputs = cp.shard(batch_of("plain"))  # the shards are uneven
    seen = []
    model.transformer.drop.register_forward_hook(lambda _, __, out: seen.append(out[0, :8] == 0))
    for _ in range(2):
        model(**inputs).loss.backward()
    after = torch.get_rng_state()
    model.eval()(**inputs)
    assert torch.equal(torch.get_rng_state(), after)  # no noise, so one process draws none either
    return torch.stack(seen[:2]).flatten(1), after


def test_ranks_that_are_seeded_alike_drop_out_independently_and_stay_in_step(pool):
    masks, states = zip(*pool.run(3, draws_noise), strict=True)
    for a, b in combinations(torch.cat(masks), 2):  # of each rank and step
        assert (a == b).float().mean().item() == pytest.approx(0.5, abs=0.13)  # 4 deviations
    assert all(torch.equal(state, states[0]) for state in states)


def recomputes_its_dropout(group):
    model = small("gpt2", attn_pdrop=0.0, resid_pdrop=0.5)
    inputs = parallelize(model, group).shard(batch_of("plain"))
    found = []
    for _ in range(2):
        torch.manual_seed(0)
        model.zero_grad()
        model(**inputs).loss.backward()
        found.append(gradients(model))
        model.gradient_checkpointing_enable()
    torch.testing.assert_close(*found)


def test_recomputed_layers_drop_out_the_same_values(pool):
    pool.run(2, recomputes_its_dropout)


def adds_neftune_noise(group, kind):
    model = small("llama")
    cp = parallelize(model, group)
    activate_neftune(model, 5.0)
    inputs = cp.shard(batch_of(kind))
    embedded = model(**inputs, output_hidden_states=True).hidden_states[0]
    embeddings = model.get_input_embeddings()
    assert embeddings.neftune_noise_alpha == 5.0
    return (embedded - embeddings.weight[inputs["input_ids"]]).abs().max().item()


@pytest.mark.parametrize("kind", ["plain", "packed"])  # the packed rows are joined into one
def test_neftune_noise_is_as_large_as_in_one_process(pool, kind):
    bound = 5.0 / (SEQ * 32) ** 0.5
    assert pool.run(4, adds_neftune_noise, kind) == pytest.approx([bound] * 4, rel=0.03)


def accumulates_with_checkpointing(group):
    model = small("gemma3_text", **MIXED)
    whole = copy.deepcopy(model)
    model.gradient_checkpointing_enable()
    cp = parallelize(model, group)
    batches = [batch_of(kind) | {"num_items_in_batch": 100} for kind in ("packed", "left-padded")]
    sum(whole(**batch, use_cache=False).loss for batch in batches).backward()
    # Both are sharded before either runs, and both run before either is recomputed.
    shards = [{k: v.to("cpu") for k, v in cp.shard(batch).items()} for batch in batches]
    sum(model(**inputs).loss for inputs in shards).backward()
    torch.testing.assert_close(mean(gradients(model), group), gradients(whole))


def test_recomputed_layers_use_their_own_batch(pool):
    pool.run(2, accumulates_with_checkpointing)


def checkpoints_selectively(group, algorithm):
    aten = torch.ops.aten
    kept = [aten.mm.default, aten.clone.default]
    kept.append(aten._scaled_dot_product_flash_attention_for_cpu.default)
    policy = partial(create_selective_checkpoint_contexts, kept)
    model = small("gemma3_text", **MIXED)
    model.gradient_checkpointing_enable({"use_reentrant": False, "context_fn": policy})
    assert_matches_one_process(group, model, ("plain", "packed"), algorithm)


@pytest.mark.parametrize("algorithm", ["ring", "attn2d-plus"])
def test_selective_checkpointing(pool, algorithm):
    pool.run(4, checkpoints_selectively, algorithm)


def shards_different_batches(group):
    batch = batch_of("plain")
    batch["input_ids"][0, 3] += group.rank()
    with pytest.raises(InputError, match="same batch"):
        parallelize(small("llama"), group).shard(batch)


def test_ranks_with_different_batches_are_told(pool):
    pool.run(2, shards_different_batches)


def refused_at_once(_group, family, changes, words):
    model = small(family, **changes).eval()
    before = model(batch_of("plain")["input_ids"], use_cache=False).logits
    with pytest.raises(InputError, match=words):
        parallelize(model)
    assert torch.equal(model(batch_of("plain")["input_ids"], use_cache=False).logits, before)


@pytest.mark.parametrize(
    ("family", "changes", "words"),
    [
        ("mamba", {}, "need transformers 5.27" if IS_OLD else "none of the kernels"),
        ("bloom", {}, "attention interface"),
        ("opt", {"layerdrop": 0.1}, "layerdrop"),
    ],
)
def test_what_sharding_would_change_is_refused_and_the_model_left_working(
    pool, family, changes, words
):
    pool.run(1, refused_at_once, family, changes, words)


class Smear(torch.nn.Module):
    def forward(self, x):
        return x + 0.01 * x.roll(1, dims=1)


class Centre(torch.nn.Module):
    def forward(self, x):
        return x - x.mean(1, keepdim=True)


def refuses_an_unknown_mixer(_group, mixer):
    model = small("llama")
    model.model.layers[1].mlp = mixer()
    words = rf"layers\.1\.mlp \({mixer.__name__} in LlamaDecoderLayer\) mixes"
    with pytest.raises(InputError, match=words):
        parallelize(model)


@pytest.mark.parametrize("mixer", [Smear, Centre])
def test_a_layer_that_no_list_knows_is_found_by_what_it_does(pool, mixer):
    pool.run(1, refuses_an_unknown_mixer, mixer)


def refuses_misuse(group):
    batch = batch_of("left-padded")
    model = small("llama", attention_dropout=0.1)
    twin = type(model)(model.config).eval()
    cp = parallelize(model, group)
    assert model.training
    with pytest.raises(InputError, match="dropout"):
        model(**cp.shard(batch))
    model.eval()
    with pytest.raises(InputError, match="output_attentions"):
        model(**cp.shard(batch), output_attentions=True)
    with pytest.raises(InputError, match=r"cp\.shard"):
        model(**batch)
    with pytest.raises(InputError, match="already"):
        parallelize(model, group)
    for name, value in {
        "rewards": torch.zeros(2, 3),
        "support_ids": torch.zeros(2, 29, 4),
        "logits_to_keep": torch.zeros(2, 29, dtype=torch.bool),
        "attention_mask": torch.ones(2, 1, 29, 29),
        "labels": batch["labels"][:, 1:],
        "cu_seq_lens_q": torch.tensor([0, 29]),
    }.items():
        with pytest.raises(InputError, match=name):
            cp.shard(batch | {name: value})
    with pytest.raises(InputError, match="give position_ids"):
        parallelize(small("opt", ffn_dim=32, word_embed_proj_dim=32), group).shard(batch)

    twin.load_state_dict(model.state_dict())
    prompt = batch["input_ids"][:1, :5]
    with cp.paused():
        text = model.generate(prompt, max_new_tokens=3)
    assert torch.equal(text, twin.generate(prompt, max_new_tokens=3))
    assert model(**cp.shard(batch)).loss.isfinite()


def test_misuse_is_named_and_a_paused_model_generates(pool):
    pool.run(2, refuses_misuse)


def starts_on_the_meta_device(group):
    with torch.device("meta"):
        model = small("bloom")
    cp = parallelize(model, group)
    model.to_empty(device="cpu").init_weights()
    with pytest.raises(InputError, match="attention interface"):
        cp.shard(batch_of("plain"))


def test_a_model_without_weights_is_tried_at_its_first_batch(pool):
    pool.run(1, starts_on_the_meta_device)


def loads_on_rank_0(group, fsdp_first):
    whole = small("llama")
    with torch.device("meta" if group.rank() else "cpu"):
        model = small("llama")
    if fsdp_first:
        shard_weights(group, model)
    cp = parallelize(model, group)
    if not fsdp_first:
        shard_weights(group, model)
    with pytest.raises(InputError, match=r"on rank 1: .* meta device"):
        cp.shard(batch_of("plain"))
    model.to_empty(device="cpu")
    set_model_state_dict(model, whole.state_dict(), options=StateDictOptions(full_state_dict=True))
    model.model.rotary_emb = whole.model.rotary_emb  # no state dict has its frequencies
    assert_same_results(group, cp, model, whole)


@pytest.mark.parametrize("fsdp_first", [False, True])
def test_real_weights_on_rank_0_and_meta_weights_elsewhere(pool, fsdp_first):
    pool.run(2, loads_on_rank_0, fsdp_first)
