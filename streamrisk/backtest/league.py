"""Ranks methods by scores that a true forecast minimises, and tests whether the differences are significant."""

from collections.abc import Mapping, Sequence
from math import sqrt

import numpy as np
from msgspec.structs import replace
from scipy.special import stdtr

from streamrisk.backtest.results import Finding, LeagueEntry, Sample
from streamrisk.model.arrays import FloatArray
from streamrisk.model.methods import tail_share
from streamrisk.model.series import Series

# Until enough exceptions are seen or expected, the lowest VaR wins every day and looks significantly best.
_FEWEST_EXCEPTIONS = 5
_FEWEST_OUTCOMES = 20


def quantile_loss(var: FloatArray, pnl: FloatArray, alpha: float) -> FloatArray:
    """The pinball loss of each outcome, in money."""
    return (alpha - (-pnl > var)) * (pnl + var)


def joint_score(var: FloatArray, es: FloatArray, pnl: FloatArray, alpha: float) -> FloatArray:
    """The Fissler–Ziegel score whose differences do not depend on the unit of money. ES must be above zero."""
    return np.asarray(np.maximum(-pnl - var, 0) / (alpha * es) + var / es + np.log(es) - 1)


def diebold_mariano(difference: FloatArray) -> Finding:
    """Whether a difference of scores has mean zero, two-sided, with a Newey–West variance over ∛n lags."""
    n = len(difference)
    if n < _FEWEST_OUTCOMES:
        return Finding.untestable(f"it needs {_FEWEST_OUTCOMES} outcomes, and the record has {n}")
    centred, lags = difference - difference.mean(), round(n ** (1 / 3))
    weighted = sum((1 - lag / (lags + 1)) * (centred[lag:] @ centred[:-lag]) for lag in range(1, lags + 1))
    variance = (centred @ centred + 2 * weighted) / n
    if variance <= 1e-18 * (difference @ difference) / n:
        return Finding.untestable("the scores differ by the same amount in every outcome")
    statistic = difference.mean() / sqrt(variance / (n - 1))
    return Finding.of(statistic, 2 * stdtr(n - 1, -abs(statistic)), "asymptotic")


def league(candidates: Sequence[Series], backtests: Mapping[str, Sample]) -> dict[str, LeagueEntry]:
    """Ranks the methods of one book, confidence level and horizon, best first. Empty unless two can be compared."""
    methods, (var, es, pnl) = _align(candidates)
    n = var.shape[1]
    if len(methods) < 2 or not n:
        return {}
    alpha = float(tail_share(candidates[0].confidence))
    losses = quantile_loss(var, pnl, alpha)
    order = np.argsort(losses.mean(axis=1), kind="stable").tolist()
    best, least = order[0], float(losses[order[0]].mean())
    enough = max(n * alpha, int((-pnl > var).sum(axis=1).max())) >= _FEWEST_EXCEPTIONS

    with_es = [index for index in order if (es[index] > 0).any()]
    scored = (es[with_es] > 0).all(axis=0)
    joint = {i: joint_score(var[i, scored], es[i, scored], pnl[i, scored], alpha) for i in with_es if scored.any()}
    joint_order = sorted(joint, key=lambda index: joint[index].mean())

    def against_best(scores: Mapping[int, FloatArray], index: int) -> Finding:
        if index == best:
            return Finding.untestable("the others are tested against this method")
        if index not in scores or best not in scores:
            return Finding.untestable("it needs an ES above zero from both methods")
        if not enough:
            return Finding.untestable(f"it needs {_FEWEST_EXCEPTIONS} exceptions, seen or expected")
        return diebold_mariano(scores[index] - scores[best])

    standings = {
        methods[index]: LeagueEntry(
            rank=rank,
            observations=n,
            quantile_loss=float(losses[index].mean()),
            relative_loss=float(losses[index].mean()) / least if least else None,
            quantile_test=against_best(dict(enumerate(losses)), index),
            joint_rank=joint_order.index(index) + 1 if index in joint else None,
            joint_score=float(joint[index].mean()) if index in joint else None,
            joint_test=against_best(joint, index),
        )
        for rank, index in enumerate(order, 1)
    }
    choice, advice = _advise(standings, backtests, enough=enough)
    return {name: replace(entry, recommended=name == choice, advice=advice) for name, entry in standings.items()}


def _align(candidates: Sequence[Series]) -> tuple[list[str], FloatArray]:
    """VaR, ES and P&L as methods × outcomes, on the non-overlapping dates that all the methods share.

    A method with under half as many outcomes as the longest record is left out, so that it cannot shorten the
    comparison of the others.
    """
    known = [np.flatnonzero(np.isfinite(series.var) & np.isfinite(series.pnl)).tolist() for series in candidates]
    longest = max(map(len, known))
    entrants = [
        (series, {series.dates[row]: row for row in rows})
        for series, rows in zip(candidates, known, strict=True)
        if 2 * len(rows) >= longest
    ]
    shared = set.intersection(*(set(rows) for _, rows in entrants))
    dates = [date for date in entrants[0][1] if date in shared][:: candidates[0].horizon]
    figures = [np.array([one.var, one.es, one.pnl])[:, [rows[date] for date in dates]] for one, rows in entrants]
    return [series.method for series, _ in entrants], np.stack(figures, axis=1)


def _advise(standings: dict[str, LeagueEntry], backtests: Mapping[str, Sample], *, enough: bool) -> tuple[str, str]:
    """The method to use, if there is one, and a sentence that says why."""
    (best, first), (runner_up, second), *_ = standings.items()
    if all(entry.quantile_loss == first.quantile_loss for entry in standings.values()):
        return "", "The methods score alike, so there is nothing to choose between them."
    if not enough:
        return "", f"It is too early to choose: {best} has the lowest quantile loss, in {first.observations} outcomes."

    sound = [method for method in standings if backtests[method].zone != "red"]
    untried = "" if "filtered" in standings else ", so try the method filtered too"
    if not sound:
        return "", f"Rely on none of these: {best} scores best, but all are red over the whole record{untried}."
    if sound[0] != best:
        return sound[0], f"Use {sound[0]}: {best} has a lower quantile loss, but is red over the whole record."

    lead = 1 - first.quantile_loss / second.quantile_loss if second.quantile_loss else 0.0
    advice = f"Use {best}: its quantile loss is {lead:.1%} below that of {runner_up}"
    if (p_value := second.quantile_test.p_value) is not None:
        chance = "p < 0.001" if p_value < 0.001 else f"p = {p_value:.2g}"
        advice += f", {'which is more than' if second.quantile_test.rejected else 'though that may be'} luck ({chance})"
    if first.joint_rank not in (None, 1):
        advice += f"; with ES scored too, {next(m for m, entry in standings.items() if entry.joint_rank == 1)} leads"
    if backtests[best].zone == "amber":
        advice += f"; it is amber over the whole record{untried}"
    return best, advice + "."
