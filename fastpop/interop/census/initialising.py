"""``fastpop init``: writes the project file for a folder of downloads."""

import os
import re
import textwrap
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

from fastpop.errors import InputError
from fastpop.interop.census.commutes import FurtherProjects, further_projects
from fastpop.interop.census.downloads import scan, source_of
from fastpop.interop.census.planning import Commented, TablePlanner, find_tables
from fastpop.interop.census.pums import Pums
from fastpop.interop.census.recipes import TableRecipe, read_recipes
from fastpop.interop.census.region import CensusRegion, Regions, cut_to
from fastpop.interop.census.restating import restate
from fastpop.methods.synthesize.inputs.control import QUARTERS
from fastpop.output.drafts import drafting
from fastpop.project.projects import relative_name
from fastpop.tables.files.options import listed
from fastpop.tables.readings import as_toml

WIDTH = 118  # of a comment


def init(folder: Path, project: Path, counties: Sequence[str] = ()) -> tuple[str, list[Path]]:
    """Return what was used, what was left out, and what to download next; and the projects, in their order."""
    if not folder.is_dir():
        raise InputError(f"There is no folder {folder}.")
    try:
        with drafting(project.parent) as drafts:
            _require_new(project)
            account, names = _write(folder, drafts / project.name, project.parent, counties)
            for name in names:
                _require_new(project.with_name(name))
            return account, list(map(project.with_name, names))
    except OSError as error:
        raise InputError(f"Cannot write {project}: {error.strerror}. Choose another place with -o.") from None


def _require_new(path: Path) -> None:
    if os.path.lexists(path):
        raise InputError(f"{path} exists, and init never replaces a file. Remove it, or choose another name with -o.")


def _write(folder: Path, draft: Path, destination: Path, counties: Sequence[str]) -> tuple[str, list[str]]:
    downloads = scan(folder)
    restate(downloads, draft)
    recipes = read_recipes(folder)
    pums = Pums(downloads)
    tables = find_tables(downloads, recipes)
    regions = Regions(table.coverage for table in tables)
    tables = [table._replace(coverage=regions.restated(table.coverage)) for table in tables]
    region = CensusRegion(tables, downloads, pums, regions, counties)
    plan = TablePlanner(tables, region, pums, downloads.left_out)
    if not any(keys["level"] == region.levels[-1] and keys["unit"] != QUARTERS for _, keys in plan.controls):
        raise InputError(
            "\n".join([*plan.left_out, f"No table by {region.levels[-1]} is left to give the zones' sizes."])
        )
    further = further_projects(downloads, region, pums, draft)  # before the sample's columns are settled
    values = _project(plan)
    account = _account(plan, recipes, further)

    def file_name(path: Path) -> str:
        return path.name if path in downloads.restated else relative_name(path, destination)

    text = _comment(account) + "\n" + _toml(_portable(values, file_name), "")
    for comment, keys in plan.controls:
        text += f"\n{_comment(comment)}[[controls]]\n{_toml(_portable(keys, file_name), 'controls.')}"
    texts = {draft.name: text}
    for name, (comment, keys) in further.projects.items():
        texts[name] = _comment(comment) + "\n" + _toml(_portable(keys, file_name), "")
    for name, text in texts.items():
        draft.with_name(name).write_bytes(text.encode())
    for path in downloads.restated:
        if not any(as_toml(path.name) in text for text in texts.values()):
            path.unlink()
    return account.encode(errors="backslashreplace").decode(), list(texts)


