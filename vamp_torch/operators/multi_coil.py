"""A = M F S."""

import torch
from torch import Tensor

from vamp_torch.batch import as_tensor
from vamp_torch.errors import InputError
from vamp_torch.operators.arguments import from_pairs, hold, is_learnt
from vamp_torch.operators.cartesian import CartesianOperator
from vamp_torch.operators.fft import to_image, to_kspace
from vamp_torch.operators.krylov import LinearMap

_AMPLE_PIXELS = 2**13  # to estimate a spectrum from


class MultiCoil(CartesianOperator):
    """Cartesian sampling with several coils (SENSE): `A = M F S`.

    Images are (batch, H, W), and k-space is (batch, coils, H, W). With several sets of maps, images are
    (batch, sets, H, W), and each coil sees the sum over the sets.

    Args:
        mask: 1 where a sample is measured and 0 elsewhere, as (W,), (H, W) or (batch, H, W), or as
            fastMRI's `apply_mask` returns it.
        maps: Sensitivity maps of (coils, H, W), (batch, coils, H, W) or, for wrap-around, (batch, sets,
            coils, H, W). Their root sum of squares should be 1, or 0 outside the object. An `nn.Parameter`
            becomes a parameter of the operator.
        real: Whether images are real tensors.
        cg_steps: The most conjugate-gradient steps in one linear stage.
        cg_tolerance: The relative residual at which those steps stop.

    Attributes:
        live_coils: None, or booleans of (batch, coils) that are false for the coils that only pad an item to
            the batch's number. Their maps must be zero. They count as not measured.
        live_sets: None, or booleans of (batch, sets) that are false for the sets that only pad an item. Their
            maps must be zero. A solve leaves their images at zero.

    Raises:
        InputError: If a shape is wrong, or the mask holds fractions or requires a gradient.

    Example:
        >>> import torch, vamp_torch
        >>> maps = torch.randn(4, 24, 32, dtype=torch.complex64)
        >>> operator = vamp_torch.MultiCoil(torch.arange(32) % 2 == 0, maps / maps.norm(dim=0))
        >>> kspace = operator(torch.rand(1, 24, 32) + 0j)
        >>> kspace.shape, operator.adjoint(kspace).shape
        (torch.Size([1, 4, 24, 32]), torch.Size([1, 24, 32]))
    """

    maps: Tensor
    live_coils: Tensor | None
    live_sets: Tensor | None
    _filter: Tensor

    def __init__(
        self,
        mask: Tensor,
        maps: Tensor,
        *,
        real: bool = False,
        cg_steps: int = 10,
        cg_tolerance: float = 1e-4,
    ) -> None:
        super().__init__(mask, real=real, cg_steps=cg_steps, cg_tolerance=cg_tolerance)
        hold(self, "maps", as_maps(maps, by_columns=selects_rows(self.mask)))
        length = self.mask[0].numel() if self.mask[0].numel() > 1 else self._maps.shape[-1]  # of the FFTs
        factors = torch.linspace(1 / length, -1 / length, 2, device=self.mask.device, dtype=torch.float32)
        self.register_buffer("_filter", self.fft_mask[:, None, :, :, None] * factors, persistent=False)
        self.register_buffer("live_coils", None, persistent=False)
        self.register_buffer("live_sets", None, persistent=False)

    @property
    def _maps(self) -> Tensor:
        """Learnt maps are held as they were given, which may be in pairs."""
        return from_pairs(self.maps)

    def forward(self, image: Tensor) -> Tensor:
        return self._sample(to_kspace(coil_views(self._maps, image)))

    def adjoint(self, data: Tensor) -> Tensor:
        maps, data = self._maps, from_pairs(data)
        if data.shape[1:] != maps.shape[-3:]:
            raise InputError(
                f"Sensitivity maps of shape {tuple(maps.shape)} do not fit k-space of shape "
                f"{tuple(data.shape)}. Give both as (batch, coils, H, W)."
            )
        return self._to_domain(combine_views(maps, to_image(self._sample(data))))

    def normal(self, image: Tensor) -> Tensor:
        return self._normal(self._maps, image)

    def measured(self, data: Tensor) -> Tensor:
        return in_live_coils(super().measured(data), self.live_coils)

    def _normal(self, maps: Tensor, image: Tensor) -> Tensor:
        image = _fitting(maps, image)
        if selects_rows(self.mask):  # an FFT is quickest along the last axis
            image = _masked_normal(maps.mT, image.mT.contiguous(), self._filter.transpose(2, 3)).mT
        else:
            image = _masked_normal(maps, image, self._filter)
        return self._to_domain(image.clone(memory_format=torch.contiguous_format))

    def _probed_part(self, probe: Tensor) -> tuple[LinearMap, Tensor]:
        """Under a mask of lines, each position along the readout is a problem of its own. A few will do."""
        if self.live_sets is not None:
            probe = probe * self.live_sets[..., None, None]
        if (step := probe.shape[-2] * probe.shape[-1] // _AMPLE_PIXELS) < 2:
            return self.normal, probe
        if min(self.mask.shape[1:]) > 1:
            probed = _every_few_readout_positions(self.mask, step)
            return self.normal, probe * (probed if probe.ndim == 3 else probed[:, None])
        maps, probe = (
            each[..., ::step] if selects_rows(self.mask) else each[..., ::step, :]
            for each in (self._maps, probe)
        )
        return lambda image: self._normal(maps, image), probe

    def normal_gain(self, backprojection: Tensor) -> Tensor:
        return peak_power(self._maps).to(backprojection.real).expand(len(backprojection))


def selects_rows(mask: Tensor) -> bool:
    return mask.shape[-2] > 1 and mask.shape[-1] == 1


def constant_along_axes(mask: Tensor) -> list[Tensor]:
    """Whether all rows of each (H, W) mask are alike, and whether all its columns are."""
    return [(mask == first).flatten(1).all(1) for first in (mask[:, :1], mask[..., :1])]


def _every_few_readout_positions(masks: Tensor, step: int) -> Tensor:
    """The pixels to probe for a batch that mixes masks of lines with others, which get all pixels."""
    rows, columns = (torch.arange(size, device=masks.device) % step == 0 for size in masks.shape[1:])
    has_columns, has_rows = (each[:, None, None] for each in constant_along_axes(masks))
    return torch.where(has_columns, rows[:, None], columns | ~has_rows)


def _masked_normal(maps: Tensor, image: Tensor, conjugating_mask: Tensor) -> Tensor:
    """S^H F^H M F S x. Along an axis on which the mask has one entry, the FFT and its inverse cancel."""
    axes = (-2, -1) if conjugating_mask.shape[2] > 1 else (-1,)
    coils = torch.fft.fftn(coil_views(maps, image), dim=axes)  # one name, so each stage is freed
    # The FFT of the conjugate is the conjugate of the inverse FFT, and that is what the maps multiply.
    # So the mask, the conjugation and the normalisation share one pass over the coils.
    torch.view_as_real(coils).mul_(conjugating_mask.real)
    coils = torch.fft.fftn(coils, dim=axes)
    return _combine_conjugates(maps, coils)


def in_live_coils(measured: Tensor, live_coils: Tensor | None) -> Tensor:
    """`measured`, which is (batch, coils, ., .), without the coils that are only padding."""
    if live_coils is None:
        return measured
    if live_coils.shape not in (measured.shape[:2], (1, measured.shape[1])):
        raise InputError(
            f"`live_coils` has shape {tuple(live_coils.shape)}, but the k-space has "
            f"{tuple(measured.shape)}. Give booleans of (batch, coils)."
        )
    return measured & live_coils[:, :, None, None]


def peak_power(maps: Tensor) -> Tensor:
    maps = maps[None] if maps.ndim == 3 else maps
    power = power_of_coils(maps.detach() + 0j).flatten(1).amax(1)
    return torch.where(power > 0, power, 1)


def power_of_coils(maps: Tensor) -> Tensor:
    parts = torch.view_as_real(maps).square().sum(-4)
    return parts[..., 0] + parts[..., 1]


def as_maps(maps: Tensor, *, by_columns: bool = False) -> Tensor:
    """With a batch axis. `by_columns` keeps each column together in memory."""
    maps = as_tensor(maps)
    if from_pairs(maps).ndim not in (3, 4, 5):
        raise InputError(
            f"The sensitivity maps have shape {tuple(maps.shape)}. "
            "Give (coils, H, W), (batch, coils, H, W) or (batch, sets, coils, H, W)."
        )
    if is_learnt(maps):  # an optimiser would not reach a copy
        return maps
    maps = from_pairs(maps)
    maps = (maps[None] if maps.ndim == 3 else maps).resolve_conj()
    return maps.mT.contiguous().mT if by_columns else maps.contiguous()


def _fitting(maps: Tensor, image: Tensor) -> Tensor:
    image = from_pairs(image)
    item = (*maps.shape[1:-3], *maps.shape[-2:])
    if image.shape[1:] != item or (maps.ndim > 3 and len(image) != 1 and len(maps) not in (1, len(image))):
        raise InputError(
            f"Images of shape {tuple(image.shape)} do not fit sensitivity maps of shape {tuple(maps.shape)}. "
            f"Give a batch of images of shape {item}, or use `Series` for frames."
        )
    return image


def coil_views(maps: Tensor, image: Tensor) -> Tensor:
    """S x, as (batch, coils, H, W)."""
    image = _fitting(maps, image)
    if maps.ndim < 5:
        return maps * image[:, None]
    views = maps[:, 0] * image[:, 0, None]
    for index in range(1, maps.shape[1]):
        views = torch.addcmul(views, maps[:, index], image[:, index, None])
    return views


def combine_views(maps: Tensor, coil_images: Tensor) -> Tensor:
    """S^H applied to (batch, coils, H, W)."""
    if maps.ndim < 5:
        return (maps.conj() * coil_images).sum(-3)
    conjugates = coil_images.conj().clone(memory_format=torch.contiguous_format)  # in which the sum is quick
    return _combine_conjugates(maps, conjugates).resolve_conj()


def _combine_conjugates(maps: Tensor, conjugates: Tensor) -> Tensor:
    """Conjugating the images, and not the maps, copies less when there are several sets."""
    return ((conjugates if maps.ndim < 5 else conjugates[:, None]) * maps).sum(-3).conj()
