"""A PopulationSim folder as a project: run as it stands, or written out as a project file."""

import os
from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import Any, NoReturn, cast, get_args

import numpy as np
import pandas as pd
import tomli_w

from fastpop.arrays import first_of
from fastpop.errors import Findings, InputError
from fastpop.interop.populationsim.outputs import COPIES, EXPANDED, file_name, is_asked, listed_tables
from fastpop.interop.populationsim.repopulating import NOTE, ORIGINS, EarlierRun, notes, origins_layout
from fastpop.interop.populationsim.settings import Folders
from fastpop.interop.populationsim.tables import (
    INSIDES,
    TABLE_PREFIX,
    Catalogue,
    ListedSynthesis,
    ListedWeighting,
    Listing,
    ZoneWeights,
)
from fastpop.interop.populationsim.translating import translate
from fastpop.methods.fit_weights.method import Weighting
from fastpop.methods.job import Job
from fastpop.methods.synthesize.inputs.control import Control
from fastpop.methods.synthesize.running.repopulation import Repopulate, Repopulation
from fastpop.methods.synthesize.running.synthesis import Synthesis
from fastpop.output.drafts import drafting
from fastpop.output.layouts import WholeTable, require_plain
from fastpop.project.preparing import Overrides, prepare
from fastpop.project.projects import Call, relative_name
from fastpop.project.steps import Chain
from fastpop.runner.execution import Plan
from fastpop.tables.inputs import AlreadyRead
from fastpop.tables.table import Table


class PopulationSim(Call):
    trusts = True

    def __init__(self, folders: Folders) -> None:
        self.findings = Findings()
        self.earlier = EarlierRun(folders)
        try:
            self.translation = translate(folders, self.findings, self.earlier.entries, for_files=bool(folders.output))
        except InputError:  # the advice on a misspelt column needs those that the project does not name
            self.findings = Findings()
            self.translation = translate(folders, self.findings, self.earlier.entries)
        values = self.translation.values
        super().__init__(values | {"controls": [Control(**control) for control in values["controls"]]})

    def plan(self, seed: int, chain: Chain) -> Plan:
        try:
            plan = super().plan(seed, chain)
        except InputError as error:
            raise InputError(str(error), [*error.findings, *self.findings]) from None
        findings = plan.inputs.findings
        findings.extend(self.findings)
        origin = plan.inputs.origin
        for number, path in enumerate(
            [*self.translation.paths, *(source.path for source in self.translation.sources.values())]
        ):
            origin.record_file(f"{path.name} ({number + 1})", path)
        origin.notes[NOTE] = notes(self.translation, self.earlier.folders.working)
        plan = plan._replace(work=self._job(plan, seed, chain.workers))
        if self.translation.settings.repopulates and (theirs := self.earlier.theirs):
            names = [layout.name for layout in self.layouts.values()]
            return plan._replace(make_room=partial(theirs.step_aside, names=names))
        return plan

    def _job(self, plan: Plan, seed: int, workers: int | None) -> Job:
        settings = self.translation.settings
        work = plan.work
        assert isinstance(work, Synthesis | Weighting)
        catalogue = Catalogue(self.translation, work.geography, partial(_balance, self.values, seed, workers))
        listing = Listing(catalogue, self._further_tables(catalogue, plan.inputs.findings), {})
        if settings.repopulates:
            for name, (file, table) in self.earlier.further_tables(
                [layout.name for layout in self.layouts.values()]
            ).items():
                listing.kept[name] = table
                self.layouts[TABLE_PREFIX + name] = WholeTable(file, TABLE_PREFIX + name, {})
        if isinstance(work, Weighting):
            weighting = ListedWeighting(work.model, work.identifiers)
            weighting.listing = listing
            return weighting
        work.columns.make_room_for(COPIES)
        synthesis = ListedSynthesis(work.model, work.columns)
        synthesis.listing = listing
        synthesis.ranks = np.argsort(catalogue.sample.identifiers(settings.household_id_col).order())
        self.layouts[ORIGINS] = origins_layout(settings, self.translation.sources)
        modes = [mode for mode in get_args(Repopulate) if mode in settings.steps.get("expand_households", ())]
        if len(modes) > 1 or (modes and not settings.repopulates):
            raise InputError("expand_households takes one of append and replace, after the step repop_balancing.")
        if not modes:
            return synthesis
        earlier = self.earlier.roster(self.translation, synthesis, plan.inputs)
        return Repopulation(synthesis, earlier, modes[0], plan.inputs.findings)

    def _further_tables(self, catalogue: Catalogue, findings: Findings) -> list[str]:
        """Give each table that is asked for its file, and return those that the method's own do not make."""
        settings = self.translation.settings
        known = catalogue.makers()
        files = [layout.name for layout in self.layouts.values()]
        names = [name for name in known if is_asked(settings, name) and file_name(settings, name) not in files]
        for name in names:
            require_plain(file_name(settings, name), "settings.yaml, output_tables")
            self.layouts[TABLE_PREFIX + name] = WholeTable(file_name(settings, name), TABLE_PREFIX + name, {})
        listed = listed_tables(settings) or {}
        is_held = {"incidence_table": True, "household_groups": settings.GROUP_BY_INCIDENCE_SIGNATURE}
        if insides := [
            inside for inside in INSIDES if is_asked(settings, inside) and (inside in listed or is_held.get(inside))
        ]:
            findings.warn(f"fastpop does not write {', '.join(insides)}, which only mirror PopulationSim's solver")
        if unknown := [table for table in listed if is_asked(settings, table) and table not in (*known, *INSIDES)]:
            findings.warn(f"output_tables lists {', '.join(unknown)}, which PopulationSim would not make either")
        if settings.output_tables.get("h5_store"):
            findings.warn("output_tables has h5_store, but fastpop writes those tables as CSV")
        return names


