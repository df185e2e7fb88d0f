// The latest alerts, newest first.

import { byId, h, show } from "./dom.js";
import { price, second } from "./format.js";
import { acknowledgement, againstLimit } from "./limits.js";
import { badge, bookLink, note } from "./marks.js";

const PROBLEMS = {
  exception: "Exception",
  stale: "Stale price",
  jump: "Price jump",
  "missing-bars": "Missing bars",
  "no-history": "No history",
  "unlisted-contract": "Contract without terms",
  expiring: "Expiring",
  expired: "Expired",
  "unusable-price": "Unusable price",
  disconnected: "Source disconnected",
  unserved: "Source lacks data",
  "ticks-dropped": "Ticks dropped",
  "peak-in-doubt": "Drawdown's peak in doubt",
  unapproved: "Limit loosened without approval",
  conflict: "Conflicting id",
  rejected: "Rejected",
  reconciliation: "Reconciliation break",
  "positions-unconfirmed": "Positions need confirming",
  "close-mismatch": "Closes disagree",
};
const CAUSES = {
  time: "the passing of time",
  trade: "a trade",
  positions: "new positions",
  "corporate-action": "a corporate action",
  close: "the close",
  start: "the start",
  limit: "a change of limit",
  data: "a change of files, instruments or closes",
};
let alerts = [];

const isUnjudged = (alert) => alert.problem === "limit-unjudged";

function mark(alert) {
  if (alert.superseded) return badge("ended", "✎ Superseded");
  if (alert.problem === "zone") return badge(alert.zone);
  if (alert.kind === "limit" || alert.state === "resolved") return badge(alert.state);
  if (isUnjudged(alert)) return badge("unjudged");
  return badge("warning", `◆ ${PROBLEMS[alert.problem] ?? alert.problem}`);
}

function limitFigure(alert) {
  if (alert.value != null) return againstLimit(alert);
  if (alert.state === "resolved") return "the limit no longer applies";
  return "the book has risk and its value is not above zero";
}

function describe(alert) {
  if (alert.superseded) return [h("s", {}, alert.message), " A close was restated. The backtest has the present P&L."];
  if (alert.kind !== "limit") return alert.message;
  const cause = alert.cause === "tick" ? `${alert.symbol} at ${price(alert.price)}` : CAUSES[alert.cause];
  const crossed = alert.crossed_at ? `, beyond it since ${second(alert.crossed_at)}` : "";
  const partial = alert.partial ? " Positions that cannot be valued are left out." : "";
  return `${alert.name}: ${limitFigure(alert)}, on ${cause}${crossed}.${partial}`;
}

function isOfKind(alert, kind) {
  return kind === "main" ? alert.main : alert.kind === kind || (kind === "limit" && isUnjudged(alert));
}

function item(alert) {
  const subject = alert.book ? bookLink(alert.book) : h("strong.name", {}, alert.symbol);
  return h(
    "li",
    {},
    h("div.line", {}, mark(alert), subject, h("time.muted", { datetime: alert.timestamp }, second(alert.timestamp))),
    h("div.line.text", {}, h("span", {}, describe(alert)), alert.status && acknowledgement(alert.status)),
  );
}

export function showAlerts(latest) {
  alerts = latest;
  const kind = byId("alert-kind").value;
  const items = alerts.filter((alert) => isOfKind(alert, kind)).map(item);
  show(byId("alerts"), items.length ? items : h("li", {}, note("None so far.")));
}

byId("alert-kind").addEventListener("change", () => showAlerts(alerts));
