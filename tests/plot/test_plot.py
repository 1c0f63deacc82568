import subprocess
import sys
import types
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy.spatial.distance import pdist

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


def stopped():
    ys = YS[:2].copy()
    ys[1, 1] = np.nan
    times, states = np.array([np.nan, 1.5]), np.array([[np.nan] * 3, [-1, -2, -3]])
    return types.SimpleNamespace(ys=ys, event_time=times, event_state=states)


def crosses(ax):
    return ax.collections[-1].get_offsets().compressed().tolist()


def test_named_trajectories_end_where_they_stopped(ax):
    options = {"components": [1], "run_names": ["on", "off"], "time_label": "time (h)"}
    plot.trajectories(TS, stopped(), ax=ax, **options)
    assert lines(ax)[1][:3] == [[0, 10], [1, 16], [1.5, -2]] and crosses(ax) == [1.5, -2]
    assert (sorted(legend(ax)), ax.get_xlabel()) == (["off", "on", "stopped"], "time (h)")


def test_a_cloud_shows_where_its_states_landed(ax):
    plot.cloud(TS, stopped(), ax=ax, time_label="time (h)")
    assert crosses(ax) == [-1, -2] and ax.figure.axes[-1].get_ylabel() == "time (h)"


def test_a_cloud_is_coloured_by_time(ax):
    assert plot.cloud(TS, YS, ax=ax, names=NAMES, snapshots=2) is ax
    (dots,) = ax.collections
    np.testing.assert_array_equal(dots.get_offsets(), np.r_[YS[:, 0, :2], YS[:, 1, :2]])
    assert dots.get_array().tolist() == [0] * 4 + [2] * 4
    assert labels(ax) == ("a", "b")


def test_a_cloud_s_times_differ_in_colour_however_unevenly_they_lie(ax):
    ts = np.array([0, 0.01, 0.02, 0.1, 1, 100])
    plot.cloud(ts, np.zeros((3, 6, 2)), ax=ax)
    colours = ax.collections[0].to_rgba(ts)[:, :3]
    assert pdist(colours).min() > 0.3 and np.linalg.norm(1 - colours, axis=1).min() > 0.5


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


def test_a_fit_names_more_runs_than_there_are_colours_and_marks_censored_values(ax):
    names, flags = list("abcdefghijkl"), [np.array([[0], [1], [0]])] * 12
    found = fitted([TS] * 12, [TS[:, None]] * 12)
    top, bottom = plot.fit(found, ax=ax, run_names=names, censored=flags, time_label="time (s)")
    assert legend(top) == [*names, "below the limit"] and bottom.get_xlabel() == "time (s)"
    assert (lines(top)[2], lines(bottom)[0]) == ([[2, 2]], [[0, 1], [1, 2]])


def test_a_fit_whose_model_cannot_be_solved_is_still_drawn(ax):
    def refuse(ts, run=0):
        raise kj.AccuracyError("blows up")

    found = fitted(TS, TS[:, None])
    found.predict = refuse
    assert lines(plot.fit(found, ax=ax)[0])[1] == [[0, -1], [1, -1], [2, -1]]


def test_sobol_indices_are_drawn_over_time_without_the_axes_that_do_not_vary(ax):
    first = np.zeros((3, 2, 3))
    first[:, 1] = np.c_[TS / 4, 0 * TS, 0.9 - TS / 4]
    indices = kj.Sensitivity(first, 1.1 * first, np.zeros((3, 2)), np.eye(3), TS, "coefficients")
    assert plot.sensitivity(indices, ax=ax, names=["q", "p"], component="p") is ax
    alone, total, *_ = lines(ax)
    assert alone == [[0, 0], [1, 0.25], [2, 0.5]] and total[-1] == pytest.approx([2, 0.55])
    assert legend(ax) == ["initial q", "axis 2", "with interactions"]
    ax.clear()
    plot.sensitivity(indices, ax=ax, names=["q", "p", "k"], component=1)
    assert legend(ax)[:2] == ["initial q", "k"] and ax.get_ylabel().endswith("variance of p")


@pytest.mark.parametrize(
    ("upper", "words"), [(30.0, "2 to 30"), (np.inf, "2 to open"), (np.nan, "2 to unknown")]
)
def test_a_profile_shows_its_interval(ax, upper, words):
    values, sse = np.array([1.0, 10, 100]), np.array([9.0, 1, 4])
    assert plot.profile(kj.Profile("k", 0.9, 10, 2, upper, values, sse, 5, True), ax=ax) is ax
    curve, estimate, threshold = lines(ax)
    assert (curve, estimate, threshold[0][1]) == (np.c_[values, sse].tolist(), [[10, 1]], 5)
    assert words in ax.get_title() and ax.get_xscale() == "log" and labels(ax) == ("k", "SSE")
    assert ax.patches[0].get_x() + ax.patches[0].get_width() == np.fmin(upper, 100)


@pytest.mark.parametrize(
    ("sse", "best", "words"),
    [
        ([1, 1, 50, np.inf], 2, "2 of 4 starts reached the best SSE, and 1 failed"),
        ([np.inf], 0, ""),
    ],
)
def test_the_starts_are_ranked(ax, sse, best, words):
    assert plot.starts(types.SimpleNamespace(starts=np.array(sse), reached_best=best), ax=ax) is ax
    assert len(ax.lines[0].get_xdata()) == best and words in ax.get_title()


def test_a_likelihoods_cost_may_be_negative_and_is_no_sse(ax):
    plot.starts(types.SimpleNamespace(starts=np.full(3, -40.0), reached_best=3, sse=9.0), ax=ax)
    assert ax.get_ylim() == (-41, -39) and "SSE" not in ax.get_title() + ax.get_ylabel()
    costs = np.array([-36.0, -40, -36])
    plot.profile(kj.Profile("k", 0.9, 2, 1, 3, np.arange(1.0, 4), costs, -37, False, True), ax=ax)
    assert "nll" in ax.get_ylabel()


def test_starts_that_agree_look_level(ax):
    plot.starts(types.SimpleNamespace(starts=3 + 1e-10 * np.arange(4), reached_best=4), ax=ax)
    assert ax.get_ylim() == pytest.approx((0, 6))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"names": ["a"]}, "each of 3"),
        ({"components": [3]}, "positions or names"),
        ({"components": [0, 0], "phase": True}, "two different"),
        ({"run_names": ["a"]}, "each of 4"),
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
    subprocess.run([sys.executable, "-c", code], check=True, cwd=Path(__file__).parents[2])
