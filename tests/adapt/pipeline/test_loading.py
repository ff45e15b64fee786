import csv
import json
import shutil

import numpy as np
import pytest
from PIL import Image

from adapt.images import FIRST_RELEASE, PER_FILE
from adapt.images.datasets import scan_images, scan_labelled
from adapt.retarget import retarget
from adapt.runs.run import load_run
from export.onnx import export_onnx
from serve.classifier import Classifier
from serve.predict import predict
from tests.image_variants import clean_picture, encode
from tests.scientific_variants import dicom, in_bits, tiff


def deepened(folder, to, bits):
    for path in shutil.copytree(folder, to).rglob("*.png"):
        path.write_bytes(tiff(in_bits(Image.open(path), bits)))
    return to


def test_a_table_gives_the_same_run_as_class_folders(shift, trained, tmp_path, capsys):
    found = scan_labelled(shift.source)
    rows = [(path, found.classes[label]) for path, label in zip(found.paths, found.labels, strict=True)]
    with open(tmp_path / "labels.csv", "w", newline="", encoding="utf-16") as file:
        csv.writer(file, delimiter=";").writerows([["My labels"], [], ["FILE", "Class"], *reversed(rows)])
    summary = shift.train(tmp_path / "run", source=tmp_path / "labels.csv")
    fingerprints = [list(load_run(run).record.fingerprints.values()) for run in (tmp_path / "run", trained)]
    assert fingerprints[0] == fingerprints[1] and summary["warnings"] == []
    assert "across (40), block (40), down (40)" in capsys.readouterr().out


def test_copies_are_named_before_training_and_in_the_report(shift, tmp_path, capsys):
    source, target = (shutil.copytree(each, tmp_path / each.name) for each in (shift.source, shift.target))
    originals = sorted((source / "across").iterdir())
    Image.open(originals[0]).save(source / "down" / "<b>.bmp")
    for path in originals[1:4]:
        shutil.copy(path, target / f"copy {path.name}")
    shift.train(tmp_path / "run", source=source, target=target)
    printed, report = capsys.readouterr().err, (tmp_path / "run" / "report.html").read_text()
    assert f"'{originals[0]}' (across) and '{source}/down/<b>.bmp' (down)" in printed
    assert "3 of the 123 images" in printed and "3 of the 123 images" in report and "&lt;b&gt;.bmp" in report


def test_each_domain_gets_a_range_and_the_onnx_file_the_targets(shift, tmp_path):
    source, target = deepened(shift.source, tmp_path / "s", 14), deepened(shift.source, tmp_path / "t", 10)
    shift.train(tmp_path / "run", source=source, target=target)
    assert load_run(tmp_path / "run").record.config.deep_rules == [(0, 16383), (0, 1023)]
    export_onnx(tmp_path / "run", tmp_path / "model.onnx")
    assert Classifier(tmp_path / "model.onnx", "cpu").spec.deep == (0, 1023)

    dark = np.asarray(Image.open(scan_images(shift.target)[0])) // 5
    (tmp_path / "dark.tif").write_bytes(tiff(in_bits(dark, 10)))
    Image.fromarray(dark).save(tmp_path / "dark.png")
    deep, plain = predict(tmp_path / "model.onnx", [tmp_path / "dark.tif", tmp_path / "dark.png"])
    assert deep.confidence == pytest.approx(plain.confidence, abs=1e-6)

    retarget(tmp_path / "run", shift.target, tmp_path / "new")
    assert load_run(tmp_path / "new").record.config.deep_rules == [(0, 16383), PER_FILE]


def test_a_run_of_the_first_release_resumes_with_the_images_and_rule_that_it_had(shift, tmp_path):
    source, run = shutil.copytree(shift.source, tmp_path / "source"), tmp_path / "run"
    shift.train(run, source=source, keep_candidates=True)
    record = json.loads((run / "run.json").read_text())
    del record["blueprint"]["deep_rules"]
    (run / "run.json").write_text(json.dumps(record))
    (run / "summary.json").unlink()
    (source / "down" / "scan").write_bytes(dicom(np.zeros((8, 8), "u2")))
    (source / "down" / "cut.jpg").write_bytes(encode(clean_picture(), "JPEG")[:-2])
    assert len(shift.train(run, source=source, resume=True)["warnings"]) == 2
    assert load_run(run).record.config.spec.deep == FIRST_RELEASE
