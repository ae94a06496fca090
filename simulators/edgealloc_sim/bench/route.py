"""What asking the gateway costs a proxy."""

from statistics import median

from edgealloc_sim.service.cameras import Cameras
from edgealloc_sim.service.stacks import open_yard

from .gateway import add_rate, ask_all
from .sheet import Sheet, Target

_USERS = 1000


async def measure(sheet: Sheet, *, quick: bool) -> None:
    count = 2_000 if quick else 100_000
    async with open_yard() as yard:
        boxes = await yard.boxes()
        for box in boxes:
            box.speed = float("inf")
        service = await yard.edgealloc(boxes, measured=False, pace=1, idle_s=120)
        await service.tell({box.name: _USERS for box in boxes})
        asks = [(f"GET /route/u{number % _USERS}", b"") for number in range(count)]
        await ask_all(service.gateway, iter(asks[:_USERS]))
        await add_rate(sheet, "/route: requests", count, 5000, service.gateway, ask_all(service.gateway, iter(asks)))

        # One request at a time, in turn through the shipped configuration and through a plain balancer.
        sides = Cameras(service.port), Cameras(await yard.least_conn(boxes, "high"))
        for number in range(count // 20):
            for side in sides:
                await side.send(f"u{number % _USERS}", 0)
        routed, plain = (1000 * median(answer.took_s for answer in side.answers) for side in sides)
        for side in sides:
            side.close()
            if not all(answer.level for answer in side.answers):
                sheet.failures.append("a request did not reach a box")
    sheet.add("/route: median through nginx without it (ms)", "gateway", plain)
    sheet.add("/route: added to the median (ms)", "gateway", routed - plain, Target(1))
