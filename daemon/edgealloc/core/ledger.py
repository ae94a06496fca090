"""What has changed: within the present event, and since the changes were last taken."""

from operator import attrgetter

from .entities import Server, User
from .events import Change, Order
from .plan import Motive

# All that an assignment says: the server, the level, the endpoint or the reason for the cloud, and the room.
Told = tuple[Server | None, int, str | None, str | None]


def _told(user: User) -> Told:
    server = user.server
    return server, user.level, user.reason if server is None else server.spec.endpoint, user.terms.room


class Ledger:
    """Remembers what each touched user had, so that only net differences are reported."""

    def __init__(self) -> None:
        self.touched: dict[User, Told | None] = {}  # in the present event, with what each had; None if it is new
        self._motives: dict[User, Motive] = {}  # of the first decision about each, in this event
        self._pending: dict[User, tuple[Told | None, object, Motive | None]] = {}  # None: reported whatever it has
        self._departed: dict[str, User] = {}  # those that were reported before they left
        self._unreported: set[User] = set()
        self.events = 0  # that have ended

    def touch(self, user: User, motive: Motive | None = None) -> None:
        """Call it before the user changes."""
        if user not in self.touched:
            self.touched[user] = _told(user)
        if motive:
            self._motives.setdefault(user, motive)

    def arrive(self, user: User) -> None:
        self.touched[user] = None
        if self._departed.pop(user.id, None) is None:
            self._unreported.add(user)

    def depart(self, user: User) -> None:
        self.touched.pop(user, None)
        self._pending.pop(user, None)
        if user in self._unreported:
            self._unreported.remove(user)
        else:
            self._departed[user.id] = user

    def announce(self, user: User, cause: object) -> None:
        self._pending[user] = None, cause, None

    def close_event(self, cause: object) -> None:
        pending = self._pending
        for user, before in self.touched.items():
            if before != _told(user):
                pending[user] = pending[user][0] if user in pending else before, cause, self._motives.get(user)
        self.touched.clear()
        self._motives.clear()
        self.events += 1

    def take(self) -> list[Change]:
        changes = [Change(Order.LEFT, user, left=True) for user in self._departed.values()]
        for user, (before, cause, motive) in self._pending.items():
            if before != _told(user):
                server, (had, level) = user.server, before[:2] if before else (None, user.level)
                if server is None or had not in (None, server):
                    order = Order.MOVED if server else Order.TO_CLOUD
                else:
                    order = Order.LOWERED if user.level < level else Order.SEATED_OR_RAISED
                relevelled = server is had and user.level != level
                changes.append(Change(order, user, False, order is Order.MOVED, relevelled, cause, motive))
        self._pending, self._departed, self._unreported = {}, {}, set()
        return sorted(changes, key=attrgetter("order"))
