"""The users file, and what it shares with other tables: ids, terms and labels."""

from collections.abc import Iterable, Iterator, Sequence
from itertools import islice
from pathlib import Path
from typing import NamedTuple

import structlog

from edgealloc.core.model import MAX_ROOM_SIZE, NO_TERMS, UNIT, Labels, Terms
from edgealloc.protocol.fields import FieldError
from edgealloc.protocol.terms import MAX_RTT_MS, decode_labels, decode_terms
from edgealloc.protocol.topics import escape_id, id_problem

from .table import LAT_NAMES, LON_NAMES, POSITION_NAMES, Row, RowError, Table

SITE_COLUMNS = {
    "id": ("id", "site id", "server id", "|", "server", "site", "station id", "cell id", "name"),
    "lat": LAT_NAMES,
    "lon": LON_NAMES,
    "position": ("|", *POSITION_NAMES),
}
USER_ID_NAMES = ("id", "user id", "|", "user", "device id", "device", "uid")

TERM_COLUMNS = {name: (name,) for name in ("priority", "max_level", "max_rtt_ms", "pinned", "room", "room_size")}
_YES_NO = {
    "true": True,
    "yes": True,
    "y": True,
    "1": True,
    "x": True,
    "false": False,
    "no": False,
    "n": False,
    "0": False,
}


class Position(NamedTuple):
    """A user or a site, from one row."""

    id: str
    lat: float
    lon: float
    terms: Terms = NO_TERMS


def with_ids(table: Table, rows: Iterable[Row], first: int = 0) -> Iterator[tuple[str, Row]]:
    lines: dict[str, int] = {}
    for number, row in enumerate(rows, first):
        row.check_width()
        name = row.text("id") if "id" in table.index else str(number)
        if not name:
            raise row.error("id", "is empty; give an id")
        if name in lines:
            raise row.error("id", f"{name} is a duplicate of line {lines[name]}")
        lines[name] = row.line
        yield name, row
    if not lines:
        raise table.error("there are no rows under the header")


def add_label_columns(table: Table) -> None:
    """Make each column `label:NAME` a field of that name."""
    for index, cell in enumerate(table.header):
        kind, colon, name = cell.partition(":")
        if colon and kind.strip().lower() == "label":
            if not name.strip() or f"label:{name.strip()}" in table.index:
                raise table.error(f"column {index + 1} ({cell}) needs a label name of its own")
            table.index[f"label:{name.strip()}"] = index


def read_labels(row: Row) -> Labels:
    labels: Labels = ()
    for field in row.table.index:
        if field.startswith("label:") and (value := row.text(field)):
            try:
                labels = decode_labels(dict(labels) | {field.removeprefix("label:"): value}, field)
            except FieldError as error:
                raise row.error(field, error.cause) from None
    return labels


def settle_term_columns(table: Table, levels: Sequence[str]) -> None:
    """Find the label columns. Pass over a column that has a term's name, but holds something else throughout."""
    found = {field: table.index.pop(field) for field in TERM_COLUMNS if field in table.index}
    for field, index in list(found.items()):
        table.index[field] = index
        rows = [row for row in islice(table, 200) if row.text(field)]
        if len(rows) > 3 and not any(_are_terms(row, levels) for row in rows):
            structlog.get_logger().warning(
                f"{table.path}: {table.column(field)} holds no values of {field}, so it is ignored"
            )
            del found[field]
        del table.index[field]
    table.index |= found
    add_label_columns(table)


def _are_terms(row: Row, levels: Sequence[str]) -> bool:
    try:
        read_terms(row, levels)
    except RowError:
        return False
    return True


def read_terms(row: Row, levels: Sequence[str]) -> Terms:
    """Return the terms in a row of a table that has `TERM_COLUMNS` and its label columns. Empty cells are defaults."""
    given: dict[str, object] = {field: cell for field in TERM_COLUMNS if (cell := row.text(field))}
    for field, low, high in (("priority", 0.01, 100), ("max_rtt_ms", 0, MAX_RTT_MS)):
        if field in given:
            given[field] = row.number(field, low, high)
    if "room" in given:  # a name such as "Hall A" is no id as it stands
        given["room"] = escape_id(row.text("room")) if id_problem(row.text("room")) else row.text("room")
    if "room_size" in given:
        given["room_size"] = row.number("room_size", 1, MAX_ROOM_SIZE)
    if "pinned" in given:
        given["pinned"] = _YES_NO.get(row.text("pinned").lower(), given["pinned"])
    try:
        return decode_terms(given | {"labels": dict(read_labels(row)) or None}, levels)
    except FieldError as error:
        raise row.error(error.field.removeprefix("terms."), error.cause) from None


def read_positions(
    path: Path, encoding: str | None = None, *, sites: bool = False, levels: Sequence[str] = ()
) -> list[Position]:
    """Read a users file, or only the positions from a file of sites. Without ids, rows count from 0."""
    table = Table(path, SITE_COLUMNS if sites else {**SITE_COLUMNS, "id": USER_ID_NAMES, **TERM_COLUMNS}, encoding)
    table.require("lat")
    table.require("lon")
    if not sites:
        settle_term_columns(table, levels)
    return [Position(name, *row.position(), read_terms(row, levels)) for name, row in with_ids(table, table)]


def plain(amount: int) -> float:
    """Return an amount in millionths as people write it."""
    return amount // UNIT if amount % UNIT == 0 else amount / UNIT