def _balance(values: Mapping[str, Any], seed: int, workers: int | None) -> ZoneWeights:
    """Fit the fractional weights, which only some tables need."""
    call = Call({**values, "method": "fit_weights"})
    call.trusts = True
    execution = prepare(call, Overrides(seed=seed, workers=workers))
    weights = Table(execution.collect().tables["weights"], "the weights")
    zones = cast(Weighting, execution.plan.work).geography.zones[-1].locate(weights)
    return ZoneWeights(zones, weights.frame["sample_row"].to_numpy(), weights.frame["weight"].to_numpy())


# Writes a PopulationSim project as a project file.


def convert(folders: Folders, project: Path) -> Findings:
    """A table that had to be changed is saved beside the project file. The others stay where they are."""
    findings = Findings()
    cut = {}

    def portable(value: Any, name: str) -> Any:
        if isinstance(value, pd.DataFrame):
            cut[path := project.with_name(f"{project.stem}-{name}.parquet")] = value
            return path.name
        if isinstance(value, list):
            return [portable(item, name) for item in value]
        if not isinstance(value, dict):
            return value
        if isinstance(value, AlreadyRead):
            return value | {"file": relative_name(Path(value["file"]), project.parent)}
        return {
            key: portable(item, name if key == "file" else str(value.get("level", key))) for key, item in value.items()
        }

    translation = translate(folders, findings, _refuse_repopulation)
    values = portable(translation.values, "")
    for file in values["files"]:
        file["columns"].pop(COPIES, None)
    if translation.settings.output_tables and listed_tables(translation.settings) not in ({}, {EXPANDED: {}}):
        findings.warn(
            "A project file does not write PopulationSim's summaries", "fit.csv and report.html take their place."
        )
    with drafting(project.parent) as drafts:
        if path := first_of([target for target in (project, *cut) if os.path.lexists(target)]):
            raise InputError(f"{path} exists. Remove it, or choose another name with -o.")
        for path, frame in cut.items():
            frame.to_parquet(drafts / path.name)
        (drafts / project.name).write_bytes(tomli_w.dumps(values).encode())
    return findings


def _refuse_repopulation() -> NoReturn:
    raise InputError("Convert the configs of the first run. A project file repopulates with earlier and repopulate.")
