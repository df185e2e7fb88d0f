"""The key layout. docs/operations.md describes it; a change to it or to the engine's state needs a new `FORMAT`."""

from dataclasses import dataclass

FORMAT = 2
# The engine converts a shard of an older format when it loads it, and commits the result like any other change.
READABLE_FORMATS = (1, FORMAT)

DEAD_LETTERS = "dead-letters"
LOGS = ("alerts", "outcomes", "audit", DEAD_LETTERS)


@dataclass(frozen=True)
class Keys:
    """Text from users is only ever the last part of a key, so two names can never collide."""

    prefix: str

    @property
    def meta(self) -> str:
        return f"{self.prefix}:meta"

    @property
    def lengths(self) -> str:
        return f"{self.prefix}:lengths"

    @property
    def posts(self) -> str:
        return f"{self.prefix}:posts"

    @property
    def cursors(self) -> str:
        return f"{self.prefix}:cursors"

    @property
    def source_times(self) -> str:
        return f"{self.prefix}:source-times"

    @property
    def checks(self) -> str:
        """The start of the keys that the pre-trade check needs only for a while."""
        return f"{self.prefix}:checks:"

    def memo(self, receiver: str) -> str:
        return f"{self.prefix}:memo:{receiver}"

    def log(self, name: str) -> str:
        return f"{self.prefix}:log:{name}"

    def writers(self, log: str) -> str:
        return f"{self.prefix}:writers:{log}"

    def head(self, shard: int) -> str:
        return f"{self.prefix}:shard:{shard}:head"

    def offsets(self, shard: int) -> str:
        return f"{self.prefix}:shard:{shard}:offsets"

    def snapshot(self, shard: int) -> str:
        return f"{self.prefix}:shard:{shard}:snapshot"

    def sections(self, shard: int) -> str:
        return f"{self.prefix}:shard:{shard}:sections"

    def section(self, shard: int, name: str) -> str:
        return f"{self.prefix}:shard:{shard}:state:{name}"
