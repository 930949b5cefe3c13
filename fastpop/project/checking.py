"""What is wrong with a project, found without solving it."""

import tempfile
import textwrap
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

from fastpop.errors import Finding, Findings, InputError
from fastpop.project.preparing import Overrides, prepare
from fastpop.project.projects import Project
from fastpop.report.readings import as_text, doubts_in_words
from fastpop.tables.readings import Reading


@dataclass(frozen=True, repr=False)
class Check:
    """The result of :func:`check`.

    Attributes
    ----------
    findings : the doubts, then the other errors, then the warnings, each worst first.
    readings : how each table was read, as for a :class:`Population`. There are none if an error ended the reading.
    """

    findings: list[Finding]
    readings: Sequence[Reading] = ()

    @property
    def errors(self) -> list[Finding]:
        """What would stop a run."""
        return [finding for finding in self.findings if finding.severity == "error"]

    @property
    def warnings(self) -> list[Finding]:
        """What a run would get past."""
        return [finding for finding in self.findings if finding.severity == "warning"]

    @property
    def doubts(self) -> list[Finding]:
        """The errors that say that a table can be read in two ways."""
        return [finding for finding in self.findings if finding.kind == "doubt"]

    def __repr__(self) -> str:
        verdict = "Nothing is wrong with the inputs."
        if self.findings:
            verdict = f"Errors: {len(self.errors)}. Warnings: {len(self.warnings)}. {doubts_in_words(self.findings)}"
        apart = [finding for finding in self.findings if finding.kind == "fault" or not self.readings]
        section = [as_text(self.readings)] if self.readings else []
        return "\n\n".join([verdict.rstrip(), *map(_entry, apart), *section])


def check_project(open_project: Callable[[], Project]) -> Check:
    with tempfile.TemporaryDirectory(prefix="fastpop-") as folder:  # for earlier steps, which may be of any size
        try:
            plan = prepare(open_project(), Overrides(output=Path(folder))).plan
        except InputError as error:
            return Check(list(Findings(error.findings)), error.readings)
        with plan.inputs.findings.catching():
            plan.work.inspect(plan.inputs.findings)
    return Check(list(plan.inputs.findings), plan.inputs.readings)


def _entry(finding: Finding) -> str:
    cases = [f"- {case}" for _, case in finding.cases]
    if 0 < len(cases) < finding.count:
        cases.append(f"- and {finding.count - len(cases):,} more")
    details = textwrap.indent("\n".join([*cases, finding.advice]), "    ")
    return f"{finding.severity}: {finding.problem}{':' if cases else ''}\n{details}".rstrip()
