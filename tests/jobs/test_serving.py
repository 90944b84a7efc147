"""Every server here is the test's own, on a free port of 127.0.0.1. Timeouts only end a hang."""

import gc
import io
import json
import queue
import signal
import socket
import struct
import subprocess
import sys
import tempfile
import threading
import tracemalloc
from contextlib import ExitStack, contextmanager

import ismrmrd
import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

import vamp_torch
from tests.io.builders import acquisition, acquisitions, centred_fft, mrd_header, random_complex
from tests.io.streams import NOISE, PLANES, header_with, image_of, serialized, write_stream
from vamp_torch.io.formats.mrd_stream.request import Request
from vamp_torch.jobs.serving import answer, link
from vamp_torch.jobs.serving.noise import MOST_SCANS, NoiseScans
from vamp_torch.jobs.serving.server import Limits, Server, exposure_warning
from vamp_torch.settings import Settings, choices

PATIENCE = 120
CLOSE = b"\4\0"
ONE = PLANES[0]
SCAN = serialized(header_with(), image_of(ONE))


class Client:
    def __init__(self, port):
        self.socket = socket.create_connection(("127.0.0.1", port), PATIENCE)
        self.file = self.socket.makefile("rb")
        self.messages = ismrmrd.ProtocolDeserializer(self.file).deserialize()
        self.send = self.socket.sendall

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.file.close()
        self.socket.close()

    def rest(self):
        """Images and texts, which must be all that comes before the closing message and the hang-up."""
        content = self.file.read()
        assert content.endswith(CLOSE)
        messages = list(ismrmrd.ProtocolDeserializer(io.BytesIO(content)).deserialize())
        assert all(isinstance(each, ismrmrd.Image | str) for each in messages)
        return [[each for each in messages if isinstance(each, kind)] for kind in (ismrmrd.Image, str)]


def ask(port, content, *, then_end=False):
    with Client(port) as client:
        client.send(content)
        if then_end:
            client.socket.shutdown(socket.SHUT_WR)
        return client.rest()


@contextmanager
def serving(connections=8, idle_seconds=PATIENCE, stream_bytes=10**8, log=lambda line: None, **method):
    limits = Limits(connections=connections, idle_seconds=idle_seconds, stream_bytes=stream_bytes)
    with Server("127.0.0.1", 0, Settings(**{"solver": "zero-filled"} | method), limits, log) as server:
        thread = threading.Thread(target=server.serve_forever, args=[0.01])
        thread.start()
        try:
            yield server.server_address[1]
        finally:
            server.shutdown()
            thread.join()


@pytest.fixture(scope="module", autouse=True)
def frozen():
    """As the command does."""
    gc.freeze()
    yield
    gc.unfreeze()


@pytest.fixture(scope="module")
def port():
    with serving() as port:
        yield port


@pytest.fixture
def solved(monkeypatch):
    """The settings and the scan of each slice that is solved."""
    seen, blocks_of = [], answer.blocks_of

    def watched(engine, scan, **options):
        seen.append((engine.settings, scan.reader()))
        return blocks_of(engine, scan, **options)

    monkeypatch.setattr(answer, "blocks_of", watched)
    return seen


def assert_shows(image, truth):
    slope = float(image.meta["RealWorldValueSlope"])
    assert image.data.dtype == np.int16
    np.testing.assert_allclose(image.data[0, 0] * slope, abs(truth), atol=0.51 * slope)


def assert_serves(port):
    (image,), texts = ask(port, SCAN)
    assert_shows(image, ONE)
    assert not texts


def config(name):
    return b"\1\0" + name.ljust(1024, b"\0")


def text(content, kind=5):
    return struct.pack("<HI", kind, len(content)) + content


def parameters(**values):
    return text(json.dumps({"parameters": values}).encode() + b"\0")


def header_and(extra, **options):
    return text(mrd_header((8, 6, 1), extra=extra, **options), 3)


def user_parameter(name, value, kind="String"):
    entry = f"<userParameter{kind}><name>{name}</name><value>{value}</value></userParameter{kind}>"
    return f"<userParameters>{entry}</userParameters>"


def test_each_slice_is_answered_before_the_next_is_sent(port):
    with Client(port) as client:
        client.send(config(b"default.xml\0junk") + serialized(header_with(limits={"slice": 3}), close=False))
        for number, plane in enumerate(PLANES * 1e-7):
            records = image_of(plane, slice=number, measurement_uid=77, acquisition_time_stamp=5000)
            client.send(serialized(ismrmrd.Waveform.from_array(np.ones((2, 3), "u4")), records, close=False))
            image = next(client.messages)
            assert_shows(image, plane)
            assert (image.slice, image.image_index, image.image_series_index) == (number, number + 1, 1)
            assert (image.measurement_uid, image.acquisition_time_stamp) == (77, 5000)
            assert 0.9 < int(image.meta["WindowWidth"]) / image.data.max() < 2
            assert image.meta["Keep_image_geometry"] == "1"
        client.send(CLOSE)
        assert client.rest() == [[], []]


