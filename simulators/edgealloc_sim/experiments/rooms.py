"""Rooms on the scenario `matches`: against the usual way of placing them, and against an exact optimum."""

from collections import defaultdict
from collections.abc import Sequence
from statistics import fmean

from msgspec.structs import replace

from edgealloc.core.events import Change
from edgealloc.core.model import Model, PolicyName, ServerSpec, Tuning
from edgealloc_sim.cities import covered_spots, draw_servers, sized_for
from edgealloc_sim.offline.program import Program
from edgealloc_sim.offline.run import Run
from edgealloc_sim.traces.scenarios import Life, Scenario, events
from edgealloc_sim.traces.trace import TraceEvent

from .runner import Result, Setup, run_draws, stretches
from .statistics import means

Task = tuple[str, float, int]  # the size, the load and the draw
SIZES = {"large": (20, 72), "small": (4, 40)}  # servers, and the seats of each; only a small one has its optimum
LOADS = (0.7, 0.9)
# Each with its policy, and whether a new room simply goes to the least loaded server, with no seats kept.
VARIANTS: dict[str, tuple[PolicyName, bool]] = {
    "least loaded": ("qoeua", True),
    "qoeua": ("qoeua", False),
    "max-qoe": ("max-qoe", False),
    "steady": ("steady", False),
}
MEASURES = ("served_whole", "value_a_user", "changes_per_stay", "of_optimum", "of_optimum_serving_as_many")
STAY_S, DURATION_S = 600, 3000
MOMENTS_S = (1000, 2000, 3000)


def _room(join: TraceEvent) -> str:
    return str(join.terms["room"])


def _trips(join: TraceEvent) -> dict[str, float]:
    assert isinstance(join.servers, dict)
    return {server: ms or 0 for server, ms in join.servers.items()}


class _Play:
    """One way of placing rooms, over one trace."""

    def __init__(self, run: Run, *, least_loaded: bool) -> None:
        self.run, self._least_loaded = run, least_loaded
        run.on_change = self._changed
        self.present: dict[str, TraceEvent] = {}
        self.whole: dict[str, bool] = {}
        self._hosts: dict[str, str] = {}

    def _changed(self, change: Change) -> None:
        if not change.left and change.user.server is None:
            self.whole[_room(self.present[change.user.id])] = False

    def play(self, event: TraceEvent) -> None:
        self.run.wait_until(event.t)
        if event.type == "join":
            self.present[str(event.user)] = event
            self.whole.setdefault(_room(event), True)
            if self._least_loaded:
                servers, trips = self.run.allocator.servers, _trips(event)
                emptiest = min(trips, key=lambda name: servers[name].size / servers[name].limits[0])
                host = self._hosts.setdefault(_room(event), emptiest)
                event = replace(event, servers={host: trips[host]}, terms=None)
        self.run.play(event)
        if event.type == "leave":
            del self.present[str(event.user)]


def optimum(
    members: Sequence[TraceEvent], servers: Sequence[ServerSpec], model: Model, tuning: Tuning, served: int
) -> float:
    """Return the most value that these members could have with no room split, and at least so many served."""
    program, value = Program(), dict[int, float]()
    hosts: dict[str, dict[str, int]] = defaultdict(dict)
    seated: dict[str, dict[int, float]] = defaultdict(dict)
    for member in members:
        for server, ms in _trips(member).items():
            if server not in hosts[_room(member)]:
                hosts[_room(member)][server] = program.variable(1)
            seat = program.variable(1, whole=False)
            program.row({seat: 1, hosts[_room(member)][server]: -1}, high=0)
            value[seat], seated[server][seat] = -tuning.loss(ms), 1
    for choices in hosts.values():
        program.row(dict.fromkeys(choices.values(), 1), high=1)
    for spec in servers:
        counts = dict(zip(map(program.variable, model.limits(spec.capacity)), model.levels, strict=True))
        value |= {count: level.qoe for count, level in counts.items()}
        program.row(seated[spec.id] | dict.fromkeys(counts, -1), 0, 0)
        for resource, have in enumerate(spec.capacity):
            program.row({count: level.demand[resource] / (have or 1) for count, level in counts.items()}, high=1)
    program.row({seat: 1 for seats in seated.values() for seat in seats}, low=served)
    return program.maximise(value, time_limit=5).bound


def draw(setup: Setup, task: Task) -> Result:
    size, load, _ = task
    (count, seats), random, model = SIZES[size], setup.random("rooms", *task), setup.settings.model()
    servers = sized_for(draw_servers(setup.city, random, count, None, model), count * seats, model)
    life = Life(Scenario.matches, round(load * count * seats), DURATION_S, STAY_S, 1)
    trace = list(events(life, servers, covered_spots(setup.city, servers), random))
    result, optima = {}, dict[tuple[float, int], float]()
    for name, (policy, least_loaded) in VARIANTS.items():
        play = _Play(Run(setup.settings, policy, servers), least_loaded=least_loaded)
        value = users = best = best_as_many = 0.0
        for moment, stretch in stretches(trace, MOMENTS_S):
            for event in stretch:
                play.play(event)
            value, users, served = value + play.run.value(), users + len(play.present), play.run.allocator.served
            for least in (0, served) if size == "small" else ():
                if (moment, least) not in optima:
                    members = list(play.present.values())
                    optima[moment, least] = optimum(members, servers, model, setup.settings.tuning(), least)
            best, best_as_many = best + optima.get((moment, 0), 0), best_as_many + optima.get((moment, served), 0)
        shares = [value / best, value / best_as_many] if best else [None, None]
        tally = play.run.tally
        figures = fmean(play.whole.values()), value / users, tally.changes / tally.stays, *shares
        result[name] = dict(zip(MEASURES, figures, strict=True))
    return result


def run(setup: Setup, draws: int) -> None:
    cases = [(size, load) for size in SIZES for load in LOADS]
    results = run_draws("rooms", setup, draw, [(*case, n) for case in cases for n in range(draws)])
    rows = [
        {"size": size, "load": load, "policy": name} | means([results[size, load, n][name] for n in range(draws)])
        for size, load in cases
        for name in VARIANTS
    ]
    setup.report("rooms", rows, name_city=False)
