"""When successive halving cuts, and whom."""

import math
from typing import NamedTuple

import numpy as np

from smg_jax._base.checks import positive_integer
from smg_jax.sweeps.groups import Group
from smg_jax.sweeps.joining import Search
from smg_jax.sweeps.ranking import NO_CURVES, Scores, has_diverged, ranking
from smg_jax.sweeps.reading import Readings, returns_best
from smg_jax.training.objective import Objective


class Halving(NamedTuple):
    """After each epoch in `cuts`, the best 1/`factor` of the configs go on.

    The cuts count from the start of the search, of which earlier calls ran `epochs_before`.
    """

    factor: int
    cuts: list[int]
    epochs_before: int
    objective: Objective

    @classmethod
    def of(
        cls, factor: int | None, first_cut: int | None, groups: list[Group], search: Search
    ) -> "Halving | None":
        if factor is None:
            if first_cut is not None:
                raise ValueError(
                    f"first_cut is {first_cut!r}, but nothing is cut. Pass halving=3 too."
                )
            return None
        factor = positive_integer("halving", factor)
        earlier, objective = search.earlier, search.objective
        before, last_cut = (0, 0) if earlier is None else (earlier.epochs, earlier.last_cut)
        cuts = _cuts(factor, first_cut, epochs=before + max(group.run.epochs for group in groups))
        if objective.caveats.has_several_objectives:
            raise ValueError(
                "halving needs one monitor and direction for all configs. Take monitor and "
                "maximize out of the grid."
            )
        objective.check_comparable(groups[0].run.record_shapes)
        is_bare = search.state is not None and earlier is None
        if is_bare and search.folds and any(returns_best(g.run.state_shapes) for g in groups):
            raise ValueError(NO_CURVES)
        return cls(factor, [cut for cut in cuts if cut > last_cut], before, objective)

    def epoch_of_call(self, cut: int) -> int:
        """A cut that is overdue comes at once."""
        return max(cut - self.epochs_before, 0)

    @property
    def narrowing(self) -> int:
        """By what factor the next two cuts shrink the field, after which most epochs are run."""
        return self.factor ** min(len(self.cuts), 2)

    def losers(self, readings: Readings) -> tuple[int, ...]:
        """With those of earlier cuts."""
        ranked = ranking(Scores.of(readings, self.objective), self.objective)
        healthy = int(np.count_nonzero(~has_diverged(readings)[ranked]))
        places = min(math.ceil(len(ranked) / self.factor), max(healthy, 1))
        return tuple(sorted([*readings.dropped, *ranked[places:]]))


def _cuts(factor: int, first_cut: int | None, epochs: int) -> list[int]:
    if factor < 2:
        raise ValueError("halving must be at least 2, got 1. Leave it out to keep every config.")
    if first_cut is None:
        cuts = {max(epochs // factor**power, 1) for power in (1, 2)}
    else:
        first = positive_integer("first_cut", first_cut)
        cuts = {first * factor**power for power in range(epochs.bit_length())}
    if min(cuts) >= epochs:
        raise ValueError(
            f"The first cut would come after epoch {min(cuts)}, but the run has only {epochs}. "
            "Train for longer, lower first_cut, or leave halving out."
        )
    return sorted(int(cut) for cut in cuts if cut < epochs)
