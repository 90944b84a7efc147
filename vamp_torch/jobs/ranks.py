"""Sharing a run among the processes that torchrun starts."""

import json
import os
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import timedelta
from typing import Any

import torch
from torch import distributed
from torch.nn import functional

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


def gathered(items: list[Any]) -> list[Any] | None:
    """Within `my_share`: all ranks' JSON values on the first rank, and None on the others."""
    if not distributed.is_initialized():
        return items
    # Not all_gather_object, which would unpickle what other machines send.
    encoded = torch.frombuffer(bytearray(json.dumps(items).encode()), dtype=torch.uint8)
    longest = torch.tensor(len(encoded))
    distributed.all_reduce(longest, distributed.ReduceOp.MAX)
    lists = [torch.empty(int(longest), dtype=torch.uint8) for _ in range(distributed.get_world_size())]
    distributed.all_gather(lists, functional.pad(encoded, (0, int(longest) - len(encoded)), value=ord(" ")))
    return (
        None
        if distributed.get_rank()
        else [item for each in lists for item in json.loads(each.numpy().tobytes())]
    )
