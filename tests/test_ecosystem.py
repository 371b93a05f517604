"""Other libraries' models and containers, offline, on tiny models built from configs."""

import os
import re
import subprocess
import sys
from functools import partial

import numpy as np
import pytest
import torch
from reference import assert_certified, problem, standard_optimum
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

import torchsketch
from torchsketch import RandomConvFeatures, RandomFourierFeatures, SketchedKernelHead, SketchedLinearHead

os.environ["HF_HUB_OFFLINE"] = "1"  # test_pretrained.py runs in a process of its own
pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::FutureWarning")  # the libraries' own
X, Y, _ = problem(dtype=torch.float32)
SIZES = {"vocab_size": 30, "hidden_size": 16, "num_hidden_layers": 1, "num_attention_heads": 2}


def text_batches(by_token=False):
    batches = []
    for length in (5, 9, 7):
        ids, mask = torch.randint(1, 30, (20, length)), torch.arange(length) < torch.randint(2, length + 1, (20, 1))
        labels = (ids % 3).masked_fill(~mask, -100) if by_token else ids[:, 0] % 3
        batches.append({"input_ids": ids * mask, "attention_mask": mask.long(), "labels": labels})
    return batches


def outputs(model, batches):
    return [model.eval()(batch["input_ids"], batch["attention_mask"]) for batch in batches]


@pytest.mark.parametrize("cache", ["auto", False])
def test_a_bert_gives_its_pooled_output_or_its_tokens(cache):
    from transformers import BatchEncoding, BertConfig, BertModel

    model, batches = BertModel(BertConfig(**SIZES, intermediate_size=16, initializer_range=0.5)), text_batches()
    head = SketchedLinearHead(features=model, l2=0.01, sketch_size=8).fit(
        list(map(BatchEncoding, batches)), cache=cache
    )
    rows = torch.cat([part.pooler_output for part in outputs(model, batches)]).detach()
    assert_certified(head, rows, torch.cat([batch["labels"] for batch in batches]))
    batches = text_batches(by_token=True)
    head = SketchedLinearHead(features=model, feature_axis=-1, l2=0.01, sketch_size=8).fit(batches, cache=cache)
    rows = torch.cat([part.last_hidden_state.flatten(0, 1) for part in outputs(model, batches)]).detach()
    labels = torch.cat([batch["labels"].flatten() for batch in batches])
    assert_certified(head, rows[labels >= 0], labels[labels >= 0])


def test_unpooled_states_are_refused_and_the_remedy_works():
    from transformers import DistilBertConfig, DistilBertModel

    model = DistilBertModel(DistilBertConfig(vocab_size=30, dim=16, n_layers=1, n_heads=2, hidden_dim=16))
    with pytest.raises(ValueError, match="pooled in several ways") as refusal:
        SketchedLinearHead(features=model).fit(text_batches())
    exec("\n".join(re.findall(r"^    (.*)", str(refusal.value), re.M)), {"model": model})
    assert SketchedLinearHead(features=model).fit(text_batches()).weight.shape == (3, 16)


@pytest.mark.parametrize("form", [None, "numpy", "torch"])
def test_a_dataset_and_its_columns(form):
    from datasets import Dataset

    table = Dataset.from_dict({"embedding": X.tolist(), "label": Y.tolist()}).with_format(form)
    for data in ((table,), (table["embedding"], table["label"])):
        head = SketchedLinearHead(l2=0.01).fit(*data, validation=data[0] if len(data) == 1 else data)
        assert_certified(head, X, Y, standard_optimum("cross_entropy"), slop=1e-6)
        assert torch.equal(head.predict(data[0]), head.predict(X))
        assert head.score(*data) == head.score(X, Y) == pytest.approx(head.report.path[0].score)
    loader = DataLoader(table, 40, shuffle=True)
    assert SketchedLinearHead(features=nn.Identity(), l2=0.01).fit(loader).score(table) == pytest.approx(
        head.score(X, Y), abs=0.02
    )


