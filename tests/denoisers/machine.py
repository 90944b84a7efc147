"""Whether this machine should have the kernel, judged without asking the package."""

import os
import shutil
import sysconfig

import pytest
import torch

KERNEL_IS_EXPECTED = (
    sysconfig.get_platform() == "linux-x86_64"
    and torch.backends.cpu.get_cpu_capability() in ("AVX2", "AVX512")
    and shutil.which((os.environ.get("CC") or "cc").split()[0]) is not None
)
needs_kernel = pytest.mark.skipif(
    not KERNEL_IS_EXPECTED, reason="the kernel needs Linux, an x86-64 with AVX2, and a C compiler"
)
