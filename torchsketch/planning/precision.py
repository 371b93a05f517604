"""When float32 features are promoted to float64.

A fit is promoted from the start if rounding alone would use up much of `tol`, or later, once, if it overflows or stalls
in float32. `Plan.float64` then gives a route its rows and its objective in that type. The interior route asks for it
itself.
"""

from dataclasses import replace

from torchsketch.planning.plan import Request

_ROUNDING_SHARE = 0.1  # of tol, that rounding may take
_FLOAT32_TOL = 5e-7  # below this gap a float32 head cannot be certified, however it is fitted


def rounding_matters(rounding_gap: float, tol: float) -> bool:
    """Return whether the part of the gap that is due to float32 rounding calls for float64 from the start."""
    return rounding_gap > _ROUNDING_SHARE * tol


def in_float64(request: Request) -> Request:
    return replace(request, shape=replace(request.shape, itemsize=8), float64=True)


def promoted(request: Request) -> Request | None:
    """Return the request in float64, or None if that cannot certify anything that float32 cannot.

    A kernel head is never promoted in mid-fit, because it would compute its logits in float32 and lose the gain.
    """
    shape, settings = request.shape, request.settings
    is_possible = shape.itemsize == 4 and shape.has_float64 and not shape.kernel
    return in_float64(request) if is_possible and settings.grows and settings.tol > _FLOAT32_TOL else None
