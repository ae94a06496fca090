"""An upper bound on the users' total QoE, at moments spread over a run. No policy can exceed it."""

from collections import Counter, defaultdict
from itertools import pairwise
from typing import NamedTuple

from edgealloc.core.allocator import Allocator
from edgealloc.core.entities import Server
from edgealloc.core.model import Amounts, Model
from edgealloc_sim.offline.program import Program

_MOST_MOMENTS = 40
_MOST_GROUPS = 5_000  # beyond so many, who can reach which server is relaxed too, or the solver would take minutes
_GROUPS_AN_EVENT = 8  # noting a moment may cost no more than the events since the last one


class Moment(NamedTuple):
    """All that the bound needs to know of one moment, with the QoE that the policy had reached."""

    t: float
    qoe: float
    groups: Counter[tuple[tuple[Server, ...], int]]  # users, by their servers and their highest level
    capacities: dict[Server, Amounts]


class Bound:
    """Notes evenly spaced moments of a run whose length is not known beforehand."""

    def __init__(self, allocator: Allocator) -> None:
        self._allocator = allocator
        self._moments: list[Moment] = []
        self._every_s, self._next, self._events = 0.125, 0.0, 0

    def pass_time(self, now: float, until: float) -> None:
        """What stands now lasts until then."""
        allocator = self._allocator
        self._events += 1
        if until < self._next or (self._moments and _GROUPS_AN_EVENT * self._events < len(allocator.groups)):
            return
        groups: Counter[tuple[tuple[Server, ...], int]] = Counter()
        for group in allocator.groups.values():  # rooms may be split, too
            groups[group.servers, group.kind.top] += group.size
        usable = {server: server.capacity for server in allocator.servers.values() if server.open or server.size}
        self._moments.append(Moment(now, allocator.total_qoe, groups, usable))
        if len(self._moments) > _MOST_MOMENTS:
            self._moments, self._every_s = self._moments[::2], 2 * self._every_s
        self._next, self._events = until + self._every_s, 0

    def share(self, end: float) -> float | None:
        """Return the policy's QoE as a share of the bound, over the moments."""
        spans = [b - a for a, b in pairwise([*(moment.t for moment in self._moments), end])]
        moments = [(moment, span) for moment, span in zip(self._moments, spans, strict=True) if span]
        most = sum(span * _most_qoe(self._allocator.model, moment) for moment, span in moments)
        return sum(span * moment.qoe for moment, span in moments) / most if most > 0 else None


def _most_qoe(model: Model, moment: Moment) -> float:
    """Return the best total if users could be divided among servers and levels, and changes were free."""
    program, qoe = Program(), dict[int, float]()
    reach: dict[object, Counter[tuple[Server, int]]] = defaultdict(Counter)
    sizes: Counter[object] = Counter()
    for (servers, top), users in moment.groups.items():
        key: object = top if len(moment.groups) > _MOST_GROUPS else (servers, top)
        sizes[key] += users * bool(servers)
        reach[key].update({(server, top): users for server in servers if server in moment.capacities})
    entering: dict[tuple[Server, int], list[int]] = defaultdict(list)
    for key, places in reach.items():
        flows = {place: program.variable(users, whole=False) for place, users in places.items()}
        program.row(dict.fromkeys(flows.values(), 1), high=sizes[key])
        for place, flow in flows.items():
            entering[place].append(flow)
    counts: dict[Server, dict[int, int]] = defaultdict(dict)  # the variables for users at a level, with that level
    for (server, top), inflows in entering.items():
        limits = model.limits(moment.capacities[server])
        own = {program.variable(limits[level], whole=False): level for level in range(top + 1)}
        program.row(dict.fromkeys(inflows, 1) | dict.fromkeys(own, -1), 0, 0)
        counts[server] |= own
        qoe |= {count: model.levels[level].qoe for count, level in own.items()}
    for server, own in counts.items():
        for resource, have in enumerate(moment.capacities[server]):
            if have:  # as shares, which the solver's tolerances suit
                program.row({count: model.levels[lv].demand[resource] / have for count, lv in own.items()}, high=1)
    return found[0] if qoe and (found := program.relax(qoe)) else 0.0
