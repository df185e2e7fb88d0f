"""The tables that both the functions and the monitor return."""

from collections.abc import Iterable
from typing import NamedTuple

import pandas as pd
from msgspec import structs

from streamrisk.model import results as r
from streamrisk.model.records import Alert, LimitAlert, Outcome
from streamrisk.report.frames import frame_of


class WhatIf(NamedTuple):
    before: pd.DataFrame
    risk: pd.DataFrame
    limits: pd.DataFrame
    cuts: pd.DataFrame


def whatif_frames(result: r.WhatIfResult) -> WhatIf:
    before, after = frame_of(result.before, r.RiskRow), frame_of(result.risk, r.RiskRow)
    return WhatIf(before, after, frame_of(result.limits, r.LimitStatus), frame_of(result.cuts, r.Cut))


def alert_frame(records: Iterable[Alert | Outcome]) -> pd.DataFrame:
    return frame_of((record for record in records if not isinstance(record, Outcome)), LimitAlert)


def outcome_frame(records: Iterable[Alert | Outcome]) -> pd.DataFrame:
    outcomes = [record for record in records if isinstance(record, Outcome)]
    latest = {(outcome.book, outcome.date): outcome.revision for outcome in outcomes}
    marked = (structs.replace(each, superseded=each.revision < latest[each.book, each.date]) for each in outcomes)
    return frame_of(marked, Outcome)
