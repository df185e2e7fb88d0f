// Proposed trades, and what they would do to the figures and the limits.

import { request } from "./connection.js";
import { byId, h, onAction, show, table } from "./dom.js";
import { full, level, money, plural, quantity, signed } from "./format.js";
import { againstLimit, stateBadges, usedText, utilisation, utilisationBar, whyNoFigure } from "./limits.js";
import { note } from "./marks.js";

const ROWS = 12;
const form = byId("whatif");
let trades = [];
let selection;
let asked = 0;

/** `chosen` is the risk row that the page is showing. */
export function setWhatIfBasis(chosen, clock) {
  if (selection?.book !== chosen.book) form.elements.book.value = chosen.book;
  selection = { ...chosen, clock };
}

const describe = (trade) =>
  `${trade.quantity < 0 ? "Sell" : "Buy"} ${quantity(Math.abs(trade.quantity))} ${trade.symbol} in ${trade.book}`;

const proposal = () =>
  h(
    "div.line.wrap",
    {},
    trades.map((trade, index) =>
      h("button.chip", { "data-action": "drop-trade", "data-index": index, title: "Remove" }, `${describe(trade)} ✕`),
    ),
  );

function figures({ before, risk }) {
  const pairs = risk.map((after, index) => [before[index], after]);
  const rows = pairs
    .filter(([, after]) => after.method === selection.method && after.confidence === selection.confidence)
    .map(([now, after]) => [
      [after.book, after.unavailable && note(after.unavailable.detail)],
      money(now.var),
      money(after.var),
      signed(now.var == null || after.var == null ? null : after.var - now.var),
      money(after.es),
    ]);
  return table(
    [`Book (${selection.method} ${level(selection.confidence)})`, ">VaR now", ">VaR after", ">Change", ">ES after"],
    rows,
  );
}

function limitStates({ limits }) {
  const rank = (limit) => (limit.state === "breach" ? 0 : limit.unjudged ? 1 : 2);
  const fullest = [...limits].sort((a, b) => rank(a) - rank(b) || (utilisation(b) ?? 0) - (utilisation(a) ?? 0));
  const cells = (limit) => [
    [limit.book, note(limit.rule), note(againstLimit(limit)), limit.value == null && note(whyNoFigure(limit))],
    utilisationBar(limit),
    usedText(limit),
    stateBadges(limit),
  ];
  return limits.length > 0 && table(["Limit", "", ">Used after", "State after"], fullest.slice(0, ROWS).map(cells));
}

function cuts(result) {
  if (!result.limits.some((limit) => limit.state === "breach")) {
    const unjudged = result.limits.filter((limit) => limit.unjudged).length;
    if (!unjudged) return note("No limit would be in breach.");
    return h("p.error", {}, `${plural(unjudged, "limit")} cannot be judged, and may be in breach.`);
  }
  if (!result.cuts.length) return note("No cut in a single position ends a breach.");
  const cells = (cut) => [
    [cut.limit_book, note(cut.rule)],
    describe(cut),
    h(
      "button",
      { "data-action": "try-cut", "data-book": cut.book, "data-symbol": cut.symbol, "data-quantity": cut.quantity },
      "Try it",
    ),
  ];
  return table(["To end the breach of", "Smallest cut in one position", ""], result.cuts.slice(0, ROWS).map(cells));
}

/** A proposal that the monitor refuses is not kept, so that one mistyped symbol does not spoil the rest. */
async function calculate(proposed) {
  const turn = ++asked;
  let content;
  try {
    const result = await request("api/v1/whatif", { trades: proposed });
    if (turn !== asked) return;
    trades = proposed;
    const prices = selection.clock && note(`At the prices of ${full(selection.clock)} UTC.`);
    content = [trades.length > 0 && [figures(result), limitStates(result)], cuts(result), prices];
  } catch (error) {
    content = h("p.error", {}, error.message);
  }
  if (turn === asked) show(byId("whatif-result"), proposal(), content);
}

const add = ({ book, symbol, quantity }) => calculate([...trades, { book, symbol, quantity: Number(quantity) }]);

form.addEventListener("submit", (event) => {
  event.preventDefault();
  add(Object.fromEntries([...new FormData(form)].map(([name, value]) => [name, value.trim()])));
});
onAction("try-cut", add);
onAction("find-cuts", () => calculate(trades));
onAction("drop-trade", ({ index }) => calculate(trades.filter((_, place) => place !== Number(index))));
