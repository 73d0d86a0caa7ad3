import hashlib
import http.server
import os
import threading
import types
from pathlib import Path

import numpy as np
import pytest

from smg_jax import datasets
from smg_jax.datasets import cache

CONTENT = b"1 1:1\n-1 2:1"


@pytest.fixture
def server(monkeypatch):
    """Serves CONTENT on loopback, after the faults in `script`, one a request."""
    state, done = types.SimpleNamespace(script=[], requests=[]), threading.Event()

    class Handler(http.server.BaseHTTPRequestHandler):
        def do_GET(self):
            state.requests.append(self.path)
            fault = state.script.pop(0) if state.script else None
            body = b"<html>" if fault == "corrupt" else CONTENT.replace(b"\n", b" \n") + b"\n"
            self.send_response(404 if fault == "missing" else 200)
            self.send_header("Content-Length", str(len(body)))
            self.end_headers()
            self.wfile.write(body[:3] if fault in ("cut", "stalled") else body)
            if fault == "stalled":
                done.wait(10)

        def log_message(self, *_):
            pass

    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), Handler) as httpd:
        threading.Thread(target=httpd.serve_forever, args=(0.01,), daemon=True).start()
        monkeypatch.setenv("SMG_JAX_MIRROR", f"http://127.0.0.1:{httpd.server_port}/binary")
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        monkeypatch.delenv("SMG_JAX_DATA", raising=False)
        monkeypatch.setattr("pooch.core.time", types.SimpleNamespace(sleep=lambda _: None))
        for name in ("w8a", "w8a.t"):
            monkeypatch.setitem(cache.DIGESTS, name, hashlib.sha256(CONTENT).hexdigest())
        yield state
        done.set()
        httpd.shutdown()


def test_a_set_is_downloaded_once_and_again_if_the_cache_is_damaged(server):
    for _ in range(2):
        assert datasets.load("w8a").train.y.tolist() == [1, -1]
    assert server.requests == ["/binary/w8a", "/binary/w8a.t"]
    Path("cache/w8a.t").write_text("1 1:1")
    digest = hashlib.sha256(b"1 1:1").hexdigest()
    with pytest.warns(UserWarning, match=f"digest {digest}"):
        assert datasets.load("w8a").test.y.tolist() == [1, -1]
    assert server.requests[2:] == ["/binary/w8a.t"]
    assert Path(f"cache/w8a.t.{digest[:12]}").read_text() == "1 1:1"


def test_a_file_saved_by_hand_is_kept_and_its_digest_named(server):
    Path("cache").mkdir()
    Path("cache/w8a").write_text("1 1:1")
    server.script, digest = ["missing"] * 3, hashlib.sha256(b"1 1:1").hexdigest()
    with pytest.raises(datasets.DataError, match=f"digest {digest}.*is kept.*SMG_JAX_DATA"):
        datasets.load("w8a")
    assert [path.read_text() for path in Path("cache").iterdir()] == ["1 1:1"]


@pytest.mark.parametrize("umask", [0o022, 0o077, 0o002])
def test_a_download_follows_the_umask(server, umask):
    before = os.umask(umask)
    try:
        datasets.load("w8a")
    finally:
        os.umask(before)
    assert Path("cache/w8a").stat().st_mode & 0o777 == 0o666 & ~umask


@pytest.mark.parametrize(("name", "width"), [("w8a", 2), ("breast_cancer", 30)])
def test_named_sets_follow_the_index_base_and_the_limits(server, name, width):
    assert datasets.load(name, index_base=0).train.X.shape[1] == width + 1
    for limit in ("max_index", "max_bytes", "max_line_bytes"):
        with pytest.raises(datasets.DataError, match=limit):
            datasets.load(name, limits=datasets.Limits(**{limit: 1}))


@pytest.mark.parametrize("fault", ["missing", "corrupt", "cut", "stalled"])
def test_a_bad_download_is_retried_and_leaves_nothing(server, fault):
    server.script = [fault] * 5
    with pytest.raises(datasets.DataError, match=r"by hand and save it as .*w8a.*SMG_JAX_DATA"):
        datasets.load("w8a", timeout=0.3 if fault == "stalled" else 30)
    assert (len(server.requests), list(Path("cache").iterdir())) == (3, [])
    server.script = ["corrupt"] * 2
    assert datasets.load("w8a").train.y.tolist() == [1, -1]


def test_local_files_come_first(server, monkeypatch, tmp_path):
    monkeypatch.setenv("SMG_JAX_DATA", str(tmp_path))
    Path("w8a").write_text("7 2:1")
    assert datasets.load("w8a").train.y.tolist() == [7]
    assert server.requests == ["/binary/w8a.t"]


@pytest.mark.parametrize("name", cache.DIGESTS)
def test_the_pinned_digests_are_those_of_the_real_files(real_data, name):
    assert cache.content_digest(real_data(name), name) == cache.DIGESTS[name]


def test_ijcnn1_trains_on_the_larger_file(real_data):
    real_data("ijcnn1.t.bz2"), real_data("ijcnn1.bz2")
    assert [part.X.shape for part in datasets.load("ijcnn1")] == [(91_701, 22), (49_990, 22)]


def test_the_bundled_set_is_split_and_standardised():
    (X, _), (X_test, _) = datasets.load("breast_cancer")
    assert (X.shape, X_test.shape) == ((426, 30), (143, 30))
    np.testing.assert_allclose(X.toarray().std(axis=0), 1)
    with pytest.raises(ValueError, match="'w8a', 'ijcnn1', got 'mnist'"):
        datasets.load("mnist")


def test_the_bundled_set_ignores_scikit_learns_settings():
    import sklearn

    with sklearn.config_context(transform_output="pandas"):
        (X, _), _ = datasets.load("breast_cancer")
    assert X.shape == (426, 30)
    np.testing.assert_allclose(X.toarray().std(axis=0), 1, rtol=1e-6)
