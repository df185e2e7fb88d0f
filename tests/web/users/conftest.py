import pytest

from tests.web.monitors import Running
from tests.web.named_users import firm_with_users


@pytest.fixture(scope="module")
def firm(tmp_path_factory):
    monitor = Running(firm_with_users(tmp_path_factory.mktemp("store")))
    yield monitor
    monitor.stop()


@pytest.fixture
def start_firm(tmp_path):
    """Starting it again stops the one before, and opens the same store."""
    started = []

    def start(**changes):
        if started:
            started[-1].stop()
        started.append(Running(firm_with_users(tmp_path / "store", **changes)))
        return started[-1]

    yield start
    for monitor in started:
        monitor.stop()
