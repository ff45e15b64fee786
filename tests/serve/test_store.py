import os
import shutil
import sqlite3
from contextlib import closing
from pathlib import Path

import pytest

from adapt.errors import InputError
from adapt.images.datasets import scan_images
from serve.store import (
    DATABASE,
    HIDDEN_IMAGES,
    Answered,
    FullOfCorrections,
    NotKept,
    Store,
    digest_of,
    kept_images,
)
from tests.serve.stores import fill_store
from tests.serve.tiny_model import plain

FORMATS = Path(__file__).parents[1] / "formats"
IMAGES = [plain(level) for level in range(200)]


def held(folder, wanted=lambda _: True):
    return {each.path.read_bytes() for each in kept_images(folder) if wanted(each)}


def uniform(folder):
    return held(folder, lambda each: each.uniform)


def test_the_store_stays_at_its_bound_and_doubtful_images_displace_sure_ones(tmp_path):
    for start in range(0, 200, 25):
        fill_store(tmp_path, IMAGES[start : start + 25], doubtful=IMAGES[::10], most_images=20)
    assert len(held(tmp_path)) == len(list((tmp_path / HIDDEN_IMAGES).iterdir())) == 20
    assert len(uniform(tmp_path)) == 5 and held(tmp_path) - uniform(tmp_path) <= set(IMAGES[::10])


def test_the_bytes_are_bounded_too(tmp_path):
    with closing(Store(tmp_path, 1000, 2000)) as store:
        for number, image in enumerate(IMAGES):
            store.add([Answered(image, number)])
    assert 1800 < sum(path.stat().st_size for path in tmp_path.rglob("*.png")) <= 2000


def test_the_uniform_sample_depends_on_neither_answers_nor_corrections_nor_order(tmp_path):
    fill_store(tmp_path / "plain", IMAGES, most_images=40)
    for start in range(190, -1, -10):
        some = IMAGES[start : start + 10]
        fill_store(tmp_path / "busy", some * 2, {some[0]: "g"}, doubtful=some[:4], most_images=40)
    assert (
        uniform(tmp_path / "plain") == uniform(tmp_path / "busy") == set(sorted(IMAGES, key=digest_of)[:10])
    )


def test_a_higher_bound_does_not_fill_the_uniform_sample_with_the_latest(tmp_path):
    first = uniform(fill_store(tmp_path, IMAGES[:100], most_images=20))
    cut = sorted(map(digest_of, IMAGES[:100]))[len(first)]
    fill_store(tmp_path, IMAGES[100:], most_images=2000)
    assert uniform(tmp_path) == {image for image in IMAGES if digest_of(image) < cut}


def test_corrections_outlive_any_traffic_until_they_fill_their_room(tmp_path):
    fill_store(tmp_path, IMAGES[:6], dict.fromkeys(IMAGES[:6], "g"), most_images=8)
    fill_store(tmp_path, IMAGES[6:], {IMAGES[0]: "h"}, doubtful=IMAGES, most_images=8)
    assert held(tmp_path, lambda each: each.label) == set(IMAGES[:6]) and len(held(tmp_path)) == 8
    with pytest.raises(FullOfCorrections):
        fill_store(tmp_path, IMAGES[-1:], {IMAGES[-1]: "g"}, most_images=8)
    assert held(fill_store(tmp_path, IMAGES[-9:], most_images=1)) == set(IMAGES[:6])


def test_the_latest_answers_can_be_corrected_and_older_ones_cannot(tmp_path):
    for number, image in enumerate(IMAGES[:60]):
        fill_store(tmp_path, [image], at=1 + number, most_images=12)
    with pytest.raises(NotKept):
        fill_store(tmp_path, [], {next(each for each in IMAGES if each not in held(tmp_path)): "g"})
    fill_store(tmp_path, [], dict.fromkeys(IMAGES[48:54], "g"), at=99, most_images=12)
    corrected = {(each.received, each.labelled_at) for each in kept_images(tmp_path) if each.label}
    assert corrected == {(received, 99) for received in range(49, 55)} and len(held(tmp_path)) == 12


