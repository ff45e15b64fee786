import io

import numpy as np
import pytest
from PIL import Image

import serve
from adapt.errors import InputError
from tests.serve.clients import classify, without_id
from tests.serve.tiny_model import CLASSES, picture, plain

FILES = [picture(label) for label in CLASSES[:3]]


@pytest.fixture(scope="module")
def loaded(model):
    return serve.load(model)


def labels(answers):
    return [answer.label for answer in answers]


def test_every_kind_of_image_gets_the_servers_answer(loaded, client, tmp_path):
    (path := tmp_path / "x.png").write_bytes(FILES[1])
    expected, image = without_id(classify(client, FILES[1])), Image.open(io.BytesIO(FILES[1]))
    for lone in (path, str(path), FILES[1], image, np.asarray(image)):
        assert [answer.model_dump(exclude_none=True) for answer in loaded.classify(lone)] == [expected]


def test_a_stack_and_a_buffer_that_is_filled_again_keep_their_order(loaded):
    stack = np.stack([Image.open(io.BytesIO(file)) for file in FILES] * 12)

    def camera(frame):
        for pixels in stack:
            frame[:] = pixels
            yield frame

    assert labels(loaded.classify(stack)) == CLASSES[:3] * 12
    assert labels(loaded.classify(camera(stack[0].copy()))) == CLASSES[:3] * 12
    assert loaded.classify([]) == [] and loaded.classes == CLASSES


def test_a_hugging_face_column_is_classified_and_its_whole_dataset_is_refused(loaded):
    datasets = pytest.importorskip("datasets")
    table = datasets.Dataset.from_dict({"image": [{"bytes": file, "path": None} for file in FILES]})
    for decode in (True, False):
        column = table.cast_column("image", datasets.Image(decode=decode))["image"]
        assert labels(loaded.classify(column)) == CLASSES[:3]
    with pytest.raises(InputError, match="give its column"):
        loaded.classify(table)


@pytest.mark.parametrize(
    ("bad", "words"), [("absent.jpg", r"'absent\.jpg': cannot read"), (plain(0), "index 1: .*not finite")]
)
def test_an_image_that_fails_is_named(loaded, bad, words):
    with pytest.raises(InputError, match=words):
        loaded.classify([FILES[0], bad])
