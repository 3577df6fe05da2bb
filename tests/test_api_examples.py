"""Every public function is documented in full, and its example runs."""

import doctest
import inspect
import re

import pytest

import calib

FUNCTIONS = [name for name in calib.__all__ if inspect.isfunction(getattr(calib, name))]


@pytest.mark.parametrize("name", FUNCTIONS)
def test_a_docstring_has_each_parameter_and_section(name):
    function = getattr(calib, name)
    signature = inspect.signature(function)
    _, *parts = re.split(r"\n\n(\w+)\n-+\n", inspect.getdoc(function))
    sections = dict(zip(parts[::2], parts[1::2]))
    returns = ["Returns"] * (signature.return_annotation is not None)
    assert list(sections) == ["Parameters", *returns, "Raises", "Examples"]
    described = ", ".join(re.findall(r"^(\w[\w, ]*) :", sections["Parameters"], re.M))
    assert sorted(described.split(", ")) == sorted(signature.parameters)


@pytest.mark.slow
@pytest.mark.parametrize("name", FUNCTIONS)
def test_an_example_gives_what_it_shows(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (example,) = doctest.DocTestFinder().find(getattr(calib, name), globs={"calib": calib})
    result = doctest.DocTestRunner().run(example)
    assert result.attempted and not result.failed
