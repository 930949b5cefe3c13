"""The sample: which variables its files have, and how a project reads them."""

import re
from typing import Any

from fastpop.arrays import first_of
from fastpop.errors import InputError
from fastpop.interop.census.downloads import Downloads, read_columns, source_of
from fastpop.interop.pums import dictionary, no_value_marks
from fastpop.tables.expressions.evaluator import Evaluator
from fastpop.tables.expressions.parsing import names_in
from fastpop.tables.table import Table

FEW_COLUMNS = 60  # a file with no more is kept whole
# A five-year file that spans a census has a column for each vintage, with -9 in the other's rows.
PUMA_COLUMNS = ("PUMA", "PUMA20", "PUMA10", "PUMA00")
FIRST_YEAR = 2005  # of the survey. A SERIALNO of 13 signs starts with its year; a shorter one does not
FIRST_SURVEYS = {2020: 2022, 2010: 2012}  # by census, latest first: the first year of the survey to have its PUMAs
PUMS_PAGE = "census.gov/programs-surveys/acs/microdata"


class Pums:
    def __init__(self, downloads: Downloads) -> None:
        self.parts = {"households": downloads.households, "persons": downloads.persons}
        for unit, parts in self.parts.items():
            if not parts:
                record = "housing" if unit == "households" else "person"
                raise InputError(f"There is no PUMS {record} file. Download the state's from {PUMS_PAGE}.")
            if odd := first_of([part for part in parts if set(part.header) != set(parts[0].header)]):
                raise InputError(f"{parts[0].name} and {odd.name} are PUMS files with different columns. Keep one.")
        self.knowledge = dictionary()
        self.used: set[str] = set()
        self.derived: dict[str, dict[str, str]] = {}
        self.state = self.required("STATE")
        self.puma_columns = list(filter(None, map(self.parts["households"][0].find, PUMA_COLUMNS)))
        if not self.puma_columns:
            self.required("PUMA")
        kind = self.parts["households"][0].find("TYPEHUGQ", *self.knowledge["earlier_names"]["TYPEHUGQ"])
        codes = read_columns(
            self.parts["households"], ["SERIALNO", self.state, *self.puma_columns, *filter(None, [kind])]
        )
        self.has_quarters = kind is not None and bool((codes.numbers(kind) > 1).any())
        if codes.column("SERIALNO").duplicated().any():
            raise InputError(f"{codes.name} have the same households. Keep one copy, or one survey.")
        self.pumas = {column: self._pumas(codes, column) for column in self.puma_columns}
        years = Evaluator(codes).column("SERIALNO[:4] if len(SERIALNO) == 13 else None", "SERIALNO").dropna().unique()
        self.last_year = max((int(year) for year in years if year.isdigit() and int(year) >= FIRST_YEAR), default=None)

    def vintage(self, column: str) -> int | None:
        """Return the census whose PUMAs a column has. Some states kept their codes for other areas."""
        if column.upper() != "PUMA":
            return 2000 + int(column[-2:])
        return next((census for census, first in FIRST_SURVEYS.items() if (self.last_year or 0) >= first), None)

    def _pumas(self, codes: Table, column: str) -> set[str]:
        geoids = Evaluator(codes).column(f"zfill({self.state}, 2) + zfill({column}, 5)", "PUMA")
        return {geoid for geoid in geoids.dropna().unique() if geoid.isdigit()}

    def spelling(self, name: str) -> str | None:
        names = [name, *self.knowledge["earlier_names"].get(name, ())]
        return next(filter(None, (parts[0].find(*names) for parts in self.parts.values())), None)

    def required(self, name: str) -> str:
        names = [name, *self.knowledge["earlier_names"].get(name, ())]
        if column := self.parts["households"][0].find(*names):
            return column
        raise InputError(f"{self.parts['households'][0].name} has no column {' or '.join(names)}, which init needs.")

    def _form(self, variable: str) -> dict[str, str] | None:
        forms = self.knowledge["variables"].get(variable, ())
        return next((form for form in forms if not self.lacking(form["expression"])), None)

    def lacking(self, expression: str) -> set[str]:
        """Return the PUMS variables that an expression needs, and the sample has not."""
        lacking = set()
        for name in names_in(expression):
            if name in self.knowledge["variables"] and not self._form(name):
                lacking |= self.lacking(self.knowledge["variables"][name][-1]["expression"])
            elif name not in self.knowledge["variables"] and not self.spelling(name):
                lacking.add(name)
        return lacking

    def use(self, expression: str) -> str:
        """Return an expression in the sample's own names, and note what it needs."""
        for name in sorted(names_in(expression)):
            if form := self._form(name):
                self.derived[name] = form | {"expression": self.use(form["expression"])}
            elif spelt := self.spelling(name):
                self.used.add(spelt)
                expression = re.sub(rf"\b{re.escape(name)}\b", spelt, expression)
        return expression

    def source(self, unit: str) -> dict[str, Any]:
        """Call this last, when all that is used is known."""
        first = self.parts[unit][0]
        source = source_of(self.parts[unit])
        if len(first.header) > FEW_COLUMNS:
            kept = {*map(first.find, ["SERIALNO", *self.used, *self.knowledge["usual"][unit]])}
            source["keep"] = [name for name in first.header if name in kept]
        if marks := no_value_marks(source.get("keep", first.header)):
            source["missing"] = marks
        return source
