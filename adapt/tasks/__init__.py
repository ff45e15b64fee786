"""All that depends on how many labels an image has: the activation, the losses, the decision, the scores."""
