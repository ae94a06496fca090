"""Times as tables spell them. What one cell leaves open is settled by the whole file, or refused."""

import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from datetime import UTC, datetime, tzinfo
from functools import cache, cached_property
from itertools import islice
from zoneinfo import ZoneInfo

from dateutil import parser, tz

from edgealloc.files.table import Row, RowError, Table
from edgealloc.system.errors import EdgeallocError

UNITS = {"s": 1.0, "ms": 1e-3, "us": 1e-6, "ns": 1e-9, "min": 60.0, "h": 3600.0, "days": 86_400.0}
_UNIT_IN_HEADER = re.compile(
    r"(?:[\W_]|(?<=[a-z])(?=[A-Z]))(?i:(?P<s>s|secs?|seconds)|(?P<ms>ms|msecs?|millis|milliseconds)"
    r"|(?P<min>mins?|minutes)|(?P<h>h|hrs|hours))\W*$"
)
_SPAN = re.compile(r"(\d+):([0-5]\d):([0-5]\d(?:\.\d+)?)")
_DIGIT_CLOCKS = ("hhmmss", "hhmm")
_CLOCK = re.compile(r"\d{1,2}:\d\d[\d:.,]*\s*([ap]\.?m\.?)?", re.IGNORECASE)
_SAMPLE = 200
_PLAIN = "is a plain number"
Moment = tuple[float, float]  # Unix time; the second is an hour later if the clocks showed this time twice
_NUMBER = re.compile(r"\d+([.,]\d+)?")
_ROUNDED = re.compile(r"\d([.,]\d{1,7})?[eE]\+?\d+")
_COMPACT = re.compile(r"(19|20)\d\d(0[1-9]|1[0-2])([0-2]\d|3[01])(\d{4}|\d{6})?")
_DAY_AND_MONTH = re.compile(r"(?<![\d:./-])(\d{1,2})([/.-]) ?(\d{1,2})\2 ?(\d{4}|\d{2})(?![\d:])")
_NO_DATE = datetime(1904, 1, 1)  # noqa: DTZ001 - stands in for a missing date


@dataclass(frozen=True)
class TimeOptions:
    """What the user has said about a file's times."""

    day_first: bool | None = None
    zone: str | None = None
    unit: str | None = None
    repeated_hour: str | None = None  # first or second, where nothing else tells


def unit_in_header(table: Table, field: str) -> str | None:
    """Return the unit that a column's header names, as in `time_ms` or `Duration (min)`."""
    return _unit_named(table.header[table.index[field]]) if table.header else None


@cache  # it is asked for each row
def _unit_named(header: str) -> str | None:
    found = _UNIT_IN_HEADER.search(header)
    return found.lastgroup if found else None


def duration_s(row: Row) -> float:
    """Read a visit's duration: hours, minutes and seconds, or a number in the unit that its header names."""
    text = row.text("duration")
    if found := _SPAN.fullmatch(text):
        return int(found[1]) * 3600 + int(found[2]) * 60 + float(found[3])
    number, unit = row.number("duration", 0, 1e12), unit_in_header(row.table, "duration")
    if unit is None:
        raise row.doubt("duration", f"{text} has no unit; call the column duration_s, duration_min or duration_h")
    return number * UNITS[unit]


