"""Many outputs by fused passes: the optimum, a true gap, and memory that does not grow with rows times outputs."""

import os
import warnings
from functools import cache
from unittest import mock

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from hypothesis import given, settings
from hypothesis import strategies as st
from recording import Peak
from reference import assert_certified, many_classes, minimise, newton_optimum
from torch.utils.data import DataLoader, TensorDataset

from bench.traffic import fused_passes
from torchsketch import ConvergenceWarning, SketchedLinearHead
from torchsketch.fit.planner import ROUTES
from torchsketch.ops.measuring import count_work
from torchsketch.solvers import fused as solver
from torchsketch.solvers import fused_passes as passes

X, Y = many_classes(900, 12, 70)
L2 = 1e-2


@cache
def optimum(loss="cross_entropy", bias=True):
    return minimise(loss, X, Y, L2, 70, bias)[0]


def fused(*data, fit=None, **keywords):
    head = SketchedLinearHead(**{"l2": L2} | keywords).fit(*data, **fit or {})
    assert head.report.plan.route == "fused"
    return head


def with_edges(kept):
    """Without them, a certificate takes passes for products with the bias's Hessian, as for many classes."""
    return mock.patch("torchsketch.solvers.fused_passes.keeps_edges", lambda *sizes: kept)


@pytest.fixture
def only_fused(monkeypatch):
    monkeypatch.setattr("torchsketch.fit.route_fused.FEWEST_OUTPUTS", 2)
    for name in ROUTES.keys() - {"fused"}:
        monkeypatch.delitem(ROUTES, name)


@pytest.mark.parametrize("bias", [True, False])
@pytest.mark.parametrize("loss", ["cross_entropy", "logistic", "squared_hinge"])
def test_the_planner_takes_it_and_it_is_certified(loss, bias):
    assert_certified(fused(X, Y, loss=loss, bias=bias), X, Y, optimum(loss, bias))


@pytest.mark.usefixtures("only_fused")
@settings(max_examples=30 * int(os.environ.get("EXAMPLES_FACTOR", 1)))
@given(
    loss=st.sampled_from(["cross_entropy", "cross_entropy", "logistic", "squared_hinge", "one_hot_squared"]),
    seed=st.integers(0, 9999),
    shape=st.tuples(st.integers(30, 120), st.integers(1, 6), st.integers(3, 9)),
    separation=st.sampled_from([0.3, 2, 30]),
    offset=st.sampled_from([0, 5, 1e3]),
    widest=st.sampled_from([1, 1, 1e3]),
    l2=st.sampled_from([1e-5, 1e-3, 1]),
    dtype=st.sampled_from([torch.float16, torch.float32, torch.float64]),
    flags=st.tuples(st.booleans(), st.booleans(), st.booleans(), st.booleans()),
    tol=st.sampled_from([0.3, 1e-2, 1e-4, 1e-6]),
)
def test_every_gap_is_a_bound(loss, seed, shape, separation, offset, widest, l2, dtype, flags, tol):
    (x, y), (bias, weighted, cached, edges) = many_classes(*shape, separation, seed), flags
    x = (x * torch.tensor([widest] + [1] * (shape[1] - 1)) + offset).clamp(-6e4, 6e4).to(dtype)
    weights = torch.randn(len(y), generator=torch.manual_seed(seed)).mul(2).exp() if weighted else None
    with warnings.catch_warnings(record=True, action="always") as caught, with_edges(edges):
        options = {"sample_weight": weights, "cache": cached}
        head = fused(x, y, fit=options, loss=loss, l2=l2, bias=bias, tol=tol, max_rounds=8)
    report, (best, value_of) = head.report, newton_optimum(loss, x, y, l2, shape[2], bias, weights)
    assert report.converged != any(warning.category is ConvergenceWarning for warning in caught)
    assert value_of(head) - best <= (report.gap + 1e-9) * value_of(head)
    assert all(entry.objective - best <= (entry.gap + 1e-6) * entry.objective for entry in report.history)


@pytest.mark.usefixtures("only_fused")
@pytest.mark.parametrize(
    ("loss", "edges"), [("cross_entropy", True), ("cross_entropy", False), ("logistic", True), ("squared_hinge", True)]
)
def test_a_wrong_bias_alone_shows_in_the_gap(loss, edges, monkeypatch):
    """With features of zero, the weights' gradient is zero too, and only the bias's terms can see the error."""
    x, y = torch.zeros(90, 2).double(), torch.arange(90) % 7 % 5
    best, value_of = newton_optimum(loss, x, y, L2, 5, True, None)
    certify = solver.FusedLBFGS.certify

    def with_a_wrong_bias(self, *arguments):
        self.iterate.parameters[:, -1] += torch.linspace(-0.05, 0.05, 5)
        return certify(self, *arguments)

    monkeypatch.setattr(solver.FusedLBFGS, "certify", with_a_wrong_bias)
    with pytest.warns(ConvergenceWarning), with_edges(edges):
        head = fused(x, y, loss=loss, max_rounds=1, tol=1e-6)
    assert 1e-4 < 1 - best / value_of(head) <= head.report.gap < 0.05


