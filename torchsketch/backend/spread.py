"""How widely rows spread, when a few columns may be in a far larger unit than the rest."""

import math

import torch
from torch import Tensor

_WIDE = 20  # times the variance of an ordinary column


def ordinary_variances(variances: Tensor) -> Tensor:
    """Return the variances, with each of the few that are far larger than the rest replaced by an ordinary one.

    A few is 2√d of the d columns that vary, and at most half. The widest of the others is the ordinary one.
    """
    varying = int((variances > 0).sum())
    if not varying:
        return variances
    ordinary = variances.topk(min(int(2 * math.sqrt(varying)), varying // 2) + 1).values[-1]
    return torch.where(variances > _WIDE * ordinary, ordinary, variances)
