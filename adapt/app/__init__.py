"""The labelling app: a local page, beside a model that learns from each answer."""
