// The dialog for what goes into the audit log: an acknowledgement, a comment, a drawdown's reset, or the answer to a request.

import { request } from "./connection.js";
import { byId, onAction, show } from "./dom.js";
import { checkSession, signedIn } from "./user.js";

const dialog = byId("decision");
const form = dialog.querySelector("form");
let pending;

function open(title, subject, route, fields, button = "Save to the audit log") {
  // One id for each opening, so that pressing Save again after a lost reply counts once.
  const id = [...crypto.getRandomValues(new Uint32Array(4))].map((part) => part.toString(16)).join("-");
  pending = { route, fields: { ...fields, id } };
  show(byId("decision-title"), title);
  show(byId("decision-subject"), subject);
  show(byId("decision-error"));
  show(byId("decision-save"), button);
  byId("name-field").hidden = Boolean(signedIn());
  form.elements.comment.value = "";
  form.elements.comment.required = route === "comments";
  dialog.showModal();
}

// The name and the token stay in their fields while the page is open, and are stored nowhere.
form.addEventListener("submit", async (event) => {
  event.preventDefault();
  const { user, comment, token } = Object.fromEntries(new FormData(form));
  try {
    await request(`api/v1/${pending.route}`, { ...pending.fields, user, comment }, token.trim());
    dialog.close();
    document.dispatchEvent(new Event("decided"));
  } catch (error) {
    if (error.status === 401 && signedIn()) return checkSession();
    if (error.status === 401) byId("token-field").hidden = false;
    show(byId("decision-error"), error.status === 401 ? "Enter the monitor’s token, and save again." : error.message);
  }
});

onAction("acknowledge", ({ alert, subject }) => open("Acknowledge", subject, "acknowledge", { alert }));
onAction("comment", ({ book, date, subject }) => open("Comment on an exception", subject, "comments", { book, date }));
onAction("settle", ({ verb, request, subject }) =>
  open(`${verb} this change`, subject, `approvals/${verb.toLowerCase()}`, { request }, `${verb} the change`),
);
onAction("reset-drawdown", ({ rule, book, subject }) =>
  open("Reset the drawdown", subject, "limits/reset-drawdown", { rule, book }),
);
onAction("cancel", () => dialog.close());
