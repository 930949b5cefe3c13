"""The last release, and the peers that need an environment of their own. Each is set up once, under ``.venv``."""

import compileall
import os
import subprocess
import sys
import tarfile
from io import BytesIO
from pathlib import Path

ROOT = Path(__file__).parents[2]
RELEASE = "dd17867"
# PopulationSim pins older packages. The others need Python 3.12; the wheel of rimpy 0.5 needs a newer processor.
PEERS = {
    "populationsim": ["populationsim==0.10.*"],
    "pymedm": ["pymedm==2.2.*", "pyarrow"],
    "raking": ["leafblower==0.1.*", "rimpy==0.3.1", "pandas", "pyarrow"],
}


def release():
    """Return the folder that holds the last release's package."""
    folder = ROOT / ".venv" / f"release-{RELEASE}"
    if not folder.exists():
        archive = subprocess.run(["git", "archive", RELEASE, "fastpop"], cwd=ROOT, check=True, capture_output=True)
        with tarfile.open(fileobj=BytesIO(archive.stdout)) as files:
            files.extractall(folder, filter="data")
        compileall.compile_dir(folder, quiet=1)
    return folder


def peer(name):
    """Return the folder of a peer's commands. ``PEER_PYTHON`` names a Python of 3.12 or later, if this one is not."""
    folder = ROOT / ".venv" / name
    if not (folder / "installed").exists():
        python = sys.executable if name == "populationsim" else os.environ.get("PEER_PYTHON", sys.executable)
        subprocess.run([python, "-m", "venv", "--clear", folder], check=True)
        subprocess.run([folder / "bin" / "pip", "install", "--quiet", *PEERS[name]], check=True)
        (folder / "installed").touch()
    return folder / "bin"
