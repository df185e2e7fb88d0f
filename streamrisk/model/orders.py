"""Orders that are checked before they are sent, and the answers to them."""

from collections.abc import Iterable
from itertools import takewhile
from typing import Literal

from msgspec import Struct
from msgspec.structs import asdict

from streamrisk.model.books import DEFAULT_BOOK, check_book, check_name, top_level
from streamrisk.model.errors import require
from streamrisk.model.instruments import check_number
from streamrisk.model.limits import FigureUnit, Measure
from streamrisk.model.size_limits import MAX_BASKET, MAX_MAGNITUDE, MAX_NAME
from streamrisk.model.times import DAY, duration, iso

DenialReason = Literal[
    "limit", "unknown-symbol", "unknown-book", "stale-price", "unjudged", "too-many-orders", "not-ready", "behind"
]

_LONGEST_RESERVATION = 366 * DAY


def _book_over(books: Iterable[str]) -> str | None:
    shared = takewhile(lambda names: len(set(names)) == 1, zip(*(book.split("/") for book in books), strict=False))
    return "/".join(names[0] for names in shared) or None


class Order(Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    """A sale has a negative quantity. Without a `price`, the order is taken to fill at the market."""

    book: str = DEFAULT_BOOK
    symbol: str
    quantity: float
    price: float | None = None

    def __post_init__(self) -> None:
        check_book(self.book)
        check_name(self.symbol, "symbol")
        check_number(self.quantity, "quantity")
        check_number(self.price, "price")
        require(
            abs(self.quantity) >= 1 / MAX_MAGNITUDE, "quantity", "cannot be 0. A purchase is above 0, and a sale below."
        )

    def __str__(self) -> str:
        price = "" if self.price is None else f" at {self.price:.10g}"
        return (
            f"{'buy' if self.quantity > 0 else 'sell'} {abs(self.quantity):,.10g} {self.symbol}{price} for {self.book}"
        )


class CheckRequest(Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    """One order, or a basket that is judged as a whole. `reserve` is a duration, or true for one day."""

    orders: tuple[Order, ...]
    reserve: bool | str = False
    id: str | None = None
    user: str = ""

    def __post_init__(self) -> None:
        require(0 < len(self.orders) <= MAX_BASKET, "orders", f"must hold 1 to {MAX_BASKET:,} orders.")
        tops = {top_level(order.book) for order in self.orders}
        require(len(tops) == 1, "orders", "must be under one top-level book. Check each one's orders apart.")
        require(len(self.user) <= MAX_NAME, "user", f"may have at most {MAX_NAME} characters.")
        if self.id is not None:
            check_name(self.id, "id")
        if self.reserve is not False:
            require(0 < self.lifetime <= _LONGEST_RESERVATION, "reserve", 'must be true, or from "1ms" to "366d".')
            require(self.id is not None, "id", "is missing. A reservation needs one, for its fills to name.")

    def book_over(self, *others: str) -> str | None:
        """The lowest book that has the orders' books and these under it, if there is one."""
        return _book_over([*others, *(order.book for order in self.orders)])

    @property
    def lifetime(self) -> int:
        """How long the reservation lasts, in nanoseconds."""
        return duration(self.reserve, "reserve") if isinstance(self.reserve, str) else DAY * self.reserve


class CheckedLimit(Struct, frozen=True, kw_only=True):
    """One limit on one book. `value` is the figure that was judged, and equals `alone` unless orders are working."""

    rule: str
    book: str
    measure: Measure
    method: str | None
    confidence: float | None
    unit: FigureUnit
    limit: float | None  # the amount in force
    before: float | None
    value: float | None  # after the order, and whichever fills of working orders would be the worst
    alone: float | None  # after the order, if no working order fills
    utilisation: float | None
    allowed: bool


class CheckResult(Struct, frozen=True, kw_only=True):
    """The largest order is None if no limit bounds it. A basket has only `max_scale`."""

    allowed: bool
    reason: DenialReason | None = None
    detail: str = ""
    book: str | None = None  # of a denial: the lowest book that is over the orders and all that `detail` is about
    limits: tuple[CheckedLimit, ...] = ()  # those that deny the order
    figures: tuple[CheckedLimit, ...] = ()  # every limit from the order's book up to the top
    max_quantity: float | None = None
    max_scale: float | None = None  # the largest multiple of all the quantities that would pass
    id: str | None = None
    reserved_until: str | None = None

    @classmethod
    def closed(cls, request: CheckRequest, reason: DenialReason, detail: str, *about: str) -> "CheckResult":
        """The denial of an order that cannot be judged. `about` are any other books that `detail` speaks of."""
        most = 0.0 if len(request.orders) == 1 else None
        book = request.book_over(*about)
        return cls(
            allowed=False, reason=reason, detail=detail, book=book, max_quantity=most, max_scale=0.0, id=request.id
        )


class WorkingOrder(Struct, frozen=True, kw_only=True):
    """One order of a reservation. `remaining` has not been filled yet, and still holds its room."""

    id: str
    book: str
    symbol: str
    quantity: float
    remaining: float
    price: float | None
    reserved_until: str
    user: str


class Reservation(Struct, frozen=True):
    """As it is stored. `until` is a wall time."""

    orders: tuple[Order, ...]
    reserved: tuple[float, ...]  # by order: the quantity before `fills`, or 0 once it is cancelled
    remaining: tuple[float, ...]
    until: int
    user: str = ""
    fills: tuple[str, ...] = ()  # the ids of the trades that have named it

    @property
    def book(self) -> str | None:
        return _book_over(order.book for order in self.orders)

    def rows(self, id: str) -> list[WorkingOrder]:
        return [
            WorkingOrder(id=id, **asdict(order), remaining=remaining, reserved_until=iso(self.until), user=self.user)
            for order, remaining in zip(self.orders, self.remaining, strict=True)
            if remaining
        ]
