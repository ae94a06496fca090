"""A set of changes that `steady` weighs as one, and makes together or not at all."""

from collections.abc import Iterator
from itertools import islice
from math import inf
from operator import add, attrgetter, le, sub

from edgealloc.core.entities import CLOUD, Server, User

from .prices import EPSILON, Prices, Quote

MOST_CHANGES = 24  # in one plan, which bounds the pause that it causes; a further plan does the rest
_CANDIDATES = 8  # of users who are alike, so many are compared for who has been left alone longest
_by_last_change = attrgetter("changed_at")


class Account:
    """What a plan does to one server's capacity."""

    __slots__ = ("quote", "seated", "spare", "taken")

    def __init__(self, quote: Quote) -> None:
        self.quote, self.spare = quote, quote.spare
        self.taken = 0.0  # as a share; negative if it is freed
        self.seated = 0  # of those who wait

    def charge(self, more: float = 0.0, seated: int = 0) -> float:
        return self.quote.charge(self.taken + more, self.seated + seated)


class Plan:
    """Tentative places for some users, with what they gain and cost. Each user is in it at most once."""

    __slots__ = ("_prices", "accounts", "change_cost", "gain", "places")

    def __init__(self, prices: Prices) -> None:
        self._prices = prices
        self.places: dict[User, tuple[Server | None, int]] = {}
        self.accounts: dict[Server, Account] = {}
        self.gain = 0.0  # in the users' value
        self.change_cost = 0.0

    @property
    def cost(self) -> float:
        """That of the changes, plus the charge for the capacity that they take, less that for what they free."""
        return self.change_cost + sum([account.charge() for account in self.accounts.values()])

    @property
    def takes_unwanted_seat(self) -> bool:
        """Whether it only gives one user a free seat for which nobody else waits."""
        return len(self.places) == 1 and self.gain > 0 and not any(server.waiting for server in self.accounts)

    def account(self, server: Server) -> Account:
        return self.accounts.get(server) or self.accounts.setdefault(server, Account(self._prices[server]))

    def add(self, user: User, server: Server | None, level: int, *, forced: bool = False) -> None:
        """A forced user must get a new assignment anyway, so its change costs nothing."""
        prices, home = self._prices, user.server
        self.places[user] = server, level
        self.gain += prices.value(user, server, level) - prices.value(user, home, user.level)
        self.change_cost += 0 if forced else prices.cost(user, server, level)
        if home is not None:
            account = self.account(home)
            account.spare = tuple(map(add, account.spare, prices.demands[user.level]))
            account.taken -= account.quote.shares[user.level]
        if server is not None:
            account = self.account(server)
            account.spare = tuple(map(sub, account.spare, prices.demands[level]))
            account.taken += account.quote.shares[level]
            account.seated += home is None and not forced

    def one_of(self, users: list[User]) -> User | None:
        """Return who is to be changed, of users who are alike."""
        some = users[:: len(users) // _CANDIDATES or 1]
        return min([user for user in some if user not in self.places], key=_by_last_change, default=None)

    def make_space(self, server: Server, outranking: float = 0.0) -> bool:
        """Lower users until all fit, or displace those below a priority where that is cheaper. False: they cannot."""
        prices, account = self._prices, self.account(server)
        demands, quote = prices.demands, account.quote
        while (short := -min(account.spare)) > 0:
            resource, least, choice = account.spare.index(-short), inf, None
            for user, to, lower, loss in self._falls(server, outranking):
                if freed := (demands[user.level][resource] - demands[lower][resource]) / short:
                    cost = loss + prices.cost(user, to, lower)
                    left_over = quote.price * (quote.shares[user.level] - quote.shares[lower]) * (1 - 1 / freed)
                    if (cost := cost / freed if freed < 1 else cost - left_over) < least - EPSILON:
                        least, choice = cost, (user, to, lower)
            if choice is None or len(self.places) >= MOST_CHANGES:
                return False
            self.add(*choice)
        return True

    def _falls(self, server: Server, outranking: float) -> Iterator[tuple[User, Server | None, int, float]]:
        """Yield the ways to free capacity, each with its loss. Only the lowest priority can be displaced."""
        qoe, lowest = self._prices.qoe, inf
        for kind in sorted(server.cohorts):
            displaceable = kind.priority < outranking and kind.priority <= lowest
            for level, users in enumerate(server.cohorts[kind].levels):
                if not (users and (level or displaceable)):
                    continue
                if user := self.one_of(users):
                    for lower in range(level):
                        yield user, server, lower, kind.priority * (qoe[level] - qoe[lower])
                if displaceable:
                    for user in islice((u for u in users if not (u.group.binding or u in self.places)), _CANDIDATES):
                        lowest = kind.priority
                        yield user, None, CLOUD, self._prices.value(user, server, level)

    def hand_out(self, server: Server, queue: Iterator[User], weight: float) -> None:
        """Give spare capacity to those who gain most by it: while that pays, or while the plan gains nothing."""
        prices, account, waiting = self._prices, self.account(server), None
        demands, shares = prices.demands, account.quote.shares
        while len(self.places) < MOST_CHANGES:
            options = self._rises(server)
            if all(map(le, demands[0], account.spare)):
                if waiting is None or waiting in self.places:
                    waiting = next((user for user in queue if user not in self.places), None)
                for level in range(waiting.group.kind.top + 1) if waiting else ():
                    if waiting and all(map(le, demands[level], account.spare)):
                        options.append((waiting, level, prices.value(waiting, server, level)))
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

    def _rises(self, server: Server) -> list[tuple[User, int, float]]:
        """Return the higher levels that fit, each with a user and its gain."""
        extra, qoe, spare, rises = self._prices.rises, self._prices.qoe, self.accounts[server].spare, []
        for (priority, top), cohort in server.cohorts.items():
            for level in range(top):
                user = None
                for higher in range(level + 1, top + 1) if cohort.levels[level] else ():
                    if not all(map(le, extra[level][higher], spare)):
                        break
                    if user := user or self.one_of(cohort.levels[level]):
                        rises.append((user, higher, priority * (qoe[higher] - qoe[level])))
        return rises
