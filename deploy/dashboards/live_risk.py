"""Where the firm stands now."""

from grafana_foundation_sdk.models.dashboard import Dashboard

from deploy.dashboards.frame import BOOK, LEVEL, MODEL, TREE, WITHIN, board
from deploy.dashboards.panels import MONEY, SHARE, Steps, Words, bars, chart, drawn, number, state, timeline

_STATES: Words = [("ok", "green"), ("WARNING", "orange"), ("BREACH", "red")]
_UTILISATION: Steps = [(None, "green"), (0.9, "orange"), (1, "red")]
_VOLATILITY: Steps = [(None, "blue"), (1.5, "orange"), (2, "red")]
_RULE = "{{book}}: {{measure}} {{method}} {{confidence}} {{scenario}} {{horizon}} {{reference}} {{slice}}"
_EACH_LIMIT = "max by (book, rule, measure, method, confidence, scenario, horizon, reference, slice)"

# A limit on a share of the book's value is drawn in money too. One on a slice or another horizon is not of this VaR.
_LIMITS = (
    f'min by (measure) (streamrisk_limit_amount{{{MODEL}, unit="money", slice="", horizon=""}}'
    f' or streamrisk_limit_amount{{{MODEL}, unit="share", slice="", horizon=""}}'
    f" * on (book) group_left () max by (book) (streamrisk_book_value{{{BOOK}}} > 0))"
)


def live_risk() -> Dashboard:
    var, es = f"max(streamrisk_var{{{MODEL}}})", f"max(streamrisk_es{{{MODEL}}})"
    contributions = f'streamrisk_es_contribution{{{BOOK}, method="$method"}}'
    exposures = {"value": "value", "gross": "gross_exposure", "net": "net_exposure", "largest": "concentration"}
    panels = [
        state("Worst limit", "Of this book and all under it.", f"max(streamrisk_limit_state{{{TREE}}})", _STATES),
        state(
            "Prices",
            "STALE while a symbol that the book holds has gone quiet in trading hours.",
            f"max(streamrisk_book_stale{{{BOOK}}})",
            [("fresh", "green"), ("STALE", "orange")],
        ),
        number("VaR", "In the base currency. A loss is positive.", {"VaR": var}, MONEY),
        number("ES", "The mean loss beyond VaR.", {"ES": es}, MONEY),
        number("Loss since the close", "A gain is negative.", {"loss": f"max(streamrisk_book_loss{{{BOOK}}})"}, MONEY),
        chart(
            "VaR and ES against their limits",
            "Sampled at each scrape. A breach between two scrapes is paged, and may not show here.",
            {"VaR": var, "ES": es, "{{measure}} limit": _LIMITS},
            MONEY,
        )
        .axis_soft_min(0)
        .override_by_name("VaR", drawn("blue"))
        .override_by_name("ES", drawn("purple"))
        .override_by_name("var limit", drawn("red", lineStyle={"fill": "dash", "dash": [10, 10]}))
        .override_by_name("es limit", drawn("purple", lineStyle={"fill": "dash", "dash": [10, 10]})),
        bars(
            "Utilisation",
            "The 12 fullest limits of this book and all under it.",
            {_RULE: f"sort_desc(topk(12, {_EACH_LIMIT} (streamrisk_limit_utilisation_ratio{{{TREE}}})))"},
            SHARE,
            _UTILISATION,
        )
        .min(0)
        .max(1.25)
        .span(12),
        bars(
            "Top contributors to ES",
            "Euler contributions, at the highest confidence level.",
            {"{{symbol}} at {{confidence}}": f"sort_desc(max by (symbol, confidence) ({contributions}))"},
            MONEY,
        ),
        bars(
            "Stress losses",
            "In each named scenario. A gain is negative.",
            {"{{scenario}}": f"sort_desc(max by (scenario) (streamrisk_stress_loss{{{BOOK}}}))"},
            MONEY,
        ).no_value("no scenario, or unavailable"),
        bars(
            "VaR of the books within",
            "The 12 largest. They do not add up to their parent's.",
            {"{{book}}": f"sort_desc(topk(12, max by (book) (streamrisk_var{{{WITHIN}}})))"},
            MONEY,
        ).min(0),
        chart(
            "The methods side by side",
            "VaR of this book at this confidence level.",
            {"{{method}}": f"max by (method) (streamrisk_var{{{BOOK}, {LEVEL}}})"},
            MONEY,
        ).axis_soft_min(0),
        timeline(
            "States of this book's limits",
            "A state holds while its figure is unavailable.",
            {_RULE: f"{_EACH_LIMIT} (streamrisk_limit_state{{{BOOK}}})"},
            _STATES,
        ),
        chart(
            "Value and exposure",
            "Largest is the biggest single exposure.",
            {legend: f"max(streamrisk_book_{name}{{{BOOK}}})" for legend, name in exposures.items()},
            MONEY,
        ),
        number(
            "Sensitivities",
            "Gains for 1% on every price (delta, gamma), a point of volatility (vega) and -1 bp on rates (dv01).",
            {name: f"max(streamrisk_book_{name}{{{BOOK}}})" for name in ("delta", "gamma", "vega", "dv01")},
            MONEY,
        )
        .span(12)
        .height(9),
        chart(
            "Volatility against its usual level",
            "Of this book's P&L over one bar, now and over the whole window. It needs the method adaptive.",
            {
                "now": f"max(streamrisk_book_volatility{{{BOOK}}})",
                "usual": f"max(streamrisk_book_usual_volatility{{{BOOK}}})",
            },
            MONEY,
        ).axis_soft_min(0),
        bars(
            "Volatility of each book, as a multiple of its usual level",
            "The 12 highest of this book and all under it. It needs the method adaptive.",
            {"{{book}}": f"sort_desc(topk(12, max by (book) (streamrisk_book_volatility_ratio{{{TREE}}})))"},
            "suffix:×",
            _VOLATILITY,
        )
        .decimals(2)
        .min(0)
        .span(12),
    ]
    return board("risk", "Live risk", "VaR and ES against limits, and what drives them.", panels)
