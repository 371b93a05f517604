"""Certified linear and kernel heads on very wide features, by adaptive subspace sketching."""

from torchsketch.data.images import ImageFolder
from torchsketch.features.conv_kernel import ConvKernelFeatures
from torchsketch.features.convolution import RandomConvFeatures
from torchsketch.features.fourier import RandomFourierFeatures
from torchsketch.features.nystrom import NystromFeatures
from torchsketch.features.relu import RandomReLUFeatures
from torchsketch.features.series import TimeSeriesFeatures
from torchsketch.fit.report import FitReport
from torchsketch.heads.diagnostics import diagnose
from torchsketch.heads.kernel import SketchedKernelHead
from torchsketch.heads.linear import SketchedLinearHead
from torchsketch.losses import CVaR, Huber
from torchsketch.ops.checks import ConvergenceWarning
from torchsketch.saving.models import load, save
from torchsketch.saving.pickles import keep_old_names
from torchsketch.solvers import SGD, SVRG, Dual, Newton
from torchsketch.spaces import Sketch

__version__ = "0.1.0"
__all__ = [
    "SGD",
    "SVRG",
    "CVaR",
    "ConvKernelFeatures",
    "ConvergenceWarning",
    "Dual",
    "FitReport",
    "Huber",
    "ImageFolder",
    "Newton",
    "NystromFeatures",
    "RandomConvFeatures",
    "RandomFourierFeatures",
    "RandomReLUFeatures",
    "Sketch",
    "SketchedKernelHead",
    "SketchedLinearHead",
    "TimeSeriesFeatures",
    "diagnose",
    "load",
    "save",
]

keep_old_names()
