"""Events that meet at one instant, against answers that are worked out by SBML's rules.

Each model holds several cases on quantities of their own, since every model costs a compilation.
"""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from koopjax.petab._evaluation import RUN

BOUNDS = "parameterId|parameterScale|lowerBound|upperBound|nominalValue|estimate"


def test_simultaneous_events_take_their_values_from_the_trigger_time(build):
    build.parameters(a=1, b=2, c=1, d=2, e=1, f=2, t1=1, t2=1, flag=0)
    build.event("time >= t1", a="b")
    build.event("2 * time >= 2 * t2", b="a")
    build.event("A < 2", c="d")
    build.event("3 * A^2 <= 12", d="c")
    build.event("time >= 1.5", flag="1")
    build.event("flag > 0", e="f")
    build.event("flag == 1", f="e")
    build.assert_predicts({2: {"a": 2, "b": 1, "c": 2, "d": 1, "e": 2, "f": 1}})


def test_an_event_fires_only_while_its_trigger_allows(build):
    build.parameters(once=0, twice=0, go=1, on=1, refills=0)
    for _ in range(2):
        build.event("time >= 1 && go > 0", persistent=False, early=False, once="once + 1", go="0")
        build.event("time >= 1.5 && on > 0", early=False, twice="twice + 1", on="0")
    # At two refills the second comparison is false, though its sides are equal.
    build.event("A < 2.5 && refills < 2", A="3", refills="refills + 1")
    build.assert_predicts({3: {"once": 1, "twice": 2, "refills": 2, "A": 4.32 * np.exp(-1.5)}})


def test_the_start_and_strict_triggers_are_on_the_right_side_of_a_measurement(build):
    build.parameters(flag=0, second=0, third=0, decayed=0, strict=0, weak=0, negated=0)
    build.event("second > 1", third="second + 1")
    build.event("flag > 0", second="7")
    build.event("time >= 0", true_before=False, flag="1")
    build.event("A < 3", decayed="1")
    build.event("time > 1", strict="1")
    build.event("time >= 1", weak="1")
    build.event("!(time^2 <= 2 * k)", negated="1")
    build.assert_predicts(
        {
            0: {"second": 7, "third": 8, "decayed": 0},
            1: {"decayed": 1, "strict": 0, "weak": 1, "negated": 0},
            1.001: {"strict": 1, "negated": 1},
        }
    )


def test_a_compartment_that_is_resized_keeps_its_amounts(build):
    build.species("ruled", InitialConcentration=1.0)
    build.add("RateRule", Variable="ruled", math="1")
    build.species("assigned", InitialConcentration=1.0)
    build.species("amount", InitialAmount=1.0, HasOnlySubstanceUnits=True)
    build.event("time >= 1", cell="8", assigned="12")
    (event,) = build.load()._model.events.for_solver()
    # The states are A, these three species, and the compartment.
    after = event.reset(jnp.array([3.0, 2, 1, 1, 2]), {"k": 0.5, RUN: 0}, 1.0)
    assert after.tolist() == [0.75, 0.5, 3, 1, 8]


def test_a_window_with_no_length_changes_nothing(build):
    build.event("time >= 1 && time < 2 * k", A="0")
    (event,) = build.load()._model.events.for_solver()
    after = [event.reset(jnp.array([3.0]), {"k": k, RUN: 0}, 1.0).item() for k in (0.5, 0.6)]
    assert after == [3, 0]


def test_events_that_never_end_give_no_likelihood(build):
    build.parameters(s=1)
    build.event("s > 0", true_before=False, s="-1")
    build.event("s < 0", s="1")
    assert np.isnan(build.load()._model.x0({"k": 0.5, RUN: 0})[0])


def test_each_of_two_tied_events_keeps_the_slope_in_its_own_time(build):
    build.parameters(t1=1, t2=1, u=0, v=0, w=0)
    build.event("time >= t1", u="time")
    build.event("time >= t2", v="time + w")
    build.event("A < 0.1", w="u")  # It links the two, but does not come.
    problem = build.load(
        parameters=f"{BOUNDS}\nt1|lin|0|3|1|1\nt2|lin|0|3|1|1",
        observables="observableId|observableFormula|noiseFormula\no|u + 10 * v|1",
        measurements="observableId|simulationConditionId|time|measurement\no|c|2|10",
    )
    slopes = jax.jacfwd(problem.nll)(problem.nominal)  # The model gives t1 + 10 t2.
    assert slopes == pytest.approx({"t1": 1, "t2": 10})


def test_a_fit_with_simultaneous_events_shows_only_the_models_states(build):
    build.parameters(stored=1, when=1)
    build.event("time >= when", A="stored")
    build.event("time >= when", stored="A")
    # With k = 0.1 and a swap at 0.8, the store holds 3 exp(-0.08).
    found = build.load(
        parameters=f"{BOUNDS}\nwhen|lin|0.1|1.9|1|1",
        observables="observableId|observableFormula|noiseFormula\no|stored|0.01",
        measurements="observableId|simulationConditionId|time|measurement\n"
        f"o|c|2|{3 * np.exp(-0.08)}",
    ).fit()
    assert found.converged and found.params == pytest.approx({"when": 0.8}, rel=1e-4)
    assert np.ravel(found.x0).tolist() == [3, 1]
