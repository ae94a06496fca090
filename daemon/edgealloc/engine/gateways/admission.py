"""The limits that a join must keep."""

from edgealloc.core.allocator import Allocator
from edgealloc.core.model import ANYWHERE, MAX_ROOM_SIZE, Terms, Where
from edgealloc.protocol.fields import FieldError
from edgealloc.protocol.topics import DOTS
from edgealloc.settings.schema import Limits


class Admission:
    """Checks joins that will be applied together, each beside those that it has already let in."""

    def __init__(self, allocator: Allocator, limits: Limits, *, refuses_dots: bool) -> None:
        self._allocator, self._limits, self._refuses_dots = allocator, limits, refuses_dots
        self._users = self._members = self._names = 0  # that those will add

    def check(self, user_id: str, where: Where, terms: Terms) -> None:
        """Raise `FieldError` if there is no place for this one."""
        allocator, limits = self._allocator, self._limits
        user = allocator.users.get(user_id)
        if self._refuses_dots and "." in user_id:
            raise FieldError("user", DOTS)
        if user is None and len(allocator.users) + self._users >= limits.users:
            raise FieldError("user", f"there are {limits.users} users, which is the limit (limits.users)", "over_limit")
        room = allocator.rooms.get(terms.room) if terms.room else None
        enters = terms.room is not None and (room is None or user not in room.members)
        if enters and (len(room.members) if room else 0) + self._members >= MAX_ROOM_SIZE:
            raise FieldError("terms.room", f"it has {MAX_ROOM_SIZE} members, which is the limit", "over_limit")
        if not isinstance(where, tuple) and where != ANYWHERE:
            self._check_names(list(where), 0 if user is None or isinstance(user.where, tuple) else len(user.where))
        self._users += user is None
        self._members += enters

    def _check_names(self, names: list[str], had: int) -> None:
        limits, grid = self._limits, self._allocator.coverage.users
        if len(names) > had and grid.names + self._names + len(names) - had > limits.named_total:
            cause = (
                f"users name {grid.names} servers in all, and {limits.named_total} is the limit (limits.named_total)"
            )
            raise FieldError("servers", cause, "over_limit")
        if grid.distinct_names + len(names) > 2 * limits.servers + limits.named_servers and not all(
            map(grid.is_named, names)
        ):
            cause = f"users name {grid.distinct_names} different servers, which is twice limits.servers"
            raise FieldError("servers", cause, "over_limit")
        self._names += len(names) - had
