"""Once events have stopped, no server stays empty while a party next door would be better off on it."""

from collections.abc import Iterator
from math import inf

from .entities import FREE, MEMBER, Room, Server, User
from .hosts import servers_for_all
from .plan import Plan
from .policies.base import Policy
from .samples import some_of, some_users
from .state import State

QUIET = 3.0  # holds without an event, after which a server is at rest
_EPSILON = 1e-7


def rests_at(state: State, server: Server) -> float:
    return server.stirred_at + QUIET * state.tuning.hold_s


def is_near(state: State, server: Server) -> bool:
    """Return whether a user could move from this server to an idle one, or the other way round."""
    if not server.size:
        return server in state.idle and bool(server.sources or server.room_sources)
    return not (server.targets.keys().isdisjoint(state.idle) and server.room_targets.keys().isdisjoint(state.idle))


def fill(state: State, policy: Policy, server: Server) -> tuple[Plan | None, float]:
    """Return the best move to or from this server that fills an idle one, and when to look again."""
    best, most, again = None, 0.0, inf
    if rests_at(state, server) > state.now:
        return None, rests_at(state, server)
    sources = [server] if server.size else dict.fromkeys([*some_of(server.sources), *some_of(server.room_sources)])
    for users in (party for source in sources for party in _parties(source)):
        for target in servers_for_all(users):
            if target not in state.idle or not (server.size or target is server):
                continue
            if (move := _move(state, policy, users, target)) and move[0] > most:
                if (free_at := policy.may_move_at(users, target)) > state.now:
                    again = min(again, free_at)
                else:
                    most, best = move
    return best, state.now if best else again


def _parties(source: Server) -> Iterator[list[User]]:
    free = (user for user in some_users(source) if user.group.binding in (FREE, MEMBER))
    for party in dict.fromkeys(user.party for user in free) if source.spec.status in ("up", "cordoned") else ():
        if not isinstance(party, Room):
            yield [party]
        elif not party.pinned:
            yield list(party.served)


def _move(state: State, policy: Policy, users: list[User], target: Server) -> tuple[float, Plan] | None:
    """Return the plan with its gain, if that exceeds its cost. Priorities may not make a loss of it."""
    levels, level = state.model.levels, sum(limit >= len(users) for limit in target.limits) - 1
    if len(users) > target.free_seats or not policy.open_to([target], max(user.terms.priority for user in users)):
        return None
    plan, gain, weighted = Plan(holds=users if policy.holds else []), 0.0, 0.0
    for user in users:
        assert user.server is not None
        own = min(level, user.group.kind.top)
        more = levels[own].qoe - levels[user.level].qoe + user.group.loss(user.server) - user.group.loss(target)
        plan.places[user], gain, weighted = (target, own), gain + more, weighted + more * user.terms.priority
    return (weighted, plan) if gain > len(users) * policy.move_cost + _EPSILON and weighted > 0 else None
