"""What is measured after an epoch, and the model that is returned."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

from smg_jax import eval_params, fit, nasg, smg, sweep
from tests import reference
from tests.helpers import assert_close, key, orders_of

P, HELD = reference.LeastSquares(10), reference.LeastSquares(2100, seed=1)


def train(optimizer=None, loss=P.loss, start=P.start, data=P.data, **options):
    options = {"epochs": 3, "key": key(), "batch_size": 2} | options
    return fit(loss, start, data, optimizer or smg(0.1), **options)


def rmse(w, batch):
    return P.loss(w, batch) ** 0.5


def test_eval_loss_is_that_of_all_rows_unless_batches_are_asked_for():
    held_out = HELD.X, np.sort(np.abs(HELD.y)) ** 2
    result = train(loss=rmse, eval_data=held_out)
    assert_close(result.history["eval_loss"][-1], rmse(result.params, held_out))
    parts = [(held_out[0][rows], held_out[1][rows]) for rows in np.split(np.arange(2100), [2000])]
    expected = np.average([rmse(result.params, part) for part in parts], weights=[2000, 100])
    for options in {}, {"metrics": lambda w, data: {"eval_loss": rmse(w, data)}}:
        batched = train(loss=rmse, eval_data=held_out, eval_batch_size=2000, **options)
        assert_close(batched.history["eval_loss"][-1], expected)


def test_one_key_evaluates_every_epoch_and_member():
    def noise(w, batch, key, scale=1.0):
        return scale * jax.random.uniform(key) + 0 * P.loss(w, batch)

    def metrics(w, data, key, scale):
        return {"noise": noise(w, data, key, scale) / scale}

    expected = train(loss=noise, with_key=True, eval_data=P.data).history["eval_loss"]
    assert len(set(expected.tolist())) == 1
    grid = {"learning_rate": [0.1], "scale": [2.0, 4.0]}
    options = {"epochs": 3, "key": key(1), "seeds": 2, "with_key": True, "metrics": metrics}
    runs = sweep(noise, P.start, P.data, smg, grid, loss_options=["scale"], **options)
    assert_close(runs.history["noise"], np.broadcast_to(expected, (2, 2, 3)))


def test_the_columns_of_frames_are_matched_by_name():
    import pandas as pd

    frame = pd.DataFrame(P.X, columns=["a", "b", "c"])
    result = train(data=(frame, P.y), eval_data=(frame[["c", "a", "b"]], P.y))
    assert_close(result.history["eval_loss"][-1], P.loss(result.params, P.data))
    with pytest.raises(ValueError, match=r"eval_data\[0\] has the columns \['b', 'c', 'd'\]"):
        train(data=(frame, P.y), eval_data=(frame.set_axis(["b", "c", "d"], axis=1), P.y))


def own_loop(optimizer, point):
    """The point of each epoch, from the start on. An epoch has an odd number of steps."""
    params, state, points = P.start, optimizer.init(P.start), [P.start]
    for order in orders_of(key(), 3, 10):
        for rows in order.reshape(5, 2):
            before, grads = params, jnp.asarray(P.gradient(params, rows), jnp.float32)
            updates, state = optimizer.update(grads, state, params)
            params = params + updates
        points.append(point(state, params, before))
    return np.array(points), params


ELSEWHERE = {
    "nasg": (nasg(0.1, 5), lambda state, *_: state[1].iterate),
    "schedule-free": (
        optax.contrib.schedule_free_sgd(0.3),
        lambda state, params, _: optax.contrib.schedule_free_eval_params(state, params),
    ),
    "SAM": (
        optax.contrib.sam(optax.sgd(0.1), optax.sgd(0.5)),
        lambda state, params, before: before if state.steps_since_sync else params,
    ),
}


@pytest.mark.parametrize("name", ELSEWHERE)
def test_validation_and_every_output_use_eval_params(name):
    points, iterate = own_loop(*ELSEWHERE[name])
    optimizer = optax.chain(optax.identity(), optax.apply_if_finite(ELSEWHERE[name][0], 1))
    losses = np.array([P.loss(w, HELD.data) for w in points[1:]])
    outputs = {
        "last": points[-1],
        "best": points[1 + losses.argmin()],
        "average": points[1:].mean(axis=0),
        "sampled": points[1],
    }
    for output, expected in outputs.items():
        weights = [0, 1, 0] if output == "sampled" else None
        result = train(optimizer, eval_data=HELD.data, output=output, output_weights=weights)
        assert_close((result.params, result.state.params), (expected, iterate))
        assert_close(result.history["eval_loss"], losses)


def test_eval_params_of_parts_and_of_a_sweep():
    def loss(params, batch):
        return sum(P.loss(w, batch) for w in params.values())

    def parts():
        plain = {name: optimizer for name, (optimizer, _) in ELSEWHERE.items()} | {
            "smg": smg(0.1, 5)
        }
        return optax.partition(plain, {name: name for name in plain})

    expected = {name: own_loop(*pair)[0][-1] for name, pair in ELSEWHERE.items()}
    expected["smg"] = train().params
    start = dict.fromkeys(expected, P.start)
    runs = sweep(loss, start, P.data, parts, {}, epochs=3, key=key(), batch_size=2, seeds=3)
    assert_close(runs.member(0).params, expected)
    assert_close(eval_params(runs.state.opt_state, runs.state.params), runs.params)
    flat = train(optax.flatten(nasg(0.1, 5)), loss, {"w": P.start})
    assert_close(flat.params["w"], expected["nasg"])


def remembering(w, batch, model_state):
    """Its state is the parameters at which it was last called."""
    return P.loss(w, batch), w


@pytest.mark.parametrize(
    ("optimizer", "output"), [(None, "average"), (None, "sampled"), (nasg(0.1), "best")]
)
def test_the_model_state_belongs_to_the_parameters(optimizer, output):
    options = {"model_state": P.start, "output": output, "epochs": 4}
    result = train(optimizer, remembering, **options)
    assert_close(result.model_state, result.params)
    assert not np.allclose(result.state.model_state, result.params)


def test_the_model_state_of_a_sweep_and_of_an_old_pickle():
    options = {"epochs": 3, "key": key(), "model_state": P.start, "output": "average", "seeds": 2}
    runs = sweep(remembering, P.start, P.data, smg, {"learning_rate": [0.1, 0.2]}, **options)
    assert_close(runs.member(1, 1).model_state, runs.params[1, 1])
    old = train(loss=remembering, model_state=P.start, output="best")
    expected = vars(old).pop("model_state")
    assert_close(pickle.loads(pickle.dumps(old)).model_state, expected)


@pytest.mark.parametrize("momentum", [0.99, 0.999])
@pytest.mark.parametrize(
    ("optimizer", "output"), [(smg(1e-4), "average"), (smg(1e-4), "sampled"), (nasg(1e-5), "last")]
)
def test_slow_statistics_settle(optimizer, output, momentum):
    X = np.random.default_rng(0).normal(3, 1, (160, 4)).astype("f4")

    def loss(w, batch, model_state):
        (mean, calls), hidden = model_state, batch @ w
        mean = momentum * mean + (1 - momentum) * hidden.mean()
        return jnp.mean((hidden - 40) ** 2), (mean, calls + 1)

    options = {"epochs": 30, "key": key(), "batch_size": 16, "output": output}
    result = fit(loss, jnp.ones(4), X, optimizer, model_state=(0.0, 0), **options)
    assert_close(result.model_state[0], (X @ result.params).mean(), 0.005)
    assert result.model_state[1] == 310


def test_a_model_state_that_never_settles_has_a_bound():
    def loss(w, batch, model_state):
        return P.loss(w, batch), model_state + 1

    options = {"epochs": 1, "key": key(), "batch_size": 2, "output": "average"}
    assert fit(loss, P.start, P.data, smg(0.1), model_state=0.0, **options).model_state == 10_005


SCHEDULE_FREE = optax.contrib.schedule_free_sgd(0.1)


@pytest.mark.parametrize("inner", [nasg(0.1), SCHEDULE_FREE])
@pytest.mark.parametrize(
    "wrap",
    [
        lambda own: optax.masked(own, [False, True, True]),
        lambda own: optax.partition({0: optax.sgd(0.1), 1: own}, [0, 1, 1]),
    ],
)
def test_flatten_inside_a_mask_changes_no_result(inner, wrap):
    def run(optimizer, start):
        def loss(parts, batch):
            return P.loss(jnp.array([x.mean() for x in parts]), batch) / 100

        options = {"epochs": 3, "key": key(), "batch_size": 2}
        return sweep(loss, start, P.data, lambda: optimizer, {}, seeds=2, **options).params

    start = [jnp.ones(4), jnp.ones((2, 3)), 0.0]
    assert_close(run(wrap(optax.flatten(inner)), start), run(wrap(inner), start))
    with pytest.raises(ValueError, match=r"cannot tell which parameters.*Leave flatten out"):
        run(wrap(optax.flatten(inner)), [jnp.ones(6), *start[1:]])


@pytest.mark.parametrize("inner", [nasg(0.1, 5), SCHEDULE_FREE, optax.flatten(SCHEDULE_FREE)])
def test_an_optimizer_that_sees_real_and_imaginary_parts(inner):
    def loss(real, imaginary, bias, batch):
        return P.loss(real, batch) + P.loss(2 * imaginary + bias, batch)

    def run(loss, start, optimizer):
        return fit(loss, start, P.data, optimizer, epochs=3, key=key(), batch_size=2).params

    real, imaginary, bias = run(lambda w, b: loss(*w, b), (P.start, 2 * P.start, 0.0), inner)
    split, start = optax.contrib.split_real_and_imaginary(inner), (P.start * (1 + 2j), 0.0)
    ours = run(lambda w, b: loss(w[0].real, w[0].imag, w[1], b), start, split)
    assert_close(ours, (real + 1j * imaginary, bias))