@given(
    st.lists(st.sampled_from([0, 1e-6, 0.3, 1, 3, 50]), min_size=1, max_size=4), st.sampled_from([8, 12, 16])
)
@example([3, 50, 1], 12)
@settings(max_examples=8)
def test_a_series_has_one_scale_and_nothing_is_clipped(port, levels, bits):
    slices = [image_of(ONE * level, slice=number) for number, level in enumerate([1, *levels])]
    images, _ = ask(port, header_and(user_parameter("BitsStored", bits, "Long")) + serialized(*slices))
    for image, level in zip(images, [1, *levels], strict=True):
        assert_shows(image, ONE * level)
        assert image.data.max() < 2**bits
    scales = {(each.image_series_index, each.meta["RealWorldValueSlope"]) for each in images}
    assert len(scales) == len(dict(scales))
    assert len(scales) == 1 or max(levels) > 4


def test_an_empty_first_slice_leaves_the_scale_open(port):
    (empty, image), _ = ask(port, serialized(header_with(), image_of(ONE * 0), image_of(ONE / 1e6, slice=1)))
    assert not empty.data.any() and empty.image_series_index == image.image_series_index
    assert image.data.max() >= 512


def test_the_phase_is_mapped_as_gadgetron_does(port):
    (_, phase), _ = ask(port, header_and("") + parameters(phase=True) + serialized(image_of(ONE)))
    assert (phase.image_series_index, phase.image_type) == (2, ismrmrd.IMTYPE_PHASE)
    np.testing.assert_allclose(phase.data[0, 0], 2048 + 2048 * np.angle(ONE) / np.pi, atol=1)


def test_the_image_is_the_one_that_reconstruct_gives_and_the_networks_load_once(tmp_path, head, monkeypatch):
    lines = sorted({*range(0, 64, 2), *range(28, 36)})
    messages = header_with((64, 64, 1)), image_of(np.asarray(head).reshape(64, 64), lines)
    scan = vamp_torch.read(write_stream(tmp_path / "scan.mrd", *messages))
    truth = vamp_torch.reconstruct(scan, preset="fast").image[0]
    with serving(solver="dd-vamp++") as port:
        monkeypatch.delattr(choices, "load_denoiser")
        (image,), _ = ask(port, config(b"fast") + serialized(*messages))
    assert_shows(image, truth)


@pytest.mark.parametrize(
    ("opening", "expected"),
    [
        (config(b"invertcontrast") + header_and(""), {"preset": "quality"}),
        (text(b"fast\0", 2) + header_and(""), {"preset": "fast"}),
        (config(b"fast") + header_and(user_parameter("preset", "paper")), {"preset": "paper"}),
        (
            header_and(user_parameter("preset", "paper"))
            + text(b"hello")
            + parameters(preset="Fast", frames="alone", noise_reduction="0.50", options="", config="x"),
            {"preset": "fast", "frames": "alone", "noise_reduction": 0.5},
        ),
    ],
    ids=["unknown name", "name", "header", "text"],
)
def test_a_client_chooses_for_its_own_scan(port, solved, opening, expected):
    assert ask(port, opening + serialized(image_of(ONE)))[1] == []
    assert_serves(port)
    assert [each for each, _ in solved] == [Settings(solver="zero-filled", **each) for each in (expected, {})]


def test_a_client_cannot_name_a_file(port, solved, tmp_path):
    path = str(tmp_path / "own.safetensors")
    opening = config(path.encode()) + header_and(user_parameter("settings", path)) + parameters(denoiser=path)
    images, (warning,) = ask(port, opening + serialized(image_of(ONE)))
    assert images and warning.startswith("WARNING These parameters are ignored: 'denoiser'")
    assert solved[0][0] == Settings(solver="zero-filled")


def test_the_patient_is_not_passed_on(port, solved):
    subject = "<subjectInformation><patientName>Doe</patientName></subjectInformation>"
    (image,), _ = ask(port, header_and(subject) + serialized(image_of(ONE)))
    assert "Doe" not in image.attribute_string and not solved[0][1].layout.acquisition.personal


