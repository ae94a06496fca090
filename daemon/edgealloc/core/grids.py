"""Spatial indexes: which servers cover a position, and which users a server's disc can concern."""

import math
from collections.abc import Iterable, Iterator
from itertools import islice
from typing import Generic, TypeVar

from .entities import User, by_number
from .geometry import Cells, Point, chord, point
from .model import EVERY_SERVER, Disc

_SERVER_SIDE_M = 200.0
_USER_SIDE_M = 400.0
S = TypeVar("S")  # a server, or anything with its `number`


class ServerGrid(Generic[S]):
    """Discs in tiers of grids, each four times coarser than the last, so a disc lies in few cells."""

    def __init__(self) -> None:
        self._tiers: dict[int, tuple[Cells, dict[int, list[tuple[S, Point, float]]]]] = {}

    @staticmethod
    def _tier(disc: Disc) -> int:
        return math.ceil(math.log(max(disc.radius_m / (2 * _SERVER_SIDE_M), 1.0), 4))

    def add(self, server: S, disc: Disc) -> None:
        tier, entry = self._tier(disc), (server, point(disc.lat, disc.lon), chord(disc.radius_m))
        if tier not in self._tiers:
            self._tiers[tier] = Cells(_SERVER_SIDE_M * 4**tier), {}
        cells, grid = self._tiers[tier]
        for cell in cells.under(disc):
            grid.setdefault(cell, []).append(entry)

    def remove(self, server: S, disc: Disc) -> None:
        cells, grid = self._tiers[self._tier(disc)]
        for cell in cells.under(disc):
            if others := [entry for entry in grid.pop(cell) if entry[0] is not server]:
                grid[cell] = others

    def covering(self, lat: float, lon: float) -> tuple[S, ...]:
        """Return the servers that cover a position, by number."""
        here, found = point(lat, lon), []
        for cells, grid in self._tiers.values():
            for server, centre, reach in grid.get(cells.at(lat, lon), ()):
                if math.dist(here, centre) <= reach:
                    found.append(server)
        return tuple(sorted(found, key=by_number))


class UserGrid:
    """Users by the cell of their position, or by each server that they name."""

    def __init__(self) -> None:
        self._cells = Cells(_USER_SIDE_M)
        self._lots: dict[int | str, dict[User, None]] = {}
        self.names = 0  # over all users
        self.distinct_names = 0

    def _keys(self, user: User) -> Iterable[int | str]:
        return (self._cells.at(*user.where),) if isinstance(user.where, tuple) else user.where

    def add(self, user: User) -> None:
        for key in self._keys(user):
            if key not in self._lots:
                self._lots[key] = {}
                self.distinct_names += isinstance(key, str)
            self._lots[key][user] = None
        if not isinstance(user.where, tuple):
            self.names += len(user.where)

    def remove(self, user: User) -> None:
        for key in self._keys(user):
            del self._lots[key][user]
            if not self._lots[key]:
                del self._lots[key]
                self.distinct_names -= isinstance(key, str)
        if not isinstance(user.where, tuple):
            self.names -= len(user.where)

    def is_named(self, server_id: str) -> bool:
        return server_id in self._lots

    def naming(self, server_id: str) -> list[User]:
        return [*self._lots.get(server_id, ()), *self._lots.get(EVERY_SERVER, ())]

    def within(self, disc: Disc) -> Iterator[User]:
        """Yield the users under a disc. The grid may change between two of them."""
        # A wide disc over a sparse map has more cells than there are occupied ones.
        cells = list(islice(self._cells.under(disc), len(self._lots) + 1))
        if len(cells) > len(self._lots):
            cells = [key for key in self._lots if isinstance(key, int)]
        centre, reach = point(disc.lat, disc.lon), chord(disc.radius_m)
        for cell in cells:
            for user in list(self._lots.get(cell, ())):
                if isinstance(user.where, tuple) and math.dist(point(*user.where), centre) <= reach:
                    yield user
