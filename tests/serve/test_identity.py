import json
from pathlib import Path

import pytest

import serve
from adapt.errors import InputError
from serve import classifier
from serve.model_card import Identity, MeasuredAccuracy, RecallRule, ReviewRule
from tests.serve.clients import id_of
from tests.serve.tiny_model import card, write_model

FORMATS = Path(__file__).parents[1] / "formats"
RECALL = ReviewRule(recalls={"g": RecallRule(min_recall=0.8, threshold=0.1)})


@pytest.mark.parametrize("name", ["model-1.onnx", "model-2.onnx"])
def test_an_old_files_id_is_its_digest(name):
    loaded = classifier.Classifier(FORMATS / name, "cpu")
    assert loaded.card.identity.id == serve.load(FORMATS / name).identity.id == id_of(FORMATS / name)


def test_a_card_is_written_in_the_newest_format_and_without_an_id():
    (text,) = classifier.Classifier(FORMATS / "model-1.onnx", "cpu").card.to_metadata().values()
    assert json.loads(text)["format_version"] == 3 and "id" not in json.loads(text)["identity"]


def test_a_file_that_is_replaced_while_it_loads_gets_no_id(tmp_path, monkeypatch):
    def racing(path, threads):
        session = cpu_session(path, threads)
        write_model(path, card(target="another place").to_metadata())
        return session

    cpu_session = classifier.cpu_session
    monkeypatch.setattr(classifier, "cpu_session", racing)
    with pytest.raises(InputError, match="changed while it was being loaded"):
        serve.load(write_model(tmp_path / "model.onnx"))


@pytest.mark.parametrize(
    ("review", "interval", "images", "shown"),
    [
        (RECALL, (0.6, 0.8), 90, True),
        (RECALL, (0.6, 0.8), None, False),
        (ReviewRule(min_accuracy=0.9), (0.6, 0.8), None, True),
        (None, (0.6, 0.8), None, True),
        (None, None, None, False),
    ],
)
def test_a_figure_needs_a_range_and_must_be_of_the_files_labels(tmp_path, review, interval, images, shown):
    measured = MeasuredAccuracy(accuracy=0.7, interval=interval, on="a sample", images=images)
    metadata = card(review=review, identity=Identity(measured=measured)).to_metadata()
    identity = serve.load(write_model(tmp_path / "model.onnx", metadata)).identity
    assert identity.measured == (measured if shown else None)
