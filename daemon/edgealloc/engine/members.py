"""A gateway's users, as a list linked through the users themselves: a quarter of a dict's memory."""

from collections.abc import Iterator

from edgealloc.core.entities import User


class Members:
    def __init__(self) -> None:
        self._newest: User | None = None
        self._count = 0

    def __len__(self) -> int:
        return self._count

    def __iter__(self) -> Iterator[User]:
        user = self._newest
        while user is not None:
            yield user
            user = user.earlier

    def add(self, user: User) -> None:
        user.earlier, user.later = self._newest, None
        if self._newest is not None:
            self._newest.later = user
        self._newest = user
        self._count += 1

    def remove(self, user: User) -> None:
        if user.earlier is not None:
            user.earlier.later = user.later
        if user.later is not None:
            user.later.earlier = user.earlier
        else:
            self._newest = user.earlier
        user.earlier = user.later = None
        self._count -= 1
