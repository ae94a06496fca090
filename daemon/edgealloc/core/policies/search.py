"""The few plans that `steady` thinks worth weighing, out of the many that are possible. Prices tell which."""

from collections.abc import Iterable, Iterator, Sequence
from heapq import nlargest, nsmallest
from itertools import combinations, islice
from math import inf
from operator import itemgetter, le

from edgealloc.core import hosts
from edgealloc.core.coverage import distance_to
from edgealloc.core.entities import CLOUD, Kind, Room, Server, User, by_spare
from edgealloc.core.model import EPSILON
from edgealloc.core.samples import some_of, some_users

from .base import Policy
from .prices import Prices
from .tracks import Tracks
from .trial import MOST_CHANGES, MOST_FORCED, Trial

TRIES = 2  # on so many servers a newcomer tries to make space
RESALE = 1.3  # a price is a mean over what may come, and capacity that a move frees may be worth so much more
RISK = 1.5  # a server that a user is about to lose is worse by so many moves
SMALL_GAIN = 0.1  # a user is fetched from next door only if it gains this much beyond the cost of its new level
# One search looks at so many: servers for a user, neighbours of a server, and users or rooms on each of those.
_SERVERS, _SOURCES, _MOVERS, _ROOMS = 8, 8, 16, 4

Move = tuple[User, Server, int]  # who goes where, at what level
Seat = tuple[float, Server, int]  # its worth to one user; where, and at what level


