"""The examples in the README and the docs run, and the docs name all that is public."""

import inspect
import re
import shlex
import tomllib
from pathlib import Path

import pytest

import fastpop
from fastpop.cli import invoke
from fastpop.tables.files.options import File
from tests.helpers import METHODS

ROOT = Path(__file__).parents[1]
PAGES = {path.name: path for path in (*ROOT.glob("*.md"), *ROOT.glob("docs/*.md"))}
COMMON_KEYS = {"seed", "workers", "boundaries"}  # of every method, and so on one page


def text(name):
    return PAGES[name].read_text(encoding="utf-8")


@pytest.mark.parametrize("name", sorted(PAGES))
def test_examples_run_and_links_lead_somewhere(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for language, code in re.findall(r"```(\w+)\n(.*?)```", text(name), re.DOTALL):
        if language == "python":
            exec(code, {})
        elif language == "toml":
            assert tomllib.loads(code)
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
