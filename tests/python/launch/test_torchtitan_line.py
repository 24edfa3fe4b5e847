"""A plan's torchtitan recipe, loaded and checked by torchtitan itself."""

import shlex
import sys
from types import SimpleNamespace

import pytest
from plans import drawn_flags, import_launcher, report_of, setting_of, sometimes

pytestmark = pytest.mark.filterwarnings("ignore")

BASE = """
from torchtitan.models.{family} import MODEL_FLAVORS
from torchtitan_recipes.models.{family} import {recipe} as recipe
model = MODEL_FLAVORS["{flavor}"][0]
"""
BASES = {
    "llama-3.1-8b": BASE.format(family="llama3", recipe="llama3_8b", flavor="8B"),
    "llama-3.1-70b": BASE.format(family="llama3", recipe="llama3_70b", flavor="70B"),
    "deepseek-v3": BASE.format(family="deepseek_v3", recipe="deepseek_v3_671b", flavor="671B"),
}


@pytest.fixture
def load(tmp_path, monkeypatch):
    import_launcher("torchtitan.trainer")
    from torchtitan.config.loader import ConfigLoader

    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)

    def config_of(report):
        launch = report["launch"]
        (tmp_path / "base.py").write_text(BASES[report["workload"]["model"]])
        (tmp_path / launch["config_file"]).write_text(launch["config"])
        try:
            return ConfigLoader().load(shlex.split(launch["flags"]))
        finally:
            for name in ("base", "planned"):
                sys.modules.pop(name, None)

    return config_of


def assert_is_the_plan(config, report):
    from torchtitan.components.loss import ChunkedLossWrapper
    from torchtitan.distributed.parallelism_context import ParallelismContext

    launch, workload, parallelism = report["launch"], report["workload"], config.parallelism
    job = SimpleNamespace(world_size=report["gpus"], real_pp_group_for_fake_spmd=None)
    mesh = ParallelismContext.from_config(parallelism, job, dump_folder="")
    assert (mesh.cp, mesh.tp, mesh.pp, mesh.dp_shard) == tuple(
        launch[key] for key in ("ranks", "tp", "pp", "dp")
    )
    assert mesh.ep == setting_of(launch, "--ep", 1)
    assert config.model.max_context_length == workload["seq"]
    tokens = config.training.num_tokens_per_microbatch_per_dp_rank
    assert config.training.num_tokens_per_train_step == workload["seq"] * workload["batch"]
    assert workload["seq"] * workload["batch"] % (tokens * parallelism.num_pp_microbatches) == 0
    remat = config.activation_remat
    assert (remat is not None and remat.save_regions == []) == (launch["recompute"] == "full")
    assert bool(remat and remat.offload_block_input) == ("activations" in launch["settings"])
    tiled = isinstance(config.loss, ChunkedLossWrapper.Config)
    assert tiled == (setting_of(launch, "--tiled-loss", "no") == "yes")
    assert not tiled or tokens // mesh.cp % config.loss.num_chunks == 0
    kind = type(config.model.layers[0].attention.inner_attention).__qualname__.lower()
    assert kind.startswith(launch["algorithm"].partition(":")[0]) == (mesh.cp > 1)
    if mesh.pp == 1:
        return
    chunks = parallelism.pipeline_parallel_module_fqns_per_model_part
    assert len(chunks) == mesh.pp * setting_of(launch, "--virtual-stages", 1)
    layers = [f"layers.{i}" for i in range(len(config.model.layers))]
    assert [name for chunk in chunks for name in chunk] == [
        "tok_embeddings",
        *layers,
        "norm",
        "lm_head",
    ]


@pytest.mark.parametrize(
    "flags",
    [
        "llama-3.1-70b --seq 8K --ranks 1 --tp 8 --pp 4 --dp 1 --batch 8 --virtual-stages 4",
        "llama-3.1-8b --seq 256K --ranks 8 --tp 1 --pp 1 --dp 1 --algorithm allgather",
        "llama-3.1-8b --seq 1M --ranks 16 --tp 1 --pp 1 --dp 1 --algorithm ulysses",
        "llama-3.1-8b --gpus 8 --recompute full --offload activations --algorithm ulysses",
        "deepseek-v3 --seq 4K --ranks 1 --tp 2 --pp 8 --dp 32 --batch 512 --algorithm ulysses",
    ],
)
def test_given_layouts(load, flags):
    report = report_of(f"plan --framework torchtitan --model {flags}")
    assert_is_the_plan(load(report), report)


def test_seeded_plans(load):
    for seed in range(12):
        flags = drawn_flags(
            seed,
            ("--gpus 8", "--gpus 16", "--gpus 32"),
            ("--batch 4", "--batch 24"),
            ("--seq 6K", "--seq 96K"),
            ("--pp 1", "--pp 1", "--pp 2"),
            ("--tp 1", "--tp 2", "--tp 4"),
            sometimes("--recompute full", "--tiled-loss yes"),
        )
        print(flags)
        job = "--framework torchtitan --model llama-3.1-8b --algorithm ulysses,allgather"
        report = report_of(f"plan {job} {flags}")
        assert_is_the_plan(load(report), report)
