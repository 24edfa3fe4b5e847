"""Models with soft-capped, chunked, shared, latent and top-k attention, against one process."""

import copy
from functools import partial
from unittest import mock

import pytest

torch = pytest.importorskip("torch")
transformers = pytest.importorskip("transformers")
peft = pytest.importorskip("peft")

from attn2d import InputError  # noqa: E402
from attn2d.torch import attention_op  # noqa: E402
from attn2d.torch.kernels import matmul  # noqa: E402
from attn2d.torch.replay import Replay  # noqa: E402
from attn2d.torch.replay.top_k import TopK  # noqa: E402
from attn2d.transformers import parallelize  # noqa: E402
from attn2d.transformers.layers import latent  # noqa: E402
from model_sweep.tiny import tiny_configuration, tiny_model  # noqa: E402
from small_models import assert_same_results, batch_of, gradients, mean, shard_weights, small  # noqa: E402
from torch.distributed.device_mesh import DeviceMesh  # noqa: E402
from torch.distributed.fsdp import fully_shard  # noqa: E402
from torch.utils._python_dispatch import TorchDispatchMode  # noqa: E402

KINDS = ("plain", "left-padded", "padded-alike", "packed", "packed-alike", "short")
# Some are longer than the window, or lie across a document's edge or the padding's.
IMAGES = torch.tensor(
    [[*map(int, row)] for row in ("01110001111111100011100000011", "00000001111000000011111110000")]
)
MIXED = {"sliding_window": 5, "layer_types": ["sliding_attention", "full_attention"]}
SHARED = {
    **{"sliding_window": 5, "layer_types": 2 * MIXED["layer_types"], "num_hidden_layers": 4},
    **{"num_kv_shared_layers": 2, "vocab_size_per_layer_input": 96},
    "hidden_size_per_layer_input": 4,
}
LATENT = {
    **{"kv_lora_rank": 6, "q_lora_rank": 8, "qk_rope_head_dim": 4, "qk_nope_head_dim": 8},
    **{"head_dim": 4, "v_head_dim": 5, "num_key_value_heads": 4},
}
# With few index heads, many scores are exactly 0, and one process breaks such ties by chance.
INDEXED = LATENT | {"index_topk": 5, "index_n_heads": 32, "index_head_dim": 8}
FAMILIES = {
    "gemma2": MIXED | {"attn_logit_softcapping": 0.3, "query_pre_attn_scalar": 8},
    "gemma4_text": SHARED | {"global_head_dim": 16},
    "gemma3n_text": SHARED | {"laurel_rank": 4, "activation_sparsity_pattern": [0.5] * 4},
    "llama4_text": {
        **{"intermediate_size_mlp": 32, "num_local_experts": 2, "no_rope_layers": [1, 0]},
        **{"attention_chunk_size": 4, "floor_scale": 3, "attn_scale": 0.5},
    },
    "deepseek_v3": LATENT,
    "deepseek_v32": INDEXED,
    "glm_moe_dsa": INDEXED | {"indexer_types": ["full", "shared"]},
}
# Imported before the ranks are forked, so that each need not.
for family in (*FAMILIES, "gemma4_unified"):
    transformers.MODEL_FOR_CAUSAL_LM_MAPPING[transformers.CONFIG_MAPPING[family]]


needs_indexers = pytest.mark.skipif(
    not hasattr(transformers.masking_utils, "build_attention_mask_from_topk"),
    reason="this transformers has indexers of an older form, which are refused",
)


def with_skips(*families):
    marks = {x: needs_indexers for x in families if "index_topk" in FAMILIES[x]}
    return [pytest.param(x, marks=marks.get(x, ())) for x in families]


def model_of(family, **changes):
    return small(family, **FAMILIES[family] | changes, attn_implementation="eager")


def loss_of_one_process(whole, batch):
    """Of a pack, with each document alone."""
    if "position_ids" not in batch:
        return whole(**batch, use_cache=False).loss
    count = (batch["labels"] != -100).sum()
    starts = (batch["position_ids"].flatten() == 0).nonzero().flatten()[1:]
    parts = [x.reshape(1, -1).tensor_split(starts, 1) for x in batch.values()]
    documents = (dict(zip(batch, each, strict=True)) for each in zip(*parts, strict=True))
    return sum(whole(**x, num_items_in_batch=count, use_cache=False).loss for x in documents)


