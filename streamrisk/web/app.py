"""The web server: assembles the routes behind access control and error handling."""

import errno
import logging
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from functools import partial
from zoneinfo import ZoneInfo

from aiohttp import web

from streamrisk.model.errors import InputError
from streamrisk.model.settings import Settings
from streamrisk.web.api.analysis import Analysis
from streamrisk.web.api.approvals import ApprovalRoutes
from streamrisk.web.api.backtests import Backtests
from streamrisk.web.api.book_of_record import BookOfRecordRoutes
from streamrisk.web.api.figures import FigureRoutes
from streamrisk.web.api.logs import Logs, OutcomeNotes
from streamrisk.web.api.orders import OrderRoutes
from streamrisk.web.api.writes import WriteRoutes
from streamrisk.web.backend import Backend
from streamrisk.web.http.access import AccessControl, add_safety_headers
from streamrisk.web.http.callers import caller_of
from streamrisk.web.http.listening import access_warnings, server_tls
from streamrisk.web.http.replies import explain_errors, reply
from streamrisk.web.http.routes import register
from streamrisk.web.metrics.collector import Metrics
from streamrisk.web.page.assets import asset_routes
from streamrisk.web.page.detail import Detail
from streamrisk.web.page.push import Push
from streamrisk.web.page.sign_in import SignInRoutes, offer_sign_in

logger = logging.getLogger(__name__)

# Seconds that requests in flight get when the server stops.
_GRACE = 1.0


async def _alive(_: web.Request) -> web.Response:
    return reply({"status": "alive"})


async def _ready(backend: Backend, _: web.Request) -> web.Response:
    problems = backend.health().problems
    return reply({"status": "not ready" if problems else "ready", "problems": problems}, 503 if problems else 200)


async def _scrape(metrics: Metrics, _: web.Request) -> web.Response:
    body, content_type = await metrics.render()
    return web.Response(body=body, headers={"Content-Type": content_type})


async def _list_routes(request: web.Request) -> web.Response:
    routes = [(route.method, route.resource.canonical) for route in request.app.router.routes() if route.resource]
    return reply([f"{method} {path}" for method, path in routes if method != "HEAD" and path.startswith("/api/v1/")])


async def _describe_caller(request: web.Request) -> web.Response:
    return reply(caller_of(request).described())


def application(backend: Backend, settings: Settings, banner: str) -> web.Application:
    access = AccessControl(settings.server, settings.users)
    for warning in access_warnings(settings, access):
        logger.warning("%s", warning)
    app = web.Application(middlewares=[explain_errors, *([offer_sign_in] if settings.users else []), access.admit])
    app.on_response_prepare.append(add_safety_headers)
    comments, metrics = OutcomeNotes(backend), Metrics(backend, settings)
    push = Push(backend, settings, comments, banner)
    app.on_startup.append(lambda _: push.start())
    app.on_shutdown.append(lambda _: push.stop())
    app.on_cleanup.append(lambda _: metrics.close())
    register(
        app,
        [
            *FigureRoutes(backend).routes(),
            *BookOfRecordRoutes(backend).routes(),
            *Logs(backend, comments, ZoneInfo(settings.clock.timezone)).routes(),
            *OrderRoutes(backend).routes(),
            *Analysis(backend, settings).routes(),
            *Backtests(backend, settings.backtest.window).routes(),
            *WriteRoutes(backend, settings).routes(),
            *push.routes(),
            *Detail(backend, settings, comments).routes(),
            *asset_routes(),
            web.get("/api/v1", _list_routes),
            web.get("/metrics", partial(_scrape, metrics)),
            web.get("/healthz", _alive),
            web.get("/readyz", partial(_ready, backend)),
        ],
    )
    if access.authenticator:
        me = web.get("/api/v1/me", _describe_caller)
        register(app, [*ApprovalRoutes(backend).routes(), me, *SignInRoutes(access.authenticator).routes()])
    return app


def _cannot_listen(host: str, port: int, error: OSError) -> InputError:
    if error.errno == errno.EADDRINUSE:
        return InputError(f"Port {port} is in use. Stop what holds it, or choose another [server] port.", key="port")
    return InputError(f"Cannot listen on {host}, port {port}: {error.strerror}. Check [server].", key="host")


@asynccontextmanager
async def serve(backend: Backend, settings: Settings, *, banner: str = "") -> AsyncIterator[str]:
    """Yields the address, such as "http://127.0.0.1:9610". Port 0 takes a free one. The page shows `banner`."""
    host, port, tls = settings.server.host, settings.server.port, server_tls(settings.server)
    # Bodies are decompressed in `bodies`, where their size is bounded.
    runner = web.AppRunner(
        application(backend, settings, banner), access_log=None, auto_decompress=False, shutdown_timeout=_GRACE
    )
    await runner.setup()
    try:
        try:
            await web.TCPSite(runner, host, port, ssl_context=tls).start()
        except OSError as error:
            raise _cannot_listen(host, port, error) from None
        shown = {"": "127.0.0.1", "0.0.0.0": "127.0.0.1", "::": "::1"}.get(host, host)
        yield f"{'https' if tls else 'http'}://{f'[{shown}]' if ':' in shown else shown}:{runner.addresses[0][1]}"
    finally:
        await runner.cleanup()
