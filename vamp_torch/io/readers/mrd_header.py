"""The XML header of MRD and fastMRI files, read leniently: real ones often break the schema."""

import math
from dataclasses import dataclass
from xml.etree.ElementTree import Element, ParseError

from defusedxml import DefusedXmlException
from defusedxml.ElementTree import fromstring

from vamp_torch.errors import InputError
from vamp_torch.io.readers.guards import MAX_HEADER_BYTES, check_limit, damaged, non_cartesian, quoted


@dataclass(frozen=True)
class Header:
    """An element of the header. Paths into it ignore namespaces."""

    element: Element

    def text(self, path: str) -> str:
        return (self.element.findtext("/".join("{*}" + step for step in path.split("/"))) or "").strip()

    def number(self, path: str) -> float | None:
        try:
            value = float(self.text(path))
        except ValueError:
            return None
        return value if math.isfinite(value) and value >= 0 else None

    def triple(self, path: str) -> tuple[float, ...]:
        """x, y and z, each 0 where it is missing."""
        return tuple(self.number(f"{path}/{axis}") or 0.0 for axis in "xyz")

    def encoding(self, index: int) -> "Header":
        encodings = self.element.findall("{*}encoding")
        return Header(encodings[index] if index < len(encodings) else Element("encoding"))

    def require_cartesian(self) -> None:
        trajectory = self.text("trajectory")
        if trajectory.lower() not in ("", "cartesian"):
            raise non_cartesian(f"its trajectory is {quoted([trajectory])}")


def parse_header(xml: bytes) -> Header:
    check_limit(len(xml), MAX_HEADER_BYTES, "bytes of header")
    try:
        return Header(fromstring(xml.strip(b"\0 \t\r\n")))
    except DefusedXmlException as error:
        raise InputError(
            "The XML header declares entities, which are never expanded. Remove them."
        ) from error
    except ParseError as error:
        raise damaged(f"its XML header: {error}") from error
