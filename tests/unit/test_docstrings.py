"""Each public function and class documents each of its parameters."""

import inspect
import re
from dataclasses import fields

import pytest

import hypercircle as hc
from hypercircle import paper
from hypercircle.adapt.settings import Settings

PUBLIC = {f"{module.__name__}.{name}": getattr(module, name) for module in (hc, paper) for name in module.__all__}
# Exceptions take a message alone, and have no signature.
WITH_PARAMETERS = [name for name, each in PUBLIC.items() if Exception not in getattr(each, "__mro__", ())]


def undocumented(names, public):
    """A name counts if it heads an entry of `Args:` or stands in backticks, in its docstring or a base class's."""
    text = "\n".join(each.__doc__ or "" for each in getattr(public, "__mro__", [public]))
    return [name for name in names if not re.search(rf"`{name}`|^ +\**{name}: ", text, re.MULTILINE)]


@pytest.mark.parametrize("name", WITH_PARAMETERS)
def test_each_public_parameter_is_documented(name):
    assert not undocumented(inspect.signature(PUBLIC[name]).parameters, PUBLIC[name])


def test_solve_documents_each_of_its_settings():
    assert not undocumented([field.name for field in fields(Settings)], hc.solve)
