"""How the core's time for an event grows with priorities, drains, rooms and servers.

It is a program of its own that uses only what release 0.3.0 had, so that either version can run it:

    python growth_cases.py POLICY [quick]
"""

import gc
import json
import sys
import time
from collections.abc import Callable
from itertools import count
from random import Random
from statistics import median
from typing import cast

from edgealloc.core.allocator import Allocator
from edgealloc.core.events import Describe, Leave, Place, Restore, Saved, Tick
from edgealloc.core.model import NO_TERMS, PolicyName, ServerSpec, Status, Terms, Where
from edgealloc.engine.context import Clock
from edgealloc.engine.engine import Engine
from edgealloc.settings.schema import Settings

Draw = Callable[[Random], tuple[Where, Terms]]
_STAY_S, _TURNS, _TURN_S = 600, 5, 0.1
_SLICE = 100  # the daemon's
_MODEL = Settings().model()  # the paper's


def _spec(name: str, seats: int, status: Status = "up") -> ServerSpec:
    return ServerSpec(name, _MODEL.used([0, seats // 2, 0]), status=status)


class Crowd:
    """Users on some servers, of whom one leaves for each who joins."""

    def __init__(self, policy: PolicyName, servers: int, seats: int, users: int, draw: Draw) -> None:
        self.allocator, self._draw, self._random = Allocator(_MODEL, policy), draw, Random(0)
        self._now, self._between_s, self._numbers = 0.0, _STAY_S / users, count(users)
        for number in range(servers):
            self.allocator.apply(Describe(_spec(f"s{number}", seats)))
        self._present, saved = [f"u{number}" for number in range(users)], []
        for number, name in enumerate(self._present):  # seating so many one by one would take minutes
            where, terms = draw(self._random)
            saved.append(Saved(name, number, where, terms, self._random.choice(list(map(str, where))), 1, -_STAY_S))
        self.allocator.apply(Restore(saved))
        self.event_s()

    def event_s(self) -> float:
        allocator, random, spent, events = self.allocator, self._random, 0.0, 0
        while spent < _TURN_S:
            index, self._now = random.randrange(len(self._present)), self._now + self._between_s
            leave, self._present[index] = Leave(self._present[index], at=self._now), f"u{next(self._numbers)}"
            join, started = Place(self._present[index], *self._draw(random), at=self._now), time.thread_time()
            for event in [Tick(at=self._now)] * (allocator.due <= self._now) + [leave, join]:
                allocator.apply(event)
                allocator.changes()
            spent, events = spent + time.thread_time() - started, events + 2
        return spent / events


def _ratio(above: Crowd, below: Crowd) -> float:
    return median(above.event_s() / below.event_s() for _ in range(_TURNS))


def _names(servers: int) -> list[str]:
    return [f"s{number}" for number in range(servers)]


def _priorities(policy: PolicyName, distinct: int) -> Crowd:
    def draw(random: Random) -> tuple[Where, Terms]:
        return random.sample(_names(4), 2), Terms(priority=round(1 + 9 * random.randrange(distinct) / distinct, 3))

    return Crowd(policy, 4, 2000, 3000, draw)


def _all_reach_all(policy: PolicyName, servers: int, draining: int = 0) -> Crowd:
    crowd = Crowd(policy, servers, 200, 60 * servers, lambda _: (_names(servers), NO_TERMS))
    for name in _names(draining):
        crowd.allocator.apply(Describe(_spec(name, 200, "draining")))
    return crowd


def _beside_rooms(policy: PolicyName, rooms: int) -> Crowd:
    """Each room has one member who reaches only another server."""
    crowd = Crowd(policy, 2, 10_000, 500, lambda _: (_names(2), NO_TERMS))
    for number in range(2 * rooms):
        crowd.allocator.apply(Place(f"m{number}", [f"s{number % 2}"], Terms(room=f"r{number // 2}")))
    return crowd


def _large_servers(policy: PolicyName, users: int) -> Crowd:
    def draw(random: Random) -> tuple[Where, Terms]:
        return {name: random.uniform(5, 100) for name in random.sample(names, 5)}, NO_TERMS

    names = _names(50)
    return Crowd(policy, 50, users // 20, users, draw)


def _longest_pause_s(policy: PolicyName, rooms: int) -> float:
    """Each room has two members, and keeps seats for two more."""
    allocator = Allocator(_MODEL, policy)
    allocator.apply(Describe(_spec("s0", 8 * rooms)))
    for number in range(2 * rooms):
        allocator.apply(Place(f"m{number}", _names(3), Terms(room=f"r{number // 2}", room_size=4)))
    for name in ("s1", "s2"):
        allocator.apply(Describe(_spec(name, 4 * rooms), resuming=True))
    allocator.changes()
    longest, started = 0.0, time.thread_time()
    for _ in allocator.slices(Describe(_spec("s0", 8 * rooms, "down")), _SLICE):
        allocator.changes()
        longest, started = max(longest, time.thread_time() - started), time.thread_time()
    return max(longest, time.thread_time() - started)


def _records_for_staying(policy: PolicyName, *, numbered: bool) -> int:
    engine = Engine(Settings(policy=policy), Clock(0, 0))
    for seq, kind in enumerate(("join", "move"), start=1):
        event = {"type": kind, "user": "u", "lat": 1, "lon": 2} | ({"boot": "b", "seq": seq} if numbered else {})
        list(engine.handle("edgealloc/gateways/g/events", json.dumps(event).encode()))
        records = engine.take_batch().records
    return sum(map(len, records.values()))


def measure(policy: PolicyName, *, quick: bool) -> dict[str, float]:
    scale = 10 if quick else 1
    figures = {
        "priorities": _ratio(_priorities(policy, 500), _priorities(policy, 3)),
        "drains": _ratio(_all_reach_all(policy, 50 // scale, 10 // scale), _all_reach_all(policy, 50 // scale)),
        "rooms": _ratio(_beside_rooms(policy, 2000 // scale), _beside_rooms(policy, 200 // scale)),
        "pause": _longest_pause_s(policy, 5500 // scale),
        "records": _records_for_staying(policy, numbered=False),
        "numbered records": _records_for_staying(policy, numbered=True),
    }
    if policy == "steady":
        figures["servers"] = _ratio(_all_reach_all(policy, 200 // scale), _all_reach_all(policy, 20 // scale))
        figures["large"] = _ratio(_large_servers(policy, 100_000 // scale), _large_servers("qoeua", 100_000 // scale))
    return figures


if __name__ == "__main__":
    gc.disable()  # the daemon bounds its collections too
    print(json.dumps(measure(cast("PolicyName", sys.argv[1]), quick="quick" in sys.argv)))
