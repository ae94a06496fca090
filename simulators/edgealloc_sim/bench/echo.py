"""The baseline: a bare aiomqtt client that answers each event with one retained QoS 1 message.

It decides and stores nothing. Run it as `python -m edgealloc_sim.bench.echo PORT PREFIX`.
"""

import asyncio
import json
import socket
import sys

import aiomqtt

from edgealloc.system import runtime


async def _echo(port: int, prefix: str) -> None:
    nodelay = [(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)]
    async with aiomqtt.Client("127.0.0.1", port, socket_options=nodelay) as client:
        client.pending_calls_threshold = sys.maxsize
        await client.subscribe(f"{prefix}/gateways/+/events", qos=1)
        print("ready", flush=True)
        window = asyncio.Semaphore(20)  # as many publishes as aiomqtt has in flight by default

        async def answer(user: str) -> None:
            payload = json.dumps(
                {"user": user, "server": "s7", "endpoint": None, "level": "W2", "qoe": 4.088, "rev": 1}
            )
            await client.publish(f"{prefix}/users/{user}/assignment", payload, qos=1, retain=True)
            window.release()

        async with asyncio.TaskGroup() as tasks:
            async for message in client.messages:
                events = json.loads(message.payload)
                for event in events if isinstance(events, list) else [events]:
                    await window.acquire()
                    tasks.create_task(answer(event["user"]))


if __name__ == "__main__":
    runtime.run(_echo(int(sys.argv[1]), sys.argv[2]))
