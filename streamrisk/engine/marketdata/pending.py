"""Instructions that wait for their time."""

from collections.abc import Callable

from streamrisk.model.events import Dividend, PositionSnapshot, Split, Trade
from streamrisk.model.times import MIN_TIME, to_nanos

Deal = Trade | PositionSnapshot
Action = Split | Dividend
Timed = Deal | Action


def time_of(instruction: Timed, otherwise: int = MIN_TIME) -> int:
    return to_nanos(instruction.timestamp) if instruction.timestamp else otherwise


class PendingInstructions:
    """Changes the two lists in place, and hands each instruction to `apply` when it is due.

    A book's deals keep their order. Corporate actions are kept earliest first.
    """

    def __init__(self, deals: list[Deal], actions: list[Action], apply: Callable[[Timed], None]) -> None:
        self._deals, self.actions, self._apply = deals, actions, apply

    def add(self, instruction: Timed) -> None:
        if isinstance(instruction, Split | Dividend):
            self.actions.append(instruction)
            self.actions.sort(key=time_of)
        else:
            self._deals.append(instruction)

    def latest_deal(self) -> int:
        """Of those that are next in their books."""
        return max(map(time_of, {deal.book: deal for deal in reversed(self._deals)}.values()), default=MIN_TIME)

    def release_actions(self, now: int, symbol: str | None = None) -> None:
        for action in [each for each in self.actions if time_of(each) <= now and symbol in (None, each.symbol)]:
            self.actions.remove(action)
            self._apply(action)

    def release_deals(self, close: int, horizon: int) -> None:
        """Those that are stamped up to `close`, and those past `horizon`, whose stamps are taken to be wrong."""
        waiting: list[Deal] = []
        blocked: set[str] = set()
        for deal in self._deals:
            if deal.book in blocked or close < time_of(deal) <= horizon:
                waiting.append(deal)
                blocked.add(deal.book)
            else:
                self.release_actions(min(time_of(deal), close))
                self._apply(deal)
        self._deals[:] = waiting
