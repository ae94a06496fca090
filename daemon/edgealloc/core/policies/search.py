"""The few plans that `steady` thinks worth weighing, out of the many that are possible. Prices tell which."""

from collections.abc import Iterable, Iterator
from itertools import islice
from operator import itemgetter

from edgealloc.core.coverage import distance_to
from edgealloc.core.entities import CLOUD, Kind, Server, User
from edgealloc.core.state import SAMPLE_SIZE

from .plan import MOST_CHANGES, Plan
from .prices import EPSILON, Prices
from .tracks import Tracks

TRIES = 2  # on so many servers a newcomer tries to make space
RESALE = 1.3  # a price is a mean over what may come, and capacity that a move frees may be worth so much more
RISK = 1.5  # a server that a user is about to lose is worse by so many moves
SMALL_GAIN = 0.1  # a user is fetched from next door only if it gains this much beyond the cost of its new level
_MOVERS = 16  # of a larger server, so many are considered for a move

Move = tuple[float, User, Server, int]  # its estimated worth; who goes where, at what level
Seat = tuple[float, Server, int]  # its worth to one user; where, and at what level


class Search:
    """Finds plans for a user who needs a place, and for a server that could do better."""

    def __init__(self, prices: Prices, tracks: Tracks) -> None:
        self._prices, self._tracks, self._state = prices, tracks, prices.state

    def risk(self, user: User, server: Server | None) -> float:
        """Return the cost of the handover that a moving user will need, the more the sooner."""
        if server is None or user not in self._tracks.of:
            return 0.0
        return RISK * self._prices.move_cost * self._tracks.risk(user, server)

    def _drawback(self, user: User, server: Server) -> float:
        group = user.group
        return group.kind.priority * group.loss(server) / self._prices.scale + self.risk(user, server)

    def queue(self, server: Server) -> Iterator[User]:
        """Yield who waits for the server: by priority, then by what a seat there gives them, then by arrival."""
        state, prices, tracks = self._state, self._prices, self._tracks
        if not (server.waiting and server.open) or (state.draining and server.has_seat and not state.admits(server)):
            return
        for priority in sorted({kind.priority for kind in server.waiting}, reverse=True):
            ranked = []
            for kind, queue in server.waiting.items():
                if kind.priority == priority:
                    offer = prices.offer(server, kind)
                    worth = max(offer.worth, offer.tight_worth, -priority)
                    users = (user for _, _, group in queue for user in (group.waiting or ())[:MOST_CHANGES])
                    for user in islice(users, 4 * SAMPLE_SIZE):
                        rank = round((self._drawback(user, server) - worth) / EPSILON)
                        ranked.append((prices.is_held(user), rank, user.arrival, user))
            for *_, user in sorted(ranked):
                if not tracks.barred_until(user, server):
                    yield user
                    if state.draining:  # whether a drain needs the next seat is known only once this one is taken
                        return

    def bars_anyone(self, server: Server) -> bool:
        """Return whether a user who waits for the server is kept from it, for now."""
        users = (user for queue in server.waiting.values() for _, _, group in queue for user in group.waiting or ())
        return any(self._tracks.barred_until(user, server) for user in users)

    def entries(
        self, user: User, servers: Iterable[Server], bar: float, *, forced: bool, may_move: bool = True
    ) -> Iterator[Plan | None]:
        """Yield plans that seat a user who has no server: where it fits, or where others fall, go or move on."""
        prices, state, kind = self._prices, self._state, user.group.kind
        fitting, tight, plain = [], [], not (user.group.losses or user in self._tracks.of)
        for server in servers:
            if server.open and not (state.draining and server.has_seat and not state.admits(server)):
                offer, drawback = prices.offer(server, kind), 0 if plain else self._drawback(user, server)
                if offer.level != CLOUD:
                    fitting.append((offer.worth - drawback, server, offer.level))
                if offer.tight_worth > offer.worth:
                    tight.append((offer.tight_worth - drawback, server, offer.tight_level))
        if fitting:
            worth, server, level = _best_seat(user, fitting)
            plan, bar = self._begin(user, server, level, forced=forced), max(bar, worth)
            yield plan
        tight.sort(key=itemgetter(0), reverse=True)
        for worth, server, level in tight[:TRIES]:
            if worth - self._least_loss(server, kind.priority) - forced * prices.fall_cost > bar:
                yield self._complete(self._begin(user, server, level, forced=forced), outranking=kind.priority)
                if not fitting and level > (entry := prices[server].entry):  # a modest level is better than none
                    yield self._complete(self._begin(user, server, entry, forced=forced), outranking=kind.priority)
            if may_move and worth > bar and (move := self.best_move([server], None, bar - worth)):
                plan = self._begin(user, server, level, forced=forced)
                yield self._complete(self._begin(*move[1:], plan=plan))

    def refuge(self, user: User, servers: Iterable[Server]) -> Seat:
        """Return the best seat for a user who must move, on one of these servers, each of which has one."""
        seats = []
        for server in servers:
            worth, level = self._best_offer(server, user.group.kind)
            seats.append((worth - self._drawback(user, server), server, level))
        return _best_seat(user, seats)

    def uses_of_spare(self, server: Server, weight: float, *, may_move: bool) -> Iterator[Plan | None]:
        """Yield plans that hand out a server's spare capacity: to its own users and queue, or to a neighbour's user."""
        plan = Plan(self._prices)
        plan.hand_out(server, self.queue(server), weight)
        yield plan
        if may_move and server.has_seat and self._could_pull(server):
            bar = plan.gain - plan.cost if plan.places else min(SMALL_GAIN - self._prices.move_cost, 0)
            if move := self.best_move(self._state.some_sources(server), server, bar):
                yield self._complete(self._begin(*move[1:]), weight)

    def rearrangements(self, server: Server, weight: float, *, may_move: bool) -> Iterator[Plan | None]:
        """Yield plans in which some of a server's users make space, for one who waits or for one who rises."""
        kind = max(server.waiting, default=None)
        if kind and self._prices.offer(server, kind).tight_worth > min(self._prices.squeeze(server), 0):
            for user in islice(self.queue(server), 1):
                yield from self.entries(user, [server], 0.0, forced=False, may_move=may_move)
        if rise := self._best_rise(server):
            yield self._complete(self._begin(rise[0], server, rise[1]), weight, rise[0].terms.priority)

    def _could_pull(self, server: Server) -> bool:
        """Whether a user could come from next door without taking more from others than it has."""
        return self._prices[server].fits != CLOUD or self._prices.squeeze(server) < 0

    def _least_loss(self, server: Server, priority: float) -> float:
        """Return about how much is lost by making space for a user of some priority."""
        squeeze = self._prices.squeeze(server)
        return min(squeeze, 0) if server.cohorts and min(server.cohorts).priority < priority else squeeze

    def _best_rise(self, server: Server) -> tuple[User, int] | None:
        """Return the rise that most exceeds its price, of those for which others would have to make space."""
        prices, quote, most, best = self._prices, self._prices[server], 0.0, None
        spare = quote.seats * quote.shares[quote.entry]
        for (priority, top), cohort in server.cohorts.items():
            for level in range(top):
                for higher in range(level + 1, top + 1) if cohort.levels[level] else ():
                    share = quote.shares[higher] - quote.shares[level]
                    worth = priority * (prices.qoe[higher] - prices.qoe[level]) - quote.price * share
                    if (
                        worth > most + EPSILON
                        and share > spare
                        and quote.shares[higher] <= 1
                        and worth > self._least_loss(server, priority)
                    ):
                        most, best = worth, (cohort.levels[level], higher)
        return (user, best[1]) if best and (user := Plan(prices).one_of(best[0])) else None

    def best_move(self, sources: Iterable[Server], only_to: Server | None, bar: float) -> Move | None:
        """Return the move off one of these servers whose estimated worth is highest, if that is above the bar."""
        prices, best, offers = self._prices, None, dict[tuple[Server, Kind], tuple[float, int]]()
        for source in sources:
            if source.spec.status not in ("up", "cordoned"):
                continue
            for user in self._state.some_users(source, _MOVERS):
                group = user.group
                if (only_to and only_to not in group.servers) or group.binding or prices.is_held(user):
                    continue
                kind, quote = group.kind, prices[source]
                # What its place is worth beyond what the source could do with the capacity.
                given_up = kind.priority * prices.qoe[user.level] + prices.bonus + prices.move_cost
                given_up -= RESALE * quote.price * quote.shares[user.level]
                if group.losses or self._tracks.of:
                    given_up -= self._drawback(user, source)
                for target in (only_to,) if only_to else group.servers[:SAMPLE_SIZE]:
                    if target is source or not target.has_seat:
                        continue
                    if (target, kind) not in offers:
                        offers[target, kind] = self._best_offer(target, kind)
                    worth, level = offers[target, kind]
                    if worth - given_up > bar:
                        worth -= given_up + self._drawback(user, target) + (level != user.level) * prices.level_cost
                        if (
                            worth > bar + EPSILON
                            and self._state.admits(target)
                            and not self._tracks.barred_until(user, target)
                        ):
                            bar, best = worth, (worth, user, target, level)
        return best

    def _best_offer(self, server: Server, kind: Kind) -> tuple[float, int]:
        prices = self._prices
        offer = prices.offer(server, kind)
        if (tight := offer.tight_worth - prices.fall_cost) > offer.worth:
            return max((tight - max(prices.squeeze(server), 0), offer.tight_level), (offer.worth, offer.level))
        return offer.worth, offer.level

    def _begin(self, user: User, server: Server, level: int, *, forced: bool = False, plan: Plan | None = None) -> Plan:
        plan = plan or Plan(self._prices)
        plan.add(user, server, level, forced=forced)
        if forced or user.server:
            plan.change_cost += self.risk(user, server) - self.risk(user, user.server)
        return plan

    def _complete(self, plan: Plan, weight: float = 1.0, outranking: float = 0.0) -> Plan | None:
        """Make everything fit, and hand out what is then spare."""
        if not all(plan.make_space(server, outranking) for server in plan.accounts):
            return None
        for server in plan.accounts:
            plan.hand_out(server, iter(()) if self._state.draining else self.queue(server), weight)
        return plan


def _best_seat(user: User, seats: list[Seat]) -> Seat:
    """Between seats of equal worth, the server with more spare capacity wins, and then the nearer."""
    most = max(map(itemgetter(0), seats))
    best = [seat for seat in seats if seat[0] >= most - EPSILON]
    if len(best) > 1:
        best.sort(key=lambda seat: (-seat[1].spare, distance_to(user.where, seat[1].spec)))
    return best[0]
