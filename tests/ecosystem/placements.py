"""Each entry point, on each kind of mesh, with each input in each place, beside one device.

It needs four devices. test_devices.py runs it in a process of its own.
"""

import contextlib
import functools
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.sparse
from jax.sharding import AxisType, NamedSharding
from jax.sharding import PartitionSpec as Spec

from smg_jax import epoch_order, fit, linear, prox, smg, sweep, theory
from tests.helpers import assert_close, assert_same_bits, key
from tests.reference import LeastSquares

P = LeastSquares(24, 4)
RATES = {"learning_rate": [0.02, 0.1]}
INPUTS = "data", "eval_data", "params", "closure"
TIED = "each device trains members of the sweep on its own"


class Setting:
    """A mesh of this kind, which is `given` as an option, `ambient`, both or only on the inputs."""

    def __init__(self, kind=None, how=""):
        self.kind = kind
        self.is_given = "given" in how
        self.is_ambient = "ambient" in how
        self.name = f"{kind.name} {how}" if kind else "no mesh"

    @functools.cached_property
    def mesh(self):
        """It is made late, since the search for doctests imports this file on one device."""
        return self.kind and jax.make_mesh((4,), ("x",), (self.kind,))

    @property
    def options(self):
        return {"mesh": self.mesh} if self.is_given else {}

    def context(self):
        return jax.set_mesh(self.mesh) if self.is_ambient else contextlib.nullcontext()

    def put(self, tree, place):
        if place == "sharded":
            return jax.device_put(tree, NamedSharding(self.mesh, Spec("x")))
        if place == "one device":  # Different inputs lie on different ones.
            return jax.device_put(tree, jax.devices()[len(jax.tree.leaves(tree)) % 2 + 1])
        return jax.tree.map(jnp.asarray, tree) if place == "default" else tree


def settings(*hows):
    made = [Setting(kind, how) for kind in (AxisType.Auto, AxisType.Explicit) for how in hows]
    return pytest.mark.parametrize("setting", made, ids=lambda setting: setting.name)


def train(entry, loss, params, data, **options):
    options = {"epochs": 2, "key": key(), "batch_size": 8} | options
    if entry == "fit":
        return fit(loss, params, data, smg(0.1), **options)
    return sweep(loss, params, data, smg, RATES, **options)


def train_placed(entry, setting, places):
    values = P.data, (P.X[:12], P.y[:12]), P.start, np.float32([1, 2, 1, 2])
    with setting.context():
        data, eval_data, params, scales = map(setting.put, values, map(places.get, INPUTS))

        def loss(w, batch):
            return jnp.mean(((batch[0] * scales * w).sum(axis=1) - batch[1]) ** 2)

        result = train(entry, loss, params, data, eval_data=eval_data, **setting.options)
    return result.params, result.history


@functools.cache
def on_one_device(entry):
    return train_placed(entry, Setting(), {})


@pytest.mark.parametrize("entry", ["fit", "sweep"])
@settings("", "given", "ambient", "given ambient")
def test_each_input_in_each_place(entry, setting):
    places = "one device", "sharded"
    cells = [{name: place} for name in INPUTS for place in places]
    cells += [dict.fromkeys(INPUTS, place) for place in ("host", "default", *places)]
    for cell in cells:
        closure = cell.get("closure")
        is_on_mesh = closure == "sharded" or (closure == "default" and setting.is_ambient)
        if entry == "sweep" and setting.options and is_on_mesh:
            with pytest.raises(ValueError, match=TIED):
                train_placed(entry, setting, cell)
        elif is_on_mesh and _is_ambiguous(setting, cell):
            with pytest.warns(UserWarning, match="each device computes all of it"):
                assert_close(train_placed(entry, setting, cell), on_one_device(entry))
        else:
            assert_close(train_placed(entry, setting, cell), on_one_device(entry))


def _is_ambiguous(setting, cell):
    """With explicit axes, JAX refuses a product of sharded rows and sharded columns."""
    has_sharded_rows = setting.options or cell.get("data") == "sharded"
    return setting.mesh.explicit_axes and has_sharded_rows and cell["closure"] == "sharded"


def annotated(w, batch):
    return jnp.mean((jnp.dot(batch[0], w, out_sharding=Spec("x")) - batch[1]) ** 2) / 2


def by_hand(mesh):
    product = jax.shard_map(jnp.dot, mesh=mesh, in_specs=(Spec("x"), Spec()), out_specs=Spec("x"))
    return lambda w, batch: jnp.mean((product(batch[0], w) - batch[1]) ** 2) / 2


@pytest.mark.parametrize("entry", ["fit", "sweep"])
@settings("ambient")
def test_a_loss_that_uses_the_mesh(entry, setting):
    many = LeastSquares(2052, 4).data  # Validation takes these in blocks.
    expected = train(entry, P.loss, P.start, P.data, eval_data=many)
    for loss in [by_hand(setting.mesh), *[annotated] * bool(setting.mesh.explicit_axes)]:
        with setting.context():
            data = setting.put(P.data, "sharded")
            result = train(entry, loss, P.start, data, eval_data=many)
            with pytest.raises(ValueError, match=r"batch_size and the lengths .* multiples of 4"):
                train(entry, loss, P.start, data, batch_size=6)
            with pytest.raises(ValueError, match=TIED):
                train("sweep", loss, P.start, data, mesh=setting.mesh)
        assert_close((result.params, result.history), (expected.params, expected.history))


