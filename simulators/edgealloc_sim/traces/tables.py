"""Traces from tables of visits and of GPS fixes."""

from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Literal, NamedTuple

from edgealloc.files.table import LAT_NAMES, LON_NAMES, Columns, Row, Table
from edgealloc.protocol.topics import escape_id, id_problem
from edgealloc_sim.cities import Spot

from .scenarios import between
from .times import Clock, TimeOptions
from .trace import TraceEvent, sighting

_STEP_S = 30.0
_MOST_STEPS = 20


def _variants(words: str, names: Sequence[str]) -> list[str]:
    return [joined for word in words.split() for name in names for joined in (word + name, name + word)]


_TIMES = ("", "time", "at", "datetime", "timestamp", "ts", "timeutc")
_START = "start started begin pickup arrival arrived arrive checkin from origin"
_END = "end ended stop dropoff departure departed depart checkout to finish until destination"
_IDS = ("user id", "user", "device id", "device", "visitor id", "visitor", "vehicle id", "taxi id", "uid", "id")
VISITS = {
    "id": ("|", *_IDS, "visit id", "trip id", "ride id"),
    "start": (*_variants(_START, _TIMES[1:]), "|", *_variants(_START, ("", "date")), "tpep pickup datetime"),
    "end": (*_variants(_END, _TIMES[1:]), "|", *_variants(_END, ("", "date")), "tpep dropoff datetime"),
    "date": ("date", "day"),
    "lat": (*LAT_NAMES, *_variants(f"{_START} startstation", LAT_NAMES)),
    "lon": (*LON_NAMES, *_variants(f"{_START} startstation", LON_NAMES)),
    "end_lat": _variants(f"{_END} endstation", LAT_NAMES),
    "end_lon": _variants(f"{_END} endstation", LON_NAMES),
}
FIXES = {
    "id": ("|", *_IDS, "track id", "name"),
    "time": ("time", "timestamp", "datetime", "|", "recorded at", "time utc", "ts", "t", "epoch", "unix time"),
    "date": ("date", "day"),
    "lat": LAT_NAMES,
    "lon": LON_NAMES,
}


class Step(NamedTuple):
    t: float
    kind: Literal["join", "move", "leave"]
    user: str
    spot: Spot


def _open(path: Path, known: Columns, named: Mapping[str, str], required: Sequence[str], encoding: str | None) -> Table:
    table = Table(path, {**known, **{field: (name,) for field, name in named.items()}}, encoding)
    for field, name in named.items():
        table.require(field, f"none is called {name}")
    for field in required:
        table.require(field, f"name it with --column {field}=HEADER")
    if next(iter(table), None) is None:
        raise table.error("there are no rows under the header")
    return table


def _user(row: Row) -> str:
    user = escape_id(row.text("id"))
    if problem := id_problem(user):
        raise row.error("id", problem if user else "is empty; give an id")
    return user


def read_visits(path: Path, named: Mapping[str, str], options: TimeOptions, encoding: str | None) -> list[Step]:
    table = _open(path, VISITS, named, ("start", "end", "lat", "lon"), encoding)
    if "end_lat" in table.index or "end_lon" in table.index:
        for field in ("end_lat", "end_lon"):
            table.require(field, f"name it with --column {field}=HEADER")
    rows = list(table)
    clock, visits = Clock(rows, ("start", "end"), options), []
    for row in rows:
        start = clock.seconds(row, "start")
        end = clock.seconds(row, "end") if row.text("end") else float("inf")  # still there
        if end < start:
            raise row.error("end", f"{row.text('end')} is before the start, {row.text('start')}")
        spot = row.position()
        goal = row.position("end_lat", "end_lon") if row.text("end_lat") or row.text("end_lon") else spot
        visits.append((start, end, _user(row) if "id" in table.index else "", spot, goal))
    steps = []
    for number, (start, end, user, spot, goal) in enumerate(sorted(visits), start=1):
        user = user or f"v{number}"
        steps.append(Step(start, "join", user, spot))
        if end < float("inf"):
            count = 0 if goal == spot else max(1, min(_MOST_STEPS, int((end - start) / _STEP_S)))
            for i in range(1, count + 1):
                steps.append(
                    Step(start + (end - start) * i / (count + 1), "move", user, between(spot, goal, i / count))
                )
            steps.append(Step(end, "leave", user, goal))
    return steps


def read_fixes(
    path: Path, named: Mapping[str, str], options: TimeOptions, encoding: str | None, gap_s: float
) -> list[Step]:
    rows = list(_open(path, FIXES, named, ("id", "time", "lat", "lon"), encoding))
    clock = Clock(rows, ("time",), options)
    tracks: dict[str, list[tuple[float, Spot]]] = defaultdict(list)
    for row in rows:
        tracks[_user(row)].append((clock.seconds(row, "time"), row.position()))
    steps, finish = [], max(t for track in tracks.values() for t, _ in track)
    for user, track in sorted(tracks.items()):
        track.sort()
        present = False
        for (t, spot), following in zip(track, [*(t for t, _ in track[1:]), finish], strict=True):
            steps.append(Step(t, "move" if present else "join", user, spot))
            present = following - t <= gap_s
            if not present:
                steps.append(Step(t + gap_s, "leave", user, spot))
    return steps


def to_events(steps: Sequence[Step], gateways: int) -> Iterator[TraceEvent]:
    """Put the steps in order from time 0. A user whose visits overlap stays until the last one ends."""
    first, visits = min(step.t for step in steps), Counter[str]()
    owners: dict[str, str | int] = {}
    for t, kind, user, spot in sorted(steps, key=lambda step: step.t):
        visits[user] += {"join": 1, "move": 0, "leave": -1}[kind]
        if kind != "leave":
            event = sighting(t - first, "move" if user in owners else "join", user, spot, gateways)
            owners[user] = event.gateway
            yield event
        elif not visits[user]:
            yield TraceEvent(round(t - first, 3), "leave", user, owners.pop(user))
