"""Other libraries. Those with no hook into their loop are run again at ever tighter tolerances, on a new clock."""

import importlib.util
import warnings
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from unittest import mock

import numpy as np
import torch

from bench.race import Finished
from support.data import empty

TOLERANCES = [10 ** (-half / 2) for half in range(1, 17)]


def installed(package):
    return importlib.util.find_spec(package) is not None


def _centred(problem):
    """Return the rows and the targets, and the mean that was taken off. Dense rows with a bias are centred."""
    a, y = problem.arrays
    if not (problem.bias and isinstance(a, np.ndarray)):
        return a, y, np.zeros(a.shape[1], a.dtype)
    mean = torch.from_numpy(a).mean(0)
    return torch.sub(torch.from_numpy(a), mean, out=empty(*a.shape, "cpu")).numpy(), y, mean.numpy()


def _as_outputs(problem, weight, bias, mean=None):
    """Two classes under a softmax are one logistic output, split evenly between two rows."""
    weight, bias = np.atleast_2d(weight), np.atleast_1d(bias) * problem.bias
    bias = bias if mean is None else bias - weight @ mean
    if len(weight) == problem.classes:
        return weight.copy(), bias
    return np.r_[-weight, weight] / 2, np.r_[-bias, bias] / 2


def _inverse_strength(problem):
    return (2 if (problem.loss, problem.classes) == ("cross_entropy", 2) else 1) / (problem.l2 * len(problem.y))


def _tightening(build, read=lambda model: (model.coef_, model.intercept_), tolerances=TOLERANCES):
    """Each fit has a thread of its own: Cyanure leaves its thread unable to run others' work in parallel."""

    def run(problem, clock):
        for tol in tolerances:
            with ThreadPoolExecutor(1) as thread, warnings.catch_warnings(action="ignore"):
                model = build(problem, tol)
                clock.restart()
                a, y, mean = _centred(problem)
                clock.note(*_as_outputs(problem, *read(thread.submit(model.fit, a, y).result()), mean))

    return run


def scikit_learn(solver):
    def run(problem, clock):
        from sklearn.linear_model import LogisticRegression
        from sklearn.linear_model._linear_loss import LinearModelLoss

        clock.restart()
        a, y, mean = _centred(problem)

        def watched(name):
            original = getattr(LinearModelLoss, name)

            def call(self, coef, *args, **keywords):
                result = original(self, coef, *args, **keywords)
                clock.passes += 1 if name == "loss" else 2
                if name == "gradient_hessian_product":
                    return result[0], lambda vector: counted(result[1], vector)
                if name != "gradient":
                    theta = np.reshape(coef, (-1, problem.a.shape[1] + problem.bias), order="F")
                    iterate = _as_outputs(problem, theta[:, : problem.a.shape[1]], theta[:, -1], mean)
                    clock.note(*iterate, float(result if name == "loss" else result[0]))
                return result

            return mock.patch.object(LinearModelLoss, name, call)

        def counted(product, vector):
            clock.passes += 2
            if clock.seconds > clock.limit:
                raise Finished
            return product(vector)

        with ExitStack() as stack, warnings.catch_warnings(action="ignore"):
            for name in ("loss", "gradient", "loss_gradient", "gradient_hessian_product"):
                stack.enter_context(watched(name))
            settings = {"solver": solver, "fit_intercept": problem.bias, "tol": 1e-12, "max_iter": 10**6}
            LogisticRegression(C=_inverse_strength(problem), **settings).fit(a, y)

    return run


def ridge(problem, clock):
    from sklearn.linear_model import Ridge

    with warnings.catch_warnings(action="ignore"):
        model = Ridge(problem.l2 * len(problem.y), fit_intercept=problem.bias).fit(*problem.arrays)
    clock.note(*_as_outputs(problem, model.coef_, model.intercept_))


def _liblinear(dual):
    """It penalises the intercept; a constant column of 3 makes that too slight to matter at the finish line."""

    def build(problem, tol):
        from sklearn.linear_model import LogisticRegression
        from sklearn.svm import LinearSVC

        settings = {
            "C": _inverse_strength(problem),
            "tol": tol,
            "dual": dual,
            "intercept_scaling": 3,
            "max_iter": 10**4,
        }
        return (
            LinearSVC(**settings)
            if problem.loss == "squared_hinge"
            else LogisticRegression(solver="liblinear", **settings)
        )

    return _tightening(build)


def _cyanure(problem, tol):
    from cyanure.estimators import Classifier

    return Classifier(
        "logistic", lambda_1=problem.l2, fit_intercept=problem.bias, tol=tol, verbose=False, safe=False, max_iter=2000
    )


def dense_cholesky(problem, clock):
    """The whole kernel matrix, and one factor of it."""
    halves = problem.a.square().sum(1) / 2
    kernel = (problem.a @ problem.a.T).sub_(halves).sub_(halves[:, None]).mul_(2 * problem.gamma).exp_()
    kernel.diagonal().add_(problem.l2 * len(kernel))
    factor = torch.linalg.cholesky(kernel.T, out=kernel.T)
    half = torch.linalg.solve_triangular(factor, problem.y.to(factor.device), upper=False)
    clock.note(torch.linalg.solve_triangular(factor.T, half, upper=True).T, torch.zeros(problem.classes))


def sapphire(problem, clock):
    from rlaopt.atoms import MultinomialRegression, SumSquares
    from rlaopt.data import DataLoader, Dataset
    from rlaopt.expression import Variable
    from rlaopt.solvers import Sapphire, SapphireConfig

    a, batch = problem.a, 256
    beta = Variable((a.shape[1], problem.classes), name="beta", device=a.device)
    loader = DataLoader(Dataset(a, problem.y.to(a.device), device=a.device), batch_size=batch, shuffle=True)
    objective = MultinomialRegression(beta, loader, problem.bias) + problem.l2 / 2 * SumSquares(beta)
    solver, values = Sapphire(objective, SapphireConfig()), objective.variable_values
    state = solver.init_state(values)
    while True:
        for _ in range(-(-len(a) // batch)):
            with warnings.catch_warnings(action="ignore"):  # that its default rank has been reached
                values, state = solver.step(values, state)
        clock.passes += 1
        clock.note(values["beta"].T, values["intercept"].flatten() if problem.bias else a.new_zeros(problem.classes))


def cuml(problem, clock):
    """cuML has no hook into its loop, so fits of more and more iterations each start a new clock."""
    from cuml.linear_model import LogisticRegression

    for iterations in (round(10 * 1.3**power) for power in range(30)):
        clock.restart()
        model = LogisticRegression(
            C=1 / (problem.l2 * len(problem.a)),
            fit_intercept=problem.bias,
            tol=1e-12,
            max_iter=iterations,
            output_type="numpy",
        )
        model.fit(problem.a, problem.y.to(problem.a.device))
        clock.passes = 2 * iterations
        clock.note(model.coef_, model.intercept_)


# By name: the package that a peer needs, and its runner.
PEERS = {
    **{f"sklearn-{name}": ("sklearn", scikit_learn(name)) for name in ("newton-cg", "lbfgs", "newton-cholesky")},
    "Ridge": ("sklearn", ridge),
    "liblinear": ("sklearn", _liblinear(False)),
    "liblinear-dual": ("sklearn", _liblinear(True)),
    "cyanure": ("cyanure", _tightening(_cyanure, lambda model: (model.coef_.T, model.intercept_), TOLERANCES[3:10:2])),
    "Cholesky": ("torch", dense_cholesky),
    "sapphire": ("rlaopt", sapphire),
    "cuml": ("cuml", cuml),
}
