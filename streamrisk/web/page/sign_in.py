"""Signing in on the page with a token. The form needs no other file, so all of the page itself can need a role."""

import base64
import hashlib
from html import escape
from urllib.parse import parse_qs

from aiohttp import web
from aiohttp.typedefs import Handler

from streamrisk.web.http.authentication import SESSION_SECONDS, Authenticator, cookie_name
from streamrisk.web.http.bodies import read_body
from streamrisk.web.http.replies import RefusedError, reply

_LONGEST_BODY = 4096
_STYLE = (
    ":root{color-scheme:light dark;font:15px/1.4 system-ui,sans-serif}"
    "form{display:grid;gap:12px;max-width:340px;margin:15vh auto;padding:0 16px}"
    "h1,p{margin:0}label{display:grid;gap:4px}input,button{padding:6px 10px;font:inherit}"
    "p{color:light-dark(#c4231c,#ff7168)}"
)
_POLICY = (
    f"default-src 'none'; style-src 'sha256-{base64.b64encode(hashlib.sha256(_STYLE.encode()).digest()).decode()}'; "
    "base-uri 'none'; form-action 'self'; frame-ancestors 'none'"
)
# Without an action the form posts to the page's own address, which keeps a linked selection and a proxy's prefix.
_FORM = """<!doctype html>
<html lang="en"><meta charset="utf-8"><meta name="viewport" content="width=device-width, initial-scale=1">
<title>Sign in · streamrisk</title><style>{style}</style>
<form method="post"><h1>streamrisk</h1>
<label>Your token <input name="token" type="password" required autofocus autocomplete="current-password"></label>
<p role="alert">{problem}</p><button>Sign in</button></form></html>
"""


@web.middleware
async def offer_sign_in(request: web.Request, handler: Handler) -> web.StreamResponse:
    """Whoever is refused the page gets the form in its place, with the same status."""
    try:
        return await handler(request)
    except RefusedError as error:
        if request.path != "/":
            raise
        is_first_visit = error.status == 401 and request.method != "POST"
        form = _FORM.format(style=_STYLE, problem="" if is_first_visit else escape(str(error)))
        headers = {**(error.headers or {}), "Content-Security-Policy": _POLICY}
        body = form.encode(errors="replace")
        return web.Response(body=body, status=error.status, content_type="text/html", charset="utf-8", headers=headers)


class SignInRoutes:
    def __init__(self, authenticator: Authenticator) -> None:
        self._authenticator = authenticator

    def routes(self) -> list[web.RouteDef]:
        return [web.post("/", self._sign_in), web.post("/page/sign-out", self._sign_out)]

    async def _sign_in(self, request: web.Request) -> web.Response:
        form = parse_qs((await read_body(request, _LONGEST_BODY)).decode(errors="replace"))
        if not (caller := self._authenticator.by_token(form.get("token", [""])[0].strip())):
            raise RefusedError(401, "That is no user's token. Paste the whole of it.", {"WWW-Authenticate": "Bearer"})
        caller.require_role("The page", "read")
        self._authenticator.end_session(request)
        response = web.Response(status=303, headers={"Location": "./"})
        # Lax lets a link in an alert open the page. No GET changes anything, and another site's posts are refused.
        response.set_cookie(
            cookie_name(request),
            self._authenticator.begin_session(caller),
            max_age=SESSION_SECONDS,
            httponly=True,
            samesite="Lax",
            secure=request.secure or request.headers.get("Origin", "").startswith("https:"),
        )
        return response

    async def _sign_out(self, request: web.Request) -> web.Response:
        self._authenticator.end_session(request)
        response = reply({})
        response.del_cookie(cookie_name(request))
        return response
