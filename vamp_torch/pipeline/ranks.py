"""Sharing a run among the processes that torchrun starts."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import timedelta

import torch.distributed as distributed

# Ranks may finish days apart.
_PATIENCE = timedelta(days=30)


@contextmanager
def my_share() -> Iterator[slice]:
    """Yield this rank's slice of the jobs, and wait at the end for the other ranks.

    torchrun kills every rank as soon as one exits with a failure, so none may leave while others still work.
    """
    ranks = int(os.environ.get("WORLD_SIZE", 1))
    if ranks == 1 or "RANK" not in os.environ:
        yield slice(None)
        return
    distributed.init_process_group("gloo", timeout=_PATIENCE)
    try:
        yield slice(distributed.get_rank(), None, ranks)
        distributed.barrier()
    finally:
        distributed.destroy_process_group()
