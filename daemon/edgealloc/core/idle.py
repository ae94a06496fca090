"""Once events have stopped, no server stays empty while a party next door would be better off on it."""

from collections.abc import Iterator
from itertools import islice

from .alarms import Alarms
from .entities import FREE, MEMBER, Room, Server, User
from .model import EPSILON
from .plan import Plan
from .policies.base import Policy
from .samples import SAMPLE_SIZE
from .state import State

QUIET = 3.0  # holds without an event, after which a server is at rest


def _rests_at(state: State, server: Server) -> float:
    return server.last_event_at + QUIET * state.tuning.hold_s


def watch(state: State, server: Server, alarms: Alarms[Room | Server]) -> None:
    """Set an alarm for when a server is at rest, if it is idle or one of its users could move to an idle one."""
    if server in state.idle or not (
        server.targets.keys().isdisjoint(state.idle) and server.room_targets.keys().isdisjoint(state.idle)
    ):
        alarms.set(_rests_at(state, server), server)


def fill(state: State, policy: Policy, server: Server, alarms: Alarms[Room | Server]) -> Plan | None:
    """Return the best move to a server whose alarm has rung. One that has users passes the alarm on."""
    if state.now < _rests_at(state, server):
        watch(state, server, alarms)
        return None
    for target in filter(state.idle.__contains__, (*server.targets, *server.room_targets)):
        alarms.set(state.now, target)
    best, most = None, 0.0
    for users, gain, plan in islice(_moves(state, policy, server), SAMPLE_SIZE) if server in state.idle else ():
        source = users[0].server or server
        if (free_at := max(policy.may_move_at(users, server), _rests_at(state, source))) > state.now:
            alarms.set(free_at, server)
        elif gain > most:
            best, most = plan, gain
    return best


def _moves(state: State, policy: Policy, target: Server) -> Iterator[tuple[list[User], float, Plan]]:
    """Yield the parties that would gain more there than their move costs, each with its gain by priority."""
    levels = state.model.levels
    nearby = state.coverage.covered_by(target) if target.sources or target.room_sources else ()
    for party in dict.fromkeys(user.party for user in nearby if user.server and user.server not in state.draining):
        users = list(party.served) if isinstance(party, Room) else [party]
        if len(users) > target.free_seats or not policy.open_to([target], max(user.terms.priority for user in users)):
            continue
        if all(user.group.binding in (FREE, MEMBER) and target in user.group.servers for user in users):
            level = sum(limit >= len(users) for limit in target.limits) - 1
            plan, gain, weighted = Plan(holds=users if policy.holds_users else []), 0.0, 0.0
            for user in users:
                own, loss = min(level, user.group.kind.top), user.group.loss
                more = levels[own].qoe - levels[user.level].qoe + loss(user.server or target) - loss(target)
                plan.places[user], gain, weighted = (target, own), gain + more, weighted + more * user.terms.priority
            if gain > len(users) * policy.move_cost + EPSILON and weighted > 0:
                yield users, weighted, plan
