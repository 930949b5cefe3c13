"""Writes the example of a method into a folder."""

from pathlib import Path

from fastpop.errors import InputError
from fastpop.examples import households as forming
from fastpop.examples import surveys, town
from fastpop.examples.region import make_region
from fastpop.output.drafts import drafting

DEMO_HOUSEHOLDS = 20_000
EXAMPLES = {
    example.__name__: example
    for example in (
        *(surveys.synthesize, surveys.fit_weights, surveys.crosswalks),
        *(forming.allocate, forming.generate, forming.assemble, forming.group, forming.transition),
        *(town.place, town.assign, town.fuse, town.schedule),
    )
}


def write_example(method: str, folder: Path, households: int = DEMO_HOUSEHOLDS, **shape: int) -> Path:
    """Write a method's example into a folder, and return its project file. ``shape`` goes to ``make_region``."""
    example = EXAMPLES[method](make_region(households, **shape))
    with drafting(folder) as drafts:
        for name in (*example.tables, *example.projects):
            if (folder / name).exists():
                raise InputError(f"The example would replace {folder / name}. Choose another folder.")
        for name, table in example.tables.items():
            table.to_csv(drafts / name, index=False)
        for name, text in example.projects.items():
            (drafts / name).write_text(text, encoding="utf-8")
    return folder / "project.toml"
