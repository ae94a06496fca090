"""The policy `steady`: the most value for the users, with few changes.

A user's *value* is its priority times the QoE of its level, less what its round trip loses. Every change has a *cost*.

Capacity has a *price* (prices.py): what it would earn if it were spent best on the server's users and on its part
of those who wait. A newcomer takes the server and level whose value most exceeds the price, so on a busy server it
starts at a modest level, and leaves space for the next.

Changes are weighed together, as a *plan* (plan.py): lower this user, and seat those ten. search.py proposes a few
plans, and the best is made at once if its gain in value is well above its cost.

A cost is paid once, and a gain lasts. So a gain that has been passed over has more *weight* the longer it has been on
offer. What is worth having is taken in the end, and what the next join or leave would undo is not. A server is
*reviewed* for such plans when capacity opens on it, a while after it has changed, and when a gain that was passed over
falls due. A city in which nothing happens costs nothing.

A user who moves is kept from servers that it is about to lose, or keeps losing (tracks.py).
"""

from math import inf
from operator import attrgetter, mul
from typing import NamedTuple

from edgealloc.core.alarms import Alarms
from edgealloc.core.entities import CLOUD, NEVER, Binding, Group, Server, User, by_spare
from edgealloc.core.model import Tuning
from edgealloc.core.state import State

from .base import Policy
from .plan import Plan
from .prices import EPSILON, Prices
from .search import Search
from .tracks import Tracks

# Times, in units of `hold_s`.
PATIENCE = 1.35  # on a server whose users have the highest QoE; those who have little get a small gain sooner,
STEEP = 1.5  # by this power of their mean QoE
REVIEW_DELAY = 0.5  # after a change, so that one review serves for several
SOONEST = 0.01  # between two looks at the same plan
# The weight of a gain that has just come on offer. It rises by 1 in each `PATIENCE`.
FIRST_WEIGHT = 0.6
SEATING_WEIGHT = 1.5  # in a plan that only seats waiting users, who have been passed over already
LONGEST_WAIT = 1.0  # in units of patience, after which such a plan is made however small its gain


class Regret(NamedTuple):
    """The gains that a server has had on offer, and passed over."""

    since: float
    at: float  # of the last review
    gain: float  # on offer then
    missed: float  # until then, as gain times seconds


class Weighed(NamedTuple):
    """A plan with its times, in units of patience."""

    to_go: float  # until it pays
    age: float
    plan: Plan


