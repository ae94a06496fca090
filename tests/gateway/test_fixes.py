import asyncio
import json
import time
from datetime import UTC, datetime

import pytest

from edgealloc.client import EdgeallocError
from edgealloc.engine.context import Clock
from edgealloc.engine.engine import Engine
from edgealloc.gateway.counts import Counts
from edgealloc.gateway.fixes import FieldPaths, Fixes, Pattern
from edgealloc.settings.schema import Settings
from edgealloc_sim.lab.process import until
from tests.gateway.wiring import wired
from tests.support import HERE, Desk, encoded, peer, slow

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


class Bench:
    """Fixes, through a gateway and an engine that are wired to each other."""

    def __init__(self, pattern=OWNTRACKS, paths=None, **options):
        self.desk, self.counts = Desk(Engine(Settings(), Clock(1000.0, time.time()))), Counts()
        self.gateway = wired(self.desk, **{"min_move_m": 10, "max_users": 2} | options)
        self.fixes = Fixes([Pattern(pattern)], paths or FieldPaths(), self.gateway, 120, self.counts)

    async def hear(self, *messages):
        for message in messages:
            topic, payload, retained = message if isinstance(message, tuple) else ("owntracks/u/phone", message, False)
            self.fixes.hear(topic, encoded(payload), retained)
            await self.gateway.get("nobody")
        return self.lats

    @property
    def lats(self):
        return {name: user.position[0] for name, user in self.desk.users.items()}

    def wait(self, seconds):
        requests = self.gateway._requests
        requests._send_renewals(requests.connection.link)
        requests._window_end -= seconds
        self.desk.wait(seconds)


async def places_after(messages, pattern=OWNTRACKS, paths=None):
    bench = Bench(pattern, paths)
    return await bench.hear(*messages), bench.counts.fixes


def tablet(payload):
    return "owntracks/u/tablet", payload, False


WILL = {"_type": "lwt", "tst": 1}
WEEKS_1024 = 1024 * 7 * 86400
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
        (location(9, age_s=900, created_at=int(time.time())), 9),
        (location(1.52, acc=3000), 1.5),
        (location(1.54, acc=3000), 1.54),
        (location(9, acc="?"), 9),
        ({"battery": 80}, 1.5),
        (tablet(location(9)), 1.5),
    ],
)
async def test_what_moves_a_phone(second, lat):
    places, counts = await places_after([FIRST, second])
    assert (places.get("u"), counts["unreadable"]) == (lat, 0)


async def test_only_a_recent_retained_fix_counts_and_one_from_the_future_blocks_none():
    fixes = {"fresh": location(age_s=60), "old": location(age_s=200), "undated": HERE}
    assert [*(await places_after((f"owntracks/{user}/p", fix, True) for user, fix in fixes.items()))[0]] == ["fresh"]
    assert (await places_after([location(age_s=-1e6), location(9)]))[0] == {"u": 9}


async def test_traccars_forwarding_is_read():
    messages = [traccar(1), traccar(2, age_s=30), traccar(3, valid=False)]
    assert (await places_after((("fleet", each, False) for each in messages), "fleet", TRACCAR))[0] == {"3589": 1}


async def test_flespis_keys_with_dots_are_read():
    def said(lat, **more):
        return "flespi", {"ident": "7", "position.latitude": lat, "position.longitude": 2.5} | more, False

    paths = FieldPaths("ident", "position.latitude", "position.longitude")
    messages = said(1), said(2, **{"position.valid": False}), said(1.01, **{"position.accuracy": 2000})
    assert (await places_after(messages, "flespi", paths))[0] == {"7": 1}


@pytest.mark.parametrize(
    "sign",
    [{"battery": 80}, location(0, lon=0), location(age_s=9000), {"_type": "status"}, location(1.52, acc=3000), FIRST],
)
async def test_a_device_that_says_nothing_new_of_its_position_stays_present(sign):
    bench = Bench()
    await bench.hear(FIRST)
    for _ in range(4):
        bench.wait(100)
        assert await bench.hear(sign) == {"u": 1.5}
    bench.wait(140)  # a renewal is for a tenth longer
    assert bench.lats == {}


