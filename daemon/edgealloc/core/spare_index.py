"""Servers in the order of their spare capacity."""

from collections.abc import Sequence

from sortedcontainers import SortedDict

from .entities import Server, by_spare

Rank = tuple[int, float, int]  # `by_spare`, and then the earlier server


class SpareIndex:
    """The sorted servers. An entry is brought up to date when the index is read, since most events never read it."""

    def __init__(self) -> None:
        self._sorted: SortedDict[Rank, Server] = SortedDict()
        self._entered: dict[Server, Rank] = {}
        self.stale: dict[Server, None] = {}

    def in_order(self) -> Sequence[Server]:
        """Return all servers, the one with least spare capacity first."""
        for server in list(self.stale):
            self.forget(server)
            rank = self._entered[server] = server.levels_with_newcomer, server.spare, -server.number
            self._sorted[rank] = server
        return self._sorted.values()

    def forget(self, server: Server) -> None:
        self.stale.pop(server, None)
        if rank := self._entered.pop(server, None):
            del self._sorted[rank]

    def most_spare(self, servers: Sequence[Server], total: int) -> Server:
        """Return the one of these servers with most spare capacity; of equals, the first by number."""
        # Of k servers among n, one is met about n / k places from the top of the index.
        if len(servers) ** 2 > total:
            for _, server in zip(servers, reversed(self.in_order()), strict=False):
                if server in servers:
                    return server
        return max(servers, key=by_spare)
