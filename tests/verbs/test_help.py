"""`help()` is enough to use every public function: its arguments, its result, and an example that runs."""

import dataclasses
import doctest
import inspect
import re

import pytest

import mechfit as mf

PUBLIC = {name: getattr(mf, name) for name in mf.__all__}
PUBLIC |= {
    f"{name}.{member}": getattr(module, member)
    for name, module in PUBLIC.items()
    if inspect.ismodule(module)
    for member in module.__all__
}
CONSTRUCTED = ["Belief", "Event", "Experiment", "Parameter", "Steps"]
CALLED = {name: item for name, item in PUBLIC.items() if inspect.isfunction(item) or name in CONSTRUCTED}
RESULTS = {name: item for name, item in PUBLIC.items() if dataclasses.is_dataclass(item) and name not in CONSTRUCTED}
METHODS = {
    method.__qualname__: method
    for kind in [*RESULTS.values(), mf.Experiment]
    for name, method in inspect.getmembers(kind, inspect.isfunction)
    if not name.startswith("_")
}


def entries(item, section):
    """The names that a section of a docstring explains."""
    found = re.search(rf"^{section}:\n((?: .*\n|\n)*)", (inspect.getdoc(item) or "") + "\n", re.M)
    heads = re.findall(r"^    (\*{0,2}\w[\w, ]*):", found[1] if found else "", re.M)
    return {name.strip("* ") for head in heads for name in head.split(",")}


@pytest.mark.parametrize("name", [*CALLED, *METHODS])
def test_every_argument_has_an_entry(name):
    item = (CALLED | METHODS)[name]
    assert inspect.getdoc(item)
    assert set(inspect.signature(item).parameters) - {"self"} - entries(item, "Args") == set()


@pytest.mark.parametrize("name", CALLED)
def test_no_keyword_is_hidden_and_the_result_is_explained(name):
    signature = inspect.signature(CALLED[name])
    assert [p.name for p in signature.parameters.values() if p.kind is p.VAR_KEYWORD] == []
    if name not in CONSTRUCTED and signature.return_annotation is not None:
        assert "\nReturns:\n" in inspect.getdoc(CALLED[name])


@pytest.mark.parametrize("name", RESULTS)
def test_every_field_of_a_result_has_an_entry(name):
    explained = set().union(*(entries(kind, "Attributes") for kind in RESULTS[name].__mro__))
    assert {field.name for field in dataclasses.fields(RESULTS[name]) if field.name[0] != "_"} - explained == set()


@pytest.mark.parametrize("name", CALLED)
def test_the_example_runs(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    example = doctest.DocTestParser().get_doctest(inspect.getdoc(CALLED[name]), {}, name, None, 0)
    outcome = doctest.DocTestRunner(optionflags=doctest.NORMALIZE_WHITESPACE).run(example)
    assert outcome.attempted
    assert not outcome.failed
