"""Which columns become attributes, and the values of those that MATSim reads itself."""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from fastpop.arrays import Floats
from fastpop.errors import Findings, InputError, nearest
from fastpop.interop.exports.matsim.markup import plain
from fastpop.methods.schedule.diaries import ADULT
from fastpop.methods.schedule.places import OF_A_RESPONDENT
from fastpop.output.formats import as_well_known_text
from fastpop.population.roster import Chunk, Roster
from fastpop.tables.columns import parse_numbers
from fastpop.tables.geography.coordinates import WHOLE_ADDRESSES, coordinate_columns
from fastpop.tables.table import fold

Columns = dict[str, pa.Array | pa.ChunkedArray]
YES, NO = ("yes", "y", "true", "1"), ("no", "n", "false", "0")
EMPLOYED = 1, 2, 4, 5  # of the PUMS's ESR: at work or with a job, as a civilian or in the armed forces


def _worded(meanings: dict[object, tuple[str, ...]], values: pa.Array) -> pa.Array:
    words = pc.utf8_lower(pc.utf8_trim_whitespace(values.cast(pa.string())))
    known = {word: meaning for meaning, its_words in meanings.items() for word in its_words}
    found = pc.index_in(words, pa.array(known))
    if found.null_count > words.null_count:
        raise ValueError(f"it has {words.filter(found.is_null()).drop_null()[0].as_py()!r}")
    return pa.array(known.values()).take(found)


def _years(values: pa.Array) -> pa.Array:
    numbers = values.cast(pa.float64(), safe=False)
    return pc.floor(pc.if_else(pc.is_nan(numbers), None, numbers)).cast(pa.int32())


def _reserved(values: pa.Array) -> pa.Array:
    raise ValueError("it keeps its own objects there")


# What MATSim's PersonUtils and VehicleUtils expect. Each raises a ValueError if the values mean nothing there.
CONVERSIONS: dict[str, Callable[[pa.Array], pa.Array]] = {
    "age": _years,
    "sex": partial(_worded, {"m": ("m", "male", "man", "1"), "f": ("f", "female", "woman", "2")}),
    "employed": partial(_worded, {True: YES, False: NO}),
    "hasLicense": partial(_worded, {"yes": YES, "no": NO}),
    "carAvail": partial(_worded, {"always": ("always", *YES), "sometimes": ("sometimes",), "never": ("never", *NO)}),
    "income": lambda values: values.cast(pa.float64(), safe=False),
    "marginalUtilityOfMoney": lambda values: values.cast(pa.float64(), safe=False),
    "subpopulation": lambda values: values.cast(pa.string()),
    **dict.fromkeys(["vehicles", "vehicleTypes", "modeConstants", "modeTasteVariations"], _reserved),
}
# The attributes that every person gets, each from the first of these columns that there is, in any letter case.
USUAL_COLUMNS = {
    "age": ["age", "AGEP"],
    "sex": ["sex"],
    "employed": ["employed"],
    "hasLicense": ["hasLicense"],
    "carAvail": ["carAvail"],
}


class Attributes:
    """All is settled before any is written, so that an attribute has one name and class throughout."""

    def __init__(self, roster: Roster, chosen: Sequence[str] | None, findings: Findings) -> None:
        self.roster = roster
        every = [name for names in roster.columns.values() for name in names]
        for name in chosen or ():
            if not any(roster.find(unit, name) for unit in roster.tables):
                raise InputError(f"attributes names {name!r}, which is no column. {nearest(name, every)}")
        self.written = {unit: self._written(unit, chosen) for unit in roster.tables}
        self.converted: dict[str, str] = {}  # the persons' column that gives each of MATSim's own attributes
        self.renamed: dict[str, str] = {}
        for name in CONVERSIONS:
            is_written = name in self.written.get("persons", [])
            column = next(
                filter(None, (roster.find("persons", each) for each in USUAL_COLUMNS.get(name, [name] * is_written))),
                None,
            )
            if column and (fault := self._fault(name, column)) is None:
                self.converted[name] = column
            elif column and (is_written or name in USUAL_COLUMNS):
                self.renamed[name] = f"source_{name}"
                outcome = f"it is written as source_{name}" if is_written else f"it gets no {name}"
                findings.warn(f"MATSim cannot take the column {column} for {name} ({fault}), so {outcome}")
        self.status = None if roster.find("persons", "employed") else roster.find("persons", "ESR")
        self.vehicles = roster.find("households", "VEH") if roster.is_linked else None

    def _written(self, unit: str, chosen: Sequence[str] | None) -> list[str]:
        """A respondent's own address is never among them."""
        roster = self.roster
        columns = roster.columns[unit]
        places = [*coordinate_columns(columns), *roster.geometries, *(OF_A_RESPONDENT + end for end in WHOLE_ADDRESSES)]
        left_out = {name for name in columns if name.startswith(OF_A_RESPONDENT) and fold(name) in map(fold, places)}
        left_out.add(str(roster.person_id if unit == "persons" else roster.household_ids.get(unit)))
        named = columns if chosen is None else [roster.find(unit, name) for name in chosen]
        return [name for name in columns if name in named and name not in left_out]

    def _fault(self, name: str, column: str) -> str | None:
        try:
            for values in self.roster.column("persons", column):
                CONVERSIONS[name](plain(values))
        except (ValueError, pa.ArrowException) as error:
            return str(error)
        return None

    def read(self) -> dict[str, list[str]]:
        further = {"persons": [*self.converted.values(), self.status], "households": [self.vehicles]}
        return {unit: [*names, *filter(None, further[unit])] for unit, names in self.written.items()}

    def _as_they_are(self, table: pa.Table, unit: str) -> Columns:
        table = as_well_known_text(table.select(self.written[unit]), self.roster.geometries)
        return dict(zip(table.column_names, table.columns, strict=True))

    def of_households(self, chunk: Chunk) -> Columns:
        return self._as_they_are(chunk.households, "households")

    def of_persons(self, chunk: Chunk) -> Columns:
        if not len(chunk.persons):
            return {}
        own = {name: CONVERSIONS[name](plain(chunk.persons[column])) for name, column in self.converted.items()}
        if self.status:
            own["employed"] = pa.array(np.isin(_numbers(chunk.persons[self.status]), EMPLOYED))
        if self.vehicles and len(chunk.households) and "age" in own:
            own |= _from_vehicles(chunk, _numbers(chunk.households[self.vehicles]), own)
        columns = self._as_they_are(chunk.persons, "persons")
        return {self.renamed.get(name, name): values for name, values in columns.items()} | own


def _numbers(column: pa.ChunkedArray) -> Floats:
    return parse_numbers(column.to_pandas())


def _from_vehicles(chunk: Chunk, vehicles: Floats, own: Columns) -> Columns:
    """The PUMS does not ask for a licence, so all who are old enough have one. Group quarters have no vehicles."""
    licence = own.get("hasLicense", pc.if_else(pc.greater_equal(own["age"], ADULT), "yes", "no"))
    may_drive = np.asarray(pc.equal(licence, "yes").fill_null(False))
    drivers = np.bincount(chunk.household_of, may_drive)[chunk.household_of]
    cars = vehicles[chunk.household_of]
    level = (may_drive & (cars > 0)) * (1 + (cars >= drivers))
    return {
        "hasLicense": licence,
        "carAvail": own.get("carAvail", pa.array(["never", "sometimes", "always"]).take(level)),
    }
