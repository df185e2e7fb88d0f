"""The page's files, which ship in the package."""

from functools import partial
from importlib.resources import files

from aiohttp import web

# The system's MIME table may call JavaScript plain text, and a browser would then refuse the module.
_TYPES = {"html": "text/html", "css": "text/css", "js": "text/javascript", "svg": "image/svg+xml"}


async def _send(body: bytes, content_type: str, _: web.Request) -> web.Response:
    return web.Response(body=body, content_type=content_type, charset="utf-8")


def asset_routes() -> list[web.RouteDef]:
    """Returns a fixed route for each file, so that no request can name a path on the disk."""
    routes = []
    for file in (files("streamrisk.web.page") / "static").iterdir():
        if content_type := _TYPES.get(file.name.rpartition(".")[2]):
            path = "/" if file.name == "index.html" else f"/page/{file.name}"
            routes.append(web.get(path, partial(_send, file.read_bytes(), content_type)))
    return routes
