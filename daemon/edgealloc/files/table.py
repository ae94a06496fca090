"""The one reader of tables, and the writer that goes with it."""

import csv
import re
import unicodedata
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from functools import cached_property, partial
from itertools import islice
from pathlib import Path

from edgealloc.system.errors import EdgeallocError
from edgealloc.system.source import Source
from edgealloc.system.text import GARBLED

from .sheets import Sheet, rejoin_times, sheets_of

LAT_NAMES = ("lat", "latitude", "latdeg", "latitudedeg", "breitengrad", "latitud")
LON_NAMES = ("lon", "lng", "long", "longitude", "londeg", "longitudedeg", "langengrad", "longitud")
POSITION_NAMES = (
    "position",
    "location",
    "geometry",
    "geom",
    "the geom",
    "wkt",
    "point",
    "coordinates",
    "coords",
    "latlon",
    "latlng",
    "latlong",
    "lonlat",
    "lnglat",
)
Columns = Mapping[str, Sequence[str]]  # for each field, its names; those after a "|" are only a last resort

_PLAIN = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?", re.ASCII)
_UNAMBIGUOUS = re.compile(r"-?\d+(?:\.(?:\d{4,}|\d\d?))?", re.ASCII)
_MAYBE_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2}([.,])\d{3}")
_GROUPED = re.compile(r"[+-]?\d{1,3}(?:([., '\u2019])\d{3})(?:\1\d{3})*(?:(?!\1)[.,]\d+)?")
_DECIMAL = re.compile(r"[+-]?\d+[.,]\d+")
_WKT = re.compile(r"(?:SRID=4326;)?\s*POINT\s*Z?M?\s*\(\s*(\S+)\s+([^\s)]+)[^)]*\)", re.IGNORECASE)
_PAIR = re.compile(r"[(\[]?\s*([^\s;]+?)\s*(?:;\s*|,\s+|\s+)([^\s;]+?)\s*[)\]]?|[(\[]?([^\s,]+),([^\s,]+?)[)\]]?")
_ANGLE = re.compile(r"""([\d.,]+)\s*[°º]\s*([\d.,]+)\s*['\u2032\u2019]?\s*(?:([\d.,]+)\s*["'\u2033\u201d]*)?""")
_NMEA = re.compile(r"(\d{0,3}?)(\d\d?(?:[.,]\d+)?)")  # degrees, and then minutes
_IN_E7 = re.compile(r"(e7|itudei)$")  # the end of a header whose numbers are ten-millionths of a degree
_AXES = {"lat": (90, ("N", "S")), "lon": (180, ("E", "W"))}
_HEMISPHERE = re.compile(r".*(ns|ew|hemi\w*|(lat|lon|lng)\w*(dir|direction|ref))")  # as a header
_COMPASS = {"NORTH": "N", "SOUTH": "S", "EAST": "E", "WEST": "W"}
_JUDGED = 50  # rows, from which the form of positions is told
_FORMULA = re.compile(r"'*[=+\-@\t\r]")


def squash(name: str) -> str:
    """Return a header without case, accents, spaces or punctuation."""
    return "".join(filter(str.isalnum, unicodedata.normalize("NFKD", name))).casefold()


class RowError(EdgeallocError):
    """One row cannot be used, whatever the others hold."""

    def __init__(self, message: str, cause: str = "unparsable") -> None:
        super().__init__(message)
        self.cause = cause


