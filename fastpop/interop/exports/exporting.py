"""Hands a population to the export for one model."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

from fastpop.errors import Findings
from fastpop.interop.exports.activitysim import export_activitysim
from fastpop.interop.exports.anchors import Anchors
from fastpop.interop.exports.days import PlanOptions
from fastpop.interop.exports.matsim import export_matsim
from fastpop.output.population import Population, open_runs
from fastpop.report.summary import earlier_misses

Target = Literal["activitysim", "matsim"]
OWN_OPTIONS = {"activitysim": ("rules", "zone"), "matsim": ("home", "crs", "plans")}


@dataclass(frozen=True, kw_only=True)
class Export:
    to: Target
    rules: Path | None = None
    zone: str | None = None
    home: Sequence[str] | None = None
    crs: str | None = None
    plans: Path | Mapping[str, object] | None = None
    work: str | None = None
    school: str | None = None

    def write(self, population: Population | Path, folder: Path, findings: Findings) -> list[Path]:
        for target, options in OWN_OPTIONS.items():
            for option in options:
                if target != self.to and getattr(self, option):
                    findings.warn(f"{option} is not used, since it is for {target}", "Remove it.")
        opened, labels = open_runs(population)
        source = opened._roster(run := labels[-1])
        findings.extend([*source.changes, *earlier_misses(opened._record)])
        if run and getattr(population, "name", None) != run.rpartition("/")[2]:
            findings.warn(f"Of several runs, the last is exported: {run}", "For another, name its own folder.")
        anchors = Anchors(source, {"work": self.work, "school": self.school})
        if self.to == "activitysim":
            return export_activitysim(anchors, folder, self.rules, self.zone, findings)
        plans = None if self.plans is None else PlanOptions.read(self.plans)
        if plans is None and (self.work or self.school):
            findings.warn("work and school are not used, since without plans everyone stays at home", "Give plans.")
        return export_matsim(anchors, folder, self.home or ("x", "y"), self.crs, plans, findings)
