"""Which of a preset's, a tuned file's and the user's options a solver gets."""

import pytest

from vamp_torch.settings import Settings


@pytest.mark.parametrize("kind", ["with_coils", "when_easy", "for_series"])
def test_an_option_changes_only_itself(kind):
    usual, chosen = (Settings(options=each).solver_options(kind) for each in (None, {"sigma": 0.1}))
    assert usual["iterations"] < Settings().solver_options()["iterations"]
    assert chosen == usual | {"sigma": 0.1}


def test_iterations_override_the_options_and_the_kind_of_scan():
    assert Settings(iterations=5, options={"iterations": 7}).solver_options("with_coils")["iterations"] == 5
