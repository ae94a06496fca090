"""Users and rooms as the store has them. Only what is not valid now is repaired."""

from .entities import CLOUD, DRAINING, Room, Server
from .events import Deferred, Restore, Saved, SavedRoom
from .scheduler import Scheduler
from .state import State
from .users import Users


def restore(state: State, users: Users, scheduler: Scheduler, event: Restore) -> None:
    for room in filter(None, map(state.rooms.get, event.ended_rooms)):
        users.end_room(room)
    rooms = [_restore_room(state, users, saved) for saved in event.rooms]
    homes = {_restore_user(state, users, scheduler, saved, event.cause): None for saved in event.users}
    if not scheduler.passive:
        for room in [room for room in rooms if not room.members]:
            users.end_room(room)
        scheduler.resume()
    for server in filter(None, homes):
        if server.excess > 0 or not state.model.fits(server.counts, server.capacity):
            state.unsettled[server] = None
            scheduler.fit(server)
    scheduler.place_all()
    scheduler.settle()
    scheduler.policy.restored()


def _restore_room(state: State, users: Users, saved: SavedRoom) -> Room:
    room = state.rooms.get(saved.room) or state.rooms.setdefault(saved.room, Room(saved.room, state.next_number()))
    if (server := state.servers.get(saved.server or "")) is not room.server:
        state.host(room, server)
    room.size, room.moved_at = saved.size, state.now  # it may have just moved, which is not stored
    users.set_opened(room, None if saved.opened is None else min(saved.opened, state.now))
    if server is not None:
        state.reserve(room, server, 0 if server.spec.is_lost else saved.kept)
    return room


def _restore_user(state: State, users: Users, scheduler: Scheduler, saved: Saved, cause: object) -> Server | None:
    """Return its server, if it can stay there."""
    state.arrivals, home = max(state.arrivals, saved.arrival), state.servers.get(saved.server or "")
    user = users.add(saved.user, saved.arrival, saved.where, saved.terms)
    users.enter_room([user], opens=False)
    if saved.deferred and home:
        state.lingering[user] = Deferred(saved.deferred, state.now)
    state.enter_group(user, users.choices(user, home, waits=saved.server is None))
    user.level, user.changed_at = min(saved.level, user.group.kind.top), min(saved.changed_at, state.now)
    if saved.server is None:
        state.enqueue(user)
    elif home is None or home.spec.is_lost or home not in user.group.servers:
        state.ledger.touch(user)
        state.ledger.announce(user, cause)
        scheduler.place(user, must=True)
    else:
        state.put(user, home, max(user.level, 0))
        if saved.level == CLOUD or saved.level != user.level:
            state.ledger.announce(user, cause)
            state.unsettled[home] = None
        if user.group.binding is DRAINING:
            scheduler.place(user)
    return user.server
