"""What a model observes, one by one, for ArviZ's pointwise groups."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from jaxtyping import Float, Int

from coclust_ppl._dataset import Dataset
from coclust_ppl.inference.alignment import AXES
from coclust_ppl.inference.draws import Draws
from coclust_ppl.inference.variates import categorical_in_numpy
from coclust_ppl.models.ensembles import LABEL_PRIOR, Bases, View

ByDraw = Float[np.ndarray, "draws entries"]


@dataclass(frozen=True)
class Observations:
    """The matrix's entries."""

    data: Dataset

    def __len__(self) -> int:
        return self.data.n_observed

    @property
    def are_listed(self) -> bool:
        """Whether they are at hand, and so are exported unasked."""
        return self.data.matrix is not None and not self.data.absent_zeros

    def values(self, names: list[np.ndarray]) -> tuple[np.ndarray, dict[str, np.ndarray]]:
        """Each one, and where it is, given the rows' and the columns' names."""
        rows, cols, x = self._cells()
        return self.data.family.decode(x), {
            "entry_row": names[0][rows],
            "entry_col": names[1][cols],
        }

    def log_likelihood(self, draws: Draws) -> ByDraw:
        return draws.log_probs(*self._cells()).T

    def simulate(self, draws: Draws) -> ByDraw:
        return self.data.family.decode(draws.simulate(*self._cells()[:2], 0).T)

    def _cells(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        return self.data.cells("A value for every entry")


@dataclass(frozen=True)
class BaseLabels(Observations):
    """An ensemble's: each member's label in each base or, ``by_cell``, each cell's."""

    bases: Bases
    by_cell: bool

    def __len__(self) -> int:
        return sum(int(np.prod(self._shape(view))) for view in self._views)

    @property
    def are_listed(self) -> bool:
        return not self.by_cell

    def values(self, names: list[np.ndarray]) -> tuple[np.ndarray, dict[str, np.ndarray]]:
        def each(x: np.ndarray, view: View) -> np.ndarray:
            return np.broadcast_to(x, self._shape(view)).ravel()

        where = {"entry_base": [each(np.array(view.name), view) for view in self._views]}
        for axis, x in enumerate((names[0][:, None], names[1][None])):
            where[f"entry_{AXES[axis]}"] = [
                each(x.astype(str) if self.by_cell or view.by == axis else np.array(""), view)
                for view in self._views
            ]
        labels = np.concatenate([each(view.labels(), view) for view in self._views])
        return labels, {name: np.concatenate(x).astype(object) for name, x in where.items()}

    def log_likelihood(self, draws: Draws) -> ByDraw:
        def of(view: View, group: np.ndarray, labels: np.ndarray, theta: np.ndarray) -> np.ndarray:
            return self.bases.weights[view.by] * np.log(theta[group, labels])

        return np.stack([np.concatenate([of(*part) for part in one]) for one in self._drawn(draws)])

    def simulate(self, draws: Draws) -> ByDraw:
        rng = np.random.default_rng(1)
        return np.stack(
            [
                np.concatenate(
                    [categorical_in_numpy(rng, theta[group]) for _, group, _, theta in one]
                )
                for one in self._drawn(draws)
            ]
        )

    @property
    def _views(self) -> list[View]:
        return list(self.bases.views(self.by_cell))

    def _shape(self, view: View) -> tuple[int, ...]:
        return self.bases.shape if self.by_cell else view.labels().shape

    def _drawn(
        self, draws: Draws
    ) -> Iterator[list[tuple[View, np.ndarray, np.ndarray, np.ndarray]]]:
        """For each draw and view: the labels' groups, the labels, and each group's probabilities.

        The samplers integrate those out, so they are drawn here.
        """
        rng, views = np.random.default_rng(0), self._views
        labels = [np.broadcast_to(view.labels(), self._shape(view)).ravel() for view in views]
        for i in range(len(draws)):
            parts, groups = [], self._groups(draws, i)
            for view, y in zip(views, labels, strict=True):
                group = groups[0 if self.by_cell else view.by]
                counts = np.zeros((group.max() + 1, view.n_labels))
                np.add.at(counts, (group, y), float(self.bases.weights[view.by]))
                gammas = rng.gamma(LABEL_PRIOR + counts)
                parts.append((view, group, y, gammas / gammas.sum(1, keepdims=True)))
            yield parts

    def _groups(self, draws: Draws, i: int) -> list[Int[np.ndarray, " entries"]]:
        if not self.by_cell:
            return [draws.values[f"{axis}_labels"][i] for axis in AXES]
        return [draws.structure([i]).cells(0).ravel()]  # type: ignore[attr-defined]
