"""A release has one version."""

import re
from pathlib import Path

import pytest

from vamp_torch import __version__


@pytest.mark.parametrize(("name", "start"), [("CITATION.cff", "version: "), ("CHANGELOG.md", "## ")])
def test_the_version_is_the_packages(name, start):
    text = (Path(__file__).parents[1] / name).read_text(encoding="utf-8")
    assert re.search(rf"^{start}(\d\S+)", text, re.MULTILINE)[1] == __version__
