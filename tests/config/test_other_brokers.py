"""RabbitMQ, WebSockets and MQTT 5."""

import asyncio
import json
import shutil
import subprocess

import aiohttp
import pytest

from edgealloc.client import Broker, BrokerError, Gateway
from edgealloc_sim.lab.ports import free_port
from edgealloc_sim.lab.process import until
from tests.config.site import Site
from tests.support import CONFIG, HERE, encoded, join, peer, require, run, slow


async def replay_with_a_kill(daemon, folder, url, variables):
    await run("edgealloc_sim", "generate", "--scenario", "mixed", "--users", 80, "--terms", cwd=folder)
    flags = "--broker", url, "--rate", 300, "--patience", 60, "--json"
    replaying = asyncio.create_task(run("edgealloc_sim", "replay", "trace.jsonl", *flags, cwd=folder, **variables))

    async def under_way():
        return replaying.done() or (await daemon.status())["users"] > 30

    await until(under_way, "the replay", 120)
    daemon.kill()
    await daemon.start()
    result = await replaying
    assert result.returncode == 0, result.stdout + result.stderr
    assert json.loads(result.stdout)["audit"]["passed"]


def as_variables(login):
    return {f"EDGEALLOC_{name.upper()}": value for name, value in login.items()}


@slow
async def test_rabbitmq_as_shipped_survives_a_kill_passes_the_check_and_refuses_dots_by_name(
    rabbit, tmp_path, stack, make_daemon
):
    Site(tmp_path, stack)  # for its certificates
    text = (CONFIG / "rabbitmq.conf").read_text().replace("/etc/rabbitmq", str(tmp_path))
    rabbit.config = text.replace("0.0.0.0:8883", f"127.0.0.1:{rabbit.port}")
    await rabbit.start()
    url, login = (
        f"mqtts://127.0.0.1:{rabbit.port}",
        {"username": "guest", "password": "guest", "ca_file": str(tmp_path / "ca.pem")},
    )
    daemon = make_daemon(url, servers=None, **login)
    await daemon.start()
    await replay_with_a_kill(daemon, tmp_path, url, as_variables(login))

    errors = asyncio.Queue()
    for name, user in (("g", "a.b"), ("dotted.gateway", "u")):
        async with Gateway(name, Broker(url, **login), on_error=errors.put_nowait) as gateway:
            await gateway.join(user, **HERE)
            assert "contains a dot" in await errors.get()
    checked = await run("edgealloc", "check", "--connect", "--broker", url, cwd=tmp_path, **as_variables(login))
    assert (checked.returncode, "note  dots" in checked.stdout) == (0, True), checked.stdout
    for command in (["check", "--connect"], ["run", "--http", "off"]):
        result = await run(
            "edgealloc", *command, "--broker", url, "--prefix", "a.b", cwd=tmp_path, **as_variables(login)
        )
        assert (result.returncode, "contains a dot" in result.stdout + result.stderr) == (1, True)


@slow
async def test_a_replay_over_wss_survives_a_kill(tmp_path, stack, start_daemon):
    site, port = Site(tmp_path, stack), free_port()
    tls = f'tls {{ cert_file: "{tmp_path}/server.pem", key_file: "{tmp_path}/server.key" }}'
    await site.start("nats.conf", [("mqtt {", f'websocket {{ listen: "127.0.0.1:{port}", {tls} }}\nmqtt {{')])
    url, login = f"wss://127.0.0.1:{port}", site.login("edgealloc")
    daemon = await start_daemon(url, servers=None, **login)
    await replay_with_a_kill(daemon, tmp_path, url, as_variables(login))
    async with peer(Broker(url, **login), ["edgealloc/large"]) as client:
        await client.send("large", "x" * 300_000)
        assert len(await client.hear("large")) == 300_000


async def test_the_embedded_websocket_has_the_same_login_and_checks_the_origin(start_daemon):
    port, login = free_port(), {"username": "me", "password": "secret"}
    settings = {"listen_ws": f"127.0.0.1:{port}", "ws_origins": "https://app.example", **login}
    await start_daemon(None, "--listen", f"127.0.0.1:{free_port()}", **settings)
    url = f"ws://127.0.0.1:{port}"
    async with peer(Broker(url, **login)) as client:
        await client.events(join("u"))
        await client.assignment("u")
    with pytest.raises(BrokerError, match="password"):
        await peer(url).__aenter__()
    async with aiohttp.ClientSession() as session:
        await (await session.ws_connect(f"{url}/mqtt", origin="https://app.example", protocols=["mqtt"])).close()
        with pytest.raises(aiohttp.WSServerHandshakeError, match="403"):
            await session.ws_connect(f"{url}/mqtt", origin="https://other.example", protocols=["mqtt"])


async def test_devices_and_gateways_that_speak_mqtt_5_work_through_mosquitto(start_mosquitto, start_daemon):
    broker = await start_mosquitto()
    await start_daemon(broker.url)
    where = ["-V", "5", "-h", "127.0.0.1", "-p", str(broker.port), "-q", "1", "-t"]
    publish = [require(shutil.which("mosquitto_pub"), "mosquitto_pub"), *where, "edgealloc/gateways/g/events"]
    extras = ["-D", "publish", "user-property", "a", "b", "-m", encoded(join("u"))]
    await asyncio.to_thread(subprocess.run, publish + extras, check=True)
    listen = ["mosquitto_sub", *where, "edgealloc/users/u/assignment", "-C", "1", "-W", "60"]
    assert json.loads(await asyncio.to_thread(subprocess.check_output, listen))["level"] == "W3"
