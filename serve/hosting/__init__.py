"""Running under BentoML: the checks before it starts, and what we change in it."""
