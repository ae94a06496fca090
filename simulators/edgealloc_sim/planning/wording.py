"""The figures in words, for the terminal and the report alike."""

import shlex
from collections.abc import Mapping
from typing import Any, NamedTuple

from edgealloc.cli.common import counted
from edgealloc.core.policies import POLICIES
from edgealloc_sim.traces.history import History
from edgealloc_sim.traces.history_files import moment
from edgealloc_sim.traces.survey import duration
from edgealloc_sim.traces.traffic import AS_RUN

from .simulation import Outcome

RECORDED = "recorded"
INVENTED = "origin", "invented"  # the label of the servers that `generate` makes up
WHAT_POLICIES_DO = {
    "steady": "aims for the best experience, and changes a user's server or quality only when that is worth it",
    "qoeua": "is the default. It serves as many users as it easily can, and changes their quality freely",
    "max-qoe": "aims for the highest total quality at each moment, however many changes that takes",
    "max-served": "serves as many users as possible, however many changes that takes",
    AS_RUN: "is whichever policy the daemon had at the time",
}
REASONS = {  # for the cloud, each as a name and as a clause
    "no_capacity": ("lack of capacity", "the servers in their reach were full or off"),
    "room_full": ("a full room", "their room's server was full"),
    "no_coverage": ("lack of coverage", "no server was in their reach"),
    "no_match": ("their terms", "no server had the labels or the round trip that they asked for"),
    "room_elsewhere": ("a room that is elsewhere", "their room was on a server out of their reach"),
}
_REMEDIES = {  # where capacity does not help
    "no_coverage": "Add sites where no server reaches the users.",
    "no_match": "Add servers with the labels and round trips that users ask for, or let them ask for less.",
    "room_elsewhere": "Form rooms of users who are near the same server.",
}
_AS_GOOD = 0.95  # of the best QoE; within this, the policy with the fewest changes is picked
_WORTH_ADVICE = 0.001  # of the users' time


class Step(NamedTuple):
    """Something to do."""

    text: str
    command: str = ""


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
        "cost of the servers in this time": f"{figures['cost']:,.2f}",
    }
    if "starts" in figures:
        rows |= {"cost with all on": f"{figures['cost_all_on']:,.2f}", "starts": f"{figures['starts']:,}"}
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


def headline(figures: Mapping[str, Any], history: History | None) -> str:
    busiest = figures["busiest"]
    at = moment(history.wall(busiest.get("t", 0))) if history else duration(busiest.get("t", 0))
    peak = f" The busiest moment is at {at}, with {counted(busiest['users'], 'user')}." if busiest["users"] else ""
    stays = counted(figures["stays"], "stay")
    return f"{stays} in {duration(figures['duration_s'])}.{peak} Shares are of the users' time."


def about_history(history: History) -> list[str]:
    said = [
        f"Recorded from {moment(history.start)} to {moment(history.end)}, under {', then '.join(history.policies)}."
    ]
    if history.gaps:
        longest, total_s = max(history.gaps, key=lambda gap: gap.end - gap.start), history.gap_s
        said.append(
            f"The record has {counted(len(history.gaps), 'gap')} of {duration(total_s)} in all, which is left out. "
            f"The longest began at {moment(longest.start)} ({longest.why})."
        )
    return said


def _policies(results: Mapping[str, Outcome]) -> dict[str, Outcome]:
    return {name: each for name, each in results.items() if name not in (AS_RUN, RECORDED)}


