"""Streams of acquisitions: whole, slice by slice, through pipes, and broken."""

import io
import os
import select
import struct
import subprocess
import sys
import threading
import tracemalloc

import ismrmrd
import numpy as np
import pytest
from numpy.testing import assert_allclose

import vamp_torch
from tests.io.builders import acquisition, acquisitions, mrd_header, random_complex, write_mrd
from tests.io.phantoms import coil_images, error_db, sampled, spokes
from tests.io.streams import (
    LAST_IN_SLICE,
    NOISE,
    PLANES,
    REFERENCE,
    header_with,
    image_of,
    images_in,
    messages_in,
    serialized,
    write_stream,
)
from vamp_torch.cli import run
from vamp_torch.io.outputs import is_finished, stored_settings
from vamp_torch.io.readers import open_scan, open_slices

QUICK = ("--solver", "zero-filled")


def slices(**options):
    return [
        image_of(plane, slice=index, position=(0, 0, index), **options) for index, plane in enumerate(PLANES)
    ]


@pytest.fixture
def piped(cli, monkeypatch):
    """Runs a command with these bytes coming through a real pipe."""

    def call(content, *arguments):
        reading, writing = os.pipe()
        assert os.write(writing, content) == len(content)
        os.close(writing)
        with os.fdopen(reading) as pipe:
            monkeypatch.setattr(sys, "stdin", pipe)
            return cli(*arguments)

    return call


def test_a_stream_reads_as_its_hdf5_file_does(tmp_path):
    records = [acquisition(random_complex(2, 32), flags=[NOISE])]
    records += [
        each for z in (1, 0) for each in acquisitions(random_complex(2, 6, 8, seed=z), [4, 0, 3], slice=z)
    ]
    others = [
        ismrmrd.Waveform.from_array(np.ones((2, 5), np.uint32)),
        "a remark",
        np.ones((2, 3)),
        ismrmrd.Image.from_array(np.ones((3, 2), np.int16)),
    ]
    config = [ismrmrd.ConfigFile("default.xml"), ismrmrd.ConfigText("<configuration/>")]
    stream = open_scan(write_stream(tmp_path / "a", config, header_with(), records[:2], others, records[2:]))
    file = open_scan(write_mrd(tmp_path / "b", mrd_header((8, 6, 1)), records))
    np.testing.assert_equal(vars(stream.read(0, 2)), vars(file.read(0, 2)))
    assert_allclose(stream.noise_covariance, file.noise_covariance)


def test_a_radial_stream_gives_its_image(cli, tmp_path):
    truth, points = coil_images(coils=1), spokes(40)
    samples = sampled(truth, points)
    records = [acquisition(samples[:, line], line, points=points[line, :, ::-1]) for line in range(40)]
    scan = write_stream(tmp_path / "a.mrd", header_with((24, 24, 1), trajectory="radial"), records)
    assert cli("recon", scan, "-o", tmp_path / "out.mrd").status == 0
    assert error_db(images_in(tmp_path / "out.mrd")[0].data, truth) < -25


def test_each_image_leaves_the_pipe_before_the_next_slice_is_sent():
    command = [sys.executable, "-m", "vamp_torch", "recon", "-", "-o", "-", *QUICK]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as process:
        (watchdog := threading.Timer(120, process.kill)).start()
        try:
            answers = ismrmrd.ProtocolDeserializer(process.stdout).deserialize()
            process.stdin.write(serialized(header_with(), close=False))
            for plane, records in zip(PLANES, slices(), strict=True):
                process.stdin.write(serialized(records, close=False))
                process.stdin.flush()
                image = next(each for each in answers if isinstance(each, ismrmrd.Image))
                assert_allclose(image.data[0, 0], abs(plane), atol=1e-5)
            process.stdin.write(serialized())
            process.stdin.flush()
            assert (list(answers), process.stdout.read(), process.wait()) == ([], b"", 0)
        finally:
            watchdog.cancel()
            process.kill()


