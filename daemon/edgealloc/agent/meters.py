"""Where a load is read from: the CPU, or a metric on a Prometheus page."""

import math
import re
import time
from collections.abc import Awaitable, Callable
from pathlib import Path

import aiohttp
import psutil
from prometheus_client.parser import text_string_to_metric_families
from prometheus_client.samples import Sample

# Returns the load, or None if it needs a second look. It raises one of `UNREADABLE` if there is none to be had.
Meter = Callable[[aiohttp.ClientSession], Awaitable[float | None]]
UNREADABLE = (aiohttp.ClientError, OSError, ValueError, OverflowError)
_PAGE_BYTES = 32 * 1024 * 1024


class _Rate:
    """How fast one total grows against another, from one look to the next."""

    def __init__(self) -> None:
        self._last = (math.inf, math.inf)

    def since_last(self, total: float, base: float) -> float | None:
        (last_total, last_base), self._last = self._last, (total, base)
        # A total that has fallen was reset, as by a restart.
        return (total - last_total) / (base - last_base) if total >= last_total and base > last_base else None


class CpuMeter:
    """The busy share of the tightest CPU quota that this process is under, or else of the machine."""

    def __init__(self, root: Path = Path("/")) -> None:
        self._root, self._rate = root, _Rate()
        self._group: Path | None = None

    async def __call__(self, _: object = None) -> float | None:
        cores, group = min(self._quotas(), default=(0.0, None))  # looked up each time, since a container can be resized
        if group != self._group:
            self._group, self._rate = group, _Rate()
        if group is not None:
            rate = self._rate.since_last(self._used_s(group), time.monotonic())
            return rate and rate / cores
        times = psutil.cpu_times()._asdict()
        total = sum(seconds for kind, seconds in times.items() if not kind.startswith("guest"))  # which `user` includes
        return self._rate.since_last(total - times["idle"] - times.get("iowait", 0), total)

    def _quotas(self) -> list[tuple[float, Path]]:
        """Return each cgroup above this process that has a quota, with that quota in cores."""
        membership, found = self._root / "proc/self/cgroup", []
        for line in membership.read_text().splitlines() if membership.exists() else ():
            _, controllers, path = line.split(":", 2)
            if controllers and "cpu" not in controllers.split(","):
                continue
            # A container sees its own group as the top, whatever the path says.
            top, own = self._root / "sys/fs/cgroup" / ("cpu" if controllers else ""), Path(path.lstrip("/"))
            names = ("cpu.cfs_quota_us", "cpu.cfs_period_us") if controllers else ("cpu.max",)
            for group in (top / part for part in (own, *own.parents)):
                if (group / names[0]).exists():
                    quota, period = " ".join((group / name).read_text() for name in names).split()
                    if quota not in ("max", "-1"):
                        found.append((int(quota) / int(period), group))
        return found

    def _used_s(self, group: Path) -> float:
        if (group / "cpu.max").exists():
            return int((group / "cpu.stat").read_text().partition("usage_usec ")[2].partition("\n")[0]) / 1e6
        mounts = self._root / "sys/fs/cgroup"  # version 1 counts in a tree of its own
        return int((mounts / "cpuacct" / group.relative_to(mounts / "cpu") / "cpuacct.usage").read_text()) / 1e9


def _samples(line: str) -> list[Sample]:
    try:
        return [sample for family in text_string_to_metric_families(line) for sample in family.samples]
    except (ValueError, IndexError):
        raise ValueError(f"{line[:80]!r} is not in Prometheus's format") from None


class PageMeter:
    """The sum of a gauge's series, or the growth a second of a counter's, as a share of its value at saturation."""

    def __init__(self, url: str, metric: str, full: float) -> None:
        """The metric is a name, with any labels that its series must have, as in `busy{gpu="0"}`."""
        if len(wanted := _samples(f"{metric} 0")) != 1:
            raise ValueError(f"{metric!r} is not the name of a metric")
        self._url, self._name, self._labels, self._full = url, wanted[0].name, wanted[0].labels, full
        self._family, self._rate = re.sub("_(total|sum|count)$", "", self._name), _Rate()

    async def __call__(self, session: aiohttp.ClientSession) -> float | None:
        page = bytearray()
        async with session.get(self._url, headers={"Accept": "text/plain"}, allow_redirects=False) as reply:
            if reply.status != 200:
                raise ValueError(f"its page answers {reply.status}")
            async for part in reply.content.iter_any():
                page += part
                if len(page) > _PAGE_BYTES:
                    raise ValueError(f"its page is over {_PAGE_BYTES} bytes long")
        return self.read(page.decode("utf-8-sig", "replace"))

    def read(self, page: str) -> float | None:
        lines = [line.strip() for line in page.split("\n") if self._family in line]  # a page can have 100,000 others
        series = [sample for line in lines if line.startswith(self._name) for sample in _samples(line)]
        values = [s.value for s in series if s.name == self._name and self._labels.items() <= s.labels.items()]
        if not values:
            raise ValueError(f"its page has no {self._name}" + " with those labels" * bool(self._labels))
        if not 0 <= (total := sum(values)) < math.inf:
            raise ValueError(f"{self._name} is {total}")
        value = self._rate.since_last(total, time.monotonic()) if self._counts(lines) else total
        return value and value / self._full

    def _counts(self, lines: list[str]) -> bool:
        """Whether the metric only ever grows: a counter, or the sum or count of a summary or histogram."""
        types = {words[2]: words[3] for words in map(str.split, lines) if words[:2] == ["#", "TYPE"] and words[3:]}
        kind = types.get(self._name) or types.get(self._family) or ("counter" if self._name.endswith("_total") else "")
        return kind in ("counter", "summary", "histogram")
