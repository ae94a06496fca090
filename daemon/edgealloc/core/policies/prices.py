"""What `steady` reckons with: the value of a seat, the cost of a change, and the price of a server's capacity.

All are in units of the highest level's QoE, so a service gets the same decisions whatever its scale. Capacity is
counted in shares: a level's share is the part of the server that it takes, mostly judged by the scarcest resource.
Lists by level have one more entry at the end, which `CLOUD` (-1) indexes. Amounts have one more
too, which counts seats, since reserved ones cannot be given away.
"""

from collections import Counter
from collections.abc import Mapping
from functools import lru_cache
from math import inf, sqrt
from operator import le, sub, truediv

from msgspec import Struct

from edgealloc.core.entities import CLOUD, Group, Kind, Server, User
from edgealloc.core.model import EPSILON, Amounts
from edgealloc.core.samples import some_users
from edgealloc.core.state import State

_DIGITS = 9  # enough for any real difference, and few enough to hide what rounding does at another scale

# The costs that are not set. On the paper's scale of 5 they are 0.5, 1 and 5.
LEVEL_COST = 0.1
MOVE_COST = 0.2
HELD_COST = 1.0
FALL = 2.5  # a lower level costs so many changes, since a rise will follow it
SEAT = 0.5  # and a seat for one who waits so many, since it is welcome
HELD_BONUS, FALL_BONUS = 1 / 3, 1 / 15  # of `serve_bonus`, added to those costs lest every newcomer outweigh them

# These were found by trial on drawn services, such as those of `edgealloc-sim experiment services`.
SWING = 1.0  # demand is expected to vary by so many standard deviations of a Poisson count
PLENTY = 1.5  # spare capacity beyond so many such swings is ever less worth saving
USED = 0.9  # of the capacity that is saved for others, about this part gets used,
FEW_USERS = 3.0  # and half as much on a server with so few users
SCARCEST = 0.75  # the weight in a share of the resource that is running out; the level's largest part has the rest
HEADROOM = 0.5  # having seats free is worth this part of the trouble that it saves a newcomer,
DECAY = 0.6  # and this part of that is still lacking with one free seat, its square with two, and so on
TIGHT = 1.6  # capacity that others must give up is so much dearer than its price
_SAMPLE = 12  # of a server's waiting groups, and of its users if they are of more kinds


class Valuation(Struct, gc=False):
    """One server's spare capacity, and what taking it costs others. It holds until the server or its queue changes."""

    spare: Amounts
    fits: int  # the highest level that fits in `spare`, or CLOUD
    shares: tuple[float, ...]  # by level
    price: float  # of the whole server, at the margin
    entry: int  # the level that gives most value for its share, at which a crowd would be seated
    seats: float  # how many of those are spare
    needed: float  # how many are needed for this server's part of those who wait
    seat_worth: float  # what such a seat is worth beyond its price
    headroom: float  # what it is worth to have plenty of them
    offers: dict[Kind, "Offer"]
    least_loss: float | None = None  # until it is asked for

    def charge(self, taken: float, seated: int = 0) -> float:
        """Return the cost to others of taking a share, with which so many waiting users are seated."""
        if not (self.seat_worth or self.headroom):
            return self.price * taken
        left = self.seats - taken / self.shares[self.entry] - max(self.needed - seated, 0)
        return self.price * taken + self._shortage(left) - self._shortage(self.seats - self.needed)

    def _shortage(self, seats: float) -> float:
        return self.headroom * DECAY**seats if seats > 0 else self.headroom - self.seat_worth * seats


class Offer(Struct, gc=False):
    """What a server can do for a user of some kind: two levels, each with its value less the charge."""

    level: int  # the best that fits, or CLOUD
    worth: float
    tight_level: int  # the best for which others would have to make space, or CLOUD
    tight_worth: float


