"""`serve --watch`: the supervisor tries each new model file on a copy, and the workers follow its choice.

So a worker only ever loads a file that has passed, also one that starts while the watched file is bad.
"""

import itertools
import logging
import shutil
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from adapt.errors import InputError
from serve.classifier import file_id, stamp
from serve.settings import Settings
from serve.supervisor import LOOK_SECONDS, check_model
from serve.worker.pipeline import Pipeline

CURRENT, MODEL = "current", "model.onnx"  # the first names the folder that holds the second
RETRY_SECONDS = 5

logger = logging.getLogger("bentoml.dwt_mec")


class Watcher:
    """In the supervisor. Each model gets a folder of its own within `shared`, and so its own drift window."""

    def __init__(self, settings: Settings, shared: Path) -> None:
        self._settings, self._shared = settings, shared
        self._numbers = itertools.count()
        self._folders: list[Path] = []
        self._id: str | None = None
        self._tried = stamp(settings.model)
        self._take_up()

    def start(self) -> None:
        threading.Thread(target=self._watch, daemon=True).start()

    def _watch(self) -> None:
        now = self._tried
        while True:
            time.sleep(LOOK_SECONDS)
            before, now = now, stamp(self._settings.model)
            if now and now == before != self._tried:  # it is new, and has stopped changing
                self._tried = now
                try:
                    self._take_up()
                except Exception as error:  # whatever the file, the watch must go on
                    logger.warning("Model %s serves on, since the new file is refused: %s", self._id, error)

    def _take_up(self) -> None:
        model, folder = self._settings.model, self._shared / str(next(self._numbers))
        try:
            folder.mkdir()
            shutil.copyfile(model, copy := folder / MODEL)
            if (new_id := file_id(copy)) != self._id:
                # The first check may settle on the CPU, in the environment. Running workers cannot.
                check_model(Settings(model=copy), may_fall_back=self._id is None)
                (draft := folder / CURRENT).write_text(folder.name)
                draft.replace(self._shared / CURRENT)
                self._id = new_id
                self._folders.append(folder)
        except OSError as error:
            raise InputError(
                f"cannot copy {model} for the workers: {error.strerror}. Check it, and that TMPDIR has room."
            ) from None
        except InputError as error:
            raise InputError(str(error).replace(str(folder / MODEL), str(model))) from None
        finally:
            # The last but one stays, since a worker may be loading it.
            for old in {folder, *self._folders} - set(self._folders[-2:]):
                shutil.rmtree(old, ignore_errors=True)
            del self._folders[:-2]


class Pipelines:
    """In a worker: the pipeline in use. One that is replaced ends once its last request is answered."""

    def __init__(self, settings: Settings, shared: Path, model: Path | None) -> None:
        """Without a `model` of its own, it follows the watcher."""
        self._settings, self._shared = settings, shared
        self._released = threading.Condition()
        self._users: list[Pipeline] = []  # one entry for each request
        folder = shared if model else self._chosen()
        self.current = self._load(folder, model)
        if not model:
            threading.Thread(target=self._follow, args=[folder], daemon=True).start()

    @contextmanager
    def in_use(self) -> Iterator[Pipeline]:
        with self._released:
            self._users.append(pipeline := self.current)
        try:
            yield pipeline
        finally:
            with self._released:
                self._users.remove(pipeline)
                self._released.notify()

    def _chosen(self) -> Path:
        return self._shared / (self._shared / CURRENT).read_text()

    def _load(self, folder: Path, model: Path | None = None) -> Pipeline:
        pipeline = Pipeline(self._settings.model_copy(update={"model": model or folder / MODEL}), folder)
        loaded = pipeline.classifier
        logger.info("Ready: %s (model %s) on %s", self._settings.model.name, loaded.id, loaded.provider)
        return pipeline

    def _follow(self, folder: Path) -> None:
        while True:
            try:
                if (chosen := self._chosen()) != folder:
                    self._swap(self._load(chosen))
                    folder = chosen
                time.sleep(LOOK_SECONDS)
            except Exception as error:  # such as too little memory for both models, which may pass
                logger.warning("Model %s serves on for now: %s", self.current.classifier.id, error)
                time.sleep(RETRY_SECONDS)

    def _swap(self, new: Pipeline) -> None:
        with self._released:
            old, self.current = self.current, new
            self._released.wait_for(lambda: old not in self._users)
        old.close()
        new.record_drift()  # the old one's last answers have set the gauges
