"""The shipped configurations, with nothing changed but their ports, in the real nginx and Caddy."""

import asyncio
import contextlib
from collections import Counter
from itertools import count

import aiohttp
import pytest
from aiohttp import web

from edgealloc.system.http import listening
from edgealloc.system.net import Address
from edgealloc_sim.lab.daemon import AgentProcess, GatewayProcess
from edgealloc_sim.lab.ports import free_port
from edgealloc_sim.lab.process import until
from edgealloc_sim.lab.web_proxies import WebProxyProcess, find_proxy
from tests.support import CONFIG, require, slow

FILES = {"nginx": ("nginx.conf", "nginx-server.conf"), "caddy": ("Caddyfile", "Caddyfile-server")}
CHEAT = {"Edgealloc-Level": "high", "Edgealloc-Server": "b", "Edgealloc-Endpoint": "127.0.0.1:1"}
CHEAT |= {"Edgealloc_Level": "high", "Connection": "Edgealloc-Level"}


class Site:
    """A front proxy and two gateways before servers, each of which has an agent, a proxy and a service that echoes."""

    def __init__(self, kind, broker, folder, stack):
        self.kind, self.broker, self.folder, self.stack = kind, broker, folder, stack
        self.agents, self.doors = {}, {}

    async def echo(self, name):
        async def answer(request):
            if name != "cloud" and "Refuse" in request.headers:
                return web.Response(status=403)
            if (socket := web.WebSocketResponse()).can_prepare(request):
                await socket.prepare(request)
                await socket.send_str(name)
                return socket
            ours = {key: value for key, value in request.headers.items() if key.lower().startswith("edgealloc")}
            return web.json_response({"at": name, "path": request.path_qs, "body": await request.text(), **ours})

        app, address = web.Application(), Address("127.0.0.1", free_port())
        app.router.add_route("*", "/{path:.*}", answer)
        await self.stack.enter_async_context(listening(app, address, ""))
        return address.port

    async def proxy(self, name, file, ports):
        process = WebProxyProcess(self.kind, self.folder / name, (CONFIG / file).read_text(), ports)
        await self.stack.enter_context(process).start()
        return process

    async def open(self):
        self.session = await self.stack.enter_async_context(aiohttp.ClientSession())
        self.gateways = [GatewayProcess(self.folder / name, name, "--broker", self.broker.url) for name in ("g1", "g2")]
        await asyncio.gather(*(self.stack.enter_context(gateway).start() for gateway in self.gateways))
        first, second = (gateway.http.port for gateway in self.gateways)
        ports = {8080: free_port(), 8484: first, 8485: second, 8099: await self.echo("cloud")}
        self.front = await self.proxy("front", FILES[self.kind][0], ports)

    async def add_server(self, name, workers):
        port, flags = free_port(), ("--broker", self.broker.url, "--capacity", f"workers={workers}")
        flags += ("--rate", "low=5,medium=10,high=25")
        agent = self.agents[name] = AgentProcess(self.folder / name, name, *flags, "--endpoint", f"127.0.0.1:{port}")
        ports = {8081: port, 8585: agent.http.port, 8000: await self.echo(name)}
        self.doors[name] = await self.proxy(name, FILES[self.kind][1], ports)
        await self.stack.enter_context(agent).start()

    async def ask(self, user, proxy=None, **headers):
        """Return the echo, or the status of a refusal."""
        url, headers = f"http://127.0.0.1:{(proxy or self.front).port}/a/b?lat=x", {"X-User": user, **headers}
        async with self.session.post(url, data="frame", headers=headers) as reply:
            return await reply.json() if reply.status == 200 else reply.status

    async def passed(self, user, proxy=None):
        """Return how many of a burst of requests get through."""
        answers = await asyncio.gather(*(self.ask(user, proxy) for _ in range(60)))
        assert {answer for answer in answers if isinstance(answer, int)} == {429}, Counter(map(str, answers))
        return 60 - answers.count(429)


