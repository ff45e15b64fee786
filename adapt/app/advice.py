"""How good the model is, what more labels are likely to bring, and when to stop."""

from adapt.app.learner import GRID, RANDOM_FIRST, Fit
from adapt.evaluation.evidence import LEAST_SAMPLED
from adapt.runs.summary import TargetSummary

SETTLED = 0.01  # a model whose answers no longer change has learnt what it can (Bloodgood and Shanker, 2009)


def figures(name: str, run: TargetSummary, fit: Fit) -> str:
    """Each names its model. The live one has only the random images that the run has not learnt."""
    said = []
    if run.measured:
        figure, low, high = run.measured
        said.append(f"{name} measured {run.in_words(figure, 0)} ({low:.0%} to {high:.0%}).")
    if (live := fit.measured) and fit.measured_on >= LEAST_SAMPLED:
        images = f"{fit.measured_on} {'new ' * bool(said)}random images"
        said.append(
            f"The model learning here: {run.in_words(live.accuracy, 0)} "
            f"({live.low:.0%} to {live.high:.0%}) on {images}."
        )
    return " ".join(said)


def advice(fit: Fit, sampled: int, skips: int, in_grids: int, has_grid: bool) -> str:
    skipped = f" You skipped {skips}, which the range's low end counts as wrong." * (skips > 0)
    if not has_grid and fit.changed is not None:
        return f"No image is left to choose. Finish now.{skipped}"
    if (more := RANDOM_FIRST - sampled) > 0 and not in_grids:
        return f"These random images measure the model. Grids come after {more} more.{skipped}"
    if fit.changed is None or in_grids < 2 * GRID:
        room = ""
        if fit.measured and fit.measured_on >= LEAST_SAMPLED:
            room = f" They can bring at most about {100 * (1 - fit.measured.accuracy):.0f} points."
        return f"Grids teach the model, with the images that it is least sure of.{room}{skipped}"
    lead = f"Your last {2 * GRID} labels changed {fit.changed:.1%} of the other answers"
    if fit.changed < SETTLED:
        return f"{lead}, so more would bring little. You can finish now.{skipped}"
    return f"{lead}, so {2 * GRID} more may bring up to {100 * fit.changed:.0f} points.{skipped}"
