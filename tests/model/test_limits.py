"""The rules' ids, their checks, and which changes loosen them."""

from itertools import product

import msgspec
import pytest
from msgspec.structs import replace

from streamrisk.engine.seen_ids import content_of
from streamrisk.model.books import counts_in, lineage
from streamrisk.model.errors import InputError
from streamrisk.model.events import SetLimit
from streamrisk.model.file_contents import rows_digest
from streamrisk.model.instruments import Instrument
from streamrisk.model.limits import Limit

OLD = Limit(book="fund", amount=100, slice={"sector": ("oil", "gas")}, persist="2s", name="cap")


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"measure": "vega", "horizon": 20}, "horizon goes with"),
        ({"horizon": 0}, "horizon must be from 1"),
        ({"persist": "2"}, 'persist "2" is not a duration'),
        ({"measure": "relative-var"}, "reference names a book"),
        ({"measure": "relative-var", "reference": "fund/index"}, 'Move its positions to "fund/@reference"'),
        ({"measure": "relative-var", "reference": "fund"}, "includes the book"),
        ({"slice": {"sector": ()}}, "needs a column and a value"),
        ({"slice": {"sector": "a", "Sector": "b"}}, "names one column twice"),
        ({"slice": {"type": "options"}}, 'Did you mean "option"'),
    ],
)
def test_a_rule_that_makes_no_sense_is_refused_with_the_cure(fields, message):
    with pytest.raises(InputError, match=message):
        Limit(book="fund", amount=1, **fields)


@pytest.mark.parametrize(
    "change",
    [
        *({"amount": 101}, {"warn": 0.95}, {"clear": 0.99}, {"persist": "3s"}, {"amount": 99, "warn": 1}),
        *({"book": "f*"}, {"measure": "es"}, {"method": "filtered"}, {"confidence": 0.95}, {"unit": "share"}),
        *({"horizon": 20}, {"slice": {}}, {"slice": {"sector": "oil"}}),
    ],
)
def test_any_change_that_may_hide_a_state_is_looser(change):
    assert replace(OLD, **change).is_looser_than(OLD)


@pytest.mark.parametrize(
    "change",
    [{}, {"amount": 99}, {"warn": 0.5}, {"clear": 0.9}, {"persist": ""}, {"slice": {"Sector": ("Gas", "oil")}}],
)
def test_a_change_that_binds_as_tightly_is_not_looser(change):
    assert not replace(OLD, **change).is_looser_than(OLD)


def test_a_book_counts_in_its_lineage_and_in_nothing_else():
    books = ["/".join(parts) for depth in (1, 2, 3) for parts in product(["a", "ab", "@reference"], repeat=depth)]
    assert all(counts_in(book, other) == (other in lineage(book)) for book in books for other in books)
    assert lineage("fund/@reference/world") == ["fund/@reference", "fund/@reference/world"]


def test_digests_that_were_stored_before_the_new_fields_still_match():
    assert content_of(SetLimit(id="1", limit=Limit(book="a", amount=5))) == "e12ad8ad98a7"
    row = msgspec.convert({"symbol": "A", "expiry": "2030-01-02", "curve": [[1, "R"]]}, Instrument)
    assert rows_digest([row]) == "b9db49a13b95849cc05d66d3"
