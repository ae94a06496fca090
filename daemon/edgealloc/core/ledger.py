"""What has changed: within the present event, and since the changes were last taken."""

from collections.abc import Collection
from operator import attrgetter

from msgspec import Struct

from .entities import Server, User
from .events import Change, Order
from .plan import Motive

_by_order = attrgetter("order")


class Told(Struct, gc=False):
    """All that an assignment says."""

    server: Server | None
    level: int
    detail: str | None  # the endpoint, or the reason for the cloud
    room: str | None


def _told(user: User) -> Told:
    server = user.server
    return Told(server, user.level, user.reason if server is None else server.spec.endpoint, user.terms.room)


class Ledger:
    """Remembers what each touched user had, so that only net differences are reported."""

    def __init__(self) -> None:
        self._in_event: dict[User, Told | None] = {}  # what each had before; None for a newcomer
        self._motives: dict[User, Motive] = {}  # of the first decision about each, in this event
        self._pending: dict[User, tuple[Told | None, object, Motive | None]] = {}  # None: reported whatever it has
        self._departed: dict[str, User] = {}  # those that were reported before they left
        self._unreported: set[User] = set()
        self.events = 0  # that have ended

    def touch(self, user: User, motive: Motive | None = None) -> None:
        """Call it before the user changes."""
        if user not in self._in_event:
            self._in_event[user] = _told(user)
        if motive:
            self._motives.setdefault(user, motive)

    @property
    def touched(self) -> Collection[User]:
        """The users that the present event may have changed."""
        return self._in_event

    def arrive(self, user: User) -> None:
        self._in_event[user] = None
        if self._departed.pop(user.id, None) is None:
            self._unreported.add(user)

    def depart(self, user: User) -> None:
        self._in_event.pop(user, None)
        self._pending.pop(user, None)
        if user in self._unreported:
            self._unreported.remove(user)
        else:
            self._departed[user.id] = user

    def announce(self, user: User, cause: object) -> None:
        self._pending[user] = None, cause, None

    def close_event(self, cause: object) -> None:
        pending = self._pending
        for user, before in self._in_event.items():
            if before != _told(user):
                pending[user] = pending[user][0] if user in pending else before, cause, self._motives.get(user)
        self._in_event.clear()
        self._motives.clear()
        self.events += 1

    def take(self) -> list[Change]:
        changes = [Change(Order.LEFT, user, True, False, False, None, None) for user in self._departed.values()]
        for user, (before, cause, motive) in self._pending.items():
            server = user.server
            if before is None:
                order = Order.SEATED_OR_RAISED if server else Order.TO_CLOUD
                changes.append(Change(order, user, False, False, False, cause, motive))
            elif before != _told(user):
                moved = server is not None and before.server is not None and server is not before.server
                relevelled = server is before.server and user.level != before.level
                if moved or server is None:
                    order = Order.MOVED if moved else Order.TO_CLOUD
                else:
                    order = Order.LOWERED if user.level < before.level else Order.SEATED_OR_RAISED
                changes.append(Change(order, user, False, moved, relevelled, cause, motive))
        self._pending, self._departed, self._unreported = {}, {}, set()
        changes.sort(key=_by_order)
        return changes
