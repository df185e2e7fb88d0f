// Small pieces that several panels share. A state always has a word and a shape beside its colour.

import { h } from "./dom.js";
import { inUnit, used } from "./format.js";

const BADGES = {
  breach: "▲ Breach",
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

export const againstLimit = ({ value, limit, unit }) => `${inUnit(value, unit)} of ${inUnit(limit, unit)}`;

// The bar runs on past the limit, so that a breach is seen to cross the line.
const FULL_BAR = 1.25;

export function utilisationBar({ utilisation, warn }, state) {
  const at = (ratio) => `${((100 * Math.max(0, Math.min(FULL_BAR, ratio))) / FULL_BAR).toFixed(1)}%`;
  return h(
    `svg.bar.${state}`,
    { role: "img", "aria-label": `${used(utilisation)} of the limit` },
    h("rect.track", { y: 3, height: 8, width: at(1), rx: 2 }),
    h("rect.fill", { y: 3, height: 8, width: at(utilisation ?? 0), rx: 2 }),
    h("line.warn-mark", { x1: at(warn), x2: at(warn), y1: 3, y2: 11 }),
    h("line.limit-mark", { x1: at(1), x2: at(1), y1: 0, y2: 14 }),
  );
}

/** A bar from zero to `amount`, on a scale that holds zero and all of `amounts`. */
export function amountBar(amount, amounts) {
  const low = Math.min(0, ...amounts);
  const range = Math.max(0, ...amounts) - low || 1;
  const at = (value) => `${((100 * value) / range).toFixed(1)}%`;
  const bar = { x: at(Math.min(0, amount) - low), width: at(Math.abs(amount)), y: 3, height: 8, rx: 2 };
  return h(`svg.bar.${amount < 0 ? "gain" : "loss"}`, { "aria-hidden": "true" }, h("rect.fill", bar));
}

/** The button that acknowledges a limit's warning or breach, or else who has done so. */
export function acknowledgement(limit) {
  if (limit.acknowledged) {
    const who = limit.acknowledged_by && ` by ${limit.acknowledged_by}`;
    const text = `✓ Acknowledged${who}${limit.comment && `: ${limit.comment}`}`;
    return h("span.acknowledged", { title: text }, text);
  }
  if (!limit.alert || !["breach", "warning"].includes(limit.state)) return null;
  const subject = `${limit.book}: ${limit.name}, in ${limit.state} at ${againstLimit(limit)}`;
  return h(
    "button",
    { "data-action": "acknowledge", "data-alert": limit.alert, "data-subject": subject },
    "Acknowledge",
  );
}
