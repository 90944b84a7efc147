from pathlib import Path

import pytest

from tests.training.support import save_images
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
    held_out = set(held_out_slices(files)[0])
    sides = [
        {subject for index, subject in enumerate(subjects) if (index in held_out) == side} for side in (0, 1)
    ]
    assert (len(sides[0]), len(sides[1])) == (8, 1)


def test_the_held_out_subject_is_named_with_a_path():
    files = [Path(f"data/{name}/series/1.dcm") for name in ("anna", "ben")]
    (index,), which = held_out_slices(files)
    assert which == f"subject {files[index].parts[1]} (as in {files[index]})"


@pytest.mark.parametrize("name", ["sub-01/anat/sub-01_run-{}.nii", "patient3/series{}/1.dcm", "anna_t{}.nii"])
def test_a_lone_subject_is_said_to_give_an_optimistic_score(name):
    assert "optimistic" in held_out_slices([Path(name.format(n)) for n in (1, 2)])[1]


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
