"""What the map and the API say, from an engine without a broker."""

import asyncio
import json

import pytest

from edgealloc.protocol.stages import Stage
from edgealloc.web import pacing, views
from edgealloc.web.explain import explanation
from edgealloc.web.frame import frame
from edgealloc.web.listing import LISTS, page
from tests.support import Desk, capacity, join, leave


def desk_with(**servers):
    """Each server has two seats."""
    desk = Desk()
    for name, state in servers.items():
        desk.server(name, capacity=capacity(4), **state)
    return desk


async def listed(desk, name, **query):
    return json.loads(await page(desk.engine, LISTS[name], query, pacing.Work()))


def why(desk, user):
    return explanation(desk.engine, desk.users[user])["why"]


async def test_a_wait_has_its_true_cause():
    desk = desk_with(gpu={"labels": {"gpu": "a10"}}, plain={})
    desk.events([join("host", "gpu", terms={"room": "r", "room_size": 2})])
    desk.events(join("picky", "gpu", "plain", terms={"labels": {"gpu": "a10"}}))
    kept = "The seats left on gpu are kept for members of rooms. Its terms (labels) rule out plain."
    assert why(desk, "picky") == kept
    [gpu, _] = (await listed(desk, "servers"))["rows"]
    assert (gpu["users"], gpu["occupancy"], gpu["waiting"]) == (1, 1, 1)
    desk.wait(7)
    desk.server("gpu", status="down")
    waiting = (await listed(desk, "waiting", descending=""))["rows"]
    assert [(row["id"], row["waited_s"]) for row in waiting] == [("picky", 7), ("host", 0)]
    assert waiting[1]["why"] == "gpu (down) is closed to new users."
    assert (await listed(desk, "waiting", **{"for": "gpu"}))["kinds"] == {"closed": 2}
    assert (await listed(desk, "waiting", **{"for": "plain"}))["kinds"] == {}


@pytest.mark.parametrize(("policy", "words"), [("steady", "in rooms, pinned or lingering"), ("qoeua", "nobody's seat")])
def test_a_high_priority_is_told_why_it_displaces_nobody(policy, words):
    desk = Desk(policy=policy)
    desk.server("s", capacity=capacity(4))
    desk.events([join(name, "s", terms={"room": "r"}) for name in "ab"])
    desk.events([join("high", "s", terms={"priority": 9}), join("plain", "s")])
    assert (words in why(desk, "high"), words in why(desk, "plain")) == (True, False)


async def test_problems_come_gravest_first_and_a_parked_server_is_none():
    desk = desk_with(full={}, drained={}, slow={}, down={"status": "down"}, sick={"healthy": False}, off={}, fine={})
    desk.events([*(join(f"f{n}", "full") for n in range(3)), join("stays", "drained"), join("s", "slow")])
    desk.events(join("lost", "fine"), gateway="g2")
    desk.server("drained", status="draining")
    desk.server("off", status="parked", cost_per_hour=4)
    desk.send("servers/off/status", b"offline")
    for _ in range(4):
        desk.server("slow", measured_load=1.05)
    desk.send("gateways/g2/status", b"offline")
    problems = [(row["id"], row["kind"]) for row in (await listed(desk, "problems"))["rows"]]
    assert problems == [
        ("g2", "gateway"),
        ("sick", "unhealthy"),
        ("down", "down"),
        ("drained", "stuck"),
        ("slow", "slow"),
        ("full", "full"),
    ]
    [parked] = (await listed(desk, "servers", only="parked"))["rows"]
    assert (parked["id"], parked["cost_per_hour"]) == ("off", 4)
    assert views.rented(desk.engine) == {"parked": 1, "cost_per_hour": 6}
    desk.server("off", status="up", status_by=Stage.BOOTING.signature("1"))
    assert [row["id"] for row in (await listed(desk, "servers", only="booting"))["rows"]] == ["off"]
    assert (await listed(desk, "problems"))["count"] == len(problems)


async def test_pages_hold_everyone_once_and_in_order():
    desk = desk_with()
    desk.events([join(f"u{n * 11 % 2100}", "nowhere") for n in range(2100)])
    pages = [await listed(desk, "waiting", order="id", page=str(number)) for number in (1, 21, 42, 43)]
    assert [each["page"] for each in pages] == [1, 21, 42, 42]
    for each in pages:
        assert [row["id"] for row in each["rows"]] == [f"u{50 * (each['page'] - 1) + n}" for n in range(50)]


@pytest.mark.parametrize("name", [*LISTS, "frame", "server"])
async def test_a_long_answer_lets_events_in_and_bears_what_they_do(name, monkeypatch):
    monkeypatch.setattr(pacing, "_SLICE_S", -1)
    for order in LISTS[name].orders if name in LISTS else [None]:
        desk, users = desk_with(**{f"s{n}": {} for n in range(4)}), [f"u{n}" for n in range(16)]
        desk.events([join(user, f"s{n % 4}", terms={"room": f"r{n % 8}"}) for n, user in enumerate(users)])
        desk.events(join("placed"))
        if name in LISTS:
            making = listed(desk, name, order=order)
        elif name == "frame":
            making = frame(desk.engine, pacing.Work())
        else:
            making = views.server_details(desk.engine, desk.engine.allocator.servers["s3"])
        answer = asyncio.ensure_future(making)
        await asyncio.sleep(0)
        assert not answer.done()
        desk.events([leave(user) for user in users])
        desk.server("s3", status="removed")
        rows = (await answer)["rows"] if name in LISTS else await answer and []
        assert {row["id"] for row in rows} <= {"placed", "s0", "s1", "s2"}


async def test_viewers_share_an_answer_and_a_views_time_and_a_kept_one_never_waits():
    answers, made, release = pacing.SharedAnswers(), [], asyncio.Event()

    async def make(work):
        made.append(work)
        work.spent_s = 1
        await (release.wait() if len(made) > 1 else asyncio.sleep(0))
        return b"%d" % len(made)

    both = await asyncio.gather(*(answers.latest("waiting", "page=1", make) for _ in range(2)))
    assert both == [(b"1", pytest.approx(50, abs=20))] * 2
    second = asyncio.ensure_future(answers.latest("waiting", "page=2", make))
    await asyncio.sleep(0)
    assert (await asyncio.wait_for(answers.latest("waiting", "page=1", make), 20))[0] == b"1"
    release.set()
    assert await second == (b"2", pytest.approx(100, abs=20))


def test_a_first_request_at_a_gateway_is_a_join():
    desk = desk_with(a={}, b={})
    for servers in ("a", "b"):
        desk.events(join("u", servers, idle_s=60) | {"type": "move"})
    history = explanation(desk.engine, desk.users["u"])["history"]
    assert [entry["event"] for entry in history] == ["join of u at gateway g", "move of u at gateway g"]
