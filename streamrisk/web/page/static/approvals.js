// The changes of limits that wait for a second user.

import { byId, h, show, table } from "./dom.js";
import { full } from "./format.js";
import { note } from "./marks.js";
import { mayDecide, signedIn } from "./user.js";

function buttons(row) {
  const user = signedIn();
  if (!user || !mayDecide()) return null;
  const verbs = row.user === user.name ? ["Withdraw"] : row.outdated ? ["Reject"] : ["Approve", "Reject"];
  const subject = `${row.user} asks, for ${row.books.join(", ") || "the firm"}: ${row.detail}. ${row.rule ?? ""}`;
  const button = (verb) =>
    h("button", { "data-action": "settle", "data-verb": verb, "data-request": row.id, "data-subject": subject }, verb);
  return h("div.buttons", {}, verbs.map(button));
}

const cells = (row) => [
  [row.books.join(", "), row.rule && note(row.rule)],
  [row.detail, row.outdated && h("p.error", {}, "The limit has changed since, so this cannot be approved.")],
  [row.user, note(`${full(row.timestamp)} UTC`)],
  row.comment,
  buttons(row),
];

export function showApprovals(rows) {
  byId("approvals-panel").hidden = rows.length === 0;
  const headings = ["Limit", "Change", "Requested by", "Comment", ""];
  show(byId("approvals"), rows.length > 0 && table(headings, rows.map(cells)));
}
