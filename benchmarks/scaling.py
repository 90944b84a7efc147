"""How time and memory grow with slices, files and pixels, and a volume of fastMRI's size."""

import argparse
import math
import shutil
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import h5py
import torch
from support import header, peak_megabytes, recon, row
from torch.nn import functional

from vamp_torch.evaluation.demo import head_slice
from vamp_torch.simulation.scans import simulate

FASTMRI_HEADER = """<ismrmrdHeader xmlns="http://www.ismrm.org/ISMRMRD"><encoding>
<encodedSpace><matrixSize><x>640</x><y>368</y><z>1</z></matrixSize></encodedSpace>
<reconSpace><matrixSize><x>320</x><y>320</y><z>1</z></matrixSize></reconSpace>
</encoding></ismrmrdHeader>"""


def write_scan(path: Path, slices: int, shape: tuple[int, int], coils: int = 1) -> Path:
    image = functional.interpolate(head_slice()[None], shape, mode="bicubic", antialias=True)[0]
    scan = simulate(image, coils=coils, phase="random")
    path.parent.mkdir(exist_ok=True)
    with h5py.File(path, "w") as file:
        file["mask"] = scan.mask.numpy()
        kspace = file.create_dataset("kspace", (slices, *scan.kspace.shape[1:]), "c8")
        for index in range(slices):
            kspace[index] = scan.kspace[0].numpy()
        if shape == (640, 368):
            file["ismrmrd_header"] = FASTMRI_HEADER
    return path


def write_folder(folder: Path, files: int) -> Path:
    first = write_scan(folder / "0.h5", 1, (64, 64))
    for index in range(1, files):
        shutil.copy(first, folder / f"{index}.h5")
    return folder


def measure(source: Path, warm_up: Path, preset: str) -> tuple[float, float]:
    """Seconds without start-up, and the peak memory of the whole process."""
    for path in (warm_up, source):
        output = path.with_name(f"{path.stem}-out{path.suffix}")
        start = time.perf_counter()
        recon(path, output, "--preset", preset, "--device", "cpu")
    return time.perf_counter() - start, peak_megabytes(torch.device("cpu"))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--preset", default="fast")
    preset = parser.parse_args().preset
    with tempfile.TemporaryDirectory() as scratch, ProcessPoolExecutor(1, max_tasks_per_child=1) as fresh:
        folder = Path(scratch)
        small = write_scan(folder / "small.h5", 20, (128, 128))
        warm_up = write_scan(folder / "warm.h5", 4, (128, 128))
        inputs = {
            "20 slices of 128 x 128": small,
            "2,000 slices of 128 x 128": write_scan(folder / "many.h5", 2000, (128, 128)),
            "20 slices of 405 x 405": write_scan(folder / "large.h5", 20, (405, 405)),
            "20 files of 64 x 64": write_folder(folder / "few", 20),
            "200 files of 64 x 64": write_folder(folder / "lots", 200),
            "16 slices, 15 coils, 640 x 368": write_scan(folder / "fastmri.h5", 16, (640, 368), 15),
        }
        header("Input", "Seconds", "Peak memory, MB")
        for name, path in inputs.items():
            seconds, memory = fresh.submit(measure, path, warm_up, preset).result()
            row(name, f"{seconds:.2f}", f"{memory:.0f}")
    print(f"\nFrom 128 to 405, N log N grows {405**2 * math.log(405) / (128**2 * math.log(128)):.1f}-fold.")


if __name__ == "__main__":
    main()
