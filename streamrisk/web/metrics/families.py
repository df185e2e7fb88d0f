"""Rows of results as Prometheus' metric families."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from datetime import datetime
from typing import TypeVar

from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric

Row = TypeVar("Row")
Columns = Mapping[str, tuple[str, Callable[[Row], float | None]]]


def families(
    rows: Iterable[Row], labels: Callable[[Row], Mapping[str, object]], columns: Columns[Row]
) -> Iterator[Metric]:
    """A family for each column, which is a name with its help and its figure.

    A figure of None gives no sample, never a zero, and a label of None is left out. Names that end in `_total` count.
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
    """Labels that are a row's own fields."""
    return lambda row: {name: getattr(row, name) for name in names}


def tally(
    name: str, explanation: str, labels: Sequence[str], counts: Iterable[tuple[Sequence[object], float]]
) -> Iterator[Metric]:
    """One family, from pairs of label values and a figure."""
    return families(
        counts, lambda pair: dict(zip(labels, pair[0], strict=True)), {name: (explanation, lambda pair: pair[1])}
    )


def seconds(timestamp: str | None) -> float | None:
    return datetime.fromisoformat(timestamp).timestamp() if timestamp else None
