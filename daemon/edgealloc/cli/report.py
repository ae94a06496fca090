"""The commands' answers, for people."""

import json
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

from edgealloc.core.model import ServerSpec
from edgealloc.files.inventory import plain, read_positions
from edgealloc.files.servers import Inventory
from edgealloc.settings.schema import Settings

from .common import console, counted, facts, table, warnings_about

Json = dict[str, Any]


def show(answer: Json, in_words: Callable[[Json], None], *, as_json: bool) -> None:
    print(json.dumps(answer, indent=2)) if as_json else in_words(_printable(answer))


def _printable(value: Any) -> Any:
    """Spell out whatever a terminal would obey. Labels and endpoints are users' text."""
    if isinstance(value, dict):
        return {_printable(key): _printable(each) for key, each in value.items()}
    if isinstance(value, list):
        return list(map(_printable, value))
    if isinstance(value, str):
        return "".join(char if char.isprintable() else ascii(char)[1:-1] for char in value)
    return value


def _amounts(amounts: Mapping[str, object]) -> str:
    return ", ".join(f"{name} {amount}" for name, amount in amounts.items())


def checked(settings: Settings, inventory: Inventory | None, users: Path | None) -> None:
    model = settings.model()
    rows: dict[str, object] = {"policy": settings.policy}
    for level in model.levels:
        demand = _amounts(dict(zip(model.resources, map(plain, level.demand), strict=True)))
        rows[f"level {level.name}"] = f"{demand}; QoE {level.qoe:.3f}"
    warnings = warnings_about(settings)
    if inventory is not None:
        servers, warnings = inventory.servers, warnings + inventory.warnings
        if inventory.ignored_columns:
            rows["ignored columns"] = ", ".join(inventory.ignored_columns)
        if unplaced := sum(server.disc is None for server in servers):
            rows["without a position"] = f"{counted(unplaced, 'server')}, only for users whose gateway names them"
        totals = (plain(sum(column)) for column in zip(*(server.capacity for server in servers), strict=True))
        rows["servers"] = f"{len(servers)}, with {_amounts(dict(zip(model.resources, totals, strict=True)))}"
        if (parked := sum(s.status == "parked" for s in servers)) or any(s.cost_per_hour != 1 for s in servers):
            rows["cost"] = f"{sum(s.cost_per_hour for s in servers):g} an hour with all on; {parked} parked"
        rows["seats"] = f"{sum(model.limits(s.capacity)[0] for s in servers)} at {model.levels[0].name}"
    if users is not None:
        rows["users"] = len(read_positions(users, settings.encoding, levels=[level.name for level in model.levels]))
    if not settings.rtt_ms_per_km:
        rows["note"] = (
            "rtt_ms_per_km is 0, so max_rtt_ms has no effect on users who report a position and no round trips"
        )
    console.print(facts(rows))
    for warning in warnings:
        console.print(f"warning: {warning}", soft_wrap=True)


def status(summary: Json) -> None:
    rows: dict[str, object] = {
        "role": summary["role"],
        "ready": "yes" if summary["ready"] else f"no: {summary['problem']}",
        "prefix": summary["prefix"],
        "policy": summary["policy"],
    }
    if summary.get("lag_s") is not None:
        rows["copy"] = f"{'warm' if summary['warm'] else 'not warm'}, {summary['lag_s']:.1f} s behind the leader"
    if "users" in summary:
        share = f" ({summary['served_share']:.1%} served)" if summary["users"] else ""
        rows["users"] = f"{summary['users']}{share}"
        rows["levels"] = f"{_amounts(summary['levels'])}, cloud {summary['cloud']}"
        if len(priorities := summary.get("priorities", {})) > 1:
            shares = {f"{name}:": f"{each['served'] / each['users']:.1%}" for name, each in priorities.items()}
            rows["served by priority"] = _amounts(shares)
        if summary.get("rooms"):
            rows["rooms"] = f"{summary['rooms']}, with {counted(summary['kept_seats'], 'seat')} kept"
        rows["total QoE"] = f"{summary['total_qoe']:.1f}"
        if summary.get("mean_qoe") is not None:
            rows["mean QoE"] = f"{summary['mean_qoe']:.2f}, of {summary['best_qoe']:.2f} at the best level"
        rows |= {key: summary[key] for key in ("servers", "gateways", "events", "moves", "backlog")}
        if summary.get("parked"):
            rows["parked"] = f"{summary['parked']}; the others cost {summary['cost_per_hour']:g} an hour"
        if any((health := summary.get("health", {})).values()):
            names = f" ({', '.join(summary['offline'][:10])})" if health["offline"] else ""
            held = f"; {health['held']} went together, and their users are held" if health["held"] else ""
            rows["health"] = f"{health['online']} online, {health['offline']} offline{names}{held}"
        if summary.get("unhealthy"):
            rows["unhealthy"] = ", ".join(summary["unhealthy"][:10])
        if loads := summary.get("overloaded"):
            rows["overloaded now"] = _amounts({name: f"{load:.2f}" for name, load in list(loads.items())[:10]})
        if summary.get("limited"):
            lowest = {name: f"{share:.0%}" for name, share in list(summary["usable_shares"].items())[:10]}
            rows["usable share"] = f"under 100% on {summary['limited']} of the servers: {_amounts(lowest)}"
        if factor := summary.get("demands_understated_by"):
            rows["demands"] = (
                f"look understated {factor:.1f} times on nearly all busy servers, unless those run other work too"
            )
        if summary["draining"]:
            rows["draining"] = ", ".join(f"{name} ({left} left)" for name, left in summary["draining"].items())
    console.print(facts(rows))


