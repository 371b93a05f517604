"""Every pass sees the same A, whatever the container."""

import itertools
import os

import numpy as np
import psutil
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from reference import assert_certified, problem, standard_optimum
from torch import nn
from torch.utils.data import (
    DataLoader,
    Dataset,
    IterableDataset,
    SubsetRandomSampler,
    TensorDataset,
    WeightedRandomSampler,
)

from torchsketch import SketchedLinearHead

X, Y, WEIGHTS = problem()
ROWS = TensorDataset(X, Y)
either_cache = pytest.mark.parametrize("cache", ["auto", False])


def head(**keywords):
    return SketchedLinearHead(**{"l2": 1e-2, "sketch_size": 8, "tol": 1e-7, **keywords})


class Items(Dataset):
    def __init__(self, item):
        self.item, self.seen = item, []

    def __len__(self):
        return len(X)

    def __getitem__(self, index):
        self.seen.append(index)
        return self.item(index)


class Shuffling(IterableDataset):
    def __init__(self, x=X, y=Y):
        self.x, self.y = x, y

    def __iter__(self):
        return ((self.x[row], self.y[row]) for row in torch.randperm(len(self.x)))


@either_cache
@pytest.mark.parametrize(
    "data",
    [
        ROWS,
        DataLoader(ROWS, 7, shuffle=True),
        DataLoader(ROWS, 1, sampler=Y.argsort().tolist()),
        DataLoader(Items(lambda row: (X[row].numpy(), int(Y[row]))), 1000, shuffle=True),
        Shuffling(),
        DataLoader(Shuffling(), 9),
        DataLoader(list(zip(X.split(50), Y.split(50), strict=True)), batch_size=None, shuffle=True),
    ],
)
def test_containers_give_the_same_optimum(data, cache):
    assert_certified(head().fit(data, cache=cache), X, Y, standard_optimum("cross_entropy"))


def test_workers():
    loader = DataLoader(Items(lambda row: (X[row], Y[row])), 16, shuffle=True, num_workers=1)
    assert_certified(head(sketch_size=35).fit(loader, cache=False), X, Y, standard_optimum("cross_entropy"))


@either_cache
@pytest.mark.parametrize("sampler", [WeightedRandomSampler(WEIGHTS, 90), SubsetRandomSampler(range(20, 100))])
def test_a_sampler_gives_the_optimum_of_the_rows_drawn(sampler, cache):
    items = Items(lambda row: (X[row], Y[row]))
    fitted = head().fit(DataLoader(items, 16, sampler=sampler), cache=cache)
    drawn = items.seen[: len(sampler)]
    assert_certified(fitted, X[drawn], Y[drawn])


@given(batch=st.integers(1, 130), copies=st.integers(1, 3), sort=st.booleans(), cache=st.sampled_from(["auto", False]))
def test_batch_size_order_and_repeated_rows_do_not_matter(batch, copies, sort, cache):
    x, y = X[:40].repeat(copies, 1), Y[: 40 * copies]  # equal inputs with different labels
    data = (
        DataLoader(TensorDataset(x, y), batch, sampler=y.argsort().tolist())
        if sort
        else DataLoader(Shuffling(x, y), batch)
    )
    assert_certified(head(sketch_size=20).fit(data, cache=cache), x, y)


def test_a_one_shot_generator_is_cached_or_refused():
    def batches():
        buffer = torch.empty(10, 40, dtype=X.dtype)  # refilled for every batch
        for x, y in zip(X.split(10), Y.split(10), strict=True):
            yield buffer.copy_(x), y

    assert_certified(head().fit(batches()), X, Y, standard_optimum("cross_entropy"))
    with pytest.raises(ValueError, match="one-shot"):
        head().fit(batches(), cache=False)

    class Disguised:
        source = batches()

        def __iter__(self):
            return self.source

    with pytest.raises(ValueError, match="120 rows to 0"):
        head().fit(Disguised(), cache=False)
    with pytest.raises(MemoryError, match="cache=FOLDER"):
        head().fit(((X, Y) for _ in range(1000)), memory="1MB")


def test_drop_last():
    with pytest.warns(UserWarning, match="leaves out 20 rows"):
        assert head().fit(DataLoader(ROWS, 50, drop_last=True)).report.n_samples == 100
    with pytest.warns(UserWarning, match="up to 49 rows"):
        head().fit(DataLoader(Shuffling(), 50, drop_last=True))
    for empty in (DataLoader(ROWS, 500, drop_last=True), [], iter([])):
        with pytest.raises(ValueError, match="empty"):
            head().fit(empty)


