import bz2
import gzip
import io
import lzma
import sys
import tempfile
import tracemalloc
import types
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays

pytest.importorskip("sklearn")
pytest.importorskip("xopen")

from sklearn.datasets import dump_svmlight_file, load_svmlight_file
from xopen import zstd

from smg_jax.datasets import DataError, Limits, load_libsvm, load_libsvm_pair

CLEAN = b"+1 1:0.5 3:-2e-1\n-1\n2.5 2:1 4:.50\n"
X, Y = [[0.5, 0, -0.2, 0], [0, 0, 0, 0], [0, 1, 0, 0.5]], [1, -1, 2.5]
FORMS = {
    "clean": CLEAN,
    "byte-order mark": b"\xef\xbb\xbf" + CLEAN,
    "joined files": b"\xef\xbb\xbf" + CLEAN.replace(b"\n-1", b"\n\xef\xbb\xbf-1"),
    **{name: f"\ufeff{CLEAN.decode()}".encode(name) for name in ("utf-16-le", "utf-16-be")},
    "crlf": CLEAN.replace(b"\n", b"\r\n"),
    "cr": CLEAN.replace(b"\n", b"\r"),
    "tabs": CLEAN.replace(b" ", b"\t"),
    "no-break spaces": CLEAN.replace(b" ", b"\xc2\xa0"),
    "blank lines": b"\n \n" + CLEAN.replace(b"\n", b" \n\n"),
    "comments": b"# caf\xe9, 1:2\n" + CLEAN.replace(b"\n", b" # \x82\xa0\x85 9:9\n"),
    "comments with odd bytes": b"# a_b \0\n" + CLEAN,
    "no final newline": CLEAN.rstrip(),
    "unsorted": CLEAN.replace(b"2:1 4:.50", b"4:.50 2:1"),
    "space after the colon": CLEAN.replace(b":", b": "),
    "qid": CLEAN.replace(b"+1 ", b"+1 qid:7 ").replace(b"\n-1", b"\n-1 qid:8"),
    "zero-based": b"+1 0:0.5 2:-2e-1\n-1\n2.5 1:1 3:.50\n",
    "gzip": gzip.compress(CLEAN, mtime=0),
    "bzip2": bz2.compress(CLEAN),
    "xz": lzma.compress(CLEAN),
    "zstd": zstd.compress(CLEAN),
    "all at once": bz2.compress(CLEAN.replace(b"\n", b"\r\n").decode().encode("utf-16")),
}


def read(content, **options):
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "données 1.gz")
        path.write_bytes(content)
        matrix, labels = load_libsvm(path, **options)
    assert (matrix.format, matrix.has_canonical_format) == ("csr", True)
    return matrix.toarray().tolist(), labels.tolist()


@pytest.mark.parametrize("form", FORMS)
def test_files_as_people_save_them(form):
    assert read(FORMS[form]) == (X, Y)


def test_standard_input(monkeypatch):
    monkeypatch.setattr(sys, "stdin", types.SimpleNamespace(buffer=io.BytesIO(FORMS["xz"])))
    assert load_libsvm("-").X.toarray().tolist() == X


def test_an_archive_that_trickles_through_a_pipe(monkeypatch):
    class Trickle(io.BytesIO):
        def readinto(self, buffer):
            return super().readinto(memoryview(buffer)[:1])

    pipe = io.BufferedReader(Trickle(FORMS["xz"]))
    monkeypatch.setattr(sys, "stdin", types.SimpleNamespace(buffer=pipe))
    assert load_libsvm("-").X.toarray().tolist() == X
    assert not pipe.closed


def test_an_archive_from_pzstd_is_named():
    """It puts a frame that readers skip before each one of content."""
    frame = zstd.compress(CLEAN)
    with pytest.raises(DataError, match=r"pzstd.*zstd -d"):
        read(b"P*M\x18\4\0\0\0" + len(frame).to_bytes(4, "little") + frame)


