"""Rows of cells, from text with any delimiter or from a workbook. What they mean is `table`'s matter."""

import csv
import datetime
import re
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import islice

from edgealloc.system.errors import EdgeallocError
from edgealloc.system.source import Source
from edgealloc.system.text import Text

HEAD_LINES = 50
Line = tuple[int, list[str]]  # its number, and its cells
_DATE, _TIME = re.compile(r"\d{1,4}[-/.]\d\d?[-/.]\d{1,4}"), re.compile(r"\d\d?:\d\d.*")
_CELL_NAME = re.compile(rb' r="([A-Z]{1,3})(\d+)"')
_MOST_CELLS = 50_000_000


@dataclass(frozen=True)
class Sheet:
    """One way to read a file."""

    head: list[Line]
    lines: Callable[[int], Iterator[Line]]  # those after so many
    delimiter: str = ""  # none for a workbook or a format with fields of its own
    guessed_code_page: bool = False
    unit: str = "line"  # what its numbers count

    @property
    def width(self) -> int:
        """How many cells most of its first lines have."""
        widths = Counter(len(cells) for _, cells in self.head if any(cells))
        return max(widths, key=widths.__getitem__, default=0)


def sheets_of(source: Source, encoding: str | None) -> list[Sheet]:
    """Return the ways in which the file can be read, the likeliest first."""
    if source.is_workbook:
        return _workbook(source)
    text = Text(source, encoding)
    head = list(islice(text.lines(), HEAD_LINES))
    return [
        Sheet(
            [(n, _cells(line, mark)) for n, line in enumerate(head, 1)], partial(_lines, text, mark), mark, text.guessed
        )
        for mark in "\t;|, "
    ]


def _cells(line: str, delimiter: str) -> list[str]:
    try:
        cells = next(
            csv.reader([line.strip() if delimiter == " " else line], delimiter=delimiter, skipinitialspace=True), []
        )
    except csv.Error:
        return []
    return [cell.strip() for cell in cells]


def _lines(text: Text, delimiter: str, skipped: int) -> Iterator[Line]:
    lines = (f"{line.strip() if delimiter == ' ' else line}\n" for line in islice(text.lines(), skipped, None))
    reader, number = csv.reader(lines, delimiter=delimiter, skipinitialspace=True), skipped + 1
    try:
        for cells in reader:
            # A cell may have several lines, but not lines that are themselves rows.
            if skipped + reader.line_num > number and any(
                part.count(delimiter) >= len(cells) - 1 for cell in cells for part in cell.strip().split("\n")[1:]
            ):
                raise EdgeallocError(f"{text.path}, line {number}: a quote is opened and not closed")
            yield number, [cell.strip() for cell in cells]
            number = skipped + reader.line_num + 1
    except csv.Error as error:
        raise EdgeallocError(f"{text.path}, line {number}: {error}; is a quote left open?") from None


def rejoin_times(cells: list[str], *, keep_places: bool) -> list[str]:
    """Where spaces part the cells, they also part a date from its time. Put the two together again."""
    joined: list[str] = []
    for cell in cells:
        if joined and _TIME.fullmatch(cell) and _DATE.fullmatch(joined[-1]):
            joined[-1] += f" {cell}"
            if not keep_places:
                continue
        joined.append(cell)
    return joined


def _workbook(source: Source) -> list[Sheet]:
    from python_calamine import CalamineError, CalamineWorkbook

    # The reader lays a sheet out whole, so one stray cell in the far corner would take all memory.
    columns = rows = 0
    for chunk in source.workbook_chunks():
        for letters, digits in _CELL_NAME.findall(chunk):
            columns, rows = max(columns, 26 ** (len(letters) - 1) * (letters[0] - 63)), max(rows, int(digits))
    if columns * rows > _MOST_CELLS:
        raise EdgeallocError(f"{source.path}: spans over {_MOST_CELLS:,} cells; save the table as CSV")
    try:
        with source.path.open("rb") as file:
            book = CalamineWorkbook.from_filelike(file)
            tables = [book.get_sheet_by_name(name).to_python(skip_empty_area=False) for name in book.sheet_names]
    except CalamineError as error:
        raise EdgeallocError(f"{source.path}: this workbook cannot be read ({error}); save the table as CSV") from None

    def lines(table: Sequence[Sequence[object]], skipped: int) -> Iterator[Line]:
        return ((n, list(map(_spelt, row))) for n, row in enumerate(islice(table, skipped, None), skipped + 1))

    return [Sheet(list(islice(lines(t, 0), HEAD_LINES)), partial(lines, t), unit="row") for t in tables]


def _spelt(cell: object) -> str:
    if isinstance(cell, float):
        return str(int(cell)) if cell.is_integer() else repr(cell)
    if isinstance(cell, datetime.datetime):  # a workbook holds it as a fraction of a day
        return (cell + datetime.timedelta(microseconds=500)).isoformat(" ", "milliseconds")
    return str(cell).strip()
