"""Compares each causal language model of transformers, built tiny, on two ranks with one process.

So too each vision-language model, on batches with images and video.

Exits with 1 if a model is wrong, or if too few language models are exact.
"""

import argparse
import gc
import logging
import multiprocessing
import os
import re
import sys
import tempfile
import textwrap
import warnings
from collections import Counter
from multiprocessing.connection import Connection
from pathlib import Path

os.environ |= {"CUDA_VISIBLE_DEVICES": "", "GLOO_SOCKET_IFNAME": "lo", "HF_HUB_OFFLINE": "1"}

import torch
import transformers
from attn2d.transformers import parallelize
from transformers.models.auto import modeling_auto

from model_sweep import batches, comparison, tiny
from model_sweep.comparison import EXACT, REFUSED, TIMEOUT, UNTRIED, WRONG, Verdict

FEWEST_EXACT = 135
KINDS = {
    "Causal language models": modeling_auto.MODEL_FOR_CAUSAL_LM_MAPPING_NAMES,
    "Vision-language models": modeling_auto.MODEL_FOR_IMAGE_TEXT_TO_TEXT_MAPPING_NAMES,
}
PAGE = Path(__file__).resolve().parents[2] / "docs" / "supported-models.md"
MARK = "<!-- The sweep writes what follows. -->\n"


def warm_up() -> None:
    """What PyTorch and transformers import at first use, each forked process would import again."""
    configuration = tiny.tiny_configuration(transformers.MixtralConfig)
    model = tiny.tiny_model(transformers.AutoModelForCausalLM, configuration)
    comparison.cases_of(model, batches.text_documents())
    parallelize(model)


def _answer(pipe: Connection, family: str, vision: bool, store_path: str) -> None:
    pipe.send(comparison.verdict_on(family, vision, store_path))


def in_own_process(family: str, vision: bool) -> Verdict:
    ours, theirs = multiprocessing.Pipe()
    with tempfile.TemporaryDirectory() as folder:
        arguments = (theirs, family, vision, f"{folder}/store")
        process = multiprocessing.get_context("fork").Process(target=_answer, args=arguments)
        process.start()
        theirs.close()
        try:
            answered = ours.poll(3 * TIMEOUT.total_seconds())
            return ours.recv() if answered else Verdict(WRONG, "it hangs")
        except EOFError:
            return Verdict(WRONG, "it ends its process")
        finally:
            process.kill()
            process.join()


def _cause(reason: str) -> str:
    """Without the names of modules and Python's own errors, so that families share a row."""
    reason = re.sub(
        r"^[\w.]+ \([\w ]+\) |^the model \(\w+\) |^[A-Z]\w+ (?=asks|scans)", "a layer ", reason
    )
    return re.sub(r" \(\w+(Error|Exception): .*|; .*", "", reason, flags=re.DOTALL)


def table(kind: str, verdicts: dict[str, Verdict]) -> str:
    def named(status: str, cause: str | None = None) -> str:
        return ", ".join(
            f"`{family}`"
            for family, verdict in verdicts.items()
            if verdict.status == status and cause in (None, _cause(verdict.reason))
        )

    wrapped = textwrap.TextWrapper(120, break_on_hyphens=False).fill
    counts = Counter(verdict.status for verdict in verdicts.values())
    causes = Counter(_cause(x.reason) for x in verdicts.values() if x.status == REFUSED)
    refusals = "".join(f"| {x} | {named(REFUSED, x)} |\n" for x, _ in causes.most_common())
    sections = {
        EXACT: wrapped(named(EXACT)) + "\n",
        REFUSED: f"| Why | Model types |\n|---|---|\n{refusals}",
        UNTRIED: wrapped(named(UNTRIED)) + "\n",
        WRONG: named(WRONG) + "\n",
    }
    summary = ", ".join(f"{counts[status]} {status.lower()}" for status in sections)
    text = (
        f"\n## {kind}\n\ntransformers {transformers.__version__} has {len(verdicts)}: {summary}.\n"
    )
    return text + "".join(
        f"\n### {status.capitalize()}\n\n{body}"
        for status, body in sections.items()
        if counts[status]
    )


def main() -> int:
    parser = argparse.ArgumentParser(prog="model_sweep", description=__doc__)
    parser.add_argument("families", nargs="*", metavar="MODEL_TYPE", help="default: all")
    parser.add_argument("--write", action="store_true", help=f"rewrite the tables in {PAGE.name}")
    arguments = parser.parse_args()
    if unknown := set(arguments.families).difference(*KINDS.values()):
        parser.error(f"transformers has no such model of type {', '.join(sorted(unknown))}")
    if arguments.write and arguments.families:
        parser.error("--write needs all model types")
    torch.set_num_threads(1)
    logging.disable(logging.ERROR)
    warnings.simplefilter("ignore")
    warm_up()
    gc.freeze()  # or each process would walk, and so copy, all that was imported
    tables, failed = "", False
    for kind, families in KINDS.items():
        vision, verdicts = kind.startswith("Vision"), {}
        for family in sorted(families.keys() & (arguments.families or families)):
            verdict = verdicts[family] = in_own_process(family, vision)
            print(f"{family:28}{verdict.status:9}{verdict.reason}".rstrip(), flush=True)
        counts = Counter(verdict.status for verdict in verdicts.values())
        if counts:
            print(f"{kind}:", ", ".join(f"{n} {status}" for status, n in counts.most_common()))
        tables += table(kind, verdicts)
        too_few = not (vision or arguments.families) and counts[EXACT] < FEWEST_EXACT
        failed |= too_few or counts[WRONG] > 0
    gc.unfreeze()
    if arguments.write:
        introduction = PAGE.read_text(encoding="utf-8").split(MARK)[0]
        PAGE.write_text(introduction + MARK + tables, encoding="utf-8")
    return int(failed)


if __name__ == "__main__":
    sys.exit(main())