def test_warnings_reach_the_client_once(port):
    frames = [image_of(each, repetition=number) for number, each in enumerate(PLANES)]
    images, (warning,) = ask(port, serialized(header_with(), *frames))
    assert len(images) == 3 and warning.startswith("WARNING The stream has more frames")


def measurement(own, noise=None, coil="H1"):
    named = f"<dependencyType>Noise</dependencyType><measurementID>{noise}</measurementID>"
    named = f"<measurementDependency>{named}</measurementDependency>" if noise else ""
    return header_and(
        f"<measurementInformation><measurementID>{own}</measurementID>{named}</measurementInformation>"
        f"<acquisitionSystemInformation><coilLabel><coilName>{coil}</coilName></coilLabel>"
        "</acquisitionSystemInformation>"
    )


def test_a_noise_scan_serves_only_the_scans_that_name_it(port, solved):
    noise = random_complex(2, 64) * [[1], [3]]
    records = serialized(acquisition(noise, flags=[NOISE], sample_time_us=5))
    assert ask(port, measurement("1_2_3_7") + records) == [[], []]
    scan = serialized(acquisitions(centred_fft(PLANES[:2]), sample_time_us=10))
    for name in ("1_2_3_7", "7"):
        assert ask(port, measurement("1_2_3_8", name) + scan)[1] == []
        np.testing.assert_allclose(solved[-1][1].noise_covariance, noise @ noise.conj().T / 64 / 2, rtol=1e-4)
    for opening, is_missed in [
        (measurement("1_2_3_8"), False),
        (measurement("1_2_4_8", "7"), True),
        (measurement("1_2_3_8", "7", coil="B1"), True),
    ]:
        _, texts = ask(port, opening + scan)
        assert solved[-1][1].noise_covariance is None
        assert [each.startswith("WARNING The noise scan") for each in texts] == [True] * is_missed


def test_noise_scans_are_kept_apart_by_address_and_the_oldest_go(tmp_path):
    def request(*names):
        content = measurement(*names) + serialized(acquisition(random_complex(1, 8), flags=[NOISE]))
        (tmp_path / "noise").write_bytes(content)
        with (tmp_path / "noise").open("rb") as file:
            whole = Request(file, len(content))
            assert not list(whole.slices([]))
        return whole

    scans = NoiseScans()
    for each in map(request, range(1, MOST_SCANS + 2)):
        scans.keep("first", each.header, each.noise)
    asked = ("first", 2), ("second", 2), ("first", 1)
    assert [len(scans.named_by(client, request(99, name).header)[0]) for client, name in asked] == [1, 0, 0]


@pytest.mark.parametrize("content", [b"", CLOSE, config(b"default.xml") + CLOSE, serialized(header_with())])
def test_a_connection_with_no_readouts_ends_normally(port, content):
    assert ask(port, content, then_end=True) == [[], []]


FAILURES = {
    "unknown message 6": b"\6\0\0\0\0\0",
    "unknown kind 999": header_and("") + struct.pack("<H", 999),
    "no header": serialized(image_of(ONE)),
    "second header": serialized(header_with(), header_with()),
    "header is broken": text(b"<a>", 3) + serialized(image_of(ONE)),
    "ACQ_COMPRESSION2": serialized(header_with(), image_of(ONE, flags=[54])),
    "NaN": serialized(header_with(), image_of(ONE * np.nan)),
    "only images": serialized(header_with(), ismrmrd.Image.from_array(abs(ONE))),
    "preset cannot be '../x'": header_and("") + parameters(preset="../x") + serialized(image_of(ONE)),
    "bytes of text": struct.pack("<HI", 3, 2**31),
    "limit of 100,000,000 bytes": struct.pack("<4HQ", 1030, 5, 1, 1, 10**8),
}


@pytest.mark.parametrize("cause", FAILURES)
def test_a_broken_client_is_told_why_although_it_goes_on_sending(port, cause):
    images, (error,) = ask(port, FAILURES[cause] + bytes(2**22))
    assert not images and error.startswith("ERROR ") and cause in error
    assert_serves(port)


def test_a_cut_stream_gets_its_finished_images(port):
    content = serialized(header_with(), image_of(ONE), image_of(ONE, slice=1))[:-50]
    (image,), (error,) = ask(port, content, then_end=True)
    assert_shows(image, ONE)
    assert error.startswith("ERROR The MRD stream is cut")


def test_the_bytes_of_all_messages_count():
    with serving(stream_bytes=len(SCAN)) as port:
        assert "limit" in ask(port, text(b"a few more bytes") + SCAN)[1][0]
        assert_serves(port)


