"""What every output says about how it was made."""

import json
from collections.abc import Mapping
from typing import Any

from vamp_torch._version import __version__
from vamp_torch.io.scan import Layout

FORMAT_VERSION = 1
SOFTWARE = "vamp-torch"

Record = dict[str, Any]


def make_record(layout: Layout, settings: Mapping[str, Any]) -> Record:
    return {
        "format_version": FORMAT_VERSION,
        "version": __version__,
        "stack": [int(size) for size in layout.stack],
        "stack_axes": list(layout.stack_axes),
        "settings": dict(settings),
    }


def encode(record: Record) -> bytes:
    """One line of ASCII, whatever the settings hold, so that no text can break out of its field."""
    return json.dumps(record).encode("ascii")
