"""Quicker kernels for a CPU, and a guard against a fault in them."""
