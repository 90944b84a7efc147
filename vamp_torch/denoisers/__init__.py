"""Denoisers. Any callable `(noisy, sigma)` is one; these are the ones that come with the package."""

from vamp_torch.denoisers.bm3d import BM3D
from vamp_torch.denoisers.deepinverse import DeepInverseDenoiser
from vamp_torch.denoisers.divergence import Denoiser
from vamp_torch.denoisers.dncnn import BinnedDnCNN
from vamp_torch.denoisers.loading import load_denoiser
from vamp_torch.denoisers.saving import save_denoiser
from vamp_torch.denoisers.series_prior import SeriesPrior
from vamp_torch.denoisers.wavelets import SoftThreshold

__all__ = [
    "BM3D",
    "BinnedDnCNN",
    "DeepInverseDenoiser",
    "Denoiser",
    "SeriesPrior",
    "SoftThreshold",
    "load_denoiser",
    "save_denoiser",
]
