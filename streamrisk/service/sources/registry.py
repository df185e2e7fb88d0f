"""Every kind of tick source."""

from collections.abc import Callable, Iterable, Sequence
from functools import partial

from streamrisk.model.settings import Settings
from streamrisk.service.sources.feeds import run_feeds
from streamrisk.service.sources.source import TickSource
from streamrisk.service.sources.stdin import stdin_sources


def _feeds(settings: Settings) -> list[TickSource]:
    """It runs even without `[[sources]]`, to resolve the alerts of one that has been removed."""
    return [partial(run_feeds, sources=settings.sources)]


# Each function returns the sources of its kind that the settings or the environment ask for.
SOURCES: Sequence[Callable[[Settings], Iterable[TickSource]]] = (stdin_sources, _feeds)


def sources_of(settings: Settings) -> list[TickSource]:
    return [source for kind in SOURCES for source in kind(settings)]
