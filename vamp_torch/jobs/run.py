"""Runs jobs: reading, solving in batches across files and writing overlap. An output is whole or absent."""

import json
from collections import deque
from collections.abc import Generator, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack, closing, suppress
from dataclasses import dataclass, field
from itertools import chain, islice
from typing import Any, Protocol

from vamp_torch.engine.assembly import Assembly, assembly_for
from vamp_torch.engine.batches import Item, Outcome, batches_of, solve_batches
from vamp_torch.engine.checks import phase_warnings
from vamp_torch.engine.feeding import ReadAhead, in_turns
from vamp_torch.engine.images import Images, Solved
from vamp_torch.engine.scans import blocks_of
from vamp_torch.engine.solve import Engine
from vamp_torch.errors import InputError
from vamp_torch.io.guards import NotKspaceError
from vamp_torch.io.outputs import (
    check_output,
    is_finished,
    is_output,
    keeps_phase,
    phase_setting,
    side_paths,
    stored_record,
)
from vamp_torch.io.record import Record
from vamp_torch.io.scan import ScanReader
from vamp_torch.io.writers import Writer, open_writer
from vamp_torch.jobs.inputs import InputOptions
from vamp_torch.jobs.plan import Job
from vamp_torch.sampling.block import Block
from vamp_torch.sampling.reading import Maps
from vamp_torch.scan import Scan
from vamp_torch.settings import Settings

_WAITING_ON_CPU, _WAITING_ON_ACCELERATOR = 2, 512  # solved blocks, before the writer
_READERS_FOR_ACCELERATOR = 4  # files at a time
EARLY_BYTES = 2**28  # of finished planes that wait in memory for earlier ones


class Observer(Protocol):
    """Is called from the writing thread. A `record` is what the output says of itself."""

    def advanced(self, job: Job, share: float) -> None:
        """A further `share` of the job's planes is solved."""

    def finished(self, job: Job, record: Record) -> None: ...

    def skipped(self, job: Job, record: Record) -> None: ...

    def passed_over(self, job: Job, holds: str) -> None: ...

    def failed(self, job: Job, error: InputError) -> None: ...


@dataclass(eq=False)
class _Output:
    """A job under way."""

    job: Job
    settings: dict[str, Any] = field(default_factory=dict)
    scan: ScanReader | None = None
    failed: bool = False
    writer: Writer | None = None
    assembly: Assembly = field(default_factory=Assembly)
    closer: ExitStack = field(default_factory=ExitStack)

    def discard(self) -> None:
        self.failed = True
        with suppress(InputError), self.closer:
            raise InputError("abandoned")  # an error is what makes a writer drop its file


def write_images(writer: Writer, images: Images) -> None:
    arrays = {name: array.numpy() for name, array in images.arrays.items()}
    writer.write(arrays, images.flags.tolist(), images.alone.tolist())


