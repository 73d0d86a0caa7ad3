"""The value by which epochs and configs are compared. It is decided once, when a run is traced."""

import re
from collections.abc import Collection
from typing import NamedTuple

from smg_jax._base.types import Metrics
from smg_jax.training.options import RunSettings

LOSSES = "loss", "eval_loss"
# Words end at punctuation, at digits and where the case changes.
_WORD = re.compile(r"[A-Z]?[a-z]+|[A-Z]+(?![a-z])")
_LOWER_IS_BETTER = {"loss", "losses", "logloss", "error", "errors"}


class Caveats(NamedTuple):
    """What may make a comparison mislead. A pickled sweep holds one.

    Attributes:
        overlooks_eval_data: The training loss stands in for a `monitor`, beside `eval_data`.
        swept_options: Pairs of a key of the history and a swept loss option that enters its value.
        has_several_objectives: A sweep's configs differ in `monitor` or `maximize`.
        is_named: The user named the key, and so consents to the above.
    """

    overlooks_eval_data: bool = False
    swept_options: tuple[tuple[str, str], ...] = ()
    has_several_objectives: bool = False
    is_named: bool = False


class Objective(NamedTuple):
    """A key of the history, and its direction. `maximize` is None if the user gave none."""

    name: str
    maximize: bool | None
    caveats: Caveats = Caveats()

    @property
    def sign(self) -> int:
        """Times this, lower is better."""
        return -1 if self.maximize else 1

    def chosen(self, name: str) -> "Objective":
        """The objective of a user who asks for this key by name."""
        return Objective(name, self.maximize if name == self.name else None, Caveats(is_named=True))

    def within(self, fixed: Collection[str]) -> "Objective":
        """Among configs that agree in these keys of the grid."""
        swept = tuple(pair for pair in self.caveats.swept_options if pair[1] not in fixed)
        return self._replace(caveats=self.caveats._replace(swept_options=swept))

    def check_comparable(self, record: Metrics) -> None:
        """Whatever compares by it calls this first."""
        if self.name in LOSSES and not self.caveats.is_named:
            self._check_default(sorted(record))
        if self.maximize is None and not _says_loss(self.name):
            raise ValueError(
                f"The name {self.name!r} does not say whether higher is better. Pass maximize=True "
                "for a score, or maximize=False for a loss or an error."
            )

    def _check_default(self, keys: list[str]) -> None:
        remedy = f"Name one of {keys}, as monitor= or as the metric of best."
        if self.caveats.has_several_objectives:
            raise ValueError(f"The configs differ in monitor or maximize. {remedy}")
        if self.maximize and not set(keys).issubset(LOSSES):
            raise ValueError(f"maximize=True needs the key of a score. {remedy}")
        if self.caveats.overlooks_eval_data:
            raise ValueError(
                f"The training loss would decide, although eval_data or cv is given. {remedy}"
            )
        if swept := [option for name, option in self.caveats.swept_options if name == self.name]:
            raise ValueError(
                f"Configs would be ranked by {self.name!r}, but the swept {swept[0]!r} enters that "
                "value, so a weak penalty would look best. Rank by a value that leaves it out, as "
                f"one of metrics= can. {remedy}"
            )


def default_key(record: Metrics) -> str:
    return "eval_loss" if "eval_loss" in record else "loss"


def objective_of(settings: RunSettings, record: Metrics, has_fold: bool) -> Objective:
    """`record` has the shapes of an epoch's entries in the history."""
    name = settings.monitor or default_key(record)
    _check_monitored(name, record)
    if settings.maximize and name in LOSSES:
        cause = "monitor is missing" if settings.monitor is None else "monitor names a loss"
        raise ValueError(
            f"maximize is True, but {cause}, and {name!r} is never maximised. Pass monitor= with "
            f"the key of your score; the history has {sorted(record)}."
        )
    caveats = Caveats(
        overlooks_eval_data=name == "loss" and (has_fold or settings.eval_data is not None),
        is_named=settings.monitor is not None,
    )
    return Objective(name, None if settings.maximize is None else bool(settings.maximize), caveats)


def _says_loss(name: str) -> bool:
    """scikit-learn's scores, such as neg_log_loss, are negated losses."""
    words = {word.lower() for word in _WORD.findall(str(name))}
    return "neg" not in words and not words.isdisjoint(_LOWER_IS_BETTER)


def _check_monitored(name: str, record: Metrics) -> None:
    if name not in record:
        raise ValueError(f"monitor must be a key of the history, {sorted(record)}, got {name!r}.")
    if getattr(record[name], "shape", None) != ():
        raise ValueError(f"monitor needs a scalar, but {name!r} is {record[name]}. Take its mean.")
