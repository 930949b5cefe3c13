"""The examples in the README and the docs run, and the docs name all that is public."""

import inspect
import re
import shlex
import tomllib
from importlib import import_module
from pathlib import Path
from typing import get_type_hints

import pytest

import fastpop
from fastpop.cli import invoke
from fastpop.output.layouts import read_layouts
from fastpop.population.roster import EarlierSource
from fastpop.tables.arguments import conform
from fastpop.tables.files.options import File
from fastpop.tables.inputs import TableSource
from tests.helpers import METHODS

ROOT = Path(__file__).parents[1]
PAGES = {path.name: path for path in (*ROOT.glob("*.md"), *ROOT.glob("docs/*.md"))}
COMMON_KEYS = {"seed", "workers", "boundaries"}  # of every method, and so on one page


def text(name):
    return PAGES[name].read_text(encoding="utf-8")


def assert_keys_are_known(values):
    """An example may show only some keys. They must all be those of one kind of file, and have the right types."""

    def table(value, key):
        return File.describe({"file": "any.csv"} | value if isinstance(value, dict) else value, key)

    readers = {TableSource: table, EarlierSource: lambda value, _: value}
    read_layouts(values.pop("files", []), "files")
    methods = [values.pop("method")] if "method" in values else [*METHODS, None]
    kinds = [import_module(f"fastpop.methods.{name}.method").Arguments for name in methods if name]
    kinds += [File, Rules, Recipe] if None in methods else []
    faults = []
    for kind in kinds:
        hints = get_type_hints(kind)
        try:
            return [conform(value, hints[key], key, readers) for key, value in values.items()]
        except (KeyError, fastpop.InputError) as error:
            faults.append(error)
    raise AssertionError(f"{values} fits no kind of file: {faults}")


class Rules:
    """Of the export to ActivitySim."""

    persons: dict[str, str | list[str]]
    households: dict[str, str | list[str]]


class Recipe:
    """Of a census table."""

    table: str
    title: str
    unit: str
    universe: str
    lines: list
    last_line: int


@pytest.mark.parametrize(
    "example", ['method = "place"\nzones = "a"', "donate = 3.5", 'flows = { renamed = { a = "b" } }']
)
def test_a_wrong_example_would_be_found(example):
    with pytest.raises(AssertionError):
        assert_keys_are_known(tomllib.loads(example))


@pytest.mark.parametrize("name", sorted(PAGES))
def test_examples_run_and_links_lead_somewhere(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for language, code in re.findall(r"```(\w+)\n(.*?)```", text(name), re.DOTALL):
        if language == "python":
            exec(code, {})
        elif language == "toml":
            values = tomllib.loads(code)  # without a method, its keys may be those of several
            for part in [values] if "method" in values else [{key: value} for key, value in values.items()]:
                assert_keys_are_known(part)
        for line in re.findall(r"^fastpop (.*)", code, re.MULTILINE) if language == "sh" else ():
            assert invoke(shlex.split(line, comments=True)) == 0
    for target, heading in re.findall(r"\]\(([^)#]+)#?([^)]*)\)", text(name)):
        path = PAGES[name].parent / target
        assert path.exists()
        assert not heading or f"# {heading}\n" in path.read_text(encoding="utf-8").lower().replace("-", " ").replace(
            heading.replace("-", " "), heading
        )


def test_every_public_name_and_key_is_documented():
    assert [name for name in fastpop.__all__ if not re.search(rf"[`.]{name}[`(]", text("reference.md"))] == []
    keyed = [(f"{method}.md", getattr(fastpop, method)) for method in METHODS]
    for page, function in [*keyed, ("synthesize.md", fastpop.Control), ("input-files.md", File)]:
        keys = set(inspect.signature(function).parameters) - COMMON_KEYS - {"file"}
        assert [key for key in keys if f"`{key}`" not in text(page)] == []
    assert [key for key in sorted(COMMON_KEYS) if f"`{key}`" not in text("project-file.md")] == []
