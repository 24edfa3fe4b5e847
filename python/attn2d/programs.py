"""The programs that the package brings."""

from pathlib import Path

from attn2d.errors import RunError


def path_of(program: str) -> Path:
    path = Path(__file__).absolute().parent / "bin" / program
    if not path.is_file():
        raise RunError(f"this copy of attn2d was built without {program}: {path} is missing")
    return path
