"""megatron-core's GPTModel on 4 ranks against itself on one, with Megatron's own attention.

It has a process of its own: importing megatron-core changes how PyTorch unpickles tensors.
"""

import sys
from contextlib import ExitStack, contextmanager, nullcontext
from itertools import accumulate
from unittest import mock

import pytest

torch = pytest.importorskip("torch")
if sys.version_info < (3, 12):
    pytest.skip("megatron-core needs Python 3.12", allow_module_level=True)
pytest.importorskip("megatron.core.models.gpt")

import torch.distributed as dist  # noqa: E402
from attn2d import InputError  # noqa: E402
from attn2d.megatron import CoreAttention  # noqa: E402
from megatron.core.models.gpt import GPTModel  # noqa: E402
from megatron.core.models.gpt.gpt_layer_specs import get_gpt_layer_local_spec  # noqa: E402
from megatron.core.packed_seq_params import PackedSeqParams  # noqa: E402
from megatron.core.process_groups_config import ProcessGroupCollection  # noqa: E402
from megatron.core.transformer import ModuleSpec, TransformerConfig  # noqa: E402
from megatron.core.transformer.enums import AttnMaskType  # noqa: E402
from megatron.core.utils import GlobalMemoryBuffer, get_batch_on_this_cp_rank  # noqa: E402

ROTARY = "megatron.core.models.common.embeddings.rotary_pos_embedding"
RANKS = 4
SEQ = 32
VOCABULARY = 64
# Two of them need padding to a multiple of 2 * RANKS.
LENGTHS, PADDED = (5, 16, 19), (8, 16, 24)


@contextmanager
def on_the_cpu():
    """Megatron assumes a GPU in these places."""
    ones, tensor = torch.ones, torch.tensor
    patches = {
        "torch.cuda.current_device": lambda: "cpu",
        "torch.cuda.is_current_stream_capturing": lambda: False,
        f"{ROTARY}.torch": mock.Mock(wraps=torch, device=lambda *_: "cpu", float32=torch.float32),
        "torch.Tensor.cuda": lambda tensor, *_, **__: tensor,
        "torch.Tensor.pin_memory": lambda tensor: tensor,
        "torch.tensor": lambda data, pin_memory=False, **options: tensor(data, **options),
        "torch.ones": lambda *sizes, **options: ones(*sizes, **options | {"device": "cpu"}),
        "megatron.core.tensor_parallel.random.CudaRNGStatesTracker.fork": nullcontext,
        "megatron.core.parallel_state.get_global_memory_buffer": GlobalMemoryBuffer,
    }
    with ExitStack() as stack, torch.compiler.set_stance("force_eager"):
        for target, replacement in patches.items():
            stack.enter_context(mock.patch(target, replacement))
        yield


def configuration(ranks, **changes):
    settings = {
        **{"num_layers": 2, "hidden_size": 32, "num_attention_heads": 4, "num_query_groups": 2},
        **{"attention_dropout": 0.0, "hidden_dropout": 0.0, "init_method_std": 0.2},
        **{"use_cpu_initialization": True, "context_parallel_size": ranks},
    }
    return TransformerConfig(**settings | changes)


def process_groups(alone, context):
    groups = ProcessGroupCollection()
    groups.tp = groups.pp = groups.embd = groups.pos_embd = alone
    groups.cp = context
    return groups


def gpt(groups, core_attention, changes):
    spec = get_gpt_layer_local_spec()
    if core_attention:
        spec.submodules.self_attention.submodules.core_attention = core_attention
    torch.manual_seed(0)
    config = configuration(groups.cp.size(), **changes)
    return GPTModel(
        config, spec, VOCABULARY, SEQ, position_embedding_type="rope", pg_collection=groups
    )


def summed_loss(model, tokens, labels, mask=None, **arguments):
    logits = model(tokens, None, mask, **arguments)
    return torch.nn.functional.cross_entropy(logits.transpose(1, 2), labels, reduction="sum")


def causal_mask(seq):
    return torch.ones(1, 1, seq, seq, dtype=torch.bool).triu(1)


def on_four_ranks(_job, test, *arguments):
    alone, _ = dist.new_subgroups(1)
    group = dist.new_group(range(RANKS))
    if dist.get_rank() < RANKS:
        with on_the_cpu():
            test(alone, group, *arguments)


