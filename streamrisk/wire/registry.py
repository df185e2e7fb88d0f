"""Every format of the ticks topic, by its value of `kafka.format`. HTTP and standard input always carry JSON."""

from collections.abc import Mapping

from streamrisk.model.connections import KafkaSettings, TickFormat, TradesSettings
from streamrisk.model.settings import Settings
from streamrisk.wire.codec import TickCodec
from streamrisk.wire.mapping.trades import TradeDecoder
from streamrisk.wire.schemas.formats import binary_format
from streamrisk.wire.topic_ticks import JSON_TICKS, SCHEMA_TICKS

CODECS: Mapping[TickFormat, TickCodec] = {"json": JSON_TICKS, "avro": SCHEMA_TICKS, "protobuf": SCHEMA_TICKS}


def trade_decoder(settings: Settings, kafka: KafkaSettings, topic: TradesSettings) -> TradeDecoder:
    return TradeDecoder(settings, topic, None if topic.format == "json" else binary_format(kafka, topic))
