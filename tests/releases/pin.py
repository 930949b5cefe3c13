"""Pins the fastpop that is imported as a release. Usage: python -m tests.releases.pin COMMIT"""

import json
import shutil
import sys
import tempfile
from pathlib import Path

import pandas as pd

import fastpop
from fastpop.examples.demo import write_example
from fastpop.methods.synthesize.inputs.options import Expansion
from fastpop.output.layouts import Layout
from fastpop.project.registry import METHODS
from fastpop.tables.files.options import File
from tests.releases import describing

HOUSEHOLDS = 150  # two zones of the finest level, and a few kilobytes a table
FILES = '\n[[files]]\nname = "hh.csv"\ntable = "households"\ncolumns = { HH = "household_id", TAZ = "block" }\n'


def surface():
    tables = {"table": File, "controls": fastpop.Control, "files": Layout, "expansion": Expansion}
    return {
        "names": describing.names(),
        "results": {name: describing.members(result) for name, result in describing.results().items()},
        "commands": describing.flags(),
        "methods": {method: [*describing.parameters(getattr(fastpop, method)), "files"] for method in METHODS},
        "keys": {key: list(describing.parameters(kind)) for key, kind in tables.items()},
    }


def write_projects(folder):
    projects = {method: write_example(method, folder / method, HOUSEHOLDS) for method in METHODS}
    text = projects["synthesize"].read_text()
    variants = {"weights": text.replace('"synthesize"', '"fit_weights"'), "files": text + FILES}
    for name, variant in variants.items():
        projects[name] = projects["synthesize"].with_name(f"{name}.toml")
        projects[name].write_text(variant)
    return projects


def write_outputs(projects, folder):
    for name, project in projects.items():
        fastpop.run(project, folder / name)
    for name in ("synthesize", "group", "transition", "place"):
        fastpop.run(projects[name], folder / f"{name}-csv", format="csv")
    fastpop.run(projects["generate"], folder / "generate-replicates", replicates=2)
    fastpop.run(projects["transition"], folder / "transition-replicates-csv", replicates=2, format="csv")
    fastpop.run(projects["assemble"]).write(folder / "assemble-written")
    formulas = pd.DataFrame({"code": ["=1+1", "007"]})
    fastpop.synthesize(persons=formulas, **describing.one_zone()).write(folder / "formulas-csv", format="csv")


def main(commit):
    stem = Path(__file__).with_name(commit)
    stem.with_suffix(".json").write_text(json.dumps(surface(), indent=1) + "\n")
    with tempfile.TemporaryDirectory() as scratch:
        outputs = Path(scratch, "outputs")
        write_outputs(write_projects(Path(scratch, "projects")), outputs)
        read = {path.name: describing.contents(fastpop.Population.read(path)) for path in outputs.iterdir()}
        Path(scratch, "contents.json").write_text(json.dumps(read))
        shutil.make_archive(str(stem), "zip", scratch)


if __name__ == "__main__":
    main(sys.argv[1])
