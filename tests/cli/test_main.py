import os
import subprocess
import sys
from pathlib import Path

import pytest

from koopjax._cli.commands import spectrum
from koopjax._cli.main import COMMANDS

ROOT = Path(__file__).parents[2]


@pytest.mark.quick
@pytest.mark.parametrize("command", COMMANDS)
def test_each_command_has_help_with_an_example(koopjax, command):
    assert f"koopjax {command}" in koopjax(command, "--help").out.partition("example")[2]
    assert command in koopjax("--help").out


def test_version(koopjax):
    assert koopjax("--version").out.startswith("koopjax ")


@pytest.mark.parametrize(
    ("argv", "status", "message"),
    [
        ("", 2, "usage"),
        ("fti", 2, "Did you mean 'fit'"),
        ("propagate m.toml", 2, "--until"),
        ("propagate m.toml --until nan", 2, "expected a number"),
        ("propagate m.toml --until 1 --samples 0", 2, "whole number"),
        ("propagate m.toml --until 1 --tol -1", 2, "above 0"),
        ("spectrum modle.toml", 1, "Did you mean model.toml?"),
        ("spectrum .", 1, "name of a file"),
        ("spectrum model.toml --order 100000", 1, "limit"),
        ("spectrum model.toml --order 2", 1, "not finite"),
    ],
)
def test_a_mistake_gets_one_message(koopjax, write, argv, status, message):
    write("model.toml", '[equations]\nx = "log(x)"\n[box]\nx = [-1, 1]')
    printed = koopjax(*argv.split(), status=status)
    assert message in printed.err
    assert printed.err.count("error:") <= 1
    assert not printed.out


def test_a_fault_has_a_traceback_only_on_request(koopjax, monkeypatch):
    monkeypatch.setattr(spectrum, "run", lambda args: {}["key"])
    assert "KOOPJAX_DEBUG" in koopjax("spectrum", "m.toml", status=1).err
    monkeypatch.setenv("KOOPJAX_DEBUG", "1")
    with pytest.raises(KeyError):
        koopjax("spectrum", "m.toml")


def test_a_fresh_process_works_in_float64_in_any_locale_and_in_a_pipe(write):
    model = write("m.toml", '[equations]\nθ = "-θ"')
    environment = os.environ | {"PYTHONPATH": str(ROOT), "PYTHONIOENCODING": "ascii"}
    environment.pop("JAX_ENABLE_X64", None)
    argv = ["-m", "koopjax", "propagate", model, "-", "--until", "1", "--samples", "10000"]
    pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
    with subprocess.Popen([sys.executable, *argv], env=environment, **pipes) as process:
        process.stdin.write("θ\n0.123456789012\n".encode())
        process.stdin.close()
        header, first = process.stdout.readline(), process.stdout.readline()
        process.stdout.close()
        assert process.stderr.read() == b""
    assert header.decode() == "run,t,θ\n"
    assert float(first.split(b",")[2]) == pytest.approx(0.123456789012, abs=1e-11)


def test_the_command_keeps_its_compiled_code_for_the_next_run(write, tmp_path):
    model = write("m.toml", '[equations]\nx = "-x"\n[initial]\nx = 1')
    environment = os.environ | {"PYTHONPATH": str(ROOT), "XDG_CACHE_HOME": str(tmp_path / "cache")}
    environment.pop("JAX_COMPILATION_CACHE_DIR", None)
    argv = [sys.executable, "-m", "koopjax", "propagate", model, "--until", "1"]
    first = subprocess.run(argv, env=environment, capture_output=True, check=True)
    kept = sorted((tmp_path / "cache").rglob("*-cache"))
    second = subprocess.run(argv, env=environment, capture_output=True, check=True)
    assert kept and sorted((tmp_path / "cache").rglob("*-cache")) == kept
    assert second.stdout == first.stdout and b"0.367879" in first.stdout and not second.stderr
    kept[0].write_bytes(b"damaged")
    assert subprocess.run(argv, env=environment, capture_output=True, check=True).stderr == b""
    assert not kept[0].exists() or kept[0].read_bytes() != b"damaged"
