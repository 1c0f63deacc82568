import re
import shlex
import shutil
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
PAGE = (ROOT / "docs" / "command-line.md").read_text("utf-8")


@pytest.mark.parametrize("command", re.findall(r"^koopjax (.+)", PAGE, re.MULTILINE))
def test_the_commands_in_the_manual_run(koopjax, command):
    shutil.copytree(ROOT / "examples", ".", dirs_exist_ok=True)
    argv = shlex.split(command)
    printed = koopjax(*argv)
    files = [argv[i + 1] for i, word in enumerate(argv) if word in ("--out", "--plot")]
    assert printed.out or files
    assert all(Path(name).stat().st_size for name in files)


@pytest.mark.parametrize("command", ["fit", "propagate", "spectrum"])
def test_the_manual_has_every_option(koopjax, command):
    options = set(re.findall(r"--[a-z-]+", koopjax(command, "--help").out))
    assert options - set(re.findall(r"--[a-z-]+", PAGE)) == set()
