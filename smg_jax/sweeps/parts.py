"""Takes some members' part out of a sweep's trees, and puts such parts together again."""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh

from smg_jax._base.checks import array_library
from smg_jax._base.types import Array, Metrics, PyTree, Shapes, Tree
from smg_jax._xla.rearranging import rearranged
from smg_jax._xla.staging import have_one_form
from smg_jax.sweeps.mesh import replicate, spread
from smg_jax.sweeps.results import ByConfig
from smg_jax.training.results import MonitoredState, State, is_state
from smg_jax.training.resuming import checked_state


class Place(NamedTuple):
    """Some configs with all their seeds, and with `cv` some of their folds."""

    configs: list[int]
    folds: tuple[int, ...] | None = None

    def axes(self, seeds: int) -> tuple[int, ...]:
        return len(self.configs), seeds, *([] if self.folds is None else [len(self.folds)])

    def at(self, positions: Iterable[int]) -> "Place":
        return self._replace(configs=[self.configs[position] for position in positions])

    def as_arrays(self) -> tuple[np.ndarray, np.ndarray | None]:
        return np.asarray(self.configs), None if self.folds is None else np.asarray(self.folds)

    def in_arrays(self, seeds: int) -> tuple[np.ndarray, ...]:
        """An index into a NumPy array with the members' axes."""
        return np.ix_(self.configs, range(seeds), *filter(None, [self.folds]))


def taken(tree: Tree, place: Place, mesh: Mesh | None = None) -> Tree:
    """A copy of those members' part, on the devices."""
    if isinstance(tree, ByConfig):
        return _gathered(tree, place)
    return rearranged(_take, tree, *place.as_arrays(), mesh, like=tree)


def taken_on_host(tree: Tree, place: Place) -> Tree:
    """For arrays that are NumPy's or traced."""
    if isinstance(tree, ByConfig):
        return _gathered(tree, place)
    return _take(tree, *place.as_arrays(), None)


def saved_part(state: PyTree, place: Place, shapes: State, axes: tuple[int, ...]) -> State:
    """Some members' part of a whole sweep's `state`. `shapes` are those of one member."""

    def checked(node: PyTree, own: tuple[int, ...]) -> State:
        if is_state(node) and np.shape(node.epoch)[1:] != own[1:] and own[-1:] == axes[2:]:
            raise ValueError(
                f"state is not from a sweep with {axes[2]} folds and seeds={axes[1]}. Resume with "
                "the cv and seeds that made it, or omit state."
            )
        return checked_state(node, _with_axes(shapes, own))

    def of_config(entry: PyTree) -> PyTree:
        if not _is_listed(entry) or place.folds is None:
            return checked(entry, axes[1:])
        _check_length(entry, axes[2], "folds")
        return ByConfig(
            checked_state(own, _with_axes(shapes, axes[1:2])) if fold in place.folds else None
            for fold, own in enumerate(entry)
        )

    if not _is_listed(state):
        state = checked(state, axes)
        is_all = place.axes(axes[1]) == axes and place.configs == list(range(axes[0]))
        return state if is_all else taken(state, place)
    _check_length(state, axes[0], "configs")
    entries = ByConfig(of_config(state[config]) for config in place.configs)
    return _gathered(entries, place._replace(configs=list(range(len(entries)))))


class Assembly:
    """Where the `wanted` configs lie among some parts. Of several that hold one, the last counts.

    A part has so many `rows`: one for each config of its place, and then any padding.
    """

    def __init__(
        self, places: Sequence[Place], rows: Sequence[int], wanted: Sequence[int], mesh: Mesh | None
    ) -> None:
        self._rows, self._mesh = rows, mesh
        alike: dict[tuple[int, ...] | None, list[int]] = {}
        for number, place in enumerate(places):
            alike.setdefault(place.folds, []).append(number)
        # For each set of folds: its parts, and each config's position among all their rows.
        self._numbers = list(alike.values())
        self._positions = [self._positions_among(own, places, wanted) for own in self._numbers]
        self._folds = None if None in alike else np.argsort(np.concatenate(list(alike)))
        self.rank = 2 if self._folds is None else 3
        """The number of the members' axes."""
        self._is_one_part = list(rows) == [len(wanted)] and list(wanted) == places[0].configs

    def stacked(self, parts: list[PyTree]) -> PyTree:
        """With the members' axes if the parts have one form, and else `apart`."""
        if self._is_one_part and self._mesh is None:
            return parts[0]
        if not have_one_form(parts, without_axes=self.rank):
            return self.apart(parts)
        arguments = self._by_folds(parts), self._positions, self._folds, self._mesh
        return rearranged(_assemble, *arguments, like=parts[0])

    def on_host(self, parts: list[Tree]) -> Tree:
        """For parts of one form, whose arrays are NumPy's or traced."""
        if self._is_one_part:
            return parts[0]
        return _assemble(self._by_folds(parts), self._positions, self._folds, None)

    def records(self, parts: list[Metrics]) -> Metrics:
        """Parts may differ in their metrics, and in a metric's shape. NaN fills what one lacks."""

        def joined(name: str) -> PyTree:
            example = next(part[name] for part in parts if name in part)
            own = [
                part[name] if name in part else _without(example, part["loss"]) for part in parts
            ]
            if all(ranks(part) == ranks(example) for part in own):
                return jax.tree.map(lambda *x: self.on_host(_widened(x, self.rank)), *own)
            return self.apart(own)

        return {name: joined(name) for name in dict.fromkeys(n for part in parts for n in part)}

    def apart(self, parts: list[PyTree]) -> ByConfig:
        """An entry for each config. If its folds differ in form, that has one for each fold."""
        entries = []
        for numbers, positions in zip(self._numbers, self._positions, strict=True):
            cells = [(parts[n], row) for n in numbers for row in range(self._rows[n])]
            entries.append([_indexed(*cells[position]) for position in positions])
        return ByConfig(map(self._one_entry, zip(*entries, strict=True)))

    def _one_entry(self, sets: tuple[PyTree, ...]) -> PyTree:
        if len(sets) == 1 or self._folds is None:
            return sets[0]
        counts = [jax.tree.leaves(own)[0].shape[1] for own in sets]
        folds = [
            _indexed(own, (slice(None), fold))
            for own, count in zip(sets, counts, strict=True)
            for fold in range(count)
        ]
        folds = [folds[at] for at in self._folds]
        return _stack(folds, axis=1) if have_one_form(folds) else ByConfig(folds)

    def _by_folds(self, parts: list[PyTree]) -> list[list[PyTree]]:
        return [[parts[number] for number in numbers] for numbers in self._numbers]

    def _positions_among(
        self, numbers: list[int], places: Sequence[Place], wanted: Sequence[int]
    ) -> np.ndarray:
        position_of: dict[int, int] = {}
        first = 0
        for number in numbers:
            configs = places[number].configs
            position_of.update(zip(configs, range(first, first + len(configs)), strict=True))
            first += self._rows[number]
        return np.array([position_of[config] for config in wanted], np.int32)


