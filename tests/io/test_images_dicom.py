import numpy as np
import pydicom
import pytest
from pydicom import Dataset, uid

from vamp_torch.errors import InputError
from vamp_torch.jobs.truths import read_images

PIXELS = np.arange(3 * 4 * 5, dtype=np.uint16).reshape(3, 4, 5)
SAGITTAL = [0, 1, 0, 0, 0, -1]  # its normal points along -x


def read(path):
    return list(read_images([path]))


def item(**values):
    dataset = Dataset()
    dataset.update(values)
    return dataset


def save(path, pixels, photometric="MONOCHROME2", compressed=False, **values):
    dataset = item(SOPClassUID=uid.MRImageStorage, **values)
    dataset.set_pixel_data(pixels, photometric, 8 * pixels.itemsize)
    if compressed:
        dataset.compress(uid.RLELossless)
    dataset.save_as(path, enforce_file_format=True)
    return path


def test_series_are_kept_apart_sorted_by_position_and_rescaled(tmp_path):
    for name, index in zip("abc", (1, 2, 0), strict=True):
        place = {"ImageOrientationPatient": SAGITTAL, "ImagePositionPatient": [-index, index, 0]}
        scale = {"RescaleSlope": index + 1, "RescaleIntercept": -7}
        save(
            tmp_path / name,
            PIXELS[index],
            SeriesInstanceUID="1.1",
            InstanceNumber=ord(name),
            **place,
            **scale,
        )
        save(
            tmp_path / f"{name}.IMA",
            PIXELS[index],
            compressed=True,
            SeriesInstanceUID="1.2",
            InstanceNumber=index,
        )
    save(tmp_path / "d", PIXELS[0, :2], SeriesInstanceUID="1.2")
    report = item(SOPClassUID=uid.BasicTextSRStorage, SOPInstanceUID="1.3")
    report.save_as(tmp_path / "report", implicit_vr=True, enforce_file_format=True)
    placed, numbered, smaller = read(tmp_path)
    np.testing.assert_array_equal(placed, PIXELS * np.float32([1, 2, 3])[:, None, None] - 7, strict=True)
    np.testing.assert_array_equal(numbered, PIXELS)
    assert smaller.shape == (1, 2, 5)
    with pytest.raises(InputError, match="without an image"):
        read(tmp_path / "report")


def test_enhanced_frames_take_place_and_scale_from_their_groups(tmp_path):
    frames = [
        item(
            PlanePositionSequence=[item(ImagePositionPatient=[index, 0, 0])],
            PixelValueTransformationSequence=[item(RescaleSlope=index + 1, RescaleIntercept=0)],
        )
        for index in range(3)
    ]
    shared = [item(PlaneOrientationSequence=[item(ImageOrientationPatient=SAGITTAL)])]
    save(
        tmp_path / "a", PIXELS, PerFrameFunctionalGroupsSequence=frames, SharedFunctionalGroupsSequence=shared
    )
    np.testing.assert_array_equal(read(tmp_path)[0], [3 * PIXELS[2], 2 * PIXELS[1], PIXELS[0]])


def test_inverted_colour_and_headerless_files(tmp_path):
    save(tmp_path / "a", PIXELS, "MONOCHROME1")
    save(tmp_path / "b", np.stack([PIXELS[0].astype(np.uint8)] * 3, -1), "RGB")
    bare = Dataset(dict(pydicom.dcmread(save(tmp_path / "c.DCM", PIXELS)).items()))
    bare.save_as(tmp_path / "c.DCM", implicit_vr=True)
    inverted, colour, headerless = read(tmp_path)
    np.testing.assert_array_equal(inverted, 59 - PIXELS)
    np.testing.assert_allclose(colour, PIXELS[:1], atol=1e-5)
    np.testing.assert_array_equal(headerless, PIXELS)


def test_every_truncation_is_refused_by_name(tmp_path):
    whole = save(tmp_path / "a.dcm", PIXELS).read_bytes()
    for length in range(0, len(whole), 7):
        (tmp_path / "a.dcm").write_bytes(whole[:length])
        with pytest.raises(InputError, match=r"a\.dcm"):
            read(tmp_path / "a.dcm")


def test_a_missing_decoder_is_named(tmp_path):
    dataset = pydicom.dcmread(save(tmp_path / "a.dcm", PIXELS, compressed=True))
    dataset.file_meta.TransferSyntaxUID = uid.JPEGLosslessSV1
    dataset.save_as(tmp_path / "a.dcm")
    with pytest.raises(InputError, match="python-gdcm"):
        read(tmp_path / "a.dcm")


@pytest.mark.parametrize(
    ("name", "shape", "peak"),
    [("emri_small.dcm", (10, 64, 64), 467), ("MR2_J2KR.dcm", (1, 1024, 1024), 2246)],
)
def test_files_from_scanners(data_folder, name, shape, peak):
    (volume,) = read(data_folder / "formats" / name)
    assert (volume.shape, round(volume.max())) == (shape, peak)


@pytest.mark.parametrize("series", ["1.1", "1.2"])  # Philips keeps both kinds in one series
@pytest.mark.parametrize(
    "mark",
    [
        {"ImageType": ["ORIGINAL", "PRIMARY", "P", "ND"]},
        {"ImageType": ["ORIGINAL", "PRIMARY", "PHASE"]},
        {"ComplexImageComponent": "PHASE"},
    ],
)
def test_a_phase_map_is_skipped_with_one_line(tmp_path, mark, series):
    for index, pixels in enumerate(PIXELS):
        kind = ["ORIGINAL", "PRIMARY", "PHASE CONTRAST M", "M"] if index else "PRIMARY"
        save(tmp_path / f"m{index}", pixels, SeriesInstanceUID="1.1", InstanceNumber=index, ImageType=kind)
        save(tmp_path / f"p{index}", pixels + 99, SeriesInstanceUID=series, InstanceNumber=index, **mark)
    with pytest.warns(UserWarning, match="skipped .*p0.*phase map") as lines:
        np.testing.assert_array_equal(read(tmp_path), [PIXELS])
    assert len(lines) == 1


def test_an_enhanced_file_loses_only_its_phase_frames(tmp_path):
    frames = [
        item(MRImageFrameTypeSequence=[item(ComplexImageComponent=component)])
        for component in ("MAGNITUDE", "PHASE", "MAGNITUDE")
    ]
    save(tmp_path / "a", PIXELS, PerFrameFunctionalGroupsSequence=frames, ComplexImageComponent="MIXED")
    np.testing.assert_array_equal(read(tmp_path), [PIXELS[::2]])
