import os
from pathlib import Path

import pytest


@pytest.fixture(scope="session")
def cases():
    """The folder of real cases. The checker and the published files stand beside it."""
    folder = Path(os.environ.get("FASTPOP_CASES", Path(__file__).parents[2] / "shared" / "cases"))
    if not folder.is_dir():
        pytest.skip("FASTPOP_CASES does not name the folder of real cases")
    return folder.resolve()


@pytest.fixture
def example(tmp_path):
    """Writes a method's example, and returns its project file."""
    from fastpop.examples import write_example

    return lambda method="synthesize", households=3000, **shape: write_example(
        method, tmp_path / method, households, **shape
    )
