"""What a client may choose. Each value is looked up in a fixed list, so none can name a file."""

from contextlib import suppress
from typing import Any

from vamp_torch.errors import InputError
from vamp_torch.io.formats.mrd_stream.request import Request
from vamp_torch.io.guards import quoted
from vamp_torch.settings.presets import PRESETS

_SWITCH = {"true": True, "false": False, "1": True, "0": False}
_OFFERED: dict[str, dict[str, Any]] = {
    "preset": {name: name for name in PRESETS},
    "frames": {"joint": "joint", "alone": "alone"},
    "noise_reduction": {f"{step / 10:g}": step / 10 for step in range(11)},
    "intensity_correction": _SWITCH,
    "phase": _SWITCH,
    "BitsStored": {str(bits): bits for bits in range(8, 17)},
}
_OF_OTHER_SERVERS = ("config", "customconfig")  # which their clients send unasked


def choices_of(request: Request) -> tuple[dict[str, Any], list[str]]:
    """With any warnings. The JSON text overrides the header, and that the configuration's name."""
    asked: dict[str, Any] = {"preset": request.name} if request.name in PRESETS else {}
    for parameters in (request.header_parameters(), request.parameters):
        asked |= {name.replace("-", "_"): value for name, value in parameters.items() if value != ""}
    chosen = {name: _looked_up(name, value) for name, value in asked.items() if name in _OFFERED}
    # A header is full of parameters that are meant for others.
    known = (*_OFFERED, *_OF_OTHER_SERVERS)
    ignored = [
        name for name, value in request.parameters.items() if value and name.replace("-", "_") not in known
    ]
    warning = f"These parameters are ignored: {quoted(ignored)}. A client may choose {', '.join(_OFFERED)}."
    return chosen, [warning] if ignored else []


def _looked_up(name: str, value: object) -> Any:
    text = str(value).strip().lower()
    with suppress(ValueError):
        text = f"{float(text):g}"
    if text not in _OFFERED[name]:
        raise InputError(
            f"The parameter {name} cannot be {quoted([str(value)])}. Give one of {', '.join(_OFFERED[name])}."
        )
    return _OFFERED[name][text]
