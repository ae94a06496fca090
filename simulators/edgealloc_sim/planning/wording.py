"""The figures in words, for the terminal and the report alike."""

import shlex
from collections.abc import Mapping
from typing import Any

from edgealloc_sim.traces.history import History, moment
from edgealloc_sim.traces.survey import duration

from .simulation import Outcome

RECORDED = "recorded"
INVENTED = "origin", "invented"  # the label of the servers that `generate` makes up
POLICIES = {
    "steady": "aims for the best experience, and changes a user's server or quality only when that is worth it",
    "qoeua": "is the default. It serves as many users as it easily can, and changes their quality freely",
    "max-qoe": "aims for the highest total quality at each moment, however many changes that takes",
    "max-served": "serves as many users as possible, however many changes that takes",
    "as-run": "is whichever policy the daemon had at the time",
}
REASONS = {  # each with its name in a key, its cause, and what helps
    "no_capacity": ("lack of capacity", "the servers in their reach were full or off", "Add capacity{at}."),
    "room_full": ("a full room", "their room's server was full", "Rent larger servers{at}: a room must fit on one."),
    "no_coverage": (
        "lack of coverage",
        "no server was in their reach",
        "Add sites: more capacity would not reach them.",
    ),
    "no_match": (
        "their terms",
        "no server had the labels or the round trip that they asked for",
        "Add servers that meet those terms, or relax them.",
    ),
    "room_elsewhere": (
        "a room that is elsewhere",
        "their room was on a server out of their reach",
        "Form rooms of users who are near the same server.",
    ),
}
_AS_GOOD = 0.95  # of the best QoE; within this, the policy with the fewest changes is picked
_WORTH_ADVICE = 0.001  # of the users' time


def percent(share: float | None) -> str:
    """A share is never rounded to all or to none."""
    if share is None:
        return "-"
    return ">99.9%" if 0.9995 <= share < 1 else "<0.1%" if 0 < share < 0.0005 else f"{share:.1%}"


def in_words(figures: Mapping[str, Any]) -> dict[str, str]:
    busiest, cloud = figures["busiest"], figures["cloud_shares"]
    delivered = figures.get("delivered_qoe")
    rows = {
        "served": percent(figures["served_share"]),
        "mean QoE": "-" if figures["mean_qoe"] is None else f"{figures['mean_qoe']:.3f}",
        **({} if delivered is None else {"mean QoE delivered in time": f"{delivered:.3f}"}),
        **({} if "gaps" in figures else {"QoE / upper bound": percent(figures["qoe_of_bound"])}),
        **{f"at level {name}": percent(share) for name, share in figures["level_shares"].items()},
        "cloud, for lack of capacity": percent(cloud["no_capacity"]),
        "cloud, for lack of coverage": percent(cloud["no_coverage"]),
        "cloud, for their terms": percent(cloud["no_match"]),
        "waits in the cloud": f"{figures['waits']}",
        "mean wait": "-" if figures["mean_wait_s"] is None else duration(figures["mean_wait_s"]),
        "changes a stay": f"{figures['changes_per_stay']:.2f}",
        "changes a stay that are soon undone": f"{figures['undone_per_stay']:.3f}",
        "cost of the servers": f"{figures['cost']:,.2f}",
    }
    if "rooms" in figures:
        rows |= {
            "cloud, as their room is full": percent(cloud["room_full"]),
            "cloud, as their room is elsewhere": percent(cloud["room_elsewhere"]),
            "rooms served whole": f"{percent(figures['rooms_served_whole'])} of {figures['rooms']:,}",
            "moves of a room": f"{figures['room_moves']:,}",
        }
    if len(figures["served_by_priority"]) > 1:
        rows |= {f"served at priority {name}": percent(share) for name, share in figures["served_by_priority"].items()}
    if busiest["users"]:
        rows["served at the busiest moment"] = f"{busiest['served']} of {busiest['users']}"
    return rows


def rows_in_words(results: Mapping[str, Outcome]) -> list[list[str]]:
    """Return a table, with its header, that has a column for each result."""
    words = [in_words(result.figures) for result in results.values()]
    return [["", *results], *([name, *(each.get(name, "") for each in words)] for name in words[0])]


def counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def headline(figures: Mapping[str, Any]) -> str:
    busiest = figures["busiest"]
    peak = f" At the busiest moment there were {counted(busiest['users'], 'user')}." if busiest["users"] > 1 else ""
    stays = counted(figures["stays"], "stay")
    return f"{stays} over {duration(figures['duration_s'])}.{peak} Shares are of the users' time."


