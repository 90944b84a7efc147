"""`train` on one undersampled scan with no truth, and the true error before and after."""

import tempfile
from pathlib import Path

import h5py
from support import Case, header, parser_with_data, row, through_the_command_line

from vamp_torch.cli import run

if __name__ == "__main__":
    parser = parser_with_data(__doc__)
    parser.add_argument("--problem", action="append", help="the default is mprage_4coil_lines")
    parser.add_argument("--start-from", default="unet")
    arguments, flags = parser.parse_known_args()
    rows = []
    for name in arguments.problem or ["mprage_4coil_lines"]:
        case = Case.read(arguments.data, name)
        with tempfile.TemporaryDirectory() as folder:
            scan, adapted = Path(folder, "scan.h5"), str(Path(folder, "adapted.safetensors"))
            with h5py.File(scan, "w") as file:
                file["kspace"], file["mask"] = case.kspace.squeeze(1).numpy(), case.mask[0].numpy()
            if run(["train", str(scan), "-o", adapted, "--start-from", arguments.start_from, *flags]):
                raise SystemExit(1)
            errors = [
                through_the_command_line(case, ["--denoiser", each])
                for each in (arguments.start_from, adapted)
            ]
        rows.append([name, *(f"{error:.2f}" for error in errors)])
    header("Problem", "Before", "After")
    for cells in rows:
        row(*cells)
