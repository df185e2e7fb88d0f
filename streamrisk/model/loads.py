"""What `streamrisk load` sends to a running monitor, and what it gets back."""

from msgspec import Struct

from streamrisk.model.events import Instruction, LoadFiles
from streamrisk.model.instruments import Instrument
from streamrisk.model.records import AuditEntry, DataAlert, LimitAlert


class LoadRequest(Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    """If any part would be rejected, nothing is applied."""

    files: LoadFiles | None = None
    instructions: list[Instruction] = []
    contracts: list[Instrument] = []  # those that the trades describe, to be defined if they are unknown
    # Whether the positions are as of the monitor's last close, if that is later than `files.as_of`.
    as_of_last_close: bool = False
    dry_run: bool = False


class PositionMove(Struct, frozen=True):
    book: str
    symbol: str
    before: float
    after: float


class LoadReport(Struct, frozen=True, kw_only=True):
    as_of: str | None  # the time at which the positions were taken to be the whole firm
    positions: list[PositionMove]
    trades: int  # how many were new
    changes: list[AuditEntry]
    alerts: list[LimitAlert | DataAlert]
    outcomes: int  # how many were added or restated
    warnings: list[str]
