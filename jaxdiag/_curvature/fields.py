"""Finds the leaves that a loss treats as fields, whose entries are coupled to a few neighbors.

A loss shows a field on a grid by differences of slices, or by a convolution. It shows one on a
graph by a sparse quadratic form, or by differences along edges. A leaf's shape shows neither. This
is a hint for choosing colors: only efficiency may depend on it.
"""

import collections
from typing import Any, NamedTuple

import jax
import numpy as np
import scipy.sparse

from jaxdiag._arrays import matrices, trees
from jaxdiag._curvature.hessian.loss_hessian import LossAtPoint
from jaxdiag._tracing import primitives
from jaxdiag._tracing.evaluation import Atom, Step, slots_of
from jaxdiag._tracing.reading.dataflow import Dataflow

# After these, neighbors in the leaf are still neighbors.
_KEEP_NEIGHBORS = primitives.ENTRYWISE | {"reshape", "squeeze", "broadcast_in_dim", "pad"}
# A mesh of tetrahedra has about 7 edges for each node. More differences than this are data, as the
# matches between players are, and link the entries at random.
_MOST_EDGES_PER_NODE = 8
# Traced edges get the colors of a guessed grid, so they must be as few as a grid's.
_MOST_TRACED_EDGES_PER_NODE = 3
# Beyond this, a node shares its color with a neighbor for every key, and its interval fails.
_MOST_NEIGHBORS = 32


class Fields(NamedTuple):
    # The numbers of those leaves.
    leaves: tuple[int, ...] = ()
    # A SciPy sparse array that links neighbors, over the entries of all leaves. It is None if no
    # field lies on a graph, or if that graph's indices are traced.
    graph: Any = None


def find_fields(loss: LossAtPoint | None) -> Fields:
    if loss is None:
        return Fields()
    flow = Dataflow(loss.program)
    layouts = _layouts(flow)
    links = _links_on_graphs(flow, layouts, [leaf.size for leaf in jax.tree.leaves(loss.point)])
    leaves = _leaves_on_grids(flow, layouts) | {leaf for leaf, _ in links}
    return Fields(tuple(sorted(leaves)), _graph_of_all_leaves(links, loss.point))


def _layouts(flow: Dataflow) -> dict[int, int]:
    """For each value whose entries lie as those of a leaf do, that leaf's number."""
    layouts = {slot: leaf for leaf, slot in enumerate(flow.arguments) if flow.size(slot) > 1}
    for step in flow.steps:
        if step.name not in _KEEP_NEIGHBORS:
            continue
        output = step.outputs[0]
        for source in slots_of(step.inputs):
            if source in layouts and flow.size(output) < 2 * flow.size(source):
                layouts.setdefault(output, layouts[source])
    return layouts


def _leaves_on_grids(flow: Dataflow, layouts: dict[int, int]) -> set[int]:
    leaves: set[int] = set()
    # For each slice that holds most of a value, that value's leaf. For each value, their starts.
    windows: dict[int, int] = {}
    starts = collections.defaultdict(set)
    for step in flow.steps:
        inputs = slots_of(step.inputs)
        if step.name == "concatenate":
            # This is how `jnp.roll` shifts.
            leaves.update(windows[slot] for slot in inputs if slot in windows)
        elif step.name == "conv_general_dilated" and inputs:
            image = max(inputs, key=flow.size)
            if image in layouts:
                leaves.add(layouts[image])
        elif step.name == "slice" and inputs and inputs[0] in layouts:
            source, output = inputs[0], step.outputs[0]
            # Two slices that each hold most of a value overlap. Those that unpack one do not.
            if 2 * flow.size(output) > flow.size(source):
                windows[output] = layouts[source]
                starts[source].add(tuple(step.eqn.params["start_indices"]))
                if len(starts[source]) > 1:
                    leaves.add(layouts[source])
    return leaves


class _Lookup(NamedTuple):
    leaf: int
    indices: Atom


class _Links(NamedTuple):
    leaf: int
    # A SciPy sparse array over the leaf's entries, or None if the indices are traced.
    graph: Any


def _links_on_graphs(flow: Dataflow, layouts: dict[int, int], sizes: list[int]) -> list[_Links]:
    # The values that hold all of a leaf's entries along one axis.
    vectors = {slot: leaf for slot, leaf in layouts.items() if sizes[leaf] in flow.shape(slot)}
    # For each value that is an entrywise function of one lookup in such a vector, that lookup.
    lookups: dict[int, _Lookup] = {}
    links: list[_Links | None] = []
    for step in flow.steps:
        inputs = slots_of(step.inputs)
        if step.name in primitives.SPARSE_PRODUCTS and inputs and inputs[-1] in vectors:
            leaf = vectors[inputs[-1]]
            links.append(_by_sparse_product(flow, step, leaf, sizes[leaf]))
        elif step.name == "gather" and inputs and inputs[0] in vectors:
            if step.eqn.params["slice_sizes"] == (1,):
                lookups[step.outputs[0]] = _Lookup(vectors[inputs[0]], step.inputs[1])
        elif step.name in primitives.ENTRYWISE:
            ends = list(dict.fromkeys(slot for slot in inputs if slot in lookups))
            if len(ends) == 1:
                lookups[step.outputs[0]] = lookups[ends[0]]
            elif len(ends) == 2:
                first, second = lookups[ends[0]], lookups[ends[1]]
                links.append(_by_lookups(flow, step, first, second, sizes[first.leaf]))
    return [found for found in links if found is not None]


