"""Payloads to messages. Whatever the bytes, the result is messages or refusals, never an exception."""

from collections.abc import Callable, Collection, Iterator, Sequence
from math import inf
from typing import Any, Literal

from msgspec.structs import replace

from edgealloc.core.model import ANYWHERE, MAX_ROOM_SIZE, NO_TERMS, Where
from edgealloc.settings.schema import Limits

from .fields import FieldError, Fields, counter, fields_of, flag, identifier, number, parse, shown, text, word
from .lots import LEAST_MESSAGE_BYTES, MESSAGE_BYTES
from .messages import Beat, Departure, ErrorCode, Fix, Number, Placement, Refusal, Snapshot
from .sharing import MAX_IDLE_S, MAX_STAMP_US, MIN_IDLE_S, Request
from .terms import MAX_RTT_MS, decode_terms, member_terms, terms_json
from .topics import MAX_ID

Event = Placement | Departure | Snapshot | Beat | Request | Refusal
_REQUEST_TYPES = ("renew", "join_room", "leave_room", "follow")
_TYPES = ("join", "move", "leave", "snapshot", "snapshot_part", "beat", *_REQUEST_TYPES)
_WHERE_KEYS = ("lat", "lon", "servers", "anywhere")
USER_KEYS = frozenset({"user", *_WHERE_KEYS, "terms"})
_EVENT_KEYS = USER_KEYS | {"type", "boot", "seq", "users", "answers_resync", "keep_terms", "idle_s", "stamp_us"}
_FIX_KEYS = frozenset(Fix.__struct_fields__)
_PART_KEYS = frozenset({"part", "parts", "last", "beat_s"})
_MOST_PARTS = 1_000_000


def decode_events(payload: bytes, limits: Limits, levels: Sequence[str] = ()) -> Iterator[Event]:
    try:
        document = parse(payload, limits.payload_bytes)
    except FieldError as error:
        yield error.refusal()
        return
    if not isinstance(document, list):
        yield from _event(document, "", limits, levels)
    elif len(document) > limits.events_per_message:
        limit = f"{limits.events_per_message} (limits.events_per_message)"
        yield Refusal("payload", f"{len(document)} events is over the limit of {limit}", code="over_limit")
    else:
        for index, item in enumerate(document):
            yield from _event(item, f"[{index}].", limits, levels)


def _event(item: object, path: str, limits: Limits, levels: Sequence[str]) -> Sequence[Event]:
    numbered = user = None
    try:
        fields = fields_of(item, _EVENT_KEYS, "event")
        if fields.get("seq") is not None:
            boot = fields.get("boot")
            numbered = Number("" if boot is None else text(boot, "boot", 256), counter(fields["seq"], "seq"))
        kind = word(fields.get("type"), "type", _TYPES)
        if kind == "snapshot":
            return [_snapshot(fields, path, numbered, limits, _beat_s(item))]
        if kind in ("snapshot_part", "beat"):
            # Refusing one of these must not count its seq as seen.
            snapshot_number, numbered = numbered, None
            fields = fields | fields_of(item, _PART_KEYS, "event")
            return [_beat(fields) if kind == "beat" else _part(fields, path, snapshot_number, limits)]
        if kind in _REQUEST_TYPES or fields.get("stamp_us" if kind == "leave" else "idle_s") is not None:
            return [_request(kind, fields_of(item, _REQUEST_KEYS, "event"), path, numbered, limits, levels)]
        user = identifier(fields.get("user"), "user")
        if kind == "leave":
            return [Departure(user, numbered)]
        return _placement("join" if kind == "join" else "move", user, fields, path, numbered, limits, levels)
    except FieldError as error:
        return [error.refusal(path, user, numbered)]


def _placement(
    kind: Literal["join", "move"],
    user: str,
    fields: Fields,
    path: str,
    numbered: Number | None,
    limits: Limits,
    levels: Sequence[str],
) -> list[Placement | Refusal]:
    here, stated = where(fields, limits), fields.get("terms")
    if isinstance(stated, dict):
        return [Placement(kind, user, here, decode_terms(stated, levels), numbered)]
    keeps_terms = kind == "move" or fields.get("keep_terms") is True
    placement = Placement(kind, user, here, None if keeps_terms else NO_TERMS, numbered)
    if "terms" not in fields:
        return [placement]
    # A gateway may have used the name for something else before there were terms.
    cause = f"must be an object, not {shown(stated)}; it is ignored"
    return [Refusal(f"{path}terms", cause, user, numbered, code="ignored_field"), placement]


