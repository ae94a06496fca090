"""Which servers a user may be given, and all else that a policy knows of it."""

from collections.abc import Callable, Iterable
from functools import lru_cache
from math import inf

from .coverage import can_keep
from .entities import Binding, Choices, Kind, Losses, Server, User, by_number
from .lingering import Lingering
from .model import Tuning
from .state import State

_UNDECIDED = object()  # as the place of a user who is yet to be admitted
_FREE, _PINNED = Binding.FREE, Binding.PINNED
Narrow = Callable[[User, tuple[Server, ...], Binding], tuple[tuple[Server, ...], Binding]]
_kind = lru_cache(maxsize=1024)(Kind)  # equal kinds share one object


class Chooser:
    """Works out users' choices, and knows whose choices hold only while they stay where they are."""

    def __init__(
        self, state: State, tuning: Tuning, lingering: Lingering, narrow: Narrow, *, with_losses: bool
    ) -> None:
        """`narrow` cuts a member's servers down to its room's."""
        self._state, self._lingering, self._narrow = state, lingering, narrow
        self.tuning, self.with_losses = tuning, with_losses
        self.provisional: dict[User, object] = {}  # the place for which their choices were worked out

    def choices(self, user: User, home: Server | None, *, waits: bool = False) -> Choices:
        """A server whose probe timed out is a choice only for a user who is on it, or `waits` for want of another."""
        coverage, terms = self._state.coverage, user.terms
        covering = coverage.covering(user.where)
        servers, losses = coverage.meeting(user, covering), Losses()
        self.provisional.pop(user, None)
        if isinstance(user.where, dict) and None in user.where.values() and terms.room is None:
            measured = tuple([s for s in servers if s is home or coverage.round_trip_ms(user, s) < inf])
            if home or measured != servers:
                self.provisional[user] = home if home or waits else _UNDECIDED
            servers = servers if waits else measured
        if home is not None and home not in servers and can_keep(user.where, terms, home.spec, self.tuning):
            servers, self.provisional[user] = tuple(sorted((*servers, home), key=by_number)), home
        user.unserved = "no_capacity" if servers else "no_match" if covering else "no_coverage"
        if lingers := user in self._lingering.of:
            self.provisional[user] = home
        binding = _PINNED if terms.pinned or lingers else _FREE
        if terms.room is not None:
            servers, binding = self._narrow(user, servers, binding)
        if self.with_losses and coverage.has_round_trips(user):
            losses = tuple([self.tuning.loss(coverage.round_trip_ms(user, server)) for server in servers])
        return servers, _kind(terms.priority, self._state.model.top(terms.max_level)), binding, losses

    def outdated(self, users: Iterable[User]) -> list[User]:
        """Return those of these users who have changed places since their provisional choices were worked out."""
        return [user for user in users if self.provisional.get(user, user.server) is not user.server]
