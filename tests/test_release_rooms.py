"""The second promise for what release 0.3.0 added to the stored state: rooms, kept seats and lingering users."""

import json

from tests.support import capacity, join, leave, peer
from tests.test_release import WITH_GATEWAY, installed

SETTINGS = {"policy": "steady", "linger_s": 600, "room_wait_s": 600, "servers": None}
USERS = ("member", "host", "lingers", "waits")


async def picture(daemon):
    users = [json.loads((await daemon.get(f"/api/users/{name}"))[1]) for name in USERS]
    room = json.loads((await daemon.get("/api/rooms/match"))[1])
    return [(user["assignment"], user["lingers"]) for user in users], room["server"], room["kept_seats"]


async def test_rooms_kept_seats_and_lingering_users_of_0_3_open_whole(nats, make_daemon, tmp_path, tmp_path_factory):
    old, new = (make_daemon(nats.url, "--state", tmp_path / "state", **SETTINGS) for _ in range(2))
    old.variables |= installed(WITH_GATEWAY, tmp_path_factory)
    await old.start()
    match = {"room": "match", "room_size": 4}
    async with peer(nats.url) as client:
        await client.send("servers/s/state", {"capacity": capacity(10)})
        await client.events([join("lingers", "s", terms={"max_level": "W1"}), join("host", "s", terms=match)])
        await client.assignment("lingers", lambda now: now and now["server"])
        for event in (join("member", "s", terms=match), leave("lingers"), join("waits", "s")):
            await client.events(event)
        await client.assignment("waits")
        before = await picture(old)
        assert ([lingers for _, lingers in before[0]], *before[1:]) == ([False, False, True, False], "s", 2)
        assert b"obstacles" not in (await old.get("/api/users/waits"))[1], "it is really the release"
        old.stop()
        await new.start()
        assert await picture(new) == before
        await client.events(join("late", "s", terms=match))
        assert (await client.assignment("late"))["server"] == "s"
        assert (await picture(new))[2] == 1
