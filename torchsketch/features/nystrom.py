"""Nyström features (Williams and Seeger): the kernel to sampled rows, whitened."""

import torch
import torch.nn.functional as F
from torch import Tensor

from torchsketch.backend.checks import one_of
from torchsketch.backend.linalg import cholesky, triangular_inverse
from torchsketch.backend.memory import allocate
from torchsketch.backend.precision import is_mps, widest, without_autocast
from torchsketch.backend.products import is_capturing, pieces
from torchsketch.backend.random import Random, Stream
from torchsketch.features.learning import distinct_rows
from torchsketch.features.lesson import Lesson
from torchsketch.features.radial import MATERN, RADIAL, Gamma, matern, matern_terms, radial, squared_distances
from torchsketch.features.row_map import RowMap

_JITTER = 1e-7  # times the rows' mean kernel sum: whitening then keeps float32's rounding below what l2 can resolve
_TILE = {"cpu": 1 << 17}  # entries of the kernel at a time, so that they stay in cache
_PANEL = 512  # columns whitened at a time, by the part of the triangle that is not zero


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
    def sample_rows(self) -> int:
        return max(super().sample_rows, 2 * self.out_features)

    @property
    def products_a_feature(self) -> float:
        return self.in_features + self.out_features / 2

    def _kernel(self, rows: Tensor, points: Tensor) -> Tensor:
        squares = squared_distances(rows, points, precise=self.settings["kernel"] in ("auto", "matern12"))
        return radial(squares, "gaussian") if self.settings["kernel"] == "gaussian" else matern(squares, self.terms)

    def _calibrate(self, sample: Tensor, lesson: Lesson | None) -> None:
        rows = self._flat(sample)
        if (kernel := self._choose_gamma(rows, lesson)) in MATERN:
            self.terms = self.terms.new_tensor(matern_terms(kernel))
        distinct = distinct_rows(rows)
        chosen = distinct[Random(self.settings["seed"], Stream.NYSTROM).permutation(len(distinct))[: self.out_features]]
        points = (rows[chosen.to(rows.device)] - self.centre) * self.gamma.sqrt()
        wide, spare = points.to(widest(points.device)), self.out_features - len(points)
        products = torch.cat([self._kernel(part, wide) for part in pieces(wide, 64)])
        coarse = torch.finfo(wide.dtype).eps * len(wide)  # without float64, the factor's own rounding is the larger
        products.diagonal().add_(_JITTER * products.sum(1).mean() + coarse)
        whitening = triangular_inverse(cholesky(products)).to(rows.dtype)
        whitening = F.hardshrink(whitening, 1e-20)  # the products of smaller entries are slow denormal numbers
        self.points, self.whitening = (
            F.pad(points, (0, 0, 0, spare)),
            F.pad(whitening, (0, spare, 0, spare)).contiguous(),
        )

    def _scaled(self, inputs: Tensor) -> Tensor:
        self._require_calibration()
        return (self._flat(inputs) - self.centre) * self.gamma.sqrt()

    def forward(self, inputs: Tensor) -> Tensor:
        if (
            is_capturing()
            or inputs.requires_grad
            or is_mps(inputs.device)
            or torch.is_autocast_enabled(inputs.device.type if inputs.is_cuda else "cpu")
        ):
            with without_autocast(inputs.device):  # whitening would blow up the rounding of half precision
                return self._kernel(self._scaled(inputs), self.points) @ self.whitening.T
        return self.write(inputs, allocate((len(inputs), self.out_features), self.centre.dtype, inputs.device))

    def write(self, inputs: Tensor, out: Tensor) -> Tensor:
        rows = self._scaled(inputs)
        step = max(_TILE.get(rows.device.type, 1 << 26) // self.out_features, min(self.in_features, 512))
        for some, part in zip(pieces(rows, step), pieces(out, step), strict=True):
            part.copy_(self._kernel(some, self.points))
        for stop in range(self.out_features, 0, -_PANEL):  # from the last, as a column needs only those before it
            columns = slice(max(stop - _PANEL, 0), stop)
            out[:, columns] = out[:, :stop] @ self.whitening[columns, :stop].T
        return out
