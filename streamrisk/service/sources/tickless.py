"""Tells a quiet market from a feed whose mapping does not fit, by the messages that give no tick."""

import re
from collections.abc import Iterable, Mapping

from streamrisk.model.events import Ticks
from streamrisk.model.size_limits import MAX_SYMBOLS

_HEARTBEAT = re.compile(r"heart_?-?beat|keep_?-?alive|(?<![a-z])(ping|pong|hb)(?![a-z])|^[\s\d{}\[\]]*$", re.IGNORECASE)
_REFUSAL = re.compile(
    r'"(error|err)[a-z_-]*"\s*:\s*("[^"0]|[1-9-]|true|\{\s*"|\[\s*["{])'
    r'|:\s*"(error|[a-z_]*fail(ed|ure)|rejected|unauthori[sz]ed)"|"success"\s*:\s*false|^\s*error',
    re.IGNORECASE,
)
_KEY = re.compile(r'"([A-Za-z_]+)"\s*:')
_WORD = re.compile(r"[^\W_]+")
_NUMBER = re.compile(r"(?<![\w.:-])\d+(?:\.\d+)?(?![\w:-])|(?<=\":)\d+(?:\.\d+)?")
_READ_OF_EACH = 2_000  # characters
_MOST_SHAPES = 1_000
# A number within this factor of a symbol's last price may be its price.
_NEAR = 2


class TicklessMessages:
    """It reads no clock: `now` and `patience` are in seconds. A `patience` of zero is for ever."""

    def __init__(self, patience: float, aliases: Mapping[str, str]) -> None:
        self._patience, self._aliases = patience, aliases
        self._prices: dict[str, float] = {}  # by the first word of a symbol's name
        # Messages that come between ticks belong to other channels. A message's shape is the set of its keys.
        self._usual: set[frozenset[str]] = set()
        self._recent: set[frozenset[str]] = set()
        self._words: dict[str, list[str]] = {}
        self._has_ticked = False
        self._since: float | None = None
        self._refusal: tuple[float, bytes] | None = None
        self.culprit: bytes | None = None  # a message that shows that something is wrong

    def reopen(self) -> None:
        """Each connection has its own greetings."""
        self._since = None

    def ticked(self, ticks: Ticks) -> None:
        if self._has_ticked and self.culprit is None and len(self._usual) < _MOST_SHAPES:
            self._usual |= self._recent
        self._recent, self._since, self._refusal, self.culprit, self._has_ticked = set(), None, None, None, True
        for code, price in dict(zip(ticks.codes.tolist(), ticks.prices.tolist(), strict=True)).items():
            if (symbol := ticks.symbols[code]) not in self._words and len(self._words) < MAX_SYMBOLS:
                names = [symbol, *(theirs for theirs, ours in self._aliases.items() if ours == symbol)]
                self._words[symbol] = [word for name in names for word in _WORD.findall(name.upper())[:1]]
            self._prices.update((word, price) for word in self._words.get(symbol, ()))

    def heard(self, messages: Iterable[tuple[bytes, bool]], now: float, *, is_trading: bool) -> None:
        """Each message comes with whether it was a dead letter."""
        for message, is_rejected in messages:
            text = message[:_READ_OF_EACH].decode(errors="replace")
            if _REFUSAL.search(text):
                self._refusal = self._refusal or (now, message)
            elif self._is_suspect(text, is_rejected):
                self._since = now if self._since is None or not is_trading else self._since
                if 0 < self._patience < now - self._since:
                    self.culprit = self.culprit or message
        if self._refusal and is_trading and 0 < self._patience < now - self._refusal[0]:
            self.culprit = self.culprit or self._refusal[1]

    def _is_suspect(self, text: str, is_rejected: bool) -> bool:
        if _HEARTBEAT.search(text):
            return False
        if is_rejected or not self._has_ticked:
            return True
        if (shape := frozenset(_KEY.findall(text))) in self._usual:
            return False
        if len(self._recent) < _MOST_SHAPES:
            self._recent.add(shape)
        prices = [self._prices[word] for word in self._prices.keys() & _WORD.findall(text.upper())]
        return any(
            abs(price) / _NEAR <= float(number) <= abs(price) * _NEAR
            for price in prices
            for number in _NUMBER.findall(text)
        )