_CRASHES = {"crashing": "it keeps crashing", "on_trial": "on trial after repeated crashes"}


def hindrances(server: Json) -> list[str]:
    """Return what keeps a server from taking users, beside its status."""
    offline = "unhealthy" if server.get("healthy") is False else server.get("health") == "offline" and "offline"
    found = offline, server.get("leaving") and "leaving"
    return [text for text in (*found, _CRASHES.get(server.get("life", ""))) if text]


def _standing(server: Json) -> str:
    said = ", ".join([*["online"] * (server.get("health") == "online"), *hindrances(server)])
    but = "but " * (server["status"] == "up" and server.get("health") == "offline")
    return f"{server['status']}, {but}{said}" if said else server["status"]


def _load(server: Json) -> dict[str, str]:
    """Return nothing for a server that reports no load."""
    load, share = server.get("measured_load"), server.get("usable_share", 1)
    if load is None and share == 1:
        return {}
    return {"measured load": "unknown" if load is None else f"{load:.2f}", "usable share": f"{share:.0%}"}


def _place(entry: Json) -> str:
    return "the cloud" if entry["server"] is None else f"{entry['server']} at {entry['level']}"


def explanation(answer: Json) -> None:
    assignment = answer["assignment"]
    detail = assignment.get("reason") or f"QoE {assignment['qoe']}"
    word = "in" if assignment["server"] is None else "on"
    console.print(f"{answer['user']} is {word} {_place(assignment)} ({detail}), through gateway {answer['gateway']}.")
    if terms := answer.get("terms"):
        stated = (
            f"{name} {_amounts(v) if isinstance(v, dict) else str(v).removesuffix('.0')}" for name, v in terms.items()
        )
        console.print(f"Its terms: {'; '.join(stated)}.")
    if room := answer.get("room"):
        served = f"{room['served']} of {counted(room['members'], 'member')} served"
        if room["kept_seats"]:
            served += f", and {counted(room['kept_seats'], 'seat')} kept for another {max(1, room['kept_for_s']):.0f} s"
        console.print(f"Its room is on {room['server'] or 'no server'}, with {served}.")
    console.print(answer["why"])
    if answer["covering"]:
        wanted = answer["next_level"]
        servers = table("server", "status", "distance", "users", "spare", f"lacks for {wanted}" if wanted else "")
        for entry in answer["covering"]:
            named = "anywhere" if answer.get("anywhere") else "named"
            distance = named if entry["distance_m"] is None else f"{entry['distance_m']:.0f} m"
            distance += f", {entry['rtt_ms']:g} ms" if entry.get("rtt_ms") else ""
            lacks = _amounts(entry["short_by"]) or ("nothing" if wanted else "")
            if entry.get("ruled_out_by"):
                lacks = f"ruled out by {' and '.join(entry['ruled_out_by'])}"
            standing = ", ".join(filter(None, [_standing(entry), _amounts(_load(entry))]))
            servers.add_row(entry["server"], standing, distance, str(entry["users"]), _amounts(entry["free"]), lacks)
        console.print("", servers)
    if answer["history"]:
        history = table("time (UTC)", "became", "after", "because")
        for entry in answer["history"]:
            history.add_row(
                entry["at"][:23].replace("T", " "), _place(entry), entry["event"], entry.get("because") or ""
            )
        console.print("", history)


def server(details: Json) -> None:
    rows: dict[str, object] = {
        "server": details["id"],
        "status": _standing(details),
        **({"life": details["life"]} if details.get("health") and "life" in details else {}),
        "users": f"{details['users']} of at most {details['most_users']} ({_amounts(details['levels'])})",
        "waiting": f"{details['waiting']} in its coverage",
        "capacity": _amounts(details["capacity"]),
        **_load(details),
        "spare": _amounts(details["free"]),
    }
    if details.get("status_by"):
        rows["status set by"] = details["status_by"]
    if details.get("cost_per_hour", 1) != 1:
        rows["cost per hour"] = f"{details['cost_per_hour']:g}"
    if details.get("endpoint"):
        rows["endpoint"] = details["endpoint"]
    if details.get("rooms"):
        rows["rooms"] = f"{details['rooms']}, with {counted(details['kept_seats'], 'seat')} kept"
    if details.get("labels"):
        rows["labels"] = _amounts(details["labels"])
    if details.get("empties_in_s") is not None:
        rows["emptied in"] = f"{details['empties_in_s']:.0f} s" + (", held with many others" if details["held"] else "")
    console.print(facts(rows))
    if details["residents"]:
        users = table("user", "level", "could move")
        for user in details["residents"]:
            users.add_row(user["user"], user["level"], "yes" if user["can_move"] else user.get("stays_because", "no"))
        console.print("", users)


def split(settings: Settings, out: Path, parts: Mapping[str, Sequence[ServerSpec]], cut: float) -> None:
    model = settings.model()
    volumes = {name: sum(model.volume(server.capacity) for server in part) for name, part in parts.items()}
    rows = table("prefix", "servers", "capacity", "file")
    for name, part in parts.items():
        share = volumes[name] / (sum(volumes.values()) or 1)
        rows.add_row(f"{settings.prefix}/{name}", str(len(part)), f"{share:.1%}", str(out / f"{name}.csv"))
    console.print(rows)
    console.print(f"{cut:.1%} of the coverage overlap was cut. Gateways and devices need {out / 'regions.json'}.")


def reloaded(outcome: Json) -> None:
    rows: dict[str, object] = {
        "applied": ", ".join(outcome["applied"]) or "no setting differs",
        "servers edited": outcome["servers_edited"],
    }
    if outcome["need_restart"]:
        rows["need a restart"] = ", ".join(outcome["need_restart"])
    console.print(facts(rows))
