"""Tuning of the C allocator. It holds for the whole process, so the library leaves it to the command line."""

import ctypes
import os
import sys

# glibc's numbers for its settings, and the values that we give them.
_SETTINGS = {
    "MALLOC_TRIM_THRESHOLD_": (-1, 2**29),
    "MALLOC_MMAP_THRESHOLD_": (-3, 2**25),
    "MALLOC_ARENA_MAX": (-8, 1),  # so that what one thread frees, another can use
}


def keep_freed_memory() -> None:
    """glibc returns large freed blocks to the system, so each iteration would fault its pages in again."""
    if sys.platform == "linux" and (mallopt := getattr(ctypes.CDLL(None), "mallopt", None)):
        for variable, (parameter, size) in _SETTINGS.items():
            if variable not in os.environ:
                mallopt(parameter, size)