def test_other_batches_need_unpack():
    triples = DataLoader(TensorDataset(X, Y, WEIGHTS), 32, shuffle=True)
    dicts = DataLoader(Items(lambda row: {"image": X[row], "label": Y[row], "id": row}), 32)
    for loader in (triples, dicts):
        with pytest.raises(TypeError, match="unpack="):
            head().fit(loader)
    fitted = head().fit(dicts, unpack=lambda batch: (batch["image"], batch["label"]))
    assert_certified(fitted, X, Y, standard_optimum("cross_entropy"))
    weighted = standard_optimum("cross_entropy", True, True)
    assert_certified(head().fit(triples, unpack=tuple), X, Y, weighted, WEIGHTS)
    assert_certified(head().fit(DataLoader(ROWS, 32, shuffle=True), sample_weight=WEIGHTS), X, Y, weighted, WEIGHTS)


def test_random_augmentation_is_cached_once_or_refused():
    seen = []

    def augmented(row):
        seen.append(X[row] + 0.1 * torch.randn(40))
        return seen[-1], Y[row]

    loader = DataLoader(Items(augmented), 32)
    with pytest.warns(UserWarning, match="one draw"):
        assert_certified(head().fit(loader), torch.stack(seen[: len(Y)]), Y)
    with pytest.raises(ValueError, match=r"rows change.*augmentation"):
        head().fit(loader, cache=False)


def test_a_random_feature_map_is_refused_without_a_cache():
    class Noisy(nn.Module):
        def forward(self, x):
            return nn.functional.dropout(x, 0.1)

    with pytest.raises(ValueError, match="features of the same inputs change"):
        head(features=Noisy()).fit(X, Y, cache=False)


def test_a_backbone_in_train_mode_is_left_alone():
    backbone = nn.Sequential(nn.ReLU(inplace=True), nn.Linear(40, 30), nn.BatchNorm1d(30), nn.Dropout()).double()
    backbone[1].eval()
    before, x, rows = {name: value.clone() for name, value in backbone.state_dict().items()}, X.clone(), []
    backbone.register_forward_hook(lambda module, inputs, output: rows.append(len(output)))
    fitted = head(features=backbone).fit(x, Y)
    assert sum(rows) == len(X)
    fitted(x).sum().backward()
    fitted(x.clone().requires_grad_()).sum().backward()
    assert [part.training for part in backbone] == [True, False, True, True]
    assert all(parameter.grad is None for parameter in backbone.parameters())
    torch.testing.assert_close((backbone.state_dict(), x), (before, X), atol=0, rtol=0)
    assert_certified(fitted, backbone.eval()(x).detach(), Y)


def test_sequences_padded_batch_by_batch():
    features = nn.EmbeddingBag(20, 6)
    batches = [(torch.randint(20, (30, length)), torch.randint(2, (30,))) for length in (3, 5, 4)]
    x, y = torch.cat([features(x) for x, _ in batches]).detach(), torch.cat([y for _, y in batches])
    assert_certified(head(features=features, tol=1e-4).fit(batches, cache=False), x, y)


@pytest.mark.parametrize("bad", [np.nan, np.inf])
def test_a_late_bad_value_names_its_batch(bad):
    x, y = X.clone(), Y.double()
    x[107, 3] = y[113] = bad
    with pytest.raises(ValueError, match=r"batch 10 \(row 7 of it\) holds NaN"):
        head().fit(DataLoader(TensorDataset(x, Y), 10))
    with pytest.raises(ValueError, match="batch 11"):
        head().fit(DataLoader(TensorDataset(X, y), 10))
    with pytest.raises(ValueError, match="row 107"):
        head().fit(X, Y).predict(x)


def test_same_seed_same_result_and_the_global_generator_is_untouched():
    state = torch.get_rng_state()
    first, again, other = (
        head(in_features=40, out_features=3, seed=seed).fit(DataLoader(ROWS, 16, shuffle=True)) for seed in (1, 1, 2)
    )
    first.score(DataLoader(ROWS, 16, shuffle=True))
    first.to_linear()
    assert torch.equal(state, torch.get_rng_state())
    assert torch.equal(first.weight, again.weight) and not torch.equal(first.weight, other.weight)


class Wrapped(DataLoader):
    def __iter__(self):
        return super().__iter__()


class Reversing(DataLoader):
    def __iter__(self):
        return reversed(list(super().__iter__()))


def sorting(items):
    return torch.utils.data.default_collate(sorted(items, key=lambda item: float(item[0][0])))


@pytest.mark.parametrize(
    "data",
    [
        Wrapped(ROWS, 16, shuffle=True),
        Reversing(ROWS, 20),
        Shuffling(),
        DataLoader(ROWS, 16, collate_fn=sorting),
        DataLoader(list(zip(X.split(40), Y.split(40), strict=True)), batch_size=None, shuffle=True),
    ],
)
def test_weights_for_rows_that_move_out_of_sight_are_refused(data):
    with pytest.raises(ValueError, match=r"sample_weight cannot be matched.*unpack="):
        head().fit(data, sample_weight=WEIGHTS)


