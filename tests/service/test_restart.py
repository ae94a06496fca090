"""Restarts that are planned must give whoever is on call nothing to look into."""

import getpass
import json

import pytest

from edgealloc.client import Gateway, Server, SharedGateway
from edgealloc_sim.lab.ports import free_port
from edgealloc_sim.lab.process import until
from tests.support import CONFIG, capacity, join, peer, slow


def alarms(daemon):
    return [line for line in daemon.output.splitlines() if json.loads(line)["level"] != "info"]


async def is_fit(daemon):
    return daemon.check() and (await daemon.get("/fitz"))[0] == 200


def box(url):
    return Server("box", url, capacity=capacity(100), heartbeat_s=0.5, drain_s=0)


@pytest.fixture
def database(setup, request):
    return request.getfixturevalue("postgres") if setup == "standby" else None


@slow
@pytest.mark.parametrize("setup", ["embedded", "mosquitto", "standby"])
async def test_clean_restarts_of_daemons_servers_and_gateways_log_no_error_and_no_bad_input(
    setup, start_mosquitto, make_daemon, database
):
    if setup == "embedded":
        url = f"mqtt://127.0.0.1:{free_port()}"
        daemons = [make_daemon(None, "--listen", url.removeprefix("mqtt://"))]
    else:
        url = (await start_mosquitto()).url
        daemons = [make_daemon(url)]
    if setup == "standby":
        daemons = [make_daemon(url, "--state", database.url) for _ in range(2)]
    await daemons[0].start()
    for standby in daemons[1:]:
        standby.spawn()
        await until(lambda: is_fit(daemons[1]), "the standby")

    async def is_served(server, user):
        async with Gateway("own", url) as own, SharedGateway("shared", url) as shared:
            await own.join(user, servers=["box"])
            await shared.join(f"shared-{user}", servers=["box"])
            return await server.admit(user, 30) and await server.admit(f"shared-{user}", 30)

    async with box(url) as server:
        assert await is_served(server, "before")
        async with Gateway("standing", url) as gateway:
            await gateway.join("stays", servers=["box"])
            daemons[0].stop()
            assert (daemons[0].exit_code, alarms(daemons[0])) == (0, [])
            daemons[0].spawn()
            await until(daemons[-1].ready, "a leader", 60)
            assert await is_served(server, "after")
    async with box(url) as second:  # once the first has gone
        assert await is_served(second, "second")
        async with box(url) as third:  # while the second still runs
            assert await is_served(third, "third")
            await until(lambda: "a later run" in daemons[-1].output, "the second to be told")
    await until(lambda: is_fit(daemons[0]), "the restarted daemon")
    for daemon in daemons:
        daemon.stop()
        assert (daemon.exit_code, alarms(daemon)) == (0, [])


@slow
async def test_a_standby_is_fit_once_waiting_would_make_it_no_fitter(start_mosquitto, postgres, make_daemon, tmp_path):
    (rules := tmp_path / "acl").write_text("topic readwrite edgealloc/#\n")
    broker = await start_mosquitto(f"user {getpass.getuser()}", f"acl_file {rules}")
    leader = make_daemon(broker.url, "--state", postgres.url, http_token="secret")
    await leader.start()
    async with peer(broker.url) as client:
        await client.events(join("u"))
        await client.assignment("u")
    other_levels = make_daemon(broker.url, "--state", postgres.url, "--config", CONFIG / "http.toml", servers=None)
    no_rights = make_daemon(broker.url, "--state", postgres.url, username="stranger")
    for standby in (other_levels, no_rights):
        standby.spawn()
    await until(lambda: is_fit(other_levels), "the standby")
    assert (await is_fit(leader), await other_levels.ready()) == (True, False)
    assert not (await other_levels.status())["warm"]

    async def has_loaded():
        return (await no_rights.status()).get("lag_s") is not None

    await until(has_loaded, "the other standby")
    status, reason = await no_rights.get("/fitz")
    assert (status, b"access rules" in reason) == (503, True)
    postgres.crash()

    async def neither_is_fit():
        return not (await is_fit(leader) or await is_fit(other_levels))

    await until(neither_is_fit, "both to miss the database")
