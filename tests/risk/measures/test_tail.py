import numpy as np
import pytest

from streamrisk.risk.measures.tail import select_worst

SHAPES = {
    "random": lambda random, size: random.standard_t(2, size),
    "few values": lambda random, size: random.integers(0, 3, size).astype(float),
    "constant": lambda random, size: np.zeros(size),
    "rising": lambda random, size: np.arange(size, dtype=float),
    "falling": lambda random, size: -np.arange(size, dtype=float),
    "mostly infinite": lambda random, size: np.where(random.random(size) < 0.1, random.normal(size=size), np.inf),
}


@pytest.mark.parametrize("shape", SHAPES)
def test_the_worst_scenarios_are_those_of_a_sort(shape):
    random = np.random.default_rng(0)
    for size in (*range(1, 40), 250, 1000, 10_000):
        for count in {1, size // 100 + 1, size // 9 + 1, size // 2 + 1, size}:
            pnl, index, worst = SHAPES[shape](random, size), np.empty(size, np.int64), np.empty(size)
            select_worst(pnl, count, index, worst)
            assert worst[:count].tolist() == sorted(pnl)[:count] == pnl[index[:count]].tolist()
            assert len(set(index[:count])) == count
            assert index[:count].min() >= 0


def test_selection_ends_even_on_numbers_that_do_not_compare():
    pnl = np.where(np.arange(500) % 3 == 0, np.nan, 1.0)
    index = np.empty(500, np.int64)
    select_worst(pnl, 20, index, np.empty(500))
    assert set(index[:20]) <= set(range(500))
