"""What counts as evidence, and the ranges and promises that it supports."""
