"""The public names as an editor shows them."""

import dataclasses
import doctest
import inspect
import re
from importlib import import_module
from pathlib import Path

import jedi
import numpy as np
import pandas as pd
import pytest

import fastpop
from fastpop.project.registry import METHODS

PUBLIC = {name: getattr(fastpop, name) for name in fastpop.__all__}
FUNCTIONS = [name for name, value in PUBLIC.items() if inspect.isfunction(value)]


@pytest.mark.parametrize("name", FUNCTIONS)
def test_an_editor_finds_the_signature_and_the_help(name):
    project = jedi.Project(Path(fastpop.__file__).parents[1])
    script = jedi.Script(f"import fastpop\nfastpop.{name}(", project=project, environment=jedi.InterpreterEnvironment())
    shown = script.get_signatures()[0]
    assert {own.name for own in shown.params} == set(inspect.signature(PUBLIC[name]).parameters)
    assert "Returns\n-------" in script.help(2, 9)[0].docstring()


@pytest.mark.parametrize("name", FUNCTIONS)
def test_the_example_runs_and_every_argument_is_described(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text = inspect.getdoc(PUBLIC[name])
    names = {"fastpop": fastpop, "np": np, "pd": pd, "Path": Path}
    result = doctest.DocTestRunner().run(doctest.DocTestParser().get_doctest(text, names, name, None, 0))
    assert (result.failed, result.attempted > 0) == (0, True)
    described = re.findall(r"\w+", " ".join(re.findall(r"^(\w[\w, ]*?)(?: :.*)?$", text, re.MULTILINE)))
    assert set(inspect.signature(PUBLIC[name]).parameters) <= set(described)


@pytest.mark.parametrize("method", METHODS)
def test_a_function_takes_the_keys_of_its_project_file(method):
    keys = inspect.signature(import_module(f"fastpop.methods.{method}.method").Arguments).parameters
    parameters = inspect.signature(PUBLIC[method]).parameters

    assert dict(parameters) == dict(keys) and list(parameters)[-3:] == ["boundaries", "seed", "workers"]
    with pytest.raises(TypeError):
        PUBLIC[method](no_such_key=1)


@pytest.mark.parametrize("name", PUBLIC)
def test_nothing_public_is_any(name):
    value = PUBLIC[name]
    annotated = [value]
    if inspect.isclass(value) and not dataclasses.is_dataclass(value):
        annotated = [getattr(own, "fget", own) for key, own in vars(value).items() if not key.startswith("_")]
    kinds = [kind for own in annotated for kind in getattr(own, "__annotations__", {}).values()]
    assert [kind for kind in kinds if re.match(r"typing\.(Any|Optional\[typing.Any)", str(kind))] == []
