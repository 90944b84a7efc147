"""The one batcher: blocks from any files, arrays or tensors, gathered into full batches and solved."""

from collections import deque
from collections.abc import Generator, Hashable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import TypeVar

from vamp_torch.engine.images import Solved
from vamp_torch.engine.solve import Engine, Watcher
from vamp_torch.engine.workers import side_by_side
from vamp_torch.errors import InputError
from vamp_torch.sampling.block import Block, join
from vamp_torch.sampling.steps import sampling_of

Owner = TypeVar("Owner")
Item = TypeVar("Item")
Batch = list[tuple[Owner, Block | InputError]]  # a refused block is a batch of its own

# Each unfilled batch keeps blocks in memory and outputs open.
_UNFILLED_BATCHES = 8


def solve_stream(
    engine: Engine, blocks: Iterable[tuple[Owner, Block]], watcher: Watcher | None = None
) -> Generator[tuple[Owner, Solved | InputError], None, None]:
    """Each block's images, or why it has none, with its owner. Blocks of two kinds may change places.

    A `watcher` may be called from several threads, and sees a batch again if that had to be split.
    """
    solve = partial(_solve, engine, watcher)
    for outcomes in side_by_side(engine, solve, _batches(engine, blocks), _blocks_in):
        yield from outcomes


def _batches(engine: Engine, blocks: Iterable[tuple[Owner, Block]]) -> Iterator[Batch[Owner]]:
    waiting: dict[Hashable, Batch[Owner]] = {}
    sizes: dict[Hashable, int] = {}
    for owner, block in blocks:
        kind = _kind(block)
        if kind not in waiting:
            try:
                sizes[kind] = engine.batch_size(block)
            except InputError as error:
                yield [(owner, error)]
                continue
        waiting.setdefault(kind, []).append((owner, block))
        if len(waiting[kind]) >= sizes[kind]:
            yield waiting.pop(kind)
        elif len(waiting) > _UNFILLED_BATCHES:
            yield waiting.pop(next(iter(waiting)))
    yield from waiting.values()


def _kind(block: Block) -> Hashable:
    """Blocks of one kind can be joined without changing any result."""
    shapes = tuple((name, value.shape[1:]) for name, value in block.tensors().items())
    state = block.needs_maps, bool(block.calibrations)
    return block.image_shape, shapes, state, sampling_of(block).batching_key(block)


def _blocks_in(batch: Batch[Owner]) -> list[Block]:
    return [block for _, block in batch if isinstance(block, Block)]


def _solve(
    engine: Engine, watcher: Watcher | None, batch: Batch[Owner]
) -> list[tuple[Owner, Solved | InputError]]:
    owners, first = [owner for owner, _ in batch], batch[0][1]
    if isinstance(first, InputError):
        return [(owners[0], first)]
    try:
        return list(zip(owners, engine(join(_blocks_in(batch)), watcher), strict=True))
    except InputError as error:
        if len(batch) == 1:
            return [(owners[0], error)]
        # One by one, so that only the culprit fails.
        return [outcome for entry in batch for outcome in _solve(engine, watcher, [entry])]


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
