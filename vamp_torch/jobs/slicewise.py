"""An MRD stream to MRD images, one slice at a time. What is finished is kept if the stream fails."""

from collections.abc import Iterable, Iterator
from contextlib import closing, suppress

import numpy as np

from vamp_torch.atomic import write_errors
from vamp_torch.engine.assembly import assembly_for
from vamp_torch.engine.batches import solve_blocks
from vamp_torch.engine.solve import Engine
from vamp_torch.errors import InputError
from vamp_torch.io.detect import Format, detect
from vamp_torch.io.formats import mrd_images
from vamp_torch.io.formats.mrd_stream.messages import PIPE
from vamp_torch.io.formats.mrd_stream.scans import is_broken
from vamp_torch.io.guards import parsing
from vamp_torch.io.outputs import format_of
from vamp_torch.io.readers import open_slices
from vamp_torch.io.scan import ScanReader
from vamp_torch.io.writers import Writer, open_stream
from vamp_torch.jobs.inputs import InputOptions
from vamp_torch.jobs.plan import Job
from vamp_torch.jobs.run import EARLY_BYTES, FileRun, write_images
from vamp_torch.sampling.block import Block


def goes_slicewise(job: Job, reading: InputOptions) -> bool:
    """Other formats need the whole layout first. A pipe is answered even if its input cannot be read."""
    return job.target == PIPE or (format_of(job.target) is mrd_images and _comes_in_slices(job, reading))


def _comes_in_slices(job: Job, reading: InputOptions) -> bool:
    if reading.side_files():  # a mask or maps describe the whole scan
        return False
    with suppress(InputError, OSError):
        return job.source == PIPE or (detect(job.source) is Format.MRD_STREAM and is_broken(job.source))
    return False


def run_slicewise(run: FileRun, job: Job) -> None:
    """Reading waits while a slice is solved, which holds the sender back and bounds the memory."""
    failure = None
    try:
        with open_stream(job.target, {}) as stream:
            try:
                _write_parts(run, job, stream)
            except (InputError, KeyboardInterrupt) as error:
                if not stream.written or not stream.is_whole:
                    raise
                failure = error
                with write_errors(job.target):
                    stream.give_up(error)
    except InputError as error:
        run.observer.failed(job, error)
        return
    record = {"settings": stream.settings, **stream.report()}
    run.observer.finished(job, record)
    if isinstance(failure, KeyboardInterrupt):
        raise failure
    if failure:
        kept = f"The {stream.written} finished images are" if stream.written > 1 else "One image is"
        run.observer.failed(job, InputError(f"{failure} {kept} kept."))


def _write_parts(run: FileRun, job: Job, stream: mrd_images.ImageStream) -> None:
    for scan, maps in _parts(job, run.reading):
        with parsing():  # only now, as it reads every byte of the input
            stream.settings = stream.settings or run.settings_of(job)
        writer = Writer(job.target, scan.layout, stream.appender(scan.layout, run.warnings_of(scan)))
        solve_into(writer, run.engine, run.blocks_of(job, scan, maps))


def _parts(job: Job, reading: InputOptions) -> Iterator[tuple[ScanReader, np.ndarray | None]]:
    """Each slice of a stream, or else the whole scan, with its maps."""
    if not _comes_in_slices(job, reading):
        yield reading.open(job.source)
        return
    options = {name: value for name, value in reading.scan_options().items() if value and name != "variable"}
    yield from map(reading.completed, open_slices(job.source, **options))


def solve_into(writer: Writer, engine: Engine, blocks: Iterable[Block]) -> None:
    with (
        closing(assembly_for(engine.settings, writer.layout, EARLY_BYTES)) as assembly,
        closing(solve_blocks(engine, blocks)) as outcomes,
    ):
        for solved in outcomes:
            for plane in assembly.add(solved.place, solved.images):
                write_images(writer, plane)