def test_a_file_of_many_chunks():
    comments = (b"#" * 9999 + b"\n") * 4000
    assert read(gzip.compress(comments + CLEAN, 1)) == (X, Y)


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        (b"1 2:abc", "feature 2, 'abc', is not a number"),
        (b"1 2:1_0", "'1_0', is not a number"),
        (b"1 2:", "is not a number"),
        (b"1 2: 3:4", "is not a number"),
        (b"1 2:nan", "not finite"),
        (b"1 2:-inf", "not finite"),
        (b"1 2:1e999", "not finite"),
        (b"nan 2:1", "the label, 'nan', is not finite"),
        (b"yes 2:1", "the label, 'yes', is not a number"),
        (b"2:1 3:1", "not with a label"),
        (b"1 2:1 5:1 2:3", "index 2 is repeated"),
        (b"1 2:0,5", "decimal comma"),
        (b"1,5 2:1", "decimal comma"),
        (b"1,0.5,0.25", "CSV.*label index:value"),
        (b"1;0,5;2", "CSV.*label index:value"),
        (b"1\t0.5\t0.25", "CSV.*label index:value"),
        (b"1 -2:1", "not a whole number"),
        (b"1 qidx:1", "not a whole number"),
        (b"1 100000001:1", "limit of 100000000.*--max-index"),
        pytest.param(b"1 " + b"9" * 5000 + b":1", "limit of 100000000", id="endless index"),
    ],
)
def test_a_wrong_line_is_named_with_its_cause(line, cause):
    with pytest.raises(DataError, match=f"données 1.gz, line 6: .*{cause}"):
        read(b"# title\r\n\r\n" + CLEAN + line + b"\n" + CLEAN)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"", "empty"),
        (b"# nothing\n\n", "empty"),
        *((FORMS[kind][:-9], "archive is truncated") for kind in ("gzip", "bzip2", "xz", "zstd")),
        (b"PK\x03\x04\x14\x00....", "a zip file"),
        *(
            (text.encode(encoding), "UTF-32, or UTF-16 without")
            for text in (CLEAN.decode(), "# title")
            for encoding in ("utf-32", "utf-32-be", "utf-16-le", "utf-16-be")
        ),
    ],
)
def test_a_wrong_file_is_named_with_its_cause(content, cause):
    with pytest.raises(DataError, match=f"données 1.gz: .*{cause}"):
        read(content)


@pytest.mark.parametrize(
    ("name", "limit", "cause"),
    [
        ("max_index", 4, "line 3: the index '4'"),
        ("max_line_bytes", 16, "line 1: its length"),
        ("max_bytes", len(CLEAN), "unpacked size"),
    ],
)
def test_limits_are_exact_and_adjustable(name, limit, cause):
    assert read(CLEAN, limits=Limits(**{name: limit})) == (X, Y)
    with pytest.raises(DataError, match=f"{cause}.*Limits.{name}"):
        read(CLEAN, limits=Limits(**{name: limit - 1}))


@pytest.mark.parametrize(
    ("unit", "cause"), [(b"1 1:1\n", "unpacked size"), (b"1 1:1 ", "line 4: its length")]
)
def test_an_oversized_archive_is_refused_before_it_is_all_unpacked(unit, cause):
    archive = FORMS["gzip"] + gzip.compress(unit * 1_000_000) * 2000
    tracemalloc.start()
    try:
        with pytest.raises(DataError, match=cause):
            read(archive, limits=Limits(max_bytes=20_000_000, max_line_bytes=10_000_000))
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 50_000_000


def pair(train, test, **options):
    Path("train").write_text(train)
    Path("test").write_text(test)
    return [part.X.toarray().tolist() for part in load_libsvm_pair("train", "test", **options)]


