"""The one reader of tables, and the writer that goes with it."""

import csv
import io
import re
import unicodedata
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from functools import cached_property
from pathlib import Path

from edgealloc.system.errors import EdgeallocError

from .text import GARBLED, read_any_text

LAT_NAMES = ("lat", "latitude", "latdeg", "latitudedeg", "breitengrad", "latitud")
LON_NAMES = ("lon", "lng", "long", "longitude", "londeg", "longitudedeg", "langengrad", "longitud")
Columns = Mapping[str, Sequence[str]]  # for each field, its names; those after a "|" are only a last resort

_HEADER_LINES = 50
_PLAIN = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?", re.ASCII)
_UNAMBIGUOUS = re.compile(r"-?\d+(?:\.(?:\d{4,}|\d\d?))?", re.ASCII)
_MAYBE_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2}([.,])\d{3}")
_GROUPED = re.compile(r"[+-]?\d{1,3}(?:([., '\u2019])\d{3})(?:\1\d{3})*(?:(?!\1)[.,]\d+)?")
_FORMULA = re.compile(r"'*[=+\-@\t\r]")


def squash(name: str) -> str:
    """Return a header without case, accents, spaces or punctuation."""
    return "".join(filter(str.isalnum, unicodedata.normalize("NFKD", name))).casefold()


def _cells(line: str, delimiter: str) -> list[str]:
    try:
        return next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
    except csv.Error:
        return []


class Table:
    def __init__(self, path: Path, columns: Columns, encoding: str | None = None) -> None:
        self.path = path
        content, self.guessed_code_page = read_any_text(path, encoding)
        lines = content.split("\n")
        known = {squash(name) for names in columns.values() for name in names} - {""}
        # The header is the first line, and the delimiter the first, that give the most known names.
        score, line, self._delimiter = max(
            (
                (len(known.intersection(map(squash, _cells(text, delimiter)))), -number, delimiter)
                for number, text in enumerate(lines[:_HEADER_LINES])
                for delimiter in ",;\t|"
            ),
            key=lambda found: found[:2],
        )
        if not score:
            raise EdgeallocError(f"{path}: found no header line; expected columns such as {', '.join(columns)}")
        self.header_line = 1 - line
        self.header = [cell.strip() for cell in _cells(lines[-line], self._delimiter)]
        self.index = {f: i for f, names in columns.items() if (i := self._find(f, names)) is not None}
        self._body = "\n".join(lines[self.header_line :])

    def _find(self, field: str, names: Sequence[str]) -> int | None:
        usual, _, last_resort = " ".join(name if name == "|" else squash(name) for name in names).partition("|")
        for tier in (usual.split(), *([name] for name in last_resort.split())):
            found = [i for i, cell in enumerate(self.header) if squash(cell) in tier]
            if len(found) > 1:
                both = " and ".join(f"{i + 1} ({self.header[i]})" for i in found)
                raise self.error(f"columns {both} could each be {field}; rename or remove one")
            if found:
                return found[0]
        return None

    def error(self, cause: str) -> EdgeallocError:
        return EdgeallocError(f"{self.path}, line {self.header_line}: {cause}")

    def require(self, field: str, remedy: str = "add it") -> None:
        if field not in self.index:
            raise self.error(f"no column {field} among {', '.join(filter(None, self.header))}; {remedy}")

    def __iter__(self) -> Iterator["Row"]:
        reader = csv.reader(io.StringIO(self._body), delimiter=self._delimiter, skipinitialspace=True)
        line = self.header_line + 1
        try:
            for raw in reader:
                cells = [cell.strip() for cell in raw]
                if any(cells[len(self.header) :]):
                    raise EdgeallocError(
                        f"{self.path}, line {line}, column {len(self.header) + 1}: more cells than the header "
                        f"has; put quotes around any value that contains {self._delimiter!r}"
                    )
                if self._swallows_rows(cells):
                    raise EdgeallocError(f"{self.path}, line {line}: a quote is opened and not closed")
                if any(cells) and cells != self.header:
                    yield Row(self, line, cells)
                line = self.header_line + reader.line_num + 1
        except csv.Error as error:
            raise EdgeallocError(f"{self.path}, line {line}: {error}; is a quote left open?") from None

    def _swallows_rows(self, cells: list[str]) -> bool:
        # A cell may have several lines, but not lines that are themselves rows.
        return any(
            part.count(self._delimiter) >= len(self.header) - 1
            for cell in cells
            if "\n" in cell
            for part in cell.split("\n")[1:]
        )

    @cached_property
    def decimal_mark(self) -> str:
        """The mark that the file's coordinates use, which are never in thousands."""
        for row in self:
            for field in ("lat", "lon"):
                if found := re.search(r"[.,]", row.text(field)):
                    return found[0]
        return "," if self._delimiter == ";" else "."


class Row:
    def __init__(self, table: Table, line: int, cells: list[str]) -> None:
        self.table, self.line, self._cells = table, line, cells

    def error(self, field: str, cause: str) -> EdgeallocError:
        index = self.table.index[field]
        place = f"{self.table.path}, line {self.line}, column {index + 1} ({self.table.header[index]})"
        return EdgeallocError(f"{place}: {cause}")

    def text(self, field: str) -> str:
        """Return the cell, or nothing if the row or the table lacks it."""
        index = self.table.index.get(field, len(self._cells))
        cell = self._cells[index] if index < len(self._cells) else ""
        if self.table.guessed_code_page and GARBLED.search(cell):
            raise self.error(field, "is neither UTF-8 nor Western European text; set encoding, or save it as UTF-8")
        # The two ways in which a cell tells a spreadsheet that it is text.
        if cell.startswith('="') and cell.endswith('"'):
            return cell[2:-1]
        return cell[1:] if cell.startswith("'") and _FORMULA.match(cell) else cell

    def number(self, field: str, low: float, high: float) -> float:
        cell = self.text(field)
        if not cell:
            raise self.error(field, "is empty; give a number")
        whole = cell.isascii() and cell.isdigit()
        if (whole or _UNAMBIGUOUS.fullmatch(cell)) and low <= (value := float(cell)) <= high:
            return value
        spelt = unicodedata.normalize("NFKC", cell).replace("\u2212", "-").removesuffix("°")
        if high >= 1000:
            found = _MAYBE_THOUSANDS.fullmatch(spelt)
            if found and found[1] != self.table.decimal_mark:
                raise self.error(field, f"{cell} could be thousands or a fraction; write it without {found[1]!r}")
            if not found and (grouped := _GROUPED.fullmatch(spelt)) and not re.fullmatch(r"[+-]?0[.,]\d+", spelt):
                spelt = spelt.replace(grouped[1], "")
        spelt = spelt.replace(",", ".")
        if not _PLAIN.fullmatch(spelt):
            raise self.error(field, f"{cell!r} is not a number")
        value = float(spelt)
        if not low <= value <= high:
            swapped = "; are latitude and longitude swapped?" if high == 90 and abs(value) <= 180 else ""
            raise self.error(field, f"{cell} is not between {low:g} and {high:g}{swapped}")
        return value

    def position(self, lat: str = "lat", lon: str = "lon") -> tuple[float, float]:
        return self.number(lat, -90, 90), self.number(lon, -180, 180)


def write_table(path: Path, header: Collection[str], rows: Iterable[Iterable[object]]) -> None:
    """Write CSV in which no text is taken for a formula. `Table` reads it back unchanged."""
    with path.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file, lineterminator="\n")
        for row in (header, *rows):
            writer.writerow(f"'{c}" if isinstance(c, str) and _FORMULA.match(c) else c for c in row)
