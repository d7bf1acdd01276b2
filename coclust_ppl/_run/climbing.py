"""What the methods that climb an ELBO share."""

from abc import abstractmethod
from typing import Any

import jax
import numpy as np

from coclust_ppl._run.history import History
from coclust_ppl._run.methods import Method, P
from coclust_ppl._run.target import Target
from coclust_ppl.inference.common.posterior import Draws
from coclust_ppl.inference.core.driver import Chain, best_of
from coclust_ppl.inference.core.numerics import stack

DRAWS_PER_RESTART = 256


class Climbing(Method[P]):
    """Restarts of an :class:`Optimiser`, which ``cc.testing.ascent`` can therefore check."""

    @abstractmethod
    def prepared(self, target: Target) -> tuple[Any, Any]:
        """With resolved options, the optimiser and its data under the target's own density."""


def approximation(
    kernel: Any, data: Any, chains: list[Chain], history: History, target: Target
) -> Draws:
    """``kernel.sample`` of every restart. The best one's draws give the clustering."""
    keys = jax.random.split(jax.random.key(history.seed), len(chains))
    each = stack(
        [
            kernel.sample(key, chain.state, data, DRAWS_PER_RESTART)
            for key, chain in zip(keys, chains, strict=True)
        ]
    )
    values = {name: x.reshape(-1, *x.shape[2:]) for name, x in each.items()}
    reference = best_of(history.final) * DRAWS_PER_RESTART + np.arange(DRAWS_PER_RESTART)
    return target.draws(values, reference)
