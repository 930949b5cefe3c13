"""Chooses the controls that the tables and the sample allow, and says why the rest are left out."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

from fastpop.interop.census.downloads import Downloads
from fastpop.interop.census.pums import Pums
from fastpop.interop.census.recipes import Line, TableRecipe
from fastpop.interop.census.region import LENGTHS, CensusRegion, CensusTable, coverages, cut_to
from fastpop.methods.synthesize.inputs.control import QUARTERS

Section = tuple[str, dict[str, Any]]  # a comment, and the keys under it
UNITS = ["households", QUARTERS, "persons"]  # in the order of the project file


class Commented(NamedTuple):
    value: Any
    comment: str


def find_tables(downloads: Downloads, recipes: Mapping[str, TableRecipe]) -> list[CensusTable]:
    """Files of one table and layout that cover different zones are joined. Of others, the last by name is taken."""
    tables: list[CensusTable] = []
    for download in reversed(downloads.tables):
        found = coverages(download)
        for name, columns in download.estimates().items():
            if name not in recipes:
                downloads.left_out.append(f"{name} of {download.name}: there is no recipe for it. You can add one.")
            elif max(columns) > recipes[name].length:
                downloads.left_out.append(f"{name} of {download.name}: it has more lines than {recipes[name].title!r}.")
            elif not found:
                downloads.left_out.append(f"{name} of {download.name}: it is not by block group, tract or PUMA.")
            else:
                for coverage in found:
                    if name in coverage.empty:
                        reason = (
                            f"it has no figures by {coverage.level.replace('_', ' ')}. Download it by larger zones."
                        )
                        downloads.left_out.append(f"{name} of {download.name}: {reason}")
                    else:
                        _add(tables, CensusTable(recipes[name], coverage, columns), downloads)
    return tables


def _add(tables: list[CensusTable], new: CensusTable, downloads: Downloads) -> None:
    theirs = new.coverage
    for i, old in enumerate(tables):
        earlier = old.coverage
        if (old.recipe, earlier.level) != (new.recipe, theirs.level):
            continue
        if (
            earlier.zones & theirs.zones
            or earlier.parts[0].header != theirs.parts[0].header
            or earlier.geoid != theirs.geoid
        ):
            downloads.left_out.append(f"{new.recipe.table} of {theirs.name}: {earlier.name} has that table too.")
        else:
            joined = replace(earlier, parts=theirs.parts + earlier.parts, zones=earlier.zones | theirs.zones)
            tables[i] = old._replace(coverage=replace(joined, only_level=earlier.only_level or theirs.only_level))
        return
    tables.append(new)


class TablePlanner:
    """Attributes
    ----------
    controls : each with its comment.
    used, left_out : a line for each table.
    lacking : the PUMS variables that would let more be counted.
    """

    def __init__(self, tables: list[CensusTable], region: CensusRegion, pums: Pums, left_out: list[str]) -> None:
        self.region = region
        self.pums = pums
        self.left_out = left_out
        self.controls: list[Section] = []
        self.used: list[str] = []
        self.lacking: set[str] = set()
        self.recipes: list[TableRecipe] = []
        self._totals: set[str] = set()  # the units that have an exact total
        levels = list(LENGTHS)[::-1]

        def rank(table: CensusTable) -> tuple[Any, ...]:
            recipe = table.recipe
            is_estimate = table.coverage.parts[0].margin_of(next(iter(table.columns.values()))) is not None
            return UNITS.index(recipe.unit), levels.index(table.coverage.level), is_estimate, recipe.table

        reasons: dict[str, str | None] = {}  # a table that is unfit at one level may serve at the next
        for table in sorted(tables, key=rank):
            if table.recipe not in self.recipes:
                reason = self._unfit(table) or self._add(table)
                reasons[table.recipe.table] = reason and f"{table.coverage.name}: {reason}"
        self.left_out += [f"{name} of {reason}" for name, reason in reasons.items() if reason]

    def _unfit(self, table: CensusTable) -> str | None:
        coverage = table.coverage
        level = self._level(table)
        if table.recipe.unit == QUARTERS and not self.pums.has_quarters:
            return "the sample has nobody in group quarters."
        if table.recipe.unit == QUARTERS and QUARTERS in self._totals:
            return "another table gives the group quarters."
        if level != coverage.level and (table.recipe.unit != QUARTERS or not table.recipe.lines):
            return f"it is by {coverage.level}, and the zones are by {level}."
        if level in self.region.partial:
            return f"some {level} lies only partly in the region."
        if absent := self.region.zones[level] - (coverage.zones if level == "PUMA" else coverage.at(level)):
            return f"it lacks {len(absent):,} of the region's zones, such as {min(absent)}."
        return None

    def _level(self, table: CensusTable) -> str:
        return table.coverage.level if table.coverage.level in self.region.levels else self.region.levels[-1]

    def _add(self, table: CensusTable) -> str | None:
        """Add a table's controls, or return why there are none."""
        recipe = table.recipe
        lacking = set().union(
            *(
                self.pums.lacking(expression)
                for expression in (recipe.universe or "1", *(line[3] for line in recipe.lines))
            )
        )
        self.lacking |= lacking
        lacks = f"the sample has no {' or '.join(sorted(lacking))}"
        if recipe.universe and self.pums.lacking(recipe.universe):
            return f"{lacks}."
        lines = recipe.countable_lines(table.columns.__contains__, lambda condition: not self.pums.lacking(condition))
        level = self._level(table)
        is_summed = level != table.coverage.level
        is_whole = 1 in table.columns and not (recipe.with_vacant or is_summed)
        is_exact = is_whole and recipe.universe is None and recipe.unit not in (*self._totals, "persons")
        has_total = is_exact or (is_whole and not lines and recipe.unit == "persons")
        if not lines and not has_total:
            return f"{lacks}." if lacking else "it has no lines that add to the other tables."
        keys = {"level": level, "unit": recipe.unit} | (
            {"universe": self.pums.use(recipe.universe)} if recipe.universe else {}
        )
        source = {"table": self._source(table)}
        title = f"{recipe.table}, {recipe.title}"
        if has_total:
            margin = None if is_exact else table.coverage.parts[0].margin_of(table.columns[1])
            total = {"name": f"{recipe.table} total", "total": table.columns[1]} | ({"moe": margin} if margin else {})
            self.controls.append((f"{title}: the total{', which is met exactly' * is_exact}.", total | keys | source))
        if lines:
            counted = self._summed(table, lines, source["table"]) if is_summed else source | self._wide(table, lines)
            self.controls.append((f"{title}.", {"name": recipe.table} | keys | counted))
        if is_exact or is_summed:
            self._totals.add(recipe.unit)
        said = [*[f"the {'exact ' * is_exact}total"] * has_total, *[f"{len(lines)} lines"] * bool(lines)]
        notes = [f"subtotals, since {lacks}"] * bool(lacking and lines) + [
            "as shares, since it counts vacant dwellings too"
        ] * recipe.with_vacant
        self.used.append(
            f"{title}, by {level.replace('_', ' ')}: {' and '.join(said)}" + "".join(f" ({note})" for note in notes)
        )
        self.recipes.append(recipe)
        return None

    def _wide(self, table: CensusTable, lines: list[Line]) -> dict[str, Any]:
        columns = {table.columns[line.number]: self.pums.use(line.condition) for line in lines}
        margins = {
            column: margin_column for column in columns if (margin_column := table.coverage.parts[0].margin_of(column))
        }
        return (
            ({"rescale": True} if table.recipe.with_vacant else {})
            | {"columns": columns, "labels": {table.columns[line.number]: line.label for line in lines}}
            | ({"moe": margins} if margins else {})
        )

    def _summed(self, table: CensusTable, lines: list[Line], source: dict[str, Any]) -> dict[str, Any]:
        """A long table adds up the rows of a zone, so smaller zones are melted."""
        name = f"{table.recipe.table}_line"
        choices = (f"{table.columns[line.number]!r} if {self.pums.use(line.condition)} else " for line in lines)
        self.pums.derived[name] = {"expression": "".join(choices) + "None", "note": f"the line of {table.recipe.table}"}
        melt = {"rows": table.coverage.key_columns, "columns": "line"}
        return {
            "by": {"line": name},
            "table": source | {"keep": [table.columns[line.number] for line in lines], "melt": melt},
        }

    def _source(self, table: CensusTable) -> dict[str, Any]:
        coverage = table.coverage
        level = self._level(table)
        wanted = self.region.zones[level]
        if level == "PUMA":
            where = f"{coverage.geoid} in {sorted(wanted)}" if coverage.zones > wanted else None
            return coverage.source({"PUMA": self.region.puma_code(coverage.geoid)}, where)
        derive = {level: coverage.geoid if level == coverage.level else f"({coverage.geoid})[:{LENGTHS[level]}]"}
        if level == "block_group":
            derive["tract"] = f"block_group[:{LENGTHS['tract']}]"
        return coverage.source(derive, cut_to(level, coverage.at(level), wanted))
