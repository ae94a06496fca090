"""Two rooms chat on loopback. One server is drained, and its room goes on talking on the other."""

import asyncio
import contextlib
import sys
import tempfile
from pathlib import Path

from edgealloc.client import Gateway, watch
from edgealloc_sim.lab.daemon import DaemonProcess
from edgealloc_sim.lab.ports import free_port
from edgealloc_sim.lab.process import Process, until

SERVER = Path(__file__).resolve().with_name("server.py")
ROOMS = {"chess": ["c1", "c2", "c3"], "books": ["b1", "b2", "b3", "b4"]}
TRIPS = {"chess": {"north": 10, "south": 60}, "books": {"north": 60, "south": 10}}  # in ms


class Device:
    """Follows its assignment, says hello again and again, and notes whom it hears."""

    def __init__(self, user: str) -> None:
        self.user, self.server, self.heard = user, "", set[str]()

    async def run(self, broker: str) -> None:
        talking = asyncio.create_task(asyncio.sleep(0))
        try:
            async for assignment in watch(self.user, broker):
                if assignment and assignment.endpoint and assignment.server != self.server:
                    talking.cancel()
                    self.server, self.heard = assignment.server or "", set()
                    talking = asyncio.create_task(self._talk(assignment.endpoint))
        finally:
            talking.cancel()

    async def _talk(self, endpoint: str) -> None:
        reader, writer = await asyncio.open_connection(*endpoint.split(":"))
        with contextlib.closing(writer), contextlib.suppress(ConnectionError):
            writer.write(f"{self.user}\n".encode())
            while not reader.at_eof():
                writer.write(b"hello\n")
                with contextlib.suppress(TimeoutError):
                    async with asyncio.timeout(0.2):
                        async for line in reader:
                            self.heard.add(line.decode().partition(":")[0])


async def show(title: str, devices: dict[str, Device], without: str | None = None) -> None:
    def talking() -> bool:
        members = ((devices[user], users) for users in ROOMS.values() for user in users)
        return all(device.server != without and device.heard >= {*users} for device, users in members)

    await until(talking, "everyone to hear its room")
    print(title)
    for user, device in devices.items():
        print(f"  {user} on {device.server} hears {' '.join(sorted(device.heard))}")


async def main(stack: contextlib.ExitStack, folder: Path) -> None:
    listen = f"127.0.0.1:{free_port()}"
    broker, daemon = f"mqtt://{listen}", stack.enter_context(DaemonProcess(folder, "--listen", listen))
    await daemon.start()
    servers = {
        name: stack.enter_context(Process([sys.executable, SERVER, name, free_port(), broker], folder / f"{name}.log"))
        for name in ("north", "south")
    }
    for server in servers.values():
        server.spawn()

    async def registered() -> bool:
        return (await daemon.status())["servers"] == len(servers)

    await until(registered, "the servers")
    devices = {user: Device(user) for users in ROOMS.values() for user in users}
    async with Gateway("lobby", broker) as gateway, asyncio.TaskGroup() as group:
        tasks = [group.create_task(device.run(broker)) for device in devices.values()]
        for room, users in ROOMS.items():
            for user in users:
                await gateway.join(user, servers=TRIPS[room], terms={"room": room, "room_size": len(users)})
        await show("Each room is on the server that is nearest to it", devices)
        servers["north"].child.terminate()
        await show("north has drained", devices, without="north")
        for task in tasks:
            task.cancel()


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as name, contextlib.ExitStack() as processes:
        asyncio.run(main(processes, Path(name)))
