"""A steady population in a synthetic city, at any size."""

from array import array
from collections.abc import Callable, Iterator
from functools import lru_cache
from random import Random

from msgspec.structs import replace

from edgealloc.core.allocator import Allocator
from edgealloc.core.events import Describe
from edgealloc.core.model import UNIT, ServerSpec, exact
from edgealloc.settings.levels import PAPER_MODEL
from edgealloc_sim.cities import BASE_SITES, Spot, draw_servers, random_spot, synthetic_city

BASE_USERS = 1000
Step = tuple[str, Spot | None]  # a join, or with None a leave


def city_servers(scale: int, capacity_factor: int = 1) -> list[ServerSpec]:
    sites = BASE_SITES * scale
    servers = draw_servers(synthetic_city(sites, spots_per_site=0), Random(0), sites, 35, PAPER_MODEL)
    # Through `exact`, as every amount that the daemon reads.
    return [
        replace(s, capacity=tuple(exact(capacity_factor * amount / UNIT) for amount in s.capacity)) for s in servers
    ]


@lru_cache(maxsize=2)
def _coverage(scale: int) -> Callable[[float, float], object]:
    allocator = Allocator(PAPER_MODEL)
    for server in city_servers(scale):
        allocator.apply(Describe(server))
    return allocator.coverage.servers.covering


class Population:
    """Users join at covered positions until there are enough; then one at random leaves for each join."""

    def __init__(
        self, users: int, scale: int, covered: Callable[[float, float], object] | None = None, name: str = "user"
    ) -> None:
        self.users, self._sites, self._name = users, BASE_SITES * scale, name
        self._covered = covered or _coverage(scale)
        self._random = Random(name)
        self._present = array("q")
        self._joined = 0

    def _id(self, number: int) -> str:
        return f"{self._name}-{number:08}"

    def spot(self) -> Spot:
        while not self._covered(*(spot := random_spot(self._random, self._sites))):
            pass
        return spot

    def steps(self, count: int) -> Iterator[Step]:
        present = self._present
        for _ in range(count):
            if len(present) < self.users:
                self._joined += 1
                present.append(self._joined)
                yield self._id(self._joined), self.spot()
            else:
                pick = self._random.randrange(len(present))
                present[pick], present[-1] = present[-1], present[pick]
                yield self._id(present.pop()), None


def event(step: Step, seq: int) -> dict[str, object]:
    user, spot = step
    where = {"lat": spot[0], "lon": spot[1]} if spot else {}
    return {"type": "join" if spot else "leave", "user": user, **where, "boot": "bench", "seq": seq}
