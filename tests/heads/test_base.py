"""The head as an `nn.Module`, and its saved forms."""

import inspect
import io
import json

import pytest
import torch
from small_heads import BUILDERS, IMAGES, NAMES, X, Y, every_head
from torch import nn

from torchsketch import SketchedKernelHead, SketchedLinearHead
from torchsketch.fit.settings import Keywords
from torchsketch.heads.base import KEYWORDS


def test_stands_in_for_linear_and_keeps_training():
    head = SketchedLinearHead(40, 3)
    optimiser = torch.optim.SGD(head.parameters(), 0.5)
    assert head(torch.ones(2, 5, 40)).shape == (2, 5, 3) and head(torch.ones(40)).shape == (3,)
    head.fit(X, Y)
    torch.testing.assert_close(head.to_linear()(X), head(X))
    before = nn.functional.cross_entropy(head(X), Y)
    before.backward()
    optimiser.step()
    assert nn.functional.cross_entropy(head(X), Y) < before
    assert head.double()(X).dtype == torch.float64


@every_head
@pytest.mark.parametrize("fitted", [False, True])
def test_a_nested_state_dict_loads_strictly_into_another_seed(build, fitted):
    model, other, file = nn.Sequential(build(0).fit(IMAGES, NAMES)), nn.Sequential(build(1)), io.BytesIO()
    if fitted:
        other[0].fit(IMAGES[:60], [name if name == "ant" else "other" for name in NAMES[:60]])
    torch.save(model.state_dict(), file)
    other.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    assert torch.equal(other(IMAGES), model(IMAGES))
    assert other[0].predict(IMAGES).tolist() == model[0].predict(IMAGES).tolist()


def test_the_state_holds_no_training_data():
    assert set(SketchedLinearHead().fit(X, Y).state_dict()) == {"weight", "bias", "_extra_state"}


def test_a_state_dict_that_does_not_fit_is_refused():
    state = SketchedLinearHead().fit(X, Y).state_dict()
    newer = json.loads(bytes(state["_extra_state"].tolist())) | {"version": 99}
    with pytest.raises(ValueError, match="upgrade"):
        SketchedLinearHead().load_state_dict(state | {"_extra_state": torch.tensor(list(json.dumps(newer).encode()))})
    with pytest.raises(ValueError, match="CrossEntropy"):
        SketchedLinearHead(loss="logistic").load_state_dict(state)
    with pytest.raises(ValueError, match="shape"):
        SketchedLinearHead(7, 3).load_state_dict(state)


@pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::FutureWarning")  # torch's own
@pytest.mark.parametrize(
    "build",
    [*BUILDERS.values(), lambda seed: SketchedLinearHead(features=nn.BatchNorm2d(1))],
    ids=[*BUILDERS, "backbone"],
)
def test_compile_and_export(build):
    head = build(0).fit(IMAGES, NAMES)
    torch.compiler.reset()
    torch.testing.assert_close(torch.compile(head, backend="aot_eager", fullgraph=True)(IMAGES), head(IMAGES))
    exported = torch.export.export(head, (IMAGES,), dynamic_shapes=({0: torch.export.Dim.AUTO},))
    torch.testing.assert_close(exported.module()(IMAGES[:7]), head(IMAGES[:7]))


def test_progress_is_quiet_off_a_terminal_and_the_report_reads_well(capsys):
    report = SketchedLinearHead(sketch_size=5).fit(X, Y).report
    assert capsys.readouterr() == ("", "")
    assert "120 rows" in str(report) and "within tol" in str(report)
    SketchedLinearHead(sketch_size=5).fit(X, Y, progress=True)
    shown = capsys.readouterr().err
    assert "pass 3" in shown and "gap" in shown


@pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::FutureWarning")  # torch's own
@every_head
def test_a_traced_head_takes_any_batch(build):
    head, many = build(0).fit(IMAGES, NAMES), IMAGES.repeat(140, 1, 1, 1)
    torch.testing.assert_close(torch.jit.trace(head, IMAGES[:2])(many), head(many), atol=1e-4, rtol=1e-4)


@pytest.mark.parametrize("kind", [SketchedLinearHead, SketchedKernelHead])
def test_every_keyword_is_in_the_signature_and_the_report_gives_the_plan(kind):
    parameters = inspect.signature(kind).parameters
    assert {name: parameters[name].default for name in KEYWORDS} == vars(Keywords())
    assert all(part.annotation is not part.empty and part.kind != part.VAR_KEYWORD for part in parameters.values())
    report = kind().fit(X, Y).report
    assert f"{report.plan.route}: {report.plan.reason}" in str(report)
