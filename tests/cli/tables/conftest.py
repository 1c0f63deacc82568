import contextlib
import io
import re
import shlex

import pytest

from koopjax._cli.messages import Mistake
from tests.cli.tables.advice import follow
from tests.cli.tables.samples import DECAY


@pytest.fixture
def read(read):
    """Every table that is refused in these tests is read again, as its message advises."""

    def advised(table, *flags, **model):
        try:
            return read(table, *flags, **model)
        except Mistake as error:
            with contextlib.redirect_stderr(io.StringIO()):
                follow(lambda flags: read(table, *flags, **model), flags, str(error))
            raise

    return advised


@pytest.fixture
def runs(read):
    def runs(text, flags="", model=DECAY):
        data = read(text, *shlex.split(flags), model=model)
        return {r.label: (r.ts.round(9).tolist(), r.ys[:, 0].tolist()) for r in data.runs}

    return runs


@pytest.fixture
def times(runs):
    return lambda *given, **more: [ts for ts, _ in runs(*given, **more).values()]


@pytest.fixture
def asked(runs):
    """The runs that follow a remedy, which the refusal of the table must have named."""

    def asked(text, remedy, model=DECAY):
        with pytest.raises(Mistake, match=re.escape(remedy)):
            runs(text, model=model)
        return runs(text, remedy, model=model)

    return asked
