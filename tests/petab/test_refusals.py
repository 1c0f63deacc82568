"""What is not supported, or is wrong, is refused by name when it is loaded."""

import sys

import pytest

import koopjax as kj

AT_REST = "observableId|simulationConditionId|time|measurement\ny|c|inf|2"


def delayed_event(build):
    build.add("Delay", build.event("A < 1", A="2"), "1")


def ranked_events(build):
    build.event("A < 2", A="3")
    build.add("Priority", build.event("A < 1", A="2"), "1")


def circle(build):
    for name, other in ("pq", "qp"):
        build.parameter(name, 0.0)
        build.add("AssignmentRule", Variable=name, math=other)
    build.reaction("r", "p", A=1)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda b: b.reaction("r", "delay(A, 1)", A=1), "rate of r: delays"),
        (lambda b: b.reaction("r", "rateOf(A)", A=1), "rateOf"),
        (lambda b: b.reaction("r", "factorial(A)", A=1), "factorial"),
        (lambda b: b.add("AlgebraicRule", math="A - 1"), "algebraic rules"),
        (lambda b: b.add("Constraint", math="A > 1"), "constraints"),
        (lambda b: b.add("RateRule", Variable="cell", math="1"), "compartments that change"),
        (lambda b: b.event("A == 1", A="2"), "trigger's 'eq'"),
        (lambda b: b.event("A < 1", A="2"), "steady states of a model with events"),
        (lambda b: b.reaction("r", "sin(time)", A=1), "rates depend on the time"),
        (lambda b: b.reaction("r", "piecewise(1, time^2 > 3, 0)", A=1), "depend on the time"),
        (delayed_event, "events with a delay"),
        (ranked_events, "events with a priority"),
    ],
)
def test_a_feature_of_sbml_is_refused_by_name(build, change, words):
    change(build)
    with pytest.raises(NotImplementedError, match=words):
        build.load(measurements=AT_REST)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (circle, "p -> q -> p"),
        (lambda b: b.species("B"), "B has no value"),
        (lambda b: b.add("RateRule", Variable="A", math="1"), "both a rule and decay"),
        (lambda b: b.add("AssignmentRule", Variable="k", math="1"), "k is in the table"),
    ],
)
def test_a_broken_model_is_refused(build, change, words):
    change(build)
    with pytest.raises(ValueError, match=words):
        build.load()


@pytest.mark.parametrize(
    ("file", "old", "new", "words"),
    [
        ("problem.yaml", "version: 1", "version: 2.0.0", "version 2.0.0 of PEtab"),
        ("problem.yaml", "[model.xml]", "['file:///model.xml']", "nothing is fetched"),
        ("problem.yaml", "[model.xml]", "[model.xml, model.xml]", "several models"),
        ("problem.yaml", "[model.xml]", "[other.xml]", "no such file"),
        ("problem.yaml", "problems:", "extensions: [a]\nproblems:", "extensions"),
        ("problem.yaml", "version: 1", "version: !!python/name:os.sep", "not the YAML file"),
        ("model.xml", "<sbml", "<!DOCTYPE sbml>\n<sbml", "DOCTYPE"),
        ("model.xml", "</sbml>", "", "not valid SBML"),
        ("parameters.tsv", "log10", "log2", "line 2: the parameterScale 'log2'"),
        ("parameters.tsv", "0.01", "1000", "lower end must be below"),
        ("conditions.tsv", "Id\nc", "Id\tk\nc\t1", "k is also set by the table of parameters"),
        ("conditions.tsv", "Id\nc", "Id\ta\nc\t1", "a is not in the model"),
        ("conditions.tsv", "Id\nc", "Id\tA\nc\t1\nc\t2", "c is also at"),
        ("observables.tsv", "\tA", "\tdecy", "decy has no value. Did you mean decay"),
        ("observables.tsv", "\tA", "\t__import__(os)", "'__import__' is not supported"),
        ("observables.tsv", "\t1", "\tnoiseParameter1_y", "takes 1 noiseParameters"),
        ("measurements.tsv", "y\tc", "y\td", "d is not in the table of conditions"),
        ("measurements.tsv", "y\tc", "z\tc", "z is not in the table of observables"),
        ("measurements.tsv", "\t1\t2", "\t-1\t2", "every run starts at 0"),
        ("measurements.tsv", "\t1\t2", "\t1\t2,5", "measurement must be a number"),
        ("measurements.tsv", "\t1\t2", "\t1\t\t2", "more cells than the header"),
    ],
)
def test_a_fault_in_a_file_is_named(build, file, old, new, words):
    index, path = build.write(), build.folder / file
    path.write_text(path.read_text().replace(old, new))
    with pytest.raises((ValueError, NotImplementedError, FileNotFoundError), match=words):
        kj.petab.load(index)


def test_a_fault_in_a_note_does_no_harm(build):
    index, path = build.write(), build.folder / "model.xml"
    path.write_text(path.read_text().replace("<model>", "<model><notes><p>plain</p></notes>"))
    assert kj.petab.load(index).nominal == {"k": 0.5}


def test_wrong_arguments_are_named(build):
    problem = build.load()
    with pytest.raises(ValueError, match="'K' is not an estimated parameter"):
        problem.nll({"K": 1.0})
    with pytest.raises(TypeError, match="sigma is not an option"):
        problem.fit(sigma=1.0)


def test_a_missing_library_names_the_extra(build, monkeypatch):
    index = build.write()
    monkeypatch.setitem(sys.modules, "libsbml", None)
    with pytest.raises(ImportError, match=r"koopjax\[petab\]"):
        kj.petab.load(index)
