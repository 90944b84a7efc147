"""`vamp-torch simulate`."""

from pathlib import Path
from typing import Any, Literal

import click

from vamp_torch.cli import options
from vamp_torch.cli.console import say


@click.command(
    short_help="Make an undersampled scan whose true image is known.", context_settings={"show_default": True}
)
@click.argument("images", nargs=-1, type=options.PATH)
@options.output
@click.option("--acceleration", type=float, default=4, help="The acceleration factor, R.")
@click.option(
    "--pattern",
    type=click.Choice([*options.CARTESIAN_PATTERNS, "radial", "spiral"]),
    default="variable-density",
    help="The sampling pattern. The first four sample whole phase-encoding lines, and lattice takes every "
    "R-th line plus calibration lines. points and poisson undersample both axes.",
)
@options.centre_fraction
@click.option(
    "--snr",
    type=float,
    help="Add noise at this SNR, in dB. The default is 40, but measured coils get no added noise.",
)
@click.option(
    "--coils",
    type=options.COUNT,
    help="The number of simulated coils. By default a scan keeps its measured coils, and an image gets one.",
)
@click.option(
    "--phase",
    type=click.Choice(["keep", "none", "random"]),
    default="keep",
    help="Keep the image's phase, remove it, or replace it with a random one.",
)
@click.option(
    "--size",
    type=options.COUNT,
    help="Crop to the central square, and lower its resolution to this many pixels a side.",
)
@click.option("--middle-slice", is_flag=True, help="Take only the middle slice of each volume.")
@click.option(
    "--series",
    is_flag=True,
    help="Treat the slices as the frames of a series, and sample each one differently.",
)
@click.option("--seed", type=options.SEED, default=0, help="The random seed of the mask and the noise.")
@options.layout
def simulate(
    images: tuple[Path, ...],
    output: Path,
    size: int | None,
    middle_slice: bool,
    phase: Literal["keep", "none", "random"],
    **scan: Any,
) -> None:
    """Make an undersampled scan, and write it to an HDF5 file together with its true image.

    IMAGES are image files, fully sampled scans, or folders of them. The default is the demo's head.
    A multi-coil scan keeps its measured coils, unless you give --coils or change --phase.
    """
    from vamp_torch.atomic import atomic_path
    from vamp_torch.evaluation.demo import head_slice
    from vamp_torch.io.checksum import BLANK, is_intact, sealed
    from vamp_torch.io.paths import refuse_replacing
    from vamp_torch.io.readers import find_files
    from vamp_torch.io.replacing import check_replaceable, holds_no_scan
    from vamp_torch.jobs.inputs import InputOptions
    from vamp_torch.jobs.truths import read_images
    from vamp_torch.jobs.undersampling import read_coil_kspace, scans_with_coils, simulate_measured
    from vamp_torch.simulation import scans as simulation

    if output.suffix.lower() not in (".h5", ".hdf5"):
        raise click.BadParameter(
            f"The output is an HDF5 file, so {output} must end in .h5.", param_hint="--output"
        )
    refuse_replacing([output], [path for source in images for path in find_files(source)])
    check_replaceable(
        output, lambda old: is_intact(old) if simulation.is_simulated(old) else holds_no_scan(old)
    )
    how = InputOptions.take_from(scan).scan_options()
    scan = {name: value for name, value in scan.items() if value is not None}
    if "coils" not in scan and (paths := scans_with_coils(images, how, keeps_phase=phase == "keep")):
        kspace, along_rows = read_coil_kspace(paths, how, size=size, middle_only=middle_slice)
        made = simulate_measured(kspace, along_rows=along_rows, **scan)
        remark = f", with the {kspace.shape[1]} measured coils"
    else:
        volumes = read_images(images, **how) if images else [head_slice().numpy()]
        slices = simulation.gather_slices(volumes, size=size, middle_only=middle_slice)
        made, remark = simulation.simulate(slices, phase=phase, **scan), ""
    with atomic_path(output) as staged:
        staged.write_bytes(sealed(made.as_hdf5(checksum=BLANK)))
    say(f"wrote {output}{remark}")
