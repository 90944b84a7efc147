"""The API reference is made from the docstrings, so each public name needs a whole one."""

import inspect
import re
from dataclasses import is_dataclass
from importlib import import_module

from tests.test_package import public_surface


def described(value):
    """The names under Args or Attributes. An inherited constructor or field is described by its base."""
    names = set(re.findall(r"^ +(\w+): ", value.__doc__ or "", re.MULTILINE))
    if inspect.isclass(value) and (is_dataclass(value) or "__init__" not in vars(value)):
        names = names.union(*map(described, value.__bases__))
    return names


def test_each_public_name_has_a_docstring_that_describes_each_parameter():
    faults = []
    for path, parameters in public_surface().items():
        if path.startswith("vamp-torch"):
            continue
        module, name = path.rsplit(".", 1)
        value = getattr(import_module(module), name)
        if not (inspect.isfunction(value) or inspect.isclass(value)):
            continue
        if not value.__doc__ or value.__doc__.startswith(f"{name}("):  # a dataclass makes one up
            faults.append(f"{path} has no docstring")
        faults += [f"{path} does not describe {each}" for each in parameters if each not in described(value)]
    assert not faults, "\n".join(faults)
