"""A replay's figures."""

from typing import Any

import numpy as np
from rich.table import Table

from edgealloc.cli.common import facts

from .audit import Audit
from .player import Player

Figures = dict[str, Any]


def standing(player: Player) -> Figures:
    heard, qoe = player.assignments(), {level.name: level.qoe for level in player.model.levels}
    return {
        "users": len(heard),
        "total_qoe": sum(qoe.get(a.level or "", a.qoe) for a in heard),
        "served_share": sum(a.server is not None for a in heard) / len(heard) if heard else None,
    }


class Peak:
    """The moment with most users, which matters since a table of visits ends with nobody there.

    It is measured only when every user present has been answered, and only if that happens near the true peak.
    """

    def __init__(self, player: Player) -> None:
        self._player = player
        self._most = 0
        self._best: Figures | None = None

    def look(self) -> None:
        present, tally = len(self._player.users), self._player.tally
        self._most = max(self._most, present)
        best = self._best["users"] if self._best else 0
        # Summing costs a pass over all users, so a large crowd is summed again only when it has grown.
        if len(tally.present) == present and present >= (best if present < 200 else 1.02 * best) and present:
            qoe = {level.name: level.qoe for level in self._player.model.levels}
            total = sum(qoe.get(stay.seat[1], 0) for stay in tally.present.values() if stay.seat)
            self._best = {"users": present, "total_qoe": total, "served_share": tally.served.total() / present}

    def figures(self) -> Figures:
        self.look()
        if self._best and self._best["users"] >= 0.95 * self._most:
            return {"peak": self._best}
        reason = f"at no moment near the peak of {self._most} users had all been answered; replay more slowly"
        return {"peak_left_out": reason if self._most else "the trace has no users"}


def _felt(player: Player) -> Figures:
    tally = player.tally
    if not tally.stays:
        return {}
    return {
        "changes_per_stay": tally.changes / tally.stays,
        "undone_per_stay": tally.undone / tally.stays,
        "cloud_wait_s": tally.waited_s / tally.waits if tally.waits else None,
        "served_by_priority": {
            name: tally.served[name] / users for name, users in sorted(tally.users.items()) if users
        },
    }


def figures(player: Player, seconds: float, result: Audit | None = None) -> Figures:
    listener, events = player.listener, max(player.events, 1)
    p50, p99 = (np.percentile(player.latencies, [50, 99]) * 1000).tolist() if player.latencies else (None, None)
    summary = {
        "events": player.events,
        "events_per_s": player.events / max(seconds, 1e-9),
        "latency_p50_ms": p50,
        "latency_p99_ms": p99,
        **standing(player),
        "moves_per_event": listener.moves / events,
        "level_changes_per_event": listener.level_changes / events,
        "left_unanswered": player.unanswered,
        **_felt(player),
        "errors": listener.errors,
    }
    if result is not None:
        summary["audit"] = {
            "passed": result.passed and not listener.revs_back,
            "lost": result.lost,
            "ghosts": result.ghosts,
            "broken": result.broken,
            "revs_back": listener.revs_back,
        }
    return summary


def _latency(p50: float | None, p99: float | None, unanswered: int) -> str:
    left = f"{unanswered} users left before their answers came"
    if p50 is None:
        return f"not measured: {left}" if unanswered else "no join was answered"
    return f"p50 {p50:.1f} ms, p99 {p99:.1f} ms" + (f"; {left}, and are not counted" if unanswered else "")


def shown(summary: Figures) -> Table:
    p50, p99, share = summary["latency_p50_ms"], summary["latency_p99_ms"], summary["served_share"]
    rows: dict[str, object] = {
        "events": f"{summary['events']} at {summary['events_per_s']:.0f} events/s",
        "join to assignment": _latency(p50, p99, summary["left_unanswered"]),
        "users": f"{summary['users']}" + ("" if share is None else f", {share:.1%} served"),
        "total QoE": f"{summary['total_qoe']:.1f}",
        "for each event": "{moves_per_event:.2f} moves, {level_changes_per_event:.2f} level changes".format_map(
            summary
        ),
    }
    if (peak := summary.get("peak")) and peak["users"] > summary["users"]:
        rows["near the peak"] = "{users} users, {served_share:.1%} served, total QoE {total_qoe:.1f}".format_map(peak)
    if "peak_left_out" in summary:
        rows["near the peak"] = f"not measured: {summary['peak_left_out']}"
    if "changes_per_stay" in summary:
        rows["for each stay"] = "{changes_per_stay:.2f} changes, {undone_per_stay:.3f} undone within hold_s".format_map(
            summary
        )
        if summary["cloud_wait_s"] is not None:
            rows["a wait in the cloud"] = f"{summary['cloud_wait_s']:.2f} s on average, in real time"
        if len(shares := summary["served_by_priority"]) > 1:
            rows["served by priority"] = ", ".join(f"{name}: {share:.1%}" for name, share in shares.items())
    problems = {"errors": summary["errors"]}
    if verdict := summary.get("audit"):
        problems |= {name.replace("_", " "): found for name, found in verdict.items() if name != "passed"}
        rows["audit"] = "passed" if verdict["passed"] else "FAILED"
    for name, found in problems.items():
        if found:
            rows[name] = f"{len(found)}: {'; '.join(found[:5])}{'; ...' if len(found) > 5 else ''}"
    return facts(rows)
