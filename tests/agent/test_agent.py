import asyncio
import json
import time

import aiohttp
import pytest
from aiohttp import web

from edgealloc.agent.checks import Checks
from edgealloc.agent.meters import CpuMeter, PageMeter
from edgealloc.system.http import listening
from edgealloc.system.net import Address
from edgealloc_sim.lab.daemon import AgentProcess
from edgealloc_sim.lab.ports import free_port
from edgealloc_sim.lab.process import until
from tests.support import CONFIG, command, join, one_line, peer, run, slow


class Service:
    """Answers every request with its `status` and `page`, or with nothing."""

    def __init__(self):
        self.status, self.page, self.address = 200, "busy 0", Address("127.0.0.1", free_port())
        self.url = f"http://{self.address}/"

    async def answer(self, _):
        await asyncio.sleep(0 if self.status else 1)
        return web.Response(status=self.status or 200, text=self.page)


@pytest.fixture
async def service():
    app, made = web.Application(), Service()
    app.router.add_get("/", made.answer)
    async with listening(app, made.address, ""):
        yield made


async def test_three_failures_make_it_unhealthy_two_successes_healthy_and_a_new_one_needs_one(service):
    async with aiohttp.ClientSession(timeout=aiohttp.ClientTimeout(0.5)) as session:
        checks, verdicts = Checks(session, service.url, PageMeter(service.url, "busy", 1)), ""
        for service.status in (500, 200, 500, 500, 200, 404, 0, 500, 200, 500, 200, 200):
            await checks.run()
            verdicts += "-+"[checks.healthy]
            assert checks.load == (0 if service.status == 200 else None)
    assert verdicts == "-++++++----+"


PAGE = """\
# HELP busy Workers at work.\r
# TYPE busy gauge\r
busy{gpu="0",note="a } \\" b"} 1.5e0 1700000000000\r
busy{gpu="1"} 2.5\r
busy_max 99\r
not a metric at all {{{\r
broken NaN
"""


def test_a_gauge_is_summed_over_the_series_with_the_given_labels():
    assert [PageMeter("", name, 8).read(PAGE) for name in ("busy", 'busy{gpu="1"}')] == [0.5, 0.3125]
    for name, page in (("idle", PAGE), ('busy{gpu="2"}', PAGE), ("broken", PAGE), ("a", "a -1"), ("a", "a{ 1")):
        with pytest.raises(ValueError, match=r"has no|is nan|is -1|format"):
            PageMeter("", name, 1).read(page)


@pytest.mark.parametrize(("name", "kind"), [("work_total", "work_total counter"), ("work_sum", "work summary")])
def test_a_counter_gives_its_growth_and_nothing_at_first_or_after_a_reset(monkeypatch, name, kind):
    meter, loads = PageMeter("", name, 4), []
    for now, total in ((0, 100), (5, 110), (10, 3), (15, 3)):
        monkeypatch.setattr(time, "monotonic", lambda now=now: now)
        loads.append(meter.read(f"# TYPE {kind}\n{name} {total}\n"))
    assert loads == [None, 0.5, None, 0]


@pytest.mark.parametrize(
    ("membership", "quotas", "usage", "text"),
    [
        ("0::/", {"cpu.max": "200000 100000"}, "cpu.stat", "usage_usec {}000000\nuser_usec 1\n"),
        ("0::/a/b", {"a/b/cpu.max": "max 100000", "a/cpu.max": "200000 100000"}, "a/cpu.stat", "usage_usec {}000000\n"),
        (
            "2:cpu,cpuacct:/docker/x\n0::/",
            {"cpu/cpu.cfs_quota_us": "200000\n", "cpu/cpu.cfs_period_us": "100000\n"},
            "cpuacct/cpuacct.usage",
            "{}000000000\n",
        ),
    ],
)
async def test_the_cpu_is_read_against_the_quota(tmp_path, monkeypatch, membership, quotas, usage, text):
    meter, loads = CpuMeter(tmp_path), []
    for now, used_s in ((0, 50), (10, 65)):
        files = {f"sys/fs/cgroup/{name}": content for name, content in (quotas | {usage: text.format(used_s)}).items()}
        for name, content in (files | {"proc/self/cgroup": membership}).items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(content)
        with monkeypatch.context() as patch:
            patch.setattr(time, "monotonic", lambda now=now: now)
            loads.append(await meter())
    assert loads == [None, 0.75]


async def test_without_a_quota_the_machine_is_read(tmp_path):
    meter, end = CpuMeter(tmp_path), time.process_time() + 0.1
    assert await meter() is None
    while time.process_time() < end:
        pass
    assert 0 < await meter() <= 1


@slow
@pytest.mark.parametrize(
    ("flags", "words"),
    [
        (["--capacity", "cpu=lots"], "--capacity: cpu: must be a number"),
        (["--load-from", "http://127.0.0.1:1/"], "needs --load-metric"),
        (["--lat", "1"], "all of lat, lon and radius_m"),
    ],
)
def test_bad_flags_are_named(flags, words):
    assert words in one_line(command("edgealloc", "agent", "s", *flags))


@slow
async def test_an_agent_takes_its_server_through_its_life(nats, start_daemon, service, tmp_path, stack):
    daemon = await start_daemon(nats.url, "--config", CONFIG / "http.toml", servers=None, server_grace_s=0.5, hold_s=1)
    flags = "--capacity", "workers=1", "--heartbeat-s", 0.3, "--probe", service.url, "--label", "gpu=a10"
    flags += "--load-from", service.url, "--load-metric", "busy", "--load-full", 4, "--rate", "high=2"
    agent = stack.enter_context(AgentProcess(tmp_path, "s", "--broker", nats.url, *flags))
    service.status = 503
    agent.spawn()
    async with peer(nats.url) as client:
        await client.hear("servers/s/state")
        await client.events([join(f"u{n}", "s", "spare") for n in range(3)])
        assert (await client.assignment("u0"))["server"] is None
        assert ((await agent.get("/readyz"))[0], (await agent.get("/admit/u0"))[0]) == (503, 403)
        assert not any("measured_load" in state for state in client.heard("servers/s/state"))
        service.status = 200
        await client.assignment("u0", lambda assignment: assignment["level"] == "high")
        async with aiohttp.request("GET", f"http://{agent.http}/admit/u0") as reply:
            assert (reply.status, reply.headers["Edgealloc-Level"]) == (200, "high")
        assert 429 in [(await agent.get("/admit/u0"))[0] for _ in range(10)]

        service.page = "busy 6"
        await until(lambda: daemon.metric('edgealloc_server_measured_load{server="s"}'), "the reading")

        async def is_cut():
            return (await daemon.status())["limited"]

        await until(is_cut, "the cut")
        (server,) = json.loads((await daemon.get("/api/servers"))[1])
        assert (server["measured_load"], server["capacity"], server["labels"]) == (1.5, {"workers": 1}, {"gpu": "a10"})
        assert await agent.metric("edgealloc_agent_load") == 1.5
        for words in (["server", "s"], ["explain", "u0"], ["status"]):
            assert "usable share" in (await run("edgealloc", *words, "--http", daemon.http)).stdout

        await client.send("servers/spare/state", {"capacity": {"workers": 1}})
        agent.child.terminate()
        await until(lambda: agent.exit_code is not None, "the agent to stop")
        assert [client.heard(f"users/u{n}/assignment")[-1]["server"] for n in range(3)] == ["spare"] * 3
    assert agent.exit_code == 0
    assert "taking the users off" not in daemon.output
