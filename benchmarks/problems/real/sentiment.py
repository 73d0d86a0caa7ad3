"""Pretrained BERT encoders from Hugging Face, fine-tuned on SST-2 (Socher et al., 2013)."""

import json
from pathlib import Path

import flax.linen as nn
import huggingface_hub
import jax
import jax.numpy as jnp
import numpy as np
import safetensors.numpy
import tokenizers

from benchmarks.problems.files import data_file
from benchmarks.problems.real.task import Examples, Task

_SOURCE = (
    "It holds the sentences of the two-class Stanford Sentiment Treebank "
    "(nlp.stanford.edu/sentiment), a line each, with a tab and 0 or 1."
)
_TOKENS = 24
_PADDING = 0
_LORA_TARGETS = "query", "value"


class Classifier(nn.Module):
    """BERT, with a new linear head on the mean of its outputs.

    The checkpoint's arrays are the variable "encoder", under their own names. With a LoRA `rank`
    they lie in the collection "frozen", and otherwise in "params".
    """

    layers: int
    heads: int
    rank: int | None

    @nn.compact
    def __call__(self, tokens: jax.Array, training: bool) -> jax.Array:
        is_token = tokens != _PADDING
        x = self._array("embeddings.word_embeddings.weight")[tokens]
        x += self._array("embeddings.position_embeddings.weight")[:_TOKENS]
        x += self._array("embeddings.token_type_embeddings.weight")[0]
        x = self._normalised(x, "embeddings")
        for number in range(self.layers):
            x = self._layer(x, is_token, f"encoder.layer.{number}")
        return nn.Dense(2)(x.mean(axis=1, where=is_token[..., None]))

    def _layer(self, x: jax.Array, is_token: jax.Array, name: str) -> jax.Array:
        query, key, value = (
            self._linear(x, f"{name}.attention.self.{part}").reshape(*x.shape[:2], self.heads, -1)
            for part in ("query", "key", "value")
        )
        mixed = nn.dot_product_attention(query, key, value, mask=is_token[:, None, None])
        x += self._linear(mixed.reshape(x.shape), f"{name}.attention.output.dense")
        x = self._normalised(x, f"{name}.attention.output")
        hidden = nn.gelu(self._linear(x, f"{name}.intermediate.dense"), approximate=False)
        x += self._linear(hidden, f"{name}.output.dense")
        return self._normalised(x, f"{name}.output")

    def _linear(self, x: jax.Array, name: str) -> jax.Array:
        rows = x.reshape(-1, x.shape[-1])
        y = rows @ self._array(f"{name}.weight") + self._array(f"{name}.bias")
        if self.rank is not None and name.endswith(_LORA_TARGETS):
            down = nn.Dense(self.rank, use_bias=False)
            up = nn.Dense(y.shape[-1], use_bias=False, kernel_init=nn.initializers.zeros)
            y += 2 * up(down(rows))
        return y.reshape(*x.shape[:-1], -1)

    def _normalised(self, x: jax.Array, name: str) -> jax.Array:
        scale = self._array(f"{name}.LayerNorm.weight")
        shift = self._array(f"{name}.LayerNorm.bias")
        return jax.nn.standardize(x, epsilon=1e-12) * scale + shift

    def _array(self, name: str) -> jax.Array:
        return self.get_variable("params" if self.rank is None else "frozen", "encoder")[name]


def _download(repository: str, name: str) -> str:
    try:
        return huggingface_hub.hf_hub_download(repository, name)
    except OSError as error:
        raise SystemExit(
            f"This benchmark needs {name} of huggingface.co/{repository}. Run it once with a "
            f"connection, or copy the model into Hugging Face's cache. {error}"
        ) from None


def _pretrained_arrays(repository: str) -> dict[str, jax.Array]:
    """Matrices come in PyTorch's layout, (outputs, inputs), and are turned to Flax's."""
    stored = safetensors.numpy.load_file(_download(repository, "model.safetensors"))
    return {
        name: jnp.asarray(array.T if name.startswith("encoder.") else array)
        for name, array in stored.items()
        if array.dtype.kind == "f" and not name.startswith("pooler.")
    }


def _sentences(part: str, repository: str) -> Examples:
    tokenizer = tokenizers.Tokenizer.from_file(_download(repository, "tokenizer.json"))
    tokenizer.truncation = tokenizers.Truncation(max_length=_TOKENS)
    tokenizer.padding = tokenizers.Padding(length=_TOKENS, pad_id=_PADDING)
    lines = data_file(f"sst2.{part}.tsv", _SOURCE).read_text(encoding="utf-8").splitlines()
    sentences, labels = zip(*(line.rsplit("\t", 1) for line in lines), strict=True)
    tokens = [encoding.ids for encoding in tokenizer.compile().encode_batch(list(sentences))]
    return Examples(np.array(tokens, np.int32), np.array(labels, np.int32))


def task(
    key: jax.Array, repository: str, rank: int | None, adamw_rate: float, smg_rate: float
) -> Task:
    """Two epochs of 80 steps."""
    config = json.loads(Path(_download(repository, "config.json")).read_text(encoding="utf-8"))
    model = Classifier(config["num_hidden_layers"], config["num_attention_heads"], rank)
    train = _sentences("train", repository).take(slice(1280))
    pretrained = {
        "params" if rank is None else "frozen": {"encoder": _pretrained_arrays(repository)}
    }
    # With mutable collections, `apply` creates the parameters that are missing.
    _, variables = model.apply(pretrained, train.inputs[:1], False, rngs=key, mutable=True)
    return Task(
        model,
        variables,
        train,
        _sentences("dev", repository),
        batch_size=16,
        epochs=2,
        adamw_rate=adamw_rate,
        smg_rate=smg_rate,
    )


def fine_tuning(key: jax.Array) -> Task:
    repository = "sentence-transformers/all-MiniLM-L6-v2"
    return task(key, repository, rank=None, adamw_rate=1e-4, smg_rate=0.03)


def lora(key: jax.Array) -> Task:
    return task(key, "intfloat/e5-small-v2", rank=8, adamw_rate=1e-3, smg_rate=0.3)
