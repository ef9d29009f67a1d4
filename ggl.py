"""Sparse precision matrices with known structure, each certified by its duality gap.

Every estimator minimises ``sum_k w_k (tr(S_k T_k) - log det T_k) + penalty(T)`` and returns a
`Fit`. This file needs only numpy, scipy and numba, and can be copied anywhere under any name.

>>> fit = glasso(covariance(X, standardize=True), 0.1)
>>> edges(fit.precision)

The sections, each of which calls only those above it:

 1. Kernels           compiled proximal operators and array helpers
 2. Inputs            all validation; `covariance`, `lazy_covariance`, `expand_matrix`,
                      `reduce_matrix`
 3. Packed blocks     the layout of block-diagonal matrices, and their linear algebra
 4. Penalties         the layered family and the tree: value, prox and screening
 5. The certificate   the duality gap, and whether a solution exists
 6. Solvers           cd, spg, admm and newton
 7. The driver        screen, solve the blocks, assemble a `Fit`
 8. Estimators        `glasso`, `fused_glasso`, `group_glasso`, `symmetric_glasso`, `tree_glasso`,
                      `mixed_scale_glasso`, `structural_glasso`; `screen` and the public proxes
 9. Reading a graph   `partial_correlation`, `edges`, `symmetries`, `recovery`, `plot`
10. Detrending        `detrend`
11. Model selection   `refit`, `ebic`, `path`, `fit_edges`, `select`, `cross_validate`, `stability`
"""

import contextlib
import inspect
import itertools
import math
import numbers
import os
import sys
import threading
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import CancelledError, Executor, ThreadPoolExecutor
from dataclasses import dataclass
from functools import partial, wraps
from typing import Any, NamedTuple

import numba
import numpy as np
from numba.extending import intrinsic
from numpy.typing import ArrayLike, NDArray
from scipy.linalg import blas, lapack

__version__ = "0.1.0"
__all__ = [
    "ConvergenceWarning", "Fit", "LazyCovariance", "Selection", "Symmetries",
    "covariance", "lazy_covariance",
    "glasso", "fused_glasso", "group_glasso", "symmetric_glasso", "tree_glasso",
    "mixed_scale_glasso", "structural_glasso",
    "soft_threshold", "flsa", "tree_prox", "expand_matrix", "reduce_matrix", "screen",
    "detrend", "path", "select", "cross_validate", "fit_edges", "stability", "refit", "ebic",
    "partial_correlation", "edges", "symmetries", "recovery", "plot",
]  # fmt: skip

_Array = NDArray[Any]
_numba_config: Any = numba.config
_unsigned: Any = int if _numba_config.DISABLE_JIT else numba.uint64  # skips the negative-index test


class ConvergenceWarning(UserWarning):
    """A fit stopped before its duality gap reached `tol`."""


@dataclass(frozen=True, eq=False, repr=False)
class Fit:
    """What every estimator returns.

    Attributes
    ----------
    precision : ndarray, csr_array or list of csr_array
        Shaped like `S`, and sparse if `S` was lazy. Exactly symmetric and positive definite,
        with exact zeros and exact ties.
    objective, gap : float
        The objective at `precision`, and a bound on its excess over the minimum, per variable.
    converged : bool
        Whether `gap` is at most `tol`.
    n_iter : int
        Iterations of the slowest block.
    blocks : ndarray of shape (p,)
        Labels of the diagonal blocks found by screening. No edge joins two blocks.
    df : int
        Nonzero entries of the upper triangle, diagonal included, tied entries counted once.
    lams : tuple
        The penalties.
    expanded : ndarray, csr_array, list of csr_array or None
        Mixed scale only: the expanded matrix, to which `objective` and `gap` refer.
    weights : ndarray of shape (K,)
        The weight of each graph's likelihood.
    ties : ndarray of shape (t, 2)
        Pairs of upper-triangle entries that the penalty made equal, as flat indices of
        `precision`.
    """

    precision: Any
    objective: float
    gap: float
    converged: bool
    n_iter: int
    blocks: _Array
    df: int
    lams: tuple
    # Users keep pickled fits, so every field from here on needs a default.
    expanded: Any = None
    weights: Any = None
    ties: Any = None

    def __repr__(self) -> str:
        return (
            f"Fit(p={len(self.blocks)}, df={self.df}, objective={self.objective:.8g}, "
            f"gap={self.gap:.1e}, converged={self.converged}, n_iter={self.n_iter})"
        )


# ==== 1. Kernels ==================================================================================
#
# Every proximal operator here minimises  sum(h x^2 / 2 - g x) + penalty(x),  with a curvature h
# for each entry. The usual prox of v with step t is g = v / t and h = 1 / t. Letting h vary is
# what makes the solvers indifferent to the units of each variable in each graph.

_CHAIN, _ALL_PAIRS, _GROUP = range(3)  # the ways to tie an entry across layers
_PULL, _CURVATURE, _RESULT, _SHIFTED, _FUSED, _ORDER = range(6)  # rows of an `entry` work array


def _kernel(function: Callable, *, inner: bool = False) -> Callable:
    """Compile `function` at its first call, with a disk cache wherever one can be kept."""
    options: dict[str, Any] = {
        "nogil": True,
        "error_model": "numpy",
        "fastmath": {"reassoc", "contract", "nsz"},  # not "ninf": an infinite penalty is legal
        "_nrt": False,  # no reference counting, and any allocation fails to compile
        "no_cfunc_wrapper": True,
        "no_cpython_wrapper": inner,
    }
    # Numba reloads a cache through sys.modules, and inside a zip it fails only when first used.
    if inner or __name__ not in sys.modules or not os.path.isfile(function.__code__.co_filename):
        return numba.njit(**options)(function)
    # A cache entry imports the module that wrote it, so each module name gets its own files.
    function.__qualname__ = f"{__name__}.{function.__name__}"
    try:
        return numba.njit(cache=True, **options)(function)
    except (RuntimeError, OSError):  # no writable cache folder
        return numba.njit(**options)(function)


_inner_kernel = partial(_kernel, inner=True)  # callable from other kernels only


