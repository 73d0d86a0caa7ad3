"""The values that SMG's momentum can take."""

from jax.typing import ArrayLike

from smg_jax._base.checks import is_traced, real_number
from smg_jax._base.warnings import StabilityWarning, warn


def check_beta(beta: ArrayLike) -> None:
    if not is_traced(beta) and not 0 <= real_number("beta", beta) < 1:
        raise ValueError(f"beta must be in [0, 1), got {beta}. The paper recommends 0.5.")


def check_momentum(beta: ArrayLike, anchor_decay: ArrayLike) -> None:
    check_beta(beta)
    if not is_traced(anchor_decay) and not 0 <= real_number("anchor_decay", anchor_decay) < 1:
        raise ValueError(f"anchor_decay must be in [0, 1), got {anchor_decay}. Try beta's value.")
    if is_traced((beta, anchor_decay)):
        return
    beta, anchor_decay = real_number("beta", beta), real_number("anchor_decay", anchor_decay)
    if anchor_decay < 2 * beta - 1 - 1e-6:
        warn(
            f"With beta={beta:g} and anchor_decay={anchor_decay:g}, below "
            "2*beta - 1, the anchor grows from epoch to epoch at practical rates. Pass "
            f"anchor_decay={beta:g} (--anchor-decay on the command line), or keep beta at "
            "0.5 or less. The theory's safe rates are valid for any beta.",
            StabilityWarning,
            topic="stability",
        )
