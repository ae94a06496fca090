"""A gateway's users as messages that a broker takes."""

from collections.abc import Iterable

BEAT_S = 15
FRAME_BYTES = 2000  # for a message's topic, and its fields other than the users


def cut(users: Iterable[bytes], message_bytes: float) -> list[list[bytes]]:
    """Return the users in lots that each fit a message. There is always at least one."""
    lots: list[list[bytes]] = [[]]
    space = message_bytes - FRAME_BYTES
    for fields in users:
        space -= len(fields) + 3
        if space < 0 and lots[-1]:
            lots.append([])
            space = message_bytes - FRAME_BYTES - len(fields) - 3
        lots[-1].append(fields)
    return lots


def message(lot: list[bytes], part: int, parts: int, number: bytes) -> bytes:
    # A part has a type of its own, which a daemon that knows no parts refuses instead of taking it for the whole.
    kind = b'"snapshot"' if parts == 1 else b'"snapshot_part","part":%d,"parts":%d' % (part, parts)
    users = b",".join(b"{%b}" % fields for fields in lot)
    return b'{"type":%b,"answers_resync":true,"beat_s":%d,%b,"users":[%b]}' % (kind, BEAT_S, number, users)