@pytest.mark.parametrize(("suffix", "flags"), [("npy", []), ("mrd", ["--phase"])])
def test_interleaved_slices_from_a_pipe_come_back_in_order(piped, tmp_path, suffix, flags):
    records = [each for lines in zip(*slices()[::-1], strict=True) for each in lines]
    output = tmp_path / f"out.{suffix}"
    assert piped(serialized(header_with(), records), "recon", "-", "-o", output, *QUICK, *flags).status == 0
    assert_allclose(vamp_torch.read(output).image, PLANES, atol=1e-5)


def last_flagged(records):
    records[-1].set_flag(LAST_IN_SLICE)
    return records


ONE, SOME = PLANES[0], [0, 2, 3, 4]
SEPARATE = {"mode": "separate"}
ENDINGS = {
    "every line": ({}, lambda: image_of(ONE)),
    "the flag": ({}, lambda: image_of(ONE, SOME, flagged=True)),
    "a repeated line before the flag": ({}, lambda: image_of(ONE, [*range(6), 3], flagged=True)),
    "a flag on each average": (
        {"limits": {"average": 2}},
        lambda: [each for n in range(2) for each in image_of(ONE, SOME, flagged=True, average=n)],
    ),
    "a flag on each segment": (
        {"limits": {"segment": 2}},
        lambda: [
            each
            for n, lines in enumerate(([2, 3], [0, 4]))
            for each in image_of(ONE, lines, flagged=True, segment=n)
        ],
    ),
    "a flag on each echo": (
        {"limits": {"contrast": 2}},
        lambda: [each for n in range(2) for each in image_of(ONE, SOME, flagged=True, contrast=n)],
    ),
    "a flag on the last echo": (
        {"limits": {"contrast": 2}},
        lambda: last_flagged([each for n in range(2) for each in image_of(ONE, SOME, contrast=n)]),
    ),
    "a flag on each partition": (
        {"matrix": (8, 6, 2)},
        lambda: [each for n in range(2) for each in image_of(ONE, SOME, flagged=True, partition=n)],
    ),
    "a separate reference first": (
        SEPARATE,
        lambda: image_of(ONE, [2, 3, 4], flagged=True, flags=[REFERENCE]) + image_of(ONE, SOME, flagged=True),
    ),
}


@pytest.mark.parametrize("ending", ENDINGS)
def test_a_slice_is_complete_with_its_last_readout_and_no_sooner(tmp_path, ending):
    options, make = ENDINGS[ending]
    header, records = header_with(**options), make()
    whole = open_scan(write_stream(tmp_path / "whole", header, records))
    scan = next(open_slices(write_stream(tmp_path / "open", header, records, close=False)))
    np.testing.assert_equal(vars(scan.read(0, scan.layout.count)), vars(whole.read(0, whole.layout.count)))


def test_each_slice_keeps_the_noise_scan(tmp_path):
    noise = 3 * random_complex(1, 32)
    path = write_stream(tmp_path / "a", header_with(), acquisition(noise, flags=[NOISE]), *slices())
    covariances = [scan.noise_covariance for scan in open_slices(path)]
    assert_allclose(np.reshape(covariances, 3), np.mean(abs(noise) ** 2), rtol=1e-5)


def test_anything_may_follow_the_name_of_a_configuration(tmp_path):
    config = b"\1\0" + (b"default.xml\0" + bytes(range(256)) * 4)[:1024]
    (tmp_path / "a").write_bytes(config + serialized(header_with(), *slices()))
    assert open_scan(tmp_path / "a").layout.count == 3


def test_a_slice_in_doubt_waits_for_the_end(tmp_path):
    with pytest.raises(vamp_torch.InputError, match="is cut"):
        next(open_slices(write_stream(tmp_path / "a", header_with(), slices(lines=SOME)[0], close=False)))
    assert len(list(open_slices(write_stream(tmp_path / "b", header_with(), *slices(lines=SOME))))) == 3


