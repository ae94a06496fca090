"""How long a warm standby takes to answer, with a very large state."""

import asyncio
import signal
import time

from edgealloc.settings.schema import Settings
from edgealloc.store.opening import copy_state
from edgealloc_sim.lab.daemon import DaemonProcess
from edgealloc_sim.lab.postgres import PostgresProcess
from edgealloc_sim.lab.process import until

from .memory import Filled
from .population import BASE_USERS, Population
from .rig import Load, Rig, warmed
from .sheet import Trial

_WITHOUT_SAVES = "set_tcp_nodelay true\nmax_inflight_messages 1000\nmax_queued_messages 1000000\n"


async def _users_and_servers(daemon: DaemonProcess) -> tuple[int, int]:
    async def quiet() -> bool:
        await asyncio.sleep(0.5)
        return not (await daemon.status()).get("backlog", 1)

    await until(quiet, "the marker's leave")
    status = await daemon.status()
    return status["users"], status["servers"]


async def measure(trial: Trial, rig: Rig, city: Filled) -> None:
    await rig.broker("stock-mosquitto", _WITHOUT_SAVES)
    database = await rig.enter_context(PostgresProcess()).start()
    await asyncio.to_thread(copy_state, city.folder / "edgealloc-state", Settings(state=database.url))
    leader, *standbys = (rig.daemon("--policy", trial.policy, state=database.url) for _ in range(3))
    await leader.start(900)
    load = Load(await rig.driver("takeover"), Population(500, city.scale, name="guest"))
    for standby, fault, bound in zip(standbys, ("kill -9", "SIGSTOP"), (2, Settings().lease_s + 2), strict=True):
        standby.spawn()
        await warmed(standby)
        await load.rate(2000, 10)
        before, process, started = await _users_and_servers(leader), leader.child, time.perf_counter()
        process.send_signal(signal.SIGSTOP if fault == "SIGSTOP" else signal.SIGKILL)
        await load.driver.flood()
        name = f"Takeover after {fault}, {BASE_USERS * city.scale:,} users (s)"
        trial.add(name, time.perf_counter() - started, most=bound)
        if (after := await _users_and_servers(standby)) != before:
            trial.fail(f"{trial.policy}: {before} before the {fault}, and {after} after")
        if fault == "SIGSTOP":
            process.kill()
        leader = standby
