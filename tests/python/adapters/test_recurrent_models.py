"""Models with recurrent layers and short convolutions, against one process."""

import copy
import functools

import pytest

torch = pytest.importorskip("torch")
transformers = pytest.importorskip("transformers")

import attn2d  # noqa: E402
from attn2d.torch.peers import Peers  # noqa: E402
from attn2d.transformers import parallelize  # noqa: E402
from attn2d.transformers.configuration import IS_OLD  # noqa: E402
from attn2d.transformers.shard import SHARD_KEY  # noqa: E402
from attn2d.transformers.split import SPLIT_KEY  # noqa: E402
from model_sweep import comparison, tiny  # noqa: E402
from model_sweep.batches import batches, text_documents  # noqa: E402
from model_sweep.comparison import in_one_process, results_of  # noqa: E402
from torch.distributed.algorithms._checkpoint import checkpoint_wrapper  # noqa: E402
from torch.distributed.device_mesh import DeviceMesh  # noqa: E402
from torch.distributed.fsdp import fully_shard  # noqa: E402

pytestmark = pytest.mark.skipif(IS_OLD, reason="recurrent layers need transformers 5.27")
DOCUMENTS = text_documents()
LENGTHS = [x["input_ids"].shape[1] for x in DOCUMENTS]
BATCHES = batches(None, DOCUMENTS)
ROUTE = (0, 0, 1, 4)  # the communicator of all four ranks


def hybrid(family="qwen3_5_text"):
    configuration = tiny.tiny_configuration(transformers.CONFIG_MAPPING[family])
    return tiny.tiny_model(transformers.AutoModelForCausalLM, configuration)


def assert_same(group, found, expected):
    assert comparison.difference(comparison.mean_of_ranks(found, group), expected) == ""


def compare(group, family, algorithms):
    model = hybrid(family)
    few = {name: x[:1, :2] for name, x in BATCHES["plain"].items()}  # some ranks get no token
    cases = {"plain": BATCHES["plain"], "padded": BATCHES["padded"], "few": few}
    truths = {kind: in_one_process(model, batch) for kind, batch in cases.items()}
    truths["packed"] = comparison.each_document_alone(model, DOCUMENTS)
    for way, algorithm in zip(("summaries", "heads"), algorithms, strict=True):
        cp = parallelize(model, group, algorithm, recurrent=way)
        for kind, batch in (cases | {"packed": BATCHES["packed"]}).items():
            assert_same(group, results_of(model, model(**cp.shard(batch)).loss), truths[kind])
            # DDP and FSDP would wait for one that a rank left out.
            assert all(x.grad is not None for name, x in model.named_parameters() if "conv" in name)
        cp.undo()


@pytest.mark.parametrize(
    ("family", "ranks", "algorithms"),
    [
        ("qwen3_5_text", 4, ("ring-zigzag", "ring-striped")),
        ("qwen3_next", 3, ("ring-striped", "ring-zigzag")),
        ("kimi_linear", 2, ("ring-zigzag", "ring")),
        ("nemotron_h", 3, ("attn2d-packed", "ring-zigzag")),
        ("mamba2", 2, ("auto", "auto")),
        ("lfm2", 2, ("ring-striped", "ring-zigzag")),
    ],
)
def test_matches_one_process_by_both_ways(pool, family, ranks, algorithms):
    pool.run(ranks, compare, family, algorithms)


def bytes_sent(group, family, algorithm, way, batch):
    """By one recurrent layer, in both passes."""
    model = hybrid(family)
    inputs = parallelize(model, group, algorithm, recurrent=way).shard(batch)
    everyone = Peers.of(group).communicators([ROUTE], torch.device("cpu"))[ROUTE]
    mixer = next(x for x in model.modules() if hasattr(x, "conv1d"))
    x = torch.randn(*inputs["input_ids"].shape, model.config.hidden_size, requires_grad=True)
    before = everyone.sent_bytes
    mixer(x, **{SPLIT_KEY: inputs[SHARD_KEY]}).sum().backward()
    assert inputs[SHARD_KEY].plan.sent_bytes == everyone.sent_bytes - before
    return everyone.sent_bytes - before


@pytest.mark.parametrize("way", ["summaries", "heads"])
@pytest.mark.parametrize(
    ("family", "algorithm", "kind"),
    [
        ("qwen3_5_text", "ring-zigzag", "plain"),
        ("qwen3_next", "ring", "packed"),
        ("kimi_linear", "ring-zigzag", "packed"),
        ("nemotron_h", "ring-striped", "plain"),
    ],
)
def test_a_layer_sends_the_simulator_s_bytes(pool, tmp_path, family, algorithm, kind, way):
    hybrid(family).config.save_pretrained(tmp_path)
    batch = BATCHES[kind]
    report = attn2d.simulate(
        model=tmp_path / "config.json",
        topology="dgx-h100",
        engine="analytic",
        algorithm=algorithm,
        recurrent=way,
        ranks=4,
        seq=sum(LENGTHS),
        batch=len(batch["input_ids"]),
        documents=LENGTHS if kind == "packed" else None,
        dtype="fp32",
    )
    (layer,) = report.results[0].mixers
    sent = pool.run(4, bytes_sent, family, algorithm, way, batch)
    assert max(sent) == layer.sent_bytes_per_rank > 0