@pytest.mark.parametrize("habit", ["partitions", "GE", "echoes"])
def test_a_stream_whose_counters_are_in_doubt_reads_as_its_file_does(tmp_path, habit):
    volume = random_complex(8, 6, 8)
    records = [each for z, plane in enumerate(volume) for each in image_of(plane, slice=z)]
    header = header_with((8, 6, 8), vendor="GE MEDICAL SYSTEMS" if habit == "GE" else None)
    if habit == "partitions":
        header.encoding[0].encodingLimits.kspace_encoding_step_2 = None
    if habit == "echoes":
        header, records = header_with(), image_of(ONE + 9) + image_of((ONE + 9) * np.linspace(0.1, 1, 8))
        header.sequenceParameters = ismrmrd.xsd.sequenceParametersType(TE=[5.0, 9.0])
    path = write_stream(tmp_path / "a", header, records)
    (scan,), whole = open_slices(path), open_scan(path)
    assert scan.layout.count == whole.layout.count == (2 if habit == "echoes" else 8)
    np.testing.assert_equal(vars(scan.read(0, 2)), vars(whole.read(0, 2)))


LATTICE = [line for line in range(32) if line % 2 == 0 or 12 <= line < 20]
TALL = random_complex(32, 8)


@pytest.mark.parametrize(
    ("options", "make"),
    [
        ({}, lambda **place: image_of(TALL, LATTICE, **place)),
        ({}, lambda **place: image_of(TALL, [22, 5, *range(13, 20), 9, 27], **place)),
        (
            SEPARATE,
            lambda **place: (
                image_of(TALL, range(1, 32, 2), **place)
                + image_of(TALL, range(12, 20), flags=[REFERENCE], **place)
            ),
        ),
        (
            {"limits": {"contrast": 2}},
            lambda **place: [
                image_of(TALL, [n], contrast=echo, **place)[0] for n in LATTICE for echo in (0, 1)
            ],
        ),
        ({"limits": {"segment": 9}}, lambda **place: image_of(TALL, LATTICE, flagged=True, **place)),
    ],
    ids=["lattice", "random", "reference last", "echoes", "fewer segments than declared"],
)
def test_an_undersampled_slice_is_complete_when_the_next_one_starts(tmp_path, options, make):
    start = [header_with((8, 32, 1), **options), acquisition(random_complex(1, 32), flags=[NOISE]), make()]
    whole = open_scan(write_stream(tmp_path / "whole", *start))
    scan = next(open_slices(write_stream(tmp_path / "open", *start, make(slice=1)[:1], close=False)))
    np.testing.assert_equal(vars(scan.read(0, scan.layout.count)), vars(whole.read(0, whole.layout.count)))


@pytest.mark.parametrize(
    ("limits", "shots"),
    [
        ({}, [LATTICE[0::2], LATTICE[1::2]]),
        ({}, [LATTICE[:15], LATTICE[15:]]),
        ({}, [LATTICE[4:-3], LATTICE[:4] + LATTICE[-3:]]),
        ({}, [LATTICE[0::2], LATTICE[1:-1:2], LATTICE[-1:]]),
        ({"average": 2}, [LATTICE, LATTICE]),
    ],
    ids=["strided", "in order", "centre first", "a late line", "averages"],
)
def test_slices_that_take_turns_are_not_cut_short(tmp_path, limits, shots):
    records = [
        image_of(TALL, lines, slice=index, average=shot * len(limits))
        for shot, lines in enumerate(shots)
        for index in range(2)
    ]
    scans = open_slices(write_stream(tmp_path / "a", header_with((8, 32, 1), limits), *records))
    assert [np.flatnonzero(scan.read(0, 1).mask[0, :, 0]).tolist() for scan in scans] == [LATTICE] * 2


def test_a_flag_on_the_last_line_does_not_end_interleaved_passes(tmp_path):
    passes = [image_of(TALL, range(start, 31, 3), flagged=not start) for start in range(3)]
    (scan,) = open_slices(write_stream(tmp_path / "a", header_with((8, 31, 1)), *passes))
    assert scan.read(0, 1).mask.all()