def assert_matches(group, cp, model, whole, kinds=KINDS, marks=None):
    for kind in kinds:
        batch = batch_of(kind)
        batch |= {marks: IMAGES[:, : batch["input_ids"].shape[1]].contiguous()} if marks else {}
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


@pytest.mark.parametrize("family", with_skips(*FAMILIES))
@pytest.mark.parametrize(
    ("ranks", "algorithm", "checkpointing"), [(4, "auto", False), (3, "attn2d-packed", True)]
)
def test_loss_and_gradients_match(pool, family, ranks, algorithm, checkpointing):
    pool.run(ranks, matches, family, algorithm, checkpointing)


def matches_with_images(group, family, marks, algorithm):
    configuration = tiny_configuration(transformers.CONFIG_MAPPING[family])
    configuration.text_config.sliding_window = 5
    if "gemma4" in family:
        configuration.text_config.use_bidirectional_attention = "vision"
    model = tiny_model(transformers.AutoModelForImageTextToText, configuration).train()
    whole = copy.deepcopy(model)
    batch = batch_of("plain")
    assert abs(whole(**batch).loss - whole(**batch, **{marks: IMAGES}).loss) > 1e-3
    model.gradient_checkpointing_enable()
    cp = parallelize(model, group, algorithm)
    assert_matches(group, cp, model, whole, [*KINDS, "padded"], marks)
    assert_matches(group, cp, model, whole, ["plain"])


@pytest.mark.parametrize(
    ("family", "marks", "ranks", "algorithm"),
    [
        ("gemma3", "token_type_ids", 4, "ring-zigzag"),
        ("gemma4", "mm_token_type_ids", 2, "ring-striped"),
        ("gemma4_unified", "mm_token_type_ids", 3, "ring"),
    ],
)
def test_an_images_tokens_see_each_other_both_ways(pool, family, marks, ranks, algorithm):
    pool.run(ranks, matches_with_images, family, marks, algorithm)


class Bent(torch.nn.Linear):
    def forward(self, x):
        return super().forward(x).tanh()


class Quantised(torch.nn.Module):
    def __init__(self, *shape):
        super().__init__()
        self.register_buffer("codes", torch.randint(-127, 128, shape, dtype=torch.int8))

    def forward(self, x):
        return x @ self.codes.to(x.dtype) / 300


PROJECTIONS = {"bent": partial(Bent, bias=False), "biased": torch.nn.Linear, "quantised": Quantised}


def with_up_projection(group, family, kind):
    """The width of the keys that the plans were given."""
    model = model_of(family)
    for layer in model.model.layers if kind in PROJECTIONS else ():
        shape = layer.self_attn.kv_b_proj.weight.shape[::-1]
        layer.self_attn.kv_b_proj = PROJECTIONS[kind](*shape)
    if "lora" in kind:
        options = {"use_dora": kind == "lora with magnitudes", "init_lora_weights": False}
        options["lora_dropout"] = 1e-9 if kind == "lora with dropout" else 0.0
        model = peft.get_peft_model(model, peft.LoraConfig(target_modules=["kv_b_proj"], **options))
    whole = copy.deepcopy(model)
    if kind == "fsdp":
        mesh = DeviceMesh.from_group(group, "cpu")
        fully_shard(model.model.layers[0].self_attn.kv_b_proj, mesh=mesh)
        shard_weights(group, model)
    cp = parallelize(model, group, "ring-zigzag")
    model = copy.deepcopy(model) if kind == "copy" else model
    with mock.patch.object(attention_op, "attention", wraps=attention_op.attention) as calls:
        assert_matches(group, cp, model, whole, ["left-padded"])
    batch = batch_of("left-padded")
    with cp.paused(), torch.no_grad():
        torch.testing.assert_close(model(**batch).logits, whole(**batch).logits)
    return {call.args[1].k.shape[2:].numel() for call in calls.call_args_list}


@pytest.mark.parametrize("family", with_skips("deepseek_v3", "deepseek_v32"))
def test_any_up_projection_is_right_and_a_linear_one_sends_the_latent(pool, family):
    widths = dict.fromkeys(("copy", "lora", "lora with magnitudes", "quantised", "fsdp"), 6 + 4)
    widths |= dict.fromkeys(("lora with dropout", "bent", "biased"), 4 * (8 + 4))
    for kind, width in widths.items():
        assert pool.run(2, with_up_projection, family, kind) == [{width}] * 2, kind


