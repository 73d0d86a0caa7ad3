"""Plain float64 NumPy versions of the algorithms, which share no code with the package."""

import numpy as np

FIRST_RATE = float(np.float32(1e-4))


def batches(order, batch_size):
    return [np.asarray(order[i : i + batch_size]) for i in range(0, len(order), batch_size)]


def algorithm_1(
    gradient, start, orders, rate, beta=0.5, batch_size=1, visit=None, decay=0, prox=None
):
    """Returns the iterates w̃_0 … w̃_T and the last anchor. `rate` is one step's, or one an epoch."""
    w, anchor = np.array(start, np.float64), np.zeros(np.shape(start))
    iterates = [w]
    for order, step_size in zip(orders, np.broadcast_to(rate, len(orders)), strict=True):
        average = np.zeros_like(w)
        for batch in batches(order, batch_size):
            if visit is not None:
                visit(w, batch)
            g = gradient(w, batch)
            average = average + g * len(batch) / len(order)
            w = w - step_size * (beta * anchor + (1 - beta) * g)
            w = w if prox is None else prox(w, step_size)
        anchor = decay * anchor + (1 - decay) * average
        iterates.append(w)
    return np.array(iterates), anchor


def balanced_epoch(order, gradients):
    """The next order, from the gradients that `order` met. Also how close a sign came to a tie."""
    front, back, total, margin = [], [], 0 * gradients[0], np.inf
    for i in range(0, len(order) - 1, 2):
        delta = np.float64(gradients[i]) - gradients[i + 1]
        product = np.vdot(total, delta).real
        if i:
            margin = min(margin, abs(product) / np.linalg.norm(total) / np.linalg.norm(delta))
        first, second = (i, i + 1) if product < 0 else (i + 1, i)
        total = total + delta if product < 0 else total - delta
        front.append(order[first])
        back.append(order[second])
    return np.array(front + list(order[len(order) // 2 * 2 :]) + back[::-1]), margin


def balanced_smg(gradient, start, order, epochs, rate, batch_size=1, beta=0.5):
    """Algorithm 1 in balanced orders. Returns the last iterate and the next order."""
    w, anchor = np.array(start, np.float64), 0
    for _ in range(epochs):
        met = []
        for batch in batches(order, batch_size):
            singles = [gradient(w, [row]) for row in batch]
            w = w - rate * (beta * anchor + (1 - beta) * np.mean(singles, axis=0))
            met += singles
        anchor = np.mean(met, axis=0)
        order, margin = balanced_epoch(order, met)
        assert margin > 1e-4, "A sign is a near tie, so float32 may rightly differ."
    return w, order


def nasg(gradient, start, orders, rate, batch_size=1):
    """Returns x_T and y_T."""
    x = y = np.array(start, np.float64)
    for t, order in enumerate(orders, 1):
        new = y
        for batch in batches(order, batch_size):
            new = new - rate * gradient(new, batch)
        x, y = new, new + (t - 1) / (t + 2) * (new - x)
    return x, y


class LeastSquares:
    """A seeded problem whose `loss` also works on JAX arrays."""

    def __init__(self, size=10, width=3, seed=0):
        self.rng = np.random.default_rng(seed)
        self.X = (self.rng.normal(size=(size, width)) / width**0.5).astype(np.float32)
        self.y = self.rng.normal(size=size).astype(np.float32)
        self.start = self.rng.normal(size=width).astype(np.float32)
        self.data, self.size = (self.X, self.y), size

    @staticmethod
    def loss(w, batch):
        return ((batch[0] @ w - batch[1]) ** 2).mean() / 2

    def gradient(self, w, batch):
        return self.X[batch].T @ (self.X[batch] @ np.float64(w) - self.y[batch]) / len(batch)

    def orders(self, epochs):
        return np.array([self.rng.permutation(self.size) for _ in range(epochs)])


def linear_loss(name, margins, label):
    """One example's loss and its derivative. `label` is a sign, a real or a class's number."""
    if name == "softmax":
        log_p = margins - np.logaddexp.reduce(margins)
        return -log_p[label], np.exp(log_p) - np.eye(len(margins))[label]
    if name == "logistic":
        return np.logaddexp(0, -label * margins[0]), -label / (1 + np.exp(label * margins))
    if name == "squared":
        return (margins[0] - label) ** 2 / 2, margins - label
    return max(0, 1 - label * margins[0]) ** 2, -2 * label * np.maximum(0, 1 - label * margins)


def dense_linear(X, y, name, orders, rate, beta=0.5, l2=0.0, intercept=False, decay=0):
    """Returns the weights, the intercept, the weights' anchor and each epoch's mean loss."""
    X = np.hstack([X, np.full((len(X), 1), float(intercept))])
    penalty = np.append(np.full(X.shape[1] - 1, l2), 0)[:, None]
    losses = []

    def gradient(w, batch):
        value, slope = linear_loss(name, X[batch[0]] @ w, y[batch[0]])
        losses.append(value + (penalty * w**2).sum() / 2)
        return np.outer(X[batch[0]], slope) + penalty * w

    start = np.zeros((X.shape[1], max(y) + 1 if name == "softmax" else 1))
    iterates, anchor = algorithm_1(gradient, start, orders, rate, beta, decay=decay)
    last, anchor = (x if name == "softmax" else x[:, 0] for x in (iterates[-1], anchor))
    return last[:-1], last[-1], anchor[:-1], np.reshape(losses, (len(orders), -1)).mean(axis=1)


def _reach(total):
    if total < 400:
        return min(np.sqrt(400 / total), total / 3)
    return min(np.sqrt(1600 / total), 1)


def _rates(distance, way, total):
    return np.maximum(distance, 3 * np.abs(way) / np.sqrt(total) - 3 * distance)


def _highest(distance, g, square, total):
    tried = min(4 * np.sum(g**2) / square.sum(), 1) if square.any() else 1
    return distance * np.exp(tried * max(40 / total, 0.03))


def _direction(t, g, momentum, anchor, beta):
    """The new momentum, SMG's direction, and that with Nesterov's momentum in place of g."""
    span = np.clip(t / 50, 4, 10)
    momentum = momentum + (g - momentum) / min(t, span)
    used = np.clip(anchor, -2 * np.abs(momentum), 2 * np.abs(momentum))
    ahead = momentum + (g - momentum) / span
    return momentum, beta * used + (1 - beta) * g, beta * used + (1 - beta) * ahead


def adaptive(gradient, start, batches, factor=1.0):
    """The rule of docs/adaptive.md, and its last rate. `batches` has axes (epoch, step, row)."""
    (epochs, length), w = batches.shape[:2], np.float64(start)
    anchor, momentum, square, pull = (np.zeros_like(w) for _ in range(4))
    total, distance, descent = epochs * length, FIRST_RATE, 0.0
    reach = _reach(total)
    for epoch in range(epochs):
        grads, beta = [], 0.3 * (epoch >= 2)
        for step, rows in enumerate(batches[epoch]):
            t, g = epoch * length + step + 1, gradient(w, rows)
            grads.append(g)
            if step == length - 1:
                anchor = beta * anchor + (1 - beta) * np.mean(grads, axis=0)
            highest = _highest(distance, g, square, total)
            epsilon = 1e-5 * np.sqrt(np.mean(square + g**2))
            momentum, direction, ahead = _direction(t, g, momentum, anchor, beta)
            square += (direction**2 - square) / min(t, max(length, 10))
            square = np.maximum(square, min(reach**2, 0.1) * direction**2)
            schedule = factor * (1 + np.cos(np.pi * (t - 1) / total)) / 2
            weight = schedule * distance**2 * np.exp(10 * t / total)
            pull += weight * g
            descent += weight * g @ (start - w)
            distance = min(max(distance, reach * descent / np.abs(pull).sum()), highest)
            rate = schedule * _rates(distance, w - start, total)
            w = w - rate * ahead / (np.sqrt(square) + epsilon)
    return w, schedule * distance


def preconditioned(gradient, start, batches):
    """The rule of docs/preconditioning.md for one matrix that needs no blocks, or one column."""
    (epochs, length), w = batches.shape[:2], np.float64(start)
    anchor, average, momentum, square, pull = (np.zeros_like(w) for _ in range(5))
    left, right = (np.eye(size) for size in w.shape)
    of_rows, of_columns = 0 * left, 0 * right
    total, distance, descent, renewal = epochs * length, FIRST_RATE, 0.0, 3
    reach = _reach(total)
    for t, rows in enumerate(batches.reshape(total, -1), 1):
        (epoch, step), real_gradient = divmod(t - 1, length), gradient(w, rows)
        g, way = left.T @ real_gradient @ right, left.T @ (w - start) @ right
        beta = 0.3 * (epoch >= 2)
        average = average + (g - average) / (step + 1)
        if step == length - 1:
            anchor = beta * anchor + (1 - beta) * average
        highest = _highest(distance, g, square, total)
        epsilon = 1e-5 * np.sqrt(np.mean(square + g**2))
        momentum, direction, ahead = _direction(t, g, momentum, anchor, beta)
        square = square + (direction**2 - square) / min(t, max(length if epoch else t / 10, 10))
        square = np.maximum(square, min(reach**2, 0.1) * direction**2)
        schedule = (1 + np.cos(np.pi * (t - 1) / total)) / 2
        weight = schedule * distance**2 * np.exp(10 * t / total)
        pull = pull + weight * g
        descent += weight * np.sum(real_gradient * (start - w))
        distance = min(max(distance, reach * descent / np.abs(pull).sum()), highest)
        u = ahead / (np.sqrt(square) + epsilon)
        w = w - left @ (schedule * _rates(distance, way, total) * u) @ right.T
        off = g - momentum
        of_rows += (off @ off.T - of_rows) / min(t, max(t / 10, 30))
        of_columns += (off.T @ off - of_columns) / min(t, max(t / 10, 30))
        if t == renewal:
            U, V = (np.linalg.eigh(C + np.diag(np.diag(C)) / 100)[1] for C in (of_rows, of_columns))
            left, right = left @ U, right @ V
            of_rows, of_columns = U.T @ of_rows @ U, V.T @ of_columns @ V
            anchor, average, momentum, pull = (
                U.T @ x @ V for x in (anchor, average, momentum, pull)
            )
            square = np.maximum((U**2).T @ square @ V**2, momentum**2)
            renewal += max(t // 10, 10)
    return w
