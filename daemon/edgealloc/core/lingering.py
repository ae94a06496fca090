"""Reports that would take a served user off its server, and count only if no other puts it back in time."""

from collections import OrderedDict
from math import inf
from typing import NamedTuple

from .entities import Server, User
from .events import Leave, Place


class Deferred(NamedTuple):
    """A user's latest report, which does not count yet."""

    report: Place | Leave
    server: Server  # that the user keeps meanwhile
    since: float  # the first of the reports in a row that would have taken it off


class Lingering:
    """The deferred reports, the oldest first."""

    def __init__(self, linger_s: float) -> None:
        self.linger_s = linger_s
        self.of: OrderedDict[User, Deferred] = OrderedDict()

    @property
    def due(self) -> float:
        return next(iter(self.of.values())).since + self.linger_s if self.of else inf

    def defer(self, user: User, server: Server, report: Place | Leave, now: float) -> None:
        self.of[user] = Deferred(report, server, self.of[user].since if user in self.of else now)

    def start_again(self, now: float) -> None:
        """The report that puts a user back may be among those that could not be heard."""
        for user, deferred in self.of.items():
            self.of[user] = deferred._replace(since=now)
