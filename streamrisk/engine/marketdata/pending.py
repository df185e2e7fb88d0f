"""Position changes and corporate actions that wait for their time."""

from streamrisk.engine.marketdata.events import InstructionDue, MarketEvents
from streamrisk.model.events import CorporateAction, Instruction, PositionChange
from streamrisk.model.times import MIN_TIME


def _time(instruction: Instruction) -> int:
    return instruction.time_or(MIN_TIME)


class PendingInstructions:
    """Updates the two lists in place. A book's position changes keep their order, and actions are sorted by time."""

    def __init__(self, position_changes: list[Instruction], actions: list[Instruction]) -> None:
        self._position_changes, self._actions = position_changes, actions

    def add(self, instruction: Instruction) -> None:
        if isinstance(instruction, CorporateAction):
            self._actions.append(instruction)
            self._actions.sort(key=_time)
        else:
            self._position_changes.append(instruction)

    def action_times(self) -> dict[str, int]:
        """The time of each symbol's next corporate action."""
        return {each.symbol: _time(each) for each in reversed(self._actions) if isinstance(each, CorporateAction)}

    def latest_position_change(self) -> int:
        """The latest timestamp among the changes that are next in their books."""
        following = {_book(each): each for each in reversed(self._position_changes)}
        return max(map(_time, following.values()), default=MIN_TIME)

    def release_actions(self, now: int, symbol: str | None = None) -> MarketEvents:
        for action in [each for each in self._actions if _time(each) <= now]:
            if isinstance(action, CorporateAction) and symbol in (None, action.symbol):
                self._actions.remove(action)
                yield InstructionDue(action)

    def release_position_changes(self, close: int, horizon: int) -> MarketEvents:
        """Releases the changes stamped up to `close`, and those stamped after `horizon`, whose times must be wrong."""
        waiting: list[Instruction] = []
        blocked: set[str] = set()
        for change in list(self._position_changes):
            if _book(change) in blocked or close < _time(change) <= horizon:
                waiting.append(change)
                blocked.add(_book(change))
            else:
                yield from self.release_actions(min(_time(change), close))
                yield InstructionDue(change)
        self._position_changes[:] = waiting


def _book(change: Instruction) -> str:
    assert isinstance(change, PositionChange)
    return change.book
