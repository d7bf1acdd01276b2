"""From a request for ``"cavi"`` or ``"cavi-tied"`` to a kernel, a problem and a plan."""

import dataclasses
import math
from dataclasses import dataclass
from typing import Any

from coclust_ppl._dataset import Dataset
from coclust_ppl._grid import Grid, StartOptions
from coclust_ppl._history import History
from coclust_ppl._request import Request
from coclust_ppl.inference.cavi import CoordinateAscent
from coclust_ppl.inference.driver import best_of
from coclust_ppl.inference.mixture import Mixture
from coclust_ppl.inference.plan import Plan
from coclust_ppl.inference.precision import in_double
from coclust_ppl.models.errors import InputError, check_count, check_positive

MOST_STEPS = 2000


@dataclass(frozen=True)
class Options(StartOptions):
    """The options of coordinate ascent. None stands for the scheme's own default."""

    temperature: Any = None
    anneal_steps: int = 20
    initial_concentration: Any = None
    max_concentration: Any = 0.5
    hold_steps: Any = None
    tolerance: Any = None
    hold_noise: Any = None

    def resolved(self, tied: bool, dataset: Dataset) -> "Options":
        """Checked, with the defaults filled in. docs/bcc.md gives the reasons for them."""
        ceiling = self.max_concentration
        if ceiling != math.inf:
            ceiling = check_positive("max_concentration", ceiling)
        first, from_tables = 0.02 if tied else 0.5, dataset.family.n_levels > 0
        # Annealing would wash out what the start found among zeros.
        temperature = 2.0 if tied and not (dataset.mostly_zeros and self.start == "blocks") else 1.0
        # A per-entry step costs some twenty times more without tables, so fewer are taken.
        hold = (0, 0) if tied else (5, 200 if from_tables else 30)
        tolerance = 2e-4 if tied or from_tables else 1e-3
        # There the tied scheme has only to harden the start, and its bound is over the zeros too.
        tolerance = 5e-3 if tied and dataset.mostly_zeros else tolerance
        if self.tolerance is not None:
            tolerance = check_positive("tolerance", self.tolerance)
        if self.initial_concentration is not None:
            first = check_positive("initial_concentration", self.initial_concentration)
            if first > ceiling:
                raise InputError(
                    f"initial_concentration={first} is above max_concentration={ceiling}. "
                    "Raise the latter."
                )
        if self.temperature is not None:
            temperature = check_positive("temperature", self.temperature)
            if temperature < 1:
                raise InputError(f"temperature must be at least 1; got {temperature}.")
        return dataclasses.replace(
            self,
            temperature=temperature,
            anneal_steps=check_count("anneal_steps", self.anneal_steps, least=0),
            initial_concentration=min(first, ceiling),
            max_concentration=ceiling,
            hold_steps=hold
            if self.hold_steps is None
            else (check_count("hold_steps", self.hold_steps, 0),) * 2,
            tolerance=tolerance,
        )


@in_double
def ascend(dataset: Dataset, grid: Grid, request: Request) -> tuple[Mixture, History, None]:
    """Run the restarts. The one with the highest bound gives the clustering."""
    tied, learn = request.method == "cavi-tied", grid.concentration is None
    options = request.settings(Options).resolved(tied, dataset)
    start, known = options.initialiser(dataset, tied), options.known(dataset, grid)
    n_entries = dataset.n_stored if tied else dataset.n_observed
    grid.require_memory(dataset, 0 if request.parts.cluster else n_entries, kept=4 * request.chains)

    if options.hold_noise not in ((None, True, False) if dataset.family.shared() else (None,)):
        raise InputError(
            f"hold_noise is True or False, and only for RBC; got {options.hold_noise!r}."
        )
    hold = options.hold_steps if learn else (0, 0)
    held = (
        ("noise",)
        if options.hold_noise is not False
        and dataset.family.shared()
        and options.start == "blocks"
        and not tied
        else ()
    )
    kernel = CoordinateAscent(tied, learn, hold, options.max_concentration, start, held)
    plan = Plan(
        steps=MOST_STEPS + max(hold),
        tolerance=options.tolerance * dataset.n_stored,
        warmup=options.anneal_steps * (options.temperature > 1),
        temperature=options.temperature,
    )
    first = options.initial_concentration
    problem, margins = grid.problem(dataset, request.parts, known, first, list_zeros=not tied)
    run, history = request.run(kernel, problem, plan, options.used(dataset, grid), sharded=True)
    return Mixture.of(run.states, margins, [best_of(history.final)]), history, None
