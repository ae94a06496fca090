"""Finding the joins of one room in a message, so that they can choose their server together."""

from collections import Counter
from collections.abc import Iterator, Sequence

from edgealloc.protocol.decode import Event
from edgealloc.protocol.messages import Refusal


def gathered(events: Sequence[Event], rooms: Sequence[str | None]) -> Iterator[Event | list[Event]]:
    """Yield the events in order, but a room's joins as one list, where the last of them stood.

    `rooms` has the room that each event enters, if any. No join is put off past an event that may concern its user.
    """
    to_come, waiting = Counter(rooms), dict[str, list[Event]]()
    room_of: dict[str, str] = {}  # by user
    for event, room in zip(events, rooms, strict=True):
        user = getattr(event, "user", None) or ""
        if not user and not isinstance(event, Refusal):
            yield from waiting.values()
            waiting.clear()
        elif room_of.get(user) in waiting:
            yield waiting.pop(room_of.pop(user))
        if room is None:
            yield event
            continue
        waiting.setdefault(room, []).append(event)
        room_of[user] = room
        to_come[room] -= 1
        if not to_come[room]:
            yield waiting.pop(room)
