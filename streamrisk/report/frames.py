"""Results as DataFrames, with the names that they have in JSON."""

from collections.abc import Iterable, Sequence

import msgspec
import numpy as np
import pandas as pd

from streamrisk.model.series import Series


def frame_of(rows: Iterable[msgspec.Struct], kind: type[msgspec.Struct]) -> pd.DataFrame:
    """A frame with the columns of `kind`, even if it has no rows.

    A missing number is NaN, and `unavailable` says why.
    """
    records = msgspec.to_builtins(list(rows))
    for record in records:
        record.pop("event", None)
        if isinstance(why := record.get("unavailable"), dict):
            record["unavailable"] = why["detail"]
    fields = [field for field in msgspec.structs.fields(kind) if field.name != "event"]
    tag = filter(None, [kind.__struct_config__.tag_field])
    columns = dict.fromkeys([*tag, *(field.name for field in fields), *(key for record in records for key in record)])
    numbers = [field.name for field in fields if field.type in (float, float | None)]
    return pd.DataFrame(records, columns=list(columns)).astype(dict.fromkeys(numbers, float))


def nested_frame(rows: Sequence[msgspec.Struct]) -> pd.DataFrame:
    """Fields within fields become columns such as "tests.kupiec.p_value"."""
    frame = pd.json_normalize(msgspec.to_builtins(rows))
    first = [name for name in ("book", "method", "confidence") if name in frame]
    return frame[[*first, *frame.columns.drop(first)]]


def series_frame(record: Sequence[Series]) -> pd.DataFrame:
    def one(series: Series) -> pd.DataFrame:
        exception = pd.Series(-series.pnl > series.var, dtype="boolean").mask(np.isnan(series.var + series.pnl))
        names = {"date": series.dates, "book": series.book, "method": series.method, "confidence": series.confidence}
        return pd.DataFrame({**names, "var": series.var, "es": series.es, "pnl": series.pnl, "exception": exception})

    return pd.concat((one(series.observed()) for series in record), ignore_index=True)