class Search:
    """Finds plans for a user who needs a place, and for a server that could do better."""

    def __init__(self, policy: Policy, prices: Prices, tracks: Tracks) -> None:
        self._policy, self._prices, self._tracks, self._state = policy, prices, tracks, prices.state
        self.free_at = inf  # when the first hold ends that has kept a move from being tried; the caller resets it

    def _risk(self, user: User, server: Server | None) -> float:
        """Return the cost of the handover that a moving user will need, the more the sooner."""
        return RISK * self._prices.move_cost * self._tracks.risk(user, server) if server else 0.0

    def _drawback(self, user: User, server: Server) -> float:
        group = user.group
        return group.kind.priority * group.loss(server) / self._prices.scale + self._risk(user, server)

    def _shortlist(self, user: User, servers: Sequence[Server]) -> Sequence[Server]:
        """Of many servers, return the emptiest and the nearest."""
        if len(servers) <= _SERVERS:
            return servers
        servers = [server for server in servers if server.free_seats] or servers
        losses = dict(zip(user.group.servers, user.group.losses, strict=False))
        nearest = nsmallest(_SERVERS // 2, servers, key=losses.__getitem__) if losses else []
        return list(dict.fromkeys(nlargest(_SERVERS - len(nearest), servers, key=by_spare) + nearest))

    def _queue(self, server: Server) -> Iterator[User]:
        """Yield who waits for the server: by priority, then by what a seat there gives them, then by arrival."""
        prices = self._prices

        def turn(user: User) -> tuple[float, bool, int, int]:
            offer, priority = prices.offer(server, user.group.kind), user.terms.priority
            worth = max(offer.worth, offer.tight_worth, -priority) - self._drawback(user, server)
            return -priority, prices.is_held(user), round(-worth / EPSILON), user.arrival

        if server.open and 0 in server.waiting:
            yield from sorted(islice(self._policy.queue(server, MOST_CHANGES // 3), MOST_CHANGES), key=turn)

    def entries(
        self, user: User, servers: Sequence[Server], bar: float, *, forced: bool, outranking: float
    ) -> Iterator[Trial | None]:
        """Yield plans that seat a user: where it fits, or where others fall. With `outranking`, they may also go."""
        prices, kind = self._prices, user.group.kind
        fitting, tight, plain = [], [], not (user.group.losses or user in self._tracks.of)
        for server in self._shortlist(user, servers):
            offer, drawback = prices.offer(server, kind), 0 if plain else self._drawback(user, server)
            if offer.level != CLOUD:
                fitting.append((offer.worth - drawback, server, offer.level))
            if offer.tight_worth > offer.worth:
                tight.append((offer.tight_worth - drawback, server, offer.tight_level))
        if fitting:
            worth, server, level = _best_seat(user, fitting)
            yield self._begin((user, server, level), forced=forced)
            bar = max(bar, worth)
        for worth, server, level in nlargest(TRIES, tight, key=itemgetter(0)):
            if worth - self._least_loss(server, outranking) - forced * prices.fall_cost > bar:
                yield self._complete(self._begin((user, server, level), forced=forced), outranking=outranking)
                if not fitting and level > (entry := prices[server].entry):  # a modest level is better than none
                    yield self._complete(self._begin((user, server, entry), forced=forced), outranking=outranking)
            if outranking and worth > bar and (move := self._best_move([server], None, bar - worth)):
                yield self._complete(self._begin(move, plan=self._begin((user, server, level), forced=forced)))

    def seats(self, users: Sequence[User], server: Server, *, forced: bool) -> Trial | None:
        """Return a plan that seats all these users on a server that has seats for them, whatever that costs."""
        prices, plan = self._prices, Trial(prices=self._prices)
        account, seat = plan.account(server), prices.demands[0]
        for later, user in zip(range(len(users) - 1, -1, -1), users, strict=True):
            spare = [have - later * need for have, need in zip(account.spare, seat, strict=True)]
            fitting = (n for n in range(user.group.kind.top + 1) if all(map(le, prices.demands[n], spare)))
            worth = {n: prices.value(user, server, n) - account.charge(account.valuation.shares[n]) for n in fitting}
            plan.add(user, server, max(worth, key=worth.__getitem__, default=0), forced=forced)
        return plan if plan.make_space(server, most=MOST_FORCED) else None

    def uses_of_spare(self, server: Server, weight: float, *, may_move: bool) -> Iterator[Trial | None]:
        """Yield plans that hand out a server's spare capacity: to its own users and queue, or to a neighbour's user."""
        plan, prices = Trial(prices=self._prices), self._prices
        plan.hand_out(server, self._queue(server), weight)
        yield plan
        if may_move and server.free_seats:
            bar = plan.gain - plan.cost if plan.places else min(SMALL_GAIN - prices.move_cost, 0)
            if move := self._best_move(some_of(server.sources, _SOURCES), server, bar):
                yield self._complete(self._begin(move), weight)

    def rearrangements(self, server: Server, weight: float) -> Iterator[Trial | None]:
        """Yield plans in which some of a server's users make space: for one who waits, one who rises, or a room."""
        prices = self._prices
        for user in islice(self._queue(server), 1):
            priority, tight_worth = user.terms.priority, prices.offer(server, user.group.kind).tight_worth
            if tight_worth > min(prices.least_loss(server), 0) and self._policy.open_to([server], priority):
                yield from self.entries(user, [server], 0.0, forced=False, outranking=priority)
        if rise := self._best_rise(server):
            yield self._complete(self._begin(rise), weight)
        if server.free_seats and (room := self._best_room(server)):
            yield (plan := self.seats(list(room.served), server, forced=False)) and self._complete(plan, weight)

    def _least_loss(self, server: Server, outranking: float) -> float:
        """Return about how much is lost by making space for a user who may displace those below a priority."""
        loss, lists = self._prices.least_loss(server), (u for each in server.cohorts.values() for u in each if u)
        return 0 if loss > 0 and any(users[-1].terms.priority < outranking for users in lists) else loss

    def _best_rise(self, server: Server) -> Move | None:
        """Return the rise that most exceeds its price, of those for which others would have to make space."""
        prices, valuation, best = self._prices, self._prices[server], None
        shares, most = valuation.shares, max(0, prices.least_loss(server))
        spare = valuation.seats * shares[valuation.entry]
        for top, cohort in server.cohorts.items():
            for level, higher in combinations(range(top + 1), 2):
                if (users := cohort[level]) and (share := shares[higher] - shares[level]) > spare:
                    worth = users[0].terms.priority * (prices.qoe[higher] - prices.qoe[level]) - valuation.price * share
                    if worth > most + EPSILON and shares[higher] <= 1:
                        most, best = worth, (users, higher)
        return best and (Trial(prices=prices).candidates(best[0], rising=True)[0], server, best[1])

    def _best_move(self, sources: Iterable[Server], only_to: Server | None, bar: float) -> Move | None:
        """Return the move off one of these servers whose estimated worth is highest, if that is above the bar."""
        prices, best = self._prices, None
        offers: dict[tuple[Server, Kind], tuple[float, int]] = {}
        for source in sources:
            for user in some_users(source, _MOVERS):
                group = user.group
                if (only_to and only_to not in group.servers) or group.binding:
                    continue
                # What its place is worth beyond what the source could do with the capacity.
                kind, valuation = group.kind, prices[source]
                given_up = kind.priority * prices.qoe[user.level] + prices.bonus + prices.move_cost
                given_up -= RESALE * valuation.price * valuation.shares[user.level]
                if group.losses or user in self._tracks.of:
                    given_up -= self._drawback(user, source)
                for target in (only_to,) if only_to else group.servers[:_SERVERS]:
                    if target is source or not target.free_seats:
                        continue
                    if (target, kind) not in offers:
                        offers[target, kind] = self._best_offer(target, kind)
                    worth, level = offers[target, kind]
                    if worth - given_up > bar:
                        worth -= given_up + self._drawback(user, target) + (level != user.level) * prices.level_cost
                        if worth > bar + EPSILON and self._may_move([user], target):
                            if sum(source.counts[: valuation.entry]) > 1:  # others will follow, and need the capacity
                                level = min(level, max(user.level, valuation.entry))
                            bar, best = worth, (user, target, level)
        return best

    def _best_room(self, server: Server) -> Room | None:
        """Return the room next door whose members would gain most here, each beyond what its move costs."""
        state, most, best = self._state, 0.0, None
        for source in some_of(server.room_sources, _SOURCES):
            for room in () if source in state.draining else some_of(source.rooms, _ROOMS):
                if not room.shared or room.missing or server not in hosts.alternatives(state, room):
                    continue
                count, users = len(room.served), list(room.served)
                gain = hosts.worth(state, users, server, server.size + server.kept, count)
                gain -= hosts.worth(state, users, source, source.size + source.kept - count, count)
                if gain / count > most and self._may_move(users, server):
                    most, best = gain / count, room
        return best

    def _may_move(self, users: list[User], target: Server) -> bool:
        if (free_at := self._policy.may_move_at(users, target)) > self._state.now:
            self.free_at = min(self.free_at, free_at)
            return False
        return bool(self._policy.open_to([target], max([user.terms.priority for user in users])))

    def _best_offer(self, server: Server, kind: Kind) -> tuple[float, int]:
        prices = self._prices
        offer = prices.offer(server, kind)
        if (tight := offer.tight_worth - prices.fall_cost) > offer.worth:
            return max((tight - max(prices.least_loss(server), 0), offer.tight_level), (offer.worth, offer.level))
        return offer.worth, offer.level

    def _begin(self, move: Move, *, forced: bool = False, plan: Trial | None = None) -> Trial:
        plan, (user, server, _) = plan or Trial(prices=self._prices), move
        plan.add(*move, forced=forced)
        if forced or user.server:
            plan.change_cost += self._risk(user, server) - self._risk(user, user.server)
        return plan

    def _complete(self, plan: Trial, weight: float = 1.0, outranking: float = 0.0) -> Trial | None:
        """Make everything fit, and hand out what is then spare."""
        if not all(plan.make_space(server, outranking) for server in plan.accounts):
            return None
        for server in plan.accounts:
            plan.hand_out(server, self._queue(server), weight)
        return plan


def _best_seat(user: User, seats: list[Seat]) -> Seat:
    """Between seats of equal worth, the server with more spare capacity wins, and then the nearer."""
    most = max(map(itemgetter(0), seats))
    best = [seat for seat in seats if seat[0] >= most - EPSILON]
    if len(best) > 1:
        best.sort(key=lambda seat: (-seat[1].spare, distance_to(user.where, seat[1].spec)))
    return best[0]
