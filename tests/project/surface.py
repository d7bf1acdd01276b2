"""The public surface, as text. `python surface.py` prints it, to pin a release."""

import argparse
import inspect
import json

import coclust_ppl as cc
from coclust_ppl._cli.arguments import parser as _parser
from coclust_ppl._plots import Plots


def public_things():
    """Every public name and attribute that the package defines."""
    things = {"fit.plot": Plots}
    modules = [cc, *(x for name in cc.__all__ if inspect.ismodule(x := getattr(cc, name)))]
    for module in modules:
        prefix = module.__name__.replace("coclust_ppl", "cc")
        things |= {f"{prefix}.{name}": getattr(module, name) for name in module.__all__}
    for name, kind in list(things.items()):
        if inspect.isclass(kind) and not issubclass(kind, BaseException):
            fields = getattr(kind, "__dataclass_fields__", {})
            for attribute in sorted({*dir(kind), *fields} - {*dir(tuple)}):
                if not attribute.startswith("_"):
                    things[f"{name}.{attribute}"] = getattr(kind, attribute, None)
    return things


def parameters(thing):
    """Of a function or a constructor, without the private ones."""
    is_class = inspect.isclass(thing) and not issubclass(thing, BaseException)
    if not (inspect.isfunction(thing) or is_class):
        return []
    given = inspect.signature(thing).parameters.values()
    return [p for p in given if p.name != "self" and not p.name.startswith("_")]


def surface():
    found = {}
    for name, thing in public_things().items():
        found[name] = [[p.kind.name, str(p.replace(annotation=p.empty))] for p in parameters(thing)]
        if name.endswith(".methods"):
            found |= {f"{name} {method}": [] for method in thing}
    (commands,) = (x for x in _parser()._actions if isinstance(x, argparse._SubParsersAction))
    for command, parser in commands.choices.items():
        for action in parser._actions:
            for flag in action.option_strings or [action.dest]:
                found[f"coclust {command} {flag}"] = [["FLAG", f"{action.nargs} {action.default}"]]
                found |= {f"coclust {command} {flag} {x}": [] for x in action.choices or ()}
    return found


if __name__ == "__main__":
    lines = (f" {json.dumps(name)}: {json.dumps(x)}" for name, x in surface().items())
    print("{\n" + ",\n".join(lines) + "\n}")
