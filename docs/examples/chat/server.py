"""A chat server that relays each line to the sender's room. It needs no other server, since a room is never split."""

import asyncio
import contextlib
import sys

from edgealloc.client import Server


async def main(name: str, port: int, broker: str) -> None:
    capacity = {"cpu": 20, "ram": 30, "storage": 20, "bandwidth": 30}
    agent = Server(name, broker, capacity=capacity, endpoint=f"127.0.0.1:{port}", drain_s=10)
    connected: dict[str, asyncio.StreamWriter] = {}

    async def serve(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        user = (await reader.readline()).decode().strip()
        with contextlib.closing(writer), contextlib.suppress(ConnectionError):
            if await agent.admit(user):
                connected[user] = writer
                async for line in reader:
                    for other, out in connected.items():
                        if user in agent.rooms and agent.rooms.get(other) == agent.rooms[user]:
                            out.write(b"%b: %b" % (user.encode(), line))
        connected.pop(user, None)

    async with await asyncio.start_server(serve, "127.0.0.1", port), agent:
        await asyncio.Future()  # until SIGTERM, which drains first


if __name__ == "__main__":
    asyncio.run(main(sys.argv[1], int(sys.argv[2]), sys.argv[3]))
