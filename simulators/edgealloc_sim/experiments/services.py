"""The policies away from the paper's setting: on services drawn at random, and with users who move."""

from collections import defaultdict
from collections.abc import Iterator
from itertools import accumulate
from random import Random
from statistics import fmean

from msgspec.structs import replace

from edgealloc.core.geometry import Point, distance_m, point
from edgealloc.core.model import PolicyName, ServerSpec
from edgealloc.settings.schema import LevelSettings, Resource, Settings
from edgealloc_sim.planning.simulation import simulate
from edgealloc_sim.progress import print_table
from edgealloc_sim.traces.scenarios import DRIVING_M_S, GPS_ERROR_M, WALKING_M_S, Life, Motion, Scenario, events
from edgealloc_sim.traces.trace import TraceEvent

from .runner import Result, Setup, run_draws

Task = tuple[str, int]  # a load or a kind of motion, and the draw
Variants = dict[str, tuple[PolicyName, dict[str, float]]]
LOADS = {"load 0.3": 0.3, "load 0.7": 0.7, "load 1.2": 1.2}  # users / seats
MOTIONS = {
    "standing": Motion(0, GPS_ERROR_M),
    "walking": Motion(WALKING_M_S, GPS_ERROR_M),
    "driving": Motion(DRIVING_M_S, GPS_ERROR_M),
}
SITTING: Variants = {"qoeua": ("qoeua", {}), "max-qoe": ("max-qoe", {}), "steady": ("steady", {})}
MOVING: Variants = SITTING | {
    "steady, margin 20 m": ("steady", {"coverage_margin_m": 20}),
    "steady, margin 20 m, linger 5 s": ("steady", {"coverage_margin_m": 20, "linger_s": 5}),
}
MEASURES = ("qoe_of_bound", "mean_qoe", "served_share", "changes_per_stay", "undone_per_stay")
STAY_S, SITTING_S, MOVING_S = 600, 4000, 1500
MOVING_USERS, MOVING_SITES, MOVING_DRAWS = 400, 62, 3
MIN_MOVE_M = 10
_SERVERS = 5


def draw_service(random: Random) -> Settings:
    """Return two to six levels on one to three resources. A level takes up to three times the one below."""
    names, count = ["cpu", "memory", "network"][: random.randint(1, 3)], random.randint(2, 6)
    demands = {
        name: list(accumulate((random.uniform(1.2, 3) for _ in range(count - 1)), lambda a, b: a * b, initial=1.0))
        for name in names
    }
    scale = random.choice((1, 5, 100))
    qoe = sorted(scale * random.uniform(0.2, 1) for _ in range(count))
    levels = [
        LevelSettings(f"level{n + 1}", {name: round(demands[name][n], 2) for name in names}, round(qoe[n], 4))
        for n in range(count)
    ]
    return Settings(resources=dict.fromkeys(names, Resource()), levels=levels)


def _sitting(settings: Settings, load: float, random: Random) -> tuple[list[ServerSpec], list[TraceEvent]]:
    """Return servers of different sizes, and the visits of users who can each reach two of them."""
    model, typical = settings.model(), random.randint(10, 60)
    servers = [
        ServerSpec(f"s{n}", tuple(round(typical * random.uniform(0.8, 1.6)) * need for need in model.levels[0].demand))
        for n in range(_SERVERS)
    ]
    users = max(1, round(load * sum(model.limits(server.capacity)[0] for server in servers)))
    trace = list(events(Life(Scenario.churn, users, SITTING_S, STAY_S, 1), servers, [(0, 0)], random))
    for event in trace:
        if event.type == "join":
            event.lat, event.lon, event.servers = None, None, [server.id for server in random.sample(servers, 2)]
    return servers, trace


def _held_back(trace: list[TraceEvent]) -> Iterator[TraceEvent]:
    """Yield what a gateway with `min_move_m` would send."""
    last: dict[str | int, Point] = {}
    for event in trace:
        if event.lat is not None and event.lon is not None:
            here = point(event.lat, event.lon)
            if event.type == "move" and distance_m(last[event.user], here) < MIN_MOVE_M:
                continue
            last[event.user] = here
        yield event


def draw(setup: Setup, task: Task) -> Result:
    case, number = task
    random = setup.random("services", case, number)
    if case in LOADS:
        settings, variants = draw_service(setup.random("service", number)), SITTING
        servers, trace = _sitting(settings, LOADS[case], random)
    else:
        settings, variants = setup.settings, MOVING
        servers, spots = setup.city_servers(random, MOVING_SITES)
        life = Life(Scenario.walk, MOVING_USERS, MOVING_S, STAY_S, 1, motion=MOTIONS[case])
        trace = list(events(life, servers, spots, random))
    results = {
        name: simulate(trace, servers, replace(settings, **changes), policy).figures
        for name, (policy, changes) in variants.items()
    }
    sent = dict.fromkeys(results, 1.0)
    if case in MOTIONS:
        fewer, name = list(_held_back(trace)), f"steady, margin 20 m, min_move_m {MIN_MOVE_M}"
        results[name] = simulate(fewer, servers, replace(settings, coverage_margin_m=20), "steady").figures
        sent[name] = len(fewer) / len(trace)
    return {name: {m: figures[m] for m in MEASURES} | {"events_sent": sent[name]} for name, figures in results.items()}


def run(setup: Setup, draws: int) -> None:
    tasks = [(case, n) for case in MOTIONS for n in range(min(draws, MOVING_DRAWS))]
    results = run_draws("services", setup, draw, [*tasks, *((case, n) for case in LOADS for n in range(draws))])
    rows = [
        {"case": case, "draw": number, "policy": name} | figures
        for (case, number), result in results.items()
        for name, figures in result.items()
    ]
    setup.write("services", rows)
    together, lines = defaultdict(list), []
    for case, _, name, *figures in map(dict.values, rows):
        together["drawn services" if case in LOADS else case, name].append(figures)
    for (case, name), each in together.items():
        shares, qoe, served, changes, _, sent = zip(*each, strict=True)
        mean_qoe = f"{fmean(qoe):.2f}" if case in MOTIONS else ""  # each drawn service has its own scale
        cells = f"{fmean(shares):.3f}", f"{min(shares):.3f}", mean_qoe, f"{fmean(served):.0%}"
        lines.append((case, name, *cells, f"{fmean(changes):.2f}", f"{max(changes):.2f}", f"{fmean(sent):.0%}"))
    header = "case", "policy", "QoE / bound", "at worst", "mean QoE", "served", "changes a stay", "at worst", "sent"
    print_table(header, lines)
