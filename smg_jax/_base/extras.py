"""The optional dependencies, which are imported only where they are used."""

import importlib.util

_PACKAGE_NAMES = {"sklearn": "scikit-learn"}


class MissingExtraError(ImportError):
    """A feature needs the `experiments` extra."""


def require(*modules: str) -> None:
    for module in modules:
        if importlib.util.find_spec(module) is None:
            raise MissingExtraError(
                f"This needs {_PACKAGE_NAMES.get(module, module)}. In the smg_jax checkout, run: "
                'pip install ".[experiments]"',
                name=module,
            )
