"""Every public name has a docstring with an example that runs, and a signature with real types."""

import doctest
import functools
import inspect
import re
from importlib import import_module
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
PACKAGES = ("cpf_torch", "cpf_torch.knockoffs", "cpf_torch.models", "cpf_torch.statistics")
OTHERS = {"cpf_torch.models.training": ("Schedule", "train", "train_stack")}
# The methods that users call. Lightning's hooks and the pipeline's own calls are not public.
METHODS = ("fit", "draw", "predict", "prepare", "fit_baseline")


def public_objects():
    exported = {package: import_module(package).__all__ for package in PACKAGES} | OTHERS
    found = {}
    for module, names in exported.items():
        for name in set(names) - {"__version__"}:
            found.setdefault(getattr(import_module(module), name), name)
    return {name: value for value, name in found.items()}


def members(owner, is_public):
    """The functions behind the class's methods and properties, as far as this package defines them."""
    for name in filter(is_public, dir(owner)):
        member = inspect.getattr_static(owner, name)
        if isinstance(member, property | functools.cached_property):
            member = member.fget if isinstance(member, property) else member.func
        if inspect.isfunction(member) and member.__module__.startswith("cpf_torch"):
            yield f"{owner.__name__}.{name}", member


OBJECTS = public_objects()
NAMES = OBJECTS | dict(members(OBJECTS["Result"], lambda name: not name.startswith("_")))
CALLED = {
    name: member
    for owner in filter(inspect.isclass, OBJECTS.values())
    for name, member in members(owner, lambda name: name in (*METHODS, "__init__"))
}
FUNCTIONS = {name: value for name, value in (NAMES | CALLED).items() if inspect.isfunction(value)}


MODULES_WITH_EXAMPLES = [
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__")
    for path in sorted((ROOT / "cpf_torch").rglob("*.py"))
    if ">>> " in path.read_text("utf-8")
]


def names_after_the_example_of(value):
    names = {}
    exec("".join(example.source for example in examples_of(value)), names)
    return names


@pytest.mark.parametrize("module", MODULES_WITH_EXAMPLES)
def test_examples_run(module, tmp_path, monkeypatch):
    if "knockpy" in module:
        pytest.importorskip("knockpy")
    monkeypatch.chdir(tmp_path)
    # The examples of a result's members go on from that of the class.
    is_about_results = module in ("cpf_torch.result", "cpf_torch.results.findings")
    names = names_after_the_example_of(OBJECTS["Result"]) if is_about_results else {}
    outcome = doctest.testmod(import_module(module), verbose=False, extraglobs=names)
    assert outcome.attempted > 0
    assert outcome.failed == 0


def examples_of(value):
    return doctest.DocTestParser().get_examples(value.__doc__ or "")


@pytest.mark.parametrize("name", sorted(NAMES))
def test_has_an_example_that_is_not_skipped(name):
    assert any(not example.options.get(doctest.SKIP) for example in examples_of(NAMES[name]))


@pytest.mark.parametrize("name", sorted(name for name in OBJECTS if name in FUNCTIONS))
def test_function_says_what_it_returns_and_raises(name):
    assert "Returns:" in OBJECTS[name].__doc__
    assert "Raises:" in OBJECTS[name].__doc__


@pytest.mark.parametrize("name", sorted(FUNCTIONS))
def test_signature_has_real_types(name):
    signature = inspect.signature(FUNCTIONS[name])
    # What is passed on as **options may be anything.
    annotations = {
        argument: parameter.annotation
        for argument, parameter in signature.parameters.items()
        if parameter.kind is not parameter.VAR_KEYWORD
    } | {"return": signature.return_annotation}
    assert [key for key, type_ in annotations.items() if re.fullmatch(r"(typing\.)?Any", str(type_))] == []


@pytest.mark.parametrize("name", sorted(OBJECTS))
def test_is_in_the_api_reference(name):
    pages = "".join(page.read_text("utf-8") for page in (ROOT / "docs" / "api").glob("*.md"))
    assert re.search(rf"^::: cpf_torch[.\w]*\.{name}$", pages, re.MULTILINE)
