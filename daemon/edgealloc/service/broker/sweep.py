"""Clears the retained assignments that another state left, or a later moment of a restored one."""

import asyncio

from edgealloc.engine.engine import Engine
from edgealloc.mqtt.link import Link
from edgealloc.mqtt.wire import Message
from edgealloc.protocol.topics import id_problem
from edgealloc.service.hearing import Hearing

_QUIET_S = 2.0  # MQTT has no sign for the last retained message


async def find_unknown_users(engine: Engine, link: Link, hearing: Hearing) -> list[str]:
    """Return the users that have a retained assignment and are not known. The link is opened here."""
    heard, found = asyncio.Event(), []

    def hear(message: Message) -> None:
        if message.retained and message.payload:
            heard.set()
            user = engine.topics.parts(message.topic)[1]
            if user not in engine.allocator.users and not id_problem(user):
                found.append(user)

    async with link:
        await hearing.prove(link, hearing.proved)
        link.on_message = hear
        await link.subscribe([engine.topics.assignment("+")])
        while await link.wait(heard, _QUIET_S):
            heard.clear()
            await link.last(0.1)
        await hearing.prove(link, hearing.proved)  # or the silence might only have been deafness
    return found
