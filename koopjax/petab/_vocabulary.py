"""The elements and attributes of SBML that a model may have. Any other is refused by name.

libsbml accepts much that our reader never asks it for, and which would be ignored in silence. So
the file's XML is checked against two lists: what the reader acts on, and what cannot change the
equations.
"""

from xml.etree import ElementTree

DRAWING_PACKAGES = ("layout", "render")
HARMLESS_PACKAGES = (*DRAWING_PACKAGES, "groups", "l3v2extendedmath", "comp")
"""The packages that leave the equations as they are. Of `comp`, only submodels change them."""

_SPECIES_ATTRIBUTES = (
    "compartment initialAmount initialConcentration hasOnlySubstanceUnits boundaryCondition "
    "conversionFactor"
)
# This maps each element that is read to those of its attributes that are acted on. Odd spellings,
# such as "specie", are those of SBML Level 1.
_SUPPORTED = {
    "sbml": "level version required",
    "model": "conversionFactor",
    "functionDefinition": "",
    "compartment": "size volume",
    "species": _SPECIES_ATTRIBUTES,
    "specie": _SPECIES_ATTRIBUTES,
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

# These elements, and all that they hold, only describe the model. A modifier acts through the
# kinetic law, and the parts of `comp` act only through a submodel.
_HARMLESS_ELEMENTS = (
    "notes annotation annotations annotation-xml unitDefinition compartmentType speciesType "
    "modifierSpeciesReference listOfLayouts listOfGroups listOfPorts listOfModelDefinitions "
    "listOfExternalModelDefinitions"
).split()

# These attributes only describe the model. SBML converts no units, so neither units nor a species'
# charge have an effect. The rules, reactions and events show what is `constant` or `reversible`.
_HARMLESS_ATTRIBUTES = (
    "id name metaid sboTerm schemaLocation constant reversible compartment outside "
    "spatialDimensions compartmentType speciesType charge units substanceUnits timeUnits "
    "volumeUnits areaUnits lengthUnits extentUnits spatialSizeUnits"
).split()

# Each element of a formula becomes a node of libsbml's tree, which `_mathml` converts or refuses.
_MATHML_NAMESPACE = "http://www.w3.org/1998/Math/MathML"
_MATHML_ATTRIBUTES = "type definitionURL encoding class style"


def check(text: str) -> None:
    """Refuse the first element or attribute of the model's XML that is on neither list."""
    try:
        root = ElementTree.fromstring(text)
    except ElementTree.ParseError as error:
        raise ValueError(f"it is not valid XML: {error}") from None
    # A package that is declared as not required promises to leave the mathematics alone.
    optional_packages = {
        _split_namespace(key)[0]
        for key, value in root.attrib.items()
        if _split_namespace(key)[1] == "required" and value.strip() in ("false", "0")
    }
    waiting = [root]
    while waiting:
        element = waiting.pop()
        namespace, tag = _split_namespace(element.tag)
        if tag in _HARMLESS_ELEMENTS or namespace in optional_packages:
            continue
        if namespace == _MATHML_NAMESPACE:
            supported = _MATHML_ATTRIBUTES + " base" * (element.get("base") == "10")
        elif tag.startswith("listOf"):
            supported = ""
        elif tag in _SUPPORTED and namespace == _split_namespace(root.tag)[0]:
            supported = _SUPPORTED[tag]
        else:
            raise NotImplementedError(f"the element <{tag}> is not supported")
        for package, attribute in map(_split_namespace, element.attrib):
            if (
                attribute not in (*supported.split(), *_HARMLESS_ATTRIBUTES)
                and package not in optional_packages
            ):
                raise NotImplementedError(f"the attribute {attribute} of <{tag}> is not supported")
        waiting += reversed(element)


def _split_namespace(qualified: str) -> tuple[str, str]:
    """Return the namespace and the name, which ElementTree writes as `{namespace}name`."""
    namespace, _, name = qualified.rpartition("}")
    return namespace.removeprefix("{"), name
