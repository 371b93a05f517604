"""One fit: its plan, its rounds, its search for l2, and its report. `steps.py` is where it begins.

Importing a route's module offers it to the planner.
"""

from torchsketch.fit import route_direct, route_fused, route_sketched, route_whole

__all__ = ["route_direct", "route_fused", "route_sketched", "route_whole"]
