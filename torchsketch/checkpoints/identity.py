"""What identifies a problem, so that a checkpoint is never resumed on another one."""

from torchsketch.checkpoints.file import Checkpoint
from torchsketch.fitting.problem import Problem
from torchsketch.selection.search import Search


def resumed_search(problem: Problem, checkpoint: Checkpoint) -> Search:
    """Make sure that the checkpoint is this problem's, and return its search for l2."""
    settings, data, validation = problem.settings, problem.data, problem.validation
    facts = {
        "number of rows": data.targets.n_rows,
        "number of features": data.rows.n_columns,
        "number of outputs": data.targets.encoding.outputs,
        "head": "kernel" if problem.shape.kernel else "linear",
        "loss": type(settings.loss).__name__,
        "label smoothing": settings.label_smoothing,
        "bias": settings.bias,
        "l2": settings.l2,
        "mean squared row norm": problem.model.mean_square,
    }
    groups = ""
    if data.groups is not None:
        mine = (data.keys % 997).double() @ data.rows.raw_norms.double()
        groups = f"{float(data.rows.group.host_all_reduce(mine)):.5g}"
    search_fingerprint = {
        "validation": "" if validation is None else validation.summary,
        "split": f"seed {settings.seed}, {data.rows.group.size} ranks" if validation is None else "",
        "groups": groups,
        "metric": settings.metric_name,
        "outputs": "apart" if settings.l2_per_output else "together",
        "targets": data.targets_summary,
    }
    checkpoint.claim(facts, search_fingerprint, {"default_l2": list(problem.l2), "folds": problem.shape.folds})
    return checkpoint.search()
