"""The frozen recipe's backbones, with tiny models in the place of the published ones."""

import json
import shutil
import signal

import numpy as np
import pytest
import torch

from adapt import InputError
from adapt.callback import Terminal, reporting_to
from adapt.config.recipes import RECIPES, SECOND_BACKBONES
from adapt.images import decode
from adapt.nn.classifier import as_inputs
from adapt.nn.text_tower import as_words, embed_names
from adapt.pipeline import embed
from adapt.pipeline.plan_training import plan_training
from adapt.pseudolabels.estimate import PseudoLabeller
from adapt.retarget import retarget
from adapt.runs.run import load_run
from adapt.training.step import Learner
from tests.shift import CLASSES

DEFAULTS = {"freeze": True, "image_size": None}


@pytest.fixture(scope="module")
def tiny_siglip(tmp_path_factory):
    from tokenizers import Tokenizer, models, pre_tokenizers
    from transformers import PreTrainedTokenizerFast, SiglipConfig, SiglipModel

    torch.manual_seed(0)
    folder = tmp_path_factory.mktemp("siglip")
    sizes = {"hidden_size": 16, "intermediate_size": 16, "num_hidden_layers": 1, "num_attention_heads": 2}
    text, vision = {"vocab_size": 8, "max_position_embeddings": 8}, {"image_size": 16, "patch_size": 4}
    SiglipModel(SiglipConfig(text_config=sizes | text, vision_config=sizes | vision)).save_pretrained(folder)
    words = Tokenizer(models.WordLevel({word: n for n, word in enumerate(["?", "</s>", *CLASSES])}, "?"))
    words.pre_tokenizer = pre_tokenizers.Whitespace()
    PreTrainedTokenizerFast(tokenizer_object=words, pad_token="</s>").save_pretrained(folder)
    return str(folder)


@pytest.fixture
def use_default(monkeypatch, tiny_transformer):
    def use(name):
        monkeypatch.setitem(RECIPES["frozen"], "backbone", name)
        monkeypatch.setitem(
            SECOND_BACKBONES, name, {"second_backbone": tiny_transformer, "second_image_size": 8}
        )
        for module in ("plan_training", "plan"):
            monkeypatch.setattr(f"adapt.pipeline.{module}.DEFAULT_BACKBONE", name)
        monkeypatch.setattr("adapt.pipeline.plan.QUICK_BACKBONE", tiny_transformer)

    return use


def test_the_default_states_its_cost_and_has_voters_that_it_does_not_keep(
    shift, tiny_siglip, use_default, tmp_path, monkeypatch, capsys
):
    use_default(tiny_siglip)
    heard, real = [], PseudoLabeller.__call__
    monkeypatch.setattr(PseudoLabeller, "__call__", lambda *values: heard.append(values[3]) or real(*values))
    shift.train(tmp_path / "run", **DEFAULTS)
    assert "MB to download, once" in capsys.readouterr().out
    retarget(tmp_path / "run", shift.test, tmp_path / "new")
    votes = [(each.second.shape, each.by_name.shape) for each in heard if each.second is not None]
    assert votes == [((120, 32), (120, 3)), ((45, 32), (45, 3))]
    assert not [
        name
        for name in load_run(tmp_path / "run").model.state_dict()
        if "text" in name or "cls_token" in name
    ]


def test_an_image_size_or_missing_weights_take_the_quick_backbone(
    shift, tiny_siglip, tiny_transformer, use_default, tmp_path, capsys
):
    use_default(tiny_siglip)
    assert (
        plan_training(shift.settings(tmp_path, freeze=True, image_size=8)).settings.backbone
        == tiny_transformer
    )
    (tmp_path / "config.json").write_text("{}")
    use_default(str(tmp_path))
    with reporting_to(Terminal()):
        settings = plan_training(shift.settings(tmp_path / "run", **DEFAULTS)).settings
    assert (settings.backbone, settings.second_backbone) == (tiny_transformer, None)
    assert not settings.fast_features
    assert f"The run takes {tiny_transformer}, since it cannot load" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("changes", "is_fast"),
    [({}, True), ({"fast_features": False}, False), ({"recipe": "adapters", "freeze": False}, True)],
)
def test_the_default_backbone_has_fast_features(shift, tiny_siglip, use_default, tmp_path, changes, is_fast):
    use_default(tiny_siglip)
    given = shift.settings(tmp_path, backbone=tiny_siglip, **DEFAULTS | changes)
    assert plan_training(given).settings.fast_features == is_fast


