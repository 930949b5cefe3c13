"""What is known of each census table: its universe, and the condition on PUMS that each line counts."""

import re
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Literal, NamedTuple

from fastpop.errors import InputError
from fastpop.project.projects import read_toml
from fastpop.tables.arguments import build

BUILT_IN = Path(__file__).with_name("tables")


class Line(NamedTuple):
    number: int
    depth: int  # 1 under the total. A line counts those of the last shallower one who also meet its condition
    label: str
    condition: str


@dataclass(frozen=True)
class TableRecipe:
    table: str
    title: str
    unit: Literal["households", "persons", "group_quarters"]
    lines: list[tuple[int, int, str, str]] = field(default_factory=list)
    universe: str | None = None
    with_vacant: bool = False  # it counts dwellings, and so gives only shares of the households
    last_line: int | None = None  # where that is not the last that is listed
    unsplit: list[int] = field(default_factory=list)  # lines that are used whole, though they have finer ones
    gives: str | None = None  # what a project lacks without such a table

    def __post_init__(self) -> None:
        depths = [0, *(depth for _, depth, _, _ in self.lines)]
        if any(not 1 <= depth <= above + 1 for above, depth in zip(depths, depths[1:], strict=False)):
            raise InputError(f"The recipe of {self.table}: a line's depth must be from 1 to one more than the last's.")

    @property
    def length(self) -> int:
        return self.last_line or max((number for number, *_ in self.lines), default=1)

    def countable_lines(self, has_line: Callable[[int], bool], can_count: Callable[[str], bool]) -> list[Line]:
        """Return the finest lines that cover the table, each with the labels and conditions of those above it."""

        def finest(lines: list[Line], above: list[Line]) -> list[Line] | None:
            tops = [i for i, line in enumerate(lines) if line.depth == len(above) + 1]
            found = []
            for first, end in zip(tops, [*tops[1:], len(lines)], strict=False):
                path = [*above, lines[first]]
                if not can_count(lines[first].condition):
                    return None
                is_whole = lines[first].number in self.unsplit and has_line(lines[first].number)
                below = None if is_whole else finest(lines[first + 1 : end], path)
                if not below and not has_line(lines[first].number):
                    return None
                found += below or [_in_full(path)]
            return found

        return finest([Line(*line) for line in self.lines], []) or []


def _in_full(path: list[Line]) -> Line:
    """A condition that a later one narrows, on the same columns, is left unsaid."""
    conditions = [line.condition for line in path]
    said = [
        condition
        for i, condition in enumerate(conditions)
        if not any(_narrows(later, condition) for later in conditions[i + 1 :])
    ]
    joined = " and ".join(
        f"({condition})" if " or " in condition and len(said) > 1 else condition for condition in said
    )
    return path[-1]._replace(label=": ".join(line.label for line in path), condition=joined)


def _narrows(later: str, earlier: str) -> bool:
    lists = [re.fullmatch(r"(\w+) (?:in|==) ([\[\]\d, ]+)", condition) for condition in (later, earlier)]
    if not (lists[0] and lists[1]) or lists[0][1] != lists[1][1]:
        return False
    return set(re.findall(r"\d+", lists[0][2])) <= set(re.findall(r"\d+", lists[1][2]))


def read_recipes(folder: Path) -> dict[str, TableRecipe]:
    """Return the built-in recipes, and those of the folder: TOML files that have the key ``table``."""
    recipes = {}
    for path in (*sorted(BUILT_IN.glob("*.toml")), *sorted(folder.glob("*.toml"))):
        values = read_toml(path)
        if "table" in values and "method" not in values:
            recipe = build(TableRecipe, values, path.name)
            recipes[recipe.table.upper()] = recipe
    return recipes
