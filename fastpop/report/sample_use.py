"""The report's sections on how the sample was used."""

from fastpop.errors import number
from fastpop.methods.job import ZoneUsage
from fastpop.methods.reliance import Reliance

Rows = list[tuple[str, ...]]  # the first has the headers


def usage_table(zones: list[ZoneUsage]) -> Rows:
    rows = [
        (zone.area, f"{zone.offered:,}", f"{zone.used:,}", f"{zone.effective:,.1f}", zone.most_used) for zone in zones
    ]
    headers = "zone", "sample rows on offer", "rows used", "effective sample size", "rows used most"
    return [headers, *rows] if rows else []


def borrowing_in_words(reliance: Reliance) -> str:
    if not reliance.borrowed:
        return ""
    return f"{reliance.borrowed / reliance.total:.1%} of the population comes from the sample rows of other zones."


def borrowing_table(reliance: Reliance) -> Rows:
    rows = [
        (zone.zone, f"{zone.native_rows:,}", f"{zone.borrowed_rows:,}", f"{zone.share:.1%}")
        for zone in reliance.borrowers
    ]
    return [("zone", "its own sample rows", "rows of other zones on offer", "share borrowed"), *rows]


def thinness_in_words(reliance: Reliance) -> str:
    if not reliance.thin_zones:
        return ""
    counted = f"{reliance.thin_zones:,} of {reliance.zones:,}"
    return f"Zones that rest on few sample rows, or on one row copied many times: {counted}."


def thinness_table(reliance: Reliance) -> Rows:
    rows = [
        (
            zone.zone,
            number(round(zone.size, 1)),
            f"{zone.used:,}",
            f"{zone.effective:,.1f}",
            f"{zone.top_share:.0%}",
            zone.most_used,
        )
        for zone in reliance.thinnest
    ]
    return [("zone", "its size", "rows used", "effective sample size", "share of one row", "rows used most"), *rows]
