"""The commands of the README and of docs/your-service.md, as they are written, and the links of every page."""

import asyncio
import contextlib
import json
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import aiohttp
import psutil
import pytest

from edgealloc_sim.lab.ports import free_port
from edgealloc_sim.lab.process import Process, until
from edgealloc_sim.lab.web_proxies import WebProxyProcess, find_proxy
from tests.support import ROOT, peer, require, slow

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language="sh"):
    return re.findall(rf"```{language}\n(.*?)```", (ROOT / page).read_text(), re.DOTALL)


class Terminal:
    """A shell in a clone that is installed already. Variables point it at free ports."""

    def __init__(self, folder, stack):
        self.folder, self.stack = folder, stack
        for name in ("docs", "config"):
            shutil.copytree(ROOT / name, folder / name)
        for name in ("Makefile", "pyproject.toml", "tests"):
            (folder / name).symlink_to(ROOT / name)
        (folder / ".venv").mkdir()
        (folder / ".venv/bin").symlink_to(programs := Path(sys.executable).parent)
        for installed in (".run", ".test"):
            (folder / ".venv" / installed).touch()
        self.variables = {"PATH": f"{programs}{os.pathsep}{os.environ['PATH']}"}
        self.variables |= {"ARGS": "", "MAKEFLAGS": ""}  # those of `make test` must not reach the manual's `make`

    async def run(self, script):
        result = await asyncio.to_thread(
            subprocess.run,
            ["bash", "-ec", script],
            cwd=self.folder,
            env=os.environ | self.variables,
            capture_output=True,
            text=True,
        )
        assert result.returncode == 0, result.stdout + result.stderr
        return result.stdout

    async def interrupted(self, script, words, meanwhile):
        """Run what does not end by itself, and end it once it has printed the words and `meanwhile` is done."""
        command = ["bash", "-ec", f"cd {self.folder}; {script}"]
        process = self.stack.enter_context(Process(command, self.folder / f"{free_port()}.log"))
        process.variables = self.variables
        process.spawn()
        try:
            await until(lambda: process.check() and words in process.output, words, 200)
            return await meanwhile(process.output)
        finally:
            family = [process.child, *process.child.children(recursive=True)] if process.exit_code is None else []
            for member in family:
                with contextlib.suppress(psutil.NoSuchProcess):
                    member.terminate()
            await asyncio.to_thread(psutil.wait_procs, family[1:], 60)

    async def daemon_status(self, script):
        """Run commands of which the last is the daemon, and return its status."""
        self.variables |= {f"EDGEALLOC_{name}": f"127.0.0.1:{free_port()}" for name in ("LISTEN", "HTTP")}
        self.variables.pop("EDGEALLOC_BROKER", None)
        return json.loads(await self.interrupted(script, '"online"', lambda _: self.run("edgealloc status --json")))


@pytest.fixture
def terminal(tmp_path, stack):
    return Terminal(tmp_path, stack)


@slow
@pytest.mark.usefixtures("usual_ports")
async def test_the_commands_of_the_readme(terminal):
    example, demo, tests, _, tour, plan = blocks("README.md")
    require(find_proxy("nginx"), "nginx")
    assert re.search(r"with edgealloc +QoE 0\.[5-9]", await terminal.run(f"ARGS='--duration 7' {example}"))

    async def take_the_tour(output):
        http, broker = re.search("http://([^/]+)/", output)[1], re.search(r"mqtt://[\d.]+:\d+", output)[0]
        terminal.variables |= {"EDGEALLOC_HTTP": http, "EDGEALLOC_BROKER": broker}
        return await terminal.run(tour)

    assert "u42" in await terminal.interrupted(demo, "total QoE", take_the_tour)
    status = await terminal.daemon_status(plan)
    assert status["policy"] == "steady"
    assert 0 < status["servers"] == len((terminal.folder / "plan.csv").read_text().splitlines()) - 1
    assert "steady" in (terminal.folder / "report.html").read_text()
    terminal.variables["ARGS"] = "tests/test_public.py -n 0 -p no:cacheprovider"  # or it would run itself
    assert "passed" in await terminal.run(tests)


@slow
@pytest.mark.parametrize("page", ["README.md", "docs/proxies.md"])
async def test_the_lines_that_put_it_in_front_of_a_service(page, terminal, stack):
    require(find_proxy("nginx"), "nginx")
    ports = {usual: free_port() for usual in (8080, 8484, 8485, 8099, 8000)}
    terminal.variables |= {f"EDGEALLOC_{name}": f"127.0.0.1:{free_port()}" for name in ("LISTEN", "HTTP")}
    script = (
        next(block for block in blocks(page) if "sudo" in block)
        .partition("sudo")[0]
        .replace("agent box1", "agent box1 --drain-s 0")
    )
    if "service.box" not in script:
        script += "python -m edgealloc_sim.service.box 127.0.0.1:8000 &\n"
    script = re.sub(r"(?<=:)\d{4}", lambda port: str(ports[int(port[0])]), script)
    nginx = WebProxyProcess("nginx", terminal.folder / "nginx", (ROOT / "config/nginx.conf").read_text(), ports)
    await stack.enter_context(nginx).start()

    async def is_served():
        await asyncio.sleep(0.2)
        async with aiohttp.request("POST", f"http://127.0.0.1:{nginx.port}/frame", headers={"X-User": "u1"}) as reply:
            return reply.ok and (await reply.json())["level"]

    await terminal.interrupted(f"{script}wait", '"online"', lambda _: until(is_served, "an answer from the box"))


async def test_the_join_of_the_readme_gets_its_assignment(nats, start_daemon):
    event, answer = map(json.loads, blocks("README.md", "json"))
    await start_daemon(nats.url)
    async with peer(nats.url) as client:
        await client.events(event)
        assert await client.assignment(event["user"]) | {"rev": answer["rev"]} == answer


@slow
@pytest.mark.usefixtures("usual_ports")
async def test_the_commands_for_a_service_of_ones_own(terminal):
    *steps, daemon = blocks("docs/your-service.md")
    output = await terminal.run("".join(steps))
    shares = re.search(r"QoE / upper bound(.*)", output)[1].replace("%", "").split()
    assert float(shares[-1]) > 90
    assert (await terminal.daemon_status(daemon))["servers"] == 2


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE)
            assert anchor in {re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings}
