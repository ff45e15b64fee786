import tracemalloc

import numpy as np
import pytest
import torch

from adapt.data.rows import LazyRows, RowCache, StoredRows


def stored(cache, rows):
    array = cache.allocate(len(rows), rows[0].shape, rows[0].dtype)
    for index, row in enumerate(rows):
        array[index] = row
    return StoredRows(array)


@pytest.mark.parametrize("megabytes", [0, 1])
def test_rows_come_back_in_any_order_from_memory_or_disk(megabytes):
    values = np.random.default_rng(0).random((20, 3, 5), np.float32)
    rows = stored(RowCache(megabytes), values)
    assert len(rows) == 20
    assert np.array_equal(rows.take([19, 0, 7, 7]).numpy(), values[[19, 0, 7, 7]])


def test_all_folders_together_stay_under_the_bound():
    tracemalloc.start()
    cache, row = RowCache(megabytes=4), np.ones(100_000, np.uint8)
    folders = [stored(cache, [row] * 30) for _ in range(5)]
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert 3e6 < peak < 4 << 20
    assert folders[-1].take([29]).sum() == len(row)


@pytest.mark.parametrize(("most", "computed"), [(2, 9), (100, 5)])
def test_each_lazy_row_is_its_own_whatever_is_remembered(monkeypatch, most, computed):
    monkeypatch.setattr("adapt.data.rows.MOST_REMEMBERED", most)
    asked = []
    lazy = LazyRows(lambda rows: asked.extend(rows) or 10 * torch.from_numpy(rows))
    for rows in ([5, 1, 3], [3, 7, 0, 5], [7, 0]):
        assert lazy.take(np.array(rows)).tolist() == [10 * row for row in rows]
    assert len(asked) == computed
