"""Training: pseudo-labels, the sampler, the step and the loop."""
