"""Whatever a problem's files say is acted on, is known to be harmless, or is named."""

import libsbml
import pytest

import koopjax as kj
from koopjax.petab._evaluation import RUN

BOUNDS = "parameterId|parameterScale|lowerBound|upperBound|nominalValue|estimate"
MEASURED = "observableId|simulationConditionId|time|measurement"
MATH = '<math xmlns="http://www.w3.org/1998/Math/MathML">{}</math>'


def start_and_rate(problem, run=0):
    """The initial state and the field there, which need no integrator to be compiled."""
    params, dynamics = problem.nominal | {RUN: run}, problem._model.dynamics
    x = dynamics.initial(params)
    return x.tolist(), dynamics.field(x, params).tolist()


def with_model(build, text):
    index = build.write()
    (build.folder / "model.xml").write_text(text)
    return kj.petab.load(index)


def edited(build, *changes):
    text = libsbml.writeSBMLToString(build.document)
    for old, new in changes:
        assert old in text
        text = text.replace(old, new, 1)
    return with_model(build, text)


@pytest.mark.parametrize(("version", "species"), [(1, "specie"), (2, "species")])
def test_a_stoichiometry_of_level_1_has_a_denominator(build, version, species):
    text = f"""<?xml version="1.0" encoding="UTF-8"?>
    <sbml xmlns="http://www.sbml.org/sbml/level1" level="1" version="{version}"><model>
      <listOfCompartments><compartment name="cell" volume="1"/></listOfCompartments>
      <listOfSpecies><{species} name="A" compartment="cell" initialAmount="2"/></listOfSpecies>
      <listOfParameters><parameter name="k" value="1"/><parameter name="r" value="0"/>
      </listOfParameters>
      <listOfRules><parameterRule name="r" formula="k * A"/></listOfRules>
      <listOfReactions><reaction name="decay"><listOfReactants>
        <{species}Reference {species}="A" stoichiometry="3" denominator="10"/>
      </listOfReactants><kineticLaw formula="r"/></reaction></listOfReactions>
    </model></sbml>"""
    assert start_and_rate(with_model(build, text))[1] == pytest.approx([-0.3])


def test_a_stoichiometry_of_level_2_may_be_rational(build):
    build.document.setLevelAndVersion(2, 4, False)
    rational = MATH.format('<cn type="rational">3<sep/>10</cn>')
    new = f'species="A"><stoichiometryMath>{rational}</stoichiometryMath></speciesReference>'
    assert start_and_rate(edited(build, ('species="A"/>', new)))[1] == pytest.approx([-0.45])


@pytest.mark.parametrize(
    "table",
    [
        {"parameters": f"{BOUNDS}\ncount|lin|0|9|4|1"},
        {"parameters": f"{BOUNDS}\ncount|lin|0|9|4|0"},
        {"parameters": BOUNDS, "conditions": "conditionId|count\nc|4"},
    ],
)
def test_a_table_can_set_a_stoichiometry(build, table):
    build.decay.getReactant("A").setId("count")
    assert start_and_rate(build.load(**table))[1] == pytest.approx([-4 * 0.1 * 3])


def test_conditions_may_define_two_names_by_each_other(build):
    build.parameters(q=0.7)
    build.reaction("feed", "cell * q", A=1)
    problem = build.load(
        parameters=BOUNDS,
        conditions="conditionId|k|q\nc|q|\nd||k",
        measurements=f"{MEASURED}\ny|c|1|2\ny|d|1|2",
    )
    assert start_and_rate(problem, 0)[1] == pytest.approx([-2 * 0.7])
    assert start_and_rate(problem, 1)[1] == pytest.approx([-2 * 0.1])


def test_a_name_needs_a_value_only_under_the_conditions_that_use_it(build):
    build.species("B")
    tables = {
        "conditions": "conditionId|B|scale\nbefore|5|\nc||2",
        "observables": "observableId|observableFormula|noiseFormula\ny|scale * B|1",
    }
    rows = f"{MEASURED}|preequilibrationConditionId\ny|c|1|10|before"
    problem, params = build.load(**tables, measurements=rows), {"k": 0.5, RUN: 0}
    # Nothing changes B, so its steady state is where the earlier condition starts it.
    x = problem._model._after_rest(problem._model._resting.initial(params), params)
    assert problem._data.observe(x, params).tolist() == [10]
    with pytest.raises(ValueError, match=r"B has no value.*conditions.tsv, line 3"):
        build.load(**tables, measurements=rows + "\ny|c|1|10")


