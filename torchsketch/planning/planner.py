"""The choice of a route: the cheapest offer, at the start, in mid-fit and after a stall."""

from dataclasses import replace

from torchsketch.planning.offers import OFFERS, shortage
from torchsketch.planning.plan import Plan, Request

ROUNDING_SHARE = 0.1  # of tol, that rounding may take before float64 is called for
_FLOAT32_TOL = 5e-7  # below which a float32 head cannot be certified, however it is fitted


def cheapest(request: Request) -> Plan | None:
    """Return the plan of the route that can serve at the least cost; None if the memory allows none."""
    offers = [offer for make in OFFERS.values() if (offer := make(request)) is not None]
    return min(offers, key=lambda offer: offer.cost).plan if offers else None


def may_promote(request: Request) -> bool:
    """Could float64 certify what float32 cannot? Not for a kernel: its float32 logits would lose the gain."""
    shape, settings = request.shape, request.settings
    return (
        shape.itemsize == 4
        and shape.has_float64
        and not shape.kernel
        and settings.grows
        and settings.tol > _FLOAT32_TOL
    )


def in_float64(request: Request) -> Plan | None:
    return cheapest(request.promoted()) if may_promote(request) else None


def make_plan(request: Request) -> Plan:
    rounding_matters = request.shape.rounding_gap > ROUNDING_SHARE * request.settings.tol
    plan = (in_float64(request) if rounding_matters else None) or cheapest(request)
    if plan is None:
        raise shortage(request)
    return plan


def after_stall(request: Request, spent: Plan) -> Plan | None:
    """Return what to try when progress has ended short of tol: float64, or iterating where an exact solve failed."""
    request = request.promoted() if spent.float64 else request
    if (precise := in_float64(request)) is not None or spent.route not in ("direct", "row_gram"):
        return precise
    return cheapest(replace(request, exact=False))
