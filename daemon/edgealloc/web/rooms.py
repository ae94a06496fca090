"""What the API says about rooms, as JSON values."""

from itertools import islice
from typing import Any

from edgealloc.core.entities import User
from edgealloc.core.rooms.room import Room
from edgealloc.engine.engine import Engine

_LISTED_MEMBERS = 1000


def room_summary(engine: Engine, room: Room) -> dict[str, Any]:
    waits_s = None
    if room.opened is not None:
        waits_s = max(0, round(room.opened + engine.settings.room_wait_s - engine.clock.wall, 1))
    return {
        "id": room.id,
        "server": room.server and room.server.id,
        "members": len(room.members),
        "served": len(room.served),
        "room_size": room.size or None,
        "kept_seats": room.kept,
        "kept_for_s": waits_s if room.kept else None,
        "pinned": bool(room.pinned),
    }


def room_details(engine: Engine, room: Room) -> dict[str, Any]:
    levels = engine.allocator.model.levels
    return room_summary(engine, room) | {
        "users": [
            {"user": user.id, "level": levels[user.level].name if user.server else None, "reason": user.reason}
            for user in islice(room.members, _LISTED_MEMBERS)
        ]
    }


def why_left_out(room: Room, user: User) -> str:
    """Return, as sentences, why a member is in the cloud though some server could serve it alone."""
    if room.server is None:
        return f"Its room {room.id} has no server yet."
    trouble = "does not cover this user or meet its terms"
    if user.reason == "room_full":
        trouble = "has no free seat" if room.server.open else "takes no new users"
    stays = "No other server could serve more of its members."
    if room.pinned and room.served:
        stays = "The room stays there, since a member is pinned or lingers."
    return f"Its room {room.id} is on {room.server.id}, which {trouble}. {stays}"
