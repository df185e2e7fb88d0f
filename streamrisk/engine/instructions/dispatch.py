"""Passes an instruction to its handler, under its sender's name, unless it must wait for approval."""

from msgspec import structs

from streamrisk.engine.instructions import approvals
from streamrisk.engine.instructions.registry import HANDLERS
from streamrisk.engine.marketdata.events import MarketEvents
from streamrisk.engine.state import EngineState
from streamrisk.model.events import ApproveChange, Decision, Instruction, LoadFiles, PositionChange
from streamrisk.model.size_limits import MAX_NAME
from streamrisk.model.users import UNVERIFIED


def reason_to_reject(state: EngineState, instruction: Instruction) -> str | None:
    if why := HANDLERS[type(instruction)].check(state, instruction):
        return why
    if isinstance(instruction, PositionChange | LoadFiles):
        return approvals.check_new_books(state, instruction)
    if isinstance(instruction, ApproveChange):
        held = approvals.as_approved(state, instruction)
        return HANDLERS[type(held)].check(state, held)
    return approvals.check_request(state, instruction) if isinstance(instruction, Decision) else None


def carry_out(state: EngineState, instruction: Instruction) -> MarketEvents:
    """Yields the events that follow from the instruction. What they log is not in the sender's name."""
    if isinstance(instruction, Decision):
        instruction = structs.replace(instruction, user=_user_of(state, instruction))
        if approvals.must_wait(state, instruction):
            approvals.hold(state, instruction)
            return
    steps = [instruction]
    if isinstance(instruction, ApproveChange):
        steps.append(approvals.as_approved(state, instruction))
    for step in steps:
        state.changes.sender = name = step.sender.name if step.sender else ""
        for following in HANDLERS[type(step)].apply(state, step) or ():
            state.changes.sender = ""
            yield following
            state.changes.sender = name
    state.changes.sender = ""


def _user_of(state: EngineState, decision: Decision) -> str:
    if decision.sender:
        return decision.sender.name
    if state.portfolio.context.settings.users:
        return (decision.user or "unknown")[: MAX_NAME - len(UNVERIFIED)] + UNVERIFIED
    return decision.user
