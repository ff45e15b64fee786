import pytest

from adapt import InputError, Settings
from adapt.config import name_domains, read_settings_file, settings_that_are
from adapt.config.recipes import METHODS, RECIPES
from adapt.runs.earlier_releases import current_names
from adapt.train import build_parser, main

FOLDERS = {"source": "a", "target": "b", "out": "c"}
TEXT = "# für später\nsteps = 800\nbatch-size = 20\nsource = 'Bilder/Straße'\n"


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize("line_end", ["\n", "\r\n", "\r"])
def test_a_settings_file_reads_the_same_however_it_was_saved(tmp_path, encoding, line_end):
    (tmp_path / "s.toml").write_bytes(TEXT.replace("\n", line_end).encode(encoding))
    assert read_settings_file(tmp_path / "s.toml") == {
        "steps": 800,
        "batch_size": 20,
        "source": "Bilder/Straße",
    }


@pytest.mark.parametrize(
    ("content", "message"),
    [(b"steps: 3", "not TOML"), (None, "check the path")],
)
def test_an_unreadable_settings_file_is_explained(tmp_path, content, message):
    if content:
        (tmp_path / "s.toml").write_bytes(content)
    with pytest.raises(InputError, match=message):
        read_settings_file(tmp_path / "s.toml")


def test_all_mistakes_are_reported_at_once():
    with pytest.raises(InputError) as caught:
        Settings(source="a", out="c", batchsize=3, method="dann", steps=0)
    for part in (
        "give --target",
        "did you mean 'batch_size'",
        "'dann': choose from dwt-mec",
        "steps cannot be 0",
    ):
        assert part in str(caught.value)


def test_steps_replace_a_recipes_epochs_but_cannot_stand_beside_the_users():
    settings = Settings(**FOLDERS, steps=5).over(RECIPES["paper-digits"])
    assert (settings.steps, settings.epochs, settings.backbone) == (5, None, "digits")
    with pytest.raises(InputError, match="keep one"):
        Settings(**FOLDERS, steps=5, epochs=1)


def test_flags_override_the_file(tmp_path, monkeypatch):
    (tmp_path / "s.toml").write_text("epochs = 3\nseed = 1\nramp = 0.5\nsource = 'a'")
    seen = []
    monkeypatch.setattr(
        "adapt.train.train", lambda settings, **_: seen.append(settings) or {"verdict": "good"}
    )
    main(
        [
            "--config",
            str(tmp_path / "s.toml"),
            "--target",
            "b",
            "--out",
            "c",
            "--seed",
            "2",
            "--steps",
            "9",
            "--mirror",
        ]
    )
    assert seen == [Settings(**FOLDERS, seed=2, steps=9, ramp=0.5, mirror=True)]


def test_every_method_combines_with_every_recipe():
    for recipe in RECIPES.values():
        for name, method in METHODS.items():
            settings = Settings(**FOLDERS, method=name).over(method.settings).over(recipe)
            assert method.settings.items() <= settings.model_dump().items()


def test_every_flag_is_a_setting_and_every_setting_is_documented(pytestconfig):
    flags = {action.dest for action in build_parser()._actions} - {
        "help",
        "config",
        "resume",
        "overwrite",
        "require",
        "json",
    }
    assert flags <= set(Settings.model_fields)
    manual = (pytestconfig.rootpath / "docs" / "reference.md").read_text()
    assert [name for name in [*Settings.model_fields, *METHODS, *RECIPES] if f"`{name}`" not in manual] == []


def test_domains_are_named_by_what_tells_them_apart(tmp_path):
    assert list(name_domains(["data/photo", "mine=data/art"]).items()) == [
        ("photo", "data/photo"),
        ("mine", "data/art"),
    ]
    assert list(name_domains(["photo/train", "art/train"])) == ["photo", "art"]
    assert list(name_domains([f"{tmp_path}/year=2020"])) == ["year=2020"]
    with pytest.raises(InputError, match="NAME=DIR"):
        name_domains(["same", "same"])


@pytest.mark.parametrize(
    ("released", "value"),
    [
        ("perturbation", "crops"),
        ("survey_steps", 7),
        ("first_impressions", True),
        ("even_pull", 0.3),
        ("skew_tolerance", 0.2),
        ("ease_off", True),
    ],
)
def test_an_earlier_name_is_read_from_a_stored_run_and_refused_from_a_user(released, value):
    (name,) = stored = current_names({released: value})
    assert getattr(Settings(**FOLDERS, **stored), name) == value
    with pytest.raises(InputError, match="unknown setting"):
        Settings(**FOLDERS, **{released: value})


def test_auto_means_the_default_backbone():
    assert Settings(**FOLDERS, backbone="auto").backbone is None


def test_every_setting_is_described_and_says_what_a_resume_does_with_it():
    assert all(field.description for field in Settings.model_fields.values())
    names = [name for use in ("checked", "restored", "free") for name in settings_that_are(use)]
    assert sorted(names) == sorted(Settings.model_fields)


def test_a_tilde_is_the_home_folder_in_every_path(monkeypatch):
    monkeypatch.setenv("HOME", "/home/ada")
    paths = ("source", "target", "out", "eval", "weights", "backbone")
    settings = Settings(**dict.fromkeys(paths, "~/x")).model_dump(mode="json")
    assert [settings[name] for name in paths] == [["/home/ada/x"]] * 2 + ["/home/ada/x"] * 4


def test_no_break_spaces_from_a_page_are_spaces_except_in_a_value(tmp_path):
    (tmp_path / "a.toml").write_text("steps\xa0=\xa08\nout\xa0= 'a\xa0b'", "utf-8")
    assert read_settings_file(tmp_path / "a.toml") == {"steps": 8, "out": "a\xa0b"}