def ranks(tree: PyTree) -> tuple[list[int], jax.tree_util.PyTreeDef]:
    return jax.tree.flatten(jax.tree.map(np.ndim, tree))


def padded(array: Array, lengths: Sequence[int]) -> Array:
    """With NaN, so that its last axes have at least these lengths."""
    shape = (*array.shape[: array.ndim - len(lengths)], *lengths)
    widths = [(0, max(wanted - found, 0)) for wanted, found in zip(shape, array.shape, strict=True)]
    if not np.any(widths):
        return array
    return array_library(array).pad(array, widths, constant_values=np.nan)


def _widened(arrays: Sequence[Array], rank: int) -> list[Array]:
    lengths = np.max([array.shape[rank:] for array in arrays], axis=0).astype(int).tolist()
    return [padded(array, lengths) for array in arrays]


def _without(example: PyTree, losses: Array) -> PyTree:
    """What a part has of a metric that it does not record."""
    return jax.tree.map(
        lambda x: np.broadcast_to(x.dtype.type(np.nan), losses.shape + x.shape[losses.ndim :]),
        example,
    )


def _take(tree: Tree, rows: Array, folds: Array | None, mesh: Mesh | None) -> Tree:
    return spread(
        jax.tree.map(lambda x: (x if folds is None else x[:, :, folds])[rows], tree), mesh
    )


@jax.debug_nans(False)  # A state holds NaN until it has a best epoch.
def _gathered(entries: ByConfig, place: Place) -> PyTree:
    def of_config(entry: PyTree) -> PyTree:
        if place.folds is None:
            return entry
        if isinstance(entry, ByConfig):
            return _stack([entry[fold] for fold in place.folds], axis=1)
        return _indexed(entry, (slice(None), np.asarray(place.folds)))

    return _stack([of_config(entries[config]) for config in place.configs], axis=0)


def _assemble(
    parts: list[list[PyTree]], positions: Sequence[Array], folds: Array | None, mesh: Mesh | None
) -> PyTree:
    def joined(trees: list[PyTree], axis: int, order: Array) -> PyTree:
        index = (slice(None),) * axis + (order,)
        return jax.tree.map(lambda *x: array_library(x).concatenate(x, axis)[index], *trees)

    # XLA's partitioner fails to cut a concatenation along a sharded axis.
    sets = [
        joined(spread(own, mesh, over_configs=False), 0, rows)
        for own, rows in zip(parts, positions, strict=True)
    ]
    whole = sets[0] if folds is None or len(sets) == 1 else joined(sets, 2, folds)
    whole = spread(spread(whole, mesh, over_configs=False), mesh)
    if is_state(whole):  # Every host of a cluster reads these.
        whole = whole._replace(epoch=replicate(whole.epoch, mesh))
    if isinstance(whole, MonitoredState):
        epoch, metrics = replicate((whole.best.epoch, whole.best.metrics), mesh)
        whole = whole._replace(best=whole.best._replace(epoch=epoch, metrics=metrics))
    return whole


def _indexed(tree: Tree, index: Any) -> Tree:
    return jax.tree.map(lambda x: x[index], tree)


def _stack(trees: list[Tree], axis: int) -> Tree:
    def stack(*arrays: Array) -> Array:
        return (np if isinstance(arrays[0], np.ndarray) else jnp).stack(arrays, axis)

    return jax.tree.map(stack, *trees)


def _is_listed(state: PyTree) -> bool:
    """A restored checkpoint has a plain tuple or list in place of a `ByConfig`."""
    return isinstance(state, tuple | list) and not is_state(state)


def _check_length(entries: Sequence[PyTree], count: int, what: str) -> None:
    if len(entries) != count:
        raise ValueError(f"state holds {len(entries)} {what}, but this sweep has {count}.")


def _with_axes(shapes: Shapes, axes: tuple[int, ...]) -> Shapes:
    return jax.tree.map(lambda x: jax.ShapeDtypeStruct((*axes, *x.shape), x.dtype), shapes)
