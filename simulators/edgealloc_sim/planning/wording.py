"""A simulation's figures in words, for the terminal and the report alike."""

from collections.abc import Mapping
from typing import Any

from edgealloc_sim.traces.survey import duration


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
        "QoE / upper bound": percent(figures["qoe_of_bound"]),
        **{f"at level {name}": percent(share) for name, share in figures["level_shares"].items()},
        "cloud, for lack of capacity": percent(cloud["no_capacity"]),
        "cloud, for lack of coverage": percent(cloud["no_coverage"]),
        "cloud, for their terms": percent(cloud["no_match"]),
        "waits in the cloud": f"{figures['waits']}",
        "mean wait": "-" if figures["mean_wait_s"] is None else duration(figures["mean_wait_s"]),
        "changes a stay": f"{figures['changes_per_stay']:.2f}",
        "changes a stay that are soon undone": f"{figures['undone_per_stay']:.3f}",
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


def headline(figures: Mapping[str, Any]) -> str:
    busiest = figures["busiest"]
    peak = (
        f" The busiest moment is at {duration(busiest['t'])}, with {busiest['users']} users."
        if busiest["users"]
        else ""
    )
    return f"{figures['stays']:,} stays over {duration(figures['duration_s'])}.{peak} Shares are of the users' time."
