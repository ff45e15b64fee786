"""summary.json. docs/reference.md says what each key means."""

from typing import Any, Literal

from pydantic import BaseModel

Verdict = Literal["failed", "uncertain", "good"]
VERDICTS: tuple[Verdict, ...] = ("failed", "uncertain", "good")


class TargetSummary(BaseModel, frozen=True):
    verdict: Verdict
    reasons: list[str]
    next_steps: list[str]
    estimated_accuracy: float | None = None
    estimated_accuracy_range: tuple[float, float] | None = None
    measured_accuracy: float | None = None
    measured_accuracy_range: tuple[float, float] | None = None
    measured_mean_average_precision: float | None = None
    measured_mean_average_precision_range: tuple[float, float] | None = None
    thresholds: dict[str, float] | None = None  # with several labels an image, which have no accuracy
    measured_on: str | None = None  # which images, in words
    measured_images: int | None = None
    measured_date: str | None = None  # of those labels, if the folder has grown since
    gain_range: tuple[float, float] | None = None  # over the unadapted model, on those images
    labelled_sample: dict[str, int | float] | None = None
    unknown_share: float = 0.0
    ambiguous: bool = False
    signals: dict[str, float] = {}

    @property
    def metric(self) -> str:
        """As the keys name it."""
        return "mean_average_precision" if self.estimated_accuracy is None else "accuracy"

    @property
    def measured(self) -> tuple[float, float, float] | None:
        """The figure and its range."""
        ends = getattr(self, f"measured_{self.metric}_range")
        return ends and (getattr(self, f"measured_{self.metric}"), *ends)

    @property
    def figure(self) -> float:
        """As measured, or else as estimated."""
        return self.measured[0] if self.measured else self.estimated_accuracy or 0.0

    def in_words(self, figure: float, digits: int = 1) -> str:
        """A bare percentage is an accuracy."""
        return f"{figure:.{digits}%}{' mAP' * (self.metric != 'accuracy')}"

    @property
    def verdict_in_words(self) -> str:
        return "not measured" if self.verdict == "uncertain" and not self.measured else self.verdict


class Compared(BaseModel, frozen=True):
    """An updated model beside the old one, on labels that neither has learnt."""

    verdict: Literal["better", "worse", "unclear", "not measured"] = "not measured"
    old_accuracy: float | None = None
    new_accuracy: float | None = None
    old_mean_average_precision: float | None = None
    new_mean_average_precision: float | None = None
    interval: tuple[float, float] | None = None  # of the gain
    images: int = 0


class Summary(TargetSummary, frozen=True):
    """Its own verdict and figures are those of the worst target."""

    classes: list[str]
    targets: dict[str, TargetSummary]
    steps: int
    chosen_step: int
    training_seconds: float
    step_seconds: float = 0.0
    warnings: list[str] = []
    skipped: dict[str, str] = {}
    eval_accuracy: float | None = None
    eval_per_class: dict[str, float] | None = None
    eval_unadapted_accuracy: float | None = None
    eval_mean_average_precision: float | None = None
    eval_unadapted_mean_average_precision: float | None = None
    compared: Compared | None = None  # only an update has it
    choice: dict[str, Any] | None = None  # where an earlier release chose among networks

    @classmethod
    def of(cls, targets: dict[str, TargetSummary], **facts: Any) -> "Summary":
        worst = min(targets.values(), key=lambda each: (VERDICTS.index(each.verdict), each.figure))
        ambiguous = any(each.ambiguous for each in targets.values())
        return cls.model_validate(dict(worst) | {"ambiguous": ambiguous, "targets": targets} | facts)

    def as_json(self) -> dict[str, Any]:
        return self.model_dump(mode="json", exclude_none=True)
