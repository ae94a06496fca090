"""The policy `steady`: the most value for the users, with few changes.

A user's *value* is its priority times the QoE of its level, less what its round trip loses. Every change has a *cost*.

Capacity has a *price* (prices.py): what it would earn if it were spent best on the server's users and on its part
of those who wait. A newcomer takes the server and level whose value most exceeds the price, so on a busy server it
starts at a modest level, and leaves space for the next.

Changes are weighed together (trial.py): lower this user, and seat those ten. search.py proposes a few such plans, and
the best is made at once if its gain in value is well above its cost.

A cost is paid once, and a gain lasts. So a gain that has been passed over has more *weight* the longer it has been on
offer. What is worth having is taken in the end, and what the next join or leave would undo is not. A server is
*reviewed* for such plans when capacity opens on it, a while after it has changed, and when a gain that was passed over
falls due. Once events have stopped, what is left is taken or given up. Every such plan raises the total value, so
reviews come to an end.

A user who moves is kept from servers that it is about to lose, or keeps losing (tracks.py).
"""

from collections.abc import Iterable, Sequence
from math import inf
from operator import mul
from typing import NamedTuple

from edgealloc.core.entities import CLOUD, Group, Obstacle, Room, Server, User, by_spare
from edgealloc.core.model import EPSILON, Tuning
from edgealloc.core.plan import Plan
from edgealloc.core.state import State

from .base import Policy
from .prices import HELD_COST, Prices
from .search import Search
from .tracks import Tracks
from .trial import MOST_FORCED, Trial

# Times, in units of `hold_s`.
PATIENCE = 1.45  # on a server whose users have the highest QoE; those who have little get a small gain sooner,
STEEP = 1.5  # by this power of their mean QoE
REVIEW_DELAY = 0.5  # after a change, so that one review serves for several
SOONEST = 0.01  # between two looks at the same plan
LAST_CALL = 5.0  # after the last event, when no gain is put off any longer
# The weight of a gain that has just come on offer. It rises by 1 in each `PATIENCE`.
FIRST_WEIGHT = 0.6
SEATING_WEIGHT = 1.5  # in a plan that only seats waiting users, who have been passed over already
LONGEST_WAIT = 1.0  # in units of patience, after which such a plan is made however small its gain
LAST_WEIGHT = 10.0  # at the last call; a smaller gain is not worth disturbing anyone


class PutOff(NamedTuple):
    """The gains that a server has had on offer, and passed over."""

    since: float
    at: float  # of the last review
    gain: float  # on offer then
    missed: float  # until then, as gain times seconds


