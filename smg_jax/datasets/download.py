"""Verified downloads into the user's cache."""

import hashlib
import os
from pathlib import Path
from typing import Any

from smg_jax._extras import require
from smg_jax.datasets.limits import DataError

BASE_URL = "https://www.csie.ntu.edu.tw/~cjlin/libsvmtools/datasets/binary/"
DIGESTS = {
    "w8a": "434eb5fdfe5ab0f759922fe58473326dbccaf16342ae874ac295d99322b44274",
    "w8a.t": "7b896e1081ddcfc3f06365722430c6fcbb43a75fccd62f7ed0509788c7004dda",
    "ijcnn1.t.bz2": "acd1db430684fdd3f0c768ecc49aa8e749d0004fc117611220c2aa576a7b6a24",
    "ijcnn1.bz2": "450dee8470b168e47b9fae1fc160396b8a809c675737837fce3acd51dcdc0481",
}
_ATTEMPTS = 3


def content_digest(path: Path, name: str) -> str:
    """SHA-256. Text is hashed without trailing white space, in which the mirrors differ."""
    content = path.read_bytes()
    if not name.endswith(".bz2"):
        content = b"\n".join(line.rstrip() for line in content.rstrip().splitlines())
    return hashlib.sha256(content).hexdigest()


def fetch(name: str, timeout: float) -> Path:
    """The cached copy of a file, downloaded first if it is missing or damaged."""
    require("pooch")
    import pooch

    base_url = os.environ.get("SMG_JAX_MIRROR", BASE_URL).rstrip("/") + "/"
    target = Path(os.environ.get("SMG_JAX_CACHE") or pooch.os_cache("smg_jax")).expanduser() / name
    if target.is_file() and content_digest(target, name) == DIGESTS[name]:
        return target

    def download_and_verify(url: str, temporary: str, owner: Any) -> None:
        # pooch moves the file into the cache only after this returns, and retries if it raises.
        pooch.HTTPDownloader(timeout=timeout, chunk_size=1 << 16)(url, temporary, owner)
        if content_digest(Path(temporary), name) != DIGESTS[name]:
            raise ValueError("the content does not match its checksum")

    store = pooch.Pooch(target.parent, base_url, {name: None}, retry_if_failed=_ATTEMPTS - 1)
    logger = pooch.get_logger()
    was_disabled, logger.disabled = logger.disabled, True
    try:
        target.unlink(missing_ok=True)
        return Path(store.fetch(name, downloader=download_and_verify))
    except (OSError, ValueError) as error:
        raise DataError(
            f"Could not download {base_url}{name}: {error}. Get the file by hand and save it as "
            f"{target}, or in the folder that SMG_JAX_DATA names."
        ) from error
    finally:
        logger.disabled = was_disabled
