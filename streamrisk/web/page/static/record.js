// The panel of the book of record: one of its lists at a time, with a search.

import { byId, h, onAction, show, table } from "./dom.js";
import { count, plural } from "./format.js";
import { note } from "./marks.js";
import { poller } from "./polling.js";
import { LISTS } from "./record-lists.js";

const PAGE = 100;
const MOST_SHOWN = 1000;
// The routes give no total and search for no part of a name, so the rows are counted and searched here.
const MOST_FETCHED = 10000;

let route = "positions";
let most = PAGE;
let book, rows, error;

function extent(list, found, text) {
  const shown = Math.min(most, found);
  const isCut = rows.length > MOST_FETCHED;
  if (isCut && !text) {
    const rest = count(MOST_FETCHED - shown);
    return `The ${list.order} ${plural(shown, list.noun)}. More than ${rest} are not shown: api/v1/${route} has all.`;
  }
  const total = `${found ? plural(found, list.noun) : `No ${list.noun}s`}${text && " found"}`;
  const among = isCut ? ` among the ${list.order} ${count(MOST_FETCHED)}. The rest were not searched` : "";
  return `${total}${among}.${found > shown ? ` ${count(found - shown)} not shown.` : ""}`;
}

function listing() {
  const list = LISTS[route];
  const text = byId("record-search").value.trim().toLowerCase();
  const matches = (row) => list.searched.some((field) => row[field]?.toLowerCase().includes(text));
  const found = rows.slice(0, MOST_FETCHED).filter(matches);
  const canGrow = found.length > most && most < MOST_SHOWN;
  return [
    found.length > 0 && table(list.headings, found.slice(0, most).map(list.cells)),
    h(
      "div.line.wrap",
      {},
      h("span", {}, extent(list, found.length, text)),
      canGrow && h("button", { "data-action": "more-records" }, "Show more"),
    ),
    note(list.scope(book)),
  ];
}

function draw() {
  const title = rows ? "✕ This list is not up to date. " : "✕ This list could not be read. ";
  show(byId("record-notice"), error && h("p.alarm.lost", {}, h("strong", {}, title), error));
  byId("record").className = error ? "outdated" : "";
  show(byId("record"), rows ? listing() : !error && note("Loading…"));
}

const poll = poller(byId("record-panel"), (answer) => {
  if (!answer) most = PAGE;
  error = answer?.error;
  if (!error) rows = answer?.rows;
  draw();
});

export function showRecordOf(selected) {
  book = selected;
  poll(`api/v1/${route}?${new URLSearchParams([...LISTS[route].filters(book), ["limit", MOST_FETCHED + 1]])}`);
}

onAction("record-list", ({ list }) => {
  route = list;
  for (const tab of byId("record-tabs").children) tab.setAttribute("aria-pressed", tab.dataset.list === list);
  showRecordOf(book);
});
onAction("more-records", () => {
  most += PAGE;
  draw();
});
byId("record-search").addEventListener("input", draw);
