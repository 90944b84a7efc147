"""No command destroys data, and folders may hold more than scans."""

import json
import os
import shutil
from pathlib import Path

import h5py
import nibabel
import numpy as np
import pydicom
import pytest
import scipy.io
from PIL import Image, PngImagePlugin

from tests.io.builders import acquisitions, mrd_header, random_complex, write_cfl, write_hdf5, write_mrd
from vamp_torch.io.readers import find_files
from vamp_torch.simulation.scans import simulate
from vamp_torch.simulation.synthesis import coil_maps
from vamp_torch.simulation.trajectories import radial

KSPACE = random_complex(2, 8, 16)
SCANS = {
    "hdf5": lambda path: write_hdf5(path, raw=KSPACE),
    "flat": lambda path: write_hdf5(path, samples=KSPACE.ravel()),
    "deep": lambda path: write_hdf5(path, te=3.0, **{"a/b/c/kspace": KSPACE}),
    "mrd": lambda path: write_mrd(path, mrd_header((16, 8, 1)), acquisitions(KSPACE)),
    "matlab": lambda path: scipy.io.savemat(path, {"a": KSPACE}, appendmat=False),
    "truncated": lambda path: path.write_bytes(write_hdf5(path, kspace=KSPACE).read_bytes()[:900]),
    "nifti": lambda path: path.write_bytes(nibabel.Nifti1Image(np.ones((20, 20)), np.eye(4)).to_bytes()),
    "unknown": lambda path: path.write_bytes(KSPACE.tobytes()),
}
COMMANDS = {
    **{
        f"out.{suffix}": ["recon", "scan.h5", "--solver", "zero-filled"]
        for suffix in ("h5", "nii", "npy", "cfl", "png")
    },
    "simulated.h5": ["simulate", "--size", 32],
    "scores.csv": ["evaluate", "scan.h5", "scan.h5"],
    "demo.png": ["demo", "--solver", "zero-filled"],
    "tuned.json": ["tune", "scan.h5", "--solver", "l1-wavelet", "--grid", "weight=0.01", "--iterations", 1],
    "weights": ["train", "scan.h5", "--steps", 1, "--depth", 2, "--width", 2],
}


@pytest.mark.filterwarnings("ignore:The error map")
@pytest.mark.parametrize("output", COMMANDS)
def test_each_command_replaces_its_own_output_and_never_a_scan(cli, head, tmp_path, monkeypatch, output):
    monkeypatch.chdir(tmp_path)
    simulate(head).save(tmp_path / "scan.h5")
    assert [cli(*COMMANDS[output], "-o", output).status for _ in range(2)] == [0, 0]
    for kind, write in SCANS.items():
        (tmp_path / output).unlink()
        write(tmp_path / output)
        before = (tmp_path / output).read_bytes()
        assert (cli(*COMMANDS[output], "-o", output).status, (tmp_path / output).read_bytes()) == (
            1,
            before,
        ), kind


@pytest.mark.parametrize("content", [b"", b"an old note\n"])
def test_what_cannot_be_a_scan_is_replaced(cli, tmp_path, content):
    (tmp_path / "out.h5").write_bytes(content)
    assert cli("simulate", "--size", 32, "-o", tmp_path / "out.h5").status == 0


def test_a_folder_run_passes_over_what_lies_beside_the_scans(cli, head, tmp_path):
    scan, folder = simulate(head), tmp_path / "work"
    scan.save(folder / "old" / "a.h5")
    scan.save(folder / "noise_1.h5")
    write_cfl(folder / "ksp.cfl", scan.kspace[0].numpy())
    write_cfl(folder / "pattern.cfl", scan.mask.expand(64, 64).numpy())
    write_cfl(
        folder / "sens.cfl",
        coil_maps(np.random.default_rng(0), 4, (64, 64)).permute(1, 2, 0)[:, :, None].numpy(),
    )
    write_cfl(folder / "traj.cfl", np.pad(radial((64, 64), 16).numpy().T, ((0, 1), (0, 0), (0, 0))))
    write_cfl(folder / "picture.cfl", head[0].numpy())
    np.save(folder / "lines.npy", scan.mask.numpy())
    np.save(folder / "unit.npy", coil_maps(np.random.default_rng(0), 4, (64, 64)))
    write_cfl(folder / "upat.cfl", scan.mask[None].numpy())
    for _ in range(2):
        cli("recon", folder / "ksp.cfl", "-o", folder / "earlier.npy")
        result = cli(
            "recon",
            folder,
            "-o",
            tmp_path / "out",
            "--preset",
            "fast",
            "--exclude",
            "old",
            "--exclude",
            "noise*",
        )
    assert (result.status, result.err, [path.name for path in (tmp_path / "out").iterdir()]) == (
        0,
        "",
        ["ksp.h5"],
    )
    held = [line.partition("it holds ")[2] for line in result.out.splitlines() if "it holds" in line]
    assert held == ["a mask", "a mask", "images", "coil maps", "a trajectory", "coil maps", "a mask"]


