"""What controls on zones that do not nest cost, and how that grows."""

import shutil
import tomllib

import tomli_w

from benchmarks.side_by_side.measure import Row, missed_by, run_project
from fastpop.examples.demo import write_example


def _example(setting, households):
    project = write_example("crosswalks", setting.folder / f"crossed-{households}", households)
    values = tomllib.loads(project.read_text())
    del values["boundaries"], values["crosswalks"][0]["boundaries"]
    project.write_text(tomli_w.dumps(values))
    return project


def crosswalks(setting):
    repeats, out = setting.size(3, 1), setting.folder / "out"
    households = setting.size(300_000, 1000)
    small, large = _example(setting, households), _example(setting, 10 * households)
    name, project = "a generated region", small
    if setting.cases:
        copy = shutil.copytree(setting.cases / "cities", setting.folder / "cities", copy_function=shutil.copyfile)
        copy.chmod(0o700)
        name, project = "`cities`", copy / "project.toml"
    values = tomllib.loads(project.read_text())
    values["controls"] = [control for control in values["controls"] if control["level"] != "city"]
    project.with_name("nested.toml").write_text(tomli_w.dumps(values))

    def misses(run):
        return f"missed by {missed_by(run.result):,.0f}; floor {run.result['floor']:,.0f}"

    ours = run_project(project, out, repeats=repeats)
    nested = run_project(project.with_name("nested.toml"), out, repeats=repeats)
    yield Row(name, "without the cities' controls", ours, nested, misses(ours))
    ours = run_project(large, out, repeats=repeats)
    work = f"{10 * households:,} generated households, in one chain of cities"
    yield Row(work, "a tenth", ours, run_project(small, out, repeats=repeats), misses(ours))
