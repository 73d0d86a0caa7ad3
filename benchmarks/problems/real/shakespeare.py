"""A small GPT that predicts the next character of Shakespeare."""

import flax.linen as nn
import jax
import numpy as np

from benchmarks.problems.files import data_file
from benchmarks.problems.real.task import Examples, Task

_SOURCE = "It is data/tinyshakespeare/input.txt of github.com/karpathy/char-rnn."
_CONTEXT = 32


class GPT(nn.Module):
    characters: int
    width: int = 64
    layers: int = 3

    @nn.compact
    def __call__(self, tokens: jax.Array, training: bool) -> jax.Array:
        places = self.param("places", nn.initializers.normal(0.02), (_CONTEXT, self.width))
        x = nn.Embed(self.characters, self.width)(tokens) + places
        causal = nn.make_causal_mask(tokens)
        for _ in range(self.layers):
            x += nn.MultiHeadDotProductAttention(num_heads=4)(nn.LayerNorm()(x), mask=causal)
            hidden = nn.gelu(nn.Dense(4 * self.width)(nn.LayerNorm()(x)))
            x += nn.Dense(self.width)(hidden)
        return nn.Dense(self.characters)(nn.LayerNorm()(x))


def gpt(key: jax.Array) -> Task:
    text = np.frombuffer(data_file("shakespeare.txt", _SOURCE).read_bytes(), np.uint8)
    characters, tokens = np.unique(text, return_inverse=True)
    windows = np.lib.stride_tricks.sliding_window_view(tokens.astype(np.int32), _CONTEXT + 1)
    passages = Examples(windows[::_CONTEXT, :-1], windows[::_CONTEXT, 1:])
    model = GPT(len(characters))
    return Task(
        model,
        model.init(key, passages.inputs[:1], training=False),
        train=passages.take(slice(12_800)),
        validation=passages.take(slice(12_800, 14_848)),
        batch_size=32,
        epochs=3,
        adamw_rate=1e-2,
        smg_rate=1.0,
    )
