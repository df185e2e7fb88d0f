import pytest

from tests.cli.terminal import run

__all__ = ["run"]


@pytest.fixture
def feeds(shared_data):
    return shared_data / "feeds"


@pytest.fixture(autouse=True)
def short_pauses(monkeypatch):
    """For the sources that run in this process."""
    monkeypatch.setattr("streamrisk.service.sources.connection.FIRST_PAUSE", 0.02)
    monkeypatch.setattr("streamrisk.service.sources.vendors.vendor.RATE_LIMIT_PAUSES", (0.01, 0.01, 0.01))
