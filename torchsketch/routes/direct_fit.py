"""The direct route's fit: solving the normal equations, certifying their solution, and the search for l2.

Where rounding in the Gram matrix matters beside l2, its factor preconditions conjugate gradients, at a pass a step.
"""

from dataclasses import dataclass, replace
from functools import partial
from itertools import accumulate, pairwise
from typing import Any

import torch
from torch import Tensor

from torchsketch.backend.matrix import ChosenRows
from torchsketch.backend.products import matmul, rmatmul
from torchsketch.backend.transfers import send
from torchsketch.fitting.equations import BLOCK_VECTORS
from torchsketch.fitting.problem import Problem
from torchsketch.planning import costs
from torchsketch.planning.plan import Plan
from torchsketch.recovery.certificate import Estimate, certify, l2_column
from torchsketch.recovery.rounds import Certified, Progress, run_rounds
from torchsketch.recovery.run import Run
from torchsketch.selection.holdout import folds_of, search_leaving_one_out, searcher_of, training_weights
from torchsketch.selection.leave_one_out import spectrum_by_columns
from torchsketch.selection.search import PATH_TOL, Search, Solved
from torchsketch.sketches.subspace import GradientPass
from torchsketch.solvers.conjugate_gradients import ConjugateGradients, Operator
from torchsketch.solvers.duality import weigh_dual
from torchsketch.solvers.normal_equations import NormalEquations
from torchsketch.solvers.objective import Objective
from torchsketch.solvers.stopping import Stagnation

MOST_STEPS = 30  # after which an iterative route takes over


@dataclass(frozen=True)
class DirectFit:
    problem: Problem
    plan: Plan
    run: Run

    def _evaluate(self, objective: Objective, equations: NormalEquations, weights: Tensor) -> tuple[Estimate, Tensor]:
        """Certify `weights` (k, d) with their best bias, in one pass. Also return the gradient for centred features."""
        design, shares = self.problem.linear.working_design(self.plan), objective.sample_weight
        vectors = design.scaled(weights)
        bias = equations.bias(weights)
        logits = objective.new_logits()
        total = torch.zeros_like(vectors)
        for which, block in design.rows.blocks(max(len(vectors), BLOCK_VECTORS)):
            logits[:, which] = part = matmul(block, vectors)
            total += rmatmul(block, part.add_(bias[:, None]).sub_(objective.targets[:, which]).mul_(shares[which]))
        errors = (logits + bias[:, None]).sub_(objective.targets)
        imbalance = objective.group.all_reduce(errors @ shares) * objective.bias
        dual = weigh_dual(objective, errors.sub_(imbalance[:, None]))
        gradient = design.scaled(objective.group.all_reduce(total)).addcmul_(weights, l2_column(objective))
        gradient -= imbalance[:, None] * equations.mean
        norms = self.run.space.norms_and_errors(weights, dual.weighted, gradient)
        bound = certify(objective, logits, bias, dual, GradientPass(*norms, gradient, norms[1]))
        return Estimate(weights, bias, bound, logits=logits.add_(bias[:, None])), gradient

    def solve(
        self, objective: Objective, equations: NormalEquations, inverse: Operator, tol: float, steps: int
    ) -> Estimate:
        """Solve by the factor, and refine by conjugate gradients if the certificate falls short of `tol`.

        Each pass certifies the point one whole direction ahead. The gradient is linear, so its change between the two
        points is the product that conjugate gradients need.
        """
        group, dtype = objective.group, objective.sample_weight.dtype
        weights = group.broadcast(inverse(equations.cross).to(dtype))
        iteration: ConjugateGradients | None = None
        best: Estimate | None = None
        gradient: Tensor | None = None

        def improve(fits: list[Progress]) -> None:
            nonlocal iteration
            if gradient is not None and iteration is None:
                iteration = ConjugateGradients(weights.clone(), -gradient, lambda rows: group.broadcast(inverse(rows)))
            elif gradient is not None and iteration is not None:
                iteration.step(gradient + iteration.residual)

        def certify_ahead(fits: list[Progress]) -> list[Certified]:
            nonlocal best, gradient
            ahead = weights if iteration is None else iteration.solution + iteration.direction
            trial, gradient = self._evaluate(objective, equations, ahead)
            best = trial if best is None or trial.bound.absolute_gap < best.bound.absolute_gap else best
            return [self.run.certified(objective, 1, trial.bound, ahead, trial.bias)]

        progress = Progress(tol=tol, rounds_allowed=steps, stagnation=Stagnation(3, dtype))
        run_rounds([progress], improve, certify_ahead, self.run.history)
        assert best is not None
        return best

    def _held_rows(self, places: Tensor, kept: list[Any]) -> Tensor:
        """Return these rows of A, from memory if possible, and else from one pass."""
        rows, design = self.problem.linear.rows, self.problem.linear.design
        if not kept or rows.group.size > 1:
            matrix = rows.matrix if self.problem.shape.is_one_tensor else None
            return design.scaled((matrix or rows).take(places))
        chosen = ChosenRows(send(places, rows.device), rows.n_rows, rows.n_columns, rows.dtype)
        for which, block in kept:
            chosen.offer(which, block)
        return design.scaled(chosen.values)

    def _fold_weights(self, objective: Objective, equations: NormalEquations, l2: float) -> tuple[Tensor, float | None]:
        """Return one fold's weights. They are refined, and have a gap, only if rounding matters beside this l2."""
        inverse = equations.inverse([l2])
        if l2 > equations.rounding:
            return objective.group.broadcast(inverse(equations.cross)).to(objective.sample_weight.dtype), None
        found = self.solve(replace(objective, l2=l2), equations, inverse, PATH_TOL, MOST_STEPS)
        return found.weights, found.bound.gap

    def search(self, objective: Objective, equations: NormalEquations, kept: list[Any]) -> Search:
        """Choose l2. A fold's equations are those of all rows less those of its held-out rows."""
        problem, validation = self.problem, self.problem.validation
        if costs.leaves_one_out(problem.request(), problem.shape.n_features):
            rows = self._held_rows(torch.arange(objective.n_rows), kept)
            return search_leaving_one_out(problem, objective, partial(spectrum_by_columns, rows))
        places, folds, held = folds_of(problem), [(objective, equations)], []
        if validation is None:
            every, folds = self._held_rows(torch.cat(places), kept), []
            held = [every[start:stop] for start, stop in pairwise(accumulate(map(len, places), initial=0))]
            for which, rows in zip((send(fold, every.device) for fold in places), held, strict=True):
                others = equations.without(
                    rows, objective.targets[:, which], objective.sample_weight[which], objective.group
                )
                sample_weight = training_weights(problem, which, objective.sample_weight)
                folds.append((replace(objective, sample_weight=sample_weight), others))

        def solve(l2: float) -> Solved:
            weights, gaps = zip(*(self._fold_weights(*fold, l2) for fold in folds), strict=True)
            biases = [system.bias(part) for (_, system), part in zip(folds, weights, strict=True)]
            if validation is None:
                models = zip(held, weights, biases, strict=True)
                logits = [matmul(rows.to(coef.dtype), coef) + bias[:, None] for rows, coef, bias in models]
            else:
                logits = validation.logits([(weights[0], biases[0].cpu().double() + problem.bias_offset(weights[0]))])
            gap = max((gap for gap in gaps if gap is not None), default=None)
            return Solved(logits, gap, stalled=gap is not None and not gap <= PATH_TOL)

        searcher = searcher_of(problem, Search(), places)
        searcher.run(lambda values: [solve(values[0])])
        return searcher.search
