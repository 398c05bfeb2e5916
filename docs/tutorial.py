"""Follows tutorial.md as a reader would, and redraws its pictures.

python docs/tutorial.py
"""

import re
import shlex
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

DOCS = Path(__file__).resolve().parent
PICTURES = ("pulse", "event", "scan", "linearity")


def blocks(language):
    return re.findall(
        rf"^```{language}\n(.*?)^```", (DOCS / "tutorial.md").read_text(), re.M | re.S
    )


def follow(folder):
    """Run every step in `folder`, and return what they print."""
    (folder / "lab.toml").write_text(blocks("toml")[0])
    steps = [[DOCS.parent / "examples" / "tutorial_runs.py"]]
    steps += [["-m", *shlex.split(line)] for line in "".join(blocks("sh")).splitlines()]
    steps += [["-c", "".join(blocks("python"))]]
    return "".join(
        subprocess.check_output([sys.executable, *step], cwd=folder, text=True) for step in steps
    )


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as temporary:
        print(follow(Path(temporary)))
        for name in PICTURES:
            shutil.copy(Path(temporary, f"{name}.png"), DOCS / "images" / f"tutorial-{name}.png")
