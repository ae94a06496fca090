"""A plan that `steady` builds up change by change, while it keeps count of what that gains and costs."""

from bisect import bisect_left, bisect_right
from collections.abc import Iterator
from itertools import islice
from math import inf
from operator import add, attrgetter, le, sub

from msgspec import Struct

from edgealloc.core.entities import CLOUD, Server, User
from edgealloc.core.model import EPSILON, Amounts
from edgealloc.core.plan import Plan

from .prices import Prices, Valuation

MOST_CHANGES = 24  # in one plan, which bounds the pause that it causes; a further plan does the rest
MOST_FORCED = 500  # where there is no further plan; beyond it, users simply fall to the lowest level
_CANDIDATES = 8  # of users who are alike, so many are compared for who has been left alone longest
_by_last_change = attrgetter("changed_at")


class Account(Struct, gc=False):
    """What a plan does to one server's capacity."""

    valuation: Valuation
    spare: Amounts
    taken: float = 0.0  # as a share; negative if it is freed
    seated: int = 0  # of those who wait

    def charge(self, more: float = 0.0, seated: int = 0) -> float:
        return self.valuation.charge(self.taken + more, self.seated + seated)


class Trial(Plan, kw_only=True):
    """Tentative places for some users, with what they gain and cost."""

    prices: Prices
    accounts: dict[Server, Account] = {}
    gain: float = 0.0  # in the users' value
    change_cost: float = 0.0
    displaces: float = 0.0  # the highest priority that it sends to the cloud

    @property
    def cost(self) -> float:
        """That of the changes, plus the charge for the capacity that they take, less that for what they free."""
        return self.change_cost + sum([account.charge() for account in self.accounts.values()])

    def account(self, server: Server) -> Account:
        if server not in self.accounts:
            self.accounts[server] = Account(valuation := self.prices[server], valuation.spare)
        return self.accounts[server]

    def add(self, user: User, server: Server | None, level: int, *, forced: bool = False) -> None:
        """A forced user must get a new assignment anyway, so its change costs nothing and starts no hold."""
        prices, (before, had) = self.prices, self.places.get(user) or (user.server, user.level)
        assert had is not None
        self.gain += prices.value(user, server, level) - prices.value(user, before, had)
        if not (forced or user in self.places):
            self.change_cost += prices.cost(user, server, level)
            self.holds.append(user)
        self.places[user] = server, level
        if before is not None:
            account = self.account(before)
            account.spare = tuple(map(add, account.spare, prices.demands[had]))
            account.taken -= account.valuation.shares[had]
        if server is not None:
            account = self.account(server)
            account.spare = tuple(map(sub, account.spare, prices.demands[level]))
            account.taken += account.valuation.shares[level]
            account.seated += before is None and not forced

    def candidates(self, users: list[User], *, rising: bool) -> list[User]:
        """Return who should change, of those at one level: the first by priority, and if it is held one who is not."""
        if len(users) > _CANDIDATES:
            rank = users[0 if rising else -1].group.order[0]
            edge = (bisect_right if rising else bisect_left)(users, rank, key=lambda user: user.group.order[0])
            start, stop = (0, max(edge, _CANDIDATES)) if rising else (min(edge, len(users) - _CANDIDATES), len(users))
            some = [u for u in users[start : stop : (stop - start) // _CANDIDATES] if u not in self.places]
            some = some or list(islice((user for user in reversed(users) if user not in self.places), 1))
        else:
            some = [user for user in users if user not in self.places]
        if len(some) < 2:
            return some
        some.sort(key=_by_last_change)
        first = (max if rising else min)(some, key=lambda user: user.terms.priority)
        return [first, some[0]] if some[0] is not first and self.prices.is_held(first) else [first]

    def make_space(self, server: Server, outranking: float = 0.0, most: int = MOST_CHANGES) -> bool:
        """Lower users until all fit, or displace those below a priority where that is cheaper. False: they cannot."""
        prices, account = self.prices, self.account(server)
        demands, shares, price = prices.demands, account.valuation.shares, account.valuation.price
        while (short := -min(account.spare)) > 0:
            resource, least, choice = account.spare.index(-short), inf, None
            for user, level, lower in self._falls(server, outranking):
                if freed := (demands[level][resource] - demands[lower][resource]) / short:
                    to = None if lower == CLOUD else server
                    cost = prices.value(user, server, level) - prices.value(user, to, lower)
                    cost += prices.cost(user, to, lower)
                    # It counts for the part of the lack that it mends. What it frees beyond that has its price.
                    left_over = (shares[level] - shares[lower]) * (1 - 1 / freed)
                    cost = cost / freed if freed < 1 else cost - price * left_over
                    if cost < least - EPSILON:
                        least, choice = cost, (user, to, lower)
            if choice is None or len(self.places) >= most:
                return False
            self.add(*choice)
            self.displaces = max(self.displaces, 0 if choice[1] else choice[0].terms.priority)
        return True

    def _falls(self, server: Server, outranking: float) -> Iterator[tuple[User, int, int]]:
        """Yield who could fall, from which level to which. Only the lowest priority can be displaced."""
        last = islice(reversed(self.places.items()), _CANDIDATES)  # one who has fallen may have to fall further
        some = [(u, level or 0) for u, (to, level) in last if to is server is u.server and (level or 0) < u.level]
        below = some.copy()
        for cohort in server.cohorts.values():
            for level, users in enumerate(cohort):
                some += [(user, level) for user in self.candidates(users, rising=False)] if level and users else []
                if users and users[-1].terms.priority < outranking:
                    free = (user for user in reversed(users) if not (user.group.binding or user in self.places))
                    below += [(user, level) for user in islice(free, _CANDIDATES)]
        yield from ((user, level, lower) for user, level in some for lower in range(level))
        below = [(user, level) for user, level in below if user.terms.priority < outranking and not user.group.binding]
        lowest = min([user.terms.priority for user, _ in below], default=0)
        yield from ((user, level, CLOUD) for user, level in below if user.terms.priority == lowest)

    def hand_out(self, server: Server, queue: Iterator[User], weight: float) -> None:
        """Give spare capacity to those who gain most by it: while that pays, or while the plan gains nothing."""
        prices, account, waiting = self.prices, self.account(server), None
        demands, shares = prices.demands, account.valuation.shares
        while len(self.places) < MOST_CHANGES:
            options = self._rises(server)
            if all(map(le, demands[0], account.spare)):
                if waiting is None or waiting in self.places:
                    waiting = next((user for user in queue if user not in self.places), None)
                if waiting and waiting.terms.priority >= self._ahead(server):
                    levels = (n for n in range(waiting.group.kind.top + 1) if all(map(le, demands[n], account.spare)))
                    options += [(waiting, level, prices.value(waiting, server, level)) for level in levels]
            if not options:
                return
            most, choice, charged = -inf, None, account.charge()
            for user, level, gain in options:
                cost = account.charge(shares[level] - shares[user.level], user.server is None) - charged
                cost += prices.cost(user, server, level)
                if gain - cost > most + EPSILON and gain > EPSILON and (self.gain <= EPSILON or weight * gain > cost):
                    most, choice = gain - cost, (user, server, level)
            if choice is None:
                return
            self.add(*choice)

    def _ahead(self, server: Server) -> float:
        """Return the highest priority that could use the next seat, besides the users who wait for it alone."""
        first = server.first_entitled(self.accounts[server].spare[-1])
        return max(self.displaces, -first.rank if first else 0)

    def _rises(self, server: Server) -> list[tuple[User, int, float]]:
        """Return the higher levels that fit, each with a user and its gain."""
        extra, qoe, spare, rises = self.prices.rises, self.prices.qoe, self.accounts[server].spare, []
        for top, cohort in server.cohorts.items():
            for level in range(top):
                users = None
                for higher in range(level + 1, top + 1) if cohort[level] else ():
                    if not all(map(le, extra[level][higher], spare)):
                        break
                    users = users or self.candidates(cohort[level], rising=True)
                    rises += [(user, higher, user.terms.priority * (qoe[higher] - qoe[level])) for user in users]
        return rises
