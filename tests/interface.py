"""The public names, arguments and flags of the package that is imported.

At a release, with CIL installed: python tests/interface.py > tests/released/VERSION.json
"""

import argparse
import dataclasses
import inspect
import json
from importlib import import_module
from unittest import mock

MODULES = ["", ".metrics", ".phantoms", ".plots", ".plugin", ".plugin.baselines"]
REQUIRED, COMPUTED = "(required)", "(computed)"


def names_of(module):
    """Return each public name and member, with its arguments, or None if it is not called."""
    module, listing = import_module(f"cil_mmgksof{module}"), {}
    for name in module.__all__:
        value = getattr(module, name)
        listing[name] = arguments_of(value)
        if inspect.isclass(value):
            listing |= {f"{name}.{member}": each for member, each in members_of(value).items()}
    return listing


def members_of(kind):
    own = [base for base in kind.__mro__ if base.__module__.startswith("cil_mmgksof")]
    names = {name for base in own for name in vars(base)}
    if dataclasses.is_dataclass(kind):
        names |= {field.name for field in dataclasses.fields(kind)}
    public = sorted(name for name in names if not name.startswith("_") or name == "__call__")
    return {name: arguments_of(getattr(kind, name, None)) for name in public}


def arguments_of(value):
    """Return [name, kind, default] for each argument."""
    if not (inspect.isclass(value) or inspect.isfunction(value) or inspect.ismethod(value)):
        return None
    parameters = inspect.signature(value).parameters.values()
    return [[each.name, each.kind.name, plain(each.default)] for each in parameters]


def plain(default):
    if default is inspect.Parameter.empty:
        return REQUIRED
    return default if isinstance(default, int | float | str | None) else COMPUTED


def flags():
    """Return how many values each flag of each command takes, and whether it is required."""
    from cil_mmgksof.cli import main

    with mock.patch.object(argparse.ArgumentParser, "parse_args", autospec=True) as parse:
        main([])
    return flags_of(parse.call_args.args[0], "cil-mmgksof")


def flags_of(parser, command):
    listing = {}
    for action in parser._actions:
        if isinstance(action.choices, dict):
            for name, subparser in action.choices.items():
                listing |= flags_of(subparser, name)
            continue
        for flag in action.option_strings or [action.dest]:
            listing[f"{command} {flag}"] = {
                "values": action.nargs,
                "required": action.required,
                "choices": list(action.choices or []),
            }
    return listing


if __name__ == "__main__":
    sections = {module: names_of(module) for module in MODULES} | {"flags": flags()}
    blocks = []
    for section, entries in sections.items():
        lines = [f"  {json.dumps(name)}: {json.dumps(entry)}" for name, entry in entries.items()]
        blocks.append(f'"{section}": {{\n' + ",\n".join(lines) + "\n}")
    print("{\n" + ",\n".join(blocks) + "\n}")
