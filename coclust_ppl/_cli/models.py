"""From the flags to a model."""

import argparse
import inspect
from typing import Any

import coclust_ppl as cc

# The arguments that each flag sets, in any model that has them.
FLAGS = {
    "clusters": ("n_row_clusters", "n_col_clusters"),
    "blocks": ("n_blocks",),
    "layers": ("n_layers",),
    "concentration": ("concentration",),
    "budget": ("budget",),
}
# Every model but the one that needs a function of the user's.
MODELS: dict[str, Any] = {
    {"AdditiveCC": "additive", "ProfileCC": "profile"}.get(name, name.lower()): kind
    for name in cc.__all__
    if isinstance(kind := getattr(cc, name), type)
    and hasattr(kind, "methods")
    and hasattr(kind, "fit")
    and kind is not cc.CustomModel
}


def sets_nothing(args: argparse.Namespace) -> bool:
    """Whether the flags leave the model and its method wholly to ``cocluster``."""
    names = (
        *FLAGS,
        "model",
        "method",
        "steps",
        "option",
        "checkpoint",
        "row_features",
        "col_features",
    )
    return _family(args) == "auto" and all(getattr(args, name) is None for name in names)


def model_of(args: argparse.Namespace) -> tuple[Any, dict[str, Any]]:
    """The model, and those of ``--option`` that are left for its method."""
    args.model = args.model or "bcc"
    kind, family = MODELS[args.model], _family(args)
    parameters, options = inspect.signature(kind).parameters, dict(args.option or ())
    settings = {name: options.pop(name) for name in list(options) if name in parameters}
    for flag, names in FLAGS.items():
        if (given := getattr(args, flag)) is not None:
            if not set(names) <= set(parameters):
                raise cc.InputError(f"--{flag} does not go with --model {args.model}.")
            settings |= dict(zip(names, given if len(names) > 1 else [given], strict=True))
    if any(x.default is x.empty and name not in settings for name, x in parameters.items()):
        raise cc.InputError(f"--model {args.model} needs --clusters ROWS COLS.")
    if "family" in parameters:
        settings.setdefault("family", family)
    elif family not in ("auto", "gaussian"):
        raise cc.InputError(
            f"--model {args.model} is Gaussian. Use --model bcc for other families."
        )
    return kind(**settings), options


def _family(args: argparse.Namespace) -> Any:
    family: Any = args.family
    if args.column_family:
        if args.degree_corrected or args.shift or args.standardize:
            raise cc.InputError("--column-family goes only with --family, for the other columns.")
        default = "auto" if family == "by-column" else family
        family = cc.families.ByColumn(dict(args.column_family), default)
    elif args.standardize:
        if family not in ("auto", "gaussian") or args.degree_corrected or args.shift:
            raise cc.InputError("--standardize goes with --family gaussian.")
        family = cc.families.Gaussian(standardize=True)
    elif family == "negative-binomial" and not args.shift:
        family = cc.families.NegativeBinomial(degree_corrected=args.degree_corrected)
    elif args.degree_corrected or args.shift:
        if family not in ("auto", "poisson"):
            raise cc.InputError("--degree-corrected and --shift go with --family poisson.")
        family = cc.families.Poisson(shift=args.shift, degree_corrected=args.degree_corrected)
    return family
