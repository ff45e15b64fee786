"""A comparison in words and as a table, for the terminal and the page alike."""

from typing import Any

HEADLINES = {
    "better": "The new model is better",
    "worse": "The new model is worse",
    "unclear": "These labels show no clear difference",
    "unlabelled": "Without labels, neither model can be called better",
}


def sentences(result: dict[str, Any]) -> list[str]:
    images, changed = result["images"], result["changed"]
    if result["verdict"] == "unlabelled":
        if not changed:
            return [f"The two give the same answer for all {images:,} images."]
        return [
            f"They disagree on {changed:,} of the {images:,} images, so their accuracies there differ by "
            f"{100 * changed / images:.1f} points at most. Only those images need labels."
        ]
    gain, low, high = (f"{100 * each:+.1f}" for each in (result["difference"], *result["interval"]))
    lines = [f"The accuracy changes by {gain} points (95% interval {low} to {high})."]
    for name in result["collapsed"]:
        own = result["per_class"][name]
        recalls = (
            f"falls from {own['old']:.0%} to {own['new']:.0%}" if "old" in own else "has got clearly worse"
        )
        lines.append(f"The class '{name}' {recalls}.")
    if result["scenes"] < images:
        lines.append(f"The images count as {result['scenes']:,} scenes, since some are near copies.")
    counts = f"the new model fixes {result['fixed']:,} and breaks {result['broken']:,}."
    if "disputed_share" in result:
        return [*lines, f"That is for the whole folder. Of the {images:,} labelled disagreements, {counts}"]
    old, new = result["old"]["accuracy"], result["new"]["accuracy"]
    return [*lines, f"It goes from {old:.1%} to {new:.1%} on {images:,} images, of which {counts}"]


def class_table(result: dict[str, Any]) -> list[list[str]]:
    """A heading, and a row for each class. Those that lose most come first."""
    has_recall = "disputed_share" not in result
    table = [["Class", "Images", *["Old recall", "New recall", "Change"] * has_recall, "Fixed", "Broken"]]
    changes = {
        name: (own["fixed"] - own["broken"]) / own["images"] for name, own in result["per_class"].items()
    }
    for name in sorted(changes, key=changes.__getitem__):
        own = result["per_class"][name]
        recall = (
            [f"{own['old']:.0%}", f"{own['new']:.0%}", f"{100 * changes[name]:+.0f}"] if has_recall else []
        )
        table.append([name, f"{own['images']:,}", *recall, f"{own['fixed']:,}", f"{own['broken']:,}"])
    return table
