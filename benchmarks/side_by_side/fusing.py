"""Fusing beside reading and writing the same tables, and beside scikit-learn's nearest neighbours."""

import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import tomli_w

from benchmarks.side_by_side.measure import Row, process, run_project

NEIGHBOURS = Path(__file__).parents[1] / "peers" / "neighbours.py"
COPYING = """
import sys, pandas as pd
households, donors = (pd.read_parquet(f"{sys.argv[1]}/{name}.parquet") for name in ("households", "donors"))
lent = donors[donors.columns.difference(households.columns)].take(households.index * 7 % len(donors))
households.join(lent.reset_index(drop=True)).to_parquet(f"{sys.argv[1]}/copy.parquet")
"""
LABELS = {"region": 9, "education": 5, "building": 5, "built": 8, "work": 3}
KEYS = {"method": "fuse", "seed": 1, "households": "households.parquet", "donors": "donors.parquet", "weight": "weight"}
KEYS |= {
    "exact": ["tenure"],
    "match": ["age", "income", "size", *LABELS],
    "donate": ["area", "power", "gas", "cooling"],
}
SHOWN = {"unseen_correlation_error": "correlations off by", "unseen_association_lost": "association lost"}
SHOWN |= {"worst_shift_of_a_mean": "worst shift", "most_uses_of_a_donor": "most uses"}


def surveys(folder, recipients, donors):
    rng = np.random.default_rng(0)

    def rows(count):
        numbers = {"age": rng.integers(18, 90, count), "income": rng.lognormal(11, 0.7, count).astype(int)}
        codes = {name: rng.integers(0, labels, count) for name, labels in (LABELS | {"tenure": 2}).items()}
        texts = {name: pd.Categorical.from_codes(codes[name], [f"{name} {k}" for k in "abcdefghi"]) for name in codes}
        return pd.DataFrame(numbers | {"size": 1 + rng.poisson(1.4, count)} | texts), codes

    folder.mkdir()
    rows(recipients)[0].rename_axis("household_id").reset_index().to_parquet(folder / "households.parquet")
    table, codes = rows(donors)
    shared = np.column_stack([np.log(table.income), np.sin(table.age / 25), table["size"], *codes.values()])
    signals = (shared - shared.mean(axis=0)) / shared.std(axis=0) @ rng.normal(0, 0.3, (shared.shape[1], 4))
    area, power, gas, cooling = (signals + rng.normal(size=signals.shape)).T
    answers = {
        "area": np.exp(area / 3) * 90,
        "power": 9 + power,
        "gas": gas.clip(0),
        "cooling": np.where(cooling > 0, "yes", "no"),
    }
    table.assign(donor_id=table.index + 1, weight=rng.gamma(4, 1, donors), **answers).to_parquet(
        folder / "donors.parquet"
    )
    (folder / "project.toml").write_text(tomli_w.dumps(KEYS))
    return folder / "project.toml"


def fusing(setting):
    recipients, donors, repeats = setting.size((5_000_000, 30_000, 3), (3000, 500, 1))
    out = setting.folder / "out"
    for count in (recipients, recipients // 10):
        project = surveys(setting.folder / "surveys", count, donors)
        ours, work = run_project(project, out, repeats=repeats), f"{count:,} recipients, {donors:,} donors"
        if count == recipients:
            copying = process(sys.executable, "-c", COPYING, project.parent, repeats=repeats)
            yield Row(work, "reading and writing them", ours, copying)
        else:
            yield Row(work, "scikit-learn", ours, process(sys.executable, NEIGHBOURS, project, setting.folder / "peer"))
        shutil.rmtree(project.parent)
    if setting.cases:
        project = setting.cases / "recs" / "project.toml"
        ours = run_project(project, out, repeats=repeats)
        theirs = process(sys.executable, NEIGHBOURS, project, setting.folder / "peer", repeats=repeats)
        figures = [_checked(setting, project, folder) for folder in (out, setting.folder / "peer")]
        note = "; ".join(f"{words} {figures[0][key]:.2g} against {figures[1][key]:.2g}" for key, words in SHOWN.items())
        yield Row("`recs`", "scikit-learn", ours, theirs, note)


def _checked(setting, project, folder):
    checker = sys.executable, setting.cases.parent / "tools" / "check_case.py", project, folder
    lines = map(str.split, subprocess.run(checker, capture_output=True, text=True).stdout.splitlines())
    return {words[0]: float(words[1]) for words in lines if words and words[0] in SHOWN}
