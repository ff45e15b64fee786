"""Send a run's settings and metrics to TensorBoard or MLflow, as Fabric's loggers."""

import json
import os
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from lightning_fabric import Fabric
from lightning_fabric.loggers import Logger, TensorBoardLogger

from adapt.callback import say
from adapt.config.groups import Runtime
from adapt.errors import InputError, explaining
from adapt.runs.folder import RunFolder
from adapt.runs.summary import Summary

# By itself, MLflow reports to its makers, and lets a server that is down hold training up for minutes.
MLFLOW_DEFAULTS = {
    "MLFLOW_DISABLE_TELEMETRY": "true",
    "MLFLOW_HTTP_REQUEST_MAX_RETRIES": "1",
    "MLFLOW_HTTP_REQUEST_TIMEOUT": "10",
    "MLFLOW_HTTP_RESPECT_RETRY_AFTER_HEADER": "false",
}


@contextmanager
def tracking(settings: Runtime, folder: RunFolder, fabric: Fabric) -> Iterator[None]:
    """Within this context, `fabric.log_dict` reaches the trackers that the settings name."""
    status = "failed"
    try:
        fabric.loggers.extend(_loggers(settings, folder.path.resolve().name) if fabric.is_global_zero else ())
        yield
        status = "success"
    finally:
        while fabric.loggers:
            fabric.loggers.pop().finalize(status)


def final_metrics(summary: Summary) -> dict[str, float]:
    """The figures that labels have measured. An estimate would pass for one of them in a chart."""
    figures = summary.as_json()
    return {
        name: value
        for name, value in figures.items()
        if name.endswith(("_accuracy", "_precision")) and name != "estimated_accuracy"
    }


def _loggers(settings: Runtime, name: str) -> Iterator[Logger]:
    values = settings.model_dump(mode="json", exclude_none=True)
    if folder := settings.tensorboard:
        with (
            explaining(f"TensorBoard cannot write to '{folder}'", "give another --tensorboard"),
            _installed("tensorboard", "tensorboardX"),
        ):
            board = TensorBoardLogger(folder, name, default_hp_metric=False)
            # As text, since its table of hyperparameters takes none without a final metric.
            board.experiment.add_text("settings", f"```\n{json.dumps(values, indent=2)}\n```")
        yield board
    if settings.mlflow:
        with _installed("mlflow", "mlflow"):
            yield (tracker := MlflowLogger(settings.mlflow, name))
        tracker.log_hyperparams(values)


@contextmanager
def _installed(flag: str, package: str) -> Iterator[None]:
    try:
        yield
    except ModuleNotFoundError:
        raise InputError(f"--{flag} needs a package that is missing; pip install {package}") from None


class MlflowLogger(Logger):
    """Lightning's own is in its Trainer's package, which Fabric does not bring."""

    def __init__(self, experiment: str, name: str) -> None:
        for variable, value in MLFLOW_DEFAULTS.items():
            os.environ.setdefault(variable, value)
        import mlflow

        self._name, self._failed = name, False
        try:
            self._client = mlflow.MlflowClient()
            found = self._client.get_experiment_by_name(experiment)
            number = found.experiment_id if found else self._client.create_experiment(experiment)
            self._run = self._client.create_run(number, run_name=name).info.run_id
        except Exception as error:
            raise InputError(
                f"MLflow cannot start a run ({_first_line(error)}); set MLFLOW_TRACKING_URI to the address "
                "of a tracking server that works, or leave out --mlflow"
            ) from error

    @property
    def name(self) -> str:
        return self._name

    @property
    def version(self) -> str:
        return self._run

    def log_hyperparams(self, params: Any, *args: Any, **kwargs: Any) -> None:
        from mlflow.entities import Param

        self._send("log_batch", params=[Param(name, str(value)) for name, value in params.items()])

    def log_metrics(self, metrics: Mapping[str, float], step: int | None = None) -> None:
        from mlflow.entities import Metric

        now = round(1000 * time.time())
        self._send("log_batch", metrics=[Metric(*each, now, step or 0) for each in metrics.items()])

    def finalize(self, status: str) -> None:
        """Also after a failure, so that a server that is back does not show the run as going on."""
        self._send("set_terminated", status="FINISHED" if status == "success" else "FAILED")

    def _send(self, call: str, **values: Any) -> None:
        """A tracker that goes away must not cost the training."""
        try:
            if not self._failed or call == "set_terminated":
                getattr(self._client, call)(self._run, **values)
        except Exception as error:  # its stores raise plain ones too
            if not self._failed:
                say(f"MLflow failed ({_first_line(error)}), so the rest is only in metrics.jsonl", "warning")
            self._failed = True


def _first_line(error: Exception) -> str:
    return str(error).strip().partition("\n")[0][:200]
