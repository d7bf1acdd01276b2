"""Two overlapping clusterings of the BOSC paper, for which we found no Python package."""

import itertools

import numpy as np
from scipy.optimize import minimize
from scipy.special import softmax
from sklearn.cluster import KMeans


def multiplicative_mixture(values, k, seed, steps=20):
    """Each value's components, by EM from k-means (Fu and Banerjee, 2008).

    A value follows the product of its components' Gaussians, or with none the noise. It has at
    most two, so that the E-step is exact.
    """
    sets = [(), *itertools.combinations(range(k), 1), *itertools.combinations(range(k), 2)]
    states = np.array([np.isin(range(k), x) for x in sets])
    has = np.column_stack([states, ~states.any(1)]).astype(float)
    z = KMeans(k, n_init=1, random_state=seed).fit_predict(values[:, None])
    parts = [*(values[z == j] for j in range(k)), values]
    params = np.array([[x.mean() for x in parts], [-np.log(x.var()) for x in parts]])
    powers, rates = values[:, None] ** np.arange(3), np.full(k, 1 / k)

    def natural(params):
        means, logs = params.reshape(2, -1)
        precision, pull = has @ np.exp(logs), has @ (means * np.exp(logs))
        return np.array([(np.log(precision) - pull**2 / precision) / 2, pull, -precision / 2])

    def loss(params, moments):
        return -(natural(params) * moments).sum() / len(values)

    for _ in range(steps):
        prior = states @ np.log(rates) + ~states @ np.log1p(-rates)
        shares = softmax(powers @ natural(params) + prior, 1)
        rates = (shares.sum(0) @ states + 1) / (len(values) + 2)
        params = minimize(loss, params.ravel(), (powers.T @ shares,), "L-BFGS-B").x
    return states[shares.argmax(1)].T


def overlapping_coclustering(x, n_clusters, seed, steps=20):
    """Binary memberships of rows and columns, and the table A, for which M A N' is nearest to x
    (Shafiei and Milios, 2006). It flips one cluster's bits at a time, from k-means.
    """
    sides = x, x.T
    bits = [
        np.eye(k)[KMeans(k, n_init=3, random_state=seed).fit_predict(side)]
        for k, side in zip(n_clusters, sides, strict=True)
    ]
    for axis in [0, 1] * steps:
        own, other = bits[axis], bits[1 - axis]
        table = np.linalg.pinv(own) @ sides[axis] @ np.linalg.pinv(other).T
        profiles = table @ other.T
        residual = sides[axis] - own @ profiles
        for k, profile in enumerate(profiles):
            residual += np.outer(own[:, k], profile)
            own[:, k] = residual @ profile > profile @ profile / 2
            residual -= np.outer(own[:, k], profile)
    return bits[0] > 0, bits[1] > 0, table.T
