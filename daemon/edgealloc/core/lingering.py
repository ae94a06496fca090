"""Reports that would take a served user off its server, and count only if no other puts it back in time."""

from collections import OrderedDict
from math import inf
from typing import NamedTuple

from .entities import User
from .events import Leave, Place


class Deferred(NamedTuple):
    """A user's latest report, which does not count yet."""

    report: Place | Leave
    since: float  # the first of the reports in a row that would have taken it off


class Lingering:
    """The deferred reports, the oldest first."""

    def __init__(self) -> None:
        self.of: OrderedDict[User, Deferred] = OrderedDict()

    @property
    def since(self) -> float:
        return next(iter(self.of.values())).since if self.of else inf

    def defer(self, user: User, report: Place | Leave, now: float) -> None:
        self.of[user] = Deferred(report, self.of[user].since if user in self.of else now)

    def start_again(self, now: float) -> None:
        """The report that puts a user back may be among those that could not be heard."""
        for user, deferred in self.of.items():
            self.of[user] = deferred._replace(since=now)
