"""A PopulationSim folder, wherever a project goes."""

from pathlib import Path

from fastpop.errors import Findings, InputError
from fastpop.interop.populationsim.translating import translate
from fastpop.methods.job import Plan
from fastpop.methods.synthesize.control import Control
from fastpop.project.projects import Call


class PopulationSim(Call):
    def __init__(self, folder: Path) -> None:
        self.findings = Findings()
        values, self.paths = translate(folder.resolve(), self.findings)
        values["controls"] = [Control(**control) for control in values["controls"]]
        super().__init__(values)

    def plan(self, seed: int, workers: int | None) -> Plan:
        try:
            plan = super().plan(seed, workers)
        except InputError as error:
            raise InputError(str(error), [*error.findings, *self.findings]) from None
        plan.inputs.findings.extend(self.findings)
        for path in self.paths:
            plan.inputs.origin.record_file(path.name, path)
        return plan
