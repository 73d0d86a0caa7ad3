"""From a path to plain text, within the limits."""

import bz2
import contextlib
import io
import lzma
import os
import sys
from collections.abc import Callable, Iterator
from typing import IO, Any, BinaryIO

from smg_jax._base.extras import require
from smg_jax.datasets.limits import DataError, Limits, over_limit

Path = str | os.PathLike[str]

_CHUNK_BYTES = 1 << 20
_INPUT_BYTES = 1 << 16


def display_name(path: Path) -> str:
    return "standard input" if path == "-" else os.fspath(path)


def read_text(path: Path, limits: Limits) -> bytes:
    """The content as UTF-8, with LF line ends. Comments may be in any encoding."""
    require("webencodings", "xopen")
    import webencodings

    name, text, start = display_name(path), bytearray(), 0
    with _opened(path, limits) as raw, _in_whole_blocks(raw) as file:
        for piece in webencodings.iter_decode(_chunks(file, name, limits), "utf-8")[0]:
            text += piece.encode()
            _check_text(text, start, name, limits)
            start = 1 + max(start - 1, text.rfind(b"\n", start), text.rfind(b"\r", start))
    return bytes(text).replace(b"\r\n", b"\n").replace(b"\r", b"\n")


@contextlib.contextmanager
def _opened(path: Path, limits: Limits) -> Iterator[BinaryIO]:
    if path == "-":
        yield sys.stdin.buffer
        return
    # Without its name, since xopen would trust the extension more than the content.
    with open(path, "rb") as named, open(named.fileno(), "rb", closefd=False) as file:
        _check_size(os.path.getsize(path), display_name(path), limits)
        yield file


@contextlib.contextmanager
def _in_whole_blocks(file: Any) -> Iterator[BinaryIO]:
    """A pipe may yield less than xopen needs to tell the format. This reader waits for more."""
    reader = io.BufferedReader(file)
    try:
        yield reader
    finally:
        reader.detach()  # Or it would close standard input.


def _chunks(file: BinaryIO, name: str, limits: Limits) -> Iterator[bytes]:
    """Unpacked, and so short that no line within one is over the limit."""
    from xopen import xopen

    stream, size = _with_every_stream(xopen(file, "rb", threads=0), file), 0
    while True:
        try:
            chunk = stream.read(min(_CHUNK_BYTES, limits.max_line_bytes))
        except Exception as error:  # Each decompressor has classes of its own.
            if stream is file:
                raise
            raise DataError(
                f"{name}: the archive is truncated or damaged ({error}). Fetch it again."
            ) from None
        if not chunk:
            return
        size += len(chunk)
        _check_size(size, name, limits)
        yield chunk


def _check_size(size: int, name: str, limits: Limits) -> None:
    if size > limits.max_bytes:
        raise DataError(f"{name}: its unpacked size in bytes is {over_limit(limits, 'max_bytes')}")


def _check_text(text: bytearray, start: int, name: str, limits: Limits) -> None:
    """`start` is that of the line which the last chunk continued."""
    if b"\0" in text[:2] + text[:16].partition(b"#")[0]:
        raise DataError(
            f"{name}: it begins with zero bytes, as does a zip file, an archive from pzstd, "
            "UTF-32, or UTF-16 without a byte-order mark. Unpack it first, as with unzip or "
            "zstd -d, or save it as UTF-8."
        )
    end = start + limits.max_line_bytes + 1
    if len(text) >= end and text.find(b"\n", start, end) == text.find(b"\r", start, end):
        line = 1 + max(text.count(b"\n", 0, start), text.count(b"\r", 0, start))
        raise DataError(
            f"{name}, line {line}: its length in bytes is {over_limit(limits, 'max_line_bytes')}"
        )


class _Streams(io.RawIOBase):
    """A bzip2 or xz file of several streams, as parallel compressors write them.

    Python's own readers take a damaged later stream, or xz's padding, for the file's end. Here zero
    bytes may follow a stream, and anything else must be another whole one.
    """

    def __init__(self, file: IO[bytes], new_decompressor: Callable[[], Any]) -> None:
        self._file, self._new_decompressor = file, new_decompressor
        self._decompressor = new_decompressor()

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        while True:
            packed = b""
            if self._decompressor.eof:
                if not (packed := self._after_padding()):
                    return 0
                self._decompressor = self._new_decompressor()
            elif self._decompressor.needs_input and not (packed := self._file.read(_INPUT_BYTES)):
                raise EOFError("it ends within a stream")
            if content := self._decompressor.decompress(packed, len(buffer)):
                buffer[: len(content)] = content
                return len(content)

    def _after_padding(self) -> bytes:
        rest: bytes = self._decompressor.unused_data.lstrip(b"\0")
        while not rest and (more := self._file.read(_INPUT_BYTES)):
            rest = more.lstrip(b"\0")
        return rest


def _with_every_stream(opened: IO[bytes], file: IO[bytes]) -> IO[bytes]:
    """`opened` is the library's reader of `file`, and has read nothing yet."""
    if isinstance(opened, bz2.BZ2File):
        return io.BufferedReader(_Streams(file, bz2.BZ2Decompressor))
    if isinstance(opened, lzma.LZMAFile):
        return io.BufferedReader(_Streams(file, lambda: lzma.LZMADecompressor(lzma.FORMAT_XZ)))
    return opened
