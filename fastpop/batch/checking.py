"""What is wrong with a project, found without solving it."""

import textwrap
from dataclasses import dataclass

from fastpop.batch.project import ProjectSource, open_project, prepare
from fastpop.errors import Finding, Findings, InputError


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
        entries = [f"Errors: {len(self.errors)}. Warnings: {len(self.warnings)}."]
        for finding in self.findings:
            cases = [f"- {case}" for _, case in finding.cases]
            cases += [f"- and {finding.count - len(cases):,} more"] if 0 < len(cases) < finding.count else []
            details = textwrap.indent("\n".join([*cases, finding.advice]), "    ")
            entries.append(f"{finding.severity}: {finding.problem}{':' if cases else ''}\n{details}".rstrip())
        return "\n\n".join(entries)


def check(project: ProjectSource) -> Check:
    """List all that is wrong with a project's inputs. Bad input is a finding here, and is not raised.

    The project is given as to :func:`run`. One that stands where a table goes is run, since its result is an input.
    """
    try:
        plan = prepare(open_project(project), None, None).plan
    except InputError as error:
        return Check(list(Findings(error.findings)))
    with plan.inputs.findings.catching():
        plan.job.inspect(plan.inputs.findings)
    return Check(list(plan.inputs.findings))
