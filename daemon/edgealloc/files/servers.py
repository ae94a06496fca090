"""The servers file."""

import math
import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import structlog

from edgealloc.core.model import MAX_AMOUNT, Disc, Model, ServerSpec, Status, exact
from edgealloc.protocol.server_state import MAX_ENDPOINT
from edgealloc.protocol.topics import id_problem
from edgealloc.settings.schema import Settings
from edgealloc.system.errors import EdgeallocError

from .inventory import SITE_COLUMNS, add_label_columns, plain, read_labels, with_ids
from .table import Row, RowError, Table, squash, write_table

_RADIUS_NAMES = ("radius_m", "radius", "radius metres", "radius meters", "|", "range m", "coverage m", "range")
_KILOMETRE_NAMES = ("radius km", "range km", "coverage km")
_ENDPOINT_NAMES = (
    "endpoint",
    "|",
    "endpoint url",
    "endpoint uri",
    "endpoint address",
    "endpoint host",
    "server endpoint",
)
_HOSTS = ("host", "hostname", "ip", "ipaddress", "fqdn", "url")
_OFF = {"off", "down", "stopped", "park", "offline", "inactive"}
_LOOSE_IDS = ("cellid", "name", "site")  # in a downloaded list, these often repeat or have spaces
_TOTAL = re.compile(r"(grand|sub)?totals?|sum|summe|gesamt|somme|suma")
_WITH_UNIT = re.compile(r"(.*\d)\s*(k?)m", re.IGNORECASE)
_SMALLEST_RADIUS_M = 10  # if none is larger, they are probably kilometres
_FAR_DEGREES = 5


class Inventory(NamedTuple):
    """What a servers file holds, and what its author should know of how it was read."""

    servers: list[ServerSpec]
    warnings: list[str]
    ignored_columns: list[str]


def read_servers(
    path: Path, settings: Settings, *, any_sites: bool = False, capacity: float | None = None
) -> list[ServerSpec]:
    inventory = read_inventory(path, settings, any_sites=any_sites, capacity=capacity)
    for warning in inventory.warnings:
        structlog.get_logger().warning(f"{path}: {warning}")
    return inventory.servers


def read_inventory(
    path: Path, settings: Settings, *, any_sites: bool = False, capacity: float | None = None
) -> Inventory:
    """With `any_sites`, a downloaded list will do: rows without ids count from 1, and too wide ones are skipped."""
    table = _open(path, settings, any_sites=any_sites)
    defaults = {
        name: each.capacity if capacity is None else capacity * each.scale for name, each in settings.resources.items()
    }
    for name in (name for name, default in defaults.items() if default is None):
        table.require(
            name, f"add it, {'give --capacity, ' * any_sites}or set resources.{name}.capacity in the settings"
        )
    rows, warnings, servers, too_wide = list(table), [], [], []
    if _is_total(rows, list(settings.resources)):
        warnings.append(f"{table.sheet.unit} {rows.pop().line} is taken for a row of totals, and skipped")
    for name, row in with_ids(table, rows, first=1):
        if problem := id_problem(name):
            raise row.error("id", problem)
        if len(row.text("endpoint")) > MAX_ENDPOINT:
            raise row.error("endpoint", f"is longer than {MAX_ENDPOINT} characters")
        disc = _disc(row, settings)
        if disc and disc.radius_m > (limit := settings.limits.radius_m):
            cause = f"{disc.radius_m:g} m is over the limit of {limit:g} (limits.radius_m); correct it, or raise that"
            too_wide.append(
                row.error("radius_m", cause) if "radius_m" in table.index else RowError(f"radius_m: {cause}")
            )
            continue
        amounts = (
            row.number(r, 0, MAX_AMOUNT) if r in table.index else default or 0 for r, default in defaults.items()
        )
        endpoint = row.text("endpoint") or None
        # Inventories have statuses of their own, such as "active", and those say nothing to us.
        status: Status = "parked" if row.text("status").lower() == "parked" else "up"
        cost = row.number("cost_per_hour", 0, MAX_AMOUNT, price) if (price := _price(row)) else 1.0
        servers.append(ServerSpec(name, tuple(map(exact, amounts)), disc, endpoint, status, read_labels(row), cost))
    if too_wide and not (any_sites and len(too_wide) < len(servers)):
        raise too_wide[0]
    if too_wide:
        warnings.append(f"skipped {len(too_wide)} of {len(rows)} rows for their radius, the first at {too_wide[0]}")
    if len(servers) > settings.limits.servers:
        raise EdgeallocError(f"{path}: {len(servers)} servers is over limits.servers; raise that")
    return Inventory(servers, [*warnings, *_doubts(table, servers, settings)], list(table.ignored.values()))


def _open(path: Path, settings: Settings, *, any_sites: bool) -> Table:
    resources = {name: (name, f"{name} capacity", f"capacity {name}") for name in settings.resources}
    columns = {
        **SITE_COLUMNS,
        "radius_m": (*_RADIUS_NAMES, *_KILOMETRE_NAMES),
        "endpoint": _ENDPOINT_NAMES,
        "cost_per_hour": ("cost_per_hour",),
        "status": ("status",),
        **resources,
    }
    table = Table(path, columns, settings.encoding)
    add_label_columns(table)
    placed = any(map(table.has, ("lat", "lon", "radius_m")))
    for field in (*["id"] * (not any_sites or not placed), *["lat", "lon"] * placed):
        table.require(field)
    if placed and settings.radius_m is None:
        table.require("radius_m", "add it, or set radius_m in the settings")
    if any_sites and placed and "id" in table.index and squash(table.header[table.index["id"]]) in _LOOSE_IDS:
        names = [row.text("id") for row in table]
        if len(set(names)) < len(names) or any(map(id_problem, names)):
            del table.index["id"]
    return table


