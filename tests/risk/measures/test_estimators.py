import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from skfolio import measures

from streamrisk import InputError, expected_shortfall, value_at_risk
from tests.risk.markets import exactly, tail_of

PNL = np.random.default_rng(0).standard_t(4, 500)
SLACK = 1e-6

seeded = settings(derandomize=True, deadline=None, max_examples=50, database=None)
levels = st.sampled_from([0.5, 0.9, 0.95, 0.975])
amounts = st.floats(-1e6, 1e6) | st.sampled_from([-1.0, 0.0, 1.0])
pairs = st.lists(st.tuples(amounts, amounts), min_size=40, max_size=70).map(lambda rows: np.array(rows).T)


def test_var_of_500_at_99_is_the_fifth_worst_loss():
    assert value_at_risk(-np.arange(1.0, 501), 0.99) == 496


@pytest.mark.parametrize("confidence", [0.9, 0.95, 0.975, 0.99, 0.997])
def test_the_quantile_rules_are_a_sorts_skfolios_and_numpys(confidence):
    assert value_at_risk(PNL, confidence) == tail_of(PNL, confidence)[0]
    assert value_at_risk(PNL, confidence, "upper") == exactly(measures.value_at_risk(PNL, confidence))
    assert value_at_risk(PNL, confidence, "linear") == exactly(-np.quantile(PNL, 1 - confidence))
    assert expected_shortfall(PNL, confidence) == exactly(measures.cvar(PNL, confidence))


def test_a_gain_at_the_quantile_is_a_negative_var():
    assert value_at_risk(np.arange(1.0, 101), 0.95) == -5


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((PNL[:99], 0.99), "needs 100 outcomes"),
        (([*PNL, np.nan], 0.99), "gap"),
        ((PNL, 99), "Write 99% as 0.99"),
        ((PNL, 0.99, "middle"), "lower"),
        ((PNL.reshape(-1, 2), 0.99), "one column"),
        ((["a"] * 100, 0.99), "numbers"),
    ],
)
def test_what_has_no_var_is_refused(arguments, message):
    with pytest.raises(InputError, match=message):
        value_at_risk(*arguments)


@seeded
@given(pairs, levels)
def test_es_is_monotone(pair, confidence):
    assert expected_shortfall(pair[0] + abs(pair[1]), confidence) <= expected_shortfall(pair[0], confidence) + SLACK


@seeded
@given(pairs, levels)
def test_es_is_sub_additive(pair, confidence):
    apart = sum(expected_shortfall(pnl, confidence) for pnl in pair)
    assert expected_shortfall(pair.sum(axis=0), confidence) <= apart + SLACK


@seeded
@given(pairs, levels, st.floats(0, 100))
def test_es_is_homogeneous(pair, confidence, times):
    scaled = times * expected_shortfall(pair[0], confidence)
    assert expected_shortfall(times * pair[0], confidence) == pytest.approx(scaled, abs=SLACK)


@seeded
@given(pairs, levels, amounts)
def test_es_is_translation_invariant(pair, confidence, cash):
    moved = expected_shortfall(pair[0], confidence) - cash
    assert expected_shortfall(pair[0] + cash, confidence) == pytest.approx(moved, abs=SLACK)
