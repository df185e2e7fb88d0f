"""Every format of the ticks topic, by its value of `kafka.format`. HTTP and standard input always carry JSON."""

from collections.abc import Mapping

from streamrisk.model.connections import TickFormat
from streamrisk.wire.codec import TickCodec
from streamrisk.wire.json_ticks import JSON_TICKS

CODECS: Mapping[TickFormat, TickCodec] = {"json": JSON_TICKS}
