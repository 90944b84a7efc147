"""What the package raises and warns when the cause is outside it."""

import inspect
import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

# The flags that are keywords in Python too, each with the pattern of the values that messages give it.
_KEYWORDS = {
    **dict.fromkeys(("maps", "mask", "reference", "trajectory", "matrix", "variable", "denoiser"), "FILE|N"),
    **dict.fromkeys(("trajectory-units", "batch-size", "hold-out", "exclude", "learning-rate"), "N"),
    **dict.fromkeys(("noise-variance", "noise-reduction", "centre-fraction"), r"\d[\d.]*\d"),
    "axes": r"'[^']*'|(?=\w*h)(?=\w*w)[^\Winlo]+",
    "device": "auto|cpu",
    "frames": "alone|joint",
    "solver": r"\w+-[\w+]+",
}
_SWITCHES = ("real", "corner-origin", "partial-fourier", "intensity-correction")


class InputError(ValueError):
    """Bad input. The message, one or two lines, names the cause and the remedy."""


class DivergenceWarning(RuntimeWarning):
    """A solver diverged on an item, or is being run where it is known to."""


class ScanWarning(RuntimeWarning):
    """A slice was flagged, or there are signs that a scan is being misread."""


def require(valid: bool, name: str, value: object, expected: str) -> None:
    if not valid:
        raise InputError(f"{name} is {' '.join(repr(value).split())[:80]}. Give {expected}.")


def in_keywords(message: str) -> str:
    """Messages are written for the command line. This gives `axes="chw"` for --axes chw."""

    def keyword(found: re.Match[str]) -> str:
        name, value = found["flag"].replace("-", "_"), (found.groupdict().get("value") or "").strip("'")
        if found["flag"] in _SWITCHES:
            return f"`{name}=True`"
        if value in ("", "FILE", "N"):
            return f"`{name}`"
        return f"`{name}={value}`" if value[0].isdigit() else f'`{name}="{value}"`'

    for flag in (*_KEYWORDS, *_SWITCHES):
        value = rf"(?: (?P<value>{_KEYWORDS[flag]})(?!\w))?" if flag in _KEYWORDS else ""
        message = re.sub(rf"(?<![^\s(])--(?P<flag>{flag})(?![\w-]|\.\w){value}", keyword, message)
    return re.sub(r"--on (noise|iterate|scan|sample)s?", lambda on: f"`{on[1].title()}Training`", message)


def warn_caller(message: str, category: type[Warning] = ScanWarning) -> None:
    """In keywords, and as from the line of the user's program that called the package."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").startswith(("vamp_torch.", "contextlib")):
        frame, level = frame.f_back, level + 1
    warnings.warn(in_keywords(message), category, level)


@contextmanager
def naming_keywords() -> Iterator[None]:
    """Around a public function, so that its errors name keywords and not flags."""
    try:
        yield
    except InputError as error:
        error.args = (in_keywords(str(error)),)
        raise
