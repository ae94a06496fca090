"""A user's terms and a server's labels, from their JSON. Every failure is a `FieldError`."""

from collections.abc import Sequence
from functools import lru_cache
from typing import Any

import msgspec

from edgealloc.core.model import MAX_ROOM_SIZE, NO_TERMS, Labels, Terms

from .fields import FieldError, counter, fields_of, flag, identifier, number, shown, text

MAX_RTT_MS = 1e6
_KEYS = frozenset(Terms.__struct_fields__)
_MOST_LABELS = 32
_shared = lru_cache(maxsize=4096)(Terms)  # most users have one of a few sets of terms


def decode_labels(value: object, field: str) -> Labels:
    if not isinstance(value, dict):
        raise FieldError(field, f"must be an object, not {shown(value)}")
    if len(value) > _MOST_LABELS:
        raise FieldError(field, f"must have at most {_MOST_LABELS} labels, not {len(value)}")
    labels = {}
    for name, label in value.items():
        place = f"{field}.{shown(name)[1:-1]}"
        if not text(name, place, 64):
            raise FieldError(field, "has a label without a name")
        labels[str(name)] = str(label).lower() if isinstance(label, bool) else text(label, place, 128)
    return tuple(sorted(labels.items()))


def decode_terms(value: object, levels: Sequence[str] = ()) -> Terms:
    """Without `levels`, any name passes for `max_level`. A term that is null has its default."""
    given = {key: item for key, item in fields_of(value, _KEYS, "terms").items() if item is not None}
    if not given:
        return NO_TERMS
    priority = number(given.get("priority", 1.0), "terms.priority", 0.01, 100)
    max_level = _level(given["max_level"], levels) if "max_level" in given else None
    labels = decode_labels(given["labels"], "terms.labels") if "labels" in given else ()
    max_rtt_ms = number(given["max_rtt_ms"], "terms.max_rtt_ms", 0, MAX_RTT_MS) if "max_rtt_ms" in given else None
    pinned = flag(given.get("pinned"), "terms.pinned")
    room = identifier(given["room"], "terms.room") if "room" in given else None
    size = counter(given["room_size"], "terms.room_size") if room is not None and "room_size" in given else None
    if size is not None and size > MAX_ROOM_SIZE:
        raise FieldError("terms.room_size", f"{size} is over the limit of {MAX_ROOM_SIZE}", "over_limit")
    return _shared(priority, max_level, labels, max_rtt_ms, pinned, room, size)


def member_terms(room: str, value: object, levels: Sequence[str] = ()) -> Terms:
    """Return the terms of one who joins with a whole room, and so need not name it."""
    given = fields_of(value, _KEYS, "terms")
    if given.get("room") is not None and identifier(given["room"], "terms.room") != room:
        raise FieldError("terms.room", f"differs from the room that is joined, {room}")
    return decode_terms(given | {"room": room}, levels)


def _level(value: object, levels: Sequence[str]) -> str:
    name = text(value, "terms.max_level", 64)
    if not levels or name in levels:
        return name
    for level in levels:
        if level.lower() == name.strip().lower():
            return level
    raise FieldError("terms.max_level", f"must be one of {', '.join(levels)}, not {shown(value)}")


def terms_json(terms: Terms) -> dict[str, Any]:
    """Return the terms that differ from their defaults, as a gateway writes them."""
    stated = {key: value for key, value in msgspec.structs.asdict(terms).items() if value != getattr(NO_TERMS, key)}
    return stated | ({"labels": dict(terms.labels)} if terms.labels else {})
