"""The paper's heuristic baselines. docs/research.md says where we had to choose a reading."""

import math
from collections.abc import Callable, Sequence
from operator import add, le, sub
from random import Random

from .problem import Placement, Problem

_TENANCY_BASE = 0.95
Choose = Callable[[list[int]], int]


class _Spare:
    """What each server has left, while a baseline hands it out."""

    def __init__(self, problem: Problem) -> None:
        self._demand = problem.demand
        self.free = list(problem.capacity)

    def fits(self, server: int, level: int) -> bool:
        return all(map(le, self._demand[level], self.free[server]))

    def take(self, server: int, level: int) -> Placement:
        self.free[server] = tuple(map(sub, self.free[server], self._demand[level]))
        return server, level

    def give(self, server: int, level: int) -> None:
        self.free[server] = tuple(map(add, self.free[server], self._demand[level]))


def _one_pass(problem: Problem, spare: _Spare, choose_server: Choose, choose_level: Choose) -> list[Placement]:
    placements: list[Placement] = [None] * len(problem.users)
    for user, covering in enumerate(problem.covering):
        if candidates := [server for server in covering if spare.fits(server, 0)]:
            server = choose_server(candidates)
            levels = [level for level in range(problem.kind(user).top + 1) if spare.fits(server, level)]
            placements[user] = spare.take(server, choose_level(levels))
    return placements


def at_random(problem: Problem, random: Random) -> list[Placement]:
    return _one_pass(problem, _Spare(problem), random.choice, random.choice)


def icsoc19(problem: Problem) -> list[Placement]:
    spare, volume = _Spare(problem), problem.model.volume
    return _one_pass(problem, spare, lambda servers: max(servers, key=lambda s: volume(spare.free[s])), max)


def tpds20(problem: Problem, levels: Sequence[int], random: Random) -> list[Placement]:
    """Play best responses. Lowering the system's cost is raising the sum of the servers' discounts."""
    spare, users = _Spare(problem), range(len(problem.users))
    share = [0.0] + [min(1.0, -math.log(y, _TENANCY_BASE) / 100) for y in range(1, len(users) + 2)]
    volumes = [problem.model.volume(demand) for demand in problem.demand]
    tenants, load = [0] * len(problem.servers), [0.0] * len(problem.servers)
    covered: list[list[int]] = [[] for _ in problem.servers]
    for user in users:
        for server in problem.covering[user]:
            covered[server].append(user)

    def change(server: int, step: int, volume: float) -> float:
        return (load[server] + step * volume) * share[tenants[server] + step] - load[server] * share[tenants[server]]

    homes: list[int | None] = [None] * len(users)
    # Drawing from those who might improve, until one can, is drawing evenly from those who can.
    unsure, listed = list(users), set(users)
    while unsure:
        pick = random.randrange(len(unsure))
        unsure[pick], unsure[-1] = unsure[-1], unsure[pick]
        user = unsure.pop()
        listed.remove(user)
        home, level = homes[user], levels[user]
        volume = volumes[level]
        offers = {s: change(s, 1, volume) for s in problem.covering[user] if s != home and spare.fits(s, level)}
        if not offers:
            continue
        best = max(offers, key=offers.__getitem__)
        if home is not None and offers[best] + change(home, -1, volume) <= 1e-9 * volume:
            continue
        spare.take(best, level)
        if home is not None:
            spare.give(home, level)
        homes[user] = best
        for touched, step in ((best, 1), (home, -1)):
            if touched is not None:
                tenants[touched] += step
                load[touched] += step * volume
                unsure += [other for other in covered[touched] if other not in listed]
                listed.update(covered[touched])
    return [None if home is None else (home, level) for home, level in zip(homes, levels, strict=True)]
