"""The planner on a table of shapes, with no tensor."""

from dataclasses import replace

import pytest

from torchsketch.fit.plan import Limits, Request, Shape, plan_storage
from torchsketch.fit.planner import best_route, make_plan
from torchsketch.fit.settings import Keywords, Settings
from torchsketch.ops.devices import BUS, CUDA

ROOMY = Limits(16e9)
MNIST = Shape(rows=50_000, n_features=10_000, outputs=10)


def settings(**keywords):
    return Settings(Keywords(**keywords), True, False)


def planned(shape, limits=ROOMY, **keywords):
    return make_plan(request(shape, limits, **keywords))


def request(shape, limits=ROOMY, **keywords):
    shape = replace(shape, quadratic=keywords.get("loss") == "squared")
    return Request(shape=shape, settings=settings(**keywords), limits=limits)


@pytest.mark.parametrize(
    ("shape", "keywords", "route", "size"),
    [
        (MNIST, {}, "growth", 128),
        (MNIST, {"l2": "auto"}, "growth", 256),
        (MNIST, {"recovery": "first_order"}, "estimator", 1024),
        (
            Shape(rows=50_000, n_features=10_000, outputs=10, kept=False, is_one_tensor=False, fetch=1040),
            {},
            "growth",
            1280,
        ),
        (Shape(rows=1348, n_features=64, outputs=10), {}, "full", None),
        (Shape(rows=1348, n_features=64, outputs=10), {"sketch": "gaussian"}, "growth", 128),
        (Shape(rows=1348, n_features=64, outputs=10), {"sketch_size": 7}, "growth", 7),
        (Shape(rows=100_000, n_features=1024, outputs=1000, tail_variances=(2000, 1000)), {}, "fused", 256),
        (Shape(rows=60, n_features=768, outputs=10), {}, "full", None),
        (Shape(rows=50_000, n_features=1280, outputs=100), {"loss": "squared"}, "direct", None),
        (Shape(rows=50_000, n_features=1280, tail_variances=(1000, 600)), {"loss": "squared"}, "direct", None),
        (Shape(rows=500_000, n_features=4096, tail_variances=(1e5, 6e4)), {"loss": "squared"}, "full", None),
        (Shape(rows=20_000, n_features=4096, tail_variances=(30, 10)), {"loss": "squared"}, "growth", 128),
        (Shape(rows=20_000, n_features=4096, tail_variances=(1100, 200)), {"loss": "squared"}, "growth", 256),
        (Shape(rows=20_000, n_features=4096, tail_variances=(3e5, 1e5)), {"loss": "squared"}, "direct", None),
        (
            Shape(rows=20_000, n_features=4096, tail_variances=(300, 100), fetch=BUS, traits=CUDA),
            {"loss": "squared"},
            "direct",
            None,
        ),
        (
            Shape(rows=None, n_features=4096, kept=False, is_one_tensor=False, fetch=256),
            {"loss": "squared", "l2": "auto"},
            "direct",
            None,
        ),
        (Shape(rows=400, n_features=300), {"loss": "hinge"}, "interior", None),
        (
            Shape(rows=3000, n_features=30_000, outputs=10, tail_variances=(2500, 1000)),
            {"loss": "squared"},
            "row_gram",
            None,
        ),
        (Shape(rows=3000, n_features=30_000, outputs=10), {"loss": "squared", "solver": "svrg"}, "growth", 256),
        (Shape(rows=20_000, n_features=20_000, kernel=True), {"loss": "squared"}, "row_gram", 2048),
        (Shape(rows=7600, n_features=180_000, sparse=True, is_one_tensor=False, entries=10**6), {}, "sparse", None),
        (Shape(rows=7600, n_features=180_000, sparse=True, is_one_tensor=False), {"loss": "hinge"}, "sparse", None),
        (Shape(rows=7600, n_features=180_000, sparse=True, is_one_tensor=False), {"loss": "cvar"}, "growth", 64),
    ],
)
def test_routes(shape, keywords, route, size):
    plan = planned(shape, **keywords)
    assert (plan.route, plan.sketch_size) == (route, size)


