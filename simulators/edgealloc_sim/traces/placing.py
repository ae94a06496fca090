"""Servers for data that came without any: at the centres of its clusters, wide enough to cover them."""

import math
from random import Random

import numpy as np
from numpy.typing import NDArray

from edgealloc.core.geometry import EARTH_RADIUS_M
from edgealloc.core.model import Disc, ServerSpec
from edgealloc.settings.schema import Settings
from edgealloc_sim.cities import draw_capacity

from .survey import Survey

_SAMPLE = 10_000
_USERS_A_SERVER = 8  # as in the paper's base setting


def _nearest(points: NDArray[np.float64], centres: NDArray[np.float64]) -> NDArray[np.intp]:
    chunks = np.array_split(points, len(points) // 2000 + 1)
    return np.concatenate([(chunk @ centres.T).argmax(axis=1) for chunk in chunks])


def _unit_vectors(spots: NDArray[np.float64]) -> NDArray[np.float64]:
    lats, lons = np.radians(spots).T
    return np.column_stack([np.cos(lats) * np.cos(lons), np.cos(lats) * np.sin(lons), np.sin(lats)])


def place_servers(
    survey: Survey, count: int | None, capacity: float | None, settings: Settings, random: Random
) -> list[ServerSpec]:
    spots = survey.spots
    sample = [tuple(spots[index]) for index in random.sample(range(len(spots)), min(len(spots), _SAMPLE))]
    seeds = list(dict.fromkeys(sample))[: count or max(5, math.ceil(survey.peak / _USERS_A_SERVER))]
    centres, sampled = _unit_vectors(np.array(seeds)), _unit_vectors(np.array(sample))
    for _ in range(15):  # k-means on the sphere; the small term keeps a centre that has no points
        sums = centres * 1e-9
        np.add.at(sums, _nearest(sampled, centres), sampled)
        centres = sums / np.linalg.norm(sums, axis=1, keepdims=True)
    reach = np.zeros(len(centres))
    for points in map(_unit_vectors, np.array_split(spots, len(spots) // 100_000 + 1)):
        nearest = _nearest(points, centres)
        np.maximum.at(reach, nearest, np.linalg.norm(points - centres[nearest], axis=1) * EARTH_RADIUS_M)
    model, servers = settings.model(), []
    for number, ((x, y, z), metres) in enumerate(zip(centres.tolist(), reach.tolist(), strict=True), start=1):
        # A fifth wider than needed, so that neighbours overlap and can help each other.
        radius = min(max(150, math.ceil(1.2 * metres)), settings.limits.radius_m)
        lat, lon = math.degrees(math.atan2(z, math.hypot(x, y))), math.degrees(math.atan2(y, x))
        disc = Disc(round(lat, 7), round(lon, 7), radius)
        servers.append(ServerSpec(f"s{number}", draw_capacity(random, capacity, model), disc))
    return servers
