"""Problems, and their answers from autograd, SciPy and dense algebra: nothing here uses the library."""

from functools import cache
from pathlib import Path

import numpy as np
import scipy.optimize
import torch
import torch.nn.functional as F

TESTS = Path(__file__).parent
SMOOTH = ("cross_entropy", "logistic", "squared_hinge", "squared", "huber", "relu", "one_hot_squared")
NON_SMOOTH = ("hinge", "absolute", "max", "cvar")
LABELS = ("cross_entropy", "logistic", "squared_hinge", "hinge", "one_hot_squared")


def designed(n, d, spectrum, seed=0):
    generator = torch.Generator().manual_seed(seed)
    left, right = (torch.linalg.qr(torch.randn(side, len(spectrum), generator=generator).double()).Q for side in (n, d))
    return left * spectrum @ right.T


def problem(loss="cross_entropy", n=120, d=40, k=3, seed=0, dtype=torch.float64):
    """Return features with a decaying spectrum and an offset, targets, and uneven weights."""
    generator = torch.Generator().manual_seed(seed)
    x = designed(n, d, n**0.5 * 0.9 ** torch.arange(min(n, d)), seed) + 0.2
    signal = (x - 0.2) @ torch.randn(d, k, generator=generator).double() + torch.randn(n, k, generator=generator)
    y = signal.argmax(1) if loss in LABELS else signal.relu().to(dtype) if loss == "relu" else (signal + 1).to(dtype)
    return x.to(dtype), y, 2 * torch.rand(n, generator=generator).double() * (torch.arange(n) % 7 > 0)


def mean_loss(loss, logits, y, weights):
    if loss == "cross_entropy" and not y.is_floating_point():  # torch's own loses its digits on a confident row
        wrong = (logits - logits.gather(1, y[:, None])).scatter(1, y[:, None], -1e30)
        return -F.logsigmoid(-wrong.logsumexp(1)) @ weights
    if loss == "cross_entropy":
        return F.cross_entropy(logits, y, reduction="none") @ weights
    if loss == "one_hot_squared":
        return (logits - F.one_hot(y, logits.shape[1])).square().sum(1) / 2 @ weights
    if loss in LABELS:
        signs = 2.0 * (y[:, None] if logits.shape[1] == 1 else F.one_hot(y, logits.shape[1])) - 1
        slack = (1 - signs * logits).relu()
        return {"logistic": -F.logsigmoid(signs * logits), "hinge": slack, "squared_hinge": slack**2}[loss].sum(
            1
        ) @ weights
    y = y.double().view(len(y), -1)
    sizes = (logits - y).abs()
    if loss == "max":
        return sizes[weights > 0].amax(0).sum()
    if loss == "cvar":  # Rockafellar and Uryasev's form; its minimum is at one of the sizes
        return (sizes + ((sizes - sizes[:, None]).relu() * weights[:, None]).sum(1) / 0.1).amin(0).sum()
    terms = {
        "squared": sizes**2 / 2,
        "huber": F.huber_loss(logits, y, reduction="none"),
        "absolute": sizes,
        "relu": logits.relu() ** 2 / 2 - logits * y,
    }
    return terms[loss].sum(1) @ weights


def normalised(weights, n):
    return torch.full((n,), 1 / n, dtype=torch.float64) if weights is None else weights.double() / weights.sum()


def value(loss, x, y, l2, weight, bias=None, weights=None):
    logits = F.linear(x.double().flatten(1), weight.double(), None if bias is None else bias.double())
    return mean_loss(loss, logits, y, normalised(weights, len(x))) + l2 / 2 * weight.double().square().sum()


def head_value(head, x, y, weights=None):
    bias = None if head.bias is None else head.bias.detach().cpu()
    return float(value(head.loss, x, y, head.report.l2, head.weight.detach().cpu(), bias, weights))


def minimise(loss, x, y, l2, k, bias=True, weights=None):
    """Return the optimal value, weights and bias of a smooth problem, by SciPy's L-BFGS on autograd."""

    def evaluate(flat):
        theta = torch.tensor(flat).view(k, -1).requires_grad_()
        total = value(loss, x, y, l2, theta[:, 1:], theta[:, 0] if bias else None, weights)
        return total.item(), torch.autograd.grad(total, theta)[0].numpy().ravel()

    options = {"ftol": 0, "gtol": 1e-11, "maxcor": 40, "maxiter": 5000}
    found = scipy.optimize.minimize(
        evaluate, np.zeros(k * (x[0].numel() + 1)), jac=True, method="L-BFGS-B", options=options
    )
    theta = torch.tensor(found.x).view(k, -1)
    return found.fun, theta[:, 1:], theta[:, 0]


