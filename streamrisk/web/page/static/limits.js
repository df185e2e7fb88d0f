// How a limit reads in every panel. One that has lost its figure never looks fine, whatever its last state was.

import { h } from "./dom.js";
import { inUnit, plural, second, used } from "./format.js";
import { badge, note } from "./marks.js";

// The bar runs on past the limit, so that a breach is seen to cross the line.
const FULL_BAR = 1.25;

/** `shown_state` in book_summary.py is the same rule. */
export const shownState = ({ state, unjudged }) => (unjudged && state !== "breach" ? "unjudged" : state);

/** A limit on a share of value is in breach, with no figure, when its book has risk and no value above zero. */
const isBreachWithoutValue = ({ state, value, unjudged }) => state === "breach" && value == null && !unjudged;

/** The ratio of the figure to the limit. For an unjudged limit it is that of the partial figure, if there is one. */
export function utilisation(limit) {
  if (isBreachWithoutValue(limit)) return Infinity;
  const figure = limit.unjudged ? limit.partial_value : limit.value;
  return figure == null ? null : figure / limit.limit;
}

/** A partial figure gives no percentage, because a low one would read as headroom. */
export const usedText = (limit) => (isBreachWithoutValue(limit) ? "Over" : used(limit.utilisation));

/** Takes a limit's status or an alert. */
export function againstLimit(limit) {
  const amount = inUnit(limit.limit, limit.unit);
  const partial = limit.partial ? limit.value : limit.partial_value;
  if (partial != null) return `${inUnit(partial, limit.unit)} (partial) of ${amount}`;
  if (limit.value != null) return `${inUnit(limit.value, limit.unit)} of ${amount}`;
  return `no figure, limit ${amount}${limit.unit === "share" ? " of value" : ""}`;
}

/** Why a limit's status has no whole figure, or null if it has one. */
export function whyNoFigure(limit) {
  if (isBreachWithoutValue(limit)) return "The book has risk, and its value is not above zero.";
  if (!limit.unavailable) return null;
  const partial = limit.partial_value == null ? "" : " The partial figure leaves out what cannot be valued.";
  return limit.unavailable.detail + partial;
}

/** How long a breach has lasted, and a crossing that has yet to last for the limit's `persist`. */
export const durationNotes = ({ days_in_breach: days, pending, crossed_at: crossed, persist }) => [
  days > 0 && note(`${plural(days, "trading day")} in breach`),
  pending && note(`Beyond the ${pending} level since ${second(crossed)}. It alerts after ${persist}.`),
];

/** The button that measures a drawdown from the present P&L. */
export function drawdownReset(limit) {
  if (limit.measure !== "drawdown") return null;
  const subject = `${limit.book}: ${limit.name}, ${againstLimit(limit)}`;
  const data = { "data-rule": limit.rule, "data-book": limit.book, "data-subject": subject };
  return h("button", { "data-action": "reset-drawdown", ...data }, "Reset");
}

/** An unjudged limit also shows the warning or breach that it is in. */
export const stateBadges = ({ state, unjudged }) =>
  h("span.badges", {}, !(unjudged && state === "ok") && badge(state), unjudged && badge("unjudged"));

export function utilisationBar(limit) {
  const at = (ratio) => `${((100 * Math.max(0, Math.min(FULL_BAR, ratio))) / FULL_BAR).toFixed(1)}%`;
  const label = limit.value == null ? againstLimit(limit) : `${used(limit.utilisation)} of the limit`;
  return h(
    `svg.bar.${shownState(limit)}${limit.unjudged ? ".partial" : ""}`,
    { role: "img", "aria-label": label },
    h("rect.track", { y: 3, height: 8, width: at(1), rx: 2 }),
    h("rect.fill", { y: 3, height: 8, width: at(utilisation(limit) ?? 0), rx: 2 }),
    h("line.warn-mark", { x1: at(limit.warn), x2: at(limit.warn), y1: 3, y2: 11 }),
    h("line.limit-mark", { x1: at(1), x2: at(1), y1: 0, y2: 14 }),
  );
}

/** The button that acknowledges a limit's warning or breach, or else who has done so. */
export function acknowledgement(limit) {
  if (limit.acknowledged) {
    const who = limit.acknowledged_by && ` by ${limit.acknowledged_by}`;
    const text = `✓ Acknowledged${who}${limit.comment && `: ${limit.comment}`}`;
    return h("span.acknowledged", { title: text }, text);
  }
  if (!limit.alert || !["breach", "warning"].includes(limit.state)) return null;
  const subject = `${limit.book}: ${limit.name}, in ${limit.state}: ${againstLimit(limit)}`;
  return h(
    "button",
    { "data-action": "acknowledge", "data-alert": limit.alert, "data-subject": subject },
    "Acknowledge",
  );
}