def test_every_container_reaches_the_same_optimum(tmp_path):
    np.save(tmp_path / "x.npy", X.numpy())
    loader = DataLoader(TensorDataset(X, Y), 64, shuffle=True)
    for data, options in [
        ((loader,), {}),
        ((loader,), {"cache": False}),
        ((loader,), {"cache": tmp_path / "cache"}),
        ((np.load(tmp_path / "x.npy", mmap_mode="r"), Y), {}),
    ]:
        assert_certified(fused(*data, fit=options), X, Y, optimum())
    assert_certified(fused(loader, features=torch.nn.Identity()), X, Y, optimum())


def test_rows_in_the_order_of_their_labels_take_no_more_passes(sizes_on_the_cpu):
    sizes_on_the_cpu(logit_rows=64)
    ordered, shuffled = (fused(X[rows], Y[rows]).report for rows in (Y.argsort(), torch.randperm(900)))
    assert ordered.passes <= 1.25 * shuffled.passes


@pytest.mark.parametrize("smoothing", [0, 0.1])
def test_weights_smoothing_and_standardising_match_torch(smoothing):
    x, by_row, by_class = X * torch.logspace(-2, 2, 12), torch.rand(900).double(), 0.5 + torch.rand(70).double()
    keywords = {"class_weight": by_class, "label_smoothing": smoothing, "standardize": True, "tol": 1e-10}
    head = fused(x.double(), Y, fit={"sample_weight": by_row}, **keywords)
    shares = by_row * ((1 - smoothing) * by_class[Y] + smoothing * by_class.mean())
    mean = shares @ x.double() / shares.sum()
    variances = shares @ (x - mean).square() / shares.sum()
    losses = F.cross_entropy(head(x), Y, by_class, reduction="none", label_smoothing=smoothing)
    value = losses @ by_row / shares.sum() + L2 / 2 * (head.weight.square() @ variances).sum()
    by_weight, by_bias = torch.autograd.grad(value, [head.weight, head.bias])
    assert value.item() == pytest.approx(head.report.objective, rel=1e-9)
    assert (by_weight / variances.sqrt()).norm() < 1e-5 and by_bias.norm() < 1e-5


@settings(max_examples=20 * int(os.environ.get("EXAMPLES_FACTOR", 1)))
@given(
    seed=st.integers(0, 9999),
    classes=st.sampled_from([20, 70]),
    cell=st.sampled_from([None, 300, -9999, 1e6]),
    orders=st.sampled_from([0, 1, 3]),
    empty=st.sampled_from([0, 30]),
    l2=st.sampled_from([None, 1e-2]),
)
def test_ordinary_dirt_does_not_stop_a_fit_from_converging(seed, classes, cell, orders, empty, l2):
    x, y = many_classes(400, 5, classes, 2, seed)
    x[seed % 400, seed % 5] = cell or 0
    weights = 10 ** (orders * torch.randn(400, generator=torch.manual_seed(seed)))
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "outliers far larger|the columns' scales")
        head = SketchedLinearHead(out_features=classes + empty, l2=l2).fit(x, y, sample_weight=weights)
    losses = F.cross_entropy(F.linear(x.double(), head.weight.double(), head.bias.double()), y, reduction="none")
    value = (
        losses @ weights.double() / weights.double().sum() + head.report.l2 / 2 * head.weight.double().square().sum()
    )
    assert head.report.converged and head.report.objective == pytest.approx(value.item(), rel=2e-4)
    if classes == 20 and cell != 1e6:  # on the others the reference takes many seconds
        best = newton_optimum("cross_entropy", x, y, head.report.l2, classes, True, weights)[0]
        assert value - best <= (head.report.gap + 1e-7) * value


@pytest.mark.parametrize("stalls_in_the_search", [False, True])
def test_a_route_that_stalls_hands_on(stalls_in_the_search, monkeypatch):
    monkeypatch.setattr(solver.FusedLBFGS, "_step", lambda *arguments: False)
    report = SketchedLinearHead(l2=[1e3, L2] if stalls_in_the_search else L2).fit(X, Y).report
    assert report.plan.route != "fused" and report.objective == pytest.approx(optimum(), rel=2e-4)


