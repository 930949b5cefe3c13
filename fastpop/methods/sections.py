"""A section that a method adds to the report, of the whole run."""

import msgspec

Rows = list[list[str]]  # the first has the headers


class FlowMap(msgspec.Struct):
    """In whole steps from the north-west corner."""

    width: int
    height: int
    places: list[tuple[int, int]]
    lines: list[tuple[int, int, int, int, int]]  # from, to, and persons; the largest first


class Section(msgspec.Struct):
    title: str
    note: str = ""
    pictures: dict[str, dict[str, dict[str, float]]] = {}  # by title, series and label
    flows: FlowMap | None = None
    table: Rows = []
    folded: dict[str, Rows] = {}  # further tables, which open on a click