@pytest.mark.parametrize("content", [b"", SCAN[:-50]], ids=["at once", "later"])
def test_a_silent_client_is_given_up(content):
    with serving(idle_seconds=0.05) as port:
        assert ask(port, content)[1][0].startswith("ERROR The client has sent nothing for 0.05 seconds")


def test_a_client_that_vanishes_frees_its_place():
    lines = queue.Queue()
    with serving(connections=1, log=lines.put) as port:
        with Client(port) as client:
            client.send(SCAN[:-2])
            next(client.messages)
            client.socket.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))  # a reset
        assert "error: " in lines.get(timeout=PATIENCE)
        assert_serves(port)


def test_a_client_that_does_not_read_is_given_up(monkeypatch):
    monkeypatch.setattr(link, "MOST_UNSENT_BYTES", 2**20)
    ours, theirs = socket.socketpair()
    with ours, theirs:
        slow = link.Link(ours, PATIENCE)
        slow.write(bytes(2**25))
        with pytest.raises(vamp_torch.InputError, match="unread"):
            slow.check()
        slow.cut()
        assert not slow.wait()
        slow.hang_up()


def test_a_fault_of_our_own_ends_only_its_connection(port, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(answer, "blocks_of", None)
        assert ask(port, SCAN)[1][0].startswith("ERROR The server failed on this scan (TypeError")
    assert_serves(port)


def test_four_at_once_get_their_own_images_and_a_fifth_is_refused():
    planes = random_complex(2, 4, 6, 8) * 10.0 ** np.arange(4)[:, None, None]
    with serving(connections=4) as port, ExitStack() as stack:
        clients = [stack.enter_context(Client(port)) for _ in range(4)]
        for number, of_clients in enumerate(planes):
            for client, plane in zip(clients, of_clients, strict=True):
                opening = [] if number else header_with()
                client.send(serialized(opening, image_of(plane, slice=number), close=False))
            for client, plane in zip(clients, of_clients, strict=True):
                assert_shows(next(client.messages), plane)
        assert ask(port, SCAN)[1][0].startswith("ERROR The server is busy")
        clients[0].send(CLOSE)
        clients[0].rest()
        assert_serves(port)


def test_fifty_in_a_row_leave_nothing_in_memory_or_on_disk(monkeypatch):
    files, create = [], tempfile.TemporaryFile
    monkeypatch.setattr(tempfile, "TemporaryFile", lambda **how: files.append(create(**how)) or files[-1])
    scan, sizes = serialized(header_with((512, 8, 1)), image_of(random_complex(8, 512))), []
    with serving() as port:
        ask(port, scan)
        tracemalloc.start()
        try:
            for number in range(50):
                assert len(ask(port, scan[: -50 if number % 2 else None], then_end=True)[1]) == number % 2
                assert files and all(each.closed for each in files)
                files.clear()
                sizes.append(tracemalloc.get_traced_memory()[0])
        finally:
            tracemalloc.stop()
    assert min(sizes[40:]) - min(sizes[10:20]) < 3 * len(scan)


def test_only_an_address_that_others_can_reach_gets_a_warning():
    assert exposure_warning("127.0.0.1") is exposure_warning("::1") is None
    assert "no authentication" in exposure_warning("0.0.0.0")


def test_a_port_in_use_and_a_bad_limit_are_refused(cli, port):
    result = cli("serve", "--port", port, "--solver", "zero-filled")
    assert result.status == 1 and "choose another --port" in result.err
    assert "--idle-seconds is nan" in cli("serve", "--port", 0, "--idle-seconds", "nan").err


def test_the_command_serves_and_tells_its_clients_when_it_stops():
    command = [sys.executable, "-m", "vamp_torch", "serve", "--port", "0", "--solver", "zero-filled"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True) as process:
        try:
            *words, port = process.stdout.readline().split()
            assert words == ["listening", "on", "127.0.0.1", "port"]
            with Client(int(port)) as client:
                client.send(SCAN[:-2])
                assert_shows(next(client.messages), ONE)
                process.send_signal(signal.SIGTERM)
                assert client.rest()[1][0].startswith("ERROR The server is stopping")
            assert "warning" not in process.communicate(timeout=PATIENCE)[1]
            assert process.returncode == 0
        finally:
            process.kill()


def test_a_client_may_ask_for_intensity_correction(port):
    shaded = np.exp(np.linspace(0, 0.5, 16)) + 0.01 * random_complex(16, 16)
    scan = serialized(header_with((16, 16, 1)), close=False), serialized(image_of(shaded))
    (plain,), (even,) = (ask(port, parameters(intensity_correction=each).join(scan))[0] for each in (0, 1))
    assert even.data.std() / even.data.mean() < 0.3 * plain.data.std() / plain.data.mean()
