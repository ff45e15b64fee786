"""The same labelled images, as labelling tools and clouds export them."""

import io
import json
from collections import namedtuple

import openpyxl
import pyarrow
import pyarrow.parquet

from adapt.evaluation.evidence import read_test_set
from adapt.images.datasets import LabelledFolder
from adapt.images.datasets.labels import labels_of_rows
from adapt.images.datasets.paths import locate
from adapt.images.datasets.tables import read_table
from tests.image_variants import png_bytes

# The folders are sites, and the last image has no label.
FILES = ["north/a 1.png", "north/b.png", "south/c (2).png", "south/d.png"]
UPLOADS = ["0a1b2c3d-a_1.png", "11112222-b.png", "deadbeef-c_2.png", "00000000-d.png"]
LABELS = ["cat", "Öl", "cat", None]
CLASSES = ["cat", "Öl"]
IMAGE = pyarrow.struct({"bytes": pyarrow.binary(), "path": pyarrow.string()})


def make(root, images, files=None):
    for name, content in (dict.fromkeys(images, png_bytes(1, 1)) | (files or {})).items():
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        (root / name).write_bytes(content if isinstance(content, bytes) else content.encode())
    return root


def as_list(label):
    return [label] if label else []


def each(record, names=FILES):
    return [record(name, label) for name, label in zip(names, LABELS, strict=True)]


def text(header, line, names=FILES):
    return "\n".join([header, *each(lambda name, label: line.format(name, label or ""), names)])


def json_lines(record):
    return "\n".join(map(json.dumps, each(record)))


def annotation(*labels, question="animal", **facts):
    return {"result": [{"from_name": question, "type": "choices", "value": {"choices": labels}}], **facts}


def task(name, label):
    annotations = [annotation("dog", was_cancelled=True), *map(annotation, as_list(label))]
    data = {"image": f"/data/upload/3/{name}", "label": "old"}
    return {"data": data, "annotations": annotations, "predictions": [annotation("dog")]}


def short_task(name, label):
    image = f"/data/local-files/?d=pets/{name.replace(' ', '%20')}"
    return {"image": image, "id": 7, "annotator": 1, "annotation_id": 2} | (
        {"animal": label} if label else {}
    )


def cvat(mark):
    images = each(lambda name, label: f'<image name="{name}">{mark.format(label) if label else ""}</image>')
    return f"<?xml version='1.0'?>\n<annotations><version>1.1</version>{''.join(images)}</annotations>"


def coco(names=FILES, pairs=((0, 5), (0, 5), (1, 9), (2, 5))):
    return json.dumps(
        {
            "images": [{"id": number, "file_name": name} for number, name in enumerate(names)],
            "annotations": [{"image_id": image, "category_id": category} for image, category in pairs],
            "categories": [{"id": 0, "name": "unused"}, {"id": 5, "name": "cat"}, {"id": 9, "name": "Öl"}],
        }
    )


def amazon(name, label):
    job = {f"pets_{label}": 1, f"pets_{label}-metadata": {"class-name": label}} if label else {}
    return {"source-ref": f"s3://bucket/{name}", **job}


def google(name, label):
    marks = [{"displayName": each} for each in as_list(label)]
    return {"imageGcsUri": f"gs://bucket/{name}", "classificationAnnotations": marks}


def labelbox(name, label):
    answers = [{"name": "animal", "radio_answer": {"name": each, "value": "x"}} for each in as_list(label)]
    marks = {"objects": [{"name": "ear"}], "classifications": [*answers, {"name": "note", "text_answer": {}}]}
    return {"data_row": {"external_id": name}, "projects": {"p": {"labels": [{"annotations": marks}]}}}


def older_labelbox(name, label):
    answers = [{"title": "animal", "answers": [{"title": each}]} for each in as_list(label)]
    return {"External ID": name, "Label": {"classifications": answers}}


def custom_vision(name, label):
    tags = [{"tagId": "7", "tagName": each} for each in as_list(label)]
    return {"id": name.removesuffix(".png"), "originalImageUri": "https://example.com/o.png", "tags": tags}


def task_with_regions(name, label):
    box = {"id": "r", "from_name": "box", "type": "rectangle", "value": {"x": 1}}
    about_box = {"id": "r", "from_name": "label", "type": "choices", "value": {"choices": ["blurred"]}}
    nested = annotation(["pet"], ["pet", label])["result"] if label else []
    return {"data": {"image": name}, "annotations": [{"result": [box, about_box, *nested]}]}


