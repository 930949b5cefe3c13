"""The persons who are to get a destination."""

import numpy as np
import pandas as pd

from fastpop.arrays import Codes
from fastpop.errors import Findings, InputError
from fastpop.methods.extending.records import Records
from fastpop.tables.geography.zones import REGION, Level
from fastpop.tables.labels.encoding import Labels, encode_sorted, recode


class Seekers:
    """Attributes
    ----------
    rows : their rows among the persons, or None if all seek. Every other array goes by these.
    order : their order by identifier, in which they draw. So the order of the rows has no say in who goes where.
    zones, zone_of : the zones of all persons, and each seeker's home zone.
    """

    def __init__(self, records: Records, who: str | None, zone: str | None, findings: Findings) -> None:
        meets = records.meeting(who, findings)
        self.persons = len(meets)
        self.rows = None if meets.all() else np.flatnonzero(meets)
        self.count = int(np.count_nonzero(meets))
        if not self.count:
            raise InputError(f"No row of {records.table.name} meets who = {who!r}. Correct it.")
        self.order = np.arange(self.count, dtype=np.int32)
        if records.table.find("person_id") is not None:
            self.order = _by_identifier(records.view(["person_id"], self.rows).column("person_id"))
        self.zones = Level(Labels.of(["all"]), None, records.table.name, REGION)
        self.zone_of = np.zeros(self.count, np.int32)
        if zone is not None:
            everyone = records.view([zone])
            self.zones = Level(encode_sorted(everyone.column(zone))[1], everyone.header(zone), everyone.name)
            codes, labels = records.view([zone], self.rows).labels(zone)
            self.zone_of = recode(codes, self.zones.find(labels))


def _by_identifier(ids: pd.Series) -> Codes:
    is_plain = isinstance(ids.dtype, np.dtype) and ids.dtype.kind in "iu"
    return np.argsort(ids.to_numpy() if is_plain else encode_sorted(ids)[0], kind="stable").astype(np.int32)
