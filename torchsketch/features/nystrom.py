"""Nyström features (Williams and Seeger): the kernel to sampled rows, whitened."""

from collections.abc import Sequence

import torch
import torch.nn.functional as F
from torch import Tensor

from torchsketch.features.base import BYTES_AN_ENTRY, Needs
from torchsketch.features.kernel_learning import (
    WIDE,
    CalibrationTargets,
    distinct_rows,
    standardised,
    standardised_targets,
)
from torchsketch.features.kernels import MATERN, RADIAL, Gamma, matern, matern_terms, radial, squared_distances
from torchsketch.features.row_map import RowMap
from torchsketch.ops.checks import one_of
from torchsketch.ops.devices import sizes, traits
from torchsketch.ops.linalg import cholesky, cholesky_solve, nystrom_factor, triangular_inverse
from torchsketch.ops.memory import allocate, show_size
from torchsketch.ops.precision import accumulation_dtype
from torchsketch.ops.products import gram, is_capturing, linear, pieces
from torchsketch.ops.random import Random, Stream
from torchsketch.ops.transfers import send

_JITTER = 1e-7  # times the rows' mean kernel sum: whitening then keeps float32's rounding below what l2 can resolve
_PANEL = 512  # columns whitened at a time, by the part of the triangle that is not zero
_FEW_COLUMNS = 64  # for which distances in float64 cost little beside the exponential
_FEW_POINTS = 1024  # for which whitening in float64 costs little beside the rest of a fit
_FEWEST_ROWS = 64  # of a product: BLAS sums a thinner one in another order
_WIDEST = 0.25  # times the learnt γ
_POWERS = (1, 0.6, 0.3)  # of the standardised columns' γ
_PILOT_L2, _FEWEST_FOR_A_PILOT = 1e-6, 100
_EVEN = 0.3  # a floor on the landmarks' sampling weights, relative to the mean error


def _without_denormals(values: Tensor) -> Tensor:
    """The products of tiny entries would make a CPU crawl."""
    return values.masked_fill_(values.abs() < 1e-12, 0)


def _last_groups(groups: Tensor, random: Random) -> Tensor:
    """Return random keys among `groups` (n,) that together have about a fifth of the rows."""
    keys, sizes = groups.unique(return_counts=True)
    order = random.permutation(len(keys))
    return keys[order][sizes[order].cumsum(0) > 0.8 * len(groups)]


