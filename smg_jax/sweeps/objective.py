"""A sweep's one objective, from those of its groups."""

import operator
from collections.abc import Collection

from smg_jax.sweeps.grid import Config, varies
from smg_jax.sweeps.groups import Group
from smg_jax.training.objective import Caveats, Objective


def shared_objective(
    groups: list[Group], configs: list[Config], traced_options: Collection[str]
) -> Objective:
    """If the groups disagree, it is that of a sweep without `monitor`, and says so.

    `traced_options` are the loss options that are not static.
    """
    objectives = [group.run.objective for group in groups]
    are_several = len({(objective.name, objective.sign) for objective in objectives}) > 1
    swept = [name for name in traced_options if varies(name, configs)]
    entered = {pair for group in groups for pair in _entered(group, swept)}
    caveats = Caveats(
        overlooks_eval_data=any(own.caveats.overlooks_eval_data for own in objectives),
        swept_options=tuple(sorted(entered)),
        has_several_objectives=are_several,
    )
    record = {name: shape for group in groups for name, shape in group.run.record_shapes.items()}
    objective = Objective.of(None, None, record) if are_several else objectives[0]
    return objective._replace(caveats=caveats)


def _entered(group: Group, swept: list[str]) -> list[tuple[str, str]]:
    """Pairs of a key of the history, and an option in `swept` on which its value depends."""
    return [
        (name, option)
        for option in swept
        for name in group.run.record_shapes
        if _depends(group, name, option)
    ]


def _depends(group: Group, name: str, option: str) -> bool:
    epoch = group.run.epoch
    if option not in group.columns:  # Python code branches on it, so the trace cannot tell.
        return name == "loss" or (name == "eval_loss" and group.settings.metrics is None)
    if name in epoch.step.gradient.shapes.record or epoch.evaluate is None:
        numbers, *_ = epoch.step.gradient.uses_for(lambda gradient: gradient.record[name])
    else:
        numbers, *_ = epoch.evaluate.uses_for(operator.itemgetter(name))
    return numbers[option]
