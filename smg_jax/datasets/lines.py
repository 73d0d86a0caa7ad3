"""The careful parser: slower, but it accepts untidy lines and explains wrong ones."""

import array
import codecs
import io
import math
import re
from collections.abc import Iterator

import numpy as np
import scipy.sparse

from smg_jax.datasets.limits import DataError, Limits, over_limit

FORMAT = "A LIBSVM line is 'label index:value index:value ...', such as '+1 3:0.5 7:1'."
_CSV = "The section 'From CSV' of docs/data.md converts such a file."

_DECIMAL_COMMA = re.compile(rb"[+-]?\d*,\d+([eE][+-]?\d+)?")
_LABEL_LIST = re.compile(rb"([+-]?[\d.]+,)+([+-]?[\d.]+)?")


def data_lines(text: bytes) -> Iterator[tuple[int, bytes]]:
    """Each line that holds an example, with its number and without its comment."""
    for number, line in enumerate(io.BytesIO(text), 1):
        # Joining files leaves byte-order marks inside, and web pages bring no-break spaces.
        line = line.partition(b"#")[0].removeprefix(codecs.BOM_UTF8).replace(b"\xc2\xa0", b" ")
        if line := line.strip():
            yield number, line


def parse_lines(
    text: bytes, name: str, limits: Limits
) -> tuple[scipy.sparse.csr_matrix, np.ndarray]:
    labels, values = array.array("d"), array.array("d")
    indices, bounds = array.array("i"), array.array("q", [0])
    for number, line in data_lines(text):
        try:
            label, features = _parse_line(line, limits)
        except ValueError as error:
            raise DataError(f"{name}, line {number}: {error}") from None
        labels.append(label)
        indices.extend(features)
        values.extend(features.values())
        bounds.append(len(indices))
    columns = np.asarray(indices)
    shape = len(labels), int(columns.max(initial=0)) + 1
    matrix = scipy.sparse.csr_matrix((np.asarray(values), columns, np.asarray(bounds)), shape)
    matrix.sort_indices()
    return matrix, np.asarray(labels)


def _parse_line(line: bytes, limits: Limits) -> tuple[float, dict[int, float]]:
    is_header = b"\t" in line and line[:1].isalpha()
    if b":" not in line and (b"," in line or b";" in line or is_header):
        raise ValueError(f"{_quote(line)} looks like CSV, not LIBSVM. {FORMAT} {_CSV}")
    label, *fields = b" ".join(line.split()).replace(b": ", b":").replace(b" :", b":").split()
    if b":" in label:
        raise ValueError(f"it starts with {_quote(label)}, not with a label. {FORMAT}")
    if _LABEL_LIST.fullmatch(label):
        decimal = " If it is a decimal comma, write a point." * bool(
            _DECIMAL_COMMA.fullmatch(label)
        )
        raise ValueError(
            f"the label {_quote(label)} has a comma, so the file may be multi-label. Only one "
            f"label a line is supported: write a file for each label.{decimal}"
        )
    parsed_label = _number(label, "the label")
    features: dict[int, float] = {}
    for field in fields:
        key, colon, value = field.partition(b":")
        if not colon:
            raise ValueError(
                f"{_quote(field)} is not index:value. Is this a CSV file? {FORMAT} {_CSV}"
            )
        if key == b"qid":
            continue
        index = _index(key, limits)
        if index in features:
            raise ValueError(f"index {index} is repeated. Keep one value for it.")
        features[index] = _number(value, f"the value of feature {index}")
    return parsed_label, features


def _index(token: bytes, limits: Limits) -> int:
    if not token.removeprefix(b"+").isdigit():
        raise ValueError(f"the index {_quote(token)} is not a whole number from 0 up. {FORMAT}")
    digits = token.lstrip(b"+0") or b"0"
    if len(digits) > 10 or int(digits) > limits.max_index:
        raise ValueError(f"the index {_quote(token)} is {over_limit(limits, 'max_index')}")
    return int(digits)


def _number(token: bytes, what: str) -> float:
    try:
        value = None if b"_" in token else float(token)
    except ValueError:
        value = None
    if value is None and _DECIMAL_COMMA.fullmatch(token):
        raise ValueError(f"{what}, {_quote(token)}, has a decimal comma. Write it with a point.")
    if value is None:
        raise ValueError(f"{what}, {_quote(token)}, is not a number. {FORMAT}")
    if not math.isfinite(value):
        raise ValueError(f"{what}, {_quote(token)}, is not finite. Fill it in or leave it out.")
    return value


def _quote(token: bytes) -> str:
    return repr(token[:40].decode(errors="replace") + "..." * (len(token) > 40))
