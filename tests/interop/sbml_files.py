"""Writes small SBML models and PEtab problems, with synthetic data."""

import pytest

from mechfit.interop.optional import MissingLibraryError, library

try:
    libsbml = library("libsbml")
    library("petab")
    yaml = library("yaml")
except MissingLibraryError:
    pytest.skip("needs the extra petab", allow_module_level=True)


def _set(element, **attributes):
    """Set attributes by libsbml's names. `Math` takes a formula as text."""
    for name, value in attributes.items():
        tree = libsbml.parseL3Formula(value) if name == "Math" else None
        assert name != "Math" or tree is not None, value
        getattr(element, f"set{name}")(tree or value)
    return element


class Sbml:
    """A model that is built by chained calls. It has a compartment `cell`."""

    def __init__(self, size=1.0, level=(3, 2)):
        self.document = libsbml.SBMLDocument(*level)
        self.model = self.document.createModel()
        self.compartment("cell", size)

    def compartment(self, name, size, **more):
        _set(self.model.createCompartment(), Id=name, Size=size, **{"Constant": True} | more)
        return self

    def species(self, name, concentration=None, **more):
        flags = {"HasOnlySubstanceUnits": False, "BoundaryCondition": False, "Constant": False, "Compartment": "cell"}
        value = {} if concentration is None else {"InitialConcentration": concentration}
        _set(self.model.createSpecies(), Id=name, **flags | value | more)
        return self

    def parameters(self, **values):
        for name, value in values.items():
            _set(self.model.createParameter(), Id=name, Constant=True, **{} if value is None else {"Value": value})
        return self

    def varying(self, *names):
        for name in names:
            self.model.getElementBySId(name).setConstant(False)
        return self

    def reaction(self, name, law, local=(), fast=False, **stoichiometry):
        """A stoichiometry is a number, negative for a reactant, or the identifier of a product's."""
        reaction = _set(self.model.createReaction(), Id=name, Reversible=False, Fast=fast)
        for species, count in stoichiometry.items():
            is_named = isinstance(count, str)
            reference = reaction.createProduct() if is_named or count > 0 else reaction.createReactant()
            _set(
                reference,
                Species=species,
                Constant=True,
                **{"Id": count} if is_named else {"Stoichiometry": abs(count)},
            )
        if law:
            kinetics = _set(reaction.createKineticLaw(), Math=law)
            for key, value in dict(local).items():
                create = kinetics.createLocalParameter if self.model.getLevel() > 2 else kinetics.createParameter
                _set(create(), Id=key, Value=value)
        return self

    def initial(self, **formulas):
        for name, formula in formulas.items():
            _set(self.model.createInitialAssignment(), Symbol=name, Math=formula)
        return self

    def rates(self, **formulas):
        for name, formula in formulas.items():
            _set(self.model.createRateRule(), Variable=name, Math=formula)
        return self.varying(*formulas)

    def assigned(self, **formulas):
        for name, formula in formulas.items():
            if self.model.getElementBySId(name) is None:
                self.parameters(**{name: None})
            _set(self.model.createAssignmentRule(), Variable=name, Math=formula)
        return self.varying(*formulas)

    def algebraic(self, formula):
        _set(self.model.createAlgebraicRule(), Math=formula)
        return self

    def function(self, name, formula):
        _set(self.model.createFunctionDefinition(), Id=name, Math=formula)
        return self

    def event(self, trigger, delay=None, priority=None, at_start=False, stale=False, **assignments):
        event = _set(self.model.createEvent(), Id=f"e{self.model.getNumEvents()}", UseValuesFromTriggerTime=stale)
        _set(event.createTrigger(), Math=trigger, InitialValue=not at_start, Persistent=True)
        for create, formula in ((event.createDelay, delay), (event.createPriority, priority)):
            if formula:
                _set(create(), Math=formula)
        for name, formula in assignments.items():
            _set(event.createEventAssignment(), Variable=name, Math=formula)
        return self.varying(*assignments)

    def write(self, folder):
        (folder / "model.xml").write_text(libsbml.writeSBMLToString(self.document), "utf-8")
        return folder / "model.xml"


def decay(size=1.0):
    """A → B at the rate k·A, from A = 2 and B = 0."""
    model = Sbml(size).species("A", 2.0).species("B", 0.0).parameters(k=0.5)
    return model.reaction("r", "cell * k * A", A=-1, B=1)


def write_problem(folder, model, version=1, **tables):
    """The YAML file of a problem. A table is a text with `|` between its cells, or for several files a list."""
    model.write(folder)
    files = {}
    for kind, texts in tables.items():
        for k, text in enumerate([texts] if isinstance(texts, str) else texts):
            lines = ["\t".join(cell.strip() for cell in line.split("|")) for line in text.strip().splitlines()]
            (folder / f"{kind}{k}.tsv").write_text("\n".join(lines) + "\n", "utf-8")
            files.setdefault(f"{kind.removesuffix('s')}_files", []).append(f"{kind}{k}.tsv")
    if version == 1:
        content = {"parameter_file": files.pop("parameter_files"), "problems": [{"sbml_files": ["model.xml"], **files}]}
    else:
        content = {"model_files": {"m": {"language": "sbml", "location": "model.xml"}}, **files}
    (folder / "problem.yaml").write_text(yaml.safe_dump({"format_version": 1 if version == 1 else "2.0.0", **content}))
    return folder / "problem.yaml"