@intrinsic
def _mark_optsize(typing_context: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        builder.function.attributes.add("optsize")
        return context.get_dummy_value()

    return numba.none(), generate


# Calling this keeps LLVM from vectorising a kernel whose loops run over a few layers. That would
# gain nothing, and would double the time that a first call spends compiling.
_short_loops: Any = (lambda: None) if _numba_config.DISABLE_JIT else _mark_optsize


@_inner_kernel
def _positive(value: float) -> float:
    return value if value > 0.0 else 0.0


@_inner_kernel
def _soft(value: float, threshold: float) -> float:
    """sign(value) * max(|value| - threshold, 0)."""
    return _positive(value - threshold) - _positive(-value - threshold)


@_kernel
def _soft_prox(g: _Array, h: _Array, lam: _Array, x: _Array) -> None:
    """Prox of sum(lam |x|) for each row of x."""
    for k in range(x.shape[0]):
        for e in range(x.shape[1]):
            x[k, e] = _soft(g[k, e], lam[e]) / h[k, e]


@_inner_kernel
def _fuse_chain(entry: _Array, lam: float) -> None:
    """Prox of lam * sum |x[k] - x[k+1]|: Condat's direct method, with weights.

    A segment grows while one value, from `low` to `high`, can serve all of it. It ends at the
    member that set the violated bound, and hands a flow of +-lam to the next segment.
    """
    _short_loops()
    size = _unsigned(entry.shape[1])
    one = _unsigned(1)
    start = _unsigned(0)
    flow = 0.0
    while start < size:
        pull, mass = flow, 0.0
        low, high, ceiling = -np.inf, np.inf, np.inf
        low_end, high_end = start, start
        for k in range(start, size):
            pull += entry[_SHIFTED, k]
            mass += entry[_CURVATURE, k]
            slack = lam if k + one < size else 0.0
            floor, ceiling = (pull - slack) * (1.0 / mass), (pull + slack) * (1.0 / mass)
            if (ceiling < low) | (floor > high):
                break
            low_end = k if floor >= low else low_end
            high_end = k if ceiling <= high else high_end
            low = floor if floor >= low else low
            high = ceiling if ceiling <= high else high
        falls = ceiling < low
        stop = one + (low_end if falls else high_end)
        for k in range(start, stop):
            entry[_FUSED, k] = low if falls else high
        flow = lam if falls else -lam
        start = stop


@_inner_kernel
def _fuse_pair(entry: _Array, lam: float) -> None:
    """Prox of lam * |x[0] - x[1]|, in closed form."""
    mean = (entry[_SHIFTED, 0] + entry[_SHIFTED, 1]) / (entry[_CURVATURE, 0] + entry[_CURVATURE, 1])
    for k in range(2):
        away = entry[_SHIFTED, k] - entry[_CURVATURE, k] * mean
        entry[_FUSED, k] = mean + _soft(away, lam) / entry[_CURVATURE, k]


@_inner_kernel
def _split_run(entry: _Array, start: int, stop: int, level: float, lam: float) -> int:
    """Sort a run by its members' pull away from `level`; return where it best breaks, or `stop`."""
    _short_loops()
    for a in range(start, stop):
        k = int(entry[_ORDER, a])
        entry[_FUSED, k] = entry[_SHIFTED, k] - entry[_CURVATURE, k] * level
        b = a
        while b > start and entry[_FUSED, int(entry[_ORDER, b - 1])] > entry[_FUSED, k]:
            entry[_ORDER, b] = entry[_ORDER, b - 1]
            b -= 1
        entry[_ORDER, b] = k
    cut = stop
    lowest = 0.0
    total = 0.0
    for a in range(start, stop - 1):
        total += entry[_FUSED, int(entry[_ORDER, a])] + lam * (entry.shape[1] - 1 - 2 * a)
        if total < lowest:
            lowest = total
            cut = a + 1
    return cut


@_inner_kernel
def _fuse_all_pairs(entry: _Array, lam: float) -> None:
    """Prox of lam * sum over k < l of |x[k] - x[l]|.

    Sorting once and pooling violators needs equal curvatures. Instead, give the lowest run its
    best common value and split it at the minimum cut, until it holds together.
    """
    _short_loops()
    size = entry.shape[1]
    for k in range(size):
        entry[_ORDER, k] = k
    start = numba.int64(0)
    stop = size
    while start < size:
        pull = lam * (stop - start) * (size - stop - start)  # from the members above and below
        mass = 0.0
        for a in range(start, stop):
            pull += entry[_SHIFTED, int(entry[_ORDER, a])]
            mass += entry[_CURVATURE, int(entry[_ORDER, a])]
        level = pull / mass
        cut = _split_run(entry, start, stop, level, lam)
        if cut < stop:
            stop = cut
            continue
        for a in range(start, stop):
            entry[_FUSED, int(entry[_ORDER, a])] = level
        start = stop
        stop = size


@_inner_kernel
def _shrink_group(entry: _Array, lam1: float, lam2: float) -> None:
    """Prox of lam1 |x|_1 + lam2 |x|_2: x = z r / (h r + lam2), for z = soft(g) and r = |x|_2."""
    _short_loops()
    size = entry.shape[1]
    energy = 0.0
    moment = 0.0
    for k in range(size):
        z = _soft(entry[_PULL, k], lam1)
        entry[_SHIFTED, k] = z
        entry[_RESULT, k] = 0.0
        energy += z * z
        moment += z * z * entry[_CURVATURE, k]
    excess = math.sqrt(energy) - lam2
    if not excess > 0.0:
        return
    radius = excess * energy / moment  # exact for equal curvatures, and otherwise too small
    for _ in range(50):  # Newton's method on 1 / |x / r| = 1, which rises to the root
        length = 0.0
        slope = 0.0
        for k in range(size):
            inverse = 1.0 / (entry[_CURVATURE, k] * radius + lam2)
            square = (entry[_SHIFTED, k] * inverse) ** 2
            length += square
            slope += square * inverse * entry[_CURVATURE, k]
        step = length * (math.sqrt(length) - 1.0) / slope
        if step > 0.0:
            radius += step
        if not step > 1e-7 * radius:
            break
    for k in range(size):
        entry[_RESULT, k] = entry[_SHIFTED, k] * radius / (entry[_CURVATURE, k] * radius + lam2)


@_inner_kernel
def _entry_prox(entry: _Array, kind: int, lam1: float, lam2: float) -> None:
    """Prox of lam1 * l1 + lam2 * tie, for one entry across its layers."""
    _short_loops()
    size = entry.shape[1]
    if lam2 == 0.0:
        for k in range(size):
            entry[_RESULT, k] = _soft(entry[_PULL, k], lam1) / entry[_CURVATURE, k]
        return
    if kind == _GROUP:
        _shrink_group(entry, lam1, lam2)
        return
    for k in range(size):
        entry[_RESULT, k] = 0.0
    # On either side of zero the l1 term is linear, so each side is a plain fusion.
    for side in range(2):
        sign = 1.0 - 2.0 * side
        reached = False
        for k in range(size):
            entry[_SHIFTED, k] = sign * entry[_PULL, k] - lam1
            reached |= entry[_SHIFTED, k] > 0.0
        if not reached:
            continue
        if size == 2:
            _fuse_pair(entry, lam2)
        elif kind == _CHAIN:
            _fuse_chain(entry, lam2)
        else:
            _fuse_all_pairs(entry, lam2)
        for k in range(size):
            entry[_RESULT, k] += sign * _positive(entry[_FUSED, k])


@_kernel
def _tie_prox(g: _Array, h: _Array, spec: tuple, x: _Array, entry: _Array) -> None:
    """Turn the l1 prox x into the layered one. Column t of `ties` lists the entries tied in t."""
    _short_loops()
    lam1, lam2, ties, kind = spec
    graphs, layers = len(x), len(ties)
    for t in range(ties.shape[1]):
        survives = False
        for m in range(graphs):
            for layer in range(layers):
                survives |= x[m, ties[layer, t]] != 0.0
        if not survives:
            continue
        for m in range(graphs):
            for layer in range(layers):
                entry[_PULL, m * layers + layer] = g[m, ties[layer, t]]
                entry[_CURVATURE, m * layers + layer] = h[m, ties[layer, t]]
        _entry_prox(entry, kind, lam1[ties[0, t]], lam2[t])
        for m in range(graphs):
            for layer in range(layers):
                x[m, ties[layer, t]] = entry[_RESULT, m * layers + layer]


# The tree prox. Nodes are groups of entries, listed children first; the last is a weightless root.
# Bottom-up Moreau-Yosida shrinkage gives each node the norm of its children's pulls, less its
# weight, and that settles which nodes are zero. In the others x = soft(g) / (h + ridge), where
# the ridge adds weight / |x| over the node and its ancestors. A node acts on its parent like one
# entry of some mean curvature. Means and ridges determine each other, so they are alternated;
# with equal curvatures the first round is exact.
_NORM, _KEPT, _RIDGE, _SIZE, _STIFFNESS = range(5)  # columns of a `nodes` work array


@_inner_kernel
def _add_child(nodes: _Array, node: int, pull: float, curvature: float) -> None:
    """Add one child to the two sums that give a node's mean curvature."""
    ridge = nodes[node, _RIDGE]
    square = (pull / (curvature + ridge)) ** 2
    nodes[node, _SIZE] += square
    nodes[node, _STIFFNESS] += square * curvature * (curvature + 2.0 * ridge)


@_inner_kernel
def _update_ridges(nodes: _Array, parent: _Array, weight: _Array) -> bool:
    """Pass mean curvatures up the tree and ridges down it; tell whether any ridge moved."""
    root = len(parent) - 1
    for v in range(root):
        if nodes[v, _KEPT] > 0.0:
            size = math.sqrt(nodes[v, _SIZE])
            nodes[v, _STIFFNESS] /= size * (nodes[v, _NORM] + nodes[v, _RIDGE] * size)
            _add_child(nodes, parent[v], nodes[v, _KEPT], nodes[v, _STIFFNESS])
    moved = False
    for v in range(root - 1, -1, -1):
        if nodes[v, _KEPT] > 0.0:
            above = nodes[parent[v], _RIDGE]
            ridge = above + weight[v] * (nodes[v, _STIFFNESS] + above) / nodes[v, _KEPT]
            moved |= abs(ridge - nodes[v, _RIDGE]) > 1e-10 * ridge
            nodes[v, _RIDGE] = ridge
            nodes[v, _SIZE] = 0.0
            nodes[v, _STIFFNESS] = 0.0
    return moved


@_kernel
def _nested_prox(pull: _Array, h: _Array, tree: tuple, x: _Array, nodes: _Array) -> None:
    """Prox of the weighted norms of nested groups. Entry e lies in the group `node[e]`."""
    node, parent, weight = tree
    root = len(parent) - 1
    for e in range(len(x)):
        nodes[node[e], _NORM] += pull[e] * pull[e]
    for v in range(root):
        nodes[v, _NORM] = math.sqrt(nodes[v, _NORM])
        nodes[v, _KEPT] = _soft(nodes[v, _NORM], weight[v])
        nodes[parent[v], _NORM] += nodes[v, _KEPT] ** 2
    nodes[root, _KEPT] = 1.0
    for v in range(root - 1, -1, -1):
        if nodes[parent[v], _KEPT] == 0.0:
            nodes[v, _KEPT] = 0.0
    for _ in range(500):
        for e in range(len(x)):
            if nodes[node[e], _KEPT] > 0.0:
                _add_child(nodes, node[e], pull[e], h[e])
        if not _update_ridges(nodes, parent, weight):
            break
    for e in range(len(x)):
        x[e] = pull[e] / (h[e] + nodes[node[e], _RIDGE]) if nodes[node[e], _KEPT] > 0.0 else 0.0


@_kernel
def _dot(a: _Array, b: _Array, weight: _Array) -> float:
    """sum(a * b * weight), with one weight for each column."""
    total = 0.0
    for k in range(a.shape[0]):
        for e in range(a.shape[1]):
            total += a[k, e] * b[k, e] * weight[e]
    return total


@_kernel
def _transfer(packed: _Array, squares: _Array, sizes: _Array, unpack: bool) -> None:
    """Copy the packed triangles to the upper triangles of the squares, or back."""
    first = 0
    corner = 0
    for size in sizes:
        for k in range(packed.shape[0]):
            for i in range(size):
                triangle = packed[k, first + i * size - i * (i - 1) // 2 :]
                row = squares[corner + i * size + i :]
                source, target = (triangle, row) if unpack else (row, triangle)
                for j in range(size - i):
                    target[j] = source[j]
            corner += size * size
        first += size * (size + 1) // 2


@_kernel
def _mirror(stack: _Array, average: bool) -> None:
    """Make each matrix symmetric from its upper triangle, or from both; 16 rows at a time."""
    _short_loops()
    for matrix in stack:
        for band in range(0, len(matrix), 16):
            for j in range(band, len(matrix)):
                for i in range(band, band + 16 if band + 16 < j else j):
                    if average:
                        matrix[i, j] = (matrix[i, j] + matrix[j, i]) / 2
                    matrix[j, i] = matrix[i, j]


@_kernel
def _row_products(data: _Array, rows: _Array, cols: _Array, out: _Array) -> None:
    """out[e] = data[rows[e]] . data[cols[e]]."""
    for e in range(len(out)):
        total = 0.0
        for t in range(data.shape[1]):
            total += data[rows[e], t] * data[cols[e], t]
        out[e] = total


@_kernel
def _join(label: _Array, rows: _Array, cols: _Array) -> None:
    """Union-find: merge rows[e] with cols[e], and label each set by its least member."""
    for e in range(len(rows)):
        a = rows[e]
        b = cols[e]
        while label[a] != label[b]:  # Rem's algorithm: climb from the higher, splicing on the way
            if label[a] < label[b]:
                a, b = b, a
            above = label[a]
            label[a] = label[b]
            a = above
    for i in range(len(label)):
        label[i] = label[label[i]]


# ==== 2. Inputs ===================================================================================
#
# All validation is here, and later sections trust what it returns: C-ordered, writable float64
# and int64 arrays that the caller does not own, so that each kernel compiles exactly once.

_VARIANCE_RANGE = 1e-60, 1e60  # the solvers form fourth powers of a variance
_TILE = 512  # rows and columns of the covariance that screening holds at a time


@dataclass(frozen=True, eq=False, repr=False)
class LazyCovariance:
    """Covariances that are never formed whole. `lazy_covariance` makes one.

    Attributes
    ----------
    data : tuple of ndarray
        For each graph, a (p, n) array Z whose covariance is ``Z @ Z.T``.
    shape : tuple
        The shape that the dense covariance would have.
    """

    data: tuple[_Array, ...]
    shape: tuple[int, ...]

    def __repr__(self) -> str:
        return f"LazyCovariance(shape={self.shape})"


_Source = _Array | LazyCovariance  # validated covariances; a dense one is (K, p, p)


def _require(condition: Any, message: str) -> None:
    if not condition:
        raise ValueError(message)


def _where(mask: _Array) -> tuple[int, ...]:
    """The index of the first true element."""
    return tuple(int(i) for i in np.unravel_index(np.argmax(mask), mask.shape))


def _floats(value: Any, name: str, *, infinite: bool = False) -> _Array:
    """A new float64 array of real, finite numbers."""
    parts = value if isinstance(value, list | tuple) else [value]
    masked = any(
        getattr(part, "_mask", None) is not None and np.ma.is_masked(part) for part in parts
    )
    _require(not masked, f"{name} has masked values; drop or impute them first")
    try:
        array = np.asarray(value.toarray() if hasattr(value, "toarray") else value)
        if array.dtype.kind not in "biufO" or value is None:
            raise TypeError(f"its type is {type(value).__name__}, of {array.dtype}")
        array = np.array(array, dtype=np.float64, order="C")
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"{name} must hold only real numbers, in a regular shape ({error}); "
            "convert or drop text, missing and complex values"
        ) from None
    bad = np.isnan(array) if infinite else ~np.isfinite(array)
    if bad.any():
        place = f" at {list(_where(bad))}" if array.ndim else ""
        raise ValueError(f"{name} is {array[_where(bad)]}{place}; replace it with a finite number")
    return array


def _nonnegative(value: Any, name: str, *, infinite: bool = False) -> _Array:
    array = _floats(value, name, infinite=infinite)
    _require((array >= 0).all(), f"{name} is negative; use values of 0 or more")
    return array


def _number(value: Any, name: str, *, infinite: bool = False) -> float:
    """One non-negative number."""
    array = _nonnegative(value, name, infinite=infinite)
    _require(array.ndim == 0, f"{name} has shape {array.shape}; pass one number")
    return float(array)


def _integer(value: Any, name: str, least: int) -> int:
    whole = isinstance(value, numbers.Real) and math.isfinite(value) and value % 1 == 0
    _require(whole and value >= least, f"{name} is {value!r}; pass an integer of {least} or more")
    return int(value)


def _choice(value: Any, name: str, allowed: Iterable) -> Any:
    allowed = list(allowed)
    known = np.isscalar(value) and value in allowed
    _require(known, f"{name} is {value!r}; use one of {', '.join(map(repr, allowed))}")
    return value


def _flag(value: Any, name: str) -> bool:
    return bool(_choice(value, name, (True, False)))


def _positives(value: Any, name: str, count: int, each: str) -> _Array:
    """`count` positive numbers, all 1 by default."""
    array = np.ones(count) if value is None else _floats(value, name)
    _require(array.shape == (count,), f"{name} has shape {array.shape}; give {count}, one {each}")
    _require((array > 0).all(), f"{name} has a zero or negative value; all must be positive")
    return array


def _strength(value: Any, name: str, size: int) -> _Array:
    """A penalty that is one number or a symmetric (size, size) matrix; inf forbids an edge."""
    lam = _nonnegative(value, name, infinite=True)
    if lam.ndim == 0:
        return lam
    _require(
        lam.shape == (size, size),
        f"{name} has shape {lam.shape}; pass one number or a ({size}, {size}) matrix",
    )
    _require(
        np.allclose(lam, lam.T, rtol=1e-6, atol=0),
        f"{name} is not symmetric; give (i, j) and (j, i) the same penalty",
    )
    return (lam + lam.T) / 2


def _tables(value: Any, name: str) -> tuple[list[_Array], bool]:
    """The 2-D tables in `value`, and whether they came as a list or stack."""
    stacked = getattr(value, "ndim", 0) == 3
    if isinstance(value, list | tuple) and value:
        stacked = hasattr(value[0], "toarray") or _floats(value[0], f"{name}[0]").ndim == 2
    parts = list(value) if stacked else [value]
    titles = [f"{name}[{k}]" if stacked else name for k in range(len(parts))]
    tables = [_floats(part, title) for part, title in zip(parts, titles, strict=True)]
    _require(tables, f"{name} is empty; pass at least one table")
    for table, title in zip(tables, titles, strict=True):
        _require(
            table.ndim == 2 and table.size,
            f"{title} has shape {table.shape}; pass a non-empty 2-D table, or a list of them",
        )
        _require(
            table.shape[1] == tables[0].shape[1],
            f"{title} has shape {table.shape} but {name}[0] has {tables[0].shape[1]} columns; "
            "every group needs the same variables",
        )
    headers = [list(part.columns) for part in parts if hasattr(part, "columns")]
    for first, *others in zip(*headers, strict=True) if len(headers) > 1 else ():
        _require(
            all(other == first for other in others),
            f"{name}: column {first!r} of one table is {others} in the rest; "
            "give all tables the same columns in the same order",
        )
    return tables, stacked


def _samples(X: Any, *, center: bool = True) -> tuple[list[_Array], bool]:
    """Tables of samples by variables in which every column varies."""
    tables, stacked = _tables(X, "X")
    for k, table in enumerate(tables):
        title = f"X[{k}]" if stacked else "X"
        _require(len(table) > 1 or not center, f"{title} has one row; give at least 2 samples")
        constant = np.flatnonzero((table == (table[0] if center else 0)).all(axis=0))
        if constant.size:
            header = getattr(X[k] if stacked else X, "columns", None)
            named = "" if header is None else f" ({list(header)[constant[0]]!r})"
            raise ValueError(
                f"{title}: column {constant[0]}{named} is constant ({constant.size} in all), "
                "so it has no variance; drop such columns"
            )
    return tables, stacked


def _check_variances(variances: _Array, name: str) -> None:
    low, high = _VARIANCE_RANGE
    bad = ~((variances >= low) & (variances <= high))
    _require(
        not bad.any(),
        f"{name}: column {_where(bad)[0]} has variance {variances[_where(bad)]:.3g}, but the "
        f"diagonal of a covariance must be positive, between {low:g} and {high:g}; "
        "drop constant columns, and rescale extreme ones",
    )


def _symmetric(matrix: _Array, name: str, scale: _Array | float) -> _Array:
    """`matrix`, less any asymmetry that rounding could explain."""
    mean = (matrix + matrix.T) / 2
    bad = np.abs(matrix - mean) > 5e-4 * scale
    _require(
        not bad.any(),
        f"{name} is not symmetric at {_where(bad)}; pass a symmetric matrix "
        "(for a table of samples, ggl.covariance(X))",
    )
    return mean


def _covariances(S: Any, *, stack: bool | None = None) -> tuple[_Source, bool]:
    """Validated covariances, and whether they came as a stack. `stack` demands one or the other."""
    source: _Source
    if isinstance(S, LazyCovariance):
        source, stacked = S, len(S.shape) == 3
    else:
        tables, stacked = _tables(S, "S")
        for k, table in enumerate(tables):
            title = f"S[{k}]" if stacked else "S"
            _require(
                table.shape[0] == table.shape[1],
                f"{title} has shape {table.shape}, but a covariance is square; "
                "for a table of samples, pass ggl.covariance(X)",
            )
            deviation = np.sqrt(np.abs(table.diagonal()))
            tables[k] = _symmetric(table, title, np.outer(deviation, deviation))
            _check_variances(table.diagonal(), title)
        source = np.stack(tables) if stacked else tables[0][None]
    wanted = "(K, p, p); use glasso for one graph" if stack else "(p, p); fit one graph at a time"
    got = "a stack of matrices" if stacked else "one matrix"
    _require(stack in (None, stacked), f"S is {got}, but its shape must be {wanted}")
    return source, stacked


def _graph_count(S: _Source) -> int:
    return len(S.data) if isinstance(S, LazyCovariance) else len(S)


def _product(a: _Array, b: _Array) -> _Array:
    """a @ b.T through SciPy's BLAS: alternating with NumPy's makes their thread pools fight."""
    gemm = blas.sgemm if a.dtype == np.float32 else blas.dgemm
    return gemm(1.0, b.T, a.T, trans_a=True).T


def _take(array: _Array, index: _Array, axis: int) -> _Array:
    """np.take, without the copy when `index` is a plain range."""
    if (np.diff(index) == 1).all():
        return array[(slice(None),) * axis + (slice(index[0], index[-1] + 1),)]
    return array.take(index, axis)


def _tile(S: _Source, rows: _Array, cols: _Array) -> list[_Array]:
    """Each graph's covariances between `rows` and `cols`."""
    if isinstance(S, LazyCovariance):
        return [_product(_take(Z, rows, 0), _take(Z, cols, 0)) for Z in S.data]
    return list(_take(_take(S, rows, 1), cols, 2))


def _entries(S: _Source, rows: _Array, cols: _Array) -> _Array:
    """The (K, len(rows)) covariances at the index pairs (rows, cols)."""
    if not isinstance(S, LazyCovariance):
        return S.reshape(len(S), -1).take(rows * S.shape[1] + cols, axis=1)
    out = np.empty((len(S.data), len(rows)))
    for k, Z in enumerate(S.data):
        Z = np.require(Z, np.float64, ["C", "W"])  # a worker may have been sent a read-only buffer
        for part in _slices(len(rows), 2**20):  # short calls, so that Ctrl-C is heard
            _row_products(Z, rows[part], cols[part], out[k, part])
    return out


def _slices(length: int, step: int) -> list[slice]:
    return [slice(start, min(start + step, length)) for start in range(0, length, step)]


def lazy_covariance(X: Any, *, standardize: bool = False, center: bool = True) -> LazyCovariance:
    """Stand in for `covariance(X)` when a p x p matrix would be too large.

    Estimators screen it tile by tile, form only the blocks that survive, and return sparse
    precisions. The parameters are those of `covariance`.

    Returns
    -------
    LazyCovariance
    """
    tables, stacked = _samples(X, center=_flag(center, "center"))
    data = []
    for table in tables:
        if center:
            table -= table.mean(axis=0)
        variances = np.einsum("ij,ij->j", table, table) / len(table)
        _check_variances(variances, "X")
        table /= np.sqrt(len(table) * (variances if _flag(standardize, "standardize") else 1))
        data.append(np.ascontiguousarray(table.T))
    p = len(data[0])
    return LazyCovariance(tuple(data), (len(data), p, p) if stacked else (p, p))


def covariance(X: Any, *, standardize: bool = False, center: bool = True) -> _Array:
    """Maximum likelihood covariance (divided by n) of one table or of several.

    Parameters
    ----------
    X : array_like of shape (n, p), or a list or 3-D array of K such tables
        Samples by variables. Tables may differ in their number of rows.
    standardize : bool
        Return correlations.
    center : bool
        Subtract each column's mean.

    Returns
    -------
    ndarray of shape (p, p) or (K, p, p)
    """
    lazy = lazy_covariance(X, standardize=standardize, center=center)
    p = lazy.shape[-1]
    _check_memory(
        8 * p * p * (len(lazy.data) + 2),
        f"X: a covariance of {p:,} variables",
        "use lazy_covariance",
    )
    S = np.empty((len(lazy.data), p, p))
    for matrix, Z in zip(S, lazy.data, strict=True):
        product = _product(Z, Z)
        np.add(product, product.T, out=matrix)
        matrix /= 2
        if standardize:
            np.fill_diagonal(matrix, 1.0)
    return S.reshape(lazy.shape)


def _memory_limit() -> float:
    """Bytes this process may use: the machine's memory, or a lower ulimit or cgroup limit."""
    limits = []
    with contextlib.suppress(ImportError, ValueError, OSError):
        import resource

        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
        limits.append(resource.getrlimit(resource.RLIMIT_AS)[0])
    files = ["/sys/fs/cgroup/memory/memory.limit_in_bytes"]
    with contextlib.suppress(OSError, IndexError), open("/proc/self/cgroup") as groups:
        steps = groups.read().split("0::")[1].split()[0].split("/")
        files += [f"/sys/fs/cgroup{'/'.join(steps[: n + 1])}/memory.max" for n in range(len(steps))]
    for file in files:
        with contextlib.suppress(OSError, ValueError), open(file) as limit:
            limits.append(int(limit.read()))
    return min((limit for limit in limits if limit > 0), default=2**36)


def _check_memory(needed: int, what: str, cure: str) -> None:
    if needed > 2**27 and needed > (limit := _memory_limit()):
        raise ValueError(
            f"{what} is too large: it needs about {needed / 2**30:,.1f} GiB of memory, "
            f"and there is {limit / 2**30:.1f} GiB; {cure}"
        )


def _label_lists(value: Any, name: str) -> list[list]:
    """A list of label sequences, as lists of plain Python values."""
    usage = f"{name} must be a list of 1-D label arrays (integers or strings), as in [labels]"
    _require(np.iterable(value) and not isinstance(value, str), usage)
    lists = []
    for k, labels in enumerate(value):
        array = np.asarray(labels, dtype=object)
        _require(array.ndim == 1, usage)
        for j, label in enumerate(array):
            valid = isinstance(label, str | bytes | numbers.Real | np.bool_) and label == label
            if not valid:
                raise ValueError(f"{name}[{k}][{j}] is {label!r}; use an integer or a string")
        lists.append([label.item() if isinstance(label, np.generic) else label for label in array])
    return lists


def _codes(labels: list, order: Iterable) -> _Array:
    """Each label's position in `order`."""
    position = {label: code for code, label in enumerate(order)}
    return np.array([position[label] for label in labels], dtype=np.int64)


def _levels(levels: Any, p: int) -> list[_Array]:
    """Nested labels as integer codes, numbered in the sorted order of the labels."""
    names = _label_lists(levels, "levels")
    codes: list[_Array] = []
    for depth, labels in enumerate(names):
        _require(
            len(labels) == p,
            f"levels[{depth}] has length {len(labels)} but there are {p} variables; "
            "give one label per column",
        )
        code = _codes(labels, sorted(set(labels), key=lambda x: (isinstance(x, str), x)))
        if codes:
            first = np.unique(code, return_index=True)[1][code]
            strays = codes[-1] != codes[-1][first]
            j = int(strays.argmax())
            _require(
                not strays.any(),
                f"levels do not nest: group {labels[j]!r} of levels[{depth}] lies in both "
                f"{names[depth - 1][first[j]]!r} and {names[depth - 1][j]!r} above it; "
                "list the coarsest level first, and give each group one parent",
            )
        codes.append(code)
    return codes


def _pairs(pairs: Any, p: int) -> _Array:
    """The left columns and their right partners, as a (2, q) array."""
    if pairs is None:
        _require(p % 2 == 0, f"{p} variables is an odd number, so give the pairs explicitly")
        return np.arange(p).reshape(2, -1)
    index = _floats(pairs, "pairs")
    index = index if index.size else index.reshape(0, 2)
    _require(
        index.ndim == 2 and index.shape[1] == 2,
        f"pairs has shape {index.shape}; give (q, 2) column indices, left then right",
    )
    for column in index[(index % 1 != 0) | (index < 0) | (index >= p)][:1]:
        raise ValueError(f"pairs has the column {column:g}; use integers from 0 to {p - 1}")
    sides = np.ascontiguousarray(index.T, dtype=np.int64)
    for column in np.flatnonzero(np.bincount(sides.ravel()) > 1)[:1]:
        raise ValueError(f"pairs uses column {column} twice; a column can be in one pair only")
    return sides


def _regions(regions: Any) -> list[_Array]:
    """Each scale's region codes, numbered by first appearance at the first scale."""
    scales = _label_lists(regions, "regions")
    _require(scales and scales[0], "regions is empty; give one label array per scale")
    known = dict.fromkeys(scales[0])
    for k, labels in enumerate(scales):
        for label in sorted(known.keys() ^ set(labels), key=str)[:1]:
            present, absent = (0, k) if label in known else (k, 0)
            raise ValueError(
                f"regions: region {label!r} is in regions[{present}] but missing from "
                f"regions[{absent}]; every region needs a column at every scale"
            )
    return [_codes(labels, known) for labels in scales]


def _expansion(scales: list[_Array], bytes_needed: Callable[[int, int], int]) -> _Array:
    """For each scale, the stacked columns that the expanded vector repeats.

    `bytes_needed` maps the expanded size, and that of its largest region, to the caller's cost.
    """
    splits = np.array([np.bincount(codes) for codes in scales])
    copies = [math.prod(counts) for counts in splits.T.tolist()]  # Python ints cannot overflow
    size = len(scales) * sum(copies)
    _check_memory(
        bytes_needed(size, len(scales) * max(copies)),
        f"regions: the expansion to {size} columns",
        "splits multiply across scales, so use fewer scales or fewer splits of a region",
    )
    index = []
    start = 0
    for codes, counts in zip(scales, splits, strict=True):
        order = np.argsort(codes, kind="stable")
        index.append(start + np.repeat(order, (copies // counts)[codes[order]]))
        start += len(codes)
    return np.array(index)


def expand_matrix(regions: Sequence[ArrayLike]) -> Any:
    """The 0/1 matrix E that repeats columns until every scale has the same length.

    The expanded covariance is ``E @ S @ E.T``. It runs scale by scale; within a scale, by regions
    in order of first appearance in ``regions[0]``; within a region, by its columns in their given
    order, each repeated in place.

    Parameters
    ----------
    regions : list of array_like
        As in `mixed_scale_glasso`.

    Returns
    -------
    scipy.sparse.csr_array of shape (expanded columns, columns)
    """
    from scipy.sparse import csr_array

    index = _expansion(_regions(regions), lambda size, _: 64 * size).ravel()
    return csr_array((np.ones(len(index)), (np.arange(len(index)), index)))


def reduce_matrix(regions: Sequence[ArrayLike], weights: ArrayLike | None = None) -> Any:
    """The matrix P that averages each column's copies: ``precision = P @ expanded @ P.T``.

    Parameters
    ----------
    regions : list of array_like
        As in `mixed_scale_glasso`.
    weights : array_like, optional
        One per expanded column, scaled to sum to 1 over each column's copies. Default: equal.

    Returns
    -------
    scipy.sparse.csr_array of shape (columns, expanded columns)
    """
    P = expand_matrix(regions).T.tocsr()
    size = P.shape[1]
    share = np.ones(size) if weights is None else _nonnegative(weights, "weights")
    _require(
        share.shape == (size,),
        f"weights has shape {share.shape}; give {size}, one per expanded column",
    )
    totals = P @ share
    _require(totals.all(), f"weights are 0 for all copies of column {totals.argmin()}; raise one")
    P.data = share[P.indices] / np.repeat(totals, np.diff(P.indptr))
    return P


# ==== 3. Packed blocks ============================================================================
#
# Screening leaves a block-diagonal problem. The upper triangles of its blocks lie end to end in
# one (K, entries) array, so penalties and solvers handle one block or ten thousand with the same
# few vector operations, and every iterate is symmetric by construction.

_SMALL = 32  # blocks up to this size are factorised as a stack, in one call


class _Layout(NamedTuple):
    sizes: _Array  # of the blocks
    rows: _Array  # the two variables of each entry
    cols: _Array
    diagonal: _Array  # the entries with rows == cols
    repeats: _Array  # how often an entry occurs in the full matrix: 1 or 2
    runs: list[tuple[int, int]]  # (size, number) for each run of equal-sized blocks


def _layout(variables: _Array, sizes: _Array) -> _Layout:
    """The packing of blocks with these sizes, whose members are `variables` in order."""
    lengths = np.repeat(np.cumsum(sizes), sizes) - np.arange(len(variables))
    diagonal = np.cumsum(lengths) - lengths
    rows = np.repeat(variables, lengths)
    cols = variables[
        np.arange(len(rows)) - np.repeat(diagonal - np.arange(len(variables)), lengths)
    ]
    repeats = np.full(len(rows), 2.0)
    repeats[diagonal] = 1.0
    runs = [(size, len(list(run))) for size, run in itertools.groupby(sizes.tolist())]
    return _Layout(sizes, rows, cols, diagonal, repeats, runs)


def _area(layout: _Layout) -> int:
    """The number of entries in one graph's blocks, as squares."""
    return 2 * len(layout.rows) - len(layout.diagonal)


def _stacks(layout: _Layout, squares: _Array) -> Iterator[_Array]:
    """Views of unpacked matrices: a (blocks * graphs, size, size) stack for each run."""
    graphs = len(squares) // _area(layout)
    start = 0
    for size, number in layout.runs:
        stop = start + number * graphs * size * size
        yield squares[start:stop].reshape(-1, size, size)
        start = stop


def _unpack(layout: _Layout, packed: _Array, *, mirror: bool = True) -> _Array:
    """Every block of every graph as a square matrix, end to end in one buffer."""
    squares = np.empty(len(packed) * _area(layout))
    _transfer(packed, squares, layout.sizes, True)
    for stack in _stacks(layout, squares) if mirror else ():
        _mirror(stack, False)
    return squares


def _pack(layout: _Layout, squares: _Array) -> _Array:
    graphs = len(squares) // _area(layout)
    packed = np.empty((graphs, len(layout.rows)))
    _transfer(packed, squares, layout.sizes, False)
    return packed


def _outer(layout: _Layout, values: _Array) -> _Array:
    """For each graph, the packed outer product of a vector that runs along the diagonal."""
    variables = layout.rows[layout.diagonal]
    by_variable = np.empty((len(values), variables.max() + 1))
    by_variable[:, variables] = values
    return by_variable.take(layout.rows, axis=1) * by_variable.take(layout.cols, axis=1)


def _factorise(stack: _Array, invert: bool) -> _Array | None:
    """Log determinants, or None unless all are positive definite. Inverts in place on request."""
    if stack.shape[1] <= _SMALL:
        try:
            pivots = np.linalg.cholesky(stack).diagonal(axis1=1, axis2=2)
            if invert:
                stack[...] = np.linalg.inv(stack)
        except np.linalg.LinAlgError:
            return None
        return 2 * np.log(pivots).sum(axis=1)
    logdets = np.empty(len(stack))
    for k, matrix in enumerate(stack):
        if lapack.dpotrf(matrix.T, lower=True, overwrite_a=True, clean=False)[1]:
            return None
        logdets[k] = 2 * np.log(matrix.diagonal()).sum()
        if invert:
            lapack.dpotri(matrix.T, lower=True, overwrite_c=True)
    return logdets


def _logdet(layout: _Layout, packed: _Array, w: _Array, invert: bool = False) -> tuple[float, Any]:
    """The log determinant weighted by w, -inf unless positive definite; the inverse on request."""
    squares = _unpack(layout, packed, mirror=layout.sizes[-1] <= _SMALL)
    total = 0.0
    for stack in _stacks(layout, squares):
        logdets = _factorise(stack, invert)
        if logdets is None or not math.isfinite(logdets.sum()):
            return -math.inf, None
        total += float((logdets.reshape(-1, len(w)) * w.T).sum())
    return total, _pack(layout, squares) if invert else None


def _spectral(layout: _Layout, packed: _Array, function: Callable[[_Array], _Array]) -> _Array:
    """Apply `function` to the eigenvalues of every block."""
    squares = _unpack(layout, packed)
    for stack in _stacks(layout, squares):
        if stack.shape[1] <= _SMALL:
            values, vectors = np.linalg.eigh(stack)
            stack[...] = (vectors * function(values)[:, None]) @ vectors.transpose(0, 2, 1)
            continue
        for matrix in stack:
            values, vectors, _ = lapack.dsyevd(matrix.T, overwrite_a=True)
            matrix[...] = _product(vectors * function(values), vectors)
    return _pack(layout, squares)


def _sandwich(layout: _Layout, bread: _Array, packed: _Array) -> _Array:
    """B X B for a packed X and an unpacked B, in B's precision."""
    squares = _unpack(layout, packed)
    for Bs, Xs in zip(_stacks(layout, bread), _stacks(layout, squares), strict=True):
        if Xs.shape[1] <= _SMALL:
            Xs[...] = Bs @ Xs @ Bs
            continue
        for B, X in zip(Bs, Xs, strict=True):
            X[...] = _product(_product(B, X.astype(B.dtype, copy=False)), B)
    return _pack(layout, squares)


# ==== 4. Penalties ================================================================================
#
# A model describes its penalty with a record (`_Layers` or `_Tree`). Two functions read each: one
# screens the variables into blocks, and one restricts the penalty to packed blocks, as the value
# and prox that are all a solver sees.


class _Penalty(NamedTuple):
    value: Callable[[_Array], float]
    prox: Callable[[_Array, _Array], _Array]  # of a pull g and a curvature h, as in section 1
    entrywise: Any = None  # the `_Ties`, if no two columns are coupled; `cd` needs that
    uniform: bool = False  # whether `prox` needs the same curvature for all entries


class _Layers(NamedTuple):
    """l1 on every entry, plus a term that ties each entry across graphs and layers."""

    lam1: _Array  # one number or a matrix
    lam2: float
    kind: int
    members: _Array  # (layers, positions): the variables that correspond; others get l1 only
    penalize_diagonal: bool
    tie_diagonal: bool
    region: _Array | None = None  # if given, edges between layers must stay inside a region


class _Ties(NamedTuple):
    """`_Layers`, restricted to packed entries."""

    lam1: _Array  # for each entry
    lam2: _Array  # for each column of `tied`
    tied: _Array  # (layers, ties) entries
    kind: int


def _at(lam: _Array, rows: _Array, cols: _Array) -> _Array:
    """A penalty that is one number or a matrix, at these index pairs."""
    return lam[rows, cols] if lam.ndim else np.full(len(rows), lam)


def _places(members: _Array, size: int) -> tuple[_Array, _Array]:
    """Each variable's layer and position, both -1 for a variable in no layer."""
    layer, position = np.full((2, size), -1)
    layer[members], position[members] = np.indices(members.shape)
    return layer, position


def _layered_prox(ties: _Ties, g: _Array, h: _Array) -> _Array:
    x = np.empty(g.shape)
    _soft_prox(g, h, ties.lam1, x)
    if ties.tied.size:
        entry = np.empty((_ORDER + 1, len(g) * len(ties.tied)))
        _tie_prox(g, h, tuple(ties), x, entry)
    return x


def _layered_value(ties: _Ties, repeats: _Array, x: _Array) -> float:
    nonzero: Any = x.any(axis=0)
    used = np.flatnonzero(nonzero)
    total = (np.abs(x[:, used]).sum(axis=0) * ties.lam1[used] * repeats[used]).sum()
    used = np.flatnonzero(nonzero[ties.tied].any(axis=0))
    values = x[:, ties.tied[:, used]].reshape(len(x) * len(ties.tied), len(used))
    if ties.kind == _GROUP:
        spread = np.sqrt((values * values).sum(axis=0))
    elif ties.kind == _CHAIN:
        spread = np.abs(np.diff(values, axis=0)).sum(axis=0)
    else:
        below = np.arange(1, len(values))[:, None]  # so many values lie below each sorted gap
        spread = (np.diff(np.sort(values, axis=0), axis=0) * below * below[::-1]).sum(axis=0)
    return float(total + (spread * ties.lam2[used] * repeats[ties.tied[0, used]]).sum())


def _entrywise_penalty(ties: _Ties, layout: _Layout) -> _Penalty:
    value = partial(_layered_value, ties, layout.repeats)
    separable = len(ties.tied) == 1
    return _Penalty(value, partial(_layered_prox, ties), ties if separable else None)


def _restrict_layers(spec: _Layers, size: int, layout: _Layout) -> _Penalty:
    """Blocks list their variables by position, so all layers' entries come in the same order."""
    rows, cols = layout.rows, layout.cols
    lam1 = _at(spec.lam1, rows, cols)
    if not spec.penalize_diagonal:
        lam1[layout.diagonal] = 0.0
    layer, _ = _places(spec.members, size)
    if spec.region is not None:
        lam1[(layer[rows] != layer[cols]) & (spec.region[rows] != spec.region[cols])] = np.inf
    if spec.lam2 == 0:
        tied = np.empty((1, 0), dtype=np.int64)
    else:
        shared = np.where(layer[rows] == layer[cols], layer[rows], -1)
        tied = np.array([np.flatnonzero(shared == k) for k in range(len(spec.members))])
    lam2 = np.where(spec.tie_diagonal | (layout.repeats[tied[0]] == 2), spec.lam2, 0.0)
    return _entrywise_penalty(_Ties(lam1, lam2, tied, spec.kind), layout)


def _tiles(rows: int, cols: int | None = None) -> Iterator[tuple[slice, slice]]:
    """Tiles that cover a rectangle; or, without `cols`, the lower triangle of a square."""
    for band in _slices(rows, _TILE):
        for part in _slices(band.stop if cols is None else cols, _TILE):
            yield band, part


def _exceeding(tiles: list[_Array], limits: Iterable) -> tuple[_Array, _Array]:
    """Where any tile exceeds its limit in magnitude."""
    found = False
    for tile, limit in zip(tiles, limits, strict=True):
        if np.ndim(limit) or max(tile.max(), -tile.min()) > limit:  # most tiles stop here
            found = found | (np.abs(tile) > limit)
    return np.divmod(np.flatnonzero(found), tiles[0].shape[1])


def _link_tile(
    spec: _Layers, tile: Callable, weights: _Array, rows: _Array, cols: _Array, label: _Array
) -> None:
    """Join the variables whose entry may be nonzero: those where the prox of w * S is not zero.

    `rows` and `cols` have a row for each tied layer. For a chain, this test is Theorem 2 of
    Yang et al. (2012), and it is necessary and sufficient for every K.
    """
    if (label[rows[0]] == label[cols[0, 0]]).all() and (label[cols[0]] == label[cols[0, 0]]).all():
        return
    by_layer = [tile(r, c) for r, c in zip(rows, cols, strict=True)]
    tiles = [part for graph in zip(*by_layer, strict=True) for part in graph]
    weights = np.repeat(weights, len(rows))
    lam1 = spec.lam1[np.ix_(rows[0], cols[0])] if spec.lam1.ndim else spec.lam1
    i, j = _exceeding(tiles, (lam1 / weight for weight in weights))
    while len(i):  # in rounds, since the first few edges usually connect most of a dense tile
        step = 1 + len(i) // (4 * _TILE)
        now = slice(None, None, step)
        left, right = rows[0, i[now]], cols[0, j[now]]
        g = np.array([w * part[i[now], j[now]] for w, part in zip(weights, tiles, strict=True)])
        tested = np.arange(len(left) if spec.lam2 else 0)
        ties = _Ties(
            _at(spec.lam1, left, right), np.full(len(left), spec.lam2), tested[None], spec.kind
        )
        linked = _layered_prox(ties, g, np.ones(g.shape)).any(axis=0)
        _join(label, left[linked], right[linked])
        undecided = label[rows[0]][i] != label[cols[0]][j]
        undecided[now] = False
        i, j = i[undecided], j[undecided]


def _screen_layers(
    spec: _Layers, size: int, tile: Callable, weights: _Array
) -> tuple[_Array, _Array]:
    """Labels of the blocks, twice: here every block is also a problem of its own."""
    label = np.arange(size)
    members = spec.members
    # A tie must not straddle two blocks, so corresponding variables stay together.
    _join(label, np.tile(members[0], len(members)), members.ravel())
    if spec.region is not None:
        _join(label, np.arange(size), np.unique(spec.region, return_index=True)[1][spec.region])
    for band, part in _tiles(members.shape[1]):
        _link_tile(spec, tile, weights, members[:, band], members[:, part], label)
    if spec.region is None:
        untied = spec._replace(lam2=0.0)
        midline = np.flatnonzero(_places(members, size)[0] < 0)
        for rows, cols in [*itertools.combinations(members, 2), (midline, np.arange(size))]:
            for band, part in _tiles(len(rows), len(cols)):
                _link_tile(untied, tile, weights, rows[None, band], cols[None, part], label)
    return label, label


class _Level(NamedTuple):
    code: _Array  # the group of each variable
    sizes: _Array  # of the groups
    lam: _Array  # one number, or a matrix of the weights themselves


class _Tree(NamedTuple):
    """The norms of the blocks between groups, summed over nested levels."""

    levels: list[_Level]  # finest first, without the leaves
    leaf_lam: _Array
    size_power: float
    order: _Array  # the variables, arranged so that every group is contiguous


class _Nodes(NamedTuple):
    """`_Tree`, restricted to packed entries, in the form that `_nested_prox` takes."""

    leaf_lam: _Array  # for each entry
    node: _Array
    parent: _Array
    weight: _Array
    level_starts: list[int]


def _group_pairs(level: _Level, rows: _Array, cols: _Array) -> tuple[_Array, _Array]:
    """Which pair of groups each entry lies in, and one entry for each of those pairs."""
    keys = level.code[rows] * len(level.sizes) + level.code[cols]
    starts = np.flatnonzero(np.diff(keys, prepend=-1))  # sorting runs is cheaper than sorting all
    _, first, pair = np.unique(keys[starts], return_index=True, return_inverse=True)
    return np.repeat(pair, np.diff(starts, append=len(keys))), starts[first]


def _block_weights(level: _Level, size_power: float, rows: _Array, cols: _Array) -> _Array:
    """The weights of the blocks that hold these entries, for a norm over one triangle."""
    a, b = level.code[rows], level.code[cols]
    weight = _at(level.lam, a, b)
    if not level.lam.ndim:
        weight *= (level.sizes[a] * (level.sizes[b] - 1.0 * (a == b))) ** size_power
    # Both triangles of a diagonal block share one norm, where other blocks have one each.
    return np.where(a == b, weight / math.sqrt(2), weight)


def _tree_value(tree: _Nodes, x: _Array) -> float:
    used = np.flatnonzero(x[0])
    values = x[0, used]
    energy = np.bincount(tree.node[used], values * values, len(tree.parent)).astype(float)
    for start, stop in itertools.pairwise(tree.level_starts):
        energy += np.bincount(tree.parent[start:stop], energy[start:stop], len(energy))
    alive = energy > 0
    norms = (tree.weight[alive] * np.sqrt(energy[alive])).sum()
    return float(2 * (norms + (tree.leaf_lam[used] * np.abs(values)).sum()))


def _tree_prox(tree: _Nodes, g: _Array, h: _Array) -> _Array:
    x = np.empty(g.shape)
    _soft_prox(g, h, tree.leaf_lam, x)
    used = np.flatnonzero(x[0] != 0)
    curvature = h[0, used]
    values = np.empty(len(used))
    nodes = np.zeros((len(tree.parent), _STIFFNESS + 1))
    pull = x[0, used] * curvature
    _nested_prox(pull, curvature, (tree.node[used], tree.parent, tree.weight), values, nodes)
    x[0, used] = values
    return x


def _restrict_tree(spec: _Tree, layout: _Layout) -> _Penalty:
    leaf_lam = _at(spec.leaf_lam, layout.rows, layout.cols)
    leaf_lam[layout.diagonal] = 0.0
    off_diagonal = layout.repeats == 2
    rows, cols = layout.rows[off_diagonal], layout.cols[off_diagonal]
    links, weights, starts = [], [], [0]
    for level in spec.levels:
        pair, first = _group_pairs(level, rows, cols)
        rows, cols = rows[first], cols[first]
        links.append(starts[-1] + pair)
        weights.append(_block_weights(level, spec.size_power, rows, cols))
        starts.append(starts[-1] + len(first))
    root = starts[-1]
    links.append(np.full(len(rows), root))
    node = np.full(len(leaf_lam), root)
    node[off_diagonal] = links[0]
    parent = np.concatenate([*links[1:], [root]])
    tree = _Nodes(leaf_lam, node, parent, np.concatenate([*weights, [0.0]]), starts)
    return _Penalty(partial(_tree_value, tree), partial(_tree_prox, tree))


_Energies = tuple[_Array, _Array, _Array]  # an entry's two variables, and a squared norm


def _pool(level: _Level, parts: list[_Energies]) -> _Energies:
    """Add up squared norms within each pair of groups."""
    rows, cols, energy = map(np.concatenate, zip(*parts, strict=True))
    pair, first = _group_pairs(level, rows, cols)
    return rows[first], cols[first], np.bincount(pair, energy, len(first))


def _leaf_energies(spec: _Tree, tile: Callable, band: slice, part: slice) -> _Energies:
    """The entries of one tile that survive the leaves' threshold, below the diagonal."""
    rows, cols = spec.order[band], spec.order[part]
    lam = spec.leaf_lam[np.ix_(rows, cols)] if spec.leaf_lam.ndim else spec.leaf_lam
    (values,) = tile(rows, cols)
    i, j = _exceeding([values], [lam])
    below = band.start + i > part.start + j
    i, j = i[below], j[below]
    return rows[i], cols[j], (np.abs(values[i, j]) - _at(lam, i, j)) ** 2


def _screen_tree(spec: _Tree, size: int, tile: Callable, weights: _Array) -> tuple[_Array, _Array]:
    """Labels of the blocks, and of the sets of blocks that share a group and so form one problem.

    By Theorem 1 of Yang et al. (2015), each level's shrunken covariance gives a safe partition
    that keeps that level's groups whole. The blocks are the common refinement of them all. Rows
    are read in bands, and a pair of groups is shrunk as soon as its last row has been seen.
    """
    leaves = np.arange(size)
    groups = [np.arange(len(level.sizes)) for level in spec.levels]
    waiting: list[list[_Energies]] = [[] for _ in spec.levels]
    for band, tiles in itertools.groupby(_tiles(size), key=lambda pair: pair[0]):
        for _, part in tiles:
            found = _leaf_energies(spec, tile, band, part)
            if len(found[0]) or part == band:
                _join(leaves, found[0], found[1])
                waiting[0].append(_pool(spec.levels[0], [found]))
        passed: list[_Energies] = []
        for depth, level in enumerate(spec.levels):
            rows, cols, energy = _pool(level, waiting[depth] + passed)
            unfinished = np.isin(level.code[rows], level.code[spec.order[band.stop :][:1]])
            waiting[depth] = [(rows[unfinished], cols[unfinished], energy[unfinished])]
            excess = np.sqrt(energy) - _block_weights(level, spec.size_power, rows, cols)
            kept = ~unfinished & (excess > 0)
            passed = [(rows[kept], cols[kept], excess[kept] ** 2)]
            _join(groups[depth], level.code[rows[kept]], level.code[cols[kept]])
    blocks = leaves
    for level, label in zip(spec.levels, groups, strict=True):
        blocks = np.unique(blocks * size + label[level.code], return_inverse=True)[1]
    coupled = np.arange(size)
    linked = np.flatnonzero(np.bincount(blocks)[blocks] > 1)  # a lone variable has no edges to tie
    for level in spec.levels:
        if level.lam.any():
            _, first, group = np.unique(level.code[linked], return_index=True, return_inverse=True)
            _join(coupled, blocks[linked], blocks[linked[first]][group])
    return blocks, coupled[blocks]


def _custom_value(penalty: Callable, layout: _Layout, x: _Array) -> float:
    value = penalty(_unpack(layout, x).reshape(-1, layout.sizes[0]))
    return _number(value, "the result of penalty", infinite=True)


def _custom_prox(prox: Callable, layout: _Layout, g: _Array, h: _Array) -> _Array:
    step = 1 / float(h[0, 0])
    A = _unpack(layout, g * step).reshape(-1, layout.sizes[0])
    result = _floats(prox(A, step), "the result of prox")
    _require(result.shape == A.shape, f"prox returned shape {result.shape}; it must be {A.shape}")
    result = _symmetric(result, "the result of prox", np.abs(g).max() * step)
    return _pack(layout, result.ravel())


def _restrict_custom(penalty: Callable, prox: Callable, layout: _Layout) -> _Penalty:
    value = partial(_custom_value, penalty, layout)
    step = partial(_custom_prox, prox, layout)
    # The certificate holds only for a seminorm with its own prox, and those obey Euler's identity.
    probe = np.cos(np.arange(len(layout.rows)))[None] + 2 * (layout.repeats == 1)
    at_probe = value(probe)
    unit = at_probe if 0 < at_probe < math.inf else 1.0
    for curvature in unit / probe.size * np.array([0.3, 3.0, 300.0]):
        x = step(curvature * probe, np.full(probe.shape, curvature))
        expected = curvature * _dot(probe - x, x, layout.repeats)
        _require(
            abs(value(x) - expected) <= 1e-4 * abs(expected) + 1e-7 * unit,
            "penalty and prox disagree; penalty must be a norm or seminorm, and prox(A, step) "
            "must minimise |T - A|^2 / 2 + step * penalty(T), summed over both triangles",
        )
    return _Penalty(value, step, uniform=True)


# ==== 5. The certificate ==========================================================================
#
# The penalty is a seminorm, so it is the maximum of <U, Theta> over a convex set, its dual ball.
# Any U in the ball with W = S + U / w positive definite gives sum w (log det W + p) <= minimum.
# And g - h * prox(g, h) is in the ball for every g: a prox is all that is needed to get there.

_SINGULAR = 1e-10  # a correlation matrix with no larger least eigenvalue counts as singular


class _Problem(NamedTuple):
    S: _Array  # packed
    weights: _Array  # (K, 1)
    layout: _Layout
    penalty: _Penalty
    init: _Array | None  # a packed precision to start from
    stop: threading.Event | None  # Ctrl-C reaches the main thread only, which then sets this


class _NoSolution(ValueError):
    """The objective has no minimum."""


def _check_stop(problem: _Problem) -> None:
    if problem.stop is not None and problem.stop.is_set():
        raise CancelledError


def _size(problem: _Problem) -> float:
    """What a gap is divided by: the number of variables times the total weight."""
    return float(problem.weights.sum()) * len(problem.layout.diagonal)


def _empty_graph(problem: _Problem) -> _Array:
    """The precision with no edges that fits the variances."""
    theta = np.zeros(problem.S.shape)
    theta[:, problem.layout.diagonal] = 1 / problem.S[:, problem.layout.diagonal]
    return theta


def _metric(problem: _Problem, variances: _Array) -> _Array:
    """The likelihood's curvature in each entry, if the covariance were diag(variances)."""
    if problem.penalty.uniform:
        variances = np.full(variances.shape, np.exp(np.log(variances).mean()))
    return _outer(problem.layout, variances * np.sqrt(problem.weights))


def _project(problem: _Problem, g: _Array, h: _Array) -> _Array:
    """The point of the dual ball nearest to g, in the metric 1 / h."""
    return g - h * problem.penalty.prox(g, h)


def _dual_value(problem: _Problem, dual: _Array, invert: bool = False) -> tuple[float, Any]:
    W = problem.S + dual / problem.weights
    logdet, inverse = _logdet(problem.layout, W, problem.weights, invert=invert)
    return logdet + _size(problem), inverse


def _linear_part(problem: _Problem, theta: _Array) -> float:
    """The objective without its log determinant."""
    trace = _dot(problem.S * problem.weights, theta, problem.layout.repeats)
    return trace + problem.penalty.value(theta)


def _objective(problem: _Problem, theta: _Array) -> tuple[float, _Array]:
    """The objective, which is inf unless theta is positive definite; and theta's inverse."""
    logdet, inverse = _logdet(problem.layout, theta, problem.weights, invert=True)
    return _linear_part(problem, theta) - logdet, inverse


def _lower_bound(problem: _Problem, dual: _Array) -> float:
    """A value that the minimum cannot be below, from a point in or very near the dual ball."""
    return _dual_value(problem, _project(problem, dual, np.ones(dual.shape)))[0]


def _certify(problem: _Problem, theta: _Array) -> tuple[float, float]:
    """The objective at theta, and a lower bound on the minimum that is built from theta alone.

    At the optimum U = w (inverse - S). Projecting U + h * theta instead of U puts the dual on the
    face of the ball that theta's support selects, and makes the gap second order in the error.
    """
    objective, inverse = _objective(problem, theta)
    if objective == math.inf:
        return math.inf, -math.inf
    h = _metric(problem, inverse[:, problem.layout.diagonal])
    dual = _project(problem, problem.weights * (inverse - problem.S) + h * theta, h)
    return objective, _lower_bound(problem, dual)


def _is_feasible(problem: _Problem, dual: _Array) -> bool:
    W = problem.S + dual / problem.weights
    W[:, problem.layout.diagonal] *= 1 - _SINGULAR
    return _logdet(problem.layout, W, problem.weights)[0] > -math.inf


def _search_feasible(problem: _Problem, h: _Array) -> _Array:
    """Alternate, with momentum, between the dual ball and matrices with eigenvalues >= a floor.

    If the steps die out while a shortfall remains, the two sets do not meet. A high floor finds
    a good start quickly; the lowest one decides whether there is any.
    """
    layout, w = problem.layout, problem.weights
    scale = np.sqrt(h / w)
    for floor, steps in (0.1, 20), (3e-3, 40), (1e-6, 400):
        ahead = dual = np.zeros(h.shape)
        lack = partial(lambda floor, values: np.maximum(floor - values, 0), floor)
        for step in range(steps):
            _check_stop(problem)
            push = w * scale * _spectral(layout, (problem.S + ahead / w) / scale, lack)
            previous, dual = dual, _project(problem, ahead + push, h)
            if _is_feasible(problem, dual):
                farther = (_project(problem, dual * 4.0**power, h) for power in range(9))
                return max(farther, key=lambda point: _dual_value(problem, point)[0])
            move = dual - ahead
            if _dot(move / h, move, layout.repeats) < 1e-6 * _dot(push / h, push, layout.repeats):
                break
            ahead = dual + step / (step + 3) * (dual - previous)
    raise _NoSolution(
        "S is singular or not positive definite, and the penalty is too small to make up for it, "
        "so there is no solution; raise the penalty, or drop redundant columns"
    )


def _dual_guesses(problem: _Problem, h: _Array) -> Iterator[_Array]:
    """Points whose projections are likely to be feasible, the most promising first."""
    layout, w = problem.layout, problem.weights
    if problem.init is not None:
        logdet, inverse = _logdet(layout, problem.init, w, invert=True)
        if logdet > -math.inf:
            warm = w * (inverse - problem.S)
            yield warm + h * problem.init
            yield from (warm * fraction for fraction in (1.0, 0.7, 0.4))
    shrink = -w * problem.S  # towards the diagonal, which itself grows if the ball lets it
    shrink[:, layout.diagonal] *= -1
    yield from (shrink * fraction for fraction in (1.0, 0.5, 0.1, 0.02, 1e-3, 1e-6))


def _feasible_dual(problem: _Problem, hint: _Array | None = None) -> _Array:
    """A dual point whose W is positive definite. There is one exactly if there is a solution."""
    h = _metric(problem, problem.S[:, problem.layout.diagonal])
    for guess in itertools.chain([] if hint is None else [hint], _dual_guesses(problem, h)):
        dual = _project(problem, guess, h)
        if _is_feasible(problem, dual):
            return dual
    return _search_feasible(problem, h)


# ==== 6. Solvers ==================================================================================
#
# A solver is a generator. It starts from a feasible dual point, and after each iteration yields a
# cheap residual that falls in proportion to the gap, with a function that returns the sparse
# estimate and its dual point. It returns only if it breaks down: `_solve` decides when to
# certify, when to change solver and when to stop.

_Steps = Iterator[tuple[float, Callable[[], tuple[_Array, _Array]]]]
_BACKTRACKING = [0.3**power for power in range(25)]  # the lengths that a line search tries


def _ready(theta: _Array, dual: _Array) -> Callable[[], tuple[_Array, _Array]]:
    return lambda: (theta, dual)


def _rounding(problem: _Problem, value: float) -> float:
    """A change in an objective that is too small to trust."""
    return 1e-13 * (abs(value) + _size(problem))


# Block coordinate descent keeps W, the estimate of the covariance. For column j it minimises, over
# the column's off-diagonal entries x and its diagonal entry t in each graph,
#
#     sum_k w_k (x' W x / t + 2 s' x + s_jj t - log t) + 2 penalty(x) + penalty(t),
#
# and then moves column j of W to -W x / t, and W_jj to x' W x / t^2 + 1 / t. That keeps W positive
# definite however rough x is. The minimisation runs on `gram`, a copy of W over the `active`
# entries of x, so a sweep costs O(nonzeros * p). Row j of theta remembers x and t.
#
# The first planes of the `column` work array hold x, W x and w s for the active entries. The rest
# run over all variables: -W x / t, s, the diagonals of W and theta, and scratch for violations.
_X, _WX, _WS, _NEW, _COV, _W_DIAGONAL, _T_DIAGONAL, _GAIN, _UP, _DOWN = range(10)
_T, _XWX, _RATE, _WEIGHT = range(_ORDER + 1, _ORDER + 5)  # more rows of `entry`: t, x'Wx, w / t, w
_PANEL = 16  # columns whose strided writes to W are put off, and then done together


@_inner_kernel
def _append_marked(column: _Array, active: _Array, n: int) -> int:
    """Append the variables with a positive gain to active[:n]; return the new length."""
    for i in range(column.shape[2]):
        active[_unsigned(n)] = i
        n += column[_GAIN, 0, i] > 0.0
    return n


@_inner_kernel
def _refresh(W: _Array, i: int, start: int, stop: int) -> None:
    """Bring row i of W up to date with the rewritten rows from start to stop."""
    _short_loops()
    for k in range(len(W)):
        for j in range(i + 1 if start <= i < stop else start, stop):
            W[k, i, _unsigned(j)] = W[k, _unsigned(j), i]


@_inner_kernel
def _load(j: int, theta: _Array, S: _Array, column: _Array, entry: _Array, active: _Array) -> int:
    """Start column j from its last solution; return the number of active entries."""
    for k in range(len(S)):
        entry[_T, k] = theta[k, j, j]
        entry[_RATE, k] = entry[_WEIGHT, k] / theta[k, j, j]
        for i in range(S.shape[1]):
            column[_COV, k, i] = S[k, j, i]
            column[_GAIN, 0, i] = abs(theta[k, j, i]) + (column[_GAIN, 0, i] if k else 0.0)
    column[_GAIN, 0, j] = 0.0
    return _append_marked(column, active, numba.int64(0))


@_inner_kernel
def _gather(j: int, n: int, W: _Array, theta: _Array, work: tuple) -> None:
    """Copy x, w s and W over the active variables, and multiply x by W."""
    _short_loops()
    active, _, gram, column, entry = work
    for k in range(len(W)):
        x = column[_X, k]
        for a in range(n):
            x[a] = theta[k, j, active[a]]
            column[_WS, k, a] = entry[_WEIGHT, k] * column[_COV, k, active[a]]
        for a in range(0, n, 2):  # two rows at a time, to hide the latency of their sums
            b = a + (a + 1 < n)
            Wa, Wb = W[k, active[a]], W[k, active[b]]
            Ga, Gb = gram[(k * n + a) * n :], gram[(k * n + b) * n :]
            sum_a, sum_b = 0.0, 0.0
            for c in range(n):
                u, v = Wa[_unsigned(active[c])], Wb[_unsigned(active[c])]
                sum_a += u * x[c]
                sum_b += v * x[c]
                Ga[c], Gb[c] = u, v
            column[_WX, k, a], column[_WX, k, b] = sum_a, sum_b


@_inner_kernel
def _shuffle(order: _Array, state: int) -> None:
    """Draw a permutation. In a fixed order, descent crawls when all variables share a signal."""
    for a in range(len(order)):
        state = (state * 1103515245 + 12345) & 0x7FFFFFFF  # leaves NumPy's generator alone
        b = (state * (a + 1)) >> 31
        order[a] = order[b]
        order[b] = a


@_inner_kernel
def _descend(n: int, work: tuple, lam1: _Array, kind: int, lam2: float) -> tuple[float, float]:
    """One pass over x. Returns the decrease, and w s' x + penalty(x), by Euler's identity."""
    active, order, gram, column, entry = work
    graphs = entry.shape[1]
    decrease = 0.0
    linear = 0.0
    for position in order[:n]:
        a = _unsigned(position)
        for k in range(graphs):
            h = entry[_RATE, k] * gram[_unsigned((k * n + position) * n + position)]
            slope = entry[_RATE, k] * column[_WX, k, a] + column[_WS, k, a]
            entry[_CURVATURE, k] = h
            entry[_PULL, k] = h * column[_X, k, a] - slope
        if graphs == 1:  # the commonest case is worth sparing a call
            entry[_RESULT, 0] = _soft(entry[_PULL, 0], lam1[active[a]]) * (1.0 / h)
        else:
            _entry_prox(entry, kind, lam1[active[a]], lam2)
        for k in range(graphs):
            x, h = entry[_RESULT, k], entry[_CURVATURE, k]
            change = x - column[_X, k, a]
            linear += x * (column[_WS, k, a] + entry[_PULL, k] - h * x)
            decrease += h * change * change
            column[_X, k, a] = x
            row = gram[_unsigned((k * n + position) * n) :]
            if change != 0.0:
                for b in range(n):
                    column[_WX, k, b] += change * row[b]
    return decrease, linear


@_inner_kernel
def _step_diagonal(j: int, n: int, work: tuple, lam1: float, kind: int, lam2: float) -> tuple:
    """Improve t. Returns the decrease, and the objective's terms in t that are linear in scale."""
    _short_loops()
    column, entry = work[3], work[4]
    for k in range(entry.shape[1]):
        q = 0.0
        for a in range(n):
            q += column[_X, k, a] * column[_WX, k, a]
        t, w = entry[_T, k], entry[_WEIGHT, k]
        s = column[_COV, k, j] + lam1 / w
        entry[_XWX, k] = q
        entry[_RESULT, k] = (1.0 + math.sqrt(1.0 + 4.0 * s * q)) / (2.0 * s)
        entry[_CURVATURE, k] = w * (2.0 * q / t + 1.0) / (t * t)
        entry[_PULL, k] = w * ((3.0 * q / t + 2.0) / t - s)
    if lam2 > 0.0:  # a fused diagonal has no closed form, so it takes a proximal Newton step
        _entry_prox(entry, kind, 0.0, lam2)
    decrease = 0.0
    linear = 0.0
    for k in range(entry.shape[1]):
        t = entry[_RESULT, k]
        if lam2 > 0.0:
            t += _positive(0.3 * entry[_T, k] - t)
            linear += t * (entry[_PULL, k] - entry[_CURVATURE, k] * entry[_RESULT, k])
        elif entry.shape[1] > 1 and abs(t - entry[_T, k]) < 0.3 * t:
            t += 0.6 * (t - entry[_T, k])  # x will follow, so overshoot
        decrease += entry[_CURVATURE, k] * (t - entry[_T, k]) ** 2
        linear += entry[_WEIGHT, k] * (entry[_XWX, k] / t + column[_COV, k, j] * t) + lam1 * t
        entry[_T, k] = t
    return decrease, linear


@_inner_kernel
def _rescale(n: int, column: _Array, entry: _Array, linear: float) -> float:
    """Scale x and t by their best common factor, without which they crawl; return the decrease."""
    _short_loops()
    total = 0.0
    for k in range(entry.shape[1]):
        total += entry[_WEIGHT, k]
    factor = total / linear if 2.0 * linear > total else 2.0
    for k in range(entry.shape[1]):
        entry[_T, k] *= factor
        entry[_XWX, k] *= factor * factor
        entry[_RATE, k] = entry[_WEIGHT, k] / entry[_T, k]
        for a in range(n):
            column[_X, k, a] *= factor
            column[_WX, k, a] *= factor
    return total * (factor - 1.0) ** 2


@_inner_kernel
def _multiply(j: int, n: int, W: _Array, theta: _Array, work: tuple) -> None:
    """Save x in theta, and form the new column -W x / t from whole rows of W, four at a time."""
    active, _, _, column, entry = work
    for k in range(len(W)):
        x, new = column[_X, k], column[_NEW, k]
        scale = -1.0 / entry[_T, k]
        for i in range(len(new)):
            new[i] = 0.0
        for a in range(0, n, 4):
            b, c, d = a + (a + 1 < n), a + 2 * (a + 2 < n), a + 3 * (a + 3 < n)  # or a, as padding
            Wa, Wb, Wc, Wd = W[k, active[a]], W[k, active[b]], W[k, active[c]], W[k, active[d]]
            xa, xb, xc, xd = x[a], x[b] * (b > a), x[c] * (c > a), x[d] * (d > a)
            for i in range(len(new)):
                new[i] += scale * (xa * Wa[i] + xb * Wb[i] + xc * Wc[i] + xd * Wd[i])
        for a in range(n):
            theta[k, j, active[a]] = x[a]


@_inner_kernel
def _mark_violations(column: _Array, entry: _Array, lam1: _Array, kind: int, lam2: float) -> None:
    """Give a positive gain to each variable whose x may not stay zero, in vectorised passes.

    For a chain, this tracks the least flow that must cross each link, upwards and downwards. The
    all-pairs ball contains the chain's, so there the test errs on the safe side.
    """
    gain, up, down = column[_GAIN, 0], column[_UP, 0], column[_DOWN, 0]
    for i in range(len(gain)):
        gain[i] = -lam2 * lam2 if kind == _GROUP else 0.0
    for k in range(entry.shape[1]):
        new, s, w = column[_NEW, k], column[_COV, k], entry[_WEIGHT, k]
        capacity = lam2 if k + 1 < entry.shape[1] else 0.0
        if kind == _GROUP:
            for i in range(len(gain)):
                gain[i] += _soft(w * (new[i] - s[i]), lam1[i]) ** 2
            continue
        for i in range(len(gain)):
            rise = (up[i] if k else 0.0) + w * (new[i] - s[i]) - lam1[i]
            fall = (down[i] if k else 0.0) - w * (new[i] - s[i]) - lam1[i]
            gain[i] += (rise > capacity) | (fall > capacity)
            up[i] = rise if rise > -lam2 else -lam2
            down[i] = fall if fall > -lam2 else -lam2


@_inner_kernel
def _admit(n: int, work: tuple, lam1: _Array, kind: int, lam2: float, tol: float) -> int:
    """Activate the marked variables that gain most, if they are worth `tol`; return the new n."""
    _short_loops()
    active, _, _, column, entry = work
    gain = column[_GAIN, 0]
    for i in active[:n]:
        gain[i] = 0.0
    candidates = active[n : _append_marked(column, active, n)]
    total = 0.0
    largest = 0.0
    for i in candidates:
        for k in range(entry.shape[1]):
            entry[_PULL, k] = entry[_WEIGHT, k] * (column[_NEW, k, i] - column[_COV, k, i])
            entry[_CURVATURE, k] = entry[_RATE, k] * column[_W_DIAGONAL, k, i]
        _entry_prox(entry, kind, lam1[i], lam2)
        gain[i] = 0.0
        for k in range(entry.shape[1]):
            gain[i] += entry[_CURVATURE, k] * entry[_RESULT, k] ** 2
        total += gain[i]
        largest = gain[i] if gain[i] > largest else largest
    for i in candidates:
        active[n] = i
        n += total > tol and gain[i] >= 0.25 * largest
    return n


@_inner_kernel
def _store(j: int, W: _Array, theta: _Array, work: tuple, relaxation: float) -> float:
    """Write the new column to row j of W; return how far W had to move."""
    column, entry = work[3], work[4]
    moved = 0.0
    for k in range(len(W)):
        t = entry[_T, k]
        variance = (entry[_XWX, k] / t + 1.0) / t
        theta[k, j, j] = column[_T_DIAGONAL, k, j] = t
        column[_NEW, k, j] = column[_W_DIAGONAL, k, j] = variance
        for i in range(W.shape[1]):
            step = column[_NEW, k, i] - W[k, j, i]
            moved += entry[_WEIGHT, k] * t * step * step * column[_T_DIAGONAL, k, i]
            W[k, j, i] += relaxation * step
        W[k, j, j] = variance
    return moved


@_kernel
def _sweep(blocks: tuple, work: tuple, penalty: tuple, span: tuple, control: tuple) -> float:
    """Update a span of columns in each block of a stack; return how far W moved."""
    _short_loops()
    active, order, _, column, entry = work
    kind, lam2, lam2_diagonal = penalty
    tol, relaxation, sweep = control
    moved = 0.0
    for b in range(len(blocks[0])):
        W, theta, S = blocks[0][b], blocks[1][b], blocks[2][b]
        if span[0] == 0 or len(blocks[0]) > 1:  # otherwise the last call left them here
            for k in range(len(W)):
                for i in range(W.shape[1]):
                    column[_W_DIAGONAL, k, i] = W[k, i, i]
                    column[_T_DIAGONAL, k, i] = theta[k, i, i]
        for j in range(span[0], span[1]):
            lam1 = blocks[3][b, 0, j]
            panel = j - j % _PANEL
            n = _load(j, theta, S, column, entry, active)
            for _ in range(100):
                known = active[:n]
                for i in known:
                    _refresh(W, i, panel, j)
                _gather(j, n, W, theta, work)
                for turn in range(5000):  # with only three orders, the CPU learns their branches
                    _shuffle(order[:n], 7919 * sweep + 104729 * j + 15485863 * (turn % 3))
                    by_x, in_x = _descend(n, work, lam1, kind, lam2)
                    by_t, in_t = _step_diagonal(j, n, work, lam1[j], kind, lam2_diagonal)
                    if not by_x + by_t + _rescale(n, column, entry, 2.0 * in_x + in_t) > tol:
                        break
                else:
                    return np.inf  # too ill-conditioned for this solver
                _multiply(j, n, W, theta, work)
                _mark_violations(column, entry, lam1, kind, lam2)
                column[_GAIN, 0, j] = 0.0
                n = _admit(n, work, lam1, kind, lam2, tol)
                if n == len(known):
                    break
            _refresh(W, j, panel, j)
            moved += _store(j, W, theta, work, relaxation)
            if j + 1 == panel + _PANEL or j + 1 == span[1]:
                for i in range(W.shape[1]):
                    _refresh(W, i, panel, j + 1)
    return moved


def _sweep_calls(problem: _Problem, W: _Array, theta: _Array) -> Iterator[Callable]:
    """The calls that make up one sweep, each short enough for Ctrl-C to be heard."""
    layout, ties, graphs = problem.layout, problem.penalty.entrywise, len(problem.S)
    penalty = _GROUP, 0.0, 0.0  # with no tie, the group's test for violations is the cheapest
    if len(ties.lam2):
        penalty = ties.kind, float(ties.lam2.max()), float(ties.lam2[0])  # tie 0 is a diagonal
    squares = W, theta, _unpack(layout, problem.S), _unpack(layout, ties.lam1[None])
    entry = np.tile(problem.weights.T, (_WEIGHT + 1, 1))
    by_run = [_stacks(layout, buffer) for buffer in squares]
    for (p, number), *stacks in zip(layout.runs, *by_run, strict=True):
        blocks = tuple(stack.reshape(number, -1, p, p) for stack in stacks)
        gram = np.empty(graphs * p * p)  # its pages cost nothing until they are touched
        work = *np.zeros((2, p + 1), np.int64), gram, np.zeros((_DOWN + 1, graphs, p)), entry
        for part in _slices(p, _PANEL * max(1, 2**20 // gram.size)):
            yield partial(_sweep, blocks, work, penalty, (part.start, part.stop))


def _sweep_iterate(problem: _Problem, W: _Array, theta: _Array) -> tuple[_Array, _Array]:
    """Theta's triangles differ slightly until the end. Their mean keeps what both have exact."""
    mean = theta.copy()
    for stack in _stacks(problem.layout, mean):
        _mirror(stack, True)
    return _pack(problem.layout, mean), problem.weights * (_pack(problem.layout, W) - problem.S)


def _sweeps(problem: _Problem, dual: _Array, bold: bool, max_density: float = 1.0) -> _Steps:
    """Sweep until W diverges, or the graph proves denser than `max_density`.

    Bold sweeps over-relax W and solve their columns roughly. That saves most of the work, but can
    diverge when W is nearly singular.
    """
    layout = problem.layout
    W = _unpack(layout, problem.S + dual / problem.weights)
    theta = _unpack(layout, _empty_graph(problem) if problem.init is None else problem.init)
    calls = list(_sweep_calls(problem, W, theta))
    roughness = 1e-2 if bold else 1e-9
    tol = roughness * float(problem.weights.sum())
    relaxation = 1.0
    moves: list[float] = []
    for sweep in itertools.count():
        if sweep < 4 and np.count_nonzero(theta != 0) > max_density * theta.size:
            return
        moved = 1e-300
        for call in calls:
            _check_stop(problem)
            moved += call((tol, relaxation, sweep))
            if not moved < 1e3 * min(moves, default=math.inf) + 1e-20 * _size(problem):
                return
        moves.append(moved)
        yield moved, partial(_sweep_iterate, problem, W, theta)
        # Rough columns make for slow sweeps, so slow sweeps get more accurate columns.
        per_column = max(moved / len(layout.diagonal), 1e-25)
        tol = min(max(tol / 5, 1e-3 * roughness * per_column), 1e-3 * per_column)
        if bold and sweep == 1:
            relaxation = 1.35
        elif bold and sweep > 2:  # at its best, the error shrinks by relaxation - 1 in a sweep
            lag = math.sqrt(moved / moves[-2]) - (relaxation - 1)
            relaxation = min(relaxation + 0.6 * min(max(lag, 0), 0.2), 1.85)


def _cd(problem: _Problem, dual: _Array) -> _Steps:
    """Block coordinate descent: bold sweeps, and careful ones if those diverge."""
    return itertools.chain(_sweeps(problem, dual, bold=True), _sweeps(problem, dual, bold=False))


def _sparse_cd(problem: _Problem, dual: _Array) -> _Steps:
    """`cd` where it is measured to win: on small blocks, and up to a third of all edges."""
    return _sweeps(problem, dual, True, 1.0 if problem.layout.sizes[0] <= _SMALL else 0.35)


def _preconditioner(problem: _Problem, theta: _Array) -> tuple[_Array, Callable[[_Array], _Array]]:
    """The metric at theta, and a map R -> M R M that nearly inverts the dual's Hessian.

    The exact inverse has M = inverse(theta). A few huge eigenvalues of that are what slow a
    gradient method, but the constraints block most of their directions, so M damps them.
    """
    layout = problem.layout
    scale = _outer(layout, theta[:, layout.diagonal] ** -0.5)
    damped = theta * scale / 1.5
    damped[:, layout.diagonal] = 1.0
    M = _unpack(layout, _logdet(layout, damped, problem.weights, invert=True)[1])
    M = (M + 1e-12).astype(np.float32)  # single precision is enough, if denormals are kept out
    weighted = problem.weights * scale
    metric = _metric(problem, 1 / theta[:, layout.diagonal])
    return metric, lambda R: weighted * _sandwich(layout, M, scale * R)


def _quasi_newton(
    gradient: _Array, pairs: list, initial: Callable, factor: float, repeats: _Array
) -> _Array:
    """The L-BFGS recursion, over pairs of (step, change of gradient, their inner product)."""
    direction = gradient.copy()
    shares = []
    for step, change, product in reversed(pairs):
        shares.append(_dot(step, direction, repeats) / product)
        direction -= shares[-1] * change
    direction = initial(direction)
    direction *= factor
    for step, change, product in pairs:
        direction += (shares.pop() - _dot(change, direction, repeats) / product) * step
    return direction


def _ascend(
    problem: _Problem, dual: _Array, oracle: Callable, fixed: _Array | None = None
) -> _Steps:
    """Non-monotone spectral projected gradient (NSPG) ascent over the dual ball.

    `oracle` gives a value and its gradient theta. The Hessian must be -(T x T), for T = `fixed`
    or else theta. Each step is preconditioned, scaled by a Barzilai-Borwein factor and corrected
    by the last few steps. If that fails to climb, the plain projected gradient step is taken.
    """
    repeats = problem.layout.repeats
    value, theta = oracle(dual)
    recent = [value]
    pairs: list = []
    factor = 0.6
    step = earlier = np.zeros(dual.shape)
    for iteration in itertools.count():
        if iteration == 0 or (fixed is None and iteration % 12 == 3):
            h, precondition = _preconditioner(problem, theta if fixed is None else fixed)
        sparse = problem.penalty.prox(dual + h * theta, h)
        residual = theta - sparse  # the part of the gradient that the ball does not block
        slope = _dot(h * residual, residual, repeats)
        yield 20 * slope, _ready(sparse, dual)  # the gap is rarely less
        change = earlier - residual
        product = _dot(step, change, repeats)
        if product > 0:
            pairs = [*pairs[-3:], (step, change, product)]
            factor *= min(max(_dot(step, earlier, repeats) / product, 0.5), 2.0) ** 0.5
            factor = min(max(factor, 0.01), 10.0)
        direction = _quasi_newton(residual, pairs, precondition, factor, repeats)
        reference = min(recent) - _rounding(problem, value)
        for attempt, length in enumerate(_BACKTRACKING[:4] + _BACKTRACKING):
            if attempt < 4:  # adding h * sparse holds the step on the face that `sparse` selects
                trial = _project(problem, dual + length * direction + 2 * h * sparse, h)
            else:
                trial, pairs = dual + length * h * residual, []
            value, theta = oracle(trial)
            if value >= reference + 1e-4 * length * slope:
                break
        else:
            return
        step, earlier, dual = trial - dual, residual, trial
        recent = [*recent[-4:], value]


def _spg(problem: _Problem, dual: _Array) -> _Steps:
    """NSPG on the dual objective, whose gradient is inverse(W): one Cholesky inversion a step."""
    return _ascend(problem, dual, partial(_dual_value, problem, invert=True))


def _anderson(point: _Array, apply: Callable, steps: int) -> Iterator[tuple[float, Any]]:
    """Iterate point += residual, extrapolating from the last few points when that helps.

    `apply` maps a point to its residual and a by-product; this yields the squared norm of each
    residual with that by-product.
    """
    depth = int(np.clip(2**24 // point.size, 2, 10))  # at most 256 MiB of history, or two steps
    residuals, images = np.zeros((2, depth, point.size))
    gram = np.zeros((depth, depth))
    stored = 0
    lowest = math.inf
    for _ in range(steps):
        residual, product = apply(point)
        error = blas.ddot(residual, residual)
        yield error, product
        if stored > 1 and not error <= 4 * lowest:  # go back to the last plain step
            point = images[(stored - 1) % depth].copy()
            stored = 0
            continue
        lowest = min(lowest, error)
        slot = stored % depth
        residuals[slot], images[slot] = residual, point + residual
        stored += 1
        n = min(stored, depth)
        gram[slot, :n] = gram[:n, slot] = blas.dgemv(1.0, residuals[:n].T, residual, trans=True)
        ridge = 1e-10 * gram.diagonal()[:n] + 1e-100
        mix = np.linalg.solve(gram[:n, :n] + np.diag(ridge), np.ones(n))
        point = blas.dgemv(1 / mix.sum(), images[:n].T, mix)


def _admm_step(problem: _Problem, scale: _Array, rho: float, point: _Array) -> tuple[_Array, Any]:
    """One over-relaxed ADMM step, as a map of the single variable theta + dual / h, scaled."""
    h = rho * problem.weights * scale * scale
    unit = np.sqrt(h * problem.layout.repeats)
    joint = point.reshape(h.shape) / unit
    sparse = problem.penalty.prox(h * joint, h)

    def positive_root(values: _Array) -> _Array:  # of rho x^2 - values x - 1, without cancellation
        larger = (np.abs(values) + np.sqrt(values * values + 4 * rho)) / 2
        return np.where(values > 0, larger / rho, 1 / larger)

    target = rho * scale * (2 * sparse - joint) - problem.S / scale
    dense = _spectral(problem.layout, target, positive_root) / scale
    return (1.6 * unit * (dense - sparse)).ravel(), (sparse, h * (joint - sparse), dense)


def _admm(problem: _Problem, dual: _Array) -> _Steps:
    """ADMM with Anderson acceleration, in rounds between which rho and the scaling adapt."""
    layout, w = problem.layout, problem.weights
    sparse = dense = _dual_value(problem, dual, invert=True)[1]
    rho = 1.0
    for number in itertools.count():
        variances = np.sqrt(problem.S[:, layout.diagonal] / dense[:, layout.diagonal])
        metric = _metric(problem, variances)
        point = np.sqrt(rho * metric * layout.repeats) * (sparse + dual / (rho * metric))
        apply = partial(_admm_step, problem, np.sqrt(metric / w), rho)
        trail = []
        steps = min(10 + 10 * number, 50)
        for n, (error, iterates) in enumerate(_anderson(point.ravel(), apply, steps)):
            sparse, dual, dense = iterates
            if not math.isfinite(error):
                return
            yield error, _ready(sparse, dual)
            if n in (steps // 2, steps - 1):
                trail.append(np.array([sparse, dual]))
        primal_move, dual_move = trail[1] - trail[0]
        primal = _dot(primal_move * metric, primal_move, layout.repeats)
        balance = _dot(dual_move / metric, dual_move, layout.repeats)
        if primal > 0 and balance > 0:  # halfway to the rho at which both sides move equally
            rho *= float(np.clip((balance / primal / rho**2) ** 0.25, 0.25, 4))


def _newton_point(
    problem: _Problem, theta: _Array, inverse: _Array, dual: _Array
) -> tuple[_Array, _Array]:
    """Minimise the objective's quadratic model at theta; return the minimiser and its dual.

    NSPG runs on the model's dual. On the model itself, as in the paper, it meets the squared
    condition number of W, and does not converge at small penalties.
    """
    layout, w, repeats = problem.layout, problem.weights, problem.layout.repeats
    T, W = _unpack(layout, theta), _unpack(layout, inverse)

    def oracle(dual: _Array) -> tuple[float, _Array]:
        mismatch = problem.S + dual / w - inverse
        dense = theta - _sandwich(layout, T, mismatch)
        return _dot(w * mismatch, theta + dense, repeats) / 2, dense

    def energy(move: _Array) -> float:
        return _dot(w * move, _sandwich(layout, W, move), repeats)

    for n, (_, iterate) in enumerate(itertools.islice(_ascend(problem, dual, oracle, theta), 2000)):
        point, dual = iterate()
        if n % 5 == 4 and energy(oracle(dual)[1] - point) <= 1e-3 * energy(point - theta):
            break
    return point, dual


def _newton(problem: _Problem, dual: _Array) -> _Steps:
    """Proximal Newton steps with an Armijo search: Algorithm 1 of Yang et al. (2015)."""
    layout, w = problem.layout, problem.weights
    theta = _empty_graph(problem)
    if problem.init is not None:
        theta = min(theta, problem.init, key=lambda start: _objective(problem, start)[0])
    value, inverse = _objective(problem, theta)
    while True:
        point, dual = _newton_point(problem, theta, inverse, dual)
        direction = point - theta
        decrease = _linear_part(problem, theta) - _linear_part(problem, point)
        decrease += _dot(w * inverse, direction, layout.repeats)
        reference = value + _rounding(problem, value)
        for length in _BACKTRACKING:
            trial = point - (1 - length) * direction  # a full step keeps the prox's exact ties
            value, inverse = _objective(problem, trial)
            if value <= reference - 1e-3 * length * decrease:
                break
        else:
            return
        theta = trial
        yield 1e-3 * abs(decrease), _ready(theta, dual)  # about what the next step will gain


_SOLVERS: dict[str, Callable] = {"cd": _cd, "spg": _spg, "admm": _admm, "newton": _newton}


# ==== 7. The driver ===============================================================================

_PRECISION = 1e-14  # rounding hides any smaller gap
_BATCH = 2**13  # small blocks are solved together, in batches of about this many entries
_BYTES_PER_ENTRY = 180  # the solvers' peak memory on a large block, per p^2 and per graph


_Batch = tuple[_Array, _Array]  # variables, block after block, and the sizes of the blocks


class _Model(NamedTuple):
    """What an estimator hands to the driver. Its variables are the columns of S, or copies."""

    S: _Source
    stacked: bool
    lams: tuple
    weights: _Array
    rank: _Array  # the order of the variables within a block
    restrict: Callable[[_Layout], _Penalty]
    screen: Callable[[Callable, _Array], tuple[_Array, _Array]] | None = None
    layers: _Layers | None = None  # if the penalty has them
    copies: _Array | None = None  # the column of S behind each variable


class _Options(NamedTuple):
    tol: float = 1e-7
    max_iter: int | None = None
    solver: str = "auto"
    screening: bool = True
    init: Any = None
    executor: Executor | None = None
    verbose: bool = False


class _Solution(NamedTuple):
    theta: Any
    objective: float
    bound: float
    n_iter: int


class _Entries(NamedTuple):
    """The nonzero entries in the upper triangles of K symmetric matrices."""

    graph: _Array
    rows: _Array
    cols: _Array
    values: _Array


def _concatenate(parts: Iterable[tuple]) -> _Entries:
    return _Entries(*map(np.concatenate, zip(*parts, strict=True)))


def _subset(entries: _Entries, keep: _Array) -> _Entries:
    return _Entries(*(part[keep] for part in entries))


def _relabel(entries: _Entries, label: _Array) -> _Entries:
    """The entries after variable i is renamed label[i], moved to the upper triangle."""
    ends = label[entries.rows], label[entries.cols]
    return entries._replace(rows=np.minimum(*ends), cols=np.maximum(*ends))


def _flat(entries: _Entries, p: int) -> _Array:
    return (entries.graph * p + entries.rows) * p + entries.cols


def _sum_repeats(entries: _Entries, p: int) -> _Entries:
    _, first, slot = np.unique(_flat(entries, p), return_index=True, return_inverse=True)
    return _subset(entries, first)._replace(values=np.bincount(slot, entries.values, len(first)))


def _report(verbose: bool, message: str) -> None:
    if verbose:
        print(f"ggl: {message}", file=sys.stderr, flush=True)


def _warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Warn on behalf of the nearest caller outside this module."""
    frame: Any = sys._getframe()
    depth = 1
    while frame.f_back is not None and frame.f_globals is globals():
        frame = frame.f_back
        depth += 1
    warnings.warn(message, category, stacklevel=depth)


def _check_executor(executor: Any) -> None:
    _require(
        executor is None or callable(getattr(executor, "submit", None)),
        f"executor is {executor!r}; pass a concurrent.futures.Executor, or None",
    )


def _run_all(tasks: Iterable[Callable], executor: Executor | None) -> Iterator:
    """The results of the tasks, in order. The first error cancels those that have not started."""
    _check_executor(executor)
    if executor is None:
        yield from (task() for task in tasks)
        return
    futures = []
    try:
        for task in tasks:
            futures.append(executor.submit(task))
        yield from (future.result() for future in futures)
    finally:
        for future in futures:
            future.cancel()


def _columnwise(model: _Model) -> bool:
    """Whether the penalty leaves columns uncoupled, as `cd` needs."""
    return model.layers is not None and model.layers.members.shape == (1, len(model.rank))


def _checked(options: _Options, model: _Model) -> _Options:
    tol = _number(options.tol, "tol")
    _require(tol > 0, "tol is 0, which rounding cannot reach; use a positive value such as 1e-7")
    default = {"cd": 1000, "newton": 500}.get(str(options.solver), 10000)
    max_iter = _integer(default if options.max_iter is None else options.max_iter, "max_iter", 1)
    solvers = [name for name in ("auto", *_SOLVERS) if _columnwise(model) or name != "cd"]
    _choice(options.solver, "solver", solvers)
    _flag(options.screening, "screening")
    _check_executor(options.executor)
    init = options.init
    if init is not None:
        _require(hasattr(init, "precision"), "init is not a Fit; pass an estimator's result")
        matrices = _matrices(init.precision if model.copies is None else init.expanded)
        p = len(model.rank)
        _require(
            [np.shape(matrix) for matrix in matrices] == [(p, p)] * len(model.weights),
            "init has another shape than this problem; pass a Fit of the same variables and graphs",
        )
        init = matrices
    return options._replace(tol=tol, max_iter=max_iter, init=init)


def _matrices(precision: Any) -> list:
    """A `Fit`'s matrix, dense or sparse, as a list with one item for each graph."""
    stacked = isinstance(precision, list) or getattr(precision, "ndim", 2) == 3
    return list(precision) if stacked else [precision]


def _packed(matrices: list, layout: _Layout) -> _Array:
    parts = [np.asarray(matrix[layout.rows, layout.cols]).ravel() for matrix in matrices]
    return np.array(parts, dtype=np.float64)


def _salvage(problem: _Problem, best: _Solution, duals: list[_Array]) -> _Solution:
    """Complete an uncertified solution: make it positive definite, and try the solver's duals."""
    theta, objective = best.theta, best.objective
    anchor = np.where((problem.layout.repeats == 1) & (theta > 0), theta, _empty_graph(problem))
    for share in 1.0, 0.99, 0.9, 0.5, 0.0:
        if objective == math.inf:
            theta = share * best.theta + (1 - share) * anchor
            objective = _objective(problem, theta)[0]
    bound = max(best.bound, *(_lower_bound(problem, dual) for dual in duals))
    return _Solution(theta, objective, bound, best.n_iter)


def _follow(
    problem: _Problem,
    steps: _Steps,
    patience: int,
    best: _Solution,
    dual: _Array,
    options: _Options,
) -> tuple[_Solution, _Array]:
    """Run a solver until it is certified, or `patience` iterations fail to cut its residual 3-fold.

    Returns the best solution so far, and the last dual point.
    """
    size = _size(problem)
    tol = max(options.tol, _PRECISION)
    next_check = tol * size / (1 + len(dual))  # certificates are costly, so the residual times them
    lowest = earlier = math.inf
    for n, (residual, iterate) in enumerate(steps, 1):
        _check_stop(problem)
        best = best._replace(n_iter=best.n_iter + 1)
        lowest = min(lowest, residual)
        last = best.n_iter == options.max_iter or residual <= 1e-28 * size
        if n % patience == 0:
            last, earlier = last or lowest > earlier / 3, lowest
        elif residual > next_check and not last:
            continue
        theta, dual = iterate()
        objective, bound = _certify(problem, theta)
        gap = (objective - bound) / size
        _report(options.verbose, f"iteration {best.n_iter}, gap {gap:.1e}")
        if gap <= tol:
            return _Solution(theta, objective, bound, best.n_iter), dual
        if objective <= best.objective:
            best = best._replace(theta=theta, objective=objective)
        best = best._replace(bound=max(best.bound, bound))
        if last:
            break
        if residual <= next_check:
            next_check = residual * min(max(0.6 * tol / gap, 0.01), 0.5)
    return best, dual


def _turns(problem: _Problem, solver: str) -> list[tuple[Callable, int]]:
    """The solvers to take in turn, each with its patience."""
    if solver != "auto":
        return [(_SOLVERS[solver], 150)]
    general = [(_spg, 150), (_admm, 100)]
    return general if problem.penalty.entrywise is None else [(_sparse_cd, 30), *general, (_cd, 30)]


def _solve(problem: _Problem, options: _Options) -> _Solution:
    """Solve one batch of blocks. A solver that stalls hands over, and patience grows each round."""
    _report(options.verbose, f"solving {len(problem.layout.diagonal)} variables")
    turns = _turns(problem, options.solver)
    start = _feasible_dual(problem)
    best = _Solution(None, math.inf, -math.inf, 0)
    target = max(options.tol, _PRECISION) * _size(problem)
    gaps: list[float] = []
    for turn, (solver, patience) in enumerate(itertools.cycle(turns)):
        steps = solver(problem, start)
        best, dual = _follow(problem, steps, patience << turn // len(turns), best, start, options)
        if best.theta is not None and best.objective - best.bound > target:
            best = _salvage(problem, best, [start, dual])
        gaps.append(best.objective - best.bound)
        hopeless = turn >= 2 * len(turns) and gaps[-1] >= 0.99 * gaps[turn - 2 * len(turns)]
        if gaps[-1] <= target or hopeless or best.n_iter == options.max_iter:
            break
        if dual is not start:
            problem = problem._replace(init=best.theta)
            start = _feasible_dual(problem, dual)
    if best.theta is None:  # every solver broke down before its first certificate
        best = _salvage(problem, best._replace(theta=_empty_graph(problem)), [start])
    graph, entry = np.divmod(np.flatnonzero(best.theta != 0), best.theta.shape[1])
    rows, cols = np.sort([problem.layout.rows[entry], problem.layout.cols[entry]], axis=0)
    return best._replace(theta=_Entries(graph, rows, cols, best.theta[graph, entry]))


def _first_seen(labels: _Array) -> _Array:
    """The same partition, labelled 0, 1, ... in order of first appearance."""
    _, first, inverse = np.unique(labels, return_index=True, return_inverse=True)
    return np.argsort(np.argsort(first))[inverse]


def _partition(model: _Model, screening: bool) -> tuple[_Array, _Array]:
    """Each variable's block, and a label shared by the blocks that must be solved together."""
    if model.screen is None or not screening:
        whole = np.zeros(len(model.rank), dtype=np.int64)
        return whole, whole
    copies = np.arange(len(model.rank)) if model.copies is None else model.copies
    return model.screen(lambda i, j: _tile(model.S, copies[i], copies[j]), model.weights)


def _column_blocks(model: _Model, blocks: _Array) -> _Array:
    if model.copies is not None:
        blocks = blocks[np.unique(model.copies, return_index=True)[1]]
    return _first_seen(blocks)


def _batches(blocks: _Array, coupled: _Array, rank: _Array, graphs: int) -> list[_Batch]:
    """The variables and block sizes of each batch, the largest batch first."""
    size = np.bincount(blocks)[blocks]
    load = np.bincount(coupled, (size + 1) / 2)  # entries in each set of coupled blocks
    _check_memory(
        int(2 * load.max()) * graphs * _BYTES_PER_ENTRY,
        f"the largest block, of {np.count_nonzero(coupled == load.argmax())} variables,",
        "raise the penalty, so that screening splits it",
    )
    heaviest = np.argsort(-load, kind="stable")
    batch = np.empty(len(load), dtype=np.int64)
    batch[heaviest] = (np.cumsum(load[heaviest]) - load[heaviest]) // _BATCH
    order = np.lexsort((rank, blocks, -size, batch[coupled]))
    parts = np.split(order, 1 + np.flatnonzero(np.diff(batch[coupled[order]])))
    return [(part, size[part[np.diff(blocks[part], prepend=-1) != 0]]) for part in parts]


def _problem(model: _Model, batch: _Batch, init: list | None = None, stop: Any = None) -> _Problem:
    layout = _layout(*batch)
    rows, cols = layout.rows, layout.cols
    if model.copies is not None:
        rows, cols = model.copies[rows], model.copies[cols]
    start = None if init is None else _packed(init, layout)
    S = _entries(model.S, rows, cols)
    return _Problem(S, model.weights[:, None], layout, model.restrict(layout), start, stop)


def _solve_batches(model: _Model, batches: list[_Batch], options: _Options) -> list[_Solution]:
    """Solve on the caller's executor, or else here. Only `cd` gains from threads: the other
    solvers already use every core through BLAS."""
    build = partial(_problem, model, init=options.init)
    portable = options._replace(init=None, executor=None)
    if options.executor is not None and model.screen is not None:
        tasks = (partial(_solve, build(batch), portable) for batch in batches)
        return list(_run_all(tasks, options.executor))
    stop = threading.Event()
    local = [lambda batch=batch: _solve(build(batch, stop=stop), portable) for batch in batches]
    threads = min(_numba_config.NUMBA_NUM_THREADS, sum(sizes[0] > 100 for _, sizes in batches))
    if threads < 2 or not _columnwise(model) or options.solver not in ("auto", "cd"):
        return list(_run_all(local, None))
    with ThreadPoolExecutor(threads) as pool:
        try:
            return list(_run_all(local, pool))
        finally:
            stop.set()


def _assemble(entries: _Entries, p: int, graphs: int, stacked: bool, sparse: bool) -> Any:
    """The symmetric matrices that have these entries."""
    graph, rows, cols, values = entries
    if not sparse:
        dense = np.zeros((graphs, p, p))
        dense[graph, rows, cols] = dense[graph, cols, rows] = values
        return dense if stacked else dense[0]
    from scipy.sparse import csr_array

    matrices = []
    for k in range(graphs):
        upper, lower = graph == k, (graph == k) & (rows != cols)
        index = np.r_[rows[upper], cols[lower]], np.r_[cols[upper], rows[lower]]
        matrices.append(csr_array((np.r_[values[upper], values[lower]], index), shape=(p, p)))
    return matrices if stacked else matrices[0]


def _reduce(entries: _Entries, copies: _Array) -> _Entries:
    """The entries of P Psi P': each is the mean of its copies in Psi."""
    twice = (copies[entries.rows] == copies[entries.cols]) & (entries.rows != entries.cols)
    number = np.bincount(copies)
    counted = entries._replace(values=entries.values * (1 + twice))
    sums = _sum_repeats(_relabel(counted, copies), len(number))
    means = sums.values / (number[sums.rows] * number[sums.cols])
    return _subset(sums._replace(values=means), means != 0)


def _find_ties(model: _Model, entries: _Entries, p: int) -> _Array:
    """Pairs of equal entries that the penalty links; entries equal by chance are not ties."""
    spec = model.layers
    if spec is None or spec.kind == _GROUP or spec.lam2 == 0:
        return np.empty((0, 2), dtype=np.int64)
    layer, position = _places(spec.members, len(model.rank))
    if model.copies is not None and spec.region is not None:
        first = np.unique(model.copies, return_index=True)[1]
        layer, position = layer[first], spec.region[first]
    tieable = (layer[entries.rows] == layer[entries.cols]) & (layer[entries.rows] >= 0)
    tieable &= spec.tie_diagonal | (entries.rows != entries.cols)
    entries = _subset(entries, tieable)
    place = _flat(_relabel(entries, position), p) % (p * p)
    level = entries.graph * len(spec.members) + layer[entries.rows]
    order = np.lexsort((level, place) if spec.kind == _CHAIN else (entries.values, place))
    tied = (np.diff(place[order]) == 0) & (np.diff(entries.values[order]) == 0)
    if spec.kind == _CHAIN:
        tied &= np.diff(level[order]) == 1
    flat = _flat(entries, p)[order]
    return np.column_stack([flat[:-1][tied], flat[1:][tied]])


def _fit(model: _Model, options: _Options) -> Fit:
    options = _checked(options, model)
    graphs = len(model.weights)
    blocks, coupled = _partition(model, options.screening)
    solutions = _solve_batches(model, _batches(blocks, coupled, model.rank, graphs), options)
    objective = math.fsum(solution.objective for solution in solutions)
    excess = math.fsum(max(solution.objective - solution.bound, 0) for solution in solutions)
    gap = excess / (float(model.weights.sum()) * len(blocks))
    n_iter = max(solution.n_iter for solution in solutions)
    if gap > options.tol:
        _warn(
            f"the duality gap is {gap:.1e} after {n_iter} iterations, above tol={options.tol:g}; "
            "raise max_iter, tol or the penalty, standardize the data, or try another solver",
            ConvergenceWarning,
        )
    entries = _concatenate(solution.theta for solution in solutions)
    form = graphs, model.stacked, isinstance(model.S, LazyCovariance)
    expanded = None
    if model.copies is not None:
        expanded = _assemble(entries, len(blocks), *form)
        entries = _reduce(entries, model.copies)
    p = model.S.shape[-1]
    ties = _find_ties(model, entries, p)
    return Fit(
        precision=_assemble(entries, p, *form),
        objective=objective,
        gap=gap,
        converged=gap <= options.tol,
        n_iter=n_iter,
        blocks=_column_blocks(model, blocks),
        df=len(entries.values) - len(ties),
        lams=model.lams,
        expanded=expanded,
        weights=model.weights,
        ties=ties,
    )


# ==== 8. Estimators ===============================================================================
#
# Each is written as a function that describes its model. `_estimator` adds the common options and
# the call to the driver.

_OPTIONS_DOC = """
    Other Parameters
    ----------------
    tol : float
        Stop when the duality gap per variable is at most this.
    max_iter : int, optional
        At this limit, return the best positive definite iterate with a `ConvergenceWarning`.
    solver : {"auto", "cd", "admm", "spg", "newton"}
        All reach the same minimum. "cd" is for `glasso`, `fused_glasso` and `group_glasso`.
    screening : bool
        Find the solution's diagonal blocks first. It never changes the answer.
    init : Fit, optional
        An earlier fit to start from.
    executor : concurrent.futures.Executor, optional
        Where to solve independent blocks.
    verbose : bool
        Report progress on stderr.

    Returns
    -------
    Fit
    """


def _estimator(describe: Callable[..., _Model]) -> Callable[..., Fit]:
    @wraps(describe)
    def estimator(*args: Any, **kwargs: Any) -> Fit:
        options = _pop_options(kwargs)
        return _fit(describe(*args, **kwargs), options)

    own = inspect.signature(describe).parameters.values()
    common = [
        inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=default)
        for name, default in _Options()._asdict().items()
    ]
    signature = inspect.Signature([*own, *common], return_annotation=Fit)
    estimator.__dict__.update(__signature__=signature, _describe=describe)
    estimator.__doc__ = f"{inspect.getdoc(describe)}\n\n{inspect.cleandoc(_OPTIONS_DOC)}"
    return estimator


def _pop_options(kwargs: dict[str, Any]) -> _Options:
    return _Options(**{name: kwargs.pop(name) for name in _Options._fields if name in kwargs})


def _plain(lam: _Array) -> Any:
    return lam if lam.ndim else float(lam)


def _layered_model(
    S: _Source, stacked: bool, spec: _Layers, weights: Any = None, copies: _Array | None = None
) -> _Model:
    size = S.shape[-1] if copies is None else len(copies)
    _require(
        not _flag(spec.penalize_diagonal, "penalize_diagonal")
        or np.isfinite(spec.lam1.diagonal() if spec.lam1.ndim else spec.lam1).all(),
        "the penalty is infinite on the diagonal; make it finite there, or penalize_diagonal=False",
    )
    return _Model(
        S=S,
        stacked=stacked,
        lams=(_plain(spec.lam1), spec.lam2),
        weights=_positives(weights, "weights", _graph_count(S), "per graph"),
        rank=_places(spec.members, size)[1],
        restrict=partial(_restrict_layers, spec, size),
        screen=partial(_screen_layers, spec, size),
        layers=spec,
        copies=copies,
    )


def _joint_model(
    S: Any, lam1: Any, lam2: Any, kind: int, weights: Any, diagonal: tuple[bool, bool]
) -> _Model:
    S, _ = _covariances(S, stack=True)
    p = S.shape[-1]
    lams = _strength(lam1, "lam1", p), _number(lam2, "lam2")
    return _layered_model(S, True, _Layers(*lams, kind, np.arange(p)[None], *diagonal), weights)


@_estimator
def glasso(S: Any, lam: ArrayLike, *, penalize_diagonal: bool = False) -> _Model:
    """Graphical lasso: minimise ``tr(S T) - log det T + lam * sum |T_ij|``.

    Parameters
    ----------
    S : array_like of shape (p, p), or LazyCovariance
        A covariance or correlation matrix.
    lam : float or symmetric array_like of shape (p, p)
        The penalty, summed over both triangles. An infinite entry forbids that edge.
    penalize_diagonal : bool
        Whether the sum includes the diagonal.
    """
    S, _ = _covariances(S, stack=False)
    p = S.shape[-1]
    lam = _strength(lam, "lam", p)
    spec = _Layers(lam, 0.0, _CHAIN, np.arange(p)[None], penalize_diagonal, False)
    return _layered_model(S, False, spec)._replace(lams=(_plain(lam),))


@_estimator
def fused_glasso(
    S: Any,
    lam1: ArrayLike,
    lam2: float,
    *,
    fuse: str = "adjacent",
    weights: ArrayLike | None = None,
    penalize_diagonal: bool = False,
    fuse_diagonal: bool = False,
) -> _Model:
    """K graphs whose entries are pulled towards equal values.

    The penalty is ``lam1 * sum |T_ij(k)| + lam2 * sum |T_ij(k) - T_ij(k')|``.

    Parameters
    ----------
    S : array_like of shape (K, p, p), or LazyCovariance
        One covariance for each group.
    lam1 : float or symmetric array_like of shape (p, p)
        Sparsity, as `lam` in `glasso`.
    lam2 : float
        Fusion.
    fuse : {"adjacent", "all"}
        Tie neighbours in the given order (Yang et al., 2012), or every pair (Danaher et al., 2014).
    weights : array_like of shape (K,), optional
        The weight of each group's likelihood. Default: all 1.
    penalize_diagonal, fuse_diagonal : bool
        Whether the first and the second sum include the diagonal.
    """
    kinds = {"adjacent": _CHAIN, "all": _ALL_PAIRS}
    kind = kinds[_choice(fuse, "fuse", kinds)]
    diagonal = penalize_diagonal, _flag(fuse_diagonal, "fuse_diagonal")
    return _joint_model(S, lam1, lam2, kind, weights, diagonal)


@_estimator
def group_glasso(
    S: Any,
    lam1: ArrayLike,
    lam2: float,
    *,
    weights: ArrayLike | None = None,
    penalize_diagonal: bool = False,
) -> _Model:
    """K graphs that are pulled towards the same edges (Danaher et al., 2014).

    The penalty is ``lam1 * sum |T_ij(k)| + lam2 * sum_{i != j} sqrt(sum_k T_ij(k)^2)``.

    Parameters
    ----------
    S, lam1, weights, penalize_diagonal
        As in `fused_glasso`.
    lam2 : float
        The penalty on each edge's norm across the graphs.
    """
    return _joint_model(S, lam1, lam2, _GROUP, weights, (penalize_diagonal, False))


@_estimator
def symmetric_glasso(
    S: Any,
    lam1: float,
    lam2: float,
    *,
    pairs: ArrayLike | None = None,
    penalize_diagonal: bool = True,
) -> _Model:
    """One graph whose left and right halves are pulled together (Ranciati et al., 2021).

    The penalty is ``lam1 * |T|_1 + lam2 * |T_LL - T_RR|_1``; the fusion includes the diagonal.

    Parameters
    ----------
    S : array_like of shape (p, p), or LazyCovariance
    lam1, lam2 : float
        Sparsity and symmetry.
    pairs : array_like of shape (q, 2), optional
        Column indices, left then right. Default: the first half with the second. Columns in no
        pair get the l1 term only.
    penalize_diagonal : bool
        Whether the l1 term includes the diagonal.
    """
    S, _ = _covariances(S, stack=False)
    lams = np.array(_number(lam1, "lam1", infinite=True)), _number(lam2, "lam2")
    spec = _Layers(*lams, _CHAIN, _pairs(pairs, S.shape[-1]), penalize_diagonal, True)
    return _layered_model(S, False, spec)


def _tree(lam: Any, levels: Any, size_power: float, leaves: bool, p: int) -> tuple[_Tree, Any]:
    """The tree that these arguments describe, and a copy of `lam`."""
    codes = _levels(levels, p)
    groups = [int(code.max()) + 1 for code in codes] + [p] * _flag(leaves, "leaves")
    _require(groups, "levels is empty and leaves=False, so nothing is penalised; give a level")
    shared = not np.iterable(lam) or isinstance(lam, str)
    parts = [lam] * len(groups) if shared else list(lam)
    _require(
        len(parts) == len(groups),
        f"lam has length {len(parts)} but there are {len(groups)} levels"
        f"{' with the leaves' * leaves}; give one number, or one per level",
    )
    titles = ["lam" if shared else f"lam[{depth}]" for depth in range(len(groups))]
    lams = list(map(_strength, parts, titles, groups))
    power = _floats(size_power, "size_power")
    _require(power.ndim == 0 and abs(power) <= 8, "size_power must be one number from -8 to 8")
    nested = [_Level(code, np.bincount(code), lams[depth]) for depth, code in enumerate(codes)]
    nested = nested or [_Level(np.zeros(p, dtype=np.int64), np.array([p]), np.zeros(()))]
    order = np.lexsort([level.code for level in nested[::-1]])
    spec = _Tree(nested[::-1], lams[-1] if leaves else np.zeros(()), float(power), order)
    return spec, _plain(lams[0]) if shared else [_plain(part) for part in lams]


@_estimator
def tree_glasso(
    S: Any, lam: Any, levels: Sequence[ArrayLike], *, size_power: float = -0.5, leaves: bool = True
) -> _Model:
    """One graph whose edges gather in the blocks of a hierarchy (Yang et al., 2015).

    The penalty sums ``w * |block without the diagonal|_F`` over every pair of groups of each level.

    Parameters
    ----------
    S : array_like of shape (p, p), or LazyCovariance
    lam : float, or a list with one item per level, the leaves last
        An item is a number, or a symmetric matrix of that level's weights ``w``, whose rows follow
        the sorted labels.
    levels : list of array_like of shape (p,)
        Integer or string labels, coarsest level first. They must nest.
    size_power : float
        ``w = lam * (entries in the block) ** size_power``. The paper has -0.5, group lasso 0.5.
    leaves : bool
        Add the level of single variables, which is an l1 penalty.
    """
    S, _ = _covariances(S, stack=False)
    p = S.shape[-1]
    spec, lam = _tree(lam, levels, size_power, leaves, p)
    restrict, split = partial(_restrict_tree, spec), partial(_screen_tree, spec, p)
    return _Model(S, False, (lam,), np.ones(1), np.argsort(spec.order), restrict, split)


@_estimator
def mixed_scale_glasso(
    S: Any, lam1: float, lam2: float, regions: Sequence[ArrayLike], *, penalty: str = "fused"
) -> _Model:
    """One graph over the same regions at several scales (Pircalabelu et al., 2016).

    Columns are repeated until all scales have the same length (`expand_matrix`). On that matrix,
    `lam1` is an l1 penalty, `lam2` ties each entry across scales and subjects, and two scales may
    be joined only within a region. `Fit.expanded` is the solution, and `Fit.precision` averages
    its copies (`reduce_matrix`).

    Parameters
    ----------
    S : array_like of shape (P, P) or (M, P, P), or LazyCovariance
        The covariance of all scales' columns side by side, for one subject or for M.
    lam1, lam2 : float
        Sparsity and similarity.
    regions : list of array_like
        ``regions[k][j]`` labels the coarse region of column j of scale k.
    penalty : {"fused", "group"}
        Pull entries towards equal values, over all pairs; or towards the same edges.
    """
    S, stacked = _covariances(S)
    kinds = {"fused": _ALL_PAIRS, "group": _GROUP}
    kind = kinds[_choice(penalty, "penalty", kinds)]
    lams = np.array(_number(lam1, "lam1", infinite=True)), _number(lam2, "lam2")
    scales = _regions(regions)
    region = np.concatenate(scales)
    _require(
        len(region) == S.shape[-1],
        f"regions has {' + '.join(str(len(codes)) for codes in scales)} labels but S has "
        f"{S.shape[-1]} columns; give one label for each column of each scale",
    )
    result = 0 if isinstance(S, LazyCovariance) else 8
    graphs = _graph_count(S)
    index = _expansion(
        scales, lambda size, largest: graphs * (result * size**2 + _BYTES_PER_ENTRY * largest**2)
    )
    members = np.arange(index.size).reshape(index.shape)
    spec = _Layers(*lams, kind, members, False, False, region[index.ravel()])
    return _layered_model(S, stacked, spec, copies=index.ravel())


@_estimator
def structural_glasso(
    S: Any, penalty: Callable[[_Array], float], prox: Callable[[_Array, float], _Array]
) -> _Model:
    """One graph under the caller's own norm or seminorm.

    Nothing is known of the penalty's groups, so no screening is safe and none is done.

    Parameters
    ----------
    S : array_like of shape (p, p), or LazyCovariance
    penalty : callable
        ``penalty(T)`` is the value at a symmetric matrix.
    prox : callable
        ``prox(A, step)`` minimises ``|T - A|_F^2 / 2 + step * penalty(T)``.
    """
    S, _ = _covariances(S, stack=False)
    for name, function in ("penalty", penalty), ("prox", prox):
        _require(callable(function), f"{name} is {function!r}; pass a function")
    restrict = partial(_restrict_custom, penalty, prox)
    return _Model(S, False, (), np.ones(1), np.arange(S.shape[-1]), restrict)


def screen(estimator: Callable[..., Fit], S: Any, *args: Any, **kwargs: Any) -> _Array:
    """The block labels that ``estimator(S, *args, **kwargs)`` would find, without solving.

    Parameters
    ----------
    estimator : callable
        One of this module's estimators, or a `functools.partial` of one.
    S, *args, **kwargs
        Its arguments.

    Returns
    -------
    ndarray of shape (p,)
    """
    if isinstance(estimator, partial):
        return screen(estimator.func, *estimator.args, S, *args, **(estimator.keywords | kwargs))
    describe: Any = getattr(estimator, "_describe", None)
    _require(describe, f"estimator is {estimator!r}; pass one of ggl's, such as ggl.glasso")
    options = _pop_options(kwargs)
    model = describe(S, *args, **kwargs)
    return _column_blocks(model, _partition(model, _checked(options, model).screening)[0])


def soft_threshold(x: ArrayLike, threshold: ArrayLike) -> _Array:
    """The prox of the l1 norm: ``sign(x) * max(|x| - threshold, 0)``.

    Parameters
    ----------
    x, threshold : array_like
        They are broadcast together.

    Returns
    -------
    ndarray
    """
    values, lam = _floats(x, "x"), _nonnegative(threshold, "threshold", infinite=True)
    try:
        shape = np.broadcast_shapes(values.shape, lam.shape)
    except ValueError:
        raise ValueError(
            f"threshold has shape {lam.shape}; it must fit x's, {values.shape}"
        ) from None
    g, lam = (np.broadcast_to(array, shape).flatten() for array in (values, lam))
    out = np.empty((1, g.size))
    _soft_prox(g[None], np.ones(out.shape), lam, out)
    return out.reshape(shape)[()]


def flsa(y: ArrayLike, lam1: float, lam2: float) -> _Array:
    """The fused lasso signal approximator, by Condat's direct method.

    Minimises ``|x - y|^2 / 2 + lam1 * |x|_1 + lam2 * sum |x[k] - x[k + 1]|``.

    Parameters
    ----------
    y : array_like of shape (n,)
    lam1, lam2 : float

    Returns
    -------
    ndarray of shape (n,)
    """
    signal = _floats(y, "y")
    _require(signal.ndim == 1, f"y has shape {signal.shape}; pass one 1-D signal")
    lams = np.array([_number(lam1, "lam1", infinite=True)]), np.array([_number(lam2, "lam2")])
    ties = _Ties(*lams, np.zeros((1, 1), dtype=np.int64), _CHAIN)
    return _layered_prox(ties, signal.reshape(-1, 1), np.ones((len(signal), 1))).ravel()


def tree_prox(
    A: ArrayLike,
    lam: Any,
    levels: Sequence[ArrayLike],
    *,
    size_power: float = -0.5,
    leaves: bool = True,
) -> _Array:
    """The prox of `tree_glasso`'s penalty, in O(p^2) a level. The diagonal is left as it is.

    Parameters
    ----------
    A : symmetric array_like of shape (p, p)
    lam, levels, size_power, leaves
        As in `tree_glasso`.

    Returns
    -------
    ndarray of shape (p, p)
    """
    matrix = _floats(A, "A")
    square = matrix.ndim == 2 and matrix.size and matrix.shape[0] == matrix.shape[1]
    _require(square, f"A has shape {matrix.shape}; pass a square matrix")
    matrix = _symmetric(matrix, "A", np.abs(matrix).max())
    spec, _ = _tree(lam, levels, size_power, leaves, len(matrix))
    layout = _layout(spec.order, np.array([len(matrix)]))
    g = _packed([matrix], layout)
    x = _restrict_tree(spec, layout).prox(g, np.ones(g.shape))[0]
    matrix[layout.rows, layout.cols] = matrix[layout.cols, layout.rows] = x
    return matrix


# ==== 9. Reading a graph ==========================================================================


@dataclass(frozen=True, eq=False)
class Symmetries:
    """What the two sides of a graph share. Every index is a left column.

    Attributes
    ----------
    edges : ndarray of shape (m, 2)
        Edges that are present on both sides.
    off_diagonal : ndarray of shape (m, 2)
        Those of them that also have equal values.
    diagonal : ndarray of shape (m,)
        Regions with equal diagonal entries.
    """

    edges: _Array
    off_diagonal: _Array
    diagonal: _Array


class _Graphs(NamedTuple):
    """Validated precision matrices; the fields are the arguments of `_assemble`."""

    entries: _Entries
    p: int
    graphs: int
    stacked: bool
    sparse: bool


def _sparse_entries(matrix: Any, name: str) -> tuple[_Array, _Array, _Array]:
    matrix = matrix.tocsr(copy=True)
    matrix.data = _floats(matrix.data, name)
    matrix.sum_duplicates()
    matrix.eliminate_zeros()
    symmetric = abs(matrix - matrix.T).max() <= 1e-3 * abs(matrix).max()
    _require(symmetric, f"{name} is not symmetric; pass both triangles of a precision matrix")
    coo = matrix.tocoo()
    upper = coo.row <= coo.col
    return coo.row[upper].astype(np.int64), coo.col[upper].astype(np.int64), coo.data[upper]


def _graphs(precision: Any, name: str = "precision") -> _Graphs:
    """Read a `Fit`, or one matrix or K, dense or sparse."""
    precision = precision.precision if isinstance(precision, Fit) else precision
    stacked = isinstance(precision, list | tuple)
    matrices = list(precision) if stacked else [precision]
    sparse = bool(matrices) and all(hasattr(matrix, "tocsr") for matrix in matrices)
    if not sparse:
        matrices, stacked = _tables(precision, name)
    p = matrices[0].shape[0]
    parts = []
    for k, matrix in enumerate(matrices):
        _require(matrix.shape == (p, p), f"{name} has shape {matrix.shape}; it must be ({p}, {p})")
        if sparse:
            rows, cols, values = _sparse_entries(matrix, name)
        else:
            matrix = _symmetric(matrix, name, np.abs(matrix).max())
            rows, cols = np.nonzero(np.triu(matrix))
            values = matrix[rows, cols]
        parts.append((np.full(len(rows), k), rows, cols, values))
    return _Graphs(_concatenate(parts), p, len(matrices), stacked, sparse)


def _links(entries: _Entries) -> _Entries:
    return _subset(entries, entries.rows != entries.cols)


def _partial(precision: Any) -> _Graphs:
    found = _graphs(precision)
    graph, rows, cols, values = found.entries
    on = rows == cols
    diagonal = np.zeros((found.graphs, found.p))
    diagonal[graph[on], rows[on]] = values[on]
    _require(
        (diagonal > 0).all(),
        f"precision: diagonal entry {_where(diagonal <= 0)[1]} is not positive; "
        "pass a positive definite matrix, such as fit.precision",
    )
    root = np.sqrt(diagonal)
    values = np.where(on, 1.0, -values / (root[graph, rows] * root[graph, cols]))
    return found._replace(entries=found.entries._replace(values=values))


def _per_column(value: Any, name: str, p: int) -> list:
    listed = np.iterable(value) and not isinstance(value, str)
    items = list(value.tolist() if hasattr(value, "tolist") else value) if listed else []
    _require(len(items) == p, f"{name} has {len(items)} items; give {p}, one per variable")
    return items


def partial_correlation(precision: Any) -> Any:
    """The partial correlations ``-T_ij / sqrt(T_ii T_jj)``, with a unit diagonal.

    Parameters
    ----------
    precision : array_like, sparse array, a list of either, or Fit
        One precision matrix or K.

    Returns
    -------
    ndarray, csr_array or list of csr_array
        In the form of `precision`.
    """
    return _assemble(*_partial(precision))


def edges(precision: Any, names: Iterable | None = None) -> list:
    """List a graph's edges, strongest first.

    Parameters
    ----------
    precision
        As in `partial_correlation`.
    names : sequence of length p, optional
        What to call the variables. Default: their indices.

    Returns
    -------
    list of (i, j, partial correlation)
        For K graphs, a list of K such lists.
    """
    found = _partial(precision)
    labels = _per_column(range(found.p) if names is None else names, "names", found.p)
    links = _links(found.entries)
    strongest = _subset(links, np.argsort(-np.abs(links.values), kind="stable"))
    lists: list[list] = [[] for _ in range(found.graphs)]
    for k, i, j, value in zip(*(part.tolist() for part in strongest), strict=True):
        lists[k].append((labels[i], labels[j], value))
    return lists if found.stacked else lists[0]


def _mirrored(found: _Graphs, sides: _Array) -> tuple[_Entries, _Array]:
    """The left side's entries that are nonzero on the right too, and which are equal there."""
    side, position = _places(sides, found.p)
    entries = found.entries
    halves, keys = [], []
    for which in 0, 1:
        half = _subset(entries, (side[entries.rows] == which) & (side[entries.cols] == which))
        halves.append(half)
        keys.append(_flat(_relabel(half, position), found.p))
    _, left, right = np.intersect1d(keys[0], keys[1], assume_unique=True, return_indices=True)
    both = _subset(halves[0], left)
    return both, np.isclose(both.values, halves[1].values[right], rtol=1e-12, atol=0)


def symmetries(precision: Any, pairs: ArrayLike | None = None) -> Any:
    """Find the edges and values that a graph's left and right sides share.

    Parameters
    ----------
    precision
        As in `partial_correlation`.
    pairs : array_like of shape (q, 2), optional
        As in `symmetric_glasso`.

    Returns
    -------
    Symmetries
        For K graphs, a list of K.
    """
    found = _graphs(precision)
    both, equal = _mirrored(found, _pairs(pairs, found.p))
    ends = np.column_stack([both.rows, both.cols])
    records = []
    for k in range(found.graphs):
        link = (both.graph == k) & (both.rows != both.cols)
        own = (both.graph == k) & (both.rows == both.cols)
        records.append(Symmetries(ends[link], ends[link & equal], both.rows[own & equal]))
    return records if found.stacked else records[0]


def _confusion(estimate: _Array, truth: _Array, possible: int) -> dict[str, float]:
    """Rates for two sets of indices. With nothing to count, a rate has no errors to show."""
    hits = len(np.intersect1d(estimate, truth, assume_unique=True))
    extra, missed = len(estimate) - hits, len(truth) - hits
    fpr = extra / max(possible - len(truth), 1)
    return {
        "tpr": hits / len(truth) if len(truth) else 1.0,
        "fpr": fpr,
        "tnr": 1 - fpr,
        "fdr": extra / max(len(estimate), 1),
        "ppv": hits / len(estimate) if len(estimate) else float(not missed),
        "f1": 2 * hits / (2 * hits + extra + missed) if hits else float(not extra + missed),
        "shd": extra + missed,
        "sparsity": 1 - len(estimate) / max(possible, 1),
    }


def recovery(estimate: Any, truth: Any, *, pairs: ArrayLike | None = None) -> dict[str, float]:
    """Score an estimated graph against the true one. K graphs are pooled.

    Parameters
    ----------
    estimate, truth
        As `precision` in `partial_correlation`.
    pairs : array_like of shape (q, 2), optional
        Also score the nonzero entries, diagonal included, that are equal on the two sides.

    Returns
    -------
    dict
        Over edges: ``tpr``, ``fpr``, ``tnr``, ``fdr``, ``ppv``, ``f1``, ``shd`` (edges to add or
        delete) and ``sparsity`` (the share absent from the estimate). Over all entries:
        ``frobenius``. With `pairs`: ``sym_tpr``, ``sym_tnr`` and ``sym_ppv``.
    """
    ours, true = both = _graphs(estimate, "estimate"), _graphs(truth, "truth")
    graphs, p = ours.graphs, ours.p
    _require(
        (graphs, p) == (true.graphs, true.p),
        f"estimate has {graphs} graph(s) of {p} variables but truth has {true.graphs} of {true.p}; "
        "pass the same shape",
    )
    found, wanted = (_flat(_links(one.entries), p) for one in both)
    scores = _confusion(found, wanted, graphs * p * (p - 1) // 2)
    signed = _concatenate([ours.entries, true.entries._replace(values=-true.entries.values)])
    error = _sum_repeats(signed, p)
    scores["frobenius"] = math.sqrt((error.values**2 * (1 + (error.rows != error.cols))).sum())
    if pairs is not None:
        sides = _pairs(pairs, p)
        found, wanted = (_flat(_subset(*_mirrored(one, sides)), p) for one in both)
        rates = _confusion(found, wanted, graphs * math.comb(sides.shape[1] + 1, 2))
        scores |= {f"sym_{name}": rates[name] for name in ("tpr", "tnr", "ppv")}
    return scores


def _draw(ax: Any, matrix: _Array, names: list | None, groups: list | None, limit: float) -> Any:
    p = len(matrix)
    image = ax.imshow(
        np.ma.masked_equal(matrix, 0), "coolwarm", vmin=-limit, vmax=limit, interpolation="nearest"
    )
    if names is not None:
        shown = range(0, p, 1 + p // 100)  # more would overlap
        style = {"labels": [str(names[i]) for i in shown], "fontsize": min(9, 280 / len(shown))}
        ax.set_xticks(shown, rotation=90, **style)
        ax.set_yticks(shown, **style)
    for i in range(1, p):
        if groups is not None and groups[i] != groups[i - 1]:
            ax.axhline(i - 0.5, color="0.2", linewidth=0.8)
            ax.axvline(i - 0.5, color="0.2", linewidth=0.8)
    return image


def plot(
    precision: Any, *, names: Iterable | None = None, groups: Iterable | None = None, ax: Any = None
) -> Any:
    """Draw partial correlations, one panel a graph. Zeros and the diagonal are left blank.

    Parameters
    ----------
    precision
        As in `partial_correlation`.
    names : sequence of length p, optional
        Tick labels.
    groups : sequence of length p, optional
        A label for each variable. Each group is drawn together, with lines between groups.
    ax : matplotlib Axes, or one for each graph, optional
        Default: a new figure.

    Returns
    -------
    Axes
        For K graphs, an array of K.
    """
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError(
            "plot needs matplotlib; install it with: pip install matplotlib"
        ) from error
    entries, p, graphs, stacked, _ = _partial(precision)
    _check_memory(80 * graphs * p * p, f"precision: a picture of {p} variables", "plot one block")
    order = np.arange(p)
    labels = None if names is None else _per_column(names, "names", p)
    if groups is not None:
        groups = _per_column(groups, "groups", p)
        order = np.argsort(_codes(groups, dict.fromkeys(groups)), kind="stable")
        groups = [groups[i] for i in order]
        labels = [labels[i] if labels else i for i in order]
    matrices = _assemble(_relabel(_links(entries), np.argsort(order)), p, graphs, True, False)
    if ax is None:
        rows, cols = math.ceil(graphs / 4), min(graphs, 4)
        figure = pyplot.figure(figsize=(5 * cols + 1, 5 * rows), layout="constrained")
        ax = [figure.add_subplot(rows, cols, k + 1) for k in range(graphs)]
    axes = np.ravel(ax)
    _require(len(axes) == graphs, f"ax has {len(axes)} axes; give {graphs}, one per graph")
    limit = float(np.abs(matrices).max()) or 1.0
    for k, (panel, matrix) in enumerate(zip(axes, matrices, strict=True)):
        image = _draw(panel, matrix, labels, groups, limit)
        if stacked:
            panel.set_title(f"graph {k}")
    axes[0].figure.colorbar(image, ax=list(axes), label="partial correlation", shrink=0.8)
    return axes if stacked else axes[0]


# ==== 10. Detrending ==============================================================================


@_kernel
def _score_filter(x: _Array, parameters: _Array, residuals: _Array, gradient: _Array) -> float:
    """Run the Student-t score-driven filter (Harvey and Luati, 2014).

    With v = x - level and u = v / (1 + v^2 / spread), the next level is mean + phi (level - mean)
    + kappa u. Here spread = nu sigma^2. Returns sum log(1 + v^2 / spread), and fills in its
    gradient by carrying the level's derivatives through the recursion.
    """
    mean, phi, kappa, spread = parameters[0], parameters[1], parameters[2], parameters[3]
    level = mean
    by_mean, by_phi, by_kappa, by_spread = 1.0, 0.0, 0.0, 0.0
    total = 0.0
    for t in range(len(x)):
        v = x[t] - level
        residuals[t] = v
        ratio = v * v / spread
        u = v / (1.0 + ratio)
        total += math.log1p(ratio)
        slope = -2.0 * u / spread
        gradient[0] += slope * by_mean
        gradient[1] += slope * by_phi
        gradient[2] += slope * by_kappa
        gradient[3] += slope * by_spread - u * v / (spread * spread)
        carry = phi - kappa * (1.0 - ratio) / (1.0 + ratio) ** 2
        by_mean = carry * by_mean + 1.0 - phi
        by_phi = carry * by_phi + level - mean
        by_kappa = carry * by_kappa + u
        by_spread = carry * by_spread + kappa * u * ratio / (spread * (1.0 + ratio))
        level = mean + phi * (level - mean) + kappa * u
    return total


def _score_loss(point: _Array, x: _Array, residuals: _Array) -> tuple[float, _Array]:
    """The mean negative log likelihood and its gradient.

    `point` is (mean, phi, kappa - phi, log sigma, 1 / nu). Keeping the third within (-1, 1) keeps
    the filter stable; beyond that it turns chaotic, and can be tuned to fit pure noise.
    """
    from scipy.special import digamma

    nu = 1 / point[4]
    spread = nu * math.exp(2 * point[3])
    gradient = np.zeros(5)
    parameters = np.array([point[0], point[1], point[1] + point[2], spread])
    tails = _score_filter(x, parameters, residuals, gradient) / len(x)
    gradient *= (nu + 1) / (2 * len(x))
    if not np.abs(gradient).max() < 1e100:  # a chaotic filter; the line search will back off
        return 1e3, np.zeros(5)
    gradient[1] += gradient[2]
    by_log_spread = gradient[3] * spread + 0.5
    by_nu = (tails + digamma(nu / 2) - digamma((nu + 1) / 2)) / 2 + by_log_spread / nu
    gradient[3:] = 2 * by_log_spread, -nu * nu * by_nu
    constant = math.lgamma(nu / 2) - math.lgamma((nu + 1) / 2) + math.log(spread) / 2
    return (nu + 1) / 2 * tails + constant, gradient


def _score_residuals(series: _Array) -> _Array:
    from scipy.optimize import minimize

    centred = series - np.median(series)
    unit = np.median(np.abs(centred)) / 0.6745 or centred.std()  # outliers must not set the scale
    x = centred / unit
    residuals = np.empty(len(x))
    noise = math.log(max(np.median(np.abs(np.diff(x))), 1e-3))
    bounds = [(None, None), (-0.9999, 0.9999), (-0.98, 0.98), (-12, 12), (1e-3, 1)]
    fits = [  # the likelihood can have a mode for a quick signal and another for a slow one
        minimize(_score_loss, start, (x, residuals), "L-BFGS-B", jac=True, bounds=bounds)
        for start in (
            [0, 0.5, 0, noise, 0.1],
            [0, 0.95, -0.75, noise, 0.2],
            [0, 0.95, 0, noise, 0.1],
        )
    ]
    _score_loss(min(fits, key=lambda fit: fit.fun).x, x, residuals)
    return unit * residuals


def _var_residuals(table: _Array) -> _Array:
    past, present = table[:-1] - table[:-1].mean(axis=0), table[1:] - table[1:].mean(axis=0)
    past /= table.std(axis=0)  # so that no column's units can make it look negligible
    return present - past @ np.linalg.lstsq(past, present, rcond=None)[0]


def _henderson_residuals(table: _Array, h: int) -> _Array:
    squares = np.arange(-h, h + 1.0) ** 2
    kernel = ((h + 1) ** 2 - squares) * ((h + 2) ** 2 - squares) * ((h + 3) ** 2 - squares)
    weights = kernel * (3 * (h + 2) ** 2 - 16 - 11 * squares)  # a local cubic under that kernel
    windows = np.lib.stride_tricks.sliding_window_view(table, len(weights), axis=0)
    return table[h:-h] - np.einsum("tpj,j->tp", windows, weights / weights.sum())


def detrend(X: Any, method: str = "var", *, half_width: int = 6) -> Any:
    """Remove the temporal dependence from time series, in whatever units they have.

    Parameters
    ----------
    X : array_like of shape (n, p), or a list or 3-D array of such tables
        Time points by variables.
    method : {"var", "score", "henderson"}
        A VAR(1) with an intercept; a Student-t score-driven filter for each column, fitted by
        maximum likelihood; or the Henderson moving average.
    half_width : int
        The Henderson filter has ``2 * half_width + 1`` terms.

    Returns
    -------
    ndarray, or a list or stack of them
        Residuals, with n - 1, n or ``n - 2 * half_width`` rows respectively.
    """
    tables, stacked = _samples(X)
    h = _integer(half_width, "half_width", 2)  # a cubic passes through any three points
    methods: dict[str, tuple[int, Callable]] = {
        "var": (tables[0].shape[1] + 3, _var_residuals),
        "score": (20, lambda table: np.column_stack([_score_residuals(x) for x in table.T])),
        "henderson": (2 * h + 1, lambda table: _henderson_residuals(table, h)),
    }
    least, residuals = methods[_choice(method, "method", methods)]
    shortest = min(map(len, tables))
    _require(
        shortest >= least,
        f"X is too short: it has {shortest} rows and method={method!r} needs {least} here; "
        "use a longer series or another method",
    )
    results = [residuals(table) for table in tables]
    if not stacked:
        return results[0]
    return np.array(results) if isinstance(X, np.ndarray) else results


# ==== 11. Model selection =========================================================================

_GRID_POINTS = 20
_RUN = 5  # grid points that share warm starts; fixed, so no result depends on an executor


@dataclass(frozen=True, eq=False, repr=False)
class Selection:
    """The result of a search over penalties.

    Attributes
    ----------
    fit : Fit
        The penalised fit with the best score.
    grid : list
        The penalties tried: numbers, or tuples for an estimator that has two.
    scores : ndarray
        One for each item of `grid`. Lower is better, and inf marks a model that does not exist.
    """

    fit: Fit
    grid: list
    scores: _Array

    def __repr__(self) -> str:
        return f"Selection(lams={self.fit.lams}, best of {len(self.grid)})"


def _pattern_prox(colour: _Array, free: _Array, g: _Array, h: _Array) -> _Array:
    """Project onto the matrices that are zero outside `free` and constant within each colour."""
    x = np.zeros(g.shape)
    x.put(free, (np.bincount(colour, g.take(free)) / np.bincount(colour, h.take(free)))[colour])
    return x


def _pattern_value(prox: Callable, x: _Array) -> float:
    return 0.0 if np.allclose(prox(x, np.ones(x.shape)), x, rtol=1e-12, atol=0) else math.inf


def _restrict_pattern(
    flat: _Array, colours: _Array, graphs: int, p: int, layout: _Layout
) -> _Penalty:
    """The constraint of a refit: `flat` lists the nonzero entries, and ties share a colour."""
    wanted = (np.arange(graphs)[:, None] * p * p + layout.rows * p + layout.cols).ravel()
    slot = np.searchsorted(flat, wanted).clip(max=len(flat) - 1)
    allowed = flat[slot] == wanted
    free = np.flatnonzero(allowed)
    kept, colour = np.unique(colours[slot[free]], return_inverse=True)
    if graphs == 1 and len(kept) == len(free):  # only zeros, which `cd` can handle
        untied = np.empty(0), np.empty((1, 0), dtype=np.int64)
        return _entrywise_penalty(_Ties(np.where(allowed, 0.0, np.inf), *untied, _CHAIN), layout)
    prox = partial(_pattern_prox, colour, free)
    return _Penalty(partial(_pattern_value, prox), prox)


def _matching(S: Any, fit: Any) -> tuple[_Source, _Graphs]:
    """Validated covariances, and the graphs of a fit that has their shape."""
    _require(isinstance(fit, Fit), "fit is not a Fit; pass an estimator's whole result")
    S, _ = _covariances(S)
    found = _graphs(fit)
    _require(
        (_graph_count(S), S.shape[-1]) == (found.graphs, found.p),
        f"S has {_graph_count(S)} graph(s) of {S.shape[-1]} variables but fit has {found.graphs} "
        f"of {found.p}; pass a covariance of the same shape as the fit's",
    )
    return S, found


def _refit(S: _Source, fit: Fit, found: _Graphs, options: _Options) -> Fit:
    flat = _flat(found.entries, found.p)
    colours = np.arange(len(flat))
    if fit.ties is not None:
        ties = fit.ties[np.isin(fit.ties, flat).all(axis=1)]
        _join(colours, np.searchsorted(flat, ties[:, 0]), np.searchsorted(flat, ties[:, 1]))
    model = _Model(
        S=S,
        stacked=found.stacked,
        lams=(),
        weights=_positives(fit.weights, "fit.weights", found.graphs, "per graph"),
        rank=np.arange(found.p),
        restrict=partial(_restrict_pattern, flat, colours, found.graphs, found.p),
        screen=lambda *_: (fit.blocks, fit.blocks),
    )
    try:
        return _fit(model, options._replace(init=fit))
    except _NoSolution:
        raise _NoSolution(
            f"the refit does not exist: S is singular on this graph, which has too many edges "
            f"(df={fit.df}) for the number of samples; use a larger penalty, or refit=False"
        ) from None


def refit(
    S: Any,
    fit: Fit,
    *,
    tol: float = 1e-9,
    max_iter: int | None = None,
    executor: Executor | None = None,
) -> Any:
    """The maximum likelihood precision under a fit's zeros and ties (the RCON estimate).

    Parameters
    ----------
    S : array_like or LazyCovariance
    fit : Fit
        It also supplies the graphs' weights.
    tol, max_iter, executor
        As for the estimators.

    Returns
    -------
    ndarray, csr_array or list of csr_array
        Sparse if `S` is lazy.

    Raises
    ------
    ValueError
        If the graph has too many edges for the estimate to exist.
    """
    S, found = _matching(S, fit)
    return _refit(S, fit, found, _Options(tol, max_iter, executor=executor)).precision


def _deviance(S: _Source, fit: Fit, n: _Array) -> float:
    """sum_k n_k (tr S_k T_k - log det T_k), block by block."""
    total = 0.0
    for batch in _batches(fit.blocks, fit.blocks, fit.blocks, len(n)):
        layout = _layout(*batch)
        theta = _packed(_matrices(fit.precision), layout)
        total += _dot(_entries(S, layout.rows, layout.cols) * n[:, None], theta, layout.repeats)
        total -= _logdet(layout, theta, n[:, None])[0]
    return total


def _sample_sizes(n: Any, graphs: int) -> _Array:
    sizes = _floats(n, "n")
    sizes = _positives(sizes if sizes.ndim else np.full(graphs, sizes), "n", graphs, "per graph")
    _require((sizes >= 1).all(), "n is below 1; pass the number of samples")
    return sizes


def ebic(S: Any, fit: Fit, n: ArrayLike, *, gamma: float = 0.5, refit: bool = True) -> float:
    """The extended BIC: ``n (tr S T - log det T) + df (log n + 4 gamma log p)``.

    Parameters
    ----------
    S : array_like or LazyCovariance
    fit : Fit
    n : float, or one for each graph
        The number of samples. K graphs add up their first terms, and ``log n`` takes the mean n.
    gamma : float
        0 gives the ordinary BIC.
    refit : bool
        Take T from `refit`, and not from the penalised fit.

    Returns
    -------
    float
    """
    S, found = _matching(S, fit)
    sizes = _sample_sizes(n, found.graphs)
    price = math.log(sizes.mean()) + 4 * _number(gamma, "gamma") * math.log(found.p)
    scored = _refit(S, fit, found, _Options(tol=1e-9)) if _flag(refit, "refit") else fit
    return _deviance(S, scored, sizes) + fit.df * price


def _required_arguments(estimator: Any) -> set[str]:
    """The names of the arguments that an estimator needs after S."""
    _require(callable(estimator), f"estimator is {estimator!r}; pass a function, like ggl.glasso")
    _, *parameters = inspect.signature(estimator).parameters.values()
    return {
        x.name for x in parameters if x.kind == x.POSITIONAL_OR_KEYWORD and x.default is x.empty
    }


def _penalty_count(estimator: Any, kwargs: dict[str, Any]) -> int:
    """How many of the estimator's arguments are left for a grid item to fill."""
    missing = _required_arguments(estimator).difference(kwargs)
    for name in missing & {"levels", "regions"}:
        raise ValueError(f"the estimator needs {name}; pass it by keyword, as {name}=...")
    return len(missing)


def _check_arguments(estimator: Any, given: int, kwargs: dict[str, Any]) -> None:
    missing = _required_arguments(estimator).difference(kwargs)
    _require(
        given >= len(missing),
        f"the estimator needs {', '.join(sorted(missing))}; pass those that are missing",
    )


def _grid(grid: Any, count: int) -> tuple[list, list[tuple]]:
    """A grid's items, and each as a tuple of `count` arguments."""
    items = list(grid) if np.iterable(grid) and not isinstance(grid, str) else []
    _require(items, f"grid is {grid!r}; pass a list with at least one penalty")
    arguments = []
    for item in items:
        wrapped = isinstance(item, tuple) and (len(item) == 1 or count == 0)
        unpack = np.iterable(item) if count > 1 else wrapped  # one lam may itself be a sequence
        arguments.append(tuple(item) if unpack else (item,))
        _require(
            count in (0, len(arguments[-1])),  # 0: a wrapper that takes *args
            f"grid has the item {item!r}, but the estimator takes {count} penalties; use tuples",
        )
    return items, arguments


def _walk(estimator: Callable, S: Any, score: Callable | None, grid: list, kwargs: dict) -> list:
    """Warm-started fits. With `score`, (score, fit) pairs instead, keeping only the best fit."""
    results: list = []
    for lams in grid:
        try:
            fit = estimator(S, *lams, **kwargs)
            kwargs = kwargs | {"init": fit}
            results.append((score(fit), fit) if score else fit)
        except _NoSolution:
            if score is None:
                raise
            results.append((math.inf, None))
    if score is None:
        return results
    best = _best(results)
    return [(s, fit if i == best else None) for i, (s, fit) in enumerate(results)]


def _best(scored: list[tuple]) -> int:
    return int(np.argmin([score for score, _ in scored]))


def _quiet(kwargs: dict) -> dict:
    """A search reports its own progress, and not that of each fit."""
    return {name: value for name, value in kwargs.items() if name != "verbose"}


def _spread(task: Callable, shares: list, kwargs: dict, unit: str) -> Iterator:
    """task(share, kwargs) for each share, on the executor in `kwargs` if it has one."""
    inner = _quiet(kwargs)
    executor = inner.pop("executor", None) if len(shares) > 1 else None  # else it gets the blocks
    tasks = (partial(task, share, inner) for share in shares)
    for done, result in enumerate(_run_all(tasks, executor), 1):
        _report(kwargs.get("verbose", False), f"{unit}: {done} of {len(shares)} done")
        yield result


def _walk_runs(estimator: Callable, S: Any, score: Any, kwargs: dict, grid: list) -> list:
    runs = [grid[part] for part in _slices(len(grid), _RUN)]
    task = partial(_walk, estimator, S, score)
    return list(itertools.chain(*_spread(task, runs, kwargs, "runs of grid points")))


def path(estimator: Callable[..., Fit], S: Any, grid: Iterable, **kwargs: Any) -> list[Fit]:
    """Fit each penalty of a grid, starting from the fit before it.

    Parameters
    ----------
    estimator : callable
    S : array_like or LazyCovariance
    grid : iterable
        Penalties, or tuples of them. Large to small is the fastest order.
    **kwargs
        For the estimator. An `executor` is given runs of five grid points.

    Returns
    -------
    list of Fit
    """
    return _walk_runs(estimator, S, None, kwargs, _grid(grid, _penalty_count(estimator, kwargs))[1])


def _edge_count(fit: Fit) -> float:
    """The mean number of edges in a fit's graphs."""
    matrices = _matrices(fit.precision)
    nonzeros = sum(int((matrix != 0).sum()) for matrix in matrices)
    return (nonzeros / len(matrices) - len(fit.blocks)) / 2


def _largest_covariance(S: Any) -> float:
    """The largest magnitude off the diagonal, or 1 if all are zero."""
    S, _ = _covariances(S)
    index = np.arange(S.shape[-1])
    largest = 0.0
    for band, part in _tiles(len(index)):
        for tile in _tile(S, index[band], index[part]):
            largest = max(largest, np.abs(np.tril(tile, -1) if band == part else tile).max())
    return float(largest) or 1.0


def _closest_fit(
    estimator: Callable, S: Any, n_edges: float, others: tuple, kwargs: dict
) -> tuple[float, Fit]:
    """Search the first penalty for `n_edges`; for 0, for the least one that empties the graph."""
    lam = start = _largest_covariance(S) * (1 + 1e-9)
    factor = 1.02
    ends: dict[bool, tuple[float, float, Fit]] = {}  # the closest fits with too many and too few
    while 1e-6 < lam / start < 1e12:
        fit = estimator(S, lam, *others, **kwargs)
        kwargs = kwargs | {"init": fit}
        excess = _edge_count(fit) - n_edges
        ends[excess > 0] = lam, excess, fit
        if n_edges and abs(excess) * len(_matrices(fit.precision)) <= 0.5:
            break
        if len(ends) == 1:
            lam *= factor if excess > 0 else 1 / factor
            factor = min(factor * factor, 1.5)
            continue
        (low, surplus, _), (high, deficit, _) = ends[True], ends[False]
        if high / low < (1 + 1e-6 if n_edges else 1.021):
            break
        share = min(max(surplus / (surplus - deficit), 0.2), 0.8) if n_edges else 0.5
        lam = low * (high / low) ** share
    lam, _, fit = min(ends.values(), key=lambda end: abs(end[1]))
    return lam, fit


def fit_edges(
    estimator: Callable[..., Fit], S: Any, n_edges: float, *other_lams: Any, **kwargs: Any
) -> Fit:
    """The fit whose first penalty gives a wanted number of edges.

    Edges can enter several at a time, so this returns the closest count, and warns if that is
    not close.

    Parameters
    ----------
    estimator : callable
    S : array_like or LazyCovariance
    n_edges : float
        For K graphs, the mean per graph.
    *other_lams, **kwargs
        The estimator's remaining arguments.

    Returns
    -------
    Fit
    """
    _check_arguments(estimator, 1 + len(other_lams), kwargs)
    wanted = _number(n_edges, "n_edges")
    possible = math.comb(_covariances(S)[0].shape[-1], 2)
    _require(wanted <= possible, f"n_edges is {wanted:g}; ask for at most {possible}")
    _, fit = _closest_fit(estimator, S, wanted, other_lams, kwargs)
    if abs(_edge_count(fit) - wanted) > 2 + 0.02 * wanted:
        _warn(f"no penalty gives n_edges={wanted:g}; the closest gives {_edge_count(fit):g}")
    return fit


def _default_grid(estimator: Callable, S: Any, count: int, kwargs: dict) -> list:
    """Values of the first penalty, down from the one that empties the graph, with lam2 = 0."""
    own = count in (1, 2) and getattr(estimator, "func", estimator) is not structural_glasso
    _require(own, "grid is needed: this estimator has no lam to derive one for")
    rest = (0.0,) * (count - 1)
    top, _ = _closest_fit(estimator, S, 0, rest, _quiet(kwargs))
    lams = np.geomspace(top, top / 100, _GRID_POINTS).tolist()
    return [(lam, *rest) for lam in lams] if rest else lams


def _search(estimator: Callable, S: Any, grid: Any, kwargs: dict, evaluate: Callable) -> Selection:
    """Score a grid with `evaluate`. By default, search lam1 first and then lam2."""
    count = _penalty_count(estimator, kwargs)
    first_stage = _default_grid(estimator, S, count, kwargs) if grid is None else grid
    items, arguments = _grid(first_stage, count)
    scored = evaluate(arguments)
    lam1s = [lams[0] for lams in arguments]
    if grid is None and count == 2:
        lam2s = np.geomspace(lam1s[0] / 1000, lam1s[0], _GRID_POINTS).tolist()
        second_stage = [(lam1s[_best(scored)], lam2) for lam2 in lam2s]
        scored += evaluate(second_stage)
        items, arguments = items + second_stage, arguments + second_stage
    (score, fit), lams = scored[_best(scored)], arguments[_best(scored)]
    _require(score < math.inf, "no model in grid exists; use larger penalties, or refit=False")
    if all(np.isscalar(lam) for lam in lam1s) and 0 < lams[0] == min(lam1s) < max(lam1s):
        _warn(f"the best penalty, {lams[0]:.3g}, is at the grid's dense end; try smaller ones")
    scores = np.array([score for score, _ in scored])
    return Selection(fit or estimator(S, *lams, **_quiet(kwargs)), items, scores)


def select(
    estimator: Callable[..., Fit],
    S: Any,
    n: ArrayLike,
    *,
    grid: Iterable | None = None,
    gamma: float = 0.5,
    refit: bool = True,
    **kwargs: Any,
) -> Selection:
    """Choose the penalties with the lowest extended BIC.

    Parameters
    ----------
    estimator : callable
    S, n, gamma, refit
        As in `ebic`. A refit that does not exist scores inf.
    grid : iterable, optional
        As in `path`. The default has 20 values, from the one that empties the graph down to a
        hundredth of it; a second penalty then gets 20 values at the best of those.
    **kwargs
        For the estimator.

    Returns
    -------
    Selection
    """
    sizes = _sample_sizes(n, _graph_count(_covariances(S)[0]))
    score = partial(ebic, S, n=sizes, gamma=_number(gamma, "gamma"), refit=_flag(refit, "refit"))
    return _search(estimator, S, grid, kwargs, partial(_walk_runs, estimator, S, score, kwargs))


class _Data(NamedTuple):
    tables: list[_Array]
    stacked: bool
    standardize: bool


def _subsample(data: _Data, rows: list[_Array]) -> _Array:
    parts = [table[keep] for table, keep in zip(data.tables, rows, strict=True)]
    try:
        return covariance(parts if data.stacked else parts[0], standardize=data.standardize)
    except ValueError as error:
        raise ValueError(f"in a fold or subsample of {error}") from None


def _fold_scores(estimator: Callable, data: _Data, grid: list, fold: list, kwargs: dict) -> list:
    """The deviance of one fold's rows, centred and scaled as the other rows were."""
    S = _subsample(data, [~held for held in fold])
    n = np.array([held.sum() for held in fold], dtype=np.float64)
    S_held = np.empty((len(n), *S.shape[-2:]))
    for k, (table, held) in enumerate(zip(data.tables, fold, strict=True)):
        rows = table[held] - table[~held].mean(axis=0)
        rows /= table[~held].std(axis=0) if data.standardize else 1.0
        S_held[k] = _product(rows.T, rows.T) / n[k]
    scored = _walk(estimator, S, lambda fit: _deviance(S_held, fit, n), grid, kwargs)
    return [score for score, _ in scored]


def cross_validate(
    estimator: Callable[..., Fit],
    X: Any,
    *,
    grid: Iterable | None = None,
    folds: int = 5,
    standardize: bool = False,
    **kwargs: Any,
) -> Selection:
    """Choose the penalties that best predict held-out rows.

    Parameters
    ----------
    estimator : callable
    X, standardize
        As in `covariance`.
    grid : iterable, optional
        As in `select`.
    folds : int
        Each is a contiguous stretch of rows, since rows are often a time series.
    **kwargs
        For the estimator. An `executor` is given the folds.

    Returns
    -------
    Selection
        Its scores are ``tr(S T) - log det T`` per held-out row, and its fit uses all rows.
    """
    tables, stacked = _samples(X)
    folds = _integer(folds, "folds", 2)
    shortest = min(map(len, tables))
    _require(
        folds <= shortest and shortest - math.ceil(shortest / folds) >= 2,
        f"folds is {folds} but X has {shortest} rows; use fewer folds, or more rows",
    )
    fold_of_row = [np.sort(np.arange(len(table)) % folds) for table in tables]
    held_out = [[labels == fold for labels in fold_of_row] for fold in range(folds)]

    def evaluate(lams: list[tuple]) -> list[tuple]:
        task = partial(_fold_scores, estimator, _Data(tables, stacked, standardize), lams)
        totals = np.sum(list(_spread(task, held_out, kwargs, "folds")), axis=0)
        return [(total / sum(map(len, tables)), None) for total in totals]

    return _search(estimator, covariance(X, standardize=standardize), grid, kwargs, evaluate)


def _edge_tally(estimator: Callable, data: _Data, lams: tuple, draws: list, kwargs: dict) -> Any:
    """How often each entry is nonzero over these subsamples."""
    return sum(estimator(_subsample(data, rows), *lams, **kwargs).precision != 0 for rows in draws)


def stability(
    estimator: Callable[..., Fit],
    X: Any,
    *lams: Any,
    fraction: float = 0.5,
    repeats: int = 100,
    seed: int = 0,
    standardize: bool = False,
    **kwargs: Any,
) -> _Array:
    """How often each edge is found in random subsamples of the rows.

    Parameters
    ----------
    estimator : callable
    X, standardize
        As in `covariance`.
    *lams, **kwargs
        For the estimator. An `executor` is given the subsamples.
    fraction : float
        The share of each table's rows in a subsample, drawn without replacement.
    repeats : int
        The number of subsamples.
    seed : int

    Returns
    -------
    ndarray
        Frequencies, shaped like the precision, with a zero diagonal.
    """
    _check_arguments(estimator, len(lams), kwargs)
    tables, stacked = _samples(X)
    share = _number(fraction, "fraction")
    _require(
        share <= 1 and round(share * min(map(len, tables))) >= 2,
        f"fraction is {share:g}; it must be at most 1, and leave at least 2 rows",
    )
    rng = np.random.default_rng(_integer(seed, "seed", 0))
    draws = [
        [rng.permutation(len(table))[: round(share * len(table))] for table in tables]
        for _ in range(_integer(repeats, "repeats", 1))
    ]
    task = partial(_edge_tally, estimator, _Data(tables, stacked, standardize), lams)
    shares = [draws[part] for part in _slices(len(draws), _RUN)]
    counts: Any = sum(_spread(task, shares, kwargs, "runs of subsamples"))
    return counts * (1 - np.eye(counts.shape[-1])) / len(draws)
