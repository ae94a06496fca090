"""The installed daemon, as gateways, devices and the operator meet it."""

import json
import signal
import socket

import psutil
import pytest

from edgealloc.client import Broker, BrokerError
from edgealloc_sim.lab.ports import free_port
from edgealloc_sim.lab.process import listening, until
from tests.support import CONFIG, capacity, join, leave, one_line, peer, run, slow


async def test_a_user_is_assigned_retained_and_cleared(broker, start_daemon):
    await start_daemon(broker.url)
    async with peer(broker.url) as client:
        await client.events([join("bad", lat=144), join("u"), join("v")])
        first = await client.assignment("u")
        assert (first["endpoint"], first["level"]) == (f"edge{first['server'][1]}.example.net:443", "W3")
        assert (await client.hear("gateways/g/errors"))["field"] == "[0].lat"
        await client.events(leave("v"))
        await client.cleared("v")
    async with peer(broker.url) as late:
        assert await late.assignment("u") == first
        assert await late.hear("status") == {"status": "online"}
        assert late.heard("users/v/assignment") == []


async def test_no_allowed_id_breaks_the_connection_or_reaches_another_topic(broker, start_daemon):
    daemon = await start_daemon(broker.url)
    names = [
        "*",
        ">",
        ".",
        "..",
        "a.b",
        "a.*.b",
        "$SYS",
        "é😀",
        "\u200b",
        "%2F",
        "<b>",
        "\\",
        '"',
        "x" * 128,
        "😀" * 128,
    ]
    async with peer(broker.url) as client, peer(broker.url, ["edgealloc/users/other/assignment"]) as other:
        await client.events([join(name) for name in names] + [join("other")])
        for name in names:
            assert (await client.assignment(name))["user"] == name
        await other.assignment("other")
        assert {json.loads(message.payload)["user"] for message in other.messages} == {"other"}
    async with peer(broker.url) as late:
        for name in names[2:] if broker.kind == "nats" else names:  # NATS retains nothing under * or >
            assert (await late.assignment(name))["user"] == name
    assert await daemon.metric("edgealloc_reconnects_total") == 0


async def test_bad_messages_are_answered_and_harm_nothing(broker, start_daemon):
    daemon = await start_daemon(broker.url)
    async with peer(broker.url, ["edgealloc/users/+/assignment", "edgealloc/+/+/errors"]) as client:
        for payload in (b"\xff", b"[" * 200_000, b"x" * 9_000_000, b""):
            await client.events(payload)
        await client.events(join("u"), gateway="x" * 200)
        await client.send("servers/s1/state", {"capacity": {"gpu": 1}})
        await client.events(join("after"))
        await client.assignment("after")
        await client.hear("servers/s1/errors")
        assert (await client.hear(f"gateways/{'x' * 200}/errors"))["field"] == "gateway"
        await until(lambda: len(client.heard("gateways/g/errors")) == 4, "four errors")
    assert "Traceback" not in daemon.output


async def test_a_servers_last_will_takes_it_down(broker, start_daemon):
    await start_daemon(broker.url)
    async with peer(broker.url) as client:
        async with peer(broker.url, (), will=("edgealloc/servers/new/state", b'{"status": "down"}')) as machine:
            await machine.send("servers/new/state", {"capacity": capacity(500)})
            await client.events(join("u", "new"))
            await client.assignment("u", lambda a: a["server"] == "new")
            machine.link.abort("power cut")
        assert (await client.assignment("u", lambda a: a["server"] is None))["reason"] == "no_capacity"


