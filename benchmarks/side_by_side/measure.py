"""Clocks, and the rows that comparisons yield."""

import json
import os
import subprocess
import sys
import time
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

from fastpop.examples.demo import write_example

# A child's peak memory starts at its parent's, so a small process stands between.
LAUNCHER = """
import json, resource, subprocess, sys, time
started = time.perf_counter()
status = subprocess.run(sys.argv[1:], stdout=sys.stderr).returncode
print(json.dumps([time.perf_counter() - started, resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss]))
sys.exit(status)
"""


@dataclass(frozen=True)
class Setting:
    folder: Path  # for scratch files
    cases: Path | None
    tiny: bool

    def size(self, full, tiny):
        return tiny if self.tiny else full

    def region(self):
        """Return the name and project file of the main job."""
        if self.cases:
            return "`bay_area`", self.cases / "bay_area" / "project.toml"
        households, project = self.size(2_800_000, 2000), self.folder / "main-job" / "project.toml"
        if not project.exists():
            write_example("synthesize", project.parent, households, tracts=100)
        return f"{households:,} generated households", project


class Timed(NamedTuple):
    seconds: float
    result: Any = None
    peak: float | None = None  # in GB; of the largest process, if there are several

    def __str__(self):
        figure = f"{self.seconds:,.0f}" if self.seconds >= 100 else f"{self.seconds:#.3g}"
        return f"{figure} s" + (f", {self.peak:.2f} GB" if self.peak else "")


class Row(NamedTuple):
    work: str
    beside: str
    ours: Timed
    theirs: Timed | None
    note: str = ""

    def cells(self):
        if self.theirs is None:
            return [self.work, str(self.ours), "", "", "", self.note]
        speed = self.theirs.seconds / self.ours.seconds
        ratio, words = (1 / speed, "as long") if speed < 1 else (speed, "as fast")
        shown = f"{ratio:,.0f}" if ratio >= 20 else f"{ratio:.2f}"
        return [self.work, str(self.ours), self.beside, str(self.theirs), f"{shown}× {words}", self.note]


def timed(call, repeats=5):
    """Return the fastest of several calls. With more than one, the first warms the caches."""
    best = float("inf")
    for _ in range(repeats):
        started = time.perf_counter()
        result = call()
        best = min(best, time.perf_counter() - started)
    return Timed(best, result)


def process(*command, repeats=1, **environment):
    """Time a whole process, at its fastest."""
    runs = []
    for _ in range(repeats):
        line = [sys.executable, "-S", "-c", LAUNCHER, *map(str, command)]
        done = subprocess.run(line, capture_output=True, text=True, env=os.environ | environment)
        if done.returncode:
            raise RuntimeError(f"{' '.join(map(str, command))} failed:\n{done.stderr[-3000:]}")
        seconds, peak = json.loads(done.stdout)
        runs.append(Timed(seconds, done.stderr, peak * (1 if sys.platform == "darwin" else 1024) / 1e9))
    return min(runs)


def run_project(project, output, *options, repeats=1, source=None, **environment):
    """Time ``fastpop run``, of the package in the folder ``source`` if there is one. The result is its record."""
    command = sys.executable, "-P", "-m", "fastpop", "run", project, "-o", output, *options
    environment |= {"PYTHONPATH": str(source)} if source else {}
    run = process(*command, repeats=repeats, **environment)
    return run._replace(result=json.loads((output / "run.json").read_text()))


def missed_by(record):
    return sum(control["missed_by"] for control in record["fit"])
