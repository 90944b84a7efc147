"""What a client sends to an MRD server: a configuration, a header, its parameters and the readouts."""

import json
from collections.abc import Iterator, Sequence
from contextlib import suppress
from io import BufferedReader
from itertools import chain
from typing import Any

from vamp_torch.errors import InputError
from vamp_torch.io.formats.mrd_header import Header
from vamp_torch.io.formats.mrd_stream.messages import (
    ACQUISITION,
    CONFIG_FILE,
    CONFIG_TEXT,
    HEADER,
    IMAGE,
    KINDS,
    TEXT,
    Message,
    Messages,
)
from vamp_torch.io.formats.mrd_stream.scans import NO_READOUTS, Readout, Slices, acquisitions
from vamp_torch.io.readouts.recording import Recording

_MOST_TEXT_BYTES = 2**20  # of a text that is read for its parameters


class Request:
    """Reads up to the first readout. A connection that has none has no `header`, and asks for nothing."""

    def __init__(self, file: BufferedReader, most_bytes: int) -> None:
        self.name = ""  # of the configuration
        self.parameters: dict[str, Any] = {}  # of the JSON text
        self.header: Header | None = None
        self.noise: Sequence[Readout] = ()  # its own, so far
        self._messages = Messages(file, most_bytes)
        if not (start := file.peek(2)[:2]):
            return
        if len(start) == 2 and (kind := int.from_bytes(start, "little")) not in KINDS:
            raise InputError(
                f"The connection starts with the unknown message {kind}. "
                "Send a scan with a client of MRD version 1."
            )
        rest = iter(self._messages)
        if opening := self._opening(rest):
            self.header, self._heads = acquisitions(chain(opening, rest))

    def header_parameters(self) -> dict[str, str]:
        listed = self.header.element.findall("{*}userParameters/*") if self.header else []
        return {each.text("name"): each.text("value") for each in map(Header, listed)}

    def slices(self, earlier_noise: Sequence[Readout]) -> Iterator[Recording]:
        """Each as soon as it is complete. A noise scan has none."""
        assert self.header is not None
        slices = Slices(self.header, earlier_noise)
        self.noise = slices.noise
        yield from slices.read(self._heads, self._messages)
        if not slices.given and not slices.noise:
            raise InputError(NO_READOUTS)

    def _opening(self, messages: Iterator[Message]) -> list[Message]:
        """The header and the first readout, or what came in their place."""
        opening, has_images = list[Message](), False
        for message in messages:
            has_images |= message.kind == IMAGE
            if message.kind in (CONFIG_FILE, CONFIG_TEXT, TEXT):
                text = self._messages.values() if message.kind == CONFIG_FILE else message.text
                self._read_text(text[:_MOST_TEXT_BYTES].partition(b"\0")[0], is_name=message.kind != TEXT)
            elif message.kind == HEADER and not opening:
                opening.append(message)
            elif message.kind in (HEADER, ACQUISITION):
                return [*opening, message]
        if has_images:
            raise InputError(NO_READOUTS)
        return []

    def _read_text(self, text: bytes, *, is_name: bool) -> None:
        """Any text is allowed, and most are not meant for us."""
        if is_name:
            self.name = text.decode(errors="replace").strip()
        with suppress(ValueError, RecursionError):
            content = json.loads(text)
            if isinstance(content, dict) and isinstance(content.get("parameters"), dict):
                self.parameters = content["parameters"]
