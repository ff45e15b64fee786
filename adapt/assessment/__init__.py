"""What can be known about a model without target labels, and the report."""
