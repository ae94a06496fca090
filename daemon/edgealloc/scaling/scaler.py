"""The process `edgealloc scale`: it looks, decides, and runs the commands. It stores nothing of its own."""

import asyncio
import time
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from contextlib import nullcontext

import msgspec
import structlog
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric

from edgealloc.protocol.stages import Stage
from edgealloc.system.errors import EdgeallocError

from .claims import Channel, Claim
from .commands import succeeds
from .decider import LEASE_S, PATIENCE, Decider, Rules, Step, cost_of, stage_of
from .look import Look, Machine

log = structlog.get_logger()
_RENEW_S = LEASE_S / 5
_HANDOVER_S = 2.0  # for the device that was moved last to hear of it
_AT_ONCE = 16  # starts, and as many stops


class Scaler:
    """Keeps the wanted servers running. Without commands, it only works out which are wanted."""

    def __init__(self, channel: Channel, level: str, rules: Rules, commands: Mapping[str, Sequence[str]]) -> None:
        self._channel, self._level, self._rules, self._commands = channel, level, rules, commands
        self._decider = Decider(rules)
        self._latest: tuple[Look, list[Machine]] | None = None  # if it can be trusted; with the wanted servers
        self._begun: set[str] = set()  # the servers whose steps are under way
        self._starts, self._stops = asyncio.Semaphore(_AT_ONCE), asyncio.Semaphore(_AT_ONCE)
        self._outcomes = Counter({(name, end): 0 for name in ("start", "stop") for end in ("ok", "failed")})

    async def look(self) -> Look:
        try:
            return msgspec.convert(await self._channel.ask("look", level=self._level), Look)
        except msgspec.ValidationError as error:
            raise EdgeallocError(f"--http: this is no daemon of the same release ({error})") from None

    async def dry_run(self) -> list[str]:
        """Return what would be done if the next looks were all like this one."""
        look = await self.look()
        steps = self._decider.decide(look, patience=1)
        lines = [f"{step.action} {step.machine.id}: {step.why}" for step in steps] or ["Nothing to start or stop."]
        if any(step.action == "drain" for step in steps):
            lines.append(f"A drain begins only when {PATIENCE} looks in a row agree.")
        if look.doubt:
            return [*lines, f"Nothing would be stopped for now: {look.doubt}."]
        running, wanted = [machine for machine in look.machines if machine.open], self._decider.wanted
        now, then = (f"{len(some)}, at {cost_of(some):g} an hour" for some in (running, wanted))
        return [*lines, f"Servers taking users: {now}. After this step: {then}."]

    async def run(self) -> None:
        problem: str | None = None
        async with asyncio.TaskGroup() as group:
            if self._commands:
                group.create_task(self._channel.stay_connected())
            while True:
                next_at, before = time.monotonic() + self._rules.every_s, problem
                tasks: dict[str, asyncio.Task[None]] = {}
                try:
                    look = await self.look()
                except EdgeallocError as error:
                    self._latest, problem = None, str(error)
                    self._decider.forget()
                else:
                    problem = look.doubt
                    steps = [step for step in await self._steps(look) if step.machine.id not in self._begun]
                    tasks = {step.machine.id: group.create_task(self._take(step)) for step in steps}
                if problem != before:
                    log.warning(f"nothing is stopped for now: {problem}") if problem else log.info("looking again")
                await asyncio.sleep(max(next_at - time.monotonic(), 0.001))
                for name in tasks.keys() - self._begun:  # what still waits for its turn is for the next look to decide
                    tasks[name].cancel()

    async def _steps(self, look: Look) -> list[Step]:
        if not self._commands:  # whoever scales in our place switches servers off without parking them
            for n, machine in enumerate(look.machines):
                if machine.offline and machine.status == "up":
                    look.machines[n] = msgspec.structs.replace(machine, status="parked")
        steps = await asyncio.to_thread(self._decider.decide, look)  # claims are renewed meanwhile
        self._latest = None if look.doubt else (look, self._decider.wanted)
        return steps if self._commands else []

    async def _take(self, step: Step) -> None:
        claim, action = Claim(self._channel, step.machine), step.action
        turn = nullcontext() if action in ("keep", "drain") else self._starts if action == "start" else self._stops
        async with turn:
            self._begun.add(claim.server)
            log.info(f"{action}: {step.why}", server=claim.server)
            try:
                if action == "start":
                    await self._start(claim)
                elif action in ("stop", "abandon"):
                    await self._stop(claim, Stage.STOPPED if action == "stop" else Stage.FAILED)
                else:
                    await claim.sign(Stage.RUNNING if action == "keep" else Stage.DRAINING)
            finally:
                self._begun.remove(claim.server)

    async def _start(self, claim: Claim) -> None:
        if not await claim.sign(Stage.STARTING):
            return
        if await self._run(claim, Stage.STARTING):
            await claim.sign(Stage.BOOTING)
        else:
            await self._stop(claim, Stage.FAILED)

    async def _stop(self, claim: Claim, then: Stage) -> None:
        if not await claim.sign(Stage.STOPPING):
            return
        await asyncio.sleep(min(_HANDOVER_S, self._rules.every_s))
        # This answer has gone through the broker and the daemon just now, and a draining server gets no new user.
        if (shown := await claim.sign(Stage.STOPPING)) is None or shown["users"]:
            return
        await claim.sign(then if await self._run(claim, Stage.STOPPING) else Stage.STOPPING)

    async def _run(self, claim: Claim, stage: Stage) -> bool:
        """Run a stage's command, and show other processes meanwhile that this one lives."""
        name = "start" if stage is Stage.STARTING else "stop"
        async with asyncio.TaskGroup() as group:
            command = group.create_task(succeeds(self._commands[name], claim.server, self._rules.limit_s))
            while not (await asyncio.wait([command], timeout=_RENEW_S))[0]:
                if not await claim.sign(stage) and name == "stop" and not claim.overruled:
                    command.cancel()  # another process may finish this stop, and then start the server
        done = not command.cancelled() and command.result()
        self._outcomes[name, "ok" if done else "failed"] += 1
        log.info(f"--{name} {'has worked' if done else 'has failed'}", server=claim.server)
        return done

    def collect(self) -> Iterable[Metric]:
        """What is wanted is left out while it is not known, so that nobody takes it for 0."""
        commands = CounterMetricFamily("edgealloc_scale_commands", "Commands run.", labels=["command", "outcome"])
        for key, count in self._outcomes.items():
            commands.add_metric(key, count)
        yield commands
        yield GaugeMetricFamily(
            "edgealloc_scale_ready", "1 if the last look came, and can be trusted.", bool(self._latest)
        )
        if self._latest is None:
            return
        look, wanted = self._latest
        yield GaugeMetricFamily("edgealloc_scale_servers_wanted", "Servers that should be on.", len(wanted))
        by_label = GaugeMetricFamily(
            "edgealloc_scale_servers_wanted_by_label", "Of those, with it.", labels=["label", "value"]
        )
        counts = Counter(label for machine in wanted for label in machine.labels)
        for label in sorted({label for machine in look.machines for label in machine.labels}):
            by_label.add_metric(label, counts[label])
        yield by_label
        by_stage = GaugeMetricFamily("edgealloc_scale_servers", "Servers whose status scale has set.", labels=["stage"])
        stages = Counter(map(stage_of, look.machines))
        for stage in Stage:
            by_stage.add_metric([stage], stages[stage])
        yield by_stage
