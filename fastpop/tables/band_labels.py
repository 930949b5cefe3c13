"""Reads a label as a band, in English, French, Dutch, German or Spanish, where its ends are plain."""

import json
import math
import re
import unicodedata
from collections.abc import Callable, Mapping, Sequence

import numpy as np

from fastpop.arrays import Floats
from fastpop.errors import InputError

HOW_TO_WRITE = 'Write "7", "15-44" (both ends included) or "65+".'
MOST_LISTED = 130  # labels in a message: single years of age

_WHOLE = r"(-?\d+)(?:\.(?:0*|99))?"
_UNITS = re.compile(
    r"\b(aged?|ages|years?|yrs?|old|persons?|people|household|vehicles?|cars?|workers?|rooms?|"
    r"ans?|personnes?|jaar|jarigen?|persoon|personen|jahren?|jahr|anos?|personas?|"
    r"dollars?|euros?|usd|eur|gbp|chf)\b|[$€£¥]"
)
_GROUPED = r"(?<![\d.,])[1-9]\d{{0,2}}(?:[{}]\d{{3}})+(?!\d)"
_FROM = "(?:(?:from|de|von|van) )?"
_TO = r"(?:-|\u2013|\u2014|\.\.|to|through|a|bis|t/m|tot en met)"
_BELOW = (
    "(?:under|below|less than|younger than|moins de|jonger dan|minder dan|unter|weniger als|menos de|menor(?:es)? de|<)"
)
_AND = "(?:and|or|&|et|ou|en|of|und|oder|y|o)"
_MORE = "(?:over|more|older|above|up|plus|ouder|meer|mehr|alter|mas)"
_LESS = "(?:under|less|fewer|younger|below|moins|jonger|minder|weniger|junger|menos)"
_FORMS: list[tuple[re.Pattern[str], Callable[..., tuple[float, float]]]] = [
    (re.compile(_WHOLE), lambda n: (n, n)),
    (re.compile(rf"{_FROM}{_WHOLE} ?{_TO} ?{_WHOLE}"), lambda low, high: (low, high)),
    (re.compile(rf"{_FROM}{_WHOLE} ?(?:{_TO}|but|and) ?{_BELOW} ?{_WHOLE}"), lambda low, end: (low, end - 1)),
    (re.compile(r"(\d+)_(\d+)"), lambda low, high: (low, high)),
    (re.compile(rf"{_FROM}{_WHOLE}[ _-]?(?:\+|plus|{_AND}[ _-](?:{_MORE}|\+))"), lambda low: (low, math.inf)),
    (re.compile(rf"(?:>=|≥|ab|vanaf|at least) ?{_WHOLE}"), lambda low: (low, math.inf)),
    (re.compile(rf"{_BELOW}[ _]?{_WHOLE}"), lambda end: (-math.inf, end - 1)),
    (re.compile(rf"(?:<=|≤) ?{_WHOLE}"), lambda high: (-math.inf, high)),
    (re.compile(rf"{_WHOLE} {_AND} {_LESS}"), lambda high: (-math.inf, high)),
]
_END = r"([+-]?(?:inf|[\d.]+(?:e[+-]?\d+)?))"


_INTERVAL = re.compile(rf"([\[(]){_END}, ?{_END}([\])])")  # as pandas.cut writes it


def read_interval(label: object) -> tuple[float, float] | None:
    """Return the least value of an interval such as "(0, 40]", and the least beyond it."""
    match = _INTERVAL.fullmatch(str(label))
    if match is None:
        return None
    try:
        low = float(match[2])
        high = float(match[3])
    except ValueError:
        return None
    if match[1] == "(" and math.isfinite(low):
        low = math.nextafter(low, math.inf)
    return low, math.nextafter(high, math.inf) if match[4] == "]" else high


