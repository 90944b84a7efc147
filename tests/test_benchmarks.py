"""The benchmarks' entry point. The benchmarks themselves are too slow to run here."""

import subprocess
import sys
from pathlib import Path

FOLDER = Path(__file__).parents[1] / "benchmarks"


def benchmarks(*arguments):
    return subprocess.run([sys.executable, FOLDER, *arguments], capture_output=True, text=True)


def test_the_list_names_every_script_that_can_be_run():
    listed = {line.split()[0] for line in benchmarks().stdout.splitlines() if line.startswith("  ")}
    scripts = {path.stem for path in FOLDER.glob("[a-z]*.py") if '== "__main__"' in path.read_text()}
    assert listed == scripts
    assert "no benchmark 'support'" in benchmarks("support").stderr


def test_a_benchmark_gets_its_arguments_and_refuses_a_folder_without_data(tmp_path):
    result = benchmarks("quality", tmp_path)
    assert (result.returncode, f"{tmp_path} has no folder problems/" in result.stderr) == (2, True)
