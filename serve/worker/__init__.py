"""What one worker process does with an image: decode, batch, classify, and keep count."""
