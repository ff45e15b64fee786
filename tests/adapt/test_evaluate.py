import json
import shutil

import pytest

from adapt.evaluate import main


def test_a_folder_that_lacks_classes_is_matched_by_name(trained, shift, tmp_path, capsys):
    shutil.copytree(shift.test / "down", tmp_path / "down")
    for path in sorted((shift.test / "across").iterdir())[:5]:
        shutil.copy(path, tmp_path / "down")
    main([str(trained), str(tmp_path), "--json"])
    result = json.loads(capsys.readouterr().out)
    assert result["accuracy"] == 0.75 and result["per_class"] == {"down": 0.75}
    assert result["confusion"] == [[0, 0, 0], [0, 0, 0], [5, 0, 15]]
    assert result["interval"] == pytest.approx([0.531, 0.888], abs=1e-3)  # Wilson's, for 15 of 20


def test_names_stay_text_in_the_terminal(shift, tmp_path, capsys):
    source = shutil.copytree(shift.source, tmp_path / "source")
    (source / "down").rename(source / "[red]\x1b[2J")
    shift.train(tmp_path / "run", source=source)
    main([str(tmp_path / "run"), str(source)])
    printed = capsys.readouterr().out
    assert "[red]\\x1b[2J" in printed and "\x1b" not in printed and "as 2" in printed
