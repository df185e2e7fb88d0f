"""The settings file as a whole."""

from msgspec import Struct, field
from msgspec.structs import replace

from streamrisk.model.clock import ClockSettings, FeedSettings
from streamrisk.model.connections import KafkaSettings, RedisSettings, ServerSettings
from streamrisk.model.errors import did_you_mean, require
from streamrisk.model.file_options import FileOptions
from streamrisk.model.limits import Limit, Stress
from streamrisk.model.methods import RiskSettings
from streamrisk.model.receivers import Receiver
from streamrisk.model.size_limits import MAX_MAGNITUDE
from streamrisk.model.sources import SourceSettings
from streamrisk.model.times import written_time
from streamrisk.model.users import User, check_users


class BacktestSettings(Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    window: int = 250  # outcomes in the rolling tests
    backfill: bool = False  # on a first start, fill that window from the history
    keep: int = 10_000  # bars kept for the tests over the whole record; the log itself is never truncated

    def __post_init__(self) -> None:
        require(1 <= self.window <= 100_000, "window", "must be from 1 to 100,000 bars.")
        require(self.keep >= self.window, "keep", "must be at least the backtest's window.")


class Settings(Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    """File paths have already been resolved by the code that read the settings file."""

    positions: str = ""
    positions_as_of: str = ""  # "close", or a time: the positions file is then the whole firm at that time
    instruments: str = ""
    strict_instruments: bool = False  # whether every symbol that is held needs a row in the instruments file
    history: tuple[str, ...] = ()
    data_dir: str = ".streamrisk"
    currency: str = "USD"
    cash_ledger: bool = False  # whether trades and all that instruments pay out are posted to each book's cash
    capital: float | None = None  # the amount that the weights in the positions file are shares of
    clock: ClockSettings = field(default_factory=ClockSettings)
    feed: FeedSettings = field(default_factory=FeedSettings)
    files: FileOptions = field(default_factory=FileOptions)
    risk: RiskSettings = field(default_factory=RiskSettings)
    backtest: BacktestSettings = field(default_factory=BacktestSettings)
    limits: tuple[Limit, ...] = ()
    stress: tuple[Stress, ...] = ()
    receivers: tuple[Receiver, ...] = ()
    sources: tuple[SourceSettings, ...] = ()
    server: ServerSettings = field(default_factory=ServerSettings)
    users: tuple[User, ...] = ()
    redis: RedisSettings | None = None
    kafka: KafkaSettings | None = None

    def __post_init__(self) -> None:
        code = self.currency
        require(code.isalnum() and code.isupper() and code != "GBX", "currency", 'must be a code like "USD" or "GBP".')
        require(self.capital is None or 0 < self.capital <= MAX_MAGNITUDE, "capital", "must be above 0.")
        if self.positions_as_of not in ("", "close"):
            written_time(self.positions_as_of, "positions_as_of")
        names = [scenario.name for scenario in self.stress]
        require(len(set(names)) == len(names), "stress", "has two entries of one name. Rename one.")
        named = [limit.name for limit in self.limits if limit.name]
        require(len(set(named)) == len(named), "limits", "has two entries of one name. Rename one.")
        receivers = {receiver.name for receiver in self.receivers}
        require(len(receivers) == len(self.receivers), "receivers", "has two entries of one name. Rename one.")
        for limit in self.limits:
            hint = did_you_mean(limit.scenario, names)
            require(limit.scenario in ("", *names), "scenario", f'"{limit.scenario}" is no [[stress]] entry.{hint}')
        sources = {source.name.casefold() for source in self.sources}
        require(len(sources) == len(self.sources), "sources", "has two entries of one name. Rename one.")
        for source in [source for source in self.sources if source.follows_holdings][:-1]:
            cure = f'"{source.name}" needs symbols, such as ["*/USDT"], or it leaves none for the sources after it.'
            require(bool(source.symbols), "sources", cure)
        check_users(self.users, self.server.proxy, self.server.require_approval)
        if self.kafka and self.kafka.trades:
            cure = "needs positions_as_of, or a trade that the positions file already includes would count twice."
            require(bool(self.positions_as_of), "trades", cure)

    def reported(self) -> RiskSettings:
        """The `risk` settings, extended with any method or confidence level that only a limit names."""
        modelled = [limit for limit in self.limits if limit.is_modelled]
        return replace(
            self.risk,
            methods=tuple(dict.fromkeys([*self.risk.methods, *(limit.method for limit in modelled)])),
            confidence=tuple(sorted({*self.risk.confidence, *(limit.confidence for limit in modelled)})),
        )
