"""The data as the NumPyro models see it."""

from dataclasses import dataclass, field, replace

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from coclust_ppl.models.families import Family


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Entries:
    """The observed cells of a matrix, as a pytree.

    Attributes
    ----------
    rows, cols : int arrays
        The position of each entry.
    values : float array or None
        The values as the family encodes them. With None, a model draws them.
    shape : (int, int)
    row_effects, col_effects : float arrays or None
        Covariates of each row and column, for families that use them.
    row_features, col_features : float arrays or None
        For a ``CustomModel``, the tables that ``fit`` was given, with a line for each row and
        column. For AdditiveCC, features of their patterns of observed cells.
    row_side, col_side : float arrays or None
        For AdditiveCC, the user's own features of each row and column, encoded.
    entry_features : float array or None
        For a ``CustomModel`` that has them, a line for each entry.
    entry_effects : float array or None
        Each entry's own effect, in place of its row's and its column's.
    """

    rows: Int[Array, " entries"]
    cols: Int[Array, " entries"]
    values: Float[Array, " entries"] | None
    shape: tuple[int, int] = field(metadata={"static": True})
    row_effects: Float[Array, " rows"] | None = None
    col_effects: Float[Array, " cols"] | None = None
    row_features: Float[Array, "rows features"] | None = None
    col_features: Float[Array, "cols features"] | None = None
    row_side: Float[Array, "rows side"] | None = None
    col_side: Float[Array, "cols side"] | None = None
    entry_features: Float[Array, "entries features"] | None = None
    entry_effects: Float[Array, " entries"] | None = None

    def __len__(self) -> int:
        return len(self.rows)

    def take(self, at: Int[Array, " some"]) -> "Entries":
        """Some of the entries, in the same matrix.

        Parameters
        ----------
        at : int array
            Their places in this list.

        Returns
        -------
        Entries
        """
        names = "rows", "cols", "values", "entry_features", "entry_effects"
        own = {name: getattr(self, name) for name in names}
        return replace(self, **jax.tree.map(lambda x: x[at], own))

    def observed(self, family: Family) -> Array | None:
        """The values in the type that ``family``'s distribution takes.

        Parameters
        ----------
        family : Family
            The family that encoded the values.

        Returns
        -------
        array or None
            Integers if the family has levels, and otherwise ``values`` unchanged.
        """
        return (
            self.values.astype(int) if self.values is not None and family.n_levels else self.values
        )

    def effect(self, family: Family) -> Float[Array, " entries"]:
        """Each entry's covariate under ``family``.

        Parameters
        ----------
        family : Family
            The family whose ``combine`` joins a row's effect and a column's.

        Returns
        -------
        float array
            One effect per entry: the family's ``neutral_effect`` if there are no covariates.
        """
        if self.entry_effects is not None:
            return self.entry_effects
        if self.row_effects is None or self.col_effects is None:
            return jnp.full(len(self), family.neutral_effect)
        return family.combine(self.row_effects[self.rows], self.col_effects[self.cols])
