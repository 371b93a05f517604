"""The search for l2: a walk from strong to weak values, and the choice among them. Every route serves this one."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple, TypeVar

import numpy as np
import torch
from torch import Tensor

from torchsketch.data.targets import Targets
from torchsketch.fit.report import Candidate
from torchsketch.fit.scoring import Scorer

PATH_TOL = 0.03  # the gap to which each value is solved; below it a held-out score no longer moves
_RECENT = 6  # values, whose held-out logits are kept beside those of the best so far
_FLAT = 1e-3  # a held-out loss that changes by less than this share has not changed
_NEAR = 0.02  # probabilities are good if their log loss is within this share of the least
_PULL = 2  # over the number of rows: the cost of each decade from the default, which keeps few rows from misleading


@dataclass(frozen=True, kw_only=True)
class Rules:
    """What one search tries, and how it chooses."""

    values: Sequence[float] | None  # the user's, which are all tried; None searches around the default
    default: Sequence[float]  # one, or one for each output
    prefers_default: bool  # whether a value's distance from the default counts against it
    guards_probabilities: bool  # whether the choice must have a good loss, as well as the best score
    rows: int  # or groups
    keeps_logits: bool = False  # for fitting probabilities

    def grid(self) -> list[float]:
        """Half decades around the default, and whole ones far from it."""
        if self.values is not None:
            return sorted(set(self.values), reverse=True)
        top = round(2 * math.log10(max(self.default) / min(self.default))) + 4
        return [min(self.default) * 10 ** (half / 2) for half in (top + 4, top + 2, *range(top, -7, -1), -8, -10, -12)]


@dataclass
class Search:
    """The values tried so far, strongest first. `chosen` is set once the search has ended.

    A value's `scores` are its score, that score's standard error, and its loss: (3, 1), or (3, k) if each output
    chooses for itself.
    """

    path: tuple[Candidate, ...] = ()
    scores: list[np.ndarray] = field(default_factory=list)
    chosen: tuple[float, ...] | None = None
    logits: dict[float, Tensor] = field(default_factory=dict)  # held out (k, n), of the values likely to be chosen
    targets: Targets | None = None  # of the same rows

    @property
    def leader(self) -> float | None:
        return max(self.path, key=lambda entry: (entry.score, -entry.loss)).l2 if self.path else None

    def _table(self) -> np.ndarray:
        return np.stack(self.scores, 1)

    def is_past_the_peak(self, rules: Rules) -> bool:
        """Return whether the two weakest values so far improved neither the score nor the loss.

        Under a strong penalty the weights are near zero and all values score alike. So the search goes at least as far
        as the default, and until the loss has changed. A better score counts only at a value that could be chosen.
        """
        if len(self.path) < 3 or self.path[-1].l2 > min(rules.default):
            return False
        score, _, loss = self._table()
        least = loss[:-2].min(0)
        score = np.where(self._judged(rules, len(self.path))[2], score, -np.inf)
        improved = (loss[-2:].min(0) < least - _FLAT * abs(least)) | (score[-2:].max(0) > score[:-2].max(0))
        has_changed = np.ptp(loss, axis=0) > _FLAT * abs(least)
        return bool((has_changed & ~improved).all())

    def _judged(self, rules: Rules, count: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the first `count` values' scores and losses as the rules weigh them, and which may be chosen."""
        values = np.array([entry.l2 for entry in self.path[:count]])
        score, _, loss = self._table()[:, :count]
        decades = abs(np.log10(values[:, None] / np.array(rules.default)))
        pull, allowed = _PULL * decades / rules.rows * rules.prefers_default, np.isfinite(loss)
        if rules.guards_probabilities:
            loss = np.where(allowed, loss + pull, np.inf)
            allowed = loss <= (1 + _NEAR) * loss.min(0)
        else:
            score = score - pull * abs(1 - score)
        return score, loss, allowed

    def choice(self, rules: Rules, count: int) -> tuple[float, ...]:
        """Return the l2 with the best score among the first `count` values. A tie goes to the lower loss."""
        score, loss, allowed = self._judged(rules, count)
        return tuple(self.path[place].l2 for place in np.lexsort((-loss, score, allowed), axis=0)[-1])


class Solved(NamedTuple):
    """One value's `logits` (k, rows) on each fold's held-out rows. It has `stalled` if rounding kept it unsolved."""

    logits: Sequence[Tensor]
    gap: float | None = None
    stalled: bool = False


Status = TypeVar("Status")


@dataclass(frozen=True)
class Searcher:
    search: Search
    rules: Rules
    scorer: Scorer

    def _judge(self, l2: float, solved: Solved) -> None:
        search, parts = self.search, self.scorer.gathered(solved.logits)
        whole, each = self.scorer.score(parts)
        search.path = (*search.path, Candidate(l2, whole.score, whole.loss, solved.gap))
        search.scores = [*search.scores, each]
        if self.rules.keeps_logits:
            search.logits[l2], search.targets = torch.cat(parts, 1), self.scorer.targets
        if len(search.logits) > _RECENT and self.rules.values is None:
            wanted = {*search.choice(self.rules, len(search.path)), *list(search.logits)[-_RECENT:]}
            search.logits = {value: kept for value, kept in search.logits.items() if value in wanted}

    def run(self, solve: Callable[[list[float]], list[Solved] | Status], at_once: int = 1) -> Status | None:
        """Have the route `solve` so many values at a time, strongest first, until `search.chosen` is set.

        If it returns a status in their place, such as a switch to another route, return that.
        """
        search, rules = self.search, self.rules
        grid, may_stop = rules.grid(), rules.values is None
        while len(search.path) < len(grid) and not (may_stop and search.is_past_the_peak(rules)):
            if not isinstance(results := solve(values := grid[len(search.path) :][:at_once]), list):
                return results
            for l2, solved in zip(values, results, strict=True):
                self._judge(l2, solved)
                if solved.stalled and may_stop:  # at weaker values, rounding would decide the scores
                    search.chosen = search.choice(rules, max(len(search.path) - 1, 1))
                    return None
        search.chosen = search.choice(rules, len(search.path))
        return None