def test_a_search_on_few_rows_of_many_classes_costs_at_most_eight_fits():
    y = torch.cat([torch.arange(300), torch.multinomial(1 / torch.arange(1, 301), 900, replacement=True)])
    x = 0.7 * torch.randn(300, 32)[y] + torch.randn(1200, 32)
    assert fused(x, y, l2="auto").report.passes <= 8 * fused(x, y, l2=None).report.passes


def test_thousands_of_classes_take_no_square_array():
    x, y = many_classes(6000, 4, 2900)
    with Peak(x) as peak:
        report = fused(x, y, tol=1e-2).report
    assert report.converged and peak.largest < 2900**2 * 4 / 2 and peak.bytes <= report.plan.memory


def test_a_refusal_advises_fewer_rows_only_if_they_take_the_memory():
    with pytest.raises(MemoryError, match="fewer features or outputs") as refusal:
        SketchedLinearHead().fit(*many_classes(9000, 16, 3000), memory="5MB")
    assert "rows among" not in str(refusal.value) and "fewer rows" not in str(refusal.value)


def test_a_pass_at_imagenets_shape_takes_a_gpu_few_launches_and_sweeps():
    limits = {
        "float16 operands": (2500, 45),
        "the same, gathering curvature": (14_300, 162),
        "exact": (4200, 51),
        "the certificate": (8800, 129),
    }
    if not hasattr(torch.ops.aten.mm, "dtype"):
        pytest.skip("this torch has no float32 product of float16 operands")
    for name, (launches, gigabytes) in fused_passes().items():
        assert launches <= limits[name][0] and gigabytes <= limits[name][1], name


@pytest.mark.parametrize("case", ["offset", "huge column"])
def test_rounded_passes_are_no_more_than_exact_ones_on_awkward_scales(case, monkeypatch):
    x, keywords = (
        (X + 100, {"bias": False}) if case == "offset" else (X * torch.tensor([1e12] + [1] * 11), {"standardize": True})
    )
    exact = fused(x.float(), Y, **keywords).report.passes
    monkeypatch.setattr(solver, "has_tensor_cores", lambda device: True)
    assert fused(x.float(), Y, **keywords).report.passes <= 1.25 * exact


def test_classes_without_rows_and_labels_that_never_occur():
    assert fused(X, Y, out_features=75).report.objective == pytest.approx(optimum(), rel=2e-4)
    tags = F.one_hot(Y, 72).double()
    tags[::7, 3] = torch.nan
    head = fused(X, tags, loss="logistic", missing_targets="ignore")
    losses = F.binary_cross_entropy_with_logits(head(X).double(), tags.nan_to_num(), ~tags.isnan(), reduction="sum")
    assert head.report.converged and head.predict_proba(X)[:, 70:].max() < 1e-4
    assert head.report.objective == pytest.approx((losses / 900 + L2 / 2 * head.weight.square().sum()).item(), rel=1e-5)


@pytest.mark.parametrize(("dtype", "offset"), [(torch.float16, 300), (torch.bfloat16, 0)])
def test_half_precision_features_are_never_copied_whole(dtype, offset):
    x, y = many_classes(12_000, 500, 66, separation=0.3)
    x, loose = (x + offset).to(dtype), {"l2": 1.0, "tol": 1e-2}
    for data in ((x, y), (list(zip(x.split(999), y.split(999), strict=True)),)):
        with Peak(x) as peak:
            head = fused(*data, fit={"memory": "200MB"}, **loose)
        assert peak.largest < 2 * x.nbytes
    assert_certified(head, x, y, optimum=fused(x.double(), y, **loose | {"tol": 1e-6}).report.objective)


def test_a_batch_of_a_wider_type_is_not_rounded():
    x = torch.cat([(X[:500] + 100).half().float(), X[500:] + 100])
    head = fused([(x[:500].half(), Y[:500]), (x[500:], Y[500:])])
    assert head.report.objective == pytest.approx(fused(x, Y).report.objective, rel=1e-4)


@pytest.mark.parametrize("keywords", [{}, {"label_smoothing": 0.1}, {"loss": "logistic"}, {"l2": [10.0, 1.0]}])
def test_the_peak_is_within_the_plan_and_far_below_the_logits(keywords, monkeypatch):
    monkeypatch.setattr("torchsketch.fit.problem.MOST_HELD_ROWS", 2000)
    x, y = many_classes(40_000, 8, 250)
    with Peak(x) as peak:
        plan = fused(x, y, **{"l2": 1.0, "tol": 0.03} | keywords).report.plan
    assert plan.memory / 3 < peak.bytes <= plan.memory and peak.largest < 40_000 * 250 * 4 / 8


