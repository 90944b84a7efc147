"""Planes from many scans, gathered into full batches while the next ones are read."""

from collections import deque
from collections.abc import Generator, Hashable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

from vamp_torch.errors import InputError
from vamp_torch.pipeline.engine import Engine
from vamp_torch.pipeline.images import Images
from vamp_torch.pipeline.planes import PlaneBatch, join

Owner = TypeVar("Owner")
Item = TypeVar("Item")

# Each unfilled batch keeps planes in memory and outputs open.
_UNFILLED_BATCHES = 8


def solve_stream(
    engine: Engine, planes: Iterable[tuple[Owner, PlaneBatch]]
) -> Iterator[tuple[Owner, Images | InputError]]:
    """Each plane's image, or why it has none, with the plane's owner. An owner's planes keep their order."""
    waiting: dict[Hashable, list[tuple[Owner, PlaneBatch]]] = {}
    sizes: dict[Hashable, int] = {}
    kind: Hashable = None
    for owner, plane in planes:
        previous, kind = kind, plane.kind()
        if previous != kind and previous in waiting and waiting[previous][-1][0] == owner:
            yield from _solve(engine, waiting.pop(previous))
        waiting.setdefault(kind, []).append((owner, plane))
        if len(waiting[kind]) == 1:
            try:
                sizes[kind] = engine.batch_size(plane)
            except InputError as error:
                yield waiting.pop(kind)[0][0], error
                continue
        if len(waiting[kind]) >= sizes[kind]:
            yield from _solve(engine, waiting.pop(kind))
        elif len(waiting) > _UNFILLED_BATCHES:
            yield from _solve(engine, waiting.pop(next(iter(waiting))))
    for batch in waiting.values():
        yield from _solve(engine, batch)


def _solve(
    engine: Engine, batch: list[tuple[Owner, PlaneBatch]]
) -> Iterator[tuple[Owner, Images | InputError]]:
    try:
        images = engine(join([plane for _, plane in batch]))
    except InputError as error:
        if len(batch) == 1:
            yield batch[0][0], error
        else:  # one by one, so that only the culprit fails
            for entry in batch:
                yield from _solve(engine, [entry])
        return
    for index, (owner, _) in enumerate(batch):
        yield owner, images[index : index + 1]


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
