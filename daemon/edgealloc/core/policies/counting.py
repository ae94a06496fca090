"""What the policies that work on counts share.

Within an event they only say which server a user is on. At its end they work out how many users of each server
should have each level, and the levels are handed out: by priority, and otherwise with as few changes as can be.
"""

from abc import abstractmethod
from bisect import bisect_right
from collections.abc import Collection, Iterator, Sequence
from itertools import accumulate, groupby, pairwise

from edgealloc.core.entities import CLOUD, Binding, Cohort, Kind, Server, User, by_spare
from edgealloc.core.model import Tuning
from edgealloc.core.state import SAMPLE_SIZE, State

from .base import Policy


def eligible(tops: Sequence[int]) -> tuple[int, ...]:
    """Return, for each level, how many users may have it."""
    return tuple(accumulate(reversed(tops)))[::-1]


class Counting(Policy):
    """A policy that places users first, and then decides each server's count of users at each level."""

    def __init__(self, state: State, tuning: Tuning) -> None:
        super().__init__(state, tuning)
        self._sampled: dict[Server, dict[Server, User]] = {}  # of servers with many targets: some, each with a user

    @abstractmethod
    def _levels(self, server: Server) -> Sequence[int]:
        """Return how many of the server's users should have each level. They may borrow from its kept seats."""

    # Moves

    def _targets(self, server: Server) -> Collection[Server]:
        if len(server.targets) <= SAMPLE_SIZE:
            return server.targets
        if server not in self._sampled:
            found = self._sampled[server] = {}
            for user in self._state.some_users(server, SAMPLE_SIZE // 2):
                if not user.group.binding and len(found) < SAMPLE_SIZE:
                    found |= dict.fromkeys(user.group.servers, user)
            found.pop(server, None)
        return self._sampled[server]

    def forget(self, server: Server) -> None:
        self._sampled.pop(server, None)

    def _mover(self, source: Server, target: Server, least_top: int = 0) -> User | None:
        """Return who should go: one that arrived in this event costs no further move; then the lowest level."""
        if (user := self._sampled.get(source, {}).get(target)) and user.group.kind.top >= least_top:
            return user
        if nearby := self._state.nearby_movers(source, target):
            able = [user for user in nearby if user.group.kind.top >= least_top]
            return min(able, key=lambda user: (user.group.kind, user.level, user.arrival), default=None)
        cohorts = [cohort for kind, cohort in sorted(source.cohorts.items()) if kind.top >= least_top]
        for user in _one_of_each_group(cohorts):
            if target in user.group.servers and not user.group.binding:
                return user
        return None

    def _shift(self, source: Server, target: Server, least_top: int = 0) -> bool:
        user = self._mover(source, target, least_top)
        if user is not None:
            self._state.lift(user)
            self._state.seat(user, target)
        return user is not None

    def _first_waiting(self, server: Server) -> User:
        kind = min(server.waiting, key=lambda kind: (-kind.priority, server.waiting[kind][0].order))
        waiting = server.waiting[kind][0].group.waiting
        assert waiting is not None
        return waiting[0]

    def _admit_first(self, server: Server) -> None:
        user = self._first_waiting(server)
        self._state.lift(user)
        self._state.seat(user, server)

    def _least_to_lose(self, server: Server) -> User:
        """Return who is the first to give up its place. It is a pinned user only if all are."""
        cohorts = [cohort for _, cohort in sorted(server.cohorts.items())]
        for cohort in cohorts:
            for users in (list(cohort.arriving), *cohort.levels):
                for user in reversed(users):
                    if user.group.binding is not Binding.PINNED:
                        return user
        return next(iter(cohorts[0]))

    def _evict(self, user: User) -> None:
        self._state.lift(user)
        self._state.enqueue(user)

    def _shed(self, server: Server) -> None:
        """Take one user off a server where not all fit: to another server if possible, or else to the cloud."""
        if target := max(filter(self._state.admits, self._targets(server)), key=by_spare, default=None):
            self._shift(server, target)
        else:
            user = self._least_to_lose(server)
            self._state.lift(user)
            self.admit(user)

    def drain(self, server: Server) -> None:
        if targets := [target for target in server.targets if target.has_seat]:
            self._shift(server, max(targets, key=by_spare))

    # Levels

    def settle(self, server: Server) -> None:
        wanted = self._levels(server)
        if len(server.cohorts) == 1:
            self._relevel(server, next(iter(server.cohorts.values())), wanted)
        else:
            for kind, counts in _share_out(server.cohorts, wanted).items():
                self._relevel(server, server.cohorts[kind], counts)

    def _relevel(self, server: Server, cohort: Cohort, wanted: Sequence[int]) -> None:
        state, levels = self._state, cohort.levels
        spare: list[User] = []
        for level, want in enumerate(wanted):
            if len(levels[level]) > want:
                # Those first in QoEUA's order rise first and fall last.
                rising = sum(wanted[level + 1 :]) > sum(map(len, levels[level + 1 :]))
                for user in levels[level][: len(levels[level]) - want] if rising else levels[level][want:]:
                    state.take_level(user, server, cohort)
                    spare.append(user)
        newcomers: list[User] = []
        for user in cohort.arriving:
            if user.level != CLOUD and len(levels[user.level]) < wanted[user.level]:
                state.give_level(user, server, cohort, user.level)
            else:
                newcomers.append(user)
        cohort.arriving.clear()
        # Users already here take the higher places.
        level = 0
        for user in newcomers + spare:
            while len(levels[level]) >= wanted[level]:
                level += 1
            state.give_level(user, server, cohort, level)


def _one_of_each_group(cohorts: list[Cohort]) -> Iterator[User]:
    for cohort in cohorts:
        yield from cohort.arriving
    for cohort in cohorts:
        for users in cohort.levels:
            if len(users) <= SAMPLE_SIZE:
                yield from users
                continue
            index = 0
            while index < len(users):
                yield users[index]
                index = bisect_right(users, users[index].group.order, index, key=lambda user: user.group.order)


def _share_out(cohorts: dict[Kind, Cohort], wanted: Sequence[int]) -> dict[Kind, list[int]]:
    """Divide the places at each level among the kinds, a level at a time, the higher priority first."""
    places = [*eligible(wanted), 0]  # at each level or above
    risen = {kind: [cohort.size] for kind, cohort in cohorts.items()}  # likewise, for each kind
    tiers = [list(kinds) for _, kinds in groupby(sorted(cohorts, reverse=True), key=lambda kind: kind.priority)]
    for level in range(1, len(wanted)):
        left, going_on = places[level], places[level + 1]
        for tier in tiers:
            may = {kind: risen[kind][-1] if kind.top >= level else 0 for kind in tier}
            got = dict.fromkeys(tier, 0)
            # Within a priority: those who are needed at the next level, those who are here already, then the rest.
            for kind in tier:
                if kind.top > level:
                    got[kind] = min(may[kind], going_on, left)
                    left, going_on = left - got[kind], going_on - got[kind]
            for claims in ({kind: sum(map(len, cohorts[kind].levels[level:])) for kind in tier}, may):
                for kind in tier:
                    more = max(0, min(claims[kind] - got[kind], may[kind] - got[kind], left))
                    got[kind], left = got[kind] + more, left - more
            for kind in tier:
                risen[kind].append(got[kind])
    return {kind: [here - above for here, above in pairwise([*counts, 0])] for kind, counts in risen.items()}