def pick(results: Mapping[str, Outcome]) -> str:
    """Return the policy to run: the steadiest of those whose quality is about the best."""
    results = _policies(results) or {name: each for name, each in results.items() if name == AS_RUN} or results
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
    served = percent(figures["served_share"])
    said = [f"{had} a server for {served} of their time, and the best quality ({top}) for {percent(at_top)}."]
    if cloud[worst := max(cloud, key=cloud.get)]:
        mostly, away = "mostly " * (sum(map(bool, cloud.values())) > 1), percent(sum(cloud.values()))
        said.append(f"For {away} they had to fall back on the cloud, {mostly}because {REASONS[worst][1]}.")
    if "starts" in figures:
        said.append(f"Scaled, the servers cost {figures['cost']:,.2f}; always on, {figures['cost_all_on']:,.2f}.")
    if name != RECORDED and (real := results.get(RECORDED)):
        at_top = percent(real.figures["level_shares"].get(top))
        said.append(f"In fact they had a server for {percent(real.figures['served_share'])}, and {top} for {at_top}.")
    if (delivered := figures.get("delivered_qoe")) is not None and delivered < figures["mean_qoe"]:
        said.append(f"Overloaded servers delivered {percent(1 - delivered / figures['mean_qoe'])} of it too late.")
    if _is_invented(result):
        said.append("These servers and their capacities were invented, so this says nothing yet about yours.")
    return said


def advice(results: Mapping[str, Outcome], inputs: str, history: History | None) -> list[Step]:
    """Return what to do. `inputs` are the arguments that name what was played."""
    result = results[name := pick(results)]
    figures, steps = result.figures, list[Step]()
    if figures["served_share"] is None:
        return []
    if _is_invented(result):
        steps.append(Step("Give your own servers with --servers, and run this again."))
    if len(_policies(results)) > 1:
        steps.append(Step(_which_policy(_policies(results), name, history.policies[-1] if history else None)))
    if figures.get("delivered_qoe", figures["mean_qoe"]) < 0.99 * figures["mean_qoe"]:
        steps.append(Step("Have the servers report their measured load, or correct the stated figures."))
    if "starts" in figures:  # with servers switched off, a wait does not show that there are too few
        text = "To shorten waits, raise --spare. This tells whether you have enough servers at all:"
        return [*steps, Step(text, f"edgealloc-sim simulate {inputs}")]
    cloud, top = figures["cloud_shares"], [*figures["level_shares"]][-1]
    plan = f"edgealloc-sim plan {inputs}{f' --policy {name}' * (name in POLICIES)} --out plan.csv"
    if (lack := cloud["no_capacity"] + cloud.get("room_full", 0)) >= _WORTH_ADVICE:
        at = ", ".join(sorted(result.wanted, key=result.wanted.__getitem__, reverse=True)[:3])
        if history and history.has_parked:
            steps.append(Step("Some servers were parked. Start them sooner: if scale does that, raise its --spare."))
        text = f"Add capacity{at and f', first at {at}'}. Users lacked it for {percent(lack)} of their time."
        steps.append(Step(f"{text} This says how much, and where:", f"{plan} --served {99 if lack > 0.02 else 100}%"))
    else:
        text = "Add no capacity for the sake of serving more. This finds the least that gives the best quality:"
        steps.append(Step(text, f"{plan} --served 99% --level {shlex.quote(top)} --from-nothing"))
        text = "See what it would save to switch servers off while they are not needed:"
        steps.append(Step(text, f"edgealloc-sim simulate {inputs} --scale --level {shlex.quote(top)}"))
    for reason, remedy in _REMEDIES.items():
        if cloud.get(reason, 0) >= _WORTH_ADVICE:
            steps.append(Step(f"{remedy} That concerns {percent(cloud[reason])} of users' time."))
    if name == RECORDED:
        steps.append(Step("See whether another policy would have done better:", f"edgealloc-sim simulate {inputs}"))
    return steps


def _which_policy(results: Mapping[str, Outcome], name: str, ran: str | None) -> str:
    text = f"{'Keep' if name == ran else 'Run'} the policy {name}" + f" in place of {ran}" * (ran not in (None, name))
    text += (
        ". A policy is the rule by which the servers are shared out. Of those with about the best quality, this one "
        f"changes a user's server or quality least often: {results[name].figures['changes_per_stay']:.1f} times a stay."
    )
    shares = {each: result.figures["served_share"] for each, result in results.items()}
    if shares[most := max(shares, key=shares.__getitem__)] > shares[name] + 0.01:
        text += f" If serving the most users counts more, {most} serves them for {percent(shares[most])} of their time."
    return text


def _is_invented(result: Outcome) -> bool:
    return any(INVENTED in server.labels for server in result.servers)
