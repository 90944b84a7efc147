import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from tests.io.builders import (
    centred_fft,
    centred_ifft,
    maps_from_array,
    random_complex,
    read_all,
    scan_from_arrays,
)
from vamp_torch.errors import InputError


def planes(kspace, mask=None, axes=None):
    return read_all(scan_from_arrays(kspace, mask, axes=axes))


def ellipse(rows=64, columns=48, radius=0.8):
    y, x = np.meshgrid(np.linspace(-1, 1, rows), np.linspace(-1, 1, columns), indexing="ij")
    return (x**2 + y**2 < radius**2) * (1 + 0.5 * (x > 0.2)) * np.exp(1j * x)


@given(st.permutations("schw"), st.integers(0, 2), st.integers(1, 3))
def test_any_order_of_axes_gives_the_same_planes(order, start, length):
    kspace = random_complex(3, 2, 5, 4)
    mask = random_complex(3, 1, 5, 4, seed=1).real > -0.5
    moved = ["schw".index(letter) for letter in order]
    scan = scan_from_arrays(
        kspace.transpose(moved), np.repeat(mask, 2, 1).transpose(moved), axes="".join(order)
    )
    found = scan.read(start, start + length)
    assert_array_equal(found.kspace, (kspace * mask)[start : start + length])
    assert_array_equal(found.mask, mask[start : start + length, 0])


def test_real_pairs_need_to_be_on_the_last_axis():
    kspace = random_complex(6, 5)
    assert_array_equal(planes(np.stack([kspace.real, kspace.imag], -1)).kspace[0, 0], kspace)
    with pytest.raises(InputError, match="last axis"):
        planes(np.stack([kspace.real, kspace.imag]))
    assert planes(random_complex(6, 5, 2)).kspace.shape == (6, 1, 5, 2)


@pytest.mark.parametrize("shape", [(6,), (1, 6), (1, 1, 6), (1, 6, 1), (1, 1, 6, 1), (1, 1, 1, 6, 1)])
@pytest.mark.parametrize("dtype", [bool, np.uint8, np.float32])
def test_a_line_mask_selects_columns_of_square_kspace(shape, dtype):
    columns = np.array([1, 0, 1, 1, 0, 0])
    found = planes(random_complex(2, 3, 6, 6), columns.reshape(shape).astype(dtype))
    assert_array_equal(found.mask, np.broadcast_to(columns, (2, 6, 6)))


def test_a_mask_of_rows_is_recognised_by_its_shape_or_by_the_data():
    rows = np.array([1, 0, 1, 1, 0, 0])[:, None]
    assert_array_equal(planes(random_complex(6, 6), rows).mask[0], np.broadcast_to(rows, (6, 6)))
    assert_array_equal(planes(random_complex(1, 6, 6) * rows, rows[None]).mask[0, :, :1], rows)


@pytest.mark.parametrize("outside", [np.nan, np.inf, 1e300])
def test_values_outside_the_mask_do_not_matter(outside):
    kspace, mask = random_complex(4, 6).astype(complex), np.arange(6) % 2 == 0
    assert_array_equal(planes(np.where(mask, kspace, outside), mask).kspace[0, 0], kspace * mask)
    with pytest.raises(InputError, match=r"NaN|too large"):
        planes(np.where(mask, outside, kspace), mask)


def test_zeros_are_unsampled_unless_they_are_strays():
    kspace = random_complex(2, 20, 20)
    kspace[0, 3, 4] = 0
    points = random_complex(20, 20, seed=1).real > 0
    kspace[1] *= points
    assert_array_equal(planes(kspace).mask, [np.ones((20, 20), bool), points])


def test_empty_lines_leave_a_stored_mask_but_an_empty_slice_keeps_it():
    kspace, mask = random_complex(2, 6, 8), np.arange(8) != 4
    kspace[0, :, :2] = kspace[1] = 0
    assert_array_equal(planes(kspace, mask).mask[:, 0], [mask & (np.arange(8) > 1), mask])


def test_a_volume_becomes_planes_along_its_readout():
    image = random_complex(5, 2, 6, 4)
    mask = random_complex(6, 4, seed=1).real > -0.5
    found = planes(centred_fft(image, (0, 2, 3)), mask, "dchw")
    assert_allclose(found.kspace, centred_fft(image) * mask, atol=1e-5)


@pytest.mark.parametrize(
    ("kspace", "mask", "axes", "message"),
    [
        (random_complex(4, 6), np.ones(5), None, "does not fit"),
        (random_complex(2, 4, 6), np.ones((3, 4, 6)), None, "does not fit"),
        (random_complex(4, 6), np.zeros(6), None, "no samples"),
        (random_complex(4, 6), np.full(6, 0.5), None, "0 and 1"),
        (random_complex(4, 6), np.full(6, np.nan), None, "0 and 1"),
        (random_complex(4, 6), None, "chw", "names 3 axes"),
        (random_complex(2, 4, 6), None, "xhw", "not valid"),
        (random_complex(0, 4, 6), None, None, "empty"),
        (random_complex(6), None, None, "fewer than two axes"),
        (np.ones((4, 6)), None, None, "image"),
        (ellipse(), None, None, "complex image"),
        (np.fft.fft2(ellipse()), None, None, "fftshift"),
    ],
)
def test_refusals(kspace, mask, axes, message):
    with pytest.raises(InputError, match=message):
        planes(kspace, mask, axes)


@pytest.mark.parametrize("radius", [0.03, 0.06, 0.1, 0.2, 0.8])
def test_kspace_of_a_small_object_is_not_taken_for_an_image(radius):
    assert planes(centred_fft(ellipse(radius=radius))).kspace.any()


@pytest.mark.parametrize("place", [(31, 32), (33, 30), (5, 60)])
def test_one_bright_pixel_returns_to_its_place(place):
    image = np.zeros((63, 65), complex)
    image[place] = 1j
    found = planes(centred_fft(image))
    assert found.mask.all()
    assert_allclose(centred_ifft(found.kspace[0, 0]), image, atol=1e-6)


def test_maps_are_fitted_to_the_scan():
    scan, maps = scan_from_arrays(random_complex(2, 3, 4, 6)), random_complex(3, 4, 6)
    assert_array_equal(maps_from_array(maps.transpose(1, 2, 0), scan), maps[None, None])
    with pytest.raises(InputError, match="do not fit"):
        maps_from_array(maps[:2], scan)
