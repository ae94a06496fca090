"""When a shared gateway writes to its notebook."""

import asyncio
from collections.abc import Callable
from itertools import islice

from edgealloc.protocol.sharing import Entry, StampClock
from edgealloc.system.errors import EdgeallocError

from ._notebook import Notebook
from ._replica import Replica
from ._requests import Pending

_EVERY_S, _AFTER_FAILURE_S = 0.25, 10.0
_AT_ONCE = 500


class Keeper:
    """Writes a request before its caller is told that it will take effect, and all else in the background."""

    def __init__(
        self, notebook: Notebook, replica: Replica, stamps: StampClock, on_error: Callable[[str], None]
    ) -> None:
        self.notebook, self._replica, self._on_error = notebook, replica, on_error
        self.changed: dict[str, None] = {}  # users
        self.kept: set[int] = set()  # receipts
        self._answered: list[int] = []
        self.failures = 0
        self._stamps = stamps
        self._saved_ahead_us = stamps.ahead_us = max(notebook.read("clock", int), default=0)

    def keep(self, request: Pending) -> bool:
        try:
            self.notebook.write("requests", [(request.receipt, request.event)])
        except EdgeallocError as error:
            self._failed(error)
            return False
        self.kept.add(request.receipt)
        return True

    def answered(self, receipt: int) -> None:
        if receipt in self.kept:
            self.kept.remove(receipt)
            self._answered.append(receipt)

    def save(self, most: int | None) -> bool:
        users, entries = list(islice(self.changed, most)), self._replica.entries
        rows = ((user, (e := entries.get(user)) and Entry(user, e.assignment, e.stamp_us)) for user in users)
        try:
            self.notebook.write("users", rows)
            if self._stamps.ahead_us != self._saved_ahead_us:
                self.notebook.write("clock", [("ahead_us", self._stamps.ahead_us)])
                self._saved_ahead_us = self._stamps.ahead_us
            if len(users) == len(self.changed):  # or a leave could be forgotten before its user is
                self.notebook.write("requests", ((receipt, None) for receipt in self._answered))
                self._answered.clear()
        except EdgeallocError as error:
            self._failed(error)
            return False
        for user in users:
            del self.changed[user]
        return True

    def _failed(self, error: EdgeallocError) -> None:
        self.failures += 1
        self._on_error(str(error))

    async def run(self) -> None:
        while True:
            is_saved = self.save(_AT_ONCE)
            await asyncio.sleep(_AFTER_FAILURE_S if not is_saved else 0 if self.changed else _EVERY_S)
