import pytest
import torch
from reference import problem

from torchsketch import SketchedLinearHead

X, Y, WEIGHTS = problem()


@pytest.mark.parametrize(
    ("keywords", "arguments", "message"),
    [
        ({}, {"y": torch.zeros(120)}, "only one class"),
        ({}, {"y": Y / 2}, "fractional"),
        ({}, {"y": Y[:100]}, "120 rows"),
        ({}, {"y": None}, "y is missing"),
        ({}, {"y": [1, "a"] * 60}, "all real numbers or all strings"),
        ({}, {"y": 2 * torch.eye(3)[Y]}, "one label a row"),
        ({}, {"data": X[:, 0]}, "reshape"),
        ({}, {"data": X.to(torch.complex64)}, "real"),
        ({}, {"data": [(X, Y), (X[:, :5], Y)], "y": None}, "batch 1.* 5 features"),
        ({}, {"sample_weight": -WEIGHTS}, "negative"),
        ({}, {"sample_weight": 0 * WEIGHTS}, "all zero"),
        ({}, {"cache": "atuo"}, "choose from 'auto'"),
        ({}, {"memory": "lots"}, "2GB"),
        ({}, {"validation": (X[:, :5], Y)}, "validation rows have 5"),
        ({"in_features": 7}, {}, "in_features=7"),
        ({"out_features": 2}, {}, "3 classes"),
        ({"l2": 0}, {}, "positive"),
        ({"l2": [1, -1]}, {}, "positive"),
        ({"loss": "logistc"}, {}, "did you mean 'logistic'"),
        ({"sketch_sise": 3}, {}, "did you mean 'sketch_size'"),
        ({"solver": "adam"}, {}, "choose from 'newton'"),
        ({"class_weight": {7: 2}}, {}, "names"),
        ({"loss": "hinge", "solver": "sgd"}, {}, "restricted_dual"),
        ({"solver": "dual"}, {}, "'svrg'"),
        ({"loss": "hinge", "recovery": "iterative"}, {}, "smooth"),
        ({"sketch": "unbiased_gaussian"}, {}, "first_order"),
        ({"sketch": "oblivious_srht", "power_iterations": 1}, {}, "adaptive"),
        ({"l2": "auto", "recovery": "first_order"}, {}, "certified"),
        ({"loss": "relu"}, {"y": -WEIGHTS}, "no minimum"),
    ],
)
def test_mistakes_are_named(keywords, arguments, message):
    with pytest.raises((ValueError, TypeError), match=message):
        SketchedLinearHead(**keywords).fit(**{"data": X, "y": Y, **arguments})
