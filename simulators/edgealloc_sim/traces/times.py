"""Times as tables spell them. What one cell leaves open is settled by the whole file, or refused."""

import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import UTC, datetime, tzinfo
from zoneinfo import ZoneInfo

from dateutil import parser, tz

from edgealloc.files.table import Row
from edgealloc.system.errors import EdgeallocError

UNITS = {"s": 1.0, "ms": 1e-3, "us": 1e-6, "ns": 1e-9, "days": 86_400.0}
_NUMBER = re.compile(r"\d+([.,]\d+)?")
_ROUNDED = re.compile(r"\d([.,]\d{1,7})?[eE]\+?\d+")
_COMPACT = re.compile(r"(19|20)\d\d(0[1-9]|1[0-2])([0-2]\d|3[01])(\d{4}|\d{6})?")
_DAY_AND_MONTH = re.compile(r"(?<![\d:./-])(\d{1,2})([/.-]) ?(\d{1,2})\2 ?(\d{4}|\d{2})(?![\d:])")
_NO_DATE = datetime(1904, 1, 1)  # noqa: DTZ001 - stands in for a missing date


@dataclass(frozen=True)
class TimeOptions:
    day_first: bool | None = None
    zone: str | None = None
    unit: str | None = None


class Clock:
    def __init__(self, rows: Sequence[Row], fields: Sequence[str], options: TimeOptions) -> None:
        if options.unit is not None and options.unit not in UNITS:
            raise EdgeallocError(f"--time-unit: give one of {', '.join(UNITS)}")
        try:
            self._zone: tzinfo | None = ZoneInfo(options.zone) if options.zone else None
        except (KeyError, ValueError, OSError):
            raise EdgeallocError(f"--timezone: {options.zone} is unknown; write it like Europe/Berlin") from None
        self._unit = options.unit
        self._form: tuple[str, int] | None = None  # of the first time, with its line
        cells = [(row, field, self._text(row, field)) for row in rows for field in fields if row.text(field)]
        self._day_first = _day_first(cells) if options.day_first is None else options.day_first
        if self._unit is None and cells and all(_is_day_number(text) for *_, text in cells):
            row, field, text = cells[0]
            raise row.error(field, f"{text} may be a spreadsheet's day number; give --time-unit days, or s")

    @staticmethod
    def _text(row: Row, field: str) -> str:
        text = unicodedata.normalize("NFKC", row.text(field))
        if row.text("date") and re.fullmatch(r"\d{1,2}:\d\d[\d:.,]*\s*([ap]\.?m\.?)?", text, re.IGNORECASE):
            return f"{row.text('date')} {text}"
        return text

    def seconds(self, row: Row, field: str) -> float:
        text = self._text(row, field)
        if not text:
            raise row.error(field, "is empty; give a time")
        if _ROUNDED.fullmatch(text):
            raise row.error(field, f"{text} has been rounded by a spreadsheet; save the column with all its digits")
        if _NUMBER.fullmatch(text) and (self._unit or not _COMPACT.fullmatch(text)):
            value = row.number(field, 0, 1e20)
            guess = "ns" if value > 1e17 else "us" if value > 1e14 else "ms" if value > 1e11 else "s"
            self._same_form(row, field, "has a time zone" if value > 1e8 else "is a plain number")
            return value * UNITS[self._unit or guess]
        try:
            moment = self._parse(text)
        except (ValueError, OverflowError) as error:
            hint = str(error) if "--timezone" in str(error) else "write it like 2026-03-31 14:05:00"
            raise row.error(field, f"{text!r} is not a time that can be read; {hint}") from None
        zoned = moment.tzinfo or self._zone
        form = "has no full date" if moment.year == _NO_DATE.year else f"has {'a' if zoned else 'no'} time zone"
        self._same_form(row, field, form)
        return moment.replace(tzinfo=zoned or UTC).timestamp()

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

    def _same_form(self, row: Row, field: str, form: str) -> None:
        self._form = self._form or (form, row.line)
        if form != self._form[0]:
            remedy = "give --timezone" if "zone" in form and "zone" in self._form[0] else "write them alike"
            raise row.error(field, f"{row.text(field)} {form}, but line {self._form[1]} {self._form[0]}; {remedy}")


def _is_day_number(text: str) -> bool:
    return bool(_NUMBER.fullmatch(text)) and 36_526 <= float(text.replace(",", ".")) < 55_000  # 2000 to 2050


def _day_first(cells: Sequence[tuple[Row, str, str]]) -> bool:
    proofs: dict[bool, tuple[Row, str, str]] = {}
    unsure = None
    for row, field, text in cells:
        if found := _DAY_AND_MONTH.search(text):
            first, second = int(found[1]), int(found[3])
            if first > 12 or second > 12:
                proofs.setdefault(first > 12, (row, field, found[0]))
            elif first != second and found[2] != ".":  # with dots, the day comes first everywhere
                unsure = unsure or (row, field, found[0])
    if len(proofs) == 2:
        row, field, date = proofs[False]
        raise row.error(field, f"{date} has the month first, but line {proofs[True][0].line} has the day first")
    if not proofs and unsure:
        row, field, date = unsure
        raise row.error(field, f"day and month are ambiguous in {date}; give --day-first or --month-first")
    return next(iter(proofs), True)
