"""A drawn history through three real gateways, with faults, ends as the same history through one does.

Each side has its own daemon and prefix on one broker. Seats are plentiful, so that an assignment follows from its
user's last requests, whenever those arrive.
"""

import asyncio
import contextlib
import json
import shutil
from random import Random

import pytest

from edgealloc_sim.lab.process import until
from edgealloc_sim.lab.proxy import Proxy
from tests.gateway.asking import ask, host_for
from tests.support import encoded, peer, slow

USERS, ROOMS = [f"u{n}" for n in range(6)], ["r0", "r1"]
SPOTS = [{"lat": float(n), "lon": 5.0} for n in (1, 2, 3)]  # each at a server of its own
# Each history has them all. A gateway that is cut off is then killed, with requests that only its file has.
FAULTS = [["kill"], ["empty disk"], ["broker"], ["cut off", "kill"], ["cut off", "empty disk"]]


def draw(random, length):
    """Return requests, and faults between them. A room's members all reach its server, so none is refused."""
    faults = [fault for series in random.sample(FAULTS, len(FAULTS)) for fault in series]
    for step in range(length):
        user, room, roll = random.choice(USERS), random.choice(ROOMS), random.random()
        if step % 9 == 8 and faults:
            yield "fault", faults.pop(0), None
        elif roll < 0.32:
            where = random.choice([*SPOTS, {"servers": ["s0"]}, {"servers": ["s2"]}])
            yield "PUT", f"/users/{user}", where | {"terms": random.choice([{}, {"max_level": "W1"}, {"priority": 2}])}
        elif roll < 0.42:
            yield "DELETE", f"/users/{user}", None
        elif roll < 0.50:
            members = {f"{room}-{n}" if n else user: {"servers": [f"s{room[1]}"]} for n in random.sample(range(3), 2)}
            yield "PUT", f"/rooms/{room}", {"members": members}
        elif roll < 0.54:
            yield "DELETE", f"/rooms/{room}", None
        elif roll < 0.85:
            yield "fix", user, random.choice(SPOTS)
        else:
            yield "steer", user, None


class Side:
    """A daemon and its gateways."""

    def __init__(self, prefix, daemon, gateways, broker):
        self.prefix, self.daemon, self.gateways, self.broker = prefix, daemon, gateways, broker
        self.tickets = {}

    async def do(self, number, kind, subject, body):
        gateway = self.gateways[number]
        if kind == "fix":
            heard = 'edgealloc_gateway_fixes_total{outcome="applied"}'
            before = await gateway.metric(heard)
            async with peer(self.broker.url, ()) as phone:
                phone.link.publish(f"fixes/{self.prefix}{number}/{subject}", encoded(body))
                await phone.link.flush()

            async def taken():
                return await gateway.metric(heard) > before

            await until(taken, "the fix")
        elif kind == "steer":
            return await ask(gateway, "GET", self.tickets[subject]) if subject in self.tickets else None
        else:
            status, answer = await ask(gateway, kind, subject, body)
            if answer and "steering" in answer:
                self.tickets[answer["user"]] = answer["steering"]
            return status, answer
        return None

    async def settle(self):
        async def idle():
            return all(
                [await g.ready() and not await g.metric("edgealloc_gateway_unanswered") > 1 for g in self.gateways]
            )

        await until(idle, "the gateways")
        for _ in range(2):  # a held fix may follow what another gateway had to say
            for gateway in self.gateways:

                async def confirmed(gateway=gateway):
                    return (await ask(gateway, "PUT", "/users/probe", {"servers": []}))[0] == 200

                await until(confirmed, "the daemon")

    async def view(self, gateway):
        seen = {}
        for user in [*USERS, *(f"{room}-{n}" for room in ROOMS for n in (1, 2))]:
            status, answer = await ask(gateway, "GET", f"/users/{user}")
            kept, body = await self.daemon.get(f"/api/users/{user}")
            assert status == kept
            if status == 200:
                said = json.loads(body)
                assert answer | {"steering": None} == said["assignment"] | {"steering": None}
                seen[user] = [said[key] for key in ("lat", "named_servers", "terms")]
                if answer.get("room") is None:  # where a divided room lies depends on the order of arrival
                    seen[user] += [answer["level"], await host_for(gateway, answer["steering"])]
        for room in ROOMS:
            seen[room] = sorted((await ask(gateway, "GET", f"/rooms/{room}"))[1].get("members", ()))
        return seen


@slow
@pytest.mark.parametrize(("kind", "seed"), [("nats", 0), ("mosquitto", 1)], indirect=["kind"])
async def test_three_gateways_with_faults_end_as_one(broker, seed, start_daemon, start_gateway, tmp_path):
    servers, random = tmp_path / "servers.csv", Random(seed)
    rows = (f"s{n},{spot['lat']},{spot['lon']},500,999,999,999,999,s{n}.example" for n, spot in enumerate(SPOTS))
    servers.write_text("\n".join(["id,lat,lon,radius_m,cpu,ram,storage,bandwidth,endpoint", *rows]))

    async def side(prefix, urls):
        daemon = start_daemon(broker.url, servers=servers, prefix=prefix)
        settings = {"prefix": prefix, "ticket_key": "a key that they share"}
        gateways = (
            start_gateway(
                url, "--topic", f"fixes/{prefix}{n}/{{user}}", "--idle-s", 900, name=f"{prefix}{n}", **settings
            )
            for n, url in enumerate(urls)
        )
        daemon, *gateways = await asyncio.gather(daemon, *gateways)
        return Side(prefix, daemon, gateways, broker)

    async with contextlib.AsyncExitStack() as stack:
        links = [await stack.enter_async_context(Proxy(broker.port)) for _ in range(3)]
        one, three = await side("one", [broker.url]), await side("three", [link.url for link in links])
        history, cut_off = list(draw(random, 70)), None
        answers = [await one.do(0, *step) if step[0] != "fault" else None for step in history]
        await one.settle()
        expected = await one.view(one.gateways[0])
        for step, answer in zip(history, answers, strict=True):
            number = random.choice([n for n in range(3) if n != cut_off or step[0] != "fix"])
            gateway = three.gateways[number]
            if step[0] != "fault":
                got = await three.do(number, *step)
                if step[0] == "PUT" and number == cut_off:
                    assert got[0] == 202
                elif step[0] == "DELETE" or (got and cut_off is None):
                    assert got[0] == answer[0], (step, got)
                if step[0] == "PUT" and cut_off is None and "user" in got[1] and not got[1].get("room"):
                    assert (got[1]["server"], got[1]["level"]) == (answer[1]["server"], answer[1]["level"])
                continue
            if cut_off is not None and step[1] == "kill":
                three.gateways[cut_off].kill()
                three.gateways[cut_off].spawn()
            for link in links:
                link.refusing = False
            cut_off = None
            await three.settle()
            if step[1] == "cut off":
                cut_off, links[number].refusing = number, True
                links[number].cut()
            elif step[1] == "broker":
                broker.kill()
                assert (await ask(gateway, "DELETE", "/users/probe"))[0] == 204
                await broker.start()
                await three.settle()
            else:
                gateway.kill()
                if step[1] == "empty disk":
                    shutil.rmtree(gateway.folder / "edgealloc-gateways")
                await gateway.start()
        for link in links:
            link.refusing = False
        await three.settle()
        for gateway in three.gateways:
            assert await three.view(gateway) == expected
            assert "Traceback" not in gateway.output
