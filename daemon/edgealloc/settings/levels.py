"""From the levels that the settings state to the core's model, and the paper's levels, which are the default."""

import math
from collections.abc import Sequence
from typing import Annotated

from msgspec import Meta, Struct

from edgealloc.core.model import MAX_AMOUNT, RTT_LOSS, Level, Model, RttLoss, exact


class Curve(Struct, frozen=True):
    """The paper's logistic curve from a level's mean normalised demand to its QoE, for levels that state none."""

    maximum: Annotated[float, Meta(gt=0, le=1e4)] = 5.0
    alpha: Annotated[float, Meta(gt=0, le=MAX_AMOUNT)] = 1.5
    beta: Annotated[float, Meta(ge=-MAX_AMOUNT, le=MAX_AMOUNT)] = 2.0

    def qoe(self, mean_demand: float) -> float:
        return self.maximum / (1 + math.exp(min(-self.alpha * (mean_demand - self.beta), 700.0)))


def make_model(
    scales: dict[str, float], levels: Sequence[tuple[str, Sequence[float], float | None]], curve: Curve
) -> Model:
    """Build a model from each resource's scale and each level's name, demands and stated QoE."""
    built = []
    for name, demand, stated in levels:
        mean = sum(need / scale for need, scale in zip(demand, scales.values(), strict=True)) / len(scales)
        built.append(Level(name, tuple(map(exact, demand)), curve.qoe(mean) if stated is None else stated))
    return Model(tuple(scales), tuple(scales.values()), tuple(built))


PAPER_RESOURCES = ("cpu", "ram", "storage", "bandwidth")
PAPER_LEVELS = (("W1", (1, 2, 1, 2), None), ("W2", (2, 3, 3, 4), None), ("W3", (5, 7, 6, 6), None))
PAPER_MODEL = make_model(dict.fromkeys(PAPER_RESOURCES, 1.0), PAPER_LEVELS, Curve())


def usual_rtt_loss(model: Model) -> RttLoss:
    """Return the default table, on the scale of this model's QoE."""
    scale = model.levels[-1].qoe / PAPER_MODEL.levels[-1].qoe
    return tuple((ms, loss * scale) for ms, loss in RTT_LOSS)
