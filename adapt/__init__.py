"""Folders of images in, an adapted classifier out."""
