// The first thing seen: the verdict, and the limits that are worst off.

import { byId, h, onAction, show } from "./dom.js";
import { count, level, minute, plural } from "./format.js";
import {
  acknowledgement,
  againstLimit,
  durationNotes,
  shownState,
  stateBadges,
  usedText,
  utilisationBar,
  whyNoFigure,
} from "./limits.js";
import { badge, bookLink, note } from "./marks.js";

const CARDS = 4;
let overview;
let expanded = false;

function verdict() {
  const { breach = 0, warning = 0, ok = 0 } = overview.states;
  const { unjudged } = overview;
  const inBreach = `▲ ${plural(breach, "limit")} in breach`;
  if (breach) return ["breach", unjudged ? `${inBreach} · ${count(unjudged)} cannot be judged` : inBreach];
  if (unjudged) return ["unjudged", `? ${plural(unjudged, "limit")} cannot be judged`];
  if (warning) return ["warning", `◆ ${plural(warning, "limit")} in warning`];
  if (!ok) return ["unknown", "No limits are set"];
  const isStale = overview.stale.count || overview.stale_books;
  return isStale ? ["unknown", "◷ Within limits, on stale prices"] : ["ok", "✓ Within all limits"];
}

function facts(worst) {
  const { warning = 0, ok = 0 } = overview.states;
  return [
    worst !== "warning" && warning && `${count(warning)} in warning`,
    ok && `${count(ok)} OK`,
    overview.unacknowledged && `${count(overview.unacknowledged)} not acknowledged`,
    overview.unavailable && `${plural(overview.unavailable, "book")} without VaR`,
    overview.red && `${overview.method} ${level(overview.confidence)} VaR is in the red zone for ${plural(overview.red, "book")}`,
    overview.observations < overview.window && `warming up: ${count(overview.observations)} of ${count(overview.window)} bars`,
  ].filter(Boolean);
}

function card(limit) {
  const since = limit.since && limit.state !== "ok" ? `since ${minute(limit.since)}` : "";
  const why = whyNoFigure(limit);
  return h(
    `article.card.${shownState(limit)}`,
    {},
    h("div.line", {}, bookLink(limit.book), stateBadges(limit)),
    h("div.line", {}, h("span.muted.name", {}, limit.name), h("span.figures", {}, againstLimit(limit))),
    h(
      "div.line",
      {},
      h("strong.big", {}, usedText(limit)),
      utilisationBar(limit),
      limit.stale && badge("stale"),
    ),
    why && note(why),
    durationNotes(limit),
    h(
      "div.line.last",
      {},
      !limit.acknowledged && h("span.muted.name", {}, since),
      limit.raised_until && h("span.muted.name", {}, `raised until ${minute(limit.raised_until)}`),
      acknowledgement(limit),
    ),
  );
}

export function showAttention(latest) {
  overview = latest;
  const [worst, sentence] = verdict();
  const troubled = overview.urgent.filter((limit) => shownState(limit) !== "ok").length;
  const more = expanded ? `Show the worst ${CARDS}` : `Show the worst ${troubled}`;
  show(
    byId("attention"),
    h(
      `div.verdict.${worst}`,
      {},
      h("h1", {}, sentence),
      h("span.facts", {}, facts(worst).join(" · ")),
      troubled > CARDS && h("button.link", { "data-action": "expand" }, more),
    ),
    h("div.cards", {}, overview.urgent.slice(0, expanded ? Math.max(CARDS, troubled) : CARDS).map(card)),
  );
}

onAction("expand", () => {
  expanded = !expanded;
  showAttention(overview);
});
