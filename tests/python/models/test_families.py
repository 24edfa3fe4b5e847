"""Parameter counts and layers of every decoder family, against transformers' own models."""

import json
import os
import subprocess
from pathlib import Path

import pytest

pytest.importorskip("torch")
pytest.importorskip("transformers")
import model_oracle

BIN = Path(os.environ["ATTN2D_BIN"])
LEAST_PARAMETERS = 1e9
TOLERANCE = 0.02
LINEAR_KINDS = {"linear_attention", "mamba", "conv", "mlp", "moe"}


def read(keys, folder):
    """The report's workload and warnings. A refusal is no wrong answer, so it counts as warned."""
    path = folder / "config.json"
    path.write_text(json.dumps(keys))
    question = "--topology dgx-h100 --ranks 1 --seq 1K --algorithm ring --engine analytic"
    command = [BIN / "attn2dsim", *question.split(), "--format", "json", "--model", path]
    run = subprocess.run(command, capture_output=True, text=True, check=False)
    if run.returncode == 2:
        return None, [run.stderr]
    assert run.returncode == 0, run.stderr
    report = json.loads(run.stdout)
    return report["workload"], [line for line in report["warnings"] if str(path) in line]


def faults_of(workload, truth):
    if workload is None:
        return ["refused"]
    faults = []
    if abs(workload["parameters"] / truth.parameters - 1) > TOLERANCE:
        faults.append(f"{workload['parameters']} parameters for {truth.parameters}")
    if truth.layer_types:
        layers = sum(kind not in LINEAR_KINDS for kind in truth.layer_types)
        if workload["attention_layers"] != layers:
            faults.append(f"{workload['attention_layers']} attention layers for {layers}")
    return faults


def test_nine_families_in_ten_are_right_and_none_is_wrong_in_silence(tmp_path):
    compared, wrong, silent = set(), set(), []
    families = model_oracle.decoder_families()
    for family in families:
        for variant, truth in model_oracle.variants_of(family).items():
            if truth.parameters < LEAST_PARAMETERS:
                continue
            compared.add(family)
            for form, keys in (("whole", truth.whole_file), ("short", truth.short_file)):
                workload, warnings = read(keys, tmp_path)
                if faults := faults_of(workload, truth):
                    wrong.add(family)
                    print(family, variant, form, faults, "warned" if warnings else "SILENT")
                    if not warnings:
                        silent.append((family, variant, form, faults))
    print(f"{len(compared - wrong)} of {len(compared)} families are right; not: {sorted(wrong)}")
    print(f"Too small or not built: {sorted(set(families) - compared)}")
    decoders = set(filter(model_oracle.is_decoder_alone, compared))
    print(f"Of the {len(decoders)} that are decoders alone, wrong: {sorted(wrong & decoders)}")
    assert silent == []
    assert len(decoders) > 150
    assert len(wrong & decoders) <= len(decoders) / 10
