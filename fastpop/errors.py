"""What fastpop raises, warns of and finds wrong with its inputs."""

import difflib
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from numbers import Integral, Real
from typing import Any, Literal

Severity = Literal["error", "warning"]
Kind = Literal["fault", "guess", "doubt"]
SHOWN_LABELS = 12  # of a column, in a message: enough to show how they are spelt
SHOWN_CASES = 5  # in a message, which says how many more there are


@dataclass(frozen=True)
class Finding:
    """One kind of fault, however often it occurs.

    Attributes
    ----------
    severity : "error" stops a run; "warning" does not.
    problem, advice : what is wrong, and what to do.
    count : how many zones, rows or labels have the fault.
    size : the households or persons at stake, by which findings are ranked.
    cases : the worst cases, each as (size, description).
    kind : "guess" for a reading of a table that the user did not state, and "doubt" for one that stops the run.
    cause : that of the misses which it will lead to, as the fit table has it.
    """

    severity: Severity
    problem: str
    advice: str = ""
    count: int = 1
    size: float = 0.0
    cases: tuple[tuple[float, str], ...] = ()
    kind: Kind = "fault"
    cause: str = ""

    def __str__(self) -> str:
        text = self.problem
        if self.cases:
            more = self.count - len(self.cases)
            text += ": " + "; ".join(case for _, case in self.cases) + (f"; and {more:,} more" if more > 0 else "")
        return f"{text.rstrip('.')}. {self.advice}".rstrip() if self.advice or self.cases else text


class InputError(ValueError):
    """Input that fastpop cannot use. The message names the cause and says what to do."""

    def __init__(self, message: str, findings: Sequence[Finding] = ()) -> None:
        super().__init__(message)
        self.findings = list(findings) or [Finding("error", message)]
        self.readings: Sequence[Any] = ()  # how the tables were read, if only doubts stop the run

    def __reduce__(self) -> tuple[type, tuple[str, list[Finding]]]:
        return type(self), (str(self), self.findings)


class FastpopWarning(UserWarning):
    """Something that a run could not meet, or had to assume."""


class Findings:
    """Collects findings. Those with the same problem become one, which keeps the worst cases."""

    def __init__(self, findings: Iterable[Finding] = ()) -> None:
        self._by_problem: dict[str, Finding] = {}
        self.extend(findings)

    def __iter__(self) -> Iterator[Finding]:
        return iter(sorted(self._by_problem.values(), key=_worst_first))

    def extend(self, findings: Iterable[Finding]) -> None:
        for new in findings:
            old = self._by_problem.setdefault(new.problem, new)
            if old is not new and new.cases and (new.cases, new.count) != (old.cases, old.count):
                cases = tuple(sorted(dict.fromkeys(old.cases + new.cases), key=lambda case: -case[0])[:SHOWN_CASES])
                merged = replace(old, count=old.count + new.count, size=old.size + new.size, cases=cases)
                self._by_problem[new.problem] = merged

    def warn(self, problem: str, advice: str = "", size: float = 0.0) -> None:
        self.extend([Finding("warning", problem, advice, size=float(size))])

    def refuse(self, problem: str, advice: str) -> None:
        self.extend([Finding("error", problem, advice)])

    def warn_each(self, problem: str, advice: str, sizes: Any, describe: Callable[[int], str], cause: str = "") -> None:
        """Warn of every position at which the array ``sizes`` is not zero."""
        self.extend(replace(found, cause=cause) for found in _grouped("warning", problem, advice, sizes, describe))

    @contextmanager
    def catching(self) -> Iterator[None]:
        """Record an InputError and go on, so that independent faults are all listed at once."""
        try:
            yield
        except InputError as error:
            self.extend(error.findings)

    def raise_errors(self) -> None:
        if errors := [str(finding) for finding in self if finding.severity == "error"]:
            raise InputError("\n".join(errors), list(self))


def _worst_first(finding: Finding) -> tuple[bool, bool, float]:
    return finding.severity != "error", finding.kind != "doubt", -finding.size


def _grouped(
    severity: Severity, problem: str, advice: str, sizes: Any, describe: Callable[[int], str]
) -> list[Finding]:
    (where,) = sizes.nonzero()
    if not len(where):
        return []
    found = abs(sizes[where].astype(float))
    cases = tuple((float(found[i]), describe(int(where[i]))) for i in (-found).argsort(kind="stable")[:SHOWN_CASES])
    return [Finding(severity, problem, advice, len(where), float(found.sum()), cases)]


def refuse_each(problem: str, advice: str, faults: Any, describe: Callable[[int], str]) -> None:
    """Raise an InputError that describes the positions at which the array ``faults`` is not zero, if any."""
    if found := _grouped("error", problem, advice, faults, describe):
        raise InputError(str(found[0]), found)


def nearest(name: object, valid: Iterable[object]) -> str:
    """Return a sentence that offers the valid name closest to ``name``, or else lists some."""
    names = {str(v).casefold(): str(v) for v in valid}
    if close := difflib.get_close_matches(str(name).casefold(), names, n=1, cutoff=0.5):
        return f"Did you mean {names[close[0]]!r}?"
    listed = [repr(v) for v in names.values()]
    return f"Choose from {', '.join(listed[:15])}{', ...' if len(listed) > 15 else ''}." if listed else ""


def require_choice(key: str, value: object, valid: Iterable[object]) -> None:
    choices = list(valid)
    if not isinstance(value, str | Real | None) or value not in choices:
        raise InputError(f"{key} cannot be {value!r}. {nearest(value, choices)}")


def require_between(low: float, high: float, **options: Any) -> None:
    """Whole ends ask for whole numbers. None is allowed."""
    kind, name = (Integral, "whole number") if isinstance(low, int) else (Real, "number")
    for key, value in options.items():
        if value is not None and not (isinstance(value, kind) and low <= value <= high):  # type: ignore[operator]
            raise InputError(f"{key} must be a {name} from {number(low)} to {number(high)}, not {value!r}.")


def number(value: float) -> str:
    """Write a count as people do: 1,234, 1,234.5 or 0.00012."""
    if 1e-9 < abs(value) < 0.1:
        return f"{value:.{1 - math.floor(math.log10(abs(value)))}f}".rstrip("0")
    return f"{value:,.3f}".rstrip("0").rstrip(".")
