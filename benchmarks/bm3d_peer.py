"""Our BM3D beside the `bm3d` package: mean PSNR and time per image, on the same noisy images."""

import time
from collections.abc import Callable
from pathlib import Path

import bm3d
import numpy as np
import torch
from skimage.metrics import peak_signal_noise_ratio
from support import Case, header, parser_with_data, row

from vamp_torch.denoisers.bm3d import BM3D
from vamp_torch.evaluation.demo import head_slice

NOISE_LEVELS = (10, 25, 50)
KNEE_SLICES = slice(1, None, 4)

Denoiser = Callable[[np.ndarray, float], np.ndarray]


def load_images(data: Path) -> dict[str, np.ndarray]:
    """Stacks of images by name, each image scaled to a peak of one."""
    knees = Case.read(data, "knee_real").truth[KNEE_SLICES].real.numpy()
    stacks = {"knee": knees, "head": head_slice().numpy()}
    return {name: stack / stack.max((1, 2), keepdims=True) for name, stack in stacks.items()}


def measure(denoise: Denoiser, noisy: np.ndarray, truth: np.ndarray, sigma: float) -> tuple[float, float]:
    """Mean PSNR in dB, and seconds per image."""
    start = time.perf_counter()
    results = [denoise(image, sigma) for image in noisy]
    seconds = (time.perf_counter() - start) / len(noisy)
    scores = [peak_signal_noise_ratio(*pair, data_range=1) for pair in zip(truth, results, strict=True)]
    return float(np.mean(scores)), seconds


def main() -> None:
    stacks = load_images(parser_with_data(__doc__).parse_args().data)
    model = BM3D()

    def ours(image: np.ndarray, sigma: float) -> np.ndarray:
        return model(torch.from_numpy(image).float()[None], torch.tensor([sigma]))[0].numpy()

    for denoise in (ours, bm3d.bm3d):  # the first call pays for start-up
        denoise(stacks["knee"][0], 0.1)

    header("Images", "Sigma (of 255)", "Ours, dB", "`bm3d`, dB", "Ours, s", "`bm3d`, s")
    generator = np.random.default_rng(0)
    for name, truth in stacks.items():
        for level in NOISE_LEVELS:
            sigma = level / 255
            noisy = truth + sigma * generator.standard_normal(truth.shape)
            our_psnr, our_seconds = measure(ours, noisy, truth, sigma)
            peer_psnr, peer_seconds = measure(bm3d.bm3d, noisy, truth, sigma)
            label = f"{name}, {' x '.join(map(str, truth.shape))}"
            row(label, level, *(f"{value:.2f}" for value in (our_psnr, peer_psnr, our_seconds, peer_seconds)))


if __name__ == "__main__":
    main()
