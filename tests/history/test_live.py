import contextlib
import json
import time

import pytest

from edgealloc.client import Gateway
from edgealloc.system.errors import EdgeallocError
from edgealloc_sim.lab.process import until
from edgealloc_sim.traces.history import History
from tests.history.days import taped
from tests.history.test_history import agree
from tests.support import HERE, join, run, server, slow


def seen(folder, user):
    """Return whether the files hold an assignment of the user."""
    with contextlib.suppress(EdgeallocError, FileNotFoundError):  # the first is still to come
        return any(line.user == user and line.type in ("assignment", "present") for line in History(folder).lines())


@slow
async def test_a_history_goes_on_through_a_kill_a_takeover_and_a_stop(nats, postgres, make_daemon, tmp_path):
    folder = tmp_path / "history"
    first, second = (make_daemon(nats.url, state=postgres.url, lease_s=1, record=folder) for _ in range(2))
    await first.start()
    second.spawn()
    async with Gateway("g", nats.url) as gateway:
        for n in range(30):
            await gateway.join(f"u{n}", **HERE)
        await until(lambda: seen(folder, "u29"), "the history to have them")
        killed_at = time.time()
        first.kill()
        await until(second.ready, "the takeover", 60)
        await gateway.leave("u0")
        await gateway.join("last", **HERE)
        await until(lambda: seen(folder, "last"), "the history to go on")
        second.stop()
    real = agree(folder, "qoeua")
    assert (real["stays"], [gap["why"] for gap in real["gaps"]]) == (31, ["a daemon started or took over"])
    history = History(folder, warn=(said := []).append)
    assert list(history.lines())
    assert history.gaps[0].start > killed_at - 1
    assert not said


@slow
@pytest.mark.parametrize("together", [True, False])
async def test_a_replay_keeps_how_joins_were_grouped(tmp_path, together):
    members = [
        join("x", "large", "small", terms={"room": "r"}),
        join("y", "small", terms={"room": "r", "pinned": True}),
    ]
    members[0]["terms"]["pinned"] = True
    with taped(tmp_path / "h", [server("large", 70), server("small", 7)]) as desk:
        for message in [members] if together else members:
            desk.events(message)
        desk.wait(1)
    served = 1 if together else 0.5
    assert agree(tmp_path / "h", "qoeua")["served_share"] == served
    result = await run("edgealloc_sim", "replay", tmp_path / "h", "--own-daemon", "--batch", 10, "--json")
    assert result.returncode == 0, result.stdout + result.stderr
    assert json.loads(result.stdout)["served_share"] == served
