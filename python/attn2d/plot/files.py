"""Reads text as people save it, and writes a file whole or not at all."""

import json
import os
import sys
from dataclasses import dataclass
from pathlib import Path

from attn2d.plot.errors import InputError

MAX_FILE_BYTES = 256 << 20
STANDARD_INPUT = "-"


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
    try:
        text = data.decode(json.detect_encoding(data)).replace("\ufeff", "").rstrip("\x1a")
    except UnicodeDecodeError as error:
        line = 1 + data.count(b"\n", 0, error.start)
        raise InputError(
            f"{shown}, line {line}: is not text in {error.encoding.upper()}; save it as CSV UTF-8"
        ) from None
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
