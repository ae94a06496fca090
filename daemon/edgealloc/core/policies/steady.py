"""The policy `steady`: the users' weighted value, less a price on each change. docs/policies.md has the model.

Each server's `Ladder` says what a seat costs there and what room is worth, and is kept until the server changes.
From those prices an event picks the best short chain: a user takes a seat, and perhaps the one who had it moves on
or goes to the cloud. The prices are estimates, so the chain's gain is worked out exactly before it is made.
"""

from collections import OrderedDict
from math import inf
from operator import add, gt
from typing import NamedTuple

from edgealloc.core.entities import CLOUD, Server, User, by_spare
from edgealloc.core.model import Tuning
from edgealloc.core.state import SAMPLE_SIZE, State

from .alarms import Alarms
from .base import Policy
from .ladder import Ladder, Rungs
from .prices import Prices, Resident

MOVE_COST = 1.0
HELD_COST = 5.0
_EPSILON = 1e-6
_RESIDENTS = 16  # of a larger server, so many are considered for a move
_PRICED_SERVERS = 20_000  # whose prices are kept, at some kB each


class Step(NamedTuple):
    user: User
    server: Server | None
    level: int


class Steady(Policy):
    weighs_round_trips = holds = True

    def __init__(self, state: State, tuning: Tuning) -> None:
        super().__init__(state, tuning)
        model = state.model
        self._rungs = Rungs(model, tuning.level_cost + tuning.serve_bonus / 15)
        self._qoe = [level.qoe for level in model.levels]
        self._bonus, self._level_cost = tuning.serve_bonus, tuning.level_cost + _EPSILON
        self._move_cost = (MOVE_COST if tuning.move_cost is None else tuning.move_cost) + _EPSILON
        self._held_cost = max(HELD_COST, 2 * self._level_cost, 2 * self._move_cost) + self._bonus / 3
        self._priced: OrderedDict[Server, Prices] = OrderedDict()
        self._held: dict[User, float] = {}  # until when
        self._rising: set[Server] = set()  # whose spare room is soon handed out
        self._alarms: Alarms[User | Server] = Alarms()

    # Holds

    @property
    def due(self) -> float:
        return self._alarms.due

    def hold(self, user: User) -> None:
        until = user.changed_at + self._tuning.hold_s
        if until > self._state.now:
            self._held[user] = until
            self._alarms.set(until, user)
            if user.server is not None:
                self.forget(user.server)

    def release(self, user: User) -> None:
        self._held.pop(user, None)

    def held_until(self, user: User) -> float | None:
        return self._held.get(user)

    def wake(self) -> None:
        at, subject = self._alarms.pop()
        if isinstance(subject, Server):
            self._rising.remove(subject)
            if subject.size and subject.spec.status not in ("down", "removed"):
                self._relevel(subject)
        elif self._held.get(subject) == at:
            del self._held[subject]
            self.reconsider(subject)

    def _relevel_cost(self, user: User) -> float:
        return self._held_cost if user in self._held else self._level_cost

    def _cost(self, user: User) -> float:
        """Return the cost of giving the user another server, or none."""
        if user in self._held:
            return self._held_cost
        return self._level_cost if user.server is None else self._move_cost

    # Prices

    def forget(self, server: Server) -> None:
        self._priced.pop(server, None)

    def _prices(self, server: Server) -> Prices:
        if (prices := self._priced.get(server)) is None:
            if len(self._priced) >= _PRICED_SERVERS:
                self._priced.popitem(last=False)
            ladder = Ladder(self._rungs, server, self._relevel_cost)
            prices = self._priced[server] = Prices(ladder, self._rungs, self._qoe)
        return prices

    def _value(self, user: User, server: Server | None, level: int) -> float:
        if server is None:
            return 0.0
        return user.group.kind.priority * (self._qoe[level] - user.group.loss(server)) + self._bonus

    def _residents(self, server: Server) -> list[Resident]:
        prices = self._prices(server)
        if prices.residents is None:
            users = self._state.some_users(server, _RESIDENTS)
            prices.residents = [
                (user, self._value(user, server, user.level) + self._cost(user))
                for user in users
                if not user.group.pinned
            ]
        return prices.residents

    def _seat_for(self, user: User, but: Server | None, *, draining: bool = False) -> tuple[float, Server | None, int]:
        """Return the user's best value less the price of the seat, with that server and level."""
        group = user.group
        kind, losses = group.kind, group.losses
        best, where, level = -inf, None, CLOUD
        drains_first = self._state.draining and not draining
        for index, server in enumerate(group.servers):
            if server.has_seat and server is not but and (not drains_first or self._state.admits(server)):
                value, offered = self._prices(server).offer(kind)
                if losses:
                    value -= kind.priority * losses[index]
                if value > best + _EPSILON or (
                    where and value > best - _EPSILON and by_spare(server) > by_spare(where)
                ):
                    best, where, level = value, server, offered
        return best + self._bonus, where, level

    def _first_waiting(self, server: Server, going: int = CLOUD) -> tuple[float, Step | None]:
        """Return the waiting user who gains most by a seat, after its price and the cost of the change."""
        best, step, prices = -inf, None, self._prices(server)
        for kind, queue in server.waiting.items():
            offer, level = prices.offer(kind, going)
            for loss, _, group in queue[:SAMPLE_SIZE]:
                value = offer - kind.priority * loss + self._bonus
                if value - self._level_cost < best - _EPSILON:
                    break
                assert group.waiting is not None
                user = (
                    min(group.waiting[:_RESIDENTS], key=self._cost)
                    if group.waiting[0] in self._held
                    else group.waiting[0]
                )
                value -= self._cost(user)
                if value > best + _EPSILON or (step and value > best - _EPSILON and user.arrival < step.user.arrival):
                    best, step = value, Step(user, server, level)
        return best, step

    # Chains

    def _make(self, chain: list[Step], bar: float, *, free_first: bool = False) -> bool:
        """Make the chain if its exact gain is above the bar. No server is left, or entered, by two of its users."""
        leaving = {step.user.server: step.user for step in chain if step.user.server is not None}
        entering = {step.server: step.level for step in chain if step.server is not None}
        gain, levels = self._cost(chain[0].user) if free_first else 0.0, dict[User, int]()
        for user, server, level in chain:
            gain += self._value(user, server, level) - self._value(user, user.server, user.level) - self._cost(user)
            if user.server and server and level != user.level:
                gain -= self._level_cost
        for server in {**entering, **leaving}:
            if server in leaving:
                ladder = Ladder(self._rungs, server, self._relevel_cost, without=leaving[server])
            else:
                ladder = self._prices(server).ladder
            freed = self._rungs.freed[entering.get(server, CLOUD), CLOUD]
            extra, changed = ladder.changes(tuple(map(add, ladder.free, freed)))
            gain += extra
            levels |= changed
        if gain <= bar:
            return False
        self._set_levels(levels)
        for step in chain[free_first:]:
            self._state.lift(step.user)
        for user, server, level in chain:
            self._put(user, server, level)
        return True

    def _put(self, user: User, server: Server | None, level: int) -> None:
        state = self._state
        if server is not None:
            state.seat(user, server, level)
            return
        if user.level != CLOUD:  # its wait begins now
            state.arrivals += 1
            user.arrival = state.arrivals
        state.enqueue(user)

    def _set_levels(self, levels: dict[User, int]) -> None:
        for user, level in levels.items():
            server = user.server
            assert server is not None
            cohort = server.cohorts[user.group.kind]
            self._state.take_level(user, server, cohort)
            self._state.give_level(user, server, cohort, level)
            self.forget(server)

    def _making_room(self, user: User, bar: float) -> list[Step] | None:
        """Return the best chain above the bar in which the user takes the place of another."""
        group, chain = user.group, None
        kind, qoe = group.kind, self._qoe
        for server in group.servers[:SAMPLE_SIZE]:
            if not server.open or server is user.server:
                continue
            prices, own = self._prices(server), self._bonus - kind.priority * group.loss(server)
            for other, stake in self._residents(server):
                other_kind = other.group.kind
                displaceable = other_kind.priority < kind.priority
                if not displaceable and len(other.group.servers) == 1:
                    continue
                offer, level = prices.offer(kind, other.level)
                gain = own + offer - stake
                if gain + other_kind.priority * qoe[other_kind.top] + self._bonus <= bar:
                    continue
                elsewhere, target, other_level = self._seat_for(other, server)
                if displaceable and elsewhere < 0:
                    elsewhere, target, other_level = 0.0, None, CLOUD
                if gain + elsewhere > bar + _EPSILON and (target is None or target is not user.server):
                    bar, chain = gain + elsewhere, [Step(user, server, level), Step(other, target, other_level)]
        return chain

    # Decisions

    def admit(self, user: User) -> None:
        value, server, level = self._seat_for(user, None)
        bar = max(value, 0.0)
        if (chain := self._making_room(user, bar)) and self._make(chain, bar, free_first=True):
            return
        if not (value > 0 and self._make([Step(user, server, level)], 0, free_first=True)):
            self._put(user, None, CLOUD)

    def reconsider(self, user: User) -> None:
        home = user.server
        if home is not None:
            self.forget(home)
            self.settle(home)
            if user.group.pinned or home.spec.status == "draining":
                return
        stake = self._value(user, home, user.level) + self._cost(user)
        if home is not None:
            stake -= self._prices(home).swap(CLOUD, user.level)
        value, server, level = self._seat_for(user, home)
        chain = self._making_room(user, max(value, stake))
        made = chain and self._make(chain, max(value - stake, 0))
        if (made or (value > stake and self._make([Step(user, server, level)], 0))) and home is not None:
            self.refill(home, may_move=False)

    def refill(self, server: Server, *, may_move: bool) -> bool:
        if not (server.waiting or (may_move and server.sources)) or not self._state.admits(server):
            return False
        idle = max(self._prices(server).idle, 0.0)
        gain, step = self._first_waiting(server)
        chains = [[step]] if step and gain > idle else []
        if may_move and (pulled := self._pull(server, max(gain, idle))):
            chains.insert(0, pulled)
        for chain in chains:
            source = chain[0].user.server
            if self._make(chain, idle):
                if source is not None:
                    self._follow(source)
                return True
        return False

    def _follow(self, server: Server) -> None:
        while self.refill(server, may_move=False) and server not in self._state.changing:
            pass

    def _pull(self, server: Server, bar: float) -> list[Step] | None:
        """Return the best chain above the bar that brings a neighbour's user here."""
        prices, chain = self._prices(server), None
        for source in self._state.some_sources(server):
            if source.spec.status not in ("up", "cordoned"):
                continue
            sequels: dict[int, tuple[float, Step | None]] = {}  # what the source does with the room, by its level
            for user, stake in self._residents(source):
                group = user.group
                if server not in group.servers:
                    continue
                offer, level = prices.offer(group.kind)
                if user.level not in sequels:
                    sequels[user.level] = self._sequel(source, user.level)
                gain, sequel = sequels[user.level]
                gain += offer - group.kind.priority * group.loss(server) + self._bonus - stake
                if gain > bar + _EPSILON:
                    bar, chain = gain, [Step(user, server, level), *filter(None, [sequel])]
        return chain

    def _sequel(self, server: Server, going: int) -> tuple[float, Step | None]:
        rising = self._prices(server).swap(CLOUD, going)
        if server.waiting and server.open and not self._state.draining:
            gain, step = self._first_waiting(server, going)
            if gain > rising:
                return gain, step
        return rising, None

    def settle(self, server: Server) -> None:
        prices = self._prices(server)
        # With a bonus, the next to come would take spare room back at once, so a small rise waits a little.
        crowded = self._bonus and server.size > 2 and min(prices.ladder.free) >= 0
        if crowded and self._tuning.hold_s and _EPSILON < prices.idle < self._qoe[-1]:
            if server not in self._rising:
                self._rising.add(server)
                self._alarms.set(self._state.now + self._tuning.hold_s / 2, server)
        else:
            self._relevel(server)

    def _relevel(self, server: Server) -> None:
        while True:
            prices = self._prices(server)
            fits = min(prices.ladder.free) >= 0
            if fits and prices.idle <= _EPSILON:
                return
            gain, levels = prices.ladder.changes(prices.ladder.free)
            if fits and gain <= _EPSILON:
                return
            self._set_levels(levels or self._cheapest_cut(server))

    def _cheapest_cut(self, server: Server) -> dict[User, int]:
        """Return one step down, for a server that is further over its capacity than a ladder reaches."""
        model = self._state.model
        short = list(map(gt, model.used(server.counts), server.capacity))

        def loss_for_room(user: User) -> float:
            now, lower = model.levels[user.level], model.levels[user.level - 1]
            freed = model.volume(
                [(a - b) * lacking for a, b, lacking in zip(now.demand, lower.demand, short, strict=True)]
            )
            loss = user.group.kind.priority * (now.qoe - lower.qoe)
            return loss / freed if freed else inf

        user = min(
            (users[-1] for cohort in server.cohorts.values() for users in cohort.levels[1:] if users), key=loss_for_room
        )
        return {user: user.level - 1}

    def relieve(self, server: Server, *, least: bool) -> None:
        while server.size > server.limits[0]:
            users = [user for user in self._state.some_users(server) if not user.group.pinned]
            users = (
                users
                or [user for user in server.users if not user.group.pinned][:SAMPLE_SIZE]
                or list(server.users)[:SAMPLE_SIZE]
            )
            user = max(users, key=lambda user: self._worth_moving(user, server))
            self._state.lift(user)
            self._land(user)
        self.settle(server)

    def _worth_moving(self, user: User, server: Server) -> tuple[bool, float, float]:
        elsewhere = self._seat_for(user, server)[0]
        lost = self._value(user, server, 0) - max(elsewhere, 0)
        return elsewhere > 0, 0 if elsewhere > 0 else -user.group.kind.priority, -lost

    def _land(self, user: User) -> None:
        value, server, level = self._seat_for(user, None)
        if not (value > 0 and self._make([Step(user, server, level)], 0, free_first=True)):
            self._put(user, None, CLOUD)

    def drain(self, server: Server) -> None:
        targets = [target for target in server.targets if target.has_seat]
        if not targets:
            return
        target = max(targets, key=by_spare)
        users = self._state.nearby_movers(server, target) or server.users
        user = next(user for user in users if target in user.group.servers and not user.group.pinned)
        _, best, level = self._seat_for(user, server, draining=True)
        self._state.lift(user)
        # It must go whatever that costs, so the levels there are made to fit afterwards.
        self._state.seat(user, best or target, level if best else 0)
        self._relevel(best or target)