def test_a_warm_start_and_a_checkpoint_save_most_passes(tmp_path):
    head = fused(X, Y, fit={"checkpoint": tmp_path / "fit.pt"}, l2=1e-4)
    cold = head.report
    resumed = fused(X, Y, fit={"checkpoint": tmp_path / "fit.pt"}, l2=1e-4).report
    for warm in (resumed, head.fit(X, Y, warm_start=True).report):
        assert warm.passes < cold.passes / 3 and warm.objective == pytest.approx(cold.objective, rel=1e-4)
    head.weight.detach().mul_(-1e3)
    assert head.fit(X, Y, warm_start=True).report.passes <= cold.passes + 2


def test_an_interrupted_fit_goes_on_from_its_last_step(tmp_path, monkeypatch):
    cold, evaluate = fused(X, Y, l2=1e-4).report, passes.FusedLoss.evaluate

    def interrupted(self, *arguments, **keywords):
        if self.rows.passes > cold.passes - 4:
            raise KeyboardInterrupt
        return evaluate(self, *arguments, **keywords)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(passes.FusedLoss, "evaluate", interrupted)
        fused(X, Y, fit={"checkpoint": tmp_path / "fit.pt"}, l2=1e-4)
    assert fused(X, Y, fit={"checkpoint": tmp_path / "fit.pt"}, l2=1e-4).report.passes < 0.7 * cold.passes


@pytest.mark.parametrize("validated", [False, True])
def test_the_search_scores_each_value_as_the_sketched_route_does(validated, monkeypatch):
    for name in ("route_fused.PATH_TOL", "subspace_rounds.PATH_TOL"):
        monkeypatch.setattr(f"torchsketch.fit.{name}", 1e-4)
    options = {"validation": (X[::3] + 0.3, Y[::3])} if validated else {}
    values = [1.0, 0.1, 0.01]
    ours = fused(X, Y, fit=options, l2=values).report
    theirs = SketchedLinearHead(l2=values, sketch_size=12).fit(X, Y, **options).report
    assert ours.converged and ours.l2 == theirs.l2
    assert [entry.loss for entry in ours.path] == pytest.approx([entry.loss for entry in theirs.path], rel=2e-3)


@pytest.mark.parametrize(("dtype", "stalls"), [(torch.float16, False), (torch.float8_e5m2, True)])
def test_rounded_passes_lead_and_only_exact_ones_certify(dtype, stalls, monkeypatch):
    kinds, evaluate, exact = [], passes.FusedLoss.evaluate, fused(X, Y).report

    def recorded(self, parameters, observers, half):
        kinds.append(half)
        return evaluate(self, parameters, observers, half)

    monkeypatch.setattr(solver, "has_tensor_cores", lambda device: True)
    monkeypatch.setattr(passes, "half_matmul", lambda *parts: torch.mm(*(part.to(dtype).float() for part in parts)))
    monkeypatch.setattr(passes.FusedLoss, "evaluate", recorded)
    for unit in (1.0, 2.0**20):  # the second is beyond float16's range
        kinds.clear()
        head = fused(X * unit, Y, l2=L2 * unit**2)
        assert_certified(head, X * unit, Y, optimum())
        assert kinds[0] and kinds == sorted(kinds, reverse=True) and (kinds.count(False) > 2) == stalls
        assert stalls or head.report.passes <= exact.passes + 2


def test_reads_of_the_device_do_not_grow_with_the_tiles(sizes_on_the_cpu):
    reads = []
    for rows in (900, 30):
        sizes_on_the_cpu(logit_rows=rows)
        head = SketchedLinearHead(l2=1e-4)
        reads.append(count_work(lambda head=head: head.fit(X, Y))["reads"] / head.report.passes)
    assert max(reads) < 7


def test_the_command_line_takes_this_route(run):
    np.savez("features.npz", x=X.half().numpy(), y=Y.numpy())
    report = run("train features.npz --json")
    assert report["plan"]["route"] == "fused" and report["converged"]


def test_a_tight_budget_gets_fewer_axes_and_the_same_optimum(only_fused):
    x, y = many_classes(1500, 160, 70)
    ample = fused(x, y).report
    tight = fused(x, y, fit={"memory": int(0.9 * ample.plan.memory)}).report
    assert tight.converged and tight.plan.sketch_size < ample.plan.sketch_size
    assert tight.objective == pytest.approx(ample.objective, rel=2e-4)
