"""Who covers whom: spatial indexes of servers and of users, and the users that name their servers."""

import math
from collections.abc import Iterable, Sequence
from itertools import chain, islice, pairwise
from struct import Struct
from typing import Generic, Protocol, TypeVar

import numpy as np

from .entities import User, by_number
from .geometry import Cells, Floats, chord, point, points
from .model import Disc

_SERVER_SIDE_M = 200.0
_USER_SIDE_M = 400.0
_BALL = Struct("4d")  # a disc's centre in space, and its radius as a chord
_EMPTY = (), b""


class Numbered(Protocol):
    number: int


S = TypeVar("S", bound=Numbered)


class ServerGrid(Generic[S]):
    """Discs in tiers of grids, each four times coarser than the last, so a disc lies in few cells.

    A cell holds its servers and, packed side by side, their discs. In a large city each further object
    that is read costs a miss in the processor's cache.
    """

    def __init__(self) -> None:
        self._tiers: dict[int, tuple[Cells, dict[int, tuple[tuple[S, ...], bytes]]]] = {}

    @staticmethod
    def _tier(disc: Disc) -> int:
        return math.ceil(math.log(max(disc.radius_m / (2 * _SERVER_SIDE_M), 1.0), 4))

    def add(self, server: S, disc: Disc) -> None:
        tier, ball = self._tier(disc), _BALL.pack(*point(disc.lat, disc.lon), chord(disc.radius_m))
        if tier not in self._tiers:
            self._tiers[tier] = Cells(_SERVER_SIDE_M * 4**tier), {}
        cells, grid = self._tiers[tier]
        for cell in cells.under(disc):
            servers, balls = grid.get(cell, _EMPTY)
            grid[cell] = (*servers, server), balls + ball

    def remove(self, server: S, disc: Disc) -> None:
        tier = self._tier(disc)
        cells, grid = self._tiers[tier]
        for cell in cells.under(disc):
            servers, balls = grid.pop(cell)
            if len(servers) > 1:
                i = servers.index(server)
                grid[cell] = servers[:i] + servers[i + 1 :], balls[: i * _BALL.size] + balls[(i + 1) * _BALL.size :]
        if not grid:
            del self._tiers[tier]

    def covering(self, lat: float, lon: float) -> tuple[S, ...]:
        """Return the servers that cover a position, by number."""
        (x, y, z), hypot = point(lat, lon), math.hypot
        found: list[S] = []
        for cells, grid in self._tiers.values():
            servers, balls = grid.get(cells.at(lat, lon), _EMPTY)
            for i, (a, b, c, reach) in enumerate(_BALL.iter_unpack(balls)):
                if hypot(x - a, y - b, z - c) <= reach:
                    found.append(servers[i])
        found.sort(key=by_number)
        return tuple(found)

    def covering_many(self, lats: Floats, lons: Floats) -> list[tuple[S, ...]]:
        """Return `covering` for each position. It is quickest for positions that are near each other."""
        servers: list[S] = []
        balls: list[bytes] = []
        pairs = [np.zeros((2, 0), dtype=np.int64)]  # of a position, and a server in its cell
        for cells, grid in self._tiers.values():
            distinct, which = np.unique(cells.at_many(lats, lons), return_inverse=True)
            held = [grid.get(cell, _EMPTY) for cell in distinct.tolist()]
            sizes = np.array([len(each) for each, _ in held], dtype=np.int64)
            ends, counts = len(servers) + np.cumsum(sizes)[which], sizes[which]
            candidates = np.repeat(ends - np.cumsum(counts), counts) + np.arange(counts.sum())
            pairs.append(np.stack([np.repeat(np.arange(len(lats)), counts), candidates]))
            servers += chain.from_iterable(each for each, _ in held)
            balls += (packed for _, packed in held)
        whose, candidates = np.concatenate(pairs, axis=1)
        *centres, reach = np.frombuffer(b"".join(balls)).reshape(-1, 4).T
        axes = zip(points(lats, lons).T, centres, strict=True)
        margin = reach[candidates] - np.sqrt(sum((here[whose] - centre[candidates]) ** 2 for here, centre in axes))
        numbers = np.array([server.number for server in servers], dtype=np.int64)
        hits = np.flatnonzero(margin >= 0)
        places = np.unique(numbers, return_inverse=True)[1]
        hits = hits[np.argsort(whose[hits] * len(servers) + places[candidates[hits]], kind="stable")]
        flat = tuple(np.fromiter(servers, dtype=object, count=len(servers))[candidates[hits]].tolist())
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
        self._cells = Cells(_USER_SIDE_M)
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

    def add_many(self, users: list[User], lats: Floats, lons: Floats) -> None:
        for user, cell in zip(users, self._cells.at_many(lats, lons).tolist(), strict=True):
            neighbours = self._grid.setdefault(cell, [])
            user.slot = len(neighbours)
            neighbours.append(user)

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
        under = list(islice(self._cells.under(disc), len(self._grid) + 1))
        cells: Iterable[int] = under if len(under) <= len(self._grid) else self._grid
        centre, reach = point(disc.lat, disc.lon), chord(disc.radius_m)
        return [
            user
            for cell in cells
            for user in self._grid.get(cell, ())
            if math.dist(point(user.lat, user.lon), centre) <= reach
        ]