class Clock:
    """Reads a table's times, in the one way that suits all its rows."""

    def __init__(self, rows: Iterable[Row], fields: Sequence[str], options: TimeOptions) -> None:
        """The rows are gone through again if a cell needs the whole file to be understood."""
        if options.unit not in (None, *UNITS, *_DIGIT_CLOCKS):
            raise EdgeallocError(f"--time-unit: give one of {', '.join([*UNITS, *_DIGIT_CLOCKS])}")
        if options.repeated_hour not in (None, "first", "second"):
            raise EdgeallocError("--repeated-hour: give first or second")
        try:
            self._zone: tzinfo | None = ZoneInfo(options.zone) if options.zone else None
        except (KeyError, ValueError, OSError):
            raise EdgeallocError(f"--timezone: {options.zone} is unknown; write it like Europe/Berlin") from None
        self._rows, self._fields, self._options, self._unit = rows, fields, options, options.unit
        self.dated = True  # whether its times are real ones, and not seconds from some start
        sample = list(islice(self._cells(), _SAMPLE))
        undated = [text for row, _, text in sample if not row.text("date")]
        if (
            self._unit is None
            and undated
            and not unit_in_header(sample[0][0].table, sample[0][1])
            and all(map(_is_day_number, undated))
            and all(_is_day_number(text) for *_, text in self._cells())
        ):
            row, field, text = sample[0]
            raise row.doubt(field, f"{text} may be a spreadsheet's day number; give --time-unit days, or s")
        self._form = self._usual_form(sample)
        stated = self._unit or any(unit_in_header(row.table, field) for row, field, _ in sample)
        self.assumes_seconds = not stated and self._form is not None and self._form[0] == _PLAIN

    def _cells(self) -> Iterator[tuple[Row, str, str]]:
        return ((row, field, text) for row in self._rows for field in self._fields if (text := _text(row, field)))

    def _usual_form(self, sample: Sequence[tuple[Row, str, str]]) -> tuple[str, int] | None:
        """Return how most times are written, with a line that has one."""
        forms: list[tuple[str, int]] = []
        for row, field, _ in sample:
            try:
                forms.append((self._read(row, field)[1], row.line))
            except RowError:
                continue
        counts = Counter(form for form, _ in forms)
        usual = max(forms, key=lambda each: counts[each[0]], default=None)
        self.dated = usual is not None and "zone" in usual[0]
        return usual

    @cached_property
    def _day_first(self) -> bool:
        if self._options.day_first is not None:
            return self._options.day_first
        return _day_first((row, field, f"{row.text('date')} {text}") for row, field, text in self._cells())

    @cached_property
    def _clock_unit(self) -> str:
        """How to read a plain number beside a date."""
        if self._unit is not None:
            return self._unit
        cells = [(row, field, text) for row, field, text in self._cells() if text.isdecimal() and len(text) <= 6]
        numbers = [int(text) for *_, text in cells]
        as_clock = sum(n % 100 < 60 and n // 100 % 100 < 60 and n < 240_000 for n in numbers) >= 0.9 * len(numbers)
        if as_clock and any(int(text) > 86_400 or (len(text) == 6 and text[0] == "0") for *_, text in cells):
            return "hhmmss"
        if not cells or (not as_clock and 2400 < max(numbers) <= 86_400):
            return "s"
        row, field, text = cells[0]
        raise row.doubt(
            field, f"{text} beside a date could be a time of day or seconds; give --time-unit hhmmss, hhmm or s"
        )

    def moment(self, row: Row, field: str) -> Moment:
        moment, form = self._read(row, field)
        usual, line = self._form = self._form or (form, row.line)
        if form != usual:
            cause = f"{row.text(field)} {form}, but line {line} {usual}"
            if "zone" in form and "zone" in usual:
                raise row.doubt(field, f"{cause}; give --timezone")
            raise row.error(field, f"{cause}; write them alike")
        return moment

    def choose(self, row: Row, field: str) -> int:
        """Return which of the two moments of a repeated time to take, when the file does not tell."""
        if self._options.repeated_hour is None:
            raise row.doubt(
                field,
                f"{row.text(field)} is in the repeated hour at the end of daylight saving, and nothing says which "
                "of the two; give --repeated-hour first or second, or write times with their offsets",
            )
        return int(self._options.repeated_hour == "second")

    def _read(self, row: Row, field: str) -> tuple[Moment, str]:
        text = _text(row, field)
        if not text:
            raise row.error(field, "is empty; give a time")
        if _ROUNDED.fullmatch(text):
            raise row.doubt(field, f"{text} has been rounded by a spreadsheet; save the column with all its digits")
        if _NUMBER.fullmatch(text) and (self._unit or not _COMPACT.fullmatch(text)):
            value = row.number(field, 0, 1e20)
            if not (self._unit in _DIGIT_CLOCKS or (row.text("date") and value < 1e6 and self._unit != "days")):
                seconds = value * UNITS[self._unit or _unit_of(value, row, field)]
                return (seconds, seconds), "has a time zone" if min(value, seconds) > 1e8 else _PLAIN
            text = f"{_date(row)} {_as_clock(value, self._clock_unit)}".strip()
        try:
            moment = self._parse(text)
            zoned = moment.tzinfo or self._zone
            local = moment.tzinfo is None and zoned is not None
            first = moment.replace(tzinfo=zoned or UTC).timestamp()
            second = max(first, moment.replace(tzinfo=zoned, fold=1).timestamp()) if local else first
        except (ValueError, OverflowError) as error:
            if "--timezone" in str(error):
                raise row.doubt(field, f"{text!r} is not a time that can be read; {error}") from None
            raise row.error(
                field, f"{text!r} is not a time that can be read; write it like 2026-03-31 14:05:00"
            ) from None
        form = "has no full date" if moment.year == _NO_DATE.year else f"has {'a' if zoned else 'no'} time zone"
        return (first, second), form

    def _parse(self, text: str) -> datetime:
        if not text.isdigit():
            try:
                return datetime.fromisoformat(text)
            except ValueError:
                pass
        # Written the ISO way, since the parser would swap day and month where the chosen order does not fit.
        if found := _DAY_AND_MONTH.search(text):
            first, _, second, year = found.groups()
            day, month = (first, second) if self._day_first else (second, first)
            if int(month) > 12:
                raise ValueError(text)
            year = year if len(year) == 4 else f"{20 if int(year) < 70 else 19}{year}"
            text = text.replace(found[0], f"{year}-{month:0>2}-{day:0>2}")
        # The parser reads GMT+10 the POSIX way, as ten hours behind.
        text = re.sub(r"(?:GMT|UTC)(?=[+-]\d)", "", text)
        return parser.parse(text, default=_NO_DATE, tzinfos=self._named_zone)

    def _named_zone(self, name: str | None, offset: int | None) -> tzinfo | None:
        if offset is not None:
            return tz.tzoffset(name, offset)
        if name and self._zone is None:
            raise ValueError(f"{name} means different zones in different places, so give --timezone")
        return None


def _unit_of(value: float, row: Row, field: str) -> str:
    """A Unix time shows its unit by its size. A smaller number counts from some start."""
    if value > 1e9:
        return "ns" if value > 1e17 else "us" if value > 1e14 else "ms" if value > 1e11 else "s"
    return unit_in_header(row.table, field) or "s"


def _date(row: Row) -> str:
    return re.sub(r"[ T]\d\d?:\d\d.*", "", row.text("date"))


def _text(row: Row, field: str) -> str:
    text = row.text(field)
    text = text if text.isascii() else unicodedata.normalize("NFKC", text)
    return f"{_date(row)} {text}" if row.cell("date") and _CLOCK.fullmatch(text) else text


def _as_clock(value: float, unit: str) -> str:
    if unit in _DIGIT_CLOCKS:
        value *= 100 if unit == "hhmm" else 1
        return f"{int(value // 10_000):02}:{int(value // 100 % 100):02}:{value % 100:06.3f}"
    seconds = value * UNITS[unit]
    return f"{int(seconds // 3600):02}:{int(seconds // 60 % 60):02}:{seconds % 60:06.3f}"


def _is_day_number(text: str) -> bool:
    return bool(_NUMBER.fullmatch(text)) and 36_526 <= float(text.replace(",", ".")) < 55_000  # 2000 to 2050


def _day_first(cells: Iterable[tuple[Row, str, str]]) -> bool:
    proofs: dict[bool, tuple[Row, str, str]] = {}
    unsure = None
    for row, field, text in cells:
        if found := _DAY_AND_MONTH.search(text):
            first, second = int(found[1]), int(found[3])
            if max(first, second) > 31 or min(first, second) > 12:
                continue
            if first > 12 or second > 12:
                proofs.setdefault(first > 12, (row, field, found[0]))
            elif first != second and found[2] != ".":  # with dots, the day comes first everywhere
                unsure = unsure or (row, field, found[0])
    if len(proofs) == 2:
        row, field, date = proofs[False]
        raise row.doubt(field, f"{date} has the month first, but line {proofs[True][0].line} has the day first")
    if not proofs and unsure:
        row, field, date = unsure
        raise row.doubt(field, f"day and month are ambiguous in {date}; give --day-first or --month-first")
    return next(iter(proofs), True)
