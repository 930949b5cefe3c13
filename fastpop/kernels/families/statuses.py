"""The places that a person can have in a household."""

ALONE, COUPLE_HEAD, LONE_PARENT, OTHER_HEAD, SPOUSE, OFFSPRING, LODGER = range(7)  # the first four are heads
STATUSES = 7
