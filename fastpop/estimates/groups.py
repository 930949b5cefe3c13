"""The groups that have a row though nobody is in them: empty zones, and each zone's empty categories."""

from collections.abc import Iterable, Iterator

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from fastpop.population.pieces import Piece
from fastpop.tables.labels.encoding import Labels
from fastpop.tables.output import to_frame

MOST_CATEGORIES = 1000  # beside the zones. With more, the keys list individuals, and only those that occur have a row


def every_group(fit: Iterable[Piece], sums: pa.Table, keys: list[str], zone: str | None) -> pd.DataFrame:
    """Cross the zones with the combinations of the other keys. The ``sums`` are by the finest ``zone`` too."""
    if zone is None or not keys:
        return pd.DataFrame()

    def distinct(columns: list[str]) -> pa.Table:
        return sums.group_by(list(dict.fromkeys(columns)), use_threads=False).aggregate([])

    zones = len(distinct([zone]))
    zonal = [key for key in keys if len(distinct([zone, key])) == zones]
    others = [key for key in keys if key not in zonal]
    if not zonal or (others and len(distinct(others)) > MOST_CATEGORIES):
        return pd.DataFrame()
    places = distinct(zonal)
    if len(zonal) == 1:
        places = pa.table({zonal[0]: pa.chunked_array([*places[0].chunks, *_empty_zones(fit, zonal[0], places[0])])})
    return to_frame(places).merge(to_frame(distinct(others)), how="cross") if others else to_frame(places)


def _empty_zones(fit: Iterable[Piece], level: str, filled: pa.ChunkedArray) -> Iterator[pa.Array]:
    """Only the fit lists them, and as text."""
    known = Labels(filled.combine_chunks())
    listed = []
    for piece in (piece for piece in fit if {"level", "zone"} <= set(piece.column_names)):
        is_at_level = pc.equal(piece["level"].cast(pa.string()), level)
        if pc.any(is_at_level).as_py():
            listed.append(pc.unique(piece["zone"].filter(is_at_level).cast(pa.string())))
    zones = Labels(pc.unique(pa.chunked_array(listed, pa.string())))
    yield zones.text.filter(pa.array(known.find(zones) < 0)).cast(filled.type)
