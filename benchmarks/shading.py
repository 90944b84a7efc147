"""What --intensity-correction does to white matter, a uniform phantom, air and small spots, with pictures."""

from pathlib import Path

import h5py
import numpy as np
from matplotlib.figure import Figure
from scipy import ndimage
from support import RESULTS, header, parser_with_data, row

import vamp_torch
from vamp_torch.evaluation.figures import save_figure

SKULL, NEAR = 0.12, 0.2  # of the head's width
WHITE = 0.12  # how far white matter may be from the local level. Grey matter is further
SPOT_RADII, SPOT_CONTRASTS = (2, 4, 8), (0.3, -0.3, 0.1, -0.1)


def corrected(image: np.ndarray) -> np.ndarray:
    """Of (H, W) or (frames, H, W), as a fully sampled scan."""
    kspace = np.fft.fftshift(np.fft.fft2(np.fft.ifftshift(image, (-2, -1)), norm="ortho"), (-2, -1))
    axes = "thw"[-image.ndim :]
    return vamp_torch.reconstruct(kspace, axes=axes, intensity_correction=True).reconstruction


def body_of(image: np.ndarray) -> np.ndarray:
    tissue = ndimage.binary_opening(image > 0.1 * np.percentile(image, 99), iterations=1)
    return ndimage.binary_fill_holes(ndimage.binary_closing(tissue, iterations=2))


def brain_of(body: np.ndarray) -> np.ndarray:
    depth = ndimage.distance_transform_edt(body)
    return depth > SKULL * 2 * depth.max()


def white_matter_of(image: np.ndarray, body: np.ndarray) -> np.ndarray:
    """From the uncorrected image alone: the brain's pixels that are about as bright as any near them."""
    brain, smooth = brain_of(body), ndimage.median_filter(image, 3)
    side = round(NEAR * 2 * ndimage.distance_transform_edt(body).max())
    level = ndimage.percentile_filter(smooth * brain, 90, side)
    return ndimage.binary_erosion(brain & (abs(smooth - level) < WHITE * level))


def variation(image: np.ndarray, region: np.ndarray) -> float:
    return float(image[region].std() / image[region].mean())


def kept_contrast(image: np.ndarray, after: np.ndarray, body: np.ndarray, radius: int) -> float:
    """The least, over bright and dark spots at two places."""
    places, kept = np.argwhere(brain_of(body)), []
    for centre in places[[len(places) // 3, 2 * len(places) // 3]]:
        distance = np.linalg.norm(np.indices(image.shape).T - centre, axis=-1).T
        spot, ring = distance <= radius, (distance > radius) & (distance <= 3 * radius) & body
        for contrast in SPOT_CONTRASTS:
            ratio = corrected(image * (1 + contrast * spot)) / after
            kept.append((ratio[spot].mean() / ratio[ring].mean() - 1) / contrast)
    return min(kept)


def images_of(data: Path) -> dict[str, np.ndarray]:
    images = {}
    for name in ("scans/brain_8coil.h5", "scans/mprage_4coil.h5", "formats/siemens_r3.mrd"):
        scan = vamp_torch.read(data / name)
        images[Path(name).stem] = vamp_torch.reconstruct(scan, preset="fast").reconstruction[0]
    for name in ("cine", "perfusion", "echoes"):
        with h5py.File(data / "series" / f"{name}.h5") as file:
            images[name] = abs(file["image"][()])
    return images


def main() -> None:
    images = images_of(parser_with_data(__doc__).parse_args().data)
    figure = Figure((3 * len(images), 6), layout="constrained")
    header(
        "Scan", "Variation before", "After", "Gain in air", *(f"Spot of radius {each}" for each in SPOT_RADII)
    )
    for (name, image), column in zip(images.items(), figure.subplots(2, len(images)).T, strict=True):
        after = corrected(image)
        for axes, each in zip(column, (image, after), strict=True):
            shown = each if each.ndim == 2 else each[len(each) // 2]
            axes.imshow(shown, "gray", vmin=0, vmax=np.percentile(shown, 99.5))
            axes.set_axis_off()
        if image.ndim > 2:
            continue
        body = body_of(image)
        air, gain = ~ndimage.binary_dilation(body, iterations=3), np.median(after[body] / image[body])
        is_phantom = name == "siemens_r3"
        region = ndimage.binary_erosion(body, iterations=3) if is_phantom else white_matter_of(image, body)
        row(
            name,
            *(f"{variation(each, region):.1%}" for each in (image, after)),
            f"{after[air].mean() / image[air].mean() / gain:.2f}",
            *(f"{kept_contrast(image, after, body, radius):.0%}" for radius in SPOT_RADII),
        )
    save_figure(figure, RESULTS / "shading.png")


if __name__ == "__main__":
    main()
