"""The command line."""

import argparse
import importlib
import os
import signal
import stat
import sys
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple, NoReturn

from attn2d.plot.errors import InputError, unknown_name
from attn2d.plot.files import STANDARD_INPUT, write_whole
from attn2d.plot.request import RING, Request

EXTENSIONS = ("png", "svg", "pdf")


class Kind(NamedTuple):
    summary: str
    flags: tuple[str, ...]


KINDS = {
    "scaling": Kind("traffic and time against GPUs, with fitted exponents", ("where", "time")),
    "speedup": Kind("bars of speed-up over Ring, by length", ("where", "time", "baseline")),
    "times": Kind("bars of time, by length and number of GPUs", ("where", "time")),
    "breakdown": Kind("where each algorithm's time goes", ("where", "time")),
    "work": Kind("each rank's work on packed documents", ("where",)),
    "winners": Kind("who wins where, by GPUs and length", ("where", "time", "tie")),
    "grids": Kind("the best grid against the share of new tokens", ("where", "time")),
    "accuracy": Kind("predicted against measured", ("where",)),
    "timeline": Kind("each rank's kernels and transfers, from --trace files", ("rank",)),
}
EXAMPLES = """examples:
  attn2dsim sweep --topology ethernet64 --model 2.7B --ranks 4,16,64 --format csv > sweep.csv
  attn2dplot scaling sweep.csv --algorithm ring-zigzag,attn2d-no --out scaling.svg
  attn2dplot winners sweep.csv
  attn2dsim --topology ethernet64 --model 13B --format json | attn2dplot breakdown"""


class Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}; see attn2dplot --help")


def comma_list(text: str) -> list[str]:
    return [item.strip() for item in text.split(",")]


def percentage(text: str) -> float:
    value = float(text.removesuffix("%"))
    if not 0 <= value <= 100:
        raise ValueError
    return value


def make_parser(version: str) -> Parser:
    kinds = "\n".join(f"  {name:<11}{kind.summary}" for name, kind in KINDS.items())
    parser = Parser(
        prog="attn2dplot",
        usage="attn2dplot KIND [FILE...] [flags]",
        description=f"Draws the JSON, CSV or traces of attn2dsim and attn2drun.\n\nkinds:\n{kinds}",
        epilog=EXAMPLES,
        formatter_class=argparse.RawDescriptionHelpFormatter,
        argument_default=argparse.SUPPRESS,
    )
    add = parser.add_argument
    add("kind", metavar="KIND", type=str.lower, help="one of the kinds above")
    add("files", metavar="FILE", nargs="*", help="default, or -: standard input")
    add("--version", action="version", version=f"attn2dplot {version}")
    add("-o", "--out", metavar="FILE", type=Path, help="a .png, .svg or .pdf (default KIND.png)")
    add("--title", metavar="TEXT", help="a line above the picture")
    add("--algorithm", metavar="SPEC,...", type=comma_list, action="extend", help="draw only these")
    add("--where", metavar="FIELD=A,B", action="append", help="draw only results with such a field")
    add(
        "--time",
        choices=("step", "attention"),
        help="default: step if all have one, but in scaling",
    )
    add("--baseline", metavar="SPEC", help=f"speedup: what to compare with (default {RING})")
    add("--tie", metavar="PERCENT", type=percentage, help="winners: the most that ties (default 2)")
    add(
        "--rank", metavar="R,...", type=comma_list, action="extend", help="timeline: default 0 to 7"
    )
    return parser


def parse_request(parser: Parser) -> Request:
    given, rest = parser.parse_known_intermixed_args()
    flags = {name: value for name, value in vars(given).items() if value != []}
    optional = dict.fromkeys(flag for kind in KINDS.values() for flag in kind.flags)
    if rest:
        known = (f"--{flag}" for flag in ("out", "title", "algorithm", *optional))
        raise unknown_name("flag", rest[0].partition("=")[0], known)
    request = Request(**flags)
    if request.kind not in KINDS:
        raise unknown_name("kind of picture", request.kind, KINDS)
    for flag in optional:
        if flag in flags and flag not in KINDS[request.kind].flags:
            raise InputError(f"--{flag} does not apply to `{request.kind}`")
    if list(request.files).count(STANDARD_INPUT) > 1:
        raise InputError("standard input can be read only once; give - once")
    return request


def checked_extension(out: Path) -> str:
    extension = out.suffix.lower().removeprefix(".")
    if extension not in EXTENSIONS:
        raise InputError(f"--out must end in .png, .svg or .pdf, unlike '{out}'")
    try:
        if not stat.S_ISREG(out.stat().st_mode):
            raise InputError(f"cannot write {out}: it is not a plain file")
        if not os.access(out, os.W_OK):
            raise InputError(f"cannot write {out}: it is read-only")
    except FileNotFoundError:
        pass
    except OSError as error:
        raise InputError(f"cannot write {out}: {error.strerror}") from None
    folder = out.resolve().parent
    if not folder.is_dir() or not os.access(folder, os.W_OK):
        raise InputError(f"cannot write {out}: its folder is missing or read-only")
    return extension


def run(request: Request, require_matplotlib: Callable[[], None]) -> None:
    out = request.out or Path(f"{request.kind}.png")
    extension = checked_extension(out)
    # Only now, because it takes a second and may start the program again in another Python.
    require_matplotlib()
    from attn2d.plot import canvas

    canvas.use_style()
    with warnings.catch_warnings(record=True) as caught:
        picture = importlib.import_module(f"attn2d.plot.kinds.{request.kind}").draw(request)
        write_whole(out, canvas.render(picture.figure, request.title, extension))
    for message in dict.fromkeys(str(w.message) for w in caught if w.category is UserWarning):
        say(f"warning: {message}")
    encoding = sys.stdout.encoding
    print("\n".join(picture.findings).encode(encoding, "replace").decode(encoding), flush=True)
    say(f"wrote {out}")


def say(message: str) -> None:
    print("attn2dplot:", " ".join(message.splitlines())[:1000], file=sys.stderr)


def main(version: str, require_matplotlib: Callable[[], None]) -> int:
    # As Ctrl-C does, it then unwinds, which removes the picture's draft.
    signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))
    try:
        run(parse_request(make_parser(version)), require_matplotlib)
    except InputError as error:
        say(str(error))
        return 2
    except BrokenPipeError:
        # The picture is written, and nobody reads the findings; Python must not flush them again.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except OSError as error:
        say(f"cannot write the picture or its findings: {error.strerror}")
        return 1
    except KeyboardInterrupt:
        return 130
    return 0
