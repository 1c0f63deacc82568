"""Small problems, written to files by libsbml itself."""

import libsbml
import pytest
from scipy import stats

import koopjax as kj

INDEX = """format_version: 1
parameter_file: parameters.tsv
problems:
- sbml_files: [model.xml]
  condition_files: [conditions.tsv]
  observable_files: [observables.tsv]
  measurement_files: [measurements.tsv]
"""
TABLES = {
    "parameters": """parameterId|parameterScale|lowerBound|upperBound|nominalValue|estimate
        k|log10|0.01|100|0.5|1""",
    "conditions": "conditionId\nc",
    "observables": "observableId|observableFormula|noiseFormula\ny|A|1",
    "measurements": "observableId|simulationConditionId|time|measurement\ny|c|1|2",
}


class Builder:
    """A model in which the concentration `A` decays from 3 at the rate `k`, to add to."""

    def __init__(self, folder):
        self.folder, self.document = folder, libsbml.SBMLDocument(3, 2)
        self.model = self.document.createModel()
        self.add("Compartment", Id="cell", Size=2.0, Constant=True)
        self.parameter("k", 0.1)
        self.species("A", InitialConcentration=3.0)
        self.decay = self.reaction("decay", "cell * k * A", A=-1)

    def add(self, kind, to=None, math=None, **attributes):
        element = getattr(self.model if to is None else to, f"create{kind}")()
        for name, value in attributes.items():
            assert getattr(element, f"set{name}")(value) == libsbml.LIBSBML_OPERATION_SUCCESS
        if math is not None:
            element.setMath(libsbml.parseL3Formula(math))
        return element

    def parameter(self, name, value):
        self.add("Parameter", Id=name, Value=value, Constant=False)

    def parameters(self, **values):
        for name, value in values.items():
            self.parameter(name, float(value))

    def species(self, name, **attributes):
        usual = {"HasOnlySubstanceUnits": False, "BoundaryCondition": False, "Constant": False}
        self.add("Species", Id=name, Compartment="cell", **usual | attributes)

    def reaction(self, name, rate, **counts):
        reaction = self.add("Reaction", Id=name, Reversible=False)
        for species, count in counts.items():
            side = "Product" if count > 0 else "Reactant"
            self.add(side, reaction, Species=species, Stoichiometry=abs(count), Constant=True)
        self.add("KineticLaw", reaction, rate)
        return reaction

    def event(self, trigger, true_before=True, persistent=True, early=True, **assignments):
        event = self.add("Event", UseValuesFromTriggerTime=early)
        self.add("Trigger", event, trigger, InitialValue=true_before, Persistent=persistent)
        for name, formula in assignments.items():
            self.add("EventAssignment", event, formula, Variable=name)
        return event

    def write(self, index=INDEX, **tables):
        """The tables have | for a tab."""
        for name, text in (TABLES | tables).items():
            lines = (line.strip().replace("|", "\t") for line in text.splitlines())
            (self.folder / f"{name}.tsv").write_text("\n".join(lines))
        (self.folder / "model.xml").write_text(libsbml.writeSBMLToString(self.document))
        (self.folder / "problem.yaml").write_text(index)
        return self.folder / "problem.yaml"

    def load(self, **files):
        return kj.petab.load(self.write(**files))

    def assert_predicts(self, expected):
        """Measure `{time: {formula: value}}` so sharply that any error shows in the likelihood."""
        rows = [(t, *pair) for t, values in expected.items() for pair in values.items()]
        nll = self.load(
            observables="observableId|observableFormula|noiseFormula"
            + "".join(f"\ny{i}|{formula}|1e-5" for i, (_, formula, _) in enumerate(rows)),
            measurements="observableId|simulationConditionId|time|measurement"
            + "".join(f"\ny{i}|c|{t}|{value}" for i, (t, _, value) in enumerate(rows)),
        ).nll()
        assert nll == pytest.approx(-len(rows) * stats.norm.logpdf(0, scale=1e-5), abs=1e-3)


@pytest.fixture
def build(tmp_path):
    return Builder(tmp_path)
