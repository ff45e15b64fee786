import pickle
import re

import numpy as np
import pytest
from PIL import Image
from sklearn import config_context
from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from sklearn.pipeline import Pipeline
from sklearn.preprocessing import FunctionTransformer

from adapt import DomainAdapter, InputError
from tests.shift import CLASSES, SIDE

NUMBERS = dict(zip(CLASSES, [10, 2, 1], strict=True))  # in another order as numbers than as text
BLANK = np.zeros((4, SIDE, SIDE), np.uint8)


def arrays(folder):
    paths = sorted(folder.rglob("*.png"))
    return np.stack([Image.open(path) for path in paths]), [NUMBERS.get(path.parent.name) for path in paths]


def test_the_manual_goes_from_arrays_to_predictions_and_a_file(shift, pytestconfig, tmp_path, monkeypatch):
    manual = (pytestconfig.rootpath / "docs/training.md").read_text()
    (example,) = re.findall(r"```python\n(import numpy[^`]*DomainAdapter[^`]*)```", manual)
    (images, labels), (new, truth) = arrays(shift.source), arrays(shift.test)
    np.savez(tmp_path / "images.npz", images=images, labels=labels, target=arrays(shift.target)[0], new=new)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("adapt.nn.networks.SmallNetwork.cpu_steps", (60, 60))
    monkeypatch.setattr("adapt.nn.networks.SmallNetwork.gpu_steps", (60, 60))
    exec(example, found := {})
    model = found["model"]

    assert example.count("\n") <= 10 and model.classes_.tolist() == [1, 2, 10]
    assert model.score(new, truth) > 0.9 and model.summary_["verdict"] != "good"
    assert [int(each.label) for each in found["answers"]] == found["predictions"].tolist()
    probabilities, paths = model.predict_proba(new), sorted(shift.test.rglob("*.png"))
    for same in (paths, map(Image.fromarray, new), new[..., None]):
        np.testing.assert_allclose(model.predict_proba(same), probabilities, atol=1e-6)
    assert model.predict(paths[0]).shape == (1,) and model.predict([]).shape == (0,)

    pickled, folder = pickle.dumps(model), model.run_
    del model, found["model"]
    assert not folder.exists()
    np.testing.assert_array_equal(pickle.loads(pickled).predict_proba(new), probabilities)


def test_a_run_from_paths_can_be_kept_and_only_its_own_estimator_replaces_it(shift, tmp_path):
    paths = sorted(shift.source.rglob("*.png"))
    data = paths, [path.parent.name for path in paths], sorted(shift.target.iterdir())
    model = DomainAdapter(out=tmp_path / "run", steps=2, batch_size=4).fit(*data)
    assert model.classes_.tolist() == CLASSES
    with pytest.raises(InputError, match="already"):
        clone(model).fit(*data)
    assert model.set_params(steps=1).fit(*data[:2], shift.target).summary_["steps"] == 1


def test_a_pipeline_can_transform_the_target_too(shift):
    images, labels = arrays(shift.source)
    unflatten = FunctionTransformer(lambda rows: rows.reshape(-1, SIDE, SIDE))
    steps = [("pictures", unflatten), ("model", DomainAdapter(steps=1, batch_size=4))]
    rows, target = images.reshape(len(images), -1), arrays(shift.target)[0].reshape(-1, SIDE * SIDE)
    with config_context(enable_metadata_routing=True):
        pipeline = Pipeline(steps, transform_input=["target_images"]).fit(rows, labels, target_images=target)
    assert pipeline.predict(rows[:2]).shape == (2,)


def test_settings_follow_the_conventions():
    model = DomainAdapter(steps=4).set_params(seed=1)
    assert clone(model).get_params() == {"steps": 4, "seed": 1}
    assert repr(model) == "DomainAdapter(seed=1, steps=4)"
    model.steps = 99
    assert (clone(model).steps, model.get_params()["steps"]) == (99, 99)
    with pytest.raises(NotFittedError):
        model.predict(BLANK)


@pytest.mark.parametrize(
    ("settings", "labels", "cause"),
    [
        ({"stepz": 1}, [0, 1, 0, 1], "did you mean 'steps'"),
        ({"source": "folder"}, [0, 1, 0, 1], "give their images to fit"),
        ({}, [0, 1, 0], "4 images and 3 labels"),
        ({}, [["a"], ["a", "b"], [], ["b"]], "flat list"),
        ({}, 2 * np.eye(4), "holds only 1, 0 and NaN"),
        ({}, [0, 1, np.nan, 1], "index 2 is missing"),
        ({}, ["cat", "dog", "", "dog"], "the labels '' are empty"),
    ],
)
def test_mistakes_are_named_before_any_training(settings, labels, cause):
    with pytest.raises(InputError, match=cause):
        DomainAdapter(**settings).fit(BLANK, labels, BLANK)
