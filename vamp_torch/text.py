"""Text that people have edited, in whichever form their editor saved it."""

import codecs
import json


def _as_latin_1(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeDecodeError)
    return error.object[error.start : error.end].decode("latin-1"), error.end


codecs.register_error("vamp_torch.latin-1", _as_latin_1)


def decode(content: bytes) -> str:
    """UTF-8, UTF-16 or UTF-32, with or without a byte-order mark. Any other bytes count as Latin-1."""
    return content.decode(json.detect_encoding(content), "vamp_torch.latin-1")