class Steady(Policy):
    """Proposes the plans that pay, and keeps the times at which to look for more."""

    weighs_round_trips = holds_users = True

    def __init__(self, state: State) -> None:
        super().__init__(state)
        tuning = state.tuning
        self._hold_s, self._unit_s = tuning.hold_s, tuning.hold_s or Tuning.hold_s  # without holds, the default times
        self._prices, self._tracks = Prices(state), Tracks(state, self._unit_s, tuning.coverage_margin_m)
        self._search = Search(self, self._prices, self._tracks)
        self.move_cost = self._prices.move_cost * self._prices.scale
        self._put_off: dict[Server, PutOff] = {}
        self._unchanged: set[Server] = set()  # since they were restored; their reviews only hand out spare capacity
        self._next_door: set[Server] = set()  # worth a look at the next review; it is dear, and seldom finds much
        self.note(state.servers.values())  # another policy may have left gains
        self.restored()

    # Keeping up

    def note(self, changed: Iterable[Server | Group]) -> None:
        for each in changed:
            for server in each.servers if isinstance(each, Group) else (each,):
                self._prices.pop(server, None)
                self._unchanged.discard(server)
                self.reviews.set(self._state.now + REVIEW_DELAY * self._hold_s, server)

    def observe(self, user: User, servers: tuple[Server, ...]) -> None:
        self._tracks.observe(user, servers)
        self._next_door.update(servers)

    def restored(self) -> None:
        self._unchanged = set(self._state.servers.values())

    def release(self, user: User) -> None:
        self._tracks.of.pop(user, None)

    def objection(self, user: User, server: Server) -> Obstacle | None:
        if self._tracks.barred_until(user, server):
            return "edge"
        if self._prices.value(user, server, 0) > EPSILON:
            return None
        best = min(user.group.kind.top, max(self._prices[server].fits, 0))
        return None if self._prices.value(user, server, best) > EPSILON else "no_value"

    def outranks(self, priority: float, user: User) -> bool:
        return (priority - user.terms.priority) * self._prices.qoe[0] > self._prices.cost(user, None, CLOUD)

    def may_move_at(self, users: Sequence[User], server: Server) -> float:
        barred = [self._tracks.barred_until(user, server) or -inf for user in users]
        return max(super().may_move_at(users, server), *barred, *[user.changed_at + self._hold_s for user in users])

    def room_moves_at(self, room: Room, movers: Sequence[User], gained: int, since: float) -> float:
        dropped = len(room.served.keys() - movers)
        cost = len(room.served) * self._prices.move_cost + dropped * HELD_COST
        patience = min(cost / (gained * movers[-1].terms.priority) - FIRST_WEIGHT, 2 * LONGEST_WAIT)
        return max(since + patience * PATIENCE * self._hold_s, room.moved_at + self._hold_s)

    # Decisions

    def admit(self, user: User, servers: Sequence[Server], *, must: bool) -> Plan | None:
        if must:
            servers = [server for server in servers if server.excess < 0]
        elif user.level == CLOUD and user in self._tracks.of:  # a handover takes any server
            servers = [server for server in servers if not self._tracks.barred_until(user, server)]
        bar, outranking = (-inf, 0.0) if must else (0.0, user.terms.priority)
        found = self._search.entries(user, servers, bar, forced=True, outranking=outranking)
        plans = [plan for plan in found if plan]
        best = max(plans, key=lambda plan: plan.gain - plan.cost) if len(plans) > 1 else next(iter(plans), None)
        if must:
            return best or self.seat([user], max(servers, key=by_spare), held=False)
        if best is None or best.gain > best.cost:
            return best
        # A free seat for which nobody else waits is not worth saving.
        alone = len(plans[0].places) == 1 and not any(server.waiting for server in plans[0].accounts)
        return plans[0] if alone and plans[0].gain > 0 else None

    def seat(self, users: Sequence[User], server: Server, *, held: bool) -> Plan:
        return self._search.seats(users, server, forced=not held) or super().seat(users, server, held=held)

    def levels(self, server: Server) -> Plan:
        plan = Trial(prices=self._prices, settles=server)
        return plan if not server.arriving and plan.make_space(server, most=MOST_FORCED) else super().levels(server)

    def refill(self, server: Server, *, may_move: bool) -> Plan | None:
        # Until a review, a user comes from next door only if it takes no more from others than it has.
        fits = self._prices[server].fits != CLOUD
        pulls = may_move and (fits or self._prices.least_loss(server) < 0)
        return self._review(server, may_move=pulls, thorough=False) if may_move or server.changing or fits else None

    def review(self, server: Server) -> Plan | None:
        may_move = server in self._put_off or server in self._next_door or bool(server.room_sources) or not self._hold_s
        self._next_door.discard(server)
        if server.spec.is_lost:
            self._put_off.pop(server, None)
            self._prices.pop(server, None)
            return None
        return self._review(server, may_move=may_move and server not in self._unchanged, thorough=True)

    def _review(self, server: Server, *, may_move: bool, thorough: bool) -> Plan | None:
        """Return the server's best plan if that pays by now, or else note when one will."""
        now, prices, search = self._state.now, self._prices, self._search
        put_off, search.free_at = self._put_off.get(server) or PutOff(now, now, 0.0, 0.0), inf
        mean_qoe = sum(map(mul, server.counts, prices.qoe)) / server.size if server.size else 1
        patience_s = PATIENCE * self._unit_s * max(mean_qoe**STEEP, SOONEST)
        age, missed = (now - put_off.since) / patience_s, put_off.missed + put_off.gain * (now - put_off.at)
        last_call = server.last_event_at + LAST_CALL * self._unit_s
        weight = LAST_WEIGHT if now >= last_call else FIRST_WEIGHT + age
        plans = [*search.uses_of_spare(server, weight, may_move=may_move)]
        if thorough:
            plans += () if server in self._unchanged else search.rearrangements(server, weight)
            self._put_off.pop(server, None)
        ripe, unripe = [], []
        for plan in [plan for plan in plans if plan and plan.gain > EPSILON]:
            aged = min(age, missed / plan.gain / patience_s)  # only as much of a gain as was on offer before has aged
            to_go = self._age_needed(plan, server) - aged
            if to_go < EPSILON or (now >= last_call and _worth_a_last_change(plan)):
                ripe.append(((FIRST_WEIGHT + aged) * plan.gain - plan.cost, plan))
            elif now < last_call:
                unripe.append((to_go, plan.gain))
        if search.free_at < inf or ripe:
            self._next_door.add(server)
            self.reviews.set(search.free_at, server)
        if ripe:
            self._put_off.pop(server, None)
            return max(ripe, key=lambda each: each[0])[1]
        if unripe:
            to_go, gain = min(unripe)
            self._put_off[server] = PutOff(put_off.since, now, gain, missed)
            # Costs fall as holds end, so it may look again sooner, but ever more rarely.
            self.reviews.set(min(now + patience_s * min(to_go + SOONEST, max(age, LONGEST_WAIT)), last_call), server)
        elif server.free_seats and any(self._tracks.barred_until(user, server) for user in self.in_line(server)):
            self.reviews.set(now + REVIEW_DELAY * self._unit_s, server)
        return None

    def _age_needed(self, plan: Trial, server: Server) -> float:
        """Return for how long a plan's gain must have been on offer, in units of patience."""
        cost = plan.cost if self._hold_s else plan.change_cost  # without holds, nothing is saved for later
        if all(user.server is None for user in plan.places):
            return 0 if server.changing else min(cost / plan.gain - SEATING_WEIGHT, LONGEST_WAIT)
        return cost / plan.gain - (1 if server.changing or not self._hold_s else FIRST_WEIGHT)


def _worth_a_last_change(plan: Trial) -> bool:
    harmless = all(u.server in (None, s) and (level or 0) > u.level for u, (s, level) in plan.places.items())
    return harmless or plan.change_cost <= LAST_WEIGHT * plan.gain
