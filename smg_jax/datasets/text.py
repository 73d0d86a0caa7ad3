"""From a path to plain text: decompression, encodings and line ends."""

import bz2
import codecs
import contextlib
import functools
import gzip
import lzma
import os
import sys
import tempfile
import zlib
from collections.abc import Callable, Iterator
from typing import IO, Any

from smg_jax.datasets.limits import DataError, Limits, over_limit
from smg_jax.datasets.streams import open_streams

Path = str | os.PathLike[str]

_CHUNK_BYTES = 1 << 20
# A longer file is measured first and read again, so that one over the limit takes no memory.
_KEPT_BYTES = 32 << 20

_ARCHIVES: dict[bytes, tuple[str, Callable[[IO[bytes]], Any]]] = {
    b"\x1f\x8b": ("gzip", gzip.open),
    b"BZh": ("bzip2", functools.partial(open_streams, bz2.BZ2Decompressor)),
    b"\xfd7zXZ\x00": (
        "xz",
        functools.partial(open_streams, lambda: lzma.LZMADecompressor(lzma.FORMAT_XZ)),
    ),
}
_OTHER_FORMATS = {b"PK\x03\x04": "zip", b"\x28\xb5\x2f\xfd": "zstd", b"7z\xbc\xaf": "7z"}
# UTF-32 comes first, since its little-endian mark starts like that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def display_name(path: Path) -> str:
    return "standard input" if path == "-" else os.fspath(path)


def read_text(path: Path, limits: Limits) -> bytes:
    """The content with ASCII as single bytes and LF line ends. Comments may be in any encoding."""
    name = display_name(path)
    with _open_seekable(path, limits) as file:
        content = _decompress(file, name, limits)
    if encoding := _wide_encoding(content):
        content = content.decode(encoding, "replace").encode()
    content = content.removeprefix(codecs.BOM_UTF8)
    return content.replace(b"\r\n", b"\n").replace(b"\r", b"\n") if b"\r" in content else content


@contextlib.contextmanager
def _open_seekable(path: Path, limits: Limits) -> Iterator[IO[bytes]]:
    with contextlib.nullcontext(sys.stdin.buffer) if path == "-" else open(path, "rb") as file:
        if path != "-" and os.path.isfile(path):
            _check_size(os.path.getsize(path), display_name(path), limits)
            yield file
            return
        with tempfile.SpooledTemporaryFile(_KEPT_BYTES) as spool:
            while chunk := file.read(_CHUNK_BYTES):
                spool.write(chunk)
                _check_size(spool.tell(), display_name(path), limits)
            spool.seek(0)
            yield spool


def _decompress(file: IO[bytes], name: str, limits: Limits) -> bytes:
    start = file.read(8)
    for magic, kind in _OTHER_FORMATS.items():
        if start.startswith(magic):
            raise DataError(f"{name}: a {kind} file. Unpack it, or use gzip, bzip2 or xz.")

    def rewound(opener: Callable[[IO[bytes]], Any] = lambda file: file) -> Any:
        file.seek(0)
        return opener(file)

    for magic, (kind, opener) in _ARCHIVES.items():
        if start.startswith(magic):
            try:
                return _read_within_limits(functools.partial(rewound, opener), name, limits)
            except (EOFError, OSError, lzma.LZMAError, zlib.error) as error:
                raise DataError(
                    f"{name}: the {kind} archive is truncated or damaged ({error}). Fetch it again."
                ) from None
    return _read_within_limits(rewound, name, limits)


def _read_within_limits(rewound: Callable[[], IO[bytes]], name: str, limits: Limits) -> bytes:
    stream = rewound()
    kept: list[bytes] = []
    size = open_line = 0
    # No line that is too long fits within a chunk, so it is enough to look at their two ends.
    while chunk := stream.read(min(_CHUNK_BYTES, limits.max_line_bytes)):
        breaks = [i for end in b"\n\r" for i in (chunk.find(end), chunk.rfind(end)) if i >= 0]
        if open_line + min(breaks, default=len(chunk)) > limits.max_line_bytes:
            raise DataError(
                f"{name}, line {_line_at(rewound(), size - open_line)}: its length in bytes is "
                f"{over_limit(limits, 'max_line_bytes')}"
            )
        open_line = len(chunk) - 1 - max(breaks) if breaks else open_line + len(chunk)
        size += len(chunk)
        _check_size(size, name, limits)
        if size <= _KEPT_BYTES:
            kept.append(chunk)
    if size <= _KEPT_BYTES:
        return b"".join(kept)
    kept.clear()
    return rewound().read(size)


def _line_at(stream: IO[bytes], offset: int) -> int:
    feeds = returns = 0
    while chunk := stream.read(min(_CHUNK_BYTES, offset)):
        offset -= len(chunk)
        feeds, returns = feeds + chunk.count(b"\n"), returns + chunk.count(b"\r")
    return 1 + max(feeds, returns)


def _check_size(size: int, name: str, limits: Limits) -> None:
    if size > limits.max_bytes:
        raise DataError(f"{name}: its unpacked size in bytes is {over_limit(limits, 'max_bytes')}")


def _wide_encoding(content: bytes) -> str | None:
    for mark, encoding in _MARKS.items():
        if content.startswith(mark):
            return encoding
    # Without a mark: a LIBSVM file starts with an ASCII character, whose other byte is zero.
    if len(content) >= 2 and (content[0] == 0) != (content[1] == 0):
        return "utf-16-be" if content[0] == 0 else "utf-16-le"
    return None
