"""Reads a label as a band, in English, French, Dutch, German or Spanish, where its ends are plain."""

import math
import re
import unicodedata
from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from fastpop.arrays import Floats
from fastpop.errors import InputError
from fastpop.tables.readings import as_toml

HOW_TO_WRITE = 'Write "7", "15-44" (both ends included) or "65+".'
MOST_LISTED = 130  # labels in a message: single years of age
LONGEST_LABEL = 200  # characters: no band is longer, and the patterns below would be slow on one that was
THOUSAND = 1000

# Census offices put the variable's name before a label, and the measure after: "Age: 5 to 9; measures: Value".
_VARIABLE = re.compile(r"^[^\d:;(]+(?:\([^)]*\) ?)?: +(?=\S)")
_MEASURE = re.compile(r" *; *measures?: .*$", re.IGNORECASE)
_REMARK = re.compile(r" ?\([^\d()]*\)$")  # as in "Under $10,000 (including loss)"
# Spans of school grades, such as "K-5" and "PK-8", start at kindergarten, which is grade 0, or at the year before it.
_FIRST_GRADE = re.compile(r"^(?P<before>p|t|pre-?)?kg?(?= ?(?:-|to) ?(?:0?[1-9]|1[0-2])$)")
_NUMBER_WORDS = "zero one two three four five six seven eight nine ten eleven twelve".split()
_NUMBER_WORD = re.compile(rf"\b({'|'.join(_NUMBER_WORDS)})\b")
_UNITS = re.compile(
    r"\b((?:cars?|vans?) or vans?|(?:usually resident |usual residents? )?in (?:the )?(?:household|dwelling)|"
    r"aged?|ages|years?|yrs?|old|persons?|people|households?|(?:motor )?vehicles?|cars?|workers?|(?:bed)?rooms?|"
    r"(?:usual )?residents?|child|children|ans?|personnes?|jaar|jarigen?|persoon|personen|jahren?|jahr|anos?|personas?|"
    r"dollars?|euros?|usd|eur|gbp|chf)\b|[$€£¥]"
)
_GROUPED = r"(?<![\d.,])[1-9]\d{{0,2}}(?:[{}]\d{{3}})+(?!\d)"
_THOUSANDS_WITH_POINTS = r"(?<![\d.])[1-9]\d*\.\d(00|99|01)(?!\d)|\.\d{3}\.\d"  # 1.000, 2.499 and 1.500.000
_NUMBER = r"(-?(?:\d+(?:\.\d*)?|\.\d+)k?)"
_FROM = "(?:(?:from|de|von|van) )?"
_TO = r"(?:-|\.\.|_|to|through|a|bis|t/m|tot en met)"
_BELOW = (
    "(?:under|below|less than|younger than|moins de|jonger dan|minder dan|unter|weniger als|menos de|menor(?:es)? de|<)"
)
_AND = "(?:and|or|&|et|ou|en|of|und|oder|y|o)"
_MORE = "(?:over|more|older|above|up|plus|ouder|meer|mehr|alter|mas)"
_LESS = "(?:under|less|fewer|younger|below|moins|jonger|minder|weniger|junger|menos)"
# Each form, with what its numbers are: the only value, the low end, the high end, or the first value beyond it.
_FORMS = [
    (re.compile(_NUMBER), ("only",)),
    (re.compile(rf"{_FROM}{_NUMBER} ?{_TO} ?{_NUMBER}"), ("low", "high")),
    (re.compile(rf"{_FROM}{_NUMBER} ?(?:{_TO}|but|and) ?{_BELOW} ?{_NUMBER}"), ("low", "beyond")),
    (re.compile(rf"{_FROM}{_NUMBER}[ -]?(?:\+|-|plus|ov|over|{_AND}[ -](?:{_MORE}|\+))"), ("low",)),
    (re.compile(rf"(?:>=|≥|ab|vanaf|at least) ?{_NUMBER}"), ("low",)),
    (re.compile(rf"{_BELOW} ?{_NUMBER}"), ("beyond",)),
    (re.compile(rf"(?:<=|≤|- ) ?{_NUMBER}"), ("high",)),
    (re.compile(rf"{_NUMBER} {_AND} {_LESS}"), ("high",)),
]
_END = r"([+-]?(?:inf|[\d.]+(?:e[+-]?\d+)?))"
_INTERVAL = re.compile(rf"([\[(]){_END}, ?{_END}([\])])")  # as pandas.cut writes it


