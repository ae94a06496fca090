"""Positions that devices publish over MQTT, as OwnTracks, Traccar and the like write them."""

import re
import time
from collections.abc import Mapping, Sequence
from datetime import UTC, datetime
from typing import NamedTuple

from edgealloc.client import EdgeallocError, SharedGateway
from edgealloc.protocol.fields import FieldError, Fields, fields_of, identifier, number, parse, shown
from edgealloc.protocol.topics import MAX_ID

from .counts import Counts

_PAYLOAD_BYTES = 1 << 20
_PROTOCOL_KEYS = frozenset({"user", "lat", "lon"})
# OwnTracks' ping repeats the `tst` of its last fix, and says in `created_at` when it was sent. `fixTime` is Traccar's.
_TIME_KEYS = ("created_at", "tst", "fixTime", "timestamp", "time")
_ACCURACY_KEYS = ("acc", "accuracy")
_LATEST_S = 1e11  # a larger Unix time is in milliseconds
_CLOCK_ERROR_S = 60  # a fix from further in the future would make all later ones seem old


class FieldPaths(NamedTuple):
    """Where a message has its fields, with dots between the levels. None: under the usual names."""

    user: str | None = None
    lat: str | None = None
    lon: str | None = None
    time: str | None = None
    accuracy: str | None = None


class Pattern:
    """A topic filter in which `{user}` stands for one level, and `{device}` for another if each device is a user."""

    def __init__(self, text: str) -> None:
        levels, wildcards = text.split("/"), {"{user}": "(?P<user>[^/]*)", "+": "[^/]*"}
        if levels.count("{user}") == levels.count("{device}") == 1:
            wildcards["{device}"] = "(?P<device>[^/]*)"
        plain = [level for level in (levels[:-1] if levels[-1] == "#" else levels) if level not in wildcards]
        if not text or levels.count("{user}") > 1 or any(re.search("[{}+#\0]", level) for level in plain):
            raise EdgeallocError(
                f"--topic {text}: {{user}}, + and # must each be a whole level, "
                "with {user} at most once and # at the end, as in owntracks/{user}/+"
            )
        self.filter = text.replace("{user}", "+").replace("{device}", "+")
        levels = levels[2:] if levels[0] == "$share" else levels
        form = "/".join(wildcards.get(level, re.escape(level)) for level in levels)
        head, user, rest = re.sub(r"(/?)\\#$", r"(\1.*)?", form).rpartition(wildcards["{user}"])
        self.match = re.compile(f"{head}{user}(?P<rest>{rest})", re.DOTALL).fullmatch


def _at(document: object, path: str) -> object:
    if isinstance(document, dict) and path in document:  # a key may have dots of its own
        return document[path]
    for key in path.split("."):
        if isinstance(document, list) and key.isdecimal() and int(key) < len(document):
            document = document[int(key)]
        else:
            document = document.get(key) if isinstance(document, dict) else None
    return document


def _metres(value: object) -> float:
    """An accuracy that is missing or makes no sense says nothing against the fix."""
    try:
        return 0.0 if value is None else number(value, "accuracy", 0, 1e8)
    except FieldError:
        return 0.0


def _unix_time(value: object) -> float | None:
    if value is None:
        return None
    try:
        seconds = number(value, "time", 1, 1e3 * _LATEST_S)
        return seconds if seconds < _LATEST_S else seconds / 1000
    except FieldError:
        pass
    try:
        moment = datetime.fromisoformat(str(value))
        return max(moment.replace(tzinfo=moment.tzinfo or UTC).timestamp(), 1.0)
    except (ValueError, OverflowError):
        return None


