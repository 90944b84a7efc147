"""What the package raises and warns when the cause is outside it."""


class InputError(ValueError):
    """Bad input. The message, one or two lines, names the cause and the remedy."""


class DivergenceWarning(RuntimeWarning):
    """A solver diverged on an item, or is being run where it is known to."""


def require(valid: bool, name: str, value: object, expected: str) -> None:
    if not valid:
        raise InputError(f"{name} is {value!r}. Give {expected}.")
