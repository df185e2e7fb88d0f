"""Holds back a decision that loosens a limit, until a second user approves it."""

from collections.abc import Mapping

from msgspec import structs

from streamrisk.engine.limits.pending_changes import PendingChange, rule_of
from streamrisk.engine.state import EngineState
from streamrisk.model.approvals import ApprovalRow, loosens, no_such_request
from streamrisk.model.books import lineage
from streamrisk.model.events import (
    Acknowledge,
    ApprovalDecision,
    ApproveChange,
    BaseInstruction,
    CommentOutcome,
    Decision,
    Instruction,
    LoadFiles,
    PositionChange,
    RaiseLimit,
    SetLimit,
    WithdrawChange,
)
from streamrisk.model.file_contents import digest_of
from streamrisk.model.limits import Limit
from streamrisk.model.size_limits import MAX_PENDING_CHANGES
from streamrisk.model.times import duration, iso, to_nanos
from streamrisk.model.users import UNVERIFIED


def _needs_approval(state: EngineState, instruction: BaseInstruction) -> bool:
    """The message says so too, so that a rebuild still holds it back after the setting has been removed."""
    asked = instruction.sender and instruction.sender.needs_approval
    return bool(asked) or state.portfolio.context.settings.server.require_approval


def must_wait(state: EngineState, decision: Decision) -> bool:
    """A kind of decision that is not named here counts as a loosening."""
    if not _needs_approval(state, decision) or isinstance(decision, Acknowledge | CommentOutcome | ApprovalDecision):
        return False
    if isinstance(decision, SetLimit):
        return loosens(state.limits.rules.get(decision.limit.rule), decision.limit)
    return not (isinstance(decision, RaiseLimit) and _cuts_a_raise(state, decision))


def _cuts_a_raise(state: EngineState, decision: RaiseLimit) -> bool:
    standing = state.limits.states.get((decision.rule, decision.book))
    if not (standing and standing.raised_to and standing.raised_until):
        return False
    until = to_nanos(decision.until) if decision.until else state.now + duration(decision.duration)
    return decision.amount <= standing.raised_to and until <= standing.raised_until


def check_request(state: EngineState, decision: Decision) -> str | None:
    """For a decision that its own handler has accepted."""
    if not _needs_approval(state, decision):
        return None
    if isinstance(decision, RaiseLimit) and decision.amount < (amount := state.limits.rules[decision.rule].amount):
        # Any change to the rule would end it, and so one user could loosen the limit.
        return f"amount is below the limit's own, {amount:,.10g}. To tighten the limit, set it."
    # The two kinds are counted apart, so that all shards agree on a change that they all hold.
    alike = sum(_is_for_one_book(each.decision) == _is_for_one_book(decision) for each in state.pending.by_id.values())
    if alike >= MAX_PENDING_CHANGES and must_wait(state, decision):
        return f"{MAX_PENDING_CHANGES:,} requests wait for approval. Approve, reject or withdraw some first."
    return None


def _is_for_one_book(decision: Decision) -> bool:
    return bool(getattr(decision, "book", None))


def hold(state: EngineState, instruction: Instruction) -> None:
    assert isinstance(instruction, Decision)
    before = state.limits.rules.get(rule_of(instruction) or "")
    change = PendingChange(digest_of(instruction), instruction, before, iso(instruction.time_or(state.now)))
    state.pending.add(change)
    _audit(state, instruction, change.row(state.limits.rules), "approval-request")


def check_settlement(state: EngineState, decision: ApprovalDecision) -> str | None:
    if not decision.sender:
        return f"Only a user who has signed in can {decision.tag} a request. Use the API or the page."
    if not (change := state.pending.by_id.get(decision.request)):
        return no_such_request(decision.request)
    row = change.row(state.limits.rules)
    if row.book != decision.book:
        return no_such_request(decision.request)
    is_own = row.user.removesuffix(UNVERIFIED).casefold() == decision.sender.name.casefold()
    if isinstance(decision, WithdrawChange):
        return None if is_own else f"Only {row.user}, who made the request, can withdraw it. Reject it instead."
    if is_own:
        return f"You made this request, so a second user must {decision.tag} it. You can withdraw it."
    if isinstance(decision, ApproveChange) and row.outdated:
        return f'The limit "{row.rule}" has changed since the request was made. Reject it, and ask for a new one.'
    return None


def settle(state: EngineState, decision: ApprovalDecision) -> None:
    """Ends the request. For an approval, `carry_out` then applies what it held."""
    _audit(state, decision, state.pending.pop(decision.request).row(state.limits.rules), decision.tag)


def _audit(state: EngineState, decision: Decision, row: ApprovalRow, action: str) -> None:
    detail = f"{row.detail}, requested by {row.user}"
    if isinstance(decision, ApproveChange):
        detail += f" and approved by {decision.user}"
    book = row.books[0] if len(row.books) == 1 else None
    state.changes.decision(decision, state.now, detail, book=book, rule=row.rule, subject=row.id, action=action)


def _loosened(old: Mapping[str, Limit], new: Mapping[str, Limit]) -> str:
    return ", ".join(f'"{name}"' for name in sorted(old) if loosens(old[name], new.get(name)))


def check_file_limits(state: EngineState, files: LoadFiles) -> str | None:
    """A user's files are applied whole, so they cannot wait for an approval."""
    if files.limits is None or not (files.by_hand or files.sender) or not _needs_approval(state, files):
        return None
    if names := _loosened(state.limits.rules, state.limits.merged_with_file(files.limits)):
        return f"These limits would loosen or remove {names}, which needs approval. Send that change to /api/v1/limits."
    return None


def check_new_books(state: EngineState, instruction: PositionChange | LoadFiles) -> str | None:
    """A book that has a glob for its name would take that glob's limits away from all other books."""
    if not _needs_approval(state, instruction):
        return None
    rows = instruction.positions or () if isinstance(instruction, LoadFiles) else [instruction]
    new = {name for row in rows for name in lineage(row.book) if name not in state.portfolio.tree.index}
    for rule in state.limits.rules.values() if new else ():
        if rule.book in new and state.has_book_of(rule):
            return f'"{rule.book}" is the glob of a limit, and cannot be the name of a book. Name the book itself.'
    return None


def report_unapproved(state: EngineState, rules: Mapping[str, Limit]) -> None:
    """Call it before the settings file's `rules` replace those in force. That file needs no approval."""
    if state.portfolio.context.settings.server.require_approval and (names := _loosened(state.limits.rules, rules)):
        message = f"The settings have loosened or removed {names}, without a second user's approval. Check the change."
        state.changes.data_alert("unapproved", "warning", None, state.now, message)
        state.warnings.append(message)


def as_approved(state: EngineState, approval: ApproveChange) -> Instruction:
    """The decision that the request holds, which takes effect at the time of its approval."""
    return structs.replace(state.pending.by_id[approval.request].instruction, timestamp=approval.timestamp)
