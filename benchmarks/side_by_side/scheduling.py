"""schedule beside reading the persons and writing the trips, and the export of its plans."""

import shutil
import sys

from benchmarks.side_by_side.measure import Row, Timed, process, run_project
from benchmarks.side_by_side.placing import WRITING_GZIP
from fastpop.examples.demo import write_example

# It prints how long it took to get the trips into memory, which is no part of the work.
COPYING = """
import sys, time, pandas, pyarrow.parquet as pq
started = time.perf_counter()
trips = pq.read_table(sys.argv[2] + "/trips.parquet")
print(time.perf_counter() - started)
pq.read_table(sys.argv[1] + "/persons.parquet")
pq.write_table(trips, sys.argv[1] + ".parquet")
"""


def scheduling(setting):
    folder, repeats = setting.folder / "days", setting.size(3, 1)
    project = write_example("schedule", folder, setting.size(2_250_000, 1000))
    run_project(folder / "school.toml", folder / "persons")
    project.write_text(project.read_text().replace('"school.toml"', '"persons"'))
    ours = run_project(project, folder / "out", repeats=repeats)
    copies = [process(sys.executable, "-c", COPYING, folder / "persons", folder / "out") for _ in range(repeats)]
    copying = min(Timed(copy.seconds - float(copy.result.split()[-1])) for copy in copies)
    work = "{persons:,} persons, {trips:,} trips".format(**ours.result["counts"])
    yield Row(work, "reading the persons and writing the trips", ours, copying)
    exported = process(
        sys.executable, "-m", "fastpop", "export", folder / "out", "--to", "matsim", "-o", folder / "matsim"
    )
    plain = process(sys.executable, "-c", WRITING_GZIP, folder / "matsim", "")
    yield Row(
        "their plans for MATSim",
        "gzip at its quickest, given the XML",
        exported,
        Timed(float(plain.result.split()[-1])),
    )
    shutil.rmtree(folder)
