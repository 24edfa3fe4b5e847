"""Adds the notices of all that a wheel bundles. Usage: wheel_notices.py UNPACKED_WHEEL

Run it where the wheel was built: it asks dpkg and pip what went in.
"""

import importlib.metadata
import os
import platform
import re
import shutil
import subprocess
import sys
from pathlib import Path

# Patterns for the packages whose headers put code into the programs.
COMPILED_IN = (
    *("libboost[.0-9]+-dev", "libcli11-dev", "libeigen3-dev", "libfmt-dev", "libhwy-dev"),
    *("libsimgrid-dev", "libtomlplusplus-dev", "nlohmann-json3-dev"),
)
COMMON_LICENSES = Path("/usr/share/common-licenses")
PREFACE = """\
This wheel bundles the software below, unchanged, as packaged by {system}.
Each package's copyright and licence are in the file of its name. Where one refers to
{common}, see the folder common-licenses here.

The shared libraries are in attn2d.libs, and may be replaced. On that system,
`apt-get source SOURCE=VERSION` fetches the source of each.

"""


def output(*words: str) -> str:
    return subprocess.check_output(words, text=True)


def package_of(bundled: Path) -> str:
    """auditwheel has put a hash into the library's name."""
    name = re.sub(r"-[0-9a-f]{8}(?=\.)", "", bundled.name)
    return output("dpkg-query", "--search", f"*/{name}").partition(":")[0]


def add_debian_notice(package: str, folder: Path) -> str:
    """Returns the package's source and its version."""
    text = Path("/usr/share/doc", package, "copyright").read_text(encoding="utf-8")
    (folder / f"{package}.txt").write_text(text, encoding="utf-8")
    return output("dpkg-query", "--show", "-f=${source:Package}=${source:Version}", package)


def add_nanobind_notices(folder: Path) -> str:
    nanobind = importlib.metadata.distribution("nanobind")
    files = {file.name: file for file in nanobind.files or ()}
    shutil.copy(files["LICENSE"].locate(), folder / "nanobind.txt")
    # nanobind brings this map, whose licence is the comment that opens its header.
    notice = files["robin_map.h"].read_text().partition("*/")[0]
    (folder / "robin_map.txt").write_text(notice, encoding="utf-8")
    return f"nanobind and robin_map: compiled in, from nanobind {nanobind.version} on PyPI"


def add_cudnn_notice(folder: Path) -> str:
    """From where scripts/install-cudnn-frontend puts it."""
    cache = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "attn2d")
    (notice,) = cache.glob("cudnn-frontend/*.dist-info/licenses/LICENSE.txt")
    shutil.copy(notice, folder / "cudnn-frontend.txt")
    return f"cudnn-frontend: compiled in, from {notice.parents[1].stem} on PyPI"


def main(wheel: Path) -> None:
    (metadata,) = wheel.glob("*.dist-info")
    folder = metadata / "licenses/bundled"
    shutil.copytree(COMMON_LICENSES, folder / "common-licenses")

    uses: dict[str, list[str]] = {}
    for library in sorted((wheel / "attn2d.libs").iterdir()):
        uses.setdefault(package_of(library), []).append(library.name)
    listing = output("dpkg-query", "--show", "-f=${db:Status-Status} ${Package}\n")
    for pattern in COMPILED_IN:
        found = re.findall(f"^installed ({pattern})$", listing, re.M)
        if not found:
            sys.exit(f"wheel_notices: {pattern} is not installed, so its notice cannot be added")
        uses |= {package: ["compiled in"] for package in found}

    lines = [
        f"{package} (source {add_debian_notice(package, folder)}): {', '.join(use)}"
        for package, use in uses.items()
    ]
    lines.append(add_nanobind_notices(folder))
    if any(
        b"cudnnBackendExecute" in program.read_bytes() for program in wheel.glob("attn2d/bin/*")
    ):
        lines.append(add_cudnn_notice(folder))
    system = platform.freedesktop_os_release()["PRETTY_NAME"]
    text = PREFACE.format(system=system, common=COMMON_LICENSES) + "\n".join(lines) + "\n"
    (folder / "README.txt").write_text(text, encoding="utf-8")


if __name__ == "__main__":
    main(Path(sys.argv[1]))