class Wording(NamedTuple):
    """The ends that a label states."""

    low: float
    high: float
    excludes_high: bool
    places: int  # the most digits after a decimal mark
    in_thousands: bool  # its high end is written with a k


def core(label: object) -> str:
    """Return a label without the name of its variable and of its measure."""
    return _VARIABLE.sub("", _MEASURE.sub("", str(label)[:LONGEST_LABEL]), count=1)


def _plain(label: object) -> str:
    """Return a label in digits, without accents, units or thousands separators."""
    text = unicodedata.normalize("NFKD", core(label).lower())
    text = "".join(letter for letter in text if not unicodedata.combining(letter))
    text = _REMARK.sub("", re.sub("[\u2013\u2014\u2212]", "-", text))
    text = _FIRST_GRADE.sub(lambda grade: "-1" if grade["before"] else "0", text)
    text = re.sub(r"(?<!\d)_|_(?!\d)", " ", text)
    text = _NUMBER_WORD.sub(lambda word: str(_NUMBER_WORDS.index(word[0])), text)
    text = re.sub(r"^(?:no(?= )|none$|nil$)", "0", text)
    text = re.sub(r"(?<=[\da-z])-(?=[a-z]{2})", " ", text)  # as in "1-person", whose dash opens no band
    has_thousands = _UNITS.search(text) or re.search(_THOUSANDS_WITH_POINTS, text)
    marks = ", '." if has_thousands else ", '"  # or else 1.125 has decimals
    text = re.sub(_GROUPED.format(marks), lambda number: re.sub(r"\D", "", number[0]), text)
    text = re.sub(r"(?<=\d),(?=\d\d?\b)", ".", text) if not re.fullmatch(r"[\d,]+", text) else text
    return " ".join(_UNITS.sub("", text).split()).rstrip(": ")


@lru_cache(maxsize=4096)
def _read_wording(label: str) -> Wording | None:
    text = _plain(label) if len(label) <= LONGEST_LABEL else ""
    for pattern, roles in _FORMS:
        if match := pattern.fullmatch(text):
            return _wording(dict(zip(roles, match.groups(), strict=True)))
    return None


def _wording(ends: dict[str, str]) -> Wording | None:
    low_text = ends.get("only") or ends.get("low", "-inf")
    high_text = ends.get("only") or ends.get("high") or ends.get("beyond", "inf")
    low, high = (float(text.replace("k", "e3")) for text in (low_text, high_text))
    in_thousands = high_text.endswith("k")
    if in_thousands and not low_text.endswith("k") and abs(low) * THOUSAND <= high:  # "25-49k" has one k for both
        low *= THOUSAND
    elif 0 < low < THOUSAND and low > 1 and high % THOUSAND in (0, 999) and low * THOUSAND < high < 10 * low * THOUSAND:
        low *= THOUSAND  # and so has "$25-49,999"
    places = max(0 if text.endswith("k") else len(text.partition(".")[2]) for text in (low_text, high_text))
    is_empty = low > high or (low == high and "beyond" in ends)
    return None if is_empty else Wording(low, high, "beyond" in ends, places, in_thousands)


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


def read_intervals(labels: Sequence[str]) -> Floats | None:
    """Return (labels, 2) as ``read_interval`` does, for labels that are all intervals, or all bands of decimals.

    "0.50 to 0.99" ends where the next value that could be written begins, at 1.
    """
    intervals = [read_interval(label) for label in labels]
    if all(intervals):
        return np.array(intervals) if intervals else None
    wordings = [wording for label in labels if (wording := _read_wording(label))]
    if len(wordings) < len(labels) or all(map(read_band, labels)) or all(low == high for low, high, *_ in wordings):
        return None
    places = max(wording.places for wording in wordings)
    step = 10.0**-places
    return np.array([(low, high if excludes else round(high + step, places)) for low, high, excludes, *_ in wordings])


