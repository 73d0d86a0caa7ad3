"""The lines of Python that turn a user's CSV file into a LIBSVM file."""

import os
import re
from pathlib import Path

_NUMBER = re.compile(r'\s*"?[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?"?\s*')
_SAMPLE_BYTES = 1 << 16


def conversion(name: str, text: bytes) -> str:
    """For the file of this name. Its first two lines tell the delimiter, header and labels."""
    source = Path(name if os.path.isfile(name) else "data.csv")
    target = source.with_suffix(".libsvm" if source.suffix == ".svm" else ".svm")
    lines = text[:_SAMPLE_BYTES].decode("utf-8-sig", "replace").strip().splitlines()[:2] or [""]
    delimiter = next((mark for mark in ";\t," if mark in lines[0]), None)
    first, second = lines[0].split(delimiter), lines[-1].split(delimiter)
    header_lines = 0 if all(map(_NUMBER.fullmatch, first[:-1])) else 1
    if second and _NUMBER.fullmatch(second[-1]):
        note, labels = "", "t[:, -1].astype(float)"
    else:
        note = ", and number the labels from 0 in sorted order"
        labels = "numpy.unique(t[:, -1], return_inverse=True)[1]"
    return (
        f"To convert a CSV file with the label last{note}, run this in Python: "
        "import numpy, sklearn.datasets; "
        f"t = numpy.loadtxt({str(source)!r}, object, delimiter={delimiter!r}, "
        f"skiprows={header_lines}, quotechar='\"', comments=None, ndmin=2, encoding='utf-8-sig'); "
        f"sklearn.datasets.dump_svmlight_file(t[:, :-1].astype(float), {labels}, {str(target)!r}, "
        "zero_based=False)"
    )