class Fixes:
    """Reads devices' messages, and passes on what they say of each user's presence and position."""

    def __init__(
        self, patterns: Sequence[Pattern], paths: FieldPaths, gateway: SharedGateway, idle_s: float, counts: Counts
    ) -> None:
        self._patterns, self._paths = patterns, paths
        self._gateway, self._idle_s, self._counts = gateway, idle_s, counts
        self._parent = (paths.lat or "").rpartition(".")[0]

    def hear(self, topic: str, payload: bytes, retained: bool) -> None:
        if not payload:  # a retained fix is being cleared
            return
        found = next(filter(None, (pattern.match(topic) for pattern in self._patterns)), None)
        try:
            document = parse(payload, _PAYLOAD_BYTES)
        except FieldError as error:
            self._pass_over(topic, error)
            return
        for item in document if isinstance(document, list) else [document]:
            try:
                self._counts.fixes[self._take(item, found.groupdict() if found else {}, retained)] += 1
            except (FieldError, EdgeallocError) as error:
                self._pass_over(topic, error)

    def _pass_over(self, topic: str, error: FieldError | EdgeallocError) -> None:
        is_unreadable = isinstance(error, FieldError) and error.code != "over_limit"
        self._counts.fixes["unreadable" if is_unreadable else "over_limit"] += 1
        self._counts.complain(f"passed over a message: {error}", topic=ascii(topic[:200])[1:-1])

    def _field(self, item: Fields, name: str) -> tuple[object, str]:
        if path := getattr(self._paths, name):
            return _at(item, path), path
        return (item if name in item else fields_of(item, _PROTOCOL_KEYS, "payload")).get(name), name

    def _take(self, item: object, levels: Mapping[str, str], retained: bool) -> str:
        """Return the outcome."""
        if not isinstance(item, dict):
            raise FieldError("payload", f"must be an object, not {shown(item)}")
        kind = item.get("_type", "location")
        if kind == "encrypted":
            raise FieldError("_type", "is encrypted; turn OwnTracks' payload encryption off, and use TLS")
        in_topic = None if self._paths.user else levels.get("user")
        if kind not in ("location", "lwt"):  # a waypoint's position, say, is not the device's
            if in_topic and kind != "cmd" and not retained:
                self._gateway.renew(self._user(item, in_topic, levels))
            return "other_type"
        user = self._user(item, in_topic, levels)
        # OwnTracks gives each of an account's devices a topic. Others' further levels may mean anything.
        device = (levels.get("rest") or "").strip("/")[-MAX_ID:] if "_type" in item else ""
        if kind == "location":
            return self._locate(user, device, item, retained)
        if not retained:
            self._gateway.lose(user, device)
        return "will"

    def _user(self, item: Fields, in_topic: str | None, levels: Mapping[str, str]) -> str:
        user = identifier(*(self._field(item, "user") if in_topic is None else (in_topic, "{user}")))
        return identifier(f"{user}:{levels['device']}", "{device}") if "device" in levels else user

    def _locate(self, user: str, device: str, item: Fields, retained: bool) -> str:
        said = self._field(item, "lat"), self._field(item, "lon")
        if said[0][0] is None and said[1][0] is None:
            is_present = not retained and self._gateway.renew(user)
            if is_present or self._counts.fixes["applied"]:  # until then, a flag may be wrong
                return "no_position"
        lat, lon = number(*said[0], -90, 90), number(*said[1], -180, 180)
        at, now = _unix_time(self._beside(item, self._paths.time, _TIME_KEYS)), time.time()
        if retained and (at is None or now - at > self._idle_s):
            return "old"
        if (lat, lon) == (0, 0) or self._beside(item, None, ("valid",)) is False:
            self._gateway.renew(user)
            return "no_position"
        is_new = self._gateway.report(
            user,
            lat,
            lon,
            time=at if at is not None and at < now + _CLOCK_ERROR_S else None,
            accuracy_m=_metres(self._beside(item, self._paths.accuracy, _ACCURACY_KEYS)),
            device=device,
            age_s=max(now - at, 0) if retained and at else 0,  # or it would undo what was said since
            if_absent=self._beside(item, None, ("outdated",)) is True,  # Traccar has filled in the last position
        )
        return "applied" if is_new else "old"

    def _beside(self, item: Fields, path: str | None, names: Sequence[str]) -> object:
        """Return the value at a path, or else under one of these names, beside the latitude or at the top."""
        if path:
            return _at(item, path)
        if self._parent:
            parent = _at(item, self._parent)
            for name in names:  # flespi's keys have the dots in them
                value = parent.get(name) if isinstance(parent, dict) else item.get(f"{self._parent}.{name}")
                if value is not None:
                    return value
        for name in names:
            if name in item:
                return item[name]
        return None
