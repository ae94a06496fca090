"""The scenario `matches`: rooms whose members trickle in, play together, and leave together."""

import heapq
import itertools
from collections.abc import Callable, Iterator, Sequence
from operator import attrgetter
from random import Random

from edgealloc.core.coverage import distance_to
from edgealloc.core.model import ServerSpec
from edgealloc_sim.cities import Spot

from .trace import TraceEvent, gateway_at

SMALLEST, LARGEST = 2, 16
GATHERING_S = 30.0
ABSENT = 0.1  # the share of members who never come
USERS_A_SERVER, LOAD = 50, 0.7  # for servers that are drawn to fit; the load is users / seats
_PROBED = 12  # servers that a match's members measure: those nearest to its first member
_ACCESS_MS = (5, 30)  # what a member's own connection adds to every round trip
_FARTHEST_MS = 60  # what the way across the whole area adds


def matches(
    users: int,
    stay_s: float,
    gateways: int,
    servers: Sequence[ServerSpec],
    spots: Sequence[Spot],
    own_terms: Callable[[], dict[str, object]],
    random: Random,
) -> Iterator[tuple[float, Iterator[TraceEvent]]]:
    """Yield each match's start, with its events. A match lasts `stay_s` on average, once all have gathered."""
    rooms = users / ((SMALLEST + LARGEST) / 2 * (1 - ABSENT))
    placed = [server for server in servers if server.disc]
    width_m = max([distance_to(spots[0], server) for server in placed], default=0) or 1

    def trips(spot: Spot, probed: Sequence[ServerSpec]) -> dict[str, float | None]:
        access = random.uniform(*_ACCESS_MS)
        shares = (distance_to(spot, s) / width_m if s.disc else random.random() for s in probed)
        return {s.id: round(access + _FARTHEST_MS * min(share, 1), 1) for s, share in zip(probed, shares, strict=True)}

    def story(name: str, start: float) -> Iterator[TraceEvent]:
        size, end = random.randint(SMALLEST, LARGEST), round(start + GATHERING_S + random.expovariate(1 / stay_s), 3)
        places = random.choices(spots, k=sum(random.random() >= ABSENT for _ in range(size)))
        probed = heapq.nsmallest(_PROBED, servers, key=lambda s: distance_to(places[0], s)) if places else []
        joins = []
        for number, spot in enumerate(places, start=1):
            t = round(start + random.uniform(0, GATHERING_S) * (number > 1), 3)
            terms = own_terms() | {"room": name, "room_size": size}
            gateway = gateway_at(*spot, gateways)
            joins.append(TraceEvent(t, "join", f"{name}-{number}", gateway, servers=trips(spot, probed), terms=terms))
        yield from sorted(joins, key=attrgetter("t"))
        yield from (TraceEvent(end, "leave", join.user, join.gateway) for join in joins)

    t, rate = 0.0, rooms / (stay_s + GATHERING_S / 2)
    for number in itertools.count(1):
        yield t, story(f"match{number}", t)
        # The first matches fill the area within a second. Once they may end, more come as fast as they go.
        t = t + 1 / rooms if number < rooms else max(t, GATHERING_S) + random.expovariate(rate)