@pytest.fixture(params=FILES)
async def site(request, nats, start_daemon, tmp_path):
    require(find_proxy(request.param), request.param)
    async with contextlib.AsyncExitStack() as stack:
        made = Site(request.param, nats, tmp_path, stack)
        made.daemon = await start_daemon(nats.url, "--config", CONFIG / "http.toml", "--policy", "qoeua", servers=None)
        await made.open()
        yield made
        for agent in made.agents.values():  # or each would wait for a drain that cannot end
            if agent.exit_code is None:
                agent.kill()


def echo(at, level=None):
    return {"at": at, "path": "/a/b?lat=x", "body": "frame"} | ({"Edgealloc-Level": level} if level else {})


@slow
async def test_requests_go_where_and_how_the_daemon_says_whatever_the_client_sends(site):
    assert await site.ask("u", **CHEAT) == echo("cloud")
    await site.add_server("a", 0.03)
    await until(lambda: site.agents["a"].metric("edgealloc_agent_users"), "the user to be seated")

    async def is_served():
        await asyncio.sleep(0.2)
        return await site.ask("u", **CHEAT) == echo("a", "low")

    await until(is_served, "both gateways to know")
    assert await site.ask("u", site.doors["a"], **CHEAT) == echo("a", "low")
    assert await site.ask("stranger", site.doors["a"], **CHEAT) == 421
    assert await site.ask("u", Refuse="403") == 403, "the service's own refusal"
    assert [await site.ask(user) for user in ("", "..", "../users/u", "u?lat=1", "u%2f", "a b")] == [400] * 6
    async with site.session.ws_connect(f"http://127.0.0.1:{site.front.port}/", headers={"X-User": "u"}) as socket:
        assert await socket.receive_str() == "a"
    assert 1 <= await site.passed("u") < 18
    assert await site.passed("u", site.doors["a"]) < 18

    await site.add_server("b", 1)
    assert await site.ask("v") == echo("b", "high")
    assert await site.passed("v") > 22

    site.agents["b"].kill()
    await asyncio.sleep(0.2)  # for the rate limit
    async with site.session.get(f"http://127.0.0.1:{site.front.port}/", headers={"X-User": "v"}) as reply:
        assert (await reply.json())["at"] == "cloud"
    assert await site.ask("v") == (echo("cloud") if site.kind == "nginx" else 502)
    site.doors["b"].kill()
    assert await site.ask("v", **CHEAT) == echo("cloud")
    for gateway in site.gateways:
        gateway.kill()
    assert await site.ask("w", **CHEAT) == echo("cloud")


@slow
async def test_no_request_fails_while_a_gateway_the_daemon_or_the_broker_restarts_or_a_server_drains(site):
    await asyncio.gather(site.add_server("a", 5), site.add_server("b", 5))
    old, new, numbers = Counter(), Counter(), count()

    async def ask(user, tally):
        answer = await site.ask(user)
        tally[answer if isinstance(answer, int) else answer["at"]] += 1

    async def traffic():
        async with asyncio.TaskGroup() as group:
            while not done.is_set():
                group.create_task(ask(f"u{(number := next(numbers)) % 12}", old))
                if number % 40 == 39:
                    group.create_task(ask(f"new{number}", new))
                await asyncio.sleep(0.03)

    async def more_requests():
        enough = old.total() + 40
        await until(lambda: old.total() > enough, "more requests")

    done = asyncio.Event()
    sending = asyncio.create_task(traffic())
    await more_requests()
    first, second = site.gateways
    for process, stop in ((first, "kill"), (second, "stop"), (site.daemon, "kill"), (site.broker, "stop")):
        await asyncio.to_thread(getattr(process, stop))
        await more_requests()
        await process.start()
        await more_requests()
    for process in (site.daemon, *site.gateways, *site.agents.values()):
        await until(process.ready, "everyone to be back")
    site.agents["a"].child.terminate()
    await until(lambda: site.agents["a"].exit_code == 0, "the drain")
    await more_requests()
    done.set()
    await sending
    assert old.keys() == {"a", "b"}, "a present user never even goes to the cloud"
    assert new.keys() <= {"a", "b", "cloud"}
