// Small pieces that several panels share. A state always has a word and a shape beside its colour.

import { h } from "./dom.js";

const BADGES = {
  breach: "▲ Breach",
  unjudged: "? Unjudged",
  warning: "◆ Warning",
  unknown: "? No figure",
  ok: "✓ OK",
  resolved: "✓ Resolved",
  stale: "◷ Stale",
  green: "● Green",
  amber: "◆ Amber",
  red: "▲ Red",
};

export const badge = (state, text = BADGES[state]) => h(`span.badge.${state}`, {}, text);

export const note = (...content) => h("p.muted", {}, content);

export const bookLink = (book) => h("button.link.path", { "data-action": "select", "data-book": book }, book);

/** A bar from zero to `amount`, on a scale that holds zero and all of `amounts`. */
export function amountBar(amount, amounts) {
  const low = Math.min(0, ...amounts);
  const range = Math.max(0, ...amounts) - low || 1;
  const at = (value) => `${((100 * value) / range).toFixed(1)}%`;
  const bar = { x: at(Math.min(0, amount) - low), width: at(Math.abs(amount)), y: 3, height: 8, rx: 2 };
  return h(`svg.bar.${amount < 0 ? "gain" : "loss"}`, { "aria-hidden": "true" }, h("rect.fill", bar));
}
