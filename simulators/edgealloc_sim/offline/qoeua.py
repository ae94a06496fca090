"""QoEUA from scratch, user by user, as the paper gives it."""

from collections.abc import Sequence
from operator import add, le, sub

from edgealloc.core.entities import CLOUD, Kind
from edgealloc.core.model import Amounts, Model

from .problem import Placement


def qoeua(
    model: Model, capacities: Sequence[Amounts], covering: Sequence[Sequence[int]], kinds: Sequence[Kind]
) -> tuple[list[Placement], int]:
    """Return each user's placement, and the number of passes in which someone rose.

    A user's present demand counts as free while it chooses. Ties go to the earlier user and server.
    """
    demands = [level.demand for level in model.levels]
    volumes = [model.volume(demand) for demand in demands]
    free = list(capacities)
    available = [model.volume(capacity) for capacity in capacities]
    homes, levels = [0] * len(covering), [CLOUD] * len(covering)
    rising = sorted(
        (user for user, servers in enumerate(covering) if servers), key=lambda u: (-kinds[u].priority, len(covering[u]))
    )
    passes = 0
    while True:
        rose = False
        for user in rising:
            level, home = levels[user], homes[user]
            if level != CLOUD:
                kept = free[home], available[home]
                free[home] = tuple(map(add, free[home], demands[level]))
                available[home] += volumes[level]
            need, best, most = demands[level + 1], None, -1.0
            for server in covering[user]:
                if available[server] > most and all(map(le, need, free[server])):
                    best, most = server, available[server]
            if best is not None:
                free[best] = tuple(map(sub, free[best], need))
                available[best] -= volumes[level + 1]
                homes[user], levels[user], rose = best, level + 1, True
            elif level != CLOUD:
                free[home], available[home] = kept
        if not rose:
            return [None if lv == CLOUD else (s, lv) for s, lv in zip(homes, levels, strict=True)], passes
        passes += 1
        rising = [user for user in rising if levels[user] < kinds[user].top]
