"""Balanced regions that cut little coverage overlap.

The servers are halved again and again. Each halving sweeps a straight line across them in many
directions, keeps the balanced cut with the least overlap, and then lets single servers cross it.
"""

import math
from collections.abc import Sequence
from pathlib import Path

import msgspec
import numpy as np
from numpy.typing import NDArray
from scipy.spatial import KDTree

from edgealloc.core.geometry import point
from edgealloc.core.model import Model, ServerSpec
from edgealloc.files.servers import write_servers
from edgealloc.protocol.topics import id_problem
from edgealloc.settings.schema import Settings
from edgealloc.system.errors import EdgeallocError

from .routing import RegionsFile, describe

Floats = NDArray[np.float64]
Indexes = NDArray[np.intp]
_IMBALANCE = 0.08  # of a region's capacity, over all halvings
_DIRECTIONS = 36


def _lens(a: float, b: float, distance: float) -> float:
    """Return the area that two discs share."""
    if distance <= abs(a - b):
        return math.pi * min(a, b) ** 2
    area = 0.0
    for own, other in ((a, b), (b, a)):
        angle = math.acos(max(-1.0, min(1.0, (distance**2 + own**2 - other**2) / (2 * distance * own))))
        area += own**2 * (angle - math.sin(2 * angle) / 2)
    return area


def _overlaps(points: Floats, radii: list[float]) -> tuple[Indexes, Floats]:
    """Return the pairs of discs that overlap, and their shared areas."""
    places, pairs, areas = points.tolist(), [], []
    # The larger of two discs finds the other, whose centre is then within twice its own radius.
    for i, near in enumerate(KDTree(points).query_ball_point(points, 2 * np.array(radii))):
        for j in near:
            if (radii[j], j) < (radii[i], i) and (distance := math.dist(places[i], places[j])) < radii[i] + radii[j]:
                pairs.append((i, j))
                areas.append(_lens(radii[i], radii[j], distance))
    return np.array(pairs, dtype=np.intp).reshape(-1, 2), np.array(areas)


def _halve(
    points: Floats, weights: Floats, pairs: Indexes, areas: Floats, parts: tuple[int, int], slack: float
) -> NDArray[np.bool_]:
    """Return which servers go to the first of two sides, which will become so many regions each."""
    count, target = len(points), weights.sum() * parts[0] / sum(parts)
    centred = points - points.mean(axis=0)
    plane = centred @ np.linalg.eigh(centred.T @ centred)[1][:, 1:]
    best, side = (math.inf, math.inf, math.inf), np.zeros(count, dtype=bool)
    for angle in np.linspace(0, 2 * math.pi, _DIRECTIONS, endpoint=False):
        order = np.argsort(plane @ (math.cos(angle), math.sin(angle)), kind="stable")
        place = np.argsort(order)
        ends = np.sort(place[pairs], axis=1)
        cuts = np.cumsum(np.bincount(ends[:, 0], areas, count) - np.bincount(ends[:, 1], areas, count)).round(3)
        misses = np.abs(np.cumsum(weights[order]) - target) / target
        allowed = slice(parts[0] - 1, count - parts[1])
        keys = np.maximum(misses - slack, 0)[allowed], cuts[allowed], misses[allowed]
        last = int(np.lexsort(keys[::-1])[0])
        score = float(keys[0][last]), float(keys[1][last]), float(keys[2][last])
        if score < best:
            best, side = score, place < last + parts[0]
    for _ in range(min(count, 200)):
        crossing = np.where(side[pairs[:, 0]] != side[pairs[:, 1]], areas, -areas)
        gains = np.bincount(pairs[:, 0], crossing, count) + np.bincount(pairs[:, 1], crossing, count)
        balanced = np.abs(weights[side].sum() + np.where(side, -weights, weights) - target) <= slack * target
        spare = np.where(side, side.sum() > parts[0], (~side).sum() > parts[1])
        gains = np.where(balanced & spare, gains, 0)
        if gains.max() <= 1e-3:
            break
        side[gains.argmax()] ^= True
    return side


def split_servers(servers: Sequence[ServerSpec], regions: int, model: Model) -> tuple[list[list[ServerSpec]], float]:
    """Return the regions, balanced by capacity, and the share of pairwise overlap area between them."""
    if regions > len(servers):
        raise EdgeallocError(f"cannot make {regions} regions from {len(servers)} servers")
    discs = [server.disc for server in servers if server.disc]
    points = np.array([point(disc.lat, disc.lon) for disc in discs])
    weights = np.array([model.volume(server.capacity) for server in servers]) + 1e-9
    pairs, areas = _overlaps(points, [disc.radius_m for disc in discs])
    slack = _IMBALANCE / max(1, math.ceil(math.log2(regions)))
    labels = np.zeros(len(servers), dtype=int)
    pending = [(np.arange(len(servers)), 0, regions)]
    while pending:
        members, first, count = pending.pop()
        labels[members] = first
        if count > 1:
            local = np.full(len(servers), -1)
            local[members] = np.arange(len(members))
            inside = (local[pairs] >= 0).all(axis=1)
            parts = count // 2, count - count // 2
            side = _halve(points[members], weights[members], local[pairs[inside]], areas[inside], parts, slack)
            pending += [(members[side], first, parts[0]), (members[~side], first + parts[0], parts[1])]
    cut = areas[labels[pairs[:, 0]] != labels[pairs[:, 1]]].sum() / (areas.sum() or 1)
    return [[servers[i] for i in np.flatnonzero(labels == label).tolist()] for label in range(regions)], float(cut)


def write_regions(
    folder: Path, parts: Sequence[Sequence[ServerSpec]], names: Sequence[str], settings: Settings
) -> None:
    if len(set(names)) != len(parts) or len(names) != len(parts):
        raise EdgeallocError(f"--names: give {len(parts)} different names")
    for name in names:
        # Under these three names, a region's topics would match those of a daemon on the bare prefix.
        if problem := "is a level of other topics" if name in ("users", "gateways", "servers") else id_problem(name):
            raise EdgeallocError(f"--names: {name!r} {problem}")
    folder.mkdir(parents=True, exist_ok=True)
    regions = []
    for name, part in zip(names, parts, strict=True):
        write_servers(folder / f"{name}.csv", part, settings.model())
        regions.append(describe(f"{settings.prefix}/{name}", part))
    (folder / "regions.json").write_bytes(
        msgspec.json.format(msgspec.json.encode(RegionsFile(regions, settings.rtt_ms_per_km))) + b"\n"
    )