async def test_a_fresh_ping_with_an_old_fix_counts_even_when_retained():
    ping = location(age_s=5000, t="p", created_at=int(time.time()) - 5)
    assert await Bench().hear(("owntracks/u/phone", ping, True)) == {"u": 1.5}


async def test_a_retained_fix_undoes_nothing_that_was_said_since():
    bench, retained = Bench(), ("owntracks/u/phone", location(age_s=30), True)
    await bench.gateway.join("u", lat=7, lon=7)
    assert await bench.hear(retained) == {"u": 7}
    await bench.gateway.leave("u")
    assert await bench.hear(retained) == {}


async def test_a_user_follows_one_device_until_that_is_lost():
    bench = Bench()
    assert await bench.hear(location(1), tablet(location(5)), location(2), tablet(location(6))) == {"u": 2}
    assert await bench.hear(tablet(WILL)) == {"u": 2}
    assert await bench.hear(tablet(location(7)), WILL) == {"u": 7}
    assert await bench.hear(location(3)) == {"u": 7}
    for _ in range(2):  # the tablet falls silent
        bench.wait(70)
        await bench.hear(location(4))
    assert bench.lats == {"u": 4}
    assert await bench.hear(WILL) == {}


async def test_each_device_can_be_a_user():
    assert await Bench("owntracks/{user}/{device}").hear(location(1), tablet(location(5))) == {
        "u:phone": 1,
        "u:tablet": 5,
    }


async def test_a_clock_that_falls_back_is_followed_again_but_a_backlog_is_not():
    bench = Bench()
    assert await bench.hear(location(1), *(location(2, age_s=600 - n) for n in range(5)), location(3)) == {"u": 3}
    assert await bench.hear(location(4, age_s=WEEKS_1024 + 1)) == {"u": 3}
    assert await bench.hear(location(5, age_s=WEEKS_1024)) == {"u": 5}
    assert await bench.hear(location(6, age_s=WEEKS_1024 + 3600)) == {"u": 5}
    bench.wait(61)
    assert await bench.hear(location(7, age_s=WEEKS_1024 + 3500)) == {"u": 7}


async def test_a_late_fix_is_old_beside_one_that_was_held_back():
    assert (await Bench().hear(location(1, age_s=30), location(1.00001, age_s=10), location(9, age_s=20)))["u"] < 1.1


async def test_fixes_leave_the_terms_alone_and_so_does_a_refusal():
    bench = Bench()
    await bench.hear(FIRST)
    await bench.gateway.join("u", terms={"room": "r", "priority": 2})
    with pytest.raises(ValueError, match="max_level"):
        await bench.gateway.join("u", lat=3, lon=3, terms={"max_level": "W9"})
    assert bench.lats == {"u": 1.5}
    assert (await bench.hear(location(9)), bench.desk.users["u"].terms.room) == ({"u": 9}, "r")
    assert await bench.hear(WILL, {"battery": 80}) == {}
    bench.wait(1)
    assert (bench.lats, await bench.hear(location(8)), bench.desk.users["u"].terms.room) == ({}, {"u": 8}, "r")


async def test_traccars_repeated_position_moves_nobody():
    bench = Bench("fleet", TRACCAR)
    await bench.gateway.join("3589", lat=7, lon=7)
    assert await bench.hear(("fleet", traccar(1, outdated=True), False)) == {"3589": 7}


async def test_a_held_fix_counts_after_all_over_an_earlier_request_that_comes_late():
    bench = Bench()
    await bench.hear(location(1))
    earlier = bench.gateway._requests.stamp()
    await bench.hear(location(1))
    bench.desk.events({"type": "join", "user": "u", "lat": 9, "lon": 9, "idle_s": 120, "stamp_us": earlier}, "cut-off")
    await asyncio.sleep(0)
    assert await bench.hear(b"") == {"u": 1}


async def test_what_cannot_be_read_is_counted_and_the_log_is_bounded(capsys):
    bad = [b"\xff", b"[[]]", b"7", location(91), location(None), location(True), {"_type": "encrypted"}] * 50
    full = [(f"owntracks/{user}/p", location(), False) for user in ("a", "b", "c", "no good")]
    places, counts = await places_after([*bad, *full])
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


@slow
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
