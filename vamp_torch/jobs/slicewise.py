"""An MRD stream to MRD images, one slice at a time. What is finished is kept if the stream fails."""

from collections.abc import Generator
from contextlib import closing, suppress

from vamp_torch.atomic import write_errors
from vamp_torch.engine.assembly import Assembly
from vamp_torch.engine.batches import solve_stream
from vamp_torch.engine.images import Images
from vamp_torch.errors import InputError
from vamp_torch.io.detect import Format, detect
from vamp_torch.io.formats import mrd_images
from vamp_torch.io.formats.mrd_stream.messages import PIPE
from vamp_torch.io.formats.mrd_stream.scans import is_broken
from vamp_torch.io.outputs import format_of
from vamp_torch.io.readers import open_slices
from vamp_torch.io.scan import ScanReader
from vamp_torch.io.writers import Writer, open_stream
from vamp_torch.jobs.inputs import InputOptions
from vamp_torch.jobs.plan import Job
from vamp_torch.jobs.run import EARLY_BYTES, FileRun


def goes_slicewise(job: Job, reading: InputOptions) -> bool:
    """Other formats need the whole layout first, and a mask or maps describe the whole scan."""
    if format_of(job.target) is not mrd_images or reading.side_files():
        return False
    with suppress(InputError, OSError):
        return job.source == PIPE or (detect(job.source) is Format.MRD_STREAM and is_broken(job.source))
    return False


def run_slicewise(run: FileRun, job: Job) -> None:
    """Reading waits while a slice is solved, which holds the sender back and bounds the memory."""
    settings, failure = run.settings_of(job), None
    try:
        with open_stream(job.target, settings) as stream, closing(_solved(run, job)) as solved:
            for item in solved:
                if isinstance(item, ScanReader):
                    append = stream.appender(item.layout, run.warnings_of(item))
                    writer = Writer(job.target, item.layout, append)
                elif isinstance(item, Images):
                    writer.write(
                        {name: array.numpy() for name, array in item.arrays.items()}, item.flags.tolist()
                    )
                elif not stream.written:
                    raise item
                else:
                    kept = (
                        f"The {stream.written} finished images are" if stream.written > 1 else "One image is"
                    )
                    failure = InputError(f"{item} {kept} kept.")
                    with write_errors(job.target):
                        stream.give_up(str(item))
    except InputError as error:
        run.observer.failed(job, error)
        return
    record = {"settings": settings, **stream.report()}
    run.observer.finished(job, record, record.get("warnings", ()))
    if failure:
        run.observer.failed(job, failure)


def _solved(run: FileRun, job: Job) -> Generator[ScanReader | Images | InputError, None, None]:
    """Each slice's scan and then its planes in order, until the end or the first failure."""
    options = {
        name: value for name, value in run.reading.scan_options().items() if value and name != "variable"
    }
    try:
        for part in open_slices(job.source, **options):
            scan, maps = run.reading.completed(part)
            yield scan
            with closing(Assembly(EARLY_BYTES)) as assembly:
                for place, images in solve_stream(run.engine, run.blocks_of(job, scan, maps)):
                    if isinstance(images, InputError):
                        raise images
                    yield from assembly.add(place, images)
    except InputError as error:
        yield error
