"""Pictures of a fit. Each takes ``ax=`` and returns the axes that it drew on."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from coclust_ppl._data.convert import side_of
from coclust_ppl._data.frames import with_extra
from coclust_ppl._plots import blocks, cells, checks, drawing, members, trees
from coclust_ppl._plots.drawing import Order, Plotted, axes_or_new
from coclust_ppl.models.errors import InputError, check_count


class Plots:
    """The plots of one fit, reached as ``fit.plot``."""

    def __init__(self, fit: Plotted) -> None:
        self._fit = fit
        self._structure, self._found = fit._shown.structure, fit._shown.clustering

    def matrix(
        self,
        ax: Axes | None = None,
        *,
        cmap: str | None = None,
        block: int | None = None,
        row_colors: Any = None,
        col_colors: Any = None,
        row_names: bool | None = None,
        col_names: bool | None = None,
    ) -> Axes:
        """The data, with rows and columns grouped by cluster, and a grid's trees beside them.

        Each of the eight largest overlapping blocks is a band above its columns and one beside its
        rows. Where a matrix is large or sparse, a pixel shows the mean (for categories, the
        commonest) of neighbouring cells. Columns that differ in units or type each run over the
        whole colour scale, and are labelled with their own ends of it. Unordered categories have a
        colour each.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            The axes to draw on. By default, those of a new figure.
        cmap : str, optional
            The name of a Matplotlib colour map. By default one that suits the data.
        block : int, optional
            One overlapping block, whose rows and columns come first and are outlined.
        row_colors, col_colors : Series, DataFrame or list, optional
            Strips beside the rows or above the columns, as in seaborn's ``clustermap``: colours, or
            values to be coloured. Series and DataFrames are matched by name.
        row_names, col_names : bool, optional
            Whether to write the names. By default, if there are at most 50.

        Returns
        -------
        matplotlib.axes.Axes
        """
        orders = self._orders if block is None else self._orders_led_by(block)
        named, size = (row_names, col_names), [8.5, 6.5]
        for side, order in enumerate(orders):
            size[1 - side] = max(size[1 - side], min(0.11 * len(order), 60) * bool(named[side]))
        return self._draw(
            cells.matrix, ax, size, orders, cmap, block, (row_colors, col_colors), named
        )

    def levels(self, axis: str = "row", ax: Axes | None = None) -> Axes:
        """:meth:`~coclust_ppl.Fit.levels`: how stable and persistent each number of clusters is.

        Parameters
        ----------
        axis : {"row", "col"}
            Whether to show rows or columns.
        ax : matplotlib.axes.Axes, optional
            The axes to draw on. By default, those of a new figure.

        Returns
        -------
        matplotlib.axes.Axes
        """
        return self._draw(trees.levels, ax, (7, 4), side_of(axis))

    def profile(self, extra: Any = None, ax: Axes | None = None) -> Axes:
        """:meth:`~coclust_ppl.Fit.profile`, for up to 50 variables that differ most by cluster.

        Parameters
        ----------
        extra : DataFrame or Series, optional
            Variables that were not fitted, by the rows' names.
        ax : matplotlib.axes.Axes, optional
            The axes to draw on. By default, those of a new figure.

        Returns
        -------
        matplotlib.axes.Axes
        """
        table = with_extra(self._fit._data, extra)
        return self._draw(trees.profile, ax, (7, min(2 + 0.33 * table.shape[1], 14)), table)

    def overlaps(self, ax: Axes | None = None) -> Axes:
        """How many blocks hold each cell, in the order of :meth:`matrix`.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            The axes to draw on. By default, those of a new figure.

        Returns
        -------
        matplotlib.axes.Axes
        """
        return self._draw(cells.overlaps, ax, (8.5, 6.5), self._orders)

    def blocks(self, param: str | None = None, ax: Axes | None = None) -> Axes:
        """One of ``fit.block_params``, by default the means: a grid, or else a bar per block.

        A grid has the clusters of :meth:`matrix`, in the same order. Where columns differ in units
        or type, means are z-scores. Unordered categories show their likeliest level.

        Parameters
        ----------
        param : str, optional
            A key of ``fit.block_params``. By default ``"mean"``, or else the first.
        ax : matplotlib.axes.Axes, optional
            The axes to draw on. By default, those of a new figure.

        Returns
        -------
        matplotlib.axes.Axes
        """
        return self._draw(blocks.blocks, ax, (7.5, 5), self._orders, param)

    def memberships(self, axis: str = "row", ax: Axes | None = None) -> Axes:
        """Each row's (or with ``"col"``, column's) memberships, in the order of :meth:`matrix`.

        Parameters
        ----------
        axis : {"row", "col"}
            Whether to show rows or columns.
        ax : matplotlib.axes.Axes, optional
            The axes to draw on. By default, those of a new figure.

        Returns
        -------
        matplotlib.axes.Axes
        """
        side = side_of(axis)
        return self._draw(members.memberships, ax, (8.5, 3.5), side, self._orders[side])

    def coassignment(self, axis: str = "row", ax: Axes | None = None) -> Axes:
        """:meth:`~coclust_ppl.Fit.coassignment` of up to 1,200 rows or columns, by cluster.

        Parameters
        ----------
        axis : {"row", "col"}
            Whether to show rows or columns.
        ax : matplotlib.axes.Axes, optional
            The axes to draw on. By default, those of a new figure.

        Returns
        -------
        matplotlib.axes.Axes
        """
        side = side_of(axis)
        return self._draw(members.coassignment, ax, (7, 6), side, self._orders[side])

    def stability(self, axis: str = "row", ax: Axes | None = None) -> Axes:
        """:meth:`~coclust_ppl.Fit.stability` as a bar for each row or column, cluster by cluster.

        Parameters
        ----------
        axis : {"row", "col"}
            Whether to show rows or columns.
        ax : matplotlib.axes.Axes, optional
            The axes to draw on. By default, those of a new figure.

        Returns
        -------
        matplotlib.axes.Axes
        """
        side = side_of(axis)
        return self._draw(members.stability, ax, (8.5, 4), side, self._orders[side])

    def embedding(self, axis: str = "row", ax: Axes | None = None, *, mark: Any = ()) -> Axes:
        """The co-embedding of Shan and Banerjee (2008): ISOMAP of the memberships.

        It shows up to 5,000 rows or columns, slightly jittered.

        Parameters
        ----------
        axis : {"row", "col"}
            Whether to show rows or columns.
        ax : matplotlib.axes.Axes, optional
            The axes to draw on. By default, those of a new figure.
        mark : name or list of names
            Rows or columns to label with their names.

        Returns
        -------
        matplotlib.axes.Axes
        """
        return self._draw(members.embedding, ax, (7.5, 5.5), side_of(axis), mark)

    def signatures(self, axis: str = "row", ax: Axes | None = None, *, names: Any = None) -> Axes:
        """Rows' or columns' totals in each of the other axis's clusters, scaled to unit length.

        As in Shan and Banerjee (2008).

        Parameters
        ----------
        axis : {"row", "col"}
            Whether to show rows or columns.
        ax : matplotlib.axes.Axes, optional
            The axes to draw on. By default, those of a new figure.
        names : name or list of names, optional
            The rows or columns to show. By default, the four with the most entries.

        Returns
        -------
        matplotlib.axes.Axes
        """
        return self._draw(members.signatures, ax, (7, 4.5), side_of(axis), names)

    def ppc(self, ax: Axes | None = None) -> Axes:
        """A posterior predictive check: the histogram of up to 4,096 entries, and of replicates.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            The axes to draw on. By default, those of a new figure.

        Returns
        -------
        matplotlib.axes.Axes
        """
        return self._draw(checks.predictive, ax, (7, 4))

    def trace(self, ax: Axes | None = None) -> Axes:
        """The log joint density of each chain, or the ELBO of each restart, by step.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            The axes to draw on. By default, those of a new figure.

        Returns
        -------
        matplotlib.axes.Axes
        """
        return self._draw(checks.trace, ax, (7, 4))

    def _draw(self, draw: Callable[..., None], ax: Axes | None, size: Any, *args: Any) -> Axes:
        draw(self._fit, *args, ax := axes_or_new(ax, size))
        ax.set_title(drawing.title(self._fit), loc="left")
        return ax

    @functools.cached_property
    def _orders(self) -> list[Order]:
        return [self._fit._order(axis) for axis in (0, 1)]

    def _orders_led_by(self, block: int) -> list[Order]:
        if not self._structure.overlapping:
            raise InputError("block= is for overlapping blocks. These are all shown whole.")
        inside = self._structure.biclusters(self._found)
        if check_count("block", block, 0) >= len(inside[0]):
            raise InputError(f"The fit has {len(inside[0])} blocks, from 0; got block={block}.")
        return [
            order[np.argsort(~own[block, order], kind="stable")]
            for own, order in zip(inside, self._orders, strict=True)
        ]
