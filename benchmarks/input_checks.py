"""How often the readers warn of a sound scan, and how often of each kind of wrong one. Nothing is solved."""

import re
from collections import Counter
from collections.abc import Callable
from functools import partial
from pathlib import Path

import h5py
import nibabel
import numpy as np
from numpy.random import Generator
from scipy.ndimage import zoom
from support import parser_with_data

from vamp_torch.errors import InputError
from vamp_torch.io.arrays.scans import Conventions, scan_of_array
from vamp_torch.io.arrays.stored import in_memory

Given = tuple[np.ndarray, np.ndarray | None, str | None]  # k-space, its trajectory and its axes
Volumes = list[np.ndarray]
GOLDEN = np.pi * (5**0.5 - 1) / 2


def anatomy(data: Path) -> Volumes:
    volumes = [np.float32(nibabel.load(path).dataobj).T for path in sorted(data.glob("train/*/*.nii.gz"))]
    for name in ("knee_real", "head_complex", "tune_complex"):
        with h5py.File(data / "problems" / f"{name}.h5", "r") as file:
            volumes += [file["image"][()]] * 5
    steps = [max(1, min(volume.shape[-2:]) // 128) for volume in volumes]
    return [v[:, ::s, ::s] for v, s in zip(volumes, steps, strict=True) if v.ndim == 3 and v.real.mean() > 0]


def torso(rng: Generator, y: np.ndarray, x: np.ndarray, texture: np.ndarray) -> np.ndarray:
    """It fills the view, with bright fat, dark lungs, and perhaps arms at the edges."""
    radii = np.hypot(y / rng.uniform(0.55, 1), x / rng.uniform(0.8, 1.1))
    lungs = np.hypot(y / 0.4, (np.abs(x) - 0.4) / 0.28) < rng.choice([0, 1])
    arms = np.hypot(y - 0.2, np.abs(x) - 1) < rng.choice([0, 0.22])
    fat = rng.uniform(1, 4) * ((radii > rng.uniform(0.8, 0.92)) & (radii < 1) | arms)
    images = np.maximum(fat, (0.4 + np.abs(texture) / (np.abs(texture).max() or 1)) * ((radii < 1) & ~lungs))
    return (images if rng.integers(2) else images.swapaxes(1, 2)) + 0j


def coil_images(rng: Generator, volumes: Volumes, side: int, slices: int = 1, coils: int = 0) -> np.ndarray:
    """(slices, coils, side, side) with a smooth phase. A quarter are torsos, and a third have steep coils."""
    y, x = np.mgrid[-1 : 1 : side * 1j, -1 : 1 : side * 1j]
    if rng.random() < 0.2:
        height, width, power = *rng.choice([0.3, 0.5, 0.7, 0.9], 2), rng.choice([2, 2, 50])
        images = np.stack([np.abs(y / height) ** power + np.abs(x / width) ** power < 1] * slices) + 0j
    else:
        volume, size = volumes[rng.integers(len(volumes))], round(side * min(1, rng.uniform(0.5, 1.4)))
        picks = np.linspace(*np.sort(rng.uniform(0, len(volume), 2)), slices).astype(int)
        images = np.stack([zoom(volume[pick], size / np.array(volume.shape[1:]), order=1) for pick in picks])
        before = rng.integers(side - size + 1, size=2)
        images = np.pad(images, [(0, 0), *((each, side - size - each) for each in before)]) + 0j
    if rng.random() < 0.25:
        images = torso(rng, y, x, images)
    terms = np.stack([x, y, x * y, x**2, y**2])
    images *= np.exp(1j * np.tensordot(rng.normal(size=5) * rng.choice([0, 0.5, 1, 2]), terms, 1))
    images *= np.exp(1j * rng.normal(size=(slices, 1, 1)) * rng.choice([0, 3]))
    coils = coils or rng.choice([1, 1, 2, 4, 8, 12])
    if coils == 1:
        return images[:, None]
    distance, power = (rng.uniform(1.05, 1.3), 2) if rng.random() < 1 / 3 else (rng.uniform(1.2, 2), 1)
    places = distance * np.exp(2j * np.pi * (np.arange(coils) + rng.random()) / coils)
    gains = np.exp(rng.normal(size=coils) * rng.choice([0.1, 0.5]) + 2j * np.pi * rng.random(coils))
    apart = x + 1j * y - places[:, None, None]
    falls = (0.5 / power**2 + np.abs(apart) ** 2) ** -power
    return images[:, None] * gains[:, None, None] * np.exp(1j * np.angle(apart)) * falls


def fft(values: np.ndarray, axes: tuple[int, ...] = (-2, -1)) -> np.ndarray:
    return np.fft.fftshift(np.fft.fftn(np.fft.ifftshift(values, axes), axes=axes, norm="ortho"), axes)


def noisy(rng: Generator, kspace: np.ndarray, images: np.ndarray) -> np.ndarray:
    """At 10 to 45 dB."""
    level = np.sqrt(np.mean(np.abs(images) ** 2) / 2) * 10 ** (-rng.uniform(10, 45) / 20)
    return (kspace + level * (rng.normal(size=(*kspace.shape, 2)) @ [1, 1j])).astype(np.complex64)


def along(rng: Generator, images: np.ndarray, points: np.ndarray) -> np.ndarray:
    """By the exact transform, with shots that vary in phase and may be approaching a steady state."""
    side, flat = images.shape[-1], points.reshape(-1, 2)
    down, across = (
        np.exp(np.complex64(-2j * np.pi / side) * np.float32(np.outer(np.arange(side) - side // 2, k)))
        for k in flat.T
    )
    kspace = np.stack([((each @ across) * down).sum(-2) for each in images.astype(np.complex64)]) / side
    shots = np.arange(len(points))[:, None]
    factors = np.exp(1j * rng.normal(size=shots.shape) * rng.choice([0, 0.1, 0.5]))
    factors *= 1 + rng.choice([0, 0, 1]) * np.exp(-shots / 5)
    return noisy(rng, kspace.reshape(*images.shape[:2], *points.shape[:2]) * factors, images)


def lines_mask(rng: Generator, side: int) -> np.ndarray:
    offsets, step = np.arange(side) - side // 2, rng.integers(1, 7)
    centre = np.abs(offsets + 0.5) < rng.choice([0, 2, 4, 8])
    regular = (offsets + rng.integers(step)) % step == 0
    scattered = rng.random(side) < 1 / step
    points = (rng.random((side, side)) < 1 / step) | (centre & centre[:, None])
    mask = [regular | centre, scattered | centre | (offsets == side // 4), points][rng.integers(3)]
    return np.broadcast_to(mask & (offsets >= -side * rng.choice([0.5, 0.5, 0.25])), (side, side))


def spokes(angles: np.ndarray, radii: np.ndarray) -> np.ndarray:
    return np.stack([np.outer(np.cos(angles), radii), np.outer(np.sin(angles), radii)], -1)


def radial(rng: Generator, side: int, fewest: int = 5) -> tuple[np.ndarray, np.ndarray]:
    """The nominal points, and those that delays of up to two samples make of them."""
    count, step = round(np.exp(rng.uniform(np.log(fewest), np.log(1.6 * side)))), rng.choice([0.5, 0.5, 1])
    angles = np.arange(count) * rng.choice([GOLDEN, np.pi / count, 2 * np.pi / count])
    radii = np.arange(-side * rng.choice([0.5, 0.5, 0.5, 0.25, 0]), side / 2, step) + rng.choice(
        [0, step / 2]
    )
    points = spokes(angles, radii)
    delays = (rng.uniform(-1.5, 1.5) + rng.uniform(-0.5, 0.5, 2)) * rng.integers(2) * (radii[0] < 0)
    return points, points + (points[:, 1:2] - points[:, :1]) * delays


def spiral(rng: Generator, side: int) -> tuple[np.ndarray, np.ndarray]:
    arms, sparsity, power = rng.choice([1, 3, 8, 16]), rng.choice([1, 2, 3]), rng.choice([1, 2])
    time = np.linspace(0, 1, int(1.5 * side**2 / arms / sparsity) + 32) ** rng.uniform(0.55, 1)
    path = side / 2 * time**power * np.exp(2j * np.pi * (time * side / 2 / sparsity + np.c_[:arms]) / arms)
    points = np.stack([path.real, path.imag], -1)[:, :: rng.choice([1, 1, -1])]
    return points, points


def either(rng: Generator, side: int) -> tuple[np.ndarray, np.ndarray]:
    return radial(rng, side) if rng.random() < 0.6 else spiral(rng, side)


def cartesian(rng: Generator, volumes: Volumes) -> Given:
    side, slices = rng.choice([16, 24, 32, 48, 63, 96, 128]), rng.choice([1, 1, 2, 4, 7, 12])
    images = coil_images(rng, volumes, side, slices)
    masks = np.stack([lines_mask(rng, side) for _ in range(rng.choice([1, slices]))])[:, None]
    return noisy(rng, fft(images), images) * (masks if rng.integers(2) else masks.swapaxes(2, 3)), None, None


def full(rng: Generator, volumes: Volumes) -> Given:
    images = coil_images(rng, volumes, side := rng.choice([32, 48, 64, 96, 128]))
    kept = rng.choice([side, side, 24, 12])
    return noisy(rng, fft(images), images)[:, :, side // 2 - kept // 2 :][:, :, :kept], None, None


def slab(rng: Generator, volumes: Volumes, side: int) -> np.ndarray:
    depth = rng.choice([6, 8, 16, 24])
    profile = np.exp(-((np.linspace(-1, 1, depth) * rng.uniform(0.8, 1.8)) ** 4))
    images = coil_images(rng, volumes, side, depth, rng.choice([1, 2, 4]))
    turns = np.exp(-1j * np.angle((images * images[depth // 2].conj()).sum((1, 2, 3))))
    return (
        images
        * (profile * turns * np.exp(1j * rng.normal() * np.linspace(-1, 1, depth)))[:, None, None, None]
    )


def volume(rng: Generator, volumes: Volumes, axes: str | None) -> Given:
    images = slab(rng, volumes, side := rng.choice([32, 48]))
    return noisy(rng, fft(images, (0, 2, 3)), images) * lines_mask(rng, side), None, axes


def stack(rng: Generator, volumes: Volumes, axes: str | None, as_coils: bool = False) -> Given:
    nominal, true = either(rng, 32)
    kspace = along(rng, fft(slab(rng, volumes, 32), (0,)), true)
    return kspace.swapaxes(0, 1) if as_coils else kspace, nominal, axes


def slices_as_partitions(rng: Generator, volumes: Volumes) -> Given:
    nominal, true = either(rng, 32)
    return along(rng, slab(rng, volumes, 32), true), nominal, "dchw"


def non_cartesian(rng: Generator, volumes: Volumes, pattern: Callable = either) -> Given:
    nominal, true = pattern(rng, side := rng.choice([32, 48, 64, 96]))
    return (
        along(rng, coil_images(rng, volumes, side, rng.choice([1, 1, 4]) if side < 64 else 1), true),
        nominal,
        None,
    )


def no_trajectory(rng: Generator, volumes: Volumes) -> Given:
    kspace = non_cartesian(rng, volumes, radial if rng.integers(3) else spiral)[0]
    return kspace if kspace.shape[2] > 1 else kspace.repeat(2, 2), None, None


def misplaced_echo(rng: Generator, volumes: Volumes) -> Given:
    kspace, points, _ = non_cartesian(rng, volumes)
    return np.roll(kspace, round(rng.uniform(0.25, 0.75) * kspace.shape[3]), 3), points, None


def wrong_angles(rng: Generator, volumes: Volumes) -> Given:
    side, count = rng.choice([32, 64]), rng.integers(16, 100)
    radii = np.arange(-side, side) / 2
    true, given = (
        spokes(np.arange(count) * step, radii) for step in rng.permutation([GOLDEN, np.pi / count])
    )
    return along(rng, coil_images(rng, volumes, side), true), given, None


def weighted(rng: Generator, volumes: Volumes, power: float) -> Given:
    kspace, points, _ = non_cartesian(rng, volumes)
    radii = np.linalg.norm(points, axis=-1)
    widths = np.abs(np.gradient(radii, axis=1)).clip(min=1e-9)
    widths = np.maximum(widths, np.roll(widths, 1, 1) * (radii == 0))
    return kspace * (widths * np.maximum(radii, widths / 4)) ** power, points, None


def coils_as_slices(rng: Generator, volumes: Volumes, is_cartesian: bool) -> Given:
    images = coil_images(rng, volumes, side := rng.choice([48, 64, 96]), coils=rng.choice([4, 8, 12]))
    if is_cartesian:
        return (noisy(rng, fft(images), images) * lines_mask(rng, side)).swapaxes(0, 1), None, None
    nominal, true = either(rng, side)
    return along(rng, images, true).swapaxes(0, 1), nominal, None


def fids(rng: Generator, volumes: Volumes) -> Given:
    time, count = np.linspace(0, 1, rng.choice([256, 1024, 4096])), rng.integers(2, 40)
    decay = np.exp((1j * rng.normal() * 50 - np.exp(rng.uniform(0, 3))) * time)
    kspace = np.sin(np.linspace(rng.uniform(0.1, 1.5), 1.6, count))[None, None, :, None] * decay
    return noisy(rng, kspace, kspace), None, None


def epi(rng: Generator, volumes: Volumes, is_mirrored: bool) -> Given:
    """Odd lines are 0.2 to 1.5 samples late, and up to a radian out of phase."""
    images = coil_images(rng, volumes, side := rng.choice([48, 64, 96, 128]))
    error = rng.uniform(0.2, 1.5) * np.linspace(-np.pi, np.pi, side) + rng.uniform(-1, 1)
    kspace = fft(images)
    kspace[:, :, 1::2] = fft(images * np.exp(1j * error))[:, :, 1::2, :: -1 if is_mirrored else 1]
    return noisy(rng, kspace, images), None, None


SOUND = {
    "Cartesian, undersampled": cartesian,
    "Cartesian, full or few lines": full,
    "3-D": partial(volume, axes="dchw"),
    "Radial": partial(non_cartesian, pattern=radial),
    "Spiral": partial(non_cartesian, pattern=spiral),
    "Stacks": partial(stack, axes="dchw"),
}
WRONG = {
    "No trajectory": no_trajectory,
    "Echo misplaced on the trajectory": misplaced_echo,
    "Wrong order of angles": wrong_angles,
    "Density-weighted": partial(weighted, power=1),
    "Weighted by the root of that": partial(weighted, power=0.5),
    "Partitions as slices, Cartesian": partial(volume, axes=None),
    "Partitions as slices, stacks": partial(stack, axes=None),
    "Partitions as coils, stacks": partial(stack, axes=None, as_coils=True),
    "Slices as partitions": slices_as_partitions,
    "Coils as slices, Cartesian": partial(coils_as_slices, is_cartesian=True),
    "Coils as slices, non-Cartesian": partial(coils_as_slices, is_cartesian=False),
    "FIDs": fids,
    "EPI as measured": partial(epi, is_mirrored=True),
    "EPI with its odd lines turned round": partial(epi, is_mirrored=False),
}


def said_of(kspace: np.ndarray, points: np.ndarray | None, axes: str | None) -> str:
    how, trajectory = Conventions(axes=axes), None if points is None else in_memory(points)
    try:
        scan = scan_of_array("array", in_memory(kspace), how, usual="schw", mask=None, trajectory=trajectory)
    except InputError as error:
        return str(error)
    return " ".join(scan.warnings)


def main() -> None:
    parser = parser_with_data(__doc__)
    parser.add_argument("--scans", type=int, default=200, help="of each kind")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--only", default="", help="the kinds whose names hold this text")
    arguments = parser.parse_args()
    volumes = anatomy(arguments.data)
    for number, (name, make) in enumerate((SOUND | WRONG).items()):
        if arguments.only in name:
            generators = (np.random.default_rng([arguments.seed, number, n]) for n in range(arguments.scans))
            messages = Counter(re.sub(r"\d+", "N", said_of(*make(rng, volumes)))[:40] for rng in generators)
            share = 1 - messages.pop("", 0) / arguments.scans
            print(
                f"{'sound' if name in SOUND else 'wrong'}  {name:36} {share:6.1%}  {dict(messages)}",
                flush=True,
            )


if __name__ == "__main__":
    main()