class Steady(Policy):
    """Makes the plans that pay, and keeps the times at which to look for more."""

    weighs_round_trips = True

    def __init__(self, state: State, tuning: Tuning) -> None:
        super().__init__(state, tuning)
        self._unit_s = tuning.hold_s or Tuning.hold_s  # without holds, the other times are the default ones
        self._prices, self._tracks = Prices(state, tuning), Tracks(state, self._unit_s, tuning.coverage_margin_m)
        self._search = Search(self._prices, self._tracks)
        self._reviews: Alarms[Server] = Alarms()
        self._regrets: dict[Server, Regret] = {}
        self._unchanged: set[Server] = set()  # since they were restored; their reviews stay within them
        for server in state.servers.values():  # another policy may have left gains
            self.forget(server)
        self.restored()

    # Keeping up

    def forget(self, server: Server) -> None:
        self._prices.pop(server, None)
        self._unchanged.discard(server)
        self._reviews.set(self._state.now + REVIEW_DELAY * self._tuning.hold_s, server)

    def queue_changed(self, group: Group) -> None:
        for server in group.servers:
            self.forget(server)

    def observe(self, user: User, servers: tuple[Server, ...]) -> None:
        self._tracks.observe(user, servers)

    def restored(self) -> None:
        self._unchanged = set(self._state.servers.values())

    def release(self, user: User) -> None:
        self._tracks.of.pop(user, None)

    def held_until(self, user: User) -> float | None:
        return user.changed_at + self._tuning.hold_s if user.server and self._prices.is_held(user) else None

    @property
    def due(self) -> float:
        return self._reviews.due

    def wake(self) -> None:
        server = self._reviews.pop()
        # Looking next door is the dearest part, and finds little unless users move or nothing is saved for later.
        may_move = server in self._regrets or bool(self._tracks.of) or not self._tuning.hold_s
        if self._review(server, may_move=may_move and server not in self._unchanged, thorough=True):
            self._reviews.set(self._state.now, server)

    # Decisions

    def admit(self, user: User) -> None:
        self._land(user, but=None)

    def put(self, user: User, server: Server) -> None:
        user.changed_at = NEVER
        plans = filter(None, self._search.entries(user, [server], -inf, forced=True, may_move=False))
        if best := max(plans, key=lambda plan: plan.gain - plan.cost, default=None):
            self._make(best, forced=user)
        else:
            self._state.seat(user, server, 0)
            self.settle(server)

    def _land(self, user: User, but: Server | None) -> None:
        user.changed_at, servers = NEVER, user.group.servers
        if but or (user.level == CLOUD and user in self._tracks.of):  # a handover takes any server
            servers = tuple([s for s in servers if s is not but and (but or not self._tracks.barred_until(user, s))])
        plans = [plan for plan in self._search.entries(user, servers, 0.0, forced=True) if plan]
        best = max(plans, key=lambda plan: plan.gain - plan.cost) if len(plans) > 1 else next(iter(plans), None)
        if best and (best.gain > best.cost or (best := plans[0]).takes_unwanted_seat):
            self._make(best, forced=user)
        else:
            self._state.enqueue(user)

    def reconsider(self, user: User) -> None:
        if user.server is None and user in self._tracks.of:
            for server in user.group.servers:
                if self._prices[server].fits != CLOUD and not self._tracks.barred_until(user, server):
                    self.refill(server, may_move=False)

    def refill(self, server: Server, *, may_move: bool) -> bool:
        return self._review(server, may_move=may_move, thorough=False)

    def _review(self, server: Server, *, may_move: bool, thorough: bool) -> bool:
        """Make the server's best plan if that pays by now, or else note when one will. Return whether one was made."""
        now, prices, search = self._state.now, self._prices, self._search
        if server.spec.is_lost:
            self._regrets.pop(server, None)
            prices.pop(server, None)
            return False
        regret = self._regrets.get(server) or Regret(now, now, 0.0, 0.0)
        mean_qoe = sum(map(mul, server.counts, prices.qoe)) / server.size if server.size else 1
        patience_s = PATIENCE * self._unit_s * max(mean_qoe**STEEP, SOONEST)
        age, missed = (now - regret.since) / patience_s, regret.missed + regret.gain * (now - regret.at)
        plans = [*search.uses_of_spare(server, FIRST_WEIGHT + age, may_move=may_move)]
        if thorough:
            plans += search.rearrangements(server, FIRST_WEIGHT + age, may_move=server not in self._unchanged)
            self._regrets.pop(server, None)
        # Only as much of a gain as was on offer before has aged.
        gainful = [plan for plan in plans if plan and plan.gain > EPSILON]
        weighed = [self._weigh(plan, server, min(age, missed / plan.gain / patience_s)) for plan in gainful]
        if ripe := [each for each in weighed if each.to_go < EPSILON]:
            self._regrets.pop(server, None)
            self._make(max(ripe, key=lambda each: (FIRST_WEIGHT + each.age) * each.plan.gain - each.plan.cost).plan)
            return True
        if weighed:
            to_go, _, plan = min(weighed, key=attrgetter("to_go"))
            self._regrets[server] = Regret(regret.since, now, plan.gain, missed)
            # Costs fall as holds end, so it may look again sooner, but ever more rarely.
            self._reviews.set(now + patience_s * min(to_go + SOONEST, max(age, LONGEST_WAIT)), server)
        elif self._tracks.of and server.open and prices[server].fits != CLOUD and search.bars_anyone(server):
            self._reviews.set(now + REVIEW_DELAY * self._unit_s, server)
        return False

    def _weigh(self, plan: Plan, server: Server, age: float) -> Weighed:
        new_capacity = server in self._state.changing
        cost = plan.cost if self._tuning.hold_s else plan.change_cost  # without holds, nothing is saved for later
        if all(user.server is None for user in plan.places):
            needed = 0 if new_capacity else min(cost / plan.gain - SEATING_WEIGHT, LONGEST_WAIT)
        else:
            needed = cost / plan.gain - (1 if new_capacity or not self._tuning.hold_s else FIRST_WEIGHT)
        return Weighed(needed - age, age, plan)

    def settle(self, server: Server) -> None:
        while min(self._prices[server].spare) < 0:
            plan = Plan(self._prices)
            plan.make_space(server)
            self._make(plan)

    def relieve(self, server: Server, *, least: bool) -> None:
        while server.size > server.limits[0]:
            targets = [target for target in server.targets if self._state.admits(target)]
            if not self._move_one(server, targets):
                user = _lowest(server)
                self._state.lift(user)
                self._land(user, but=server)
        self.settle(server)

    def drain(self, server: Server) -> None:
        self._move_one(server, [target for target in server.targets if target.has_seat])

    def _move_one(self, server: Server, targets: list[Server]) -> bool:
        """Move a user to one of these servers, whatever that costs. Return whether there is one."""
        if not targets:
            return False
        emptiest = max(targets, key=by_spare)
        users = self._state.nearby_movers(server, emptiest) or server.users
        user = next(user for user in users if emptiest in user.group.servers and not user.group.binding)
        # It may prefer another, but only one with seats for all here who could go there, lest it strand one of them.
        ample = {emptiest, *(target for target in targets if target.free_seats >= server.targets[target])}
        _, target, level = self._search.refuge(user, filter(ample.__contains__, user.group.servers))
        self._state.lift(user)
        self._state.seat(user, target, level)
        self.settle(target)
        return True

    def why_waiting(self, user: User) -> str:
        servers = [server for server in user.group.servers if server.has_seat]
        if all(self._tracks.barred_until(user, server) for server in servers):
            return "It is at the edge of the servers that have a seat, and would soon lose them again."
        if all(self._prices.value(user, server, user.group.kind.top) <= 0 for server in servers):
            return "Its round trip would lose more QoE than any level gives (rtt_loss)."
        if any(self._prices[server].fits != CLOUD for server in servers):
            return "A seat is free, and is kept for a short while for a user who would gain more by it."
        return "A seat could be had only by lowering other users, which so far would lose more than it gains."

    def _make(self, plan: Plan, forced: User | None = None) -> None:
        state = self._state
        for user, (server, level) in plan.places.items():
            if user is not forced:
                user.changed_at = state.now
                if server is user.server:
                    state.relevel(user, level)
                    continue
                state.lift(user)
            if server is not None:
                state.seat(user, server, level)
            else:  # its wait begins now
                state.arrivals += 1
                user.arrival = state.arrivals
                state.enqueue(user)


def _lowest(server: Server) -> User:
    """Return who is the first to give up its seat: of the lowest priority, and pinned only if all are."""
    kinds = sorted(server.cohorts)
    users = (user for kind in kinds for users in server.cohorts[kind].levels for user in reversed(users))
    unpinned = (user for user in users if user.group.binding is not Binding.PINNED)
    return next(unpinned, None) or next(iter(server.cohorts[kinds[0]]))