class FileRun:
    def __init__(
        self,
        settings: Settings,
        reading: InputOptions,
        observer: Observer,
        *,
        skip_finished: bool,
        phase: bool,
    ) -> None:
        self.engine, self.with_error = Engine(settings), settings.error_map
        self.record, self.phase = self.engine.record(), phase
        self.reading, self.observer, self.skip_finished = reading, observer, skip_finished
        self._depth = _WAITING_ON_CPU if self.engine.device.type == "cpu" else _WAITING_ON_ACCELERATOR
        self._unfinished: set[_Output] = set()
        self._writing, self._handed_over = ThreadPoolExecutor(1), deque[Future[None]]()

    def run(self, jobs: Sequence[Job]) -> None:
        """A job that fails is reported to the observer, and the others go on."""
        self.engine.measure_memory()
        readers = 1 if self.engine.device.type == "cpu" else min(len(jobs), _READERS_FOR_ACCELERATOR)
        try:
            with closing(in_turns(map(self._read, jobs), readers)) as items:
                first = list(islice(items, 1))  # in this thread, where Ctrl-C ends the wait for a pipe
                with closing(ReadAhead(batches_of(self.engine, chain(first, items)), 1)) as batches:
                    for output, outcome in solve_batches(self.engine, batches):
                        self._hand_over(output, outcome)
            for future in self._handed_over:
                future.result()
        finally:
            self._writing.shutdown(cancel_futures=True)
            for output in self._unfinished:
                output.discard()

    def settings_of(self, job: Job) -> dict[str, Any]:
        """As its output will hold them."""
        settings = self.record | self.reading.record(job.source) | phase_setting(job.target, phase=self.phase)
        return dict(json.loads(json.dumps(settings)))

    def blocks_of(self, job: Job, scan: ScanReader, maps: Maps) -> Iterator[Block]:
        needs_phase = keeps_phase(job.target, phase=self.phase)
        return blocks_of(self.engine, Scan.of_reader(scan), maps, needs_phase=needs_phase)

    def warnings_of(self, scan: ScanReader) -> tuple[str, ...]:
        if not self.phase:
            return scan.warnings
        return *scan.warnings, *phase_warnings(
            self.engine.settings, scan.coils, has_maps=bool(self.reading.maps)
        )

    def _is_finished(self, job: Job) -> bool:
        return is_output(job.target) and is_finished(job.target, self.settings_of(job))

    def _read(self, job: Job) -> Generator[tuple[_Output, Item], None, None]:
        """In a reading thread."""
        output = _Output(job)
        try:
            beside = side_paths(job.target, error=self.with_error, phase=self.phase).values()
            if self.skip_finished and all(map(is_output, beside)) and self._is_finished(job):
                yield output, None
                return
            output.scan, maps = self.reading.open(job.source)
            for target in (job.target, *beside):
                check_output(target, may_move=job.may_move)
            output.settings = self.settings_of(job)  # only now, as it reads every byte of the input
            for block in self.blocks_of(job, output.scan, maps):
                if output.failed:
                    return
                yield output, block
        except InputError as error:
            yield output, error
        except OSError as error:
            remedy = "Check the file and its permissions."
            yield output, InputError(f"The file cannot be read ({error.strerror}). {remedy}")
        except MemoryError:
            remedy = "Free some memory, or split the scan."
            yield output, InputError(f"There is too little memory to read the file. {remedy}")

    def _hand_over(self, output: _Output, item: Outcome) -> None:
        self._handed_over.append(self._writing.submit(self._accept, output, item))
        while len(self._handed_over) > self._depth:
            self._handed_over.popleft().result()

    def _accept(self, output: _Output, item: Outcome) -> None:
        """In the writing thread."""
        if output.failed:
            return
        try:
            if item is None:
                self.observer.skipped(output.job, stored_record(output.job.target))
            elif isinstance(item, NotKspaceError) and output.job.is_found:
                self.observer.passed_over(output.job, item.holds)
            elif isinstance(item, InputError):
                raise item
            else:
                self._write(output, item)
        except InputError as error:
            output.discard()
            self._unfinished.discard(output)
            self.observer.failed(output.job, error)

    def _write(self, output: _Output, solved: Solved) -> None:
        assert output.scan is not None
        layout, (place, images, _) = output.scan.layout, solved
        if output.writer is None:
            self._unfinished.add(output)
            opened = open_writer(
                output.job.target,
                layout,
                output.settings,
                with_error=self.with_error,
                warnings=self.warnings_of(output.scan),
                may_move=output.job.may_move,
            )
            output.writer = output.closer.enter_context(opened)
            output.assembly = assembly_for(self.engine.settings, layout, EARLY_BYTES)
            output.closer.callback(output.assembly.close)
        for plane in output.assembly.add(place, images):
            write_images(output.writer, plane)
        self.observer.advanced(output.job, sum(place.shares) / layout.count)
        if output.writer.written == layout.count:
            output.closer.close()
            self._unfinished.remove(output)
            self.observer.finished(output.job, {"settings": output.settings, **output.writer.report()})
