"""cocluster with nothing set: known classes, networks, documents, cells, and its cost."""

import runpy
import tempfile
import warnings

import numpy as np
import pandas as pd
import scipy.sparse
from costs import IMPORTS, seconds
from harness import clocked, data_dir, fresh, peak_gigabytes, show, timed
from real_tables import blood, classed, from_r
from sklearn.cluster import KMeans, SpectralCoclustering
from sklearn.feature_extraction.text import TfidfTransformer
from sklearn.metrics import adjusted_rand_score as ari
from sklearn.metrics import normalized_mutual_info_score as nmi
from sklearn.mixture import GaussianMixture

import coclust_ppl as cc

warnings.simplefilter("ignore", cc.OutlierWarning)

HAWK = "Month Day Year Tarsus WingPitFat KeelFat Crop StandardTail".split()  # noqa: SIM905
HELD_OUT = {
    "hawks": ("Stat2Data", "Hawks", "Species", HAWK),
    "diabetes": ("heplots", "Diabetes", "group"),
    "bodies": ("openintro", "bdims", "sex"),
    "jays": ("Stat2Data", "BlueJays", "KnownSex", ["Sex"]),
    "occupations": ("carData", "Prestige", "type", ["census"]),
    "cooking oils": ("modeldata", "oils", "class"),
}


def loader():
    return runpy.run_path(str(data_dir() / "clusters" / "load.py"))


def scored(x, y):
    fit, wall, cpu = clocked(cc.cocluster, x)
    cut = fit.cut(len(set(y))).row_labels
    row = {"model": type(fit.model).__name__, "classes": len(set(y))}
    row |= {"shown": fit.row_labels.nunique(), "ARI": ari(y, fit.row_labels)}
    return row | {"cut, ARI": ari(y, cut), "cut, NMI": nmi(y, cut), "s": wall, "CPU s": cpu}


def known():
    """The peers' scores and times are those recorded with the data."""
    sets = loader()
    cc.cocluster(sets["load"]("iris")[0])
    ours = pd.DataFrame({x: scored(*sets["load"](x)[:2]) for x in sets["NAMES"]}).T
    peers = pd.read_csv(data_dir() / "clusters" / "peers.csv", index_col="dataset")
    ours["mclust, CPU s"] = peers.query("method == 'mclust'")["cpu_s"]
    show("Known classes", ours.reset_index().to_dict("records"))
    rows = [
        {"peer": "", "sets": len(ours), "ours": ours["ARI"].mean(), "cut": ours["cut, ARI"].mean()}
    ]
    for name, own in peers.groupby("method"):
        same = ours.loc[own.index, "cut, ARI" if name.endswith("_true") else "ARI"]
        rows.append(
            {"peer": name, "sets": len(own), "ours": same.mean(), "theirs": own["ari"].mean()}
        )
    show("Mean ARI on each peer's own sets", rows)


def held_out():
    """Tables that played no part in development. The peers get z-scores, and gaps at the mean."""
    rows = []
    for name, source in HELD_OUT.items():
        x, y = classed(*source)
        y, z = pd.factorize(y)[0], ((x - x.mean()) / x.std()).fillna(0).to_numpy()
        mixtures = [GaussianMixture(k, n_init=3, random_state=0).fit(z) for k in range(1, 10)]
        peers = {
            "GaussianMixture by BIC": min(mixtures, key=lambda m: m.bic(z)).predict(z),
            "k-means, told": KMeans(len(set(y)), n_init=10, random_state=0).fit_predict(z),
        }
        rows.append({"table": name} | scored(x, y) | {k: ari(y, v) for k, v in peers.items()})
    show("Held out", rows)


def documents():
    x, y, _ = loader()["load"]("classic3")
    weighted, peer = TfidfTransformer().fit_transform(x), SpectralCoclustering(3, random_state=0)
    times = np.median(
        [[timed(cc.cocluster, x)[1], timed(peer.fit, weighted)[1]] for _ in range(3)], 0
    )
    show("Classic3", [{"s": times[0], "peer, s": times[1], "peer's ARI": ari(y, peer.row_labels_)}])


def cells():
    x, y = blood(counts=True)
    show("Blood cells' counts", [scored(scipy.sparse.csr_array(x.to_numpy()), y)])


def subscales():
    """The 19 SOCRATES items at the first visit, against their three published subscales."""
    table, truth = from_r("mosaicData", "HELPfull"), np.zeros(19)
    truth[[1, 5, 10, 15]], truth[[3, 4, 7, 8, 12, 13, 17, 18]] = 1, 2
    items = table.query("TIME == 0")[[f"R1{letter}" for letter in "ABCDEFGHIJKLMNOPQRS"]]
    numbers = cc.families.ByColumn(default="gaussian")
    fits = [cc.cocluster(items), cc.ProfileCC(1).fit(items, progress=False)]
    fits.append(cc.ProfileCC(1, family=numbers).fit(items, progress=False))
    show("SOCRATES", [{"model": repr(x.model), "ARI": ari(truth, x.col_labels)} for x in fits])


def new_process():
    code = "import coclust_ppl as cc, numpy as np; cc.cocluster(np.random.rand({}, 9))"
    with tempfile.TemporaryDirectory() as cache:
        seconds(code.format(80), cache)
        runs = [
            [seconds(x, cache) for x in (code.format(n), IMPORTS.format(""))] for n in (70, 90, 110)
        ]
    ours, imports = np.median(runs, 0)
    show("A new process", [{"s": ours, "imports, s": imports, "ratio": ours / imports}])


def _large(n_entries):
    """Counts in 5 x 5 blocks of 5,000 columns, with about 100 in each row."""
    rng, n = np.random.default_rng(0), n_entries // 100
    rows = np.arange(n, dtype=np.int32).repeat(100)
    kinds = np.where(rng.random(n_entries) < 0.3, rows % 5, rng.integers(5, size=n_entries))
    cols = 5 * rng.integers(1000, size=n_entries) + kinds
    x = scipy.sparse.csr_array((np.ones(n_entries), (rows, cols)), (n, 5000))
    del rows, kinds, cols
    fit, wall = timed(cc.cocluster, x)
    return {
        "entries": x.nnz,
        "s": wall,
        "peak GB": peak_gigabytes(),
        "ARI": ari(np.arange(n) % 5, fit.row_labels),
    }


def large():
    show("Simulated counts", [fresh(_large, n) for n in (10**6, 10**7)])


def main():
    for part in (known, held_out, documents, cells, subscales, new_process, large):
        part()
