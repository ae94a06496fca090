"""Resources, levels and the description of a server: the values that everything else is about.

Amounts are whole numbers of millionths, so that 0.1 core is booked exactly.
"""

from bisect import bisect_left
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from decimal import Decimal
from functools import cached_property, lru_cache
from itertools import compress
from operator import floordiv, le, mul
from typing import Literal, get_args

from msgspec import Struct

UNIT = 1_000_000
EPSILON = 1e-7  # a smaller difference in QoE is rounding
MAX_AMOUNT = 1e12  # in millionths this still fits a signed 64-bit integer

Amounts = tuple[int, ...]  # one for each resource, in millionths
Labels = tuple[tuple[str, str], ...]  # names and values, sorted
# A position; or the servers that can reach the user, with their round trips in ms if those are measured.
Where = tuple[float, float] | list[str] | Mapping[str, float | None]
EVERY_SERVER = "#"  # as a name; no server can have this id
ANYWHERE: Where = [EVERY_SERVER]
# A parked server is switched off on purpose. The core is told that it is draining, or down once it is empty.
Status = Literal["up", "cordoned", "draining", "down", "removed", "parked"]
PolicyName = Literal["qoeua", "max-qoe", "max-served", "steady"]
STATUSES: tuple[Status, ...] = get_args(Status)


@lru_cache(maxsize=4096)  # equal amounts then share one object
def exact(amount: float) -> int:
    """Return the amount in millionths, from its decimal spelling rather than its binary value."""
    return round(Decimal(str(float(amount))) * UNIT)


class Level(Struct, frozen=True):
    """One quality that a user can be given: what it takes of a server, and how good it feels."""

    name: str
    demand: Amounts
    qoe: float


@dataclass(frozen=True)
class Model:
    """The resources, and the levels from lowest to highest. No level demands less than the one below."""

    resources: tuple[str, ...]
    scales: tuple[float, ...]
    levels: tuple[Level, ...]

    @cached_property
    def _by_resource(self) -> tuple[Amounts, ...]:
        return tuple(zip(*[level.demand for level in self.levels], strict=True))

    def volume(self, amounts: Sequence[int]) -> float:
        """Return the sum of the normalised amounts, by which spare capacity is compared."""
        return sum(amount / scale for amount, scale in zip(amounts, self.scales, strict=True)) / UNIT

    def top(self, max_level: str | None) -> int:
        """Return the highest level that a user may have. A name that is no level any more limits nothing."""
        names = [level.name for level in self.levels] if max_level else []
        return names.index(max_level) if max_level in names else len(self.levels) - 1

    def used(self, counts: Sequence[int]) -> Amounts:
        """Return the summed demand of so many users at each level, from the lowest up to any."""
        return _products(tuple(counts), self._by_resource)

    def fits(self, counts: Sequence[int], capacity: Amounts) -> bool:
        return all(map(le, self.used(counts), capacity))

    def limits(self, capacity: Amounts) -> tuple[int, ...]:
        """Return, for each level, how many users fit if all of them have that level."""
        demands = [level.demand for level in self.levels]
        return tuple([min(map(floordiv, compress(capacity, need), filter(None, need))) for need in demands])


@lru_cache(maxsize=1 << 14)  # servers keep returning to the same few counts
def _products(counts: tuple[int, ...], rows: tuple[Amounts, ...]) -> Amounts:
    return tuple([sum(map(mul, counts, row)) for row in rows])


class Disc(Struct, frozen=True, gc=False):
    """The area that a server covers."""

    lat: float
    lon: float
    radius_m: float


class ServerSpec(Struct, frozen=True, gc=False):
    """What a server is. One without a disc covers only the users whose gateway names it."""

    id: str
    capacity: Amounts
    disc: Disc | None = None
    endpoint: str | None = None
    status: Status = "up"
    labels: Labels = ()
    cost_per_hour: float = 1.0  # for those who rent it; no assignment depends on it

    @property
    def is_lost(self) -> bool:
        """Whether it can serve nobody, not even the users that it has."""
        return self.status in ("down", "removed")


class Terms(Struct, frozen=True, omit_defaults=True, gc=False):
    """What sets one user apart from another."""

    priority: float = 1.0
    max_level: str | None = None
    labels: Labels = ()
    max_rtt_ms: float | None = None
    pinned: bool = False
    room: str | None = None  # all served members of a room are on one server
    room_size: int | None = None  # how many members are expected


NO_TERMS = Terms()
MAX_ROOM_SIZE = 10_000  # a room moves in one commit, during which nobody else is answered
RttLoss = tuple[tuple[float, float], ...]  # round trips in ms, each with the QoE that it loses
RTT_LOSS: RttLoss = ((0.0, 0.0), (10.0, 0.05), (25.0, 0.14), (50.0, 0.31), (100.0, 0.73))  # with the paper's levels


@dataclass(frozen=True)
class Tuning:
    """The settings that policies go by. config/edgealloc.toml explains each."""

    move_cost: float | None = None  # None: the policy's own default
    level_cost: float | None = None
    hold_s: float = 60.0
    serve_bonus: float = 0.0
    rtt_loss: RttLoss = RTT_LOSS
    rtt_ms_per_km: float = 0.0
    coverage_margin_m: float = 0.0
    rtt_margin_ms: float = 0.0
    linger_s: float = 0.0
    room_wait_s: float = 60.0

    def loss(self, rtt_ms: float) -> float:
        """Return the QoE lost at a round trip."""
        return interpolate(self.rtt_loss, rtt_ms)


def interpolate(points: Sequence[tuple[float, float]], x: float) -> float:
    """Return the height at x of the line through these points, which is level beyond its ends."""
    index = bisect_left(points, (x,))
    (x0, y0), (x1, y1) = points[max(index - 1, 0)], points[min(index, len(points) - 1)]
    return y0 + (y1 - y0) * (x - x0) / (x1 - x0) if x1 > x0 else y0
