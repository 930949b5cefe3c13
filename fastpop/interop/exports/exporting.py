"""Hands a population to the export for one model."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, Literal

import numpy as np
import pandas as pd

from fastpop.arrays import Codes, Flags, offsets
from fastpop.errors import Findings, InputError, require_choice
from fastpop.interop.exports.activitysim import export_activitysim
from fastpop.interop.exports.matsim.writing import export_matsim
from fastpop.kernels.core.counting import group_rows
from fastpop.methods.schedule.places import Anchors
from fastpop.output.population import Population, open_runs
from fastpop.population.roster import Roster
from fastpop.project.projects import Call, read_toml, resolve_files
from fastpop.project.steps import Chain
from fastpop.report.summary import earlier_misses
from fastpop.runner.executors import threads
from fastpop.tables.labels.encoding import Labels, settle_seed

Target = Literal["activitysim", "matsim"]
OWN_OPTIONS = {"activitysim": ("rules",), "matsim": ("home", "crs", "plans", "attributes")}
TABLES_OF_PLANS = "trips", "activities", "places", "donors"
USUAL_SEED = 1  # so that two exports give the same plans


@dataclass(frozen=True, kw_only=True)
class Export:
    to: Target
    fraction: float | None = None
    rules: Path | None = None
    zone: str | None = None
    home: Sequence[str] | None = None
    crs: str | None = None
    plans: Path | Mapping[str, object] | None = None
    attributes: Sequence[str] | None = None
    work: str | None = None
    school: str | None = None

    def write(self, population: Population | Path, folder: Path, findings: Findings) -> list[Path]:
        self._warn_of_idle_options(findings)
        opened, labels = open_runs(population)
        roster = opened._roster(run := labels[-1])
        findings.extend([*roster.changes, *earlier_misses(opened._record)])
        if run and getattr(population, "name", None) != run.rpartition("/")[2]:
            findings.warn(f"Of several runs, the last is exported: {run}", "For another, name its own folder.")
        unit = next(iter(roster.tables))
        if self.zone is not None:
            require_choice("zone", roster.find(unit, self.zone) or self.zone, roster.columns[unit])
        zone = roster.find(unit, self.zone or roster.zone or "")
        with TemporaryDirectory() as scratch:
            if self.to == "matsim" and self.plans is not None:
                roster = self._scheduled(opened.runs[run] if run else opened, Path(scratch), findings)
            if self.fraction is not None:
                roster = share_of(roster, self.fraction, zone)
            if self.to == "matsim":
                return export_matsim(roster, folder, self.home, self.crs, self.attributes, self.fraction or 1, findings)
            anchors = Anchors(roster, {"work": self.work, "school": self.school})
            return export_activitysim(anchors, folder, self.rules, zone, self.fraction, findings)

    def _warn_of_idle_options(self, findings: Findings) -> None:
        for target, options in OWN_OPTIONS.items():
            for option in options:
                if target != self.to and getattr(self, option):
                    findings.warn(f"{option} is not used, since it is for {target}", "Remove it.")
        if self.to == "matsim" and self.zone and self.fraction is None:
            findings.warn("zone is not used, since MATSim needs it only for a fraction", "Remove it.")
        if self.to == "matsim" and self.plans is None and (self.work or self.school):
            findings.warn("work and school are not used, since no days are made without plans", "Give plans.")

    def _scheduled(self, population: Population, scratch: Path, findings: Findings) -> Roster:
        """Run schedule as one more step."""
        keys: dict[str, Any] = dict(read_toml(self.plans) if isinstance(self.plans, Path) else self.plans or {})
        if isinstance(self.plans, Path):
            keys |= {key: resolve_files(self.plans.parent, keys[key], key) for key in TABLES_OF_PLANS if key in keys}
        if "method" in keys or "persons" in keys:
            raise InputError("plans describes only the diaries. Run a whole project first, and export its output.")
        options = {"coordinates": self.home, "work": self.work, "school": self.school}
        options["crs"] = None if population._origin.notes.get("crs") else self.crs
        keys |= {key: value for key, value in options.items() if value} | {"method": "schedule", "persons": population}
        step = Call(keys).as_step(settle_seed(keys.get("seed", USUAL_SEED)), Chain(threads(None), output=scratch))
        earlier = tuple(finding.problem for finding in population._record.findings)
        findings.extend(found for found in step.population._record.findings if not found.problem.endswith(earlier))
        return step.roster


def share_of(roster: Roster, fraction: float, zone: str | None) -> Roster:
    """Persons who have no table of households stay together by their ``household_id``, if they have one."""
    if not 0 < fraction <= 1:
        raise InputError(f"fraction must be above 0 and at most 1, such as 0.1 for a tenth, not {fraction}.")
    unit, table = next(iter(roster.items()))
    zone_of = np.zeros(len(table), np.int32) if zone is None else Labels.encode(table.column(zone))[0] + np.int32(1)
    if unit == "persons" and unit in roster.household_ids:
        household_of = pd.factorize(table.column(roster.household_ids[unit]), use_na_sentinel=False)[0]
        kept = _stratified(zone_of[np.unique(household_of, return_index=True)[1]], fraction)[household_of]
    else:
        kept = _stratified(zone_of, fraction)
    if not kept.any():
        raise InputError(f"A fraction of {fraction} leaves none of the {len(table):,} {unit}. Give a larger one.")
    return roster.only_households(kept)


def _stratified(zone_of: Codes, fraction: float) -> Flags:
    """Each zone's number is its share, rounded up or down. Its rows are cut into so many runs, and each gives one."""
    rows, starts = group_rows(zone_of, int(zone_of.max(initial=0)) + 1)
    counts = np.diff(np.floor(starts * fraction + 1 / 2)).astype(np.int64)
    zones = np.repeat(np.arange(len(counts)), counts)
    run = np.arange(len(zones)) - offsets(counts)[zones]
    first, end = (edge * np.diff(starts)[zones] // counts[zones] for edge in (run, run + 1))
    within = pd.util.hash_array(np.arange(len(zones))) % (end - first).astype(np.uint64)
    kept = np.zeros(len(zone_of), bool)
    kept[rows[starts[zones] + first + within.astype(np.int64)]] = True
    return kept