def test_a_prepared_loader_and_a_timm_backbone():
    import timm
    from accelerate import Accelerator

    model, images = timm.create_model("test_resnet", num_classes=0), torch.rand(24, 3, 32, 32)
    loader = Accelerator(cpu=True).prepare(DataLoader(TensorDataset(images, Y[:24]), 5, shuffle=True))
    head = SketchedLinearHead(features=model, l2=0.01).fit(loader)
    assert_certified(head, model.eval()(images).detach(), Y[:24])
    with pytest.raises(ValueError, match="sample_weight"):
        head.fit(loader, sample_weight=torch.ones(24))


def test_save_pretrained_and_back_with_a_calibrated_map(tmp_path):
    from transformers import PretrainedConfig, PreTrainedModel

    class Model(PreTrainedModel):
        config_class = PretrainedConfig

        def __init__(self, config):
            super().__init__(config)
            self.head = SketchedLinearHead(50, 3, features=RandomFourierFeatures(40, 50))
            self.post_init()

    model = Model(PretrainedConfig())
    model.head.fit(X, np.array(["ant", "bee", "cat"])[Y])
    model.save_pretrained(tmp_path)
    loaded = Model.from_pretrained(tmp_path)
    assert torch.equal(loaded.head(X), model.head(X))
    assert loaded.head.predict(X).tolist() == model.head.predict(X).tolist()


def test_a_state_dict_goes_through_safetensors_and_a_linear_layers_loads(tmp_path):
    from safetensors.torch import load_file, save_file

    head, other = SketchedKernelHead().fit(X, Y), SketchedKernelHead()
    save_file(head.state_dict(), tmp_path / "head.safetensors")
    other.load_state_dict(load_file(tmp_path / "head.safetensors"))
    assert torch.equal(other.predict(X), head.predict(X))
    layer, model = nn.Sequential(nn.Linear(40, 3)), nn.Sequential(SketchedLinearHead())
    model.load_state_dict(layer.state_dict())
    assert torch.equal(model(X), layer(X)) and torch.equal(model[0].predict(X), layer(X).argmax(1))


def test_onnx_at_another_batch_size(tmp_path):
    import onnxruntime

    images = X.view(120, 1, 5, 8)
    conv = RandomConvFeatures(1, 4, patch_size=3, overlap=0.5, square_root=True, mirror=True)
    head = (
        SketchedKernelHead(features=nn.Sequential(conv, RandomFourierFeatures(72, 20, structure="hadamard")))
        .fit(images, Y)
        .eval()
    )
    torch.onnx.export(
        head,
        (images[:3],),
        tmp_path / "head.onnx",
        dynamic_shapes=({0: torch.export.Dim.AUTO},),
        dynamo=True,
        verbose=False,
    )
    session = onnxruntime.InferenceSession(tmp_path / "head.onnx")
    (logits,) = session.run(None, {session.get_inputs()[0].name: images.numpy()})
    np.testing.assert_allclose(logits, head(images).detach(), atol=1e-2)


def test_none_of_them_is_imported_at_start_up():
    names = "transformers datasets accelerate timm pandas pyarrow safetensors onnx sklearn matplotlib"
    code = f"import sys, torchsketch.cli.main; assert not set({names!r}.split()) & set(sys.modules)"
    subprocess.run([sys.executable, "-c", code], check=True)


def assert_reads(head, batches, rows):
    assert_certified(head.fit(batches), rows.detach(), torch.cat([batch["labels"] for batch in batches]))
    batch = {name: value for name, value in batches[0].items() if name != "labels"}
    torch.testing.assert_close(head(**batch), head.to_linear()(rows[:20]), atol=1e-4, rtol=1e-4)


@pytest.mark.parametrize("pooling", ["auto", "mean", "last"])
def test_a_language_model_gives_its_states_and_not_its_logits(pooling, tmp_path):
    from transformers import GPT2Config, GPT2LMHeadModel

    model, batches = GPT2LMHeadModel(GPT2Config(**SIZES, bos_token_id=0, eos_token_id=0)).eval(), text_batches()
    texts = [
        ids[mask > 0]
        for batch in batches
        for ids, mask in zip(batch["input_ids"], batch["attention_mask"], strict=True)
    ]
    states = [model.transformer(ids[None]).last_hidden_state[0] for ids in texts]
    head = SketchedLinearHead(features=model, pooling=pooling, l2=0.1)
    assert_reads(head, batches, torch.stack([part[-1] if pooling == "last" else part.mean(0) for part in states]))
    torchsketch.save(head, tmp_path / "head.pt")
    assert torch.equal(
        torchsketch.load(tmp_path / "head.pt", features=model).predict_proba(batches), head.predict_proba(batches)
    )
    with pytest.raises(ValueError, match="seen nothing"):
        SketchedLinearHead(features=model, pooling="first").fit(batches)


