"""What many tests share."""

import asyncio
import contextlib
import json
import os
import subprocess
import sys
from pathlib import Path
from uuid import uuid4

import pytest

from edgealloc.client import Broker
from edgealloc.core.model import Disc, ServerSpec, exact
from edgealloc.engine.context import Clock
from edgealloc.engine.engine import Engine
from edgealloc.mqtt.link import Link
from edgealloc.mqtt.wire import Identity
from edgealloc.settings.schema import Settings
from edgealloc_sim.lab.process import until

ROOT = Path(__file__).parents[1]
CONFIG = ROOT / "config"
EUA = ROOT.parent / "shared" / "eua"
HERE = {"lat": -37.8136, "lon": 144.9631}  # at s1 of config/servers.csv
needs_eua = pytest.mark.skipif(not EUA.exists(), reason="the EUA dataset is not in ../shared/eua")


slow = pytest.mark.slow  # left to `make test-all`
slowest = pytest.mark.slow(first=True)  # half a minute or more, so they begin first


def require(found, name):
    if not found:
        (pytest.fail if os.environ.get("CI") else pytest.skip)(f"{name} is not installed")
    return found


def server(name, amount=35, disc=None, **fields):
    return ServerSpec(name, (exact(amount),) * 4, Disc(*disc) if disc else None, **fields)


FILE = [server("a", 14, (0, 0, 100)), server("b", 14, (0, 0.001, 100))]


def capacity(amount):
    return dict.fromkeys(("cpu", "ram", "storage", "bandwidth"), amount)


def join(user, *servers, **extra):
    return {"type": "join", "user": user, **({"servers": list(servers)} if servers else HERE), **extra}


def leave(user, **extra):
    return {"type": "leave", "user": user, **extra}


def encoded(payload):
    return payload if isinstance(payload, bytes) else json.dumps(payload).encode()


def command(program, *arguments, cwd=None, **variables):
    """Run edgealloc or edgealloc_sim as a user would."""
    return subprocess.run(
        [sys.executable, "-m", program, *map(str, arguments)],
        capture_output=True,
        text=True,
        cwd=cwd,
        env=os.environ | variables,
        timeout=360,
    )


async def run(*arguments, **options):
    return await asyncio.to_thread(command, *arguments, **options)


def one_line(result):
    """Return the single line of a failed command."""
    assert result.returncode == 1, result.stdout + result.stderr
    assert result.stderr.count("\n") == 1, result.stderr
    return result.stderr


class Desk:
    """An engine with no broker, and what it would have published."""

    def __init__(self, engine=None, store=None, **settings):
        self.engine, self.store = engine or Engine(Settings(**settings), Clock(1000.0, 1.8e9)), store
        self.users = self.engine.allocator.users
        self.held, self.notices, self.now = {}, [], self.engine.clock.now
        self.first = self.take_batch()

    def take_batch(self):
        batch = self.engine.take_batch()
        if self.store:
            self.store.commit(batch.records)
        for user, payload in batch.assignments.items():
            self.held[user] = json.loads(payload) if payload else None
        said = (*batch.rosters, *batch.notices)
        self.notices += [(topic.removeprefix("edgealloc/"), json.loads(payload)) for topic, payload in said]
        return batch

    def send(self, topic, payload, retained=False):
        list(self.engine.handle(f"edgealloc/{topic}", encoded(payload), retained=retained))
        return self.take_batch()

    def events(self, payload, gateway="g"):
        return self.send(f"gateways/{gateway}/events", payload)

    def server(self, name, retained=False, **fields):
        return self.send(f"servers/{name}/state", fields, retained)

    def wait(self, seconds, steps=1):
        for _ in range(steps):
            self.now += seconds / steps
            self.engine.clock.now = self.now
            for _, work in self.engine.tick(seconds / steps, self.now):
                list(work)
            self.take_batch()

    def take(self, leaf):
        found = [(topic.split("/")[1], body) for topic, body in self.notices if topic.endswith(leaf)]
        self.notices = [notice for notice in self.notices if not notice[0].endswith(leaf)]
        return found


class Peer:
    """A plain MQTT client, such as one written in another language."""

    def __init__(self, link):
        self.link, self.messages = link, []
        link.on_message = self.messages.append

    async def send(self, topic, payload, retain=False):
        self.link.publish(f"edgealloc/{topic}", encoded(payload), retain=retain)
        await self.link.flush()

    async def events(self, payload, gateway="g"):
        await self.send(f"gateways/{gateway}/events", payload)

    def heard(self, topic):
        return [json.loads(m.payload) if m.payload else None for m in self.messages if m.topic == f"edgealloc/{topic}"]

    async def hear(self, topic, condition=lambda _: True, timeout=30):
        """Wait until the latest message on a topic meets the condition, and return it."""
        await until(lambda: (heard := self.heard(topic)) and condition(heard[-1]), f"a message on {topic}", timeout)
        return self.heard(topic)[-1]

    async def assignment(self, user, condition=lambda assignment: assignment is not None):
        return await self.hear(f"users/{user}/assignment", condition)

    async def cleared(self, user):
        await self.assignment(user, lambda assignment: assignment is None)


def link_to(broker, identity=None):
    broker = Broker(broker) if isinstance(broker, str) else broker
    return Link(broker, broker._nodes[0], identity or Identity(uuid4().hex))


@contextlib.asynccontextmanager
async def peer(broker, filters=("edgealloc/#",), will=None):
    link = link_to(broker, Identity(uuid4().hex, will))
    client = Peer(link)
    async with link:
        if filters:
            await link.subscribe(filters)
        yield client
