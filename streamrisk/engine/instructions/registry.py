"""The handler of every instruction. docs/extending.md says how to add one."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

from streamrisk.engine.instructions import (
    approvals,
    corporate_actions,
    decisions,
    drawdowns,
    files,
    market_data,
    positions,
    sources,
)
from streamrisk.engine.marketdata.events import MarketEvents
from streamrisk.engine.state import EngineState
from streamrisk.model import events
from streamrisk.model.events import Instruction


class Handler(NamedTuple):
    """`check` runs when the instruction arrives, and gives the reason to reject it. `apply` runs when it is due."""

    check: Callable[[EngineState, Any], str | None]
    apply: Callable[[EngineState, Any], MarketEvents | None]  # it may move the clock on, and yield what follows


HANDLERS: Mapping[type[Instruction], Handler] = {
    events.Trade: Handler(positions.check_trade, positions.apply_trade),
    events.PositionSnapshot: Handler(positions.check_snapshot, positions.apply_snapshot),
    events.CancelTrade: Handler(positions.check_cancel, positions.apply_cancel),
    events.CancelOrder: Handler(lambda *_: None, lambda state, cancel: state.reservations.cancel(cancel)),
    events.Split: Handler(corporate_actions.check_action, corporate_actions.apply_split),
    events.Dividend: Handler(corporate_actions.check_dividend, corporate_actions.apply_dividend),
    events.Rename: Handler(corporate_actions.check_rename, corporate_actions.apply_rename),
    events.WriteOff: Handler(lambda *_: None, corporate_actions.apply_write_off),
    events.DefineInstrument: Handler(market_data.check_instrument, market_data.apply_instrument),
    events.OfficialCloses: Handler(market_data.check_closes, market_data.apply_closes),
    events.SourceReport: Handler(lambda *_: None, sources.apply_report),
    events.LoadFiles: Handler(files.check_files, files.apply_files),
    events.FilesPart: Handler(lambda *_: None, files.apply_part),
    events.ApproveChange: Handler(approvals.check_settlement, approvals.settle),
    events.RejectChange: Handler(approvals.check_settlement, approvals.settle),
    events.WithdrawChange: Handler(approvals.check_settlement, approvals.settle),
    events.SetLimit: Handler(decisions.check_set_limit, decisions.apply_set_limit),
    events.RemoveLimit: Handler(decisions.check_remove_limit, decisions.apply_remove_limit),
    events.RaiseLimit: Handler(decisions.check_raise_limit, decisions.apply_raise_limit),
    events.ResetDrawdown: Handler(drawdowns.check_reset, drawdowns.apply_reset),
    events.Acknowledge: Handler(decisions.check_acknowledge, decisions.apply_acknowledge),
    events.CommentOutcome: Handler(decisions.check_comment, decisions.apply_comment),
}