def test_evaluate_does_not_take_other_outputs_for_truths(cli, head, tmp_path):
    simulate(head).save(tmp_path / "a.h5")
    for name, suffix in (("first", "h5"), ("second", "h5"), ("third", "dcm")):
        cli("recon", tmp_path, "-o", tmp_path / name, "--solver", "zero-filled", "--format", suffix)
    result = cli("evaluate", tmp_path / "first", tmp_path)
    assert (result.status, len(result.out.splitlines())) == (0, 2)


def in_hdf5(change):
    def edit(path):
        with h5py.File(path, "r+") as file:
            change(file)

    return edit


def relabel(path):
    image = nibabel.load(path, mmap=False)
    nibabel.save(nibabel.Nifti1Image(np.float32(image.get_fdata() > 0.3), image.affine, image.header), path)


def overwrite_a_pixel(path):
    with path.open("r+b") as file:
        file.seek(1024)
        file.write(b"\x01" * 8)


def move_in_space(path):
    image = nibabel.load(path, mmap=False)
    image.set_sform(np.diag([2, 2, 2, 1]))
    nibabel.save(nibabel.Nifti1Image(image.get_fdata(dtype=np.float32), None, image.header), path)


def annotate(path):
    with Image.open(path) as picture:
        picture.putpixel((3, 3), 200)
        picture.save(path)


def name_the_patient(folder):
    file = pydicom.dcmread(path := max(folder.iterdir()))
    file.PatientID = "7"
    file.save_as(path)


def bytes_of(path):
    return [file.read_bytes() for file in (sorted(path.iterdir()) if path.is_dir() else [path])]


@pytest.mark.parametrize(
    ("name", "edit"),
    [
        ("out.h5", in_hdf5(lambda file: file.create_dataset("kspace", data=KSPACE))),
        ("out.h5", in_hdf5(lambda file: file.attrs.create("reading", "normal"))),
        ("out.h5", in_hdf5(lambda file: file["image"].attrs.create("lesion", 3))),
        ("out.h5", in_hdf5(lambda file: file["reconstruction"].__setitem__((0, 5, 5), 9))),
        ("out.nii", relabel),
        ("out.nii.gz", relabel),
        ("out.npy", overwrite_a_pixel),
        ("out.cfl", overwrite_a_pixel),
        ("out.h5", in_hdf5(lambda file: file.attrs.create("spacing", [1, 2, 3]))),
        ("out.nii.gz", move_in_space),
        (
            "out.cfl",
            lambda path: path.with_suffix(".hdr").write_text(
                path.with_suffix(".hdr").read_text() + "# A note\n"
            ),
        ),
        ("out.mrd", lambda path: path.write_bytes(path.read_bytes().replace(b"cartesian", b"radial   "))),
        ("out.png", annotate),
        ("out.dcm", name_the_patient),
    ],
)
def test_an_output_that_was_edited_is_never_replaced(cli, head, tmp_path, name, edit):
    simulate(head).save(tmp_path / "scan.h5")
    command = ("recon", tmp_path / "scan.h5", "-o", output := tmp_path / name, "--solver", "zero-filled")
    assert [cli(*command).status for _ in range(2)] == [0, 0]
    edit(output)
    before = bytes_of(output)
    assert (cli(*command).status, bytes_of(output)) == (1, before)


def test_an_output_that_was_only_opened_or_renamed_is_replaced(cli, head, tmp_path):
    simulate(head).save(tmp_path / "scan.h5")
    cli("recon", tmp_path / "scan.h5", "-o", tmp_path / "a.h5", "--solver", "zero-filled")
    in_hdf5(lambda file: file["image"][()])(output := (tmp_path / "a.h5").rename(tmp_path / "b.h5"))
    assert cli("recon", tmp_path / "scan.h5", "-o", output, "--solver", "zero-filled").status == 0


@pytest.mark.parametrize("is_edited", [False, True])
def test_a_dicom_phase_is_deleted_only_if_it_is_untouched(cli, head, tmp_path, is_edited):
    simulate(head.expand(2, -1, -1)).save(tmp_path / "scan.h5")
    command = ("recon", tmp_path / "scan.h5", "-o", tmp_path / "out.dcm", "--solver", "zero-filled")
    cli(*command, "--phase")
    if is_edited:
        name_the_patient(tmp_path / "out.phase.dcm")
    assert (cli(*command).status, (tmp_path / "out.phase.dcm").exists()) == (0, is_edited)


def test_a_rerun_goes_by_every_byte_of_the_input_and_never_by_its_time(cli, head, tmp_path):
    simulate(head).save(scan := tmp_path / "in" / "scan.h5")
    with scan.open("ab") as file:
        file.write(bytes(2**23))
    os.utime(scan, (1712345678, 1712345678))
    command = ("recon", scan.parent, "-o", tmp_path / "out", "--solver", "zero-filled")
    assert cli(*command).out.startswith("wrote")
    assert b"1712345678" not in (tmp_path / "out" / "scan.h5").read_bytes()
    scan.touch()
    assert cli(*command).out.startswith("skipped")
    scan.write_bytes(scan.read_bytes()[:-1] + b"\1")
    os.utime(scan, (1712345678, 1712345678))
    assert cli(*command).out.startswith("wrote")


