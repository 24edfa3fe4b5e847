#!/usr/bin/env python3
"""Breaks the CUDA back end on purpose, one fault at a time, and shows which test catches each.

Works on a copy of the tree in build/mutations. Arguments go to CMake. Needs no nvcc and no GPU.
"""

import re
import shutil
import subprocess
import sys
from dataclasses import dataclass
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]
COPY = ROOT / "build" / "mutations"


@dataclass(frozen=True)
class Suite:
    program: str
    tests: str


@dataclass(frozen=True)
class Mutation:
    fault: str
    path: str
    original: str
    replacement: str
    suite: Suite


KERNELS = Suite("cuda_kernels_test", "*EveryKernel*")
ALGORITHMS = Suite("cuda_backend_test", "*EveryAlgorithm*")
LAUNCH_ORDER = Suite("cuda_backend_test", "*LaunchInOneOrder")

WAIT = "  check(cudaStreamWaitEvent("
QUEUE = "queue(index, pass, transport, traced);"
# Every event still follows its own step, so only the order of NCCL's launches changes.
QUEUE_SWAPPED = """
    const int next = index + 1;
    if (operations_[0][0].rank == 1 && tasks_[index].exchanges() && tasks_[next].exchanges() &&
        plan_.steps[index].stream != plan_.steps[next].stream &&
        std::ranges::count(plan_.steps[next].waits, index) == 0) {
      for (const int swapped : {next, index++}) {
        queue(swapped, pass, transport, traced);
        for (const Message& send : tasks_[swapped].sends) report.sent_bytes += send.bytes;
      }
      continue;
    }
"""

MUTATIONS = [
    Mutation("the barrier removed", "kernels/cuda/shared_tile.cuh", "sync_block();", "", KERNELS),
    Mutation(
        "the cp.async wait removed",
        "kernels/cuda/shared_tile.cuh",
        "wait_for_copies();",
        "",
        KERNELS,
    ),
    Mutation(
        ".trans removed",
        "kernels/cuda/register_tile.cuh",
        "load_matrices_transposed(",
        "load_matrices(",
        KERNELS,
    ),
    Mutation(
        "rank 1's kernels do not wait for transfer events",
        "runtime/cuda/cuda_device.cpp",
        WAIT,
        "  if (streams_.gpu() == 1 && stream == Stream::kCompute) return;\n" + WAIT,
        ALGORITHMS,
    ),
    Mutation(
        "rank 1's transfers do not wait for kernel events",
        "runtime/cuda/cuda_device.cpp",
        WAIT,
        "  if (streams_.gpu() == 1 && stream != Stream::kCompute) return;\n" + WAIT,
        ALGORITHMS,
    ),
    Mutation(
        "rank 1 swaps neighbouring launches on two communicators",
        "runtime/execute/executor.cpp",
        QUEUE,
        QUEUE_SWAPPED + QUEUE,
        LAUNCH_ORDER,
    ),
    Mutation(
        "rank 1 launches the tensors of a collective in reverse",
        "runtime/cuda/nccl_transport.cpp",
        "for (const CollectiveTensor& tensor : tensors) {",
        "std::vector<CollectiveTensor> order(tensors.begin(), tensors.end());\n"
        "if (world_.rank() == 1) std::reverse(order.begin(), order.end());\n"
        "for (const CollectiveTensor& tensor : order) {",
        ALGORITHMS,
    ),
]


def copy_tree() -> None:
    listed = subprocess.run(
        ["git", "ls-files", "-z"], cwd=ROOT, check=True, capture_output=True, text=True
    )
    for name in filter(None, listed.stdout.split("\0")):
        source, target = ROOT / name, COPY / name
        if not target.exists() or target.read_bytes() != source.read_bytes():
            target.parent.mkdir(parents=True, exist_ok=True)
            shutil.copy(source, target)


def cmake(*arguments: str) -> None:
    done = subprocess.run(["cmake", *arguments], cwd=COPY, capture_output=True, text=True)
    if done.returncode != 0:
        sys.exit(done.stdout + done.stderr)


def first_failure(suite: Suite) -> str | None:
    """The first test that fails and what it says, or None if all pass."""
    cmake("--build", "build", "--target", suite.program)
    program = COPY / "build" / "tests" / suite.program
    command = [str(program), f"--gtest_filter={suite.tests}", "--gtest_fail_fast"]
    done = subprocess.run(command, capture_output=True, text=True)
    if done.returncode == 0:
        return None
    test = re.search(r"\[  FAILED  \] ([\w./]+)", done.stdout)
    complaint = re.search(r"^(Expected: \(.*|  Actual: .*|C\+\+ exception .*)$", done.stdout, re.M)
    if test is None or complaint is None:
        sys.exit(f"{suite.program} ended without a failed assertion:\n{done.stdout}{done.stderr}")
    return f"{test[1]}\n    {complaint[1].strip()[:160]}"


def failure_under(mutation: Mutation) -> str | None:
    path = COPY / mutation.path
    text = path.read_text()
    if text.count(mutation.original) != 1:
        sys.exit(f"{mutation.path} no longer holds exactly one {mutation.original!r}")
    try:
        path.write_text(text.replace(mutation.original, mutation.replacement))
        return first_failure(mutation.suite)
    finally:
        path.write_text(text)


def main() -> int:
    copy_tree()
    cmake("-B", "build", "-G", "Ninja", "-DATTN2D_TESTS=ON", "-DATTN2D_CUDA=OFF", *sys.argv[1:])
    for suite in (KERNELS, ALGORITHMS, LAUNCH_ORDER):
        if failure := first_failure(suite):
            sys.exit(f"A test fails before any mutation: {failure}")
    survivors = 0
    for mutation in MUTATIONS:
        failure = failure_under(mutation)
        survivors += failure is None
        verdict = f"caught by {failure}" if failure else "NOT CAUGHT"
        print(f"{mutation.fault}: {verdict}", flush=True)
    return 1 if survivors else 0


if __name__ == "__main__":
    sys.exit(main())
