"""The arguments of generate."""

from collections.abc import Mapping
from dataclasses import dataclass

from fastpop.methods.plausibility import FamilyArguments
from fastpop.tables.inputs import TableSource


@dataclass(frozen=True, kw_only=True)
class Arguments(FamilyArguments):
    """See :func:`fastpop.generate`."""

    ages: TableSource
    sizes: TableSource
    types: TableSource | None = None
    heads: TableSource | None = None
    singles: TableSource | None = None
    positions: TableSource | None = None
    partner_gaps: TableSource | None = None
    births: TableSource | None = None
    detail: Mapping[str, TableSource] | None = None
    attributes: Mapping[str, TableSource] | None = None
    validation: Mapping[str, TableSource] | None = None
    male_heads: float | None = None
    opposite_sex: float = 0.99
