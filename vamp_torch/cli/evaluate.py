"""`vamp-torch evaluate`."""

from pathlib import Path
from typing import Any

import click

from vamp_torch.cli import options
from vamp_torch.cli.console import complain, progress_bar, say_table
from vamp_torch.errors import InputError

_COLUMNS = {"file": "", "NMSE": ".4g", "PSNR (dB)": ".2f", "SSIM": ".4f", "median NMSE (dB)": ".2f"}


@click.command()
@click.argument("result", type=options.PATH)
@click.argument("truth", type=options.PATH)
@click.option("--csv", "-o", "table", type=options.PATH, help="Also write the scores to this CSV file.")
@options.layout
def evaluate(result: Path, truth: Path, table: Path | None, **how: Any) -> int:
    """Score a reconstruction against the ground truth, or a folder against a folder.

    NMSE, PSNR and SSIM are computed per volume on magnitudes, as fastMRI does. The last column is the median
    NMSE over slices, as in the DD-VAMP paper. It uses complex images if both files have them. Options such as
    --axes and --variable apply to TRUTH.
    """
    from vamp_torch.evaluation.scoring import TITLES, mean_scores, pair_files, score_files, write_csv
    from vamp_torch.io.paths import refuse_replacing
    from vamp_torch.io.tables import check_table

    pairs, scores = pair_files(result, truth), {}
    refuse_replacing([table] if table else [], [path for pair in pairs.values() for path in pair])
    if table:
        check_table(table, TITLES)
    for name in progress_bar("files", iterable=pairs):
        try:
            scores[name] = score_files(*pairs[name], **how)
        except InputError as error:
            complain(f"error: {error}" if name in str(error) else f"error: {name}: {error}")
    if scores:
        rows = [*scores.items(), ("mean", mean_scores(scores))] if len(scores) > 1 else list(scores.items())
        say_table(_COLUMNS, ((name, row.nmse, row.psnr, row.ssim, row.median_nmse_db) for name, row in rows))
        if table:
            write_csv(table, scores)
    return int(len(scores) < len(pairs))
