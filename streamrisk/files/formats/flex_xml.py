"""Reads the XML of an Interactive Brokers Flex query, as rows in the form of that broker's CSV statements."""

import codecs
from collections.abc import Iterator
from typing import NoReturn
from xml.parsers import expat

from streamrisk.files.grids.grid import Grid, Line, tidy
from streamrisk.files.grids.sources import Source
from streamrisk.model.errors import InputError

_LONGEST_TAG = 1 << 24  # characters, as for a line of text
_DEEPEST = 100


class FlexGrid(Grid):
    """Each element with attributes is a row "NAME,Data,...". A row "NAME,Header,..." comes first when they change."""

    decimal = "."

    def __init__(self, source: Source, encoding: str) -> None:
        super().__init__(source.name, source.stem, "XML")
        self._source = source
        self._encoding = encoding

    def rows(self) -> Iterator[Line]:
        parser, decoder = expat.ParserCreate("utf-8"), codecs.getincrementaldecoder(self._encoding)("replace")
        found: list[Line] = []
        header: list[str] = []
        depth = unparsed = 0
        skipped: int | None = None  # the blank lines at the start, which XML does not allow

        def refuse(message: str) -> NoReturn:
            raise InputError(message, self.place(parser.CurrentLineNumber + (skipped or 0)))

        def start(name: str, attributes: dict[str, str]) -> None:
            nonlocal header, depth, unparsed
            depth, unparsed = depth + 1, 0
            if depth > _DEEPEST:
                refuse(f"Elements are nested more than {_DEEPEST} deep. Download the file again.")
            if attributes and header != (names := [name, "Header", *attributes]):
                found.append(Line(0, header := names))
            if attributes:
                line = parser.CurrentLineNumber + (skipped or 0)
                found.append(Line(line, [name, "Data", *map(tidy, attributes.values())]))

        def end(_: str) -> None:
            nonlocal depth
            depth -= 1

        parser.StartElementHandler, parser.EndElementHandler = start, end
        # Entities can be declared only in a DOCTYPE, so none is ever expanded or fetched.
        parser.StartDoctypeDeclHandler = lambda *_: refuse("A DOCTYPE is not read. Remove it, with its entities.")
        try:
            for text in map(decoder.decode, self._source.pieces()):
                if skipped is None:
                    body = text.lstrip("\ufeff \t\r\n")
                    text, skipped = body, text.count("\n", 0, len(text) - len(body))
                if (unparsed := unparsed + len(text)) > _LONGEST_TAG:
                    refuse(f"An element is longer than {_LONGEST_TAG:,} characters. Download the file again.")
                parser.Parse(text.rstrip("\x1a\0"))
                yield from found
                found.clear()
            parser.Parse("", True)
        except expat.ExpatError as error:
            refuse(f"This XML is damaged or cut short ({expat.ErrorString(error.code)}). Download it again.")
        yield from found
