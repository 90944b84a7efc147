"""The JSON file in which `vamp-torch tune` leaves each solver's best options."""

import json
from pathlib import Path
from typing import Any

from vamp_torch.atomic import atomic_path
from vamp_torch.errors import InputError

FORMAT_VERSION = 1
_LARGEST_BYTES = 2**24


def read_settings_file(path: Path) -> dict[str, Any]:
    """The file's content, of which `solvers` maps a solver's name to its options."""
    try:
        with path.open("rb") as file:
            content = json.loads(file.read(_LARGEST_BYTES))
        newer = content["format_version"] > FORMAT_VERSION
        if not newer:
            tables = [*content["solvers"].values(), content.get("denoisers", {}), content.get("trials", {})]
            if not all(isinstance(table, dict) for table in tables):
                raise TypeError("not an object")
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Give the file that `tune` wrote.") from error
    except (ValueError, KeyError, TypeError, AttributeError, RecursionError) as error:
        raise InputError(f"{path} is not a settings file. Give the file that `tune` wrote.") from error
    if newer:
        raise InputError(f"{path} comes from a newer vamp-torch. Upgrade to read it.")
    return dict(content)


def write_settings_file(path: Path, content: dict[str, Any]) -> None:
    with atomic_path(path) as staged:
        staged.write_text(json.dumps({**content, "format_version": FORMAT_VERSION}, indent=1) + "\n")