def _project(plan: TablePlanner) -> dict[str, Any]:
    pums = plan.pums
    region = plan.region
    has_quarters = pums.has_quarters and any(keys["unit"] != "households" for _, keys in plan.controls)
    puma = f"zfill({region.puma_column}, 5)"
    derive: dict[str, Any] = {"PUMA": f"zfill({pums.state}, 2) + {puma}" if region.spans_states else puma}
    conditions = [pums.use("NP > 0") if pums.spelling("NP") else "count() > 0"]
    values: dict[str, Any] = {"method": "synthesize", "seed": 1, "levels": region.levels, "sample_level": "PUMA"}
    if len(region.zones["PUMA"]) > 1:
        values["borrow"] = Commented(True, "a PUMA also draws on the rows of others like it")
    values["relative_weights"] = Commented(True, "the tables may cover only a part of a PUMA")
    values |= {"household_id": pums.use("SERIALNO"), "weight": "weight" if has_quarters else pums.use("WGTP")}
    if has_quarters:
        values[QUARTERS] = Commented(pums.use("TYPEHUGQ > 1"), "a row for each person who lives in one")
        weight = pums.use("WGTP if TYPEHUGQ == 1 else max(PWGTP)")
        derive["weight"] = Commented(weight, "group quarters have only their person's weight")
    else:
        conditions.append(pums.use("WGTP > 0"))
    sampled = pums.pumas[region.puma_column]
    if not region.spans_states and len({sampled_puma[:2] for sampled_puma in sampled}) > 1:
        conditions.append(f"zfill({pums.state}, 2) == {min(region.zones['PUMA'])[:2]!r}")
    if sampled > region.zones["PUMA"] or len(pums.puma_columns) > 1:
        codes = sorted(geoid if region.spans_states else geoid[2:] for geoid in region.zones["PUMA"])
        conditions.append(f"PUMA in {codes}")
    derive |= {name: Commented(form["expression"], form["note"]) for name, form in pums.derived.items()}
    where = Commented(" and ".join(conditions), "vacant dwellings are not households")
    tract_puma = region.crosswalk.derived | ({} if region.spans_states else {"PUMA": "zfill(PUMA5CE, 5)"})
    geography = source_of([region.crosswalk.download]) | {"derive": tract_puma}
    if cut := cut_to("tract", set(region.crosswalk.puma_of), region.zones["tract"]):
        geography["where"] = cut
    households = pums.source("households") | {"where": where, "derive": derive}
    return values | {"households": households, "persons": pums.source("persons"), "geography": geography}


def _account(plan: TablePlanner, recipes: Mapping[str, TableRecipe], further: FurtherProjects) -> str:
    region = plan.region
    sample = " and ".join(part.name for parts in plan.pums.parts.values() for part in parts)
    used = [f"The sample: {sample}", f"The tracts' PUMAs: {region.crosswalk.download.name}", *plan.used, *further.used]
    used += [f"{name}: {form['note']}" for name, form in plan.pums.derived.items()]
    if len(plan.pums.puma_columns) > 1:
        plan.left_out.append(f"The sample's rows without {region.puma_column}: their PUMAs are of another vintage.")
    given = {recipe.gives for recipe in plan.recipes}
    wanted: dict[str, list[str]] = {}
    for recipe in recipes.values():
        if recipe.gives and recipe.gives not in given:
            wanted.setdefault(recipe.gives, []).append(recipe.table)
    to_download = [f"For {what}: {' or '.join(names)}, from data.census.gov" for what, names in wanted.items()]
    if plan.lacking:
        to_download.append(f"For finer lines: PUMS files with {', '.join(sorted(plan.lacking))}")
    to_download += further.to_download
    zones = ", ".join(f"{len(region.zones[level]):,} {level.replace('_', ' ')}s" for level in region.levels)
    sections = {"Used": used, "Left out": plan.left_out, "To download next": to_download}
    listing = (f"{title}:\n" + "\n".join(f"- {line}" for line in lines) for title, lines in sections.items() if lines)
    return "\n\n".join([f"The region: {zones}.", *listing])


def _portable(value: Any, file_name: Callable[[Path], str]) -> Any:
    """Give each file the name that the project knows it by."""
    if not isinstance(value, dict):
        return value
    keys = {key: _portable(inner, file_name) for key, inner in value.items()}
    if "file" in keys:
        names = [file_name(Path(name)) for name in listed(keys["file"])]
        keys["file"] = names[0] if isinstance(keys["file"], str) else names
    return keys


def _comment(text: str) -> str:
    lines = [part for line in text.splitlines() for part in textwrap.wrap(line, WIDTH, subsequent_indent="  ") or [""]]
    return "".join(f"# {_printable(line)}".rstrip() + "\n" for line in lines)


def _printable(text: str) -> str:
    return "".join(sign if sign.isprintable() else " " for sign in text)


def _toml(values: dict[str, Any], prefix: str) -> str:
    """tomli-w writes no comments."""
    lines = []
    sections = []
    for key, value in values.items():
        name = key if re.fullmatch(r"[\w-]+", key, re.ASCII) else as_toml(key)
        value, comment = (
            (value.value, f"  # {_printable(value.comment)}") if isinstance(value, Commented) else (value, "")
        )
        if isinstance(value, dict) and key in ("relabel", "missing", "melt", "by", "rename"):
            pairs = (f"{as_toml(inner_key)} = {as_toml(inner)}" for inner_key, inner in value.items())
            lines.append(f"{name} = {{ {', '.join(pairs)} }}\n")
        elif isinstance(value, dict):
            sections.append("\n" * (not prefix) + f"[{prefix}{name}]\n{_toml(value, f'{prefix}{name}.')}")
        else:
            lines.append(f"{name} = {as_toml(value)}{comment}\n")
    return "".join(lines + sections)
