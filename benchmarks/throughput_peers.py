"""Other packages on the scans of `throughput`. Each takes (batch, coils, H, W) k-space, and gives magnitudes.

All get the readout's oversampling removed. Those that estimate maps get eight virtual coils and the measured
samples put back, as we do. Those that take one slice at a time get a thread for each slice of a batch.
"""

import importlib.util
import shutil
import warnings
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, ClassVar

import torch
from bart import bart, pics
from throughput_scans import CENTRE
from torch import Tensor

from vamp_torch import load_denoiser
from vamp_torch.calibration.coils import mix_coils, principal_coils
from vamp_torch.devices import choose_dtype
from vamp_torch.operators.fft import to_image, to_kspace

_VIRTUAL_COILS, _POWER_STEPS = 8, 15


class Peer:
    NEEDS: ClassVar[tuple[str, ...]]  # modules
    ITERATIONS: ClassVar[tuple[int, ...]] = ()  # to choose from. With none, it is not tuned or scored
    FIRST_WEIGHT: ClassVar[float]

    def __init__(self, device: torch.device) -> None:
        self.device = device

    @classmethod
    def lacks(cls, device: torch.device) -> str | None:
        return next((name for name in cls.NEEDS if not importlib.util.find_spec(name)), None)

    def calibrate(self, kspace: Tensor) -> Any:
        """What `solve` needs."""
        return kspace

    def solve(self, calibrated: Any, weight: float, iterations: int) -> Tensor:
        raise NotImplementedError


