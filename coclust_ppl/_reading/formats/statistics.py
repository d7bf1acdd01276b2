"""The files of SPSS, Stata, SAS and Weka: typed tables whose categories have labels."""

import io
import re
import subprocess
import sys
from pathlib import PurePosixPath
from typing import Any

import pandas as pd

from coclust_ppl._data.convert import show_some
from coclust_ppl._data.limits import check_expansion
from coclust_ppl._reading.files import parsing, text_of, unreadable
from coclust_ppl._reading.options import Options, left_out
from coclust_ppl._reading.packing import File, plain_name
from coclust_ppl._reading.table import Table, typed_table

SPSS = rb"\$FL[23]"
# The older versions begin with their number, the byte order, and the number of columns and rows.
STATA = rb"<stata_dta>|[\x68\x69\x6c\x6e-\x73][\x01\x02]\x01\x00"
SAS = rb"\x00{12}\xc2\xea\x81\x60|HEADER RECORD\*{7}LIB"

_TRIAL = """
import io, sys, pyreadstat
pyreadstat.read_sav(io.BytesIO(sys.stdin.buffer.read()), metadataonly=True, output_format="dict")
"""
_ARFF = re.compile(r"(?i)(?:\s*+%.*+)*+\s*+@relation\s")
_ARFF_DATE = re.compile(r"""(?im)^(\s*@attribute\s+(?:'[^']*'|"[^"]*"|\S+)\s+)date\b.*""")


def read_spss(file: File, options: Options) -> Table:
    """A sav or zsav file. The values that it declares missing are."""
    # Damage to its list of variables can crash pyreadstat, so another process reads that first.
    trial = subprocess.run([sys.executable, "-Pc", _TRIAL], input=file.data, capture_output=True)
    if trial.returncode not in (0, 1):  # An ordinary error is raised again below.
        raise unreadable("its list of variables is damaged")
    return _labelled(*_load("read_sav", file, options), "SPSS", options)


def read_stata(file: File, options: Options) -> Table:
    """A dta file."""
    return _labelled(*_load("read_dta", file, options), "Stata", options)


def read_sas(file: File, options: Options) -> Table:
    """A sas7bdat or transport file, with the labels of a catalogue beside it."""
    reader = "read_xport" if file.data.startswith(b"HEADER") else "read_sas7bdat"
    frame, about = _load(reader, file, options)
    stem = PurePosixPath(plain_name(file.name)).stem
    with parsing():
        catalogue = file.beside(f"{stem}.sas7bcat") or file.beside("formats.sas7bcat")
    if catalogue is None:
        return _labelled(frame, about, "SAS", options)
    with parsing("statistics"):
        import pyreadstat

        formats = pyreadstat.read_sas7bcat(io.BytesIO(catalogue.data), options.encoding)[1]
    about.variable_value_labels = {
        name: formats.value_labels[key]
        for name, key in about.variable_to_label.items()
        if key in formats.value_labels
    }
    return _labelled(frame, about, f"SAS with the labels in {catalogue.name}", options)


def is_arff(head: str, options: Options) -> object:
    """Whether ``@relation`` follows any comments."""
    return _ARFF.match(head)


def read_arff(file: File, options: Options) -> Table:
    """Dense or sparse. A nominal attribute has its declared categories."""
    text = _ARFF_DATE.sub(r"\1string", text_of(file, options))  # The library has no dates.
    with parsing("statistics"):
        import arff

        try:
            content = arff.loads(text, return_type=arff.DENSE_GEN)
            names = [name for name, _ in content["attributes"]]
            check_expansion(16 * len(names) * text.count("\n"), file.on_disk)
            frame = pd.DataFrame(content["data"], columns=names)
        except arff.ArffException as error:
            # Its own str() fails on a value with a per cent sign, and a data line has no number.
            line = rf"\1 {error.line}" if error.line > 0 else ""
            raise unreadable(re.sub(r"(,? (?:at|in) line) %d", line, error.message)) from None
        for name, kind in content["attributes"]:
            if kind == ["0", "1"] or kind in ("NUMERIC", "REAL", "INTEGER"):
                frame[name] = pd.to_numeric(frame[name])
            elif isinstance(kind, list):
                frame[name] = pd.Categorical(frame[name], kind)
    return typed_table(frame, "ARFF")


def _load(reader: str, file: File, options: Options) -> tuple[pd.DataFrame, Any]:
    """The table and its metadata, through one of pyreadstat's readers."""
    with parsing("statistics"):
        import pyreadstat

        read = getattr(pyreadstat, reader)
        about = read(io.BytesIO(file.data), metadataonly=True, encoding=options.encoding)[1]
        # It allocates the rows that the file declares.
        check_expansion(8 * (about.number_rows or 0) * about.number_columns, file.on_disk)
        frame, about = read(io.BytesIO(file.data), encoding=options.encoding)
    if frame.columns.hasnans:
        raise unreadable("a column has no name")
    texts = [name for name, kind in about.readstat_variable_types.items() if kind == "string"]
    frame[texts] = frame[texts].mask(
        frame[texts] == ""
    )  # These programs have no other gap in text.
    return frame, about


def _labelled(frame: pd.DataFrame, about: Any, kind: str, options: Options) -> Table:
    """A column is categories if all its values have labels. A scale may label only its ends."""
    labelled, partly = [], []
    for name, labels in about.variable_value_labels.items():
        column = frame[name].mask(frame[name].isin([*options.codes[0], *options.codes[1]]))
        if "codes" in options.keep or not column.isin(labels).any():
            continue
        if not column.dropna().isin(labels).all():
            partly.append(name)
            continue
        levels = dict.fromkeys(labels[code] for code in sorted(column.dropna().unique()))
        ordered = about.variable_measure.get(name) == "ordinal"
        frame[name] = pd.Categorical(column.map(labels), list(levels), ordered)
        labelled.append(name)
    table = typed_table(frame, kind)
    if labelled:
        table.notes.append(
            left_out(f"the codes behind the labels of {show_some(labelled)}", "codes")
        )
    if partly:
        table.notes.append(f"kept the codes of {show_some(partly)}, of which only some have labels")
    return table
