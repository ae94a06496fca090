"""Tasks that stand and fall together."""

import asyncio
from collections.abc import Sequence


async def end(tasks: "Sequence[asyncio.Future[None]]") -> None:
    for task in tasks:
        task.cancel()
    await asyncio.gather(*tasks, return_exceptions=True)


async def first(tasks: "Sequence[asyncio.Future[None]]") -> None:
    """Wait until one of the tasks ends, and raise what it raised."""
    done, _ = await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
    for task in filter(done.__contains__, tasks):
        task.result()
