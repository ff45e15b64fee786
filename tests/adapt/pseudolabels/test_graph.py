import torch

from adapt.pseudolabels import propagation


def test_the_index_finds_most_of_the_true_neighbours(monkeypatch):
    random = torch.Generator().manual_seed(0)
    features = torch.randn(40, 16, generator=random).repeat(30, 1) + 0.5 * torch.randn(
        1200, 16, generator=random
    )
    exact = propagation.NeighbourGraph(features).nearest
    monkeypatch.setattr(propagation, "MOST_COMPARED", 128)
    monkeypatch.setattr(propagation, "CELL_SIZE", 16)
    assert (propagation.NeighbourGraph(features).nearest == exact).float().mean() > 0.95
    assert propagation.NeighbourGraph(torch.ones(300, 4)).nearest.shape == (300, 4)  # one cell holds them all
