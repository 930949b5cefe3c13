"""Example projects of any size, on made-up data. They serve the demo, the tests and the benchmarks."""

from importlib import import_module
from pathlib import Path

from fastpop.errors import InputError
from fastpop.examples import Example, make_region
from fastpop.output.drafts import drafting

DEMO_HOUSEHOLDS = 20_000
FURTHER_EXAMPLES = {"crosswalks": "synthesize.crossed_example"}  # beside each method's own


def write_example(method: str, folder: Path, households: int = DEMO_HOUSEHOLDS, **shape: int) -> Path:
    """Write a method's example into a folder, and return its project file. ``shape`` goes to ``make_region``."""
    module = FURTHER_EXAMPLES.get(method, f"{method}.example")
    example: Example = import_module(f"fastpop.methods.{module}").example(make_region(households, **shape))
    with drafting(folder) as drafts:
        for name in (*example.tables, *example.projects):
            if (folder / name).exists():
                raise InputError(f"The example would replace {folder / name}. Choose another folder.")
        for name, table in example.tables.items():
            table.to_csv(drafts / name, index=False)
        for name, text in example.projects.items():
            (drafts / name).write_text(text, encoding="utf-8")
    return folder / "project.toml"
