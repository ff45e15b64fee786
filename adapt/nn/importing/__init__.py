"""From a model that was trained elsewhere to a run: its backbone, its head, its classes and its pixels."""
