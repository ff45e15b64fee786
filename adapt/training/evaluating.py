"""From a finished run and labelled images to its accuracy on them."""

from pathlib import Path
from typing import Any

from adapt.assessment.accuracy import measure_accuracy
from adapt.data.collection import collect
from adapt.data.features import attach_features
from adapt.data.rows import RowCache
from adapt.data.seen import without_labelled
from adapt.datasets import scan_evaluation
from adapt.datasets.walking import print_warning
from adapt.errors import InputError
from adapt.runs.files import explaining_faults
from adapt.runs.run import load_run
from adapt.training.hardware import choose_device, tuned_for_speed


def evaluate_run(folder: Path, labelled: Path, target: str | None, device_name: str) -> dict[str, Any]:
    run, device, cache = load_run(folder), choose_device(device_name), RowCache()
    blueprint = run.record.blueprint
    target = run.target_name(target)
    with explaining_faults("The run is untouched"), tuned_for_speed():
        found = scan_evaluation(labelled, run.classes)
        read = collect(
            labelled, found.paths, blueprint.spec_of(blueprint.target_domain(target)), cache, found.labels
        )
        images = without_labelled(read, run.record.labelled, cache, print_warning)
        if images is None:
            raise InputError(
                f"the run was given the label of every image of '{labelled}', so none can score it; give "
                "other images, or read measured_accuracy in its summary.json"
            )
        attach_features(run.model, [images], cache, device)
        run.model.to(device)
        return measure_accuracy(run, target, images)
