import torch

from adapt.pseudolabels.shift import find_unknown
from tests.adapt.pseudolabels.blobs import blobs

TARGET, CLASSES = blobs([60, 60, 60, 60, 0], seed=1)
ASKED = torch.arange(240) % 10 == 0


def test_a_few_answers_spread_to_their_like():
    found = find_unknown(TARGET, ASKED & (CLASSES < 3), ASKED & (CLASSES == 3), share=0.25)
    assert found.sum() == 60 and (found == (CLASSES == 3)).float().mean() > 0.97


def test_without_such_an_answer_no_image_is_unknown():
    assert not find_unknown(TARGET, ASKED, torch.zeros_like(ASKED), share=0.25).any()
