"""The server's settings. They come from the environment, the one channel that reaches every worker."""

import re
from pathlib import Path
from typing import Self

from joblib import cpu_count as usable_cores
from pydantic import Field, ValidationError, field_validator
from pydantic_settings import BaseSettings, SettingsConfigDict

from adapt.errors import InputError
from adapt.images import Limits
from serve.machine import Device

PREFIX = "DWT_MEC_"
PROJECT_ROOT = Path(__file__).resolve().parents[1]
BUNDLED_MODEL = PROJECT_ROOT / "model.onnx"
ORIGIN = re.compile(r"\*|[a-z][a-z0-9+.-]*://([a-z0-9_.-]+|\[[0-9a-f:]+\])(:\d+)?")
CORES_PER_WORKER = 4
MAX_DEFAULT_WORKERS = 8  # each holds its own copy of the model


def default_workers() -> int:
    """One event loop feeds several cores, and the threads of one worker share a lone request."""
    return min(max(usable_cores() // CORES_PER_WORKER, 1), MAX_DEFAULT_WORKERS)


class Settings(BaseSettings):
    """Each field is read from the variable of its name in capitals, after `DWT_MEC_`."""

    model_config = SettingsConfigDict(
        env_prefix=PREFIX, enable_decoding=False, frozen=True, str_strip_whitespace=True
    )

    model: Path = BUNDLED_MODEL
    device: Device = "auto"
    # An empty token is refused: a secret that failed to expand must not open the server.
    token: str | None = Field(default=None, pattern=r"^[!-~]+$", repr=False)
    workers: int = Field(default_factory=default_workers, ge=1)
    max_queue: int = Field(default=128, ge=1)
    max_megabytes: int = Field(default=32, ge=1)
    max_megapixels: int = Field(default=64, ge=1)
    cors_origins: tuple[str, ...] = ()
    novelty_threshold: float | None = Field(default=None, allow_inf_nan=False)
    prefix: str = ""
    watch: bool = False
    keep: Path | None = None
    keep_images: int = Field(default=2000, ge=1, le=50_000)
    keep_megabytes: int = Field(default=2000, ge=1)

    @field_validator("cors_origins", mode="before")
    @classmethod
    def _as_browsers_send_them(cls, given: str | tuple[str, ...]) -> list[str]:
        names = given.replace(",", " ").split() if isinstance(given, str) else given
        origins = [
            re.sub(r"^(http://.*):80$|^(https://.*):443$", r"\1\2", name.lower().rstrip("/"))
            for name in names
        ]
        if not all(ORIGIN.fullmatch(origin) for origin in origins):
            raise ValueError("list origins such as https://app.example.com, with commas and no paths, or *")
        return origins

    @field_validator("prefix")
    @classmethod
    def _with_one_leading_slash(cls, given: str) -> str:
        path = f"/{given.strip('/')}".rstrip("/")
        if not re.fullmatch(r"(/(?!\.\.?(/|$))[\w.~@:+-]+)*", path):
            raise ValueError("the prefix must be a path such as /parts, with no host, spaces or query")
        return path

    @field_validator("model", "keep")
    @classmethod
    def _absolute(cls, path: Path | None) -> Path | None:
        if path and not path.is_absolute():
            raise ValueError("it must be an absolute path, since workers run in another folder")
        return path

    @classmethod
    def from_environment(cls) -> Self:
        try:
            return cls()
        except ValidationError as error:
            problems = [_problem(str(each["loc"][0]), each["input"], each["msg"]) for each in error.errors()]
            raise InputError(f"{'; '.join(problems)}. Correct it, or unset it.") from None

    @property
    def limits(self) -> Limits:
        return Limits(pixels=self.max_megapixels * 10**6, bytes=self.max_megabytes * 10**6)

    @property
    def keep_bytes(self) -> int:
        return self.keep_megabytes * 10**6

    @property
    def threads(self) -> int:
        """Each worker's share of the cores."""
        return max(usable_cores() // self.workers, 1)


def variable(field: str) -> str:
    return PREFIX + field.upper()


def _problem(field: str, given: object, message: str) -> str:
    if field == "token":
        return f"{variable(field)} must be one or more ASCII characters without spaces"
    return f"{variable(field)} is {given!r}: {message}"