def test_a_run_from_before_fast_features_resumes_with_exact_ones(shift, tiny_siglip, use_default, tmp_path):
    use_default(tiny_siglip)
    shift.train(tmp_path, **DEFAULTS, fast_features=False)
    record = json.loads((tmp_path / "run.json").read_text())
    del record["settings"]["fast_features"]
    (tmp_path / "run.json").write_text(json.dumps(record))
    assert not plan_training(shift.settings(tmp_path, **DEFAULTS), resume=True).settings.fast_features


@pytest.mark.parametrize("there_at_first", [True, False])
def test_a_run_resumes_with_the_voters_that_it_began_with(
    shift, tiny_transformer, tmp_path, monkeypatch, there_at_first
):
    second, step = tmp_path / "second", Learner.step
    own = {"backbone": tiny_transformer, "second_backbone": str(second)}
    second.mkdir()
    shutil.copytree(tiny_transformer, second if there_at_first else tmp_path / "aside", dirs_exist_ok=True)
    with monkeypatch.context() as patch, pytest.raises(SystemExit):
        patch.setattr(Learner, "step", lambda *values: signal.raise_signal(signal.SIGTERM) or step(*values))
        shift.train(tmp_path / "run", **own)
    if there_at_first:
        (second / "model.safetensors").unlink()
        with pytest.raises(InputError, match="began with the voters 'second'"):
            shift.train(tmp_path / "run", resume=True, **own)
    else:
        shutil.copytree(tiny_transformer, second, dirs_exist_ok=True)
        shift.train(tmp_path / "run", resume=True, **own)
        assert len(load_run(tmp_path / "run").record.voters) == 0


def test_an_image_that_vanishes_before_the_second_backbone_reads_it_is_named(
    shift, tiny_transformer, tmp_path, monkeypatch
):
    target, load = shutil.copytree(shift.target, tmp_path / "target"), embed.load_backbone
    monkeypatch.setattr(
        embed, "load_backbone", lambda *values: (target / "007.png").unlink() or load(*values)
    )
    with pytest.raises(InputError, match=r"007\.png' can no longer be read"):
        shift.train(
            tmp_path / "run", target=target, backbone=tiny_transformer, second_backbone=tiny_transformer
        )


@pytest.mark.parametrize(("mirror", "share"), [(False, 0), (True, 0.5)])
def test_half_of_a_frozen_backbones_batches_are_of_mirror_images(
    shift, tiny_transformer, tmp_path, monkeypatch, mirror, share
):
    drawn, step = [], Learner.step
    monkeypatch.setattr(
        Learner, "step", lambda own, batch, n: drawn.append(batch.sources[0].inputs) or step(own, batch, n)
    )
    shift.train(tmp_path, backbone=tiny_transformer, mirror=mirror, steps=20)
    model = load_run(tmp_path).model
    pixels = torch.from_numpy(
        np.stack([decode(path, model.config.spec) for path in shift.source.glob("*/*")])
    )
    nearest = torch.cdist(
        torch.cat(drawn), model.encoder(as_inputs(torch.cat([pixels, pixels.flip(2)])))
    ).argmin(1)
    assert (nearest >= len(pixels)).float().mean() == pytest.approx(share, abs=0.1)


def test_each_name_gets_its_own_vector_however_it_is_spelt(tiny_siglip):
    first, again, other = embed_names(tiny_siglip, ["block_down", "BlockDown", "across"], torch.device("cpu"))
    assert torch.allclose(first, again, atol=1e-6) and not torch.allclose(first, other, atol=1e-4)
    assert as_words("Tomato___Late-blight") == "tomato late blight"