def recomputes_two_batches(group, family, reentrant):
    model = model_of(family)
    whole = copy.deepcopy(model)
    model.gradient_checkpointing_enable({"use_reentrant": reentrant})
    cp = parallelize(model, group)
    batches = [batch_of("plain"), batch_of("padded")]
    batches[1] = {name: x[:, :23] for name, x in batches[1].items()}
    sum(loss_of_one_process(whole, batch) for batch in batches).backward()
    with mock.patch.object(TopK, "_choose", autospec=True, side_effect=TopK._choose) as choices:
        sum(model(**cp.shard(batch)).loss for batch in batches).backward()
    torch.testing.assert_close(mean(gradients(model), group), gradients(whole))
    return choices.call_count


@pytest.mark.parametrize(
    ("family", "reentrant", "choices"),
    [
        ("llama4_text", False, 0),
        pytest.param("deepseek_v32", True, 4, marks=needs_indexers),
        pytest.param("glm_moe_dsa", False, 2, marks=needs_indexers),
    ],
)
def test_recomputed_layers_keep_their_batch_and_their_selection(pool, family, reentrant, choices):
    assert pool.run(2, recomputes_two_batches, family, reentrant) == [choices] * 2


class Largest(TorchDispatchMode):
    elements = 0

    def __torch_dispatch__(self, function, _, args=(), kwargs=None):
        result = function(*args, **kwargs or {})
        self.elements = max(self.elements, result.numel() if torch.is_tensor(result) else 0)
        return result


def largest_tensor(group, seq):
    """In the model, and in the plan's step, which an operator hides from it."""
    model, largest, run = model_of("glm_moe_dsa", index_n_heads=2), Largest(), TopK.run
    ids = torch.arange(seq)[None] % 96
    inputs = parallelize(model, group).shard({"input_ids": ids, "labels": ids})

    def watched(*arguments):
        with largest:
            run(*arguments)

    slabs = mock.patch.dict(matmul.SLAB_ELEMENTS, cpu=40 * seq)
    with slabs, mock.patch.object(TopK, "run", watched), largest:
        model(**inputs).loss.backward()
    return largest.elements


@needs_indexers
def test_a_top_k_model_makes_nothing_larger_than_its_logits(pool):
    assert pool.run(2, largest_tensor, 600) == [300 * 96] * 2


def trains_in_bf16(group, family, autocast):
    """And compiled. Rounding may change a selection, so only the loss is compared."""
    model = model_of(family).to(torch.float32 if autocast else torch.bfloat16)
    batch = batch_of("plain")
    with torch.autocast("cpu", enabled=autocast):
        expected = model(**batch).loss
    cp = parallelize(model, group)
    model.model.layers[0].compile(backend="eager")
    with torch.autocast("cpu", enabled=autocast):
        found = model(**cp.shard(batch)).loss
    found.backward()
    assert mean(found, group).item() == pytest.approx(expected.item(), 0.01)
    assert gradients(model).isfinite().all() and latent.sent_by(model) == (6, 4)


@pytest.mark.parametrize(
    ("family", "autocast"),
    [("deepseek_v3", False), pytest.param("glm_moe_dsa", True, marks=needs_indexers)],
)
def test_a_latent_is_sent_in_bf16_and_from_a_compiled_layer(pool, family, autocast):
    pool.run(2, trains_in_bf16, family, autocast)


def refuses_other_indexers(_group):
    model = model_of("deepseek_v32")
    model.model.layers[1].self_attn.indexer.softmax_scale *= -1
    with pytest.raises(InputError, match="does not score keys by"):
        parallelize(model)
    model = model_of("deepseek_v32")
    model.model.layers[0].self_attn.indexer.k_norm = torch.nn.Softmax(dim=1)
    with pytest.raises(InputError, match=r"indexer\.k_norm .* mixes tokens"):
        parallelize(model)


@needs_indexers
def test_an_indexer_that_sharding_would_change_is_refused(pool):
    pool.run(1, refuses_other_indexers)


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
