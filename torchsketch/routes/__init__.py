"""The ways from a problem to its weights. The planner names one; all but x̂⁽¹⁾ end in the same certificate."""

from torchsketch.routes import direct, estimator, full, growth, row_gram, sparse
from torchsketch.routes.base import Route

ROUTES: dict[str, Route] = {
    "estimator": Route(estimator.follow, growth.sketch_in_first_pass),
    "growth": Route(growth.follow, growth.sketch_in_first_pass),
    "full": Route(full.follow),
    "direct": Route(direct.follow, direct.gather),
    "row_gram": Route(row_gram.follow),
    "sparse": Route(sparse.follow),
}
