"""Positions that devices publish over MQTT, as OwnTracks, Traccar and the like write them."""

import re
import time
from collections.abc import Sequence
from datetime import UTC, datetime
from typing import NamedTuple

from edgealloc.client import EdgeallocError
from edgealloc.protocol.fields import FieldError, Fields, fields_of, identifier, number, parse, shown

from .counts import Counts
from .presence import Place, Presence

_PAYLOAD_BYTES = 1 << 20
_PROTOCOL_KEYS = frozenset({"user", "lat", "lon"})
_TIME_KEYS = ("tst", "fixTime", "timestamp", "time")  # OwnTracks', Traccar's, and the usual ones
_LATEST_S = 1e11  # a larger Unix time is in milliseconds
_CLOCK_ERROR_S = 60  # a fix from further in the future would make all later ones seem old


class FieldPaths(NamedTuple):
    """Where a message has its fields, with dots between the levels. None: under the usual names."""

    user: str | None = None
    lat: str | None = None
    lon: str | None = None
    time: str | None = None


class Pattern:
    """A topic filter in which `{user}` stands for one level."""

    def __init__(self, text: str) -> None:
        levels, wildcards = text.split("/"), {"{user}": "(?P<user>[^/]*)", "+": "[^/]*"}
        plain = [level for level in (levels[:-1] if levels[-1] == "#" else levels) if level not in wildcards]
        if not text or levels.count("{user}") > 1 or any(re.search("[{}+#\0]", level) for level in plain):
            raise EdgeallocError(
                f"--topic {text}: {{user}}, + and # must each be a whole level, "
                "with {user} at most once and # at the end, as in owntracks/{user}/+"
            )
        self.filter = text.replace("{user}", "+")
        levels = levels[2:] if levels[0] == "$share" else levels
        form = "/".join(wildcards.get(level, re.escape(level)) for level in levels)
        self.match = re.compile(re.sub(r"(/?)\\#$", r"(\1.*)?", form), re.DOTALL).fullmatch


def _at(document: object, path: str) -> object:
    if isinstance(document, dict) and path in document:  # a key may have dots of its own
        return document[path]
    for key in path.split("."):
        if isinstance(document, list) and key.isdecimal() and int(key) < len(document):
            document = document[int(key)]
        else:
            document = document.get(key) if isinstance(document, dict) else None
    return document


def _unix_time(value: object) -> float | None:
    try:
        seconds = number(value, "time", 1, 1e3 * _LATEST_S)
        return seconds if seconds < _LATEST_S else seconds / 1000
    except FieldError:
        pass
    try:
        moment = datetime.fromisoformat(str(value))
        return moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()
    except (ValueError, OverflowError):
        return None


class Fixes:
    """Reads devices' messages, and tells `Presence` of those that are news."""

    def __init__(
        self, patterns: Sequence[Pattern], paths: FieldPaths, presence: Presence, idle_s: float, counts: Counts
    ) -> None:
        self._patterns, self._paths = patterns, paths
        self._presence, self._idle_s, self._counts = presence, idle_s, counts

    def hear(self, topic: str, payload: bytes, retained: bool) -> None:
        if not payload:  # a retained fix is being cleared
            return
        found = next(filter(None, (pattern.match(topic) for pattern in self._patterns)), None)
        try:
            document = parse(payload, _PAYLOAD_BYTES)
        except FieldError as error:
            self._unreadable(topic, error)
            return
        for item in document if isinstance(document, list) else [document]:
            try:
                self._counts.fixes[self._take(item, topic, found and found.groupdict().get("user"), retained)] += 1
            except FieldError as error:
                self._unreadable(topic, error)

    def _unreadable(self, topic: str, error: FieldError) -> None:
        self._counts.fixes["over_limit" if error.code == "over_limit" else "unreadable"] += 1
        self._counts.complain(f"passed over a message: {error}", topic=ascii(topic[:200])[1:-1])

    def _field(self, item: Fields, name: str) -> tuple[object, str]:
        if path := getattr(self._paths, name):
            return _at(item, path), path
        return (item if name in item else fields_of(item, _PROTOCOL_KEYS, "payload")).get(name), name

    def _take(self, item: object, topic: str, in_topic: str | None, retained: bool) -> str:
        """Return the outcome."""
        if not isinstance(item, dict):
            raise FieldError("payload", f"must be an object, not {shown(item)}")
        kind = item.get("_type", "location")
        if kind == "encrypted":
            raise FieldError("_type", "is encrypted; turn OwnTracks' payload encryption off, and use TLS")
        if kind not in ("location", "lwt"):  # a waypoint's position, say, is not the device's
            return "other_type"
        user = identifier(
            *(self._field(item, "user") if in_topic is None or self._paths.user else (in_topic, "{user}"))
        )
        if kind == "location":
            return self._locate(user, item, topic, retained)
        visitor = self._presence.visitors.get(user)
        if visitor.source == hash(topic) if visitor else not retained:  # not if another of its devices spoke last
            self._presence.leave(user)
        return "will"

    def _locate(self, user: str, item: Fields, topic: str, retained: bool) -> str:
        lat, lon = number(*self._field(item, "lat"), -90, 90), number(*self._field(item, "lon"), -180, 180)
        beside = _at(item, parent) if (parent := (self._paths.lat or "").rpartition(".")[0]) else item
        beside = beside if isinstance(beside, dict) else item
        visitor, at, now = self._presence.visitors.get(user), self._time(item, beside), time.time()
        if retained and (at is None or now - at > self._idle_s or (visitor and at <= visitor.fix_at)):
            return "old"
        if visitor is not None:
            self._presence.hear_of(user)
        if (lat, lon) == (0, 0) or beside.get("valid") is False:
            return "no_position"
        if visitor is not None and at is not None and at < visitor.fix_at:
            return "old"
        visitor = self._presence.place(user, Place(lat, lon))
        visitor.source = hash(topic)
        if at is not None and at < now + _CLOCK_ERROR_S:
            visitor.fix_at = at
        return "applied"

    def _time(self, item: Fields, beside: Fields) -> float | None:
        if self._paths.time:
            return _unix_time(_at(item, self._paths.time))
        stated = next((each[key] for each in (beside, item) for key in _TIME_KEYS if key in each), None)
        return None if stated is None else _unix_time(stated)
