"""The program that each rank of `test_distributed.py` runs: every scenario, with results written to a file."""

import os
import signal
import sys
import time
import warnings
from datetime import timedelta
from pathlib import Path
from unittest import mock

import torch
import torch.distributed as dist
from reference import SMOOTH, many_classes, problem
from torch.utils.data import DataLoader, DistributedSampler, TensorDataset

from torchsketch import NystromFeatures, RandomFourierFeatures, SketchedLinearHead
from torchsketch.fit import route_sketched as sketched
from torchsketch.fit.planner import ROUTES

RANKS = 3
VARIANTS = {
    **{loss: {"loss": loss} for loss in SMOOTH},
    **{name: {"sketch": name} for name in ("gaussian", "srht", "nystrom", "oblivious_gaussian", "oblivious_srht")},
    **{name: {"solver": name, "sketch_size": 30, "tol": 1e-4} for name in ("sgd", "svrg")},
    "whole": {"sketch_size": None},
    "direct": {"loss": "squared", "sketch_size": None},
    "direct auto": {"loss": "squared", "sketch_size": None, "l2": "auto"},
    "power": {"power_iterations": 1},
    "iterative": {"recovery": "iterative", "sketch_size": 30},
    "zero_order": {"recovery": "zero_order", "sketch": "gaussian", "sketch_size": 40},
    "first_order": {"recovery": "first_order", "sketch": "gaussian", "sketch_size": 38},
    "unbiased": {"recovery": "first_order", "sketch": "unbiased_gaussian", "sketch_size": 400, "l2": 1.0},
    "auto": {"l2": "auto", "sketch_size": 36},
    "probabilities": {"calibrate_proba": True, "loss": "squared_hinge"},
    "balanced": {"class_weight": "balanced", "standardize": True},
}


def head(**keywords):
    return SketchedLinearHead(**{"l2": 1e-2, "sketch_size": 12, "tol": 1e-6, **keywords})


def shard(rank, x, y):
    """Rank 0 is empty; the others are uneven and hold different classes."""
    order = (y if y.ndim == 1 else y[:, 0]).argsort()
    rows = (order[:0], order[:25], order[25:])[rank]
    return x[rows], y[rows]


class Wrapped(DataLoader):
    def __iter__(self):
        return super().__iter__()


def strictly(fit):
    with warnings.catch_warnings(action="error"):
        return fit()


def slow_shard(rank, mine):
    """One rank reads for longer than the timeout of a group that stands in for NCCL's."""

    def batches():
        time.sleep(3 * (rank == 1))
        yield mine

    dist.barrier()
    hasty = dist.new_group(timeout=timedelta(seconds=2))
    with mock.patch.object(dist, "get_backend", lambda group: "nccl"):
        return head().fit(batches(), process_group=hasty)


def on_a_pair(rank, x, y):
    """Two ranks fit under a backend that stands in for NCCL, and then all three make a group."""
    pair, fitted = dist.new_group([0, 1]), head().fit(x, y)
    if rank < 2:
        with mock.patch.object(dist, "get_backend", lambda group: "nccl"):
            fitted = head().fit(x[rank::2], y[rank::2], process_group=pair)
    dist.barrier(dist.new_group(timeout=timedelta(seconds=20)))
    return fitted


def trained_in_parallel(x, y):
    torch.manual_seed(0)
    model = SketchedLinearHead(8, 3, features=torch.nn.Linear(40, 8))
    wrapped, optimiser = torch.nn.parallel.DistributedDataParallel(model), torch.optim.AdamW(model.parameters())
    for _ in range(2):
        torch.nn.functional.cross_entropy(wrapped(x), y).backward()
        optimiser.step()
    if model.features.weight.grad is not None:
        raise ValueError("the backbone got a gradient")
    return model


