"""A sweep's one objective, from those of its groups."""

import operator

from smg_jax._base.keywords import Keywords
from smg_jax.sweeps.grid import varies
from smg_jax.sweeps.groups import Group
from smg_jax.sweeps.routing import Router
from smg_jax.training.objective import Caveats, Objective, default_key


def shared_objective(groups: list[Group], router: Router) -> Objective:
    """If the groups disagree, it is that of a sweep without `monitor`, and says so."""
    objectives = [group.run.objective for group in groups]
    are_several = len({(objective.name, objective.sign) for objective in objectives}) > 1
    swept = [name for name in router.loss_options if _may_be_a_penalty(name, router)]
    entered = {pair for group in groups for pair in _entered(group, swept)}
    caveats = Caveats(
        overlooks_eval_data=any(own.caveats.overlooks_eval_data for own in objectives),
        swept_options=tuple(sorted(entered)),
        has_several_objectives=are_several,
        is_named=not are_several and all(own.caveats.is_named for own in objectives),
    )
    record = {name: shape for group in groups for name, shape in group.run.record_shapes.items()}
    objective = Objective(default_key(record), None) if are_several else objectives[0]
    return objective._replace(caveats=caveats)


def _may_be_a_penalty(name: str, router: Router) -> bool:
    """A static value that is no float, such as a width or an activation, describes the model."""
    has_floats = any(isinstance(config.get(name), float) for config in router.configs)
    return varies(name, router.configs) and (has_floats or name not in router.static)


def _entered(group: Group, swept: list[str]) -> list[tuple[str, str]]:
    """Pairs of a key of the history, and an option in `swept` on which its value depends."""
    return [
        (name, option)
        for option in swept
        for name in group.run.record_shapes
        if _depends(group, name, option)
    ]


def _depends(group: Group, name: str, option: str) -> bool:
    epoch, metrics = group.run.epoch, group.settings.metrics
    is_of_training = name in epoch.step.gradient.shapes.record
    if option not in group.columns:  # It is a Python value, so the trace cannot tell.
        return is_of_training or metrics is None or option in Keywords.of(metrics).named
    if is_of_training or epoch.evaluate is None:
        numbers, *_ = epoch.step.gradient.uses_for(lambda gradient: gradient.record[name])
    else:
        numbers, *_ = epoch.evaluate.uses_for(operator.itemgetter(name))
    return numbers[option]
