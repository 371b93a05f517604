"""`CertifiedLoop`, as its rounds show it: solve, take the gradient, certify, and grow."""

from itertools import pairwise

import pytest
from reference import problem, standard_optimum

from torchsketch import ConvergenceWarning, SketchedLinearHead

X, Y, _ = problem()


def report(cache="auto", **keywords):
    return SketchedLinearHead(**{"l2": 0.01, "sketch_size": 4} | keywords).fit(X, Y, cache=cache).report


def test_every_round_lowers_the_objective_and_bounds_the_optimum():
    rounds, optimum = report().history, standard_optimum("cross_entropy")
    assert len(rounds) > 3 and all(later.objective <= earlier.objective for earlier, later in pairwise(rounds))
    assert all(entry.objective * (1 - entry.gap) <= optimum * (1 + 1e-9) for entry in rounds)


@pytest.mark.parametrize(("loss", "columns"), [("cross_entropy", 2), ("logistic", 3)])
def test_a_round_adds_a_column_for_each_independent_gradient_and_takes_two_passes(loss, columns):
    for earlier, later in pairwise(report(loss=loss).history[:4]):
        assert (later.subspace_size - earlier.subspace_size, later.passes - earlier.passes) == (columns, 2)


@pytest.mark.parametrize("cache", ["auto", False])
def test_it_stops_at_the_first_round_within_tol(cache):
    *earlier, last = report(cache, tol=1e-2).history
    assert last.gap <= 1e-2 < min(entry.gap for entry in earlier)


def test_it_says_so_when_the_rounds_run_out():
    with pytest.warns(ConvergenceWarning, match="after 2 rounds"):
        assert report(max_rounds=2).rounds == 2


def test_a_complete_space_never_grows():
    assert {entry.subspace_size for entry in report(sketch_size=None).history} == {X.shape[1]}
