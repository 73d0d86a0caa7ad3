"""A call sees what its functions read now, and keeps nothing of the user's afterwards."""

import dataclasses
import gc
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

from smg_jax import fit, prox, smg, sweep
from smg_jax._xla import identity, programs, staging
from tests.helpers import compilations, key

ONCE = {"epochs": 1, "key": key()}
DTYPES = ["float64", "float32", "float16", "int64", "int32", "uint8", "bool", "complex128"]
SHAPES = [(), (1,), (3,), (2, 2)]


@pytest.fixture(autouse=True)
def _no_help_from_the_collector():
    """A trace that dies only in a cycle would stay alive for a while."""
    gc.disable()
    yield
    gc.enable()


class Changing:
    """A value of a random kind. A NumPy array changes in place, and any other is replaced."""

    def __init__(self, rng):
        self.rng, self.value = rng, None
        self.library = rng.choice(["numpy", "numpy", "numpy", "jax", "python"])
        self.dtype = rng.choice(DTYPES, p=[0.3] + [0.1] * 7)
        self.shape = () if self.library == "python" else SHAPES[rng.integers(len(SHAPES))]

    def change(self):
        new = np.asarray(self.rng.integers(9, size=self.shape)).astype(self.dtype)
        if self.library == "numpy" and self.value is not None:
            self.value[...] = new
        else:
            convert = {"numpy": np.array, "jax": jnp.array, "python": np.ndarray.item}
            self.value = convert[self.library](new)
        return float(new.real.sum())

    def times(self, w):
        return jnp.sum(jnp.real(w * self.value))


def with_jvp(f):
    wrapped = jax.custom_jvp(lambda w: f(w))
    wrapped.defjvp(lambda primals, tangents: (f(primals[0]), f(jnp.ones(())) * tangents[0]))
    return wrapped


def with_vjp(f):
    wrapped = jax.custom_vjp(lambda w: f(w))
    wrapped.defvjp(lambda w: (f(w), None), lambda _, g: (f(g),))
    return wrapped


# Each leaves a linear function as it is. New lambdas keep JAX's own caches out of it.
WRAPPERS = {
    "jit": lambda f: jax.jit(lambda w: f(w)),
    "scan": lambda f: lambda w: jax.lax.scan(lambda c, _: (c + f(w) / 2, None), 0.0, length=2)[0],
    "cond": lambda f: lambda w: jax.lax.cond(w < 1e9, lambda w: f(w), lambda w: 0 * w, w),
    "checkpoint": lambda f: jax.checkpoint(lambda w: f(w)),
    "custom_jvp": with_jvp,
    "custom_vjp": with_vjp,
}


@pytest.mark.parametrize("seed", range(24))
def test_generated_losses_that_read_changing_values(seed):
    """The loss is w times the value's sum, so one step of SGD from 0 ends at −rate times that."""
    rng = np.random.default_rng(seed)
    read, nesting = Changing(rng), rng.choice(list(WRAPPERS), rng.integers(4))

    def loss(w, _):
        f = read.times
        for name in nesting:
            f = WRAPPERS[name](f)
        return f(w)

    problem = loss, 0.0, np.zeros(1)
    for _ in range(3):
        total = read.change()
        if seed % 3:
            found, rates = fit(*problem, optax.sgd(1.0), **ONCE), 1.0
        else:
            rates = np.array([[1.0], [2.0]])
            found = sweep(*problem, optax.sgd, {"learning_rate": rates[:, 0]}, **ONCE)
        np.testing.assert_array_equal(found.params, -rates * total, str((vars(read), nesting)))


