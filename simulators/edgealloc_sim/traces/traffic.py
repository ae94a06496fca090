"""What `simulate`, `plan` and `replay` play: a trace with its servers file, or a stretch of a history."""

from collections.abc import Iterator
from dataclasses import dataclass
from math import inf
from pathlib import Path

from msgspec.structs import replace

from edgealloc.core.entities import CLOUD, NEVER
from edgealloc.core.events import Resume, Review, Saved, Tick
from edgealloc.core.model import ServerSpec
from edgealloc.files.servers import read_servers
from edgealloc.settings.schema import Settings
from edgealloc.startup.load import load_settings
from edgealloc.store.history import Line
from edgealloc.system.errors import EdgeallocError
from edgealloc_sim.progress import note

from .history import History, spec_of, where_of
from .history_files import is_history, moment, settings_of, terms_of
from .trace import Described, Prompted, Reported, TraceEvent, checked_trace, servers_beside, stream_trace

AS_RUN = "as-run"  # in place of a policy: whichever one the history's daemon had at the time
_WARM_UP_S = 600


@dataclass
class Traffic:
    """A trace, with the settings and the servers to play it on."""

    path: Path
    settings: Settings
    servers: list[ServerSpec]
    levels_changed_at: float | None

    def events(self, policy: str) -> Iterator[TraceEvent]:
        """Yield the events in the order of the file, for a run under this policy."""
        return checked_trace(stream_trace(self.path), self.servers, self.settings.model())

    def sorted_events(self, policy: str) -> list[TraceEvent]:
        return sorted(self.events(policy), key=lambda event: event.t)

    def need_one_model(self) -> None:
        """Refuse a history whose levels or resources change, for what cannot follow that."""
        if self.levels_changed_at is not None:
            raise EdgeallocError(
                f"{self.path}: the levels or resources changed at {moment(self.levels_changed_at)}; "
                "keep to one side with --from or --to, or state them in --config"
            )


@dataclass
class Recorded(Traffic):
    """A history, which has been read once. Its settings and servers are the latest that it holds."""

    history: History
    wanted: dict[str, Settings]  # the settings to play with, by the text of those that were recorded
    late: list[str]  # servers that were not there at the start
    overridden: bool  # some settings differ from the recorded ones
    fixed_servers: bool  # only their outages, drains and usable shares follow the history
    unparked: bool  # as if no server had been parked

    def events(self, policy: str) -> Iterator[TraceEvent]:
        """The policy that ran first plays a while before the start, so that its timers and kept seats are under way."""
        start, known = self.history.start, {spec.id for spec in self.servers}
        warming = policy in (AS_RUN, self.history.policies[0]) and not (self.unparked or self.overridden)
        history = History(self.path, start - _WARM_UP_S * warming, self.history.end)
        settings, levels, as_recorded = None, list[str](), False
        absent = sorted(known if warming else known.intersection(self.late))
        yield from (TraceEvent(0, "server", server=name, status="removed") for name in absent)
        for line in history.lines():
            if warming and history.end > start:
                warming = False
                yield Prompted(round(line.t - (history.end - start), 3), "time", starts=True)
            if line.type in ("join", "move", "leave", "present"):
                yield _reported(line, history, levels if as_recorded else None)
            elif line.type == "settings":
                ran = settings_of(line)
                wanted = replace(self.wanted.get(str(line.settings), ran), policy=ran.policy)
                as_recorded = policy in (AS_RUN, ran.policy) and not (self.unparked or self.overridden)
                if wanted != settings:
                    settings, levels = wanted, [level.name for level in wanted.levels]
                    follow = ran.policy if policy == AS_RUN else None
                    yield Prompted(line.t, "time", settings=wanted, policy=follow, ticks_follow=as_recorded)
            elif line.type == "server" and line.server in known:
                yield self._described(line, settings or self.settings)
            elif line.type == "review" and (name := line.server):
                yield Prompted(line.t, "time", server=name, event=Review([name], pull=True, at=line.t))
            elif line.type == "time" and as_recorded:
                yield Prompted(line.t, "time", event=Tick(line.t - (line.lag_s or 0) + 0.001, at=line.t))
            elif line.type == "resume":
                yield Prompted(line.t, "time", event=Resume(at=line.t))
        yield TraceEvent(line.t, "time")

    def _described(self, line: Line, settings: Settings) -> Described:
        author, _, stage = (line.status_by or "").rpartition(": ")
        if self.unparked and (line.status == "parked" or (author.startswith("scale ") and stage != "running")):
            line = replace(line, status="up", counts_as="up")
        return Described(
            line.t,
            "server",
            server=line.server or "",
            status=line.counts_as or line.status or "up",
            spec=None if self.fixed_servers else spec_of(line, settings),
            shares=tuple(line.usable_share if each.measured else 1 for each in settings.resources.values()),
            resuming=line.resuming,
            on=line.status not in ("parked", "down", "removed"),
        )


def _reported(line: Line, history: History, levels: list[str] | None) -> Reported:
    """With `levels`, a user of an opening is to have the seat that it had."""
    opening, where, terms = line.type == "present", where_of(line), terms_of(line)
    event = Reported(line.t, "join", line.user, line.gateway or "g1", place=where, asked=terms, opening=opening)
    event.type = "leave" if line.type == "leave" else "move" if line.type == "move" else "join"
    event.terms, event.at_once, event.together = line.terms, line.at_once, line.together
    if opening and levels and (seat := history.users[line.user].seat):
        level = levels.index(seat.level) if seat.level in levels else CLOUD
        held_since = NEVER if seat.held_since is None else line.t - (history.end - seat.held_since)
        event.saved = Saved(line.user, len(history.users) - line.together, where, terms, seat.server, level, held_since)
    return event


def open_traffic(
    path: Path,
    servers: Path | None,
    config: Path | None,
    capacity: float | None,
    stretch: tuple[float, float],
    planning: bool = False,
    **flags: object,
) -> Traffic:
    """When `planning`, a history's servers are to be replaced, and any that is parked could be started."""
    if not is_history(path):
        if stretch != (-inf, inf):
            raise EdgeallocError(f"--from and --to are for a history, and {path} is none")
        path.stat()  # so that a missing trace is not told as a missing servers file
        settings = load_settings(config, **flags)
        specs = read_servers(servers or servers_beside(path), settings, any_sites=True, capacity=capacity)
        return Traffic(path, settings, specs, None)
    history, wanted, lines = History(path, *stretch, warn=note), dict[str, Settings](), dict[str, Line]()
    late, changed_at, settings, overridden = list[str](), None, Settings(), False
    for line in history.lines():
        if line.type == "settings":
            ran, model = settings_of(line), settings.model() if wanted else None
            settings = wanted[str(line.settings)] = load_settings(config, ran.deciding(), **flags)
            overridden |= replace(settings, policy=ran.policy).deciding() != ran.deciding()
            changed_at = history.end if model and model != settings.model() else changed_at
        elif line.type == "server" and line.server:
            late += [line.server] * (line.t > 0 and line.server not in lines)
            lines[line.server] = line if line.status != "removed" else lines.get(line.server, line)
    history.users = {}
    if servers:
        specs = read_servers(servers, settings, any_sites=True, capacity=capacity)
    else:
        specs = [replace(spec_of(line, settings), status="up") for line in lines.values()]
    fixed = bool(servers) or planning
    traffic = Recorded(path, settings, specs, changed_at, history, wanted, late, overridden, fixed, unparked=fixed)
    if fixed:
        traffic.need_one_model()
    return traffic
