"""Losses as functions of the logits: value, gradient, curvature and conjugate."""

from torchsketch.losses.base import Loss
from torchsketch.losses.nonsmooth import Absolute, CVaR, Hinge, Max
from torchsketch.losses.smooth import CrossEntropy, Huber, Logistic, OneHotSquared, ReLU, Squared, SquaredHinge
from torchsketch.ops.checks import one_of

LOSSES: dict[str, Loss] = {
    "cross_entropy": CrossEntropy(),
    "logistic": Logistic(),
    "squared_hinge": SquaredHinge(),
    "hinge": Hinge(),
    "one_hot_squared": OneHotSquared(),
    "squared": Squared(),
    "huber": Huber(),
    "relu": ReLU(),
    "absolute": Absolute(),
    "max": Max(),
    "cvar": CVaR(),
}


def resolve_loss(loss: str | Loss) -> Loss:
    return loss if isinstance(loss, Loss) else LOSSES[one_of("loss", loss, LOSSES)]
