"""Features in, an estimate of the target out. Tensors only, on whichever device they are."""
