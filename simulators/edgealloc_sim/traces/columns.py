"""The names under which tables of visits and of fixes have their fields."""

from collections.abc import Sequence

from edgealloc.files.inventory import TERM_COLUMNS
from edgealloc.files.table import LAT_NAMES, LON_NAMES, POSITION_NAMES


def _variants(words: str, names: Sequence[str]) -> list[str]:
    return [joined for word in words.split() for name in names for joined in (word + name, name + word)]


_TIMES = ("", "time", "at", "datetime", "timestamp", "ts", "timeutc")
_START = "start started begin pickup arrival arrived arrive checkin from origin"
_END = "end ended stop dropoff departure departed depart checkout to finish until destination"
_DURATIONS = ("duration", "trip duration", "session duration", "session length")
_UNITS = ("s", "sec", "secs", "seconds", "ms", "min", "mins", "minutes", "h", "hours", "")
_IDS = ("user id", "user", "device id", "device", "visitor id", "visitor", "vehicle id", "taxi id", "uid", "id")
# As Traccar, Google, GTFS-realtime, Meshtastic and others name them, with dots between the levels of JSON.
_FEED_TIMES = ("fix time", "timestamp ms", "vehicle.timestamp", "header.timestamp", "payload.time", "rx time", "tst")
_FEED_AXES = ("vehicle.position.{}", "decoded.position.{}", "position.{}", "payload.{}_i", "{}_i", "{}E7")
VISITS = {
    "id": ("|", *_IDS, "visit id", "trip id", "ride id"),
    "start": (*_variants(_START, _TIMES[1:]), "|", *_variants(_START, ("", "date")), "tpep pickup datetime"),
    "end": (*_variants(_END, _TIMES[1:]), "|", *_variants(_END, ("", "date")), "tpep dropoff datetime"),
    "duration": ("|", *(name + unit for name in _DURATIONS for unit in _UNITS)),
    "date": ("date", "day", "|", "datum"),
    "lat": (*LAT_NAMES, *_variants(f"{_START} startstation", LAT_NAMES)),
    "lon": (*LON_NAMES, *_variants(f"{_START} startstation", LON_NAMES)),
    "end_lat": _variants(f"{_END} endstation", LAT_NAMES),
    "end_lon": _variants(f"{_END} endstation", LON_NAMES),
    "position": ("|", *_variants(_START, POSITION_NAMES), *POSITION_NAMES),
    "end_position": ("|", *_variants(_END, POSITION_NAMES)),
    **TERM_COLUMNS,
}
FIXES = {
    "id": ("|", "vehicle.vehicle.id", *_IDS, "track id", "name"),
    "time": (
        "time",
        "timestamp",
        "datetime",
        "|",
        "recorded at",
        "time utc",
        "ts",
        "t",
        "epoch",
        "unix time",
        "uhrzeit",
        "zeit",
        *_FEED_TIMES,
    ),
    "date": ("date", "day", "|", "datum"),
    "lat": (*LAT_NAMES, "|", *(form.format("latitude") for form in _FEED_AXES), "lat E7"),
    "lon": (*LON_NAMES, "|", *(form.format("longitude") for form in _FEED_AXES), "lon E7", "lng E7"),
    "position": ("|", *POSITION_NAMES),
    **TERM_COLUMNS,
}
