"""What really happened, from the decisions in a history."""

from typing import Any, cast

from edgealloc.core.plan import Motive
from edgealloc.engine.context import Cause
from edgealloc.settings.schema import Settings
from edgealloc.web.explain import cause_in_words
from edgealloc.web.waits import MOTIVES
from edgealloc_sim.offline.account import Account
from edgealloc_sim.traces.history import History, spec_of, where_of
from edgealloc_sim.traces.history_files import moment, settings_of, terms_of

from .simulation import Outcome, outcome_of, with_progress


def recorded(history: History) -> Outcome:
    """Return what the daemon's own decisions came to."""
    account, settings = Account(Settings()), Settings()
    for line in with_progress("reading", "lines", history.lines()):
        account.now, kind = line.t, line.type
        if kind == "gone":
            account.see_off(line.user)
        elif kind == "server":
            account.rent(spec_of(line, settings))
        elif kind == "settings":
            account.configure(settings := settings_of(line))
        elif kind in ("assignment", "present", "join", "move") and (user := history.users.get(line.user)) and user.seat:
            told, seat = user.told, user.seat
            account.see(line.user, (seat.server, seat.level or "") if seat.server else None, terms_of(told))
            if not seat.server:
                account.see_wait(line.user, seat.reason or "no_capacity", where_of(told), seat.waits_for or ())
    outcome = outcome_of(account)
    gaps = [{"from": moment(gap.start), "to": moment(gap.end), "why": gap.why} for gap in history.gaps]
    outcome.figures.update({"policies": history.policies, "from": moment(history.start), "to": moment(history.end)})
    outcome.figures.update(gaps=gaps, gap_s=round(history.gap_s, 3))
    outcome.figures["server_changes"] = [
        {"at": moment(at), "server": server, "status": status} for at, server, status in history.server_changes
    ]
    return outcome


def assignments_of(history: History, user: str) -> list[dict[str, Any]]:
    """Return what one user was given and why, and when it left."""
    entries: list[dict[str, Any]] = []
    for line in with_progress("reading", "lines", history.lines()):
        if line.user != user or line.type not in ("assignment", "present", "gone"):
            continue
        seat = (history.users[user].seat or line) if line.type == "present" else line
        entry = {"at": moment(history.end, "milliseconds"), "rev": seat.rev, "server": seat.server, "level": seat.level}
        entry |= {"reason": seat.reason, "left": line.type == "gone", "event": "left", "because": None}
        if line.type == "present":
            entry["event"] = "found so after a gap" if history.gaps else "found so at the start"
        elif line.type == "assignment":
            entry["event"] = line.cause and cause_in_words(Cause(*line.cause))
            entry["because"] = MOTIVES.get(cast("Motive", line.motive))
        if not (line.type == "present" and entries and entries[-1]["rev"] == seat.rev):
            entries.append(entry)
    return entries
