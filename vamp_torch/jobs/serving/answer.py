"""From one client's readouts to its images."""

from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import lru_cache, partial
from io import BufferedReader
from pathlib import Path
from typing import IO, Any, TypeVar, cast

from vamp_torch.engine.checks import flag_messages, phase_warnings
from vamp_torch.engine.scans import blocks_of
from vamp_torch.engine.solve import Engine
from vamp_torch.io.formats.mrd_images.served import ServedImages
from vamp_torch.io.formats.mrd_stream.messages import package
from vamp_torch.io.formats.mrd_stream.request import Request
from vamp_torch.io.guards import parsing
from vamp_torch.io.readers import scans_of_slices
from vamp_torch.io.record import PHASE
from vamp_torch.io.scan import ScanReader
from vamp_torch.io.writers import Writer
from vamp_torch.jobs.inputs import InputOptions
from vamp_torch.jobs.serving.choices import choices_of
from vamp_torch.jobs.serving.link import Link
from vamp_torch.jobs.serving.noise import NoiseScans
from vamp_torch.jobs.slicewise import solve_into
from vamp_torch.sampling.block import Block
from vamp_torch.scan import Scan
from vamp_torch.settings import Settings

Outcome = TypeVar("Outcome")

_USUAL_BITS = 12
_MOST_ENGINES = 16  # they share their networks
_BUFFER_BYTES = 2**18


class Answerer:
    """Serves all connections. One thread solves their slices in turn, so the memory is that of one solve."""

    def __init__(self, settings: Settings, *, phase: bool, most_bytes: int) -> None:
        self._settings, self._phase, self._most_bytes = settings, phase, most_bytes
        self._engine_for = lru_cache(_MOST_ENGINES)(self._new_engine)
        self._noise_scans, self._solver = NoiseScans(), ThreadPoolExecutor(1)
        package()
        engine, _ = self._engine_for()
        for kind in settings.kinds:
            engine.solver_of(kind)

    def answer(self, link: Link, client: str) -> int:
        """Everything but the closing message. It gives the number of magnitude images."""
        reader: BufferedReader[Any] = BufferedReader(link, _BUFFER_BYTES)
        try:
            with parsing():
                request = Request(reader, self._most_bytes)
            return self._answer(request, link, client)
        finally:
            reader.detach()  # or it would close the link

    def close(self) -> None:
        self._solver.shutdown()

    def _answer(self, request: Request, link: Link, client: str) -> int:
        if request.header is None:
            return 0
        method, warnings = choices_of(request)
        bits, phase = method.pop("BitsStored", _USUAL_BITS), method.pop(PHASE, self._phase)
        engine, record = self._in_turn(partial(self._engine_for, **method))
        stream = ServedImages(cast(IO[bytes], link), record | ({PHASE: True} if phase else {}), bits)
        stream.warn(warnings)
        noise, without_noise = self._noise_scans.named_by(client, request.header)
        warned: set[str] = set()
        try:
            for part in scans_of_slices(request.slices(noise)):
                scan, _ = InputOptions().completed(part)
                found = self._in_turn(partial(_send_slice, engine, scan, stream, link))
                found += [] if request.noise else without_noise
                stream.warn(message for message in found if message not in warned)
                warned.update(found)
        finally:
            self._noise_scans.keep(client, request.header, request.noise)
        return stream.written

    def _in_turn(self, work: Callable[[], Outcome]) -> Outcome:
        """The solver's thread lets go of the work, and so of its scan, before it gives the outcome."""
        waiting = [work]
        return self._solver.submit(lambda: waiting.pop()()).result()

    def _new_engine(self, **method: Any) -> tuple[Engine, dict[str, Any]]:
        engine = Engine(replace(self._settings, **method))
        return engine, engine.record()


def _send_slice(engine: Engine, scan: ScanReader, stream: ServedImages, link: Link) -> list[str]:
    """It gives the warnings of the slice."""
    link.check()
    has_phase, first = PHASE in stream.settings, stream.written
    warnings = [*scan.warnings, *(phase_warnings(engine.settings, scan.coils, has_maps=False) * has_phase)]
    writer = Writer(Path("An image"), scan.layout, stream.appender(scan.layout, warnings))
    blocks = blocks_of(engine, Scan.of_reader(scan), needs_phase=has_phase)
    solve_into(writer, engine, _while_wanted(blocks, link))
    depth = scan.layout.count // (stream.written - first)
    by_flag = {
        flag: sorted({first + plane // depth + 1 for plane in planes})  # as `image_index` counts
        for flag, planes in writer.report()["flags"].items()
    }
    return [*warnings, *flag_messages(by_flag, stream.settings)]


def _while_wanted(blocks: Iterable[Block], link: Link) -> Iterator[Block]:
    for block in blocks:
        link.check()
        yield block
