"""Runs the comparisons, prints them, and rewrites their tables in the performance page."""

import argparse
import compileall
import os
import platform
import re
import tempfile
import warnings
from importlib.metadata import version
from pathlib import Path

import fastpop
from benchmarks.side_by_side import (
    assigning,
    blocks,
    crossing,
    downloads,
    fusing,
    main_job,
    methods,
    migration,
    nation,
    placing,
    populationsim,
    real_shapes,
    scaling,
    scheduling,
    threads,
)
from benchmarks.side_by_side.environments import RELEASE
from benchmarks.side_by_side.measure import Setting

ROOT = Path(__file__).parents[2]
PAGE = ROOT / "docs" / "performance.md"
FUNCTIONS = [
    real_shapes.agencies,
    migration.migration,
    downloads.downloads,
    real_shapes.large_samples,
    real_shapes.weighting,
    real_shapes.large_regions,
    nation.nation,
    nation.nation_chain,
    threads.gil,
    crossing.crosswalks,
    main_job.process_costs,
    blocks.blocks,
    methods.peers,
    methods.without_peers,
    placing.placing,
    placing.exporting,
    assigning.assigning,
    fusing.fusing,
    scheduling.scheduling,
    scaling.growth,
    scaling.country,
    populationsim.populationsim,
]
COMPARISONS = {function.__name__: function for function in FUNCTIONS}
HEADER = ["Work", "fastpop", "Beside", "Which took", "Ratio", "Answers"]
PACKAGES = ["numba", "numpy", "pandas", "pyarrow", "highspy", "humanleague", "ipfn", "urbansim"]


def machine():
    info = Path("/proc/cpuinfo")
    named = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    memory = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") / 2**30
    versions = ", ".join(f"{name} {version(name)}" for name in PACKAGES)
    return (
        f"{os.cpu_count()} processors ({named[1] if named else platform.machine()}), {memory:.0f} GB, "
        f"{platform.system()}, Python {platform.python_version()}, {versions}."
    )


def rewrite(page, name, text):
    start, end = f"<!-- {name} -->", f"<!-- /{name} -->"
    return f"{page[: page.index(start)]}{start}\n\n{text}\n\n{page[page.index(end) :]}"


def as_table(rows):
    """Empty columns are left out."""
    columns = [[header, "---", *cells] for header, *cells in zip(HEADER, *rows, strict=True) if any(cells)]
    return "\n".join(f"| {' | '.join(cells)} |" for cells in zip(*columns, strict=True))


def published(rows):
    """The last release is run only to catch a slowdown, so the page has fastpop's side of those rows, if any."""
    compared = {work for work, _, beside, *_ in rows if beside != RELEASE}
    return [
        row if row[2] != RELEASE else [*row[:2], "", "", "", re.sub(r" against [\d,.]+", "", row[5])]
        for row in rows
        if row[2] != RELEASE or row[0] not in compared
    ]


def main():
    parser = argparse.ArgumentParser("scripts/benchmark", description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"any of {', '.join(COMPARISONS)}; by default all")
    parser.add_argument("--tiny", action="store_true", help="only see that everything runs")
    parser.add_argument("--no-write", action="store_true", help="leave the page as it is")
    options = parser.parse_args()
    if unknown := set(options.names) - set(COMPARISONS):
        parser.error(f"there is no comparison {', '.join(unknown)}")
    cases = Path(os.environ.get("FASTPOP_CASES", ROOT.parent / "shared" / "cases")).resolve()
    warnings.simplefilter("ignore", fastpop.FastpopWarning)
    if options.names and machine().partition(", Python")[0] not in PAGE.read_text(encoding="utf-8"):
        print("The page's other tables come from another machine, so it is left as it is.")
        options.no_write = True
    compileall.compile_dir(ROOT / "fastpop", quiet=1)  # as pip has done for the peers
    with tempfile.TemporaryDirectory() as scratch:
        setting = Setting(Path(scratch), cases if cases.is_dir() and not options.tiny else None, options.tiny)
        for name in options.names or COMPARISONS:
            rows = []
            for row in COMPARISONS[name](setting):
                rows.append(row.cells())
                print(" | ".join(rows[-1]), flush=True)
            page = rewrite(
                PAGE.read_text(encoding="utf-8"), name, as_table(published(rows)) if rows else "Not measured."
            )
            if not (options.tiny or options.no_write):
                PAGE.write_text(page if options.names else rewrite(page, "machine", machine()), encoding="utf-8")


main()
