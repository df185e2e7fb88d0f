"""The handler of every instruction. docs/extending.md says how to add one."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

from streamrisk.engine.instructions import corporate_actions, decisions, positions
from streamrisk.engine.state import EngineState
from streamrisk.model import events
from streamrisk.model.events import Instruction


class Handler(NamedTuple):
    """`check` runs when the instruction arrives, and gives the reason to reject it. `apply` runs when it is due."""

    check: Callable[[EngineState, Any], str | None]
    apply: Callable[[EngineState, Any], None]


HANDLERS: Mapping[type[Instruction], Handler] = {
    events.Trade: Handler(positions.check_trade, positions.apply_trade),
    events.PositionSnapshot: Handler(positions.check_snapshot, positions.apply_snapshot),
    events.Split: Handler(corporate_actions.check_split, corporate_actions.apply_split),
    events.Dividend: Handler(corporate_actions.check_dividend, corporate_actions.apply_dividend),
    events.SetLimit: Handler(decisions.check_set_limit, decisions.apply_set_limit),
    events.RemoveLimit: Handler(decisions.check_remove_limit, decisions.apply_remove_limit),
    events.RaiseLimit: Handler(decisions.check_raise_limit, decisions.apply_raise_limit),
    events.Acknowledge: Handler(decisions.check_acknowledge, decisions.apply_acknowledge),
    events.CommentOutcome: Handler(decisions.check_comment, decisions.apply_comment),
}
