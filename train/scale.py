"""Fits that never hold their features, and one of ImageNet's shape.

For ranks: torchrun --nproc-per-node 2 train/scale.py mnist
"""

import os
from collections import Counter
from contextlib import contextmanager
from unittest import mock

import torch
import torch.distributed as dist

from bench.workloads import clusters
from support.data import features_of, fourier_map, images, parser_for
from support.measure import measured_fit, timed
from torchsketch import NystromFeatures, RandomFourierFeatures

BATCH = 10_000


class Stream:
    """Rows that exist only while they are read."""

    def __init__(self, rows, rank, ranks):
        self.seeds = range(2 + rank, 2 + rows // BATCH, ranks)

    def __iter__(self):
        return (clusters(BATCH, seed) for seed in self.seeds)


def imagenet_shape(rows, width=512, classes=1000):
    """Return float16 features with a decaying spectrum, whose classes overlap most within families of ten."""
    generator = torch.Generator().manual_seed(0)
    families, own = (torch.randn(count, width, generator=generator) for count in (classes // 10, classes))
    centres, scales = 0.25 * families.repeat_interleave(10, 0) + 0.14 * own, torch.arange(1, width + 1) ** -0.5
    x, y = torch.empty(rows, width, dtype=torch.float16), torch.arange(rows) % classes
    for part, labels in zip(x.split(BATCH), y.split(BATCH), strict=True):
        part.copy_((centres[labels] + torch.randn(part.shape, generator=generator)) * scales)
    return x, y


@contextmanager
def counted_collectives():
    """Yield a count of the calls that make the ranks wait for each other."""
    calls = Counter()

    def counting(name, call):
        return lambda *args, **keywords: (calls.update([name]), call(*args, **keywords))[1]

    names = ("all_reduce", "broadcast", "all_gather_object")
    with mock.patch.multiple(dist, **{name: counting(name, getattr(dist, name)) for name in names}):
        yield calls


def ceiling(features, x, device):
    """Return how many times one rank's rate all ranks reach on features alone, with nothing sent or shared."""
    seconds, rank = torch.zeros(2, device=device), dist.get_rank()
    for together in (0, 1) * 8:
        dist.barrier()
        if together or rank == 0:
            seconds[together] += timed(lambda: features_of(features, x[:5000], device), device)[0]
    dist.all_reduce(seconds, dist.ReduceOp.MAX)
    return dist.get_world_size() * float(seconds[0] / seconds[1])


def main():
    parser = parser_for(__doc__)
    parser.add_argument("problem", choices=("mnist", "cifar10", "stream", "learned", "imagenet"))
    parser.add_argument("--rows", type=int, default=1_000_000, help="of the stream")
    parser.add_argument("--memory")
    parser.add_argument("--structure", choices=("dense", "hadamard"), default="dense")
    parser.add_argument("--sketch-size", type=int)
    args = parser.parse_args()
    rank, ranks, device = (
        int(os.environ.get("RANK", 0)),
        int(os.environ.get("WORLD_SIZE", 1)),
        torch.device(args.device),
    )
    if device.type == "cuda":
        device = torch.device("cuda", int(os.environ.get("LOCAL_RANK", 0)))
        torch.cuda.set_device(device)
    if args.problem in ("stream", "learned"):
        data, test = (Stream(args.rows, rank, ranks),), clusters(BATCH, seed=1)
        keywords = {"features": RandomFourierFeatures(32, 8192, 0.01), "l2": 3e-5}
        if args.problem == "learned":
            keywords = {"features": NystromFeatures(32, 1024), "loss": "one_hot_squared"}
    elif args.problem == "imagenet":
        x, y = imagenet_shape(1_281_167 + BATCH)
        data, test, keywords = (x[BATCH + rank :: ranks], y[BATCH + rank :: ranks]), (x[:BATCH], y[:BATCH]), {}
        if device.type == "cuda" and not args.memory and 3 * data[0].nbytes < torch.cuda.mem_get_info(device)[0]:
            data = tuple(part.contiguous().to(device) for part in data)  # so that no pass crosses the bus
    else:
        x, y, *test = images(args, args.problem)
        data, keywords = (x[rank::ranks], y[rank::ranks]), {"features": fourier_map(args.problem, x, args.structure)}
        keywords |= {"l2": 1e-6} if args.problem == "mnist" else {"l2": 5e-5, "loss": "logistic", "bias": False}
    keywords["sketch_size"] = args.sketch_size
    if ranks > 1:
        dist.init_process_group("nccl" if device.type == "cuda" else "gloo")
    group = dist.group.WORLD if ranks > 1 else None
    with counted_collectives() as calls:
        seconds, peak, head = measured_fit(
            device, keywords, *data, cache=False, memory=args.memory, process_group=group
        )
    if ranks > 1:
        if args.problem in ("mnist", "cifar10"):
            most = ceiling(head.features, data[0], device)
            if rank == 0:
                print(f"computing features alone, {ranks} ranks are {most:.2f} times as fast as one")
        dist.destroy_process_group()
    if rank == 0:
        print(head.report)
        print(f"{ranks} rank(s) of {torch.get_num_threads()} thread(s): {seconds:.1f} s, peak {peak / 1e6:.0f} MB")
        for number, entry in enumerate(head.report.history, 1):
            print(f"round {number}: {entry}, {entry.solver_steps} steps, {entry.bytes_sent / 1e6:.1f} MB sent so far")
        print(f"collectives: {dict(calls)}")
        print(f"test error {1 - head.score(*test):.2%}")


if __name__ == "__main__":
    main()