def test_memory_does_not_grow_with_the_slices(tmp_path):
    def peak(count):
        kspace = random_complex(8, 6, 1024)
        records = (acquisitions(kspace, slice=index) for index in range(count))
        path = write_stream(tmp_path / "a", header_with((1024, 6, 1)), *records)
        tracemalloc.start()
        assert sum(1 for _ in open_slices(path)) == count
        size = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return size

    assert peak(2) + 2**20 > peak(16)  # whose samples take 6 MB


@pytest.mark.parametrize("from_file", [False, True])
def test_a_cut_stream_keeps_its_finished_images(piped, tmp_path, from_file):
    content, output = serialized(header_with(), *slices())[:-50], tmp_path / "out.mrd"
    (source := tmp_path / "cut.mrd").write_bytes(content)
    result = piped(content, "recon", source if from_file else "-", "-o", output, *QUICK)
    assert result.status == 1 and "is cut" in result.err and "2 finished images" in result.err
    _, *images, text = messages_in(output)
    assert_allclose([each.data[0, 0] for each in images], abs(PLANES[:2]), atol=1e-5)
    assert text.startswith("ERROR") and not is_finished(output, stored_settings(output))
    with pytest.warns(vamp_torch.ScanWarning, match="incomplete"):
        assert len(vamp_torch.read(output).image) == 2


def test_a_cut_stream_does_not_cost_an_earlier_whole_output(piped, tmp_path):
    content, output = serialized(header_with(), *slices()), tmp_path / "out.mrd"
    piped(content, "recon", "-", "-o", output, *QUICK)
    whole = output.read_bytes()
    first, second = (piped(content[:-50], "recon", "-", "-o", output, *QUICK) for _ in range(2))
    assert (tmp_path / "earlier-outputs/out.mrd").read_bytes() == whole and len(images_in(output)) == 2
    assert "was moved" in first.err and "was moved" not in second.err


def test_a_file_that_is_damaged_in_the_middle_keeps_its_finished_images(cli, tmp_path):
    first, *others = slices()
    content = serialized(header_with(), first, close=False) + struct.pack("<H", 77) + serialized(*others)
    (source := tmp_path / "a.mrd").write_bytes(content)
    result = cli("recon", source, "-o", tmp_path / "out.mrd", *QUICK)
    assert result.status == 1 and "is damaged" in result.err and len(images_in(tmp_path / "out.mrd")) == 1


@pytest.mark.parametrize("from_file", [False, True])
@pytest.mark.parametrize("suffix", ["mrd", "npy"])
def test_a_second_stream_is_not_dropped_in_silence(piped, tmp_path, from_file, suffix):
    content, output = 2 * serialized(header_with(), *slices(lines=SOME)), tmp_path / f"out.{suffix}"
    (source := tmp_path / "a.mrd").write_bytes(content)
    result = piped(content, "recon", source if from_file else "-", "-o", output, *QUICK)
    assert result.status == 1 and "after its closing message" in result.err
    assert len(images_in(output)) == 3 if suffix == "mrd" else not output.exists()


@pytest.mark.parametrize("suffix", ["mrd", "h5"])
def test_ctrl_c_ends_an_idle_pipe_and_keeps_the_finished_images(cli, tmp_path, monkeypatch, suffix):
    reading, writing = os.pipe()
    os.write(writing, serialized(header_with(), *slices()[:2], close=False))
    waiters, output = [], tmp_path / f"out.{suffix}"

    class IdlePipe(io.FileIO):
        def readinto(self, buffer):
            if select.select([self], [], [], 0)[0]:
                return super().readinto(buffer)
            waiters.append(threading.current_thread())
            raise KeyboardInterrupt

    with io.TextIOWrapper(io.BufferedReader(IdlePipe(reading))) as pipe, os.fdopen(writing):
        monkeypatch.setattr(sys, "stdin", pipe)
        assert cli("recon", "-", "-o", output, *QUICK).status == 130
    assert waiters == [threading.main_thread()]  # a signal reaches no other
    if suffix == "mrd":
        _, *images, text = messages_in(output)
        assert_allclose([each.data[0, 0] for each in images], abs(PLANES[:2]), atol=1e-5)
        assert text.startswith("ERROR") and "interrupted" in text
    assert list(tmp_path.iterdir()) == [output] * (suffix == "mrd")


