"""Writing results so that a failure leaves the earlier ones whole."""

import os
import secrets
import shutil
import tempfile
from collections.abc import Iterable, Mapping
from pathlib import Path

from smg_jax._driver.interrupts import held_back


def check_writable(paths: Iterable[Path]) -> None:
    """Fails now, not after training. It creates the folders, and tries a real write in them."""
    for path in paths:
        if stream_at(path) is not None:
            continue
        if path.exists() and not path.is_file():
            raise ValueError(
                f"Cannot write {path}: it is not a regular file. Choose another --out."
            )
        folder = _behind_links(path).parent
        try:
            folder.mkdir(parents=True, exist_ok=True)
            with tempfile.TemporaryFile(dir=folder, buffering=0) as probe:
                probe.write(b"\0")
        except OSError as error:
            raise ValueError(
                f"Cannot write to the folder {folder}: {error.strerror}. Choose another --out."
            ) from None


def write_together(contents: Mapping[Path, bytes]) -> None:
    """Streams are written as they come, and files are replaced all together or not at all."""
    files = {}
    for path, content in contents.items():
        if (stream := stream_at(path)) is None:
            files[_behind_links(path)] = content
        else:
            with open(stream, "wb", closefd=isinstance(stream, Path)) as file:
                file.write(content)
    _replace_together(files)


def stream_at(path: Path) -> int | Path | None:
    """A pipe or a device, or the descriptor that a path such as /dev/stdout stands for.

    A file behind a descriptor is the shell's, and must not be replaced.
    """
    if not path.exists():
        return None
    if path.parent.resolve() == Path("/dev/fd").resolve():
        return int(path.name)
    if path.is_symlink():
        return stream_at(path.parent / path.readlink())
    return path if path.is_fifo() or path.is_char_device() else None


def _replace_together(contents: Mapping[Path, bytes]) -> None:
    """Stages every file beside its target, and renames them only once all are on disk."""
    staged = {path: path.with_name(f".{secrets.token_hex(8)}.partial") for path in contents}
    try:
        for path, content in contents.items():
            try:
                with open(staged[path], "xb") as file:
                    if path.exists():
                        shutil.copymode(path, staged[path])
                    file.write(content)
                    file.flush()
                    os.fsync(file.fileno())
            except OSError as error:
                raise ValueError(
                    f"Cannot write {path}: {error.strerror}. Earlier results are unchanged."
                ) from None
        with held_back(drop_ctrl_c=True):  # Ctrl-C would leave old and new files mixed.
            for path, temporary in staged.items():
                os.replace(temporary, path)
    finally:
        for temporary in staged.values():
            temporary.unlink(missing_ok=True)


def _behind_links(path: Path) -> Path:
    """A symbolic link stays, and the file that it points to is written."""
    return Path(os.path.realpath(path)) if path.is_symlink() else path