def workbook(change=lambda book: None, **sheets):
    book = openpyxl.Workbook()
    book.active.append(["Name", "Telephone"])
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    change(book)
    book.save(file := io.BytesIO())
    return file.getvalue()


def parquet(names=None, **columns):
    features = {"image": {"_type": "Image"}, "label": {"_type": "ClassLabel", "names": names}}
    facts = {"huggingface": json.dumps({"info": {"features": features}})} if names else None
    pyarrow.parquet.write_table(
        pyarrow.table(columns, metadata=facts), file := io.BytesIO(), compression="zstd"
    )
    return file.getvalue()


EXPORTS = {
    "label-studio.csv": text(
        "Annotation ID,annotator,id,image,animal", "1,1,7,/data/upload/3/{},{}", UPLOADS
    ),
    "label-studio.json": json.dumps(each(task, UPLOADS)),
    "label-studio-short.json": json.dumps(each(short_task), indent=2),
    "cvat.xml": cvat('<tag label="{}"/><box label="ear"/>'),
    "cvat-boxes.xml": cvat('<box label="{0}"/><polygon label="{0}"/>'),
    "cvat-latin.xml": cvat('<tag label="{}"/>')
    .replace("?>", " encoding='iso-8859-1'?>")
    .encode("iso-8859-1"),
    "coco.json": coco(),
    "regions.json": json.dumps(each(task_with_regions)),
    "labelbox.ndjson": json_lines(labelbox),
    "labelbox.json": json.dumps(each(older_labelbox)),
    "custom-vision.json": json.dumps(each(custom_vision)),
    "times.parquet": parquet(
        path=FILES,
        label=LABELS,
        at=pyarrow.array([1, 2, 3, 4], "timestamp[ns]"),
        day=pyarrow.array([2**30] * 4, "date32"),
    ),
    "long-note.csv": text("path,label,note", "{},{}," + "x" * 200_000),
    "formatted.csv": text("path,label" + "," * 16_000, "{},{}" + "," * 16_000),
    "metadata.jsonl": json_lines(lambda name, label: {"file_name": name, "text": "a pet", "label": label}),
    "metadata.parquet": parquet(file_name=FILES, label=LABELS),
    "mapping.json": json.dumps(dict(zip(FILES, LABELS, strict=True))).encode("utf-16"),
    "amazon.manifest": json_lines(amazon),
    "google.jsonl": json_lines(google),
    "google.csv": text("", "TRAINING,gs://bucket/pets/{},{}").replace("TRAINING,", "", 1),
    "azure.jsonl": json_lines(
        lambda name, label: {"image_url": f"azureml://a/{name}", "label": as_list(label)}
    ),
    "urls.csv": text("url,label", "https://example.com/{}?signature=a/b,{}"),
    "windows.csv": text("path,label", "D:\\pets\\{},{}").replace("/", "\\"),
    "kaggle.csv": text("path,label", "../input/pets/{},{}"),
    "lists.csv": text("file,labels", "{},['{}']").replace("''", ""),
    "tuples.csv": text("file,labels", "{},\"('{}',)\"").replace("'',", ""),
    "spark.csv": text("file,labels", "{},[{}]"),
    "by-hand.manifest": json_lines(lambda name, label: {"source-ref": f"s3://pets/{name}", "class": label}),
    "paths.parquet": parquet(image=pyarrow.array([{"path": name} for name in FILES], IMAGE), label=LABELS),
    "no-label.csv": text("file,label", "{},{}") + "no_label",
    "class-id.csv": text("Width,Path,ClassId", "3,{},{}"),
    "book.xlsx": workbook(
        pets=[["Pets of May"], [], [None, "Photo", "Class"], *each(lambda *row: [None, *row])]
    ),
}


LabelledRow = namedtuple("LabelledRow", "line written path label cells")


def read_labels(path, classes):
    rows, labels = labels_of_rows(read_table(path), classes)
    found = zip(rows, locate(path, [row.written for row in rows]), labels, strict=True)
    return [LabelledRow(row.line, row.written, file, label, row.cells) for row, file, label in found]


def scan_evaluation(path, classes, warn=print, label_column=None):
    found = read_test_set(path, classes, warn, label_column)
    return LabelledFolder(classes, list(found.by_path), found.numbers(classes))
