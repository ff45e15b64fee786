from collections import Counter

import pytest

from adapt.config import Settings
from adapt.errors import InputError
from adapt.pipeline.folders import Folders, sampled
from adapt.runs.run import load_run


def sample(root, count=1000, seed=0):
    source, target = str(root / "source"), str(root / "target")
    (root / "target").mkdir(parents=True, exist_ok=True)
    labels = [0] * 900 + [1] * 95 + [2] * 5
    paths = {
        source: [f"{source}/{n}.png" for n in range(1000)],
        target: [f"{target}/{n}.png" for n in range(count)],
    }
    folders = Folders({"s": source}, {"t": target}, list("abc"), paths, {source: labels}, None, [], [])
    found = sampled(folders, 105, Settings(source=source, target=target, out="run", seed=seed))
    return Counter(found.labels[source]), {path.removeprefix(target) for path in found.paths[target]}


def test_rare_classes_stay_whole(tmp_path):
    assert sample(tmp_path)[0] == {0: 50, 1: 50, 2: 5}


def test_the_sample_survives_a_move_and_new_files_and_follows_the_seed(tmp_path):
    first = sample(tmp_path)[1]
    assert len(first) == 105 and sample(tmp_path / "moved")[1] == first != sample(tmp_path, seed=1)[1]
    assert sample(tmp_path, 1100)[1] - first <= {f"/{n}.png" for n in range(1000, 1100)}


def test_a_run_says_that_it_samples_and_takes_every_labelled_image(shift, tmp_path, capsys):
    names = sorted(path.name for path in shift.target.iterdir())[:12]
    (tmp_path / "labels.csv").write_text("path,label\n" + "".join(f"{name},block\n" for name in names))
    shift.train(tmp_path / "run", most_images=30, labels=tmp_path / "labels.csv")
    said = capsys.readouterr().out
    assert "30 images in 3 classes, a sample of its 120" in said and "Labels    12 images\n" in said
    assert load_run(tmp_path / "run").record.settings["most_images"] == 30
    with pytest.raises(InputError, match="give 6 or more"):
        shift.train(tmp_path / "other", most_images=5)
