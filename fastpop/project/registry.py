"""The one list of methods. It imports none of them, so that the command line starts at once.

A method is a package in ``fastpop.methods``. Its ``method`` module has the dataclass ``Arguments`` and the function
``prepare``. Its demo is in ``fastpop.examples``.
"""

METHODS = (
    "synthesize",
    "fit_weights",
    "allocate",
    "generate",
    "assemble",
    "group",
    "transition",
    "place",
    "assign",
    "fuse",
    "schedule",
)
WITH_SAMPLE = "synthesize", "fit_weights", "fuse", "schedule"  # which a bootstrap draws again
ADDING_COLUMNS = "place", "assign", "fuse", "schedule"  # to a population whose rows stay as they are
