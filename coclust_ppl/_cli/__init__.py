"""The ``coclust`` command: thin calls into the library."""

import argparse
import warnings
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import pandas as pd

import coclust_ppl as cc
from coclust_ppl._cli.arguments import PAIR_OPTIONS, READ_OPTIONS, given, parser
from coclust_ppl._cli.models import model_of, sets_nothing
from coclust_ppl._cli.output import (
    FIT_FILE,
    complain,
    prepare_streams,
    show,
    write_csv,
    write_folder,
    write_picture,
)
from coclust_ppl._reading import options_like, read_features, read_pairs
from coclust_ppl._reading.values import as_written


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command. Bad input prints its cause and gives exit status 2."""
    prepare_streams()
    args = parser().parse_args(argv)
    with warnings.catch_warnings():
        warnings.simplefilter("default", UserWarning)
        warnings.showwarning = lambda message, *_, **__: complain("warning", message)
        try:
            _COMMANDS[args.command](args)
        except BrokenPipeError:
            return 1
        except (cc.InputError, OSError) as error:
            complain("error", error)
            return 2
    return 0


def _fit(args: argparse.Namespace) -> None:
    model, options = (None, {}) if sets_nothing(args) else model_of(args)
    data, test = _data(args)
    if model is None:
        fit = cc.cocluster(data, seed=args.seed)
    else:
        run = args.method, args.seed, args.chains, args.steps, not args.quiet
        fit = model.fit(data, *run, checkpoint=args.checkpoint, **_features(args, data), **options)
    _report(fit, args)
    if test is not None:
        show("Held out: " + ", ".join(f"{name} {x:.4g}" for name, x in fit.score(test).items()))


def _resume(args: argparse.Namespace) -> None:
    if args.out is None and not args.fit.is_dir():
        raise cc.InputError("A fit that is not in its folder needs --out DIR.")
    fit, args.out = _loaded(args), args.out or args.fit
    args.out.mkdir(parents=True, exist_ok=True)
    _report(fit.resume(args.steps, progress=not args.quiet), args)


def _compare(args: argparse.Namespace) -> None:
    model, options = model_of(args)
    data, test = _data(args)
    run = {"chains": args.chains, "steps": args.steps, "progress": not args.quiet}
    comparison = cc.compare(
        model, data, args.methods, test, args.seed, **(run | _features(args, data) | options)
    )
    show(comparison)
    if args.out:
        write_csv(comparison.table.reset_index(), args.out / "comparison.csv")
        write_picture(comparison.plot, args.out / "comparison.png")


def _predict(args: argparse.Namespace) -> None:
    fit = _loaded(args)
    names = {"row_names": fit.row_labels.index, "col_names": fit.col_labels.index}
    pairs = read_pairs(args.pairs, **names, **given(args, PAIR_OPTIONS))
    write_csv(pairs.assign(prediction=fit.predict(pairs["row"], pairs["col"])), args.out)


def _assign(args: argparse.Namespace) -> None:
    fit, options = _loaded(args), given(args, READ_OPTIONS)
    if args.axis == "row":
        options = options_like(args.file, fit.data, options)
    new = cc.read(args.file, **options)
    field = f"{args.axis}_names"
    fitted, names = getattr(fit.data, field), getattr(new, field)
    if _is_numbered(names) and _is_numbered(fitted):
        # Their numbers in the file are not those of the fitted ones.
        new = replace(new, **{field: names + len(fitted)})
    fit = fit.extend(new, **_features(args, fit.data))
    results = (getattr(fit, f"{args.axis}_{part}") for part in ("labels", "memberships"))
    table = pd.concat(results, axis=1).loc[getattr(new, field)]
    write_csv(table.set_axis(names).reset_index(names=fitted.name or args.axis), args.out)


def _impute(args: argparse.Namespace) -> None:
    table = as_written((fit := _loaded(args)).impute(), fit.data)
    # Rows that were only numbered go back without their numbers.
    if not _is_numbered(table.index):
        table = table.reset_index(names=table.index.name or "row", allow_duplicates=True)
    write_csv(table, args.out)


_COMMANDS = {
    "fit": _fit,
    "resume": _resume,
    "compare": _compare,
    "predict": _predict,
    "assign": _assign,
    "impute": _impute,
    "markers": lambda args: write_csv(_loaded(args).markers(args.axis, args.n), args.out),
    "check": lambda args: show(_loaded(args).check()),
    "diagnose": lambda args: show(_loaded(args).diagnose()),
}


def _data(args: argparse.Namespace) -> tuple[cc.Matrix, cc.Matrix | None]:
    """The training data, and any that are held out."""
    show(data := cc.read(args.file, **given(args, READ_OPTIONS)))
    parts = (data, None) if args.holdout is None else data.split(args.holdout, args.seed)
    if args.out:
        # Before the fit, so that a folder that cannot be made costs no work.
        args.out.mkdir(parents=True, exist_ok=True)
    return parts


def _features(args: argparse.Namespace, data: cc.Matrix) -> dict[str, Any]:
    sides = ("row_features", data.row_names, "row"), ("col_features", data.col_names, "column")
    return {
        option: read_features(path, names, axis)
        for option, names, axis in sides
        if (path := getattr(args, option))
    }


def _loaded(args: argparse.Namespace) -> cc.Fit:
    return cc.load(args.fit / FIT_FILE if args.fit.is_dir() else args.fit)


def _report(fit: cc.Fit, args: argparse.Namespace) -> None:
    show(write_folder(fit, args.out))
    show(f"Wrote tables, matrix.png and {FIT_FILE} to {args.out}")


def _is_numbered(names: pd.Index) -> bool:
    return names.name is None and names.equals(pd.RangeIndex(len(names)))
