import pytest
import torch

from vamp_torch import devices


@pytest.mark.parametrize(
    ("intel", "vector", "matrix", "expected"),
    [
        (False, False, False, torch.float32),
        (False, True, False, torch.bfloat16),
        (True, True, False, torch.float32),
        (True, True, True, torch.bfloat16),
    ],
)
def test_auto_takes_bfloat16_only_on_a_processor_that_is_faster_at_it(
    monkeypatch, intel, vector, matrix, expected
):
    monkeypatch.setattr(devices, "_is_intel", lambda: intel)
    monkeypatch.setattr(torch.cpu, "_is_avx512_bf16_supported", lambda: vector)
    monkeypatch.setattr(torch.cpu, "_is_amx_tile_supported", lambda: matrix)
    assert devices.choose_dtype("auto", torch.device("cpu")) == expected
