"""Which servers are enough for a look's users. Whether they fit is a maximum flow, from needs to seats.

The cheapest such set is a set cover, so it is found greedily: take the server that most cuts the lack for its price
until none helps, and then drop each that the others can do without.
"""

import heapq
from collections import Counter, defaultdict
from collections.abc import Sequence
from itertools import accumulate, chain
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array
from scipy.sparse.csgraph import breadth_first_order, connected_components, maximum_flow

from .look import Look

Mask = NDArray[np.bool_]
_MOST_FLOW = 2**30  # the solver counts in 32-bit integers
_EDGES_TO_SPEND = 2_000_000  # on trying to drop servers, so that a look at a large fleet stays quick


class Shortage(NamedTuple):
    """What a set of servers leaves undone. Its masks show one side of a minimum cut."""

    lack: NDArray[np.int64]  # for each need
    needs: Mask  # those to which one more seat would bring relief, if only by making room for another
    servers: Mask  # that these can reach, all of them full
    residual: csr_array


class Flows:
    """One look as a network. Its nodes are the source, the needs, the servers and the sink, in that order."""

    def __init__(self, look: Look, spare: float) -> None:
        self._look, self._spare = look, spare
        # Those who are bound need their host. Those who are still to come are like the present ones, but free.
        asked: dict[tuple[int, ...], float] = defaultdict(float)
        by_reach, self._alone = [0.0] * len(look.reaches), [0.0] * len(look.reaches)  # the latter without rooms
        for need, count in look.needs:
            by_reach[need.reach] += need.seats * count * (spare + (not need.bound))
            if need.bound and need.host is not None:
                asked[need.host,] += need.seats * count
            elif not need.room:
                self._alone[need.reach] += need.seats * count
        reaches, amounts = [*look.reaches, *asked], np.array([*by_reach, *asked.values()])
        unit = min(1000.0, _MOST_FLOW // max(1.0, float(amounts.sum())))  # of flow, in a seat
        self._demand = np.rint(amounts * unit).astype(np.int64)
        seats = np.array([machine.seats for machine in look.machines])
        self._seats = np.minimum(np.rint(seats * unit), _MOST_FLOW).astype(np.int64)
        self._costs = [max(machine.cost_per_hour, 1e-9) for machine in look.machines]
        ends = np.array([0, *accumulate(map(len, reaches))], dtype=np.int32)
        targets = np.fromiter(chain.from_iterable(reaches), np.int32)
        self._reach = csr_array((np.ones(len(targets), np.int8), targets, ends), shape=(len(reaches), len(seats)))
        self._reach.sort_indices()
        self._reached_by = self._reach.tocsc()

    def _shortage(self, on: Mask) -> Shortage:
        needs, servers = self._reach.shape
        reach, sink = self._reach, 1 + needs + servers
        to_sink = needs + reach.nnz  # where the servers' edges begin
        ends = np.r_[0, needs + reach.indptr, to_sink + 1 : to_sink + servers + 1, to_sink + servers]
        targets = np.r_[1 : needs + 1, 1 + needs + reach.indices, np.full(servers, sink)]
        limits = np.r_[self._demand, np.where(on[reach.indices], _MOST_FLOW, 0), self._seats * on]
        network = csr_array(tuple(part.astype(np.int32) for part in (limits, targets, ends)), shape=(sink + 1,) * 2)
        network.eliminate_zeros()
        residual = network - maximum_flow(network, 0, sink).flow
        reached = np.zeros(sink + 1, bool)
        reached[breadth_first_order(residual, 0, return_predecessors=False)] = True
        lack, first = np.zeros(needs, np.int64), slice(residual.indptr[1])
        lack[residual.indices[first] - 1] = residual.data[first]
        return Shortage(lack, reached[1 : needs + 1], reached[needs + 1 : sink], residual)

    def cheapest(self, given: Sequence[int], *tiers: Sequence[int]) -> set[int]:
        """Return servers from the tiers that serve as many, beside the given ones, as all of them would.

        A later tier is used only for what the earlier ones cannot do. Within one, the earlier of equals is preferred.
        """
        on, offered = np.zeros(len(self._seats), bool), list(chain(*tiers))
        if not offered:
            return set()
        on[list(given)] = True
        shortage = self._shortage(on)
        for tier in tiers:
            while chosen := self._most_helpful([server for server in tier if not on[server]], shortage):
                on[chosen] = True
                shortage = self._shortage(on)
        by_preference = [server for tier in tiers for server in sorted(tier, key=self._costs.__getitem__)]
        self._drop(on, [server for server in reversed(by_preference) if on[server]], int(shortage.lack.sum()))
        if any(need.room for need, _ in self._look.needs):
            self._house_rooms(on, by_preference)
        return {server for server in offered if on[server]}

    def _most_helpful(self, servers: Sequence[int], shortage: Shortage) -> list[int]:
        """Return the best servers to add, for as long as their gains can be told without another flow."""
        left = (self._demand * shortage.needs).astype(float)
        within_reach = left @ self._reach
        servers = [server for server in servers if within_reach[server] and self._seats[server]]
        if not servers:
            return []
        # Needs that share full servers make up an area, whose lack a seat for any of them would cut.
        inner = 1 + np.flatnonzero(np.r_[shortage.needs, shortage.servers])
        count, labels = connected_components(shortage.residual[inner][:, inner], directed=False)
        area = np.zeros(len(left), int)
        area[shortage.needs] = labels[: shortage.needs.sum()]
        lack, touched = np.bincount(area, shortage.lack, count), np.zeros(count, bool)
        offers = sorted((-self._seats[s] / self._costs[s], rank, s) for rank, s in enumerate(servers))
        chosen = []
        while offers:
            _, rank, server = heapq.heappop(offers)
            needs = self._reached_by.indices[self._reached_by.indptr[server] : self._reached_by.indptr[server + 1]]
            areas = np.unique(area[needs[shortage.needs[needs]]])
            asked, lacking = left[needs].sum(), lack[areas].sum()
            gain = min(self._seats[server], asked, lacking)
            if offers and (offer := (-gain / self._costs[server], rank, server)) > offers[0] and gain:
                heapq.heappush(offers, offer)  # it is worth less than was hoped
            elif gain == self._seats[server] or (gain and not touched[areas].any()):
                chosen.append(server)
                left[needs] *= 1 - gain / asked
                lack[areas] *= 1 - gain / lacking
                touched[areas] = True
        return chosen

    def _drop(self, on: Mask, servers: Sequence[int], lack: int) -> None:
        """Switch off, in this order, each server without which the lack is no greater."""
        tries, served = _EDGES_TO_SPEND // (self._reach.nnz + 1), self._demand.sum() - lack
        needed = np.zeros(len(on), bool)
        for server in servers:
            if needed[server] or not tries or self._seats @ on - self._seats[server] < served:
                continue
            on[server], tries = False, tries - 1
            without = self._shortage(on)
            if lost := without.lack.sum() - lack:
                on[server] = True
                needed |= without.servers & (self._seats > self._seats[server] - lost)  # the same cut shows that

    def _house_rooms(self, on: Mask, offered: Sequence[int]) -> None:
        """A flow may split a room. So pack them whole, with the spare share of rooms, and add what that takes."""
        look, rank = self._look, {server: place for place, server in enumerate(offered)}
        reaches = self._reach[: len(look.reaches)]
        taken_anyway = (self._alone * (reaches @ on.astype(int) == 1)) @ reaches * on  # by users who have no choice
        free = [
            machine.seats + 1e-6 - taken for machine, taken in zip(look.machines, taken_anyway.tolist(), strict=True)
        ]
        homeless: Counter[tuple[float, int]] = Counter()  # by size and reach
        coming: dict[float, float] = {}  # by size, the fraction of a room that is still to come
        placed = [(need, count) for need, count in look.needs if need.seats and (need.room or need.bound)]
        for need, count in sorted(placed, key=lambda pair: not pair[0].bound):
            staying = 0
            if need.host is not None and (need.bound or on[need.host]):
                staying = count if need.bound else max(0, min(count, int(free[need.host] / need.seats)))
                free[need.host] -= staying * need.seats
            if need.room:
                more, coming[need.seats] = divmod(coming.get(need.seats, 0) + count * self._spare, 1)
                homeless[need.seats, need.reach] += count - staying + int(more)
        for (seats, reach), count in sorted((+homeless).items(), reverse=True):
            able = [s for s in look.reaches[reach] if free[s] >= seats and (on[s] or s in rank)]
            for host in sorted(able, key=lambda s: (0, free[s]) if on[s] else (1, rank[s])):  # tightest, then cheapest
                if taken := min(count, int(free[host] / seats)):
                    on[host], free[host], count = True, free[host] - taken * seats, count - taken
