import asyncio
import contextlib
import itertools

import pytest

from edgealloc.client import BrokerError, Gateway, Server, watch
from edgealloc.client._device import Follower
from edgealloc_sim.lab.ports import free_port
from edgealloc_sim.lab.process import until
from tests.support import HERE, encoded, peer, slow


def held(server, rev):
    return encoded({"user": "u", "server": server, "endpoint": None, "level": "W1", "qoe": 1.6, "rev": rev, "new": 1})


async def test_a_device_follows_what_its_gateway_says(broker, start_daemon):
    await start_daemon(broker.url)
    async with Gateway("g", broker.url) as gateway, contextlib.aclosing(watch("u", broker.url)) as device:
        await gateway.join("u", **HERE)
        assert (await anext(device)).level == "W3"
        await gateway.move("u", servers=["nowhere"])
        assert (await anext(device)).reason == "no_coverage"
        await gateway.leave("u")
        assert await anext(device) is None


@slow
async def test_what_is_said_while_the_broker_is_away_takes_effect_and_a_missed_clear_is_noticed(broker, start_daemon):
    daemon = await start_daemon(broker.url)
    async with Gateway("g", broker.url) as gateway, contextlib.aclosing(watch("old", broker.url)) as device:
        await gateway.join("old", **HERE)
        await anext(device)
        broker.kill()
        broker.wipe()
        await gateway.leave("old")
        await gateway.join("new", **HERE)
        await broker.start()
        await gateway.flush()
        async with peer(broker.url) as client:
            await client.assignment("new")
        while await anext(device) is not None:
            pass
        assert (await daemon.status())["users"] == 1


async def test_a_daemon_that_starts_later_gets_the_gateways_users(broker, start_daemon):
    async with Gateway("g", broker.url) as gateway, peer(broker.url) as client:
        await gateway.join("early", **HERE)
        await gateway.flush()
        await start_daemon(broker.url)
        assert (await client.assignment("early"))["server"]


async def test_errors_reach_the_caller_and_a_closed_gateways_users_are_released(nats, start_daemon):
    await start_daemon(nats.url, limits_users=1, gateway_grace_s=0.2)
    errors = []
    async with peer(nats.url) as client:
        async with Gateway("g", nats.url, on_error=errors.append) as gateway:
            for user in "ab":
                await gateway.join(user, **HERE)
            await until(lambda: errors, "the error")
            await client.assignment("a")
        await client.cleared("a")
    assert "limits.users" in errors[0]


@pytest.mark.parametrize(
    ("arguments", "field"),
    [
        ({"user": "a/b", **HERE}, "user"),
        ({"user": "u", "lat": 91, "lon": 0}, "lat"),
        ({"user": "u", "lat": 0}, "lon"),
        ({"user": "u", "servers": "s1"}, "list of servers"),
    ],
)
async def test_bad_arguments_raise_at_once(arguments, field):
    with pytest.raises(ValueError, match=field):
        await Gateway("g", f"mqtt://127.0.0.1:{free_port()}").join(**arguments)


async def test_an_absent_broker_raises_after_the_timeout():
    url = f"mqtt://127.0.0.1:{free_port()}"
    for attempt in (Gateway("g", url, timeout=0.3).__aenter__(), anext(watch("u", url, timeout=0.3))):
        with pytest.raises(BrokerError, match="cannot reach"):
            await asyncio.wait_for(attempt, 30)


def test_a_device_never_goes_back_to_an_older_rev():
    follower = Follower()
    for payload in (held("new", 5), held("old", 4), b"junk"):
        follower.hear("t", payload)
    assert follower.current.server == "new"
    for payload in (b"", held("old", 4)):
        follower.hear("t", payload)
    assert follower.current is None


def test_a_device_ends_in_the_new_region_whatever_the_order():
    old, new = [("north", held("n2", 901)), ("north", b"")], [("south", held("s1", 3)), ("south", held("s2", 4))]
    for slots in itertools.combinations(range(4), 2):
        follower, queues = Follower(), (iter(new), iter(old))
        follower.hear("north", held("n1", 900))
        for position in range(4):
            follower.hear(*next(queues[position in slots]))
        assert follower.current.server == "s2"


async def test_a_wrong_prefix_is_reported(nats, start_daemon):
    await start_daemon(nats.url)
    wrong, right = asyncio.Queue(), []
    async with (
        Gateway("g", nats.url, on_error=right.append),
        Gateway("g", nats.url, prefix="edgealoc", on_error=wrong.put_nowait),
        Server("s", nats.url, prefix="edgealoc", on_error=wrong.put_nowait),
    ):
        for _ in range(2):
            assert "no daemon has been seen under the prefix edgealoc" in await wrong.get()
    assert not right


async def test_short_moves_are_held_back_until_they_add_up_or_the_terms_change():
    gateway = Gateway("g", min_move_m=10)
    await gateway.join("u", 0, 179.99995)
    assert [await gateway.move("u", 0, lon) for lon in (179.99999, -179.99998, -179.9999)] == [False, False, True]
    assert await gateway.move("u", 0, -179.9999, terms={"priority": 2})


@slow
async def test_a_user_handed_over_without_its_terms_keeps_them_through_a_snapshot(nats, start_daemon):
    daemon = await start_daemon(nats.url)
    async with peer(nats.url) as client, Gateway("a", nats.url) as a, Gateway("b", nats.url) as b:
        await a.join("u", servers=["s1"], terms={"room": "r"})
        await client.assignment("u")
        await b.move("u", servers=["s2"])
        await client.assignment("u", lambda now: now["server"] == "s2")
        await a.leave("u")
        daemon.stop()
        client.messages.clear()
        await daemon.start()
        await client.hear("gateways/b/events", lambda event: event["type"] == "snapshot")
        await b.join("after", servers=[])
        await client.assignment("after")
        assert client.heard("users/u/assignment")[-1]["room"] == "r"
        await b.move("u", servers=["s2"], terms={})
        await client.assignment("u", lambda now: "room" not in now)
