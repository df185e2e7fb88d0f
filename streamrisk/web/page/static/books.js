// The tree of books. Siblings are ordered by the worst state under them, so that rows move only when a state does.

import { byId, h, onAction, show } from "./dom.js";
import { count, level, money, times } from "./format.js";
import { usedText, utilisationBar } from "./limits.js";
import { badge, note } from "./marks.js";

const RANKS = { breach: 0, unjudged: 1, warning: 2, unknown: 3, ok: 4 };
const STATES = Object.keys(RANKS);
const PAGE = 100;
// In a larger firm, only the top level starts open.
const OPEN_UP_TO = 40;

const toggled = new Map();
let overview, selected;
let most = PAGE;

/** `overview.books` has each book before those under it. `below` is the worst rank among a book's descendants. */
function grow() {
  const nodes = new Map(overview.books.map((book) => [book.book, { ...book, children: [], below: RANKS.ok }]));
  const roots = [];
  for (const node of [...nodes.values()].reverse()) {
    // A reference book counts in no parent.
    const parent = node.book.endsWith("/@reference") ? null : nodes.get(node.book.split("/").slice(0, -1).join("/"));
    node.rank = Math.min(RANKS[node.state], node.below);
    (parent?.children ?? roots).unshift(node);
    if (parent) parent.below = Math.min(parent.below, node.rank);
  }
  return roots;
}

const isShownAnyway = ({ book, rank }) => rank < RANKS.ok || book === selected || selected.startsWith(`${book}/`);

/** A branch that nobody has opened or closed shows the books under it that are in trouble or selected. */
function* visible(siblings, depth) {
  for (const node of siblings.sort((a, b) => a.rank - b.rank)) {
    const open = toggled.get(node.book) ?? (depth === 0 || overview.books.length <= OPEN_UP_TO || null);
    const shown = node.children.filter((child) => open ?? isShownAnyway(child));
    const hidden = open === false && node.below < RANKS.ok && STATES[node.below];
    // A reference book, or a confined user's tree, may begin at a sub-book.
    const label = depth === 0 ? node.book : node.book.split("/").at(-1);
    yield { ...node, depth, open: open === true, hidden, label };
    yield* visible(shown, depth + 1);
  }
}

function found(text) {
  return overview.books
    .filter(({ book }) => book.toLowerCase().includes(text))
    .sort((a, b) => RANKS[a.state] - RANKS[b.state])
    .map((book) => ({ ...book, depth: 0, children: [], label: book.book }));
}

function twisty({ book, open, children }) {
  if (!children.length) return h("span.twisty");
  const attributes = { "data-action": "toggle", "data-book": book, "aria-expanded": `${open}` };
  return h("button.twisty", { ...attributes, "aria-label": `Books under ${book}` }, open ? "▾" : "▸");
}

function stateOf({ state, stale, limit }) {
  if (state !== "ok") return badge(state);
  if (stale) return badge("stale");
  return limit ? badge("ok") : h("span.muted", {}, "no limit");
}

function row(node) {
  const { book, limit, state, stale, hidden } = node;
  const select = { "data-action": "select", "data-book": book };
  return h(
    "div.book",
    { ...select, "aria-current": book === selected && "true" },
    h(
      "span.label",
      {},
      Array.from({ length: Math.min(node.depth, 6) }, () => h("span.indent")),
      twisty(node),
      h(
        "span.line.wrap",
        {},
        h("button.link", { ...select, title: book }, node.label),
        !node.open && node.children.length > 0 && h("span.muted", {}, `(${count(node.children.length)})`),
        hidden && badge(hidden, `${hidden} below`),
        state === "breach" && limit.unjudged && badge("unjudged"),
        stale && state !== "ok" && badge("stale"),
      ),
    ),
    h("span.number", {}, money(node.var)),
    overview.has_volatility && h("span.number.volatility", {}, times(node.volatility_ratio)),
    h("span.use", { title: limit?.name }, limit && [utilisationBar(limit), usedText(limit)]),
    stateOf(node),
  );
}

function draw() {
  const text = byId("search").value.trim().toLowerCase();
  const rows = text ? found(text) : [...visible(grow(), 0)];
  const volatility = overview.has_volatility && h("span.number", {}, "Vol.");
  const headings = [h("span", {}, "Book"), h("span.number", {}, "VaR"), volatility, h("span", {}, "Worst limit")];
  const about = `VaR: ${overview.method}, ${level(overview.confidence)}, in ${overview.currency}.`;
  byId("books").classList.toggle("with-volatility", overview.has_volatility);
  show(
    byId("books"),
    h("div.book.headings", {}, headings),
    rows.slice(0, most).map(row),
    rows.length > most && h("button.more", { "data-action": "more-books" }, `Show more (${count(rows.length - most)})`),
    note(rows.length ? about + (volatility ? " Vol.: volatility over its usual level." : "") : "No book matches."),
  );
}

export function showBooks(latest, book) {
  [overview, selected] = [latest, book];
  draw();
}

byId("search").addEventListener("input", draw);
onAction("more-books", () => {
  most += PAGE;
  draw();
});
onAction("toggle", ({ book }) => {
  toggled.set(book, ![...visible(grow(), 0)].find((node) => node.book === book).open);
  draw();
});
