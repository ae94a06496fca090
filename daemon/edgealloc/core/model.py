"""Resources, levels and the description of a server: the values that everything else is about.

Amounts are whole numbers of millionths, so that 0.1 core is booked exactly.
"""

import math
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from decimal import Decimal
from functools import lru_cache
from itertools import compress
from operator import floordiv
from typing import Literal, TypeVar, cast, get_args

from msgspec import Struct

UNIT = 1_000_000
MAX_AMOUNT = 1e12  # in millionths this still fits a signed 64-bit integer

T = TypeVar("T", bound=Hashable)
Amounts = tuple[int, ...]  # one for each resource, in millionths
Status = Literal["up", "cordoned", "draining", "down", "removed"]
STATUSES: tuple[Status, ...] = get_args(Status)


def shared(value: T) -> T:
    """Return one object for equal values, of which a large city has very many."""
    return cast("T", _first_seen(value))


@lru_cache(maxsize=1 << 14, typed=True)
def _first_seen(value: Hashable) -> Hashable:
    return value


@lru_cache(maxsize=4096)  # equal amounts then share one object
def exact(amount: float) -> int:
    """Return the amount in millionths, from its decimal spelling rather than its binary value."""
    if amount == int(amount):
        return int(amount) * UNIT
    return round(Decimal(str(amount)) * UNIT)


@dataclass(frozen=True, slots=True)
class Curve:
    """The logistic curve from a level's mean normalised demand to its QoE."""

    maximum: float = 5.0
    alpha: float = 1.5
    beta: float = 2.0

    def qoe(self, mean_demand: float) -> float:
        exponent = min(-self.alpha * (mean_demand - self.beta), 700.0)
        return self.maximum / (1 + math.exp(exponent))


@dataclass(frozen=True, slots=True)
class Level:
    name: str
    demand: Amounts
    qoe: float


@dataclass(frozen=True, slots=True)
class Model:
    """The resources, and the levels from lowest to highest. No level demands less than the one below."""

    resources: tuple[str, ...]
    scales: tuple[float, ...]
    levels: tuple[Level, ...]

    def volume(self, amounts: Sequence[int]) -> float:
        """Return the sum of the normalised amounts, by which available capacity is compared."""
        return sum(amount / scale for amount, scale in zip(amounts, self.scales, strict=True)) / UNIT

    def used(self, counts: Sequence[int]) -> Amounts:
        """Return the summed demand of so many users at each level."""
        used = [0] * len(self.resources)
        for count, level in zip(counts, self.levels, strict=True):
            if count:
                for resource, amount in enumerate(level.demand):
                    used[resource] += count * amount
        return tuple(used)

    def limits(self, capacity: Amounts) -> tuple[int, ...]:
        """Return, for each level, how many users fit if all of them have that level."""
        demands = [level.demand for level in self.levels]
        return tuple([min(map(floordiv, compress(capacity, need), filter(None, need))) for need in demands])


def make_model(
    scales: dict[str, float], levels: Sequence[tuple[str, Sequence[float], float | None]], curve: Curve
) -> Model:
    """Build a model from each resource's scale and each level's name, demands and stated QoE."""
    built = []
    for name, demand, stated in levels:
        mean = sum(need / scale for need, scale in zip(demand, scales.values(), strict=True)) / len(scales)
        built.append(Level(name, tuple(map(exact, demand)), curve.qoe(mean) if stated is None else stated))
    return Model(tuple(scales), tuple(scales.values()), tuple(built))


PAPER_RESOURCES = ("cpu", "ram", "storage", "bandwidth")
PAPER_LEVELS = (("W1", (1, 2, 1, 2), None), ("W2", (2, 3, 3, 4), None), ("W3", (5, 7, 6, 6), None))
PAPER_MODEL = make_model(dict.fromkeys(PAPER_RESOURCES, 1.0), PAPER_LEVELS, Curve())


class Disc(Struct, frozen=True, gc=False):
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