@either_cache
@pytest.mark.parametrize("data", [Wrapped(ROWS, 16), list(zip(X.split(7), Y.split(7), strict=True))])
def test_weights_follow_rows_that_stay_in_order(data, cache):
    fitted = head().fit(data, sample_weight=WEIGHTS, cache=cache)
    assert_certified(fitted, X, Y, standard_optimum("cross_entropy", True, True), WEIGHTS)
    assert (fitted.report.n_samples, fitted.report.n_ignored) == (102, 18)


@either_cache
def test_ignored_labels_in_batches(cache):
    labels = Y.masked_fill(torch.arange(120) < 50, -100)
    loader = DataLoader(Shuffling(X, labels), 3)
    fitted = head().fit(loader, cache=cache)
    assert_certified(fitted, X[50:], Y[50:])
    assert fitted.score(loader) == fitted.score(X[50:], Y[50:]) and len(fitted.predict(loader)) == 120
    assert "70 rows (50 more ignored), 40 features, 3 classes" in str(fitted.report)
    assert head(ignore_index=None).fit(X, labels).classes == [-100, 0, 1, 2]
    with pytest.raises(ValueError, match="ignore_index"):
        head().fit(X[:50], labels[:50])


class Sharded(IterableDataset):
    def __init__(self, sharded):
        self.sharded = sharded

    def __iter__(self):
        rows = slice(torch.utils.data.get_worker_info().id, None, 2) if self.sharded else slice(None)
        return zip(X[rows], Y[rows], strict=True)


@pytest.mark.filterwarnings("ignore:This DataLoader will create")
def test_workers_that_each_replay_a_stream():
    assert head().fit(DataLoader(Sharded(True), 16, num_workers=2)).report.n_samples == 120
    with pytest.warns(UserWarning, match="2 workers seems to replay"):
        head().fit(DataLoader(Sharded(False), 16, num_workers=2))


@pytest.mark.parametrize("size", [3, 40])
def test_rows_that_are_lists_are_not_transposed(size):
    targets = problem("squared")[1]
    loader = DataLoader(Items(lambda row: (X[row].tolist(), targets[row].tolist())), size)
    fitted = head(loss="squared").fit(loader)
    assert_certified(fitted, X, targets, standard_optimum("squared"))
    torch.testing.assert_close(fitted.predict(loader), fitted.predict(X))


def test_a_list_of_tensors_of_unknown_origin_is_read_by_its_targets_or_refused():
    for batches in ([(list(X), Y)], [(list(X.T), Y)]):
        assert_certified(head().fit(batches), X, Y, standard_optimum("cross_entropy"))
    with pytest.raises(ValueError, match="rows or collated columns"):
        head().fit([(list(X[:40]), Y[:40])])


def test_a_class_for_nearly_every_row_is_warned_of_before_the_first_pass():
    features, rows = nn.Identity(), []
    features.register_forward_hook(lambda module, inputs, output: rows.append(len(output)))
    with pytest.raises(UserWarning, match="id column, or real targets"):
        head(features=features).fit(X, torch.arange(120) % 100)
    assert sum(rows) <= 64


def test_the_batches_of_workers_are_not_held():
    features, most = nn.Identity(), []
    features.register_forward_hook(lambda *_: most.append(psutil.Process().num_fds()))
    before, rows = psutil.Process().num_fds(), Items(lambda row: (X[row], Y[row]))
    head(features=features, tol=1e-4).fit(DataLoader(rows, 1, num_workers=1))
    assert max(most) < before + 30


def test_persistent_workers_start_once(tmp_path):
    def note(worker):
        (tmp_path / str(os.getpid())).touch()

    loader = DataLoader(
        Items(lambda row: (X[row], Y[row])), 40, num_workers=1, persistent_workers=True, worker_init_fn=note
    )
    assert head().fit(loader, cache=False).report.passes > 3 and len(list(tmp_path.iterdir())) == 1


def test_weights_follow_an_augmented_stream_that_keeps_its_order():
    class Jittered:
        def __iter__(self):
            return ((x + 1e-9 * torch.randn_like(x), y) for x, y in zip(X.split(16), Y.split(16), strict=True))

    fitted = head().fit(Jittered(), sample_weight=WEIGHTS)
    assert fitted.report.objective == pytest.approx(standard_optimum("cross_entropy", True, True))


@pytest.mark.parametrize("batch_size", [500, None])
def test_an_endless_sampler_is_refused(batch_size):
    dataset = [(torch.randn(2, 3), torch.arange(2))] * 4 if batch_size is None else [(torch.ones(3), 0)] * 4
    with pytest.raises(ValueError, match="endless"):
        SketchedLinearHead().fit(DataLoader(dataset, batch_size, sampler=itertools.cycle(range(4))))


class _Rows(IterableDataset):
    def __iter__(self):
        return iter(torch.eye(2))


@pytest.mark.filterwarnings("ignore:This DataLoader will create")
def test_predictions_on_a_stream_that_workers_share_get_a_warning():
    head = SketchedLinearHead().fit(torch.eye(2), [0, 1])
    with pytest.raises(UserWarning, match="workers interleave"):
        head.predict(DataLoader(_Rows(), num_workers=2))
