"""Keeping the HTTP connections within the process's limit of open files."""

import contextlib
import sys
from collections.abc import Callable
from itertools import islice

from aiohttp import web

_RESERVE = 64  # files for the broker, the state and the libraries
_MOST_FILES = 1 << 20


def raise_file_limit() -> int:
    """Raise the soft limit as far as the hard one allows, and return it."""
    if sys.platform == "win32":
        return 512  # of select()
    import resource

    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    for wanted in (_MOST_FILES if hard == resource.RLIM_INFINITY else min(hard, _MOST_FILES), 10_240):  # macOS's most
        if wanted > soft:
            with contextlib.suppress(ValueError, OSError):
                resource.setrlimit(resource.RLIMIT_NOFILE, (wanted, hard))
                return wanted
    return soft


class Connections:
    """Closes idle connections when the files run short. A player opens another when it next asks."""

    def __init__(self, files: int, complain: Callable[[str], None]) -> None:
        self._files, self._complain = files, complain
        self.limit = max(files * 3 // 4 - _RESERVE, 8)  # the rest is for those that are coming or closing
        self.busy: set[web.RequestHandler] = set()  # those with a request under way
        self._server: web.Server | None = None
        self._space = self.limit  # at least; counting the connections is slow

    @property
    def open(self) -> list[web.RequestHandler]:
        """The oldest first."""
        return [each for each in self._server.connections if each.transport] if self._server else []

    def accepting(self, server: web.Server) -> None:
        self._server, self._space = server, self._space - 1
        if self._space >= 0:
            return
        connections = self.open
        excess = max(len(connections) - self.limit * 9 // 10, 0)
        for connection in islice((each for each in connections if each not in self.busy), excess):
            connection.force_close()
        self._space = self.limit - len(connections) + excess
        if excess:
            self._complain(
                f"closing idle connections, since this process may open only {self._files} files; "
                "raise its hard limit (ulimit -Hn, or LimitNOFILE)"
            )
