"""The arrays of a scan in memory, which its user may edit."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from vamp_torch.errors import InputError
from vamp_torch.io.arrays.masks import measured
from vamp_torch.io.scan import Planes, ScanReader
from vamp_torch.scan.arrays import plane_masks, tensor_planes
from vamp_torch.scan.tensors import finite_samples, on_host, to_tensor


@dataclass
class HeldArrays:
    kspace: Any
    mask: Any
    reference: Any
    trajectory: Any
    first_mask: np.ndarray
    first_zeros: Tensor  # samples that were measured, and are zero in every coil

    @classmethod
    def of(cls, reader: ScanReader, device: torch.device | None) -> Self:
        def held(array: Any) -> Any:
            if array is None:
                return None
            return to_tensor(array).to(device) if device else np.require(on_host(array), None, "W")

        kspace, mask, *others = map(held, vars(reader.read(0, reader.layout.count)).values())
        zeros = to_tensor(mask) & ~to_tensor(kspace).any(1)
        return cls(kspace, mask, others[0], others[1], on_host(mask).copy(), zeros)

    def reader(self, source: ScanReader) -> ScanReader:
        """Of the arrays as they are now, with all else from the `source` that they were read from."""
        if (self.trajectory is None) != (source.matrix is None):
            raise InputError("A trajectory was added or removed. Build a new `Scan` from the arrays.")
        shape = (source.layout.count, source.coils, *source.grid)
        kspace = _fitting("kspace", self.kspace, shape)
        reference = points = None
        if self.reference is not None:
            reference = _fitting("reference", self.reference, shape).to(kspace.device)
        if self.trajectory is not None:
            points = _fitting("trajectory", self.trajectory, (*self.first_mask.shape, 2), is_complex=False)
            points = points.to(kspace.device)
            if not points.isfinite().all():
                raise InputError(
                    "The trajectory holds NaN or infinite values. Replace them with finite coordinates."
                )
        masks = np.ones_like(self.first_mask) if self.mask is None else plane_masks(self.mask, source)
        everywhere = torch.ones((), dtype=torch.bool, device=kspace.device)

        def read(start: int, stop: int) -> Planes:
            # New zeros count as they do in an array with no mask.
            filled = kspace[start:stop].any(1) | self.first_zeros[start:stop].to(kspace.device)
            kept = measured(filled, everywhere, has_mask=False) & to_tensor(masks[start:stop]).to(filled)
            return tensor_planes(
                finite_samples(kspace[start:stop], kept[:, None]),
                kept,
                None if reference is None else finite_samples(reference[start:stop], everywhere),
                None if points is None else points[start:stop].float() * kept[..., None],
            )

        is_as_drawn = source.probabilities is not None and np.array_equal(masks, self.first_mask)
        return replace(source, read=read, probabilities=source.probabilities if is_as_drawn else None)


def _fitting(name: str, array: object, shape: tuple[int, ...], *, is_complex: bool = True) -> Tensor:
    values = to_tensor(array)
    if (values.shape, values.is_complex()) != (shape, is_complex):
        raise InputError(
            f"`{name}` is now {str(values.dtype).removeprefix('torch.')} of shape {tuple(values.shape)}. "
            f"Keep it {'complex' if is_complex else 'real'} and {shape}, or build a new `Scan`."
        )
    return values
