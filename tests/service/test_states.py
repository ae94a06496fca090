"""A second state on one prefix: beside the first, in place of a lost one, and from a backup."""

import asyncio
import shutil

import pytest

from edgealloc.client import Gateway
from edgealloc_sim.lab.process import until
from tests.support import HERE, join, one_line, peer, run, slow


@slow
async def test_a_later_daemon_with_another_state_gives_way_before_it_assigns(broker, start_daemon, make_daemon):
    first = await start_daemon(broker.url)
    second = make_daemon(broker.url)
    second.spawn()
    async with peer(broker.url) as client:
        await client.events(join("u"))
        await until(lambda: second.exit_code is not None, "the second to end")
        assert (second.exit_code, "gives way" in second.output) == (1, True)
        assert client.heard("status") == [{"status": "online"}]
    assert ((await first.status())["users"], await first.metric("edgealloc_reconnects_total")) == (1, 0)


@slow
async def test_a_restart_with_a_lost_state_works_and_clears_what_it_never_knew(nats, start_daemon):
    daemon = await start_daemon(nats.url)
    async with peer(nats.url) as client, Gateway("g", nats.url) as gateway:
        for user in ("stays", "leaves"):
            await gateway.join(user, **HERE)
        await client.assignment("leaves")
        before = await client.assignment("stays")
        daemon.kill()
        shutil.rmtree(daemon.folder / "edgealloc-state")
        await gateway.leave("leaves")
        await daemon.start()
        await client.assignment("stays", lambda now: now and now["rev"] > before["rev"])
        await client.cleared("leaves")


@slow
@pytest.mark.parametrize(("source", "target"), [("sqlite", "sqlite"), ("postgres", "sqlite"), ("postgres", "postgres")])
async def test_a_backup_under_load_restores_with_rising_revs(nats, postgres, tmp_path, start_daemon, source, target):
    states, file = {"sqlite": tmp_path / "state", "postgres": postgres.url}, tmp_path / "backup"
    daemon = await start_daemon(nats.url, "--state", states[source], lease_s=1)
    async with peer(nats.url, ["edgealloc/users/用户/assignment"]) as client:
        await client.events(join("用户", "s1"))
        await client.assignment("用户")
        backing_up = asyncio.create_task(run("edgealloc", "backup", file, "--state", states[source]))
        while not backing_up.done():
            await client.events(join("busy", lon=HERE["lon"] + len(client.link.in_flight) / 1e6))
        assert "wrote" in backing_up.result().stdout
        assert "stop it" in one_line(await run("edgealloc", "restore", file, "--state", states[source], cwd=tmp_path))
        await client.events(join("用户", "s2"))
        later = await client.assignment("用户", lambda now: now["server"] == "s2")
        daemon.kill() if source == "sqlite" else daemon.stop()  # a kill leaves its log beside the file
        result = await run("edgealloc", "restore", file, "--state", states[target], cwd=tmp_path)
        assert ("kept in" in result.stdout, result.returncode) == (source == target, 0), result.stderr
        await start_daemon(nats.url, "--state", states[target])
        await client.assignment("用户", lambda now: now["server"] == "s1" and now["rev"] > later["rev"])


async def test_what_is_not_a_backup_or_a_state_is_refused_and_nothing_changes(tmp_path):
    (tmp_path / "junk").write_text("not a database, but long enough to be taken for the start of one" * 9)
    assert "not a whole edgealloc state" in one_line(await run("edgealloc", "restore", "junk", cwd=tmp_path))
    assert "there is no state" in one_line(await run("edgealloc", "backup", "junk", cwd=tmp_path))
    assert [path.name for path in tmp_path.iterdir()] == ["junk"]
    assert (tmp_path / "junk").read_text().startswith("not a database")