@pytest.mark.parametrize("source", ["-", "cut.mrd", "missing.h5"])
def test_a_pipe_is_told_of_a_failure_before_its_first_image(tmp_path, monkeypatch, capfdbinary, source):
    monkeypatch.chdir(tmp_path)
    (cut := tmp_path / "cut.mrd").write_bytes(serialized(header_with(), image_of(ONE))[:-50])
    with cut.open() as file:
        monkeypatch.setattr(sys, "stdin", file)
        assert run(["recon", source, "-o", "-", *QUICK]) == 1
    (text,) = ismrmrd.ProtocolDeserializer(io.BytesIO(capfdbinary.readouterr().out)).deserialize()
    assert text.startswith("ERROR") and ("no such file" if source == "missing.h5" else "is cut") in text


def test_a_cut_series_keeps_its_finished_frames(piped, tmp_path):
    frames = [image_of(plane, repetition=index) for index, plane in enumerate(PLANES)]
    content = serialized(header_with(limits={"repetition": 3}), *frames)[:-50]
    assert piped(content, "recon", "-", "-o", tmp_path / "out.mrd", *QUICK).status == 1
    assert [each.repetition for each in images_in(tmp_path / "out.mrd")] == [0, 1]


def test_readouts_after_the_end_of_their_slice_are_never_dropped_in_silence(piped, tmp_path):
    content = serialized(header_with(), image_of(ONE), image_of(ONE, average=1))
    result = piped(content, "recon", "-", "-o", tmp_path / "out.mrd", *QUICK)
    assert result.status == 1 and "more readouts" in result.err


def test_undeclared_frames_are_written_with_a_warning(piped, tmp_path):
    content = serialized(header_with(), *(image_of(each, repetition=n) for n, each in enumerate(PLANES)))
    result = piped(content, "recon", "-", "-o", tmp_path / "out.mrd", *QUICK)
    assert result.status == 0 and result.err.count("encodingLimits") == 1
    assert vamp_torch.read(tmp_path / "out.mrd").stack == {"repetition": 3, "slice": 1}


START = serialized(header_with(), close=False)
BROKEN = {
    "is empty": b"",
    "does not start like an MRD stream": b"\x89HDF\r\n\x1a\n",
    "no header": serialized(image_of(ONE)),
    "no acquisitions": serialized(header_with()),
    "second header": START + START,
    "unknown kind 77": START + struct.pack("<H", 77),
    "4,000,000,000 bytes": START + struct.pack("<HI", 5, 4 * 10**9),
    "is cut": serialized(header_with(), image_of(ONE))[:-50],
}


@pytest.mark.parametrize("suffix", ["mrd", "nii"])
@pytest.mark.parametrize("words", BROKEN)
def test_a_broken_stream_names_its_fault_and_writes_nothing(piped, tmp_path, words, suffix):
    result = piped(BROKEN[words], "recon", "-", "-o", tmp_path / f"out.{suffix}", *QUICK)
    assert result.status == 1 and words in result.err and result.err.count("\n") == 1
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("arguments", [["-", "-o", "folder"], ["-", "-o", "-", "--format", "nii"]])
def test_a_pipe_carries_one_mrd_stream(piped, tmp_path, monkeypatch, arguments):
    monkeypatch.chdir(tmp_path)
    result = piped(serialized(header_with(), image_of(ONE)), "recon", *arguments)
    assert result.status == 1 and "mrd" in result.err.lower() and not list(tmp_path.iterdir())
