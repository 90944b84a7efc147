"""`python benchmarks` lists the benchmarks, and `python benchmarks NAME ...` runs one."""

import re
import runpy
import sys
from pathlib import Path

FOLDER = Path(__file__).parent


def listed() -> dict[str, tuple[str, str]]:
    """Each benchmark's arguments and purpose, from the table in the README."""
    text = (FOLDER / "README.md").read_text(encoding="utf-8").split("\n## ")[0]
    rows = re.findall(r"^\| `(\w+) ?(.*?)` \| (.+?) \|", text, re.MULTILINE)
    return {name: (arguments, purpose) for name, arguments, purpose in rows}


def main() -> None:
    benchmarks, (name, *arguments) = listed(), sys.argv[1:] or ["--help"]
    if name in ("-h", "--help"):
        print("usage: python benchmarks NAME [ARGUMENTS]\n")
        for each, (usage, purpose) in benchmarks.items():
            print(f"  {each + ' ' + usage:<24}{purpose}")
        print(f"\nNAME --help gives a benchmark's options, and {FOLDER / 'README.md'} describes DATA.")
    elif name in benchmarks:
        sys.argv[1:] = arguments
        # As a module, so that the worker processes of a benchmark can import its functions.
        runpy.run_module(name, run_name="__main__", alter_sys=True)
    else:
        raise SystemExit(f"There is no benchmark {name!r}. `python benchmarks` lists them.")


if __name__ == "__main__":
    main()
