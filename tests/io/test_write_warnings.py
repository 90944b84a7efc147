"""Warnings about the input stay with the output."""

import numpy as np
import pytest

from tests.io.builders import named, random_complex
from vamp_torch.io.outputs import SUFFIXES, stored_record
from vamp_torch.io.scan import Layout
from vamp_torch.io.writers import Writer, open_stream, open_writer

WARNINGS = ['The axes of "é\udcff\0" look swapped.\n<Give> --axes.', "The mask has gaps."]


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_an_output_keeps_its_warnings(tmp_path, suffix):
    path = tmp_path / f"a{suffix}"
    for warnings in (WARNINGS, ()):
        with open_writer(path, Layout((2,), ("slice",), (4, 4)), {}, warnings=warnings) as writer:
            writer.write(named(random_complex(2, 4, 4)))
        assert stored_record(path).get("warnings") == writer.report().get("warnings") == (warnings or None)


def test_a_stream_keeps_the_warnings_of_later_slices(tmp_path):
    path = tmp_path / "a.mrd"
    with open_stream(path, {}) as stream:
        for number, warnings in enumerate(([], WARNINGS[:1], WARNINGS)):
            layout = Layout((1,), ("slice",), (4, 4), labels={"slice": np.array([number])})
            Writer(path, layout, stream.appender(layout, warnings)).write(named(random_complex(1, 4, 4)))
    assert stored_record(path)["warnings"] == stream.report()["warnings"] == WARNINGS
