VERDICTS = ("failed", "uncertain", "good")


def judge(evidence, estimate, blueprint):
    return dict(
        verdict="uncertain",
        estimated_accuracy=estimate.accuracy,
        estimated_accuracy_range=[estimate.low, estimate.high],
        reasons=[],
        next_steps=[],
    )
