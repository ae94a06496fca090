"""Payloads to messages. Whatever the bytes, the result is messages or refusals, never an exception."""

from collections.abc import Iterator, Sequence
from math import inf
from typing import Literal

from msgspec.structs import replace

from edgealloc.core.model import ANYWHERE, NO_TERMS, Where
from edgealloc.settings.schema import Limits

from .fields import FieldError, Fields, counter, fields_of, flag, identifier, number, parse, shown, text, word
from .messages import (
    Beat,
    Departure,
    EndOfStay,
    Event,
    Fix,
    Follow,
    Number,
    Placement,
    Refusal,
    Renewal,
    Request,
    RoomJoin,
    RoomLeave,
    Share,
    Snapshot,
)
from .sharing import LEAST_MESSAGE_BYTES, MAX_IDLE_S, MAX_STAMP_US, MESSAGE_BYTES, MIN_IDLE_S
from .terms import MAX_RTT_MS, decode_terms, member_terms
from .topics import MAX_ID

_REQUEST_TYPES = ("renew", "join_room", "leave_room", "follow")
_TYPES = ("join", "move", "leave", "snapshot", "snapshot_part", "beat", *_REQUEST_TYPES)
_WHERE_KEYS = ("lat", "lon", "servers", "anywhere")
USER_KEYS = frozenset({"user", *_WHERE_KEYS, "terms"})
_EVENT_KEYS = USER_KEYS | {"type", "boot", "seq", "users", "answers_resync", "keep_terms", "idle_s", "stamp_us"}
_REQUEST_KEYS = _EVENT_KEYS | {
    "receipt",
    "if_absent",
    "fix",
    "device",
    "room",
    "feed",
    "message_bytes",
    "part",
    "parts",
}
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


def _request(
    kind: str, fields: Fields, path: str, numbered: Number | None, limits: Limits, levels: Sequence[str]
) -> Request | Refusal:
    receipt = user = None
    try:
        receipt = None if fields.get("receipt") is None else counter(fields["receipt"], "receipt")
        stamp_us = None if fields.get("stamp_us") is None else counter(fields["stamp_us"], "stamp_us")
        if stamp_us is not None and stamp_us > MAX_STAMP_US:
            raise FieldError("stamp_us", f"must be Unix time in microseconds, not {stamp_us}")
        if kind in _REQUEST_TYPES:
            return Request(kind, _about_many(kind, fields, stamp_us, limits), stamp_us, receipt, numbered)
        user = identifier(fields.get("user"), "user")
        if kind == "leave":
            device = None if fields.get("device") is None else text(fields["device"], "device", MAX_ID)
            return Request(kind, EndOfStay(user, device), stamp_us, receipt, numbered)
        return Request(kind, _share(kind, user, fields, limits, levels), stamp_us, receipt, numbered)
    except FieldError as error:
        return Refusal(path + error.field, error.cause, user, numbered, error.code, receipt)


def _idle_s(fields: Fields) -> float:
    return number(fields.get("idle_s"), "idle_s", MIN_IDLE_S, MAX_IDLE_S)


def _share(kind: str, user: str, fields: Fields, limits: Limits, levels: Sequence[str]) -> Share:
    stated, fix = fields.get("terms"), None
    terms = decode_terms(stated, levels) if stated is not None else NO_TERMS if kind == "join" else None
    if fields.get("fix") is not None:
        said = fields_of(fields["fix"], _FIX_KEYS, "fix")
        fix = Fix(
            None if said.get("time") is None else number(said["time"], "fix.time", 0, MAX_STAMP_US),
            number(said.get("accuracy_m", 0.0), "fix.accuracy_m", 0, 1e8),
            text(said.get("device", ""), "fix.device", MAX_ID),
        )
    here = None if has_only_terms(fields) else where(fields, limits)
    return Share(user, here, terms, _idle_s(fields), flag(fields.get("if_absent"), "if_absent"), fix)


def has_only_terms(fields: Fields) -> bool:
    return fields.get("terms") is not None and all(fields.get(key) is None for key in _WHERE_KEYS)


def _about_many(
    kind: str, fields: Fields, stamp_us: int | None, limits: Limits
) -> Renewal | RoomJoin | RoomLeave | Follow:
    if kind == "follow":
        size = number(fields.get("message_bytes", MESSAGE_BYTES), "message_bytes", LEAST_MESSAGE_BYTES, inf)
        return Follow(text(fields.get("feed"), "feed", 256), _idle_s(fields), int(min(size, MESSAGE_BYTES)))
    if kind == "leave_room":
        return RoomLeave(identifier(fields.get("room"), "room"))
    if kind == "renew":
        users = _snapshot(fields, "", None, limits, None).users
        idle_s = 0.0 if fields.get("idle_s") is None else _idle_s(fields)
        return Renewal([user if type(user) is str else identifier(user, "users") for user in users], idle_s)
    room = identifier(fields.get("room"), "room")
    if fields.get("parts") is None:
        return RoomJoin(room, _snapshot(fields, "", None, limits, None), _idle_s(fields))
    # Its parts are told from another request's by their stamp.
    return RoomJoin(room, _part(fields, "", Number(f"{counter(stamp_us, 'stamp_us')}", 1), limits), _idle_s(fields))


def decode_room(join: RoomJoin, users: list[object], limits: Limits, levels: Sequence[str]) -> list[Share]:
    """Raise `FieldError` for the first member that is wrong."""
    if not users:
        raise FieldError("users", "must have at least one member")
    members: dict[str, Share] = {}
    for index, item in enumerate(users):
        try:
            fields = fields_of(item, USER_KEYS, "entry")
            user = identifier(fields.get("user"), "user")
            terms = member_terms(join.room, fields.get("terms"), levels)
            members[user] = Share(user, where(fields, limits), terms, join.idle_s)
        except FieldError as error:
            raise FieldError(f"users[{index}].{error.field}", error.cause, error.code) from None
    return list(members.values())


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
