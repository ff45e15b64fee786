import errno
import stat

import pytest

from adapt import files
from adapt.errors import InputError


def test_our_own_untouched_file_is_replaced_also_after_it_was_rolled_back(tmp_path):
    path = tmp_path / "model.onnx"
    files.write(path, b"first", "model")
    files.write(path, b"second", "model")
    path.write_bytes(b"first")
    files.write(path, b"third", "model")
    assert path.read_bytes() == b"third"


@pytest.mark.parametrize("case", ["foreign", "changed", "of another kind", "behind a link"])
def test_any_other_file_is_kept(tmp_path, case):
    path = out = tmp_path / "out.csv"
    if case in ("changed", "of another kind"):
        files.write(
            path, b"precious" if case != "changed" else b"ours", "run" if case != "changed" else "model"
        )
    path.write_bytes(b"precious")
    if case == "behind a link":
        (out := tmp_path / "link.csv").symlink_to(path)
    with pytest.raises(InputError, match="is kept"):
        files.write(out, b"new", "model")
    assert path.read_bytes() == b"precious" and not list(tmp_path.glob("*.partial"))


def test_a_link_stays_a_link(tmp_path):
    (link := tmp_path / "link").symlink_to(tmp_path / "real")
    for content in (b"first", b"second"):
        files.write(link, content, "model")
    assert link.is_symlink() and (tmp_path / "real").read_bytes() == b"second"


def test_the_old_file_stays_until_the_new_one_is_whole(tmp_path):
    files.write(path := tmp_path / "model.onnx", b"old", "model")
    with pytest.raises(KeyboardInterrupt), files.drafting(path) as draft:
        draft.write_bytes(b"half")
        raise KeyboardInterrupt
    assert path.read_bytes() == b"old" and not draft.exists()


def test_a_private_file_is_the_owners_alone(tmp_path):
    files.write(path := tmp_path / "page.html", b"images", "comparison", private=True)
    assert stat.S_IMODE(path.stat().st_mode) == 0o600


def test_a_drive_without_locks_costs_a_warning(tmp_path, monkeypatch):
    def refuse(*_):
        raise OSError(errno.ENOLCK, "No locks available")

    monkeypatch.setattr(pytest.importorskip("fcntl"), "flock", refuse)
    warnings = []
    with files.lock(tmp_path / "lock", warnings.append):
        assert "a second command would not be kept out" in warnings[0]
