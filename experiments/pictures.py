"""The pictures that the README and the page on probability show, drawn by their own code.

python -m experiments.pictures
"""

import contextlib
import re
import shutil
import tempfile

from experiments.common import ROOT
from koopjax._cli.main import main as koopjax


def main() -> None:
    page = (ROOT / "docs" / "probability.md").read_text("utf-8")
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        koopjax(["demo", "--out", "."])
        exec("".join(re.findall(r"^```python\n(.*?)^```", page, re.S | re.M)), {})
        for name in ("million.png", "throw.png"):
            shutil.copy(name, ROOT / "docs" / "figures")


if __name__ == "__main__":
    main()
