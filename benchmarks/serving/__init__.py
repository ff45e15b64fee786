"""Measure the server under bounded load on loopback."""
