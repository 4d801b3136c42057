"""A program that was written against a release keeps working. Its listing is never rewritten."""

import ast
import json
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path

import interface
import pytest

ROOT = Path(__file__).parents[1]
LISTINGS = sorted((ROOT / "tests" / "released").glob("*.json"))
VARIADIC = ("VAR_POSITIONAL", "VAR_KEYWORD")
MODULES = [
    pytest.param(module, marks=[pytest.mark.cil] * ("plugin" in module), id=f"cil_mmgksof{module}")
    for module in interface.MODULES
]


@pytest.fixture(params=LISTINGS, ids=lambda path: path.stem)
def released(request):
    return json.loads(request.param.read_text())


def breaks(old, new):
    """Yield each way in which a call that suited the arguments `old` would not suit `new`."""
    now = {name: (place, kind, default) for place, (name, kind, default) in enumerate(new)}
    for place, (name, kind, default) in enumerate(old):
        if name not in now:
            yield f"{name} is gone"
            continue
        new_place, new_kind, new_default = now.pop(name)
        if new_kind not in (kind, "POSITIONAL_OR_KEYWORD"):
            yield f"{name} is now {new_kind}"
        elif "POSITIONAL" in kind and new_place != place:
            yield f"{name} has moved"
        # None leaves the value to the package, which a caller cannot tell from a better default.
        if default != interface.REQUIRED and new_default not in (default, None):
            yield f"the default of {name} is now {new_default}"
    for name, (_, kind, default) in now.items():
        if default == interface.REQUIRED and kind not in VARIADIC:
            yield f"{name} is new and required"


@pytest.mark.parametrize(
    ("changed", "found"),
    [
        (lambda a, b=1, *, c=2, d=3: 0, []),
        (lambda a, b=1: 0, ["c is gone"]),
        (lambda a, *, b=1, c=2: 0, ["b is now KEYWORD_ONLY"]),
        (lambda a, c=2, b=1: 0, ["b has moved"]),
        (lambda a, b=5, *, c=2: 0, ["the default of b is now 5"]),
        (lambda a, b=1, *, c=2, d: 0, ["d is new and required"]),
    ],
)
def test_breaks_are_recognised(changed, found):
    old = interface.arguments_of(lambda a, b=1, *, c=2: 0)
    assert list(breaks(old, interface.arguments_of(changed))) == found


@pytest.mark.parametrize("module", MODULES)
def test_names_and_arguments(released, module):
    old, new = released[module], interface.names_of(module)
    if find_spec("cil") is None:
        old = {name: old[name] for name in old if name not in released[".plugin"]}
    assert not set(old) - set(new)
    faults = [
        f"{name}: {fault}" for name in old for fault in breaks(old[name] or [], new[name] or [])
    ]
    assert not faults


def test_flags(released):
    old, new = released["flags"], interface.flags()
    assert not set(old) - set(new)
    for flag, now in new.items():
        if was := old.get(flag):
            assert now["values"] == was["values"], flag
            assert now["required"] <= was["required"], flag
            assert not now["choices"] or set(now["choices"]) >= set(was["choices"] or [None]), flag
        elif f"{flag.split()[0]} --help" in old:
            assert not now["required"], flag


@pytest.mark.parametrize("folder", ["recipes", "demos"])
def test_scripts_use_public_names_only(folder):
    public = [f"cil_mmgksof{module}" for module in interface.MODULES]
    for script in (ROOT / folder).glob("*.py"):
        for node in ast.walk(ast.parse(script.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import):
                used = [(alias.name, None) for alias in node.names]
            elif isinstance(node, ast.ImportFrom):
                used = [(node.module, alias.name) for alias in node.names]
            else:
                continue
            for module, name in (each for each in used if each[0].startswith("cil_mmgksof")):
                assert module in public, f"{script.name} imports {module}"
                if name and find_spec("cil") and f"{module}.{name}" not in public:
                    assert name in import_module(module).__all__, f"{script.name} imports {name}"
