"""Servers for data that came without any: at the centres of its clusters, wide enough to cover them."""

import math
from collections.abc import Sequence
from itertools import accumulate
from random import Random

import numpy as np
from numpy.typing import NDArray

from edgealloc.core.geometry import EARTH_RADIUS_M, point
from edgealloc.core.model import Disc, ServerSpec
from edgealloc.settings.schema import Settings
from edgealloc_sim.cities import draw_capacity

from .trace import TraceEvent

_SAMPLE = 10_000
_USERS_A_SERVER = 8  # as in the paper's base setting


def _nearest(points: NDArray[np.float64], centres: NDArray[np.float64]) -> NDArray[np.intp]:
    chunks = np.array_split(points, len(points) // 2000 + 1)
    return np.concatenate([(chunk @ centres.T).argmax(axis=1) for chunk in chunks])


def place_servers(
    events: Sequence[TraceEvent], count: int | None, capacity: float, settings: Settings, random: Random
) -> list[ServerSpec]:
    spots = [(e.lat, e.lon) for e in events if e.lat is not None and e.lon is not None]
    peak = max(accumulate({"join": 1, "leave": -1}.get(event.type, 0) for event in events))
    sample = random.sample(spots, min(len(spots), _SAMPLE))
    seeds = list(dict.fromkeys(sample))[: count or max(5, math.ceil(peak / _USERS_A_SERVER))]
    centres, sampled, points = (np.array([point(*s) for s in some]) / EARTH_RADIUS_M for some in (seeds, sample, spots))
    for _ in range(15):  # k-means on the sphere; the small term keeps a centre that has no points
        sums = centres * 1e-9
        np.add.at(sums, _nearest(sampled, centres), sampled)
        centres = sums / np.linalg.norm(sums, axis=1, keepdims=True)
    nearest, reach = _nearest(points, centres), np.zeros(len(centres))
    np.maximum.at(reach, nearest, np.linalg.norm(points - centres[nearest], axis=1) * EARTH_RADIUS_M)
    model, servers = settings.model(), []
    for number, ((x, y, z), metres) in enumerate(zip(centres.tolist(), reach.tolist(), strict=True), start=1):
        # A fifth wider than needed, so that neighbours overlap and can help each other.
        radius = min(max(150, math.ceil(1.2 * metres)), settings.limits.radius_m)
        lat, lon = math.degrees(math.atan2(z, math.hypot(x, y))), math.degrees(math.atan2(y, x))
        disc = Disc(round(lat, 7), round(lon, 7), radius)
        servers.append(ServerSpec(f"s{number}", draw_capacity(random, capacity, model), disc))
    return servers
