"""The command line. Heavy imports wait until a command needs them."""

import gc
import io
import itertools
import logging
import os
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from pathlib import Path
from typing import Any

import click

from fastpop.errors import Findings, InputError
from fastpop.flags import PopulationSimFlags, populationsim_flags
from fastpop.project.registry import METHODS
from fastpop.version import VERSION

# Exit statuses
MISSED = 1
BAD_INPUT = 2
INTERRUPTED = 130  # as shells report Ctrl-C
SHOWN_ROWS = 20  # of an estimate


@click.group(context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(VERSION, prog_name="fastpop")
def commands() -> None:
    """Make synthetic populations that add up to the census tables."""


@commands.command()
@click.argument("project", required=False, type=click.Path(path_type=Path))
@click.option("-o", "--output", type=click.Path(path_type=Path), help="The folder to write.")
@click.option("--format", type=click.Choice(["parquet", "csv"]), default="parquet", show_default=True)
@click.option("--workers", type=click.IntRange(min=1), help="Threads. Default: one for each processor.")
@click.option("--seed", type=int, help="Overrides the project's seed.")
@click.option("--replicates", type=click.IntRange(min=1), help="Make this many populations, and give their spread.")
@click.option(
    "--bootstrap", is_flag=True, help="Give each replicate its own bootstrap of the sample, and of estimates."
)
@click.option("--resume", is_flag=True, help="Do only the areas that an interrupted run left undone.")
@click.option("--scheduler", metavar="ADDRESS", help="Solve and write on this Dask scheduler's workers.")
@click.option("--strict", is_flag=True, help="Exit with status 1 if a control is missed.")
@populationsim_flags
def run(
    project: Path | None,
    output: Path | None,
    format: Any,
    resume: bool,
    scheduler: str | None,
    strict: bool,
    **more: Any,
) -> None:
    """Run PROJECT, a project file or a PopulationSim folder, and write the population."""
    started = time.perf_counter()
    with _importing():
        from fastpop.api.projects import open_project
        from fastpop.compiling.processes import compiling_the_search_alongside
        from fastpop.project.preparing import Overrides, prepare
        from fastpop.report.page import REPORT
        from fastpop.report.summary import as_text, steps_in_words
        from fastpop.runner.executors import connect

    overrides = {key: more.pop(key) for key in ("workers", "seed", "replicates", "bootstrap")}
    if resume and project and not project.exists() and project.suffix != ".toml":  # PopulationSim's --resume STEP
        project = None
        resume = False
    source, output = PopulationSimFlags(**more).locate(project, output)
    if output is None:
        raise click.UsageError("Missing option '-o' / '--output'.")
    logging.getLogger("distributed.client").disabled = True  # the run itself says what was lost
    opened = open_project(source)
    will_search = opened.method == "synthesize" and overrides["workers"] != 1 and not scheduler
    with (
        connect(scheduler) if scheduler else nullcontext() as client,
        compiling_the_search_alongside() if will_search else nullcontext(),
        _progress_bar() as progress,
    ):
        chosen = Overrides(output=output, resume=resume, client=client, progress=progress, **overrides)
        record = prepare(opened, chosen).write(output, format, resume)._record
    for finding in record.findings:
        click.echo(f"warning: {finding}", err=True)
    seconds = time.perf_counter() - started
    written = f"Written to {output} in {seconds:.1f} s. Open {output / REPORT}."
    click.echo(f"{as_text(record)}\n\n{steps_in_words(record)}{written}")
    if strict and record.missed:
        raise click.exceptions.Exit(MISSED)


@commands.command()
@click.argument("project", required=False, type=click.Path(path_type=Path))
@click.option("--strict", is_flag=True, help="Exit with status 1 if there are warnings.")
@click.option("-o", "--output", type=click.Path(path_type=Path), help="PopulationSim: the run to repopulate.")
@populationsim_flags
def check(project: Path | None, strict: bool, output: Path | None, **flags: Any) -> None:
    """List what is wrong with PROJECT's inputs, worst first, without making a population."""
    with _importing():
        from fastpop.api.projects import open_project
        from fastpop.project.preparing import check_project

    found = check_project(lambda: open_project(PopulationSimFlags(**flags).locate(project, output)[0]))
    click.echo(repr(found))
    if found.errors:
        raise click.exceptions.Exit(BAD_INPUT)
    if strict and found.warnings:
        raise click.exceptions.Exit(MISSED)


@commands.command()
@click.argument("folder", required=False, type=click.Path(path_type=Path))
@click.option("-o", "--output", type=click.Path(path_type=Path), help="Default: project.toml in FOLDER.")
@populationsim_flags
def convert(folder: Path | None, output: Path | None, **flags: Any) -> None:
    """Write the project file that equals the PopulationSim project in FOLDER."""
    with _importing():
        from fastpop.interop.populationsim.project import convert

    folders, named = PopulationSimFlags(**flags).locate(folder, output)
    if isinstance(folders, Path):
        raise InputError(f"{folders} is not a folder. Name that of a PopulationSim project.")
    output = named if output and named else folders.working
    output = output / "project.toml" if output.is_dir() else output
    for finding in convert(folders, output):
        click.echo(f"warning: {finding}", err=True)
    click.echo(f"Wrote {output}.")


@commands.command()
@click.argument("folder", type=click.Path(path_type=Path))
@click.option("-o", "--output", type=click.Path(path_type=Path), help="Default: project.toml in FOLDER.")
@click.option("--county", "counties", metavar="FIPS", multiple=True, help="Cut the region to these counties.")
def init(folder: Path, output: Path | None, counties: tuple[str, ...]) -> None:
    """Write a project file for the US Census Bureau's downloads in FOLDER, and with LODES, two for homes and work."""
    with _importing():
        from fastpop.interop.census.initialising import init

    output = output or folder / "project.toml"
    account, projects = init(folder, output, counties)
    written = " and ".join(map(str, projects)) + ", each of which runs those before it" * (len(projects) > 1)
    click.echo(f"{account}\n\nWrote {written}. Next: fastpop run {projects[-1]} -o out")


@commands.command()
@click.argument("zones", type=click.Path(path_type=Path))
@click.argument("others", type=click.Path(path_type=Path))
@click.option("--zone", required=True, metavar="[COLUMN=]PROPERTY", help="Names the ZONES. COLUMN is its new name.")
@click.option("--level", required=True, metavar="[COLUMN=]PROPERTY", help="Names the OTHERS, likewise.")
@click.option("--points", type=click.Path(path_type=Path), help="Take the shares from these, and not from area.")
@click.option("--weight", metavar="COLUMN", help="Of the points, such as their dwellings.")
@click.option(
    "--sliver", type=float, help="Leave out a part that is less than this share of both zones. Default: 0.01."
)
@click.option("--outside", metavar="NAME", help="For what lies in none of the OTHERS. Default: outside.")
@click.option("-o", "--output", type=click.Path(path_type=Path), default="crosswalk.csv", show_default=True)
def crosswalk(zones: Path, others: Path, zone: str, level: str, output: Path, **options: Any) -> None:
    """Write the crosswalk between two boundary files: the finest ZONES, and OTHERS that cut across them."""
    with _importing():
        from fastpop.interop.overlay import Overlay, write_crosswalk

    names = {key: named.partition("=")[0] for key, named in (("zone", zone), ("level", level))}
    sources = [
        {"file": path, "rename": {named.partition("=")[2]: name} if "=" in named else {}}
        for path, named, name in zip((zones, others), (zone, level), names.values(), strict=True)
    ]
    stated: dict[str, Any] = names | {key: value for key, value in options.items() if value is not None}
    findings = Findings()
    table, slivers = Overlay(**stated).crosswalk(sources[0], sources[1], findings)
    paths = write_crosswalk(table, slivers, output)
    for finding in findings:
        click.echo(f"warning: {finding}", err=True)
    click.echo(f"Wrote {len(table):,} pairs to {paths[0]}, and the {len(slivers):,} that were left out to {paths[1]}.")


@commands.command()
@click.argument("output", type=click.Path(path_type=Path))
def report(output: Path) -> None:
    """Make the report of an OUTPUT folder again."""
    with _importing():
        from fastpop.output.folder import remake_report

    click.echo(f"Wrote {remake_report(output)}.")


@commands.command()
@click.argument("population", metavar="OUTPUT", type=click.Path(path_type=Path))
@click.option("--to", type=click.Choice(["activitysim", "matsim"]), required=True)
@click.option("-o", "--output", "folder", type=click.Path(path_type=Path), required=True, help="The folder to write.")
@click.option("--fraction", type=float, help="Write this share of the households, such as 0.1, from every zone.")
@click.option("--rules", type=click.Path(path_type=Path), help="ActivitySim: your own rules, over the defaults.")
@click.option("--zone", metavar="COLUMN", help="The homes' zones, as for home_zone_id. Default: the finest level.")
@click.option("--home", nargs=2, metavar="X Y", help="MATSim: the homes' coordinates. Default: x y, or lon lat.")
@click.option("--crs", help="MATSim: the reference system, such as EPSG:26910.")
@click.option("--plans", type=click.Path(path_type=Path), help="MATSim: TOML that names the donors' diaries.")
@click.option("--attributes", metavar="A,B", help="MATSim: the columns that become attributes. Default: all.")
@click.option("--work", metavar="COLUMN", help="The location that is the workplace. Default: one with such a name.")
@click.option("--school", metavar="COLUMN", help="The location that is the school, likewise.")
def export(population: Path, folder: Path, **options: Any) -> None:
    """Write the population of an OUTPUT folder for the next model."""
    with _importing():
        from fastpop.interop.exports.exporting import Export

    if options["attributes"] is not None:
        options["attributes"] = [name.strip() for name in options["attributes"].split(",") if name.strip()]
    findings = Findings()
    try:
        paths = Export(**options).write(population, folder, findings)
    except OSError as error:
        raise InputError(f"{error}. No file was replaced.") from None
    for finding in findings:
        click.echo(f"warning: {finding}", err=True)
    click.echo(f"Wrote {', '.join(map(str, paths))}.")


@commands.command()
@click.argument("population", metavar="OUTPUT", type=click.Path(path_type=Path))
@click.option("--count", metavar="CONDITION", help="Count those who meet it.")
@click.option("--share", metavar="CONDITION", help="Give the share who meet it.")
@click.option("--mean", metavar="EXPRESSION", help="Give its mean.")
@click.option("--sum", metavar="EXPRESSION", help="Give its sum.")
@click.option("--median", metavar="EXPRESSION", help="Give its median.")
@click.option("--quantile", type=float, metavar="FRACTION", help="Give this quantile, such as 0.9, of --of.")
@click.option("--of", metavar="EXPRESSION", help="What --quantile is taken of.")
@click.option("--among", metavar="CONDITION", help="Look only at those who meet this.")
@click.option(
    "--by",
    metavar="EXPRESSION",
    multiple=True,
    help="A row for each of its values, as of bands(age, ['0-17', '18+']). Default: the finest level.",
)
@click.option("--unit", type=click.Choice(["households", "persons"]), help="Default: the table that has the columns.")
@click.option("--missing", metavar="CODE", multiple=True, help="A code for no value, such as -9. An empty one: none.")
@click.option("--boundaries", type=click.Path(path_type=Path), help="Polygons for the map. Default: the project's.")
@click.option("-o", "--output", type=click.Path(path_type=Path), default="estimate.csv", show_default=True)
def estimate(population: Path, output: Path, boundaries: Path | None, by: tuple[str, ...], **asked: Any) -> None:
    """Estimate a figure by zone from an OUTPUT folder, and write a table and a map. A bootstrap gives it a range."""
    with _importing():
        from fastpop.estimates.estimating import make_estimate
        from fastpop.estimates.question import Question

    findings = Findings()
    asked["missing"] = asked["missing"] or None
    made = make_estimate(population, Question(by=by or None, **asked), output, boundaries, findings)
    for finding in findings:
        click.echo(f"warning: {finding}", err=True)
    click.echo(f"{made.title}\n\n{made.table.to_string(index=False, max_rows=SHOWN_ROWS)}\n")
    click.echo(f"Wrote {' and '.join(map(str, made.paths))}.")


@commands.command()
@click.argument("method", type=click.Choice([*METHODS, "census", "crosswalks"]), default="synthesize")
@click.option("-o", "--folder", type=click.Path(path_type=Path), help="Default: fastpop-demo, or fastpop-demo-METHOD.")
@click.pass_context
def demo(context: click.Context, method: str, folder: Path | None) -> None:
    """Write an example project, run it, and print the fit. A project already in the folder is run as it stands."""
    folder = folder or Path("fastpop-demo" if method == "synthesize" else f"fastpop-demo-{method}")
    project = folder / "project.toml"
    with _importing():
        from fastpop.examples.demo import write_example
        from fastpop.output.drafts import recover
        from fastpop.project.projects import ProjectFile

    recover(folder)
    if not project.exists() and method == "census":
        from fastpop.examples.downloads import write_downloads

        write_downloads(folder / "downloads")
        click.echo(f"Made up some downloads. Running: fastpop init {folder / 'downloads'} -o {project}\n")
        context.invoke(init, folder=folder / "downloads", output=project)
    elif not project.exists():
        write_example(method, folder)
    elif ProjectFile(project).method != (method if method in METHODS else "synthesize"):
        raise InputError(f"{project} is a project of another method. Choose another folder.")
    if method == "census" and (to_work := folder / "project-work.toml").exists():
        project = to_work
    click.echo(f"Running {project}. Edit it, then repeat with: fastpop run {project} -o {folder / 'output'}\n")
    context.invoke(run, project=project, output=folder / "output")
    if method in ("fuse", "schedule"):
        plans = folder / "plans.toml" if method == "fuse" else None
        option = f" --plans {plans}" if plans else ""
        click.echo(f"\nRunning: fastpop export {folder / 'output'} --to matsim{option} -o {folder / 'matsim'}")
        context.invoke(export, population=folder / "output", to="matsim", plans=plans, folder=folder / "matsim")


@commands.command("compile")
@click.option("--portable", is_flag=True, help="For any recent processor of this family, as in an image or a cluster.")
def compile_kernels(portable: bool) -> None:
    """Compile every kernel now, so that no run has to."""
    from fastpop.compiling.processes import EXERCISES, compile_all

    click.echo("Compiling the kernels, which takes a minute or two on two processors.", err=True)
    counter = itertools.count(1)
    folder = compile_all(
        portable=portable,
        progress=lambda name: click.echo(f"{next(counter)} of {len(EXERCISES)} done: {name}", err=True),
    )
    click.echo(f"The kernels are in {folder}.")


@contextmanager
def _importing() -> Iterator[None]:
    """Imports make many objects and no garbage, so the collector would only slow them."""
    gc.disable()
    try:
        from fastpop.kernels.core.jit import on_first_compile

        on_first_compile(_announce_compiling)
        yield
    finally:
        gc.freeze()
        gc.enable()


def _announce_compiling() -> None:
    from fastpop.kernels.core.caching import writable_root

    outlook = (
        "This happens once; later runs start at once."
        if writable_root()
        else "No folder can keep them, so every run does this. Set NUMBA_CACHE_DIR to one that you can write."
    )
    click.echo(f"Compiling the kernels. {outlook}", err=True)


@contextmanager
def _progress_bar() -> Iterator[Any]:
    if not sys.stderr.isatty():
        yield lambda *_: None
        return
    from tqdm import tqdm

    with tqdm(unit=" areas", leave=False) as bar:

        def advance(label: str, done: int, total: int) -> None:
            bar.desc = label
            bar.total = total
            bar.update(done - bar.n)

        yield advance


def invoke(arguments: list[str] | None = None) -> int:
    """Run a command and return its exit status."""
    is_run = (sys.argv[1:] if arguments is None else arguments)[:1] == ["run"]
    next_step = "--resume goes on from here" if is_run else "the command can be repeated"
    try:
        return int(commands.main(arguments, "fastpop", standalone_mode=False) or 0)
    except click.ClickException as error:
        error.show()
    except click.Abort as abort:
        if isinstance(abort.__cause__, EOFError):  # click takes any for the end of a prompt, and there are no prompts
            raise abort.__cause__ from None
        click.echo(f"Interrupted. Nothing finished was replaced; {next_step}.", err=True)
        return INTERRUPTED
    except InputError as error:
        click.echo("\n".join(f"error: {line}" for line in str(error).splitlines()), err=True)
    except MemoryError:
        click.echo(f"error: Out of memory. Use fewer --workers, or split the work; {next_step}.", err=True)
    except OSError as error:
        click.echo(f"error: {error}. Nothing finished was replaced; {next_step}.", err=True)
    return BAD_INPUT


def main() -> None:
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # no command needs more, and idle ones spin for a while
    if isinstance(sys.stdout, io.TextIOWrapper):  # a terminal may lack the letters of a zone's name
        sys.stdout.reconfigure(errors="backslashreplace")
    status = invoke()
    if status == INTERRUPTED:  # do not wait for the kernels that are still running
        sys.stderr.flush()
        os._exit(status)
    sys.exit(status)
