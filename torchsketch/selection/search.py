"""The search for l2: a walk from strong to weak values, and the choice among them. Every route serves this one."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np
from torch import Tensor

from torchsketch.results.report import Candidate
from torchsketch.selection.scoring import Scorer

PATH_TOL = 0.03  # the gap to which each value is solved; below it a held-out score no longer moves
_LEARNT, _FLAT = 0.01, 1e-3  # relative changes of the held-out loss: a real fall, and none to speak of
_CHANCE, _NEAR = 2, 0.02  # standard errors below the best score, and the share above the least loss, that are as good
_PULL = 2  # times 1/rows: what each decade from the default costs, so that few rows do not lead far astray


@dataclass(frozen=True, kw_only=True)
class Rules:
    values: Sequence[float] | None  # the user's, which are all tried; None walks around the default
    default: Sequence[float]  # one, or one for each output
    prefers_default: bool  # does a value pay for its distance from it?
    guards_probabilities: bool  # must the choice have a good loss, as well as the best score?
    rows: int  # or groups
    few_rows: bool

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

    @property
    def leader(self) -> float | None:
        return max(self.path, key=lambda entry: (entry.score, -entry.loss)).l2 if self.path else None

    def _table(self) -> np.ndarray:
        return np.stack(self.scores, 1)

    def rules_out(self, found: np.ndarray) -> bool:
        """Is an earlier value clearly better, by its score and by its loss?"""
        if not self.scores:
            return False
        score, noise, loss = self._table()
        return bool(((found[0] < score - noise) & (found[2] > loss)).any(0).all())

    def is_past_the_peak(self, rules: Rules) -> bool:
        """Have the last two values brought nothing, where a flat or a noisy start cannot be the reason?"""
        if len(self.path) < 3:
            return False
        score, noise, loss = self._table()
        least = loss[:-2].min(0)
        latest = loss[-2:].min(0)
        l2 = self.path[-1].l2
        default = np.array(rules.default)
        gains = (latest < least - _FLAT * abs(least)) | (score[-2:].max(0) > score[:-2].max(0) + _LEARNT * noise[-1])
        learnt = least < loss[0] - _LEARNT * abs(loss[0])
        rising = latest > least + _FLAT * abs(least)
        early = learnt & rising & (not rules.few_rows)
        return bool((~gains & np.where(l2 > default, early, rising | (learnt & (l2 < default / 5)))).all())

    def choice(self, rules: Rules, count: int) -> tuple[float, ...]:
        """Return the value of the best score among the first `count`; ties go to the lower loss."""
        values = np.array([entry.l2 for entry in self.path[:count]])
        (score, noise, loss) = self._table()[:, :count]
        pull = (
            abs(np.log10(values[:, None] / np.array(rules.default))) * _PULL / rules.rows
            if rules.prefers_default
            else 0
        )
        allowed = np.isfinite(loss)
        if rules.guards_probabilities:  # of the values whose score may be the best, only those with a good loss
            chance = np.maximum(np.take_along_axis(noise, score.argmax(0)[None], 0), 1 / rules.rows)
            loss = np.where(allowed & (score >= score.max(0) - _CHANCE * chance), loss + pull, np.inf)
            allowed = loss <= (1 + _NEAR) * loss.min(0)
            score = np.minimum(
                score, np.where(allowed, score, 0).max(0) - 1.5 / rules.rows
            )  # a lead of one row is a tie
        else:
            score = score - pull * abs(1 - score)
        return tuple(values[np.lexsort((-loss, score, allowed), axis=0)[-1]].tolist())


class Searcher:
    """Brings a `Search` to its end. A route solves each of the `batches` of values, and has each value judged."""

    def __init__(self, search: Search, rules: Rules, scorer: Scorer) -> None:
        self.search, self._rules, self._scorer = search, rules, scorer
        self._latest: dict[float, tuple[Candidate, np.ndarray, bool]] = {}

    def judge(self, l2: float, logits: list[Tensor], gap: float | None = None, stalled: bool = False) -> bool:
        """Score the `logits` (k, rows) of each fold's held-out rows, and return whether this l2 may still win.

        A value may be judged several times as its solution improves, and the last time counts. It has `stalled` if
        rounding kept it from being solved.
        """
        whole, each = self._scorer.score(logits)
        self._latest[l2] = Candidate(l2, whole.score, whole.loss, gap), each, stalled
        return not self.search.rules_out(each)

    def batches(self, at_once: int = 1) -> Iterator[list[float]]:
        """Yield the next values to solve, strongest first. After the last of them, `search.chosen` is set."""
        search, rules = self.search, self._rules
        grid, may_stop = rules.grid(), rules.values is None
        while len(search.path) < len(grid) and not (may_stop and search.is_past_the_peak(rules)):
            values = grid[len(search.path) :][:at_once]
            yield values
            for l2 in values:
                candidate, scores, stalled = self._latest.pop(l2)
                search.path, search.scores = (*search.path, candidate), [*search.scores, scores]
                if stalled and may_stop:  # at weaker values, rounding would decide the scores
                    search.chosen = search.choice(rules, max(len(search.path) - 1, 1))
                    return
        search.chosen = search.choice(rules, len(search.path))
