"""Five classes as Gaussian blobs."""

import torch


def blobs(counts, seed, shift=0.0, width=32):
    centres = 1.2 * torch.randn(5, width, generator=torch.Generator().manual_seed(0))
    labels, random = torch.repeat_interleave(torch.tensor(counts)), torch.Generator().manual_seed(seed)
    return centres[labels] + torch.randn(len(labels), width, generator=random) + shift, labels
