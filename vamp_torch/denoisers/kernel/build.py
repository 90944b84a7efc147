"""Compiles the kernel. The build hook runs this file, so it imports nothing from the package.

As a script, it builds the kernel in place.
"""

import hashlib
import os
import shlex
import subprocess
from pathlib import Path

SOURCE = Path(__file__).with_name("convolution.c")
# The library is loaded only on a processor that has these instructions.
_FLAGS = ("-O3", "-mavx2", "-mfma", "-ffp-contract=fast", "-shared", "-fPIC")


def library_name() -> str:
    """It follows the source, so that a checkout never loads the library of another version."""
    return f"convolution-{hashlib.sha256(SOURCE.read_bytes()).hexdigest()[:12]}.so"


def build(folder: Path = SOURCE.parent) -> Path:
    """Raises OSError if there is no compiler, and CalledProcessError if it fails."""
    library, compiler = folder / library_name(), shlex.split(os.environ.get("CC") or "cc")
    subprocess.run([*compiler, *_FLAGS, str(SOURCE), "-o", str(library)], check=True)
    return library


if __name__ == "__main__":
    print(build())
