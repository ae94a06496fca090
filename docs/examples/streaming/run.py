"""Runs it all on loopback. Open the address that it prints; Enter then drains one server, and kills another.

It needs ffmpeg, and the players from:
npm install --prefix .venv --no-save --no-package-lock hls.js@1 video.js@8 shaka-player@5 shaka-4@npm:shaka-player@4
"""

import asyncio
import contextlib
import secrets
import shutil
import sys
import tempfile
from pathlib import Path

from aiohttp import web

import media
import origin
from edgealloc_sim.lab.daemon import DaemonProcess, GatewayProcess
from edgealloc_sim.lab.ports import free_port
from edgealloc_sim.lab.process import Process, until

HERE = Path(__file__).resolve().parent
MODULES = HERE.parents[2] / ".venv/node_modules"
# Steering replaces a host and not a port, so the servers share one port on different addresses.
HOSTS = {"north": "127.0.0.2", "east": "127.0.0.3", "south": "127.0.0.4"}


async def main(stack: contextlib.ExitStack, folder: Path) -> None:
    listen, port = f"127.0.0.1:{free_port()}", free_port()
    broker = f"mqtt://{listen}"
    daemon = stack.enter_context(DaemonProcess(folder, "--listen", listen, "--config", HERE / "settings.toml"))
    await asyncio.gather(daemon.start(), asyncio.to_thread(media.make, folder))
    flags, key = ("--broker", broker, "--ttl-s", 1, "--idle-s", 6), secrets.token_hex()
    gateway = stack.enter_context(GatewayProcess(folder / "a", "a", *flags, ticket_key=key))
    declaring = stack.enter_context(GatewayProcess(folder / "b", "b", *flags, "--declared-pathways", ticket_key=key))
    servers = {}
    for name, host in HOSTS.items():
        command = [sys.executable, HERE / "server.py", name, host, port, broker, folder]
        servers[name] = stack.enter_context(Process(command, folder / f"{name}.log"))
        servers[name].spawn()

    async def registered() -> bool:
        return (await daemon.status())["servers"] == len(servers)

    await asyncio.gather(gateway.start(), declaring.start(), until(registered, "the servers"))
    site = origin.application(f"http://{gateway.http}", f"http://{declaring.http}", HOSTS.values(), folder, MODULES)
    runner = web.AppRunner(site, shutdown_timeout=0.1)
    await runner.setup()
    await web.TCPSite(runner, "127.0.0.1", port).start()
    print(f"Player: http://127.0.0.1:{port}/?user=me (add &max_level=240, &cookies, or &player=videojs or shaka)")
    print(f"Servers: {', '.join(f'{name} at {host}' for name, host in HOSTS.items())}. Live map: http://{daemon.http}/")
    with contextlib.suppress(EOFError):
        await asyncio.to_thread(input, "Enter drains north.\n")
        servers["north"].child.terminate()
        await asyncio.to_thread(input, "Enter kills east.\n")
        servers["east"].kill()
        await asyncio.to_thread(input, "Enter ends it all.\n")
    await runner.cleanup()


if __name__ == "__main__":
    if not ((MODULES / origin.PLAYERS["hls"]).exists() and shutil.which("ffmpeg")):
        sys.exit(__doc__.partition("\n\n")[2].strip())
    with tempfile.TemporaryDirectory() as name, contextlib.ExitStack() as processes:
        asyncio.run(main(processes, Path(name)))
