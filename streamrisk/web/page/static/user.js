// Who is signed in. On a monitor without named users, nobody is.

import { request } from "./connection.js";
import { byId, h, onAction, show } from "./dom.js";

let user;

export const signedIn = () => user;

export const mayDecide = () => !user || user.roles.includes("manage-limits");

export function showUser(pushed) {
  user = pushed;
  byId("user").hidden = !user;
  document.body.classList.toggle("cannot-decide", !mayDecide());
  if (!user) return;
  const books = user.books && ` · ${user.books.join(", ")}`;
  show(byId("user"), user.name, books, user.session && h("button", { "data-action": "sign-out" }, "Sign out"));
}

/** A stream that fails does not say why. If the session has ended, a reload leads to the form for signing in. */
export function checkSession() {
  if (user) request("api/v1/me").catch((error) => [401, 403].includes(error.status) && location.reload());
}

onAction("sign-out", () => request("page/sign-out", {}).then(() => location.reload(), checkSession));
