"""The formats that ``read`` opens. To add one, write its reader here and list it in FORMATS."""

from coclust_ppl._reading.files import Format
from coclust_ppl._reading.formats import (
    annotated,
    arrays,
    arrow,
    corpora,
    graphs,
    market,
    networks,
    statistics,
    text,
)
from coclust_ppl._reading.formats.workbooks import is_ods, is_xlsx, read_workbook
from coclust_ppl._reading.packing import HDF5

_TABLE = (
    "layout",
    "row",
    "col",
    "value",
    "index",
    "ignore",
    "absent",
    "pairs",
    "categorical",
    "network",
)
_UNTYPED = (*_TABLE, "header", "decimal", "variable")
_TEXT = (*_UNTYPED, "sep", "encoding")
_LABELLED = (*_TABLE, "encoding")
_GRAPH = ("absent", "value", "network")
_ARRAYS = ("absent", "variable")
_NUMBERS = ("absent", "decimal", "encoding")

FRAME = Format("DataFrame", _TABLE)

# The first is the default, for a file that no other matches. The others are tried in order.
# fmt: off
FORMATS = (
    Format("text", _TEXT, key="text", table=text.read_text),
    Format("Excel", (*_UNTYPED, "sheet"), rb"\xd0\xcf\x11\xe0", is_xlsx, table=read_workbook),
    Format("OpenDocument", (*_UNTYPED, "sheet"), zipped=is_ods, table=read_workbook),
    Format("Parquet", _TABLE, rb"PAR1\x15", table=arrow.read_parquet),
    Format("Parquet", _TABLE, gather=arrow.parquet_sets, table=arrow.read_parquet_folder),
    Format("Feather", _TABLE, rb"ARROW1\0", table=arrow.read_feather),
    Format("SPSS", _LABELLED, statistics.SPSS, table=statistics.read_spss),
    Format("Stata", _LABELLED, statistics.STATA, table=statistics.read_stata),
    Format("SAS", _LABELLED, statistics.SAS, table=statistics.read_sas),
    Format("ARFF", _LABELLED, sniff=statistics.is_arff, table=statistics.read_arff),
    Format("GraphML", _GRAPH, graphs.GRAPHML, matrix=graphs.read_graphml),
    Format("GML", (*_GRAPH, "encoding"), sniff=graphs.is_gml, matrix=graphs.read_gml),
    Format("Pajek", (*_GRAPH, "encoding"), sniff=graphs.is_pajek, matrix=graphs.read_pajek),
    Format("NumPy", _ARRAYS, rb"\x93NUMPY", arrays.is_npz, matrix=arrays.read_numpy),
    Format("MATLAB", _ARRAYS, rb"MATLAB \d\.\d MAT", matrix=arrays.read_matlab),
    Format("HDF5", (*_ARRAYS, "col"), HDF5, matrix=annotated.read_hdf5),
    Format("10x", (*_NUMBERS, "col", "variable"), gather=market.tenx_sets,
           matrix=market.read_tenx),
    Format("Netflix", _NUMBERS, gather=networks.netflix_sets, matrix=networks.read_netflix_folder),
    Format("BIOM", ("absent", "encoding"), sniff=annotated.is_json, matrix=annotated.read_biom),
    Format("Matrix Market", _NUMBERS, sniff=market.is_market, matrix=market.read_market),
    Format("GEO", _TEXT, sniff=text.is_geo, table=text.read_geo),
    Format("KONECT", (*_NUMBERS, "value"), sniff=networks.is_konect, matrix=networks.read_konect),
    Format("SNAP", _NUMBERS, key="snap", sniff=networks.is_snap,
           matrix=networks.read_snap),
    Format("Netflix", _NUMBERS, key="netflix", sniff=networks.is_netflix,
           matrix=networks.read_netflix),
    Format("UCI bag of words", _NUMBERS, key="uci", sniff=corpora.is_uci, matrix=corpora.read_uci),
    Format("LDA-C", _NUMBERS, key="lda-c", sniff=corpora.is_ldac, matrix=corpora.read_ldac),
    Format("svmlight", _NUMBERS, key="svmlight", sniff=corpora.is_pairs,
           matrix=corpora.read_svmlight),
)
# fmt: on