def test_the_index_base_is_decided_for_both_files():
    assert pair("1 0:5 2:6", "1 1:7") == [[[5, 0, 6]], [[0, 7, 0]]]
    assert pair("1 1:5 2:6", "1 0:7") == [[[0, 5, 6]], [[7, 0, 0]]]
    assert pair("1 1:5 2:6", "1 1:7") == [[[5, 6]], [[7, 0]]]
    assert pair("1 1:5", "1 1:7", index_base=0) == [[[0, 5]], [[0, 7]]]
    with pytest.raises(DataError, match="test, line 3: index 0 occurs"):
        pair("1 1:5", "1\n\n1 0:7", index_base=1)


def test_unseen_features_are_dropped_and_counted():
    with pytest.warns(UserWarning, match=r"test: dropped 2 feature\(s\).*3 value\(s\)"):
        assert pair("1 2:1", "1 1:7 3:1 9:1\n1 9:1\n1 2:4")[1] == [[7, 0], [0, 0], [0, 4]]
    assert read(b"1 1:2", num_features=3)[0] == [[2, 0, 0]]


@pytest.mark.parametrize("name", ["ijcnn1.bz2", "a9a.t", "housing_scale", "dna.scale"])
def test_both_parsers_agree_with_scikit_learn_on_real_files(real_data, name):
    matrix, labels = load_svmlight_file(real_data(name))
    content = real_data(name).read_bytes()
    untidy = (bz2.decompress(content) if name.endswith("bz2") else content).replace(b":", b": ")
    assert read(content) == read(untidy) == (matrix.toarray().tolist(), labels.tolist())


values = st.integers(-(10**6), 10**6).map(lambda n: n / 1000) | st.just(0.0)


@given(arrays(float, array_shapes(min_dims=2, max_dims=2), elements=values), st.booleans())
def test_written_files_read_back_the_same(matrix, untidy):
    buffer = io.BytesIO()
    dump_svmlight_file(matrix, matrix[:, 0].copy(), buffer, zero_based=False)
    content = buffer.getvalue().replace(b":", b": ") if untidy else buffer.getvalue()
    found, labels = read(content, num_features=matrix.shape[1])
    np.testing.assert_allclose(np.c_[found, labels], np.c_[matrix, matrix[:, 0]], rtol=1e-14)


pieces = [*b"1 0 7 : : . - e , # qid: nan _".split(), b" ", b" ", b"\n", b"\r", b"\0", b"\xff\xfe"]
starts = st.sampled_from([b"", b"1 ", *(FORMS[kind][:12] for kind in ("gzip", "bzip2", "xz"))])


@settings(max_examples=500)
@given(
    starts, st.binary(max_size=40) | st.lists(st.sampled_from(pieces), max_size=12).map(b"".join)
)
def test_any_bytes_give_a_result_or_our_own_error(start, rest):
    try:
        matrix, labels = read(start + rest, limits=Limits(max_index=1000))
    except DataError as error:
        message = str(error)
    else:
        assert len(matrix) == len(labels) > 0
        assert np.isfinite(np.c_[matrix, labels]).all()
        return
    assert "données 1.gz" in message
    assert "\n" not in message


@pytest.mark.parametrize("compress", [bz2.compress, lzma.compress, gzip.compress])
def test_every_stream_of_an_archive_is_read_or_the_damage_is_named(compress):
    stream = compress(CLEAN)
    for padding in (0, 4, 1 << 17):
        Path("file").write_bytes((stream + bytes(padding)) * 2)
        assert load_libsvm("file").y.tolist() == Y * 2
    flipped = [stream[:i] + bytes([stream[i] ^ 0x55]) + stream[i + 1 :] for i in (0, 2, 14, 30, -6)]
    for second in (*flipped, stream[:3], stream[:-1]):
        Path("file").write_bytes(stream + second)
        with pytest.raises(DataError, match="truncated or damaged"):
            load_libsvm("file")


@pytest.mark.parametrize("line", ["1,3 1:1", "1,3,12 1:1", "1, 3 1:1", "-1,2 1:1"])
def test_a_list_of_labels_is_called_multi_label(line):
    Path("file").write_text(line)
    with pytest.raises(DataError, match=r"line 1: .*may be multi-label"):
        load_libsvm("file")
