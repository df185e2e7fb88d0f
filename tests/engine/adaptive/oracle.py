"""The adaptive method for shares, as the manual gives it, worked out from the list of all ticks at every event."""

import numpy as np

from streamrisk.model.times import DAY, HOUR, MINUTE
from tests.engine.oracle import sorted_figures

GRID = 5 * MINUTE


def square(pnl):
    return pnl**2 * np.where(pnl < 0, 1.4, 0.6)


def ramp(value, zero, one):
    return min(1.0, max(0.0, (value - zero) / (one - zero)))


def reliance(paths, is_priced):
    """Of one symbol, from its last bars' returns up to each hour."""
    covered, weight, excesses = 0.0, 0.2, []
    for path, priced in zip(paths[::-1], is_priced[::-1], strict=True):
        if priced or path[-1]:
            covered, weight = covered + weight * priced, weight * 0.8
        if priced and path.any():
            excesses.append(path[-1] ** 2 / (np.diff(path, prepend=0) ** 2).sum() - 1)
    errors = sum(excesses) / (1.3 * np.sqrt(max(len(excesses), 1)))
    return covered * min(ramp(errors, -5, -3), ramp(errors, 4, 2))


class AdaptiveOracle:
    """`days` is days × hours × symbols, with NaN before a symbol's first price of a day. No feed sends rows."""

    def __init__(self, days, window, close):
        self.days, self.window, self.close = days.copy(), window, close
        self.prices, self.ticks, self.now = days[-1, -1].copy(), [], close - DAY
        self._begin_bar()

    def _begin_bar(self):
        paths = (self.days[1:] / self.days[:-1, -1:] - 1)[-self.window :]
        is_priced, self.paths = ~np.isnan(paths[:, :-1]).all(axis=1), np.nan_to_num(paths)
        symbols, self.steps = range(len(self.prices)), np.diff(self.paths, axis=1, prepend=0)
        self.activities = np.ones(len(self.prices))
        for at in symbols:
            days = [day for day in range(len(paths))[-125:] if is_priced[day, at]]
            own = self.steps[days, :, at]
            self.activities[at] = np.mean(np.abs(own) > 1e-14) if days else 1.0
            night = np.mean(own[:, 0] ** 2 / (own**2).sum(axis=1)) if days else 0.0
            self.steps[days, :, at] = own * np.sqrt(np.array([0.4, 1, 1, 1, 1, 1, 1]) / (0.4 * night + 1 - night))
        self.reliances = np.array([reliance(self.paths[-125:, :, at], is_priced[-125:, at]) for at in symbols])

    def tick(self, time, place, price):
        self.ticks.append((time, place, price))
        self.prices[place], self.now = price, time

    def prices_at(self, time):
        prices = np.full(len(self.prices), np.nan)
        for _, place, price in (tick for tick in self.ticks if tick[0] <= time):
            prices[place] = price
        return prices

    def close_bar(self):
        day = [*(self.prices_at(self.close - hours * HOUR) for hours in range(6, 0, -1)), self.prices]
        self.days, self.ticks, self.close = np.vstack([self.days, [day]]), [], self.close + DAY
        self._begin_bar()

    def weights(self, quantities):
        legs = self.paths[:, -1] * quantities * self.days[-1, -1]
        variances = (legs**2).sum(axis=0)
        ratio = (legs.sum(axis=1) ** 2).sum() / variances.sum()
        coverage, activity = (variances @ each / variances.sum() for each in (self.reliances, self.activities))
        distortion = abs(1 - 1 / ratio) * 2 * (1 - activity) / (2 - activity)
        return ramp(ratio, 0.2, 0.5) * coverage**2 * ramp(distortion, 0.3, 0.15), ramp(ratio, 0.5, 0.9)

    def open_bar(self, quantities, weight):
        def gain(prices):
            return np.nan_to_num(prices - self.days[-1, -1]) @ quantities

        fixings = [time for hours in range(6, 0, -1) if (time := self.close - hours * HOUR) < self.now]
        path = np.array([*(gain(self.prices_at(time)) for time in fixings), gain(self.prices)])
        settled = gain(self.prices_at((self.now - 1) // GRID * GRID - GRID))
        lasting = np.median([0, settled, path[-1]])
        return weight * max(square(np.diff(path, prepend=0)).sum(), square(path[-1])) + (1 - weight) * square(lasting)

    def volatilities(self, quantities):
        """The bars' P&L, the volatility before each, the present one and the usual one."""
        money, (weight, tick_weight) = quantities * self.prices, self.weights(quantities)
        pnl, realised = self.paths[:, -1] @ money, square(self.steps @ money).sum(axis=1)
        slow = fast = usual = np.mean(pnl**2)
        variances = [usual]
        for age, whole, pieces in zip(range(len(pnl), 0, -1), square(pnl).tolist(), realised.tolist(), strict=True):
            own = weight * (age <= 125)
            news, share = own * pieces + (1 - own) * whole, 0.35 + 0.35 * own
            slow, fast = 0.98 * slow + 0.02 * news, 0.7 * fast + 0.3 * news
            variances.append(0.05 * usual + 0.95 * ((1 - share) * slow + share * fast))
        present = variances[-1] + 0.15 * max(0, self.open_bar(quantities, tick_weight) - variances[-1])
        return pnl, np.sqrt(variances[:-1]), np.sqrt(present), np.sqrt(usual)

    def figures(self, quantities, confidence):
        pnl, earlier, present, _ = self.volatilities(quantities)
        return sorted_figures(pnl * present / earlier, confidence)
