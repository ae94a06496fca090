"""The protocol as an AsyncAPI 3 document.

What the daemon publishes comes from its own types. What it takes in is described here in its usual spelling, from
the decoder's constants; the decoder also lets other spellings pass, such as numbers in quotes.
"""

import json
from importlib import metadata
from typing import Any, get_args

import msgspec

from edgealloc.core.entities import Reason
from edgealloc.core.model import MAX_AMOUNT, MAX_ROOM_SIZE, STATUSES, Terms
from edgealloc.settings.schema import Settings

from .fields import MAX_SEQ
from .messages import Announcement, Assignment, ErrorCode, Fix, Roster
from .server_state import MAX_ENDPOINT
from .sharing import MAX_IDLE_S, MAX_STAMP_US, MIN_IDLE_S, Feed
from .terms import MAX_RTT_MS
from .topics import MAX_ID, Topics

Schema = dict[str, Any]
_NULL: Schema = {"type": "null"}
_TEXT: Schema = {"type": "string"}
_BOOLEAN: Schema = {"type": "boolean"}
_COUNT: Schema = {"type": "integer", "minimum": 1, "maximum": MAX_SEQ}
_ID: Schema = {
    "type": "string",
    "minLength": 1,
    "maxLength": MAX_ID,
    "pattern": r"^[^/+#\s\u0000-\u001f\u007f-\u009f]+$",
}
_LABELS: Schema = {"type": "object", "additionalProperties": _TEXT, "maxProperties": 32}
_REASONS = ["gap", "boot", "reconnect", "handover", "offline", "released", "silence"]


def _number(low: float, high: float) -> Schema:
    return {"type": "number", "minimum": low, "maximum": high}


def _object(required: str, **properties: Schema) -> Schema:
    return {"type": "object", "properties": properties} | ({"required": required.split()} if required else {})


def _ref(name: str) -> Schema:
    return {"$ref": f"#/components/schemas/{name}"}


def _schemas(settings: Settings) -> dict[str, Schema]:
    _, derived = msgspec.json.schema_components(
        [Assignment, Roster, Announcement, Terms, Fix, Feed], ref_template="#/components/schemas/{name}"
    )
    schemas: dict[str, Schema] = json.loads(json.dumps(derived))
    levels = {"enum": [level.name for level in settings.levels]}
    terms, limits = schemas["Terms"]["properties"], settings.limits
    terms["priority"] |= _number(0.01, 100)
    terms |= {
        "labels": _LABELS,
        "room": {"anyOf": [_ID, _NULL]},
        "room_size": {"anyOf": [_COUNT | {"maximum": MAX_ROOM_SIZE}, _NULL]},
        "max_level": {"anyOf": [levels, _NULL]},
        "max_rtt_ms": {"anyOf": [_number(0, MAX_RTT_MS), _NULL]},
    }
    schemas["Assignment"]["properties"]["reason"] = {"enum": list(get_args(Reason))}
    place = {"lat": _number(-90, 90), "lon": _number(-180, 180)}
    names = {"type": "array", "items": _ID, "maxItems": limits.named_servers}
    trips = {"type": "object", "propertyNames": _ID, "additionalProperties": {"anyOf": [_number(0, MAX_RTT_MS), _NULL]}}
    order = {"boot": _TEXT | {"maxLength": 256}, "seq": _COUNT}
    listing = {
        "users": {"type": "array", "items": _ref("User")},
        "answers_resync": _BOOLEAN,
        "beat_s": _number(1, 3600),
    }
    request = order | {"stamp_us": _COUNT | {"maximum": MAX_STAMP_US}, "receipt": _COUNT}
    idle_s, placing = _number(MIN_IDLE_S, MAX_IDLE_S), {"enum": ["join", "move"]}
    share = _object("type", type=placing, idle_s=idle_s, if_absent=_BOOLEAN, fix=_ref("Fix"), **request)
    only_terms = _object("user terms idle_s", user=_ID, terms=_ref("Terms"))
    members = {"users": listing["users"], "part": _COUNT, "parts": _COUNT}
    capacity = _object("", **dict.fromkeys(settings.resources, _number(0, MAX_AMOUNT))) | {
        "additionalProperties": False
    }
    return schemas | {
        "User": _object(
            "user",
            user=_ID,
            **place,
            servers={"anyOf": [names, trips]},
            anywhere=_BOOLEAN,
            keep_terms=_BOOLEAN,
            terms=_ref("Terms"),
        )
        | {
            "anyOf": [
                {"required": ["lat", "lon"]},
                {"required": ["servers"]},
                _object("anywhere", anywhere={"const": True}),
            ]
        },
        "Event": {
            "oneOf": [
                {"allOf": [share, {"anyOf": [_ref("User"), only_terms]}]},
                _object("type user", type={"const": "leave"}, user=_ID, device=_TEXT, **request),
                _object(
                    "type users",
                    type={"const": "renew"},
                    users={"type": "array", "items": _ID},
                    idle_s=idle_s,
                    **request,
                ),
                _object(
                    "type room users idle_s", type={"const": "join_room"}, room=_ID, idle_s=idle_s, **members, **request
                ),
                _object("type room", type={"const": "leave_room"}, room=_ID, **request),
                _object(
                    "type feed idle_s",
                    type={"const": "follow"},
                    feed=_TEXT,
                    message_bytes=_COUNT,
                    idle_s=idle_s,
                    **request,
                ),
                _object("type users", type={"const": "snapshot"}, **listing, **order),
                _object(
                    "type users part parts seq",
                    type={"const": "snapshot_part"},
                    part=_COUNT,
                    parts=_COUNT,
                    **listing,
                    **order,
                ),
                _object("type last", type={"const": "beat"}, boot=order["boot"], last=_COUNT, beat_s=listing["beat_s"]),
            ]
        },
        "Events": {
            "oneOf": [_ref("Event"), {"type": "array", "items": _ref("Event"), "maxItems": limits.events_per_message}]
        },
        "ServerState": _object(
            "",
            **place,
            radius_m=_number(0, limits.radius_m),
            capacity=capacity,
            endpoint={"anyOf": [_TEXT | {"maxLength": MAX_ENDPOINT}, _NULL]},
            status={"enum": list(STATUSES)},
            labels=_LABELS,
            heartbeat_s=_number(0, 86_400),
            roster=_BOOLEAN,
            leaving=_BOOLEAN,
            measured_load={"type": "number", "minimum": 0},
            healthy=_BOOLEAN,
            started={"type": "number"},
            cost_per_hour=_number(0, MAX_AMOUNT),
            status_by=order["boot"],
            if_status_at={"type": "number"},
            **order,
        )
        | {"minProperties": 1},
        "Presence": {"type": "string", "enum": ["online", "offline"]},
        "Cleared": {"type": "string", "maxLength": 0, "description": "An empty payload: the user has left."},
        "Resync": _object("reason", reason={"enum": _REASONS}),
        "Error": _object(
            "error code",
            error=_TEXT,
            code={"enum": list(get_args(ErrorCode))},
            field=_TEXT,
            user=_TEXT,
            seq=_COUNT,
            boot=_TEXT,
            unreported=_COUNT,
        ),
        "DaemonStatus": _object("status", status={"enum": ["online", "offline"]}),
    }


