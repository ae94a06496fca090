"""A trace from a table of visits or trips. The visits are held, and their events made as they are asked for."""

from collections import Counter
from collections.abc import Iterator
from math import inf
from operator import itemgetter
from typing import NamedTuple

import numpy as np

from edgealloc.core.model import NO_TERMS, Terms
from edgealloc.files.table import Row
from edgealloc.protocol.terms import terms_json
from edgealloc_sim.cities import Spot

from .columns import VISITS
from .intake import Intake, spot_of, user_of
from .plausible import check_overlaps
from .scenarios import between, interleaved
from .times import Clock, duration_s
from .trace import TraceEvent, sighting
from .units import check_positions, check_seconds, check_times

_STEP_S = 30.0
_MOST_STEPS = 20
_LONG_VISIT_S = 43_200


class Visit(NamedTuple):
    """One row: a user's stay in one place, or its trip from one to another."""

    start: float
    end: float  # inf: still there
    user: str  # empty: a user of its own
    spot: Spot
    goal: Spot
    terms: Terms


def read_visits(intake: Intake) -> list[Visit]:
    intake.open(VISITS, ("start", "lat", "lon"))
    for table, _ in intake.tables:
        if "duration" not in table.index:
            table.require("end", "name it with --column end=HEADER or --column end=NUMBER, or give --column duration=")
        elif "end" in table.index:  # one of the two is enough
            table.index.pop("end" if "duration" in intake.named else "duration")
        if "lat" in table.index and "end_position" not in intake.named:  # beside coordinates, it names a place
            table.index.pop("end_position", None)
        if "end_lat" in table.index or "end_lon" in table.index:
            for field in ("end_lat", "end_lon"):
                table.require(field, f"name it with --column {field}=HEADER")
    clock, visits, in_folder = intake.clock("start", "end"), [], intake.path.is_dir()

    def use(row: Row, of_file: str) -> None:
        spot = spot_of(row)
        goal = spot_of(row, "end_") if row.cell("end_lat") or row.cell("end_lon") or row.cell("end_position") else spot
        user = user_of(row, of_file) if in_folder or "id" in row.table.index else ""
        visits.append(Visit(*_span(clock, row), user, spot, goal, intake.terms(row)))

    intake.read(use)
    visits.sort(key=lambda visit: visit[:5])
    _check(intake, clock, visits)
    return visits


def _check(intake: Intake, clock: Clock, visits: list[Visit]) -> None:
    check_overlaps(intake, (visit[:3] for visit in visits))
    times = np.fromiter((t for visit in visits for t in visit[:2] if t < inf), np.float64)
    lengths = [visit.end - visit.start for visit in visits]
    check_positions(intake, np.array([visit.spot for visit in visits]))
    check_times(intake, times)
    if clock.assumes_seconds:
        check_seconds(intake, times, lengths, "a visit often lasts", _LONG_VISIT_S)
    if (empty := lengths.count(0)) > len(visits) / 2:
        intake.warnings.append(f"{empty} of {len(visits)} visits end as they start; do their times lack the hour?")


def _span(clock: Clock, row: Row) -> tuple[float, float]:
    starts, ends = clock.moment(row, "start"), clock.moment(row, "end") if row.text("end") else (inf, inf)
    if row.text("duration"):
        seconds = duration_s(row)
        spans = sorted({(start, start + seconds) for start in starts})
    else:
        spans = sorted({(start, end) for start in starts for end in ends if start <= end})
    if not spans:
        raise row.error("end", f"{row.text('end')} is before the start, {row.text('start')}", "ending before its start")
    if len(spans) == 1:
        return spans[0]
    return spans[-clock.choose(row, "start" if starts[0] != starts[1] else "end")]


def _steps(number: int, visit: Visit) -> Iterator[tuple[float, int, int, Spot]]:
    """Yield time, the visit's number, +1, 0 or -1 for its start, a move or its end, and the position."""
    start, end, _, spot, goal, _ = visit
    yield start, number, 1, spot
    if end < inf:
        count = 0 if goal == spot else max(1, min(_MOST_STEPS, int((end - start) / _STEP_S)))
        for i in range(1, count + 1):
            yield start + (end - start) * i / (count + 1), number, 0, between(spot, goal, i / count)
        yield end, number, -1, goal


def visit_events(visits: list[Visit], gateways: int) -> Iterator[TraceEvent]:
    """Yield the events from time 0. A user whose visits overlap stays until the last one ends."""
    first, open_visits = visits[0].start, Counter[str]()
    owners: dict[str, str | int] = {}
    stories = ((visit.start, _steps(number, visit)) for number, visit in enumerate(visits))
    for t, number, step, spot in interleaved(stories, itemgetter(0)):
        user, terms = visits[number].user or f"v{number + 1}", visits[number].terms
        open_visits[user] += step
        if step >= 0:
            event = sighting(t - first, "move" if user in owners else "join", user, spot, gateways)
            if step and terms != NO_TERMS:
                event.terms = terms_json(terms)
            owners[user] = event.gateway
            yield event
        elif not open_visits[user]:
            del open_visits[user]
            yield TraceEvent(round(t - first, 3), "leave", user, owners.pop(user))
