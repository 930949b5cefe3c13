"""Requests that would exhaust the machine are refused at once, and a bad cache costs only time."""

import gzip
import os
import subprocess
import sys
import zipfile
from pathlib import Path

import openpyxl
import pytest

import fastpop
from fastpop.kernels.core import caching
from tests.helpers import command

SYNTHESIS = 'method = "synthesize"\nhouseholds = "{}"\n[[controls]]\ntable = "total.csv"\ntotal = "n"\n'
GENERATION = 'method = "generate"\nages = "ages.csv"\nsizes = "sizes.csv"\n'
MOST_DATA_BYTES = 2 << 30
MOST_CPU_SECONDS = 30


def packed(folder, name):
    content = b"0\n" * 50_000_000
    if name == "a.zip":
        with zipfile.ZipFile(folder / name, "w", zipfile.ZIP_DEFLATED) as archive:
            archive.writestr("a.csv", content)
    else:
        (folder / name).write_bytes(gzip.compress(content))
    return {"project.toml": SYNTHESIS.format(name), "total.csv": "n\n5\n"}


def far_cell(folder):
    book = openpyxl.Workbook()
    book.active.append(["x"])
    book.active.append([1])
    book.active["XFD1048576"] = "stray"
    book.save(folder / "a.xlsx")
    return {"project.toml": SYNTHESIS.format("a.xlsx"), "total.csv": "n\n5\n"}


REQUESTS = {
    "households": lambda _: {"project.toml": SYNTHESIS.format("total.csv"), "total.csv": "n\n1900000000\n"},
    "their persons": lambda _: {
        "project.toml": 'persons = "persons.csv"\nhousehold_id = "n"\n' + SYNTHESIS.format("total.csv"),
        "total.csv": "n\n100000\n",
        "persons.csv": "n\n" + "100000\n" * 20_000,
    },
    "persons": lambda _: {
        "project.toml": GENERATION,
        "ages.csv": "age,count\n30,1900000000\n",
        "sizes.csv": "size,count\n2,950000000\n",
    },
    "size": lambda _: {
        "project.toml": GENERATION,
        "ages.csv": "age,count\n30,100\n",
        "sizes.csv": "size,count\n1,5\n999999999,1\n",
    },
    "gzip": lambda folder: packed(folder, "a.csv.gz"),
    "zip": lambda folder: packed(folder, "a.zip"),
    "far cell": far_cell,
}


def capped():
    import resource

    resource.setrlimit(resource.RLIMIT_DATA, (MOST_DATA_BYTES,) * 2)
    resource.setrlimit(resource.RLIMIT_CPU, (MOST_CPU_SECONDS,) * 2)


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="needs Linux's limits on a process")
@pytest.mark.parametrize("name", REQUESTS)
def test_check_refuses_it_and_states_the_limit(tmp_path, name):
    for file, text in REQUESTS[name](tmp_path).items():
        (tmp_path / file).write_text(text)
    done = subprocess.run(
        command("check", tmp_path / "project.toml"), capture_output=True, text=True, preexec_fn=capped
    )
    complaints = [line for line in done.stderr.splitlines() if not line.startswith("Compiling")]
    assert (done.returncode, "limit is" in done.stdout, complaints) == (2, True, [])


def test_a_far_cell_that_is_only_formatted_does_no_harm(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["x"])
    book.active.append([1])
    book.active["XFD1048576"].number_format = "0.00"
    book.save(tmp_path / "a.xlsx")
    assert fastpop.read_table(tmp_path / "a.xlsx").x.tolist() == [1]


@pytest.mark.slow
def test_a_damaged_cache_is_compiled_again(tmp_path):
    def draw():
        code = "import fastpop; print(fastpop.sample_within(0, 10**9, seed=1))"
        environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
        return subprocess.check_output([sys.executable, "-c", code], env=environment)

    def overwritten(content):
        middle = len(content) // 3
        return content[:middle] + bytes(500) + content[middle + 500 :]

    expected = draw()
    for damage in (lambda content: b"", lambda content: content[:99], overwritten):
        (path,) = tmp_path.rglob("*.kernel")
        path.write_bytes(damaged := damage(path.read_bytes()))
        assert draw() == expected
        assert path.read_bytes() != damaged


def test_a_protected_folder_is_tried_once(monkeypatch, tmp_path):
    tried = []

    def refuse(path, **_):
        tried.append(path)
        raise PermissionError

    monkeypatch.setattr(caching, "_candidate_roots", lambda: [tmp_path / "a", tmp_path / "b"])
    monkeypatch.setattr(Path, "touch", refuse)
    assert (caching.writable_root.__wrapped__(), len(tried)) == (None, 2)


def test_a_folder_that_cannot_be_written_is_still_read(monkeypatch, tmp_path):
    monkeypatch.setattr(caching, "_candidate_roots", lambda: [tmp_path / name for name in ("ours", "other", "locked")])
    monkeypatch.setattr(caching, "writable_root", lambda: tmp_path / "ours")
    monkeypatch.setattr(os, "access", lambda path, _: path.name != "locked")
    assert [root.name for root in caching._readable_roots()] == ["ours", "locked", "compiled"]
