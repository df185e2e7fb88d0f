"""JSON replies, and errors that say what to do."""

import logging
from collections.abc import Mapping

import msgspec
from aiohttp import web
from aiohttp.typedefs import Handler

from streamrisk.model.errors import ConflictError, InputError, did_you_mean
from streamrisk.web.backend import NotReadyError

logger = logging.getLogger(__name__)


class RefusedError(Exception):
    """A request that is rejected with a status other than 400."""

    def __init__(self, status: int, message: str, headers: Mapping[str, str] | None = None) -> None:
        super().__init__(message)
        self.status = status
        self.headers = headers


def reply(content: object, status: int = 200, headers: Mapping[str, str] | None = None) -> web.Response:
    return web.Response(
        body=msgspec.json.encode(content), status=status, headers=headers, content_type="application/json"
    )


def next_page(request: web.Request, cursor: str) -> dict[str, str]:
    """Returns the headers that point to the next page of a list."""
    return {"X-Next-Cursor": cursor, "Link": f'<{request.rel_url.update_query(cursor=cursor)}>; rel="next"'}


def _error(status: int, message: str, headers: Mapping[str, str] | None = None) -> web.Response:
    # The message may quote a request that was not UTF-8.
    return reply({"error": message.encode(errors="replace").decode()}, status, headers)


@web.middleware
async def explain_errors(request: web.Request, handler: Handler) -> web.StreamResponse:
    """Every failure becomes `{"error": ...}`."""
    try:
        return await handler(request)
    except ConflictError as error:
        return _error(409, str(error))
    except InputError as error:
        return _error(400, str(error))
    except RefusedError as error:
        return _error(error.status, str(error), error.headers)
    except NotReadyError as error:
        return _error(503, f"{str(error).rstrip('.')}. Nothing was acknowledged: try again.", {"Retry-After": "1"})
    except web.HTTPNotFound:
        routes = [resource.canonical for resource in request.app.router.resources()]
        path = request.path[:200]
        return _error(404, f"There is no route {path}.{did_you_mean(path, routes)} GET /api/v1 lists the routes.")
    except web.HTTPMethodNotAllowed as error:
        allowed = sorted(error.allowed_methods)
        message = f"{request.path} does not take {request.method}. Use {' or '.join(allowed)}."
        return _error(405, message, {"Allow": ", ".join(allowed)})
    except (web.HTTPException, ConnectionError):
        raise
    except Exception:
        logger.exception("%s %s failed", request.method, request.rel_url.raw_path)
        return _error(500, "The monitor failed on this request. Its log has the details.")