def read_band(label: object) -> tuple[float, float] | None:
    """Return a band's least and greatest whole value, or None if the label is not plainly such a band."""
    if interval := read_interval(label):
        first, beyond = np.ceil(interval).tolist()
        return (first, beyond - 1) if first < beyond else None
    wording = _read_wording(str(label))
    if wording is None:
        return None
    low, high = wording.low, wording.high
    if low < high and not wording.excludes_high and round(high % 1, 6) == 0.99:  # as in "$10.00 to $19.99"
        high = float(math.floor(high))
    if not all(math.isinf(end) or end % 1 == 0 for end in (low, high)):
        return None
    return low, high - wording.excludes_high


def band(label: object, where: str) -> tuple[float, float]:
    if ends := read_band(label):
        return ends
    raise InputError(f"{where}: cannot read {str(label)!r} as a band. {HOW_TO_WRITE}")


def read_bands(labels: Sequence[object], where: str) -> Floats:
    """Return (labels, 2): the ends of a table's bands, each read in the light of the band that follows it."""
    ends = [read_band(label) for label in labels]
    if unread := [str(label) for label, found in zip(labels, ends, strict=True) if found is None]:
        shown = ", ".join(map(repr, unread[:MOST_LISTED])) + (", ..." if len(unread) > MOST_LISTED else "")
        raise InputError(f"{where}: cannot read {shown} as bands. {HOW_TO_WRITE} {relabel_hint(labels)}")
    bands = np.array(ends, float).reshape(-1, 2)
    lows = set(bands[:, 0].tolist())
    for label, found in zip(labels, bands, strict=True):
        wording = _read_wording(str(label))
        low, high = found
        if wording and wording.in_thousands and low < high and high + THOUSAND in lows:  # "25-49k" before "50k+"
            found[1] += THOUSAND - 1
        elif low == high < 0 and 1 - low == min(lows - {low}, default=0):  # "-14" before "15-64"
            found[:] = -math.inf, -low
    return bands


def is_terse(label: object) -> bool:
    """Tell whether a band's wording leaves an end to be guessed, as "65 -" and "25-49k" do."""
    return bool(
        re.fullmatch(
            r"[\d.]+k? ?-|- [\d.]+k?|[\d.]*[1-9]0* ?(?:-|to) ?[\d.]+k|([2-9]|\d{2,3}) ?(?:-|to) ?\d+(000|999)",
            _plain(label),
        )
    )


def relabel_hint(labels: Sequence[object]) -> str:
    """Restate the labels at fault so that the bands follow each other. Failing that, leave a place for each."""
    guesses = {str(label): _guess_ends(label) for label in labels}
    restated = _in_sequence(sorted((ends, label) for label, ends in guesses.items() if ends))
    unread = [label for label in guesses if read_band(label) is None and label not in restated]
    rest = ""
    if unread:
        rest = f" If {unread[0]!r} is no band, leave its rows out with where."
    if restated and not unread:
        return f"If these are meant, give the table relabel = {as_toml(restated)}."
    blanks = dict.fromkeys((unread or list(guesses))[:MOST_LISTED], "FROM-TO")
    return f"Fill in the ends, and give the table relabel = {as_toml(restated | blanks)}.{rest}"


def _in_sequence(known: list[tuple[tuple[float, float], str]]) -> dict[str, str]:
    """Return new labels for bands in ascending order, or none if they cannot be made to follow each other."""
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
            return {}
        if (low, high) != read_band(label):
            restated[label] = written(low, high)
        last_high = high
    return restated if len(restated) <= MOST_LISTED else {}


def _is_lone_number(label: str) -> bool:
    """As in "over 64", which starts beyond the band before it."""
    return read_band(label) is None and len(re.findall(r"\d+", _plain(label))) == 1


def _guess_ends(label: object) -> tuple[float, float] | None:
    numbers = [float(digits) for digits in re.findall(r"[\d.]*\d", _plain(label)) if digits.isdecimal()]
    has_decimals = bool(re.search(r"\.\d", _plain(label)))
    return read_band(label) or ((numbers[0], numbers[-1]) if len(numbers) in (1, 2) and not has_decimals else None)


def written(low: float, high: float) -> str:
    """Write a band in its plainest form."""
    if low == -math.inf:
        return f"under {high + 1:.0f}"
    if high == math.inf:
        return f"{low:.0f}+"
    return f"{low:.0f}" if low == high else f"{low:.0f}-{high:.0f}"