class Bart(Peer):
    """`cc`, `ecalib` and `pics`, always on the CPU, since Debian's build has no CUDA."""

    ITERATIONS, FIRST_WEIGHT = (15, 30, 60), 0.004

    @classmethod
    def lacks(cls, device: torch.device) -> str | None:
        return None if shutil.which("bart") else "bart"

    def calibrate(self, kspace: Tensor) -> Any:
        threads = max(1, torch.get_num_threads() // len(kspace))

        def one(samples: Tensor) -> tuple[Tensor, Tensor, int]:
            few = bart(f"cc -p{_VIRTUAL_COILS}", samples, threads=threads)[0]
            return few, bart("ecalib -m1 -c0", few, threads=threads)[0], threads

        return _each(one, kspace.cpu())

    def solve(self, calibrated: Any, weight: float, iterations: int) -> Tensor:
        def one(part: tuple[Tensor, Tensor, int]) -> Tensor:
            return pics(*part[:2], weight, iterations=iterations, threads=part[2])[0]

        return torch.stack(_each(one, calibrated))


class SigPy(Peer):
    """`EspiritCalib` and `L1WaveletRecon`."""

    NEEDS, ITERATIONS, FIRST_WEIGHT = ("sigpy",), (15, 30, 60), 0.001

    @classmethod
    def lacks(cls, device: torch.device) -> str | None:
        has_no_cupy = device.type == "cuda" and not importlib.util.find_spec("cupy")
        return "cupy" if has_no_cupy else super().lacks(device)

    def calibrate(self, kspace: Tensor) -> Any:
        import sigpy.mri

        def one(samples: Tensor) -> Tensor:
            options = {"crop": 0, "max_iter": _POWER_STEPS, "show_pbar": False}
            return self._call(sigpy.mri.app.EspiritCalib, samples, **options)

        few = mix_coils(principal_coils(kspace)[0][:, :_VIRTUAL_COILS], kspace)
        return few, torch.stack(_each(one, few))

    def solve(self, calibrated: Any, weight: float, iterations: int) -> Tensor:
        import sigpy.mri

        def one(part: tuple[Tensor, Tensor]) -> Tensor:
            # With maps of unit norm the step is 1, which spares SigPy its power iteration.
            options = {"lamda": weight, "max_iter": iterations, "alpha": 1.0, "show_pbar": False}
            return self._call(sigpy.mri.app.L1WaveletRecon, *part, **options)

        return _with_samples(torch.stack(_each(one, zip(*calibrated, strict=True))), *calibrated)

    def _call(self, app: Any, *tensors: Tensor, **options: Any) -> Tensor:
        import sigpy

        device = sigpy.Device((self.device.index or 0) if self.device.type == "cuda" else -1)
        arrays = (device.xp.from_dlpack(each.contiguous()) for each in tensors)
        return torch.from_dlpack(app(*arrays, device=device, **options).run()).to(torch.complex64)


class DeepInverse(SigPy):
    """Half-quadratic splitting on its `MultiCoilMRI` with SigPy's maps, and our U-Net as its denoiser."""

    NEEDS, ITERATIONS, FIRST_WEIGHT = ("sigpy", "deepinv"), (8, 16), 0.02
    _FIRST_SIGMA, _CG_STEPS = 49 / 255, 5

    def __init__(self, device: torch.device) -> None:
        super().__init__(device)
        self.network = self._network().to(device)

    def _network(self) -> torch.nn.Module:
        return load_denoiser()

    def _denoise(self, images: Tensor, sigma: float) -> Tensor:
        denoised = self.network(torch.complex(*images.unbind(1)), sigma)
        return torch.stack([denoised.real, denoised.imag], 1)

    def solve(self, calibrated: Any, weight: float, iterations: int) -> Tensor:
        """The levels fall to `weight`, and the steps follow them as in DPIR."""
        import deepinv

        warnings.filterwarnings("ignore", "Using implicit_backward_solver")  # there are no gradients
        kspace, maps = calibrated
        mask = kspace.ne(0).any(1, keepdim=True).float()
        physics = deepinv.physics.MultiCoilMRI(mask, maps, device=self.device, max_iter=self._CG_STEPS)
        scale = torch.linalg.vector_norm(to_image(kspace), dim=1).amax((1, 2))[:, None, None]
        sigmas = [self._FIRST_SIGMA * (weight / self._FIRST_SIGMA) ** at for at in _shares(iterations)]
        steps = [(sigma / weight) ** 2 / 0.023 for sigma in sigmas]
        prior = deepinv.optim.PnP(self._denoise)
        model = deepinv.optim.HQS(
            deepinv.optim.L2(), prior, stepsize=steps, g_param=sigmas, max_iter=iterations
        )
        y = torch.view_as_real(kspace / scale[:, None]).movedim(-1, 1)
        return _with_samples(torch.complex(*model(y, physics).unbind(1)) * scale, kspace, maps)


class Drunet(DeepInverse):
    """The same with DPIR's eight calls of its usual network, which has no weights for complex images."""

    ITERATIONS = ()

    def _network(self) -> torch.nn.Module:
        import deepinv

        return deepinv.models.DRUNet(2, 2, pretrained=None).eval().to(memory_format=torch.channels_last)

    def _denoise(self, images: Tensor, sigma: float) -> Tensor:
        with _quickest_precision(self.device):
            denoised = self.network(images.contiguous(memory_format=torch.channels_last), sigma)
        return images + 1e-3 * denoised.float().tanh()  # random weights would blow the solve up

    def solve(self, calibrated: Any, weight: float, iterations: int) -> Tensor:
        return super().solve(calibrated, self.FIRST_WEIGHT, 8)


class VarNet(Peer):
    """fastmri's end-to-end VarNet at the size of its leaderboard model, with random weights."""

    NEEDS = ("fastmri",)

    def __init__(self, device: torch.device) -> None:
        from fastmri.models import VarNet

        super().__init__(device)
        self.network = VarNet(num_cascades=12, sens_chans=8, chans=18).eval().to(device)

    def solve(self, calibrated: Any, weight: float, iterations: int) -> Tensor:
        mask = calibrated.ne(0).any((1, 2))[:, None, None, :, None]
        with _quickest_precision(self.device):
            return self.network(torch.view_as_real(calibrated), mask, round(CENTRE * mask.shape[3])).float()


PEERS: dict[str, type[Peer]] = {
    "BART, l1-wavelet": Bart,
    "SigPy, l1-wavelet": SigPy,
    "DeepInverse, our U-Net": DeepInverse,
    "DeepInverse, DRUNet": Drunet,
    "fastmri, VarNet": VarNet,
}


def _each(function: Callable[[Any], Any], items: Any) -> list[Any]:
    with ThreadPoolExecutor(torch.get_num_threads()) as pool:
        return list(pool.map(function, items))


def _shares(count: int) -> list[float]:
    return torch.linspace(0, 1, count).tolist()


def _with_samples(images: Tensor, kspace: Tensor, maps: Tensor) -> Tensor:
    filled = torch.where(kspace != 0, kspace, to_kspace(maps * images[:, None]))
    return torch.linalg.vector_norm(to_image(filled), dim=1)


def _quickest_precision(device: torch.device) -> torch.autocast:
    return torch.autocast(device.type, torch.bfloat16, enabled=choose_dtype("auto", device) == torch.bfloat16)