def test_a_file_that_is_not_ours_or_was_changed_is_never_removed_or_written_over(tmp_path):
    (tmp_path / "mine.png").write_text("the user's")
    changed = [each.path for each in kept_images(fill_store(tmp_path, IMAGES[:4], most_images=4))]
    for path in changed:
        path.write_text("retouched")
    for images in (IMAGES[4:], IMAGES[:4]):
        fill_store(tmp_path, images, doubtful=IMAGES[4:], most_images=4)
    assert [path.read_text() for path in changed] == ["retouched"] * 4 and (tmp_path / "mine.png").exists()


def test_all_is_private_and_a_scan_sees_only_the_images(tmp_path, capsys):
    folder = fill_store(tmp_path / "seen", IMAGES[:9], most_images=4)
    assert {path.stat().st_mode & 0o777 for path in [folder, *folder.rglob("*")]} == {0o600, 0o700}
    assert sorted(scan_images(folder)) == [str(each.path) for each in kept_images(folder)]
    assert capsys.readouterr() == ("", "")


def test_what_a_kill_leaves_between_a_move_and_its_commit_is_mended(tmp_path):
    before = kept_images(fill_store(tmp_path, IMAGES[:4], {IMAGES[0]: "g"}))
    for each in before:
        each.path.rename(tmp_path / HIDDEN_IMAGES / each.path.name)
    (tmp_path / HIDDEN_IMAGES / f"sure-{'0' * 20}.png").write_text("cut off")
    assert kept_images(fill_store(tmp_path, [])) == before and not os.listdir(tmp_path / HIDDEN_IMAGES)


def test_a_folder_that_is_moved_away_takes_its_corrections_and_a_new_one_starts(tmp_path):
    with closing(Store(tmp_path / "seen")) as store:
        store.add([Answered(IMAGES[0], 1)])
        store.correct(digest_of(IMAGES[0]), ["g"])
        (tmp_path / "seen").rename(tmp_path / "march")
        store.add([Answered(IMAGES[1], 2)])
    assert [(each.received, each.label) for each in kept_images(tmp_path / "march")] == [(1, "g")]
    assert [(each.received, each.label) for each in kept_images(tmp_path / "seen")] == [(2, None)]


def test_a_folder_of_the_first_release_opens_whole_and_is_never_the_uniform_sample(tmp_path):
    folder = shutil.copytree(FORMATS / "kept-0", tmp_path / "seen")
    before = kept_images(folder)
    assert [each[1:] for each in before] == [(False, 0, None, 0)] * 3 and len(os.listdir(folder)) == 4
    fill_store(folder, [before[0].path, IMAGES[0]])
    assert uniform(folder) == {IMAGES[0]} and set(before) < set(kept_images(folder))
    assert {each.path.stat().st_mode & 0o777 for each in before} == {0o600}


def test_a_store_of_format_1_opens_and_reading_it_writes_nothing(tmp_path):
    folder = shutil.copytree(FORMATS / "kept-1", tmp_path / "see?n #1")
    files, found = sorted(folder.rglob("*")), kept_images(folder)
    assert sorted(each.label for each in found if each.label) == ["None of these", "左, 転"]
    assert (len(found), sum(each.uniform for each in found), sorted(folder.rglob("*"))) == (4, 1, files)
    assert kept_images(fill_store(folder, [], most_images=4)) == found


@pytest.mark.parametrize("use", [kept_images, lambda folder: Store(folder).tidy()])
def test_a_newer_or_damaged_store_is_refused_and_left_alone(tmp_path, use):
    fill_store(tmp_path, IMAGES[:2])
    with closing(sqlite3.connect(tmp_path / DATABASE)) as database:
        database.execute("PRAGMA user_version = 3")
    with pytest.raises(InputError, match="newer"):
        use(tmp_path)
    (tmp_path / DATABASE).write_text("junk" * 2000)
    with pytest.raises(InputError, match="is damaged"):
        use(tmp_path)
    assert (tmp_path / DATABASE).read_text() == "junk" * 2000


def test_a_folder_that_is_missing_or_cannot_be_made_is_refused(tmp_path):
    with pytest.raises(InputError, match="cannot read"):
        kept_images(tmp_path / "absent")
    (tmp_path / "file").touch()
    with pytest.raises(InputError, match="cannot keep images"):
        Store(tmp_path / "file" / "kept").tidy()