@pytest.mark.parametrize(
    ("table", "words"),
    [
        ({"parameters": f"{BOUNDS}\nK|lin|0|9|4|1"}, "line 2: K is not in the model.*mean k"),
        ({"parameters": f"{BOUNDS}\nK|lin|0|9|4|0"}, "line 2: K is not in the model"),
        ({"parameters": f"{BOUNDS}\ny|lin|0|9|4|1"}, "y is not in the model"),
        ({"parameters": f"{BOUNDS}\nown|lin|0|9|4|1"}, "own is a local parameter of the .* feed"),
        ({"parameters": f"{BOUNDS}\nhidden|lin|0|9|4|1"}, "hidden is a local parameter"),
        ({"conditions": "conditionId|own\nc|1"}, "own is a local parameter"),
        ({"conditions": "conditionId|c\nc|1"}, "c is not in the model"),
        ({"parameters": f"{BOUNDS}\nk|lin|0|inf||1"}, "k has no finite nominalValue"),
        (
            {"parameters": f"{BOUNDS}|objectivePriorParameters\nk|log10|0.1|9|4|1|0.001;1000"},
            "0.001;1000 are logarithms",
        ),
        ({"parameters": f"{BOUNDS}|priorType\nk|lin|0|9|4|1|normal"}, "priorType"),
        (
            {
                "observables": "observableId|observableFormula|noiseFormula|noiseDistributon\n"
                "y|A|1|laplace"
            },
            "noiseDistributon is not read. Did you mean noiseDistribution",
        ),
        (
            {"measurements": f"{MEASURED}|preEquilibrationConditionID\ny|c|1|2|c"},
            "Did you mean preequilibrationConditionId",
        ),
        ({"measurements": f"{MEASURED}|useData\ny|c|1|2|True\ny|c|2|2|False"}, "line 3: useData"),
        ({"measurements": f"{MEASURED}|weight\ny|c|1|2|0.5"}, "weight"),
        ({"measurements": f"{MEASURED}|noiseDistribution\ny|c|1|2|laplace"}, "noiseDistribution"),
    ],
)
def test_a_row_or_column_that_would_have_no_effect_is_named(build, table, words):
    build.parameters(hidden=1)
    law = build.reaction("feed", "own * hidden", A=1).getKineticLaw()
    for name in ("own", "hidden"):
        build.add("LocalParameter", law, Id=name, Value=1.0)
    with pytest.raises((ValueError, NotImplementedError), match=words):
        build.load(**table)


def test_a_list_of_files_that_is_not_read_is_named(build):
    index = build.write()
    index.write_text(index.read_text() + "  experiment_files: [experiments.tsv]\n")
    with pytest.raises(NotImplementedError, match="experiment_files"):
        kj.petab.load(index)


@pytest.mark.filterwarnings("error")
def test_what_only_describes_a_table_is_read_in_silence(build):
    build.parameters(spare=1)
    problem = build.load(
        parameters=f"{BOUNDS}|parameterName|initializationPriorType|Units|objectivePriorType|"
        """objectivePriorParameters
        k|log10|0.1|9|4|1|rate|normal|1/h|parameterScaleUniform|-1000;1000
        spare|lin|0|9|4|0
        dose|lin|0|9|4|0""",
        conditions="conditionId|conditionName|A\nc|treated|dose\nunused|control|0",
        observables="observableId|observableFormula|noiseFormula|observableTransformation\n"
        "y|A|1|log",
        measurements=f"{MEASURED}|datasetId|lab_notes|useData|observableTransformation\n"
        "y|c|1|2|first|cloudy|True|log",
    )
    assert start_and_rate(problem) == ([4], [-16])


def test_a_further_column_is_allowed_but_named(build):
    with pytest.warns(UserWarning, match="temperature is no part of PEtab"):
        build.load(measurements=f"{MEASURED}|temperature\ny|c|1|2|37")


def listed(title, *elements):
    return (
        "<listOfReactions>",
        f"<listOf{title}>{''.join(elements)}</listOf{title}><listOfReactions>",
    )


def setting(tag, attribute, name, value):
    return f'<{tag} {attribute}="{name}">{MATH.format(f"<cn>{value}</cn>")}</{tag}>'


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (("</kineticLaw>", '<x:noise xmlns:x="urn:x"/></kineticLaw>'), "the element <noise>"),
        (("<ci> k </ci>", '<cn type="integer" base="2">10</cn>'), "the attribute base of <cn>"),
        (("initialConcentration", 'initialAmount="1" initialConcentration'), "A has both"),
        (
            ("</listOfParameters>", '<parameter id="A" constant="true"/></listOfParameters>'),
            "A has",
        ),
        (('reaction id="decay"', 'reaction id="cell"'), "the reaction cell shares its id"),
        (listed("Rules", *(setting("rateRule", "variable", "k", v) for v in "12")), "k has two"),
        (listed("Rules", setting("assignmentRule", "variable", "a", 1)), "for a, .* mean A"),
        (
            listed(
                "InitialAssignments",
                *(setting("initialAssignment", "symbol", "A", v) for v in "12"),
            ),
            "A has two different initial assignments",
        ),
        (
            (
                "</kineticLaw>",
                '<listOfLocalParameters><localParameter id="k"/></listOfLocalParameters>'
                "</kineticLaw>",
            ),
            "local parameter k has no value",
        ),
    ],
)
def test_a_part_of_the_model_that_would_have_no_effect_is_named(build, change, words):
    with pytest.raises((ValueError, NotImplementedError), match=words):
        edited(build, change)


def test_what_only_describes_a_model_is_read(build):
    unit = build.add("Unit", build.add("UnitDefinition", Id="hour"), Kind=libsbml.UNIT_KIND_SECOND)
    unit.initDefaults()
    build.model.setTimeUnits("hour")
    build.add("Modifier", build.decay, Species="A", Name="itself", SBOTerm=19, MetaId="m")
    build.decay.setAnnotation('<x:any xmlns:x="urn:x" x:thing="1"/>')
    build.decay.setCompartment("cell")
    for package in ("layout", "groups", "comp"):
        address = f"http://www.sbml.org/sbml/level3/version1/{package}/version1"
        build.document.enablePackage(address, package, True)
        build.document.setPackageRequired(package, package == "comp")
    build.add("Layout", build.model.getPlugin("layout"), Id="drawing")
    build.add("Group", build.model.getPlugin("groups"), Kind="collection")
    build.add("Port", build.model.getPlugin("comp"), Id="port", IdRef="A")
    problem = edited(
        build,
        ("<sbml ", '<sbml xmlns:y="urn:y" y:required="false" '),
        ("</kineticLaw>", "<y:colour/></kineticLaw>"),
    )
    assert start_and_rate(problem) == ([3], [-1.5])
