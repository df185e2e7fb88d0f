"""Turns rows of results into Prometheus metric families."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from datetime import datetime
from typing import TypeVar

from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric

RowType = TypeVar("RowType")
Columns = Mapping[str, tuple[str, Callable[[RowType], float | None]]]


def families(
    rows: Iterable[RowType], labels: Callable[[RowType], Mapping[str, object]], columns: Columns[RowType]
) -> Iterator[Metric]:
    """Yields a family for each column. `columns` maps a metric's name to its help text and a function of a row.

    A value of None gives no sample, never a zero, and a label of None is left out. A name that ends in `_total` is a
    counter, and any other is a gauge.
    """
    labelled = [({key: str(text) for key, text in labels(row).items() if text is not None}, row) for row in rows]
    for column, (explanation, figure) in columns.items():
        name = f"streamrisk_{column}"
        family = (CounterMetricFamily if name.endswith("_total") else GaugeMetricFamily)(name, explanation)
        for texts, row in labelled:
            if (value := figure(row)) is not None:
                family.add_sample(name, texts, float(value))
        yield family


def fields(*names: str) -> Callable[[object], dict[str, object]]:
    """Returns a function that takes the labels from the row's fields of these names."""
    return lambda row: {name: getattr(row, name) for name in names}


def tally(
    name: str, explanation: str, labels: Sequence[str], counts: Iterable[tuple[Sequence[object], float]]
) -> Iterator[Metric]:
    """Builds one family from pairs of label values and a figure."""
    return families(
        counts, lambda pair: dict(zip(labels, pair[0], strict=True)), {name: (explanation, lambda pair: pair[1])}
    )


def seconds(timestamp: str | None) -> float | None:
    return datetime.fromisoformat(timestamp).timestamp() if timestamp else None
