"""Batches solved side by side on a CPU.

A solve is thousands of small operations. Threads that share each one gain little, and all wait whenever
another program takes a core. Threads with a batch each do neither.
"""

import ctypes
import functools
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from itertools import chain, islice
from typing import Any, TypeVar

import torch

from vamp_torch.engine.solve import Engine
from vamp_torch.sampling.block import Block

Task = TypeVar("Task")
Outcome = TypeVar("Outcome")

_MOST_WORKERS = 4  # more would queue for Python's lock


def side_by_side(
    engine: Engine,
    solve: Callable[[Task], Outcome],
    tasks: Iterable[Task],
    blocks_of: Callable[[Task], Block | None],
) -> Iterator[Outcome]:
    """`map(solve, tasks)`, where `solve` calls the engine on the task's blocks."""
    threads, tasks = torch.get_num_threads(), iter(tasks)
    may_share = engine.may_be_shared and _thread_setters() and threads > 1
    first = deque(islice(tasks, min(threads, _MOST_WORKERS) if may_share else 0))
    workers, tasks = len(first), chain((first.popleft() for _ in range(len(first))), tasks)
    if workers < 2:
        yield from map(solve, tasks)
        return
    pool = ThreadPoolExecutor(workers, initializer=_use_threads, initargs=(threads // workers,))
    running: deque[Future[Outcome]] = deque()
    try:
        for task in tasks:
            blocks = blocks_of(task)
            room = workers if blocks is None else min(workers, engine.most_at_once(blocks) // len(blocks))
            while running and len(running) >= room:
                yield running.popleft().result()
            running.append(pool.submit(solve, task))
        while running:
            yield running.popleft().result()
    finally:
        pool.shutdown(cancel_futures=True)


def _use_threads(count: int) -> None:
    torch.get_num_threads()  # or torch would set this thread's count later
    for set_threads in _thread_setters():
        set_threads(count)


@functools.cache
def _thread_setters() -> list[Any]:
    """OpenMP's and MKL's own, which hold for one thread. `torch.set_num_threads` would change the process."""
    library = ctypes.CDLL(torch._C.__file__)
    if not hasattr(library, "omp_set_num_threads"):
        return []
    names = ("omp_set_num_threads", "MKL_Set_Num_Threads_Local")
    return [getattr(library, name) for name in names if hasattr(library, name)]
