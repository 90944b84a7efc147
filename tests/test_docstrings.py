"""The API reference is made from the docstrings, so each public name needs a whole one."""

import doctest
import inspect
import re
from dataclasses import is_dataclass
from enum import Enum
from importlib import import_module

import pytest
import torch

from tests.test_package import PUBLIC_MODULES
from vamp_torch import Encoding

NEED_AN_EXAMPLE = {
    *("read", "Scan", "calibrate", "Calibration", "Encoding", "reconstruct", "Reconstructor", "Result"),
    *("load_solver", "load_denoiser", "Solver", "DDVAMPPlusPlus", "DDVAMP", "PnPADMM", "PnPADMMPR"),
    *("Operator", "SingleCoil", "MultiCoil", "NonCartesian", "Series"),
}


def public_values():
    for module in map(import_module, PUBLIC_MODULES):
        for name in module.__all__:
            yield f"{module.__name__}.{name}", getattr(module, name)


def parameters(value):
    if inspect.isclass(value) and issubclass(value, Exception | Enum | Encoding):  # no user builds these
        return set()
    return {name for name in inspect.signature(value).parameters if not name.startswith("_")}


def described(value):
    """The names under Args or Attributes. An inherited constructor or field is described by its base."""
    names = set(re.findall(r"^ +\**(\w+): ", value.__doc__ or "", re.MULTILINE))
    if inspect.isclass(value) and (is_dataclass(value) or "__init__" not in vars(value)):
        names = names.union(*map(described, value.__bases__))
    return names


def test_each_public_name_has_a_docstring_that_describes_each_parameter():
    faults = []
    for path, value in public_values():
        if not (inspect.isfunction(value) or inspect.isclass(value)):
            continue
        if not value.__doc__ or value.__doc__.startswith(f"{value.__name__}("):  # a dataclass makes one up
            faults.append(f"{path} has no docstring")
        faults += [f"{path} does not describe {each}" for each in parameters(value) - described(value)]
    assert not faults, "\n".join(faults)


EXAMPLES = {
    value.__name__: value.__doc__
    for _, value in public_values()
    if (inspect.isfunction(value) or inspect.isclass(value)) and ">>>" in (value.__doc__ or "")
}


def test_each_main_name_has_an_example():
    assert NEED_AN_EXAMPLE - EXAMPLES.keys() == set()


@pytest.mark.filterwarnings("error::vamp_torch.ScanWarning", "error::vamp_torch.DivergenceWarning")
@pytest.mark.parametrize("name", EXAMPLES)
def test_the_example_runs_on_its_own(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    torch.manual_seed(0)
    example = doctest.DocTestParser().get_doctest(EXAMPLES[name], {}, name, None, None)
    assert doctest.DocTestRunner(verbose=False).run(example).failed == 0
