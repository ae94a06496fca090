"""Runs it all on loopback, drains one server, kills another, and shows the players."""

import asyncio
import contextlib
import signal
import sys
import tempfile
import time
from pathlib import Path

from edgealloc_sim.lab.daemon import DaemonProcess
from edgealloc_sim.lab.ports import free_port
from edgealloc_sim.lab.process import Process, until
from gateway import USERS, serve
from player import Player

SERVER = Path(__file__).resolve().with_name("server.py")


async def show(title: str, players: list[Player], without: str | None) -> None:
    await until(lambda: all(p.place.split()[0] not in (without, "waiting", "cloud") for p in players), "new places")
    since = time.monotonic() + 0.5
    await until(lambda: all((p.last_chunk or 0) > since for p in players), "every player to play")
    print(f"\n{title}")
    for p in players:
        print(f"  {p.user:8} {p.place:9} {p.kbit_s:5} kbit/s   stalled {p.stalled_s:.1f} s   refused {p.refused}")


async def main(stack: contextlib.ExitStack, folder: Path) -> None:
    listen = f"127.0.0.1:{free_port()}"
    broker, servers = f"mqtt://{listen}", {}
    daemon = stack.enter_context(DaemonProcess(folder, "--listen", listen, "--policy", "steady", server_grace_s=2))
    await daemon.start()
    print(f"Live map: http://{daemon.http}/")
    for name in ("north", "east", "south"):
        command = [sys.executable, SERVER, name, free_port(), broker]
        servers[name] = stack.enter_context(Process(command, folder / f"{name}.log"))
        servers[name].spawn()

    async def registered() -> bool:
        return (await daemon.status())["servers"] == len(servers)

    await until(registered, "the servers")
    players = [Player(user) for user in USERS]
    async with asyncio.TaskGroup() as group:
        tasks = [group.create_task(job) for job in (serve(broker, list(servers)), *(p.run(broker) for p in players))]
        await show("All three servers are up", players, None)
        servers["north"].child.send_signal(signal.SIGINT)
        await show("north has drained and left", players, "north")
        servers["east"].kill()
        await show("east was killed, and its grace time of 2 s is over", players, "east")
        for task in tasks:
            task.cancel()


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as name, contextlib.ExitStack() as processes:
        asyncio.run(main(processes, Path(name)))
