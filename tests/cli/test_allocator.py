import platform
import subprocess
import sys

import pytest

FAULTS_OF_REPEATED_WORK = """
import resource, numpy as np
from vamp_torch.cli.allocator import keep_freed_memory
keep_freed_memory()
np._core.multiarray._set_madvise_hugepage(False)
for _ in range(4):
    before = resource.getrusage(resource.RUSAGE_SELF).ru_minflt
    arrays = [np.ones(2**20) for _ in range(8)]
    del arrays
print(resource.getrusage(resource.RUSAGE_SELF).ru_minflt - before)
"""


@pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="only glibc is tuned")
def test_repeated_work_reuses_its_pages():
    assert int(subprocess.check_output([sys.executable, "-c", FAULTS_OF_REPEATED_WORK])) < 100
