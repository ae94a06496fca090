"""Seeded lives of a city. Events are made as they are asked for, so a life can go on for ever."""

import heapq
import itertools
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from enum import StrEnum
from functools import partial
from operator import attrgetter
from random import Random
from typing import NamedTuple, TypeVar

from edgealloc.core.geometry import distance_m, point
from edgealloc.core.model import ServerSpec
from edgealloc_sim.cities import Spot, offset

from .matches import matches
from .trace import TraceEvent, sighting

T = TypeVar("T")
WALKING_M_S, DRIVING_M_S = 1.4, 12.0
GPS_ERROR_M = 8.0
_ERROR_KEPT = 0.8  # from one fix to the next, since a receiver's error drifts
_REPORT_EVERY_S = 3.0
_PROBED, _TRIPS_MS = 3, (5, 100)


class Scenario(StrEnum):
    """What kind of life a city has."""

    churn = "churn"
    commute = "commute"
    flash = "flash"
    outage = "outage"
    mixed = "mixed"
    walk = "walk"
    matches = "matches"


_COMMUTERS = {Scenario.commute: 0.8, Scenario.mixed: 0.25, Scenario.walk: 1.0}


class Motion(NamedTuple):
    """How fast users go, and how far their fixes stray, as a standard deviation in each direction."""

    speed_m_s: float
    error_m: float


@dataclass(frozen=True)
class Life:
    """What is to happen in a city."""

    scenario: Scenario
    users: int  # present on average
    duration_s: float  # may be infinite, and then no crowd or outage ever comes
    stay_s: float
    gateways: int
    levels: Sequence[str] = ()  # given these, users have mixed terms
    motion: Motion | None = None  # of those who move, in place of the scenario's


def mixed_terms(levels: Sequence[str], random: Random) -> dict[str, object]:
    """A fifth have priority 3. Half can use the highest level; of the rest, three in ten only the lowest."""
    terms: dict[str, object] = {"priority": 3} if random.random() < 0.2 else {}
    if (draw := random.random()) < 0.5 and len(levels) > 1:
        terms["max_level"] = levels[0] if draw < 0.15 else random.choice(levels[1:-1] or levels[:1])
    return terms


def interleaved(stories: Iterable[tuple[float, Iterator[T]]], time_of: Callable[[T], float]) -> Iterator[T]:
    """Yield the steps of all stories in order of time. They come with their starts, in order, and may never end."""
    due: list[tuple[float, int, T, Iterator[T]]] = []
    order = itertools.count()

    def follow(story: Iterator[T]) -> None:
        if step := next(story, None):
            heapq.heappush(due, (time_of(step), next(order), step, story))

    for start, new in itertools.chain(stories, [(math.inf, iter(()))]):
        while due and due[0][0] <= start:
            *_, step, story = heapq.heappop(due)
            follow(story)
            yield step
        follow(new)


def events(life: Life, servers: Sequence[ServerSpec], spots: Sequence[Spot], random: Random) -> Iterator[TraceEvent]:
    stories = _visits(life, spots, random)
    if life.scenario == Scenario.matches:
        own_terms = partial(mixed_terms, life.levels, random) if life.levels else dict
        stories = matches(life.users, life.stay_s, life.gateways, servers, spots, own_terms, random)
    elif life.scenario in (Scenario.outage, Scenario.mixed):
        stories = itertools.chain([(0.0, _outage(life, servers, random.choice(spots)))], stories)
    return itertools.takewhile(lambda event: event.t <= life.duration_s, interleaved(stories, attrgetter("t")))


def _visits(life: Life, spots: Sequence[Spot], random: Random) -> Iterator[tuple[float, Iterator[TraceEvent]]]:
    """Yield each user's start, with its events."""

    def story(user: str, t: float, spot: Spot, stay_s: float) -> Iterator[TraceEvent]:
        commuter = random.random() < _COMMUTERS.get(life.scenario, 0)
        terms = mixed_terms(life.levels, random) if life.levels else None
        yield from _visit(user, t, t + stay_s, spot, spots if commuter else (), life, terms, random)

    arrivals = heapq.merge(_residents(life, spots, random), _crowd(life, spots, random))
    for number, (t, spot, stay_s) in enumerate(arrivals, start=1):
        yield t, story(f"u{number}", t, spot, stay_s)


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
    user: str, t: float, end: float, spot: Spot, goals: Sequence[Spot], life: Life, terms: object, random: Random
) -> Iterator[TraceEvent]:
    usual = Motion(WALKING_M_S, GPS_ERROR_M) if life.scenario == Scenario.walk else Motion(DRIVING_M_S, 0)
    speed_m_s, error_m = life.motion or usual
    errors = _errors(error_m if goals else 0, random)
    event = sighting(t, "join", user, next(errors)(spot), life.gateways)
    event.terms = terms or None
    yield event
    goal = spot
    while goals and (t := t + (pause_s := _REPORT_EVERY_S * random.uniform(0.3, 1.7))) < end:
        if goal == spot:
            goal = random.choice(goals)
        share = speed_m_s * pause_s / max(distance_m(point(*spot), point(*goal)), 1e-6)
        spot = goal if share >= 1 else between(spot, goal, share)
        event = sighting(t, "move", user, next(errors)(spot), life.gateways)
        yield event
    yield TraceEvent(round(end, 3), "leave", user, event.gateway)


def _errors(error_m: float, random: Random) -> Iterator[Callable[[Spot], Spot]]:
    """Yield, for each fix, what turns the true position into the reported one."""
    while not error_m:
        yield lambda spot: spot
    north, east = random.gauss(0, error_m), random.gauss(0, error_m)
    fresh_m = error_m * math.sqrt(1 - _ERROR_KEPT**2)
    while True:
        yield partial(offset, north_m=north, east_m=east)
        north, east = (_ERROR_KEPT * metres + random.gauss(0, fresh_m) for metres in (north, east))


def between(a: Spot, b: Spot, share: float) -> Spot:
    east = (b[1] - a[1] + 180) % 360 - 180  # the short way round
    return round(a[0] + (b[0] - a[0]) * share, 7), round((a[1] + east * share + 180) % 360 - 180, 7)


def with_round_trips(
    trace: Iterable[TraceEvent], servers: Sequence[ServerSpec], random: Random
) -> Iterator[TraceEvent]:
    """For servers without positions: each user measures a few of them, drawn at random, and stays put."""
    for event in trace:
        if event.type == "join" and event.servers is None:
            probed = random.sample(servers, min(len(servers), _PROBED))
            event.lat = event.lon = None
            event.servers = {server.id: round(random.uniform(*_TRIPS_MS), 1) for server in probed}
        if event.type != "move":
            yield event
