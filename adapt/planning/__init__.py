"""From settings to a plan: what a run will do, before any image is decoded."""
