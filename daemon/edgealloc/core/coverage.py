"""Who covers whom: spatial indexes of servers and of users, and the users that name their servers."""

import math
from bisect import insort
from collections.abc import Iterable
from itertools import islice
from typing import Generic, Protocol, TypeVar

from .entities import User, by_number
from .geometry import Cells, Point, chord, point
from .model import Disc

_SIDE_M = 200.0


class Covering(Protocol):
    number: int
    point: Point
    reach: float


S = TypeVar("S", bound=Covering)


class ServerGrid(Generic[S]):
    """Discs in tiers of grids, each four times coarser than the last, so a disc lies in few cells."""

    def __init__(self) -> None:
        self._tiers: dict[int, tuple[Cells, dict[int, list[S]]]] = {}

    @staticmethod
    def _tier(disc: Disc) -> int:
        return math.ceil(math.log(max(disc.radius_m / (2 * _SIDE_M), 1.0), 4))

    def add(self, server: S, disc: Disc) -> None:
        server.point, server.reach = point(disc.lat, disc.lon), chord(disc.radius_m)
        tier = self._tier(disc)
        if tier not in self._tiers:
            self._tiers[tier] = Cells(_SIDE_M * 4**tier), {}
        cells, grid = self._tiers[tier]
        for cell in cells.under(disc):
            insort(grid.setdefault(cell, []), server, key=by_number)

    def remove(self, server: S, disc: Disc) -> None:
        server.reach = -1.0
        tier = self._tier(disc)
        cells, grid = self._tiers[tier]
        for cell in cells.under(disc):
            grid[cell].remove(server)
            if not grid[cell]:
                del grid[cell]
        if not grid:
            del self._tiers[tier]

    def covering(self, lat: float, lon: float) -> tuple[S, ...]:
        """Return the servers that cover a position, by number."""
        here, dist = point(lat, lon), math.dist
        found: list[S] = []
        for cells, grid in self._tiers.values():
            found += [s for s in grid.get(cells.at(lat, lon), ()) if dist(here, s.point) <= s.reach]
        if len(self._tiers) > 1:
            found.sort(key=by_number)
        return tuple(found)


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
        users = self._grid.setdefault(self._cells.at(user.lat, user.lon), [])
        user.slot = len(users)
        users.append(user)

    def remove(self, user: User) -> None:
        if user.named is not None:
            for name in user.named:
                del self._naming[name][user]
                if not self._naming[name]:
                    del self._naming[name]
            return
        cell = self._cells.at(user.lat, user.lon)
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
        # A wide disc over a sparse map has more cells than there are occupied ones.
        under = list(islice(self._cells.under(disc), len(self._grid) + 1))
        cells: Iterable[int] = under if len(under) <= len(self._grid) else self._grid
        centre, reach = point(disc.lat, disc.lon), chord(disc.radius_m)
        return [
            user
            for cell in cells
            for user in self._grid.get(cell, ())
            if math.dist(point(user.lat, user.lon), centre) <= reach
        ]