def _stamp(value: object, field: str) -> int:
    if (stamp_us := counter(value, field)) > MAX_STAMP_US:
        raise FieldError(field, f"must be Unix time in microseconds, not {stamp_us}")
    return stamp_us


def _fix(value: object, field: str) -> Fix:
    said = fields_of(value, _FIX_KEYS, field)
    return Fix(
        None if said.get("time") is None else number(said["time"], "fix.time", 0, MAX_STAMP_US),
        number(said.get("accuracy_m", 0.0), "fix.accuracy_m", 0, 1e8),
        text(said.get("device", ""), "fix.device", MAX_ID),
    )


_READERS: dict[str, Callable[[object, str], object]] = {
    "receipt": counter,
    "stamp_us": _stamp,
    "user": identifier,
    "room": identifier,
    "idle_s": lambda value, field: number(value, field, MIN_IDLE_S, MAX_IDLE_S),
    "if_absent": flag,
    "fix": _fix,
    "device": lambda value, field: text(value, field, MAX_ID),
    "feed": lambda value, field: text(value, field, 256),
    "message_bytes": lambda value, field: int(min(number(value, field, LEAST_MESSAGE_BYTES, inf), MESSAGE_BYTES)),
}
_REQUEST_KEYS = _EVENT_KEYS | {*_READERS, "part", "parts"}
# For each type of request, the fields that it needs, and those that it may have beside a receipt and a stamp.
_REQUEST_FIELDS: dict[str, tuple[tuple[str, ...], tuple[str, ...]]] = {
    "join": (("user", "idle_s"), ("if_absent", "fix")),
    "move": (("user", "idle_s"), ("if_absent", "fix")),
    "leave": (("user",), ("device",)),
    "renew": ((), ("idle_s",)),
    "join_room": (("room", "idle_s"), ()),
    "leave_room": (("room",), ()),
    "follow": (("feed", "idle_s"), ("message_bytes",)),
}


def _request(
    kind: str, fields: Fields, path: str, numbered: Number | None, limits: Limits, levels: Sequence[str]
) -> Request | Refusal:
    needed, optional = _REQUEST_FIELDS[kind]
    said: dict[str, Any] = {}
    try:
        for key in ("receipt", "stamp_us", *needed, *optional):
            if (value := fields.get(key)) is not None or key in needed:
                said[key] = _READERS[key](value, key)
        if kind in ("join", "move"):
            stated = fields.get("terms")
            said["terms"] = decode_terms(stated, levels) if stated is not None else NO_TERMS if kind == "join" else None
            said["where"] = None if _has_only_terms(fields) else where(fields, limits)
        elif kind == "renew":
            users = _snapshot(fields, "", None, limits, None).users
            said["users"] = [user if type(user) is str else identifier(user, "users") for user in users]
        elif kind == "join_room" and fields.get("parts") is None:
            said["members"] = _snapshot(fields, "", None, limits, None)
        elif kind == "join_room":  # its parts are told from another request's by their stamp
            said["members"] = _part(fields, "", Number(f"{counter(said.get('stamp_us'), 'stamp_us')}", 1), limits)
    except FieldError as error:
        place = error.field if "receipt" in said else path + error.field  # a receipt says which event is meant
        return Refusal(place, error.cause, said.get("user"), numbered, error.code, said.get("receipt"))
    return Request(kind, number=numbered, **said)


def _has_only_terms(fields: Fields) -> bool:
    return fields.get("terms") is not None and all(fields.get(key) is None for key in _WHERE_KEYS)


def decode_join(
    name: object, fields: Fields, limits: Limits, levels: Sequence[str] = (), room: str | None = None
) -> Request:
    """Read a join whose user is named apart from its fields, as is the room that it joins, if any."""
    user, stated = identifier(name, "user"), {} if fields.get("terms") is None else fields["terms"]
    if fields.get("user") is not None and identifier(fields["user"], "user") != user:
        raise FieldError("user", f"differs from {user}, for whom it is given")
    if room is not None:
        return Request("join", user, where(fields, limits), member_terms(room, stated, levels))
    return Request("join", user, None if _has_only_terms(fields) else where(fields, limits), decode_terms(stated))


