"""Every algorithm, mask and family of kernels in attn2d.torch, against float64."""

import dataclasses

import torch
from attn2d import InputError, _core
from attn2d.torch.commands.check import Case
from attn2d.torch.kernels import FASTEST_FIRST, choose_kernels
from attn2d.torch.kernels.family import Use

from gpu_proof.accuracy import GRID, Run, causal_case, prove
from gpu_proof.proof import Proof

RANKS = 8


def sharding_algorithms() -> list[str]:
    """The others split weights, and are no attention call."""
    workload = _core.Workload(64, 8, 8, 8, 8, True, 0, [], 1, False, RANKS, RANKS)
    names = []
    for name in _core.algorithm_names():
        try:
            _core.Schedule(name, workload).tokens(0)
        except InputError:
            continue
        names.append(name)
    return names


def masks(causal: Case) -> dict[str, Case]:
    seq = causal.seq
    documents = (seq // 3, 1, 9, seq - seq // 3 - 10)
    return {
        "causal": causal,
        "full": dataclasses.replace(causal, causal=False),
        "window": dataclasses.replace(causal, window=seq // 4 + 1),
        "documents and sinks": dataclasses.replace(causal, documents=documents, sinks=True),
    }


def use_of(case: Case) -> Use:
    dims = (case.head_shapes[0][1], case.head_shapes[2][1])
    flags = {"grouped": True, "training": True, "beside_transfers": True, "deterministic": False}
    return Use(case.device, case.dtype, *dims, **flags)


def run(proof: Proof) -> None:
    usual = causal_case(proof)
    specs = [*sharding_algorithms(), GRID, "usp:ulysses=2"]
    others = {
        "heads of 192/128": causal_case(proof, 192, 128),
        "heads of 256": causal_case(proof, 256, 256),
        "fp16, 2 sequences, heads of 60": dataclasses.replace(
            causal_case(proof, 60, 60), dtype=torch.float16, batch=2
        ),
    }
    for family in FASTEST_FIRST:
        name = family.name
        if (name == "cpu") == proof.on_gpu:
            continue
        try:
            uses = {use_of(usual): choose_kernels(use_of(usual), name)}
        except InputError as refusal:
            proof.add(name, skipped=str(refusal))
            continue
        runs = [
            Run(f"{name}, {mask}", case, spec, name)
            for mask, case in masks(usual).items()
            for spec in specs
        ]
        for shape, case in others.items():
            try:
                uses[use_of(case)] = choose_kernels(use_of(case), name)
            except InputError as refusal:
                proof.add(f"{name}, {shape}", skipped=str(refusal))
                continue
            runs += [Run(f"{name}, {shape}", case, spec, name) for spec in ("ring-zigzag", GRID)]
        prove(proof, runs, RANKS)
        # A family that fails its trial hands its calls on, which would hide its fault here.
        for use, kernels in uses.items():
            for (tried, kind), fault in kernels.faults.items():
                if tried == name:
                    proof.add(f"{name}, trial of {kind} on {use}", passed=not fault, error=fault)
