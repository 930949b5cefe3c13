"""The share of a run that holds the GIL, and so cannot use more than one processor."""

import re
import shutil
import subprocess
import sys
from pathlib import Path

from benchmarks.side_by_side.measure import Row, Timed, run_project
from benchmarks.side_by_side.nation import project_of

RATE = 100  # samples a second
CORES = 8, 16


def gil(setting):
    folder, output = setting.folder / "sampled", setting.folder / "out"
    name = "a tenth" if setting.cases else "the census demo"
    project = project_of(setting, name, folder)
    spy = [
        Path(sys.executable).with_name("py-spy"),
        "record",
        "--gil",
        "--nonblocking",
        "--rate",
        str(RATE),
        "--format",
        "raw",
    ]
    run = [sys.executable, "-P", "-m", "fastpop", "run", project, "-o", output, "--workers", "1"]
    whole = run_project(project, output, "--workers", "1")
    said = subprocess.run([*spy, "-o", folder / "profile", "--", *run], capture_output=True, text=True).stdout
    if samples := re.search(r"Samples: (\d+)", said):  # a container may forbid it
        held = Timed(int(samples[1]) / RATE)
        share = held.seconds / whole.seconds
        most = " and ".join(f"{1 / max(share, 1 / cores):.1f}× as fast on {cores}" for cores in CORES)
        least = " and ".join(f"{1 / (share + (1 - share) / cores):.1f}×" for cores in CORES)
        yield Row(
            f"{name} on one worker",
            "its part that holds the GIL",
            whole,
            held,
            f"{share:.0%}: at best {most} cores; by Amdahl's law {least}",
        )
    shutil.rmtree(folder)