def _by_sparse_product(flow: Dataflow, step: Step, leaf: int, size: int) -> _Links | None:
    """The links of Q in wᵀQw, or of DᵀD for a matrix D of differences. A design has none."""
    shape = tuple(step.eqn.params["lhs_spinfo"].shape)
    is_plain_matrix = len(shape) == 2 and len(flow.shape(step.inputs[0])) == 1
    if not is_plain_matrix or shape[1] != size or shape[0] > _MOST_EDGES_PER_NODE * size:
        return None
    indices = _indices_of_sparse_matrix(flow, step)
    if shape[0] == size:
        if indices is None:
            return _Links(leaf, None)
        return _Links(leaf, _graph(indices, size))

    values = flow.known_value(step.inputs[0])
    if indices is None or values is None or np.iscomplexobj(values):
        return None
    D = matrices.csr_of(values.astype(float), indices, shape)
    rows_sum_to_zero = np.all(np.abs(D.sum(axis=1)) <= 1e-3 * abs(D).sum(axis=1))
    if not rows_sum_to_zero or D.nnz > _MOST_EDGES_PER_NODE * shape[0]:
        return None
    return _unless_it_has_hubs(leaf, abs(D).T @ abs(D))


def _indices_of_sparse_matrix(flow: Dataflow, step: Step) -> np.ndarray | None:
    """The row and the column of each stored value, unless they are traced."""
    arrays: list[Any] = [flow.known_value(atom) for atom in step.inputs[1:-1]]
    if any(array is None for array in arrays):
        return None
    if step.name == "bcsr_dot_general":
        columns, row_starts = arrays
        rows = np.searchsorted(row_starts, np.arange(len(columns)), side="right") - 1
        return np.column_stack([rows, columns])
    (indices,) = arrays
    return indices


def _by_lookups(
    flow: Dataflow, step: Step, first: _Lookup, second: _Lookup, size: int
) -> _Links | None:
    """The links of `w[i] - w[j]`, or of `w[i] * w[j]` as in a quadratic form written out."""
    if step.name not in ("sub", "mul") or first.leaf != second.leaf:
        return None
    if first is second or flow.shape(first.indices) != flow.shape(second.indices):
        return None
    most_known = most_traced = _MOST_NEIGHBORS
    if step.name == "sub":
        most_known, most_traced = _MOST_EDGES_PER_NODE, _MOST_TRACED_EDGES_PER_NODE
    pairs_per_node = flow.size(first.indices) / size
    if pairs_per_node > most_known:
        return None

    rows, columns = flow.known_value(first.indices), flow.known_value(second.indices)
    if rows is not None and columns is not None:
        graph = _graph(np.column_stack([rows.ravel(), columns.ravel()]), size)
        return _unless_it_has_hubs(first.leaf, graph)
    if pairs_per_node > most_traced:
        return None
    return _Links(first.leaf, None)


def _unless_it_has_hubs(leaf: int, graph: Any) -> _Links | None:
    neighbors = scipy.sparse.csr_array(graph + graph.T)
    if np.diff(neighbors.indptr).max() > _MOST_NEIGHBORS:
        return None
    return _Links(leaf, graph)


def _graph(edges: np.ndarray, size: int) -> Any:
    return matrices.csr_of(np.ones(len(edges)), edges, (size, size))


def _graph_of_all_leaves(links: list[_Links], point: trees.PyTree) -> Any:
    sizes = [leaf.size for leaf in jax.tree.leaves(point)]
    starts = trees.starts(point)
    rows, columns = [], []
    for leaf, graph in links:
        if graph is None:
            continue
        graph = scipy.sparse.coo_array(graph)
        rows.append(starts[leaf] + graph.row)
        columns.append(starts[leaf] + graph.col)
        # Another leaf of this size probably lies on the same nodes, as regions' own effects do.
        for other, size in enumerate(sizes):
            if size == sizes[leaf]:
                rows.append(starts[leaf] + np.arange(size))
                columns.append(starts[other] + np.arange(size))
    if not rows:
        return None
    return _graph(np.column_stack([np.concatenate(rows), np.concatenate(columns)]), sum(sizes))
