"""The transaction through which a shard's owner writes. It is atomic, and succeeds only under the current epoch."""

from collections.abc import Mapping
from itertools import chain

from streamrisk.store.client import StoreClient

# Lua cannot unpack more than about 8,000 values.
_FIELDS_A_COMMAND = 1_000

# Redis never rolls a script back, so everything that could fail comes before the first write. A server that is out of
# memory or disk refuses that write, and once it has allowed one it allows the rest. The append-only file holds a
# script's writes as one transaction, and drops a partly written one on loading.
_SCRIPT = """
local epoch, number = ARGV[1], tonumber(ARGV[2])
local head = redis.call('HMGET', KEYS[1], 'epoch', 'commit')
if head[1] ~= epoch then return 'fenced' end
local last = tonumber(head[2]) or 0
if number == last then return 0 end
if number > 0 and number ~= last + 1 then return 'fenced' end
for index, key in ipairs(KEYS) do
  local kind = redis.call('TYPE', key).ok
  if kind ~= 'none' and kind ~= ARGV[2 + index] then return redis.error_reply(key .. ' belongs to another program') end
end

if number > 0 then redis.call('HSET', KEYS[1], 'commit', number) end
local at = 3 + #KEYS
while at <= #ARGV do
  local command, key, count = ARGV[at], KEYS[tonumber(ARGV[at + 1])], tonumber(ARGV[at + 2])
  if command == 'APPEND' then
    local log, row, digest, shard = ARGV[at + 3], ARGV[at + 4], ARGV[at + 5], ARGV[at + 6]
    local writers, most = KEYS[tonumber(ARGV[at + 7])], tonumber(ARGV[at + 8])
    if digest ~= '' then
      if most > 0 and redis.call('HLEN', writers) > 10 * most then redis.call('DEL', writers) end
      redis.call('HSETNX', writers, digest, shard)
    end
    if digest == '' or redis.call('HGET', writers, digest) == shard then
      redis.call('XADD', key, string.format('%d-0', redis.call('HINCRBY', KEYS[2], log, 1)), 'json', row)
      if most > 0 then redis.call('XTRIM', key, 'MAXLEN', most) end
    end
  else
    redis.call(command, key, unpack(ARGV, at + 3, at + 2 + count))
  end
  at = at + 3 + count
end
return tonumber(redis.call('HGET', KEYS[2], 'alerts')) or 0
"""


class FencedError(Exception):
    """The shard's epoch or commit number in the store is not what the writer expected. Nothing was written."""


class Transaction:
    """Collects one shard's writes, and applies them atomically."""

    def __init__(self, client: StoreClient, shard: int) -> None:
        self._client = client
        self._shard = shard
        self._indexes = {client.keys.head(shard): 1, client.keys.lengths: 2}
        self._kinds = ["hash", "hash"]
        self._arguments: list[str | bytes | int] = []

    def add(self, command: str, key: str, kind: str, *arguments: str | bytes | int) -> None:
        self._arguments += (command, self._index(key, kind), len(arguments), *arguments)

    def change(self, key: str, fields: Mapping[str, bytes | str | None]) -> None:
        """Updates fields of a hash. A value of None deletes the field."""
        kept = [(name, value) for name, value in fields.items() if value is not None]
        gone = [name for name, value in fields.items() if value is None]
        for start in range(0, len(kept), _FIELDS_A_COMMAND):
            self.add("HSET", key, "hash", *chain.from_iterable(kept[start : start + _FIELDS_A_COMMAND]))
        for start in range(0, len(gone), _FIELDS_A_COMMAND):
            self.add("HDEL", key, "hash", *gone[start : start + _FIELDS_A_COMMAND])

    def append(self, log: str, row: bytes, *, digest: bytes = b"", most: int = 0) -> None:
        """Appends a row to a log, whose rows are numbered from 1. A nonzero `most` trims the log to that length.

        If several shards append rows with the same `digest`, only the first shard's are kept.
        """
        keys = self._client.keys
        writers = self._index(keys.writers(log), "hash")
        self.add("APPEND", keys.log(log), "stream", log, row, digest, self._shard, writers, most)

    async def run(self, epoch: str, number: int | None = None) -> int:
        """`number` must follow the shard's last commit. Returns the length of the alert log after the writes.

        Repeating the last commit changes nothing and returns 0, so a retry is safe.
        """
        head: list[str | int] = [len(self._indexes), *self._indexes, epoch, number or -1, *self._kinds]
        if (reply := await self._client.call("EVAL", _SCRIPT, *head, *self._arguments)) == b"fenced":
            raise FencedError
        return int(reply)

    def _index(self, key: str, kind: str) -> int:
        if key not in self._indexes:
            self._kinds.append(kind)
            self._indexes[key] = len(self._kinds)
        return self._indexes[key]
