"""A plan's Megatron-LM line, put to the parser and the checks that megatron-core ships."""

import argparse
import random
import shlex
from types import SimpleNamespace
from unittest import mock

import pytest
from packaging.version import Version
from plans import drawn_flags, report_of, sometimes

pytestmark = pytest.mark.filterwarnings("ignore")

# What a user's own flags say, to which the line is added.
LLAMA_8B = (
    "--num-layers 32 --hidden-size 4096 --ffn-hidden-size 14336 --num-attention-heads 32"
    " --group-query-attention --num-query-groups 8 --swiglu --disable-bias-linear"
    " --normalization RMSNorm --position-embedding-type rope --max-position-embeddings 131072"
    " --untie-embeddings-and-output-weights --tokenizer-type NullTokenizer --vocab-size 32000"
    " --mock-data --train-iters 10 --eval-iters 0 --eval-interval 10 --lr 1e-4"
    " --no-rope-fusion"  # which would look for Transformer Engine's kernel
)
MODELS = {"llama-3.1-8b": LLAMA_8B, "mixtral-8x7b": f"{LLAMA_8B} --num-experts 8"}


@pytest.fixture(scope="module")
def parser():
    arguments = pytest.importorskip("megatron.training.arguments")
    return arguments.add_megatron_arguments(argparse.ArgumentParser(allow_abbrev=False))


def checked(parser, report):
    """The arguments and the configuration, as pretrain_gpt.py makes them on H100s."""
    from megatron.training import argument_utils, arguments

    launch = report["launch"]
    args = parser.parse_args(
        shlex.split(f"{MODELS[report['workload']['model']]} {launch['flags']}")
    )
    args.rank, args.world_size = 0, report["gpus"]
    # Transformer Engine needs a GPU, so the checks are told that both are there.
    with (
        mock.patch.dict("os.environ", launch["environment"], WORLD_SIZE=str(report["gpus"])),
        mock.patch("torch.cuda.get_device_properties", return_value=SimpleNamespace(major=9)),
        mock.patch("torch.cuda.get_device_capability", return_value=(9, 0)),
        mock.patch("megatron.core.utils.get_te_version", return_value=Version("2.22")),
    ):
        arguments.validate_args(args)
        data = argument_utils.gpt_data_config_from_args(args)
        config = argument_utils.pretrain_cfg_container_from_args(args, data_cfg=data)
        config.validate()
    return args, config


def our_flags(args, config):
    """What Megatron-LM understood, in attn2dsim's words."""
    model = config.model.transformer
    chunks = model.virtual_pipeline_model_parallel_size or 1
    sharded = {"optim_grads": 2, "optim_grads_params": 3}
    zero = int(args.use_distributed_optimizer)
    zero = sharded[args.data_parallel_sharding_strategy] if args.use_megatron_fsdp else zero
    by_layers = model.recompute_method == "block"
    offloads = ["optimizer"] * (args.optimizer_cpu_offload and args.optimizer_offload_fraction == 1)
    offloads += ["activations"] * model.cpu_offloading
    flags = {
        "seq": args.seq_length,
        "batch": args.global_batch_size,
        "micro-batch": args.micro_batch_size,
        "ranks": model.context_parallel_size,
        "tp": model.tensor_model_parallel_size,
        "pp": model.pipeline_model_parallel_size,
        "dp": args.data_parallel_size,
        "virtual-stages": chunks,
        "zero": zero,
        "recompute": "none" if by_layers else model.recompute_granularity or "none",
        "recompute-layers": chunks * model.recompute_num_layers if by_layers else 0,
        "recompute-mlp": "mlp" in model.recompute_modules,
        "dtype": "fp16" if args.fp16 else "bf16",
        "gemm-dtype": "fp8" if model.fp8 else "bf16",
        "grad-dtype": "fp32" if config.ddp.grad_reduce_in_fp32 else "bf16",
        "tp-overlap": model.tp_comm_overlap,
        "dp-overlap": config.ddp.overlap_grad_reduce,
        "offload": ",".join(offloads) or "none",
        "kernels": f"flash{model.flash_attention_version}",
    }
    if model.attention_backend.name == "fused":
        flags["kernels"] = "cudnn"
    if model.expert_model_parallel_size > 1:
        flags["ep"] = model.expert_model_parallel_size
        flags["expert-tp"] = model.expert_tensor_parallel_size
    return " ".join(f"--{name} {value}" for name, value in flags.items())


def layers_of_stages(model):
    from megatron.core.transformer.enums import LayerType
    from megatron.core.transformer.transformer_block import get_num_layers_to_build

    if layout := model.pipeline_model_parallel_layout:
        return [sum(chunk.count(LayerType.decoder) for chunk in stage) for stage in layout.layout]
    stages = range(model.pipeline_model_parallel_size)
    return [get_num_layers_to_build(model, pp_rank=stage) for stage in stages]


