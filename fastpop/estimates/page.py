"""An estimate as a page: its map, and the start of its table."""

from collections.abc import Mapping, Sequence

import msgspec
import numpy as np
import pandas as pd

from fastpop.errors import number
from fastpop.report.maps import BLUES, ORANGES, choropleth
from fastpop.report.outlines import Outlines
from fastpop.report.rendering import render

SHOWN_ROWS = 500  # the file beside the page has them all


def estimate_page(
    title: str,
    table: pd.DataFrame,
    notes: Sequence[str],
    is_share: bool,
    outlines: Outlines | None,
    row_of: Mapping[str, int],
) -> str:
    """``row_of`` has the table's row for each zone of the outlines that has one."""
    maps = []
    if outlines is not None:
        rows = [row_of.get(zone, -1) for zone in outlines.zones]
        drawn = {"Estimate": (table["estimate"], BLUES)}
        if "low" in table:
            drawn["Width of its range"] = table["high"] - table["low"], ORANGES
        for name, (figures, colours) in drawn.items():
            values = np.append(figures.to_numpy(np.float64), np.nan)[rows] * (100 if is_share else 1)
            maps.append((f"{name}, in percent" if is_share else name, choropleth(outlines, values, colours)))
    shown = table.head(SHOWN_ROWS)
    return render(
        "estimate.html",
        title=title,
        notes=list(notes),
        outlines=outlines and msgspec.structs.asdict(outlines),
        maps=maps,
        table=[
            list(map(str, table.columns)),
            *([_cell(value) for value in row] for row in shown.itertuples(index=False)),
        ],
        more=len(table) - len(shown),
    )


def _cell(value: object) -> str:
    if isinstance(value, float):
        return "" if np.isnan(value) else number(value)
    return "" if value is None or value is pd.NA else str(value)
