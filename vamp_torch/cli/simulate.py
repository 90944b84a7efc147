"""`vamp-torch simulate`."""

from pathlib import Path
from typing import Any, Literal

import click

from vamp_torch.cli import options
from vamp_torch.cli.console import say


@click.command(context_settings={"show_default": True})
@click.argument("images", nargs=-1, type=options.PATH)
@options.output
@click.option("--acceleration", type=float, default=4, help="Pixels per sample, R.")
@click.option(
    "--pattern",
    type=click.Choice([*options.CARTESIAN_PATTERNS, "radial", "spiral"]),
    default="variable-density",
    help="The first four sample whole lines. A lattice has every R-th one, and calibration lines on top.",
)
@options.centre_fraction
@click.option(
    "--snr", type=float, help="Of the added noise, in dB. The default is 40, or none for measured coils."
)
@click.option(
    "--coils",
    type=options.COUNT,
    help="The number of simulated coils. By default a scan keeps its measured coils, and an image gets one.",
)
@click.option(
    "--phase", type=click.Choice(["keep", "none", "random"]), default="keep", help="Of the true image."
)
@click.option("--size", type=options.COUNT, help="Take the central square, at this many pixels a side.")
@click.option("--middle-slice", is_flag=True, help="Take one slice from each volume.")
@click.option("--series", is_flag=True, help="The slices are frames of one slice, each with other samples.")
@click.option("--seed", type=options.SEED, default=0, help="Of the mask and the noise.")
@options.layout
def simulate(
    images: tuple[Path, ...],
    output: Path,
    size: int | None,
    middle_slice: bool,
    phase: Literal["keep", "none", "random"],
    **scan: Any,
) -> None:
    """Make an undersampled HDF5 scan, with its truth, from images.

    IMAGES are files of images or of fully sampled k-space, or folders. The default is the demo's head.
    A scan with several coils keeps them, unless --coils or --phase asks for simulated ones.
    """
    from vamp_torch.evaluation.demo import head_slice
    from vamp_torch.io.paths import refuse_replacing
    from vamp_torch.io.readers import find_files
    from vamp_torch.io.replacing import check_replaceable
    from vamp_torch.jobs.inputs import InputOptions
    from vamp_torch.jobs.measured import read_coil_kspace, scans_with_coils
    from vamp_torch.jobs.truths import read_images
    from vamp_torch.simulation import scans as simulation
    from vamp_torch.simulation.measured import undersample

    if output.suffix.lower() not in (".h5", ".hdf5"):
        raise click.BadParameter(f"{output} must end in .h5.", param_hint="--output")
    refuse_replacing([output], [path for source in images for path in find_files(source)])
    check_replaceable(output, simulation.is_simulated)
    how = InputOptions.take_from(scan).scan_options()
    scan = {name: value for name, value in scan.items() if value is not None}
    if "coils" not in scan and (paths := scans_with_coils(images, how, keeps_phase=phase == "keep")):
        kspace, along_rows = read_coil_kspace(paths, how, size=size, middle_only=middle_slice)
        undersample(kspace, along_rows=along_rows, **scan).save(output)
        say(f"wrote {output}, with the {kspace.shape[1]} measured coils")
        return
    volumes = read_images(images, **how) if images else [head_slice().numpy()]
    slices = simulation.gather_slices(volumes, size=size, middle_only=middle_slice)
    simulation.simulate(slices, phase=phase, **scan).save(output)
    say(f"wrote {output}")
