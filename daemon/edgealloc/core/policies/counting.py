"""What the policies that work on counts share.

Within an event they only say which server a user is on. At its end they work out how many users of each server
should have each level, and the levels are handed out: by priority, and otherwise with as few changes as can be.
"""

from abc import ABC, abstractmethod
from bisect import bisect_right
from collections.abc import Iterator, Sequence
from itertools import accumulate, chain
from operator import attrgetter, sub

from edgealloc.core.entities import CLOUD, Server, User, by_spare
from edgealloc.core.plan import NewPlace, Plan
from edgealloc.core.samples import SAMPLE_SIZE, some_of

from .base import Policy

_by_group = attrgetter("group.order")


def eligible(tops: Sequence[int]) -> tuple[int, ...]:
    """Return, for each level, how many users may have it."""
    return tuple(accumulate(reversed(tops)))[::-1]


class Counting(Policy, ABC):
    """A policy that places users first, and then decides each server's count of users at each level."""

    @abstractmethod
    def _counts(self, server: Server) -> Sequence[int]:
        """Return how many of the server's users should have each level."""

    def _shift(self, source: Server, target: Server, least_top: int = 0) -> dict[User, NewPlace]:
        """Return one user's move, if any may go. One that came in this event costs no further move, so it is first."""
        users: Iterator[User] = _one_of_each_group(source, least_top)
        if source.size > SAMPLE_SIZE and len(source.targets) > max(SAMPLE_SIZE, 2 * len(target.sources)):
            # From a very wide server to a small one, the small one's area is the quicker to search.
            nearby = [user for user in self._state.coverage.covered_by(target) if user.server is source]
            users = chain(sorted(nearby, key=lambda user: (user.group.kind, user.level, user.arrival)), users)
        for user in users:
            if target in user.group.servers and not user.group.binding and user.group.kind.top >= least_top:
                return {user: (target, None)} if self.open_to([target], user.terms.priority) else {}
        return {}

    def shed(self, server: Server) -> Plan | None:
        targets = some_of(server.targets) if server.excess > 0 else ()
        target = max((each for each in targets if each.free_seats), key=by_spare, default=None)
        return Plan(move) if target and (move := self._shift(server, target)) else super().shed(server)

    def levels(self, server: Server) -> Plan:
        vacant = list(map(sub, self._counts(server), server.counts))
        places = _among_equals(server, vacant) if len(server.kinds) == 1 else _by_priority(server, vacant)
        return Plan(places, settles=server)


def _one_of_each_group(server: Server, least_top: int) -> Iterator[User]:
    yield from server.arriving
    lists = [users for top, cohort in sorted(server.cohorts.items()) if top >= least_top for users in cohort if users]
    for users in sorted(lists, key=lambda users: users[0].terms.priority):
        index = 0
        while index < len(users):
            yield users[index]
            many = len(users) > SAMPLE_SIZE
            index = bisect_right(users, users[index].group.order, index, key=_by_group) if many else index + 1


def _among_equals(server: Server, vacant: list[int]) -> dict[User, NewPlace]:
    """Return new levels that fill the vacant places at each level, and empty those of which there are too many."""
    plan: dict[User, NewPlace] = {}
    [(_, top)], spare, newcomers = server.kinds, [], []
    for level, places in enumerate(vacant):
        if places < 0:  # those first in QoEUA's order rise first and fall last
            users = server.cohorts[top][level]
            spare += users[:-places] if sum(vacant[level + 1 :]) > 0 else users[places:]
    for user in server.arriving:
        if user.level != CLOUD and vacant[user.level] > 0:
            plan[user], vacant[user.level] = (server, user.level), vacant[user.level] - 1
        else:
            newcomers.append(user)
    level = 0
    for user in newcomers + spare:  # users already here take the higher places
        while vacant[level] <= 0:
            level += 1
        plan[user], vacant[level] = (server, level), vacant[level] - 1
    return plan


def _by_priority(server: Server, vacant: list[int]) -> dict[User, NewPlace]:
    """Likewise, for users who differ. At each level only the first and the last few can need another."""
    few, places, users = 1 + sum(map(abs, vacant)), vacant.copy(), list(server.arriving)
    for cohort in server.cohorts.values():
        for level, each in enumerate(cohort):
            users += (ends := each if len(each) <= 2 * few else each[:few] + each[-few:])
            places[level] += len(ends)

    def claim(user: User) -> tuple[bool, float, bool, bool, bool]:
        """Among equals: who has this level here, then who must change anyway, then who had it on another server."""
        new, same = user in server.arriving, user.level == level
        changes = new or user.level > level or vacant[user.level] < 0
        return user.group.kind.top >= level, user.terms.priority, same and not new, changes, same

    plan: dict[User, NewPlace] = {}
    for level in reversed(range(len(places))):
        users.sort(key=claim, reverse=True)
        plan |= {u: (server, level) for u in users[: places[level]] if u.level != level or u in server.arriving}
        del users[: places[level]]
    return plan
