"""Classes without rows, or without weight, which a softmax with a bias would drive to a bias of −∞.

Their weights are zero at that limit, and the other classes' are those of the problem without them. So they are left out
of the fit, and come back afterwards with a bias that is just low enough not to matter.
"""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchsketch.backend.group import Group
from torchsketch.backend.transfers import send
from torchsketch.inputs.targets import LabelEncoding, Targets


@dataclass(frozen=True)
class EmptyClasses:
    declared: LabelEncoding  # with all classes
    kept: Tensor  # the places of those that have weight, on the host

    @property
    def count(self) -> int:
        return self.declared.outputs - len(self.kept)

    def left_out_of(self, targets: Targets, stand_in: int) -> Targets:
        """Return the targets of the smaller problem, in which a row of an empty class has the label `stand_in`."""
        places = self.kept.new_full((self.declared.outputs + 1,), stand_in)  # the last is for a label of −1
        places[self.kept] = torch.arange(len(self.kept))
        classes = [(self.declared.classes or [])[place] for place in self.kept.tolist()]
        return replace(
            targets,
            encoding=replace(self.declared, outputs=len(classes), classes=classes),
            truth=places[targets.truth],
            class_factors=None if targets.class_factors is None else targets.class_factors[self.kept.numpy()],
            soft=None if targets.soft is None else targets.soft[:, self.kept],
            soft_factors=None if targets.soft_factors is None else targets.soft_factors[self.kept],
        )

    def put_back(self, values: Tensor, below: float = 0) -> Tensor:
        """Return `values` (kept, …) with a row for each empty class, which lies so far `below` their mean."""
        whole = (values.mean(0) - below).expand(self.declared.outputs, *values.shape[1:]).clone()
        whole[send(self.kept, values.device)] = values
        return whole

    def depth(self, cost: float) -> float:
        """Return how far below the mean logit the empty classes must lie, to add at most `cost` to each row's loss.

        By Jensen's inequality, the others' exponentials sum to at least their number times that of their mean.
        """
        return math.log(self.count / (len(self.kept) * cost))


def find_empty_classes(targets: Targets, group: Group) -> EmptyClasses | None:
    shares = group.host_all_reduce(targets.shares())
    if targets.soft_factors is not None:
        shares = shares * targets.soft_factors
    return None if shares.all() else EmptyClasses(targets.encoding, shares.nonzero()[:, 0])
