import numpy as np
import pytest
import torch
from fastmri import evaluate

from tests.io.builders import random_complex
from vamp_torch import InputError, metrics

TRUTH = random_complex(3, 9, 12) * np.array([1, 2, 5])[:, None, None]
ESTIMATE = TRUTH + random_complex(3, 9, 12, seed=1)


@pytest.mark.parametrize("name", metrics.__all__)
def test_they_are_fastmris_for_arrays_and_tensors_in_any_units(name):
    expected = getattr(evaluate, name)(abs(TRUTH), abs(ESTIMATE)).item()
    tensors = (
        1e-25 * torch.tensor(each, dtype=torch.complex64).conj().requires_grad_()
        for each in (ESTIMATE, TRUTH)
    )
    for pair in ((ESTIMATE, TRUTH), (ESTIMATE[:, None], abs(TRUTH)), tensors):
        assert getattr(metrics, name)(*pair) == pytest.approx(expected, 1e-5)


def test_phase_counts_only_when_asked_for():
    assert metrics.nmse(-TRUTH[0], TRUTH[0]) == 0
    assert metrics.nmse(-TRUTH[0], TRUTH[0], with_phase=True) == pytest.approx(4)
    assert metrics.psnr(-TRUTH, TRUTH) == np.inf


@pytest.mark.parametrize(
    ("estimate", "truth", "message"),
    [
        (ESTIMATE[0], TRUTH, "one shape"),
        (ESTIMATE, 0 * TRUTH, "all zero"),
        (ESTIMATE[:, :5], TRUTH[:, :5], "7 pixels"),
        (object(), TRUTH, "give its `image`"),
    ],
)
def test_what_cannot_be_scored_is_refused(estimate, truth, message):
    with pytest.raises(InputError, match=message):
        metrics.ssim(estimate, truth)
