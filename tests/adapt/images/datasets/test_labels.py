import zipfile

import pytest

from adapt.errors import InputError
from tests.adapt.images.datasets.exports import read_labels

CLASSES = ["cat", "dog", "Öl"]


def table(folder, text, *files, name="labels.csv"):
    for file in (*files, name):
        (folder / file).parent.mkdir(parents=True, exist_ok=True)
        (folder / file).touch()
    (folder / name).write_bytes(text if isinstance(text, bytes) else text.encode())
    return folder / name


def read(path, root, classes=CLASSES):
    return [(row.path.removeprefix(f"{root}/"), row.label) for row in read_labels(path, classes)]


def test_a_row_keeps_its_line_and_cells_and_its_file_need_not_exist(tmp_path):
    text = "Checks\n\nPath,Predicted,Label,Note\n/gone/a.png,dog,yes,x\nb.png,dog,,\nc.png,dog,CAT,\n"
    first, second = read_labels(table(tmp_path, text), CLASSES)
    assert first[:4] == (4, "/gone/a.png", "/gone/a.png", 1) and first.cells["note"] == "x"
    assert second[:4] == (6, "c.png", str(tmp_path / "c.png"), 0)


@pytest.mark.parametrize(
    "text",
    [
        "image_id,label\na 1.png,cat\nb.png,Öl",
        "id,breed\na 1,cat\nb,Öl",
        "Image,Id\na 1.png,cat\nb.png,Öl",
        "Foto;Tier\nA 1.PNG;cat\nb.png;öl",
        "sep=;\nLABEL;FILE NAME\ncat;a 1.png\n;\nÖl;b.png",
        ",file,width,class\n0,a 1.png,3,cat\n1,b.png,4,Öl\n2,c.png,4,NA",
        "Image, labels of May\nfile\tlabel\n.\\a 1.png\tcat\nfile\tlabel\n./b.png\tÖl",
        "a 1.png,cat\nb.png,Öl",
        "path label\na 1.png cat\nb.png  Öl",
        "filename, cat, dog, Öl\na 1.png, 1, 0, 0\nb.png, 0, 0, 1\nc.png, 0, 0, 0",
        "image,age,cat,dog,Öl\na 1,7,1.0,0.0,0.0\nb,9,0.0,0.0,1.0",
        *("file,label\ra 1.png,cat\rb.png,Öl".encode(way) for way in ("utf-16-le", "utf-16-be", "utf-32")),
    ],
)
def test_each_form_of_table_gives_the_same_labels(text, tmp_path):
    assert read(table(tmp_path, text, "a 1.png", "b.png"), tmp_path) == [("a 1.png", 0), ("b.png", 2)]


@pytest.mark.parametrize(
    ("name", "wanted", "others"),
    [
        ("labels.csv", ["images/01.png", "images/02.png"], ["other/03.png"]),
        ("labels.csv", ["part_1/01.png", "part_2/deep/02.png"], []),
        ("labels.csv", ["train/01.png", "train/02.png"], ["test/01.png"]),
        ("test.csv", ["test_images/01.png", "test_images/02.png"], ["train/01.png", "train/02.png"]),
        ("lists/a.csv", ["01.png", "02.png"], []),
    ],
)
def test_the_images_folder_is_found(name, wanted, others, tmp_path):
    path = table(tmp_path, "id,label\n1,cat\n2,dog", *wanted, *others, name=name)
    assert read(path, tmp_path) == list(zip(wanted, [0, 1], strict=True))


def test_a_lists_indices_are_classes_or_stand_for_their_folders(tmp_path):
    path = table(tmp_path, "x/dog/a.png 0\nx/cat/b.png 1\n", name="list.txt")
    assert [label for _, label in read(path, tmp_path)] == [1, 0]
    assert [label for _, label in read(path, tmp_path, ["0", "1"])] == [0, 1]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("file,kind,site\na.png,cat,x", "which column .* holds the labels, of 'kind', 'site'"),
        ("left,right,label\na.png,b.png,cat", "which column .* names the images, of 'left', 'right'"),
        ("file,label\na.png,cat", "which folder .* 'a.png' is in each of .*one', .*two'"),
        ("file,label\none/a,cat\nc,cat\nc,cat", "'c' .* is ambiguous"),
        ("file,cat,dog\nx.png,1,0\ny.png,1,1", r"line 3 .* several labels \('cat', 'dog'\)"),
        ("file,label\nx.png,cat dog", "line 2 .* several labels"),
        ("file,label\nx.png,cat|fox", "line 2 .* several labels"),
        ("file,label\nx.png,cat,dog", "line 2 .* several labels"),
        ("x.png,cat\ny.png,cat,dog", "line 2 .* several labels"),
        ('file,label,note\nx.png,cat,"so\ny.png,dog,', "line 2 .* quote"),
        ("file,cat,dog\nx.png,1e0,0\ny.png,0,1\nTotal,1,#REF!", "line 4 .* '#REF!' under 'dog'"),
        ("file,label\n,cat", "line 2 .* no file"),
        ("Dear reader,\nhello", "no columns 'path' and 'label'"),
        (b"\x89PNG\0\0\0\r", "no table of text"),
    ],
)
def test_an_ambiguous_or_broken_table_is_explained(text, message, tmp_path):
    with pytest.raises(InputError, match=message):
        read_labels(table(tmp_path, text, "one/a.png", "two/a.png", "one/c.png", "one/c.jpg"), CLASSES)


@pytest.mark.parametrize(("member", "message"), [("xl/workbook.xml", "save .* as CSV"), ("a.csv", "unpack")])
def test_a_workbook_is_told_from_an_archive(member, message, tmp_path):
    with zipfile.ZipFile(tmp_path / "labels.csv", "w") as packed:
        packed.writestr(member, "")
    with pytest.raises(InputError, match=message):
        read_labels(tmp_path / "labels.csv", CLASSES)


@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "cp1252", "utf-16", "utf-16-le", "utf-16-be", "utf-32"]
)
@pytest.mark.parametrize("name", ["Öl", "é", "€", "µm°", "Größe", "naïve – “x”"])
@pytest.mark.parametrize("form", ["a.png,{}", "path,label\r\na.png,{}\r\n"])
def test_a_short_table_keeps_its_letters_in_each_encoding(encoding, name, form, tmp_path):
    path = table(tmp_path, form.format(name).encode(encoding), "a.png")
    assert read(path, tmp_path, ["cat", name]) == [("a.png", 1)]
