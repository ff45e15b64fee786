"""The layers, losses and networks."""