def decode_room(
    room: str, members: Collection[tuple[object, object]], limits: Limits, levels: Sequence[str] = ()
) -> list[Request]:
    """Read each member's name and fields. Raise `FieldError` for the first that is wrong."""
    if not 1 <= len(members) <= MAX_ROOM_SIZE:
        code: ErrorCode = "over_limit" if members else "bad_field"
        raise FieldError("members", f"must have from 1 to {MAX_ROOM_SIZE} users, not {len(members)}", code)
    joins: dict[str, Request] = {}
    for name, item in members:
        user = identifier(name, "members." + shown(name).strip('"'))
        fields = fields_of(item, USER_KEYS, f"members.{user}")
        try:
            joins[user] = decode_join(user, fields, limits, levels, room)
        except FieldError as error:
            raise FieldError(f"members.{user}.{error.field}", error.cause, error.code) from None
    return list(joins.values())


def join_json(join: Request) -> Fields:
    """Return the fields from which `decode_join` reads this."""
    place = {} if join.where is None else where_json(join.where)
    return {"user": join.user, **place, "terms": terms_json(join.terms or NO_TERMS)}


def _beat_s(item: object) -> float | None:
    seconds = item.get("beat_s") if isinstance(item, dict) else None
    return min(max(seconds, 1), 3600) if type(seconds) in (int, float) and seconds and seconds > 0 else None


def _beat(fields: Fields) -> Beat:
    boot = fields.get("boot")
    return Beat("" if boot is None else text(boot, "boot", 256), counter(fields.get("last"), "last"), _beat_s(fields))


def _snapshot(fields: Fields, path: str, numbered: Number | None, limits: Limits, beat_s: float | None) -> Snapshot:
    users = fields.get("users")
    if not isinstance(users, list):
        raise FieldError("users", f"must be an array, not {shown(users)}")
    if len(users) > limits.users:
        raise FieldError("users", f"{len(users)} is over the limit of {limits.users} (limits.users)", "over_limit")
    return Snapshot(users, path, fields.get("answers_resync") is True, numbered, beat_s)


def _part(fields: Fields, path: str, numbered: Number | None, limits: Limits) -> Snapshot:
    if numbered is None:
        raise FieldError("seq", "is missing; all parts of a snapshot need the same one")
    part, parts = counter(fields.get("part"), "part"), counter(fields.get("parts"), "parts")
    if not part <= parts <= _MOST_PARTS:
        raise FieldError("parts", f"must be between part ({part}) and {_MOST_PARTS}, not {parts}")
    return replace(_snapshot(fields, path, numbered, limits, _beat_s(fields)), part=part, parts=parts)


def decode_members(snapshot: Snapshot, limits: Limits, levels: Sequence[str] = ()) -> Iterator[Placement | Refusal]:
    for index, item in enumerate(snapshot.users):
        user = None
        try:
            fields = fields_of(item, _EVENT_KEYS, "entry")
            user = identifier(fields.get("user"), "user")
            yield from _placement("join", user, fields, f"{snapshot.path}users[{index}].", None, limits, levels)
        except FieldError as error:
            yield error.refusal(f"{snapshot.path}users[{index}].", user)


def where(fields: Fields, limits: Limits) -> Where:
    servers = fields.get("servers")
    if servers is None:
        if "anywhere" in fields and flag(fields["anywhere"], "anywhere"):
            return ANYWHERE
        if "lat" not in fields and "lon" not in fields:
            raise FieldError("lat", "is missing; give lat and lon, or servers, or anywhere")
        return number(fields.get("lat"), "lat", -90, 90), number(fields.get("lon"), "lon", -180, 180)
    if not isinstance(servers, list | dict):
        raise FieldError("servers", f"must be an array of ids, or an object of round trips, not {shown(servers)}")
    if len(servers) > limits.named_servers:
        limit = f"{limits.named_servers} (limits.named_servers)"
        raise FieldError("servers", f"{len(servers)} names is over the limit of {limit}", "over_limit")
    names = [identifier(name, f"servers[{index}]") for index, name in enumerate(servers)]
    if isinstance(servers, list):
        return list(dict.fromkeys(names))
    return {
        name: None if ms is None else number(ms, f"servers.{name}", 0, MAX_RTT_MS)
        for name, ms in zip(names, servers.values(), strict=True)
    }


def where_json(place: Where) -> Fields:
    """Return the fields from which `where` reads this."""
    if isinstance(place, tuple):
        return {"lat": place[0], "lon": place[1]}
    return {"anywhere": True} if place == ANYWHERE else {"servers": place}


def decode_presence(payload: bytes) -> bool | Refusal:
    """Return whether a gateway's or a server's status says that it is online."""
    try:
        said = payload[:100].decode("utf-8-sig", "replace").strip().strip('"')
        return word(said, "status", ("online", "offline")) == "online"
    except FieldError as error:
        return error.refusal()