def matches(alone, group, algorithm, changes, packed):
    ours = ModuleSpec(CoreAttention, params={"algorithm": algorithm})
    model = gpt(process_groups(alone, group), ours if algorithm else CoreAttention, changes)
    whole = gpt(process_groups(alone, alone), None, changes)
    model.load_state_dict(whole.state_dict())

    def part(tokens, labels, mask=None):
        batch = {"tokens": tokens, "labels": labels, "attention_mask": mask}
        return [*get_batch_on_this_cp_rank(batch, False, group).values()]

    if packed:
        expected, parts = 0, []
        for length, room in zip(LENGTHS, PADDED, strict=True):
            tokens, labels = torch.randint(VOCABULARY, (2, 1, room))
            labels[:, length:] = -100
            text = (tokens[:, :length], labels[:, :length], causal_mask(length))
            expected = expected + summed_loss(whole, *text)
            parts.append(part(tokens, labels)[:2])
        cu, cu_padded = (torch.tensor([0, *accumulate(x)]).int() for x in (LENGTHS, PADDED))
        packing = PackedSeqParams("thd", cu, cu, cu_padded, cu_padded, max(PADDED), max(PADDED))
        tokens, labels = (torch.cat(x, dim=1) for x in zip(*parts, strict=True))
        found = summed_loss(model, tokens, labels, packed_seq_params=packing)
    else:
        batch = (*torch.randint(VOCABULARY, (2, 2, SEQ)), causal_mask(SEQ))
        expected, found = summed_loss(whole, *batch), summed_loss(model, *part(*batch))
    expected.backward()
    found.backward()
    pairs = [(found.detach(), expected.detach())]
    pairs += [(p.grad, whole.get_parameter(name).grad) for name, p in model.named_parameters()]
    for mine, true in pairs:
        dist.all_reduce(mine, group=group)
        torch.testing.assert_close(mine, true, rtol=1e-5, atol=2e-5 * true.abs().max().item())


WINDOWS_AND_SINKS = {"window_size": (6, 0), "window_attn_skip_freq": 2, "softmax_type": "learnable"}


@pytest.mark.parametrize("packed", [False, True])
@pytest.mark.parametrize(
    ("algorithm", "changes"),
    [
        (None, {}),
        ("attn2d-plus:layout=zigzag:grid=2x2:ulysses=1", WINDOWS_AND_SINKS),
        ("usp", {}),
        ("usp:ulysses=2:place=ring-first", WINDOWS_AND_SINKS),
        ("ring-zigzag", {"softmax_type": "off-by-one", "softmax_scale": 0.5}),
    ],
)
def test_gpt_matches_itself_on_one_rank(pool, algorithm, changes, packed):
    pool.run(6, on_four_ranks, matches, algorithm, changes, packed)


def refuses(alone, group):
    def attend(changes=(), algorithm="auto", tokens=8, mask=None, **arguments):
        config = configuration(RANKS, **dict(changes))
        groups = process_groups(alone, group)
        core = CoreAttention(
            config, 1, AttnMaskType.causal, pg_collection=groups, algorithm=algorithm
        )
        x = torch.randn(tokens, 1, 4, 8)
        return core(*[x[:, 0] if "packed_seq_params" in arguments else x] * 3, mask, **arguments)

    def packing(*ends):
        return PackedSeqParams("thd", torch.tensor(ends), torch.tensor(ends))

    for words, arguments in {
        "dropout": {"changes": {"attention_dropout": 0.1}},
        "attention_bias": {"attention_bias": torch.zeros(1)},
        "mask type padding": {"attn_mask_type": AttnMaskType.padding},
        "attention_mask that differs": {"mask": torch.zeros(1, 1, 8, SEQ, dtype=torch.bool)},
        "does not shard": {"algorithm": "attn2d-no"},
        "multiples of 8": {"packed_seq_params": packing(0, 12, 32)},
        "covers 24": {"packed_seq_params": packing(0, 8, 24)},
    }.items():
        with pytest.raises(InputError, match=words):
            attend(**arguments)

    # Hybrid context parallelism leaves short micro-batches to one rank each.
    own = packing(0, 3 + group.rank())
    own.local_cp_size, own.cp_group = 1, alone
    assert attend(tokens=3 + group.rank(), packed_seq_params=own).shape == (3 + group.rank(), 32)


def test_what_it_cannot_honour_is_refused(pool):
    pool.run(6, on_four_ranks, refuses)
