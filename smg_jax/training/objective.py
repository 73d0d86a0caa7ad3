"""The value by which epochs and configs are compared. It is decided once, when a run is traced."""

import re
from typing import NamedTuple

from smg_jax._base.types import Metrics
from smg_jax._base.warnings import warn
from smg_jax.training.options import RunSettings

_LOSSES = "loss", "eval_loss"

# Words end at punctuation and where the case changes, except in the usual spelling of IoU.
_WORD = re.compile(r"IoU|[A-Z]?[a-z]+\d*|[A-Z]+\d*(?![a-z])")
_SCORE = re.compile(
    r"(acc|accuracy|accuracies|auc|auroc|auprc|precision|recall|score|reward|m?iou|map)s?\d*|f1|r2"
)
_NOT_A_SCORE = {"loss", "error"}


class Caveats(NamedTuple):
    """What may make a comparison mislead. A pickled sweep holds one.

    Attributes:
        overlooks_eval_data: The training loss stands in for a `monitor`, beside `eval_data`.
        swept_options: Pairs of a key of the history and a swept loss option that enters its value.
        has_several_objectives: A sweep's configs differ in `monitor` or `maximize`.
    """

    overlooks_eval_data: bool = False
    swept_options: tuple[tuple[str, str], ...] = ()
    has_several_objectives: bool = False


class Objective(NamedTuple):
    """A key of the history, and its direction. `maximize` is None if the user gave none."""

    name: str
    maximize: bool | None
    caveats: Caveats = Caveats()

    @classmethod
    def of(cls, monitor: str | None, maximize: bool | None, record: Metrics) -> "Objective":
        """What the options `monitor` and `maximize` mean for a history with these keys."""
        name = monitor or ("eval_loss" if "eval_loss" in record else "loss")
        if maximize is None:
            return cls(name, None)
        return cls(name, bool(maximize) and name not in _LOSSES)

    @property
    def sign(self) -> int:
        """Times this, lower is better."""
        return -1 if self.maximize else 1

    def chosen(self, name: str) -> "Objective":
        """The objective of a user who asks for this key by name."""
        maximize = self.maximize if name == self.name else None
        return Objective(name, maximize, self.caveats._replace(overlooks_eval_data=False))

    def warn_if_doubtful(self, record: Metrics) -> None:
        """Whatever compares by it calls this first."""
        if self.caveats.overlooks_eval_data:
            warn(
                "The comparison is by the training loss, although eval_data is given. Pass "
                f"monitor= with one of {sorted(record)}.",
                topic="monitor",
            )
        if self.maximize is None and _sounds_like_a_score(self.name):
            warn(
                f"{self.name!r} sounds like a score, but its lowest value counts as best. Pass "
                "maximize=True, or maximize=False if that is right.",
                topic="direction",
            )
        if swept := [option for name, option in self.caveats.swept_options if name == self.name]:
            warn(
                f"Configs are ranked by {self.name!r}, but the swept {swept[0]!r} enters that "
                "value, so each config is measured by another loss, and a weak penalty looks best. "
                "Rank by a value that leaves it out: one that metrics= returns, or your own score "
                "of each member on held-out rows.",
                topic="swept option",
            )


def objective_of(settings: RunSettings, record: Metrics) -> Objective:
    """`record` has the shapes of an epoch's entries in the history."""
    objective = Objective.of(settings.monitor, settings.maximize, record)
    _check_monitored(objective.name, record)
    if settings.maximize and not objective.maximize:
        cause = "monitor is missing" if settings.monitor is None else "monitor names a loss"
        warn(
            f"maximize=True is ignored, since {cause}, and {objective.name!r} is never maximised. "
            f"Pass monitor= with the key of your score; the history has {sorted(record)}.",
            topic="monitor",
        )
    is_stand_in = settings.monitor is None and objective.name == "loss"
    return objective._replace(caveats=Caveats(is_stand_in and settings.eval_data is not None))


def _sounds_like_a_score(name: str) -> bool:
    words = {word.lower() for word in _WORD.findall(str(name))}
    return any(map(_SCORE.fullmatch, words)) and words.isdisjoint(_NOT_A_SCORE)


def _check_monitored(name: str, record: Metrics) -> None:
    if name not in record:
        raise ValueError(f"monitor must be a key of the history, {sorted(record)}, got {name!r}.")
    if getattr(record[name], "shape", None) != ():
        raise ValueError(f"monitor needs a scalar, but {name!r} is {record[name]}. Take its mean.")
