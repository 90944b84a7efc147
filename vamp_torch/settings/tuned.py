"""The JSON file in which `vamp-torch tune` leaves each solver's best options."""

import json
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

from filelock import FileLock

from vamp_torch.atomic import atomic_path, write_errors
from vamp_torch.errors import InputError
from vamp_torch.io.checksum import BLANK, is_intact, sealed
from vamp_torch.io.guards import quoted
from vamp_torch.io.replacing import check_replaceable
from vamp_torch.text import decode

FORMAT_VERSION = 1
_LARGEST_BYTES = 2**24
_TABLES = ("solvers", "denoisers", "trials")
_EXAMPLE = (
    'Give the file that `tune` wrote, or {"format_version": 1, "solvers": {"SOLVER": {"OPTION": VALUE}}}.'
)


def read_settings_file(path: Path) -> dict[str, Any]:
    """The file's content, of which `solvers` maps a solver's name to its options."""
    try:
        with path.open("rb") as file:
            content = json.loads(decode(file.read(_LARGEST_BYTES)))
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Give the file that `tune` wrote.") from error
    except json.JSONDecodeError as error:
        raise InputError(
            f"{path} is not a settings file: its JSON is broken on line {error.lineno}, column {error.colno} "
            f"({error.msg.lower()}). Correct the file there."
        ) from error
    except (ValueError, RecursionError):
        content = None
    version = content.get("format_version") if isinstance(content, dict) else None
    if isinstance(version, int | float) and version > FORMAT_VERSION:
        raise InputError(f"{path} comes from a newer vamp-torch. Upgrade to read it.")
    if fault := _fault(content):
        raise InputError(f"{path} is not a settings file: {fault}. {_EXAMPLE}")
    if unknown := content.keys() - {"format_version", "checksum", *_TABLES}:
        warnings.warn(
            f"{path} has the unknown keys {quoted(sorted(unknown))}. Options go under `solvers`.",
            stacklevel=2,
        )
    return dict(content)


def _fault(content: Any) -> str | None:
    if not isinstance(content, dict):
        return "it is not a JSON object"
    if not isinstance(content.get("format_version"), int | float) or "solvers" not in content:
        return f"it needs a number `format_version` and `solvers`, and has {quoted(content) or 'no keys'}"
    tables = {name: content.get(name, {}) for name in _TABLES}
    tables |= tables["solvers"] if isinstance(tables["solvers"], dict) else {}
    wrong = [name for name, table in tables.items() if not isinstance(table, dict)]
    return f"{quoted(wrong)} must hold names and values in braces" if wrong else None


@contextmanager
def updating_settings_file(path: Path) -> Iterator[dict[str, Any]]:
    """The content, to be changed and then written. Another run that tunes into the same file waits."""
    with ExitStack() as stack:
        with write_errors(path):
            stack.enter_context(FileLock(path.with_name(f".{path.name}.lock")))
        content = {name: dict[str, Any]() for name in _TABLES} | (
            read_settings_file(path) if path.exists() else {}
        )
        check_replaceable(path, is_intact)
        yield content
        content |= {"format_version": FORMAT_VERSION, "checksum": BLANK}
        with atomic_path(path) as staged:
            staged.write_bytes(sealed(f"{json.dumps(content, indent=1)}\n".encode()))
