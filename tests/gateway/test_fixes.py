import json
import time
from datetime import UTC, datetime

import pytest

from edgealloc.client import EdgeallocError, Gateway
from edgealloc.gateway.counts import Counts
from edgealloc.gateway.fixes import FieldPaths, Fixes, Pattern
from edgealloc.gateway.presence import Presence
from edgealloc_sim.lab.process import until
from tests.support import HERE, encoded, peer

OWNTRACKS = "owntracks/{user}/+"
TRACCAR = FieldPaths("device.uniqueId", "position.latitude", "position.longitude")


def location(lat=1.5, age_s=0, **more):
    return {"_type": "location", "lat": lat, "lon": 2.5, "tst": int(time.time() - age_s)} | more


def traccar(lat, age_s=0, **more):
    at = datetime.fromtimestamp(time.time() - age_s, UTC).strftime("%Y-%m-%dT%H:%M:%S.000+0000")
    return {
        "device": {"id": 7, "uniqueId": "3589"},
        "position": {"latitude": lat, "longitude": 2.5, "fixTime": at} | more,
    }


def places_after(messages, pattern=OWNTRACKS, paths=None):
    counts = Counts()
    presence = Presence(Gateway("g"), None, 120, 2, counts)
    fixes = Fixes([Pattern(pattern)], paths or FieldPaths(), presence, 120, counts)
    for message in messages:
        topic, payload, retained = message if isinstance(message, tuple) else ("owntracks/u/phone", message, False)
        fixes.hear(topic, encoded(payload), retained)
    return {user: visitor.place.lat for user, visitor in presence.visitors.items()}, counts.fixes


FIRST = location(age_s=5)  # made at the same moment as the second ones, however long before the test runs


@pytest.mark.parametrize(
    ("second", "lat"),
    [
        (location(9), 9),
        (location("9"), 9),
        ({"Latitude": 9, "lng": 2}, 9),
        ([location(8), location(9)], 9),
        (location(9, age_s=50), 1.5),
        (location(9, tst=1000 * int(time.time() - 50)), 1.5),
        (location(0, lon=0), 1.5),
        (location(9, _type="waypoint"), 1.5),
        (location(9, _type="transition"), 1.5),
        ({"_type": "lwt", "tst": 1}, None),
        (("owntracks/u/tablet", {"_type": "lwt"}, False), 1.5),
        (b"", 1.5),
    ],
)
def test_what_moves_a_phone(second, lat):
    places, counts = places_after([FIRST, second])
    assert (places.get("u"), counts["unreadable"]) == (lat, 0)


def test_only_a_recent_retained_fix_counts_and_one_from_the_future_blocks_none():
    fixes = {"fresh": location(age_s=60), "old": location(age_s=200), "undated": HERE}
    assert [*places_after((f"owntracks/{user}/p", fix, True) for user, fix in fixes.items())[0]] == ["fresh"]
    assert places_after([location(age_s=-1e6), location(9)])[0] == {"u": 9}


def test_traccars_forwarding_is_read():
    messages = [traccar(1), traccar(2, age_s=30), traccar(3, valid=False)]
    assert places_after((("fleet", each, False) for each in messages), "fleet", TRACCAR)[0] == {"3589": 1}


def test_what_cannot_be_read_is_counted_and_the_log_is_bounded(capsys):
    bad = [b"\xff", b"[[]]", b"7", location(91), location(None), location(True), {"_type": "encrypted"}] * 50
    full = [(f"owntracks/{user}/p", location(), False) for user in ("a", "b", "c", "no good")]
    places, counts = places_after([*bad, *full])
    assert (len(places), counts["unreadable"], counts["over_limit"]) == (2, 351, 1)
    assert "".join(capsys.readouterr()).count("passed over") == 10


@pytest.mark.parametrize("text", ["", "a/{user}x", "{user}/{user}", "a/#/b", "a+", "{device}/x"])
def test_a_bad_pattern_is_refused(text):
    with pytest.raises(EdgeallocError, match="whole level"):
        Pattern(text)


@pytest.mark.parametrize(
    ("text", "topic"), [("a.b/{user}/#", "a.b/u"), ("{user}/#", "u/x/y"), ("$share/g/{user}", "u")]
)
def test_the_user_is_found_in_the_topic(text, topic):
    assert Pattern(text).match(topic)["user"] == "u"


async def test_a_kill_changes_no_assignment_and_the_silent_still_leave(broker, start_daemon, start_gateway):
    await start_daemon(broker.url)
    gateway = await start_gateway(broker.url, "--topic", OWNTRACKS, "--idle-s", 4)
    async with peer(broker.url) as client:

        async def report(user, **more):
            client.link.publish(f"owntracks/{user}/phone", encoded(location(**HERE) | more))
            await client.link.flush()

        for user in ("talks", "silent", "dies"):
            await report(user)
            await client.assignment(user)
        await report("talks", lat=HERE["lat"] + 5e-5)
        gateway.kill()
        await gateway.start()
        await report("dies", _type="lwt")
        await client.cleared("dies")
        assert client.heard("users/silent/assignment")[-1] is not None

        async def silent_has_left():
            await report("talks")
            return client.heard("users/silent/assignment")[-1] is None

        await until(silent_has_left, "the silent one to leave")
        assert len({json.dumps(heard) for heard in client.heard("users/talks/assignment")}) == 1
        assert not any(b"-37.81355" in message.payload for message in client.messages)  # the move of 5 m
        await client.cleared("talks")
