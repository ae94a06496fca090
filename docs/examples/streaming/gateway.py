"""Says who is here. A real gateway would learn that from logins, and measure the round trips."""

import asyncio

from edgealloc.client import Gateway

USERS = {
    "headset": {"priority": 3},
    "laptop": {},
    "tablet": {},
    "phone": {"max_level": "W2"},
    "speaker": {"max_level": "W1"},
    "watch": {"max_level": "W1"},
}


async def serve(broker: str, servers: list[str]) -> None:
    async with Gateway("lobby", broker) as gateway:
        for user, terms in USERS.items():
            await gateway.join(user, servers=servers, terms=terms)
        await asyncio.Future()
