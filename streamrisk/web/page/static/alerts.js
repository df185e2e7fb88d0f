// The latest alerts, newest first.

import { byId, h, show } from "./dom.js";
import { price, second } from "./format.js";
import { acknowledgement, againstLimit, badge, bookLink, note } from "./marks.js";

const PROBLEMS = {
  exception: "Exception",
  stale: "Stale price",
  jump: "Price jump",
  "missing-bars": "Missing bars",
  "no-history": "No history",
};
const CAUSES = {
  trade: "a trade",
  positions: "new positions",
  "corporate-action": "a corporate action",
  close: "the close",
  start: "the start",
  limit: "a change of limit",
};
let alerts = [];

function mark(alert) {
  if (alert.problem === "zone") return badge(alert.zone);
  if (alert.kind === "limit" || alert.state === "resolved") return badge(alert.state);
  return badge("warning", `◆ ${PROBLEMS[alert.problem] ?? alert.problem}`);
}

function describe(alert) {
  if (alert.kind !== "limit") return alert.message;
  const cause = alert.cause === "tick" ? `${alert.symbol} at ${price(alert.price)}` : CAUSES[alert.cause];
  return `${alert.name}: ${againstLimit(alert)}, on ${cause}.`;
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
  const items = alerts.filter((alert) => (kind === "main" ? alert.main : alert.kind === kind)).map(item);
  show(byId("alerts"), items.length ? items : h("li", {}, note("None so far.")));
}

byId("alert-kind").addEventListener("change", () => showAlerts(alerts));
