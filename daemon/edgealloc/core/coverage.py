"""Who covers whom: spatial indexes of servers and of users, and the users that name their servers."""

import math
from array import array
from collections.abc import Iterable, Sequence
from itertools import chain, islice, pairwise
from typing import Generic, Protocol, TypeVar

import numpy as np

from .entities import User, by_number
from .geometry import Cells, Floats, Point, chord, point, points
from .model import Disc

_SIDE_M = 200.0


class Covering(Protocol):
    number: int
    point: Point
    reach: float


S = TypeVar("S", bound=Covering)


class ServerGrid(Generic[S]):
    """Discs in tiers of grids, each four times coarser than the last, so a disc lies in few cells.

    Beside a cell's servers are the stripes that each touches. In a large city, reading a server that
    turns out to be too far costs a miss in the processor's cache, and the stripes spare most of those.
    """

    def __init__(self) -> None:
        self._tiers: dict[int, tuple[Cells, dict[int, list[S]], dict[int, array[int]]]] = {}

    @staticmethod
    def _tier(disc: Disc) -> int:
        return math.ceil(math.log(max(disc.radius_m / (2 * _SIDE_M), 1.0), 4))

    def add(self, server: S, disc: Disc) -> None:
        server.point, server.reach = point(disc.lat, disc.lon), chord(disc.radius_m)
        tier = self._tier(disc)
        if tier not in self._tiers:
            self._tiers[tier] = Cells(_SIDE_M * 4**tier), {}, {}
        cells, grid, stripes = self._tiers[tier]
        for cell, touched in cells.under(disc):
            if cell not in grid:
                grid[cell], stripes[cell] = [], array("H")
            grid[cell].append(server)
            stripes[cell].append(touched)

    def remove(self, server: S, disc: Disc) -> None:
        server.reach = -1.0
        tier = self._tier(disc)
        cells, grid, stripes = self._tiers[tier]
        for cell, _ in cells.under(disc):
            index = grid[cell].index(server)
            del grid[cell][index], stripes[cell][index]
            if not grid[cell]:
                del grid[cell], stripes[cell]
        if not grid:
            del self._tiers[tier]

    def covering(self, lat: float, lon: float) -> tuple[S, ...]:
        """Return the servers that cover a position, by number."""
        here, dist = point(lat, lon), math.dist
        found: list[S] = []
        for cells, grid, stripes in self._tiers.values():
            cell, wanted = cells.within(lat, lon)
            if servers := grid.get(cell):
                near = [servers[i] for i, touched in enumerate(stripes[cell]) if touched & wanted == wanted]
                found += [server for server in near if dist(here, server.point) <= server.reach]
        found.sort(key=by_number)
        return tuple(found)

    def covering_many(self, lats: Floats, lons: Floats) -> list[tuple[S, ...]]:
        """Return `covering` for each position. It is quickest for positions that are near each other."""
        here = points(lats, lons)
        servers: list[S] = []
        pairs = [np.zeros((2, 0), dtype=np.int64)]  # of a position, and a server in its cell
        for cells, grid, _ in self._tiers.values():
            distinct, which = np.unique(cells.at_many(lats, lons), return_inverse=True)
            lists = [grid.get(cell, ()) for cell in distinct.tolist()]
            sizes = np.array([len(each) for each in lists], dtype=np.int64)
            ends, counts = len(servers) + np.cumsum(sizes)[which], sizes[which]
            candidates = np.repeat(ends - np.cumsum(counts), counts) + np.arange(counts.sum())
            pairs.append(np.stack([np.repeat(np.arange(len(lats)), counts), candidates]))
            servers += chain.from_iterable(lists)
        whose, candidates = np.concatenate(pairs, axis=1)
        table = np.array([(*s.point, s.reach, s.number) for s in servers]).reshape(-1, 5)[candidates]
        margin = table[:, 3] - np.linalg.norm(here[whose] - table[:, :3], axis=1)
        hits = np.flatnonzero(margin >= 0)
        hits = hits[np.lexsort((table[hits, 4], whose[hits]))]
        flat = tuple([servers[i] for i in candidates[hits].tolist()])
        bounds = np.searchsorted(whose[hits], np.arange(len(lats) + 1)).tolist()
        found = [flat[start:end] for start, end in pairwise(bounds)]
        # At the very edge numpy may round the other way, and the two must never disagree.
        for index in whose[np.abs(margin) < 1e-6].tolist():
            found[index] = self.covering(float(lats[index]), float(lons[index]))
        return found


def coordinates(users: Sequence[User]) -> tuple[Floats, Floats]:
    positions = np.array([user.position for user in users], dtype=complex)
    return positions.real, positions.imag


class UserGrid:
    """Finds the users that a change to one server can concern."""

    def __init__(self) -> None:
        self._cells = Cells(_SIDE_M)
        self._grid: dict[int, list[User]] = {}
        self._naming: dict[str, dict[User, None]] = {}

    def add(self, user: User) -> None:
        if user.named is not None:
            for name in user.named:
                self._naming.setdefault(name, {})[user] = None
            return
        users = self._grid.setdefault(self._cells.at(user.position.real, user.position.imag), [])
        user.slot = len(users)
        users.append(user)

    def fill(self, users: list[User]) -> list[User]:
        """Put users with positions into the empty grid. Return them cell by cell."""
        cells = self._cells.at_many(*coordinates(users))
        ordered: list[User] = np.array(users, dtype=object)[np.argsort(cells, kind="stable")].tolist()
        distinct, sizes = np.unique(cells, return_counts=True)
        remaining = iter(ordered)
        for cell, size in zip(distinct.tolist(), sizes.tolist(), strict=True):
            self._grid[cell] = list(islice(remaining, size))
            for slot, user in enumerate(self._grid[cell]):
                user.slot = slot
        return ordered

    def remove(self, user: User) -> None:
        if user.named is not None:
            for name in user.named:
                del self._naming[name][user]
                if not self._naming[name]:
                    del self._naming[name]
            return
        cell = self._cells.at(user.position.real, user.position.imag)
        users = self._grid[cell]
        last = users.pop()
        if last is not user:
            users[user.slot] = last
            last.slot = user.slot
        elif not users:
            del self._grid[cell]

    def naming(self, server_id: str) -> list[User]:
        return list(self._naming.get(server_id, ()))

    def within(self, disc: Disc) -> list[User]:
        if not self._grid:
            return []
        # A wide disc over a sparse map has more cells than there are occupied ones.
        under = [cell for cell, _ in islice(self._cells.under(disc), len(self._grid) + 1)]
        cells: Iterable[int] = under if len(under) <= len(self._grid) else self._grid
        centre, reach = point(disc.lat, disc.lon), chord(disc.radius_m)
        return [
            user
            for cell in cells
            for user in self._grid.get(cell, ())
            if math.dist(point(user.lat, user.lon), centre) <= reach
        ]
