#!/usr/bin/env bash
# Installs a wheel or a git URL into a new environment, and does each main job in an empty folder.
# Usage: try_pip_install.sh WHEEL|URL [PYTHON]
set -euo pipefail

what=$1
if [[ -f $what ]]; then what=$(realpath "$what"); fi
folder=$(mktemp -d)
trap 'rm -rf "$folder"' EXIT
cd "$folder"
"${2:-/usr/bin/python3}" -m venv "the venv"
PATH="$folder/the venv/bin:$PATH"
unset PYTHONPATH
pip install --quiet --no-compile "$what"

set -x
attn2dsim --topology ethernet64 --model 175B | grep "is fastest"
attn2dsim plan --topology dgx-a100 --model 13B --ranks 8 --format json >plan.json
attn2dplot breakdown plan.json --out step.png
test -s step.png
attn2drun --algorithm attn2d-o --ranks 4 --seq 512 --heads 4 --head-dim 64 --check
python - <<'END'
import json, pathlib, attn2d, attn2d._core

plan = attn2d.plan(topology="dgx-a100", model="13B", ranks=8)
assert plan.to_dict() == json.loads(pathlib.Path("plan.json").read_text())
assert (pathlib.Path(attn2d.__file__).parent / "py.typed").is_file()
END
if [[ $what == *manylinux*.whl ]]; then
  grep -q libsimgrid "the venv"/lib/*/site-packages/attn2d-*/licenses/bundled/README.txt
  # Without MPI, each process of a launcher would run a job of its own.
  status=0
  OMPI_COMM_WORLD_SIZE=2 attn2drun --algorithm ring --seq 64 2>refusal || status=$?
  test $status = 2
  grep "built without MPI" refusal
fi
set +x
echo "Installed and ran: $what"