@slow
@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM, signal.SIGKILL])
async def test_the_status_turns_offline_however_the_daemon_ends(broker, start_daemon, number):
    daemon = await start_daemon(broker.url)
    async with peer(broker.url) as client:
        daemon.child.send_signal(number)
        await client.hear("status", lambda status: status == {"status": "offline"})
    await until(lambda: daemon.exit_code is not None, "the daemon to end")
    if number != signal.SIGKILL:
        assert daemon.exit_code == 0
        assert [json.loads(line)["level"] for line in daemon.output.splitlines()] == ["info"] * 4


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGKILL])
async def test_the_embedded_broker_never_outlives_the_daemon(start_daemon, number):
    port = free_port()
    daemon = await start_daemon(None, "--listen", f"127.0.0.1:{port}")
    family = daemon.child.children(recursive=True)
    assert "nats-server" in [process.name() for process in family]
    daemon.child.send_signal(number)

    def gone(process):
        try:
            return process.status() == psutil.STATUS_ZOMBIE
        except psutil.NoSuchProcess:
            return True

    await until(lambda: daemon.exit_code is not None and all(map(gone, family)), "the broker to end")
    assert not await listening(port)


async def test_the_embedded_broker_is_started_again_and_demands_its_login(start_daemon):
    port, password = free_port(), 'a "$pass\\word" é'
    daemon = await start_daemon(None, "--listen", f"127.0.0.1:{port}", username="me", password=password)
    next(process for process in daemon.child.children(recursive=True) if process.name() == "nats-server").kill()
    await until(lambda: daemon.metric("edgealloc_reconnects_total"), "a reconnect")
    with pytest.raises(BrokerError, match="password"):
        await peer(f"mqtt://127.0.0.1:{port}").__aenter__()
    async with peer(Broker(f"mqtt://me@127.0.0.1:{port}", password=password)) as client:
        await client.events(join("u"))
        await client.assignment("u")
    assert "pass\\" not in daemon.output


@slow
@pytest.mark.parametrize(
    ("flags", "advice"),
    [
        (["--listen", "{taken}", "--http", "off"], "choose another port with --listen"),
        (["--broker", "mqtt://{free}", "--http", "{taken}"], "give --http another port"),
        (["--policy", "best"], "--policy: 'best' is not one of qoeua, max-qoe, max-served"),
        (["--servers", "none.csv"], "none.csv: cannot be read"),
        (["--prefix", "a/#"], "prefix: has a level that contains '#'"),
        (["--state", CONFIG / "servers.csv"], "give a writable --state"),
    ],
)
async def test_a_wrong_start_gets_one_plain_line(tmp_path, flags, advice):
    with socket.create_server(("127.0.0.1", 0)) as listener:
        ports = {"taken": f"127.0.0.1:{listener.getsockname()[1]}", "free": f"127.0.0.1:{free_port()}"}
        result = await run("edgealloc", "run", *(str(flag).format(**ports) for flag in flags), cwd=tmp_path)
    assert advice in one_line(result)


async def test_a_second_daemon_on_the_same_state_is_refused(nats, start_daemon):
    first = await start_daemon(nats.url)
    result = await run("edgealloc", "run", "--broker", nats.url, "--http", "off", cwd=first.folder)
    assert "another daemon has locked the state" in one_line(result)
    assert await first.ready()


async def test_a_password_that_the_embedded_broker_would_misread_is_refused(tmp_path):
    login = {"EDGEALLOC_USERNAME": "me", "EDGEALLOC_PASSWORD": "$2a$11$abc"}
    result = await run(
        "edgealloc", "run", "--listen", f"127.0.0.1:{free_port()}", "--http", "off", cwd=tmp_path, **login
    )
    assert "bcrypt" in one_line(result)


async def test_a_level_named_cloud_has_a_series_of_its_own(nats, start_daemon, tmp_path):
    (tmp_path / "e.toml").write_text('[[levels]]\nname = "cloud"\ndemand = { cpu = 1 }')
    daemon = await start_daemon(nats.url, "--config", tmp_path / "e.toml")
    series = [line.split()[0] for line in (await daemon.get("/metrics"))[1].decode().splitlines() if line[0] != "#"]
    assert len(set(series)) == len(series)
    assert 'edgealloc_users{level="cloud_level"}' in series
