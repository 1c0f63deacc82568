import argparse
import types
from pathlib import Path

import jax
import pytest

from koopjax._cli.commands import fit, options, propagate
from koopjax._cli.main import main
from koopjax._cli.models.model_file import read_model
from koopjax._cli.tables.measurements import read_runs

MODELS = {}
OSCILLATOR = '[equations]\nx = "v"\nv = "-x"\n'


@pytest.fixture(autouse=True)
def _in_a_scratch_folder(tmp_path, monkeypatch):
    if not jax.config.jax_enable_x64:
        pytest.skip("the command line always works in float64")
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("KOOPJAX_DEBUG", raising=False)


@pytest.fixture(autouse=True)
def _compile_each_model_once(monkeypatch):
    def read(path):
        return MODELS.setdefault((path, Path(path).read_bytes()), read_model(path))

    for command in (fit, propagate):
        monkeypatch.setattr(command, "read_model", read)


@pytest.fixture
def write(tmp_path):
    """Write a file in the working folder, exactly as given, and return its name."""

    def write(name, content):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return name

    return write


@pytest.fixture
def koopjax(capsys):
    """Run a command, which must end with `status`, and return what it printed."""

    def run(*argv, status=0):
        capsys.readouterr()
        ended = main([str(each) for each in argv])
        out, err = capsys.readouterr()
        assert ended == status, err
        return types.SimpleNamespace(out=out, err=err)

    return run


@pytest.fixture
def fit_call(monkeypatch):
    """The arguments that a command would give to `koopjax.fit`, which is spared its compiling."""

    def fit_call(*argv):
        given = {}

        def interrupt(**arguments):
            given.update(arguments)
            raise KeyboardInterrupt

        monkeypatch.setattr(fit, "fit", interrupt)
        assert main(["fit", *argv]) == 130
        return given

    return fit_call


@pytest.fixture
def read(write):
    """The runs in a table, as `fit` reads them with these flags."""

    def read(table, *flags, model=OSCILLATOR):
        parser = argparse.ArgumentParser()
        fit.add_arguments(parser)
        args = parser.parse_args([write("m.toml", model), write("d.csv", table), *flags])
        parsed = read_model(args.model)
        return read_runs(args.data, parsed, options.reading(args, parsed))

    return read
