"""Hand-derived against generic inference on the same model. Times leave out compilation."""

import warnings

from harness import show

import coclust_ppl as cc

warnings.simplefilter("ignore", cc.ConvergenceWarning)
warnings.simplefilter("ignore", cc.CollapseWarning)


def samplers(name, model, data, mcmc_steps):
    rows = []
    for method, steps in (("gibbs", 4096), ("mcmc", mcmc_steps)):
        row = cc.compare(model, data, [method], steps=steps, progress=False).table.loc[method]
        figures = row[["seconds", "compile_seconds", "rhat", "ess_per_second"]].astype(float)
        rows.append({"case": name, "method": method, "steps": steps, **figures})
    rows[0]["ratio"] = rows[0]["ess_per_second"] / rows[1]["ess_per_second"]
    return rows


def optimisers(family):
    """The first of 1, 2, 4, ... steps at which each is within 1% of the worse final perplexity."""
    train, test = cc.datasets.planted_blocks(family).split(0.2)
    model = cc.BCC(4, 5, family)

    def run(method, steps):
        fit = model.fit(train, method, chains=1, steps=steps, progress=False)
        return fit.score(test)["perplexity"], fit._history.seconds - fit._history.compile_seconds

    final = {method: run(method, None)[0] for method in ("cavi", "svi")}
    rows = []
    for method, perplexity in final.items():
        steps = 1
        while (result := run(method, steps))[0] > 1.01 * max(final.values()):
            steps *= 2
        row = {"family": family, "method": method, "final perplexity": perplexity}
        rows.append(row | {"steps": steps, "seconds": result[1]})
    rows[0]["ratio"] = rows[1]["seconds"] / rows[0]["seconds"]
    return rows


def sampling():
    data = cc.datasets.planted_blocks("gaussian", (30, 30), (2, 3))
    rows = samplers("concentration learnt", cc.BCC(2, 3), data, 200)
    rows += samplers("concentration 0.5", cc.BCC(2, 3, concentration=0.5), data, 200)
    show("Samplers, 30 x 30 Gaussian, 4 chains", rows)


def main():
    sampling()
    show("Optimisers, 80 x 100, one restart", optimisers("gaussian") + optimisers("poisson"))