def checkpointed(group, whose, reentrant):
    model = hybrid("bamba")
    first, second = BATCHES["padded"], {name: x[:, :14] for name, x in BATCHES["plain"].items()}
    expected = results_of(model, sum(model(**x, use_cache=False).loss for x in (first, second)))
    if whose == "model":
        model.gradient_checkpointing_enable({"use_reentrant": reentrant})
    else:
        kinds = checkpoint_wrapper.CheckpointImpl
        checkpoint_wrapper.apply_activation_checkpointing(
            model,
            functools.partial(
                checkpoint_wrapper.checkpoint_wrapper,
                checkpoint_impl=kinds.REENTRANT if reentrant else kinds.NO_REENTRANT,
            ),
            lambda module: module in list(model.model.layers),
        )
    cp = parallelize(model, group, "ring-striped", recurrent="summaries")
    found = results_of(model, sum(model(**cp.shard(x)).loss for x in (first, second)))
    assert_same(group, dict(zip(expected, found.values(), strict=True)), expected)


@pytest.mark.parametrize("whose", ["model", "pytorch"])
@pytest.mark.parametrize("reentrant", [True, False])
def test_a_layer_is_recomputed_by_its_own_batch(pool, whose, reentrant):
    pool.run(2, checkpointed, whose, reentrant)


def copied_and_paused(group):
    model, batch = hybrid(), BATCHES["plain"]
    expected = in_one_process(model, batch)
    generate = {"inputs": batch["input_ids"][:1], "max_new_tokens": 3, "do_sample": False}
    tokens = model.generate(**generate)
    cp = parallelize(model, group, "ring-zigzag")
    twin = copy.deepcopy(model)
    assert_same(group, results_of(twin, twin(**cp.shard(batch)).loss), expected)
    assert_same(group, in_one_process(twin, batch), expected)
    with cp.paused():
        assert torch.equal(model.generate(**generate), tokens)
    # Another model of the family still compiles as one graph.
    mixer = hybrid().model.layers[0].linear_attn
    x = torch.randn(1, 5, 32)
    compiled = torch.compile(mixer, backend="eager", fullgraph=True)
    torch.testing.assert_close(compiled(x), mixer(x))


def test_copies_take_shards_and_whole_sequences(pool):
    pool.run(2, copied_and_paused)


def adapted_and_sharded(group):
    import peft

    settings = peft.LoraConfig(target_modules="all-linear", init_lora_weights=False)
    model, batch = peft.get_peft_model(hybrid(), settings), BATCHES["padded"]
    expected = in_one_process(model, batch)
    model.zero_grad()
    for module in (*model.base_model.model.model.layers, model):
        fully_shard(module, mesh=DeviceMesh.from_group(group, "cpu"))
    cp = parallelize(model, group, "ring-zigzag")
    found = results_of(model, model(**cp.shard(batch)).loss)
    found = {name: x.full_tensor() if x.dim() else x for name, x in found.items()}
    assert_same(group, found, expected)


def test_lora_under_fsdp(pool):
    pytest.importorskip("peft")
    pool.run(2, adapted_and_sharded)


def with_a_fused_layer(group):
    """On GPUs mamba_ssm's kernel stands here, and would convolve and scan a shard as it lies."""
    model, batch = hybrid("nemotron_h"), BATCHES["plain"]
    expected = in_one_process(model, batch)
    cp = parallelize(model, group, "ring-zigzag")
    with pytest.MonkeyPatch.context() as patch:
        source = transformers.models.nemotron_h.modeling_nemotron_h
        patch.setattr(source, "mamba2_split_conv1d_scan_combined", lambda x, *_, **__: x[..., :32])
        assert_same(group, results_of(model, model(**cp.shard(batch)).loss), expected)
        patch.setattr(source, "mamba2_scan_forward", lambda _, x, *__, **___: x)
        with pytest.raises(attn2d.InputError, match="calls other kernels"):
            model(**cp.shard(batch))


def test_kernels_that_would_miss_other_ranks_are_passed_over_or_refused(pool):
    pool.run(2, with_a_fused_layer)


def test_whatever_else_mixes_tokens_is_refused():
    with pytest.raises(attn2d.InputError, match="MambaMixer scans with none of the kernels"):
        parallelize(hybrid("mamba"))
    model = hybrid()
    model.model.layers[0].linear_attn.in_proj_a.register_forward_hook(
        lambda _, __, out: out.cumsum(1)
    )
    with pytest.raises(attn2d.InputError, match=r"in_proj_a .* mixes tokens"):
        parallelize(model)
