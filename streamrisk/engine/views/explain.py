"""Attributes the change in VaR to the roll of the window, then to prices, to volatility and to trades."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import product

import numpy as np

from streamrisk.engine.risk_model import RiskModelBuilder
from streamrisk.engine.views.inputs import ViewInputs
from streamrisk.model.books import lineage
from streamrisk.model.results import VarChange, number_or_none
from streamrisk.risk.portfolio.tree import BookTree
from streamrisk.risk.portfolio.valuation import ADAPTIVE_KEY, Valuation


def explain(inputs: ViewInputs, now: Valuation, book: str | None) -> Iterator[VarChange]:
    """If `book` is given, only the positions of that book and its sub-books are revalued."""
    risk, market = inputs.context.risk, inputs.market
    opening = {name: held for name, held in inputs.opening.items() if book is None or book in lineage(name)}
    closed = market.at_close(inputs.closes)
    before = RiskModelBuilder(inputs.context).value(opening, replace(closed, window=inputs.earlier))
    tree = BookTree.of(opening, inputs.risk_model.layout.index)
    stages = [before, Valuation(inputs.risk_model, tree, closed), Valuation(inputs.risk_model, tree, market), now]
    for name, method, confidence_index in product(
        [book] if book else tree.names, risk.methods, range(len(risk.confidence))
    ):
        var = [stage.figures(method)[stage.tree.index[name], confidence_index, 0] for stage in stages]
        steady = _at_first_volatility(stages[:3], name, var[:3]) if method == ADAPTIVE_KEY else var[:3]
        steps = np.diff([*steady, *var[2:]])
        previous, roll, prices, volatility, trades, latest = map(number_or_none, (var[0], *steps, var[-1]))
        yield VarChange(
            book=name,
            method=method,
            confidence=risk.confidence[confidence_index],
            previous=previous,
            roll=roll,
            prices=prices,
            volatility=volatility,
            trades=trades,
            var=latest,
        )


def _at_first_volatility(stages: Sequence[Valuation], book: str, var: Sequence[float]) -> list[float]:
    """Each stage's VaR, had the book's volatility kept the ratio to its usual level of the first stage that has one."""
    pairs = [stage.volatilities[stage.tree.index[book]] for stage in stages]
    ratios = [now / usual for now, usual in pairs if usual > 0]
    return [
        each * ratios[0] * usual / now if usual > 0 else each for each, (now, usual) in zip(var, pairs, strict=True)
    ]
