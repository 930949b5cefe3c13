"""What is wrong with a project, found without solving it."""

import textwrap
from collections.abc import Callable
from dataclasses import dataclass

from fastpop.errors import Finding, Findings, InputError
from fastpop.project.preparing import prepare
from fastpop.project.projects import Project


@dataclass(frozen=True, repr=False)
class Check:
    """The result of :func:`check`. ``findings`` has the errors and then the warnings, each worst first."""

    findings: list[Finding]

    @property
    def errors(self) -> list[Finding]:
        """What would stop a run."""
        return [finding for finding in self.findings if finding.severity == "error"]

    @property
    def warnings(self) -> list[Finding]:
        """What a run would get past."""
        return [finding for finding in self.findings if finding.severity == "warning"]

    def __repr__(self) -> str:
        if not self.findings:
            return "Nothing is wrong with the inputs."
        counts = f"Errors: {len(self.errors)}. Warnings: {len(self.warnings)}."
        return "\n\n".join([counts, *map(_entry, self.findings)])


def check_project(open_project: Callable[[], Project]) -> Check:
    try:
        plan = prepare(open_project()).plan
    except InputError as error:
        return Check(list(Findings(error.findings)))
    with plan.inputs.findings.catching():
        plan.work.inspect(plan.inputs.findings)
    return Check(list(plan.inputs.findings))


def _entry(finding: Finding) -> str:
    cases = [f"- {case}" for _, case in finding.cases]
    if 0 < len(cases) < finding.count:
        cases.append(f"- and {finding.count - len(cases):,} more")
    details = textwrap.indent("\n".join([*cases, finding.advice]), "    ")
    return f"{finding.severity}: {finding.problem}{':' if cases else ''}\n{details}".rstrip()
