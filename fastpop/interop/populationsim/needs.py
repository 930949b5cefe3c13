"""The columns of a sample that a project can need. A sample has hundreds, of which a project names a few dozen."""

import re
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from fastpop.errors import Findings
from fastpop.interop.populationsim.controls import read_spec, spec_column
from fastpop.interop.populationsim.outputs import is_asked
from fastpop.interop.populationsim.settings import Settings
from fastpop.report.demography import is_pictured
from fastpop.tables.table import fold

WORD = re.compile(r"\w+")


def needed_columns(settings: Settings, entries: Mapping[str, Any], controls: Path) -> dict[str, Callable[[str], bool]]:
    """Return a test of the headers for each table of the sample that no output file copies whole.

    A header is needed if it is a word of the settings or of a control's expression, or if the report may picture it.
    One that is not a single word is always read, since it can be quoted in several ways.
    """
    if not (settings.output_synthetic_population or settings.NO_INTEGERIZATION_EVER):
        return {}
    expressions = spec_column(read_spec(controls, Findings()), "expression")
    words = set(WORD.findall(fold(" ".join([str(settings), str(entries), *expressions]))))

    def is_needed(header: str) -> bool:
        return fold(header) in words or is_pictured(header) or not WORD.fullmatch(fold(header))

    return {unit: is_needed for unit in ("households", "persons") if not is_asked(settings, unit)}
