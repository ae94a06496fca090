import asyncio
import getpass
import socket
import ssl
import subprocess

import pytest
from aiohttp import web

from edgealloc.client import Broker, BrokerError
from edgealloc.mqtt.wire import Identity
from edgealloc.system.http import listening
from edgealloc.system.net import Address
from edgealloc_sim.lab.ports import free_port
from edgealloc_sim.lab.process import until
from edgealloc_sim.lab.proxy import Proxy
from tests.support import link_to, peer


async def failure(broker):
    with pytest.raises(BrokerError) as caught:
        async with link_to(broker):
            pass
    return str(caught.value)


@pytest.mark.parametrize(("status", "words"), [(502, "cannot reach the broker"), (403, "access rules"), (404, "path")])
async def test_a_proxys_answer_is_named(status, words):
    async def answer(_):
        return web.Response(status=status)

    app, address = web.Application(), Address("127.0.0.1", free_port())
    app.router.add_get("/mqtt", answer)
    async with listening(app, address, ""):
        text = await failure(f"ws://{address}")
    assert (f"HTTP {status}" in text, words in text) == (True, True)


async def test_a_keepalive_that_is_too_long_is_named(nats):
    """Mosquitto from 2.0.12 on refuses it with the code for a bad client id, which NATS gives for a space."""
    with pytest.raises(BrokerError, match="max_keepalive; lower keepalive_s from 30"):
        await link_to(Broker(nats.url, keepalive_s=30), Identity("a b")).__aenter__()


async def test_an_authority_that_strict_checking_refuses_gets_its_remedy(start_mosquitto, tmp_path):
    (tmp_path / "names").write_text("subjectAltName = IP:127.0.0.1")
    new = "-nodes -newkey ec -pkeyopt ec_paramgen_curve:P-256"
    for command in (
        f"req -x509 {new} -extensions v3_ca -subj /CN=ca -keyout ca.key -out ca.pem",
        f"req {new} -subj /CN=broker -keyout key -out request",
        "x509 -req -in request -CA ca.pem -CAkey ca.key -extfile names -out certificate",
    ):
        await asyncio.to_thread(subprocess.run, ["openssl", *command.split()], cwd=tmp_path, check=True)
    process = await start_mosquitto(
        f"user {getpass.getuser()}", f"certfile {tmp_path}/certificate", f"keyfile {tmp_path}/key"
    )
    broker = Broker(process.url.replace("mqtt:", "mqtts:"), ca_file=tmp_path / "ca.pem")
    broker._login.tls.verify_flags |= ssl.VERIFY_X509_STRICT  # as from Python 3.13 on
    assert "keyUsage" in await failure(broker)


@pytest.mark.parametrize("shortcuts", [False, True])
async def test_everything_arrives_over_a_slow_websocket(start_mosquitto, shortcuts):
    port = free_port()
    broker = await start_mosquitto(f"listener {port} 127.0.0.1", "protocol websockets")
    payloads = [b"%d" % number * 12_000 for number in range(40)]
    async with Proxy(port, bytes_per_s=1e6) as line, peer(broker.url) as listener:
        async with link_to(f"ws://127.0.0.1:{line.port}", Identity("slow", busy=shortcuts)) as link:
            link._wire._paho.socket()._socket.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, 4096)
            for payload in payloads:
                link.publish("edgealloc/t", payload)
            await link.flush()
        await until(lambda: len(listener.messages) == len(payloads), "every message")
    assert [message.payload for message in listener.messages] == payloads
