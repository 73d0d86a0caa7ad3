"""The methods and options of the comparison."""

import dataclasses

LABELS = {
    "smg": "SMG",
    "sgd": "SGD",
    "sgdm": "SGD-M",
    "adam": "Adam",
    "nasg": "NASG",
    "auto": "auto*",
    "adaptive": "adaptive*",
}
# These are not the paper's, and take no rate.
RATE_FREE = "auto", "adaptive"

# The bundled set is separable: without a penalty it has no optimum to measure a gap from.
DEFAULT_RUN_L2 = 1e-2


@dataclasses.dataclass(frozen=True)
class Settings:
    """The defaults are the paper's, but for the method `adaptive`."""

    epochs: int = 100
    seeds: int = 3
    seed: int = 0
    methods: tuple[str, ...] = ("smg", "sgd", "sgdm", "adam", "adaptive")
    rates: tuple[float, ...] = (0.1, 0.01, 0.001)
    adam_rates: tuple[float, ...] = (0.01, 0.001, 0.0001)
    beta: float = 0.5
    anchor_decay: float = 0.0
    batch_size: int = 1
    order: str = "reshuffle"
    l2: float = 0.0
    run_slow: bool = False

    def grid(self, method: str) -> dict[str, tuple[float, ...]]:
        rates = self.adam_rates if method == "adam" else self.rates
        return {} if method in RATE_FREE else {"learning_rate": rates}
