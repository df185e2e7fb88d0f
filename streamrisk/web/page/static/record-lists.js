// The three lists of the book of record: how each is asked for, searched and laid out.

import { h } from "./dom.js";
import { full, level, price, quantity } from "./format.js";
import { badge, bookLink } from "./marks.js";
import { signedIn } from "./user.js";

const STATUSES = { live: "● Live", amended: "✎ Amended", cancelled: "✕ Cancelled" };

const name = (text) => h("span.name", { title: text }, text);

/** The API's `book` filter is a glob, and a book's name may hold a glob's special characters. */
function bookAndBelow(book) {
  const literal = book.replace(/[*?[]/g, "[$&]");
  return [
    ["book", literal],
    ["book", `${literal}/*`],
  ];
}

function tradeCells(trade) {
  const struck = (content) => (trade.status === "live" ? content : h("s", {}, content));
  return [
    h("time", { datetime: trade.timestamp }, full(trade.timestamp)),
    struck(name(trade.id)),
    bookLink(trade.book),
    name(trade.symbol),
    struck(quantity(trade.quantity)),
    struck(trade.price == null ? "at market" : price(trade.price)),
    badge(trade.status === "live" ? "ok" : "ended", STATUSES[trade.status]),
    trade.replaces != null && name(trade.replaces),
  ];
}

function terms(row) {
  const isBond = row.type === "bond";
  const curve = row.curve.map(([, symbol]) => symbol).join(" ");
  return [
    row.underlying && (row.type === "option" ? `${row.right} on ${row.underlying}` : `price of ${row.underlying}`),
    row.strike != null && `strike ${price(row.strike)}`,
    isBond && `coupon ${level(row.coupon)}, face ${price(row.face)}`,
    row.expiry && `${isBond ? "matures" : "expires"} ${full(row.expiry)}`,
    row.volatility_symbol && `volatility from ${row.volatility_symbol}`,
    row.volatility != null && `volatility ${level(row.volatility)}`,
    row.yield_symbol && `yield from ${row.yield_symbol}`,
    curve && `curve ${curve}`,
    row.proxy && `proxy ${row.proxy}, beta ${price(row.beta)}`,
  ]
    .filter(Boolean)
    .join(", ");
}

/** By route. `order` says which rows come first, and `searched` names the fields that the search looks in. */
export const LISTS = {
  positions: {
    noun: "position",
    order: "first",
    filters: bookAndBelow,
    scope: (book) => `Held in ${book} and the books under it. Cash is under its currency’s code.`,
    searched: ["book", "symbol"],
    headings: ["Book", "Symbol", ">Quantity"],
    cells: (row) => [bookLink(row.book), name(row.symbol), quantity(row.quantity)],
  },
  trades: {
    noun: "trade",
    order: "newest",
    filters: (book) => [...bookAndBelow(book), ["order", "newest"]],
    scope: (book) => `The trades that the ledger still holds for ${book} and the books under it, newest first.`,
    searched: ["book", "symbol", "id", "replaces", "status"],
    headings: ["Time (UTC)", "Id", "Book", "Symbol", ">Quantity", ">Price", "Status", "Replaces"],
    cells: tradeCells,
  },
  instruments: {
    noun: "instrument",
    order: "first",
    filters: () => [],
    scope: () =>
      signedIn()?.books
        ? "Every instrument that your books hold."
        : "Every instrument that is listed or held, in the whole firm.",
    searched: ["symbol", "type", "currency", "underlying"],
    headings: ["Symbol", "Type", "Currency", ">Multiplier", "Terms"],
    cells: (row) => [
      name(row.symbol),
      row.type,
      row.currency,
      price(row.multiplier),
      row.place ? terms(row) : [terms(row), h("span.muted", {}, "Assumed: not in the instruments list")],
    ],
  },
};
