// The top of the page: whether the figures can be trusted.

import { byId, h, show } from "./dom.js";
import { count, full, plural, span } from "./format.js";

const named = ({ count, first }) =>
  first.join(", ") + (count > first.length ? ` and ${count - first.length} more` : "");

const alarm = (kind, title, text) => h(`p.alarm.${kind}`, {}, h("strong", {}, title), " ", text);

const sourceProblems = (overview, problem) =>
  Object.values(overview?.sources ?? {}).flatMap((source) => source.problems[problem] ?? []);

function feedAlarms(overview, pulse) {
  const { stale, held_back: held } = overview;
  const silent = pulse?.silent && overview.market_open;
  return [
    ...sourceProblems(overview, "disconnected").map((text) => alarm("lost", "✕ Source disconnected.", text)),
    ...sourceProblems(overview, "unserved").map((text) => alarm("stale", "◷ Source lacks data.", text)),
    silent && alarm("stale", `◷ No tick for ${span(pulse.quiet)}.`, "Figures rest on old prices. Check the feed."),
    stale.count > 0 &&
      alarm("stale", `◷ ${plural(stale.count, "stale price")}:`, `${named(stale)}. Books that hold them are marked.`),
    overview.stale_books > 0 &&
      alarm("stale", `◷ Stale prices in ${plural(overview.stale_books, "book")}.`, "Those books are marked."),
    held.count > 0 && alarm("stale", "◷ Price jump held back:", `${named(held)}. A further tick must confirm it.`),
  ];
}

function title(overview, frozen) {
  if (frozen) return "NOT LIVE";
  const { breach, warning } = overview?.states ?? {};
  const urgent = [breach && `${breach} in breach`, overview?.unjudged && `${overview.unjudged} unjudged`];
  if (urgent.some(Boolean)) return urgent.filter(Boolean).join(", ");
  if (sourceProblems(overview, "disconnected").length > 0) return "Source disconnected";
  const isStale = overview?.stale.count || overview?.stale_books;
  return warning ? `${warning} in warning` : isStale ? "Stale prices" : "Live";
}

/** `lostAt` is the time of the last sign of life, or null while the connection holds. */
export function showStatus({ overview, pulse, lostAt }) {
  const problems = pulse?.problems ?? [];
  const frozen = lostAt != null || problems.length > 0;
  document.body.classList.toggle("frozen", frozen);
  document.title = `${title(overview, frozen)} · streamrisk`;

  const feed = sourceProblems(overview, "disconnected").length > 0 ? ["lost", "✕ Source down"] : ["live", "● Live"];
  const [state, word] = lostAt != null ? ["lost", "✕ Disconnected"] : frozen ? ["lost", "✕ Not ready"] : feed;
  byId("connection").className = state;
  show(byId("connection"), word);
  show(byId("banner"), pulse?.banner);
  if (overview) {
    const rejected = overview.rejected > 0 && ` · ${count(overview.rejected)} rejected`;
    show(
      byId("clock"),
      h("strong", {}, overview.clock ? `${full(overview.clock)} UTC` : "No tick yet"),
      h("span.counts", {}, ` · ${plural(overview.ticks, "tick")}`, rejected),
    );
  }

  if (lostAt != null) {
    // A time, not an age: a screen reader announces every change of this text.
    const since = new Date(lostAt).toLocaleTimeString();
    show(
      byId("alarms"),
      alarm("lost", "✕ Connection lost.", `Nothing here has been updated since ${since}. Reconnecting…`),
    );
  } else {
    const notReady = frozen && alarm("lost", "✕ The monitor is not ready, and figures may be old.", problems.join(" "));
    show(byId("alarms"), notReady, overview && feedAlarms(overview, pulse));
  }
}
