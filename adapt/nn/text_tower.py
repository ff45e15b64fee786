"""Read the classes' names with the text tower of a SigLIP checkpoint (Zhai et al., ICCV 2023)."""

import re
from collections.abc import Sequence
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from adapt.nn.backbones import explaining

TEMPLATES = ("this is a photo of {}.", "{}")
TEXTS_PER_BATCH = 64


@torch.no_grad()
def embed_names(checkpoint: str, names: Sequence[str], device: torch.device) -> Tensor:
    """Unit vectors [classes, D], on the CPU, in the space of the vision tower's features."""
    from transformers import AutoTokenizer, SiglipTextModel, logging

    logging.set_verbosity_error()  # or it lists each weight of the vision tower as unexpected
    with explaining(f"cannot load the text tower of '{checkpoint}'", "give the whole checkpoint"):
        loaded: Any = SiglipTextModel.from_pretrained(
            checkpoint, dtype=torch.float32, output_loading_info=True
        )
        tower, loading = loaded
        if loading["missing_keys"]:
            raise ValueError("it has none")
        tokenizer = AutoTokenizer.from_pretrained(checkpoint)
    texts = [template.format(as_words(name)) for name in names for template in TEMPLATES]
    # SigLIP reads its answer at the last position, so it needs the padding that it was trained with.
    length = tower.config.max_position_embeddings
    tokens = tokenizer(texts, padding="max_length", truncation=True, max_length=length, return_tensors="pt")
    tower = tower.to(device).eval()
    embedded = [
        tower(ids.to(device)).pooler_output.cpu() for ids in tokens["input_ids"].split(TEXTS_PER_BATCH)
    ]
    return F.normalize(F.normalize(torch.cat(embedded)).unflatten(0, (len(names), -1)).sum(1))


def as_words(name: str) -> str:
    return " ".join(re.sub(r"(?<=[a-z])(?=[A-Z])|[_-]", " ", name).lower().split())
