import pytest

from streamrisk.model.events import LoadFiles
from streamrisk.service.cluster.files import _unknown_rows
from tests.engine.adaptive.markets import figures, hourly_walks, setup_of
from tests.engine.worlds import FRIDAY, Run


@pytest.mark.parametrize("was_hourly", [True, False])
def test_the_rows_that_a_worker_sends_of_a_nightly_history_bring_the_sub_bars_that_are_missing(was_hourly):
    walks, positions = hourly_walks(0, 162), [("a", "A", 100)]
    run, longer = (
        Run(setup_of(walks[:-1], positions, hourly=was_hourly)),
        setup_of(walks, positions, last=FRIDAY.replace(day=4)),
    )
    tables = _unknown_rows(longer, run.monitor.state.portfolio)
    assert len(tables[0].unpacked()) == (2 if was_hourly else 128)
    run.apply(LoadFiles(id="nightly", history=tables, through=int(longer.history.closes[-1])))
    assert figures(run) == pytest.approx(figures(Run(longer)), 1e-9)
