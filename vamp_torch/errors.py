"""What the package raises and warns when the cause is outside it."""


class InputError(ValueError):
    """Bad input. The message, one or two lines, names the cause and the remedy."""


class DivergenceWarning(RuntimeWarning):
    """A solver diverged on an item, or is being run where it is known to."""


class ScanWarning(RuntimeWarning):
    """A slice was flagged, or there are signs that a scan is being misread."""


def require(valid: bool, name: str, value: object, expected: str) -> None:
    if not valid:
        raise InputError(f"{name} is {' '.join(repr(value).split())[:80]}. Give {expected}.")
