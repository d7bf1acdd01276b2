"""The public surface."""

import inspect

import coclust_ppl as cc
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
