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


def test_a_fresh_process_works_in_a_pipe_in_any_locale_and_keeps_its_code(write, tmp_path):
    model = write("m.toml", '[equations]\nθ = "-θ"')
    environment = os.environ | {"PYTHONPATH": str(ROOT), "PYTHONIOENCODING": "ascii"}
    environment["XDG_CACHE_HOME"] = str(tmp_path / "cache")
    for name in ("JAX_ENABLE_X64", "JAX_COMPILATION_CACHE_DIR"):
        environment.pop(name, None)
    argv = ["-m", "koopjax", "propagate", model, "-", "--until", "1", "--samples", "10000"]
    pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)

    def run():
        with subprocess.Popen([sys.executable, *argv], env=environment, **pipes) as process:
            process.stdin.write("θ\n0.123456789012\n".encode())
            process.stdin.close()
            header, first = process.stdout.readline(), process.stdout.readline()
            process.stdout.close()
            assert process.stderr.read() == b""
        assert header.decode() == "run,t,θ\n"
        assert float(first.split(b",")[2]) == pytest.approx(0.123456789012, abs=1e-11)  # float64
        return set((tmp_path / "cache").rglob("*-cache"))

    kept = run()
    damaged = max(kept, key=lambda entry: entry.stat().st_size)
    damaged.write_bytes(b"damaged")
    assert damaged in run() & kept and damaged.read_bytes() != b"damaged"