def scenarios(rank, folder):
    world, (x, y, _) = {"process_group": dist.group.WORLD}, problem()
    mine = shard(rank, x, y)

    def broken():
        yield mine
        if rank == 1:
            raise OSError("the disk went away")

    for name, keywords in VARIANTS.items():
        yield (
            name,
            lambda keywords=keywords: head(**keywords).fit(
                *shard(rank, *problem(keywords.get("loss", "cross_entropy"))[:2]), **world
            ),
        )
    rows = TensorDataset(x[:100], y[:100])
    yield ("sampler", lambda: head().fit(DataLoader(rows, 11, sampler=DistributedSampler(rows)), cache=False, **world))
    yield (
        "calibrated",
        lambda: head(features=RandomFourierFeatures(40, 30), dtype=torch.float64).fit(
            [mine] * (rank > 0), cache=False, **world
        ),
    )
    yield "subclass", lambda: head().fit(Wrapped(rows, 11, sampler=DistributedSampler(rows)), **world)
    padded = [list(range(start % 100, start % 100 + 10)) for start in range(10 * rank, 120, 30)]
    yield "padded", lambda: strictly(lambda: head().fit(Wrapped(rows, batch_sampler=padded), **world))
    yield "offset", lambda: head(loss="squared").fit(*shard(rank, x + 1e4, problem("squared")[1] + 1e5), **world)
    noise = torch.randn(100, 150, generator=torch.Generator().manual_seed(0))
    yield "copies", lambda: head(l2=[1e-3], tol=1e-3, sketch_size=100).fit(noise, torch.arange(100) % 2, **world)
    yield (
        "sparse",
        lambda: head(sketch_size=None).fit(torch.nn.functional.pad(mine[0], (0, 300)).to_sparse(), mine[1], **world),
    )
    ids = torch.arange(100) % 20  # every rank has rows of every group
    subjects, effects = noise[ids] + 0.01 * noise, noise[20 + ids, :2].masked_fill(noise[:, :2] > 1.5, torch.nan)
    grouped = head(loss="squared", l2=[1.0, 1e-3], l2_per_output=True, missing_targets="ignore", sketch_size=None)
    yield "groups", lambda: grouped.fit(subjects[rank::3], effects[rank::3], groups=ids[rank::3], **world)
    yield "learned", lambda: head(features=NystromFeatures(40, 30, kernel="matern32"), tol=1e-3).fit(*mine, **world)
    yield "pair", lambda: on_a_pair(rank, x, y)
    dirty = x.index_fill(0, torch.tensor([100]), 9999)
    yield "huge", lambda: head(l2=None, standardize=True, sketch_size=36).fit(*shard(rank, dirty, y), **world)
    yield "slow", lambda: slow_shard(rank, mine)
    yield "tokens", lambda: head(feature_axis=-1).fit(mine[0].view(-1, 5, 40), mine[1].view(-1, 5), **world)
    yield (
        "mapping",
        lambda: head(features=torch.nn.Identity(), dtype=torch.float64).fit(
            [{"input": mine[0], "label": mine[1]}] * (rank > 0), **world
        ),
    )
    yield "wrapped", lambda: trained_in_parallel(x.float()[rank::3], y[rank::3])
    yield "stored", lambda: head().fit(*mine, cache=folder / "cache", checkpoint=folder / "fit.pt", **world)
    yield "resumed", lambda: head().fit(*mine, checkpoint=folder / "fit.pt", **world)
    with mock.patch.dict(ROUTES, {"growth": ROUTES["growth"]}, clear=True):
        yield "sampled", lambda: head(sketch_size=None).fit(*shard(rank, *problem(n=160, d=600)[:2]), **world)
    for loss in ("cross_entropy", "logistic"):
        many = head(loss=loss, l2=[1.0, 1e-2], sketch_size=None, tol=1e-4)
        yield f"many, {loss}", lambda many=many: many.fit(*shard(rank, *many_classes(5200, 6, 66)), **world)
    steps = head(loss="one_hot_squared", sketch_size=None)
    yield (
        "steps",
        lambda: steps.partial_fit(*shard(rank, x[:50], y[:50]), **world).partial_fit(
            x[50 + rank :: 3], y[50 + rank :: 3], **world
        ),
    )
    yield "local", lambda: head().fit(x[rank::3], y[rank::3])
    yield "nan", lambda: head().fit(mine[0] * (torch.nan if rank == 2 else 1), mine[1], **world)
    yield "loader", lambda: head().fit(broken(), **world)
    yield "unlike", lambda: head(features=RandomFourierFeatures(40, 9, 0.1, seed=rank)).fit(*mine, **world)
    yield "hinge", lambda: head(loss="hinge").fit(*mine, **world)


def killed(rank):
    class Dying:
        passes = 0

        def __iter__(self):
            self.passes += 1
            if (rank, self.passes) == (2, 3):
                os.kill(os.getpid(), signal.SIGKILL)
            yield problem()[:2]

    head().fit(Dying(), cache=False, process_group=dist.group.WORLD)


if __name__ == "__main__":
    rank, folder, results = int(sys.argv[1]), Path(sys.argv[2]), {}
    torch.set_num_threads(1)
    if hasattr(os, "SCHED_BATCH"):  # gloo's threads spin on a lock whose holder they have just preempted
        os.sched_setscheduler(0, os.SCHED_BATCH, os.sched_param(0))
    sketched.POWER_ROWS = 10  # so that a small problem has enough rows for it
    dist.init_process_group("gloo", f"file://{folder}/rendezvous", rank=rank, world_size=RANKS)
    for name, fit in scenarios(rank, folder):
        try:
            results[name] = fit()
        except (ValueError, OSError, UserWarning) as error:
            results[name] = error
    torch.save(results, folder / f"{rank}.pt")
    dist.barrier()
    killed(rank)
