"""How far a population rests on borrowed rows, and where it rests on too few. It adds up over areas."""

from typing import NamedTuple

import msgspec

NAMED_ZONES = 20  # of each kind, in the report


class Borrower(NamedTuple):
    share: float  # of its households, or of its weight
    zone: str
    native_rows: int
    borrowed_rows: int  # on offer


class ThinZone(NamedTuple):
    top_share: float  # of the zone, that its most used row makes up
    zone: str
    size: float
    used: int  # distinct sample rows
    effective: float  # sample size
    most_used: str


class Reliance(msgspec.Struct):
    total: float = 0.0  # households, or weight
    borrowed: float = 0.0
    borrowers: list[Borrower] = []  # those that borrow most
    zones: int = 0  # of the finest level, that have anybody
    thin_zones: int = 0
    thinnest: list[ThinZone] = []
    remedy: str = ""

    def __add__(self, other: "Reliance") -> "Reliance":
        return Reliance(
            total=self.total + other.total,
            borrowed=self.borrowed + other.borrowed,
            borrowers=sorted(self.borrowers + other.borrowers, reverse=True)[:NAMED_ZONES],
            zones=self.zones + other.zones,
            thin_zones=self.thin_zones + other.thin_zones,
            thinnest=sorted(self.thinnest + other.thinnest, reverse=True)[:NAMED_ZONES],
            remedy=self.remedy or other.remedy,
        )
