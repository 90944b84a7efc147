from pathlib import Path

import h5py
import numpy as np
import pytest

from tests.solvers.phantoms import phantom
from tests.training.support import save_images
from vamp_torch.training.patients import patient_of
from vamp_torch.training.subjects import held_out_slices


@pytest.mark.parametrize(
    "name",
    [
        "sub-{0}/anat/sub-{0}_{1}.nii",
        "sub-{0}/{1}/x.nii",
        "person{0}/{1}.nii",
        "all/patient{0}_{1}.nii",
        "data/anna{0}/series-{1}/1.dcm",
        "{1}/patient{0}.h5",
        "day-{1}/Patient_{0}.h5",
        "{1}/anna{0}.h5",
        "{1}_anna{0}.nii.gz",
        "/case1/anna{0}/x{1}.nii",
    ],
)
def test_no_subject_is_on_both_sides(name):
    subjects, files = zip(
        *[(n, Path(name.format(n, kind))) for n in range(9) for kind in ("t1", "t2")] * 3, strict=True
    )
    held_out = set(held_out_slices(files, {})[0])
    sides = [
        {subject for index, subject in enumerate(subjects) if (index in held_out) == side} for side in (0, 1)
    ]
    assert (len(sides[0]), len(sides[1])) == (8, 1)


def test_the_held_out_subject_is_named_with_a_path():
    files = [Path(f"data/{name}/series/1.dcm") for name in ("anna", "ben")]
    (index,), which = held_out_slices(files, {})
    assert which == f"subject {files[index].parts[1]} (as in {files[index]})"


@pytest.mark.parametrize("name", ["sub-01/anat/sub-01_run-{}.nii", "patient3/series{}/1.dcm", "anna_t{}.nii"])
def test_a_lone_subject_is_said_to_give_an_optimistic_score(name):
    assert "optimistic" in held_out_slices([Path(name.format(n)) for n in (1, 2)], {})[1]


@pytest.mark.parametrize("pattern", ["b", "b/x.npy", "*set/b*", "{}/b", "*b*"])
def test_hold_out_and_exclude_take_the_same_patterns(plan, tmp_path, pattern):
    folder = tmp_path / "lab" / "set"
    for name, count in (("a", 1), ("b", 2), ("c", 4)):
        save_images(folder / name / "x.npy", count)
    result = plan(folder, "--hold-out", pattern.format(folder), "--hold-out", "typo")
    assert "training on 5 " in result.out
    assert result.err.count("warning") == result.err.count("--hold-out typo matches no") == 1
    result = plan(folder, "--exclude", pattern.format(folder), "--exclude", "typo")
    assert "training on 4 " in result.out and "scoring on 1 " in result.out
    assert result.err.count("warning") == result.err.count("--exclude typo matches no") == 1


@pytest.mark.parametrize(
    ("name", "patient"),
    [
        ("file_brain_AX{kind}_{kind}0{n}.h5", lambda n, kind: f"id{n}"),
        ("/case1/file{kind}{n}.h5", lambda n, kind: f"id{n}"),
        ("anna{n}/{kind}.h5", lambda n, kind: f"id{n}" if kind == "t1" else None),
        ("sub-{n}/{kind}.h5", lambda n, kind: f"id{n}{kind}"),
    ],
)
def test_no_named_patient_is_on_both_sides(name, patient):
    scans = {Path(name.format(n=n, kind=kind)): (n, kind) for n in range(9) for kind in ("t1", "t2")}
    patients = {file: patient(*scan) for file, scan in scans.items() if patient(*scan)}
    held_out, which = held_out_slices(list(scans), patients)
    assert sorted(held_out) in [[2 * n, 2 * n + 1] for n in range(9)]
    assert "optimistic" not in which and "id" not in which


def save_patient(path, patient, count=1):
    path.parent.mkdir(exist_ok=True)
    with h5py.File(path, "w") as file:
        file["image"], file.attrs["patient_id"] = phantom((24, 24), batch=count).numpy(), patient
    return path


@pytest.mark.parametrize(
    ("stored", "read"),
    [("a7 ", "a7"), (np.bytes_("a7"), "a7"), (7, "7"), ("", None), ("xxxx", None), ("Anonymous", None)],
)
def test_a_patient_is_read_however_it_is_stored_unless_it_is_a_placeholder(tmp_path, stored, read):
    assert patient_of(save_patient(tmp_path / "a.h5", stored), []) == read


def test_a_dicom_file_names_its_patient():
    from pydicom.data import get_testdata_file

    assert patient_of(Path(get_testdata_file("MR_small.dcm", download=False)), []) == "4MR1"


def test_train_holds_out_a_whole_patient_and_warns_of_a_pattern_that_does_not(plan, tmp_path):
    for n in range(3):
        for kind, count in (("AXT1", 1), ("AXT2", 2)):
            save_patient(tmp_path / "scans" / f"brain_{kind}_{count}{n}.h5", f"secret{n}", count)
    result = plan(tmp_path / "scans")
    assert "training on 6 fully sampled slices of 4 files" in result.out
    assert "secret" not in result.out + result.err
    assert "other files of 1 of its patients" in plan(tmp_path / "scans", "--hold-out", "*_10.h5").err
