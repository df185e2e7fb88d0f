from types import SimpleNamespace

from streamrisk.model.results import RiskRow
from streamrisk.web.page.var_history import VarHistory


def snapshots(second, **var_by_book):
    risk = [
        RiskRow(book=book, method="historical", confidence=0.99, horizon=1, var=var, es=None, value=None)
        for book, var in var_by_book.items()
    ]
    return [SimpleNamespace(clock=f"{second:06}", risk=risk, limits=())]


def test_a_long_trail_stays_bounded_and_keeps_its_peak():
    trail = VarHistory()
    for second in range(20_000):
        trail.add(snapshots(second, firm=999 if second == 1_234 else second % 7), second)
    columns = trail.of("firm", "historical", 0.99)
    assert 300 <= len(columns["var"]) <= 600
    assert max(columns["var"]) == 999
    assert columns["clock"] == sorted(columns["clock"])


def test_a_figure_that_is_unknown_or_not_yet_there_is_a_gap_and_one_that_rests_adds_nothing():
    trail = VarHistory()
    for second, figures in enumerate([{"a": 1}, {"a": 1}, {"a": None, "b": 5}, {"a": 2, "b": 5}]):
        trail.add(snapshots(second, **figures), second)
    assert trail.of("a", "historical", 0.99)["var"] == [1, None, 2]
    assert trail.of("b", "historical", 0.99)["var"] == [None, 5, 5]
