"""The elements and attributes of SBML that a model may have. Any other is refused by name.

libsbml accepts much that our reader never asks it for. So the file's own XML is held to two lists:
what the reader acts on, and what cannot change the equations.
"""

from xml.etree import ElementTree

DRAWINGS = ("layout", "render")
PACKAGES = (*DRAWINGS, "groups", "l3v2extendedmath", "comp")
"""The packages that leave the equations as they are. Of `comp`, only submodels change them."""

# Each element that is read, and its attributes that are acted on. Level 1 has some of its own.
_SPECIES = (
    "compartment initialAmount initialConcentration hasOnlySubstanceUnits boundaryCondition "
    "conversionFactor"
)
_READ = {
    "sbml": "level version required",
    "model": "conversionFactor",
    "functionDefinition": "",
    "compartment": "size volume",
    "species": _SPECIES,
    "specie": _SPECIES,
    "parameter": "value",
    "localParameter": "value",
    "initialAssignment": "symbol",
    "assignmentRule": "variable",
    "rateRule": "variable",
    "parameterRule": "formula type",
    "compartmentVolumeRule": "formula type compartment",
    "speciesConcentrationRule": "formula type species",
    "specieConcentrationRule": "formula type specie",
    "reaction": "fast",
    "speciesReference": "species stoichiometry denominator",
    "specieReference": "specie stoichiometry denominator",
    "stoichiometryMath": "",
    "kineticLaw": "formula",
    "event": "useValuesFromTriggerTime",
    "trigger": "initialValue persistent",
    "delay": "",
    "priority": "",
    "eventAssignment": "variable",
}

# Elements that only describe, with all that they hold. A modifier acts through the kinetic law, and
# the parts of `comp` act only through a submodel.
_HARMLESS_ELEMENTS = (
    "notes annotation annotations annotation-xml unitDefinition compartmentType speciesType "
    "modifierSpeciesReference listOfLayouts listOfGroups listOfPorts listOfModelDefinitions "
    "listOfExternalModelDefinitions"
).split()

# Attributes that only describe. SBML converts no units, so neither they nor a species' charge act.
# The rules, reactions and events show what is `constant` or `reversible`.
_HARMLESS_ATTRIBUTES = (
    "id name metaid sboTerm schemaLocation constant reversible compartment outside "
    "spatialDimensions compartmentType speciesType charge units substanceUnits timeUnits "
    "volumeUnits areaUnits lengthUnits extentUnits spatialSizeUnits"
).split()

# Each element of a formula becomes a node of libsbml's tree, which `_mathml` converts or refuses.
_MATHML = "http://www.w3.org/1998/Math/MathML"
_MATHML_ATTRIBUTES = "type definitionURL encoding class style"


def check(text: str) -> None:
    """Refuse the first element or attribute of the model's XML that is on neither list."""
    try:
        root = ElementTree.fromstring(text)
    except ElementTree.ParseError as error:
        raise ValueError(f"it is not valid XML: {error}") from None
    # A package that is declared as not required promises to leave the mathematics alone.
    optional = {
        _split(key)[0]
        for key, value in root.attrib.items()
        if _split(key)[1] == "required" and value.strip() in ("false", "0")
    }
    waiting = [root]
    while waiting:
        element = waiting.pop()
        namespace, tag = _split(element.tag)
        if tag in _HARMLESS_ELEMENTS or namespace in optional:
            continue
        if namespace == _MATHML:
            read = _MATHML_ATTRIBUTES + " base" * (element.get("base") == "10")
        elif tag.startswith("listOf"):
            read = ""
        elif tag in _READ and namespace == _split(root.tag)[0]:
            read = _READ[tag]
        else:
            raise NotImplementedError(f"the element <{tag}> is not supported")
        for package, attribute in map(_split, element.attrib):
            if attribute not in (*read.split(), *_HARMLESS_ATTRIBUTES) and package not in optional:
                raise NotImplementedError(f"the attribute {attribute} of <{tag}> is not supported")
        waiting += reversed(element)


def _split(qualified: str) -> tuple[str, str]:
    """The namespace and the name, which ElementTree writes as `{namespace}name`."""
    namespace, _, name = qualified.rpartition("}")
    return namespace.removeprefix("{"), name
