import json

import msgspec
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from edgealloc.core.model import NO_TERMS
from edgealloc.protocol.decode import decode_events
from edgealloc.protocol.fields import FieldError, parse
from edgealloc.protocol.messages import Departure, Number, Placement, Refusal, Snapshot
from edgealloc.protocol.server_state import ServerUpdate, decode_server
from edgealloc.settings.levels import PAPER_RESOURCES
from edgealloc.settings.schema import Limits
from tests.support import Desk, capacity, encoded, join, slow


def decode(payload, **limits):
    return list(decode_events(encoded(payload), Limits(**limits)))


@pytest.mark.parametrize(
    "payload",
    [
        {"type": "join", "user": "7", "lat": 1.5, "lon": -2},
        {"TYPE": "Join", "User": 7, "Latitude": "1.5", "LNG": " -2.0 ", "rssi": [-70]},
        {"type": "join", "user": 7.0, "lat": 1.5, "longitude": -2, "servers": None, "seq": None},
        b'\xef\xbb\xbf[{"type": "join", "user": "7", "lat": 1.5, "lon": -2}]\r\n',
    ],
)
def test_what_gateways_really_send_is_accepted(payload):
    assert decode(payload) == [Placement("join", "7", (1.5, -2.0), NO_TERMS)]


def test_boot_and_seq_may_be_numbers_or_text():
    assert decode({"type": "leave", "user": "u", "boot": 12, "seq": "42"}) == [Departure("u", Number("12", 42))]


@pytest.mark.parametrize(
    ("payload", "field", "cause"),
    [
        (b"\xff\xfe{", "payload", "UTF-8"),
        (b'{"type": "leave", "user": "a\xff"}', "user", "UTF-8"),
        (b'{"type": "leave", "user": "\\ud800"}', "user", "UTF-8"),
        (b'{"type": ', "payload", "JSON"),
        (b"", "payload", "JSON"),
        (b"[" * 100_000, "payload", "nested"),
        (b'{"type": "join", "user": "u", "lat": NaN, "lon": 0}', "lat", "NaN"),
        (b'{"type": "join", "user": "u", "lat": 0, "lon": 1e999}', "lon", "between"),
        (join("u", lat="nan"), "lat", "between"),
        (join("u", lat=144), "lat", "144"),
        (join("u", lat=True), "lat", "number"),
        (join("u", lat=10**400), "lat", "number"),
        (join("u", Latitude=3), "lat", "twice"),
        ({"type": "join", "user": "u"}, "lat", "or servers"),
        ({"type": "join", "user": "u", "servers": "s1"}, "servers", "array"),
        (join("u", "ok", "a/b"), "servers[1]", "topic"),
        ({"type": "hop"}, "type", "join, move, leave, snapshot"),
        (join("u", seq=0), "seq", "from 1"),
        (join("u", seq=2**64), "seq", "from 1"),
        (join(1.5), "user", "text"),
        (join(""), "user", "1 to 128"),
        (join("x" * 129), "user", "1 to 128"),
        *((join(f"a{bad}"), "user", "topic") for bad in "/+# \t\0\x7f\x85\xa0\u2028\ufdd0\uffff\U0010fffe"),
        ({"type": "snapshot"}, "users", "array"),
        (7, "event", "object"),
    ],
    ids=lambda value: ascii(value)[:30],
)
def test_a_refusal_names_the_field_and_the_cause(payload, field, cause):
    [refusal] = decode(payload)
    assert refusal.field == field
    assert cause in refusal.cause


def test_a_bad_event_spares_the_rest_of_its_array():
    first, bad, last = decode([join("a"), join("b", lat=float("nan")), join("c")])
    assert (first.user, bad.field, bad.user, last.user) == ("a", "[1].lat", "b", "c")


@pytest.mark.parametrize(
    ("limit", "payload"),
    [("payload_bytes", join("u")), ("events_per_message", [join("u")] * 3), ("named_servers", join("u", *"abc"))],
)
def test_a_limit_is_named(limit, payload):
    [refusal] = decode(payload, **{limit: 2})
    assert f"limits.{limit}" in refusal.cause


@pytest.mark.parametrize(
    ("payload", "field"),
    [
        ({"capacity": {"cpu": -1}}, "capacity.cpu"),
        ({"capacity": {"cpu": 1e300}}, "capacity.cpu"),
        ({"capacity": {"gpu": 1}}, "capacity.gpu"),
        ({"capacity": 5}, "capacity"),
        ({"radius_m": 1e7}, "radius_m"),
        ({"status": "asleep"}, "status"),
        ({"stauts": "down"}, "payload"),
    ],
)
def test_a_bad_server_state_names_its_field(payload, field):
    assert decode_server(encoded(payload), PAPER_RESOURCES, Limits())[0].field == field


KEYS = "type user users lat lon servers boot seq capacity cpu radius_m status endpoint".split()  # noqa: SIM905
TEXT = st.text(st.characters(), max_size=5) | st.sampled_from(["join", "move", "leave", "snapshot", "down", "s", "1"])
JSON = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | TEXT,
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.sampled_from(KEYS) | TEXT, inner, max_size=6),
    max_leaves=15,
)
VALID = st.sampled_from([join("u", seq=1), {"type": "snapshot", "users": [join("v")]}, {"capacity": capacity(9)}])
DAMAGED = st.builds(
    lambda base, changes: base | changes, VALID, st.dictionaries(st.sampled_from(KEYS), JSON, max_size=2)
)


@slow
@settings(max_examples=600)
@given(st.binary(max_size=60) | (JSON | DAMAGED).map(lambda value: json.dumps(value).encode()))
def test_any_payload_gives_only_events_or_errors_and_the_engine_goes_on(payload):
    assert all(isinstance(event, Placement | Departure | Snapshot | Refusal) for event in decode(payload))
    assert isinstance(decode_server(payload, PAPER_RESOURCES, Limits())[-1], ServerUpdate | Refusal)
    desk = Desk()
    for topic in ("servers/s/state", "gateways/g/events", "gateways/g/status"):
        msgspec.json.encode(desk.send(topic, payload).records)  # as the store would
    desk.events(join("after"), gateway="h")
    assert desk.held["after"]["user"] == "after"


@pytest.mark.parametrize("unit", [b"[],", b"{},", b"[[[]]],", b'{"a":[]},'])
def test_a_flood_of_empty_containers_is_refused_without_being_built(unit):
    with pytest.raises(FieldError, match="far more arrays and objects"):
        parse(b"[%b0]" % (unit * 800_000), 1 << 23)


def test_the_densest_snapshot_is_not_taken_for_such_a_flood():
    users = b",".join([b'{"user":1,"servers":[]}'] * 50_000)
    assert len(parse(b'{"type":"snapshot","users":[%b]}' % users, 1 << 23)["users"]) == 50_000
