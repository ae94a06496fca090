"""One room, with counts that let a join be decided without looking at the other members."""

from typing import NamedTuple

from edgealloc.core.entities import Server, User


class Member(NamedTuple):
    """What a member asks of its room's server."""

    servers: tuple[Server, ...]  # that could serve it, were it alone
    pinned: bool


class Room:
    """A match, a call or a shared scene: its members, its server, and the seats that it keeps there."""

    __slots__ = ("able", "id", "is_new", "kept", "members", "opened", "pinned", "served", "server", "size", "waiting")

    def __init__(self, room_id: str) -> None:
        self.id = room_id
        self.server: Server | None = None  # None while no server could serve any member
        self.is_new = False  # its server is still to be chosen
        self.size = 0  # how many members are expected
        self.opened: float | None = None  # its first join; None once it no longer waits for anyone
        self.kept = 0  # seats on its server
        self.members: dict[User, Member] = {}
        self.able: dict[Server, int] = {}  # how many members each server could serve, if it had the seats
        self.pinned = 0  # members
        self.served: set[User] = set()
        self.waiting: set[User] = set()  # for a seat on its server

    def __repr__(self) -> str:
        return f"<Room {self.id} on {self.server and self.server.id}, {len(self.served)} of {len(self.members)} served>"

    @property
    def wanted(self) -> int:
        """How many seats it would like to keep: for those who are still to come, or who wait."""
        return 0 if self.opened is None else max(0, self.size - len(self.members) + len(self.waiting))

    def add(self, user: User, member: Member) -> None:
        self._count(member, 1)
        if before := self.members.get(user):
            self._count(before, -1)
        self.members[user] = member

    def remove(self, user: User) -> None:
        if member := self.members.pop(user, None):
            self.served.discard(user)
            self.waiting.discard(user)
            self._count(member, -1)

    def _count(self, member: Member, step: int) -> None:
        self.pinned += step * member.pinned
        for server in member.servers:
            self.able[server] = self.able.get(server, 0) + step
            if not self.able[server]:
                del self.able[server]

    def follow(self, user: User) -> bool:
        """Note whether a member is served, or waits. Return whether that is news."""
        served, waits = user.server is not None, user.server is None and bool(user.group.servers)
        if (served, waits) == (user in self.served, user in self.waiting):
            return False
        (self.served.add if served else self.served.discard)(user)
        (self.waiting.add if waits else self.waiting.discard)(user)
        return True
