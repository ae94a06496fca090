"""The hard rules. Each rules a server out, and has a name that becomes the reason for a wait."""

from collections.abc import Callable
from functools import lru_cache
from math import inf

from .coverage import covers, round_trip_ms
from .entities import DRAINING, FREE, MEMBER, PINNED, Choices, Kind, Losses, Obstacle, Server, User, by_number
from .model import NO_TERMS, ServerSpec, Terms, Tuning, Where
from .state import State

_UNDECIDED = object()  # as the place of a user who is yet to have its turn
_kind = lru_cache(maxsize=1024)(Kind)  # equal kinds share one object


def _has_labels(terms: Terms, server: ServerSpec, rtt_ms: float) -> bool:
    return all(label in server.labels for label in terms.labels)


def _is_near_enough(terms: Terms, server: ServerSpec, rtt_ms: float) -> bool:
    return terms.max_rtt_ms is None or rtt_ms <= terms.max_rtt_ms


# What a user can ask of a server, by the name of its term. A rule is asked only if the user has stated that term.
TERMS: dict[str, Callable[[Terms, ServerSpec, float], bool]] = {"labels": _has_labels, "max_rtt_ms": _is_near_enough}
# What keeps anyone from getting a seat on a server. The first that applies is the reason.
OBSTACLES: dict[Obstacle, Callable[[Server], bool]] = {
    "closed": lambda server: not server.open,
    "full": lambda server: server.size >= server.limits[0],
    "claimed": lambda server: server.claimed > 0 and not server.free_seats,
    "kept": lambda server: not server.free_seats,
}


@lru_cache(maxsize=1024)
def _stated(terms: Terms) -> list[str]:
    return [name for name in TERMS if getattr(terms, name) != getattr(NO_TERMS, name)]


def ruled_out_by(terms: Terms, server: ServerSpec, rtt_ms: float) -> list[str]:
    """Return the terms that the server does not meet."""
    return [name for name in _stated(terms) if not TERMS[name](terms, server, rtt_ms)]


def can_keep(where: Where, terms: Terms, server: ServerSpec, tuning: Tuning) -> bool:
    """Return whether a user who is on the server may stay, which the margins make easier than to get it."""
    if server.status == "removed" or not covers(server, where, tuning.coverage_margin_m):
        return False
    return not ruled_out_by(terms, server, round_trip_ms(where, server, tuning.rtt_ms_per_km) - tuning.rtt_margin_ms)


def allowed(state: State, where: Where, terms: Terms, home: Server | None) -> tuple[tuple[Server, ...], bool, bool]:
    """Return the servers that a user may have; whether any covers it; and whether only a margin lets it keep `home`."""
    servers = covering = state.coverage.covering(where)
    if _stated(terms):
        per_km = state.tuning.rtt_ms_per_km
        servers = tuple([s for s in covering if not ruled_out_by(terms, s.spec, round_trip_ms(where, s.spec, per_km))])
    if home is not None and home not in servers and can_keep(where, terms, home.spec, state.tuning):
        return tuple(sorted((*servers, home), key=by_number)), bool(covering), True
    return servers, bool(covering), False


def choices(state: State, user: User, home: Server | None, *, waits: bool, with_losses: bool) -> Choices:
    """Return all that a policy knows of a user who is on `home`, and note whether that depends on where it is.

    A server whose probe timed out is a choice only for a user who is on it, or `waits` for want of another.
    """
    where, terms, tuning, alone = user.where, user.terms, state.tuning, user.party is user
    servers, user.covered, provisional = allowed(state, where, terms, home)
    if alone and isinstance(where, dict) and None in where.values():
        servers = tuple([s for s in servers if waits or s is home or round_trip_ms(where, s.spec, 0) < inf])
        provisional = True
    lingers, draining = user in state.lingering, home in state.draining and home in servers
    binding = MEMBER if not alone else PINNED if lingers else DRAINING if draining else FREE
    if provisional or lingers or draining:
        state.provisional[user] = home if home or waits else _UNDECIDED
    else:
        state.provisional.pop(user, None)
    losses: Losses = ()
    if with_losses and (tuning.rtt_ms_per_km if isinstance(where, tuple) else isinstance(where, dict)):
        losses = tuple([tuning.loss(round_trip_ms(where, s.spec, tuning.rtt_ms_per_km)) for s in servers])
    return servers, _kind(terms.priority, state.model.top(terms.max_level)), PINNED if terms.pinned else binding, losses
