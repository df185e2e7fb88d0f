import pytest

from streamrisk.notify.wording import headline
from tests.notify.doubles import backtest_alert, data_alert, limit_alert

UNMODELLED = {"method": None, "confidence": None}


@pytest.mark.parametrize(
    ("alert", "expected"),
    [
        (
            limit_alert("a", "warning", measure="es", confidence=0.975, unit="share", value=0.0456, limit=0.05),
            "WARNING firm: 97.5% historical ES 4.560% of value, limit 5.000% of value",
        ),
        (
            limit_alert("a", measure="stress", scenario="Lehman", **UNMODELLED),
            'BREACH firm: stress loss in "Lehman" 101,250.50 EUR, limit 100,000.00 EUR',
        ),
        (
            limit_alert("a", "resolved", measure="gross", value=None, limit=0.004, **UNMODELLED),
            "RESOLVED firm: gross exposure unavailable, limit 0.004 EUR",
        ),
        (
            limit_alert("a", measure="relative-var", unit="ratio", reference="index", horizon=20, value=2.1, limit=2),
            "BREACH firm: 20-bar 99% historical relative VaR 2.100 times that of index, limit 2.000 times",
        ),
        (
            limit_alert("a", measure="vega", slice="sector=oil", **UNMODELLED),
            "BREACH firm: vega (sector=oil) 101,250.50 EUR, limit 100,000.00 EUR",
        ),
        (data_alert("a", problem="missing-bars", symbol=None), "WARNING market data: missing-bars"),
        (backtest_alert("a", problem="zone", zone="red"), "BACKTEST firm: 99% historical VaR, red zone"),
    ],
)
def test_the_headline_says_what_where_and_how_much(alert, expected):
    assert headline(alert, "EUR") == expected
