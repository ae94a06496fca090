"""What a trace holds, gathered while it is written, and said back to whoever made it."""

import math
from array import array
from collections.abc import Iterable, Iterator, Sequence
from datetime import UTC, datetime
from zoneinfo import ZoneInfo

import numpy as np
from numpy.typing import NDArray

from edgealloc.core.geometry import METRES_PER_DEGREE
from edgealloc.core.model import ServerSpec
from edgealloc_sim.offline.problem import covering_servers
from edgealloc_sim.progress import ticker

from .intake import Intake
from .trace import TraceEvent

_JUDGED = 100_000  # positions whose coverage is looked up; past it, an even sample


def duration(seconds: float) -> str:
    for unit, size in (("days", 86_400), ("h", 3600), ("min", 60)):
        if seconds >= 3 * size:
            return f"{seconds / size:,.1f} {unit}"
    return f"{seconds:.3g} s" if seconds < 10 else f"{seconds:.0f} s"


class Survey:
    """Counts a trace's users and stays, and keeps its positions."""

    def __init__(self) -> None:
        self.events = self.peak = self.stays = 0
        self.seconds = self.peak_at = 0.0
        self.users: set[str | int] = set()
        self._spots = array("d")

    def watch(self, events: Iterable[TraceEvent]) -> Iterator[TraceEvent]:
        present = 0
        with ticker("writing", "events") as tick:
            for event in events:
                self.events, self.seconds = self.events + 1, event.t
                tick(self.events)
                if event.type == "join":
                    self.users.add(event.user)
                    present, self.stays = present + 1, self.stays + 1
                    if present > self.peak:
                        self.peak, self.peak_at = present, event.t
                present -= event.type == "leave"
                if event.lat is not None and event.lon is not None:
                    self._spots.extend((event.lat, event.lon))
                yield event

    @property
    def spots(self) -> NDArray[np.float64]:
        return np.frombuffer(self._spots).reshape(-1, 2)

    def facts(self, servers: Sequence[ServerSpec]) -> dict[str, object]:
        rows: dict[str, object] = {"users": f"{len(self.users)}, at most {self.peak} at once (at {self.peak_at:.0f} s)"}
        rows["stays"] = self.stays
        if not len(spots := self.spots):
            return rows
        (south, west), (north, east) = spots.min(axis=0), spots.max(axis=0)
        degrees = min(east - west, float(np.ptp(spots[:, 1] % 360)))  # the short way round
        wide, high = degrees * math.cos(math.radians((north + south) / 2)), north - south
        km = f"{wide * METRES_PER_DEGREE / 1000:.1f} by {high * METRES_PER_DEGREE / 1000:.1f} km"
        rows["area"] = f"{km}: lat {south:.4f} to {north:.4f}, lon {west:.4f} to {east:.4f}"
        judged = spots[:: math.ceil(len(spots) / _JUDGED)].tolist()
        bare = sum(not covering for covering in covering_servers(servers, map(tuple, judged)))
        of = f"{bare} of {len(judged)}" + (" sampled" if len(judged) < len(spots) else "")
        rows["warning" if bare else "not covered"] = f"{bare / len(judged):.0%} ({of}) of the positions have no server"
        return rows


def intake_facts(intake: Intake, first: float, seconds: float) -> dict[str, object]:
    table = intake.tables[0][0]
    columns = (
        f"{field} = {table.header[i] if table.header else f'column {i + 1}'}" for field, i in table.index.items()
    )
    rows: dict[str, object] = {
        "columns": ", ".join(columns),
        "rows": f"{intake.rows}" + (f" in {len(intake.tables)} files" if intake.path.is_dir() else ""),
    }
    if table.ignored:
        rows["ignored columns"] = ", ".join(table.ignored.values())
    if intake.skipped:
        rows["skipped"] = "; ".join(
            f"{count} {'row' if count == 1 else 'rows'} {cause} ({', '.join(intake.first_skipped[cause])}"
            f"{', ...' * (count > len(intake.first_skipped[cause]))})"
            for cause, count in intake.skipped.items()
        )
    if intake.passed_over:
        rows["passed over"] = f"{len(intake.passed_over)} other files, such as {intake.passed_over[0]}"
    rows["time"] = duration(seconds)
    if intake.dated and 0 < first < 1e11:
        zone = ZoneInfo(intake.times.zone) if intake.times.zone else UTC
        rows["time"] = f"{duration(seconds)} from {datetime.fromtimestamp(first, zone):%Y-%m-%d %H:%M:%S}"
    return rows