def about_history(history: History) -> list[str]:
    said = [
        f"Recorded from {moment(history.start)} to {moment(history.end)}, under {', then '.join(history.policies)}."
    ]
    if history.gaps:
        longest, total_s = max(history.gaps, key=lambda gap: gap.end - gap.start), history.gap_s
        said.append(
            f"The figures leave out {counted(len(history.gaps), 'gap')} in the record, of {duration(total_s)} in all. "
            f"The longest began at {moment(longest.start)} ({longest.why})."
        )
    return said


def pick(results: Mapping[str, Outcome]) -> str:
    """Return the policy to run: the steadiest of those whose quality is about the best."""
    qoe = {name: each.figures.get("delivered_qoe", each.figures["mean_qoe"]) or 0 for name, each in results.items()}
    good = [name for name in results if qoe[name] >= _AS_GOOD * max(qoe.values())]
    return min(good, key=lambda name: (results[name].figures["changes_per_stay"], -qoe[name]))


def finding(results: Mapping[str, Outcome]) -> list[str]:
    """Return what a buyer of capacity should know first."""
    result = results[name := pick(results)]
    figures, cloud = result.figures, result.figures["cloud_shares"]
    if figures["served_share"] is None:
        return ["There were no users in this time."]
    top, at_top = [*figures["level_shares"].items()][-1]
    had = "Users had" if name == RECORDED else f"With the policy {name}, users would have had"
    said = [f"{had} a server for {percent(figures['served_share'])} of their time, and the best quality ({top}) for "]
    said[0] += f"{percent(at_top)}."
    if cloud[worst := max(cloud, key=cloud.get)]:
        mostly = "mostly " * (sum(map(bool, cloud.values())) > 1)
        said.append(f"For the rest they fell back on the cloud, {mostly}because {REASONS[worst][1]}.")
    if (delivered := figures.get("delivered_qoe")) is not None and delivered < figures["mean_qoe"]:
        said.append(f"Overloaded servers delivered {percent(1 - delivered / figures['mean_qoe'])} of it too late.")
    if any(INVENTED in server.labels for server in result.servers):
        said.append("These servers were invented by generate, so this says nothing yet about yours.")
    return said


def advice(results: Mapping[str, Outcome], inputs: str, ran: str | None) -> list[tuple[str, str]]:
    """Return what to do, each with a command or none. `inputs` are the arguments that name what was played."""
    result = results[name := pick(results)]
    figures, steps = result.figures, list[tuple[str, str]]()
    if figures["served_share"] is None:
        return []
    if name == RECORDED:
        steps.append(("See whether another policy would have done better.", f"edgealloc-sim simulate {inputs}"))
    elif len(results) > 1:
        served = max(results, key=lambda each: results[each].figures["served_share"])
        text = (
            f"{'Keep' if name == ran else 'Run'} the policy {name}{f' in place of {ran}' * (ran not in (None, name))}"
        )
        text += ": its quality is about the best, and no other that good changes users' server or quality less often."
        if (most := results[served].figures["served_share"]) > figures["served_share"] + 0.01:
            text += f" If serving the most users counts more, {served} serves {percent(most)}."
        steps.append((text, ""))
    if any(INVENTED in server.labels for server in result.servers):
        steps.append(("Give your own servers with --servers.", ""))
    if figures.get("delivered_qoe", figures["mean_qoe"]) < 0.99 * figures["mean_qoe"]:
        steps.append(("Have the servers report their measured load, or correct the stated figures.", ""))
    cloud, top = figures["cloud_shares"], [*figures["level_shares"]][-1]
    at = ", ".join(sorted(result.wanted, key=result.wanted.__getitem__, reverse=True)[:3])
    plan = f"edgealloc-sim plan {inputs}{f' --policy {name}' * (name in POLICIES and name != 'as-run')} --out plan.csv"
    for reason in sorted((each for each in cloud if cloud[each] >= _WORTH_ADVICE), key=cloud.get, reverse=True):
        text = f"{REASONS[reason][2].format(at=at and f', first at {at}')} That concerns {percent(cloud[reason])}"
        command = f"{plan} --served 99.9%" if reason in ("no_capacity", "room_full") else ""
        steps.append((f"{text} of users' time.{' This says how much, and where:' * bool(command)}", command))
    if cloud["no_capacity"] + cloud.get("room_full", 0) < _WORTH_ADVICE:
        text = (
            "No more capacity is needed to serve everyone in reach. This finds the least that gives the best quality:"
        )
        steps.append((text, f"{plan} --served 99% --level {shlex.quote(top)} --from-nothing"))
    return steps