def assert_runs_as_predicted(parser, report):
    launch = report["launch"]
    args, config = checked(parser, report)
    model = config.model.transformer
    assert not config.data.creates_attention_mask()
    assert sum(layers_of_stages(model)) == 32
    if model.virtual_pipeline_model_parallel_size:  # its schedule checks this at the first step
        micro_batches = args.global_batch_size // (args.data_parallel_size * args.micro_batch_size)
        assert micro_batches % model.microbatch_group_size_per_vp_stage == 0
    job = f"--model {report['workload']['model']} --algorithm {launch['algorithm']}"
    (again,) = report_of(f"{job} {our_flags(args, config)}")["results"]
    assert again["fits"]
    assert again["peak_memory_bytes"] == pytest.approx(launch["peak_memory_bytes"])
    assert again["step_s"] == pytest.approx(launch["step_s"])
    return model


@pytest.mark.parametrize(
    ("flags", "stage_layers"),
    [
        ("--ranks 8 --tp 1 --pp 1 --zero 3 --recompute full --algorithm ring-zigzag", [32]),
        ("--ranks 8 --tp 2 --pp 1 --zero 1 --algorithm usp:ulysses=4", [32]),
        ("--ranks 1 --tp 16 --pp 3 --batch 6 --algorithm ring-zigzag", [11, 11, 10]),
        ("--ranks 2 --tp 1 --pp 5 --dtype fp16 --algorithm ulysses", [7, 7, 6, 6, 6]),
        ("--ranks 2 --tp 1 --pp 3 --batch 6 --virtual-stages 3 --algorithm ulysses", [11, 11, 10]),
        ("--ranks 8 --tp 1 --pp 1 --offload activations --algorithm ulysses", [32]),
    ],
)
def test_given_layouts(parser, flags, stage_layers):
    report = report_of(f"plan --model llama-3.1-8b --seq 16K --dp 1 {flags}")
    assert layers_of_stages(assert_runs_as_predicted(parser, report)) == stage_layers


def test_an_algorithm_that_cuts_weights_is_its_tensor_parallelism(parser):
    job = "plan --model llama-3.1-8b --seq 16K --ranks 16 --tp 1 --pp 1 --dp 1"
    args, _ = checked(parser, report_of(f"{job} --algorithm megatron-sp"))
    assert (args.tensor_model_parallel_size, args.sequence_parallel) == (16, True)


def test_seeded_plans(parser):
    lines = 0
    for seed in range(40):
        flags = drawn_flags(
            seed,
            [*(f"llama-3.1-8b --gpus {n}" for n in (8, 16, 24)), "mixtral-8x7b --gpus 32"],
            ("--batch 2", "--batch 6", "--batch 24"),
            ("--seq 6K", "--seq 24K", "--seq 96K"),
            ("--tp 1", "--tp 2", "--tp 4"),
            ("--pp 1", "--pp 2", "--pp 2 --virtual-stages 4"),
            sometimes("--gemm-dtype fp8"),
            sometimes("--recompute selective", "--recompute full", "--recompute-layers 4"),
            sometimes("--grad-dtype bf16", "--dtype fp16"),
            sometimes("--kernels cudnn", "--offload optimizer"),
        )
        report = report_of(f"plan --algorithm ring-zigzag,ulysses,usp --model {flags}")
        if report["launch"]:
            print(flags)
            assert_runs_as_predicted(parser, report)
            lines += 1
    assert lines >= 32


@pytest.mark.parametrize(("seed", "ranks"), [(0, 8), (1, 16), (2, 32), (3, 12), (4, 6), (5, 16)])
def test_dynamic_groups_are_its_schedulers(seed, ranks):
    utils = pytest.importorskip("megatron.core.datasets.data_schedule_utils")
    draw = random.Random(seed)
    lengths = [1 + int(draw.lognormvariate(6, 2)) for _ in range(60)]
    flags = f"--ranks {ranks} --documents {','.join(map(str, lengths))} --algorithm ring-zigzag"
    ours = report_of(f"{flags} --batch 2 --dynamic-cp yes")["pooled_packs"]
    left, theirs = list(enumerate(2 * lengths)), []
    while left:
        of_ranks, left, *_ = utils.next_dynamic_cp_group_packing_aware(
            left, ranks, -(-sum(lengths) // ranks)
        )
        theirs += of_ranks
    assert [group["documents"] for group in ours for _ in range(group["width"])] == theirs


def test_a_dynamic_line_passes_its_checks(parser):
    job = "plan --model llama-3.1-8b --documents 8192,4096,4096 --ranks 4 --tp 2 --pp 1 --dp 2"
    args, _ = checked(parser, report_of(f"{job} --batch 4 --dynamic-cp yes"))
    assert args.sequence_packing_scheduler == "default_dynamic_cp"
    assert (args.max_seqlen_per_dp_cp_rank, args.data_parallel_size) == (4096, 2)
