"""What one worker process does with an image: decode, batch, classify, keep count, and keep a sample."""
