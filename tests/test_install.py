"""The package as users get it: outside the checkout, as the wheel that pip builds from a git URL."""

import asyncio
import re
import shutil
import subprocess
import sys

from tests.support import ROOT, slowest


def call(*command, cwd):
    result = subprocess.run(list(map(str, command)), cwd=cwd, capture_output=True, text=True)
    assert result.returncode == 0, result.stdout + result.stderr
    return result.stdout


@slowest
def test_the_installed_demo_runs(tmp_path, request):
    programs = tmp_path / "venv" / "bin"
    call(sys.executable, "-m", "venv", programs.parent, cwd=tmp_path)
    call(programs / "pip", "install", "--no-compile", f"git+{ROOT.as_uri()}", cwd=tmp_path)
    request.getfixturevalue("usual_ports")
    assert "total QoE" in call(programs / "edgealloc-sim", "demo", "--duration", 5, cwd=tmp_path).split("Summary")[1]
    assert list(programs.parent.glob("lib/*/site-packages/edgealloc/web/static/main.js"))
    shutil.rmtree(programs.parent)


LIGHT = """
import asyncio, sys
before = set(sys.modules)
from edgealloc.client import Gateway, Server, watch
async def main():
    async with Server("s1", sys.argv[1]) as server, Gateway("g", sys.argv[1], min_move_m=10) as gateway:
        await gateway.join("u", servers=["s1"])
        print(await server.admit("u", 30), (await anext(watch("u", sys.argv[1]))).server)
asyncio.run(main())
print(*sorted({name.partition(".")[0] for name in sys.modules.keys() - before} - sys.stdlib_module_names))
"""


async def test_the_client_loads_nothing_but_aiomqtt_and_msgspec(nats, start_daemon, tmp_path):
    await start_daemon(nats.url)
    served, loaded = (await asyncio.to_thread(call, sys.executable, "-c", LIGHT, nats.url, cwd=tmp_path)).splitlines()
    optional = {"socks", "dns", "typing_extensions"}  # which paho and msgspec use where they find them
    assert (served, {*loaded.split()} - optional) == ("W3 s1", {"aiomqtt", "edgealloc", "msgspec", "paho"})


@slowest
async def test_the_light_install_of_the_docs_works(nats, start_daemon, tmp_path):
    await start_daemon(nats.url)
    [commands] = re.findall(
        r"```sh\n(pip install --no-deps.*?)```", (ROOT / "docs" / "client.md").read_text(), re.DOTALL
    )
    script = f"{sys.executable} -m venv {tmp_path}/venv; . {tmp_path}/venv/bin/activate; {commands}"
    await asyncio.to_thread(call, "bash", "-ec", script, cwd=ROOT)
    python = tmp_path / "venv" / "bin" / "python"
    assert (await asyncio.to_thread(call, python, "-c", LIGHT, nats.url, cwd=tmp_path)).startswith("W3 s1")
    assert not list(tmp_path.glob("venv/lib/*/site-packages/numpy"))
