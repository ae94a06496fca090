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


def shown(summary: Figures) -> Table:
    p50, p99, share = summary["latency_p50_ms"], summary["latency_p99_ms"], summary["served_share"]
    rows: dict[str, object] = {
        "events": f"{summary['events']} at {summary['events_per_s']:.0f} events/s",
        "join to assignment": "no join was answered" if p50 is None else f"p50 {p50:.1f} ms, p99 {p99:.1f} ms",
        "users": f"{summary['users']}" + ("" if share is None else f", {share:.1%} served"),
        "total QoE": f"{summary['total_qoe']:.1f}",
        "for each event": "{moves_per_event:.2f} moves, {level_changes_per_event:.2f} level changes".format_map(
            summary
        ),
    }
    if (peak := summary.get("peak")) and peak["users"] > summary["users"]:
        rows["near the peak"] = "{users} users, {served_share:.1%} served, total QoE {total_qoe:.1f}".format_map(peak)
    problems = {"errors": summary["errors"]}
    if verdict := summary.get("audit"):
        problems |= {name.replace("_", " "): found for name, found in verdict.items() if name != "passed"}
        rows["audit"] = "passed" if verdict["passed"] else "FAILED"
    for name, found in problems.items():
        if found:
            rows[name] = f"{len(found)}: {'; '.join(found[:5])}{'; ...' if len(found) > 5 else ''}"
    return facts(rows)