def test_evaluate_reads_a_dicom_series_a_fixed_number_of_times(cli, head, tmp_path, monkeypatch):
    simulate(head.expand(12, -1, -1)).save(tmp_path / "scans" / "a.h5")
    for output, suffix in (("images", "h5"), ("scans/dicom", "dcm")):
        cli(
            "recon",
            tmp_path / "scans",
            "-o",
            tmp_path / output,
            "--solver",
            "zero-filled",
            "--format",
            suffix,
        )
    reads, dcmread = [], pydicom.dcmread
    monkeypatch.setattr(
        pydicom, "dcmread", lambda *given, **named: reads.append(1) or dcmread(*given, **named)
    )
    assert cli("evaluate", tmp_path / "images", tmp_path / "scans").status == 0
    assert len(reads) <= 2 * 12


def add_a_column(path):
    path.write_text("".join(f"{line},note\n" for line in path.read_text().splitlines()))


def add_a_row(path):
    path.write_bytes(path.read_bytes() + b"checked by me\r\n")


def annotate_keeping_text(path):
    with Image.open(path) as picture:
        (text := PngImagePlugin.PngInfo()).add_text("Software", picture.info["Software"])
        picture.putpixel((3, 3), 200)
        picture.save(path, pnginfo=text)


def choose_another_weight(path):
    content = json.loads(path.read_text())
    content["solvers"]["l1-wavelet"]["weight"] = 0.5
    path.write_text(json.dumps(content))


@pytest.mark.filterwarnings("ignore:The error map")
@pytest.mark.parametrize(
    ("name", "edit"),
    [
        ("simulated.h5", in_hdf5(lambda file: file.create_dataset("lesion", data=[1, 2]))),
        ("simulated.h5", in_hdf5(lambda file: file["mask"].__setitem__(slice(None), True))),
        ("scores.csv", add_a_row),
        ("scores.csv", add_a_column),
        ("demo.png", annotate),
        ("tuned.json", choose_another_weight),
        ("study/scores.csv", add_a_row),
        ("study/figure.png", annotate_keeping_text),
    ],
)
def test_no_other_command_replaces_an_edited_output(cli, head, tmp_path, monkeypatch, name, edit):
    monkeypatch.chdir(tmp_path)
    simulate(head, acceleration=1).save(tmp_path / "scan.h5")
    compare = ["compare", "scan.h5", "--solver", "zero-filled", "--acceleration", 2]
    command = [*COMMANDS.get(name, compare), "-o", name.partition("/")[0]]
    assert cli(*command).status == 0
    edit(output := tmp_path / name)
    before, result = output.read_bytes(), cli(*command)
    assert output.read_bytes() == before
    assert (result.status, "never replaced" in result.err) == (1, True)
    output.unlink()
    assert cli(*command).status == 0


def test_simulate_replaces_what_was_only_opened_but_nothing_without_a_checksum(cli, tmp_path):
    command = ("simulate", "--size", 32, "-o", output := tmp_path / "scan.h5")
    cli(*command)
    in_hdf5(lambda file: file["image"][()])(output)
    assert cli(*command).status == 0
    shutil.copyfile(Path(__file__).parents[1] / "stored/1/simulated.h5", output)
    assert "checksum" in cli(*command).err


@pytest.mark.parametrize("stays_flagged", [True, False])
def test_an_edited_report_stays_and_the_run_succeeds(cli, head, tmp_path, stays_flagged):
    scan = simulate(head)
    scan.kspace[0, 5, scan.mask.nonzero()[0]] += scan.kspace.abs().max()
    scan.save(tmp_path / "in" / "a.h5")
    command = ("recon", tmp_path / "in", "-o", tmp_path / "out", "--iterations", 2)
    cli(*command)
    table = tmp_path / "out" / "report.csv"
    assert table.read_bytes() == b"file,slice,flags,predicted_nmse_db\r\na.h5,0,spikes,\r\n"
    add_a_row(table)
    if not stays_flagged:
        simulate(head).save(tmp_path / "in" / "a.h5")
    before, result = table.read_bytes(), cli(*command)
    assert (result.status, table.read_bytes(), "left alone" in result.err) == (0, before, True)


def test_earlier_outputs_are_searched_only_if_they_are_named(cli, head, tmp_path):
    simulate(head).save(scan := tmp_path / "scan.h5")
    for folder in ("new", "full", "full/earlier-outputs", "full/deep/earlier-outputs-2"):
        cli("recon", scan, "-o", tmp_path / folder / "a.h5", "--solver", "zero-filled")
    for truths in (tmp_path / "full", tmp_path / "full/earlier-outputs"):
        result = cli("evaluate", tmp_path / "new", truths)
        assert (result.status, len(result.out.splitlines())) == (0, 2)
        assert find_files(truths) == [truths / "a.h5"]
