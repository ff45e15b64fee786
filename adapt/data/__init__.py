"""From decoded images to batches."""