@cache
def standard_optimum(loss, bias=True, weighted=False):
    x, y, weights = problem(loss)
    return minimise(loss, x, y, 1e-2, 3, bias, weights if weighted else None)[0]


def quadratic_program(loss, x, y, l2, bias, weights=None):
    """Return the optimal value and weights for one output of a non-smooth loss, by SLSQP on the epigraph form."""
    (n, d), x, y, w = x.shape, x.numpy(), y.double().numpy().ravel(), normalised(weights, len(x)).numpy()
    rows = np.c_[x, np.full(n, float(bias))]  # variables: weights, bias, a threshold, one slack a row
    level, slacks = np.full((n, 1), float(loss in ("max", "cvar"))), np.eye(n) * (loss != "max")
    if loss == "hinge":
        matrix, bound = np.c_[(2 * y - 1)[:, None] * rows, level, slacks], np.ones(n)
    else:
        matrix, bound = np.r_[np.c_[rows, level, slacks], np.c_[-rows, level, slacks]], np.r_[y, -y]
    used = np.tile(w > 0, len(bound) // n)
    cost = np.r_[np.zeros(d + 1), level[0, 0], w / (0.1 if loss == "cvar" else 1)]
    ridge = np.r_[np.full(d, l2), np.zeros(n + 2)]
    found = scipy.optimize.minimize(
        lambda v: (cost @ v + ridge @ v**2 / 2, cost + ridge * v),
        np.zeros(d + n + 2),
        jac=True,
        method="SLSQP",
        bounds=[(None, None)] * (d + 2) + [(0, None)] * n,
        constraints={"type": "ineq", "fun": lambda v: (matrix @ v - bound)[used], "jac": lambda v: matrix[used]},
        options={"ftol": 1e-13, "maxiter": 1000},
    )
    assert (matrix @ found.x - bound)[used].min() > -1e-9
    return found.fun, torch.tensor(found.x[:d])


def assert_certified(head, x, y, optimum=None, weights=None, slop=1e-9):
    """The report's objective is true, its gap is within tol, and that gap is no less than the true excess."""
    if optimum is None:
        optimum = minimise(head.loss, x, y, head.report.l2, len(head.weight), head.bias is not None, weights)[0]
    reached, report = head_value(head, x, y, weights), head.report
    assert report.converged and report.gap <= head.tol
    assert abs(reached - report.objective) <= (1e-10 if head.weight.dtype == torch.float64 else 1e-5) * abs(reached)
    assert reached - optimum <= (report.gap + slop) * abs(reached)


def many_classes(n, d, k, separation=1.0, seed=0):
    """Return float32 rows around k centres, and long-tailed labels, of which the last is on one row."""
    generator = torch.Generator().manual_seed(seed)
    drawn = torch.multinomial(1 / torch.arange(3.0, k + 2), n - k, True, generator=generator)
    y, centres = torch.cat([torch.arange(k), drawn]), separation * torch.randn(k, d, generator=generator)
    return (centres[y] + torch.randn(n, d, generator=generator)) * torch.arange(1, d + 1) ** -0.5, y


def newton_optimum(loss, x, y, l2, k, bias, weights):
    """Return a small classifier's optimal value, by damped Newton steps in float64, and a function for a head's."""
    shares = normalised(weights, len(x))
    rows = torch.cat([x.double() - bias * x.double().mean(0), torch.full((len(x), 1), float(bias))], 1)
    ridge = torch.tensor([l2] * x.shape[1] + [0], dtype=torch.float64)

    def objective(theta):
        return mean_loss(loss, rows @ theta.T, y, shares) + (theta.square() @ ridge).sum() / 2

    theta = torch.zeros(k, rows.shape[1], dtype=torch.float64)
    for _ in range(300):
        logits = (rows @ theta.T).requires_grad_()
        (first,) = torch.autograd.grad(mean_loss(loss, logits, y, shares), logits, create_graph=True)
        second = torch.stack([torch.autograd.grad(first[:, j].sum(), logits, retain_graph=True)[0] for j in range(k)])
        gradient = (first.detach().T @ rows + ridge * theta).flatten()
        hessian = (
            torch.einsum("jil,ia,ib->jalb", second, rows, rows).reshape(len(gradient), -1) + ridge.repeat(k).diag()
        )
        step = torch.linalg.solve(hessian + (1e-12 * hessian.diagonal() + 1e-14).diag(), gradient).view_as(theta)
        before = objective(theta)
        if step.flatten() @ gradient < 1e-11 * before:
            return float(before), lambda head: head_value(head, x, y, weights)
        theta = next((theta - step / 2**j for j in range(60) if objective(theta - step / 2**j) < before), theta)
    raise AssertionError("the reference did not converge")
