"""The frozen recipe's backbones, with tiny models in the place of the published ones."""

import json
import signal

import pytest
import torch

from adapt.nn.text_tower import as_words, embed_names
from adapt.recipes import RECIPES, SECOND_BACKBONES
from adapt.runs.run import load_run
from adapt.training.curriculum import Curriculum
from adapt.training.plan import make_plan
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
        for module in ("plan", "default_backbone"):
            monkeypatch.setattr(f"adapt.training.{module}.DEFAULT_BACKBONE", name)
        monkeypatch.setattr("adapt.training.default_backbone.QUICK_BACKBONE", tiny_transformer)

    return use


def test_the_default_states_its_cost_and_hears_opinions_that_it_does_not_keep(
    shift, tiny_siglip, use_default, tmp_path, monkeypatch, capsys
):
    use_default(tiny_siglip)
    heard, real = [], Curriculum.features
    monkeypatch.setattr(Curriculum, "features", lambda *values: heard.append(real(*values)) or heard[-1])
    shift.train(tmp_path, **DEFAULTS)
    assert "MB to download and roughly" in capsys.readouterr().out
    assert (heard[-1].second.shape, heard[-1].by_name.shape) == ((120, 32), (120, 3))
    assert not [
        name for name in load_run(tmp_path).model.state_dict() if "text" in name or "cls_token" in name
    ]


def test_an_image_size_or_missing_weights_take_the_quick_backbone(
    shift, tiny_siglip, tiny_transformer, use_default, tmp_path, capsys
):
    use_default(tiny_siglip)
    assert (
        make_plan(shift.settings(tmp_path, freeze=True, image_size=8)).settings.backbone == tiny_transformer
    )
    (tmp_path / "config.json").write_text("{}")
    use_default(str(tmp_path))
    settings = make_plan(shift.settings(tmp_path, **DEFAULTS)).settings
    assert (settings.backbone, settings.second_backbone) == (tiny_transformer, None)
    assert f"The run takes {tiny_transformer}, since it cannot load" in capsys.readouterr().err


def test_a_run_of_the_first_release_resumes_with_its_own_backbone_and_recipe(
    shift, tiny_siglip, tiny_transformer, use_default, tmp_path, monkeypatch
):
    then = {"backbone": tiny_transformer, "steps": 12, "group_size": 4, "weigh_explanations": False}
    then |= {"choose_model": True, "prior_weight": 0, "read_class_names": False, "refresh_steps": 5}
    shift.train(tmp_path / "unbroken", **then)
    step = Learner.step
    with monkeypatch.context() as patch, pytest.raises(SystemExit):
        patch.setattr(Learner, "step", lambda *values: signal.raise_signal(signal.SIGTERM) or step(*values))
        shift.train(tmp_path / "old", **then)
    record = json.loads((tmp_path / "old" / "run.json").read_text())
    for name in ("weigh_explanations", "choose_model", "prior_weight", "read_class_names", "target_classes"):
        del record["settings"][name]
    record["settings"]["survey_steps"] = record["settings"].pop("refresh_steps")
    (tmp_path / "old" / "run.json").write_text(json.dumps(record | {"format_version": 1}))

    use_default(tiny_siglip)
    shift.train(tmp_path / "old", resume=True, steps=None, **DEFAULTS)
    runs = (load_run(tmp_path / name).predictor().state_dict() for name in ("old", "unbroken"))
    torch.testing.assert_close(*runs, atol=0, rtol=0)


def test_mirroring_reaches_a_frozen_backbone(shift, tiny_transformer, tmp_path):
    for mirror in (False, True):
        shift.train(tmp_path / str(mirror), backbone=tiny_transformer, mirror=mirror)
    plain, mirrored = (load_run(tmp_path / name).model.network.head[0].weight for name in ("False", "True"))
    assert not torch.equal(plain, mirrored)


def test_each_name_gets_its_own_vector_however_it_is_spelt(tiny_siglip):
    first, again, other = embed_names(tiny_siglip, ["block_down", "BlockDown", "across"], torch.device("cpu"))
    assert torch.allclose(first, again, atol=1e-6) and not torch.allclose(first, other, atol=1e-4)
    assert as_words("Tomato___Late-blight") == "tomato late blight"
