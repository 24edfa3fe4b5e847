"""Soft-capped, chunked, latent and top-k attention, against float64 on the whole sequence."""

import dataclasses
from unittest import mock

import pytest
import torch
from attention_cases import Case, run_specs
from attn2d import InputError
from attn2d.torch import ContextParallel
from attn2d.torch.kernels import matmul
from torch.distributed.device_mesh import DeviceMesh

SPECS = ["ring-zigzag", "ulysses", "attn2d-no", "attn2d-plus:grid=2x2", "attn2d-packed"]
CAPPED = Case(37, kv_heads=2, v_head_dim=5, batch=2, dtype=torch.float64, softcap=0.7)


def small_slabs():
    return mock.patch.dict(matmul.SLAB_ELEMENTS, cpu=300)


def run_in_slabs(group, case, specs):
    with small_slabs():
        return run_specs(group, case, specs)


@pytest.mark.parametrize(
    "changes",
    [
        {"causal": False},
        {"window": 6, "sinks": True, "dtype": torch.float32},
        {"documents": (20, 1, 16), "padding": ((0, 3),), "dtype": torch.bfloat16},
    ],
)
def test_soft_capping(pool, changes):
    case = dataclasses.replace(CAPPED, **changes)
    outcomes = pool.run(4, run_in_slabs, case, SPECS)
    for spec in SPECS:
        case.expect_exact([each[spec][2] for each in outcomes], spec)


def test_a_kernel_without_soft_capping_and_a_bad_cap_are_refused():
    with pytest.raises(InputError, match="no soft-capping; use 'matmul'"):
        CAPPED.run(CAPPED.plan(None, "ring", kernels="cpu"))
    with pytest.raises(InputError, match="softcap is -1"):
        dataclasses.replace(CAPPED, softcap=-1).run(CAPPED.plan(None, "ring"))


def test_the_order_of_keywords_makes_no_other_layer():
    cp = Case(9).plan(None, "ring")
    assert cp.for_layer(window=3, heads=8) is cp.for_layer(heads=8, window=3)


def plan_on_a_mesh(group):
    mesh = DeviceMesh("cpu", [[0, 1, 2], [3, 4, 5]], mesh_dim_names=("dp", "cp"))
    with pytest.raises(InputError, match=r'2 dimensions.*mesh\["cp"\]'):
        ContextParallel(12, group=mesh)
    cp = Case(12).plan(mesh["cp"], "ring")
    return cp.positions, Case(12).run(cp)


def test_a_device_mesh_is_a_group(pool):
    Case(12).expect_exact(pool.run(6, plan_on_a_mesh)[3:])