def _plain(label: object) -> str:
    """Return a label without accents, units or thousands separators."""
    text = "".join(own for own in unicodedata.normalize("NFKD", str(label).lower()) if not unicodedata.combining(own))
    marks = ", '." if _UNITS.search(text) else ", '"  # without a unit, 1.000 is one
    text = re.sub(_GROUPED.format(marks), lambda number: re.sub(r"\D", "", number[0]), text)
    text = re.sub(r"(?<![\d.])(\d+)k\b", r"\g<1>000", text)
    return " ".join(_UNITS.sub("", text).split()).rstrip("-: ")


def read_band(label: object) -> tuple[float, float] | None:
    """Return a band's least and greatest value, or None if the label is not plainly a band."""
    if interval := read_interval(label):
        first, beyond = np.ceil(interval).tolist()
        return (first, beyond - 1) if first < beyond else None
    text = _plain(label)
    for pattern, ends in _FORMS:
        if match := pattern.fullmatch(text):
            low, high = ends(*map(float, match.groups()))
            return (low, high) if low <= high else None
    return None


def band(label: object, where: str) -> tuple[float, float]:
    if ends := read_band(label):
        return ends
    raise InputError(f"{where}: cannot read {str(label)!r} as a band. {HOW_TO_WRITE}")


def read_bands(labels: Sequence[object], where: str) -> Floats:
    """Return (labels, 2): the ends of a table's bands."""
    ends = [read_band(label) for label in labels]
    if unread := [str(label) for label, own in zip(labels, ends, strict=True) if own is None]:
        shown = ", ".join(map(repr, unread[:MOST_LISTED])) + (", ..." if len(unread) > MOST_LISTED else "")
        raise InputError(f"{where}: cannot read {shown} as bands. {HOW_TO_WRITE} {relabel_hint(labels)}".rstrip())
    return np.array(ends, float).reshape(-1, 2)


def relabel_hint(labels: Sequence[object]) -> str:
    """Restate the labels at fault so that the bands follow each other. Return nothing unless that works."""
    guesses = {str(label): _guess_ends(label) for label in labels}
    known = sorted((ends, label) for label, ends in guesses.items() if ends)
    restated = {}
    last_high = -math.inf
    for i, ((low, high), label) in enumerate(known):
        following = known[i + 1][0][0] if i + 1 < len(known) else math.inf
        is_unread = read_band(label) is None
        if is_unread and low == high:  # one number: the end of the first band, or the start of the last
            low, high = (-math.inf, high) if i == 0 else (max(low, last_high + 1), math.inf)
        starts_next = high == following < math.inf and not _is_lone_number(known[i + 1][1])
        if starts_next or (high < math.inf and " tot " in _plain(label) and is_unread):
            high -= 1
        if not last_high < low <= high and i > 0:
            return ""
        if (low, high) != read_band(label):
            restated[label] = _written(low, high)
        last_high = high
    if not restated or len(restated) > MOST_LISTED:
        return ""
    rest = " A label that is no band can be left out with where." if len(known) < len(guesses) else ""
    return f"If these are meant, give the table {as_relabel(restated)}.{rest}"


def _is_lone_number(label: str) -> bool:
    """As in "over 64", which starts beyond the band before it."""
    return read_band(label) is None and len(re.findall(r"\d+", _plain(label))) == 1


def _guess_ends(label: object) -> tuple[float, float] | None:
    numbers = [float(own) for own in re.findall(r"\d+", _plain(label))]
    return read_band(label) or ((numbers[0], numbers[-1]) if len(numbers) in (1, 2) else None)


def _written(low: float, high: float) -> str:
    if low == -math.inf:
        return f"under {high + 1:.0f}"
    return f"{low:.0f}+" if high == math.inf else f"{low:.0f}-{high:.0f}"


def as_relabel(restated: Mapping[str, str]) -> str:
    pairs = (" = ".join(json.dumps(text, ensure_ascii=False) for text in pair) for pair in restated.items())
    return f"relabel = {{ {', '.join(pairs)} }}"
