"""bzip2 and xz files of several streams, as parallel compressors write them.

Python's own readers take a damaged stream after the first, or xz's padding, for the file's end.
"""

import bz2
import io
import lzma
from collections.abc import Callable
from typing import IO, Any

_INPUT_BYTES = 1 << 16


class _Streams(io.RawIOBase):
    """Zero bytes may follow a stream. Anything else must be another whole stream."""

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


def with_every_stream(opened: IO[bytes], file: IO[bytes]) -> IO[bytes]:
    """`opened` is the library's reader of `file`, and has read nothing yet."""
    if isinstance(opened, bz2.BZ2File):
        return io.BufferedReader(_Streams(file, bz2.BZ2Decompressor))
    if isinstance(opened, lzma.LZMAFile):
        return io.BufferedReader(_Streams(file, lambda: lzma.LZMADecompressor(lzma.FORMAT_XZ)))
    return opened
