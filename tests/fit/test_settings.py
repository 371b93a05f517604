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
        ({"l2": []}, {}, "empty sequence"),
        ({"label_smoothing": 1.5}, {}, "from 0 to 1"),
        ({"label_smoothing": 0.1, "loss": "logistic"}, {}, "with label_smoothing"),
        ({"feature_axis": 0}, {}, "other than 0"),
        ({"ignore_index": True}, {}, "integer label"),
        ({"standardize": "yes"}, {}, "True or False"),
        ({"dtype": torch.int32}, {}, "floating-point"),
        ({"features": torch.relu}, {}, "nn.Module"),
        ({"pooling": "mean"}, {}, "pass features="),
        ({"class_weight": [1, 2]}, {}, "each of 3 classes"),
        ({"class_weight": "balanced", "loss": "squared"}, {}, "classification loss"),
        ({"loss": "squared"}, {"y": ["a", "b"] * 60}, "text labels"),
        ({"loss": "squared", "out_features": 2}, {"y": X[:, :3]}, "3 columns"),
        ({"recovery": "first_order"}, {"checkpoint": "fit.pt"}, "checkpoint needs"),
        ({}, {"cache": None}, "cache must be"),
        ({}, {"cache": __file__}, "is a file"),
        ({}, {"cache_dtype": torch.float16}, "pass cache=FOLDER"),
        ({}, {"unpack": 3}, "function of a batch"),
        ({}, {"unpack": tuple}, "applies to batches"),
        ({}, {"data": 3, "y": None}, "data must be"),
        ({}, {"data": iter([(X, Y)])}, "own targets"),
        ({}, {"data": [(X, Y, WEIGHTS)], "y": None, "unpack": tuple, "sample_weight": WEIGHTS}, "give one"),
        ({}, {"data": [(X, Y, WEIGHTS), (X, Y)], "y": None, "unpack": tuple}, "some batches and not"),
        ({}, {"groups": 3}, "an id for each row"),
        ({}, {"validation": (X, Y, 0 * WEIGHTS)}, "weight"),
        ({}, {"validation": (X, ["a"] * 120)}, "labels are like"),
    ],
)
def test_mistakes_are_named(keywords, arguments, message):
    with pytest.raises((ValueError, TypeError), match=message):
        SketchedLinearHead(**keywords).fit(**{"data": X, "y": Y, **arguments})
