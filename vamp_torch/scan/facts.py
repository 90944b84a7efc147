"""What a user may say of a scan beside its samples, checked."""

import numpy as np

from vamp_torch.errors import require
from vamp_torch.scan.tensors import on_host

_ROUNDING = 1e-3  # of a covariance's largest entry


def require_words(**keywords: object) -> None:
    examples = {"axes": "chw", "variable": "kspace", "trajectory_units": "fov"}
    for name, value in keywords.items():
        require(isinstance(value, str | None), name, value, f'a string, such as "{examples[name]}"')


def letter_of(stack_axis: str) -> str:
    if stack_axis.startswith(("slice", "slab", "batch")):
        return "s"
    return "e" if stack_axis.startswith("contrast") else "t"


def covariance(given: object, coils: int) -> np.ndarray | None:
    if given is None:
        return None
    values = _numbers("noise_covariance", given, "iufc", (coils, coils), f"a matrix of ({coils}, {coils})")
    tolerance = _ROUNDING * np.abs(values).max()
    is_valid = np.abs(values - values.conj().T).max() <= tolerance
    is_valid = is_valid and np.linalg.eigvalsh(values.astype(complex))[0] >= -tolerance
    require(bool(is_valid), "noise_covariance", given, "E[n n^H], which is Hermitian and not negative")
    return values


def affine(given: object) -> np.ndarray | None:
    if given is None:
        return None
    values = _numbers("affine", given, "iuf", (4, 4), "a matrix of (4, 4)").astype(float)
    require(bool(np.linalg.det(values[:3, :3])), "affine", given, "one whose three steps span a volume")
    return values


def spacing(given: object) -> tuple[float, float, float] | None:
    if given is None:
        return None
    expected = "the millimetres between slices, rows and columns"
    slices, rows, columns = _numbers("spacing", given, "iuf", (3,), expected).astype(float).tolist()
    require(min(slices, rows, columns) > 0, "spacing", given, expected)
    return slices, rows, columns


def times(name: str, given: object) -> tuple[float, ...]:
    values = np.atleast_1d(on_host(() if given is None else given))
    return tuple(_numbers(name, values, "iuf", values.shape[:1], "milliseconds").astype(float).tolist())


def _numbers(name: str, given: object, kinds: str, shape: tuple[int, ...], expected: str) -> np.ndarray:
    values = on_host(given)
    is_valid = values.dtype.kind in kinds and values.shape == shape and np.isfinite(values).all()
    require(bool(is_valid), name, given, f"{expected}, as finite numbers")
    return values