class Table:
    """A file's rows, with the column of each field found by its header."""

    def __init__(
        self,
        path: Path,
        columns: Columns,
        encoding: str | None = None,
        *,
        named: Mapping[str, str] | None = None,
        sheets: Sequence[Sheet] | None = None,
    ) -> None:
        """`named` gives some fields their column, by header or else by number. None: there is no such flag."""
        self.path, self._named = path, named
        given = dict(named or {})
        columns = {**columns, **{field: (name,) for field, name in given.items()}}
        numbers = {field: int(name) for field, name in given.items() if name.isdecimal()}
        sheets = sheets_of(Source(path), encoding) if sheets is None else sheets
        self.sheet, self.header_line, self.header = self._layout(sheets, columns, numbers)
        self.index: dict[str, int] = {}
        for field, names in columns.items():
            if field.endswith("position") and field.replace("position", "lat") in self.index and field not in given:
                continue
            if (index := self._find(field, names)) is None and field in numbers:
                index = numbers[field] - 1 if 0 < numbers[field] <= (len(self.header) or self.sheet.width) else None
            if index is not None:
                self.index[field] = index
            elif field in given:
                raise self.error(f"no column {given[field]} for {field}{self._preview(self.sheet)}")
        for field in [field for field in given if field.endswith("position")]:
            for axis in ("lat", "lon"):
                self.index.pop(field.replace("position", axis), None)

    def _layout(
        self, sheets: Sequence[Sheet], columns: Columns, numbers: Mapping[str, int]
    ) -> tuple[Sheet, int, list[str]]:
        """Return how to read the file, with its header's line and cells; 0 and none if it has no header."""
        known = {squash(name) for names in columns.values() for name in names} - {""}
        lines = [
            (len({name for name in map(squash, cells) if name in known and not name.isdecimal()}), sheet, number, cells)
            for sheet in sheets
            for number, cells in sheet.head
            if not any(map(_DECIMAL.fullmatch, cells)) or not numbers
        ]
        # The header is the first line that has the most known names. A title has words parted by spaces too.
        tidy = [line for line in lines if line[1].delimiter != " "]
        if max((line[0] for line in tidy), default=0) < 2:
            tidy += [
                line for line in lines if line[1].delimiter == " " and line[0] > 1 and len(line[3]) <= line[1].width
            ]
        best = max(tidy, key=lambda line: (line[0], -line[2], len(line[3])), default=None)
        if best and best[0] and (not numbers or len(best[3]) > 1):
            return best[1:]
        wide = (sheet for sheet in sheets if sheet.width >= max([2, *numbers.values()]))
        sheet = next(wide, None) or max(sheets, key=lambda sheet: sheet.width, default=None)
        if sheet is None or not sheet.width:
            raise EdgeallocError(f"{self.path}: is empty, with no header line and no rows")
        if not numbers:
            remedy = "" if self._named is None else ", or name them with --column FIELD=NUMBER"
            raise EdgeallocError(
                f"{self.path}: found no header line; it needs columns such as {', '.join(islice(columns, 6))}"
                f"{remedy}{self._preview(sheet)}"
            )
        number, first = next(line for line in sheet.head if any(line[1]))
        is_header = not any(map(_DECIMAL.search, first)) and (
            {*map(str, numbers.values())} <= {*first} or not any(char.isdigit() for cell in first for char in cell)
        )
        return (sheet, number, first) if is_header else (sheet, 0, [])

    def _preview(self, sheet: Sheet) -> str:
        if self._named is None:
            return ""
        rows = [[repr(cell[:26])[1:-1] for cell in cells[:12]] for _, cells in sheet.head if any(cells)][:3]
        rows.insert(0, [str(number) for number in range(1, max(map(len, rows)) + 1)])
        widths = [max(len(row[i]) for row in rows if i < len(row)) for i in range(len(rows[0]))]
        return ". It begins:" + "".join("\n  " + "  ".join(map(str.ljust, row, widths)).rstrip() for row in rows)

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
        return EdgeallocError(
            f"{self.path}{f', {self.sheet.unit} {self.header_line}' if self.header_line else ''}: {cause}"
        )

    def has(self, field: str) -> bool:
        return field in self.index or re.sub(r"(lat|lon)$", "position", field) in self.index

    def require(self, field: str, remedy: str = "add it") -> None:
        if not self.has(field):
            among = f" among {', '.join(filter(None, self.header))}" if self.header else ""
            raise self.error(f"no column {field}{among}; {remedy}{'' if self.header else self._preview(self.sheet)}")

    @property
    def ignored(self) -> dict[int, str]:
        """The headers of the columns that no field is read from."""
        used = {*self.index.values(), *self.hemispheres.values()}
        return {index: name for index, name in enumerate(self.header) if name and index not in used}

    def column(self, field: str) -> str:
        index = self.index[field]
        return f"column {index + 1}" + (f" ({self.header[index]})" if self.header else "")

    def __iter__(self) -> Iterator["Row"]:
        header, spaced = self.header, self.sheet.delimiter == " "
        for line, cells in self.sheet.lines(self.header_line):
            if any(cells) and cells != header:
                apart = spaced and len(cells) > len(header)
                yield Row(self, line, rejoin_times(cells, keep_places=not header) if apart else cells)

    @cached_property
    def _first_placed(self) -> list["Row"]:
        """The first rows that have a latitude. A receiver starts without one."""
        return list(islice((row for row in self if row.cell("lat")), _JUDGED)) if "lat" in self.index else []

    def _mostly(self, holds: Callable[["Row"], object]) -> bool:
        return 2 * sum(bool(holds(row)) for row in self._first_placed) > len(self._first_placed)

    @cached_property
    def hemispheres(self) -> dict[str, int]:
        """The column that says N or S of each latitude, and E or W of each longitude. One alone may be a heading."""
        fields = {field: index for field, index in self.index.items() if field.removeprefix("end_") in _AXES}
        named = [i for i, name in enumerate(self.header) if _HEMISPHERE.fullmatch(squash(name))]
        found = dict[str, int]()
        for field, index in fields.items():
            for i in (index + 1, *sorted(named, key=lambda i: abs(i - index))):
                if self._mostly(partial(Row.has_letter, index=i, axis=field.removeprefix("end_"))):
                    found.setdefault(field, i)
        return found if {"lat", "lon"} <= found.keys() else {}

    @cached_property
    def is_nmea(self) -> bool:
        """Whether degrees and minutes run together, as in 3748.816 S: too many digits, or too large, for degrees."""
        lat, lon = re.compile(r"\d{4}|[1-9]\d\d"), re.compile(r"\d{4}|[4-9]\d\d")
        return self._mostly(lambda row: lat.match(row.cell("lat")) or lon.match(row.cell("lon")))

    @cached_property
    def in_e7(self) -> set[str]:
        return {field for field, i in self.index.items() if self.header and _IN_E7.search(squash(self.header[i]))}

    @cached_property
    def decimal_mark(self) -> str:
        """The mark that the file's coordinates use, which are never in thousands."""
        for row in islice(self, 1000):
            for field in ("lat", "lon"):
                if found := re.search(r"[.,]", row.cell(field)):
                    return found[0]
        return "," if self.sheet.delimiter == ";" else "."


