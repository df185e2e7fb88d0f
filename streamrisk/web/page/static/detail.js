// The panels of the selected book.

import { showBacktest } from "./backtest.js";
import { showDistribution, showTrail } from "./charts.js";
import { byId, h, show, table } from "./dom.js";
import { count, level, money, plural, quantity, share, short, signed, times } from "./format.js";
import {
  againstLimit,
  drawdownReset,
  durationNotes,
  stateBadges,
  usedText,
  utilisationBar,
  whyNoFigure,
} from "./limits.js";
import { amountBar, badge, note } from "./marks.js";

const zoneOf = ({ zones }, row) =>
  zones.find((zone) => zone.method === row.method && zone.confidence === row.confidence);

function showChoices(id, { risk, chosen }, label) {
  const values = [...new Set(risk.map((row) => row[id]))];
  show(
    byId(id),
    values.map((value) => h("option", { value }, label(value))),
  );
  // While the list is open, the reader's choice stands.
  if (document.activeElement !== byId(id)) byId(id).value = chosen[id];
}

function showTiles(detail, currency) {
  const { chosen, book } = detail;
  const zone = zoneOf(detail, chosen);
  const tile = (name, figure, remark) =>
    h("div", {}, h("dt", {}, name), h("dd.big", {}, figure), h("dd.muted", {}, remark));
  const ofValue = (ratio) => ratio != null && `${share(ratio)} of value`;
  const horizon = chosen.horizon > 1 ? `, ${chosen.horizon} bars` : "";
  show(
    byId("tiles"),
    tile(`VaR ${level(chosen.confidence)}${horizon}, ${currency}`, money(chosen.var), ofValue(chosen.var_share)),
    tile("Expected shortfall", money(chosen.es), ofValue(chosen.es_share)),
    detail.risk.some((row) => row.method === "adaptive") &&
      tile("Volatility", times(book.volatility_ratio), `the usual ${short(book.usual_volatility)}`),
    tile("P&L since the close", signed(book.loss == null ? null : -book.loss), `value ${money(book.value)}`),
    tile("Gross exposure", money(book.gross), `net ${money(book.net)}`),
    tile(
      "Backtest zone",
      zone?.zone ? badge(zone.zone) : "n/a",
      zone && `${plural(zone.exceptions, "exception")} in ${count(zone.observations)}`,
    ),
  );
}

function notices({ chosen, book, error }) {
  return [
    error && h("p.alarm.lost", {}, h("strong", {}, "✕ The greyed panels are not up to date. "), error),
    chosen.unavailable && h("p.alarm.stale", {}, h("strong", {}, "? No figure. "), chosen.unavailable.detail),
    book.stale && h("p.alarm.stale", {}, h("strong", {}, "◷ Stale. "), "This book holds a price that has gone quiet."),
    !chosen.unavailable &&
      (chosen.coverage ?? 1) < 0.9995 &&
      h("p.alarm.stale", {}, `These figures cover only ${share(chosen.coverage)} of the gross exposure.`),
  ];
}

function methods(detail) {
  const { chosen, change } = detail;
  const rows = detail.risk.filter((row) => row.confidence === chosen.confidence);
  const cells = (row) => {
    const zone = zoneOf(detail, row);
    const choose = {
      "data-action": "method",
      "data-method": row.method,
      "aria-current": row.method === chosen.method && "true",
    };
    return [
      [h("button.link", choose, row.method), row.unavailable && note(row.unavailable.detail)],
      money(row.var),
      money(row.es),
      zone?.zone ? [badge(zone.zone), ` ${zone.exceptions}`] : "n/a",
    ];
  };
  return [
    table(["Method", ">VaR", ">ES", "Exceptions"], rows.map(cells)),
    change?.prices != null && explanation(change),
  ];
}

/** It names both ends, because it may be older than the figures beside it. */
function explanation(change) {
  const volatility = change.method === "adaptive" ? `volatility ${signed(change.volatility)}, ` : "";
  const parts = `prices ${signed(change.prices)}, trades ${signed(change.trades)}, window ${signed(change.roll)}`;
  return note(`From ${money(change.previous)} before the last close to ${money(change.var)}: ${volatility}${parts}.`);
}

function contributors({ contributors: parts, positions }) {
  if (!parts.length) return note("No contributions to show.");
  const amounts = parts.map((part) => part.contribution);
  const cells = (part) => [
    h("span.name", { title: part.symbol }, part.symbol),
    quantity(part.quantity),
    amountBar(part.contribution, amounts),
    money(part.contribution),
    share(part.share),
  ];
  const which = positions > parts.length ? `The largest ${parts.length} of ${count(positions)} positions. ` : "";
  return [
    table(["Symbol", ">Quantity", "", ">To ES", ">Share"], parts.map(cells)),
    note(which, "A hedge is negative."),
  ];
}

function limits({ limits: own, stress }) {
  const limitCells = (limit) => [
    [
      limit.name,
      note(againstLimit(limit)),
      limit.value == null && note(whyNoFigure(limit)),
      durationNotes(limit),
      drawdownReset(limit),
    ],
    utilisationBar(limit),
    usedText(limit),
    stateBadges(limit),
  ];
  const stressCells = (row) => [
    [row.scenario, row.unavailable && note(row.unavailable.detail)],
    signed(row.loss == null ? null : -row.loss),
  ];
  return [
    own.length ? table(["Limit", "", ">Used", "State"], own.map(limitCells)) : note("This book has no limit."),
    stress.length > 0 && table(["Stress scenario", ">P&L"], stress.map(stressCells)),
  ];
}

/** `figures` are pushed. Until their `analysis` has come, the panels that need it are greyed out. */
export function showDetail(figures, analysis, currency) {
  const analysed = Boolean(analysis && !analysis.error);
  const detail = { ...figures, ...analysis };
  byId("detail").className = [detail.book.stale && "stale", !analysed && "unanalysed"].filter(Boolean).join(" ");
  show(byId("book-name"), detail.book.book);
  show(byId("book-notice"), notices(detail));
  showChoices("method", detail, String);
  showChoices("confidence", detail, level);
  showTiles(detail, currency);
  showTrail(byId("trail"), detail);
  show(byId("methods"), methods(detail));
  show(byId("limits"), limits(detail));
  if (!analysed) return;
  showDistribution(byId("distribution"), detail);
  show(byId("contributors"), contributors(detail));
  showBacktest(byId("backtest"), detail, zoneOf(detail, detail.chosen));
  show(
    byId("symbols"),
    [...detail.symbols].sort().map((value) => h("option", { value })),
  );
}

export function showNoSuchBook(book) {
  byId("detail").className = "missing";
  show(byId("book-name"), book);
  show(byId("book-notice"), h("p.alarm.stale", {}, "There is no such book. Select one from the list."));
}
