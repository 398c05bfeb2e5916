"""Follows the tutorials as a reader would, and redraws their pictures.

python docs/tutorial.py [tutorial] [calorimeter]
"""

import re
import shlex
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

DOCS = Path(__file__).resolve().parent
PICTURES = {"tutorial": ("pulse", "event", "scan", "linearity"), "calorimeter": ("linearity",)}
SETTINGS_FILES = {"tutorial": "lab.toml", "calorimeter": "calo.toml"}


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", (DOCS / f"{page}.md").read_text(), re.M | re.S)


def follow(page, folder):
    """Run every step of a page in `folder`, and return what they print."""
    (folder / SETTINGS_FILES[page]).write_text(blocks(page, "toml")[0])
    steps = [[DOCS.parent / "examples" / f"{page}_runs.py"]]
    steps += [["-m", *shlex.split(line)] for line in "".join(blocks(page, "sh")).splitlines()]
    steps += [["-c", "".join(blocks(page, "python"))]]
    return "".join(
        subprocess.check_output([sys.executable, *step], cwd=folder, text=True) for step in steps
    )


if __name__ == "__main__":
    for page in sys.argv[1:] or PICTURES:
        with tempfile.TemporaryDirectory() as temporary:
            print(follow(page, Path(temporary)))
            for name in PICTURES[page]:
                shutil.copy(Path(temporary, f"{name}.png"), DOCS / "images" / f"{page}-{name}.png")
