"""From a project, and what its caller says beside it, to a run that is ready to start or to a list of its faults."""

import tempfile
import textwrap
import time
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

from fastpop.errors import FastpopWarning, Finding, Findings, InputError
from fastpop.limits import MAX_REPLICATES, require_within
from fastpop.output.population import Population
from fastpop.project.projects import Project
from fastpop.project.registry import WITH_SAMPLE
from fastpop.project.steps import Chain
from fastpop.report.readings import as_text, doubts_in_words
from fastpop.runner.execution import Execution, Manifest, OnProgress
from fastpop.runner.executors import Client, on_cluster, require_count, threads
from fastpop.tables.labels.encoding import settle_seed
from fastpop.tables.readings import Reading
from fastpop.version import VERSION


@dataclass(frozen=True, kw_only=True)
class Overrides:
    seed: int | None = None
    workers: int | None = None
    replicates: int | None = None
    bootstrap: bool = False
    output: Path | None = None  # under which earlier steps are stored
    resume: bool = False  # the seed of the interrupted run there serves if no other is given
    progress: OnProgress = lambda *_: None
    client: Client | None = None


def prepare(project: Project, overrides: Overrides | None = None) -> Execution:
    overrides = overrides or Overrides()
    require_count("replicates", overrides.replicates)
    require_within("The number of replicates", overrides.replicates or 0, MAX_REPLICATES)
    if overrides.bootstrap and overrides.replicates is None:
        raise InputError("bootstrap is a way of making replicates. Give their number too: 20 are enough for a range.")
    started = time.perf_counter()
    earlier = Manifest.find(overrides.output) if overrides.output and overrides.resume else None
    seeds = overrides.seed, project.values.get("seed"), earlier and earlier.seed
    seed = settle_seed(next((seed for seed in seeds if seed is not None), None))
    workers = project.values.get("workers") if overrides.workers is None else overrides.workers
    executor = threads(workers)
    if overrides.client is not None:
        executor = on_cluster(overrides.client)
    replicates = None if overrides.replicates is None else int(overrides.replicates)
    begun = Manifest(VERSION, project.method, seed, "", replicates, None)
    chain = Chain(
        executor,
        workers,
        overrides.seed,
        replicates and 1,
        overrides.bootstrap,
        overrides.output,
        begun,
        overrides.progress,
    )
    plan = project.plan(seed, chain)
    if overrides.bootstrap and not plan.has_sample:
        raise InputError(
            f"bootstrap draws the sample of {' or '.join(WITH_SAMPLE)} again, so is not for {project.method}, "
            "unless one of those is an earlier step."
        )
    execution = Execution(
        plan, seed, executor, started, replicates, overrides.bootstrap, overrides.progress, project.layouts
    )
    execution.steps = chain.log
    if replicates and (chain.finished or plan.inputs.is_resampled):
        execution.replan = lambda number: project.plan(seed, chain.for_replicate(number))
    chain.finished.clear()
    return execution


def warn_of(population: Population, depth: int) -> None:
    """Issue a run's warnings at the user's line, which is ``depth`` calls above the caller."""
    for text in population.warnings:
        warnings.warn(text, FastpopWarning, stacklevel=depth + 2)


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
