"""The servers file and the users file."""

from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import NamedTuple

from edgealloc.core.model import MAX_AMOUNT, UNIT, Disc, Model, ServerSpec, exact
from edgealloc.protocol.decode import MAX_ENDPOINT
from edgealloc.protocol.topics import id_problem
from edgealloc.settings.schema import Settings
from edgealloc.system.errors import EdgeallocError

from .table import LAT_NAMES, LON_NAMES, Row, Table, write_table

SITE_COLUMNS = {
    "id": ("id", "site id", "server id", "|", "server", "site", "station id", "cell id", "name"),
    "lat": LAT_NAMES,
    "lon": LON_NAMES,
}
USER_ID_NAMES = ("id", "user id", "|", "user", "device id", "device", "uid")


class Position(NamedTuple):
    id: str
    lat: float
    lon: float


def _with_ids(table: Table) -> Iterator[tuple[str, Row]]:
    lines: dict[str, int] = {}
    for number, row in enumerate(table):
        name = row.text("id") if "id" in table.index else str(number)
        if not name:
            raise row.error("id", "is empty; give an id")
        if name in lines:
            raise row.error("id", f"{name} is a duplicate of line {lines[name]}")
        lines[name] = row.line
        yield name, row
    if not lines:
        raise table.error("there are no rows under the header")


def read_servers(path: Path, settings: Settings) -> list[ServerSpec]:
    columns = {
        **SITE_COLUMNS,
        "radius_m": ("radius_m", "radius", "radius metres", "radius meters", "|", "range m", "coverage m"),
        "endpoint": ("endpoint",),
        **{name: (name, f"{name} capacity", f"capacity {name}") for name in settings.resources},
    }
    table = Table(path, columns, settings.encoding)
    for field in SITE_COLUMNS:
        table.require(field)
    defaults = {"radius_m": settings.radius_m} | {n: r.capacity for n, r in settings.resources.items()}
    for field, default in defaults.items():
        if default is None:
            setting = "radius_m" if field == "radius_m" else f"resources.{field}.capacity"
            table.require(field, f"add it, or set {setting} in the settings")

    def amount(row: Row, field: str, high: float) -> float:
        return row.number(field, 0, high) if field in table.index else defaults[field] or 0

    servers = []
    for name, row in _with_ids(table):
        if problem := id_problem(name):
            raise row.error("id", problem)
        if len(row.text("endpoint")) > MAX_ENDPOINT:
            raise row.error("endpoint", f"is longer than {MAX_ENDPOINT} characters")
        disc = Disc(*row.position(), amount(row, "radius_m", settings.limits.radius_m))
        capacity = tuple(exact(amount(row, resource, MAX_AMOUNT)) for resource in settings.resources)
        servers.append(ServerSpec(name, capacity, disc, row.text("endpoint") or None))
    if len(servers) > settings.limits.servers:
        raise EdgeallocError(f"{path}: {len(servers)} servers is over limits.servers; raise that")
    return servers


def read_positions(path: Path, encoding: str | None = None, *, sites: bool = False) -> list[Position]:
    """Read a users file, or only the positions from a file of sites. Without ids, rows count from 0."""
    table = Table(path, SITE_COLUMNS if sites else {**SITE_COLUMNS, "id": USER_ID_NAMES}, encoding)
    table.require("lat")
    table.require("lon")
    return [Position(name, *row.position()) for name, row in _with_ids(table)]


def plain(amount: int) -> float:
    """Return an amount in millionths as people write it."""
    return amount // UNIT if amount % UNIT == 0 else amount / UNIT


def write_servers(path: Path, servers: Iterable[ServerSpec], model: Model) -> None:
    write_table(
        path,
        ["id", "lat", "lon", "radius_m", *model.resources, "endpoint"],
        ([s.id, d.lat, d.lon, d.radius_m, *map(plain, s.capacity), s.endpoint] for s in servers if (d := s.disc)),
    )
