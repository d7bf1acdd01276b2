"""The commands and their flags."""

import argparse
import ast
from pathlib import Path
from typing import Any

import coclust_ppl as cc
from coclust_ppl._cli.models import MODELS
from coclust_ppl._data.matrix import DUPLICATES
from coclust_ppl._data.settings import NAMED
from coclust_ppl._reading.formats import FORMATS
from coclust_ppl._reading.options import KEEP, NETWORKS

PAIR_OPTIONS = ("row", "col", "header", "index", "ignore", "sep", "encoding")
READ_OPTIONS = (
    *PAIR_OPTIONS,
    *("layout", "value", "missing", "duplicates", "decimal", "absent", "pairs"),
    *("member", "sheet", "variable", "keep", "format", "categorical", "network"),
)


def parser() -> argparse.ArgumentParser:
    """The parser of every command. It gives the command's name as ``command``."""
    # Abbreviated flags would become part of the interface, and break as flags are added.
    main = argparse.ArgumentParser(
        "coclust", description="Bayesian co-clustering.", allow_abbrev=False
    )
    main.add_argument("--version", action="version", version=cc.__version__)
    commands = main.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, text: str) -> argparse.ArgumentParser:
        return commands.add_parser(name, help=text, description=text, allow_abbrev=False)

    def on_a_fit(name: str, text: str, table: bool = True) -> argparse.ArgumentParser:
        add = (made := command(name, text)).add_argument
        add("fit", type=Path, help="the folder that 'coclust fit' wrote, or a saved fit")
        if table:
            add("--out", type=Path, metavar="FILE", help="a CSV file; by default standard output")
        return made

    add = (fit := command("fit", "co-cluster a file")).add_argument
    add("--out", type=Path, required=True, metavar="DIR", help="the folder for the results")
    add("--method", help="the inference method")
    add("--checkpoint", type=Path, metavar="FILE", help="keep the work here, and go on from it")
    _add_fitting(fit)

    add = (compare := command("compare", "fit a file by several methods")).add_argument
    add("--methods", nargs="+", metavar="METHOD", help="by default, all that can take the data")
    add("--out", type=Path, metavar="DIR", help="a folder for the table and a picture")
    _add_fitting(compare)

    add = on_a_fit("resume", "take a fit further", table=False).add_argument
    add("--steps", type=int, help="how many more; by default it stops by itself")
    add("--out", type=Path, metavar="DIR", help="the folder for the results; by default the fit's")
    add("--quiet", action="store_true", help="show no progress bar")

    predict = on_a_fit("predict", "predict cells from a fit")
    predict.add_argument(
        "pairs", type=Path, help="a file with a row and a column name on each line"
    )
    _add_reading(predict, values=False)

    add = (assign := on_a_fit("assign", "give new rows their clusters")).add_argument
    add("file", type=Path, help="the new rows, laid out like the fitted file")
    add("--axis", choices=["row", "col"], default="row", help="col if the columns are new")
    _add_features(assign)
    _add_reading(assign, values=True)

    add = on_a_fit("markers", "what sets each cluster apart").add_argument
    add("--axis", choices=["row", "col"], default="row", help="whose clusters to describe")
    add("-n", type=int, default=10, help="the most markers for each cluster")

    on_a_fit("impute", "the fitted table with its gaps filled")
    on_a_fit("check", "whether the likelihood suits the data", table=False)
    on_a_fit("diagnose", "whether another run would give the same result", table=False)
    return main


def given(args: argparse.Namespace, names: tuple[str, ...]) -> dict[str, Any]:
    """Those of these flags that were set, as keyword arguments."""
    return {name: value for name in names if (value := getattr(args, name)) is not None}


def _column(text: str) -> str | int:
    return int(text) if text.isdecimal() else text


def _option(text: str) -> tuple[str, Any]:
    """An argument of the model or its method. What is not a Python literal is text."""
    name, sign, value = text.partition("=")
    if not sign:
        raise argparse.ArgumentTypeError(f"{text!r} is not NAME=VALUE")
    try:
        return name, ast.literal_eval(value)
    except (ValueError, SyntaxError):
        return name, value


def _add_reading(parser: argparse.ArgumentParser, values: bool) -> None:
    add = parser.add_argument_group("reading the file (worked out from it by default)").add_argument
    add("--row", type=_column, help="the column of row names: its name, or position from 0")
    add("--col", type=_column, help="the column of column names")
    add("--header", action=argparse.BooleanOptionalAction, help="whether line 1 holds names")
    add("--index", action=argparse.BooleanOptionalAction, help="whether column 0 holds names")
    add("--ignore", type=_column, action="append", metavar="COLUMN", help="leave a column out")
    add("--sep", type=lambda text: text.replace("\\t", "\t"), help="the separator")
    add("--encoding")
    if values:
        add("--layout", choices=["long", "wide"])
        add("--value", type=_column, help="the column of values")
        add("--missing", action="append", metavar="CODE", help="a code for missing, such as 99")
        add("--duplicates", choices=DUPLICATES, default="error", help="for repeated pairs")
        add("--decimal", choices=[".", ","], metavar="MARK", help="the decimal mark")
        add("--absent", choices=["zero", "missing"], help="what a cell that is left out means")
        add("--pairs", type=_column, nargs=2, metavar="COLUMN", help="for a list without values")
        add("--member", help="the file within an archive or a folder")
        add("--sheet", help="the sheet of a workbook")
        add("--variable", help="an array of the file, a type of 10x feature, or mothur's label")
        add("--categorical", type=_column, action="append", metavar="COLUMN", help="not numbers")
        add("--network", choices=NETWORKS, help="for links: each node is a row and a column")
        add("--keep", choices=KEEP, action="append", help="what would be left out or merged")
        add("--format", choices=[kind.key for kind in FORMATS if kind.key], help="for text files")


def _add_features(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    for axis, noun in (("row", "row"), ("col", "column")):
        text = (
            f"for additive: a table with a header, and a line that begins with each {noun}'s name"
        )
        add(f"--{axis}-features", type=Path, metavar="FILE", help=text)


def _add_fitting(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("file", type=Path, help="a table, long or wide, an array, or a 10x folder")
    add("--model", choices=list(MODELS), help="by default bcc with --clusters, or else chosen")
    add("--clusters", type=int, nargs=2, metavar=("ROWS", "COLS"), help="unless they are learnt")
    add("--blocks", type=int, help="for bosc; by default learnt")
    add("--layers", type=int, help="for additive; by default set by the data's size")
    _add_features(parser)
    add("--family", choices=["auto", *NAMED], default="auto")
    add("--column-family", nargs=2, action="append", metavar=("COLUMN", "FAMILY"), help="for one")
    add("--standardize", action="store_true", help="Gaussian on each column's z-scores")
    add("--degree-corrected", action="store_true", help="counts with row and column factors")
    add("--shift", type=int, default=0, help="Poisson whose smallest value is this")
    add("--concentration", type=float, help="hold the Dirichlet priors at this value")
    add("--budget", type=float, help="hold the Mondrian process's at this value")
    add("--option", type=_option, action="append", metavar="NAME=VALUE", help="any other setting")
    add("--seed", type=int, default=0)
    add("--chains", type=int, default=4, help="chains or restarts")
    add("--steps", type=int, help="by default the fit stops by itself")
    add("--holdout", type=float, metavar="FRACTION", help="leave out and score this share")
    add("--quiet", action="store_true", help="show no progress bar")
    _add_reading(parser, values=True)
