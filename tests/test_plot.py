import subprocess
import sys
import types
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pytest
from matplotlib.figure import Figure

import koopjax as kj
from koopjax import plot

TS = np.array([0.0, 2.0, 1.0])
YS = np.arange(36.0).reshape(4, 3, 3)
NAMES = ["a", "b", "_c"]


@pytest.fixture
def ax():
    figure = Figure(layout="constrained")
    yield figure.add_subplot()
    figure.draw_without_rendering()


@pytest.fixture(scope="module")
def spec():
    def field(x, _):
        return jnp.array([-x[0], -2.7 * x[1] + x[0] ** 2])

    return kj.spectrum(kj.assemble(field, kj.Basis([-1.0, 0.0], [1.0, 3.0], 2)))


def lines(ax):
    return [line.get_xydata().tolist() for line in ax.lines if len(line.get_xdata())]


def labels(ax):
    return ax.get_xlabel(), ax.get_ylabel()


def legend(ax):
    return [text.get_text().strip() for text in ax.get_legend().get_texts()]


@pytest.mark.quick
def test_trajectories_run_in_order_of_time(ax):
    assert plot.trajectories(TS, YS[0], ax=ax, names=NAMES, components=[0, "_c"]) is ax
    assert lines(ax) == [[[0, 0], [1, 6], [2, 3]], [[0, 2], [1, 8], [2, 5]]]
    assert legend(ax) == ["a", "_c"]


def test_a_phase_plane_of_a_large_batch_is_thinned(ax):
    solution = types.SimpleNamespace(ys=YS.reshape(2, 2, 3, 3))
    plot.trajectories(TS, solution, ax=ax, names=NAMES, phase=True, components=["b", "a"], limit=2)
    assert lines(ax) == [[[1, 0], [7, 6], [4, 3]], [[28, 27], [34, 33], [31, 30]]]
    assert labels(ax) == ("b", "a")


def test_a_cloud_is_coloured_by_time(ax):
    assert plot.cloud(TS, YS, ax=ax, names=NAMES, snapshots=2) is ax
    (dots,) = ax.collections
    np.testing.assert_array_equal(dots.get_offsets(), np.r_[YS[:, 0, :2], YS[:, 1, :2]])
    assert dots.get_array().tolist() == [0] * 4 + [2] * 4
    assert labels(ax) == ("a", "b")


def test_a_cloud_of_one_component_is_drawn_against_time(ax):
    plot.cloud(TS, YS[..., :1], ax=ax, snapshots=1)
    assert ax.collections[0].get_offsets().tolist() == [[2, 3], [2, 12], [2, 21], [2, 30]]
    assert labels(ax) == ("t", "x[0]")


def test_each_eigenvalue_has_the_colour_of_its_residual(ax, spec):
    assert plot.spectrum(spec, ax=ax, names=["p", "q"]) is ax
    (dots,) = ax.collections
    drawn = sorted(zip(dots.get_offsets()[:, 0], dots.get_array(), strict=True))
    truth = sorted(zip(spec.eigenvalues.real.tolist(), spec.residuals.tolist(), strict=True))
    np.testing.assert_allclose(drawn, truth, atol=1e-3)
    assert "q in [0, 3]" in ax.get_title()


def test_an_eigenfunction_has_its_axes_the_right_way_round(ax, spec):
    index = int(np.argmin(abs(np.asarray(spec.eigenvalues) + 2.7)))
    plot.eigenfunction(spec, index, ax=ax, names=["p", "q"], components=["q", "p"], part="abs")
    mesh = ax.collections[0]
    corners = mesh.get_coordinates()
    q, p = np.moveaxis((corners[1:, 1:] + corners[:-1, :-1]) / 2, -1, 0)
    exact, drawn = abs(q - p**2 / 0.7), mesh.get_array()
    np.testing.assert_allclose(drawn / drawn.max(), exact / exact.max(), atol=1e-4)
    assert labels(ax) == ("q", "p")


def test_a_slice_of_an_eigenfunction(ax, spec):
    index = int(np.argmin(abs(np.asarray(spec.eigenvalues) + 2.7)))
    plot.eigenfunction(spec, index, ax=ax, components=[1], at=[0.7, 0], part="abs")
    q, values = np.transpose(lines(ax)[0])
    assert q[values.argmin()] == pytest.approx(0.7)
    assert "x[0] = 0.7" in ax.get_title()


def fitted(ts, data):
    """The parts of a fit that are drawn, for a model whose run `r` is `t + r`."""

    def predict(ts, run=0):
        return np.stack([ts + run] * 2, axis=1)

    residuals = [each + 1 for each in data] if isinstance(data, list) else data + 1
    return types.SimpleNamespace(ts=ts, data=data, residuals=residuals, predict=predict)


@pytest.mark.parametrize("form", [list, np.array])
def test_a_fit_shows_each_run_above_its_residuals(ax, form):
    data = [np.c_[np.full(3, np.nan), TS * k] for k in (1, 2)]
    found = fitted([TS, TS] if form is list else TS, form(data))
    top, bottom = plot.fit(found, ax=ax, names=["v", "x"], run_names=["one", "two"])
    assert top is ax
    assert (top.get_ylabel(), legend(top)) == ("x", ["one", "two"])
    _, _, dots, curve = lines(top)
    assert dots == [[0, 0], [2, 4], [1, 2]]
    assert (curve[0], curve[-1]) == ([0, 1], [2, 3])
    assert lines(bottom)[1] == [[0, 1], [2, 5], [1, 3]]
    ax.figure.draw_without_rendering()
    assert bottom.get_position().y1 <= top.get_position().y0


def test_a_fit_whose_model_cannot_be_solved_is_still_drawn(ax):
    def refuse(ts, run=0):
        raise kj.AccuracyError("blows up")

    found = fitted(TS, TS[:, None])
    found.predict = refuse
    assert lines(plot.fit(found, ax=ax)[0])[1] == [[0, -1], [1, -1], [2, -1]]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"names": ["a"]}, "each of 3"),
        ({"components": [3]}, "positions or names"),
        ({"components": [0, 0], "phase": True}, "two different"),
        ({"limit": 0}, "at least 1"),
        ({"ts": TS[:2]}, "shape"),
    ],
)
def test_bad_arguments_are_named(ax, options, message):
    with pytest.raises(ValueError, match=message):
        plot.trajectories(**{"ts": TS, "ys": YS, "ax": ax} | options)


def test_matplotlib_is_imported_only_to_draw():
    code = (
        "import os, sys; os.environ['MPLBACKEND'] = 'agg'\n"
        "import koopjax._cli.main, koopjax.plot\n"
        "assert 'matplotlib' not in sys.modules\n"
        "assert koopjax.plot.trajectories([0, 1], [[1], [2]]).get_ylabel() == 'x[0]'"
    )
    subprocess.run([sys.executable, "-c", code], check=True, cwd=Path(__file__).parents[1])
