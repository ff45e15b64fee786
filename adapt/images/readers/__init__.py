"""A reader for each format that needs more than Pillow gives as it is."""
