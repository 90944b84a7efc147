"""Runs jobs: reads ahead, solves in batches across files, and writes each output whole or not at all."""

import json
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, closing, suppress
from dataclasses import dataclass, field
from typing import Any, Protocol

from vamp_torch.errors import InputError
from vamp_torch.io.scan import Layout
from vamp_torch.io.writers import Writer, check_output, open_writer, stored_settings
from vamp_torch.pipeline.frames import read_planes
from vamp_torch.pipeline.images import Images
from vamp_torch.pipeline.jobs import Job, refuse_replacing_scan
from vamp_torch.pipeline.planes import PlaneBatch
from vamp_torch.pipeline.reading import Reading
from vamp_torch.pipeline.reconstructor import Reconstructor
from vamp_torch.pipeline.settings import Settings
from vamp_torch.pipeline.stream import read_ahead, solve_stream

_READ_AHEAD_ON_CPU, _READ_AHEAD_ON_ACCELERATOR = 4, 32  # planes


class Observer(Protocol):
    def advanced(self, job: Job, planes: int) -> None:
        """One more of the job's `planes` is written."""

    def finished(self, job: Job, diverged: list[int]) -> None: ...

    def skipped(self, job: Job) -> None: ...

    def failed(self, job: Job, error: InputError) -> None: ...


@dataclass(eq=False)
class _Output:
    """A job under way."""

    job: Job
    record: dict[str, Any] = field(default_factory=dict)
    layout: Layout | None = None
    failed: bool = False
    diverged: list[int] = field(default_factory=list)
    writer: Writer | None = None
    closer: ExitStack = field(default_factory=ExitStack)

    def discard(self) -> None:
        self.failed = True
        with suppress(InputError), self.closer:
            raise InputError("abandoned")  # an error is what makes a writer drop its file


class FileRun:
    def __init__(
        self, settings: Settings, reading: Reading, observer: Observer, *, skip_finished: bool
    ) -> None:
        self.reconstructor, self.record = Reconstructor(settings), settings.record()
        self.reading, self.observer, self.skip_finished = reading, observer, skip_finished
        self._unfinished: set[_Output] = set()

    def run(self, jobs: Sequence[Job]) -> None:
        """A job that fails is reported to the observer, and the others go on."""
        depth = _READ_AHEAD_ON_CPU if self.reconstructor.device.type == "cpu" else _READ_AHEAD_ON_ACCELERATOR
        try:
            with closing(read_ahead(self._read(jobs), depth)) as read:
                for output, plane in solve_stream(self.reconstructor, self._only_planes(read)):
                    self._accept(output, plane)
        finally:
            for output in self._unfinished:
                output.discard()

    def _read(self, jobs: Sequence[Job]) -> Iterator[tuple[_Output, PlaneBatch | InputError | None]]:
        """In the reading thread: each job's planes, its error, or None if it is already done."""
        for job in jobs:
            output = _Output(job)
            try:
                output.record = json.loads(json.dumps(self.record | self.reading.record(job.source)))
                if self.skip_finished and stored_settings(job.target) == output.record:
                    yield output, None
                    continue
                check_output(job.target)
                refuse_replacing_scan(job.target)
                scan, maps = self.reading.open(job.source)
                output.layout = scan.layout
                for plane in read_planes(scan, maps):
                    if output.failed:
                        break
                    yield output, plane
            except InputError as error:
                yield output, error
            except (OSError, MemoryError) as error:
                yield output, InputError(f"Cannot read it ({error!r}). Check the file and the free memory.")

    def _only_planes(
        self, read: Iterator[tuple[_Output, PlaneBatch | InputError | None]]
    ) -> Iterator[tuple[_Output, PlaneBatch]]:
        for output, item in read:
            if item is None:
                self.observer.skipped(output.job)
            elif isinstance(item, InputError):
                self._accept(output, item)
            elif not output.failed:
                yield output, item

    def _accept(self, output: _Output, plane: Images | InputError) -> None:
        if output.failed:
            return
        try:
            if isinstance(plane, InputError):
                raise plane
            self._write(output, plane)
        except InputError as error:
            output.discard()
            self._unfinished.discard(output)
            self.observer.failed(output.job, error)

    def _write(self, output: _Output, plane: Images) -> None:
        assert output.layout is not None
        if output.writer is None:
            self._unfinished.add(output)
            output.writer = output.closer.enter_context(
                open_writer(output.job.target, output.layout, output.record)
            )
        if plane.diverged.item():
            output.diverged.append(output.writer.written)
        output.writer.write({name: array.numpy() for name, array in plane.arrays.items()})
        self.observer.advanced(output.job, output.layout.count)
        if output.writer.written == output.layout.count:
            output.closer.close()
            self._unfinished.remove(output)
            self.observer.finished(output.job, output.diverged)
