"""The one batcher: blocks from any files, arrays or tensors, gathered into full batches and solved."""

from collections.abc import Generator, Hashable, Iterable
from contextlib import closing
from functools import partial
from typing import Generic, NamedTuple, TypeVar

from vamp_torch.engine.feeding import ReadAhead
from vamp_torch.engine.images import Solved
from vamp_torch.engine.solve import Engine, Watcher
from vamp_torch.engine.workers import side_by_side
from vamp_torch.errors import InputError
from vamp_torch.sampling.block import Block, join
from vamp_torch.sampling.steps import sampling_of

Owner = TypeVar("Owner")
Item = Block | InputError | None  # what is not a block passes through as it is
Outcome = Solved | InputError | None

# Each unfilled batch keeps blocks in memory and outputs open.
_UNFILLED_BATCHES = 8


class Batch(NamedTuple, Generic[Owner]):
    owners: list[Owner]  # of each block
    content: Item


def batches_of(engine: Engine, items: Iterable[tuple[Owner, Item]]) -> Generator[Batch[Owner], None, None]:
    """Joined, and ready for the engine's device. Blocks of two kinds may change places."""
    waiting: dict[Hashable, list[tuple[Owner, Block]]] = {}
    sizes: dict[Hashable, int] = {}

    def joined(kind: Hashable) -> Batch[Owner]:
        owners, blocks = zip(*waiting.pop(kind), strict=True)
        return Batch(list(owners), join(blocks, engine.device))

    for owner, block in items:
        if not isinstance(block, Block):
            yield Batch([owner], block)
            continue
        kind = _kind(block)
        if kind not in waiting:
            try:
                sizes[kind] = engine.batch_size(block)
            except InputError as error:
                yield Batch([owner], error)
                continue
        waiting.setdefault(kind, []).append((owner, block))
        if len(waiting[kind]) >= sizes[kind]:
            yield joined(kind)
        elif len(waiting) > _UNFILLED_BATCHES:
            yield joined(next(iter(waiting)))
    yield from map(joined, list(waiting))


def solve_batches(
    engine: Engine, batches: Iterable[Batch[Owner]], watcher: Watcher | None = None
) -> Generator[tuple[Owner, Outcome], None, None]:
    """Each block's images, or why it has none, with its owner.

    A `watcher` may be called from several threads, and sees a batch again if that had to be split.
    """
    for outcomes in side_by_side(engine, partial(_solve, engine, watcher), batches, _blocks_in):
        yield from outcomes


def solve_blocks(
    engine: Engine, blocks: Iterable[Block], watcher: Watcher | None = None, *, reads_ahead: bool = False
) -> Generator[Solved, None, None]:
    """Those of one scan, which the first error ends."""
    engine.measure_memory()
    batches = batches_of(engine, ((None, block) for block in blocks))
    ready = ReadAhead(batches, 1) if reads_ahead else batches
    with closing(ready), closing(solve_batches(engine, ready, watcher)) as outcomes:
        for _, outcome in outcomes:
            if isinstance(outcome, InputError):
                raise outcome
            assert outcome is not None
            yield outcome


def _kind(block: Block) -> Hashable:
    """Blocks of one kind can be joined without changing any result."""
    shapes = tuple((name, value.shape[1:], value.dtype) for name, value in block.tensors().items())
    state = block.needs_maps, bool(block.calibrations)
    return block.image_shape, shapes, state, sampling_of(block).solved_grid(block)


def _blocks_in(batch: Batch[Owner]) -> Block | None:
    return batch.content if isinstance(batch.content, Block) else None


def _solve(engine: Engine, watcher: Watcher | None, batch: Batch[Owner]) -> list[tuple[Owner, Outcome]]:
    owners, blocks = batch
    if not isinstance(blocks, Block):
        return [(owners[0], blocks)]
    try:
        return list(zip(owners, engine(blocks, watcher), strict=True))
    except InputError as error:
        if len(owners) == 1:
            return [(owners[0], error)]
        # One by one, so that only the culprit fails.
        singles = (Batch([owner], blocks[item : item + 1]) for item, owner in enumerate(owners))
        return [outcome for single in singles for outcome in _solve(engine, watcher, single)]
