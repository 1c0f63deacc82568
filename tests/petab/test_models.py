"""Features that the format's own suite leaves out, against closed forms and SciPy's densities."""

import jax
import numpy as np
import pytest
from scipy import optimize, stats

MEASURED = "observableId|simulationConditionId|time|measurement"


def test_amounts_rules_functions_and_steps(build):
    build.add("FunctionDefinition", Id="twice", math="lambda(k, 2 * k)")
    build.parameter("factor", 3.0)
    build.species("amount", InitialConcentration=1.0, HasOnlySubstanceUnits=True)
    build.species("scaled", InitialAmount=1.0, ConversionFactor="factor")
    build.species("held", InitialConcentration=5.0, BoundaryCondition=True)
    build.species("counted", InitialConcentration=0.0)
    feed = build.reaction("feed", "twice(k) * held", amount=2, scaled=1, held=-1, counted=1)
    build.add("LocalParameter", feed.getKineticLaw(), Id="k", Value=0.1)
    feed.getProduct("counted").setId("count")
    build.add("InitialAssignment", Symbol="count", math="A + 1")
    build.parameter("late", 0.0)
    build.add("RateRule", Variable="late", math="piecewise(1, time > k, 0)")
    build.parameter("total", 0.0)
    build.add("AssignmentRule", Variable="total", math="decay + log10(100) + root(3, 8)")
    a = 3 * np.exp(-1)
    expected = {"A": a, "amount": 6, "scaled": 3.5, "held": 5, "counted": 4, "late": 1.5}
    build.assert_predicts({2: expected | {"total": a + 4, "time * k": 1}})


def test_events_fire_when_their_triggers_turn_true(build):
    for name in ("refills", "first", "never", "dosed", "after", "last"):
        build.parameter(name, 0.0)
    build.event("A < 1.5 && time > 0.1", A="3", refills="refills + A")
    build.event("A > 0", true_before=False, first="first + 1")
    build.event("A > 0", never="1")
    build.event("time >= 4 * k", dosed="time")
    build.event("time > 0", after="after + 1")
    build.event("time >= 4 * k", last="last + dosed")  # It sees the value before the dose.
    build.event("dosed > 1", last="last + 10")
    build.event("time >= 3", last="last + 1")
    half_life = np.log(2) / 0.5
    expected = {"A": 3 * np.exp(-0.5 * (3 - 2 * half_life)), "refills": 3, "dosed": 2}
    build.assert_predicts({3: expected | {"first": 1, "never": 0, "after": 1, "last": 11}})


def test_a_steady_state_waits_for_the_last_step(build):
    build.species("B", InitialConcentration=0.0)
    build.reaction("pulse", "piecewise(cell, time > 100 && time / 2 < 52, 0)", B=1)
    build.assert_predicts({"inf": {"A": 0, "B": 4}})


def test_noise_priors_and_the_fit_follow_the_format(build):
    ts, ys = np.array([0.5, 1, 2, 3]), np.array([2.5, 1.7, 1.2, 0.6])
    problem = build.load(
        parameters="parameterId|parameterScale|lowerBound|upperBound|nominalValue|estimate|"
        """objectivePriorType|objectivePriorParameters
        k|log10|0.01|100|0.5|1|parameterScaleNormal|-0.5;0.2
        s|log|0.01|100|0.3|1|logLaplace|-2;3
        u|lin|0|100|1|1|uniform|0.5;1.1""",
        observables="observableId|observableFormula|noiseFormula|observableTransformation|"
        """noiseDistribution
        y|observableParameter1_y * A|s * y|log10
        z|u|noiseParameter1_z + A||laplace""",
        measurements=f"{MEASURED}|observableParameters|noiseParameters\n"
        + "".join(f"y|c|{t}|{y}|1\n" for t, y in zip(ts, ys, strict=True))
        + "y|c|1|4|2\nz|c|1|3||0.1\nz|c|2|4||s",
    )

    def nll(k, s, u):
        a, scales = 3 * np.exp(-k * np.r_[ts, 1]), np.r_[1, 1, 1, 1, 2]
        logs = stats.lognorm.logpdf(np.r_[ys, 4], s * a * scales * np.log(10), scale=a * scales)
        return -logs.sum() - stats.laplace.logpdf([3, 4], u, np.r_[0.1, s] + a[1:3]).sum()

    def cost(k, s, u):
        prior = stats.norm.logpdf(np.log10(k), -0.5, 0.2) + stats.laplace.logpdf(np.log(s), -2, 3)
        return nll(k, s, u) - prior + np.log(s)

    value, slopes = jax.jit(jax.value_and_grad(problem.nll))(problem.nominal)
    assert value == pytest.approx(nll(0.5, 0.3, 1))
    assert slopes["k"] == pytest.approx((nll(0.50001, 0.3, 1) - nll(0.49999, 0.3, 1)) / 2e-5)
    found = problem.fit({"u": 50})
    best = optimize.minimize(lambda v: cost(*np.exp(v), 1.1), [-1, -1], method="Nelder-Mead")
    assert found.converged and found.names == ("k", "s", "u") and found.on_bound == ("u",)
    assert found.starts[0] == pytest.approx(2 * best.fun, abs=1e-3)
    assert found.nll == pytest.approx(nll(**found.params), abs=1e-5)
    assert f"{found.nll:.8g}" in repr(found) and "run" not in repr(found)


def test_a_fit_rests_under_the_earlier_condition_until_its_last_step(build):
    # The feed stops being 1 long after A has settled to it. The run that follows has none.
    build.parameter("feed", 0.0)
    build.reaction("inflow", "cell * piecewise(feed, time > 500, feed > 0)", A=1)
    ts = np.array([0.0, 1, 2, 4])
    rows = [f"y|c|{t}|{8 * np.exp(-t / 4)}|before" for t in ts] + [f"y|c|1|{3 * np.exp(-1 / 4)}"]
    found = build.load(
        parameters="parameterId|parameterScale|lowerBound|upperBound|nominalValue|estimate\n"
        "k|log10|0.01|100|0.5|1\nlate|lin|0.1|100|5|1",
        conditions="conditionId|feed\nc|0\nbefore|late",
        measurements="\n".join([f"{MEASURED}|preequilibrationConditionId", *rows]),
    ).fit()
    assert found.converged and found.params == pytest.approx({"k": 0.25, "late": 2}, rel=1e-5)
    assert found.x0[:, 0] == pytest.approx([8, 3], rel=1e-5)
    ys = 8 * np.exp(-ts / 4)
    slopes = np.r_[np.c_[-(4 + ts) * ys, ys / 2], [[-3 * np.exp(-1 / 4), 0]]]
    np.testing.assert_allclose(found.covariance, np.linalg.inv(slopes.T @ slopes), rtol=1e-4)
