"""The latest `Idempotency-Key`s, each with the commit or the Kafka offset that applied it."""

from collections.abc import Sequence
from hashlib import blake2b

from streamrisk.model.size_limits import MAX_EVENT_IDS
from streamrisk.store.client import StoreClient
from streamrisk.store.commit import Transaction
from streamrisk.store.keys import Keys

_OLDEST_BEYOND_BOUND = (0, -MAX_EVENT_IDS - 1)


def _member(key: str) -> bytes:
    return blake2b(key.encode(), digest_size=16).digest()


def remember(transaction: Transaction, keys: Keys, posts: Sequence[str], commit: int) -> None:
    for key in posts:
        transaction.add("ZADD", keys.posts, "zset", commit, _member(key))
    if posts:
        transaction.add("ZREMRANGEBYRANK", keys.posts, "zset", *_OLDEST_BEYOND_BOUND)


async def known_posts(client: StoreClient, posts: Sequence[str]) -> set[str]:
    scores = await client.call("ZMSCORE", client.keys.posts, *map(_member, posts)) if posts else []
    return {key for key, score in zip(posts, scores, strict=True) if score is not None}


async def chosen_offsets(client: StoreClient, uses: Sequence[tuple[str, int]]) -> set[int]:
    """Records (key, offset) pairs, and returns the offsets to apply: the first that any worker recorded for a key."""
    posts = client.keys.posts
    offers = [part for key, offset in uses for part in (offset, _member(key))]
    members = [_member(key) for key, _ in uses]
    _, chosen, _ = await client.together(
        [
            ("ZADD", posts, "NX", *offers),
            ("ZMSCORE", posts, *members),
            ("ZREMRANGEBYRANK", posts, *_OLDEST_BEYOND_BOUND),
        ]
    )
    return {offset for (_, offset), score in zip(uses, chosen, strict=True) if float(score) == offset}
