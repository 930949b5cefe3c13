"""JSON records: a list of objects, or one object to a line."""

import re
from typing import Any

import msgspec
import pandas as pd

from fastpop.errors import InputError
from fastpop.tables.arguments.keys import as_utf8
from fastpop.tables.files.features import Features, read_geojson

JSON_OBJECTS = re.compile(rb'(\xef\xbb\xbf)?\s*(\[\s*)?\{\s*"[^\n]*"\s*:')
FORMS = "JSON is read as a list of objects, as one object to a line, as a list of rows, or as GeoJSON."


def read_json(content: bytes, name: str) -> pd.DataFrame | Features:
    text = as_utf8(content, name)
    if re.search(r'"type"\s*:\s*"FeatureCollection"', text):
        features = read_geojson(text, name)
        return features._replace(properties=_typed(features.properties))
    try:
        records = _records(text)
    except (msgspec.MsgspecError, RecursionError) as error:
        raise InputError(f"Cannot read {name} ({error}). {FORMS}") from None
    if len(records) == 1 and any(isinstance(value, list | dict) for value in records[0].values()):
        lists = [value for value in records[0].values() if value and isinstance(value, list)]
        if len(lists) != 1 or not all(isinstance(record, dict) for record in lists[0]):
            raise InputError(f"{name} is one object, with no single list of records in it. {FORMS}")
        records = lists[0]
    return _typed(pd.DataFrame(records, dtype=object))


def _records(text: str) -> list[dict[str, Any]]:
    if text.lstrip().startswith("["):
        return msgspec.json.decode(text, type=list[dict[str, Any]])
    return msgspec.json.Decoder(dict[str, Any]).decode_lines(text)


def _typed(frame: pd.DataFrame) -> pd.DataFrame:
    """Whole numbers with gaps stay whole numbers."""
    for name in frame:
        is_whole = pd.api.types.infer_dtype(frame[name]) == "integer" and frame[name].hasnans
        frame[name] = pd.array(frame[name].tolist()) if is_whole else frame[name].infer_objects()
    return frame
