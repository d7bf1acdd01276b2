"""AnnData in and out. CI runs this file in its second environment."""

import dask.array as da
import h5py
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from helpers import quiet_fit, small_matrix

import coclust_ppl as cc
from coclust_ppl._data.parts import as_matrix
from coclust_ppl.adapters import annotate

anndata = pytest.importorskip("anndata", reason="AnnData is installed under Python 3.12 or later")

# These libraries use what their own dependencies have deprecated.
pytestmark = pytest.mark.filterwarnings(
    "ignore::DeprecationWarning", "ignore::FutureWarning", "ignore::PendingDeprecationWarning"
)

COUNTS = small_matrix("poisson", missing=0)
CELLS, GENES = [f"cell {i}" for i in range(12)], [f"gene {j}" for j in range(9)]
EXPECTED = cc.Matrix.from_dense(pd.DataFrame(COUNTS, CELLS, GENES)).to_frame()


def annotated(x=None):
    x = scipy.sparse.csr_matrix(COUNTS) if x is None else x
    return anndata.AnnData(x, pd.DataFrame(index=CELLS), pd.DataFrame(index=GENES))


def assert_counts(matrix, absent="zero"):
    assert matrix.absent == absent
    assert matrix.to_frame().to_numpy().tolist() == EXPECTED.to_numpy().tolist()


@pytest.fixture(scope="module")
def fit():
    return quiet_fit(cc.BCC(2, 3, "poisson"), annotated())


def test_layers_and_raw():
    adata = annotated()
    adata.raw, adata.layers["counts"] = adata.copy(), adata.X.copy()
    adata.X = np.log1p(COUNTS)
    assert_counts(cc.Matrix.from_anndata(adata, layer="counts"))
    part = adata[:, :4]
    assert_counts(cc.Matrix.from_anndata(part, use_raw=True))
    assert_counts(as_matrix(part.raw))
    assert (
        cc.Matrix.from_anndata(adata, "counts", absent="missing").n_observed == (COUNTS > 0).sum()
    )
    for given, call, message in [
        (adata, {"layer": "spliced"}, "no layer 'spliced'.*'counts'"),
        (adata, {"layer": "counts", "use_raw": True}, "not both"),
        (annotated(), {"use_raw": True}, "no raw"),
        (anndata.AnnData(obs=adata.obs, layers={"counts": COUNTS}), {}, "no X.*layer="),
        (COUNTS, {}, "needs an AnnData"),
    ]:
        with pytest.raises(cc.InputError, match=message):
            cc.Matrix.from_anndata(given, **call)


@pytest.mark.parametrize("kind", ["csr_matrix", "csc_matrix", "csr_array"])
def test_sparse_dask_chunks(kind):
    chunks = da.from_array(COUNTS, (5, 4)).map_blocks(getattr(scipy.sparse, kind))
    assert_counts(as_matrix(annotated(chunks)))
    assert_counts(cc.Matrix.from_sparse(chunks, "zero", row_names=CELLS, col_names=GENES))
    with pytest.raises(cc.InputError, match="absent"):
        as_matrix(chunks)


def test_dense_dask_chunks():
    assert_counts(as_matrix(annotated(da.from_array(COUNTS, 5))), "missing")
    with pytest.raises(cc.InputError, match="needs about"):
        as_matrix(da.zeros((10**7, 10**7), chunks=10**6))


@pytest.mark.parametrize("kind", ["csr_matrix", "csc_matrix"])
def test_cells_on_disk(kind, tmp_path):
    adata = annotated(getattr(scipy.sparse, kind)(COUNTS))
    adata.raw = adata.copy()
    adata.write_h5ad(path := tmp_path / "cells.h5ad")
    with h5py.File(path) as file:
        stored = anndata.io.sparse_dataset(file["X"])
        assert_counts(as_matrix(annotated(stored)))
        assert_counts(cc.Matrix.from_sparse(stored, "zero", row_names=CELLS, col_names=GENES))
        assert_counts(as_matrix(annotated(anndata.experimental.read_elem_lazy(file["X"]))))
        assert_counts(as_matrix(anndata.experimental.read_lazy(file)))
    backed = anndata.read_h5ad(path, backed="r")
    assert_counts(as_matrix(backed))
    assert_counts(as_matrix(backed.raw))
    assert as_matrix(backed[3:5]).to_frame()["value"].tolist() == COUNTS[3:5].ravel().tolist()
    backed.file.close()


