"""A program that was written against a release keeps working. A release's list is never edited."""

from pathlib import Path

import pytest

from tests.released.interface import interface

RELEASES = sorted(Path(__file__).parent.glob("interface-*.txt"))

pytestmark = pytest.mark.xdist_group("interface")


@pytest.fixture(scope="module")
def present():
    return interface()


@pytest.fixture(params=RELEASES, ids=lambda path: path.stem)
def released(request):
    return set(request.param.read_text().splitlines())


def test_nothing_that_was_released_is_missing(present, released):
    assert sorted(fact for fact in released - present if not fact.startswith("required: ")) == []


def test_nothing_that_was_released_needs_a_new_argument_or_key(present, released):
    """What is new may require what it likes."""
    owners = {_owner(fact.removeprefix("required: ")) for fact in released}
    demands = [fact.removeprefix("required: ") for fact in present - released if fact.startswith("required: ")]
    assert sorted(demand for demand in demands if _owner(demand) in owners) == []


def _owner(fact):
    """The function that takes an argument, or the table that has a key."""
    return " ".join(fact.split()[:2]) if fact.startswith("python ") else fact.rpartition(".")[0]