class Prices(dict[Server, Valuation]):
    """The valuations by server, each worked out when it is first asked for."""

    def __init__(self, state: State) -> None:
        levels, tuning = state.model.levels, state.tuning
        self.state, self._hold_s = state, tuning.hold_s
        self.scale = levels[-1].qoe or 1.0
        self.qoe = [*(self._scaled(level.qoe) for level in levels), 0.0]
        self.demands = [*((*level.demand, 1) for level in levels), (0,) * (len(state.model.resources) + 1)]
        self.rises = [[tuple(map(sub, high, low)) for high in self.demands] for low in self.demands]  # extra demands
        self.bonus = self._scaled(tuning.serve_bonus)
        self.level_cost = LEVEL_COST if tuning.level_cost is None else self._scaled(tuning.level_cost)
        self.move_cost = MOVE_COST if tuning.move_cost is None else self._scaled(tuning.move_cost)
        self.fall_cost = FALL * self.level_cost + FALL_BONUS * self.bonus
        self._held_cost = max(HELD_COST, 2 * self.level_cost, 2 * self.move_cost) + HELD_BONUS * self.bonus
        self._shares = lru_cache(maxsize=1 << 12)(self._shares_of)
        self._steps = lru_cache(maxsize=1 << 14)(self._steps_of)

    def _scaled(self, qoe: float) -> float:
        return round(qoe / self.scale, _DIGITS)

    def value(self, user: User, server: Server | None, level: int) -> float:
        if server is None:
            return 0.0
        group = user.group
        return group.kind.priority * (self.qoe[level] - group.loss(server) / self.scale) + self.bonus

    def is_held(self, user: User) -> bool:
        return self.state.now < user.changed_at + self._hold_s

    def cost(self, user: User, server: Server | None, level: int) -> float:
        """Return the cost of giving a user another place."""
        if user.server is None:
            return SEAT * self.level_cost * min(user.group.kind.priority, 1)
        if self.is_held(user):
            return self._held_cost
        if server is user.server:
            return self.level_cost if level > user.level else self.fall_cost
        return self.move_cost + (self.level_cost * (1 if server else SEAT) if level != user.level else 0)

    def offer(self, server: Server, kind: Kind) -> Offer:
        valuation = self[server]
        if (offer := valuation.offers.get(kind)) is None:
            offer = valuation.offers[kind] = Offer(CLOUD, -inf, CLOUD, -inf)
            best = -inf
            for level in range(kind.top + 1):
                value, share = kind.priority * self.qoe[level] + self.bonus, valuation.shares[level]
                if level <= valuation.fits:
                    if (worth := value - valuation.charge(share)) > offer.worth + EPSILON:
                        offer.level, offer.worth = level, worth
                elif share <= 1:
                    worth = value - TIGHT * valuation.price * share
                    if worth > best + EPSILON or level <= valuation.entry:
                        best, offer.tight_level, offer.tight_worth = worth, level, value - valuation.price * share
        return offer

    def least_loss(self, server: Server) -> float:
        """Return the least that lowering a user loses, beyond the price of what that frees."""
        valuation, qoe = self[server], self.qoe
        if valuation.least_loss is None:
            valuation.least_loss = inf
            for cohort in server.cohorts.values():
                for level, users in enumerate(cohort):
                    for lower in range(level) if users else ():
                        lost = users[-1].terms.priority * (qoe[level] - qoe[lower])
                        earned = valuation.price * (valuation.shares[level] - valuation.shares[lower])
                        valuation.least_loss = min(valuation.least_loss, lost - earned)
        return valuation.least_loss

    def __missing__(self, server: Server) -> Valuation:
        spare, fits = (*map(sub, server.capacity, self.state.model.used(server.counts)), -server.excess), CLOUD
        while fits + 1 < len(server.counts) and all(map(le, self.demands[fits + 1], spare)):
            fits += 1
        left = [have / whole if whole else 1 for have, whole in zip(spare, server.capacity, strict=False)]
        shares, entry = self._shares(server.capacity, left.index(min(left)))
        waiting, loss = self._waiting(server)
        needed = sum(waiting.values())
        users = [*_kinds(server).items(), *waiting.items()]
        price, crowd = self._price(users, shares, loss, server.size), server.size + needed
        price *= min(1, PLENTY * SWING / sqrt(server.size + 1) / max(min(left), EPSILON)) ** 2
        # What a newcomer of each kind would have from a seat, beyond its price.
        worth, rest = self.qoe[entry] - loss, self.bonus - price * shares[entry]
        seat_worth = max(min(waiting).priority * worth + rest, 0) if needed else 0
        trouble = sum([count * min(max(kind.priority * worth + rest, 0), self.fall_cost) for kind, count in users])
        seats, headroom = min(left) / shares[entry], HEADROOM * trouble / (crowd or 1)
        if needed > seats + 1:  # whatever is freed would go to those who wait
            price, seat_worth, headroom = price + seat_worth / shares[entry], 0, 0
        valuation = self[server] = Valuation(spare, fits, shares, price, entry, seats, needed, seat_worth, headroom, {})
        return valuation

    def _waiting(self, server: Server) -> tuple[dict[Kind, float], float]:
        """Return the server's part of those who wait or are expected, and the loss of the last to be seated."""
        entries, kinds = server.waiting.get(0, []), dict[Kind, float]()
        if reserved := server.booked - server.size:
            kinds[Kind(1.0, len(server.counts) - 1)] = reserved
        if not entries:
            return kinds, 0.0
        some = entries[:: -(-len(entries) // _SAMPLE)]
        for *_, group in some:
            assert isinstance(group, Group)
            part = len(group.waiting or ()) / len(group.servers) * len(entries) / len(some)
            kinds[group.kind] = kinds.get(group.kind, 0) + part
        # The nearest are seated first, so one of the farther ones stands for the margin.
        return kinds, round(sorted([entry.loss for entry in some])[len(some) * 3 // 4] / self.scale, 2)

    def _shares_of(self, capacity: Amounts, scarcest: int) -> tuple[tuple[float, ...], int]:
        """Return each level's share, and the level that gives most value for its share."""
        whole = [amount or EPSILON for amount in capacity]
        parts = [list(map(truediv, demand, whole)) for demand in self.demands]
        shares = tuple([max(p) if max(p) > 1 else SCARCEST * p[scarcest] + (1 - SCARCEST) * max(p) for p in parts])
        rates = [(self.qoe[level] + self.bonus) / share * (share <= 1) for level, share in enumerate(shares[:CLOUD])]
        return shares, rates.index(max(rates))

    def _steps_of(self, shares: tuple[float, ...], kind: Kind, loss: float) -> list[tuple[float, float]]:
        """Return the steps by which capacity is best spent on one user: each with its value a share, and its share."""
        levels = [(shares[n], kind.priority * (self.qoe[n] - loss) + self.bonus) for n in range(kind.top + 1)]
        steps, taken, had = [], 0.0, 0.0
        while higher := [((v - had) / (s - taken), s, v) for s, v in levels if taken < s <= 1 and v > had]:
            rate, share, had = max(higher)
            steps.append((rate, share - taken))
            taken = share
        return steps

    def _price(self, users: list[tuple[Kind, float]], shares: tuple[float, ...], loss: float, size: int) -> float:
        """Spend the capacity on the best steps first. Return what it earns around the point where it runs out."""
        steps = [(rate, share * count) for kind, count in users for rate, share in self._steps(shares, kind, loss)]
        steps.sort(reverse=True)
        swing = SWING / sqrt(size + 1)
        earned, spent, low, high = 0.0, 0.0, 1 - swing, 1 + swing
        for rate, share in steps:
            if spent + share > low:
                earned += rate * (min(spent + share, high) - max(spent, low))
            spent += share
            if spent >= high:
                break
        return USED * earned / (high - low) * (size + 1) / (size + 1 + FEW_USERS)


def _kinds(server: Server) -> Mapping[Kind, float]:
    """Return how many of the server's users are of each kind; of many kinds, by a sample."""
    if len(server.kinds) <= _SAMPLE:
        return server.kinds
    some = some_users(server, _SAMPLE)
    return {kind: n * server.size / len(some) for kind, n in Counter(user.group.kind for user in some).items()}
