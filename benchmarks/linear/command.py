"""`smg-jax fit` beside a script that reads the file and fits scikit-learn's model."""

import functools
import os
import subprocess
import sys
import tempfile
from pathlib import Path

from sklearn.datasets import dump_svmlight_file

from benchmarks.measure import RATIO_HEADERS, Options, print_table, race, ratio_row
from benchmarks.problems.sparse_sets import real_sets

_SCRIPT = """
import sys
from sklearn.datasets import load_svmlight_file
from sklearn.linear_model import LogisticRegression
X, y = load_svmlight_file(sys.argv[1])
print(LogisticRegression().fit(X, y).score(X, y))
"""


def run(options: Options) -> None:
    ((name, (X, y)),) = real_sets(options.quick, ("a9a",)).items()
    with tempfile.TemporaryDirectory() as folder:
        dump_svmlight_file(X, y, str(Path(folder, "data")), zero_based=False)
        # Installed packages have their bytecode, so both sides get to keep theirs.
        environment = os.environ | {
            "SMG_JAX_CACHE": folder,
            "PYTHONPYCACHEPREFIX": folder,
            "PYTHONDONTWRITEBYTECODE": "",
        }
        start = functools.partial(
            subprocess.check_output, cwd=folder, env=environment, stderr=subprocess.STDOUT
        )
        start([sys.executable, "-c", "import smg_jax.cli.commands, sklearn.datasets"])
        contenders = {
            "ours": lambda: start([sys.executable, "-m", "smg_jax", "fit", "data"]),
            "peer": lambda: start([sys.executable, "-c", _SCRIPT, "data"]),
        }
        times = race(contenders, options.repeats(7))
    print_table(RATIO_HEADERS, [ratio_row(f"a second `smg-jax fit {name}`", *times.values())])
