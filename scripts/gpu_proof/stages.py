"""Runs one stage: python -m gpu_proof.stages NAME cpu|cuda FOLDER PLANTED_FAULT"""

import importlib
import json
import os
import platform
import sys
import threading
from pathlib import Path


def describe_machine(device: str) -> dict[str, object]:
    """Without a host's or a user's name, since records are published."""
    try:
        import attn2d.torch
        import torch
    except ImportError as error:
        hint = "it needs PyTorch, and attn2d or a bundle for this Python (scripts/gpu-bundle)"
        return {"passed": False, "error": f"{error}; {hint}"}
    found: dict[str, object] = {"python": platform.python_version(), "torch": torch.__version__}
    found |= {"attn2d": attn2d.__version__, "device": "CPU", "passed": True}
    if device == "cpu":
        return found
    if not torch.cuda.is_available():
        return {"passed": False, "error": "PyTorch finds no GPU; --cpu rehearses without one"}
    return found | {
        "device": torch.cuda.get_device_name(),
        "cuda": torch.version.cuda,
        "cudnn": torch.backends.cudnn.version(),  # type: ignore[no-untyped-call]
        "nccl": torch.cuda.nccl.version(),  # type: ignore[no-untyped-call]
    }


def main(name: str, device: str, folder: str, fault: str) -> None:
    if name == "machine":
        row = json.dumps({"case": "machine", **describe_machine(device)})
        Path(folder, "machine.jsonl").write_text(row + "\n")
        return
    if name == "sanitizers" and device == "cuda":
        os.environ["TORCH_CUDA_SANITIZER"] = "1"  # read when torch is imported
    from gpu_proof.faults import planted
    from gpu_proof.proof import Proof

    with planted(fault):
        importlib.import_module(f"gpu_proof.{name}").run(Proof(name, device, Path(folder)))
    # A pass that a planted fault broke leaves threads in kernels, which would abort our exit.
    for thread in set(threading.enumerate()) - {threading.current_thread()}:
        if type(thread) is threading.Thread:
            thread.join()


if __name__ == "__main__":
    main(*sys.argv[1:])
