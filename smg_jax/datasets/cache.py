"""The user's cache, which holds verified downloads and the command's compiled programs."""

import hashlib
import os
import shutil
import tempfile
from pathlib import Path
from typing import Any

from smg_jax._base.extras import require
from smg_jax._base.warnings import warn
from smg_jax.datasets.limits import DataError

BASE_URL = "https://www.csie.ntu.edu.tw/~cjlin/libsvmtools/datasets/binary/"
DIGESTS = {
    "w8a": "434eb5fdfe5ab0f759922fe58473326dbccaf16342ae874ac295d99322b44274",
    "w8a.t": "7b896e1081ddcfc3f06365722430c6fcbb43a75fccd62f7ed0509788c7004dda",
    "ijcnn1.t.bz2": "acd1db430684fdd3f0c768ecc49aa8e749d0004fc117611220c2aa576a7b6a24",
    "ijcnn1.bz2": "450dee8470b168e47b9fae1fc160396b8a809c675737837fce3acd51dcdc0481",
}
_ATTEMPTS = 3


def cache_folder() -> Path:
    if chosen := os.environ.get("SMG_JAX_CACHE"):
        return Path(chosen).expanduser()
    require("platformdirs")
    import platformdirs

    return platformdirs.user_cache_path("smg_jax")


def content_digest(path: Path, name: str) -> str:
    """SHA-256. Text is hashed without trailing white space, in which the mirrors differ."""
    content = path.read_bytes()
    if not name.endswith(".bz2"):
        content = b"\n".join(line.rstrip() for line in content.rstrip().splitlines())
    return hashlib.sha256(content).hexdigest()


def fetch(name: str, timeout: float) -> Path:
    """The cached copy of a file, downloaded first if it is missing or has another digest."""
    target = cache_folder() / name
    found = content_digest(target, name) if target.is_file() else None
    if found == DIGESTS[name]:
        return target
    base_url = os.environ.get("SMG_JAX_MIRROR", BASE_URL).rstrip("/") + "/"
    mismatch = f"{target} has the SHA-256 digest {found}, not {DIGESTS[name]}"
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=target.parent) as folder:
            download = _download(base_url, name, Path(folder), timeout)
            if found is not None:  # The user may have put it there.
                kept = target.replace(target.with_name(f"{name}.{found[:12]}"))
                warn(f"{mismatch}. It is now {kept.name}, and a download took its place.")
            return download.replace(target)
    except (OSError, ValueError) as error:
        remedy = f"Get the file by hand and save it as {target}, or in"
        if found is not None:
            remedy = f"{mismatch}, and is kept. To use it as it is, move it to"
        raise DataError(
            f"Could not download {base_url}{name}: {error}. {remedy} the folder that "
            "SMG_JAX_DATA names."
        ) from error


def _download(base_url: str, name: str, folder: Path, timeout: float) -> Path:
    require("pooch")
    import pooch

    def download_and_verify(url: str, temporary: str, owner: Any) -> None:
        pooch.HTTPDownloader(timeout=timeout, chunk_size=1 << 16)(url, temporary, owner)
        if (found := content_digest(Path(temporary), name)) != DIGESTS[name]:
            raise ValueError(f"its digest is {found}, not {DIGESTS[name]}")  # pooch tries again.

    store = pooch.Pooch(folder, base_url, {name: None}, retry_if_failed=_ATTEMPTS - 1)
    logger = pooch.get_logger()
    was_disabled, logger.disabled = logger.disabled, True
    try:
        private = store.fetch(name, downloader=download_and_verify)
    finally:
        logger.disabled = was_disabled
    # pooch's file is for its owner alone. A new one follows the umask.
    return Path(shutil.copyfile(private, folder / "copy"))
