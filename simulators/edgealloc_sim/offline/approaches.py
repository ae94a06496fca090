"""Every approach by name, and `solve`."""

import time
from collections.abc import Callable, Sequence
from random import Random

from edgealloc.core.allocator import Allocator
from edgealloc.core.events import Describe, Place, Tick
from edgealloc.core.model import PolicyName, ServerSpec, Terms, Tuning
from edgealloc.system.errors import suggestion

from . import baselines, exact
from .polish import polished
from .problem import Answer, Placement, Problem, Solution, checked
from .qoeua import qoeua

Approach = Callable[[Problem, Random], Sequence[Placement]]


def _qoeua(problem: Problem) -> Answer:
    placements, passes = qoeua(
        problem.model, problem.capacity, problem.covering, [*map(problem.kind, range(len(problem.users)))]
    )
    return Answer(placements, passes=passes)


def _live(problem: Problem, policy: PolicyName) -> Answer:
    """Let the users join the daemon's policy one by one, the higher priority first. Offline, a change costs nothing."""
    # With this table, a round trip is its own loss.
    tuning = Tuning(move_cost=0, level_cost=0, hold_s=0, rtt_loss=((0, 0), (1e4, 1e4)))
    allocator, users = Allocator(problem.model, policy, tuning), range(len(problem.users))
    for number, capacity in enumerate(problem.capacity):
        allocator.apply(Describe(ServerSpec(str(number), capacity)))
    for user in sorted(users, key=lambda user: -problem.kind(user).priority):
        priority, top = problem.kind(user)
        where = dict(zip(map(str, problem.covering[user]), problem.losses(user), strict=True))
        allocator.apply(Place(str(user), where, Terms(priority, problem.levels[top])))
    allocator.apply(Tick())
    placed = (allocator.users[str(user)] for user in users)
    placements: list[Placement] = [(int(user.server.id), user.level) if user.server else None for user in placed]
    return Answer(polished(problem, placements) if policy == "max-qoe" else placements)


def _levels(problem: Problem, random: Random) -> list[int]:
    return [random.randrange(problem.kind(user).top + 1) for user in range(len(problem.users))]


_OURS: dict[str, Callable[[Problem, Random, float], Answer]] = {
    "optimal": lambda problem, _, limit: exact.optimal(problem, limit),
    "qoeua": lambda problem, *_: _qoeua(problem),
    "max-qoe": lambda problem, *_: _live(problem, "max-qoe"),
    "max-served": lambda problem, *_: _live(problem, "max-served"),
    "steady": lambda problem, *_: _live(problem, "steady"),
    "icsoc19": lambda problem, *_: Answer(baselines.icsoc19(problem)),
    "icsoc18": lambda problem, random, limit: exact.icsoc18(problem, _levels(problem, random), limit),
    "tpds20": lambda problem, random, _: Answer(baselines.tpds20(problem, _levels(problem, random), random)),
    "random": lambda problem, random, _: Answer(baselines.at_random(problem, random)),
}
APPROACHES = tuple(_OURS)


def unknown_approach(name: str) -> str:
    return f"{name} is not an approach{suggestion(name, APPROACHES)}; choose from {', '.join(APPROACHES)}"


def solve(problem: Problem, approach: str | Approach = "qoeua", *, seed: int = 0, time_limit: float = 60.0) -> Solution:
    """Solve with one of `APPROACHES`, or with a function of the problem and a seeded `random.Random`.

    The result is checked, and `ValueError` names any constraint that it breaks.
    """
    if isinstance(approach, str) and approach not in _OURS:
        raise ValueError(unknown_approach(approach))
    random, started = Random(seed), time.process_time()
    answer = (
        _OURS[approach](problem, random, time_limit) if isinstance(approach, str) else Answer(approach(problem, random))
    )
    return checked(problem, answer, time.process_time() - started)
