"""The decisions that wait for a second user's approval."""

from collections.abc import Mapping

from msgspec import Struct, json, structs, to_builtins

from streamrisk.engine.changeset import ChangeSet
from streamrisk.model.approvals import ApprovalRow, books_named_by
from streamrisk.model.events import Decision, Instruction, RaiseLimit, RemoveLimit, SetLimit
from streamrisk.model.limits import Limit
from streamrisk.model.records import Stored

_SECTION = "approvals"


def rule_of(decision: Decision) -> str | None:
    return decision.limit.rule if isinstance(decision, SetLimit) else getattr(decision, "rule", None) or None


class PendingChange(Struct, frozen=True):
    id: str  # a digest of the decision, so that an approval can apply only what its user has seen
    instruction: Instruction
    before: Limit | None  # the rule that the decision was made against
    timestamp: str

    @property
    def decision(self) -> Decision:
        assert isinstance(self.instruction, Decision)
        return self.instruction

    def row(self, rules: Mapping[str, Limit]) -> ApprovalRow:
        decision, rule, book = self.decision, rule_of(self.decision), getattr(self.decision, "book", None) or None
        return ApprovalRow(
            id=self.id,
            timestamp=self.timestamp,
            type=decision.tag,
            cause_id=decision.id,
            user=decision.user,
            comment=decision.comment,
            rule=rule,
            book=book,
            books=(book,) if book else books_named_by(self.before, getattr(decision, "limit", None)),
            detail=self._in_words(),
            outdated=rules.get(rule or "") != self.before,
        )

    def _in_words(self) -> str:
        decision, before = self.decision, self.before
        if before and isinstance(decision, RaiseLimit):
            end = f"until {decision.until.isoformat()}" if decision.until else f"for {decision.duration}"
            return f"raise from {_shown(before.amount)} to {_shown(decision.amount)} {end}"
        if before and isinstance(decision, RemoveLimit):
            return f"remove the {before.measure} limit of {_shown(before.amount)}"
        if before and isinstance(decision, SetLimit):
            old, new = structs.asdict(before), structs.asdict(decision.limit)
            changed = (f"{key} from {_shown(old[key])} to {_shown(new[key])}" for key in old if old[key] != new[key])
            return f"change {', '.join(changed)}"
        own = {key: value for key, value in to_builtins(decision).items() if key not in Decision.__struct_fields__}
        return ", ".join([own.pop("type"), *(f"{key} {_shown(value)}" for key, value in own.items())])


def _shown(value: object) -> str:
    return f"{value:,.15g}" if isinstance(value, int | float) else json.encode(value).decode()


class PendingChanges:
    """Every shard holds a change to a rule, and only its book's shard holds a change for one book."""

    def __init__(self, stored: Stored, changes: ChangeSet) -> None:
        self._changes = changes
        self.by_id = {key: json.decode(value, type=PendingChange) for key, value in stored.get(_SECTION, {}).items()}
        self._rows: tuple[Mapping[str, Limit], tuple[ApprovalRow, ...]] | None = None

    def add(self, change: PendingChange) -> None:
        self.by_id[change.id], self._rows = change, None
        self._changes.write(_SECTION, change.id, json.encode(change))

    def pop(self, id: str) -> PendingChange:
        self._rows = None
        self._changes.write(_SECTION, id, None)
        return self.by_id.pop(id)

    def rows(self, rules: Mapping[str, Limit]) -> tuple[ApprovalRow, ...]:
        """Each commit asks for these, so they are cached until a request or the rules change."""
        if self._rows is None or self._rows[0] is not rules:
            self._rows = rules, tuple(self.by_id[id].row(rules) for id in sorted(self.by_id))
        return self._rows[1]
