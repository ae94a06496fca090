"""The least to add for a goal.

A linear program gives the cheapest seats under a perfect policy. The real one is then played, seats are added
where it falls short, and any that it turns out not to need are taken away again. Every answer has been simulated.
"""

import heapq
from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass

from msgspec.structs import replace

from edgealloc.core.model import ServerSpec
from edgealloc.system.errors import EdgeallocError
from edgealloc_sim.progress import note

from .demand import Demand, Spell, Trial
from .seats import Extra, Seats
from .wording import percent

_EVENTS_TO_SPEND = 250_000  # on each of the two searches for savings
_MOST_TRIES, _LEAST_TRIES = 150, 3
_MOST_ROUNDS = 200


@dataclass(frozen=True)
class Plan:
    """The seats to add, and what they achieve."""

    seats: Seats
    extra: Extra
    before: float  # the share that met the goal
    after: float
    spare: list[str]  # servers that could all be given up
    spare_tried: int


class Planner:
    """Searches for the cheapest seats that meet a goal."""

    def __init__(self, demand: Demand, servers: Sequence[ServerSpec], share: float) -> None:
        self._demand, self._share, self._model = demand, share, demand.settings.model()
        self._seats = Seats(self._model, servers, demand.level)
        self._tries = max(_LEAST_TRIES, min(_MOST_TRIES, _EVENTS_TO_SPEND // len(demand.events)))

    def _enough(self, trial: Trial) -> bool:
        return not trial.spells if self._share == 1 else trial.share >= self._share

    def _trial(self, extra: Extra) -> Trial:
        return self._demand.trial(self._seats.fleet(extra))

    def plan(self) -> Plan:
        extra: Extra = Counter()
        before = trial = self._trial(extra)
        if not before.covered_s:
            raise EdgeallocError("no server covers any user of this trace, so no capacity can help; add sites")
        if not self._enough(before):
            self._check_reachable()
            extra, trial = self._repair(self._seats.cheapest(self._demand.crowds(), self._share))
            note("The goal is met; looking for seats that are not needed.")
            extra, trial = self._trim(extra, trial)
        return Plan(self._seats, extra, before.share, trial.share, *self._spare(extra, trial))

    def _check_reachable(self) -> None:
        ample = self._model.used([0] * (len(self._model.levels) - 1) + [self._demand.peak])
        trial = self._demand.trial([replace(server, capacity=ample) for server in self._seats.servers.values()])
        if self._enough(trial):
            return
        closed_s = sum(spell.end - spell.start for spell in trial.spells if not spell.servers and spell.server is None)
        causes = []
        if closed_s:
            causes.append(
                f"for {percent(closed_s / trial.covered_s)} of their time, "
                "no server that covers them is up, meets their terms and could host their room"
            )
        if trial.short_s - closed_s > 1e-6:
            resized = any(event.capacity for event in self._demand.events)
            cause = (
                "the trace itself sets servers' capacities"
                if resized
                else f"{self._demand.policy} holds them where they are"
            )
            causes.append(f"for {percent((trial.short_s - closed_s) / trial.covered_s)}, {cause}")
        raise EdgeallocError(
            f"the goal cannot be reached: even with unlimited capacity it is met for {percent(trial.share)} of the "
            f"users' time under some server; {'; '.join(causes)}"
        )

    def _repair(self, extra: Extra) -> tuple[Extra, Trial]:
        streaks: Counter[str] = Counter()
        for _ in range(_MOST_ROUNDS):
            trial = self._trial(extra)
            if self._enough(trial):
                return extra, trial
            more = self._best_seats(extra, trial)
            # A server that is short round after round gets larger steps. Trimming takes back what is too much.
            streaks = Counter({name: streaks[name] + 1 for name in more})
            extra = extra + Counter({name: seats << min(streaks[name] // 4, 20) for name, seats in more.items()})
        raise EdgeallocError(
            f"no plan was found in {_MOST_ROUNDS} rounds; the last met the goal for {percent(trial.share)}"
        )

    def _best_seats(self, extra: Extra, trial: Trial) -> Extra:
        """Choose seats by the time that each would mend for its cost, until that adds up to what is missing."""
        missing_s, more = trial.short_s - (1 - self._share) * trial.covered_s, Counter[str]()
        mendable: dict[str, list[Spell]] = defaultdict(list)
        for spell in sorted(trial.spells, key=lambda spell: spell.end):
            for name in spell.servers if spell.server is None else (spell.server,):
                mendable[name].append(spell)
        mended: set[int] = set()

        def next_seat(name: str) -> tuple[float, str, list[Spell]]:
            """One seat lifts those who are on the server, and takes in one after another from the cloud."""
            spells, free_from = [], 0.0
            for spell in mendable[name]:
                if id(spell) not in mended and (spell.server or spell.start >= free_from):
                    spells.append(spell)
                    free_from = free_from if spell.server else spell.end
            seats = extra[name] + more[name]
            cost = self._seats.cost(name, seats + 1) - self._seats.cost(name, seats)
            return -sum(spell.end - spell.start for spell in spells) / cost, name, spells

        offers = sorted(map(next_seat, mendable))
        while offers and (missing_s > 1e-9 or not more):
            worth, name, spells = offer = next_seat(heapq.heappop(offers)[1])
            if offers and worth > offers[0][0]:  # others have mended some of its spells since
                heapq.heappush(offers, offer)
            elif spells:
                more[name] += 1
                mended.update(map(id, spells))
                missing_s -= sum(spell.end - spell.start for spell in spells)
                heapq.heappush(offers, next_seat(name))
        return more

    def _trim(self, extra: Extra, trial: Trial) -> tuple[Extra, Trial]:
        cost = self._seats.cost
        steps = {name: max(1, seats // 4) for name, seats in extra.items()}
        for _ in range(self._tries):
            if not steps:
                break
            # First the seats that were never sat in, and then the dearest.
            name = max(
                steps,
                key=lambda n: (
                    self._seats.present[n] + extra[n] > trial.used[n],
                    cost(n, extra[n]) - cost(n, extra[n] - steps[n]),
                ),
            )
            fewer = extra - Counter({name: steps[name]})
            if self._enough(tried := self._trial(fewer)):
                extra, trial, steps[name] = fewer, tried, min(steps[name], fewer[name])
            else:
                steps[name] //= 2
            if not steps[name]:
                del steps[name]
        return extra, trial

    def _spare(self, extra: Extra, trial: Trial) -> tuple[list[str], int]:
        """Return servers without which the goal is still met and nobody loses coverage, and how many were tried."""
        fleet, spare = self._seats.fleet(extra), list[str]()
        idle = [server.id for server in fleet if not trial.used[server.id]]
        others = [server for server in fleet if trial.used[server.id] and not extra[server.id]]
        others.sort(key=lambda server: trial.used[server.id] / self._seats.weights[server.id])
        lots = [idle, *([server.id] for server in others[: self._tries])]
        for lot in filter(None, lots):
            gone = {*spare, *lot}
            without = self._demand.trial([server for server in fleet if server.id not in gone])
            if self._enough(without) and without.covered_s >= trial.covered_s * (1 - 1e-9):
                spare += lot
        return spare, sum(map(len, lots))
