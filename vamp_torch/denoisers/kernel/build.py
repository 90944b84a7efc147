"""Compiles the kernel. The build hook runs this file, so it imports nothing from the package.

As a script, it builds the kernel in place.
"""

import hashlib
import os
import shlex
import subprocess
from pathlib import Path

SOURCE = Path(__file__).with_name("convolution.c")
_FLAGS = ("-O3", "-mavx2", "-mfma", "-ffp-contract=fast", "-shared", "-fPIC")
# Each library is loaded only on a processor that has its instructions.
_INSTRUCTIONS = {"AVX2": (), "AVX-512": ("-mavx512f", "-mavx512bw", "-mavx512vl", "-mavx512vnni")}


def library_name(instructions: str) -> str:
    """It follows the source, so that a checkout never loads the library of another version."""
    source = SOURCE.read_bytes() + SOURCE.with_name("vectors.h").read_bytes()
    return f"convolution-{instructions}-{hashlib.sha256(source).hexdigest()[:12]}.so"


def build(folder: Path = SOURCE.parent) -> list[Path]:
    """Raises OSError if there is no compiler, and CalledProcessError if it fails."""
    libraries = {folder / library_name(name): flags for name, flags in _INSTRUCTIONS.items()}
    compiler = shlex.split(os.environ.get("CC") or "cc")
    for library, flags in libraries.items():
        subprocess.run([*compiler, *_FLAGS, *flags, str(SOURCE), "-o", str(library)], check=True)
    return list(libraries)


if __name__ == "__main__":
    print(*build(), sep="\n")