class Row:
    """One row of a table, whose errors name their place."""

    __slots__ = ("_cells", "line", "table")

    def __init__(self, table: Table, line: int, cells: list[str]) -> None:
        self.table, self.line, self._cells = table, line, cells

    @property
    def place(self) -> str:
        return f"{self.table.path}, {self.table.sheet.unit} {self.line}"

    def error(self, field: str, cause: str, kind: str = "unparsable") -> RowError:
        field = field if field in self.table.index else re.sub(r"(lat|lon)$", "position", field)
        return RowError(f"{self.place}, {self.table.column(field)}: {cause}", kind)

    def doubt(self, field: str, cause: str) -> EdgeallocError:
        """Return an error about the whole file, which this row shows."""
        return EdgeallocError(str(self.error(field, cause)))

    def check_width(self) -> None:
        table = self.table
        if table.header and table.sheet.delimiter and any(self._cells[len(table.header) :]):
            raise RowError(
                f"{self.place}, column {len(table.header) + 1}: more cells than the header "
                f"has; put quotes around any value that contains {table.sheet.delimiter!r}"
            )

    def cell(self, field: str) -> str:
        """Return the cell as it stands, or nothing if the row or the table lacks it."""
        return self.at(self.table.index.get(field, len(self._cells)))

    def at(self, index: int) -> str:
        return self._cells[index] if index < len(self._cells) else ""

    def letter(self, index: int) -> str:
        return _COMPASS.get(word := self.at(index).upper(), word)

    def has_letter(self, index: int, axis: str) -> bool:
        return self.letter(index) in _AXES[axis][1]

    def text(self, field: str) -> str:
        cell = self.cell(field)
        if not cell.isascii():
            if self.table.sheet.guessed_code_page and GARBLED.search(cell):
                raise self.doubt(field, "is neither UTF-8 nor Western European text; set encoding, or save it as UTF-8")
            cell = unicodedata.normalize("NFC", cell)
        # The two ways in which a cell tells a spreadsheet that it is text.
        if cell.startswith('="') and cell.endswith('"'):
            return cell[2:-1]
        return cell[1:] if cell.startswith("'") and _FORMULA.match(cell) else cell

    def number(self, field: str, low: float, high: float, cell: str | None = None) -> float:
        cell = self.text(field) if cell is None else cell
        if not cell:
            raise self.error(field, "is empty; give a number")
        whole = cell.isascii() and cell.isdigit()
        if (whole or _UNAMBIGUOUS.fullmatch(cell)) and low <= (value := float(cell)) <= high:
            return value
        spelt = unicodedata.normalize("NFKC", cell).replace("\u2212", "-").removesuffix("°")
        if high >= 1000:
            found = _MAYBE_THOUSANDS.fullmatch(spelt)
            if found and found[1] != self.table.decimal_mark:
                raise self.doubt(field, f"{cell} could be thousands or a fraction; write it without {found[1]!r}")
            if not found and (grouped := _GROUPED.fullmatch(spelt)) and not re.fullmatch(r"[+-]?0[.,]\d+", spelt):
                spelt = spelt.replace(grouped[1], "")
        spelt = spelt.replace(",", ".")
        if not _PLAIN.fullmatch(spelt):
            raise self.error(field, f"{cell!r} is not a number")
        value = float(spelt)
        if not low <= value <= high:
            hint = _other_form(abs(value), high) if low in (-90, -180) else ""
            raise self.error(field, f"{cell} is not between {low:g} and {high:g}{hint}", "out of range")
        return value

    def _degrees(self, field: str, axis: str, cell: str) -> float:
        """Read a latitude or a longitude. A letter for its hemisphere may stand in place of its sign."""
        table, (limit, letters) = self.table, _AXES[axis]
        if field in table.in_e7:
            return self.number(field, -limit * 1e7, limit * 1e7, cell) / 1e7
        letter = next(filter(letters.__contains__, (cell[:1].upper(), cell[-1:].upper())), "")
        if letter and any(map(str.isdigit, cell)):
            cell = cell.upper().replace(letter, "", 1).strip()
        elif cell and field in table.hemispheres and (letter := self.letter(table.hemispheres[field])) not in letters:
            raise self.error(field, f"its hemisphere must be {' or '.join(letters)}, as in the other rows")
        if found := _ANGLE.fullmatch(cell.removeprefix("-")) or (letter and table.is_nmea and _NMEA.fullmatch(cell)):
            degrees, *parts = (part or "0" for part in found.groups())
            fraction = sum(self.number(field, 0, 60, part) / 60**n for n, part in enumerate(parts, start=1))
            cell = f"{'-' * cell.startswith('-')}{self.number(field, 0, limit, degrees) + fraction:.8f}"
        value = self.number(field, -limit, limit, cell)
        return -abs(value) if letter == letters[1] else value

    def position(self, prefix: str = "") -> tuple[float, float]:
        """Return the position in the fields lat and lon, or position, with this before their names."""
        lat, lon = f"{prefix}lat", f"{prefix}lon"
        if lat in self.table.index:
            return self._degrees(lat, "lat", self.text(lat)), self._degrees(lon, "lon", self.text(lon))
        field = f"{prefix}position"
        cell, name = self.text(field), squash(self.table.column(field))
        if found := _WKT.fullmatch(cell):
            lon, lat = found.groups()
        elif found := _PAIR.fullmatch(re.sub(r" (?=[NSEW]\b)", "", cell)):
            lat, lon = filter(None, found.groups())
            if re.search("(lon|lng|long|longitude)lat", name):
                lat, lon = lon, lat
            elif cell.startswith("[") and "lat" not in name:  # GeoJSON has the longitude first, and others last
                raise self.doubt(field, f"{cell} could be in either order; call the column latlon or lonlat")
        else:
            raise self.error(field, f"{cell!r} is not a position such as '47.2, 15.3' or 'POINT (15.3 47.2)'")
        return self._degrees(field, "lat", lat), self._degrees(field, "lon", lon)


def _other_form(size: float, limit: float) -> str:
    """Return a hint at what a latitude or a longitude may be, if it is too large for degrees."""
    if size <= 180:
        return "; are latitude and longitude swapped?"
    if limit == 180 and size <= 360:
        return "; subtract 360 from those over 180"
    if size <= 100 * limit and size % 100 < 60:
        return "; degrees and minutes as NMEA writes them (ddmm.mm) are read from two columns, with N or S and E or W"
    if 1e7 < size <= 1e7 * limit:
        return "; convert it to degrees, or if it is in ten-millionths, call the columns latitudeE7 and longitudeE7"
    return "; positions must be in degrees (WGS 84), and not in the metres of a grid or as ddmmss"


def write_table(path: Path, header: Collection[str], rows: Iterable[Iterable[object]]) -> None:
    """Write CSV in which no text is taken for a formula. `Table` reads it back unchanged."""
    with path.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file, lineterminator="\n")
        for row in (header, *rows):
            writer.writerow(f"'{c}" if isinstance(c, str) and _FORMULA.match(c) else c for c in row)
