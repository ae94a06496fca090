"""What the API says about rooms, as JSON values."""

from itertools import islice
from typing import Any

from edgealloc.core.entities import Room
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
