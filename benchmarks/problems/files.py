"""Finds the data files, and says how to get one that is missing."""

import os
from pathlib import Path


def data_file(name: str, source: str, *other_folders: str) -> Path:
    """Looks in the folder that SMG_JAX_DATA names. `source` tells where the file comes from."""
    for folder in (os.environ.get("SMG_JAX_DATA", "."), *other_folders):
        if Path(folder, name).is_file():
            return Path(folder, name)
    raise SystemExit(
        f"This benchmark needs the file {name} in the folder that SMG_JAX_DATA names. {source}"
    )
