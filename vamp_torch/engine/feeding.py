"""Threads that read ahead, so that the device need not wait for the host."""

from collections import deque
from collections.abc import Generator, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from itertools import chain, islice
from typing import Generic, TypeVar

Item = TypeVar("Item")

_AHEAD_IN_EACH = 4


class ReadAhead(Generic[Item]):
    """The same items, of which a thread keeps up to `depth` ready, from now until it is closed."""

    def __init__(self, items: Iterator[Item], depth: int) -> None:
        self._items, self._pool = items, ThreadPoolExecutor(1)
        self._ready = deque(self._pool.submit(next, items, None) for _ in range(depth))

    def __iter__(self) -> Iterator[Item]:
        return self

    def __next__(self) -> Item:
        self._ready.append(self._pool.submit(next, self._items, None))
        if (item := self._ready.popleft().result()) is None:
            raise StopIteration
        return item

    def close(self) -> None:
        self._pool.shutdown(cancel_futures=True)


def in_turns(sources: Iterable[Iterator[Item]], width: int) -> Generator[Item, None, None]:
    """The items of all sources. So many are read at a time, each by a thread, and give an item in turn.

    As many again are started early, since a file's first item comes only after its checks and its checksum.
    """
    if width < 2:
        yield from chain.from_iterable(sources)
        return
    waiting = (ReadAhead(source, _AHEAD_IN_EACH) for source in sources)
    active, next_up = (deque(islice(waiting, width)) for _ in range(2))
    try:
        while active:
            if (item := next(active[0], None)) is None:
                active.popleft().close()
                active.extend([next_up.popleft()] if next_up else [])
                next_up.extend(islice(waiting, 1))
            else:
                active.rotate(-1)
                yield item
    finally:
        for source in (*active, *next_up):
            source.close()