@pytest.mark.filterwarnings("ignore::torch.jit.TracerWarning")
@pytest.mark.parametrize("wrapper", ["none", "compiled", "parallel", "offloaded", "peft", "stack"])
def test_a_wrapped_classifier_reads_as_the_plain_model(wrapper):
    import accelerate
    import peft
    from transformers import BertConfig, BertForSequenceClassification

    model, batches = (
        BertForSequenceClassification(BertConfig(**SIZES, intermediate_size=16, initializer_range=0.5)),
        text_batches(),
    )
    rows = torch.cat([part.pooler_output for part in outputs(model.bert, batches)])
    wrapped = {
        "compiled": partial(torch.compile, backend="eager"),
        "parallel": nn.DataParallel,
        "offloaded": partial(accelerate.cpu_offload, execution_device="cpu"),
        "peft": partial(peft.get_peft_model, peft_config=peft.LoraConfig(task_type="SEQ_CLS")),
        "stack": lambda model: nn.Sequential(model, nn.Identity()),
    }.get(wrapper, lambda model: model)(model)
    assert_reads(SketchedLinearHead(features=wrapped, l2=0.1), batches, rows)


def test_an_encoder_decoder_gives_its_encoders_states():
    from transformers import T5Config, T5Model

    model, batches = (
        T5Model(T5Config(vocab_size=30, d_model=16, d_kv=8, d_ff=16, num_layers=1, num_heads=2)),
        text_batches(),
    )
    rows = torch.cat([part.last_hidden_state[:, 0] for part in outputs(model.encoder, batches)])
    assert_reads(SketchedLinearHead(features=model, pooling="first", l2=0.1), batches, rows)


def test_a_timm_classifier_gives_the_layer_before_unless_its_output_is_asked_for():
    import timm

    images, model = torch.rand(12, 3, 32, 32), timm.create_model("test_resnet", num_classes=7)
    widths = [
        SketchedLinearHead(features=model, pooling=name).fit(images, Y[:12]).in_features for name in ("auto", "output")
    ]
    assert widths == [model.num_features, 7]
    maps = timm.create_model("test_resnet", features_only=True, out_indices=[1, 2])
    assert SketchedLinearHead(features=maps, pooling="mean").fit(images, Y[:12]).in_features == sum(
        maps.feature_info.channels()
    )


def test_a_hook_that_changed_the_features_must_be_there_after_loading(tmp_path):
    model = nn.Sequential(nn.Linear(40, 8))
    model.register_forward_hook(lambda module, inputs, output: None)  # it only looks
    model[0].register_forward_hook(lambda module, inputs, output: output.relu())
    torchsketch.save(head := SketchedLinearHead(features=model).fit(X, Y), tmp_path / "head.pt")
    loaded = torchsketch.load(tmp_path / "head.pt", features=nn.Sequential(nn.Linear(40, 8)))
    with pytest.raises(ValueError, match=r"features\.0"):
        loaded.predict(X)
    loaded.features[0].register_forward_hook(lambda module, inputs, output: output.relu())
    assert torch.equal(loaded(X), head(X))


def test_float32_datasets_mappings_and_float8_need_no_features():
    from datasets import Dataset

    narrow = X.to(torch.float8_e4m3fn)
    table = Dataset.from_dict({"embedding": narrow.float().numpy(), "label": Y.numpy()})
    expected = SketchedLinearHead().fit(narrow.float(), Y).weight
    for data in (
        (table,),
        (table["embedding"], table["label"]),
        (DataLoader(table.with_format("torch"), 50),),
        (narrow, Y),
    ):
        torch.testing.assert_close(SketchedLinearHead().fit(*data).weight, expected, atol=1e-3, rtol=0)
