"""A decision as a value, and what any decision must keep."""

from typing import Literal

from msgspec import Struct

from .entities import CLOUD, PINNED, Party, Room, Server, User
from .model import Model

# Why a decision was made. web/waits.py has each as a sentence.
Motive = Literal["arrival", "displaced", "lost", "spare", "overload", "drain", "room", "review", "idle", "levels"]
# A server and a level; or the cloud. Without a level, the user gets one at the end of the event.
NewPlace = tuple[Server | None, int | None]
WAIT: NewPlace = None, CLOUD


class Plan(Struct, eq=False):
    """New places for some users, which are made together or not at all. Making a plan changes nothing."""

    places: dict[User, NewPlace] = {}
    holds: list[User] = []  # those whose hold it starts
    reservation: tuple[Party, Server, int] | None = None  # the party is to have so many seats reserved there
    settles: Server | None = None  # all of whose users are to have their levels after it


class PlanError(Exception):
    """A plan would break an invariant, which is a bug in whatever made it."""


def check(plan: Plan, model: Model) -> None:
    """Raise `PlanError` unless the plan keeps every hard rule. It trusts nothing of what made the plan."""
    seats: dict[Server, int] = {}  # taken, or freed
    counts = {plan.settles: plan.settles.counts.copy()} if plan.settles else {}  # where the use of capacity may rise
    in_rooms = False
    for user, (server, level) in plan.places.items():
        if (home := user.server) is not server:
            _check_move(user, server)
            in_rooms = in_rooms or user.room is not None
            if home is not None:
                seats[home] = seats.get(home, 0) - 1
            if server is not None:
                seats[server] = seats.get(server, 0) + 1
        if server is not None and level is not None:
            if not 0 <= level <= user.group.kind.top:
                raise PlanError(f"{user} may not have level {level}")
            (counts.get(server) or counts.setdefault(server, server.counts.copy()))[level] += 1
    if plan.reservation:
        party, server, number = plan.reservation
        seats[server] = number - server.reserved.get(party, 0)
    for server, taken in seats.items():
        if taken > server.free_seats and taken + server.excess > 0:
            raise PlanError(f"{server} has not {taken} seats")
    for server, after in counts.items():
        for user in plan.places:
            if user.server is server and user not in server.arriving:
                after[user.level] -= 1
        if not model.fits(after, server.capacity) or (server is plan.settles and sum(after) < server.size):
            raise PlanError(f"{server} cannot have {after} users by level")
    if in_rooms:
        _check_rooms(plan)


def _check_move(user: User, server: Server | None) -> None:
    if user.server is not None and user.group.binding is PINNED:
        raise PlanError(f"{user} is pinned")
    # On a server that takes no new users, a member may still take a seat that its room has just had kept.
    if server and not (server in user.group.servers and (server.open or user.room in server.rooms)):
        raise PlanError(f"{server} may not serve {user}")


def _check_rooms(plan: Plan) -> None:
    hosts: dict[Room, Server] = {}
    for user, (server, _) in plan.places.items():
        if server and (room := user.room) and hosts.get(room) is not server:
            leaves_some = server is not room.server and not room.served.keys() <= plan.places.keys()
            if leaves_some or hosts.setdefault(room, server) is not server:
                raise PlanError(f"{room} would be split")
