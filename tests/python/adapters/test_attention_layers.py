"""Models with soft-capped, chunked, shared, latent and top-k attention, against one process."""

import copy
from unittest import mock

import pytest

torch = pytest.importorskip("torch")
transformers = pytest.importorskip("transformers")

from attn2d.torch.replay import Replay  # noqa: E402
from attn2d.transformers import parallelize  # noqa: E402
from small_models import assert_same_results, batch_of, gradients, mean, small  # noqa: E402

KINDS = ("plain", "left-padded", "padded-alike", "packed", "packed-alike", "short")
MIXED = {"sliding_window": 5, "layer_types": ["sliding_attention", "full_attention"]}
SHARED = {
    **{"sliding_window": 5, "layer_types": 2 * MIXED["layer_types"], "num_hidden_layers": 4},
    **{"num_kv_shared_layers": 2, "vocab_size_per_layer_input": 96},
    "hidden_size_per_layer_input": 4,
}
FAMILIES = {
    "gemma2": MIXED | {"attn_logit_softcapping": 0.3, "query_pre_attn_scalar": 8},
    "gemma4_text": SHARED | {"global_head_dim": 16},
    "gemma3n_text": SHARED
    | {"pad_token_id": 1, "laurel_rank": 4, "activation_sparsity_pattern": [0.5] * 4},
}
# Imported before the ranks are forked, so that each need not.
for family in FAMILIES:
    transformers.MODEL_FOR_CAUSAL_LM_MAPPING[transformers.CONFIG_MAPPING[family]]


def model_of(family, **changes):
    return small(family, **FAMILIES[family] | changes, attn_implementation="eager")


def loss_of_one_process(whole, batch):
    """Of a pack, with each document alone."""
    if "position_ids" not in batch:
        return whole(**batch, use_cache=False).loss
    count = (batch["labels"] != -100).sum()
    starts = (batch["position_ids"].flatten() == 0).nonzero().flatten()[1:]
    return sum(
        whole(input_ids=ids[None], labels=ids[None], num_items_in_batch=count, use_cache=False).loss
        for ids in batch["input_ids"].flatten().tensor_split(starts)
    )


def assert_matches(group, cp, model, whole, kinds=KINDS):
    for kind in kinds:
        batch = batch_of(kind)
        # No first token is scored. Before it lies another document, or padding that sees no key.
        if "packed" in kind:
            batch["labels"][batch["position_ids"] == 0] = -100
        if "padded" in kind:
            batch["labels"][batch["attention_mask"].cumsum(1) == 1] = -100
        whole.zero_grad()
        model.zero_grad()
        expected, found = loss_of_one_process(whole, batch), model(**cp.shard(batch)).loss
        expected.backward()
        found.backward()
        assert mean(found, group).item() == pytest.approx(expected.item(), 1e-5), kind
        error = (mean(gradients(model), group) - gradients(whole)).abs().max()
        assert error < 1e-4 * gradients(whole).abs().max(), kind


def matches(group, family, algorithm, checkpointing=False):
    model = model_of(family)
    whole = copy.deepcopy(model)
    if checkpointing:
        model.gradient_checkpointing_enable()
    assert_matches(group, parallelize(model, group, algorithm), model, whole)


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize(
    ("ranks", "algorithm", "checkpointing"), [(4, "auto", False), (3, "attn2d-packed", True)]
)
def test_loss_and_gradients_match(pool, family, ranks, algorithm, checkpointing):
    pool.run(ranks, matches, family, algorithm, checkpointing)


def runs_alone(group):
    model = small("gemma3_text", **MIXED)
    whole = copy.deepcopy(model)
    cp, passes = parallelize(model, group), {}
    for kind in ("plain", "short", "left-padded", "packed"):
        with mock.patch.object(Replay, "run", autospec=True, side_effect=Replay.run) as replayed:
            assert_same_results(group, cp, model, whole, [kind])
        passes[kind] = replayed.call_count
    return passes


def test_one_rank_replays_a_plan_only_for_what_a_causal_kernel_cannot_hide(pool):
    assert pool.run(1, runs_alone) == [{"plain": 2, "short": 0, "left-padded": 4, "packed": 4}]
