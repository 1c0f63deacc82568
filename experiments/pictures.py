"""The pictures that the README and some pages of the manual show, drawn by their own code.

python -m experiments.pictures [probability.md] [eigenfunctions.md]
"""

import contextlib
import re
import shutil
import sys
import tempfile

from experiments.common import ROOT
from koopjax._cli.main import main as koopjax

PICTURES = {
    "probability.md": ("million.png", "throw.png"),
    "eigenfunctions.md": ("isochrons.png", "basin.png"),
}


def draw(page: str) -> None:
    text = (ROOT / "docs" / page).read_text("utf-8")
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        if "million.png" in PICTURES[page]:
            koopjax(["demo", "--out", "."])
        exec("".join(re.findall(r"^```python\n(.*?)^```", text, re.S | re.M)), {})
        for name in PICTURES[page]:
            shutil.copy(name, ROOT / "docs" / "figures")


if __name__ == "__main__":
    for page in sys.argv[1:] or PICTURES:
        draw(page)
