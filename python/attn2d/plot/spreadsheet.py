"""Reads CSV as we write it and as spreadsheets save it again."""

import csv
import io
import re
from collections.abc import Callable, Iterator

from attn2d.plot.errors import InputError
from attn2d.plot.files import Source

DELIMITERS = ",;\t|"
# The header is the first line that has one of these; a title may stand above it.
KEY_COLUMNS = {"algorithm", "measured_s"}
MAX_LINES_ABOVE_HEADER = 20
# Thousands or three decimals: only the rest of the file can tell.
AMBIGUOUS_NUMBER = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
SPACERS = re.compile(r"[\s'\u2019]")

Cells = dict[str, str]


def column_name(cell: str) -> str:
    return "_".join(cell.lower().split())


def find_header(source: Source) -> tuple[int, str]:
    """The number of lines above the header, and the delimiter."""
    for index, line in enumerate(source.text.split("\n")[: MAX_LINES_ABOVE_HEADER + 1]):
        for delimiter in DELIMITERS:
            names = {column_name(cell.replace('"', "")) for cell in line.split(delimiter)}
            if delimiter in line and names & KEY_COLUMNS:
                return index, delimiter
    raise InputError(
        f"{source.name}: is neither JSON nor CSV with a column `algorithm` or `measured_s`; "
        "make it with --format json or --format csv"
    )


def split_lines(source: Source, skipped: int, delimiter: str) -> Iterator[tuple[str, list[str]]]:
    """The place and the cells of each line that is not blank."""
    text = source.text.split("\n", skipped)[-1]
    csv.field_size_limit(len(text))
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    for cells in reader:
        if any(cell.strip() for cell in cells):
            yield f"{source.name}, line {skipped + reader.line_num}", [c.strip() for c in cells]


def unescaped(cell: str) -> str:
    """Undoes the apostrophe that keeps a spreadsheet from running text."""
    return cell[1:] if cell.startswith(("'=", "'+", "'-", "'@")) else cell


def read_cells(source: Source, skipped: int, delimiter: str) -> Iterator[tuple[str, Cells]]:
    columns: list[str] = []
    for place, cells in split_lines(source, skipped, delimiter):
        names = [column_name(cell) for cell in cells]
        # Files that were joined have a header each.
        if KEY_COLUMNS.intersection(names):
            columns = names
            if twice := [name for name in names if name and names.count(name) > 1]:
                raise InputError(f"{place}: two columns are named `{twice[0]}`")
        elif any(cells[len(columns) :]) or any(columns[len(cells) :]):
            raise InputError(f"{place}: has {len(cells)} cells, and the header {len(columns)}")
        else:
            pairs = zip(columns, cells, strict=False)
            yield place, {name: unescaped(cell) for name, cell in pairs if name and cell}


def decimal_mark_of(cell: str) -> str | None:
    """What this number proves to be the decimal mark."""
    marks = [character for character in cell if character in ".,"]
    if not marks or AMBIGUOUS_NUMBER.fullmatch(cell):
        return None
    return marks[-1] if marks.count(marks[-1]) == 1 else {".": ",", ",": "."}[marks[-1]]


def parse_number(cell: str, mark: str | None, place: str) -> float:
    if mark is None and AMBIGUOUS_NUMBER.fullmatch(cell):
        raise InputError(f"{place}: '{cell}' may hold decimals or thousands; save without grouping")
    own_mark = decimal_mark_of(cell) or mark or "."
    grouping = "," if own_mark == "." else "."
    try:
        return float(SPACERS.sub("", cell).replace(grouping, "").replace(own_mark, "."))
    except ValueError:
        raise InputError(f"{place}: '{cell}' is not a number") from None


def read_csv(
    source: Source, is_number: Callable[[str], bool]
) -> Iterator[tuple[str, dict[str, object]]]:
    """The place and the filled cells of each row. `is_number` takes a column's name."""
    skipped, delimiter = find_header(source)
    rows = list(read_cells(source, skipped, delimiter))
    marks = {
        decimal_mark_of(cell) for _, row in rows for name, cell in row.items() if is_number(name)
    } - {None}
    if not marks and delimiter == ",":
        marks = {"."}
    mark = marks.pop() if len(marks) == 1 else None
    for place, row in rows:
        numbers = {
            name: parse_number(cell, mark, f"{place}, `{name}`")
            for name, cell in row.items()
            if is_number(name)
        }
        yield place, {**row, **numbers}