def test_annotations_follow_the_names_and_are_written(fit, tmp_path):
    adata = annotated()[::-1].copy()
    adata.var_names = [*GENES[:-1], "not fitted"]
    adata.uns["coclust_colors"] = ["red"]
    annotate(adata, fit)
    adata.write_h5ad(tmp_path / "cells.h5ad")
    back = anndata.read_h5ad(tmp_path / "cells.h5ad")
    assert back.obs["coclust"].to_dict() == fit.row_labels.astype(str).to_dict()
    assert back.var["coclust"][:-1].tolist() == fit.col_labels[:-1].astype(str).tolist()
    np.testing.assert_array_equal(back.obsm["coclust"], fit.row_memberships[::-1])
    np.testing.assert_array_equal(back.varm["coclust"][:-1], fit.col_memberships[:-1])
    assert pd.isna([back.var["coclust"].iloc[-1], *back.varm["coclust"][-1]]).all()
    assert list(back.uns) == ["coclust"]


def test_a_fit_of_a_bare_array_goes_by_position(fit):
    adata, bare = annotated(), cc.Matrix.from_sparse(annotated().X, "zero")
    adata.obs_names = [str(11 - i) for i in range(12)]
    annotate(adata, unnamed := quiet_fit(fit.model, bare), "blocks")
    np.testing.assert_array_equal(adata.obsm["blocks"], unnamed.row_memberships)


def test_default_names_that_were_read_as_integers_are_matched_by_name(fit, tmp_path):
    adata = anndata.AnnData(scipy.sparse.csr_matrix(COUNTS))
    adata.write_h5ad(tmp_path / "cells.h5ad")
    read = quiet_fit(fit.model, cc.read(tmp_path / "cells.h5ad", absent="zero"))
    order = np.random.default_rng(0).permutation(12)
    annotate(shuffled := adata[order].copy(), read)
    np.testing.assert_array_equal(shuffled.obsm["coclust"], read.row_memberships.iloc[order])


def test_a_bare_array_of_other_cells_or_in_another_order_is_refused(fit):
    adata = anndata.AnnData(scipy.sparse.csr_matrix(COUNTS))
    part = quiet_fit(fit.model, cc.Matrix.from_sparse(adata[2:].X, "zero"))
    whole = quiet_fit(fit.model, cc.Matrix.from_sparse(adata.X, "zero"))
    for target, bare in ((adata, part), (annotated()[::-1].copy(), whole)):
        with pytest.raises(cc.InputError, match="only numbered"):
            annotate(target, bare)


def test_a_refusal_changes_nothing(fit):
    renamed = annotated()
    renamed.var_names = list("abcdefghi")
    for adata, given, key, message in [
        (annotated().T, fit, "coclust", "obs_names.*cells as rows"),
        (renamed, fit, "coclust", "var_names"),
        (annotated(), fit, "a/b", "key"),
        (annotated(), fit.model, "coclust", "takes an AnnData and a Fit"),
    ]:
        with pytest.raises(cc.InputError, match=message):
            annotate(adata, given, key)
        assert [*adata.obs, *adata.obsm, *adata.uns] == []


def test_scanpys_plots(fit):
    sc = pytest.importorskip("scanpy", reason="scanpy is installed under Python 3.12 or later")
    annotate(adata := annotated(), fit)
    markers = {name: list(genes.index) for name, genes in adata.var.groupby("coclust")}
    means = sc.pl.matrixplot(adata, markers, "coclust", return_fig=True).values_df
    expected = pd.DataFrame(COUNTS, CELLS, GENES).groupby(fit.row_labels).mean()
    np.testing.assert_allclose(means[GENES], expected)
    for plot in (sc.pl.heatmap, sc.pl.dotplot, sc.pl.tracksplot):
        assert plot(adata, markers, "coclust", show=False)
    points = sc.pl.embedding(adata, "coclust", color="coclust", show=False).collections[0]
    assert len(np.unique(points.get_facecolors(), axis=0)) == 2
    plt.close("all")
