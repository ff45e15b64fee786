"""What one worker process does with an image: decode, batch, classify, count, and keep."""
