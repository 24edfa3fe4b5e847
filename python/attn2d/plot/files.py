"""Reads text as people save it, and writes a file whole or not at all."""

import codecs
import json
import os
import sys
from dataclasses import dataclass
from pathlib import Path

from attn2d.plot.errors import InputError

MAX_FILE_BYTES = 256 << 20
STANDARD_INPUT = "-"
# UTF-32's little-endian mark starts with UTF-16's, so it comes first.
BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
# Which of the first four bytes are zero, where text that starts in ASCII has no mark.
ZERO_PATTERNS = {
    (False, True, True, True): "utf-32-le",
    (True, True, True, False): "utf-32-be",
    (False, True, False, True): "utf-16-le",
    (True, False, True, False): "utf-16-be",
}


@dataclass(frozen=True)
class Source:
    name: str
    text: str

    @property
    def is_json(self) -> bool:
        return self.text.lstrip().startswith(("{", "["))

    def parse_json(self) -> object:
        try:
            document = json.loads(self.text)
        except json.JSONDecodeError as error:
            hint = "; give each document a file of its own" if error.msg == "Extra data" else ""
            place = f"{self.name}, line {error.lineno}"
            raise InputError(f"{place}: broken JSON: {error.msg}{hint}") from None
        except (RecursionError, ValueError):
            raise InputError(f"{self.name}: JSON nested too deeply, or a number too long") from None
        if isinstance(document, dict):
            check_format(document.get("format", 1), self.name)
        return document


def check_format(version: object, place: str) -> None:
    if version != 1:
        raise InputError(f"{place}: has format {version!r}, and this attn2dplot reads format 1")


def decode(data: bytes) -> str:
    marked = [name for mark, name in BYTE_ORDER_MARKS.items() if data.startswith(mark)]
    zeros = tuple(byte == 0 for byte in data[:4])
    unmarked = [name for pattern, name in ZERO_PATTERNS.items() if pattern == zeros]
    if marked or unmarked:
        return data.decode((marked + unmarked)[0], errors="replace")
    try:
        return data.decode("utf-8")
    except UnicodeDecodeError:
        return data.removeprefix(codecs.BOM_UTF8).decode("cp1252", errors="replace")


def read_bytes(name: str) -> bytes:
    if name == STANDARD_INPUT:
        if sys.stdin is None or sys.stdin.isatty():
            raise InputError("no input; name a file, or pipe results in")
        return sys.stdin.buffer.read(MAX_FILE_BYTES + 1)
    try:
        with Path(name).open("rb") as file:
            return file.read(MAX_FILE_BYTES + 1)
    except OSError as error:
        raise InputError(f"cannot read {name}: {error.strerror}") from None


def read_source(name: str) -> Source:
    data = read_bytes(name)
    shown = "standard input" if name == STANDARD_INPUT else name
    if len(data) > MAX_FILE_BYTES:
        raise InputError(f"{shown}: is past the limit of {MAX_FILE_BYTES >> 20} MiB")
    text = decode(data).lstrip("\ufeff").rstrip("\x1a")
    if not text.strip():
        raise InputError(f"{shown}: is empty")
    if "\0" in text:
        raise InputError(f"{shown}: is not text; save a workbook as CSV, and unpack an archive")
    return Source(shown, text.replace("\r\n", "\n").replace("\r", "\n"))


def write_whole(path: Path, data: bytes) -> None:
    target = path.resolve()
    partial = target.with_name(f".attn2dplot.{os.getpid()}.partial")
    try:
        partial.write_bytes(data)
        partial.replace(target)
    finally:
        partial.unlink(missing_ok=True)
