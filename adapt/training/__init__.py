"""The step, the loop and the run folder."""
