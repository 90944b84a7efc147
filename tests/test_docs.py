"""Runs each page's `python` and `sh` blocks in order. Blocks marked `bash` need more than a test has."""

import re
import shlex
from pathlib import Path

import pytest

from vamp_torch.simulation.scans import simulate

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("[a-z]*/README.md")), *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page):
    return re.findall(r"^```(python|sh)\n(.*?)^```", page.read_text(), re.MULTILINE | re.DOTALL)


@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page)], ids=lambda page: page.name)
def test_examples_run(page, cli, head, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    simulate(head).save(Path("scan.h5"))
    assert cli("recon", "scan.h5", "-o", "out.h5", "--solver", "zero-filled").status == 0
    namespace = {}
    for language, code in blocks(page):
        if language == "sh":
            for program, *arguments in map(shlex.split, code.splitlines()):
                result = cli(*arguments)
                assert (Path(program).name, result.status) == ("vamp-torch", 0), result.err
        else:
            exec(code, namespace)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!https?:|#)([^)#]+)", page.read_text())
    assert [target for target in targets if not (page.parent / target).exists()] == []
