import torch

from adapt.pseudolabels.correction import Correction
from adapt.pseudolabels.estimate import Features, PseudoLabeller
from adapt.pseudolabels.probe import Probe, representative
from tests.adapt.pseudolabels.blobs import blobs


def corrected(source, labels, target, given, **options):
    labeller = PseudoLabeller(5, **{"shared_space": True} | options)
    first = labeller(Features(source), labels, Features(target))
    return first, first.corrected(
        labeller.correction(Features(source), labels, Features(target), first), given
    )


def given_for(truth, rows):
    given = torch.full_like(truth, -1)
    given[rows] = truth[rows]
    return given


def accuracy(estimate, truth):
    return (estimate.pseudo_labels.argmax(1) == truth).float().mean()


def test_one_label_puts_a_whole_cluster_right():
    (source, labels), (target, truth) = blobs([40] * 5, 0), blobs([40] * 5, 1, shift=2.0)
    truth = torch.tensor([1, 0, 2, 3, 4])[truth]  # two classes have swapped their looks
    for shared_space in (True, False):
        first, after = corrected(source, labels, target, given_for(truth, [0, 40]), shared_space=shared_space)
        assert accuracy(first, truth) < 0.65 and accuracy(after, truth) > 0.95


def test_neighbours_outvote_a_wrong_label():
    (source, labels), (target, truth) = blobs([40] * 5, 0), blobs([40] * 5, 1, shift=2.0)
    given = given_for(truth, slice(None, None, 8))
    given[0] = 3
    assert accuracy(corrected(source, labels, target, given)[1], truth) > 0.98


def test_labels_find_a_narrow_target_and_end_the_doubt():
    (source, labels), (target, truth) = blobs([40] * 5, 0), blobs([0, 0, 150, 0, 0], 1, shift=3.0)
    _, after = corrected(source, labels, target, given_for(truth, slice(25)))
    assert accuracy(after, truth) > 0.99 and after.prior[2] > 0.9 and after.shift_type.disagreement == 0


def test_stated_classes_stay_the_only_ones():
    (source, labels), (target, truth) = blobs([40] * 5, 0), blobs([0, 60, 0, 60, 0], 1, shift=2.0)
    _, after = corrected(source, labels, target, given_for(truth, [0, 100]), target_classes=(1, 3))
    assert accuracy(after, truth) > 0.95 and after.pseudo_labels[:, [0, 2, 4]].max() == 0


def test_a_few_labels_of_a_new_class_claim_its_cluster_and_no_other():
    random, truth = torch.Generator().manual_seed(0), torch.arange(400) % 4
    features = torch.randn(4, 32, generator=random)[truth] + torch.randn(400, 32, generator=random)
    answers = torch.eye(4)[truth % 3]  # the fourth class passes for the first
    given = torch.where((truth == 3) & (torch.arange(400) < 60), 3, -1)
    found = Correction([features], [answers], range(4), 1.0, new=[3])(given)
    assert (found.argmax(1) == truth).float().mean() > 0.95


def test_labels_favour_the_probe_where_the_clusters_are_not_the_classes():
    random = torch.Generator().manual_seed(0)

    def domain():
        labels, clusters = torch.randint(2, (2, 400), generator=random)
        features = torch.randn(400, 128, generator=random) + 3 * clusters[:, None] * (torch.arange(128) > 0)
        features[:, 0] += 3 * labels
        return features, labels

    (source, labels), (target, truth) = domain(), domain()
    answers, given = [torch.eye(2)[(target[:, 1:].mean(1) > 1.5).long()]], given_for(truth, slice(40))
    alone, stacked = (
        (Correction([target], answers, range(2), 1.0, probe=probe)(given).argmax(1) == truth).float().mean()
        for probe in (None, Probe([source], labels, [target]))
    )
    assert stacked > 0.85 and stacked > alone + 0.05


def test_a_probe_gets_no_more_labels_of_a_class_than_a_random_sample_would_hold():
    truth = torch.arange(500) % 5
    even, pseudo_labels = given_for(truth, slice(50)), torch.eye(5)[truth]
    assert torch.equal(representative(even, pseudo_labels), even)
    sample = representative(even.where(truth > 0, 0), pseudo_labels)
    assert sample[sample >= 0].bincount().tolist() == [18, 10, 10, 10, 10]  # 58 × 0.2, and 2 deviations


def test_many_labels_of_one_class_leave_the_others_as_they_were():
    random = torch.Generator().manual_seed(0)
    truth, centres = torch.arange(500) % 5, 0.4 * torch.randn(5, 64, generator=random)
    source, target = centres[truth] + torch.randn(2, 500, 64, generator=random)
    given, answers = given_for(truth, slice(0, 300, 5)), [(target @ centres.T).softmax(1)]
    alone, beside_a_probe = (
        Correction([target], answers, range(5), 1.0, probe=probe)(given)
        for probe in (None, Probe([source], truth, [target]))
    )
    assert torch.equal(alone, beside_a_probe)
