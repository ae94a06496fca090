"""The servers file and the users file."""

from collections.abc import Iterator, Sequence
from itertools import islice
from pathlib import Path
from typing import NamedTuple

import structlog

from edgealloc.core.model import (
    MAX_AMOUNT,
    MAX_ROOM_SIZE,
    NO_TERMS,
    UNIT,
    Disc,
    Labels,
    Model,
    ServerSpec,
    Terms,
    exact,
)
from edgealloc.protocol.decode import MAX_ENDPOINT
from edgealloc.protocol.fields import FieldError
from edgealloc.protocol.terms import MAX_RTT_MS, decode_labels, decode_terms
from edgealloc.protocol.topics import escape_id, id_problem
from edgealloc.settings.schema import Settings
from edgealloc.system.errors import EdgeallocError

from .table import LAT_NAMES, LON_NAMES, POSITION_NAMES, Row, RowError, Table, squash, write_table

SITE_COLUMNS = {
    "id": ("id", "site id", "server id", "|", "server", "site", "station id", "cell id", "name"),
    "lat": LAT_NAMES,
    "lon": LON_NAMES,
    "position": ("|", *POSITION_NAMES),
}
USER_ID_NAMES = ("id", "user id", "|", "user", "device id", "device", "uid")

_LOOSE_IDS = ("cellid", "name", "site")  # in a downloaded list, these often repeat or have spaces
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
    id: str
    lat: float
    lon: float
    terms: Terms = NO_TERMS


def _with_ids(table: Table, first: int = 0) -> Iterator[tuple[str, Row]]:
    lines: dict[str, int] = {}
    for number, row in enumerate(table, first):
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


def _labels(row: Row) -> Labels:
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
        return decode_terms(given | {"labels": dict(_labels(row)) or None}, levels)
    except FieldError as error:
        raise row.error(error.field.removeprefix("terms."), error.cause) from None


def read_servers(
    path: Path, settings: Settings, *, any_sites: bool = False, capacity: float | None = None
) -> list[ServerSpec]:
    """With `any_sites`, rows without ids count from 1. The daemon cannot have that, since the numbers shift."""
    columns = {
        **SITE_COLUMNS,
        "radius_m": ("radius_m", "radius", "radius metres", "radius meters", "|", "range m", "coverage m", "range"),
        "endpoint": ("endpoint",),
        **{name: (name, f"{name} capacity", f"capacity {name}") for name in settings.resources},
    }
    table = Table(path, columns, settings.encoding)
    add_label_columns(table)
    for field in ("lat", "lon") if any_sites else ("id", "lat", "lon"):
        table.require(field)
    if any_sites and "id" in table.index and squash(table.header[table.index["id"]]) in _LOOSE_IDS:
        names = [row.text("id") for row in table]
        if len(set(names)) < len(names) or any(map(id_problem, names)):
            del table.index["id"]
    defaults = {"radius_m": settings.radius_m} | {
        n: r.capacity if capacity is None else capacity * r.scale for n, r in settings.resources.items()
    }
    for field, default in defaults.items():
        if default is None:
            setting = "radius_m" if field == "radius_m" else f"resources.{field}.capacity"
            table.require(
                field,
                f"add it, {'give --capacity, ' * (any_sites and field != 'radius_m')}or set {setting} in the settings",
            )

    def amount(row: Row, field: str, high: float) -> float:
        return row.number(field, 0, high) if field in table.index else defaults[field] or 0

    servers = []
    for name, row in _with_ids(table, first=1):
        if problem := id_problem(name):
            raise row.error("id", problem)
        if len(row.text("endpoint")) > MAX_ENDPOINT:
            raise row.error("endpoint", f"is longer than {MAX_ENDPOINT} characters")
        disc = Disc(*row.position(), amount(row, "radius_m", settings.limits.radius_m))
        amounts = tuple(exact(amount(row, resource, MAX_AMOUNT)) for resource in settings.resources)
        servers.append(ServerSpec(name, amounts, disc, row.text("endpoint") or None, labels=_labels(row)))
    if len(servers) > settings.limits.servers:
        raise EdgeallocError(f"{path}: {len(servers)} servers is over limits.servers; raise that")
    return servers


def read_positions(
    path: Path, encoding: str | None = None, *, sites: bool = False, levels: Sequence[str] = ()
) -> list[Position]:
    """Read a users file, or only the positions from a file of sites. Without ids, rows count from 0."""
    table = Table(path, SITE_COLUMNS if sites else {**SITE_COLUMNS, "id": USER_ID_NAMES, **TERM_COLUMNS}, encoding)
    table.require("lat")
    table.require("lon")
    if not sites:
        settle_term_columns(table, levels)
    return [Position(name, *row.position(), read_terms(row, levels)) for name, row in _with_ids(table)]


def plain(amount: int) -> float:
    """Return an amount in millionths as people write it."""
    return amount // UNIT if amount % UNIT == 0 else amount / UNIT


def write_servers(path: Path, servers: Sequence[ServerSpec], model: Model) -> None:
    labels = sorted({name for server in servers for name, _ in server.labels})
    write_table(
        path,
        ["id", "lat", "lon", "radius_m", *model.resources, "endpoint", *(f"label:{name}" for name in labels)],
        (
            [s.id, d.lat, d.lon, d.radius_m, *map(plain, s.capacity), s.endpoint, *map(dict(s.labels).get, labels)]
            for s in servers
            if (d := s.disc)
        ),
    )
