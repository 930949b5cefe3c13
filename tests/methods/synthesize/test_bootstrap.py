import numpy as np
import pandas as pd
import pytest
from scipy import stats

import fastpop
from fastpop import Control, InputError
from fastpop.cli import invoke
from fastpop.methods.synthesize.inputs.model import within_margins
from tests.helpers import assert_same_tables

SAMPLE = pd.DataFrame({"rents": [1] * 6 + [0] * 14})
ZONES = pd.DataFrame({"zone": [1, 2], "all": 1000, "renters": [300, 500], "moe": [100, None]})
TOTAL = Control(table=ZONES, level="zone", total="all")


def project(*controls, method="fit_weights"):
    return {"method": method, "households": SAMPLE, "levels": ["zone"], "controls": [TOTAL, *controls], "seed": 1}


def test_a_share_of_the_sample_follows_its_beta_distribution():
    """That is what the Bayesian bootstrap gives for 6 rows of 20."""
    runs = fastpop.run(project(), replicates=200, bootstrap=True).runs.values()
    matrices = np.array([run.matrix() for run in runs])
    np.testing.assert_allclose(matrices.sum(axis=1), 1000)
    assert stats.kstest(matrices[:, :6, 0].sum(axis=1) / 1000, stats.beta(6, 14).cdf).pvalue > 1e-3


def test_estimates_are_drawn_within_their_margins_and_exact_targets_stay():
    renters = Control(table=ZONES, level="zone", columns={"renters": "rents == 1"}, moe="moe")
    made = fastpop.run(project(renters, method="synthesize"), replicates=100, bootstrap=True)
    fit = made.fit[made.fit.control == "renters"]
    unsure, exact = (fit[fit.zone == zone] for zone in ("1", "2"))
    assert stats.kstest(unsure.target, stats.uniform(200, 200).cdf).pvalue > 1e-3
    assert unsure.result.std() == pytest.approx(100 / 1.645, rel=0.25)
    assert set(exact.target) == set(exact.result) == {500}
    assert set(fastpop.run(project(renters), replicates=3).fit.query("control == 'renters'").target) == {300, 500}


@pytest.mark.parametrize("value", [0, 2, 13, 40])
def test_a_drawn_count_keeps_its_mean_and_is_never_negative(value):
    uniforms = (np.arange(100_000) + 0.5) / 100_000
    drawn = within_margins(np.full(len(uniforms), float(value)), np.full(len(uniforms), 13.0), uniforms, False)
    assert drawn.mean() == pytest.approx(value, abs=1e-3)
    assert max(value - 13, 0) <= drawn.min() <= drawn.max() <= value + 13


def test_a_folder_has_the_same_replicates_and_resumes_only_as_it_began(example, tmp_path, small_areas, capsys):
    line = ["run", str(example()), "-o", str(tmp_path / "out"), "--replicates", "2"]
    assert invoke([*line, "--bootstrap", "--workers", "3"]) == 0
    in_memory = fastpop.run(line[1], replicates=2, bootstrap=True, workers=1)
    for label, run in fastpop.Population.read(tmp_path / "out").runs.items():
        assert_same_tables(run, in_memory.runs[label])
    assert "its own bootstrap" in (tmp_path / "out" / "report.html").read_text()
    assert invoke([*line, "--resume"]) == 2
    assert "bootstrap was True" in capsys.readouterr().err


def test_it_needs_replicates_and_a_sample(example):
    with pytest.raises(InputError, match="Give their number too"):
        fastpop.run(project(), bootstrap=True)
    with pytest.raises(InputError, match="not for generate"):
        fastpop.run(example("generate"), replicates=2, bootstrap=True)
