"""Send a run's settings and metrics to TensorBoard or MLflow, as Fabric's loggers."""

import os
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from lightning_fabric import Fabric
from lightning_fabric.loggers import Logger, TensorBoardLogger

from adapt.callback import say
from adapt.config.groups import Runtime
from adapt.errors import InputError
from adapt.runs.folder import RunFolder
from adapt.runs.summary import Summary


@contextmanager
def tracking(settings: Runtime, folder: RunFolder, fabric: Fabric) -> Iterator[None]:
    """Within this context, `fabric.log_dict` reaches the trackers that the settings name."""
    status = "failed"
    try:
        fabric.loggers.extend(_loggers(settings, folder.path.resolve().name) if fabric.is_global_zero else ())
        for logger in fabric.loggers:
            logger.log_hyperparams(settings.model_dump(mode="json", exclude_none=True))
        yield
        status = "success"
    finally:
        while fabric.loggers:
            fabric.loggers.pop().finalize(status)


def final_metrics(summary: Summary) -> dict[str, float]:
    """The accuracies that labels have measured. An estimate would pass for one of them in a chart."""
    figures = summary.as_json()
    return {
        name: value
        for name, value in figures.items()
        if name.endswith("_accuracy") and name != "estimated_accuracy"
    }


def _loggers(settings: Runtime, name: str) -> Iterator[Logger]:
    if settings.tensorboard:
        with _installed("tensorboard", "tensorboardX"):
            yield TensorBoardLogger(settings.tensorboard, name, default_hp_metric=False)
    if settings.mlflow:
        with _installed("mlflow", "mlflow"):
            yield MlflowLogger(settings.mlflow, name)


@contextmanager
def _installed(flag: str, package: str) -> Iterator[None]:
    try:
        yield
    except ModuleNotFoundError:
        raise InputError(f"--{flag} needs a package that is missing; pip install {package}") from None


class MlflowLogger(Logger):
    """Lightning's own is in its Trainer's package, which Fabric does not bring."""

    def __init__(self, experiment: str, name: str) -> None:
        os.environ.setdefault("MLFLOW_DISABLE_TELEMETRY", "true")
        import mlflow

        self._name, self._failed = name, False
        try:
            self._client = mlflow.MlflowClient()
            found = self._client.get_experiment_by_name(experiment)
            number = found.experiment_id if found else self._client.create_experiment(experiment)
            self._run = self._client.create_run(number, run_name=name).info.run_id
        except Exception as error:
            raise InputError(
                f"MLflow cannot start a run ({_first_line(error)}); set MLFLOW_TRACKING_URI to a tracking "
                "server that works, or leave out --mlflow"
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
        self._send("set_terminated", status="FINISHED" if status == "success" else "FAILED")

    def _send(self, call: str, **values: Any) -> None:
        """A tracker that goes away must not cost the training."""
        try:
            if not self._failed:
                getattr(self._client, call)(self._run, **values)
        except Exception as error:  # its stores raise plain ones too
            self._failed = True
            say(f"MLflow failed ({_first_line(error)}), so the rest is only in metrics.jsonl", "warning")


def _first_line(error: Exception) -> str:
    return str(error).strip().partition("\n")[0][:200]
