"""Co-cluster scikit-learn's wines: 178 bottles by 13 measurements, each in its own units."""

import argparse
from pathlib import Path

from matplotlib.figure import Figure
from sklearn.datasets import load_wine

import coclust_ppl as cc


def main(picture: Path) -> None:
    wine = load_wine(as_frame=True)
    cultivar = wine.target.map(dict(enumerate("ABC"))).rename("cultivar")
    fit = cc.cocluster(wine.data)
    print(fit, fit.profile(cultivar).to_string(), fit.diagnose(), fit.check(), sep="\n\n")

    figure = Figure(figsize=(9, 6), layout="constrained")
    fit.plot.matrix(figure.subplots(), row_colors=cultivar)
    picture.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(picture, dpi=100)
    print(f"Wrote {picture}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("picture", type=Path, nargs="?", default="out/wines.png")
    main(parser.parse_args().picture)
