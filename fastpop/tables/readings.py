"""How each table was read, with every guess and doubt on the way.

A *guess* is a reading that changes a figure and that the user did not state. It takes two independent signs. One sign
is a *doubt*, which stops the run with the key for each answer. ``docs/input-files.md`` has the rules.
"""

import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from fastpop.errors import Finding, Kind, number

LEFT_OUT = "left out as totals: "
MOST_LISTED = 200  # labels in a key that only confirms a guess
MOST_NAMED = 5  # labels in a sentence
MOST_BANDS_SHOWN = 12  # of a column; the others are single years, as a rule


@dataclass(repr=False)
class Reading:
    """How one table was read for one use.

    Attributes
    ----------
    table, use : the table's name, and the key or control that it was given for.
    rows : the rows that were used.
    left_out : the number of rows that were left out, by reason.
    totals : the labels that were taken for totals.
    added : the columns over which rows were added together.
    merged : the columns in which ``relabel`` made several labels one.
    bands : by column and label, the values that each band was taken to hold.
    encoding, decimal : those of a text file, if it has letters beyond ASCII, or a decimal mark.
    total : the sum of the table's counts, or of a sample's weights.
    rehomed : the columns that a borrowed row takes from the zone that it lives in.
    roles : what each column was asked for as: a count, a weight, an amount, a label, and so on.
    true_values : the columns whose ``missing`` is stated, or None for all.
    labels : what a second header calls each column.
    guesses : each guess and doubt, with the keys that settle it.
    """

    table: str = ""
    use: str = ""
    rows: int = 0
    left_out: dict[str, int] = field(default_factory=dict)
    totals: list[str] = field(default_factory=list)
    added: list[str] = field(default_factory=list)
    merged: list[str] = field(default_factory=list)
    bands: dict[str, dict[str, str]] = field(default_factory=dict)
    decimal: str | None = None
    total: float | None = None
    guesses: list[Finding] = field(default_factory=list)
    rehomed: list[str] = field(default_factory=list)
    labels: dict[str, str] = field(default_factory=dict)
    encoding: str | None = None
    roles: dict[str, str] = field(default_factory=dict)
    true_values: list[str] | None = field(default_factory=list)

    def guess(self, what: str, keys: str, otherwise: str = "") -> None:
        """Record what was done on two signs, with the ``keys`` that confirm it and those that overrule it."""
        overruling = f" To overrule it, give it {otherwise}." if otherwise else ""
        self._record("guess", what, f"To confirm it, give the table {keys}.{overruling}")

    def guess_totals(self, labels: Sequence[str], described: str) -> None:
        """A table has one guess on all its totals, since the key that confirms it must list them all."""
        opening = f"{self.table}: {LEFT_OUT}"
        earlier = [guess for guess in self.guesses if guess.problem.startswith(opening)]
        self.guesses = [guess for guess in self.guesses if guess not in earlier]
        self.totals += labels
        every = [*(guess.problem.removeprefix(opening) for guess in earlier), described]
        self.guess(
            LEFT_OUT + ", and ".join(every),
            totals_key(self.totals) if len(self.totals) <= MOST_LISTED else "all of them as totals",
            "totals = []",
        )

    def doubt(self, what: str, answers: Mapping[str, str]) -> None:
        """Record what one sign suggests. ``answers`` has, for each way that it may be, what the user should write."""
        self._record("doubt", what, " ".join(f"If {case}, {keys}." for case, keys in answers.items()))

    def leave_out(self, rows: int, reason: str) -> None:
        if rows:
            self.left_out[reason] = self.left_out.get(reason, 0) + int(rows)

    def _record(self, kind: Kind, what: str, advice: str) -> None:
        finding = Finding("error" if kind == "doubt" else "warning", f"{self.table}: {what}", advice, kind=kind)
        if finding not in self.guesses:
            self.guesses.append(finding)

    def facts(self) -> list[str]:
        """Return, in sentences, all but the rows, the total and the guesses."""
        facts = [f"Left out: {rows:,} {'row' if rows == 1 else 'rows'} {why}." for why, rows in self.left_out.items()]
        if self.added:
            facts.append(f"Added together: rows that differ in {' or '.join(self.added)}.")
        if self.merged:
            facts.append(f"Made one by relabel: some labels of {' and '.join(self.merged)}.")
        if self.rehomed:
            facts.append(
                f"The same throughout a zone, and so taken from there by a borrowed row: {named(self.rehomed)}."
            )
        for column, bands in self.bands.items():
            ends = [f"{label!r} is {held}" for label, held in bands.items() if label != held]
            if len(ends) > MOST_BANDS_SHOWN:
                ends[MOST_BANDS_SHOWN - 2 : -2] = ["and so on"]
            facts += [f"Bands of {column}: {'; '.join(ends)}."] if ends else []
        if self.encoding:
            facts.append(f"The encoding is {self.encoding}.")
        if self.decimal:
            facts.append(f"The decimal mark is a {'point' if self.decimal == '.' else 'comma'}.")
        return facts

    def __repr__(self) -> str:
        total = "" if self.total is None else f", which add up to {number(self.total)}"
        opening = f"{self.table}, as {self.use}: {self.rows:,} rows{total}."
        return " ".join([opening, *self.facts(), *map(str, self.guesses)])


def as_toml(value: object) -> str:
    """Write text, a list or a mapping as a project file has it, ready to be pasted."""
    if isinstance(value, Mapping):
        return "{ " + ", ".join(f"{as_toml(str(key))} = {as_toml(item)}" for key, item in value.items()) + " }"
    return json.dumps(value, ensure_ascii=False).replace("\x7f", "\\u007f")


def totals_key(labels: Sequence[str]) -> str:
    return f"totals = {as_toml(list(dict.fromkeys(labels)))}"


def named(labels: Sequence[object]) -> str:
    """Write some labels in a sentence."""
    shown = [repr(str(label)) for label in labels[:MOST_NAMED]]
    if len(labels) > MOST_NAMED:
        shown.append(f"{len(labels) - MOST_NAMED:,} more")
    return " and ".join(filter(None, [", ".join(shown[:-1]), shown[-1]]))
