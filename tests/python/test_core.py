import os
import subprocess
import sys
from pathlib import Path

from attn2d import _core

BIN = Path(os.environ["ATTN2D_BIN"])


def test_the_module_knows_the_algorithms_of_the_programs():
    listing = subprocess.check_output([BIN / "attn2dsim", "list", "--format", "csv"], text=True)
    listed = [line.split(",")[1] for line in listing.splitlines() if line.startswith("algorithm,")]
    assert _core.algorithm_names() == listed


def test_importing_the_package_imports_no_framework():
    heavy = "{'torch', 'transformers', 'megatron', 'numpy', 'matplotlib'}"
    code = f"import sys, attn2d; print({heavy} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"