@settings("ambient")
def test_every_function_may_close_over_an_array_of_the_mesh(setting):
    def run():
        one = jnp.ones(())
        optimizer = optax.chain(optax.add_decayed_weights(0.1 * one), smg(0.1 * one))
        return fit(
            lambda w, batch: one * P.loss(w, batch),
            P.start,
            jax.tree.map(jnp.asarray, P.data),
            optimizer,
            epochs=5,
            key=key(),
            batch_size=7,
            metrics=lambda w, data: {"full": one * P.loss(w, data)},
            stop=lambda _, state: state.epoch >= 3 * one,
            output="best",
            **options,
        )

    options = {}
    expected = run()
    options = {"mesh": setting.mesh}
    with setting.context():
        assert_close(run(), expected, equal_nan=True)  # The history ends at the stop.
        assert_close(jax.jit(run)(), expected, equal_nan=True)


def test_a_lookup_that_jax_cannot_shard_runs_whole_and_says_so():
    setting, data = Setting(AxisType.Explicit, "ambient"), (P.X, np.arange(24) % 3)

    def run(data):
        table = jnp.arange(3.0)
        return train("fit", lambda w, b: P.loss(w, (b[0], table[b[1]])), P.start, data).params

    with setting.context(), pytest.warns(UserWarning, match="each device computes all of it"):
        found = run(setting.put(data, "sharded"))
    assert_close(found, run(data))


@pytest.mark.parametrize("entry", ["fit", "sweep"])
@settings("given", "ambient", "given ambient")
def test_a_run_goes_on_in_another_place(entry, setting):
    def go_on(result, **options):
        state = result.state if entry == "fit" else result
        return train(entry, P.loss, P.start, P.data, state=state, patience=9, **options)

    first = train(entry, P.loss, P.start, P.data, key=setting.put(key(), "one device"), patience=9)
    with setting.context():
        second = go_on(go_on(first, **setting.options), **setting.options)
        if entry == "sweep":
            winner = second.member(second.best()).params
            assert P.loss(winner, jax.tree.map(jnp.asarray, P.data)) < P.loss(P.start, P.data)
            assert len(second.table()) == 2
    expected = train(entry, P.loss, P.start, P.data, epochs=8)
    assert_close(go_on(second).params, expected.params)


@settings("", "ambient")
@pytest.mark.parametrize("place", ["host", "one device", "sharded"])
def test_linear_models(setting, place):
    def run(X, y, seed):
        options = {"epochs": 2, "key": seed, "loss": "squared"}
        single = linear.fit(X, y, learning_rate=0.1, order="reshuffle", **options)
        single = linear.fit(X, y, learning_rate=0.1, state=single.state, **options)
        runs = linear.sweep(X, y, RATES, **options)
        solved = linear.solve(X, y, loss="squared", key=seed)
        return single.params, runs.member(runs.best()).params, solved.params

    with setting.context():
        seed = key() if place == "sharded" else setting.put(key(), place)
        found = run(*setting.put(P.data, place), seed)
    assert_close(found, run(*P.data, key()))


@settings("ambient")
def test_linear_fit_under_jit(setting):
    @jax.jit
    def run(rate):
        return linear.fit(*P.data, learning_rate=rate, epochs=2, key=key(), loss="squared").params

    with setting.context():
        found = run(jnp.float32(0.1))
    assert_close(found, run(0.1))


@settings("ambient")
def test_an_estimator_on_large_sparse_data(setting):
    from smg_jax.estimators import SMGClassifier

    X = scipy.sparse.random(3000, 2000, density=0.05, format="csr", random_state=0)
    y = X @ np.random.default_rng(0).normal(size=2000) > 0
    with setting.context():
        found = SMGClassifier().fit(X, y).coef_
    assert_same_bits(found, SMGClassifier().fit(X, y).coef_)


@settings("", "ambient")
def test_orders(setting):
    for order, size in itertools.product(["reshuffle", "fisher_yates"], [8, 1001]):
        with setting.context():
            seed = jax.device_put(key(), NamedSharding(setting.mesh, Spec()))
            found = epoch_order(seed, 1, size, order)
        assert_same_bits(found, epoch_order(key(), 1, size, order))


@settings("", "ambient")
@pytest.mark.parametrize("place", ["default", "one device", "sharded"])
def test_polish_and_the_theorys_estimates(setting, place):
    def run(params, data):
        one = jnp.ones(())

        def loss(w, batch):
            return one * P.loss(w, batch)

        return (
            prox.polish(loss, params, data, prox.l1(0.1)),
            theory.gradient_variance(loss, params, data),
            theory.estimate_smoothness(loss, params, data, key=key()),
        )

    with setting.context():
        found = run(setting.put(P.start, "one device"), setting.put(P.data, place))
    assert_close(found, run(P.start, P.data), 1e-3)
