"""The exact approaches. Both count users by server and level, and route groups of like users as a flow.

That is equivalent to the paper's binary for each user, server and level, and far smaller.
"""

import math
import time
from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from edgealloc.core.entities import Kind

from .problem import Answer, Placement, Problem
from .program import Program


class _Class(NamedTuple):
    """Users who are alike on one server."""

    kind: Kind
    level: int | None  # if it is given


class _Network:
    """The constraints. With `levels` each user's level is given; without, it is chosen."""

    def __init__(self, problem: Problem, levels: Sequence[int] | None) -> None:
        self.problem = problem
        program = self.program = Program()
        self.groups: dict[tuple[tuple[int, ...], tuple[float, ...], _Class], list[int]] = defaultdict(list)
        for user, covering in enumerate(problem.covering):
            if covering:
                alike = _Class(problem.kind(user), levels[user] if levels else None)
                self.groups[covering, problem.losses(user), alike].append(user)
        self.flows = []
        self.values: dict[int, float] = {}  # what each variable adds to the users' value
        inflows: dict[tuple[int, _Class], dict[int, int]] = defaultdict(dict)  # variables, with their upper bounds
        for (covering, losses, alike), users in self.groups.items():
            flows = {server: program.variable(len(users), whole=False) for server in covering}
            program.row(dict.fromkeys(flows.values(), 1), high=len(users))
            self.flows.append(flows)
            for (server, flow), loss in zip(flows.items(), losses, strict=True):
                inflows[server, alike][flow], self.values[flow] = len(users), -alike.kind.priority * loss
        self.counts: dict[int, dict[tuple[_Class, int], int]] = defaultdict(dict)  # by server, class and level
        for (server, alike), entering in inflows.items():
            limits = problem.model.limits(problem.capacity[server])
            choices = range(alike.kind.top + 1) if alike.level is None else [alike.level]
            counts = {(alike, lv): program.variable(min(limits[lv], sum(entering.values()))) for lv in choices}
            program.row(dict.fromkeys(entering, 1) | dict.fromkeys(counts.values(), -1), 0, 0)
            self.values |= {x: alike.kind.priority * problem.qoe[level] for (_, level), x in counts.items()}
            self.counts[server] |= counts
        for server in self.counts:
            for terms, capacity in self.capacity_rows(server):
                program.row(terms, high=capacity)

    def capacity_rows(self, server: int) -> Iterator[tuple[dict[int, int], int]]:
        # In the smallest whole numbers, which the solver's tolerances cannot blur.
        for needs, have in zip(zip(*self.problem.demand, strict=True), self.problem.capacity[server], strict=True):
            if unit := math.gcd(*needs):
                most = max(needs) * len(self.problem.users)
                yield {x: needs[lv] // unit for (_, lv), x in self.counts[server].items()}, min(have, most) // unit

    def placements(self, values: Sequence[int]) -> list[Placement]:
        places: dict[tuple[int, _Class], list[int]] = defaultdict(list)
        for server, counts in self.counts.items():
            for (alike, level), x in counts.items():
                places[server, alike] += [level] * values[x]
        placements: list[Placement] = [None] * len(self.problem.users)
        for ((_, _, alike), users), flows in zip(self.groups.items(), self.flows, strict=True):
            servers = [server for server, flow in flows.items() for _ in range(values[flow])]
            for user, server in zip(users, servers, strict=False):
                placements[user] = server, places[server, alike].pop()
        return placements


def optimal(problem: Problem, time_limit: float) -> Answer:
    network = _Network(problem, None)
    outcome = network.program.maximise(network.values, time_limit)
    return Answer(network.placements(outcome.values), outcome.proven, outcome.gap)


def upper_bound(problem: Problem, time_limit: float) -> float:
    """Return a value that no allocation exceeds: the optimum, if the solver proves it in time."""
    network = _Network(problem, None)
    return network.program.maximise(network.values, time_limit).bound


def icsoc18(problem: Problem, levels: Sequence[int], time_limit: float) -> Answer:
    """Serve the most users at their given levels, and then use the fewest servers."""
    deadline, network = time.monotonic() + time_limit, _Network(problem, levels)
    program = network.program
    everyone = {x: 1 for counts in network.counts.values() for x in counts.values()}
    first = program.maximise(everyone, time_limit)
    if not first.proven or not everyone:
        return Answer(network.placements(first.values), first.proven, first.gap)
    program.row(everyone, low=sum(first.values[x] for x in everyone))
    used = {server: program.variable(1) for server in network.counts}
    for server, switch in used.items():
        for terms, capacity in network.capacity_rows(server):
            program.row(terms | {switch: -capacity}, high=0)
    start = first.values + [int(any(first.values[x] for x in counts.values())) for counts in network.counts.values()]
    second = program.maximise(dict.fromkeys(used.values(), -1), max(0.01, deadline - time.monotonic()), start)
    return Answer(network.placements(second.values), second.proven, second.gap)
