"""The programs that the package brings, and the commands that pip makes of them."""

import os
import sys
from pathlib import Path

import attn2d
from attn2d.errors import RunError


def path_of(program: str) -> Path:
    # An editable install has two folders: the sources, and what was built.
    for folder in attn2d.__path__:
        if (path := Path(folder, "bin", program).absolute()).is_file():
            return path
    raise RunError(f"this copy of attn2d was built without {program}")


def _become(program: str) -> str:
    """Returns only a failure's message."""
    try:
        path = path_of(program)
        os.execv(path, [str(path), *sys.argv[1:]])
    except (RunError, OSError) as error:
        return f"{program}: {error}"


def attn2dsim() -> str:
    return _become("attn2dsim")


def attn2drun() -> str:
    return _become("attn2drun")


def attn2dplot() -> int:
    from attn2d.plot.command import main

    # pip has installed matplotlib with the package.
    return main(attn2d.__version__, require_matplotlib=lambda: None)
