"""cp.pool against one process that has every rank's batch, and keep_attention."""

import copy
import gc

import pytest

torch = pytest.importorskip("torch")
transformers = pytest.importorskip("transformers")

from attn2d import InputError  # noqa: E402
from attn2d.torch.keeping import Keeper  # noqa: E402
from attn2d.transformers import parallelize  # noqa: E402
from attn2d.transformers.shard import SHARD_KEY  # noqa: E402
from small_models import assert_same_results, batch_of, gradients, mean, small  # noqa: E402
from torch.distributed.algorithms._checkpoint.checkpoint_wrapper import (  # noqa: E402
    checkpoint_wrapper,
)
from torch.testing import assert_close  # noqa: E402

MIXED = {"sliding_window": 5, "layer_types": ["sliding_attention", "full_attention"]}
for family in ("llama", "gemma3_text"):  # before the ranks are forked
    transformers.MODEL_FOR_CAUSAL_LM_MAPPING[transformers.CONFIG_MAPPING[family]]


def pools(group, kinds, algorithm):
    model = small("gemma3_text", **MIXED)
    whole = copy.deepcopy(model)
    batches = [batch_of(kind) for kind in kinds]
    count = sum((batch["labels"][:, 1:] != -100).sum() for batch in batches)
    expected = [whole(**batch, use_cache=False, num_items_in_batch=count) for batch in batches]
    sum(x.loss for x in expected).backward()

    cp, batch = parallelize(model, group, algorithm), batches[group.rank()]
    inputs = cp.pool(batch)
    found = model(**inputs)
    found.loss.backward()
    assert_close(mean(found.loss, group), sum(x.loss for x in expected))
    assert_close(mean(gradients(model), group), gradients(whole), atol=1e-5, rtol=1e-4)
    real, logits = (
        batch.get("attention_mask", batch["input_ids"]) > 0,
        expected[group.rank()].logits,
    )
    assert_close(cp.unshard(found.logits, inputs)[real], logits[real], atol=2e-4, rtol=1e-4)
    losses = torch.nn.functional.cross_entropy(
        logits[:, :-1].mT, batch["labels"][:, 1:], reduction="none"
    )
    assert_close(cp.log_probs(found.logits, inputs), -losses, atol=2e-4, rtol=1e-4)
    return inputs[SHARD_KEY].tokens


@pytest.mark.parametrize("algorithm", ["auto", "attn2d-packed", "ring-zigzag"])
def test_batches_of_any_shape_give_one_processs_loss_and_their_own_results(pool, algorithm):
    pool.run(4, pools, ("left-padded", "short", "packed", "padded-anywhere"), algorithm)


def test_padding_at_the_ends_of_rows_is_left_out(pool):
    real = batch_of("padded")["attention_mask"].sum() + batch_of("short")["input_ids"].numel()
    assert sum(pool.run(2, pools, ("padded", "short"), "auto")) == real


def refuses(group):
    model, batch = small("llama"), batch_of("plain")
    cp = parallelize(model, group)
    for change, words in (
        ({"logits_to_keep": 1}, "cannot pool batches with logits_to_keep"),
        ({"labels": None}, "the batch's tensors is"),
    ):
        with pytest.raises(InputError, match=words):
            cp.pool(batch | change if group.rank() else batch)
    assert model(**cp.pool(batch)).loss.isfinite()


def test_one_ranks_bad_batch_is_named_on_all(pool):
    pool.run(2, refuses)


def bytes_of_a_step(group, algorithm, checkpointing, keep):
    model = small("llama")
    whole = copy.deepcopy(model)
    if checkpointing == "wrapper":
        model.model.layers = torch.nn.ModuleList(map(checkpoint_wrapper, model.model.layers))
    elif checkpointing:
        model.gradient_checkpointing_enable({"use_reentrant": checkpointing == "reentrant"})
    cp = parallelize(model, group, algorithm, keep_attention=keep)
    assert_same_results(group, cp, model, whole, ("packed", "left-padded"))
    inputs = cp.shard(batch_of("plain"))
    model(**inputs).loss.backward()
    assert not any(type(x) is Keeper and x._results for x in gc.get_objects())
    return inputs[SHARD_KEY].plan.sent_bytes


@pytest.mark.parametrize("algorithm", ["ring-zigzag", "ulysses", "attn2d-o"])
def test_kept_attention_sends_what_a_step_without_checkpointing_sends(pool, algorithm):
    once = pool.run(4, bytes_of_a_step, algorithm, None, False)
    assert sum(pool.run(4, bytes_of_a_step, algorithm, "reentrant", False)) > sum(once)
    for checkpointing in ("reentrant", "other", "wrapper"):
        assert pool.run(4, bytes_of_a_step, algorithm, checkpointing, True) == once


def shares_a_layer(group):
    model = small("llama")
    model.model.layers[1] = model.model.layers[0]
    whole = copy.deepcopy(model)
    model.gradient_checkpointing_enable()
    assert_same_results(group, parallelize(model, group, keep_attention=True), model, whole)


def test_a_layer_that_runs_twice_does_not_get_its_other_calls_results(pool):
    pool.run(2, shares_a_layer)