def test_a_route_that_needs_more_than_the_budget_is_passed_over():
    shape = Shape(rows=30_000, n_features=8192, tail_variances=(3e7, 1e7))
    gram_bytes = 4 * 8192**2
    assert planned(shape, loss="squared").route == "direct" and planned(shape, loss="squared").memory > 2 * gram_bytes
    assert planned(shape, Limits(gram_bytes), loss="squared").route == "growth"


def test_the_budget_shrinks_the_sketch_then_moves_aq_then_refuses():
    assert planned(MNIST, Limits(90e6)).sketch_size < 128
    assert planned(MNIST, Limits(200e6, host=16e9), sketch_size=512).projection_in == "host"
    assert planned(MNIST, Limits(200e6, disk=True), sketch_size=512).projection_in == "disk"
    with pytest.raises(MemoryError, match="lower sketch_size"):
        planned(MNIST, Limits(200e6), sketch_size=512)


def test_rounding_calls_for_float64_only_where_there_is_one():
    assert planned(Shape(rows=100, n_features=9, rounding_gap=1.0)).float64
    assert not planned(Shape(rows=100, n_features=9, rounding_gap=1.0, has_float64=False)).float64


def test_a_subspace_is_left_when_it_saves_nothing():
    def route(asked, columns, left):
        return best_route(replace(asked, grown=columns, rounds_left=left)).name

    ridge = request(Shape(rows=20_000, n_features=4096), loss="squared")
    assert [route(ridge, 520, left) for left in (10, 300)] == ["growth", "direct"]
    assert [route(request(MNIST), columns, left) for columns, left in ((300, 10), (9000, 200))] == ["growth", "full"]
    assert route(request(MNIST, Limits(1e9)), 9000, 200) == "growth"


@pytest.mark.parametrize(
    ("changes", "kind"),
    [
        ({}, "memory"),
        ({"in_place": True}, "tensor"),
        ({"on_host": True, "limits": Limits(16e9, host=64e9)}, "memory"),
        ({"on_host": True, "limits": Limits(1e9, host=64e9)}, "tensor"),
        ({"keep": False}, "recomputed"),
        ({"rows": 10**6}, "recomputed"),
        ({"rows": 10**6, "limits": Limits(16e9, host=64e9)}, "memory"),
        ({"limits": Limits(16e9, disk=True)}, "disk"),
    ],
)
def test_storage(changes, kind):
    usual = {"rows": 50_000, "row_bytes": 40_000, "input_bytes": 784, "sparse": False, "in_place": False, "keep": True}
    assert plan_storage(sizes=CUDA.sizes, **(usual | {"limits": ROOMY} | changes)).kind == kind


@pytest.mark.parametrize("keywords", [{}, {"l2": "auto"}])
@pytest.mark.parametrize(("gigabytes", "on_host"), [(16, False), (8, True)])
def test_imagenet_in_half_precision_fits_a_small_gpu(gigabytes, on_host, keywords):
    rows, features, budget = 1_281_167, 1_281_167 * 2048 * 2, 0.8 * (gigabytes - 0.5) * 1e9
    sizes = {"rows": rows, "row_bytes": 8192, "kept_bytes": 4096, "input_bytes": 4096}
    storage = plan_storage(
        sizes=CUDA.sizes, **sizes, sparse=False, in_place=False, on_host=True, keep=True, limits=Limits(budget, 3e10)
    )
    assert storage.kind == ("tensor" if on_host else "memory")
    left = budget if on_host else budget - features - 3 * storage.block_rows * 8192
    shape = Shape(
        rows=rows, n_features=2048, outputs=1000, half=True, traits=CUDA, fetch=BUS * on_host, tail_variances=(1e4, 5e3)
    )
    plan = planned(shape, Limits(left, 3e10), **keywords)
    assert (plan.route, plan.sketch_size) == ("fused", 256) and plan.memory < 3e9


def test_full_works_in_the_span_of_few_rows():
    assert planned(Shape(rows=60, n_features=768, outputs=10)).capacity == 60
    assert planned(Shape(rows=1348, n_features=64, outputs=10)).capacity == 64
