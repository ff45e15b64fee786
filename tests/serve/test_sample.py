import pytest

from adapt.errors import InputError
from serve.answers import Prediction
from serve.worker.sample import Sample, prepare_folder
from tests.serve.tiny_model import plain


def answer(confidence=0.99, **flags):
    return Prediction(label="any", confidence=confidence, top=[], **flags)


def kept(folder, offers, most_images=5, most_bytes=10**6):
    sample = Sample(folder, most_images, most_bytes)
    for level, own in offers:
        sample.offer(plain(level), own)
    sample.close()
    return {path.read_bytes() for path in folder.glob("*-*.png")}


def test_doubtful_images_take_the_place_of_sure_ones_also_after_a_restart(tmp_path):
    (tmp_path / "mine.png").write_text("the user's")
    assert len(kept(tmp_path, [(level, answer()) for level in range(20)])) == 5
    doubtful = {30: answer(0.5), 31: answer(unfamiliar=True), 32: answer(review=True)}
    found = kept(tmp_path, [*doubtful.items(), *doubtful.items(), (33, answer())])
    assert len(found) == 5 and found >= set(map(plain, doubtful))
    assert (tmp_path / "mine.png").read_text() == "the user's"


def test_a_kept_file_that_someone_has_changed_is_never_removed(tmp_path):
    kept(tmp_path, [(level, answer()) for level in range(5)])
    (changed := min(tmp_path.glob("sure-*"))).write_bytes(b"retouched")
    found = kept(tmp_path, [(level, answer(0.5)) for level in range(10, 15)])
    assert found == {b"retouched", *map(plain, range(10, 15))} and changed.exists()


def test_kept_images_are_private_also_those_of_an_earlier_release(tmp_path):
    prepare_folder(folder := tmp_path / "seen")
    for name in ("mine.png", old := f"sure-{'0' * 20}.png"):
        (folder / name).touch()
        (folder / name).chmod(0o644)
    prepare_folder(folder)
    kept(folder, [(1, answer(0.5))])
    paths = folder, *folder.glob("doubtful-*"), folder / old, folder / "mine.png"
    assert [path.stat().st_mode & 0o777 for path in paths] == [0o700, 0o600, 0o600, 0o644]


def test_the_bytes_are_bounded_too(tmp_path):
    found = kept(tmp_path, [(level, answer()) for level in range(20)], most_images=100, most_bytes=300)
    assert 150 < sum(map(len, found)) <= 300


def test_a_folder_that_cannot_be_written_is_refused(tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(InputError, match="cannot keep images"):
        prepare_folder(tmp_path / "file" / "kept")
