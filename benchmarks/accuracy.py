"""How true a population is beyond its controls. Prints the tables of docs/accuracy.md, in about twenty minutes.

Usage: python -m benchmarks.accuracy. Only a case's own checker reads its truth.
"""

import itertools
import os
import re
import shutil
import subprocess
import sys
import tempfile
import tomllib
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import stats

import fastpop
from benchmarks import shapes
from benchmarks.side_by_side.environments import ROOT
from benchmarks.side_by_side.populationsim import run_populationsim

CASES = Path(os.environ.get("FASTPOP_CASES", ROOT.parent / "shared" / "cases")).resolve()
KNOWN = CASES / "known"
CHILE = CASES / "chile"
SCORED = {
    CHILE: [
        f"{kind}_by_{level}_misplaced" for level in ("zone", "area") for kind in ("uncontrolled", "mixed", "crosses")
    ]
    + ["indigenous_share_error_by_area"],
    KNOWN: [f"{kind}_way_by_{level}_misplaced" for level in ("zone", "area") for kind in ("one", "two")],
}
UNCONTROLLED = ["family", "bedrooms", "built", "moved_in", "language"]


def project(path, **changes):
    """Return a project file's keys, for Python."""
    values = tomllib.loads(path.read_text())
    values |= {key: path.parent / values[key] for key in ("households", "persons", "geography") if key in values}
    values["controls"] = [
        fastpop.Control(**keys | {"table": path.parent / keys["table"]}) for keys in values["controls"]
    ]
    return values | changes


def checked(case, folder):
    checker = [sys.executable, CASES.parent / f"tools/check_{case.name}.py", folder]
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    lines = subprocess.run(checker, capture_output=True, text=True, env=os.environ | {"PATH": path}).stdout
    return {
        name: float(figure) for name, figure in re.findall(r"^(\w+) +([\d.e+-]+) +(?:<=|OVER)", lines, re.MULTILINE)
    }


def show(*cells):
    print(f"| {' | '.join(cells)} |", flush=True)


def write(case, folder, copies):
    """Write copies of sample households, with their persons, as the checker reads them."""
    sample = pd.read_parquet(case / "households.parquet")
    households = copies.astype({"zone": str, "serial": sample.serial.dtype})[["zone", "serial"]].merge(sample)
    households = households.assign(household_id=range(len(households)))
    persons = households[["household_id", "zone", "serial"]].merge(pd.read_parquet(case / "persons.parquet"))
    folder.mkdir()
    households.to_parquet(folder / "households.parquet")
    persons.to_parquet(folder / "persons.parquet")


def like_the_area(case, folder):
    """The guess that every zone is like its area's sample."""
    given = project(case / "project.toml", borrow=False)
    fastpop.run(given | {"controls": [control for control in given["controls"] if control.total][:1]}, folder)


def plain_ipf(case, folder):
    """IPF on the households' tables, and a random draw from its weights."""
    given = project(case / "project.toml", method="fit_weights", fitter="ipf", borrow=False)
    weights = fastpop.run(given | {"controls": [c for c in given["controls"] if c.unit != "persons"]}).weights
    rng = np.random.default_rng(1)
    draws = [
        zone.sample(round(zone.weight.sum()), replace=True, weights="weight", random_state=rng)
        for _, zone in weights.groupby("zone")
    ]
    write(case, folder, pd.concat(draws))


def populationsim(case, folder):
    workplace, as_csv = (folder.with_name(f"{case.name}-{name}") for name in ("populationsim", "as_csv"))
    shutil.copytree(case, as_csv, copy_function=shutil.copyfile, ignore=shutil.ignore_patterns("*.parquet"))
    as_csv.chmod(0o700)
    (as_csv / "project.toml").write_text((case / "project.toml").read_text().replace(".parquet", ".csv"))
    pd.read_parquet(case / "persons.parquet").to_csv(as_csv / "persons.csv", index=False)
    geography = pd.read_csv(case / "geography.csv")
    numbers = {area: number for number, area in enumerate(geography.area.unique(), 1)}  # PopulationSim takes no names
    for name, table in (("geography", geography), ("households", pd.read_parquet(case / "households.parquet"))):
        table.assign(area=table.area.astype(geography.area.dtype).map(numbers)).to_csv(
            as_csv / f"{name}.csv", index=False
        )
    subprocess.run(
        [sys.executable, CASES.parent / "tools/as_populationsim.py", as_csv / "project.toml", workplace], check=True
    )
    controls = workplace / "configs" / "controls.csv"  # in which quoted text has been taken for a column
    mended = re.sub(r"'(households|persons)\.", "'", controls.read_text())
    controls.write_text(re.sub(r"\b(households|persons)\.(\w+)", r"\1['\2']", mended))
    run_populationsim(workplace, workplace / "output")
    write(case, folder, pd.read_csv(workplace / "output" / "households.csv", usecols=["zone", "serial"], dtype=str))