class NystromFeatures(RowMap):
    """ψ with ⟨ψ(a), ψ(a′)⟩ ≈ kernel(a, a′), from the kernel between a row and `out_features` sampled rows.

    With the defaults it learns its kernel from the targets, on raw columns in any units:

        SketchedLinearHead(features=NystromFeatures(d), loss="squared", l2="auto").fit(x, y)

    Args:
        in_features: The values in one input, which is flattened.
        out_features: The width. If the data has fewer distinct rows, the last features are zero.
        kernel: "gaussian", "matern12", "matern32", "matern52", or "auto": the Matérn kernel that suits the targets
            if `gamma` is learned, and otherwise "matern32".
        gamma: "learned", "scale", a number, or one for each column, as for `RandomFourierFeatures`.
        seed: Of the sampled rows and of the learning.
    """

    points: Tensor
    whitening: Tensor
    terms: Tensor

    def __init__(
        self,
        in_features: int,
        out_features: int = 4096,
        *,
        kernel: str = "auto",
        gamma: Gamma = "learned",
        seed: int = 0,
    ) -> None:
        super().__init__(
            in_features, out_features, one_of("kernel", kernel, ("auto", *RADIAL)), gamma, seed, needs_rows=True
        )
        self.register_buffer("points", torch.zeros(self.out_features, self.in_features))  # centred and scaled
        self.register_buffer("whitening", torch.zeros(self.out_features, self.out_features))  # lower triangular
        self.register_buffer("terms", torch.tensor(matern_terms(kernel if kernel in MATERN else "matern32")))

    @property
    def kernel(self) -> str:
        """The kernel's name, which for "auto" is known once the map is calibrated."""
        if self.settings["kernel"] != "auto" or not self.calibrated:
            return str(self.settings["kernel"])
        return next(name for name, order in MATERN.items() if 2 * order == float(self.terms[0]))

    @property
    def needs(self) -> Needs:
        """A sample that is drawn to choose many points comes with its groups, which are part of its targets."""
        usual = super().needs._replace(all_rows=True)
        return usual._replace(rows=2 * self.out_features, targets=True) if 2 * self.out_features > usual.rows else usual

    def cost(self, shape: Sequence[int]) -> float:
        return self.out_features * (self.in_features + self.out_features / 2)

    def _kernel(self, rows: Tensor, points: Tensor) -> Tensor:
        precise = self.settings["kernel"] in ("auto", "matern12") or self.in_features <= _FEW_COLUMNS
        squares = squared_distances(rows, points, precise)
        return radial(squares, "gaussian") if self.settings["kernel"] == "gaussian" else matern(squares, self.terms)

    def _calibrate(self, sample: Tensor, sample_targets: CalibrationTargets | None) -> None:
        if (kernel := self._choose_gamma(sample, sample_targets)) in MATERN:
            self.terms = self.terms.new_tensor(matern_terms(kernel))
        rows, random = self._centred(sample), Random(self.settings["seed"], Stream.NYSTROM)
        places, sample_targets = distinct_rows(rows, sample_targets)
        places, count = places[random.permutation(len(places))], self.out_features
        if (size := 8 * min(count, len(places)) ** 2) > BYTES_AN_ENTRY * self.room:
            raise MemoryError(
                f"whitening the kernel of {count:,} rows would take about {show_size(size)}, which is over the memory "
                "budget; give NystromFeatures fewer features, or raise memory="
            )
        if sample_targets is not None and sample_targets.groups is not None:  # so that whole groups are held out below
            is_held = torch.isin(sample_targets.groups[places], _last_groups(sample_targets.groups[places], random))
            places = places[is_held.int().argsort(stable=True)]
        rows = rows[send(places, rows.device)]
        if self.learns and sample_targets is not None and len(rows) > max(count, _FEWEST_FOR_A_PILOT):
            misfits = self._suit_gamma(rows, sample_targets.take(places))
            draws = random.uniform(len(rows)).log().neg().clamp_min(1e-30)  # to sample in proportion to the misfits
            rows = rows[send(((misfits + _EVEN * misfits.mean() + 1e-30) / draws).topk(count).indices, rows.device)]
        points, spare = rows[:count] * self.gamma.sqrt(), max(count - len(rows), 0)
        self.points = F.pad(points, (0, 0, 0, spare))
        self.whitening = F.pad(self._whitening(points), (0, spare, 0, spare)).contiguous()

    def _block(self, rows: Tensor, points: Tensor, out: Tensor | None = None) -> Tensor:
        out = allocate((len(rows), len(points)), rows.dtype, rows.device) if out is None else out
        step = max(sizes(rows.device).small_tile // 2 // len(points), min(self.in_features, 512))
        for some, part in zip(pieces(rows, step), pieces(out, step), strict=True):
            part.copy_(self._kernel(some, points))
        return out

    def _whitening(self, points: Tensor) -> Tensor:
        wide = points.to(accumulation_dtype(points.device))
        factor = nystrom_factor(self._block(wide, wide), _JITTER)
        return _without_denormals(triangular_inverse(_without_denormals(factor)).to(points.dtype))

    def _suit_gamma(self, rows: Tensor, sample_targets: CalibrationTargets) -> Tensor:
        """Widen the kernel when there are fewer landmarks than rows, and return the rows' errors under it.

        Few points approximate a wider kernel better. And small batches cannot see all that a column adds among many
        rows, so more even values get a trial.
        """
        if self.in_features >= WIDE:
            return self._misfits(rows * self.gamma.sqrt(), sample_targets)
        variances = send(standardised(rows.cpu().double())[1].square(), rows.device).to(rows.dtype)
        shares, best = self.gamma * variances * max(self.out_features / len(rows), _WIDEST), None
        for power in _POWERS:
            gamma = torch.where(shares > 0, shares**power * (shares.sum() / (shares**power).sum()) / variances, 0)
            misfits = self._misfits(rows * gamma.sqrt(), sample_targets)
            if best is not None and not misfits[-len(rows) // 5 :].sum() < best[-len(rows) // 5 :].sum():
                break
            self.gamma, best = gamma, misfits
        assert best is not None
        return best

    def _misfits(self, rows: Tensor, sample_targets: CalibrationTargets) -> Tensor:
        """Return each row's squared error under a small ridge regression, which does not see the last fifth."""
        points, seen = rows[: max(self.out_features // 4, 1)], slice(-len(rows) // 5)
        features = self._block(rows, points) @ self._whitening(points).T
        features -= features.mean(0)
        values = send(standardised_targets(sample_targets), rows.device).to(rows.dtype)
        products = gram(features[seen].T)
        products.diagonal().add_(_PILOT_L2 * len(rows))
        errors = features @ cholesky_solve(cholesky(products), values[seen].T @ features[seen]).T - values
        return (errors.cpu().double().square() * ~sample_targets.values.isnan()).sum(1) * sample_targets.sample_weight

    def _scaled(self, inputs: Tensor) -> Tensor:
        self._require_calibration()
        return self._centred(inputs) * self.gamma.sqrt()

    def _whitening_in_use(self) -> Tensor:
        """Whitening cancels so much that the order of a float32 sum shows in the logits, and that follows the batch."""
        is_cheap = self.out_features <= _FEW_POINTS
        return self.whitening.to(accumulation_dtype(self.whitening.device)) if is_cheap else self.whitening

    def forward(self, inputs: Tensor) -> Tensor:
        if is_capturing() or inputs.requires_grad or not traits(inputs.device).multiplies_into_slices:
            block, whitening = self._kernel(self._scaled(inputs), self.points), self._whitening_in_use()
            return (block.to(whitening.dtype) @ whitening.T).to(block.dtype)
        return self.write(inputs, allocate((len(inputs), self.out_features), self.centre.dtype, inputs.device))

    def write(self, inputs: Tensor, out: Tensor) -> Tensor:
        whitening = self._whitening_in_use()
        block = self._block(self._scaled(inputs), self.points, out).to(whitening.dtype)
        block = F.pad(block, (0, 0, 0, _FEWEST_ROWS - len(block))) if len(block) < _FEWEST_ROWS else block
        for stop in range(self.out_features, 0, -_PANEL):  # from the last, as a column needs only those before it
            columns = slice(max(stop - _PANEL, 0), stop)
            out[:, columns] = linear(block[:, :stop], whitening[columns, :stop])[: len(out)]
        return out