def document(settings: Settings) -> dict[str, Any]:
    topics = Topics(settings.prefix)
    # Each topic with what the daemon does there, whether that is retained, its payloads, and what it is for.
    table = {
        "events": (
            topics.gateway("{gateway}", "events"),
            "receive",
            False,
            "Events",
            "Joins, moves, leaves and snapshots.",
        ),
        "gatewayStatus": (
            topics.gateway("{gateway}", "status"),
            "receive",
            True,
            "Presence",
            "Also the gateway's will.",
        ),
        "resync": (topics.gateway("{gateway}", "resync"), "send", False, "Resync", "Asks for a snapshot."),
        "feed": (topics.gateway("{gateway}", "users"), "send", False, "Feed", "All users, for a gateway that follows."),
        "gatewayErrors": (topics.gateway("{gateway}", "errors"), "send", False, "Error", "What was refused, and why."),
        "serverState": (
            topics.server("{server}", "state"),
            "receive",
            False,
            "ServerState",
            "Any of a server's fields.",
        ),
        "serverStatus": (
            topics.server("{server}", "status"),
            "receive",
            True,
            "Presence",
            "Its health; also its will.",
        ),
        "roster": (topics.server("{server}", "roster"), "send", False, "Roster", "Its users, for a server that asks."),
        "serverErrors": (topics.server("{server}", "errors"), "send", False, "Error", "What was refused, and why."),
        "assignment": (topics.assignment("{user}"), "send", True, "Assignment Cleared", "A user's server and level."),
        "daemonStatus": (topics.status, "send", True, "DaemonStatus", "Also the daemon's will."),
        "daemons": (topics.daemon, "send", True, "Announcement", "Between daemons only. It may change in any release."),
    }
    channels, operations = {}, {}
    for name, (address, action, retained, payloads, purpose) in table.items():
        messages = {
            payload: {
                "contentType": "text/plain" if payload in ("Presence", "Cleared") else "application/json",
                "payload": _ref(payload),
            }
            for payload in payloads.split()
        }
        ids = {
            each: {"description": f"The {each}'s id."}
            for each in ("gateway", "server", "user")
            if f"{{{each}}}" in address
        }
        channels[name] = {"address": address, "description": purpose, "messages": messages} | (
            {"parameters": ids} if ids else {}
        )
        operations[name] = {
            "action": action,
            "channel": {"$ref": f"#/channels/{name}"},
            "bindings": {"mqtt": {"qos": 1, "retain": retained}},
        }
    about = "The daemon's side of the protocol. Ignore fields that you do not know, and topics with the id $daemon."
    return {
        "asyncapi": "3.0.0",
        "info": {"title": "edgealloc", "version": metadata.version("edgealloc"), "description": about},
        "defaultContentType": "application/json",
        "channels": channels,
        "operations": operations,
        "components": {"schemas": _schemas(settings)},
    }
