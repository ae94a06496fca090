"""What to start and stop, look by look. It has no I/O and no clock, so that the simulation runs it too."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Literal, NamedTuple

from edgealloc.protocol.stages import Stage, stage_in

from .look import Look, Machine

if TYPE_CHECKING:
    from .flows import Flows

PATIENCE = 10  # looks in a row that must agree before anything is stopped
LEFT_ALONE = 6 * PATIENCE  # looks, after a drain that could not finish
LEASE_S = 5.0  # whoever runs a command signs the status again well within this
_SHUNNED = 10  # for so many times `limit_s`, a server that has failed comes after all others
_WORTH_A_SWAP = 0.8  # the most that other servers may cost, as a share, to be started in place of running ones


def stage_of(machine: Machine) -> Stage | None:
    return stage_in(machine.status, machine.status_by)


def cost_of(machines: Iterable[Machine]) -> float:
    return sum(machine.cost_per_hour for machine in machines)


@dataclass(frozen=True)
class Rules:
    """The flags that decisions go by."""

    boot_s: float = 180.0
    spare: float = 0.15
    every_s: float = 30.0

    @property
    def limit_s(self) -> float:
        """How long a command may run, or a server take to come online."""
        return 2 * self.boot_s


class Step(NamedTuple):
    """One thing to do. To abandon a server is to stop it as one that has failed."""

    action: Literal["start", "keep", "drain", "stop", "abandon"]
    machine: Machine
    why: str


class Decider:
    """Says what to do after each look, and remembers for how many looks in a row things have been so."""

    def __init__(self, rules: Rules) -> None:
        self._rules = rules
        self._looks = 0  # in a row, without doubt
        self._spare_for: dict[str, int] = {}  # the running servers that all of so many looks could have done without
        self._stalled: dict[str, tuple[int, int]] = {}  # if draining or offline: its users, and for how many looks
        self._left_alone: dict[str, int] = {}  # for so many more looks
        self.wanted: list[Machine] = []

    def forget(self) -> None:
        """A look has been missed, so the next ones must agree afresh."""
        self._looks, self._spare_for, self._stalled, self.wanted = 0, {}, {}, []

    def decide(self, look: Look, patience: int = PATIENCE) -> list[Step]:
        from .flows import Flows  # SciPy is slow to load, and every command of the simulators imports this file

        machines, flows, stages = look.machines, Flows(look, self._rules.spare), list(map(stage_of, look.machines))
        if look.doubt:
            self.forget()
        self._looks += not look.doubt
        self._left_alone = {name: looks - 1 for name, looks in self._left_alone.items() if looks > 1}
        bound = {need.host for need, _ in look.needs if need.bound}
        steps = {n: step for n, stage in enumerate(stages) if (step := self._follow(machines[n], stage, n in bound))}

        serving = [n for n, machine in enumerate(machines) if machine.open]
        booting = [n for n, stage in enumerate(stages) if stage is Stage.BOOTING and not machines[n].open]
        coming = [n for n in booting if machines[n].status_age_s <= self._rules.limit_s]
        coming += [n for n, stage in enumerate(stages) if stage is Stage.STARTING]
        draining = [n for n, stage in enumerate(stages) if stage is Stage.DRAINING and not machines[n].offline]
        parked, failed = self._startable(machines, stages)
        added, why = flows.cheapest(serving + coming, draining, parked, failed), "users within its reach lack seats"

        # Only servers that are online count here, so that no user is moved towards one that never comes.
        fixed = [n for n in serving if n in bound or self._is_kept(machines[n])]
        self._spare_for = {} if look.doubt else self._spare(flows, machines, serving, fixed)
        unneeded = [n for n in serving if self._spare_for.get(machines[n].id, 0) >= patience]
        at_rest = not (added or coming or draining or self._spare_for or look.doubt)
        if at_rest and self._looks % patience == 0:
            best = flows.cheapest(fixed, [n for n in serving + parked if n not in fixed])
            if cost_of(machines[n] for n in {*fixed, *best}) < _WORTH_A_SWAP * cost_of(machines[n] for n in serving):
                added, why = best.difference(serving), "with it, dearer servers can be stopped"

        steps |= {n: Step("keep" if n in draining else "start", machines[n], why) for n in sorted(added)}
        steps |= {n: Step("drain", machines[n], "no user needs its seats") for n in unneeded}
        self.wanted = [machines[n] for n in {*serving, *coming, *added}.difference(unneeded)]
        # A server in the stage stopping can have no users, and is of no use until that has been finished.
        may_stop = {n for n in steps if self._looks >= (1 if stages[n] is Stage.STOPPING else patience)}
        return [step for n, step in steps.items() if step.action in ("start", "keep") or n in may_stop]

    def _follow(self, machine: Machine, stage: Stage | None, bound: bool) -> Step | None:
        """Return the next step of what is under way."""
        age_s = machine.status_age_s
        if stage is Stage.STARTING and age_s > LEASE_S:
            return Step("start", machine, "its start was cut short")
        if stage is Stage.STOPPING and age_s > LEASE_S:
            return Step("stop", machine, "its stop failed, or was cut short")
        if stage is Stage.BOOTING and machine.open:
            return Step("keep", machine, "it takes users")
        if stage is Stage.BOOTING and age_s > self._rules.limit_s and not machine.users:
            return Step("abandon", machine, f"it has not come online in {self._rules.limit_s:g} s")
        users, looks = self._stalled.pop(machine.id, (machine.users, 0))
        if stage is not Stage.DRAINING and not (stage is Stage.RUNNING and machine.offline):
            return None
        self._stalled[machine.id] = machine.users, looks + 1 if machine.users == users else 0
        if stage is Stage.RUNNING:
            dead = not machine.users and looks >= PATIENCE and looks * self._rules.every_s > self._rules.limit_s
            return Step("abandon", machine, "it has gone offline, and stayed so") if dead else None
        if not machine.users:
            return Step("stop", machine, "it is drained")
        if bound or looks >= PATIENCE:
            self._left_alone[machine.id] = LEFT_ALONE
            return Step("keep", machine, f"{machine.users} of its users cannot be moved")
        return None

    def _startable(self, machines: list[Machine], stages: list[Stage | None]) -> tuple[list[int], list[int]]:
        """Return the parked servers, and apart from them those that have failed of late."""
        sound, failed, limit_s = [], [], self._rules.limit_s
        for n, (machine, stage) in enumerate(zip(machines, stages, strict=True)):
            if stage is Stage.FAILED and machine.status_age_s < _SHUNNED * limit_s:
                if machine.status_age_s > limit_s:  # a rest, so that a broken one is not started at every look
                    failed.append(n)
            elif machine.status == "parked" and stage is not Stage.STARTING:
                sound.append(n)
        return sound, failed

    def _is_kept(self, machine: Machine) -> bool:
        return machine.id in self._left_alone or not machine.cost_per_hour

    def _spare(self, flows: "Flows", machines: list[Machine], serving: list[int], fixed: list[int]) -> dict[str, int]:
        """Each look's spare servers can all go together. So those that ten looks share can, in any of the ten."""
        looks = {n: self._spare_for.get(machines[n].id, 0) for n in serving}
        # Keep first those that were needed the last time, so that the same ones stay spare; and then the fullest.
        others = sorted(looks.keys() - fixed, key=lambda n: (looks[n], -machines[n].users, n))
        kept = flows.cheapest(fixed, [n for n in others if not looks[n]], [n for n in others if looks[n]])
        return {machines[n].id: looks[n] + 1 for n in others if n not in kept}
