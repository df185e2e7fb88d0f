"""Changes of limits that wait for a second user: what counts as a loosening, and how a request is shown."""

from msgspec import Struct

from streamrisk.model.limits import Limit


def loosens(old: Limit | None, new: Limit | None) -> bool:
    """Is true unless `new` is provably at least as tight as `old`. None is no limit."""
    if old is None or new is None:
        return old is not None
    return new.is_looser_than(old)


def books_named_by(*limits: Limit | None) -> tuple[str, ...]:
    """The books and globs whose figures these limits read. Whoever changes one must have them all."""
    named = (book for limit in limits if limit for book in (limit.book, limit.reference))
    return tuple(dict.fromkeys(filter(None, named)))


class ApprovalRow(Struct, frozen=True, kw_only=True):
    """A request that waits. `type`, `cause_id`, `user` and `comment` are those of the decision that it holds."""

    id: str
    timestamp: str
    type: str
    cause_id: str
    user: str
    comment: str
    rule: str | None
    book: str | None  # given if the change is for one book only, as a raise is
    books: tuple[str, ...]  # the books and globs that an approver must have. Empty: the whole firm
    detail: str
    outdated: bool  # whether the rule has changed since, so that the request can no longer be approved


def no_such_request(request: str) -> str:
    return f'No request "{request}" is waiting. It may have been settled: GET /api/v1/approvals lists those that wait.'