@pytest.mark.parametrize("shape", [(), (3,)])
@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit])
@pytest.mark.parametrize("interrupted", [False, True])
def test_a_float64_target_that_changes_in_place(shape, wrap, interrupted):
    """The kept exceptions stand for a notebook's last traceback."""
    target, kept = np.zeros(shape), []

    def loss(w, _):
        return wrap(lambda w: jnp.mean((w - target) ** 2))(w)

    def interrupt(_):
        if interrupted:
            raise KeyboardInterrupt

    for value in (1.0, 2.0, 3.0):
        target[...] = value
        try:
            result = fit(loss, 0.0, np.zeros(1), optax.sgd(0.5), on_epoch=interrupt, **ONCE)
        except KeyboardInterrupt as error:
            kept.append(error)
            result = error.result
        assert result.params == pytest.approx(value)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Scaled:
    weight: jax.Array
    scale: object = dataclasses.field(metadata={"static": True})


@pytest.mark.parametrize("library", [np, jnp])
@pytest.mark.parametrize("call", ["fit", "sweep", "polish"])
def test_what_the_user_drops_is_freed(library, call):
    def run():
        data, held, read, in_model = (library.ones(7) for _ in range(4))
        model = Scaled(jnp.zeros(()), lambda x: x * in_model.sum())

        def loss(model, batch):
            return jax.jit(lambda w: model.scale(w - (read * batch).sum()) ** 2)(model.weight)

        options = {"eval_data": held, "output": "best", "batch_size": 7, **ONCE}
        if call == "fit":
            fit(loss, model, data, smg(1e-3), **options)
        elif call == "sweep":
            sweep(loss, model, data, smg, {"learning_rate": [1e-3]}, **options)
        else:
            prox.polish(loss, model, data, prox.l1(0.1), steps=1)
        return [weakref.ref(x) for x in (data, held, read, loss)]

    references = run()
    gc.collect()
    assert [reference() for reference in references] == [None] * 4


def test_a_result_has_this_calls_static_fields():
    class Tag:
        def __repr__(self):
            return "always the same"

    for tag in Tag(), Tag():
        result = fit(lambda m, _: m.weight, Scaled(jnp.zeros(()), tag), np.zeros(1), smg(1), **ONCE)
        assert result.params.scale is result.state.opt_state[0].anchor.scale is tag


def test_a_setting_of_jax_compiles_anew():
    fit(lambda w, _: w, 0.0, np.zeros(1), smg(1), **ONCE)
    with jax.default_matmul_precision("highest"), compilations() as seen:
        fit(lambda w, _: w, 0.0, np.zeros(1), smg(1), **ONCE)
    assert seen


def test_an_ordinary_network_is_known_without_lowering_it():
    def loss(kernel, images, labels):
        hidden = jax.nn.relu(jax.lax.conv(images, kernel, (1, 1), "SAME")).mean((2, 3))
        return optax.softmax_cross_entropy_with_integer_labels(hidden @ hidden.T, labels).mean()

    examples = np.ones((2, 1, 3, 3)), np.ones((4, 1, 5, 5)), np.zeros(4, int)
    first, second = (staging.stage(jax.grad(loss), *examples).operations.trace for _ in range(2))
    assert identity.whole_record(first) == identity.whole_record(second) is not None


def aligned_zeros(size):
    """JAX adopts such memory without a copy."""
    memory = np.zeros(size + 16, np.float32)
    return memory[-memory.ctypes.data % 64 // 4 :][:size]


def jitted_loss(table):
    return jax.jit(lambda w, _: jnp.mean((w - table) ** 2) / 2)


def test_an_array_that_a_jit_closed_over_is_not_trained_on_later():
    def trained(table):
        return fit(jitted_loss(table), 1.0, np.zeros(1), optax.sgd(1.0), **ONCE).params

    first = aligned_zeros(1024)
    assert trained(first) == 0
    first += 5
    assert trained(aligned_zeros(1024)) == 0


@pytest.mark.parametrize("kind", [np.array, jnp.array])
def test_no_program_that_holds_such_an_array_is_kept(kind):
    def train(value):
        return fit(jitted_loss(kind([value] * 9)), 1.0, np.zeros(1), optax.sgd(1.0), **ONCE).params

    assert train(2.0) == pytest.approx(2)
    kept = set(programs._executables)
    assert train(3.0) == pytest.approx(3)
    assert set(programs._executables) == kept
