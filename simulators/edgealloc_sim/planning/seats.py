"""Capacity as seats at the goal's level, and the cheapest seats that would do under a perfect policy."""

import math
from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from itertools import pairwise

from msgspec.structs import replace

from edgealloc.core.model import Amounts, Model, ServerSpec
from edgealloc.scaling.look import part_of_a_seat
from edgealloc_sim.offline.program import Program

from .demand import Crowd

Extra = Counter[str]  # seats added to each server
_FREE = 0.001


class Seats:
    """Converts between a server's capacity and its seats at the goal's level."""

    def __init__(self, model: Model, servers: Sequence[ServerSpec], level: int) -> None:
        self._model, self._demand = model, model.levels[level].demand
        self.servers = {server.id: server for server in servers}
        self.present = {server.id: model.limits(server.capacity)[level] for server in servers}
        # What is free still counts a little, so that no more of it is added than is needed.
        least = min(filter(None, (server.cost_per_hour for server in servers)), default=1.0)
        self.weights = {server.id: server.cost_per_hour / least or _FREE for server in servers}

    def added(self, name: str, extra: int) -> Amounts:
        """Return the least of each resource that gives a server so many more seats."""
        seats = self.present[name] + extra
        return tuple(
            max(0, seats * need - have) for need, have in zip(self._demand, self.servers[name].capacity, strict=True)
        )

    def cost(self, name: str, extra: int) -> float:
        return self.weights[name] * self._model.volume(self.added(name, extra))

    def binding(self, name: str) -> list[str]:
        """Return the resources that limit the server's seats as it is."""
        return [resource for resource, amount in zip(self._model.resources, self.added(name, 1), strict=True) if amount]

    def fleet(self, extra: Mapping[str, int]) -> list[ServerSpec]:
        return [
            replace(
                server,
                capacity=tuple(map(sum, zip(server.capacity, self.added(name, extra.get(name, 0)), strict=True))),
            )
            for name, server in self.servers.items()
        ]

    def cheapest(self, crowds: Sequence[tuple[float, Crowd]], share: float) -> Extra:
        """Solve the linear program. No seat is cheaper than the one before, so its answer is nearly whole."""
        program, prices = Program(), dict[int, float]()
        most = max((crowd.total() for _, crowd in crowds), default=0)
        bought: dict[str, list[int]] = {}
        served: dict[int, float] = {}
        total_s = sum(seconds * crowd.total() for seconds, crowd in crowds)
        reachable = 0.0
        for seconds, crowd in crowds:
            loads: dict[str, dict[int, float]] = defaultdict(dict)
            for (servers, level), users in crowd.items():
                flows = {name: program.variable(users, whole=False) for name in servers}
                if flows:
                    program.row(dict.fromkeys(flows.values(), 1), users if share == 1 else 0, users)
                    reachable += seconds * users / total_s
                for name, flow in flows.items():
                    loads[name][flow], served[flow] = self._part_of_a_seat(level), seconds / total_s
            for name, load in loads.items():
                if name not in bought:
                    stretches = list(pairwise(self._bends(name, most)))
                    bought[name] = [program.variable(b - a, whole=False) for a, b in stretches]
                    for variable, (a, b) in zip(bought[name], stretches, strict=True):
                        prices[variable] = -(self.cost(name, b) - self.cost(name, a)) / (b - a)
                program.row(load | dict.fromkeys(bought[name], -1), high=self.present[name])
        if share < 1 and served:
            program.row(
                {flow: weight * most for flow, weight in served.items()}, low=min(share, reachable - 1e-9) * most
            )
        _, values = program.relax(prices) or (0, [0.0] * program.size)
        return +Counter({name: round(sum(values[x] for x in variables)) for name, variables in bought.items()})

    def _part_of_a_seat(self, level: int) -> float:
        return part_of_a_seat(self._model.levels[level].demand, self._demand)

    def _bends(self, name: str, most: int) -> list[int]:
        """Return the numbers of added seats at which one more resource runs out."""
        ends = [
            have / need - self.present[name]
            for have, need in zip(self.servers[name].capacity, self._demand, strict=True)
            if need
        ]
        return sorted({0, most, *(min(most, side(end)) for end in ends for side in (math.floor, math.ceil))})
