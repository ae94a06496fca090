"""The files behind a trace: finding them, opening each as a table, and accounting for the rows that are skipped."""

import re
import unicodedata
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path, PurePosixPath

from edgealloc.core.model import NO_TERMS, Terms
from edgealloc.files.inventory import TERM_COLUMNS, read_terms, settle_term_columns
from edgealloc.files.sheets import Sheet
from edgealloc.files.table import LAT_NAMES, Columns, Row, RowError, Table, squash
from edgealloc.protocol.topics import escape_id, id_problem
from edgealloc.system.errors import EdgeallocError
from edgealloc.system.source import Source, is_clutter
from edgealloc_sim.progress import ticker

from .formats import any_sheets, not_known
from .times import Clock, TimeOptions

_ROUTE = re.compile(r"\w*polyline$|\[\s*\[|(multi)?linestring\s*\(", re.IGNORECASE)
_FIRST_LINES = 3
_PACKED = (".gz", ".bz2", ".xz", ".zip")
_DATA = (
    ".csv",
    ".tsv",
    ".txt",
    ".dat",
    ".plt",
    ".gpx",
    ".geojson",
    ".json",
    ".ndjson",
    ".xml",
    ".xlsx",
    ".xls",
    ".ods",
    "",
)


@dataclass
class Intake:
    """How to read, and afterwards what was read."""

    path: Path
    named: Mapping[str, str] = field(default_factory=dict)
    times: TimeOptions = field(default_factory=TimeOptions)
    encoding: str | None = None
    strict: bool = False
    levels: Sequence[str] = ()
    one_user: bool = False  # in each file, whatever its columns say
    rows: int = 0
    dated: bool = False
    warnings: list[str] = field(default_factory=list)
    passed_over: list[Path] = field(default_factory=list)
    skipped: Counter[str] = field(default_factory=Counter)
    first_skipped: dict[str, list[str]] = field(default_factory=lambda: defaultdict(list))
    tables: list[tuple[Table, str]] = field(default_factory=list)  # each with its user, should it have no ids
    _first_errors: dict[str, RowError] = field(default_factory=dict)
    _with_terms: set[Table] = field(default_factory=set)

    def __iter__(self) -> Iterator[Row]:
        """Yield every row of every file that has been opened, for what only the whole can settle."""
        return (row for table, _ in self.tables for row in table)

    def open(self, known: Columns, required: Sequence[str]) -> None:
        for path, user in self._files():
            source = Source(path)
            if self.path.is_dir() and not (source.is_workbook or source.head.strip()):
                continue
            sheets = any_sheets(source, self.encoding)
            if not self.named.keys() & {"lat", "position"} and _has_only_routes(sheets):
                raise not_known(source, "has a whole route in each row, as a polyline")
            table = Table(path, known, named=self.named, sheets=sheets)
            for name in required:
                table.require(name, f"name it with --column {name}=HEADER or --column {name}=NUMBER")
            if self.one_user:
                table.index.pop("id", None)
            settle_term_columns(table, self.levels)
            if any(name in TERM_COLUMNS or name.startswith("label:") for name in table.index):
                self._with_terms.add(table)
            self.tables.append((table, user or source.name.rpartition(".")[0] or source.name))
        if not self.tables:
            raise EdgeallocError(f"{self.path}: there is no table in this folder")

    def clock(self, *fields: str) -> Clock:
        clock = Clock(self, fields, self.times)
        self.dated = clock.dated
        return clock

    def terms(self, row: Row) -> Terms:
        return read_terms(row, self.levels) if row.table in self._with_terms else NO_TERMS

    def _files(self) -> list[tuple[Path, str]]:
        if not self.path.is_dir():
            return [(self.path, "")]
        paths = sorted(path for path in self.path.rglob("*") if path.is_file())
        paths = [path for path in paths if not is_clutter(PurePosixPath(path.relative_to(self.path)))]
        kinds = {
            path: Path(path.stem if path.suffix.lower() in _PACKED else path.name).suffix.lower() for path in paths
        }
        # GeoLife keeps tables of labels beside its tracks, and a trace may have been written into the folder.
        wanted = (".plt",) if ".plt" in kinds.values() else _DATA
        chosen = {
            path: None
            for path in paths
            if kinds[path] in wanted and not path.name.endswith(".servers.csv") and not path.name.startswith("_")
        }
        self.passed_over = [path for path in paths if path not in chosen]
        return [(path, parts[0] if len(parts := path.relative_to(self.path).parts) > 1 else "") for path in chosen]

    def read(self, use: Callable[[Row, str], None]) -> None:
        """Pass on each row with its file's user, skipping those for which that raises `RowError`."""
        with ticker("reading", "rows") as tick:
            for table, user in self.tables:
                for row in table:
                    self.rows += 1
                    tick(self.rows)
                    try:
                        row.check_width()
                        use(row, user)
                    except RowError as error:
                        self._skip(row, error)
        bad = self.skipped.total()
        if not self.rows:
            raise EdgeallocError(f"{self.path}: there are no rows under the header, or no points in it")
        if bad == self.rows or (bad > 3 and 5 * bad > self.rows):
            first = self._first_errors[self.skipped.most_common(1)[0][0]]
            raise EdgeallocError(f"{first} ({bad} of {self.rows} rows are bad, which is too many to skip)")

    def _skip(self, row: Row, error: RowError) -> None:
        if self.strict:
            raise error
        self.skipped[error.cause] += 1
        self._first_errors.setdefault(error.cause, error)
        if len(first := self.first_skipped[error.cause]) < _FIRST_LINES:
            first.append(row.place if self.path.is_dir() else f"{row.table.sheet.unit} {row.line}")


def _has_only_routes(sheets: Sequence[Sheet]) -> bool:
    cells = [cell for sheet in sheets for _, row in sheet.head[:5] for cell in row]
    has_points = any(squash(cell).endswith(LAT_NAMES) or squash(cell).startswith("lat") for cell in cells)
    return not has_points and any(_ROUTE.match(cell) for cell in cells)


def user_of(row: Row, of_file: str) -> str:
    """Return the row's id, made fit for a topic. A format whose ids are optional falls back on its file."""
    name = row.text("id")
    if not name and ("id" not in row.table.index or (not row.table.header_line and row.table.header)):
        name = unicodedata.normalize("NFC", of_file)
    user = escape_id(name)
    if problem := id_problem(user):
        cause = problem if user else "is empty; give an id"
        raise (
            row.error("id", cause) if "id" in row.table.index else EdgeallocError(f"{row.table.path}: its name {cause}")
        )
    return user


def spot_of(row: Row, prefix: str = "") -> tuple[float, float]:
    spot = row.position(prefix)
    if spot == (0, 0):
        raise row.error(f"{prefix}lat", "0,0 is what a receiver without a fix reports", "at 0,0")
    return spot
