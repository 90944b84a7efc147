"""Planes from many scans, gathered into full batches while the next ones are read."""

from collections import deque
from collections.abc import Generator, Hashable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import TypeVar

from vamp_torch.errors import InputError
from vamp_torch.pipeline.engine import Engine
from vamp_torch.pipeline.images import Images
from vamp_torch.pipeline.planes import PlaneBatch, join
from vamp_torch.pipeline.workers import side_by_side

Owner = TypeVar("Owner")
Item = TypeVar("Item")
Batch = list[tuple[Owner, PlaneBatch | InputError]]  # a refused plane is a batch of its own

# Each unfilled batch keeps planes in memory and outputs open.
_UNFILLED_BATCHES = 8


def solve_stream(
    engine: Engine, planes: Iterable[tuple[Owner, PlaneBatch]]
) -> Iterator[tuple[Owner, Images | InputError]]:
    """Each plane's image, or why it has none, with the plane's owner. An owner's planes keep their order."""
    batches = _batches(engine, planes)
    for outcomes in side_by_side(engine, partial(_solve, engine), batches, _planes_in):
        yield from outcomes


def _batches(engine: Engine, planes: Iterable[tuple[Owner, PlaneBatch]]) -> Iterator[Batch[Owner]]:
    waiting: dict[Hashable, Batch[Owner]] = {}
    sizes: dict[Hashable, int] = {}
    kind: Hashable = None
    for owner, plane in planes:
        previous, kind = kind, plane.kind()
        if previous != kind and previous in waiting and waiting[previous][-1][0] == owner:
            yield waiting.pop(previous)
        if kind not in waiting:
            try:
                sizes[kind] = engine.batch_size(plane)
            except InputError as error:
                yield [(owner, error)]
                continue
        waiting.setdefault(kind, []).append((owner, plane))
        if len(waiting[kind]) >= sizes[kind]:
            yield waiting.pop(kind)
        elif len(waiting) > _UNFILLED_BATCHES:
            yield waiting.pop(next(iter(waiting)))
    yield from waiting.values()


def _planes_in(batch: Batch[Owner]) -> list[PlaneBatch]:
    return [plane for _, plane in batch if isinstance(plane, PlaneBatch)]


def _solve(engine: Engine, batch: Batch[Owner]) -> list[tuple[Owner, Images | InputError]]:
    owner, first = batch[0]
    if isinstance(first, InputError):
        return [(owner, first)]
    try:
        images = engine(join(_planes_in(batch)))
    except InputError as error:
        if len(batch) == 1:
            return [(owner, error)]
        # One by one, so that only the culprit fails.
        return [outcome for entry in batch for outcome in _solve(engine, [entry])]
    return [(owner, images[index : index + 1]) for index, (owner, _) in enumerate(batch)]


def read_ahead(items: Iterator[Item], depth: int) -> Generator[Item, None, None]:
    """The same items, of which a thread keeps up to `depth` ready."""
    pool = ThreadPoolExecutor(1)
    try:
        ready = deque(pool.submit(next, items, None) for _ in range(depth))
        while (item := ready.popleft().result()) is not None:
            ready.append(pool.submit(next, items, None))
            yield item
    finally:
        pool.shutdown(cancel_futures=True)
