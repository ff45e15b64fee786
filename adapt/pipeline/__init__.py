"""From settings to a run folder. stages.py has the whole way, and each other file is one part of it."""
