"""Runs the shell commands and checks the links of the README and the manual, page by page."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[3]
BIN = Path(os.environ["ATTN2D_BIN"])
PAGES = [
    ROOT / "README.md",
    ROOT / "CONTRIBUTING.md",
    ROOT / "CHANGELOG.md",
    *sorted(ROOT.glob("docs/*.md")),
]
# What a line needs that a test cannot give it, or where else it is run.
ELSEWHERE = {
    r"--backend cuda|^#!/bin/bash|--nproc-per-node 8": "needs GPUs",
    r"scripts/gpu-": "tests/python/proof and scripts/slow-checks run them",
    r"examples/finetune": "tests/python/adapters/test_finetune.py runs it",
    r"pip install|scripts/(setup|test)\b|^ctest": ".ci/run runs it",
    r"cmake|cpack|apt-get|build-example": "tests/install runs it",
    r"testbed": "takes minutes; tests/programs/test_testbed.py runs a small one",
    r"model_sweep": "takes minutes; scripts/slow-checks runs it",
    r"validation/": "takes minutes; tests/programs/test_validation.py runs its parts",
    r"benchmarks/|mutations.py": "a benchmark of many minutes",
    r"cluster.toml probe.json times.json": "needs the records of a GPU job",
}
FILES = {
    "packs.txt": "60000 5000 30000 36072\n100000 72 31000\n",
    "lengths.csv": "low,high,count\n4000,30000,10\n30001,200000,3\n",
}


def blocks(page, language):
    return re.findall(rf"(?ms)^```{language}\n(.*?)^```", page.read_text(encoding="utf-8"))


def commands(page):
    """A script is one command, and so is a line with what its quotes and backslashes carry on."""
    for block in blocks(page, "sh"):
        if block.startswith("#!"):
            yield block
        else:
            yield from re.findall(r"""(?s)(?:"[^"]*"|'[^']*'|\\.|[^\n])+""", block)


def reason_against(command):
    return next((why for pattern, why in ELSEWHERE.items() if re.search(pattern, command)), None)


@pytest.mark.parametrize(
    "page", [page for page in PAGES if any(commands(page))], ids=lambda page: page.stem
)
def test_commands_run(page, tmp_path):
    (tmp_path / "build").mkdir()
    (tmp_path / "build" / "bin").symlink_to(BIN)
    for name, text in (FILES | {"backbone.xml": "".join(blocks(page, "xml"))}).items():
        (tmp_path / name).write_text(text, encoding="utf-8")
    path = os.pathsep.join([str(BIN), str(Path(sys.executable).parent), os.environ["PATH"]])
    mpi = ("ALLOW_RUN_AS_ROOT", "ALLOW_RUN_AS_ROOT_CONFIRM", "MCA_rmaps_base_oversubscribe")
    environment = os.environ | {"PATH": path} | {f"OMPI_{name}": "1" for name in mpi}
    runnable = [command for command in commands(page) if not reason_against(command)]
    if not runnable:
        pytest.skip("; ".join(dict.fromkeys(map(reason_against, commands(page)))))
    if any("mpirun" in command for command in runnable) and not shutil.which("mpirun"):
        pytest.skip("needs mpirun")
    for command in runnable:
        done = subprocess.run(
            ["bash", "-o", "pipefail", "-c", command],
            cwd=tmp_path,
            env=environment,
            stdin=subprocess.DEVNULL,
            capture_output=True,
            text=True,
            check=False,
        )
        # A probe beside other tests may be noisy. Its topology is still written, and used next.
        noisy = "calibrate" in command and done.returncode == 1 and "is poor" in done.stderr
        assert done.returncode == 0 or noisy, f"{command}\n{done.stderr}"


def placeholders(text):
    """What a template, a generator or an author left to be filled in."""
    prose = re.sub(r"(?ms)^```.*?^```|`[^`]*`", "code", text)
    marks = re.findall(r"@@?[A-Z_]+@@?|\{\{.*?\}\}|\b(?:TODO|TBD|FIXME|XXX)\b", text)
    variables = re.findall(r"\$\{?[A-Za-z_]+", prose)
    empty_blocks = re.findall(r"(<!--.*-->)\s*<!-- end -->", text)
    empty_sections = re.findall(r"(?m)^((#+) .*)\n\s*(?:(?=(?!\2#)#+ )|\Z)", prose)
    return marks + variables + empty_blocks + [heading for heading, _ in empty_sections]


@pytest.mark.parametrize(
    "text",
    [
        "@@FIGURES@@",
        "It is $memory_error off.",
        "| a | TBD |",
        "<!-- survey: written by a script -->\n<!-- end -->",
        "## Figures\n\n## Warnings\n\nSome.",
    ],
)
def test_a_placeholder_is_noticed(text):
    assert len(placeholders(f"# Page\n\nText.\n\n{text}\n")) == 1


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_no_placeholder_is_left(page):
    assert placeholders(page.read_text(encoding="utf-8")) == []


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_links_lead_somewhere(page):
    for name, anchor in re.findall(
        r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text(encoding="utf-8")
    ):
        target = page.parent / name if name else page
        assert target.exists(), name
        if anchor:
            headings = re.findall(r"(?m)^#+ (.*)", target.read_text(encoding="utf-8"))
            assert anchor in [
                re.sub(r"[^\w -]", "", x.lower()).replace(" ", "-") for x in headings
            ], name