def _price(row: Row) -> str:
    """A spreadsheet saves a price with its currency's sign."""
    return row.text("cost_per_hour").strip("$€£¥ \N{NO-BREAK SPACE}")


def _disc(row: Row, settings: Settings) -> Disc | None:
    """A server without a position serves only the users whose gateway names it."""
    table = row.table
    placed = table.has("lat") and (
        "radius_m" not in table.index or any(map(row.text, ("lat", "lon", "position", "radius_m")))
    )
    if not placed:
        return None
    if "radius_m" not in table.index:
        return Disc(*row.position(), settings.radius_m or 0)
    cell, in_km = row.text("radius_m"), squash(table.header[table.index["radius_m"]]).endswith("km")
    if found := _WITH_UNIT.fullmatch(cell):
        cell, in_km = found[1], bool(found[2])
    return Disc(*row.position(), round(row.number("radius_m", 0, MAX_AMOUNT, cell) * (1000 if in_km else 1), 9))


def _is_total(rows: Sequence[Row], resources: Sequence[str]) -> bool:
    """Return whether the last row sums up the others, as a spreadsheet's often does."""
    if len(rows) < 2:
        return False
    *others, last = rows
    if not (
        _TOTAL.fullmatch(squash(last.at(0) or last.text("id"))) or ("id" in last.table.index and not last.text("id"))
    ):
        return False
    filled = [name for name in resources if last.text(name)]
    try:
        sums = [(last.number(r, 0, math.inf), sum(row.number(r, 0, MAX_AMOUNT) for row in others)) for r in filled]
    except RowError:
        return False
    return all(math.isclose(*pair, rel_tol=1e-6) for pair in sums) and bool(sums or last.at(0))


def _doubts(table: Table, servers: Sequence[ServerSpec], settings: Settings) -> list[str]:
    """Return what has been read, but probably not as it was meant."""
    doubts, radii = [], [server.disc.radius_m for server in servers if server.disc]
    if not radii and table.ignored:
        unread = ", ".join(table.ignored.values())
        doubts.append(f"has no lat and lon, so it serves only users who name their servers; not read: {unread}")
    if radii and 0 < max(radii) < _SMALLEST_RADIUS_M:
        doubts.append(f"no radius is over {max(radii):g} m; if they are kilometres, call the column radius_km")
    missing = [
        name for name in ("endpoint", "radius_m", "cost_per_hour", *settings.resources) if name not in table.index
    ]
    for header in table.ignored.values():
        if meant := next((name for name in missing if squash(name.removesuffix("_m")) in squash(header)), None):
            doubts.append(f"the column {header} is ignored; if it holds {meant}, call it that")
        elif squash(header).startswith("label") and squash(header) != "label":
            doubts.append(f"the column {header} is ignored; a label's column is called label:NAME")
    if "cost_per_hour" in table.index and (unpriced := sum(not _price(row) for row in table)):
        doubts.append(f"cost_per_hour is empty in {unpriced} of the rows, and counts as 1 there")
    if off := {row.text("status").lower() for row in table} & _OFF:
        doubts.append(f"the status {min(off)} is ignored; only parked marks a server that is off")
    for name in (field.removeprefix("label:") for field in table.index if field.startswith("label:")):
        if name != name.lower():
            doubts.append(f"the label {name} does not match users who ask for {name.lower()}, since case counts")
    if "endpoint" not in table.index and (host := next((h for h in table.ignored.values() if squash(h) in _HOSTS), "")):
        doubts.append(f"the column {host} is ignored; if devices should be told it, call it endpoint")
    return [*doubts, *_odd_servers(servers, settings.model())]


def _odd_servers(servers: Sequence[ServerSpec], model: Model) -> Iterator[str]:
    sized = [server for server in servers if any(server.capacity)]
    if small := [server.id for server in sized if not model.limits(server.capacity)[0]]:
        which = "no server can" if len(small) == len(sized) else f"{_some(small)} cannot"
        yield f"{which} hold one user; are its units those of the levels' demands?"
    degrees = {server.id: abs(disc.lat) + abs(disc.lon) for server in servers if (disc := server.disc)}
    unplaced = [name for name, away in degrees.items() if not away]
    if unplaced and min(filter(None, degrees.values()), default=0) > _FAR_DEGREES:
        yield f"{_some(unplaced)} at 0,0 would be far from all others; if a position is unknown, leave it empty"


def _some(names: Sequence[str]) -> str:
    return names[0] + (f" (and {len(names) - 1} more)" if len(names) > 1 else "")


def write_servers(path: Path, servers: Sequence[ServerSpec], model: Model) -> None:
    labels = sorted({name for server in servers for name, _ in server.labels})

    rental = ["cost_per_hour"] * any(server.cost_per_hour != 1 for server in servers)
    rental += ["status"] * any(server.status == "parked" for server in servers)

    def cells(server: ServerSpec) -> list[object]:
        place = (disc.lat, disc.lon, disc.radius_m) if (disc := server.disc) else (None,) * 3
        optional = [*(getattr(server, name) for name in rental), *map(dict(server.labels).get, labels)]
        return [server.id, *place, *map(plain, server.capacity), server.endpoint, *optional]

    header = [
        "id",
        "lat",
        "lon",
        "radius_m",
        *model.resources,
        "endpoint",
        *rental,
        *(f"label:{name}" for name in labels),
    ]
    write_table(path, header, map(cells, servers))
