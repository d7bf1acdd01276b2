"""Co-cluster scikit-learn's irises: 150 flowers by four measurements."""

import argparse
from pathlib import Path

from matplotlib.figure import Figure
from sklearn.datasets import load_iris

import coclust_ppl as cc


def main(picture: Path) -> None:
    iris = load_iris(as_frame=True)
    species = iris.target.map(dict(enumerate(iris.target_names))).rename("species")
    fit = cc.cocluster(iris.data)
    print(fit, fit.profile(species).to_string(), fit.diagnose(), fit.check(), sep="\n\n")

    figure = Figure(figsize=(9, 6), layout="constrained")
    fit.plot.matrix(figure.subplots(), row_colors=species)
    picture.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(picture, dpi=100)
    print(f"Wrote {picture}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("picture", type=Path, nargs="?", default="out/irises.png")
    main(parser.parse_args().picture)