def methods(scratch):
    makers = {
        "Every zone is like its area's sample": like_the_area,
        "IPF on households, and a random draw": plain_ipf,
        "PopulationSim 0.10": populationsim,
        "fastpop": lambda case, folder: fastpop.run(project(case / "project.toml", borrow=False), folder),
        "fastpop with `borrow = true`": lambda case, folder: fastpop.run(case / "project.toml", folder),
    }
    for case, scored in SCORED.items():
        for number, (name, make) in enumerate(makers.items()):
            make(case, scratch / f"{case.name}-{number}")
            figures = checked(case, scratch / f"{case.name}-{number}")
            show(name, *(f"{figures[key]:.1%}" for key in scored), f"{figures['absolute_error']:,.0f}")
        print()


def coverage(scratch):
    fastpop.run(CHILE / "project.toml", scratch / "replicates", replicates=20, bootstrap=True)
    show(*(f"{name} {figure:.2f}" for name, figure in checked(CHILE, scratch / "replicates").items()))


def crossed(households, first, second, *level):
    return households.astype(dict.fromkeys([first, second, *level], str)).groupby([*level, first, second])


def bias(seeds=40):
    """Hold the region's two-way tables of households against those of the fitted weights."""
    sample = pd.read_parquet(KNOWN / "households.parquet")
    pairs = list(itertools.product(shapes.DEALT_CONTROLS["households"], UNCONTROLLED))

    def cells(copies):
        rows = sample.assign(copies=sample.serial.map(copies).fillna(0))
        return np.concatenate([crossed(rows, *pair).copies.sum() for pair in pairs])

    for options in ({"borrow": False}, {"borrow": True}):
        given = project(KNOWN / "project.toml", **options)
        expected = cells(fastpop.run(given | {"method": "fit_weights"}).weights.groupby("serial").weight.sum())
        made = np.array(
            [cells(fastpop.run(given, seed=seed).households.serial.value_counts()) for seed in range(seeds)]
        )
        large = expected >= 300
        errors = (made.mean(axis=0) - expected)[large]
        biased = np.abs(errors) > 3 * stats.sem(made[:, large])
        show(
            str(options),
            f"{biased.sum()} of {large.sum()} biased",
            f"at most {np.abs(errors / expected[large]).max():.1%}",
        )


def sampling_rates(scratch):
    """On a population of our own, whose truth is therefore at hand."""
    households, persons = shapes.dealt_population(CASES / "nation")
    pairs = list(itertools.product(shapes.DEALT_CONTROLS["households"], UNCONTROLLED))
    truths = [crossed(households, *pair, "zone").size() for pair in pairs]
    for rate in (0.01, 0.05, 0.2, 1):
        path = shapes.dealt(scratch / "dealt", households, persons, rate)
        shares = []
        for borrow in (False, True):
            made = fastpop.run(project(path, borrow=borrow)).households
            errors = [
                crossed(made, *pair, "zone").size().sub(truth, fill_value=0).abs().sum() / 2
                for pair, truth in zip(pairs, truths, strict=True)
            ]
            shares.append(f"{np.mean(errors) / len(households):.1%}")
        show(f"{rate * 10_000:,.0f}", *shares)


if __name__ == "__main__":
    warnings.simplefilter("ignore", fastpop.FastpopWarning)
    with tempfile.TemporaryDirectory() as temporary:
        for table in (methods, sampling_rates, coverage):
            table(Path(temporary))
            print()
    bias()
