"""Seeded lives of a city. Events are made as they are asked for, so a life can go on for ever."""

import heapq
import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from enum import StrEnum
from random import Random

from edgealloc.core.geometry import distance_m, point
from edgealloc.core.model import ServerSpec
from edgealloc_sim.cities import Spot

from .trace import TraceEvent, sighting

_SPEED_M_S = 12.0
_REPORT_EVERY_S = 3.0


class Scenario(StrEnum):
    churn = "churn"
    commute = "commute"
    flash = "flash"
    outage = "outage"
    mixed = "mixed"


_COMMUTERS = {Scenario.commute: 0.8, Scenario.mixed: 0.25}


@dataclass(frozen=True)
class Life:
    scenario: Scenario
    users: int  # present on average
    duration_s: float  # may be infinite, and then no crowd or outage ever comes
    stay_s: float
    gateways: int
    levels: Sequence[str] = ()  # given these, users have mixed terms


def mixed_terms(levels: Sequence[str], random: Random) -> dict[str, object]:
    """A fifth have priority 3. Half can use the highest level; of the rest, three in ten only the lowest."""
    terms: dict[str, object] = {"priority": 3} if random.random() < 0.2 else {}
    if (draw := random.random()) < 0.5 and len(levels) > 1:
        terms["max_level"] = levels[0] if draw < 0.15 else random.choice(levels[1:-1] or levels[:1])
    return terms


def events(life: Life, servers: Sequence[ServerSpec], spots: Sequence[Spot], random: Random) -> Iterator[TraceEvent]:
    due: list[tuple[float, int, TraceEvent, Iterator[TraceEvent]]] = []
    order = itertools.count()

    def follow(story: Iterator[TraceEvent]) -> None:
        if event := next(story, None):
            heapq.heappush(due, (event.t, next(order), event, story))

    def until(t: float) -> Iterator[TraceEvent]:
        while due and due[0][0] <= t:
            *_, event, story = heapq.heappop(due)
            follow(story)
            yield event

    if life.scenario in (Scenario.outage, Scenario.mixed):
        follow(_outage(life, servers, random.choice(spots)))
    arrivals = heapq.merge(_residents(life, spots, random), _crowd(life, spots, random))
    for number, (t, spot, stay_s) in enumerate(arrivals, start=1):
        if t > life.duration_s:
            break
        yield from until(t)
        commuter = random.random() < _COMMUTERS.get(life.scenario, 0)
        terms = mixed_terms(life.levels, random) if life.levels else None
        follow(_visit(f"u{number}", t, t + stay_s, spot, spots if commuter else (), life.gateways, terms, random))
    yield from until(life.duration_s)


def _residents(life: Life, spots: Sequence[Spot], random: Random) -> Iterator[tuple[float, Spot, float]]:
    t = 0.0
    for number in itertools.count():
        # The first users fill the city within a second; then they come as fast as they go.
        t += 1 / life.users if number < life.users else random.expovariate(life.users / life.stay_s)
        yield t, random.choice(spots), random.expovariate(1 / life.stay_s)


def _crowd(life: Life, spots: Sequence[Spot], random: Random) -> Iterator[tuple[float, Spot, float]]:
    if life.scenario in (Scenario.flash, Scenario.mixed) and math.isfinite(life.duration_s):
        centre = point(*random.choice(spots))
        venue = [spot for spot in spots if distance_m(centre, point(*spot)) <= 120]
        size = life.users if life.scenario == Scenario.flash else life.users // 3
        for number in range(size):
            t = life.duration_s * (1 / 3 + number / size / 10)
            yield t, random.choice(venue), life.duration_s * random.uniform(0.2, 0.35)


def _outage(life: Life, servers: Sequence[ServerSpec], spot: Spot) -> Iterator[TraceEvent]:
    if math.isfinite(life.duration_s):
        distances = {s.id: distance_m(point(*spot), point(s.disc.lat, s.disc.lon)) for s in servers if s.disc}
        struck = sorted(distances, key=distances.__getitem__)[: max(1, len(servers) // 10)]
        yield from (TraceEvent(round(life.duration_s / 3, 3), "server", server=s, status="down") for s in struck)
        yield from (TraceEvent(round(life.duration_s * 2 / 3, 3), "server", server=s, status="up") for s in struck)


def _visit(
    user: str, t: float, end: float, spot: Spot, goals: Sequence[Spot], gateways: int, terms: object, random: Random
) -> Iterator[TraceEvent]:
    event = sighting(t, "join", user, spot, gateways)
    event.terms = terms or None
    yield event
    goal = spot
    while goals and (t := t + (pause_s := _REPORT_EVERY_S * random.uniform(0.3, 1.7))) < end:
        if goal == spot:
            goal = random.choice(goals)
        share = _SPEED_M_S * pause_s / max(distance_m(point(*spot), point(*goal)), 1e-6)
        spot = goal if share >= 1 else between(spot, goal, share)
        event = sighting(t, "move", user, spot, gateways)
        yield event
    yield TraceEvent(round(end, 3), "leave", user, event.gateway)


def between(a: Spot, b: Spot, share: float) -> Spot:
    east = (b[1] - a[1] + 180) % 360 - 180  # the short way round
    return round(a[0] + (b[0] - a[0]) * share, 7), round((a[1] + east * share + 180) % 360 - 180, 7)
