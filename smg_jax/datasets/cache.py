"""The user's cache, which holds downloads and the command's compiled programs."""

import os
from pathlib import Path

from smg_jax._base.extras import require


def cache_folder() -> Path:
    if chosen := os.environ.get("SMG_JAX_CACHE"):
        return Path(chosen).expanduser()
    require("platformdirs")
    import platformdirs

    return platformdirs.user_cache_path("smg_jax")
