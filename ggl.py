"""Sparse precision matrices with known structure, each certified by its duality gap.

Every estimator minimises ``sum_k w_k (tr(S_k T_k) - log det T_k) + penalty(T)`` and returns a
`Fit`. This file needs only numpy, scipy and numba, and can be copied anywhere under any name.

>>> fit = fused_glasso([[[1, 0.5], [0.5, 1]], [[1, 0.4], [0.4, 1]]], 0.1, 0.05)  # two groups
>>> fit.gap <= 1e-7
True

`fused_glasso`: Yang, Pan, Shen, Wonka and Ye (2012), Fused multiple graphical lasso.
    penalty     lam1 sum_k |T_k|_1 + lam2 sum_k |T_k - T_k+1|_1, off the diagonal
    prox        `_fuse_chain`; for one signal, `flsa`
    solver      `_coordinate_descent`, block coordinate descent
    screening   `_screen_tile`, by its Theorem 2

`symmetric_glasso`: Ranciati, Roverato and Luati (2021), Fused graphical lasso for brain networks
with symmetries.
    penalty     lam1 |T|_1 + lam2 |T_LL - T_RR|_1
    prox        `_fuse_pair`
    solver      `_admm` is the paper's; `_spg` or `_coordinate_descent` is faster
    screening   `_screen_layers`, which keeps paired variables together

`tree_glasso`: Yang, Sun, Ji, Wonka, Davidson and Ye (2015), Structural graphical lasso for learning
mouse brain connectivity.
    penalty     the sum of w |block of T|_F, over all pairs of groups at each level of a tree
    prox        `_find_ridges`; for one matrix, `tree_prox`
    solver      `_newton` is its Algorithm 1; `_coordinate_descent` is faster
    screening   `_screen_tree`, by its Theorem 1

`mixed_scale_glasso`: Pircalabelu, Claeskens and Waldorp (2016), Mixed scale joint graphical lasso.
    penalty     lam1 |T|_1 + lam2 (fused or group term across scales), on `expand_matrix`'s copies
    prox        `_fuse_all_pairs` or `_shrink_group`
    solver      `_admm` is the paper's; `_coordinate_descent` or `_spg` is faster
    screening   `_screen_layers`, which keeps regions together

Part I holds these, with `glasso`, `group_glasso` and `structural_glasso`, and is a library by
itself. An estimator (17) describes its penalty (9 to 12). The driver (16) passes a small problem
whole to a compiled path solver (15). It splits any other into blocks by screening, and gives each
to a solver (13, 14). Part II, "From data to inference", goes from data to a graph or a test, and
says how to remove it. The sections of Part I, which mostly call those above them:

 1 Compiling             7 Covariances                13 Dense solvers
 2 Proximal operators    8 Graphs                     14 Block coordinate descent
 3 Checking arguments    9 Describing a penalty       15 Following a path
 4 Labels               10 Layered penalties          16 The driver
 5 Reading tables       11 The tree penalty           17 Estimators
 6 Threads and memory   12 The caller's own penalty   18 Listing edges
"""

import contextlib
import ctypes
import datetime
import hashlib
import heapq
import inspect
import itertools
import math
import numbers
import os
import re
import sys
import threading
import time
import warnings
from collections import Counter, deque
from collections.abc import Callable, Collection, Hashable, Iterable, Iterator, Mapping, Sequence
from concurrent.futures import CancelledError, Executor, Future, ThreadPoolExecutor
from dataclasses import dataclass, replace
from functools import cache, partial, reduce, singledispatch
from pathlib import Path
from typing import Any, NamedTuple, TypeVar, cast

import numba
import numpy as np
from numba.extending import get_cython_function_address, intrinsic
from numpy.typing import ArrayLike, NDArray
from scipy.linalg import blas, cholesky, cython_blas, eigh, lapack, lstsq, qr, solve, svdvals

__version__ = "0.8.0"
__all__ = [
    "ConvergenceWarning", "Fit", "LazyCovariance",
    "glasso", "fused_glasso", "group_glasso", "symmetric_glasso", "tree_glasso",
    "mixed_scale_glasso", "structural_glasso",
    "soft_threshold", "flsa", "tree_prox", "expand_matrix", "reduce_matrix", "screen",
    "partial_correlation", "edges",
]  # fmt: skip

_Array = NDArray[Any]
_numba_config: Any = numba.config


class ConvergenceWarning(UserWarning):
    """A fit stopped before its duality gap reached `tol`."""


@dataclass(frozen=True, eq=False, repr=False)
class Fit:
    """What every estimator returns.

    Attributes
    ----------
    precision : ndarray, csr_array or list of csr_array
        Shaped like `S`, and sparse if `S` was lazy. Exactly symmetric and positive definite,
        with exact zeros, and with fused entries exactly equal.
    objective, gap : float
        The objective at `precision`, and a bound on its excess over the minimum, per variable.
    converged : bool
        Whether `gap` is at most `tol`.
    n_iter : int
        Iterations of the slowest block.
    blocks : ndarray of shape (p,)
        Labels of the diagonal blocks found by screening. No edge joins two blocks.
    df : int
        Nonzero entries of the upper triangle, diagonal included, fused entries counted once.
    lams : tuple
        The penalties.
    expanded : ndarray, csr_array, list of csr_array or None
        Mixed scale only: the expanded matrix, to which an estimator's `objective` and `gap` refer.
    weights : ndarray of shape (K,)
        The weight of each graph's likelihood.
    ties : ndarray of shape (t, 2)
        Pairs of upper-triangle entries that the penalty made equal, as flat indices of
        `precision`.
    names, titles : list or None
        The names of the variables and of the groups, if they had any. Another labelled matrix is
        put in their order.
    summed : ndarray, csr_array, list of csr_array or None
        Mixed scale only: ``E.T @ expanded @ E``, the precision on the scale of the data.
    pairs : ndarray of shape (q, 2) or None
        Symmetric model only: the left and right columns that it paired.
    scales : ndarray of shape (p,) or None
        Mixed scale only: the scale of each column, counted from 0.
    levels : list of list, or None
        Tree model only: each variable's label at each level, coarsest first.
    """

    precision: Any
    objective: float
    gap: float
    converged: bool
    n_iter: int
    blocks: _Array
    df: int
    lams: tuple
    expanded: Any = None
    weights: Any = None
    ties: Any = None
    names: list | None = None
    titles: list | None = None
    summed: Any = None
    pairs: Any = None
    scales: Any = None
    levels: list | None = None

    def __setstate__(self, stored: dict[str, Any]) -> None:
        vars(self).update(_migrate_fit(stored))

    def __repr__(self) -> str:
        estimate = f"p={len(self.blocks)}, df={self.df}, objective={self.objective:.8g}"
        convergence = f"gap={self.gap:.1e}, converged={self.converged}, n_iter={self.n_iter}"
        return f"Fit({estimate}, {convergence})"


# ==== Sizes at which another code path is taken ===================================================
#
# Each is a number of variables, unless it says otherwise, and was chosen by timing. Those of Part I
# change only the speed. Those of Part II trade some accuracy of a search or a check for speed.

# Part I
_ALWAYS_CD_SIZE = 32  # up to this, coordinate descent is the fastest however dense the graph
_WIDE_MARGIN_SIZE = 64  # above, a failed duality gap check costs more than a few extra sweeps
_THREADED_BLOCK_SIZE = 100  # a larger block gets its own thread
_BATCH_SIZE = 128  # smaller blocks are solved together, in subproblems of about this size
_COMPILED_PATH_SIZE = 512  # up to this, section 15 solves a problem whole, without splitting it
_THREADED_BLAS_SIZE = 1000  # below, BLAS's threads gain little, and stall if a core is busy
_DENSE_LOGDET_SIZE = 1500  # above, a log determinant is found by sparse elimination
_LARGE_BLOCK_SIZE = 1500  # above, sweeps use two threads, and the gap needs no dense factorisation
_FLOAT32_SIZE = 4000  # above, single precision saves more than compiling its kernels costs

# Part II
_THREADED_FIT_SIZE = 80  # groups times variables, from which each fit of a search gets a thread
_SPARSE_REFIT_SIZE = 200  # above, a refit may repay the set-up cost of a sparse factorisation
_TIGHT_TOL_SIZE = 200  # up to this, searches and refits use a tighter tolerance, which costs little
_LOWER_BOUND_SIZE = 200  # above, a search's lower bound on the score is too low to end it
_EXACT_REFIT_ENTRIES = 500**2  # entries of S, above which a default search approximates its refits
_FULL_SEARCH_SIZE = 1000  # above, a search cannot afford fits that are far too dense
_FULL_SPECTRUM_SIZE = 1500  # above, the rank of S is estimated from a sample of its columns
_MAX_HESSIAN_SIZE = 1500  # free parameters, above which a refit's Hessian is not factorised
_LAZY_SIZE = 5000  # above, `learn` does not form the covariance
_THREADED_CELLS = range(2**16, 2**22)  # cells of a group, for which groups are cleaned on threads


# ==== 1. Compiling ================================================================================
#
# The inner loops are Numba functions, called kernels here. Each is compiled at its first call and
# cached on disk. Kernels release the GIL and allocate nothing: the caller passes every buffer.

_JIT_OPTIONS: dict[str, Any] = {
    "nogil": True,
    "error_model": "numpy",
    "fastmath": {"reassoc", "contract", "nsz"},  # not "ninf": an infinite penalty is legal
    "_nrt": False,  # no reference counting, as no kernel allocates
    "no_cfunc_wrapper": True,
}
_jit: Callable = numba.njit(**_JIT_OPTIONS)
# For functions that only other kernels call.
_inner_kernel: Callable = cast(Any, numba.njit)(**_JIT_OPTIONS, no_cpython_wrapper=True)


@cache
def _cache_key() -> str:
    """A digest of all that decides the machine code."""
    # Numba numbers its data files and writes them after their index, so a failed or racing write
    # leaves an index that points at other code. With this in their names, no other code has them.
    codegen: Any = numba.core.codegen
    host = codegen.ll.get_host_cpu_name(), codegen.get_host_cpu_features()
    settings = _numba_config.CPU_NAME, _numba_config.CPU_FEATURES, _numba_config.BOUNDSCHECK
    with open(__file__, "rb") as source:
        digest = hashlib.sha256(source.read() + repr((host, settings, numba.__version__)).encode())
    return digest.hexdigest()[:16]


def _cache_access_or_miss(disk: Any, access: Callable, *args: Any) -> Any:
    """Load from or save to a kernel's cache. Any failure is only a miss."""
    try:
        return access(*args)
    except Exception:
        with contextlib.suppress(Exception):
            disk.flush()  # a damaged index would block every later save
        return None


def _kernel(function: Callable, variant: str = "") -> Any:
    """Compile `function` at its first call, for one signature, with a disk cache if possible."""
    function = getattr(function, "py_func", function)  # of an inner kernel that Python calls too
    with contextlib.suppress(Exception):  # in a zip, with no writable folder, or in a later Numba
        # A cache entry is reloaded through the module that wrote it, which must be in sys.modules.
        module = sys.modules[__name__].__name__
        function.__qualname__ = f"{module}.{function.__name__}{variant}.{_cache_key()}"
        cached = _jit(function)
        cached.enable_caching()
        disk = cached._cache
        disk.load_overload = partial(_cache_access_or_miss, disk, disk.load_overload)
        disk.save_overload = partial(_cache_access_or_miss, disk, disk.save_overload)
        return cached
    return _jit(function)


def _in_both_precisions(function: Callable, variant: str = "") -> dict[np.dtype, Any]:
    """A kernel for each floating-point type that coordinate descent may use."""
    return {np.dtype(kind): _kernel(function, f"{variant}_{kind}") for kind in ("f4", "f8")}


@intrinsic
def _mark_optsize(typing_context: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        with contextlib.suppress(ValueError):
            builder.function.attributes.add("optsize")
        return context.get_dummy_value()

    return numba.none(), generate


# Calling this keeps LLVM from vectorising a kernel whose loops run over a few layers. That would
# gain nothing, and would double the time that a first call spends compiling.
_disable_vectorisation: Any = (lambda: None) if _numba_config.DISABLE_JIT else _mark_optsize
_unsigned: Any = int if _numba_config.DISABLE_JIT else numba.uint64  # skips the negative-index test


# SciPy's LAPACK may take 32-bit or 64-bit integers. In little-endian order, 64 bits serve for both.
_LAPACK_INTEGER = np.int64 if sys.byteorder == "little" else np.intc


def _lapack_for_kernels(name: str, arguments: int) -> Any:
    """A routine of SciPy's LAPACK, which takes addresses. A kernel knows only its name, as an
    address among its globals would keep it out of the cache."""
    address = get_cython_function_address("scipy.linalg.cython_lapack", name)
    if _numba_config.DISABLE_JIT:
        return ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * arguments)(address)
    cast(Any, numba.core.codegen).ll.add_symbol(f"ggl_{name}", address)
    return numba.types.ExternalFunction(f"ggl_{name}", numba.void(*[numba.uintp] * arguments))


def _record_dtype(**kinds: str) -> np.dtype:
    """The type of a record that kernels share, from the names of its fields of each kind."""
    return np.dtype([(name, kind) for kind, names in kinds.items() for name in names.split()])


def _zeroed_records(count: int, dtype: np.dtype, **values: Any) -> Any:
    records = np.zeros(count, dtype)
    for field, value in values.items():
        records[field] = value
    return records.view(np.recarray) if _numba_config.DISABLE_JIT else records  # for `.field`


# ==== 2. Proximal operators =======================================================================
#
# Each minimises  sum(h x^2 / 2 - g x) + penalty(x),  with a linear term g and a diagonal Hessian h.
# The usual prox of v with step t is g = v / t and h = 1 / t. Letting h vary by entry makes the
# solvers invariant to the units of each variable in each graph. The fused lasso prox is a weighted
# form of Condat (2013), A direct algorithm for 1D total variation denoising. A "layer" is one of
# the values that a penalty couples: the same entry in each graph, hemisphere or scale.
#
# These kernels and those of section 14 run millions of times, on unpredictable data. So their
# inner loops choose by `x if c else y`, join conditions by `|` and `&`, and count by adding a
# truth value. Those compile to no branch, where a plain `if` would be mispredicted half the time.

_CHAIN, _ALL_PAIRS, _GROUP, _EQUALITY = range(4)  # the ways to couple an entry across layers

# An `entry` is an array of these, one for each layer. `value` holds any initial guess on input,
# and the prox on output. The fields from `shifted` to `start` are workspace.
_LAYER_DTYPE = _record_dtype(
    float64="linear_term hessian value shifted fused mass", uint32="member start"
)


@_inner_kernel
def _positive_part(value: float) -> float:
    return value if value > 0.0 else 0.0


@_inner_kernel
def _clip(value: float, low: float, high: float) -> float:
    raised = value if value > low else low
    return raised if raised < high else high


@_inner_kernel
def _soft_threshold_scalar(value: float, threshold: float) -> float:
    """sign(value) * max(|value| - threshold, 0)."""
    return _positive_part(value - threshold) - _positive_part(-value - threshold)


@_kernel
def _soft_prox(g: _Array, h: _Array, lam: _Array, x: _Array) -> None:
    """Prox of sum(lam |x|) for each row of x."""
    n_graphs, n_entries = x.shape
    for k in range(n_graphs):
        for e in range(n_entries):
            x[k, e] = _soft_threshold_scalar(g[k, e], lam[e]) / h[k, e]


@_inner_kernel
def _fuse_signed_run(entry: Any, start: int, stop: int, lam1: float, lam2: float) -> None:
    """Solve a run of a chain whose values have one sign: Condat's direct method, with weights."""
    # A segment grows while one value, from `low` to `high`, can serve all of it. It ends at the
    # layer that set the violated bound, and passes a subgradient of +-lam2 to the next segment.
    _disable_vectorisation()
    sign = entry[start].value
    left_dual = -lam2 if start > 0 else 0.0  # the run's neighbours shrink it towards zero
    right_dual = lam2 if stop < len(entry) else 0.0
    while start < stop:
        linear_term = left_dual
        mass = 0.0
        low = -np.inf
        high = ceiling = np.inf
        low_end = high_end = start
        for k in range(start, stop):
            layer = entry[k]
            linear_term += sign * layer.linear_term - lam1
            mass += layer.hessian
            interior = k + 1 < stop
            floor = (linear_term - (lam2 if interior else right_dual)) / mass
            ceiling = (linear_term + (lam2 if interior else -right_dual)) / mass
            if (ceiling < low) | (floor > high):
                break
            low_end = k if floor >= low else low_end
            high_end = k if ceiling <= high else high_end
            low = floor if floor >= low else low
            high = ceiling if ceiling <= high else high

        falls = ceiling < low
        end = 1 + (low_end if falls else high_end)
        for k in range(start, end):
            entry[k].value = sign * _positive_part(low if falls else high)
        left_dual = lam2 if falls else -lam2
        start = end


@_inner_kernel
def _fuse_chain(entry: Any, lam1: float, lam2: float) -> None:
    """Prox of lam1 |x|_1 + lam2 sum |x[k] - x[k + 1]|."""
    # The signs come first, as most layers stay zero. The forward pass finds the rate at which the
    # objective falls as each layer leaves zero, upwards or downwards, given the layers before it.
    _disable_vectorisation()
    rise = fall = 0.0
    for layer in entry:
        layer.shifted = rise = _clip(rise, -lam2, lam2) + layer.linear_term - lam1
        layer.fused = fall = _clip(fall, -lam2, lam2) - layer.linear_term - lam1

    # The backward pass adds the fusion term of the next layer, and solves each run of one sign.
    rise = fall = sign = 0.0
    stop = len(entry)
    for k in range(stop - 1, -1, -1):
        layer = entry[k]
        following = sign
        rises = layer.shifted + rise > 0.0
        falls = layer.fused + fall > 0.0
        rise = lam2 if rises else -lam2
        fall = lam2 if falls else -lam2
        layer.value = sign = 1.0 * rises - falls
        if sign != following:
            if following != 0.0:
                _fuse_signed_run(entry, k + 1, stop, lam1, lam2)
            stop = k + 1
    if sign != 0.0:
        _fuse_signed_run(entry, numba.int64(0), stop, lam1, lam2)


@_inner_kernel
def _sort_layers(entry: Any) -> bool:
    """Sort the layers by value, and equal ones by negative gradient. Returns whether any moved."""
    _disable_vectorisation()
    moved = False
    for a in range(len(entry)):
        member = entry[a].member
        layer = entry[member]
        value = layer.value
        layer.shifted = away = layer.linear_term - layer.hessian * value
        b = a
        while b > 0:
            previous = entry[b - 1].member
            other = entry[previous]
            if not (other.value > value) | ((other.value == value) & (other.shifted > away)):
                break
            entry[b].member = previous
            b -= 1
        entry[b].member = member
        moved |= b < a
    return moved


@_inner_kernel
def _pool_adjacent_violators(entry: Any, lam1: float, lam2: float) -> None:
    """The all-pairs prox with the order fixed by `member`, which is an isotonic regression."""
    _disable_vectorisation()
    size = len(entry)
    depth = 0  # pools are stacked in the scratch fields
    for a in range(size):
        layer = entry[entry[a].member]
        linear_term = layer.linear_term + lam2 * (size - 1 - 2 * a)
        mass = layer.hessian
        start = a
        level = _soft_threshold_scalar(linear_term, lam1) / mass
        while depth > 0 and entry[depth - 1].fused >= level:
            depth -= 1
            below = entry[depth]
            linear_term += below.shifted
            mass += below.mass
            start = below.start
            level = _soft_threshold_scalar(linear_term, lam1 * (a + 1 - start)) / mass

        pool = entry[depth]
        pool.shifted = linear_term
        pool.mass = mass
        pool.start = start
        pool.fused = level
        depth += 1

    for a in range(size - 1, -1, -1):
        pool = entry[depth - 1]
        entry[entry[a].member].value = pool.fused
        depth -= a == pool.start


@_inner_kernel
def _fuse_all_pairs(entry: Any, lam1: float, lam2: float) -> None:
    """Prox of lam1 |x|_1 + lam2 sum over k < l of |x[k] - x[l]|."""
    # With unequal Hessian entries the order of the result is not known in advance. So solve in the
    # guess's order, and sort again. Each round descends, and one that moves nothing is optimal.
    _disable_vectorisation()
    size = len(entry)
    for k in range(size):
        entry[k].member = k
    for turn in range(10 * size):  # only rounding could reach this limit
        if not _sort_layers(entry) and turn > 0:
            return
        _pool_adjacent_violators(entry, lam1, lam2)


@_inner_kernel
def _fuse_pair(ga: float, gb: float, ha: float, hb: float, lam1: float, lam2: float) -> tuple:
    """Prox of lam1 (|a| + |b|) + lam2 |a - b|, in closed form. lam2 may be infinite."""
    common = _soft_threshold_scalar(ga + gb, 2.0 * lam1) / (ha + hb)
    dual = lam2 if ga - ha * common > gb - hb * common else -lam2
    a = _soft_threshold_scalar(ga - dual, lam1) / ha
    b = _soft_threshold_scalar(gb + dual, lam1) / hb
    apart = (a - b) * dual > 0.0
    return a if apart else common, b if apart else common


@_inner_kernel
def _shrink_group(entry: Any, lam1: float, lam2: float) -> None:
    """Prox of lam1 |x|_1 + lam2 |x|_2: x = z r / (h r + lam2), for z = soft(g) and r = |x|_2."""
    _disable_vectorisation()
    energy = moment = 0.0
    for layer in entry:
        layer.shifted = z = _soft_threshold_scalar(layer.linear_term, lam1)
        layer.value = 0.0
        energy += z * z
        moment += z * z * layer.hessian
    excess = math.sqrt(energy) - lam2
    if not excess > 0.0:
        return
    radius = excess * energy / moment  # exact for constant h, and otherwise too small
    for _ in range(50):  # Newton's method on 1 / |x / r| = 1, which rises to the root
        length = slope = 0.0
        for layer in entry:
            inverse = 1.0 / (layer.hessian * radius + lam2)
            ratio = layer.shifted * inverse
            square = ratio * ratio
            length += square
            slope += square * inverse * layer.hessian
        step = length * (math.sqrt(length) - 1.0) / slope
        radius += _positive_part(step)
        if not step > 1e-7 * radius:  # the error left is the square of this
            break
    for layer in entry:
        layer.value = layer.shifted * radius / (layer.hessian * radius + lam2)


@_inner_kernel
def _entry_prox(entry: Any, kind: int, lam1: float, lam2: float) -> None:
    """Prox of lam1 * l1 + lam2 * coupling term, for one entry across its layers."""
    _disable_vectorisation()
    if lam2 == 0.0 or lam1 == np.inf:
        for layer in entry:
            layer.value = _soft_threshold_scalar(layer.linear_term, lam1) / layer.hessian
    elif kind == _GROUP:
        _shrink_group(entry, lam1, lam2)
    elif len(entry) == 2:
        a, b = entry[0], entry[1]
        a.value, b.value = _fuse_pair(
            a.linear_term, b.linear_term, a.hessian, b.hessian, lam1, lam2
        )
    elif kind == _CHAIN:
        _fuse_chain(entry, lam1, lam2)
    else:
        _fuse_all_pairs(entry, lam1, lam2)


class _CoupledEntries(NamedTuple):
    """An l1 penalty on a list of entries, and terms that couple some of them across all graphs."""

    lam1: _Array  # for each entry
    lam2: _Array  # for each column of `tied`
    tied: _Array  # (layers, coupled sets): indices of entries
    kind: int


@_kernel
def _apply_coupled_prox(g: _Array, h: _Array, ties: _CoupledEntries, x: _Array, entry: Any) -> None:
    """Update x, the prox of the l1 term, to the prox of the l1 and coupling terms together."""
    _disable_vectorisation()
    graphs = len(x)
    layers = len(ties.tied)
    for t in range(len(ties.lam2)):
        survives = False
        for k in range(graphs):
            for m in range(layers):
                e = ties.tied[m, t]
                layer = entry[k * layers + m]
                layer.linear_term = g[k, e]
                layer.hessian = h[k, e]
                layer.value = x[k, e]
                survives |= layer.value != 0.0
        if not survives:
            continue

        _entry_prox(entry, ties.kind, ties.lam1[ties.tied[0, t]], ties.lam2[t])
        for k in range(graphs):
            for m in range(layers):
                x[k, ties.tied[m, t]] = entry[k * layers + m].value


# The prox of the tree-structured group lasso. Nodes are groups of entries, listed children first;
# the last is a root of weight zero. Group soft-thresholding from the leaves up (Liu and Ye, 2010)
# gives each node the norm of its children's linear terms, less its weight, which decides the nodes
# that are zero. In the others x = soft(g) / (h + ridge), where the ridge sums weight / |x| over the
# node and its ancestors. A node acts on its parent like one entry with an effective Hessian.
# These and the ridges are found by fixed-point iteration, in one step for constant h.
_NODE_DTYPE = _record_dtype(
    float64="weight norm kept ridge extent effective_hessian", int64="parent"
)


@_inner_kernel
def _add_child(node: Any, linear_term: float, hessian: float) -> float:
    """Add one child to the two sums that give a node's effective Hessian. Returns its x^2."""
    square = (linear_term / (hessian + node.ridge)) ** 2
    node.extent += square
    node.effective_hessian += square * hessian * (hessian + 2.0 * node.ridge)
    return square


@_inner_kernel
def _update_ridges(nodes: Any) -> bool:
    """Pass effective Hessians up the tree and ridges down it. Returns whether any ridge moved."""
    for node in nodes[:-1]:
        if node.kept > 0.0:
            extent = math.sqrt(node.extent)
            node.effective_hessian /= extent * (node.norm + node.ridge * extent)
            _add_child(nodes[node.parent], node.kept, node.effective_hessian)
    moved = False
    for node in nodes[-2::-1]:
        if node.kept > 0.0:
            above = nodes[node.parent].ridge
            ridge = above + node.weight * (node.effective_hessian + above) / node.kept
            moved |= abs(ridge - node.ridge) > 1e-12 * ridge
            node.ridge = ridge
            node.extent = node.effective_hessian = 0.0
    return moved


@_inner_kernel
def _find_ridges(linear_term: _Array, h: _Array, node_of: _Array, nodes: Any) -> float:
    """Give each node its ridge, infinite if the node is zero. Entry e lies in node `node_of[e]`.

    Returns the mean of ridge / (h + ridge) over the entries, weighted by x^2.
    """
    _disable_vectorisation()
    for node in nodes:
        node.norm = node.ridge = node.extent = node.effective_hessian = 0.0
    for e, own in enumerate(linear_term):
        nodes[node_of[e]].norm += own * own
    for node in nodes[:-1]:
        node.norm = math.sqrt(node.norm)
        node.kept = _positive_part(node.norm - node.weight)
        nodes[node.parent].norm += node.kept * node.kept
    nodes[-1].kept = 1.0
    for node in nodes[-2::-1]:
        if node.kept == 0.0 or nodes[node.parent].kept == 0.0:
            node.kept = 0.0
            node.ridge = np.inf
    for _ in range(500):
        energy = ridged = 0.0
        for e, own in enumerate(linear_term):
            node = nodes[node_of[e]]
            if node.kept > 0.0:
                square = _add_child(node, own, h[e])
                energy += square
                ridged += square * node.ridge / (h[e] + node.ridge)
        if not _update_ridges(nodes):
            break
    return ridged / (energy + 1e-300)


@_inner_kernel
def _sum_norms(x: _Array, node_of: _Array, nodes: Any) -> float:
    """The weighted norms of all nodes, for entries with these values."""
    _disable_vectorisation()
    for node in nodes:
        node.norm = 0.0
    for e, value in enumerate(x):
        nodes[node_of[e]].norm += value * value
    total = 0.0
    for node in nodes[:-1]:
        nodes[node.parent].norm += node.norm
        total += node.weight * math.sqrt(node.norm) if node.norm > 0.0 else 0.0
    return total


_find_ridges_kernel = _kernel(_find_ridges)
_sum_norms_kernel = _kernel(_sum_norms)


# ==== 3. Checking arguments =======================================================================
#
# The checks that many functions share; a model's own are beside its estimator. They return writable
# C-ordered float64 and int64 arrays that the caller does not own, so each kernel compiles once.


def _require(condition: Any, message: str) -> None:
    if not condition:
        raise ValueError(message)


def _warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Warn on behalf of the nearest caller outside this module."""
    frame = sys._getframe()
    depth = 1
    while frame.f_back is not None and frame.f_globals is globals():
        frame = frame.f_back
        depth += 1
    warnings.warn(message, category, stacklevel=depth)


def _has_attribute(value: Any, attribute: str) -> bool:
    """hasattr, but ignoring the columns that pandas and xarray offer as attributes."""
    return hasattr(type(value), attribute) or attribute in getattr(value, "__dict__", ())


def _is_collection(value: Any) -> bool:
    """Whether a value holds several items. Text is one item."""
    return np.iterable(value) and not isinstance(value, str | bytes)


def _first_true_index(mask: _Array) -> tuple[int, ...]:
    """The index of the first true element."""
    return tuple(int(i) for i in np.unravel_index(np.argmax(mask), mask.shape))


def _is_masked(value: Any) -> bool:
    """Whether a masked array, or any in a list, hides a value."""
    for part in value if isinstance(value, list | tuple) else [value]:
        if _has_attribute(part, "_mask") and np.ma.is_masked(part):
            return True
    return False


def _is_na(cell: Any) -> bool:
    """Whether this is pandas' NA, which converts to no number."""
    return type(cell).__name__ == "NAType"


def _as_float_array(value: Any, name: str) -> _Array:
    """A new float64 array, with NaN for None and NA."""
    try:
        array = np.asarray(value.toarray() if _has_attribute(value, "toarray") else value)
        if array.dtype.kind not in "biufO" or value is None:
            raise TypeError(f"its type is {type(value).__name__}, of {array.dtype}")
        if array.dtype.kind == "O":
            array = np.where(np.frompyfunc(_is_na, 1, 1)(array), np.nan, array)
        return np.array(array, dtype=np.float64, order="C")
    except (TypeError, ValueError) as error:
        fault = f"{name} must hold only real numbers in a grid ({error})"
        raise ValueError(f"{fault}; convert or drop text and complex values") from None


def _check_finite_array(value: Any, name: str, *, infinite: bool = False) -> _Array:
    """A new float64 array of real, finite numbers."""
    _require(not _is_masked(value), f"{name} has masked values; replace them with numbers")
    array = _as_float_array(value, name)
    bad = np.isnan(array) if infinite else ~np.isfinite(array)
    if np.count_nonzero(bad):
        index = _first_true_index(bad)
        place = f" at {list(index)}" if array.ndim else ""
        raise ValueError(f"{name} is {array[index]}{place}; replace it with a finite number")
    return array


def _check_nonnegative(value: Any, name: str, *, infinite: bool = False) -> _Array:
    array = _check_finite_array(value, name, infinite=infinite)
    _require((array >= 0).all(), f"{name} is negative; use values of 0 or more")
    return array


def _check_number(value: Any, name: str, *, infinite: bool = False) -> float:
    """One non-negative number."""
    if isinstance(value, float) and 0 <= value < math.inf:
        return float(value)
    array = _check_nonnegative(value, name, infinite=infinite)
    _require(array.ndim == 0, f"{name} has shape {array.shape}; pass one number")
    return float(array)


def _check_integer(value: Any, name: str, least: int) -> int:
    whole = isinstance(value, int | numbers.Real) and math.isfinite(value) and value % 1 == 0
    _require(whole and value >= least, f"{name} is {value!r}; pass an integer of {least} or more")
    return int(value)


def _check_choice(value: Any, name: str, allowed: Collection) -> Any:
    if not (np.isscalar(value) and value in allowed):
        raise ValueError(f"{name} is {value!r}; use one of {', '.join(map(repr, allowed))}")
    return value


def _check_bool(value: Any, name: str) -> bool:
    return bool(_check_choice(value, name, (True, False)))


def _check_positive_vector(value: Any, name: str, count: int) -> _Array:
    """`count` positive numbers, all 1 by default."""
    if value is None:
        return np.ones(count)
    array = _check_finite_array(value, name)
    _require(array.shape == (count,), f"{name} has shape {array.shape}; give {count}, one a graph")
    _require((array > 0).all(), f"{name} has a zero or negative value; all must be positive")
    return array


# ==== 4. Labels ===================================================================================
#
# These rules align an argument with the variables, groups, scans or subjects.
#
# 1. If either side has no labels, it is read by position. A default index (0, 1, ...) is none.
# 2. If it has every label that is needed, it is read by label. It may have more.
# 3. Integer labels of which none is needed are taken for a leftover index, and ignored.
# 4. Anything else is refused.

_ADVICE_BY_POSITION = "to have it read by position, pass a plain array"


def _axis_labels(value: Any, axis: int) -> list | None:
    """The labels along one axis of a pandas, xarray or polars object, if it has any."""
    if _has_attribute(value, "coords") and _has_attribute(value, "dims"):
        dims = list(value.dims)  # a Dataset's are a mapping
        if not dims or dims[axis] not in value.coords:
            return None
        return value.coords[dims[axis]].values.tolist()
    if _has_attribute(value, "axes"):
        return list(value.axes[axis])
    if _has_attribute(value, "columns") and axis == -1:
        return list(value.column_names if _has_attribute(value, "column_names") else value.columns)
    return None


def _is_default_index(labels: list) -> bool:
    return labels == list(range(len(labels)))


def _label_key(label: Any) -> Any:
    """What a label is matched by. A file's name, or a CSV's header, holds a number as text."""
    return int(label) if isinstance(label, str) and label.isdecimal() else label


def _positions_by_label(labels: list, needed: Sequence, name: str) -> Any:
    """Rules 2 to 4: the position of each needed label, or else a slice of all."""
    position = {_label_key(label): i for i, label in enumerate(labels)}
    lacking = [label for label in needed if _label_key(label) not in position]
    if not lacking:
        _require(len(position) == len(labels), f"{name} has labels that repeat; make them unique")
        return [position[_label_key(label)] for label in needed]
    integers = all(isinstance(label, numbers.Integral) for label in labels)
    fault = f"{name} lacks the label {lacking[0]!r}, so its order is unclear"
    _require(integers and len(lacking) == len(needed), f"{fault}; add it, or {_ADVICE_BY_POSITION}")
    return slice(None)


def _alignment_index(labels: list | None, needed: Sequence | None, name: str) -> Any:
    """The index that puts things with these labels in the order of the needed ones."""
    by_position = slice(None)
    if not labels or not needed or labels == list(needed) or _is_default_index(labels):
        return by_position
    if not _is_default_index(list(needed)):
        return _positions_by_label(labels, needed, name)
    fault = f"{name} has the index 0, 1, ... of the data in another order"
    _require(set(labels) != set(needed), f"{fault}; sort it by that, or {_ADVICE_BY_POSITION}")
    return by_position


def _square_labels(value: Any, name: str) -> tuple[list | None, Any]:
    """A square matrix's labels, on either axis; and the index that puts its rows in their order."""
    rows = _axis_labels(value, 0)
    columns = _axis_labels(value, -1)
    if rows and (columns is None or (_is_default_index(columns) and set(rows) != set(columns))):
        return rows, slice(None)
    return columns, _alignment_index(rows, columns, name)


def _python_values(vector: Any) -> list:
    array = np.asarray(vector)
    if array.dtype.kind in "mM":  # nanoseconds would become bare integers
        array = array.astype(f"{array.dtype.kind}8[us]")
    return array.tolist()


def _align_vector(value: Any, needed: Sequence | None, name: str) -> Any:
    """A vector or a mapping as a list of plain values, in the order of the needed labels."""
    if isinstance(value, Mapping):  # whose keys are labels, whatever they are
        items = list(value.values())
        keys = list(value)
        order = _positions_by_label(keys, needed or keys, name)
    elif getattr(value, "ndim", 0) == 1:
        items = _python_values(value)
        order = _alignment_index(_axis_labels(value, 0), needed, name)
    else:
        return value
    return [items[i] for i in order] if isinstance(order, list) else items


def _check_penalty(value: Any, name: str, size: int, names: Sequence | None) -> _Array:
    """A penalty that is one number or a symmetric (size, size) matrix; inf forbids an edge."""
    if isinstance(value, float):
        return np.array(_check_number(value, name, infinite=True))
    lam = _check_nonnegative(value, name, infinite=True)
    if not lam.ndim:
        return lam

    refusal = f"{name} has shape {lam.shape}; pass one number or a ({size}, {size}) matrix"
    _require(lam.shape == (len(lam),) * 2, refusal)
    labels, rows = _square_labels(value, name)
    order = _alignment_index(labels, names, name)
    lam = np.ascontiguousarray(lam[rows][order][:, order])
    _require(len(lam) == size, refusal)
    symmetric = np.allclose(lam, lam.T, rtol=1e-6, atol=0)
    _require(symmetric, f"{name} is not symmetric; give (i, j) and (j, i) the same penalty")
    return (lam + lam.T) / 2


def _label_lists(value: Any, name: str, columns: Callable[[int, int], list | None]) -> list[list]:
    """A list of label sequences, as lists of plain Python values.

    `columns` gives the names that a sequence should follow, from its span in them all, end to end.
    """
    usage = f"{name} must be a list of 1-D label arrays (integers or strings), as in [labels]"
    _require(_is_collection(value), usage)
    lists: list[list] = []
    for k, labels in enumerate(value):
        array = np.asarray(labels, dtype=object)
        _require(array.ndim == 1, usage)
        start = sum(map(len, lists))
        needed = columns(start, start + len(array))
        array = array[_alignment_index(_axis_labels(labels, 0), needed, f"{name}[{k}]")]
        for j, label in enumerate(array):
            whole = isinstance(label, numbers.Real | np.bool_) and float(label).is_integer()
            if not (whole or isinstance(label, str | bytes)):
                raise ValueError(f"{name}[{k}][{j}] is {label!r}; use an integer or a string")
        lists.append([x.item() if isinstance(x, np.generic) else x for x in array])
    return lists


def _positions(labels: list, order: Iterable) -> _Array:
    """Each label's position in `order`."""
    position = {label: i for i, label in enumerate(order)}
    return np.array([position[label] for label in labels], dtype=np.int64)


def _check_per_variable(value: Any, name: str, p: int, own: list | None) -> list | None:
    """One item for each variable, in the order of the variables' `own` names."""
    if value is None:
        return None
    items = list(_align_vector(value, own, name)) if _is_collection(value) else []
    count = len(items)
    _require(count == p, f"{name} has {count} items; give {p}, one per variable")
    return items


def _format_columns(index: Iterable, names: list | None) -> str:
    """What a message calls these columns."""
    called = [f"{i} ({names[i]!r})" if names and names[i] != i else str(i) for i in index]
    count = len(called)
    noun = "columns" if count > 1 else "column"
    rest = f" and {count - 8} more" if count > 8 else ""
    return f"{noun} {', '.join(called[:8])}{rest}"


# ==== 5. Reading tables ===========================================================================
#
# Data matrices and square matrices arrive as arrays, data frames or mappings of columns, singly or
# several at once. All are validated and converted to a `_Tables` of arrays with aligned columns.

_ADVICE_REPLACE = "replace it with a finite number"
_ADVICE_FOR_SAMPLES = "for a table of samples, pass its covariance or correlation matrix"


class _Tables(NamedTuple):
    arrays: list[Any]
    stacked: bool  # whether they came as a list or stack
    titles: list[str]  # what a message calls each table
    keys: list | None = None  # if they came as a mapping
    names: list | None = None  # of the columns


def _is_column(value: Any) -> bool:
    """Whether a value is 1-D or less. `DataFrame.to_dict` gives a column as a mapping."""
    if _has_attribute(value, "shape"):
        return len(value.shape) < 2
    if isinstance(value, Mapping):
        value = value.values()
    elif _has_attribute(value, "__array__"):
        return np.ndim(value) < 2
    return not _is_collection(value) or not _is_collection(next(iter(value), 0))


def _split_tables(value: Any, name: str) -> _Tables:
    """Tell one table from several, and leave each as it came."""
    if isinstance(value, Mapping):
        members = list(value.values())
        if members and not any(map(_is_column, members)):
            return _Tables(members, True, [f"{name}[{k!r}]" for k in value], [*value])
        stacked = False
    elif isinstance(value, list | tuple):
        stacked = len(value) > 0 and not _is_column(value[0])
    else:
        stacked = getattr(value, "ndim", 0) >= 3 and len(value) > 0
    if stacked:
        return _Tables(list(value), True, [f"{name}[{k}]" for k in range(len(value))])
    return _Tables([value], False, [name])


def _column_labels(table: Any) -> list | None:
    return list(table) if isinstance(table, Mapping) else _axis_labels(table, -1)


def _column_values(column: Any) -> _Array:
    return np.asanyarray(list(column.values()) if isinstance(column, Mapping) else column)


def _join_columns(table: Mapping, title: str) -> _Array:
    """A mapping of columns as one masked array, of objects unless all are numbers."""
    columns = []
    first_rows = None
    for key, column in table.items():
        values = _column_values(column)
        rows = (
            values.shape,
            list(column) if isinstance(column, Mapping) else _axis_labels(column, 0),
        )
        first_rows = first_rows or rows
        fault = f"{title}: column {key!r} is not 1-D, or has other rows than the first"
        cure = "give one value for each sample, in one order"
        _require(values.ndim == 1 and rows == first_rows, f"{fault}; {cure}")
        if values.dtype.kind not in "biufO":
            values = values.astype(str).astype(object)
        columns.append(values)
    return np.ma.column_stack(columns or [np.empty(0)])


def _non_numeric_columns(table: Any, cells: Any) -> list[int]:
    """The columns of a table that convert to numbers, but are text, dates or categories."""
    if isinstance(table, Mapping):
        dtypes = [getattr(column, "dtype", "") for column in table.values()]
    elif _has_attribute(table, "dtypes") and np.iterable(table.dtypes):
        dtypes = list(table.dtypes)
    else:
        dtypes = (
            table.schema.types
            if _has_attribute(table, "column_names") and _has_attribute(table, "schema")
            else []
        )
    kinds = re.compile("str|date|time|duration|categor|enum|period|dictionary", re.IGNORECASE)
    doubtful = {j for j, dtype in enumerate(dtypes) if kinds.search(str(dtype))}

    if cells.dtype.kind == "O":
        doubtful |= {j for j, column in enumerate(cells.T) if str in set(map(type, column))}
    return sorted(doubtful)


def _cells_as_floats(cells: Any, title: str, header: list | None) -> _Array:
    """`_as_float_array`, with NaN for what is masked. An error names the column at fault."""
    try:
        table = _as_float_array(cells, title)
    except ValueError as error:
        objects = np.asarray(cells, dtype=object)
        for j, column in enumerate(objects.T if objects.ndim == 2 else ()):
            try:
                _as_float_array(column, title)
            except ValueError:
                raise ValueError(f"{error}; see {_format_columns([j], header)}") from None
        raise
    table[np.isnan(table)] = np.nan  # R's NA is a signalling NaN, which fmin does not skip
    if _is_masked(cells):
        table[np.ma.getmaskarray(np.ma.array(cells))] = np.nan
    return table


def _check_finite(
    table: _Array, title: str, header: list | None, advice_for_missing: str | None
) -> None:
    """`advice_for_missing` is what to do about a NaN; or None, if those are allowed."""
    bad = np.isinf(table) if advice_for_missing is None else ~np.isfinite(table)
    if np.count_nonzero(bad):
        row, column = _first_true_index(bad)
        value = table[row, column]
        fault = f"{title} is {value} at {[row, column]}"
        cure: str | None = _ADVICE_REPLACE
        if np.isnan(value):
            fault += ", or masked"
            cure = advice_for_missing
        raise ValueError(f"{fault}, in {_format_columns([column], header)}; {cure}")


def _read_table(
    value: Any, title: str, square: bool, advice_for_missing: str | None
) -> tuple[_Array, list | None]:
    """One table, and the labels of its columns. A square one gets its rows in their order."""
    order = slice(None)
    header = _column_labels(value)
    cells = value
    if isinstance(value, Mapping):
        cells = _join_columns(value, title)
    elif _has_attribute(value, "toarray"):
        cells = value.toarray()
    elif square:
        header, order = _square_labels(value, title)
    table = _cells_as_floats(cells, title, header)

    if table.ndim != 2 or not table.size:
        raise ValueError(f"{title} has shape {table.shape}; pass a non-empty 2-D table, or several")
    n_rows, n_columns = table.shape
    if square and n_rows != n_columns:
        fault = f"{title} has shape {table.shape}, but must be square"
        raise ValueError(f"{fault}; {_ADVICE_FOR_SAMPLES}")
    _check_finite(table, title, header, advice_for_missing)

    doubtful = _non_numeric_columns(value, np.asarray(cells))
    if doubtful:
        columns = _format_columns(doubtful, header)
        fault = f"text, dates or categories are read as numbers in {columns}"
        _warn(f"{title}: {fault}; drop identifiers, and convert real measurements")
    return table[order], header


def _align_columns(given: _Tables, arrays: Sequence, headers: Sequence, square: bool) -> _Tables:
    """Tables with their columns in the order of the first that has labels."""
    labelled = [header for header in headers if header and not _is_default_index(header)]
    names = (labelled or headers)[0]
    ordered = []
    for table, header, title in zip(arrays, headers, given.titles, strict=True):
        fault = f"{title} has shape {table.shape}"
        _require(table.shape[1] == arrays[0].shape[1], f"{fault}; give all the same variables")
        order = _alignment_index(header, names, f"the row of column names of {title}")
        ordered.append(np.ascontiguousarray(table[order if square else slice(None)][:, order]))
    return given._replace(arrays=ordered, names=names or given.names)


def _read_tables(
    given: _Tables, advice_for_missing: str | None, *, square: bool = False
) -> _Tables:
    """Tables as arrays."""
    read = partial(_read_table, square=square, advice_for_missing=advice_for_missing)
    arrays, headers = zip(*map(read, given.arrays, given.titles), strict=True)
    return _align_columns(given, arrays, headers, square)


def _read_matrices(value: Any, name: str) -> _Tables:
    return _read_tables(_split_tables(value, name), _ADVICE_REPLACE, square=True)


def _symmetrize(matrix: _Array, name: str, variances: _Array | None = None) -> _Array:
    """Remove, in place, any asymmetry that rounding could explain, relative to these variances."""
    skew = matrix - matrix.T
    if not np.count_nonzero(skew):
        return matrix
    scale = np.sqrt(np.abs(matrix).max(keepdims=True)[0] if variances is None else abs(variances))
    bad = np.abs(skew) > 1e-3 * scale * scale[:, None]
    if np.count_nonzero(bad):
        fault = f"{name} is not symmetric at {_first_true_index(bad)}"
        raise ValueError(f"{fault}; make it so, or {_ADVICE_FOR_SAMPLES}")
    matrix[...] = (matrix + matrix.T) / 2
    return matrix


# ==== 6. Threads and memory =======================================================================
#
# Independent subproblems run on threads, within the limits that the host and the caller set. BLAS
# is held to one thread inside such a task, and for small matrices. Large allocations are checked
# against the memory limit beforehand.

_BLAS_CONTROLS = [  # the functions that get and set the number of threads
    ("scipy_openblas_get_num_threads", "scipy_openblas_set_num_threads"),
    ("openblas_get_num_threads", "openblas_set_num_threads"),
    ("MKL_Get_Max_Threads", "MKL_Set_Num_Threads_Local"),  # which overrides the global number
    ("flexiblas_get_num_threads", "flexiblas_set_num_threads"),
]
_MEMORY_FILES = "memory.max", "memory.limit_in_bytes"
_THREAD_LIMITS = "OMP_NUM_THREADS", "SLURM_CPUS_PER_TASK"
_blas_lock = threading.Lock()
_blas_holders: list[int] = []  # for each thread that holds the limit, the number it found
_this_thread = threading.local()  # `jobs`: those it runs a task of; `holds`: if it limits BLAS


class _TooLarge(ValueError):
    """A block would not fit in memory, or would hold up a search for too long."""


def _cgroup_memory_limits() -> Iterator[int]:
    """The limits on memory of our control groups and those above them, where Slurm sets its own."""
    with contextlib.suppress(OSError), open("/proc/self/cgroup") as groups:
        for line in groups:
            _, controller, folder = line.strip().split(":", 2)
            own = Path(f"/sys/fs/cgroup/{controller}{folder}")
            for place, name in itertools.product([own, *own.parents], _MEMORY_FILES):
                with contextlib.suppress(OSError, ValueError), open(f"{place}/{name}") as limit:
                    yield int(limit.read())


def _memory_limit() -> float:
    """Bytes this process may use: the machine's memory, or a lower ulimit or cgroup limit."""
    limits = list(_cgroup_memory_limits())
    with contextlib.suppress(ImportError):  # on Windows
        import resource

        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
        limits.append(resource.getrlimit(resource.RLIMIT_AS)[0])
    return min((limit for limit in limits if limit > 0), default=2**36)


def _fits_in_memory(needed: float) -> bool:
    return needed <= 2**27 or needed <= _memory_limit()  # small needs skip the look-up


def _check_memory(needed: float, what: str, cure: str) -> None:
    if not _fits_in_memory(needed):
        need = f"about {needed / 2**30:,.1f} GiB of memory, of {_memory_limit() / 2**30:.1f} GiB"
        raise _TooLarge(f"{what} is too large: it needs {need}; {cure}")


@cache
def _blas_controls() -> tuple[Callable, Callable]:
    """The functions that get and set the threads of SciPy's BLAS, or stand-ins that do nothing."""
    library = ctypes.CDLL(cython_blas.__file__)  # a look-up also searches what that depends on
    for getter, setter in _BLAS_CONTROLS:
        with contextlib.suppress(AttributeError):
            return getattr(library, getter), getattr(library, setter)
    return int, int  # so the number is 0, for unknown


@contextlib.contextmanager
def _one_blas_thread() -> Iterator[None]:
    """Hold BLAS to one thread. The last thread out restores it; under MKL, each its own limit."""
    get_threads, set_threads = _blas_controls()
    with _blas_lock:
        _blas_holders.append(get_threads())
        own_limit = set_threads(1)
    try:
        _this_thread.holds = True
        yield
    finally:
        _this_thread.holds = False
        with _blas_lock:
            per_thread = set_threads.__name__.endswith("Local")
            set_threads(own_limit if per_thread else _blas_holders[-1])
            _blas_holders.pop()  # last, so that a fork at any moment can see what to restore


def _limit_blas_threads(size: int) -> contextlib.AbstractContextManager:
    """Keep BLAS's threads off matrices of this size, if it is small."""
    needless = size >= _THREADED_BLAS_SIZE or getattr(_this_thread, "holds", False)
    return contextlib.nullcontext() if needless else _one_blas_thread()


def _after_fork() -> None:
    """A child has only the thread that forked, so the others' locks and limits must be reset."""
    global _blas_lock
    _blas_lock = threading.Lock()
    _this_thread.jobs = ()
    if getattr(_this_thread, "holds", False):
        del _blas_holders[1:]
    elif _blas_holders:
        _, set_threads = _blas_controls()
        set_threads(_blas_holders[0])
        _blas_holders.clear()


with contextlib.suppress(AttributeError):  # where there is no fork, or in a later Numba
    os.register_at_fork(after_in_child=_after_fork)
    _compiler: Any = numba.core.compiler_lock.global_compiler_lock  # a fork waits for it
    os.register_at_fork(before=_compiler.acquire, after_in_parent=_compiler.release)
    os.register_at_fork(after_in_child=_compiler.release)


def _is_worker() -> bool:
    """Whether this is a task of ours, a child process or a Dask task."""
    multiprocessing = sys.modules.get("multiprocessing")
    if getattr(_this_thread, "jobs", ()) or (multiprocessing and multiprocessing.parent_process()):
        return True
    dask = getattr(sys.modules.get("distributed.worker"), "thread_state", None)
    return hasattr(dask, "key")


def _thread_limit() -> int:
    """How many threads ggl may start: the least of the limits that the host and the caller set."""
    if _is_worker():  # the other workers need the cores
        return 1

    limits = [_numba_config.NUMBA_NUM_THREADS]  # by default, the cores that this process may use
    with contextlib.suppress(ValueError):  # asking any sooner would start Numba's own pool
        numba.threading_layer()
        limits.append(numba.get_num_threads())
    with _blas_lock:  # threadpoolctl's limits show in BLAS
        get_threads, _ = _blas_controls()
        limits.append(_blas_holders[0] if _blas_holders else get_threads())

    for name in _THREAD_LIMITS:
        with contextlib.suppress(KeyError, ValueError):
            limits.append(int(os.environ[name].split(",")[0]))
    return min(limit for limit in limits if limit > 0)


def _log(verbose: bool, message: str, *fields: Any) -> None:
    if verbose:
        print("ggl:", message.format(*fields), file=sys.stderr, flush=True)


def _log_progress(verbose: bool, message: str, *fields: Any) -> None:
    """`_log` for frequent messages, which passes on one every two seconds."""
    if verbose and time.monotonic() > getattr(_this_thread, "due", 0):
        _this_thread.due = time.monotonic() + 2
        _log(verbose, message, *fields)


def _check_cancelled() -> None:
    """Ctrl-C reaches only the main thread, which then marks its jobs as over."""
    for job in getattr(_this_thread, "jobs", ()):
        if job["over"]:
            raise CancelledError


def _run_task(jobs: tuple, ticket: bytes, task: Callable) -> Any:
    """`ticket` is unique, because Dask would give equal calls one key and cancel them together."""
    outer = getattr(_this_thread, "jobs", ())
    _this_thread.jobs = jobs
    try:
        with _limit_blas_threads(0):  # the other tasks need the cores
            return task()
    finally:
        _this_thread.jobs = outer


def _thread_pool(threads: int) -> contextlib.AbstractContextManager:
    """A pool of up to so many threads, or None if only one is wanted or allowed."""
    threads = min(threads, _thread_limit()) if threads > 1 else 1
    return ThreadPoolExecutor(threads) if threads > 1 else contextlib.nullcontext()


def _submit(pool: Executor | None, task: Callable) -> Future:
    """Start a task on a pool of ours; or with none, do it now."""
    if pool is not None:
        with contextlib.suppress(RuntimeError):  # pools close when the main thread ends
            return pool.submit(task)
    done: Future = Future()
    done.set_result(task())
    return done


def _run_all(tasks: Iterable[Callable], executor: Any, threads: int = 1) -> Iterator:
    """The results of the tasks, in order: from the executor, or from up to so many threads here."""
    # The first error, or Ctrl-C, stops the others. A task never starts threads of its own.
    local = executor is None
    with _thread_pool(threads if local else 1) as pool:
        if local and pool is None:
            yield from (task() for task in tasks)
            return
        submit: Callable = partial(_submit, pool) if local else executor.submit
        job = {"over": False}
        jobs = (*getattr(_this_thread, "jobs", ()), job)
        futures: deque = deque()
        try:
            for task in tasks:
                futures.append(submit(partial(_run_task, jobs, os.urandom(16), task)))
            while futures:
                yield futures[0].result()
                futures.popleft()
        finally:
            job["over"] = True
            for future in futures:
                future.cancel()


# ==== 7. Covariances ==============================================================================
#
# S is either a dense (K, p, p) array, or "lazy": a (p, n) factor Z for each graph, with S = Z Z'.
# Both are read by tiles or by lists of entries, so screening a lazy S never forms a p x p matrix.

_VARIANCE_RANGE = 1e-60, 1e60  # the solvers form fourth powers of a variance
_TILE_SIZE = 512  # rows and columns of the covariance that screening holds at a time


@dataclass(frozen=True, eq=False, repr=False)
class LazyCovariance:
    """Covariances that are never formed whole, but kept as the data behind them.

    Attributes
    ----------
    data : tuple of ndarray
        For each graph, a (p, n) array Z whose covariance is ``Z @ Z.T``.
    shape : tuple
        The shape that the dense covariance would have.
    names, titles : list or None
        The column labels of the data, and the keys of a mapping of data matrices.
    subjects, scans : tuple of ndarray, or None
        If the groups were cohorts: for each, the subject and the scan of each row, as numbers.
    """

    data: tuple[_Array, ...]
    shape: tuple[int, ...]
    names: list | None = None
    titles: list | None = None
    subjects: tuple | None = None
    scans: tuple | None = None

    def __repr__(self) -> str:
        return f"LazyCovariance(shape={self.shape})"


class _Covariances(NamedTuple):
    """Validated covariances."""

    data: Any  # a (K, p, p) array; or if lazy, a tuple of K arrays Z, as in `LazyCovariance`
    lazy: bool
    p: int
    stacked: bool
    names: list | None = None
    titles: list | None = None


def _check_variances(variances: _Array, name: str) -> None:
    low, high = _VARIANCE_RANGE
    good = (variances >= low) & (variances <= high)
    if np.count_nonzero(good) < len(good):
        column = good.argmin()
        fault = f"{name}: column {column} has variance {variances[column]:.3g}"
        cure = "drop constant columns, rescale extreme ones, and keep all values finite"
        raise ValueError(f"{fault}, but a diagonal must be from {low:g} to {high:g}; {cure}")


def _read_covariances(S: Any) -> _Covariances:
    tables = _read_matrices(S, "S")
    for table, title in zip(tables.arrays, tables.titles, strict=True):
        variances = table.diagonal()
        _symmetrize(table, title, variances if variances.all() else None)
        _check_variances(variances, title)
    data = np.array(tables.arrays) if tables.stacked else tables.arrays[0][None]
    return _Covariances(data, False, data.shape[1], tables.stacked, tables.names, tables.keys)


def _read_lazy(S: LazyCovariance) -> _Covariances:
    """Validate a `LazyCovariance`, which the caller may have constructed directly."""
    data = tuple(np.asarray(Z, dtype=np.float64) for Z in S.data)
    *graphs, _, p = S.shape
    shapes = [Z.shape[:-1] for Z in data]
    fault = f"the LazyCovariance has shape {S.shape}, but its data have {[Z.shape for Z in data]}"
    fitting = shapes == [(p,)] * math.prod(graphs) and S.shape[-2] == p
    _require(fitting, f"{fault}; give a tuple with one (p, n) array for each graph")
    for Z in data:
        _check_variances(np.einsum("ij,ij->i", Z, Z), "the LazyCovariance")
    return _Covariances(data, True, p, bool(graphs), S.names, S.titles)


def _check_covariances(S: Any, *, stack: bool | None = None) -> _Covariances:
    """Validate covariances, unless that is done. `stack` demands a stack, or one matrix."""
    if isinstance(S, LazyCovariance):
        S = _read_lazy(S)
    elif not isinstance(S, _Covariances):
        S = _read_covariances(S)

    wanted = "(K, p, p); use glasso for one graph" if stack else "(p, p); fit one graph at a time"
    got = "a stack of matrices" if S.stacked else "one matrix"
    _require(stack in (None, S.stacked), f"S is {got}, but its shape must be {wanted}")
    return S


def _slices(length: int, step: int) -> list[slice]:
    return [slice(start, min(start + step, length)) for start in range(0, length, step)]


def _map_slices(task: Callable[[slice], Any], length: int, step: int = 2**16) -> list:
    """task(part) for consecutive slices of a range, on threads if there are several."""
    tasks = [partial(task, part) for part in _slices(length, step)]
    return list(_run_all(tasks, None, len(tasks)))


def _run_starts_and_lengths(subject: _Array) -> tuple[_Array, _Array]:
    """Where each run of equal labels starts, and its length."""
    starts = np.flatnonzero(np.diff(subject, prepend=-1))
    return starts, np.diff(starts, append=len(subject))


def _tiles(rows: int, cols: int | None = None) -> Iterator[tuple[slice, slice]]:
    """Tiles that cover a rectangle; or, without `cols`, the lower triangle of a square."""
    for band in _slices(rows, _TILE_SIZE):
        for part in _slices(band.stop if cols is None else cols, _TILE_SIZE):
            yield band, part


def _matmul_transposed(a: _Array, b: _Array) -> _Array:
    """a @ b.T through SciPy's BLAS: alternating with NumPy's makes their thread pools contend."""
    gemm = blas.sgemm if a.dtype == np.float32 else blas.dgemm
    return gemm(1.0, b.T, a.T, trans_a=True).T


def _eigendecomposition(matrix: _Array) -> tuple[_Array, _Array]:
    """Eigenvalues and eigenvectors, by divide and conquer, which is the fastest."""
    driver = "evd" if len(matrix) > 1 else "ev"  # before SciPy 1.13.1, "evd" fails on one row
    return eigh(matrix.T, lower=False, driver=driver, check_finite=False)


def _is_range(index: _Array) -> bool:
    """Whether `index` counts up in steps of one."""
    return index[-1] - index[0] == len(index) - 1 and not np.count_nonzero(index[1:] <= index[:-1])


def _take(array: _Array, index: _Array, axis: int) -> _Array:
    """np.take, without the copy of a large array when `index` is a plain range."""
    if array.size > 4096 and _is_range(index):
        return array[(slice(None),) * axis + (slice(index[0], index[-1] + 1),)]
    return array.take(index, axis)


def _covariance_tile(S: _Covariances, rows: _Array, cols: _Array) -> list[_Array]:
    """Each graph's covariances between `rows` and `cols`."""
    _check_cancelled()
    if S.lazy:
        return [_matmul_transposed(_take(Z, rows, 0), _take(Z, cols, 0)) for Z in S.data]
    return list(_take(_take(S.data, rows, 1), cols, 2))


def _subset_covariances(S: _Covariances, index: _Array) -> _Covariances:
    """A copy of the covariances of some variables; of lazy ones, just their data."""
    data = tuple(Z[index] for Z in S.data) if S.lazy else _take(S.data, index, 1).take(index, 2)
    return _Covariances(data, S.lazy, len(index), S.stacked)


@_kernel
def _row_products(data: _Array, rows: _Array, cols: _Array, out: _Array) -> None:
    """out[e] = data[rows[e]] . data[cols[e]]."""
    for e in range(len(out)):
        total = 0.0
        for t in range(data.shape[1]):
            total += data[rows[e], t] * data[cols[e], t]
        out[e] = total


def _covariance_entries(S: _Covariances, rows: _Array, cols: _Array) -> _Array:
    """The (K, len(rows)) covariances at the index pairs (rows, cols)."""
    n_graphs, n_entries = len(S.data), len(rows)
    if not S.lazy:
        return S.data.reshape(n_graphs, -1).take(rows * S.p + cols, axis=1)
    out = np.empty((n_graphs, n_entries))
    for k, Z in enumerate(S.data):
        for part in _slices(n_entries, 2**20):  # short calls, so that Ctrl-C can interrupt
            ends = np.array([rows[part], cols[part]], np.int64)  # whatever the default integer
            _row_products(_writable(Z), *ends, out[k, part])
    return out


def _variances(S: _Covariances) -> _Array:
    variables = np.arange(S.p)
    return _covariance_entries(S, variables, variables)


def _correlations_at(S: _Covariances, rows: _Array, cols: _Array) -> _Array:
    return _covariance_entries(S, rows, cols) / _outer_at(rows, cols, np.sqrt(_variances(S)))


def _writable(array: _Array) -> _Array:
    """A worker may be sent read-only buffers, for which Numba would compile again."""
    return array if array.flags.carray else np.array(array, order="C")


def _dense_covariances(S: _Covariances, dtype: type = np.float64) -> _Array:
    """The (K, p, p) covariances: `S.data` itself, if no conversion is needed."""
    if not S.lazy:
        return _writable(S.data.astype(dtype, copy=False))
    whole: _Array = np.empty((len(S.data), S.p, S.p), dtype)
    for matrix, data in zip(whole, S.data, strict=True):
        Z = data.astype(dtype, copy=False)
        for band in _slices(S.p, _TILE_SIZE):  # OpenBLAS's threaded syrk crashes at very large p
            _check_cancelled()
            strip = _matmul_transposed(Z[band.start :], Z[band])
            top = strip[: band.stop - band.start]
            top[...] = (top + top.T) / 2  # BLAS need not round both triangles alike
            matrix[band.start :, band] = strip
            matrix[band, band.start :] = strip.T
    return whole


def _diagonals(stack: _Array) -> _Array:
    """A writable view of each matrix's diagonal, in a contiguous stack."""
    return stack.reshape(len(stack), -1)[:, :: stack.shape[1] + 1]


# ==== 8. Graphs ===================================================================================
#
# A precision matrix is a sparse `_Graph` everywhere but inside the dense solvers. There it is
# packed: the upper triangles of its diagonal blocks lie end to end in one (K, entries) array, so
# one block or a hundred take the same few vector operations, and every iterate is symmetric.


class _Graph(NamedTuple):
    """K symmetric matrices, by the upper-triangle entries that are nonzero in any, in row order."""

    p: int
    rows: _Array
    cols: _Array
    values: _Array  # (K, entries)


# The pattern of a graph, with an integer in place of each value: 0 for an absent entry, and one
# label for each colour class, which is a set of entries that are constrained to be equal.
_ColouredGraph = _Graph


def _upper_flat_index(p: int, rows: _Array, cols: _Array) -> _Array:
    """The flat index of each pair's place in the upper triangle, whatever the default integer."""
    return np.minimum(rows, cols).astype(np.int64) * p + np.maximum(rows, cols)


def _graph_from_entries(p: int, rows: _Array, cols: _Array, values: _Array) -> _Graph:
    """The graph of these entries, in any order and either triangle. Repeated ones add up."""
    flat = _upper_flat_index(p, rows, cols)
    order = flat.argsort(kind="stable")
    flat = flat[order]
    differs = np.concatenate(([True], flat[1:] != flat[:-1]))
    (first,) = differs[: len(flat)].nonzero()
    sums = np.add.reduceat(values.take(order, axis=1), first, axis=1)
    return _Graph(p, *np.divmod(flat[first], p), sums)


def _sum_graphs(*graphs: _Graph) -> _Graph:
    rows = np.concatenate([graph.rows for graph in graphs])
    cols = np.concatenate([graph.cols for graph in graphs])
    values = np.hstack([graph.values for graph in graphs])
    return _drop_zero_entries(_graph_from_entries(graphs[0].p, rows, cols, values))


def _filter_entries(graph: _Graph, kept: Any) -> _Graph:
    (index,) = kept.nonzero()
    return _Graph(graph.p, graph.rows[index], graph.cols[index], graph.values.take(index, axis=1))


def _drop_zero_entries(graph: _Graph) -> _Graph:
    """The graph without the entries that are zero in all its matrices."""
    full = np.count_nonzero(graph.values) == graph.values.size
    return graph if full else _filter_entries(graph, graph.values.any(axis=0))


def _off_diagonal(graph: _Graph) -> _Graph:
    return _filter_entries(graph, graph.rows != graph.cols)


def _values_at(graph: _Graph, rows: _Array, cols: _Array) -> _Array:
    """The (K, len(rows)) values at these index pairs."""
    if not len(graph.rows):
        return np.zeros((len(graph.values), len(rows)), graph.values.dtype)
    flat = graph.rows * graph.p + graph.cols
    wanted = _upper_flat_index(graph.p, rows, cols)
    slot = flat[:-1].searchsorted(wanted)
    return np.where(flat[slot] == wanted, graph.values.take(slot, axis=1), 0)


def _positive_diagonal(graph: _Graph, name: str) -> _Array:
    """The (K, p) diagonals, which must be positive."""
    variables = np.arange(graph.p)
    diagonal = _values_at(graph, variables, variables)
    if not diagonal.min() > 0:
        fault = f"{name}: diagonal entry {_first_true_index(diagonal <= 0)[1]} is not positive"
        raise ValueError(f"{fault}; pass a positive definite precision, as an estimator returns")
    return diagonal


def _partial_correlations(graph: _Graph) -> _Graph:
    """The partial correlations."""
    scale = _outer_at(graph.rows, graph.cols, np.sqrt(_positive_diagonal(graph, "precision")))
    values = np.where(graph.rows == graph.cols, 1.0, 0.0 - graph.values / scale)
    return graph._replace(values=values)


def _subgraph(graph: _Graph, variables: _Array) -> _Graph:
    """The graph among these variables, which become 0, 1, ..."""
    local = np.full(graph.p, -1)
    size = len(variables)
    local[variables] = np.arange(size)
    _, rows, cols, values = _filter_entries(
        graph, (local[graph.rows] >= 0) & (local[graph.cols] >= 0)
    )
    return _graph_from_entries(size, local[rows], local[cols], values)


def _both_triangles(graph: _Graph) -> tuple[_Array, _Array, _Array]:
    """The rows, columns and values of a graph's entries, and then those below the diagonal."""
    edges = _off_diagonal(graph)
    rows = np.concatenate((graph.rows, edges.cols))
    cols = np.concatenate((graph.cols, edges.rows))
    return rows, cols, np.concatenate((graph.values, edges.values), axis=1)


def _set_symmetric(stack: _Array, rows: _Array, cols: _Array, values: _Array) -> None:
    """Set entries in both triangles of each matrix."""
    stack[:, rows, cols] = stack[:, cols, rows] = values


def _graph_to_matrices(graph: _Graph, *, sparse: bool, stacked: bool = True) -> Any:
    """A graph as a dense array, or as csr_arrays with the 32-bit indices that other code wants."""
    if not sparse:
        dense = np.zeros((len(graph.values), graph.p, graph.p))
        _set_symmetric(dense, graph.rows, graph.cols, graph.values)
        return dense if stacked else dense[0]
    from scipy.sparse import csr_array

    rows, cols, stack = _both_triangles(graph)
    matrices = []
    for values in stack:
        has = values != 0
        index = rows[has].astype(np.int32), cols[has].astype(np.int32)
        matrices.append(csr_array((values[has], index), (graph.p, graph.p)))
    return matrices if stacked else matrices[0]


def _graph_from_dense(stack: _Array) -> _Graph:
    """The graph of dense symmetric matrices."""
    graphs, p, _ = stack.shape
    values = stack.reshape(graphs, -1)
    (flat,) = (values != 0).any(axis=0).nonzero()
    rows, cols = np.divmod(flat, p)
    return _filter_entries(_Graph(p, rows, cols, values.take(flat, axis=1)), rows <= cols)


@singledispatch
def _unwrap_result(result: Any) -> Any:
    """The `Fit` or matrices in a result. A record that holds a `Fit` registers how to get it."""
    return result


class _InputGraph(NamedTuple):
    """Matrices that a caller gave, with all that is known of them."""

    graph: _Graph
    stacked: bool
    sparse: bool
    names: list | None = None
    titles: list | None = None
    fit: Fit | None = None  # if the caller gave one


def _read_sparse(matrices: Sequence, name: str) -> _Graph:
    p = matrices[0].shape[0]
    n_graphs = len(matrices)
    no_index = np.empty(0, dtype=np.int64)
    graph = _Graph(p, no_index, no_index, np.empty((n_graphs, 0)))
    for k, given in enumerate(matrices):
        matrix = given.tocsr(copy=True)
        _require(matrix.shape == (p, p), f"{name} has shape {matrix.shape}; it must be ({p}, {p})")
        matrix.data = _check_finite_array(matrix.data, name)
        symmetric = abs(matrix - matrix.T).max() <= 1e-3 * abs(matrix).max()
        _require(symmetric, f"{name} is not symmetric; pass both triangles of a precision matrix")

        entries = matrix.tocoo()
        upper = entries.row <= entries.col
        values = np.zeros((n_graphs, np.count_nonzero(upper)))
        values[k] = entries.data[upper]
        # Adding them one by one keeps the memory from growing with the square of their number.
        graph = _sum_graphs(graph, _Graph(p, entries.row[upper], entries.col[upper], values))
    return graph


def _read_graph(precision: Any, name: str = "precision") -> _InputGraph:
    """Validate a result, or one matrix or K."""
    precision = _unwrap_result(precision)
    if isinstance(precision, Fit):
        graph, stacked, sparse, *_ = _read_graph(precision.precision, name)
        return _InputGraph(graph, stacked, sparse, precision.names, precision.titles, precision)
    listed = isinstance(precision, list | tuple)
    matrices = precision if listed else [precision]
    if matrices and all(_has_attribute(matrix, "tocsr") for matrix in matrices):
        return _InputGraph(_read_sparse(matrices, name), listed, True)

    tables = _read_matrices(precision, name)
    stack = np.array([_symmetrize(table, name) for table in tables.arrays])
    return _InputGraph(_graph_from_dense(stack), tables.stacked, False, tables.names, tables.keys)


def _cholesky_logdets(stack: Sequence | _Array, invert: bool = False) -> _Array:
    """Log determinants, all -inf unless all matrices are positive definite.

    It overwrites the upper triangles: on request, with the inverses.
    """
    logdets = np.empty(len(stack))
    for k, matrix in enumerate(stack):
        factor, failed = lapack.dpotrf(matrix.T, 1, 0, 1)  # lower, not cleaned, and in place
        logdet = math.nan if failed else 2 * sum(np.log(factor.diagonal()).tolist())
        if not math.isfinite(logdet):
            return np.full_like(logdets, -np.inf)
        logdets[k] = logdet
        if invert:
            lapack.dpotri(factor, lower=True, overwrite_c=True)  # fails only on a zero pivot
    return logdets


def _inverse(matrix: _Array) -> _Array:
    """Of a positive definite matrix, which this overwrites."""
    _cholesky_logdets(matrix[None], invert=True)
    return np.triu(matrix) + np.triu(matrix, 1).T


def _has_heavy_fill_in(matrix: Any) -> bool:
    """Whether elimination would make a sparse matrix dense."""
    # It does unless the graph has some geometry, which a narrow band reveals.
    from scipy.sparse.csgraph import reverse_cuthill_mckee

    p, _ = matrix.shape
    place = np.argsort(reverse_cuthill_mckee(matrix, symmetric_mode=True))
    widths = place - np.minimum.reduceat(place[matrix.indices], matrix.indptr[:-1])
    return np.mean((widths / p) ** 2) > 0.05 and matrix.nnz > 5 * p


def _sparse_logdet(matrix: Any) -> float:
    """The log determinant by sparse elimination, or -inf unless positive definite."""
    from scipy.sparse.linalg import splu

    p, _ = matrix.shape
    if not (matrix.diagonal() > 0).all():
        return -math.inf
    if _has_heavy_fill_in(matrix) and _fits_in_memory(32 * p * p):
        return _cholesky_logdets(matrix.toarray()[None])[0]

    try:
        lu = splu(matrix.T, "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})
    except (RuntimeError, MemoryError, SystemError) as error:
        if "singular" in str(error):
            return -math.inf
        fault = f"SuperLU ran out of memory on a graph of {p} variables ({error!r})"
        raise _TooLarge(f"{fault}; raise the penalty, or allow more memory") from error

    pivots = lu.U.diagonal()
    definite = (lu.perm_r == lu.perm_c).all() and (pivots > 0).all()
    return np.log(pivots).sum() if definite else -math.inf


def _graph_logdets(graph: _Graph) -> _Array:
    """As `_cholesky_logdets`, by the way that suits the size."""
    if graph.p > _DENSE_LOGDET_SIZE:
        logdets = np.array(
            [_sparse_logdet(matrix) for matrix in _graph_to_matrices(graph, sparse=True)]
        )
        return logdets if logdets.min() > -math.inf else np.full_like(logdets, -np.inf)
    return _cholesky_logdets(_graph_to_matrices(graph, sparse=False))


def _entry_multiplicity(rows: _Array, cols: _Array) -> _Array:
    """How often each entry of a triangle occurs in the full matrix."""
    return 2.0 - (rows == cols)


class _PackedLayout(NamedTuple):
    sizes: _Array  # of the blocks, whose variables are 0, 1, ... in order
    rows: _Array  # the two variables of each packed entry
    cols: _Array
    diagonal: _Array  # the entries with rows == cols
    repeats: _Array  # the multiplicity of each entry: 1 on the diagonal, and 2 off it
    places: _Array  # flat indices of (i, j), and of (j, i), in the square blocks end to end


def _packed_layout(sizes: _Array) -> _PackedLayout:
    # A variable's packed row runs from its diagonal entry to the end of its block.
    variables = np.arange(sizes.sum(), dtype=np.int64)
    lengths = np.repeat(np.cumsum(sizes), sizes) - variables
    diagonal = np.cumsum(lengths) - lengths
    rows = np.repeat(variables, lengths)
    cols = np.arange(len(rows)) - np.repeat(diagonal - variables, lengths)

    # Its square row is as wide as its block. Adding a column to its start gives a place.
    widths = np.repeat(sizes, sizes)
    starts = np.cumsum(widths) - lengths - variables
    places = np.array([starts[rows] + cols, starts[cols] + rows])
    return _PackedLayout(sizes, rows, cols, diagonal, _entry_multiplicity(rows, cols), places)


@_kernel
def _weighted_dot(a: _Array, b: _Array, weight: _Array) -> float:
    """sum(a * b * weight), with one weight for each column, which may be infinite at a zero."""
    total = 0.0
    n_graphs, n_entries = a.shape
    for k in range(n_graphs):
        for e in range(n_entries):
            product = a[k, e] * b[k, e]
            total += product * weight[e] if product != 0.0 else 0.0
    return total


def _unpack(
    layout: _PackedLayout, packed: _Array, *, mirror: bool = True
) -> tuple[_Array, list[_Array]]:
    """Each graph's square blocks end to end, and a view of each. Unmirrored, one triangle is 0."""
    upper, lower = layout.places
    whole = np.zeros((len(packed), upper[-1] + 1))
    blocks = []
    for row, values in zip(whole, packed, strict=True):
        row[upper] = values
        if mirror:
            row[lower] = values
        start = 0
        for size in layout.sizes.tolist():
            stop = start + size * size
            blocks.append(row[start:stop].reshape(size, size))
            start = stop
    return whole, blocks


def _outer_at(rows: _Array, cols: _Array, vectors: _Array) -> _Array:
    """Each graph's outer product of its vector, at these index pairs."""
    return vectors.take(rows, axis=1) * vectors.take(cols, axis=1)


def _packed_logdet(
    layout: _PackedLayout, packed: _Array, w: _Array, invert: bool = False
) -> tuple[float, Any]:
    """The log determinant weighted by w, -inf unless positive definite; the inverse on request."""
    whole, blocks = _unpack(layout, packed, mirror=False)
    logdets = _cholesky_logdets(blocks, invert).reshape(len(w), -1)
    total = float((logdets * w).sum())
    if not invert or total == -math.inf:
        return total, None
    return total, whole.take(layout.places[0], axis=1)


def _map_eigenvalues(
    layout: _PackedLayout, packed: _Array, function: Callable[[_Array], _Array]
) -> _Array:
    """Apply `function` to the eigenvalues of every block."""
    whole, blocks = _unpack(layout, packed)
    for matrix in blocks:
        values, vectors = _eigendecomposition(matrix)
        matrix[...] = _matmul_transposed(vectors * function(values), vectors)
    return whole.take(layout.places[0], axis=1)


def _congruence_product(layout: _PackedLayout, bread: list[_Array], packed: _Array) -> _Array:
    """B X B for a packed X and an unpacked B, in B's precision."""
    # With X = L + L', that is (B L) B' + B (B L)', which is a quarter less work than two products.
    whole, blocks = _unpack(layout, packed * (layout.repeats / 2), mirror=False)
    trmm, syr2k = blas.get_blas_funcs(("trmm", "syr2k"), dtype=bread[0].dtype)
    for B, X in zip(bread, blocks, strict=True):
        BL = trmm(1.0, X.T, B.T, side=1, lower=True)
        X.T[...] = syr2k(1.0, BL, B.T, lower=True)
    return whole.take(layout.places[0], axis=1)


# ==== 9. Describing a penalty =====================================================================
#
# A `_Penalty` is all that the driver and the solvers know of a model. The next three sections each
# build one, and a new model needs only that.
#
# Screening finds the diagonal blocks of the solution in advance, as covariance thresholding does
# for the graphical lasso (Witten, Friedman and Simon, 2011; Mazumder and Hastie, 2012): an edge
# can lie only within a connected component of the support of prox(w * S). A rule reads S piece by
# piece, as `tile(rows, cols)`. It returns the labels of the blocks, and of the sets of blocks that
# the penalty couples, which must be solved together.


class _EntrywisePenalty(NamedTuple):
    """A penalty on a list of entries: all that a dense solver or a duality gap needs."""

    value: Callable[[_Array], float]
    prox: Callable[[_Array, _Array], _Array]  # of a linear term and a diagonal Hessian (section 2)
    uniform: bool = False  # whether `prox` needs the same h for all entries


class _Coupling(NamedTuple):
    """The term that couples one entry across the graphs, for coordinate descent."""

    kind: int
    lam2: _Array  # (groups, p): for a column of each group, on each of its entries
    lam2_diagonal: _Array  # of one number
    # For `_EQUALITY`: one for each of `_SparseRows.cols`, and at -1 - j for diagonal entry j.
    representatives: _Array
    permutations: _Array  # (copies, p): the order of the variables in each permuted copy


class _ColumnwisePenalty(NamedTuple):
    """A penalty as coordinate descent needs it, in terms that couple no two columns."""

    lam1: _Array  # one number or a matrix
    penalize_diagonal: bool = False
    tie: _Coupling | None = None
    group: _Array | None = None  # of each variable; it decides the row of lam2, or the ridges
    nodes: Any = None  # tree penalty only: gives the `_TreeNodes` of some rows and columns
    same_block: _Array | None = None  # variables with the same label here share a block


class _Penalty(NamedTuple):
    # Restricts the penalty to the entries at (rows, cols), the others being zero.
    restrict: Callable[[_Array, _Array], _EntrywisePenalty]
    narrow: Callable[[_Array], "_Penalty"] | None  # to some variables; None if it is never split
    screen: Callable | None  # from `tile` and the weights
    rank: _Array  # what to sort the variables of a block by
    columns: Any = None  # gives its `_ColumnwisePenalty`; None if coordinate descent cannot be used
    suits_path: bool = True  # whether section 15 can take those `columns`
    screens_finer: bool = False  # whether `screen` may split the blocks that section 15 finds
    n_permuted: int = 1  # how many permuted copies of each graph coordinate descent keeps
    max_density: float = 0.45  # above this density, spg beats coordinate descent on fMRI data
    ties: Callable[[_Graph], _Array] | None = None  # finds the fused entries, for `Fit.ties`
    support: Any = None  # a `_ColouredGraph` of the only entries that may be nonzero, if fixed
    core: int = 0  # at most so many variables of that support are left by sparse elimination
    unpenalised: bool = False  # whether it only constrains, so that its dual ball is a subspace
    lams: tuple = ()  # as a `Fit` reports them
    rules: "_LayeredSpec | None" = None  # which edges it forbids, leaves unpenalised, or couples


_NO_INDEX = np.empty((0, 0), dtype=np.int64)
_NO_TIES = np.empty((0, 2), dtype=np.int64)


def _penalty_at(lam: _Array, rows: _Array, cols: _Array) -> _Array:
    """A penalty that is one number or a matrix, at these index pairs."""
    return lam[rows, cols] if lam.ndim else np.zeros(len(rows)) + lam


def _penalty_submatrix(lam: _Array, rows: _Array, cols: _Array | None = None) -> _Array:
    """A penalty that is one number or a matrix, between these rows and columns."""
    return lam[np.ix_(rows, rows if cols is None else cols)] if lam.ndim else lam


@_kernel
def _union_find(label: _Array, rows: _Array, cols: _Array) -> None:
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


def _entries_above(tiles: list[_Array], limits: list) -> tuple[_Array, ...]:
    """Where any tile exceeds its limit in magnitude."""
    n_rows, n_columns = tiles[0].shape
    found = np.zeros((n_rows, n_columns), dtype=bool)
    for tile, limit in zip(tiles, limits, strict=True):
        # Most tiles of a large S have nothing, which two reads tell faster than a comparison.
        if tile.size < _TILE_SIZE**2 or limit.ndim or max(tile.max(), -tile.min()) > limit:
            found |= np.abs(tile) > limit
    return np.divmod(found.ravel().nonzero()[0], n_columns)


# ==== 10. Layered penalties: plain, fused, group, symmetric and mixed scale =======================
#
# The penalty is  lam1 |T|_1 + lam2 sum_e c(x_e),  where x_e collects the corresponding entries of
# all graphs and layers. The coupling term c is a fused lasso (on neighbours or on all pairs) or a
# group lasso, as in the joint graphical lasso of Danaher, Wang and Witten (2014). Here a layer may
# also be a set of variables within one graph: a hemisphere, or a scale.

_PERMUTED_MAX_DENSITY = 1.45  # measured: a density of 0.32 at 94 variables, and of 0.25 at 200


class _LayeredSpec(NamedTuple):
    """l1 on every entry, plus a term that couples each entry across graphs and layers."""

    lam1: _Array  # one number or a matrix
    penalize_diagonal: bool
    members: _Array  # (layers, positions) variables, as they were before any narrowing
    layer: _Array  # of each variable; those in layer -1 get l1 only
    position: _Array  # variables of different layers correspond if this is equal
    kind: int = _CHAIN
    lam2: float = 0.0  # on edges within a layer; inf forces equality
    lam2_diagonal: float = 0.0
    lam2_across: float = 0.0  # on edges between two layers, fusing (i, j') with (i', j)
    region: _Array | None = None  # if given, edges between layers must stay inside a region


def _layer_positions(members: _Array, size: int) -> tuple[_Array, _Array]:
    """Each variable's layer and position, both -1 for a variable in no layer."""
    layer = np.full(size, -1, dtype=np.int64)
    position = layer.copy()
    for number, variables in enumerate(members):
        layer[variables] = number
        position[variables] = np.arange(len(variables))
    return layer, position


def _coupling_strengths(spec: _LayeredSpec, rows: _Array, cols: _Array) -> tuple[_Array, _Array]:
    """The lam2 of each entry, and whether it runs between layers."""
    first = spec.layer[rows]
    second = spec.layer[cols]
    across = first != second
    lam2 = np.where(rows == cols, spec.lam2_diagonal, spec.lam2)
    if len(spec.members) > 1:
        lam2[across] = spec.lam2_across
        lam2[across & (spec.position[rows] == spec.position[cols])] = 0.0
        lam2[(first < 0) | (second < 0)] = 0.0
    return lam2, across


def _has_coupling(spec: _LayeredSpec) -> bool:
    return bool(spec.lam2 or spec.lam2_diagonal or spec.lam2_across)


def _has_fusion(spec: _LayeredSpec) -> bool:
    """Whether a penalty shrinks entries towards equal values."""
    return spec.kind != _GROUP and _has_coupling(spec)


def _forbidden(spec: _LayeredSpec, rows: _Array, cols: _Array) -> _Array:
    """Which of these pairs can have no edge. The indices are broadcast together."""
    lam1 = spec.lam1[rows, cols] if spec.lam1.ndim else spec.lam1
    forbidden = np.broadcast_to(lam1 == np.inf, np.broadcast(rows, cols).shape)
    if spec.region is None:
        return forbidden
    between = spec.layer[rows] != spec.layer[cols]
    return forbidden | (between & (spec.region[rows] != spec.region[cols]))


def _is_two_sided(spec: _LayeredSpec) -> bool:
    return len(spec.members) == 2 and spec.region is None


def _layered_prox(ties: _CoupledEntries, g: _Array, h: _Array) -> _Array:
    x = np.empty(g.shape)
    _soft_prox(g, h, ties.lam1, x)
    if ties.tied.size:
        _apply_coupled_prox(g, h, ties, x, _zeroed_records(len(g) * len(ties.tied), _LAYER_DTYPE))
    return x


def _layered_value(ties: _CoupledEntries, repeats: _Array, x: _Array) -> float:
    total = _weighted_dot(x, np.sign(x), ties.lam1 * repeats)
    if not ties.tied.size:
        return total
    values = x.take(ties.tied, axis=1).reshape(-1, len(ties.lam2))
    if ties.kind == _GROUP:
        spread = np.sqrt((values * values).sum(axis=0, keepdims=True))
    elif ties.kind == _CHAIN:
        spread = np.abs(np.diff(values, axis=0))
    else:
        below = np.arange(1, len(values))[:, None]  # so many values lie below each spacing
        spread = np.diff(np.sort(values, axis=0), axis=0) * below * below[::-1]
    return total + _weighted_dot(spread, np.sign(spread), ties.lam2 * repeats[ties.tied[0]])


def _restrict_layers(spec: _LayeredSpec, rows: _Array, cols: _Array) -> _EntrywisePenalty:
    lam1 = _penalty_at(spec.lam1, rows, cols)
    if not spec.penalize_diagonal:
        lam1[rows == cols] = 0.0
    if spec.region is not None:
        lam1[_forbidden(spec, rows, cols) & (rows != cols)] = np.inf

    ties = _CoupledEntries(lam1, np.empty(0), np.empty((1, 0), dtype=np.int64), spec.kind)
    if _has_coupling(spec):
        lam2, across = _coupling_strengths(spec, rows, cols)
        (tied,) = lam2.nonzero()  # blocks list variables by position, so layers' entries line up
        tied = tied[(2 * spec.layer[rows] + across)[tied].argsort(kind="stable")]
        tied = tied.reshape(len(spec.members), -1)
        ties = _CoupledEntries(lam1, lam2[tied[0]], tied, spec.kind)
    value = partial(_layered_value, ties, _entry_multiplicity(rows, cols))
    return _EntrywisePenalty(value, partial(_layered_prox, ties))


def _narrow_layers(spec: _LayeredSpec, variables: _Array) -> _Penalty:
    region = None if spec.region is None else spec.region[variables]
    lam1 = _penalty_submatrix(spec.lam1, variables)
    layer = spec.layer[variables]
    position = spec.position[variables]
    return _layered_penalty(spec._replace(lam1=lam1, layer=layer, position=position, region=region))


def _is_nonzero_after_prox(
    spec: _LayeredSpec, linear_terms: _Array, rows: _Array, cols: _Array
) -> _Array:
    """Whether each entry's prox is nonzero in any layer, from (layers, entries) linear terms."""
    count = len(rows)
    entries = np.arange(count, dtype=np.int64)[None]
    ties = _CoupledEntries(
        _penalty_at(spec.lam1, rows, cols), np.zeros(count) + spec.lam2, entries, spec.kind
    )
    nonzero: Any = _layered_prox(ties, linear_terms, np.ones(linear_terms.shape)).any(axis=0)
    return nonzero


def _screen_tile(
    spec: _LayeredSpec, tile: Callable, weights: _Array, rows: _Array, cols: _Array, label: _Array
) -> None:
    """Join the variables whose entry may be nonzero. `rows` and `cols` have a row a layer."""
    # For a chain, this is Theorem 2 of Yang et al. (2012), necessary and sufficient for every K.
    own, others = rows[0], cols[0]
    ends = np.concatenate((own, others))
    if not np.count_nonzero(label[ends] - label[ends[0]]):  # all are joined already
        return

    by_layer = map(tile, rows, cols)
    tiles = [part for graph in zip(*by_layer, strict=True) for part in graph]
    scales = weights.repeat(len(rows)).tolist()
    lam1 = _penalty_submatrix(spec.lam1, own, others)
    i, j = _entries_above(tiles, [lam1 / weight for weight in scales])
    left, right = own[i], others[j]
    if spec.lam2:
        g = np.array([w * part[i, j] for w, part in zip(scales, tiles, strict=True)])
        linked = _is_nonzero_after_prox(spec, g, left, right)
        left, right = left[linked], right[linked]
    _union_find(label, left, right)


def _screen_layers(spec: _LayeredSpec, tile: Callable, weights: _Array) -> tuple[_Array, _Array]:
    variables = np.arange(len(spec.layer), dtype=np.int64)
    label = variables.copy()
    members = spec.members

    # A coupling term must not span two blocks, so paired variables stay together, as do regions.
    for others in members[1:]:
        _union_find(label, members[0], others)
    if spec.region is not None:
        _, firsts = np.unique(spec.region, return_index=True)
        _union_find(label, variables, firsts[spec.region])

    for band, part in _tiles(members.shape[1]):
        rows = members[:, band]
        _screen_tile(spec, tile, weights, rows, members[:, part], label)
        if _is_two_sided(spec):
            across = spec._replace(lam2=spec.lam2_across)
            _screen_tile(across, tile, weights, rows, members[::-1, part], label)

    midline = variables[spec.layer < 0]
    for band, part in _tiles(len(midline), len(variables)):
        untied = spec._replace(lam2=0.0)
        _screen_tile(untied, tile, weights, midline[None, band], variables[None, part], label)
    return label, label


def _layer_permutations(spec: _LayeredSpec) -> _Array:
    """Row r has each variable's counterpart r layers on; one that is in no layer is its own."""
    order = np.lexsort((spec.position, spec.layer))
    members = order[spec.layer[order] >= 0].reshape(len(spec.members), -1)
    permutations = np.tile(np.arange(len(order)), (len(members), 1))
    for shift, permutation in enumerate(permutations):
        permutation[members] = np.roll(members, -shift, axis=0)
    return permutations


def _layered_columns(spec: _LayeredSpec) -> _ColumnwisePenalty:
    columns = _ColumnwisePenalty(spec.lam1, spec.penalize_diagonal)
    n_layers = len(spec.members)
    unpaired = spec.layer < 0
    variables = np.arange(len(spec.layer))
    if spec.region is not None:
        lam1 = np.where(_forbidden(spec, variables[:, None], variables), np.inf, spec.lam1)
        columns = columns._replace(lam1=lam1, same_block=spec.region)
    elif n_layers > 1:
        columns = columns._replace(same_block=np.where(unpaired, -1 - variables, spec.position))
    if not _has_coupling(spec):
        return columns

    # Coupling between layers involves different columns. But the penalty is invariant to cyclic
    # shifts of the layers, so it can couple permuted copies of the problem instead, one for each
    # shift. The minimiser is unique, so its copies agree up to permutation, and solve the original.
    layers = np.arange(n_layers + 1)[:, None]  # the last stands for none
    lam2 = np.where(spec.layer == layers, spec.lam2, spec.lam2_across)
    lam2[-1] = lam2[:, unpaired] = 0.0
    permutations = _layer_permutations(spec) if n_layers > 1 else _NO_INDEX
    tie = _Coupling(spec.kind, lam2, np.array([spec.lam2_diagonal]), _NO_INDEX, permutations)
    return columns._replace(tie=tie, group=spec.layer % len(lam2))


def _layered_ties(spec: _LayeredSpec, graph: _Graph) -> _Array:
    """Pairs of equal entries that the penalty fuses, without those that are equal by chance."""
    lam2, across = _coupling_strengths(spec, graph.rows, graph.cols)
    entry, k = np.nonzero((graph.values.T != 0) & (lam2[:, None] > 0))
    rows = graph.rows[entry]
    cols = graph.cols[entry]
    values = graph.values[k, entry]
    flat = (k * graph.p + rows) * graph.p + cols

    if spec.kind == _CHAIN:  # only neighbours are fused, and they are in order already
        linked = np.diff(flat) == graph.p**2
    else:
        place = (
            2 * _upper_flat_index(graph.p, spec.position[rows], spec.position[cols]) + across[entry]
        )
        order = np.lexsort((values, place))
        flat = flat[order]
        values = values[order]
        linked = np.diff(place[order]) == 0
    (tied,) = (linked & (values[1:] == values[:-1])).nonzero()
    return flat[tied[:, None] + (0, 1)]


def _layered_penalty(spec: _LayeredSpec, lams: tuple = ()) -> _Penalty:
    layers = len(spec.members)
    penalty = _Penalty(
        restrict=partial(_restrict_layers, spec),
        narrow=partial(_narrow_layers, spec),
        screen=partial(_screen_layers, spec),
        rank=spec.position,  # so that the layers' entries line up
        columns=partial(_layered_columns, spec),
        ties=partial(_layered_ties, spec) if _has_fusion(spec) else None,
        lams=lams,
        rules=spec,
    )
    if layers == 1 or not _has_coupling(spec):
        return penalty
    allowed = 1 if spec.region is None else 1 / layers  # most entries between scales are forbidden
    max_density = _PERMUTED_MAX_DENSITY * allowed / min(len(spec.layer), 250) ** (1 / 3)
    return penalty._replace(n_permuted=layers, max_density=max_density)


# ==== 11. The tree penalty ========================================================================
#
# The penalty is an l1 term plus  sum w |T[G, H]|_F  over all pairs of groups G, H at each level of
# a hierarchy, without the diagonal of T: the tree-structured group lasso of Yang et al. (2015).
# Its prox is in section 2. Screening applies the same group soft-thresholding to S, a band of rows
# at a time, and keeps only the squared norms of the blocks that are not yet complete.


class _Level(NamedTuple):
    code: _Array  # the group of each variable
    sizes: _Array  # of the groups
    lam: _Array  # one number, or a matrix of the weights themselves


class _TreeSpec(NamedTuple):
    """The norms of the blocks between groups, summed over nested levels."""

    levels: list[_Level]  # finest first, without the leaves
    lam1: _Array  # on the leaves: one number or a matrix
    size_power: float
    rank: _Array  # of each variable, in an order that keeps every group together


class _TreeNodes(NamedTuple):
    """`_TreeSpec`, restricted to a list of entries."""

    lam1: _Array  # for each entry
    node_of: _Array  # the node of each entry
    nodes: Any  # `_NODE_DTYPE` records


def _group_pairs(level: _Level, rows: _Array, cols: _Array) -> tuple[_Array, _Array]:
    """Which pair of groups each entry lies in, and the first entry in each of those pairs."""
    keys = level.code[rows] * len(level.sizes) + level.code[cols]
    _, first, pair = np.unique(keys, return_index=True, return_inverse=True)
    return pair, first


def _block_weights(level: _Level, size_power: float, rows: _Array, cols: _Array) -> _Array:
    """The weights of the blocks that hold these entries, for a norm over one triangle."""
    a = level.code[rows]
    b = level.code[cols]
    weight = _penalty_at(level.lam, a, b)
    on_diagonal = a == b
    if not level.lam.ndim:
        width = level.sizes[b] - on_diagonal.astype(np.float64)  # without the diagonal
        weight *= (level.sizes[a] * width) ** size_power
    # Both triangles of a diagonal block share one norm, where other blocks have one each.
    return np.where(on_diagonal, weight / math.sqrt(2), weight)


def _tree_nodes(spec: _TreeSpec, rows: _Array, cols: _Array) -> _TreeNodes:
    off_diagonal = rows != cols
    lam1 = np.where(off_diagonal, _penalty_at(spec.lam1, rows, cols), 0.0)

    # From the finest level up, each pair of groups is a node, and one entry stands for it.
    rows, cols = rows[off_diagonal], cols[off_diagonal]
    parents = []
    weights = []
    root = 0
    for level in spec.levels:
        pair, first = _group_pairs(level, rows, cols)
        rows, cols = rows[first], cols[first]
        parents.append(root + pair)
        weights.append(_block_weights(level, spec.size_power, rows, cols))
        root += len(first)
    node_of = np.full(len(lam1), root, dtype=np.int64)
    node_of[off_diagonal] = parents[0]
    parent = np.concatenate([*parents[1:], np.full(len(rows) + 1, root)])
    nodes = _zeroed_records(
        root + 1, _NODE_DTYPE, parent=parent, weight=np.concatenate([*weights, [0.0]])
    )
    return _TreeNodes(lam1, node_of, nodes)


def _tree_value(tree: _TreeNodes, x: _Array) -> float:
    norms = _sum_norms_kernel(x[0], tree.node_of, tree.nodes)
    return 2 * (norms + _weighted_dot(x, np.sign(x), tree.lam1))


def _tree_prox(tree: _TreeNodes, g: _Array, h: _Array) -> tuple[_Array, float]:
    """The prox, and the mean of ridge / (h + ridge). The ridges are left in the nodes."""
    x = np.empty(g.shape)
    _soft_prox(g, h, tree.lam1, x)
    values = x[0]  # a view of the only graph
    used = np.flatnonzero(values != 0)
    hessian = h[0, used]
    linear_term = values[used] * hessian
    node_of = tree.node_of[used]
    share = _find_ridges_kernel(linear_term, hessian, node_of, tree.nodes)
    values[used] = linear_term / (hessian + tree.nodes["ridge"][node_of]) + 0.0  # no negative zeros
    return x, share


def _restrict_tree(spec: _TreeSpec, rows: _Array, cols: _Array) -> _EntrywisePenalty:
    tree = _tree_nodes(spec, rows, cols)
    return _EntrywisePenalty(partial(_tree_value, tree), lambda g, h: _tree_prox(tree, g, h)[0])


def _narrow_tree(spec: _TreeSpec, variables: _Array) -> _Penalty:
    levels = []
    for level in spec.levels:
        groups, code = np.unique(level.code[variables], return_inverse=True)
        levels.append(
            _Level(
                code.astype(np.int64), level.sizes[groups], _penalty_submatrix(level.lam, groups)
            )
        )
    lam1 = _penalty_submatrix(spec.lam1, variables)
    return _tree_penalty(_TreeSpec(levels, lam1, spec.size_power, spec.rank[variables]))


_SquaredNorms = tuple[_Array, _Array, _Array]  # an entry's two variables, and a squared norm


def _sum_by_group_pair(level: _Level, parts: list[_SquaredNorms]) -> _SquaredNorms:
    """Add up squared norms within each pair of groups."""
    rows, cols, energy = map(np.concatenate, zip(*parts, strict=True))
    pair, first = _group_pairs(level, rows, cols)
    return rows[first], cols[first], np.bincount(pair, energy, len(first))


def _leaf_squared_norms(
    spec: _TreeSpec, tile: Callable, rows: _Array, cols: _Array
) -> _SquaredNorms:
    """The entries of one tile that survive the leaves' threshold, below the diagonal."""
    lam = _penalty_submatrix(spec.lam1, rows, cols)
    (values,) = tile(rows, cols)
    below = np.tril(values, -1) if rows[0] == cols[0] else values
    i, j = _entries_above([below], [lam])
    return rows[i], cols[j], (np.abs(values[i, j]) - _penalty_at(lam, i, j)) ** 2


def _threshold_finished_groups(
    spec: _TreeSpec, waiting: list[list[_SquaredNorms]], following: _Array, groups: list[_Array]
) -> None:
    """From the finest level up, shrink the pairs of groups whose last row has been seen.

    Pairs that stay nonzero are joined. Those of the `following` variable's group stay in `waiting`.
    """
    passed: list[_SquaredNorms] = []
    for depth, level in enumerate(spec.levels):
        rows, cols, energy = _sum_by_group_pair(level, waiting[depth] + passed)
        unfinished = np.isin(level.code[rows], level.code[following])
        waiting[depth] = [(rows[unfinished], cols[unfinished], energy[unfinished])]

        excess = np.sqrt(energy) - _block_weights(level, spec.size_power, rows, cols)
        kept = ~unfinished & (excess > 0)
        rows, cols = rows[kept], cols[kept]
        passed = [(rows, cols, excess[kept] ** 2)]
        _union_find(groups[depth], level.code[rows], level.code[cols])


def _coupled_blocks(spec: _TreeSpec, blocks: _Array) -> _Array:
    """A label for each variable, shared by the blocks that lie under one penalised group."""
    coupled = np.arange(len(blocks), dtype=np.int64)
    linked = np.flatnonzero(np.bincount(blocks)[blocks] > 1)  # an isolated variable has no edges
    for level in spec.levels:
        if level.lam.any():
            _, first, group = np.unique(level.code[linked], return_index=True, return_inverse=True)
            _union_find(coupled, blocks[linked], blocks[linked[first]][group])
    return coupled[blocks]


def _screen_tree(spec: _TreeSpec, tile: Callable, weights: _Array) -> tuple[_Array, _Array]:
    # By Theorem 1 of Yang et al. (2015), each level's shrunken covariance gives a safe partition
    # that keeps that level's groups whole. The blocks are the common refinement of them all.
    order = spec.rank.argsort()
    size = len(order)
    leaves = np.arange(size, dtype=np.int64)
    groups = [np.arange(len(level.sizes), dtype=np.int64) for level in spec.levels]
    waiting: list[list[_SquaredNorms]] = [[] for _ in spec.levels]

    for band in _slices(size, _TILE_SIZE):
        for part in _slices(band.stop, _TILE_SIZE):
            rows, cols, energy = _leaf_squared_norms(spec, tile, order[band], order[part])
            if len(rows) or part == band:
                _union_find(leaves, rows, cols)
                waiting[0].append(_sum_by_group_pair(spec.levels[0], [(rows, cols, energy)]))
        _threshold_finished_groups(spec, waiting, order[band.stop : band.stop + 1], groups)

    blocks = leaves
    for level, label in zip(spec.levels, groups, strict=True):
        _, blocks = np.unique(blocks * size + label[level.code], return_inverse=True)
    return blocks, _coupled_blocks(spec, blocks)


def _tree_penalty(spec: _TreeSpec) -> _Penalty:
    # A block's norm couples its columns, but near the minimum a ridge term can replace it.
    nodes = partial(_tree_nodes, spec)
    return _Penalty(
        restrict=partial(_restrict_tree, spec),
        narrow=partial(_narrow_tree, spec),
        screen=partial(_screen_tree, spec),
        rank=spec.rank,
        columns=partial(_ColumnwisePenalty, spec.lam1, group=spec.levels[0].code, nodes=nodes),
        screens_finer=True,
        max_density=0.55,  # its first sweeps have more nonzeros than the solution
    )


# ==== 12. The caller's own penalty ================================================================
#
# Any seminorm of T, given as two functions: its value and its prox. Nothing is known of its
# structure, so there is no screening, and only the dense solvers of section 13 apply.


def _check_custom(penalty: _EntrywisePenalty, rows: _Array, cols: _Array) -> None:
    """Check Euler's identity, as the duality gap is valid only for a seminorm and its prox."""
    probe = np.cos(np.arange(len(rows)))[None] + np.where(rows == cols, 2, 0)
    at_probe = penalty.value(probe)
    unit = at_probe if 0 < at_probe < math.inf else 1.0
    for hessian in unit / probe.size * np.array([0.3, 3.0, 300.0]):
        x = penalty.prox(hessian * probe, np.full(probe.shape, hessian))
        expected = hessian * _weighted_dot(probe - x, x, _entry_multiplicity(rows, cols))
        _require(
            abs(penalty.value(x) - expected) <= 1e-4 * abs(expected) + 1e-7 * unit,
            "penalty and prox disagree; penalty must be a norm or seminorm, and prox(A, step) "
            "must minimise |T - A|^2 / 2 + step * penalty(T), summed over both triangles",
        )


def _restrict_custom(
    norm: Callable, own_prox: Callable, rows: _Array, cols: _Array
) -> _EntrywisePenalty:
    def square(x: _Array) -> _Array:
        return _graph_to_matrices(_Graph(rows[-1] + 1, rows, cols, x), sparse=False, stacked=False)

    def value(x: _Array) -> float:
        return _check_number(norm(square(x)), "the result of penalty", infinite=True)

    def prox(g: _Array, h: _Array) -> _Array:
        step = 1 / float(h[0, 0])
        A = square(g * step)
        variances = np.full(len(A), np.abs(A).max())
        T = _check_finite_array(own_prox(A, step), "the result of prox")
        _require(T.shape == A.shape, f"prox returned shape {T.shape}; it must be {A.shape}")
        return _symmetrize(T, "the result of prox", variances)[None, rows, cols]

    penalty = _EntrywisePenalty(value, prox, uniform=True)
    _check_custom(penalty, rows, cols)
    return penalty


def _custom_penalty(p: int, norm: Callable, prox: Callable) -> _Penalty:
    """Functions of a whole symmetric matrix. Nothing is known of their groups."""
    for name, function in ("penalty", norm), ("prox", prox):
        _require(callable(function), f"{name} is {function!r}; pass a function")
    return _Penalty(partial(_restrict_custom, norm, prox), None, None, np.arange(p))


# ==== 13. Dense solvers ===========================================================================
#
# The duality gap. The penalty is a seminorm, so it is the maximum of <U, Theta> over a convex set,
# its dual ball. Any U in the ball with W = S + U / w positive definite gives the lower bound
# sum w (log det W + p). By Moreau's decomposition, g - h * prox(g, h) is in the ball for every g,
# so only the prox is needed. To "certify" an iterate is to compute its objective and such a bound.
#
# The methods are spectral projected gradient on the dual (Birgin, Martinez and Raydan, 2000), here
# with preconditioning and L-BFGS directions; ADMM (Boyd et al., 2011); and proximal Newton.
#
# A solver is a generator. After each iteration it yields a cheap residual that falls in proportion
# to the gap, with the sparse estimate and its dual point. It returns only if it breaks down: the
# driver decides when to certify, when to change solver and when to stop.

_SINGULAR_TOL = 1e-10  # a correlation matrix with no larger least eigenvalue counts as singular
_ROUNDING_TOL = 1e-13  # a relative change in an objective that is too small to trust
_STEP_LENGTHS = [0.3**power for power in range(25)]  # the lengths that a line search tries
_SHRINKAGE_FRACTIONS = 1.0, 0.99, 0.9, 0.5, 0.0  # tried on the edges of an indefinite iterate
_DAMPING = 1.6  # of the partial correlations behind the preconditioner; tuned on fMRI, as are:
_PRECONDITIONER_LIFETIME = 20  # the iterations that a preconditioner lasts
_SPG_MEMORY = 3  # the steps that L-BFGS stores, and the earlier values that the line search uses
_OVER_RELAXATION = 1.6  # of ADMM, which converges up to 2
_ADVICE_IF_SINGULAR = "raise the penalty, or drop redundant columns"
_Iterates = Iterator[tuple[float, _Array, _Array]]


class _Subproblem(NamedTuple):
    """A problem that screening has left whole, or several small ones: all that a worker needs."""

    S: _Covariances
    weights: _Array
    penalty: _Penalty
    sizes: _Array  # of its blocks, which lie end to end
    init: _Graph | None
    dual: _Array | None = None  # packed, if an earlier solver has left one


class _Solution(NamedTuple):
    theta: _Graph | None = None
    objective: float = math.inf
    bound: float = -math.inf
    n_iter: int = 0
    dual: _Array | None = None  # packed, for the next solver to start from


@dataclass
class _Checkpoint:
    """When a solver must next yield to the driver: at this residual, or after so many steps."""

    residual: float
    steps: int


# What the driver sees of a solver: the steps taken, a residual, and a function that certifies that
# iterate. Given True, the function does all it can for a last one that may be far from the minimum.
_SolverSteps = Iterator[tuple[int, float, Callable[[bool], _Solution]]]


class _PackedProblem(NamedTuple):
    """A `_Subproblem`, packed."""

    S: _Array
    weights: _Array  # (K, 1)
    layout: _PackedLayout
    penalty: _EntrywisePenalty
    init: _Array | None
    size: float  # what a gap is divided by: the number of variables times the total weight


class _NoSolution(ValueError):
    """The objective has no minimum."""


def _gap_normaliser(part: _Subproblem) -> float:
    """What a gap is divided by: the number of variables times the total weight."""
    return sum(part.weights.tolist()) * part.S.p


def _pack_problem(part: _Subproblem) -> _PackedProblem:
    layout = _packed_layout(part.sizes)
    S = _covariance_entries(part.S, layout.rows, layout.cols)
    penalty = part.penalty.restrict(layout.rows, layout.cols)
    init = None if part.init is None else _values_at(part.init, layout.rows, layout.cols)
    return _PackedProblem(S, part.weights[:, None], layout, penalty, init, _gap_normaliser(part))


def _empty_graph(problem: _PackedProblem) -> _Array:
    """The precision with no edges that fits the variances, subject to equality constraints."""
    variances = problem.S[:, problem.layout.diagonal]
    theta = np.zeros(problem.S.shape)
    theta[:, problem.layout.diagonal] = 1 / variances
    if problem.penalty.value(theta) < math.inf:
        return theta
    h = 1e12 * _diagonal_hessian(problem, variances)  # so large that only infinite penalties act
    return problem.penalty.prox(h * theta, h)


def _diagonal_hessian(problem: _PackedProblem, variances: _Array) -> _Array:
    """The diagonal Hessian of the negative log-likelihood, at the covariance diag(variances)."""
    if problem.penalty.uniform:
        variances = np.full(variances.shape, np.exp(np.log(variances).mean()))
    return _outer_at(problem.layout.rows, problem.layout.cols, variances * np.sqrt(problem.weights))


def _project_on_dual_ball(problem: _PackedProblem, g: _Array, h: _Array) -> _Array:
    """The point of the dual ball nearest to g, in the metric 1 / h."""
    return g - h * problem.penalty.prox(g, h)


def _dual_value(problem: _PackedProblem, dual: _Array, invert: bool = False) -> tuple[float, Any]:
    W = problem.S + dual / problem.weights
    logdet, inverse = _packed_logdet(problem.layout, W, problem.weights, invert=invert)
    return logdet + problem.size, inverse


def _linear_part(problem: _PackedProblem, theta: _Array) -> float:
    """The objective without its log determinant."""
    trace = _weighted_dot(problem.S * problem.weights, theta, problem.layout.repeats)
    return trace + problem.penalty.value(theta)


def _objective(problem: _PackedProblem, theta: _Array, invert: bool = True) -> tuple[float, _Array]:
    """The objective, which is inf unless theta is positive definite; and theta's inverse."""
    logdet, inverse = _packed_logdet(problem.layout, theta, problem.weights, invert)
    return _linear_part(problem, theta) - logdet, inverse


def _shrink_until_definite(
    iterate: _Array, empty: Callable, logdet: Callable, last: bool
) -> tuple[_Array, Any]:
    """An iterate and its `logdet`. A `last` one shrinks to the empty graph until it is definite."""
    theta = iterate
    for share in _SHRINKAGE_FRACTIONS if last else [1.0]:
        if share < 1:
            theta = share * iterate + (1 - share) * empty()
        result = logdet(theta)
        if result[0] > -math.inf:
            break
    return theta, result


def _primal_dual_bounds(
    problem: _PackedProblem, start: Any, theta: _Array, dual: _Array, last: bool
) -> _Solution:
    """The objective at theta, and a lower bound on the minimum that is built from theta alone."""
    layout = problem.layout
    invert = partial(_packed_logdet, layout, w=problem.weights, invert=True)
    theta, (logdet, inverse) = _shrink_until_definite(
        theta, partial(_empty_graph, problem), invert, last
    )
    objective = _linear_part(problem, theta) - logdet
    if objective == math.inf:
        return _Solution(dual=dual)

    # At the optimum U = w (inverse - S). Projecting U + h * theta instead of U puts the dual on the
    # face of the ball that theta's support selects, and makes the gap second order in the error.
    h = _diagonal_hessian(problem, inverse[:, layout.diagonal])
    own = _project_on_dual_ball(problem, problem.weights * (inverse - problem.S) + h * theta, h)

    # For a last iterate, the solver's own duals are tried too. All are in or very near the ball.
    bound = -math.inf
    for U in [own, dual, start] if last else [own]:
        inside = _project_on_dual_ball(problem, U, np.ones(U.shape))
        value, _ = _dual_value(problem, inside)
        bound = max(bound, value)

    graph = _Graph(len(layout.diagonal), layout.rows, layout.cols, theta)
    return _Solution(_drop_zero_entries(graph), objective, bound, dual=dual)


def _is_feasible(problem: _PackedProblem, dual: _Array) -> bool:
    W = problem.S + dual / problem.weights
    W[:, problem.layout.diagonal] *= 1 - _SINGULAR_TOL
    logdet, _ = _packed_logdet(problem.layout, W, problem.weights)
    return logdet > -math.inf


def _eigenvalue_deficit(floor: float, values: _Array) -> _Array:
    return np.maximum(floor - values, 0)


def _search_feasible(problem: _PackedProblem, h: _Array) -> _Array:
    """Alternate, with momentum, between the dual ball and matrices with eigenvalues >= a floor."""
    # If the steps vanish while an eigenvalue is too low, the two sets do not meet. A high floor
    # finds a good start quickly; the lowest one decides whether there is any.
    layout = problem.layout
    w = problem.weights
    scale = np.sqrt(h / w)
    for floor, steps in (0.1, 20), (3e-3, 40), (1e-6, 400):
        ahead = dual = np.zeros(h.shape)
        for step in range(steps):
            _check_cancelled()
            W = (problem.S + ahead / w) / scale
            shift = w * scale * _map_eigenvalues(layout, W, partial(_eigenvalue_deficit, floor))
            previous = dual
            dual = _project_on_dual_ball(problem, ahead + shift, h)
            if _is_feasible(problem, dual):
                farther = (
                    _project_on_dual_ball(problem, dual * 4.0**power, h) for power in range(9)
                )
                return max(farther, key=lambda point: _dual_value(problem, point)[0])

            move = dual - ahead
            squared_move = _weighted_dot(move / h, move, layout.repeats)
            if squared_move < 1e-6 * _weighted_dot(shift / h, shift, layout.repeats):
                break
            ahead = dual + step / (step + 3) * (dual - previous)

    fault = "S is singular or not positive definite, and the penalty too small to make up for it"
    raise _NoSolution(f"{fault}, so there is no solution; {_ADVICE_IF_SINGULAR}")


def _dual_guesses(problem: _PackedProblem, h: _Array, hint: _Array | None) -> Iterator[_Array]:
    """Points whose projections are likely to be feasible, the most promising first."""
    w = problem.weights
    if hint is not None:
        yield hint

    if problem.init is not None:
        logdet, inverse = _packed_logdet(problem.layout, problem.init, w, invert=True)
        if logdet > -math.inf:
            warm = w * (inverse - problem.S)
            yield warm + h * problem.init
            yield from (warm * fraction for fraction in (1.0, 0.7, 0.4))

    shrink = -w * problem.S  # towards the diagonal, which grows if it is penalised
    shrink[:, problem.layout.diagonal] *= -1
    yield from (shrink * fraction for fraction in (1.0, 0.5, 0.1, 0.02, 1e-3, 1e-6))


def _feasible_dual(problem: _PackedProblem, hint: _Array | None = None, search: bool = True) -> Any:
    """A dual point whose W is positive definite. There is one exactly if there is a solution."""
    # Without the `search`, it is None unless a guess gives one.
    h = _diagonal_hessian(problem, problem.S[:, problem.layout.diagonal])
    for guess in _dual_guesses(problem, h, hint):
        dual = _project_on_dual_ball(problem, guess, h)
        if _is_feasible(problem, dual):
            return dual
    return _search_feasible(problem, h) if search else None


def _preconditioner(
    problem: _PackedProblem, theta: _Array
) -> tuple[_Array, Callable[[_Array], _Array]]:
    """The metric at theta, and a map R -> M R M that nearly inverts the dual's Hessian."""
    # The exact inverse has M = inverse(theta). A few huge eigenvalues of that are what slow a
    # gradient method, but the constraints block most of their directions, so M damps them.
    layout = problem.layout
    diagonal = theta[:, layout.diagonal]
    scale = _outer_at(layout.rows, layout.cols, diagonal**-0.5)
    damped = theta * scale / _DAMPING
    damped[:, layout.diagonal] = 1.0
    _, inverse = _packed_logdet(layout, damped, problem.weights, invert=True)
    # Single precision is enough, if denormals are kept out.
    _, blocks = _unpack(layout, inverse + 1e-12)
    M = [block.astype(np.float32) for block in blocks]
    weighted = problem.weights * scale
    metric = _diagonal_hessian(problem, 1 / diagonal)
    return metric, lambda R: weighted * _congruence_product(layout, M, scale * R)


def _lbfgs_direction(
    gradient: _Array, pairs: list, initial: Callable, factor: float, repeats: _Array
) -> _Array:
    """The L-BFGS recursion, over pairs of (step, change of gradient, their inner product)."""
    direction = gradient.copy()
    shares = []
    for step, change, product in reversed(pairs):
        shares.append(_weighted_dot(step, direction, repeats) / product)
        direction -= shares[-1] * change
    direction = initial(direction)
    direction *= factor
    for step, change, product in pairs:
        direction += (shares.pop() - _weighted_dot(change, direction, repeats) / product) * step
    return direction


def _update_step_scale(factor: float, ratio: float) -> float:
    """A step's factor after a Barzilai-Borwein ratio. That is noisy, so it moves slowly."""
    factor *= min(max(ratio, 0.5), 2.0) ** 0.5
    return min(max(factor, 0.01), 10.0)


def _projected_gradient_ascent(
    problem: _PackedProblem, dual: _Array, oracle: Callable, fixed: Any = None
) -> _Iterates:
    """Non-monotone spectral projected gradient (NSPG) ascent over the dual ball."""
    # `oracle` gives a value and its gradient theta. The Hessian must be -(T x T), for T = `fixed`
    # or else theta.
    repeats = problem.layout.repeats
    value, theta = oracle(dual)
    recent = [value]
    pairs: list = []
    factor = 0.6  # about where it settles
    step = earlier = np.zeros(dual.shape)

    for iteration in itertools.count():
        # The offset of 3 also refreshes the preconditioner early, while theta changes fastest.
        if iteration == 0 or (fixed is None and iteration % _PRECONDITIONER_LIFETIME == 3):
            h, precondition = _preconditioner(problem, theta if fixed is None else fixed)
        sparse = problem.penalty.prox(dual + h * theta, h)
        residual = theta - sparse  # the part of the gradient that the constraints do not block
        slope = _weighted_dot(h * residual, residual, repeats)
        yield 20 * slope, sparse, dual  # the gap is rarely less

        # The direction is preconditioned, scaled, and corrected by the last few steps.
        change = earlier - residual
        product = _weighted_dot(step, change, repeats)
        if product > 0:
            pairs = [*pairs[1 - _SPG_MEMORY :], (step, change, product)]
            factor = _update_step_scale(factor, _weighted_dot(step, earlier, repeats) / product)
        direction = _lbfgs_direction(residual, pairs, precondition, factor, repeats)

        # If four lengths of that fail to ascend, the plain projected gradient step is taken.
        reference = min(recent) - _ROUNDING_TOL * (abs(value) + problem.size)
        for attempt, length in enumerate(_STEP_LENGTHS[:4] + _STEP_LENGTHS):
            if attempt < 4:  # adding h * sparse holds the step on the face that `sparse` selects
                trial = _project_on_dual_ball(
                    problem, dual + length * direction + 2 * h * sparse, h
                )
            else:
                trial = dual + length * h * residual
                pairs = []
            value, theta = oracle(trial)
            if value >= reference + 1e-4 * length * slope:
                break
        else:
            return

        step = trial - dual
        dual = trial
        earlier = residual
        recent = [*recent[-_SPG_MEMORY:], value]


def _spg(problem: _PackedProblem, dual: _Array) -> _Iterates:
    """NSPG on the dual objective, whose gradient is inverse(W): one Cholesky inversion a step."""
    return _projected_gradient_ascent(problem, dual, partial(_dual_value, problem, invert=True))


def _likelihood_prox(problem: _PackedProblem, point: _Array, scale: _Array, rho: float) -> _Array:
    """The theta that minimises the likelihood's loss plus rho |scale (theta - point)|^2 / 2."""

    def positive_root(values: _Array) -> _Array:  # of rho x^2 - values x - 1, without cancellation
        larger = (np.abs(values) + np.sqrt(values * values + 4 * rho)) / 2
        return np.where(values > 0, larger / rho, 1 / larger)

    target = rho * scale * point - problem.S / scale
    return _map_eigenvalues(problem.layout, target, positive_root) / scale


def _balanced_rho(rho: float, moves: _Array, metric: _Array, repeats: _Array) -> float:
    """Halfway to the rho at which the primal and the dual side would have made equal moves."""
    primal_move, dual_move = moves
    primal = _weighted_dot(primal_move * metric, primal_move, repeats)
    dual = _weighted_dot(dual_move / metric, dual_move, repeats)
    if not (primal > 0 and dual > 0):
        return rho
    return rho * float(np.clip((dual / primal / rho**2) ** 0.25, 0.25, 4))


def _admm(problem: _PackedProblem, dual: _Array) -> _Iterates:
    """Over-relaxed ADMM, in rounds between which rho and the scaling adapt."""
    layout = problem.layout
    rho = 1.0
    _, dense = _dual_value(problem, dual, invert=True)
    sparse = dense
    for number in itertools.count(1):
        variances = np.sqrt(problem.S[:, layout.diagonal] / dense[:, layout.diagonal])
        metric = _diagonal_hessian(problem, variances)
        scale = np.sqrt(metric / problem.weights)
        h = rho * metric
        linear_term = dual + h * sparse

        trail = []
        for _ in range(2):
            for _ in range(min(5 * number, 25)):  # short at first, while rho is far off
                sparse = problem.penalty.prox(linear_term, h)
                dual = linear_term - h * sparse
                dense = _likelihood_prox(problem, sparse - dual / h, scale, rho)
                move = _OVER_RELAXATION * (dense - sparse)
                scaled_move = h * move
                residual = _weighted_dot(scaled_move, move, layout.repeats)
                if not math.isfinite(residual):
                    return
                yield residual, sparse, dual
                linear_term += scaled_move
            trail.append(np.array([sparse, dual]))
        before, after = trail
        rho = _balanced_rho(rho, after - before, metric, layout.repeats)


def _solve_quadratic_model(
    problem: _PackedProblem, theta: _Array, inverse: _Array, dual: _Array
) -> tuple:
    """Minimise the objective's quadratic model at theta; return the minimiser and its dual."""
    # NSPG runs on the model's dual. On the model itself, as in the paper, it meets the squared
    # condition number of W, and does not converge at small penalties.
    layout = problem.layout
    w = problem.weights
    _, T = _unpack(layout, theta)
    _, W = _unpack(layout, inverse)

    def oracle(dual: _Array) -> tuple[float, _Array]:
        mismatch = problem.S + dual / w - inverse
        dense = theta - _congruence_product(layout, T, mismatch)
        return _weighted_dot(w * mismatch, theta + dense, layout.repeats) / 2, dense

    def energy(move: _Array) -> float:
        return _weighted_dot(w * move, _congruence_product(layout, W, move), layout.repeats)

    steps = itertools.islice(_projected_gradient_ascent(problem, dual, oracle, theta), 2000)
    for n, (_, point, dual) in enumerate(steps):
        _check_cancelled()
        if n % 5 == 4 and energy(oracle(dual)[1] - point) <= 1e-3 * energy(point - theta):
            break
    return point, dual


def _newton(problem: _PackedProblem, dual: _Array) -> _Iterates:
    """Proximal Newton steps with an Armijo search: Algorithm 1 of Yang et al. (2015)."""
    theta = _empty_graph(problem)
    if problem.init is not None:
        theta = min(theta, problem.init, key=lambda start: _objective(problem, start)[0])
    value, inverse = _objective(problem, theta)

    while True:
        point, dual = _solve_quadratic_model(problem, theta, inverse, dual)
        direction = point - theta
        decrease = _linear_part(problem, theta) - _linear_part(problem, point)
        decrease += _weighted_dot(problem.weights * inverse, direction, problem.layout.repeats)

        reference = value + _ROUNDING_TOL * (abs(value) + problem.size)
        for length in _STEP_LENGTHS:
            trial = point - (1 - length) * direction  # a full step keeps fused entries equal
            value, inverse = _objective(problem, trial)
            if value <= reference - 1e-3 * length * decrease:
                break
        else:
            return
        theta = trial
        yield 1e-3 * abs(decrease), theta, dual  # about what the next step will gain


def _dense_solver_steps(
    solver: Callable, part: _Subproblem, goal: _Checkpoint | None = None
) -> _SolverSteps:
    """Run a dense solver from a feasible dual point."""
    problem = _pack_problem(part)
    # If the ball is a subspace, searching for one costs more than a method that needs none.
    start = _feasible_dual(problem, part.dual, search=not part.penalty.unpenalised)
    if start is None:
        return
    for residual, theta, dual in solver(problem, start):
        yield 1, residual, partial(_primal_dual_bounds, problem, start, theta, dual)


# ==== 14. Block coordinate descent ================================================================
#
# Block coordinate descent on W, the estimate of the covariance, as in the graphical lasso (Friedman
# et al., 2008), extended to K graphs. For column j it minimises, over the column's off-diagonal
# entries x and its diagonal entry t in each graph,
#
#     sum_k w_k (x' W x / t + 2 s' x + s_jj t - log t) + 2 penalty(x) + penalty(t),
#
# and then moves column j of W to -W x / t, and W_jj to x' W x / t^2 + 1 / t. That keeps W positive
# definite however rough x is. The loop is `_sweep`, and in outline it is:
#
#     for each column j, cyclically:
#         take its last x, whose nonzeros are the active set        `_load_column`
#         until the active set stops growing:
#             minimise over the active x and t                      `_solve_column`
#             find the zeros that violate the KKT conditions        `_mark_kkt_violations`
#             activate the largest violations                       `_grow_active_set`
#         store x                                                   `_save_column`
#         write row j of W                                          `_update_covariance_row`
#         every few columns, copy those rows of W to its columns    `_copy_rows_to_columns`
#         after the last, adapt relaxation and tolerance, or stop   `_end_sweep`
#
# `_coordinate_descent` calls it and computes the duality gap between calls; in section 15 the
# kernel does that itself and goes on to the next penalty. Only the active entries are visited, so a
# sweep costs O(nonzeros * p), and S and W are the only dense matrices. The tree penalty's norms are
# held fixed during a sweep, as a ridge penalty on each pair of groups. A fixed support is a fixed
# active set.
#
# With K graphs, most of the cost is the prox, and most passes change neither which values are zero
# nor which are fused. So one pass finds that pattern, and the next ones optimise within it.
#
# Sweeps of a very large block are limited by memory bandwidth, so S and W are in single precision
# until its rounding could slow convergence. Theta and the duality gap stay in double precision.
#
# One of `single` (one graph) and `tie` (the coupling of K graphs) is None, and so is `tree` except
# on a path of tree penalties. Numba prunes the branches that need such an argument, which halves
# the code to compile. The kernels' inner loops avoid branches, for the reason given in section 2.

_FLOAT32_EPS = 2.0**-24  # the relative error of rounding to single precision
_FLOAT32_SWEEPS = 25  # about twice what a well-conditioned block needs
_PANEL_WIDTH = 16  # columns whose strided writes to W are deferred, and then done together
_LARGE_PANEL_WIDTH = 64  # the same for a large block, where a second thread does those writes
_MAX_COMPACT_ACTIVE = 200  # the most active entries whose submatrix of W stays in the CPU's cache
_WORK_PER_CALL = 2**25  # multiplications after which a call returns, so that Ctrl-C works
_SWEEP_BYTES = 16  # per p^2 and per graph
_MAX_PASSES = 5000  # a column that needs more is too ill-conditioned for this solver
_ACTIVATION_FRACTION = 0.25  # of the best candidate's gain; weaker ones mostly vanish as it enters
_DIAGONAL_OVERSHOOT = 0.6  # over-relaxes t, as coupled graphs cannot be rescaled one by one
_TRUST_RADIUS = 0.3  # the relative change in t within which its quadratic model holds
# The decrease at which a first sweep leaves a column, with over-relaxation and without.
_LOOSE_COLUMN_TOL, _TIGHT_COLUMN_TOL = 1e-2, 1e-9
_COLUMN_TOL_FRACTION = 1e-3  # of the last sweep's change in W: the most error in a column
_DIVERGENCE_RATIO = 1e3  # a sweep that moves W this much more than an earlier one did has diverged
# Over-relaxation factors. The first suits parcellated fMRI data, and 2 diverges.
_FIRST_RELAXATION, _MAX_RELAXATION = 1.35, 1.85
# Multiples of the diagonal Hessian in the tree prox: with no ridges, and with strong ones.
_TREE_HESSIAN_SCALES = 1.5, 3.0
# The ridges' fraction of that Hessian. From about 0.2, over-relaxed sweeps diverge.
_WEAK_RIDGE_FRACTION = 0.1


class _SparseRows(NamedTuple):
    """Theta's off-diagonal entries, in compressed sparse rows. Row j stores column j's x.

    Each array is double-buffered. Sweep number s reads side s % 2, and writes the other.
    """

    start: _Array  # (2, p + 1)
    cols: _Array  # (2, capacity)
    values: _Array  # (2, capacity, K)


class _SweepState(NamedTuple):
    S: _Array  # (K, p, p)
    W: _Array
    weights: _Array
    diagonal: _Array  # (K, p): theta's
    variances: _Array  # of the first graph
    lam1: _Array  # (p, p), or one row that serves all
    lam1_stride: int  # 1, or else 0: what a variable is multiplied by to give its row
    lam1_diagonal: _Array
    group: _Array  # of each variable
    ridge: _Array  # for each pair of groups
    frozen: bool  # whether the active sets are fixed
    slack: float  # how far all graphs' duals can exceed lam1 and surely be in the dual ball


class _ColumnWorkspace(NamedTuple):
    """Scratch for one column."""

    active: _Array  # the variables whose x may be nonzero
    order: _Array  # in which to visit them
    cells: Any  # (active, K) `_ACTIVE_ENTRY_DTYPE` records
    graphs: Any  # a `_GRAPH_DTYPE` record for each
    entry: Any


class _CovarianceView(NamedTuple):
    """Where descent finds W and W x: in full, or in a compact copy over the active variables."""

    W: _Array
    Wx: _Array
    place: _Array  # of each active variable in them


class _PathBuffers(NamedTuple):
    """Some points of a path, and space for their results. It is empty outside section 15."""

    lams: _Array  # for each: lam1 and lam2
    figures: _Array  # for each: the objective, the gap and the sweeps
    blocks: _Array
    thetas: _Array  # for each: the solution, without permuted copies
    work: _Array  # (4, K, p, p): theta; theta and W at the point before; and a dual point
    same_block: _Array  # as in `_ColumnwisePenalty`
    sizes: _Array  # what LAPACK reads and writes: "L", p, and a code for failure
    tol: float


_NO_PATH = _PathBuffers(
    lams=np.empty((0, 0)),
    figures=np.empty((0, 0)),
    blocks=_NO_INDEX,
    thetas=np.empty((0, 0, 0, 0)),
    work=np.empty((0, 0, 0, 0)),
    same_block=np.empty(0, dtype=np.int64),
    sizes=np.empty(0, dtype=_LAPACK_INTEGER),
    tol=0.0,
)

# A cell is one entry of x in one graph, with its w s and ridge. An entry's cells also list its
# segments, the sets of graphs fused at a nonzero value. `member` runs through their graphs. The
# cell where one starts has its `width`, or 0 after the last; and the `slope` that w s' x + penalty
# has while its value stays from `low` to `high`, clear of zero and of the other segments.
_ACTIVE_ENTRY_DTYPE = _record_dtype(float64="x ws slope low high ridge", uint32="member width")
_GRAPH_DTYPE = _record_dtype(float64="weight variance t rate xWx")
# The control record carries the iteration from call to call. `tol` is the decrease at which a
# column is left. `moved` is the squared change in W so far in this sweep; `last` and `least` are
# those of earlier ones, and `last` is infinite after a failure. Rows from `stale` up to `column`
# are still to be copied to W's columns. A call returns at the column `stop`, after a sweep that
# reaches `until` or changes W less than `target`, or if the graph exceeds `most_nonzeros`. On a
# path it has solved all before this `point`, of `points`; the state has the penalties `lam1` and
# `lam2`, and a tree's ridges have this `share` of the diagonal Hessian.
_CONTROL_DTYPE = _record_dtype(
    float64="tol first_tol relaxation moved last least target most_nonzeros share "
    "lam1 lam2 previous_lam1 previous_lam2 step1 step2",
    int64="sweep until column row stale stop over_relaxed cold work nonzeros point points",
)


@_inner_kernel
def _copy_rows_to_columns(W: _Array, variables: _Array, n: int, start: int, stop: int) -> None:
    """Bring n variables' rows of W up to date with the rewritten rows from start to stop."""
    _disable_vectorisation()
    for k in range(len(W)):
        for a in range(n):
            i = variables[a]
            first = i + 1 if (start <= i) & (i < stop) else start
            for j in range(_unsigned(first), _unsigned(stop)):
                W[k, i, j] = W[k, j, i]


@_inner_kernel
def _multiply_active(n: int, W: _Array, active: _Array, cells: Any, Wx: _Array) -> None:
    """Form W x from whole rows of W, four at a time and skipping zeros."""
    real = W.dtype.type  # single precision doubles the width of the CPU's vectors
    zero = real(0)
    entries = range(W.shape[1])
    for k in range(len(W)):
        for i in entries:
            Wx[k, i] = 0.0
        A = B = C = active[0]
        xa = xb = xc = zero
        waiting = 0
        for a in range(n):
            D, xd = active[a], real(cells[a, k].x)
            waiting += xd != 0.0
            if waiting == 4 or a == n - 1:
                for i in entries:
                    pair = xa * W[k, A, i] + xb * W[k, B, i]
                    Wx[k, i] += pair + xc * W[k, C, i] + xd * W[k, D, i]
                xa = xb = xc = zero
                waiting = 0
            elif xd != 0.0:
                A, xa = B, xb
                B, xb = C, xc
                C, xc = D, xd


@_inner_kernel
def _gather_active(n: int, W: _Array, active: _Array, cells: Any, compact: _CovarianceView) -> None:
    """Copy W over the active variables, and multiply x by it."""
    _disable_vectorisation()
    for k in range(len(W)):
        for a in range(0, n, 2):  # two rows at a time, to hide the latency of their sums
            b = _unsigned(a + (a + 1 < n))
            A, B = active[a], active[b]
            sum_a = sum_b = 0.0
            for c in range(n):
                C, x = active[c], cells[c, k].x
                compact.W[k, a, c] = u = W[k, A, C]
                compact.W[k, b, c] = v = W[k, B, C]
                sum_a += u * x
                sum_b += v * x
            compact.Wx[k, a] = sum_a
            compact.Wx[k, b] = sum_b


@_inner_kernel
def _shuffle(order: _Array, n: int, state: int) -> None:
    """Draw a permutation. A fixed order converges slowly when all variables share a factor."""
    _disable_vectorisation()
    for a in range(n):
        state = (state * 1103515245 + 12345) & 0x7FFFFFFF  # leaves NumPy's generator alone
        b = (state * (a + 1)) >> 31
        order[a] = order[b]
        order[b] = a


@_inner_kernel
def _coordinate_pass(
    n: int, length: int, column: _ColumnWorkspace, view: _CovarianceView, lam1: _Array, scale: float
) -> tuple:
    """One pass over one graph's x. Returns the decrease, and the sums of the terms of
    w s' x + penalty(x) that are linear and quadratic in the scale of x.

    Each step precomputes the next one's division and product, to hide their latency.
    """
    W, Wx, place = view
    rate = column.graphs[0].rate
    decrease = linear = quadratic = inverse = product = change = 0.0
    a = i = _unsigned(0)
    for step in range(n + (n > 0)):
        if step > 0:
            cell = column.cells[a, 0]
            h = rate * W[0, i, i]
            linear_term = h * cell.x - cell.ws - rate * product
            shrunk = _soft_threshold_scalar(linear_term, lam1[column.active[a]])
            x = shrunk * inverse
            change = x - cell.x
            cell.x = x
            decrease += h * change * change
            linear += x * (cell.ws + linear_term - shrunk)
            quadratic += x * (shrunk - h * x)
        a = _unsigned(column.order[step] if step < n else 0)
        done = i
        i = _unsigned(place[a])
        inverse = 1.0 / (rate * W[0, i, i] + scale * column.cells[a, 0].ridge)
        product = Wx[0, i] + change * W[0, done, i]
        for b in range(length):
            Wx[0, b] += change * W[0, done, b]
    return decrease, linear, quadratic


@_inner_kernel
def _segment_pass(n: int, length: int, column: _ColumnWorkspace, view: _CovarianceView) -> tuple:
    """One pass over the segments. The last sum is the decrease that their bounds blocked."""
    W, Wx, place = view
    cells = column.cells
    decrease = linear = blocked = 0.0
    for step in range(n):
        a = column.order[step]
        i = place[a]
        start = 0
        while start < len(W) and cells[a, start].width:
            segment = cells[a, start]
            stop = start + segment.width
            h = 0.0
            slope = segment.slope
            members = range(start, stop)
            for m in members:
                k = cells[a, m].member
                rate = column.graphs[k].rate
                h += rate * W[k, i, i]
                slope += rate * Wx[k, i]
            old = cells[a, segment.member].x
            free = old - slope / h
            x = _clip(free, segment.low, segment.high)
            change = x - old
            for m in members:
                k = cells[a, m].member
                cells[a, k].x = x
                for b in range(length):
                    Wx[k, b] += change * W[k, i, b]
            decrease += h * change * change
            clipped = x - free
            blocked += h * clipped * clipped
            linear += x * segment.slope
            start = stop
    return decrease, linear, blocked


@_inner_kernel
def _coupled_prox(entry: Any, tie: _Coupling, lam1: float, lam2: float, row: int) -> None:
    """The prox of one entry. In a refit, `row` is its row of `tie.representatives`."""
    _disable_vectorisation()
    if tie.kind != _EQUALITY:
        return _entry_prox(entry, tie.kind, lam1, lam2)

    representatives = tie.representatives[row]
    for k, layer in enumerate(entry):  # a representative sums the terms of its colour class
        layer.shifted = layer.mass = layer.fused = 0.0
        target = representatives[k]
        if target >= 0:
            sums = entry[target]
            sums.shifted += layer.linear_term
            sums.mass += layer.hessian
            sums.fused += lam1

    for k, representative in enumerate(representatives):
        sums = entry[representative]
        entry[k].value = (
            _soft_threshold_scalar(sums.shifted, sums.fused) / sums.mass
            if representative >= 0
            else 0.0
        )


@_inner_kernel
def _list_segments(cells: Any, entry: Any, kind: int, lam1: float) -> None:
    """List an entry's segments from the result of its prox, which is overwritten."""
    _disable_vectorisation()
    size = len(entry)
    penalised = kind != _EQUALITY
    kinked = penalised | (lam1 > 0.0)  # whether the penalty's slope changes at zero
    chain = kind == _CHAIN
    listed = 0
    for first in range(size):
        x = entry[first].value
        if x == 0.0:
            continue
        segment = cells[listed]
        before = listed
        slope = 0.0
        low = 0.0 if (x > 0.0) & kinked else -np.inf
        high = 0.0 if (x < 0.0) & kinked else np.inf
        for k in range(first - (first > 0) if chain else 0, size):
            layer = entry[k]
            cell = cells[k]
            other = cell.x
            if other == x:
                layer.value = 0.0
                cells[listed].member = k
                listed += 1
                slope += cell.ws + layer.linear_term - layer.hessian * x
                continue
            if penalised & (other != 0.0):
                middle = (x + other) / 2
                low = middle if (low < middle) & (middle < x) else low
                high = middle if (x < middle) & (middle < high) else high
            if chain & (k > first):
                break
        segment.width = listed - before
        segment.slope = slope
        segment.low = low
        segment.high = high
    if listed < size:
        cells[listed].width = 0


@_inner_kernel
def _prox_pass(
    n: int,
    length: int,
    column: _ColumnWorkspace,
    view: _CovarianceView,
    tie: _Coupling,
    lams: tuple,
    row: int,
) -> tuple:
    """Like `_coordinate_pass`, with each entry's full prox, which recomputes its segments."""
    W, Wx, place = view
    entry = column.entry
    lam1, lam2 = lams
    decrease = linear = 0.0
    for step in range(n):
        a = column.order[step]
        i = place[a]
        cells = column.cells[a]
        variable = column.active[a]
        for k, layer in enumerate(entry):
            cell = cells[k]
            rate = column.graphs[k].rate
            layer.value = cell.x
            layer.hessian = rate * W[k, i, i]
            layer.linear_term = layer.hessian * cell.x - cell.ws - rate * Wx[k, i]
        lam = lam1[variable]
        _coupled_prox(entry, tie, lam, lam2[variable], row + a)
        for k, layer in enumerate(entry):
            cell = cells[k]
            x = layer.value
            h = layer.hessian
            change = x - cell.x
            cell.x = x
            decrease += h * change * change
            linear += x * (cell.ws + layer.linear_term - h * x)  # Euler's identity
            for b in range(length if change != 0.0 else 0):
                Wx[k, b] += change * W[k, i, b]
        if tie.kind != _GROUP:
            _list_segments(cells, entry, tie.kind, lam)
    return decrease, linear, 0.0


@_inner_kernel
def _update_diagonal(
    n: int, column: _ColumnWorkspace, view: _CovarianceView, tie: Any, row: int, scale: float
) -> tuple:
    """Improve t. Returns the decrease, and the objective's terms in t that are linear in scale."""
    _disable_vectorisation()
    entry = column.entry
    barrier = 1.0 / scale  # the weight of -log t
    for k, layer in enumerate(entry):
        q = 0.0
        for a in range(n):
            q += column.cells[a, k].x * view.Wx[k, view.place[a]]
        graph = column.graphs[k]
        t = graph.t
        s = graph.variance
        graph.xWx = q
        layer.value = (barrier + math.sqrt(barrier * barrier + 4.0 * s * q)) / (2.0 * s)
        layer.hessian = graph.weight * (2.0 * q / t + barrier) / (t * t)
        layer.linear_term = graph.weight * ((3.0 * q / t + 2.0 * barrier) / t - s)
    fused = False
    if tie is not None:
        lam2 = tie.lam2_diagonal[0]
        fused = lam2 > 0.0
        if fused:  # a fused diagonal has no closed form, so it takes a proximal Newton step
            _coupled_prox(entry, tie, 0.0, lam2, row)
    decrease = linear = 0.0
    for k, layer in enumerate(entry):
        graph = column.graphs[k]
        t = layer.value
        if fused:
            t += _positive_part(_TRUST_RADIUS * graph.t - t)
            linear += t * (layer.linear_term - layer.hessian * layer.value)
        elif (len(entry) > 1) & (abs(t - graph.t) < _TRUST_RADIUS * t):
            t += _DIAGONAL_OVERSHOOT * (t - graph.t)
        step = t - graph.t
        decrease += layer.hessian * step * step
        linear += graph.weight * (graph.xWx / t + graph.variance * t)
        graph.t = t
        graph.rate = graph.weight / t
    return decrease, linear


@_inner_kernel
def _solve_column(
    n: int,
    length: int,
    column: _ColumnWorkspace,
    view: _CovarianceView,
    single: Any,
    tie: Any,
    state: _SweepState,
    control: Any,
) -> bool:
    """Minimise over the active x and t; tell whether that converged."""
    # Convergence is slow unless x and t are also rescaled by their best common factor. `scale` is
    # applied at the end, since all of the objective but -log t and the ridge is linear in it.
    _disable_vectorisation()
    j = control.column
    lam1 = state.lam1[j * state.lam1_stride]
    scale = 1.0
    settled = False
    total = 0.0
    for graph in column.graphs:
        total += graph.weight
    for turn in range(_MAX_PASSES):  # with only three orders, the CPU learns their branches
        _shuffle(column.order, n, 7919 * control.sweep + 104729 * j + 15485863 * (turn % 3))
        by_x = in_x = square = blocked = 0.0
        if single is not None:
            by_x, in_x, square = _coordinate_pass(n, length, column, view, lam1, scale)
        if tie is not None:
            if settled and control.over_relaxed and tie.kind != _GROUP:
                by_x, in_x, blocked = _segment_pass(n, length, column, view)
            else:
                lams = lam1, tie.lam2[state.group[j]]
                by_x, in_x, square = _prox_pass(n, length, column, view, tie, lams, control.row)
        settled = blocked <= by_x
        by_t, in_t = _update_diagonal(n, column, view, tie, -1 - j, scale)
        linear = 2.0 * in_x + in_t
        root = linear + math.sqrt(linear * linear + 8.0 * _positive_part(square) / scale * total)
        scaled_root = root * scale
        factor = 2.0 * total / scaled_root if scaled_root > total else 2.0
        scale *= factor
        control.work += n * length * len(column.graphs)
        growth = factor - 1.0
        decrease = scale * (by_x + blocked + by_t) + total * growth * growth
        if not decrease > control.tol:
            break
    else:
        return False
    for k, graph in enumerate(column.graphs):
        graph.t *= scale
        graph.xWx *= scale * scale
        graph.rate /= scale
        for a in range(n):
            column.cells[a, k].x *= scale
        for b in range(length):
            view.Wx[k, b] *= scale
    return scale < 1.0 / _SINGULAR_TOL


@_inner_kernel
def _mark_kkt_violations(
    j: int, state: _SweepState, graphs: Any, Wx: Any, marks: Any, tie: Any
) -> None:
    """Give a positive marks[0] to each variable whose x may not stay zero, in vectorised passes."""
    # For a chain, marks[1] and marks[2] track the least dual flow between consecutive graphs, up
    # and down. The all-pairs dual ball contains the chain's, so there the test is conservative.
    S = state.S
    real = S.dtype.type
    lam1 = state.lam1[j * state.lam1_stride]
    entries = range(len(lam1))
    if tie is not None:
        lam2 = tie.lam2[state.group[j]]
        grouped = tie.kind == _GROUP
        for i in entries:
            marks[0, i] = -lam2[i] * lam2[i] if grouped else 0.0
            marks[1, i] = marks[2, i] = 0.0

    for k, graph in enumerate(graphs):
        rate = real(graph.rate)
        w = real(graph.weight)
        last = k + 1 == len(S)
        for i in entries:  # the compiler lifts these branches out of the loop
            slope = rate * Wx[k, i] + w * S[k, j, i]
            free = lam1[i]
            if tie is None:
                marks[0, i] = abs(slope) > free
            elif grouped:
                marks[0, i] += _positive_part(abs(slope) - free) ** 2
            else:
                rise = marks[1, i] + slope - free
                fall = marks[2, i] - slope - free
                flow = lam2[i]
                capacity = 0.0 if last else flow
                marks[0, i] += (rise > capacity) | (fall > capacity)
                marks[1, i] = rise if rise > -flow else -flow
                marks[2, i] = fall if fall > -flow else -flow


@_inner_kernel
def _activate(j: int, a: int, i: int, state: _SweepState, column: _ColumnWorkspace) -> None:
    """Make variable i the a-th active one of column j, at zero."""
    _disable_vectorisation()
    column.active[a] = i
    for k, graph in enumerate(column.graphs):
        cell = column.cells[a, k]
        cell.x = 0.0
        cell.ws = graph.weight * state.S[k, j, i]
        cell.ridge = state.ridge[state.group[j], state.group[i]]


@_inner_kernel
def _load_column(
    j: int, x: _SparseRows, side: int, state: _SweepState, column: _ColumnWorkspace
) -> int:
    """Start column j from its last solution; return the number of active entries."""
    _disable_vectorisation()
    row = x.start[side, j]
    n = x.start[side, j + 1] - row
    for a in range(n):
        _activate(j, a, x.cols[side, row + a], state, column)
    for k, graph in enumerate(column.graphs):
        graph.t = state.diagonal[k, j]
        graph.rate = graph.weight / graph.t
        graph.variance = state.S[k, j, j] + state.lam1_diagonal[j] / graph.weight
        for a in range(n):
            column.cells[a, k].x = x.values[side, row + a, k]
    return n


@_inner_kernel
def _save_column(
    j: int, n: int, column: _ColumnWorkspace, x: _SparseRows, side: int, frozen: bool
) -> int:
    """Append column j's nonzero entries to one side of the rows, and count them."""
    _disable_vectorisation()
    end = x.start[side, j]
    nonzeros = 0
    for a in range(n):
        x.cols[side, end] = column.active[a]
        before = nonzeros
        for k in range(len(column.graphs)):
            x.values[side, end, k] = value = column.cells[a, k].x
            nonzeros += value != 0.0
        end += frozen | (nonzeros > before)
    x.start[side, j + 1] = end
    return nonzeros


@_inner_kernel
def _any_positive(values: _Array) -> bool:
    """In a vectorised pass, which is far faster than looking for where."""
    count = 0
    for i in range(len(values)):
        count += values[i] > 0.0
    return count > 0


@_inner_kernel
def _grow_active_set(
    j: int,
    n: int,
    state: _SweepState,
    column: _ColumnWorkspace,
    Wx: _Array,
    gain: _Array,
    tie: Any,
    tol: float,
) -> int:
    """Activate the marked variables that gain most, if the total exceeds `tol`; return n."""
    _disable_vectorisation()
    active = column.active
    entry = column.entry
    gain[j] = 0.0
    for a in range(n):
        gain[active[a]] = 0.0
    stop = n
    for i in range(len(gain) if _any_positive(gain) else 0):
        if gain[i] > 0.0:
            active[stop] = i
            stop += 1
    total = largest = 0.0
    for a in range(n, stop):
        i = numba.int64(active[a])  # as in `_load_column`, so that `_activate` compiles once
        _activate(j, a, i, state, column)
        for k, layer in enumerate(entry):
            rate = column.graphs[k].rate
            layer.linear_term = -rate * Wx[k, i] - column.cells[a, k].ws
            layer.hessian = rate * state.W[k, i, i]
            layer.value = 0.0
        lam1 = state.lam1[j * state.lam1_stride, i]
        if tie is None:
            only = entry[0]
            only.value = _soft_threshold_scalar(only.linear_term, lam1) / (
                only.hessian + column.cells[a, 0].ridge
            )
        else:
            _entry_prox(entry, tie.kind, lam1, tie.lam2[state.group[j], i])
        own = 0.0
        for layer in entry:
            own += layer.hessian * layer.value * layer.value
        gain[i] = own
        total += own
        largest = own if own > largest else largest
    for a in range(n, stop if total > tol else n):
        i = numba.int64(active[a])
        if gain[i] >= _ACTIVATION_FRACTION * largest:
            _activate(j, n, i, state, column)
            n += 1
    return n


@_inner_kernel
def _update_covariance_row(
    j: int, state: _SweepState, graphs: Any, Wx: _Array, relaxation: float
) -> float:
    """Write the new column to row j of W; return the scaled squared change, before relaxation."""
    W = state.W
    diagonal = state.diagonal
    moved = 0.0
    for k, graph in enumerate(graphs):
        t = diagonal[k, j] = graph.t
        variance = (graph.xWx / t + 1.0) / t
        Wx[k, j] = -t * variance
        scale = -1.0 / t
        distance = 0.0
        for i in range(W.shape[1]):
            step = scale * Wx[k, i] - W[k, j, i]
            distance += step * step * diagonal[k, i]
            W[k, j, i] += relaxation * step
        W[k, j, j] = variance
        moved += graph.weight * t * distance
    return moved


@_inner_kernel
def _end_sweep(control: Any, p: int) -> bool:
    """Adapt the relaxation and column tolerance to the change in W; tell whether to continue."""
    moved = control.moved + 1e-300
    control.sweep += 1
    if control.over_relaxed and control.sweep > 3:  # early ratios say little
        # At the best relaxation, a sweep shrinks the error by relaxation - 1. Approach that with
        # damping, as the relaxation is never lowered.
        lag = math.sqrt(moved / control.last) - (control.relaxation - 1.0)
        control.relaxation += 0.6 * _clip(lag, 0.0, 0.2)
        control.relaxation = _clip(control.relaxation, 1.0, _MAX_RELAXATION)
    elif control.over_relaxed and control.sweep > 1:
        control.relaxation = _FIRST_RELAXATION
    # Inexact columns slow convergence, so slow sweeps get more accurate columns.
    most = _COLUMN_TOL_FRACTION * _clip(moved / p, 1e-25, np.inf)
    control.tol = _clip(
        control.tol / 5,
        (_LOOSE_COLUMN_TOL if control.over_relaxed else _TIGHT_COLUMN_TOL) * most,
        most,
    )
    control.last = moved if moved < _DIVERGENCE_RATIO * control.least + 1e-20 * p else np.inf
    control.least = _clip(moved, 0.0, control.least)
    control.moved = control.nonzeros = control.column = 0
    return (control.sweep < control.until) & (control.target < control.last < np.inf)


def _sweep(
    state: _SweepState,
    single: Any,
    tie: Any,
    tree: Any,
    scratch: tuple,
    points: _PathBuffers,
    x: _SparseRows,
    controls: Any,
) -> None:
    """Update column after column, until the control says to stop, or the rows have no more room."""
    _disable_vectorisation()
    column, full, compact, marks = scratch
    control = controls[0]
    W = state.W
    variables = compact.place
    p = state.W.shape[1]
    on_a_path = control.points > 0
    control.work = 0
    while control.work < _WORK_PER_CALL:
        j = control.column
        if on_a_path and control.sweep == j == 0:
            _start_path_point(state, tie, tree, column.entry, points, x, control)
        side = control.sweep % 2
        new_side = 1 - side
        if j == control.stop or x.start[new_side, j] + p > x.cols.shape[1]:
            return
        n = _load_column(j, x, side, state, column)
        solved = True
        control.row = x.start[side, j]
        for admission in range(p):
            _copy_rows_to_columns(W, column.active, n, control.stale, j)
            gathers = n <= compact.W.shape[1]
            view, length = (compact, n) if gathers else (full, p)
            if gathers:
                _gather_active(n, W, column.active, column.cells, compact)
            elif admission == 0:
                _multiply_active(n, W, column.active, column.cells, full.Wx)
            solved = _solve_column(n, length, column, view, single, tie, state, control)
            if gathers:
                _multiply_active(n, W, column.active, column.cells, full.Wx)
            if state.frozen or not solved:
                break
            _mark_kkt_violations(j, state, column.graphs, full.Wx, marks, tie)
            known = n
            n = _grow_active_set(j, n, state, column, full.Wx, marks[0], tie, control.tol)
            if n == known:
                break
        control.nonzeros += _save_column(j, n, column, x, new_side, state.frozen)
        done = j + 1
        # The columns so far tell early if the graph is too dense, with a margin for the others.
        allowed = control.most_nonzeros * (0.9 * done / p + 0.1)
        if not solved or (control.sweep < 4) & (control.nonzeros > allowed):
            control.last = np.inf
            return
        _copy_rows_to_columns(W, variables[j:], numba.int64(1), control.stale, j)
        control.moved += _update_covariance_row(
            j, state, column.graphs, full.Wx, control.relaxation
        )
        control.work += (n + 1) * p * len(W)
        control.column = done
        ended = done == p
        if ended or (control.stop < 0 and done == control.stale + _PANEL_WIDTH):
            _copy_rows_to_columns(W, variables, p, control.stale, done)
            control.stale = done % p
        if ended and not _end_sweep(control, p):
            if not (
                on_a_path
                and _certify_path_point(state, tie, tree, column.entry, points, x, control)
            ):
                return
        elif ended and tree is not None:
            theta = points.work[0]
            _write_dense_precision(state, tie, x, new_side, theta)
            _update_path_ridges(state, tree, theta, control)


_sweep_single = _in_both_precisions(_sweep, "_single")
_sweep_coupled = _in_both_precisions(_sweep, "_coupled")
_sweep_tree = _kernel(_sweep, "_tree")
_copy_rows_to_columns_kernel = _in_both_precisions(_copy_rows_to_columns)


@_in_both_precisions
def _list_dual_violations(state: _SweepState, outside: _Array, found: _Array) -> int:
    """List the flat indices of possibly infeasible duals. The count includes any that overflow."""
    graphs, p = state.diagonal.shape
    count = 0
    for i in range(p):
        lam1 = state.lam1[i * state.lam1_stride]
        for k in range(graphs):
            weight = state.weights[k]
            for j in range(i):
                dual = abs(state.W[k, i, j] - state.S[k, i, j]) * weight
                outside[j] += dual > lam1[j] + state.slack
        for j in range(i):
            if outside[j]:
                outside[j] = 0
                found[count % len(found)] = i * p + j
                count += 1
    return count


def _sweep_precision(part: _Subproblem, state: _SweepState, x: _SparseRows, side: int) -> _Graph:
    """Theta, on every entry at which the prox of `_prox_arguments` may be nonzero."""
    graphs, p = state.diagonal.shape
    start = x.start[side]
    stored = start[-1]
    count = 0 if state.frozen else stored + p
    found = np.empty(0, dtype=np.int64)
    while count > len(found):  # at most twice: a first try that lacks room tells how much is needed
        _check_sweep_memory(part, count)
        found = np.empty(count, dtype=np.int64)
        count = _list_dual_violations[state.W.dtype](state, np.zeros(p, dtype=np.int32), found)

    # Theta's triangles differ slightly until the end. Their mean keeps what both have exact.
    variables = np.arange(p)
    rows, cols = np.divmod(found[:count], p)
    rows = np.concatenate((variables, variables.repeat(np.diff(start)), rows))
    cols = np.concatenate((variables, x.cols[side, :stored], cols))
    values = state.diagonal, x.values[side, :stored].T / 2, np.zeros((graphs, count))
    return _graph_from_entries(p, rows, cols, np.concatenate(values, axis=1))


def _permutations_of(columns: _ColumnwisePenalty) -> _Array:
    return columns.tie.permutations if columns.tie else _NO_INDEX


def _permuted_matrices(stack: _Array, permutations: _Array) -> _Array:
    """The matrices under each permutation in turn, stacked."""
    if not len(permutations):
        return stack
    return np.vstack([stack.take(order, axis=1).take(order, axis=2) for order in permutations])


def _permuted_graphs(graph: _Graph, permutations: _Array) -> _Graph:
    """`_permuted_matrices` for a graph."""
    if not len(permutations):
        return graph
    flat = np.unique(
        _upper_flat_index(graph.p, permutations[:, graph.rows], permutations[:, graph.cols])
    )
    rows, cols = np.divmod(flat, graph.p)
    values = [_values_at(graph, order[rows], order[cols]) for order in permutations]
    return _Graph(graph.p, rows, cols, np.vstack(values))


def _merge_permuted_graphs(graph: _Graph, permutations: _Array) -> _Graph:
    """The inverse of `_permuted_graphs`. Listed entries stay listed, even if 0."""
    n_permuted = len(permutations)
    if not n_permuted:
        return graph
    # The copies at one entry give the values of its whole orbit, so equalities stay exact.
    flat = _upper_flat_index(graph.p, permutations[:, graph.rows], permutations[:, graph.cols])
    first = flat == flat.min(axis=0)
    values = graph.values * (first[0] / first.sum(axis=0))
    rows, cols = np.divmod(flat.ravel(), graph.p)
    return _graph_from_entries(graph.p, rows, cols, np.hstack(np.split(values, n_permuted)))


def _prox_arguments(
    part: _Subproblem, S: _Array, W: _Array, theta: _Graph, hessian_scale: float = 1.0
) -> tuple:
    """At theta's entries: W - S, and the linear term and diagonal Hessian of the prox."""
    w = part.weights[:, None]
    excess = W.reshape(len(w), -1).take(theta.rows * theta.p + theta.cols, axis=1) - S
    h = hessian_scale * w * _outer_at(theta.rows, theta.cols, _diagonals(W))
    return excess, w * excess + h * theta.values, h


def _logdet_lower_bound(theta: Any, W: _Array, change: Any) -> float:
    """A lower bound on log det (theta (W + change)) that needs no factorisation."""
    # Let E be that product less I. As theta is definite, its eigenvalues are real. If r = |E|_F < 1
    # the log determinant is at least tr E - r^2 / (2 (1 - r)), and W + change is definite. Scaling
    # E to correlations keeps its eigenvalues.
    diagonal = theta.diagonal()

    def sums(band: slice) -> tuple[float, float]:
        _check_cancelled()
        E = theta @ (change[band].toarray() + W[band]).T
        own = np.einsum("ii->i", E[band])
        own -= 1
        return own.sum(), (np.einsum("ij,ij,i->j", E, E, 1 / diagonal) * diagonal[band]).sum()

    trace, energy = np.sum(_map_slices(sums, len(W), _LARGE_PANEL_WIDTH), axis=0)
    norm = math.sqrt(energy)
    return trace - energy / (2 * (1 - norm)) if norm < 1 else -math.inf


def _dual_logdets(theta: _Graph, logdets: _Array, W: _Array, change: _Graph, last: bool) -> _Array:
    """Lower bounds on the log determinants of W + change."""
    # A large W is factorised only if theta is dense, where BLAS is 15 times faster, or cut short.
    if theta.p > _LARGE_BLOCK_SIZE and 50 * len(theta.rows) < theta.p**2:
        changes = _graph_to_matrices(change, sparse=True)
        bounds = (
            list(map(_logdet_lower_bound, _graph_to_matrices(theta, sparse=True), W, changes))
            - logdets
        )
        if not last or bounds.min() > -math.inf or not _fits_in_memory(24 * W.size):
            return bounds
    changed = _graph_to_matrices(change, sparse=False)
    changed += W
    return _cholesky_logdets(changed)


def _certify_sweep(
    part: _Subproblem, permutations: Any, state: _SweepState, x: _SparseRows, side: int, last: bool
) -> Any:
    """The objective at the sweep's theta, and a lower bound from its own W."""
    if not (state.diagonal * _diagonals(state.S)).max() * _SINGULAR_TOL < 1:
        return _Solution()
    iterate = _merge_permuted_graphs(_sweep_precision(part, state, x, side), permutations)
    p, rows, cols, values = iterate

    def logdets_of(values: _Array) -> _Array:
        return _graph_logdets(_drop_zero_entries(_Graph(p, rows, cols, values)))

    values, logdets = _shrink_until_definite(
        values, lambda: iterate.values * (rows == cols), logdets_of, last
    )
    if logdets[0] == -math.inf:
        return _Solution()
    theta = _drop_zero_entries(_Graph(p, rows, cols, values))

    # On the listed entries, W is projected on the dual ball around the exact S. The others lie
    # inside it by more than the rounding error of the state's S.
    w = part.weights
    W = state.W[: len(w)]
    S = _covariance_entries(part.S, rows, cols)
    penalty = part.penalty.restrict(rows, cols)
    excess, g, h = _prox_arguments(part, S, W, iterate)
    dual = g - h * penalty.prox(g, h)
    dual -= penalty.prox(dual, np.ones(dual.shape))  # a large linear term leaves rounding errors
    w_column = w[:, None]
    change = dual / w_column - excess
    bounds = _dual_logdets(theta, logdets, W, _Graph(p, rows, cols, change), last)

    loss = _weighted_dot(S * w_column, values, _entry_multiplicity(rows, cols)) - w.dot(logdets)
    return _Solution(theta, float(loss + penalty.value(values)), float(w.dot(bounds + p)))


def _shrink_covariance(state: _SweepState) -> None:
    """Set W to S, shrunk towards its diagonal as far as dual feasibility allows."""
    diagonal = _diagonals(state.W)
    variances = diagonal.copy()
    sizes = np.abs(state.S, out=state.W)  # there may be no room for a third matrix
    _diagonals(sizes)[...] = 0.0
    limit = np.maximum(state.lam1 + state.slack, 0)
    share = 1.0
    for weight, size in zip(state.weights.tolist(), sizes, strict=True):
        largest = size if len(limit) > 1 else size.max(keepdims=True)
        reach = limit / (weight * largest.astype(float) + 1e-150)
        share = float(reach.min(initial=share, where=largest > 0))

    np.multiply(state.S, 1 - share, out=state.W)
    diagonal[...] = variances


def _start_covariance(part: _Subproblem, permutations: _Array, state: _SweepState) -> None:
    """Give W a positive definite start. Inverting an earlier theta costs more than it saves."""
    # A large one is not tested: the duality gap will tell. In an unpenalised refit, even a
    # singular S will do: each column with fewer later neighbours than the rank raises that rank.
    _shrink_covariance(state)
    if part.S.p > _LARGE_BLOCK_SIZE or part.penalty.unpenalised:
        return
    own = state.W[: len(part.weights)]
    W = own.copy()
    _diagonals(W)[...] *= 1 - _SINGULAR_TOL
    if _cholesky_logdets(W)[0] > -math.inf:
        return

    problem = _pack_problem(part)
    dual = _feasible_dual(problem)
    _set_symmetric(
        own, problem.layout.rows, problem.layout.cols, problem.S + dual / problem.weights
    )
    state.W[...] = _permuted_matrices(own, permutations)


@_inner_kernel
def _tree_hessian_scale(share: float) -> float:
    """The larger the ridges' fraction of the diagonal Hessian, the shorter the prox's step."""
    weak, strong = _TREE_HESSIAN_SCALES
    return weak + (strong - weak) * min(share / _WEAK_RIDGE_FRACTION, 1.0)


def _set_ridges(
    part: _Subproblem, nodes: Callable, state: _SweepState, theta: _Graph, share: float
) -> float:
    """Fix the ridges for one sweep, from the iterate's prox. Returns their share of the Hessian."""
    edges = _off_diagonal(theta)
    hessian_scale = getattr(_tree_hessian_scale, "py_func", _tree_hessian_scale)(share)
    _, g, h = _prox_arguments(
        part, state.S[:, edges.rows, edges.cols], state.W, edges, hessian_scale
    )
    tree = nodes(edges.rows, edges.cols)
    _, share = _tree_prox(tree, g, h)
    state.ridge[...] = np.inf
    ridges = tree.nodes["ridge"][tree.node_of]
    _set_symmetric(state.ridge[None], state.group[edges.rows], state.group[edges.cols], ridges)
    return share


def _sweep_covariances(part: _Subproblem, permutations: _Array, dtype: type) -> _Array:
    """S, with zeros between its blocks, under each permutation."""
    S = _dense_covariances(part.S, dtype)
    for start, stop in itertools.pairwise([0, *itertools.accumulate(part.sizes[:-1].tolist())]):
        S[:, start:stop, stop:] = S[:, stop:, start:stop] = 0.0
    return _permuted_matrices(S, permutations)


def _single_precision_error(part: _Subproblem) -> float:
    """How far w S can be off in single precision; or 0, if that does not suit the part."""
    if part.S.p <= _FLOAT32_SIZE or len(part.sizes) > 1 or part.penalty.unpenalised:
        return 0.0
    variances = _variances(part.S)
    largest = variances.max()
    if not 1e-15 < largest < min(100 * variances.min(), 1e15):
        return 0.0  # they would leave its range, or one margin would not suit all
    terms = max(Z.shape[1] for Z in part.S.data) if part.S.lazy else 0  # each may be rounded
    return float(2 * (terms + 4) * _FLOAT32_EPS * largest * part.weights.max())


def _needs_double(state: _SweepState, sweeps: int, goal: _Checkpoint) -> bool:
    """Whether single precision may keep the sweeps from their goal."""
    # Rounding W adds up to this much to a sweep's change, and accumulates over slow sweeps.
    conditioning = (state.diagonal * _diagonals(state.W)).sum(axis=1)
    noise = state.weights.dot((_FLOAT32_EPS * conditioning) ** 2)
    return sweeps >= _FLOAT32_SWEEPS or 100 * noise > goal.residual


def _sweep_state(
    part: _Subproblem, columns: _ColumnwisePenalty, init: _Graph | None, error: float
) -> _SweepState:
    """The sweep's arrays, with a diagonal W; in single precision if S may have an `error`."""
    p = part.S.p
    S = _sweep_covariances(part, _permutations_of(columns), np.float32 if error else np.float64)
    weights = np.concatenate([part.weights] * part.penalty.n_permuted)
    lam1 = columns.lam1 + np.zeros((1, p))
    lam1_diagonal = np.zeros(p)
    if columns.penalize_diagonal:
        lam1_diagonal += lam1.diagonal()  # of a single row, that is its one number
    slack = 0.0
    if columns.tie and columns.tie.kind == _GROUP:
        slack = float(columns.tie.lam2[:-1].min()) / math.sqrt(len(S))

    variances = _diagonals(S) + lam1_diagonal / weights[:, None]
    W = np.zeros(S.shape, S.dtype)
    _diagonals(W)[...] = variances
    diagonal = 1 / variances if init is None else _positive_diagonal(init, "init")
    group = np.zeros(p, dtype=np.int64) if columns.group is None else _writable(columns.group)
    ridge = np.zeros([group.max() + 1] * 2)
    frozen = part.penalty.support is not None
    lams = lam1, columns.lam1.ndim // 2, lam1_diagonal
    return _SweepState(
        S, W, weights, diagonal, variances[0], *lams, group, ridge, frozen, slack - error
    )


def _allocate_rows(part: _Subproblem, entries: int, start: _Array) -> _SparseRows:
    """Empty rows, with room for so many entries to double, and for a few full columns."""
    p = part.S.p
    _check_sweep_memory(part, entries // 2)
    room = min(2 * entries + 2 * _PANEL_WIDTH * p, p * p)
    return _SparseRows(
        start, np.empty((2, room), np.int64), np.empty((2, room, _sweep_graph_count(part)))
    )


def _compressed_rows(graph: _Graph) -> tuple[_Array, _Array, _Array]:
    """A graph's edges as in `_SparseRows`: the row starts, the columns and the values."""
    rows, cols, values = _both_triangles(_off_diagonal(graph))
    order = rows.argsort(kind="stable")
    return rows[order].searchsorted(np.arange(graph.p + 1)), cols[order], values.T[order]


def _initial_rows(part: _Subproblem, init: _Graph | None) -> _SparseRows:
    """The x to start from. It has all the entries of a fixed support."""
    start = np.zeros((2, part.S.p + 1), dtype=np.int64)
    if init is None:
        return _allocate_rows(part, 0, start)
    support = part.penalty.support
    if support:
        values = _values_at(init, support.rows, support.cols)
        init = support._replace(values=np.where(support.values, values, 0.0))

    start[0], cols, values = _compressed_rows(init)
    stored = len(cols)
    x = _allocate_rows(part, stored, start)
    x.cols[0, :stored] = cols
    x.values[0, :stored] = values
    return x


def _sweep_kernel(
    state: _SweepState, tie: _Coupling | None, points: _PathBuffers = _NO_PATH, tree: Any = None
) -> Callable:
    """The sweep kernel for a state, with all its arguments bound but the rows and the control."""
    count, p = state.diagonal.shape
    graphs = _zeroed_records(count, _GRAPH_DTYPE, weight=state.weights)
    variables = np.arange(p, dtype=np.uint32)  # unsigned, which skips the negative-index test
    cells = _zeroed_records(p * count, _ACTIVE_ENTRY_DTYPE).reshape(p, count)
    column = _ColumnWorkspace(
        variables.copy(), variables.copy(), cells, graphs, _zeroed_records(count, _LAYER_DTYPE)
    )

    dtype = state.W.dtype
    room = min(_MAX_COMPACT_ACTIVE, p // 3)  # beyond a third, whole rows cost less than copying
    full = _CovarianceView(state.W, np.zeros((count, p), dtype), column.active)
    compact = _CovarianceView(
        np.empty((count, room, room), dtype), np.zeros((count, room), dtype), variables
    )
    scratch = column, full, compact, np.zeros((3, p), dtype)
    if count == 1 and tie is None:
        kernel = _sweep_tree if tree else _sweep_single[dtype]
        return partial(kernel, state, True, None, tree, scratch, points)
    # Uncoupled graphs get a group penalty of 0, whose KKT test is the cheapest.
    tie = tie or _Coupling(_GROUP, np.zeros((1, p)), np.zeros(1), _NO_INDEX, _NO_INDEX)
    return partial(_sweep_coupled[dtype], state, None, tie, None, scratch, points)


def _sweep_graph_count(part: _Subproblem) -> int:
    return len(part.weights) * part.penalty.n_permuted


def _check_sweep_memory(part: _Subproblem, entries: int) -> None:
    """Make sure of room for S and W, and for the certificate's lists of so many entries."""
    needed = _sweep_graph_count(part) * (_SWEEP_BYTES * part.S.p**2 + 80 * entries) + 100 * entries
    _check_memory(needed, f"the graph of a block of {part.S.p} variables", "raise the penalty")


def _run_sweep(
    part: _Subproblem, state: _SweepState, kernel: Callable, x: _SparseRows, controls: Any
) -> _SparseRows:
    """Sweep up to the control's `stop`, or else to the end of a sweep. The rows grow as needed."""
    control = controls[0]
    first = control["sweep"]
    while True:
        _check_cancelled()
        kernel(x, controls)
        sweep = control["sweep"]
        column = control["column"]
        ended = sweep > first and column == 0
        if ended or column == control["stop"] or control["last"] == math.inf:
            return x

        room = x.cols.shape[1]
        written = x.start[1 - sweep % 2, column]
        if written + part.S.p > room:
            old = x
            x = _allocate_rows(part, room, old.start)
            x.cols[:, :room] = old.cols
            x.values[:, :room] = old.values


def _run_large_sweep(
    part: _Subproblem, state: _SweepState, kernel: Callable, x: _SparseRows, controls: Any
) -> _SparseRows:
    """One sweep, in which a second thread copies a panel's rows to W's columns during the next."""
    # That copying is half of a large sweep. It skips the rows that are being rewritten, and any
    # entry that both threads write gets the same value from both, so timing changes nothing.
    control = controls[0]
    spread = _copy_rows_to_columns_kernel[state.W.dtype]
    variables = np.arange(part.S.p, dtype=np.uint32)
    panels = [slice(0, 0), *_slices(part.S.p, _LARGE_PANEL_WIDTH)]
    with _thread_pool(2) as pool:
        for done, panel in itertools.pairwise(panels):
            others = np.delete(variables, panel)
            count = len(others) if panel.stop < part.S.p else 0  # the kernel spreads the last two
            copying = _submit(pool, partial(spread, state.W, others, count, done.start, done.stop))

            control["stale"] = done.start
            control["stop"] = panel.stop
            x = _run_sweep(part, state, kernel, x, controls)
            copying.result()
            if control["last"] == math.inf:
                break
    return x


def _initial_controls(part: _Subproblem, over_relaxed: bool, **values: Any) -> Any:
    """An array of one `_CONTROL_DTYPE` record."""
    # Over-relaxed sweeps also solve their columns inexactly. That saves most of the work, but can
    # diverge when W is nearly singular.
    tol = (_LOOSE_COLUMN_TOL if over_relaxed else _TIGHT_COLUMN_TOL) * sum(part.weights.tolist())
    if part.penalty.unpenalised:  # its dual ball has no interior
        tol *= _LOOSE_COLUMN_TOL
    start = {"tol": tol, "first_tol": tol, "relaxation": 1.0, "least": math.inf, "stop": -1}
    return _zeroed_records(1, _CONTROL_DTYPE, over_relaxed=over_relaxed, **start, **values)


def _residual_scale(part: _Subproblem, columns: _ColumnwisePenalty) -> float:
    """The residual, as a multiple of a sweep's change in W. The gap is about a tenth of that."""
    if columns.nodes:  # the ridges lag behind the iterate, so here the gap is larger
        return 2 if part.S.p <= _LARGE_BLOCK_SIZE else 0.2
    if part.S.p > _LARGE_BLOCK_SIZE or (part.penalty.support and columns.tie):
        return 0.1  # these sweeps are too costly for a safety margin
    # Warm starts keep a wide margin, as a search compares its points by small differences.
    return 1 if part.init else 0.2


def _max_cd_nonzeros(part: _Subproblem) -> float:
    """The nonzeros up to which sweeps are measured to beat spg. On small blocks they always do."""
    growth = len(part.weights) ** (1 / 7)  # measured: a third more at K = 7, and nearly twice at 70
    density = part.penalty.max_density * growth if part.sizes[0] > _ALWAYS_CD_SIZE else 1
    return density * _sweep_graph_count(part) * part.S.p**2


def _coordinate_descent(
    part: _Subproblem, goal: _Checkpoint, over_relaxed: bool = True, limit: float = math.inf
) -> _SolverSteps:
    """Sweep until W diverges, or the graph proves to have more nonzeros than the `limit`."""
    p = part.S.p
    columns = part.penalty.columns()
    permutations = _permutations_of(columns)
    init = part.init and _permuted_graphs(part.init, permutations)
    if init and 2 * (np.count_nonzero(init.values) - len(init.values) * p) > limit:
        return

    state = _sweep_state(
        part, columns, init, _single_precision_error(part) if over_relaxed else 0.0
    )
    x = _initial_rows(part, init)
    share = 1.0
    if columns.nodes and init is None:
        _set_ridges(part, columns.nodes, state, _sweep_precision(part, state, x, 0), share)
    _start_covariance(part, permutations, state)

    kernel = _sweep_kernel(state, columns.tie)
    large = p > _LARGE_BLOCK_SIZE
    advance = _run_large_sweep if large else _run_sweep
    lag = _residual_scale(part, columns) / part.penalty.n_permuted
    controls = _initial_controls(part, over_relaxed, most_nonzeros=limit)
    control = controls[0]

    sweep = side = 0
    while True:
        if state.W.dtype == np.float32 and _needs_double(state, sweep, goal):
            S = _sweep_covariances(part, permutations, np.float64)
            state = state._replace(S=S, W=state.W.astype(float))
            kernel = _sweep_kernel(state, columns.tie)
        if columns.nodes and (sweep or init):
            theta = _sweep_precision(part, state, x, side)
            share = _set_ridges(part, columns.nodes, state, theta, share)
        if columns.nodes and share >= _WEAK_RIDGE_FRACTION:
            control["relaxation"] = 1.0

        control["target"] = goal.residual / lag
        control["until"] = sweep + (1 if columns.nodes or large else goal.steps)
        x = advance(part, state, kernel, x, controls)
        change = control["last"]
        if change == math.inf:
            return

        steps = int(control["sweep"]) - sweep
        sweep += steps
        side = sweep % 2
        certify = partial(_certify_sweep, part, permutations, state, x, side)
        yield steps, lag * float(change), certify


# ==== 15. Following a path ========================================================================
#
# Solve one model at a sequence of penalties (lam1, lam2), the regularisation path. The method is
# pathwise coordinate descent with warm starts (Friedman et al., 2007), in predictor-corrector form:
# a secant step predicts each solution, and the sweeps of section 14 correct it.
#
# On a small problem, Python's overhead would cost several times more than the sweeps. So the loop
# over the penalties is compiled too, and treats the whole problem in dense matrices. At each point:
#
#     1. rescale the penalty, and label the blocks by the screening rule of section 9;
#     2. extrapolate theta and W linearly from the last two solutions;
#     3. sweep until W changes little, and after each sweep update the ridges: the quadratic
#        weights that majorise a tree penalty's group norms, as in reweighted least squares;
#     4. compute the duality gap, as in section 13, and go back to 3 while it is above tol.
#
# Where the path changes direction, W - S is scaled by the ratio of the penalties instead, which
# keeps W positive definite as they fall. A single fit is a path of one point.
#
# The symmetric and mixed-scale models are solved as joint models of one graph and its permuted
# copies. These are made to agree exactly before step 4, so their gap is that of the original. The
# kernel stops at the first point whose gap it cannot bring below tol, and leaves it to section 16.

_PATH_BYTES = 130  # per p^2 and per graph, for one point
_MAX_PATH_SWEEPS = 120  # a point that needs more is better served by another solver
_CHANGE_TO_GAP_RATIO = 30.0  # a change in W of so many times tol often leaves a gap below tol
_WIDE_MARGIN_RATIO = 2.5  # the same with a safety margin, for more accurate entries in a single fit
_REPROJECT_THRESHOLD = 1e3  # where h x^2 is larger, rounding in the prox could show in the gap
_MIN_WORK_PER_CALL = 2**13  # points times K p^2: about the least work that is worth a call
_MAX_POINTS_PER_CALL = 25  # a search may stop before it needs them all
_NO_PENALTIES = 0.0, 0.0  # for a cold start, or a penalty that is not a pair of numbers
_dpotrf = _lapack_for_kernels("dpotrf", 5)


class _TreeWorkspace(NamedTuple):
    """A tree's nodes over the upper triangle, and room to list some of its entries."""

    nodes: Any
    node: _Array  # of each pair of the finest groups
    linear_term: _Array
    hessian: _Array
    node_of: _Array


@_inner_kernel
def _rescale(lams: _Array, old: float, new: float) -> None:
    for i in range(len(lams) if old != new else 0):
        lam = lams[i]
        lams[i] = new if lam == old else lam * new / old


@_inner_kernel
def _update_path_ridges(
    state: _SweepState, tree: _TreeWorkspace, theta: _Array, control: Any
) -> float:
    """Set the ridges from the prox at theta and W. Returns the Hessian's scale in that prox."""
    _disable_vectorisation()
    S = state.S[0]
    p = len(S)
    hessian_scale = _tree_hessian_scale(control.share)
    count = 0
    for i in range(p):
        lam1 = state.lam1[i * state.lam1_stride]
        nodes = tree.node[state.group[i]]
        for j in range(_unsigned(i + 1), _unsigned(p)):
            tree.hessian[count] = h = hessian_scale * state.variances[i] * state.variances[j]
            # A cold start's W is near S, and not the inverse of its empty graph.
            covariance = 0.0 if control.cold else state.W[0, i, j]
            tree.linear_term[count] = linear_term = _soft_threshold_scalar(
                covariance - S[i, j] + h * theta[0, i, j], lam1[j]
            )
            tree.node_of[count] = nodes[state.group[j]]
            count += linear_term != 0.0
    control.cold = False
    control.share = _find_ridges(tree.linear_term[:count], tree.hessian, tree.node_of, tree.nodes)
    if control.share >= _WEAK_RIDGE_FRACTION:
        control.relaxation = 1.0
    for a, nodes in enumerate(tree.node):
        for b, node in enumerate(nodes):
            state.ridge[a, b] = tree.nodes[node].ridge
    return hessian_scale


@_inner_kernel
def _tree_norms(state: _SweepState, tree: _TreeWorkspace, theta: _Array) -> float:
    _disable_vectorisation()
    count = 0
    for i, row in enumerate(theta[0]):
        for j in range(i):
            value = row[j]
            tree.linear_term[count] = value
            tree.node_of[count] = tree.node[state.group[i], state.group[j]]
            count += value != 0.0
    return 2.0 * _sum_norms(tree.linear_term[:count], tree.node_of, tree.nodes)


@_inner_kernel
def _label_blocks(
    state: _SweepState, tie: Any, entry: Any, same_block: _Array, label: _Array
) -> None:
    """Number the blocks 0, 1, ... in order of first appearance."""
    _disable_vectorisation()
    count = 0
    for i in range(len(label)):
        lam1 = state.lam1[i * state.lam1_stride]
        label[i] = count
        count += 1
        for j in range(i):
            own, other = label[i], label[j]
            if own == other:
                continue
            lam = lam1[j]
            linked = False
            for k in range(1 if tie is None else len(entry)):
                layer = entry[k]
                layer.linear_term = state.weights[k] * state.S[k, i, j]
                layer.hessian = 1.0
                linked |= abs(layer.linear_term) > lam
            if tie is not None and linked:
                _entry_prox(entry, tie.kind, lam, tie.lam2[state.group[i], j])
                linked = False
                for layer in entry:
                    linked |= layer.value != 0.0
            if linked or same_block[i] == same_block[j]:
                kept, merged = (own, other) if own < other else (other, own)
                for m in range(i + 1):
                    block = label[m]
                    label[m] = kept if block == merged else block - (block > merged)
                count -= 1


@_inner_kernel
def _coupling_value(entry: Any, kind: int) -> float:
    """What lam2 multiplies, for the values of one entry."""
    _disable_vectorisation()
    grouped = kind == _GROUP
    total = 0.0
    for k, layer in enumerate(entry):
        if grouped:
            total += layer.value * layer.value
        else:
            for other in range(k - (k > 0) if kind == _CHAIN else 0, k):
                total += abs(layer.value - entry[other].value)
    return math.sqrt(total) if grouped else total


@_inner_kernel
def _project_dual_single(
    state: _SweepState, tree: Any, theta: _Array, hessian_scale: float, W: _Array
) -> float:
    """Write one graph's W, with W - S + hessian_scale * h * theta projected on the dual ball as in
    `_primal_dual_bounds`. Returns theta's objective, less its log determinant and tree norms."""
    S = state.S[0]
    w = state.weights[0]
    linear = 0.0
    variables = range(len(S))
    for i in variables:
        lam1 = state.lam1[i * state.lam1_stride]
        row_hessian = hessian_scale * w * state.variances[i]
        for j in variables:
            on_diagonal = i == j
            lam = state.lam1_diagonal[i] if on_diagonal else lam1[j]
            x = theta[0, i, j]
            h = row_hessian * state.variances[j]
            linear_term = w * (state.W[0, i, j] - S[i, j]) + h * x
            dual = _clip(linear_term, -lam, lam)
            if tree is not None:
                ridge = 0.0 if on_diagonal else state.ridge[state.group[i], state.group[j]]
                dual += (linear_term - dual) / (1.0 + h / ridge)
            W[0, i, j] = S[i, j] + dual / w
            linear += 0.0 if x == 0.0 else w * S[i, j] * x + lam * abs(x)  # lam may be infinite
    return linear


@_inner_kernel
def _project_dual_coupled(
    state: _SweepState, tie: Any, entry: Any, theta: _Array, hessian_scale: float, W: _Array
) -> float:
    """`_project_dual_single` for coupled graphs."""
    _disable_vectorisation()
    S = state.S
    p = S.shape[1]
    linear = 0.0
    for i in range(p):
        row = state.lam1[i * state.lam1_stride]
        for j in range(_unsigned(i), _unsigned(p)):
            is_edge = i != j
            lam1 = row[j] if is_edge else state.lam1_diagonal[i]
            lam2 = tie.lam2[state.group[i], j] if is_edge else tie.lam2_diagonal[0]
            term = quadratic_term = 0.0
            inside = True  # as most entries are, and then need no prox
            for k, layer in enumerate(entry):
                w = state.weights[k]
                s = S[k, i, j]
                layer.value = x = theta[k, i, j]
                layer.hessian = h = w * S[k, i, i] * S[k, j, j]
                layer.linear_term = w * (state.W[k, i, j] - s) + hessian_scale * h * x
                term += 0.0 if x == 0.0 else w * s * x + lam1 * abs(x)
                quadratic_term += h * x * x
                inside &= (x == 0.0) & (abs(layer.linear_term) <= lam1)
            if not inside:
                spread = _coupling_value(entry, tie.kind)
                term += lam2 * spread if spread > 0.0 else 0.0
                # A second projection removes the rounding error of a large linear term.
                for _ in range(1 + (quadratic_term > _REPROJECT_THRESHOLD)):
                    _entry_prox(entry, tie.kind, lam1, lam2)
                    for layer in entry:
                        layer.linear_term -= layer.hessian * layer.value
            for k, layer in enumerate(entry):
                W[k, i, j] = W[k, j, i] = S[k, i, j] + layer.linear_term / state.weights[k]
            linear += 2.0 * term if is_edge else term
    return linear


@_inner_kernel
def _predictor_step(control: Any, lam1: float, lam2: float) -> tuple[float, float]:
    """How to predict the solution at these penalties from the last two.

    Returns the multiple of the last step by which to extrapolate; or, where the path changes
    direction, the fraction by which to shrink W - S instead, negative if the penalties rise.
    """
    last1, last2 = control.previous_lam1, control.previous_lam2
    step1, step2 = lam1 - last1, lam2 - last2
    length = math.hypot(control.step1, control.step2) ** 2 + 1e-300
    along = (step1 * control.step1 + step2 * control.step2) / length
    aside = (step1 * control.step2 - step2 * control.step1) / length
    size = math.hypot(last1, last2)
    control.previous_lam1, control.previous_lam2 = lam1, lam2
    if not size:  # there is no solution to start from
        return 0.0, 0.0
    control.step1, control.step2 = step1, step2

    # A prediction is worth little unless the first sweep's columns are as accurate as it is.
    change = math.hypot(step1, step2) / math.hypot(lam1 + last1, lam2 + last2)
    control.tol = control.first_tol * (_TIGHT_COLUMN_TOL / _LOOSE_COLUMN_TOL + change**3)
    if along != 0.0 and abs(aside) < 0.1 and -1.0 <= along <= 2.0:
        return along, 0.0
    return 0.0, 1.0 - min((lam1 * last1 + lam2 * last2) / size**2, 1.5)


@_inner_kernel
def _start_path_point(
    state: _SweepState,
    tie: Any,
    tree: Any,
    entry: Any,
    points: _PathBuffers,
    x: _SparseRows,
    control: Any,
) -> None:
    """Set the next point's penalties, and predict its block-diagonal solution."""
    lam1, lam2 = points.lams[control.point]
    along, shrink = _predictor_step(control, lam1, lam2)
    for row in state.lam1:
        _rescale(row, control.lam1, lam1)
    _rescale(state.lam1_diagonal, control.lam1, lam1)
    if tie is not None:
        for row in tie.lam2:
            _rescale(row, control.lam2, lam2)
        _rescale(tie.lam2_diagonal, control.lam2, lam2)
    if tree is not None and lam1 != control.lam1:
        for node in tree.nodes:
            node.weight *= lam1 / control.lam1
    control.lam1, control.lam2 = lam1, lam2
    control.relaxation = 1.0
    control.least = np.inf
    label = points.blocks[control.point]
    _label_blocks(state, tie, entry, points.same_block, label)

    theta = points.work[0]
    _extrapolate(state, points.work, label, along, shrink)
    _initial_active_sets(state, theta, x)
    if tie is not None:
        _project_dual_coupled(state, tie, entry, theta, 0.0, state.W)
    elif tree is not None:
        _project_dual_single(
            state, tree, theta, _update_path_ridges(state, tree, theta, control), state.W
        )
    else:
        _project_dual_single(state, tree, theta, 0.0, state.W)


@_inner_kernel
def _extrapolate(
    state: _SweepState, work: _Array, label: _Array, along: float, shrink: float
) -> None:
    """Move theta and W `along` their last step, and W by the fraction `shrink` towards S."""
    for k in range(len(state.W)):
        for i, block in enumerate(label):
            theta, earlier_theta, earlier_W = work[0, k, i], work[1, k, i], work[2, k, i]
            W, S = state.W[k, i], state.S[k, i]
            for j in range(len(label)):
                joined = label[j] == block
                value, covariance = theta[j], W[j]
                ahead = value + along * (value - earlier_theta[j])
                theta[j] = ahead if joined & (ahead * value > 0.0) else 0.0
                step = along * (covariance - earlier_W[j]) + shrink * (S[j] - covariance)
                W[j] = covariance + step if joined else 0.0
                earlier_theta[j], earlier_W[j] = value, covariance
            state.diagonal[k, i] = theta[i] if theta[i] > 0.0 else earlier_theta[i]


@_inner_kernel
def _initial_active_sets(state: _SweepState, theta: _Array, x: _SparseRows) -> None:
    """Make theta's edges, or else those of a fixed support, the active entries of sweep 0."""
    _disable_vectorisation()
    end = 0
    p = theta.shape[1]
    for i in range(p):
        for j in range(p):
            present = state.frozen and state.lam1[i, j] < np.inf
            for k in range(len(theta)):
                x.values[0, end, k] = value = theta[k, i, j]
                present |= value != 0.0
            x.cols[0, end] = j
            end += present & (i != j)
        x.start[0, i + 1] = end


@_inner_kernel
def _write_dense_precision(
    state: _SweepState, tie: Any, x: _SparseRows, side: int, theta: _Array
) -> None:
    """Symmetrise the sparse rows, as `_sweep_precision` does, and equalise permuted copies."""
    graphs, p = state.diagonal.shape
    variables = range(p)
    for k in range(graphs):
        for i in variables:
            for j in variables:
                theta[k, i, j] = 0.0
            theta[k, i, i] = state.diagonal[k, i]
        for i in variables:
            for slot in range(x.start[side, i], x.start[side, i + 1]):
                j = x.cols[side, slot]
                theta[k, j, i] = theta[k, i, j] = theta[k, i, j] + x.values[side, slot, k] / 2
    if tie is not None:
        _equalise_permuted_copies(theta, tie.permutations)


@_inner_kernel
def _equalise_permuted_copies(theta: _Array, permutations: _Array) -> None:
    """Make the permuted copies of a graph exactly invariant under their permutation group."""
    _disable_vectorisation()
    graphs = len(theta)
    n_permuted = len(permutations)
    for turn in range(1, n_permuted):
        permutation = permutations[turn]
        shift = turn * graphs // n_permuted
        for i, a in enumerate(permutation):
            for j in range(i + 1):
                b = permutation[j]
                for k in range(graphs):
                    shifted = k + shift
                    source = shifted - graphs * (shifted >= graphs)
                    theta[k, a, b] = theta[k, b, a] = theta[source, i, j]


@_inner_kernel
def _weighted_logdet(stack: _Array, weights: _Array, factor: _Array, sizes: _Array) -> float:
    """The sum of w log det over the first len(weights) matrices; -inf unless they are definite."""
    total = 0.0
    uplo, p, failed = sizes.ctypes.data, sizes[1:].ctypes.data, sizes[2:].ctypes.data
    size = len(factor)
    for k, weight in enumerate(weights):
        for i in range(size):
            for j in range(_unsigned(i), _unsigned(size)):
                factor[i, j] = stack[k, i, j]
        _dpotrf(uplo, p, factor.ctypes.data, p, failed)
        for i in range(size):
            root = factor[i, i]
            pivot = root * root
            if sizes[2] or not pivot > _SINGULAR_TOL * stack[k, i, i]:
                return -np.inf
            total += weight * math.log(pivot)
    return total


@_inner_kernel
def _certify_path_point(
    state: _SweepState,
    tie: Any,
    tree: Any,
    entry: Any,
    points: _PathBuffers,
    x: _SparseRows,
    control: Any,
) -> bool:
    """Check a point's duality gap. Tell whether to continue, with this point or the next."""
    if control.last > control.target:
        return False
    theta, W = points.work[0], points.work[3]
    _write_dense_precision(state, tie, x, control.sweep % 2, theta)
    if tie is not None:
        linear = _project_dual_coupled(state, tie, entry, theta, 1.0, W)
    elif tree is not None:
        hessian_scale = _update_path_ridges(state, tree, theta, control)
        linear = _project_dual_single(state, tree, theta, hessian_scale, W) + _tree_norms(
            state, tree, theta
        )
    else:
        linear = _project_dual_single(state, tree, theta, 1.0, W)

    result = points.thetas[control.point]
    graphs, p, _ = result.shape
    n_permuted = len(theta) / graphs
    weights = state.weights[:graphs]
    size = 0.0
    for weight in weights:
        size += weight * p
    scratch = result[0]
    bound = size + _weighted_logdet(W, state.weights, scratch, points.sizes) / n_permuted
    logdet = _weighted_logdet(theta, weights, scratch, points.sizes)
    objective = linear / n_permuted - logdet
    excess = objective - bound
    if not abs(excess) <= points.tol:  # the driver investigates a negative gap
        control.target = control.last * _clip(0.6 * points.tol / excess, 0.01, 0.5)
        return control.sweep < control.until

    for k in range(graphs):
        for i in range(p):
            for j in range(p):
                result[k, i, j] = theta[k, i, j]
    figures = points.figures[control.point]
    figures[0], figures[1], figures[2] = objective, _positive_part(excess) / size, control.sweep
    control.sweep = 0
    control.target = _CHANGE_TO_GAP_RATIO * n_permuted * points.tol
    control.most_nonzeros = np.inf  # from a good prediction, sweeps win at any density
    control.point += 1
    return control.point < control.points


def _tree_workspace(
    part: _Subproblem, columns: _ColumnwisePenalty, state: _SweepState
) -> _TreeWorkspace:
    """All the nodes of a tree, from two variables of each of its finest groups."""
    order = part.penalty.rank.argsort()
    starts, sizes = _run_starts_and_lengths(state.group[order])
    a, b = np.triu_indices(len(starts))
    rows, cols = order[starts[a]], order[(starts + sizes - 1)[b]]
    _, node_of, nodes = columns.nodes(rows, cols)
    node = np.empty(state.ridge.shape, dtype=np.int64)
    _set_symmetric(node[None], state.group[rows], state.group[cols], node_of)
    entries = state.S.size
    return _TreeWorkspace(
        nodes, node, np.empty(entries), np.empty(entries), np.empty(entries, np.int64)
    )


def _start_path(
    part: _Subproblem, columns: _ColumnwisePenalty, state: _SweepState, work: _Array
) -> None:
    """Give theta and W a start, from a graph or else from the empty one."""
    theta = work[0]
    init: Any = part.init
    cold = init is None
    if cold:
        _diagonals(theta)[...] = state.diagonal
    else:
        theta[...] = _permuted_matrices(
            _graph_to_matrices(init, sparse=False), _permutations_of(columns)
        )
    if cold or state.frozen:  # a refit needs W = S on its support
        _shrink_covariance(state)
    else:
        state.W[...] = [_inverse(matrix) for matrix in theta.copy()]


def _allocate_path_buffers(
    part: _Subproblem, state: _SweepState, same_block: Any, room: int, options: "_Options"
) -> _PathBuffers:
    """Buffers for `room` points of a path."""
    graphs, p = state.diagonal.shape
    sizes = np.array([0, p, 0], dtype=_LAPACK_INTEGER)
    sizes.view(np.uint8)[0] = ord("L")
    return _PathBuffers(
        lams=np.empty((room, 2)),
        figures=np.empty((room, 3)),
        blocks=np.empty((room, p), dtype=np.int64),
        thetas=np.empty((room, len(part.weights), p, p)),
        work=np.zeros((4, graphs, p, p)),
        same_block=(np.arange(p) if same_block is None else same_block)
        * np.int64(options.screening),
        sizes=sizes,
        tol=options.tol * _gap_normaliser(part),
    )


class _SolvedPoints(NamedTuple):
    """The leading points of a run, up to one that could not be certified."""

    thetas: _Array
    blocks: _Array
    figures: list[list[float]]  # for each: the objective, the gap and the sweeps


def _path_solver(
    part: _Subproblem, previous: tuple, first_run: list[tuple], options: "_Options"
) -> Callable[[list[tuple]], _SolvedPoints]:
    """A function that solves a part at one run of penalties after another.

    The first run is the longest, and starts at the subproblem's own penalties. `previous` has the
    penalties of its warm start.
    """
    columns = part.penalty.columns()
    state = _sweep_state(part, columns, None, 0.0)
    points = _allocate_path_buffers(part, state, columns.same_block, len(first_run), options)
    _start_path(part, columns, state, points.work)
    tree = columns.nodes and _tree_workspace(part, columns, state)
    kernel = _sweep_kernel(state, columns.tie, points, tree)
    x = _allocate_rows(part, part.S.p**2, np.zeros((2, part.S.p + 1), dtype=np.int64))

    most_sweeps = min(options.max_iter or 0, _MAX_PATH_SWEEPS)
    move = (
        _CHANGE_TO_GAP_RATIO
        if any(previous) or part.S.p <= _WIDE_MARGIN_SIZE
        else _WIDE_MARGIN_RATIO
    )
    lam1, lam2 = first_run[0]
    previous_lam1, previous_lam2 = previous
    controls = _initial_controls(
        part,
        over_relaxed=True,
        cold=not part.init,
        most_nonzeros=math.inf if part.init else _max_cd_nonzeros(part),
        until=most_sweeps,
        target=move * part.penalty.n_permuted * points.tol,
        lam1=lam1,
        lam2=lam2,
        previous_lam1=previous_lam1,
        previous_lam2=previous_lam2,
        share=1.0,
    )
    (control,) = controls

    def solve(run: list[tuple]) -> _SolvedPoints:
        n_points = len(run)
        points.lams[:n_points] = run
        control["point"], control["points"] = 0, n_points
        while control["point"] < n_points:
            _check_cancelled()
            kernel(x, controls)
            sweep = control["sweep"]
            _log_progress(options.verbose, "iteration {}", sweep)
            if control["last"] == np.inf or sweep == most_sweeps:
                break
        done = slice(control["point"])
        figures = points.figures[done].tolist()
        for _, gap, sweeps in figures if options.verbose else ():
            _log(True, "iteration {:g}, gap {:.1e}", sweeps, gap)
        return _SolvedPoints(points.thetas[done].copy(), points.blocks[done].copy(), figures)

    return solve


# ==== 16. The driver ==============================================================================
#
# The problem separates over the diagonal blocks of its solution, which screening finds beforehand
# (Witten et al., 2011; Mazumder and Hastie, 2012). Each is solved until its duality gap meets tol.
#
# `_fit_path` is the only entry point: it takes a model and its penalties, and yields fits. Where
# section 15 suits the model, `_compiled_path_fits` solves consecutive penalties in one call.
# Otherwise `_fit_by_blocks` screens, batches the blocks into subproblems ("parts"), solves those
# and assembles the result. `_solve_subproblem` alternates between solvers on one subproblem.
# Internally a fit is a `_SparseFit`, with `_Graph`s in place of matrices: `_as_public_fit` and
# `_as_sparse_fit` convert between the two.

_SMALLEST_GAP = 1e-14  # rounding hides any smaller gap
_NEGATIVE_GAP_TOL = 1e-6  # a gap as far below zero as this is a fault
_DENSE_BYTES = {"spg": 190, "admm": 200, "newton": 220}  # peak memory, per p^2 and per graph
_MAX_ITER = {"auto": 10000, "cd": 1000, "spg": 10000, "admm": 10000, "newton": 500}


class _Options(NamedTuple):
    """The options that all estimators have, and some for this module alone."""

    tol: float = 1e-7
    max_iter: int | None = None
    solver: str = "auto"
    screening: bool = True
    init: Fit | None = None
    executor: Executor | None = None
    verbose: bool = False
    public: bool = False  # whether to give a `Fit` for each point, or else a `_SparseFit`
    order: Callable | None = None  # in place of `_solver_order`
    thorough: bool = True  # whether, if no solver gives a bound, to search for one at any cost
    path_tried: bool = False  # whether section 15 has already tried the whole problem


# The rays that a search follows: the first lam1 and lam2, as fractions of its largest penalty.
_FUSING_RAYS = (1, 0), (1, 0.15), (1, 0.4), (1, 1), (1, 3), (1, 10)
_GROUPING_RAYS = (1, 0), (0.7, 0.3), (0.4, 0.6), (0.15, 0.85), (0, 1)
_SCALE_RAYS = (1, 0), (1, 0.05), (1, 0.15), (1, 0.4), (1, 1)  # more would join a region's parts


class _SearchHints(NamedTuple):
    """A model's structure over the columns of S. Penalty searches use it; solvers do not."""

    levels: Sequence[_Array] = ()  # each column's group, coarsest first, if edges cluster by group
    scale: _Array | None = None  # of each column, if some are the parts of others
    rays: tuple = _FUSING_RAYS
    lam2_unit: float = 1.0  # what the rays' lam2 is multiplied by, for the number of graphs


_NO_HINTS = _SearchHints()


class _Model(NamedTuple):
    """What an estimator hands to the driver. Its variables are the columns of S, or copies."""

    S: _Covariances
    at: Callable[..., _Penalty]  # its penalty at these lams, which it checks
    weights: _Array
    hints: _SearchHints = _NO_HINTS
    copies: _Array | None = None  # the column of S behind each variable
    pairs: _Array | None = None  # this and the next are only recorded in the `Fit`
    levels: list | None = None


class _Batch(NamedTuple):
    variables: _Array  # block after block
    sizes: _Array  # of the blocks


class _SparseFit(NamedTuple):
    """A `Fit` as this module works with it: the same fields, with graphs in place of matrices."""

    precision: _Graph
    objective: float
    gap: float
    converged: bool
    n_iter: int
    blocks: _Array
    df: int
    lams: tuple
    expanded: _Graph | None
    weights: _Array
    ties: _Array
    names: list | None
    titles: list | None
    summed: _Graph | None
    pairs: _Array | None
    scales: _Array | None
    levels: list | None


def _copy_counts(precision: _Graph, expanded: _Graph) -> _Array:
    """The number of copies of each column. They are adjacent, and average to its diagonal entry."""
    block = _graph_to_matrices(expanded, sparse=False).sum(axis=0)
    wanted = _positive_diagonal(precision, "fit").sum(axis=0)
    errors = []
    for count in range(1, expanded.p - precision.p + 2):
        windows = np.lib.stride_tricks.sliding_window_view(block, (count, count))
        means = np.einsum("iijk->i", windows) / count**2
        errors.append(np.abs(means[:, None] - wanted).min(axis=0))
    return 1 + np.argmin(errors, axis=0)


def _migrate_fit(stored: dict[str, Any]) -> dict[str, Any]:
    """The fields of a pickled `Fit`, from whichever release. Those it lacks keep their defaults."""
    labels = stored.pop("labels", None)  # formats 4 and 5 kept those of S apart
    stored["names"] = stored.get("names") or labels
    if stored.get("expanded") is not None and stored.get("summed") is None:  # format 1
        precision, stacked, sparse, *_ = _read_graph(stored["precision"])
        counts = _copy_counts(precision, _read_graph(stored["expanded"]).graph)
        sums = precision.values * counts[precision.rows] * counts[precision.cols]
        stored["summed"] = _graph_to_matrices(
            precision._replace(values=sums), sparse=sparse, stacked=stacked
        )
    return stored


def _converted_fields(fields: dict[str, Any], convert: Callable) -> dict[str, Any]:
    """A fit's fields, with its matrices in another form."""
    present = [name for name in ("precision", "expanded", "summed") if fields[name] is not None]
    return fields | {name: convert(fields[name]) for name in present}


def _as_sparse_fit(fit: Any, name: str = "fit") -> _SparseFit:
    """Validate a `Fit`, which may have been made by hand, and turn its matrices into graphs."""
    if isinstance(fit, _SparseFit):
        return fit
    _require(isinstance(fit, Fit), f"{name} is not a Fit; pass an estimator's whole result")
    given = {field: getattr(fit, field) for field in _SparseFit._fields}
    read = _SparseFit(**_converted_fields(given, lambda matrix: _read_graph(matrix, name).graph))
    weights = _check_positive_vector(fit.weights, f"{name}.weights", len(read.precision.values))
    return read._replace(weights=weights, ties=_NO_TIES if fit.ties is None else fit.ties)


def _as_public_fit(fit: _SparseFit, S: _Covariances) -> Fit:
    """The `Fit` whose matrices have the form of S."""
    convert = partial(_graph_to_matrices, sparse=S.lazy, stacked=S.stacked)
    return Fit(**_converted_fields(fit._asdict(), convert))


def _source_columns(model: _Model) -> _Array:
    return np.arange(model.S.p) if model.copies is None else model.copies


def _check_options(penalty: _Penalty, options: _Options) -> _Options:
    tol = _check_number(options.tol, "tol")
    _require(tol > 0, "tol is 0, which rounding cannot reach; use a positive value such as 1e-7")
    solvers = [name for name in _MAX_ITER if penalty.columns or name != "cd"]
    default = _MAX_ITER[_check_choice(options.solver, "solver", solvers)]
    max_iter = _check_integer(
        default if options.max_iter is None else options.max_iter, "max_iter", 1
    )
    _check_bool(options.screening, "screening")
    _require(isinstance(options.init, Fit | None), "init is not a Fit; pass an estimator's result")
    if options.executor is not None and not hasattr(options.executor, "submit"):
        raise ValueError(f"executor is {options.executor!r}; pass a concurrent.futures.Executor")
    return options._replace(tol=tol, max_iter=max_iter)


class _Solver(NamedTuple):
    steps: Callable[[_Subproblem, _Checkpoint], _SolverSteps]
    cost: Callable[[_Subproblem], tuple[float, float]]  # bytes, and multiplications per step
    patience: int  # the steps in which it must cut its residual 3-fold, or else hand over
    same_as_path: bool = False  # whether it would only repeat what section 15 has tried


def _dense_cost(name: str, part: _Subproblem) -> tuple[float, float]:
    sizes = part.sizes.astype(float)
    graphs = len(part.weights)
    work = graphs * sizes.dot(sizes * sizes) / 4  # BLAS does four in the time of one
    return _DENSE_BYTES[name] * graphs * sizes.dot(sizes), work


def _sweep_cost(part: _Subproblem) -> tuple[float, float]:
    entries = _sweep_graph_count(part) * part.S.p**2
    graph = part.penalty.support or part.init
    degree = 2 * len(graph.rows) / part.S.p if graph else 1
    return _SWEEP_BYTES * entries, degree * entries


def _cd_while_sparse(part: _Subproblem, goal: _Checkpoint) -> _SolverSteps:
    return _coordinate_descent(part, goal, limit=_max_cd_nonzeros(part))


def _cd_with_restart(part: _Subproblem, goal: _Checkpoint) -> _SolverSteps:
    """Restart without over-relaxation if the over-relaxed sweeps diverge."""
    return itertools.chain(
        _coordinate_descent(part, goal), _coordinate_descent(part, goal, over_relaxed=False)
    )


_SOLVERS = {
    "cd while sparse": _Solver(_cd_while_sparse, _sweep_cost, 30, same_as_path=True),
    "spg": _Solver(partial(_dense_solver_steps, _spg), partial(_dense_cost, "spg"), 150),
    # On mixed units ADMM's residual stalls while rho adapts, and a sweep costs many of its steps.
    "admm": _Solver(partial(_dense_solver_steps, _admm), partial(_dense_cost, "admm"), 450),
    "cd": _Solver(_cd_with_restart, _sweep_cost, 150),
    "newton": _Solver(partial(_dense_solver_steps, _newton), partial(_dense_cost, "newton"), 150),
}


def _solver_order(part: _Subproblem, name: str) -> list[_Solver]:
    """The solvers to take in turn."""
    p = part.S.p
    # With many small blocks, W would be mostly zeros.
    scattered = p > 2 * _BATCH_SIZE and p * p > 4 * part.sizes.dot(part.sizes)
    if name != "auto":
        names = [name]
    elif part.penalty.columns and not scattered:
        names = ["cd while sparse", "spg", "admm", "cd"]
    else:
        names = ["spg", "admm"]
    return [_SOLVERS[name] for name in names]


def _best_bounds(best: _Solution, other: _Solution) -> _Solution:
    """The lower objective and the higher bound of two solutions."""
    lower = other if other.objective <= best.objective else best
    dual = best.dual if other.dual is None else other.dual
    return _Solution(lower.theta, lower.objective, max(best.bound, other.bound), best.n_iter, dual)


def _run_solver(
    part: _Subproblem, solver: _Solver, patience: int, most: int, best: _Solution, options: _Options
) -> _Solution:
    """Improve on the best solution until it is certified, or `most` steps are taken, or `patience`
    of them fail to cut the residual 3-fold."""
    size = _gap_normaliser(part)
    tol = max(options.tol, _SMALLEST_GAP)
    # The duality gap is costly, so the residual decides when to compute it.
    goal = _Checkpoint(tol * size / 2, min(patience, most))
    n_iter = best.n_iter
    taken = 0
    lowest = earlier_lowest = math.inf
    for steps, residual, certify in solver.steps(part, goal):
        _check_cancelled()
        taken += steps
        n_iter += steps
        since_check = taken % patience
        goal.steps = min(patience - since_check, most - taken)
        _log_progress(options.verbose, "iteration {}, residual {:.1e}", n_iter, residual / size)

        lowest = min(lowest, residual)
        last = taken == most or residual <= 1e-28 * size
        if since_check == 0:
            last = last or lowest > earlier_lowest / 3
            earlier_lowest = lowest
        elif residual > goal.residual and not last:
            continue

        solution = certify(last)
        gap = (solution.objective - solution.bound) / size
        _log(options.verbose, "iteration {}, gap {:.1e}", n_iter, gap)
        converged = gap <= tol
        best = solution if converged else _best_bounds(best, solution)
        if last or converged:
            break
        if residual <= goal.residual:  # aim a little below tol, as the ratio drifts
            goal.residual = residual * min(max(0.6 * tol / gap, 0.01), 0.5)
    return best._replace(n_iter=n_iter)


def _alternate_solvers(part: _Subproblem, solvers: list[_Solver], options: _Options) -> _Solution:
    """The best that the solvers reach. One that stalls hands over; patience doubles each round."""
    target = max(options.tol, _SMALLEST_GAP) * _gap_normaliser(part)
    limit = options.max_iter or 0
    best = _Solution()
    gaps: list[float] = []
    n_solvers = len(solvers)
    two_rounds = 2 * n_solvers
    for turn, solver in enumerate(itertools.cycle(solvers)):
        if _fits_in_memory(solver.cost(part)[0]):
            patience = solver.patience << turn // n_solvers
            best = _run_solver(part, solver, patience, limit - best.n_iter, best, options)

        gap = best.objective - best.bound
        gaps.append(gap)
        hopeless = turn >= two_rounds and gap >= 0.99 * gaps[turn - two_rounds]
        if gap <= target or hopeless or best.n_iter == limit:
            break
        part = part._replace(init=best.theta or part.init, dual=best.dual)
    return best


def _check_bound(part: _Subproblem, theta: _Graph, excess: float) -> None:
    """A valid lower bound exceeds the objective only by rounding, which ill-conditioning raises."""
    if excess > _NEGATIVE_GAP_TOL:
        conditioning = (_positive_diagonal(theta, "precision") * _variances(part.S)).max()
        fault = f"the lower bound exceeds the objective by {excess:.1e} a variable"
        cure = "check that prox is exactly that of penalty, or report this if the model is ggl's"
        _require(
            excess < _ROUNDING_TOL * conditioning**2, f"{fault}, so it certifies nothing; {cure}"
        )


def _solve_subproblem(part: _Subproblem, options: _Options) -> _Solution:
    solvers = (options.order or _solver_order)(part, options.solver)
    if options.path_tried:
        solvers = [solver for solver in solvers if not solver.same_as_path]
    what = f"the largest block, of {part.S.p} variables,"
    _check_memory(solvers[0].cost(part)[0], what, "raise the penalty, so that screening splits it")
    _log(options.verbose, "solving {} variables", part.S.p)

    with _limit_blas_threads(part.sizes[0]):
        best = _alternate_solvers(part, solvers, options)
        if (
            best.bound == -math.inf
            and options.thorough
            and _fits_in_memory(_dense_cost("spg", part)[0])
        ):
            dual = _feasible_dual(_pack_problem(part))  # for any bound, or proof of no solution
            _, _, certify = next(_dense_solver_steps(_spg, part._replace(dual=dual)))
            best = _best_bounds(best, certify(True))

    if best.theta is None:
        fault = f"no solution was found for a block of {part.S.p} variables"
        raise _NoSolution(f"{fault}, where S may be singular or indefinite; {_ADVICE_IF_SINGULAR}")
    _check_bound(part, best.theta, (best.bound - best.objective) / _gap_normaliser(part))
    return best._replace(dual=None)  # it is large, and of no more use


def _screen_blocks(model: _Model, penalty: _Penalty, options: _Options) -> tuple[_Array, _Array]:
    """Each variable's block, and a label shared by the blocks that must be solved together."""
    columns = _source_columns(model)

    def tile(rows: _Array, cols: _Array) -> list[_Array]:
        _log_progress(options.verbose, "screening variable {} of {}", rows[0], len(columns))
        return _covariance_tile(model.S, columns[rows], columns[cols])

    if penalty.screen and options.screening:
        return penalty.screen(tile, model.weights)
    return np.zeros_like(columns), np.zeros_like(columns)


def _first_copies(copies: _Array) -> _Array:
    """For each column of S, the first variable that stands for it."""
    return np.unique(copies, return_index=True)[1]


def _column_blocks(model: _Model, blocks: _Array) -> _Array:
    """The block of each column of S, labelled 0, 1, ... in order of first appearance."""
    if model.copies is not None:
        blocks = blocks[_first_copies(model.copies)]
    _, first, inverse = np.unique(blocks, return_index=True, return_inverse=True)
    return np.argsort(np.argsort(first))[inverse]


def _batches(rank: _Array, blocks: _Array, coupled: _Array) -> list[_Batch]:
    """The variables of each part, the largest part first."""
    if not np.count_nonzero(blocks):
        return [_Batch(rank.argsort(kind="stable"), np.array([len(blocks)]))]

    load = np.bincount(coupled)
    heaviest = np.argsort(-load, kind="stable")
    batch = np.empty(len(load), dtype=np.int64)
    sorted_load = load[heaviest]
    batch[heaviest] = (np.cumsum(sorted_load) - sorted_load) // _BATCH_SIZE

    size = np.bincount(blocks)[blocks]
    order = np.lexsort((rank, blocks, -size, batch[coupled]))
    batches = []
    for variables in np.split(order, 1 + np.flatnonzero(np.diff(batch[coupled[order]]))):
        firsts = variables[np.diff(blocks[variables], prepend=-1) != 0]
        batches.append(_Batch(variables, size[firsts]))
    return batches


def _subproblem_threads(model: _Model, batches: list[_Batch]) -> int:
    """How many subproblems are large enough for a thread each; 1 unless all fit in memory."""
    large = [len(batch.variables) for batch in batches if batch.sizes[0] > _THREADED_BLOCK_SIZE]
    needed = max(_DENSE_BYTES.values()) * len(model.weights) * sum(p * p for p in large)
    return len(large) if _fits_in_memory(needed) else 1


def _solve_subproblems(
    model: _Model, whole: _Penalty, options: _Options, init: _Graph | None, batches: list[_Batch]
) -> Iterator[_Solution]:
    """Solve on the caller's executor, or else here."""
    columns = _source_columns(model)
    n_parts = len(batches)
    narrow = whole.narrow

    def task(batch: _Batch) -> Callable[[], _Solution]:
        S = _subset_covariances(model.S, columns[batch.variables])
        start = None if init is None else _subgraph(init, batch.variables)
        penalty = narrow(batch.variables) if narrow else whole
        part = _Subproblem(S, model.weights, penalty, batch.sizes, start)
        verbose = options.verbose and (S.p > 2 * _BATCH_SIZE or n_parts == 1)
        return partial(
            _solve_subproblem, part, options._replace(init=None, executor=None, verbose=verbose)
        )

    def solve_here(batch: _Batch) -> _Solution:
        return task(batch)()  # so a part is built only when its turn comes

    if options.executor is not None and narrow:  # else it is one part, and may not pickle
        results = _run_all(map(task, batches), options.executor)
    else:
        tasks = (partial(solve_here, batch) for batch in batches)
        # Only coordinate descent releases the GIL.
        threads = _subproblem_threads(model, batches) if whole.columns else 1
        results = _run_all(tasks, None, threads)
    for done, solution in enumerate(results, 1):
        _log_progress(options.verbose, "parts: {} of {} done", done, n_parts)
        yield solution


def _assemble(p: int, batches: list[_Batch], graphs: list) -> _Graph:
    """One graph from those of the parts."""
    pieces = []
    for (variables, _), graph in zip(batches, graphs, strict=True):
        pieces.append(_Graph(p, variables[graph.rows], variables[graph.cols], graph.values))
    return _sum_graphs(*pieces)


def _reduce_expanded(graph: _Graph, copies: _Array) -> tuple[_Graph, _Graph]:
    """P Psi P' and E' Psi E: each entry is the mean, or the sum, of its copies in Psi."""
    number = np.bincount(copies)
    rows = copies[graph.rows]
    cols = copies[graph.cols]
    twice = (rows == cols) & (graph.rows != graph.cols)  # both triangles land on the diagonal
    sums = _drop_zero_entries(
        _graph_from_entries(len(number), rows, cols, graph.values * (1 + twice))
    )
    return sums._replace(values=sums.values / (number[sums.rows] * number[sums.cols])), sums


def _warm_start(model: _Model, init: Fit | _SparseFit | None) -> _Graph | None:
    """The graph to start from. An expanded model can start only from an expanded solution."""
    if init is None:
        return None
    fit = _as_sparse_fit(init, "init")
    expanded = model.copies is not None and fit.expanded
    graph = expanded or fit.summed or fit.precision
    size = len(_source_columns(model)) if expanded else model.S.p
    if graph.p != size or len(graph.values) != len(model.weights):
        raise ValueError("init has another shape than this problem; pass a Fit of the same shape")
    _positive_diagonal(graph, "init")
    return graph if expanded or model.copies is None else None


def _make_sparse_fit(model: _Model, penalty: _Penalty, graph: _Graph, *figures: Any) -> _SparseFit:
    """The fit of a solution, from its objective, gap, convergence, iterations and blocks."""
    expanded = summed = None
    if model.copies is not None:
        expanded = graph
        graph, summed = _reduce_expanded(expanded, model.copies)
    ties = penalty.ties(graph) if penalty.ties else _NO_TIES
    df = int(np.count_nonzero(graph.values)) - len(ties)
    solution: Any = graph, *figures, df, penalty.lams, expanded, model.weights.copy(), ties
    context: Any = model.S.names, model.S.titles, summed, model.pairs, model.hints.scale
    fields: Any = *solution, *context, model.levels
    return _SparseFit(*fields)


def _fit_by_blocks(
    model: _Model, penalty: _Penalty, options: _Options, start: _Graph | None
) -> _SparseFit:
    """Screen a model, and solve its parts."""
    blocks, coupled = _screen_blocks(model, penalty, options)
    if start is not None:
        start = _filter_entries(start, blocks[start.rows] == blocks[start.cols])
    batches = _batches(penalty.rank, blocks, coupled)
    solutions = list(_solve_subproblems(model, penalty, options, start, batches))

    p = len(blocks)
    theta = _assemble(p, batches, [solution.theta for solution in solutions])
    objective = math.fsum(solution.objective for solution in solutions)
    excess = sum(max(solution.objective - solution.bound, 0) for solution in solutions)
    gap = float(excess) / (sum(model.weights.tolist()) * p)
    n_iter = max(solution.n_iter for solution in solutions)
    figures = objective, gap, gap <= options.tol, n_iter, _column_blocks(model, blocks)
    return _make_sparse_fit(model, penalty, theta, *figures)


def _suits_compiled_path(model: _Model, penalty: _Penalty, options: _Options) -> bool:
    """Whether to solve a model whole, by section 15."""
    p = len(penalty.rank)
    suits = penalty.columns and penalty.suits_path and options.solver == "auto" and not model.S.lazy
    needed = _PATH_BYTES * len(model.weights) * penalty.n_permuted * p * p
    return bool(suits) and p <= _COMPILED_PATH_SIZE and _fits_in_memory(needed)


def _scalar_penalties(lams: tuple) -> tuple[float, ...] | None:
    """lam1 and lam2, if the penalties are one or two finite numbers. An absent lam2 is 0."""
    for lam in lams:
        if not (isinstance(lam, float) and 0 <= lam < math.inf):
            return None
    return (*map(float, lams), 0.0)[:2] if lams else None


def _has_disconnected_blocks(graph: _Graph, blocks: _Array) -> bool:
    """Whether any block is not connected. Only then can a finer rule split it."""
    label = np.arange(graph.p, dtype=np.int64)
    _union_find(label, graph.rows, graph.cols)
    return bool(np.count_nonzero(label == np.arange(graph.p)) > blocks.max() + 1)


def _fits_via_graphs(
    model: _Model, penalty: _Penalty, options: _Options, grid: list, solved: _SolvedPoints
) -> Iterator[Any]:
    """The fit of each point that section 15 has solved, by way of its graph."""
    for lams, theta, blocks, (objective, gap, sweeps) in zip(grid, *solved, strict=False):
        graph = _graph_from_dense(theta)
        if model.copies is not None:
            blocks = _column_blocks(model, blocks)
        elif penalty.screens_finer and _has_disconnected_blocks(graph, blocks):
            blocks = _column_blocks(model, _screen_blocks(model, model.at(*lams), options)[0])
        fit = _make_sparse_fit(
            model, penalty._replace(lams=lams), graph, objective, gap, True, int(sweeps), blocks
        )
        yield _as_public_fit(fit, model.S) if options.public else fit


def _fits_from_matrices(
    model: _Model, penalty: _Penalty, grid: list, solved: _SolvedPoints
) -> Iterator[Fit]:
    """The same `Fit`s directly, where going through graphs would take as long as solving."""
    _, graphs, p, _ = solved.thetas.shape
    nonzeros = (np.count_nonzero(solved.thetas, axis=(1, 2, 3)) + graphs * p) // 2
    matrices = solved.thetas if model.S.stacked else solved.thetas[:, 0]
    context: Any = model.S.names, model.S.titles, None, model.pairs
    points = zip(grid, matrices, nonzeros.tolist(), *solved, strict=False)
    for lams, precision, count, theta, blocks, (objective, gap, sweeps) in points:
        ties = penalty.ties(_graph_from_dense(theta)) if penalty.ties else _NO_TIES
        figures = objective, gap, True, int(sweeps), blocks, count - len(ties)
        yield Fit(precision, *figures, lams, None, model.weights.copy(), ties, *context)


def _scaled_run(first: tuple | None, grid: list[tuple]) -> list[tuple]:
    """The leading points of a grid whose penalties are 0 just where those of the first are."""
    run = []
    for lams in map(_scalar_penalties, grid):
        if not (first and lams) or (not lams[0], not lams[1]) != (not first[0], not first[1]):
            break
        run.append(lams)
    return run


def _compiled_path_fits(
    model: _Model, penalty: _Penalty, grid: list, done: int, options: _Options, near: Any
) -> Iterator[Any]:
    """The fits of a grid from the point with this penalty, while that need only be scaled."""
    copies: Any = model.copies
    unexpanded = copies is None
    S = model.S if unexpanded else _subset_covariances(model.S, copies)
    part = _Subproblem(S, model.weights, penalty, np.array([S.p]), _warm_start(model, near))
    entries = _sweep_graph_count(part) * S.p**2
    most = 1 + (
        8 * _MIN_WORK_PER_CALL // entries
        if options.public
        else min(_MIN_WORK_PER_CALL // entries, _MAX_POINTS_PER_CALL)
    )
    first = _scalar_penalties(penalty.lams)
    run = [first or _NO_PENALTIES, *_scaled_run(first, grid[done + 1 : done + most])]
    previous = first and part.init and _scalar_penalties(near.lams)
    solve = _path_solver(part, previous or _NO_PENALTIES, run, options)

    most = len(run)
    while run:
        n_points = len(run)
        solved = solve(run)
        points = [lams[: len(penalty.lams)] for lams in run] if first else [penalty.lams]
        if options.public and unexpanded and not penalty.screens_finer:
            yield from _fits_from_matrices(model, penalty, points, solved)
        else:
            yield from _fits_via_graphs(model, penalty, options, points, solved)
        if len(solved.thetas) < n_points:
            return
        done += n_points
        run = _scaled_run(first, grid[done : done + most])


def _fit_path(
    model: _Model, grid: list[tuple], options: _Options, near: Any = None
) -> Iterator[Any]:
    """A model's fit at each of a grid's penalties, warm-started from the last or from `near`.

    The grid may grow between fits. A fit that has not converged raises no warning here.
    """
    near = near or options.init
    done = 0
    while done < len(grid):
        penalty = model.at(*grid[done])
        options = _check_options(penalty, options)
        first = done
        follows = _suits_compiled_path(model, penalty, options)
        run = _compiled_path_fits(model, penalty, grid, done, options, near) if follows else ()
        for near in run:
            done += 1
            yield near
        if done == first:
            start = _warm_start(model, near)
            near = _fit_by_blocks(model, penalty, options._replace(path_tried=follows), start)
            done += 1
            yield _as_public_fit(near, model.S) if options.public else near


def _warn_if_unconverged(fit: Any) -> Any:
    if not fit.converged:
        fault = f"the duality gap is {fit.gap:.1e} after {fit.n_iter} iterations, above tol"
        cure = "raise max_iter, tol or the penalty, standardize the data, or try another solver"
        _warn(f"{fault}; {cure}", ConvergenceWarning)
    return fit


def _fit_single(model: _Model, lams: tuple, options: _Options) -> Fit:
    with _limit_blas_threads(len(_source_columns(model))):
        fit = next(_fit_path(model, [lams], options._replace(public=True)))
    return _warn_if_unconverged(fit)


# ==== 17. Estimators ==============================================================================
#
# Each estimator minimises sum_k w_k (tr(S_k Theta_k) - log det Theta_k) + penalty(Theta), the
# penalised Gaussian negative log-likelihood. Its docstring gives the penalty.
#
# Each is two functions. A private one checks all arguments but the penalties and builds the
# `_Model`, and the public one solves it. `_register_estimator` records the pair, since a search
# calls the private one.

_SYMMETRIES = "diagonal", "within", "across"
_Estimator = TypeVar("_Estimator", bound=Callable)
_MODEL_BUILDERS: dict[Callable, Callable[..., _Model]] = {}  # each estimator's private function
_SINGLE_GRAPH_ESTIMATORS: list[Callable] = []  # those that take one S, and not a stack


def _register_estimator(
    describe: Any, one_graph: bool = False
) -> Callable[[_Estimator], _Estimator]:
    def note(estimator: Any) -> Any:
        _MODEL_BUILDERS[estimator] = describe
        for function in estimator, describe:  # `inspect` is too slow to ask at every call
            function.__signature__ = inspect.signature(function)
        if one_graph:
            _SINGLE_GRAPH_ESTIMATORS.append(estimator)
        return estimator

    return note


def _is_builtin_estimator(function: Any) -> bool:
    return any(function is estimator for estimator in _MODEL_BUILDERS)


def _required_arguments(function: Callable, keywords: Collection[str]) -> tuple[str, ...]:
    """The arguments after S that have no default, and are none of the keywords."""
    _, *rest = inspect.signature(function).parameters.values()
    required = [x.name for x in rest if x.kind == x.POSITIONAL_OR_KEYWORD and x.default is x.empty]
    return tuple(name for name in required if name not in keywords)


def _check_argument_count(free: tuple[str, ...], given: int, exact: bool = True) -> None:
    """Refuse a call that gives too few values for the free arguments, or too many."""
    needed = len(free)
    if given < needed or (exact and given > needed):
        fault = f"the estimator needs {', '.join(free) or 'no more'}, but got {given} values"
        raise ValueError(f"{fault}; pass each once, and levels or regions by keyword")


def _parse_estimator_call(estimator: Any, S: Any, keywords: dict) -> tuple[_Model, _Options, tuple]:
    """The model and the options in a call of one of our estimators; and its penalties' names."""
    inspect.signature(estimator).bind_partial(S, **keywords)  # which refuses any that it lacks
    given = estimator.__kwdefaults__ | keywords
    build_model = _MODEL_BUILDERS[estimator]
    structure = _required_arguments(build_model, ())
    for name in structure:
        _require(name in given, f"the estimator needs {name}; pass that by keyword")
    options = _Options(**{name: given[name] for name in given.keys() & _Options._fields})
    model = build_model(S, *map(given.get, structure))
    return model, options, _required_arguments(estimator, structure)


def _as_scalar_or_matrix(lam: _Array) -> Any:
    return lam if lam.ndim else float(lam)


def _uncoupled_spec(p: int, penalize_diagonal: bool = False, lam1: Any = None) -> _LayeredSpec:
    variables = np.arange(p, dtype=np.int64)
    penalize_diagonal = _check_bool(penalize_diagonal, "penalize_diagonal")
    return _LayeredSpec(lam1, penalize_diagonal, variables[None], np.zeros(p, np.int64), variables)


def _layered_penalty_at(unit: _LayeredSpec, names: list | None, lam1: Any, *lam2: Any) -> _Penalty:
    """A layered penalty at these lams. The `unit` one has a lam2 of 1 wherever that applies."""
    name = "lam1" if lam2 else "lam"
    if len(unit.members) > 1 or unit.region is not None:
        lam1 = _check_number(lam1, name, infinite=True)
    lam = _check_penalty(lam1, name, len(unit.layer), names)
    if unit.penalize_diagonal:
        finite = (lam.diagonal() if lam.ndim else lam).max() < 1e150  # the solvers square it
        fault = "the penalty is infinite on the diagonal, or nearly so"
        _require(finite, f"{fault}; lower it, or use penalize_diagonal=False")
    recorded = _as_scalar_or_matrix(lam)
    if not lam2:
        return _layered_penalty(unit._replace(lam1=lam), (recorded,))

    strength = _check_number(lam2[0], "lam2")
    terms = [term for term in ("lam2", "lam2_diagonal", "lam2_across") if getattr(unit, term) == 1]
    strengths: dict = dict.fromkeys(terms, strength)
    spec = unit._replace(lam1=lam, **strengths)
    return _layered_penalty(spec, (recorded, strength))


def _glasso_model(S: Any, penalize_diagonal: bool) -> _Model:
    S = _check_covariances(S, stack=False)
    return _Model(
        S,
        partial(_layered_penalty_at, _uncoupled_spec(S.p, penalize_diagonal), S.names),
        np.ones(1),
    )


@_register_estimator(_glasso_model, one_graph=True)
def glasso(
    S: Any,
    lam: ArrayLike,
    *,
    penalize_diagonal: bool = False,
    tol: float = 1e-7,
    max_iter: int | None = None,
    solver: str = "auto",
    screening: bool = True,
    init: Fit | None = None,
    executor: Executor | None = None,
    verbose: bool = False,
) -> Fit:
    """Graphical lasso: minimise ``tr(S T) - log det T + lam * sum |T_ij|``.

    Parameters
    ----------
    S : array_like of shape (p, p), or LazyCovariance
        A covariance or correlation matrix.
    lam : float or symmetric array_like of shape (p, p)
        The penalty, summed over both triangles. An infinite entry forbids that edge.
    penalize_diagonal : bool
        Whether the sum includes the diagonal.
    tol : float
        Stop when the duality gap per variable is at most this.
    max_iter : int, optional
        At this limit, return the best positive definite iterate with a `ConvergenceWarning`.
    solver : {"auto", "cd", "admm", "spg", "newton"}
        All reach the same minimum. "cd" is for all models but `structural_glasso`.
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

    Examples
    --------
    >>> S = [[1, 0.6, 0.3], [0.6, 1, 0.5], [0.3, 0.5, 1]]
    >>> fit = glasso(S, 0.2)
    >>> fit.precision.round(2)
    array([[ 1.19, -0.48,  0.  ],
           [-0.48,  1.29, -0.33],
           [ 0.  , -0.33,  1.1 ]])
    """
    model = _glasso_model(S, penalize_diagonal)
    return _fit_single(
        model, (lam,), _Options(tol, max_iter, solver, screening, init, executor, verbose)
    )


def _graph_weights(weights: Any, S: _Covariances) -> _Array:
    return _check_positive_vector(
        _align_vector(weights, S.titles, "weights"), "weights", len(S.data)
    )


def _fused_model(
    S: Any, fuse: str, weights: ArrayLike | None, penalize_diagonal: bool, fuse_diagonal: bool
) -> _Model:
    S = _check_covariances(S, stack=True)
    kind = _CHAIN if _check_choice(fuse, "fuse", ("adjacent", "all")) == "adjacent" else _ALL_PAIRS
    on_diagonal = float(_check_bool(fuse_diagonal, "fuse_diagonal"))
    unit = _uncoupled_spec(S.p, penalize_diagonal)._replace(
        kind=kind, lam2=1.0, lam2_diagonal=on_diagonal
    )
    hints = _SearchHints(lam2_unit=1 if kind == _CHAIN else min(2 / len(S.data), 1))
    return _Model(S, partial(_layered_penalty_at, unit, S.names), _graph_weights(weights, S), hints)


@_register_estimator(_fused_model)
def fused_glasso(
    S: Any,
    lam1: ArrayLike,
    lam2: float,
    *,
    fuse: str = "adjacent",
    weights: ArrayLike | None = None,
    penalize_diagonal: bool = False,
    fuse_diagonal: bool = False,
    tol: float = 1e-7,
    max_iter: int | None = None,
    solver: str = "auto",
    screening: bool = True,
    init: Fit | None = None,
    executor: Executor | None = None,
    verbose: bool = False,
) -> Fit:
    """K graphs whose entries are shrunk towards equal values: the fused graphical lasso.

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
        Fuse consecutive groups (Yang et al., 2012), or every pair (Danaher et al., 2014).
        By default the order of the groups changes the result, so use "all" if they have none.
    weights : array_like of shape (K,), optional
        The weight of each group's likelihood. Default: all 1.
    penalize_diagonal, fuse_diagonal : bool
        Whether the first and the second sum include the diagonal.
    tol, max_iter, solver, screening, init, executor, verbose
        As in `glasso`.

    Returns
    -------
    Fit

    Examples
    --------
    >>> S = [[[1, 0.5], [0.5, 1]], [[1, 0.4], [0.4, 1]]]
    >>> fused_glasso(S, 0.1, 0.1).precision[:, 0, 1].round(2)  # the edge is fused
    array([-0.4, -0.4])
    """
    model = _fused_model(S, fuse, weights, penalize_diagonal, fuse_diagonal)
    return _fit_single(
        model, (lam1, lam2), _Options(tol, max_iter, solver, screening, init, executor, verbose)
    )


def _group_model(S: Any, weights: ArrayLike | None, penalize_diagonal: bool) -> _Model:
    S = _check_covariances(S, stack=True)
    unit = _uncoupled_spec(S.p, penalize_diagonal)._replace(kind=_GROUP, lam2=1.0)
    hints = _SearchHints(rays=_GROUPING_RAYS, lam2_unit=math.sqrt(len(S.data)))
    return _Model(S, partial(_layered_penalty_at, unit, S.names), _graph_weights(weights, S), hints)


@_register_estimator(_group_model)
def group_glasso(
    S: Any,
    lam1: ArrayLike,
    lam2: float,
    *,
    weights: ArrayLike | None = None,
    penalize_diagonal: bool = False,
    tol: float = 1e-7,
    max_iter: int | None = None,
    solver: str = "auto",
    screening: bool = True,
    init: Fit | None = None,
    executor: Executor | None = None,
    verbose: bool = False,
) -> Fit:
    """K graphs that are shrunk towards a common support (Danaher et al., 2014).

    The penalty is ``lam1 * sum |T_ij(k)| + lam2 * sum_{i != j} sqrt(sum_k T_ij(k)^2)``.

    Parameters
    ----------
    S, lam1, weights, penalize_diagonal
        As in `fused_glasso`.
    lam2 : float
        The penalty on each edge's norm across the graphs.
    tol, max_iter, solver, screening, init, executor, verbose
        As in `glasso`.

    Returns
    -------
    Fit

    Examples
    --------
    >>> S = [[[1, 0.5], [0.5, 1]], [[1, 0.4], [0.4, 1]]]
    >>> group_glasso(S, 0.1, 0.1).precision[:, 0, 1].round(2)
    array([-0.36, -0.26])
    """
    model = _group_model(S, weights, penalize_diagonal)
    return _fit_single(
        model, (lam1, lam2), _Options(tol, max_iter, solver, screening, init, executor, verbose)
    )


def _pair_positions(pairs: Any, names: list) -> _Array:
    """Pairs with positions in place of names."""
    cells = np.array(list(pairs) if isinstance(pairs, Iterator) else pairs, dtype=object)
    given = cells.ravel().tolist()
    position = {name: i for i, name in enumerate(names)}
    unknown = [cell for cell in given if not isinstance(cell, Hashable) or cell not in position]
    if unknown:
        text = [cell for cell in unknown if isinstance(cell, str)]
        _require(not text, f"pairs has {text[:1]}, but no variable has that name; use its index")
        return cells
    places = [position[cell] for cell in given]
    clear = places == given or not set(given) <= set(range(len(names)))
    _require(clear, "pairs could be labels or positions from 0; make the labels text, or drop them")
    return np.reshape(places, cells.shape)


def _check_named_halves(names: list, refusal: str) -> bool:
    """Refuse names that contradict the default pairs. Tell whether they confirm those instead."""
    half = len(names) // 2
    by_stem: dict[str, list] = {}
    sides = []
    for name in names:
        text = str(name).lower()
        by_stem.setdefault(re.sub("left|right|[lr]", "", text), []).append(name)
        sides.append("".join(re.findall(r"(?<![a-z])([lr])(?:h|eft|ight)?(?![a-z])", text)))
    couples = [tuple(same) for same in by_stem.values() if len(same) == 2]
    coupled = 2 * len(couples) > half
    parted = coupled and not set(zip(names, names[half:], strict=False)).issuperset(couples)
    mingled = sides.count("") < half and any(set(sides[:half]) & set(sides[half:]))

    example = couples[0] if coupled else "(left, right)"
    cure = f"pass every left and right name, as in pairs=[{example}, ...]"
    _require(not (parted or mingled), f"{refusal} their names say otherwise; {cure}")
    return coupled


def _sign_test(values: _Array) -> _Array:
    """A one-sided sign test of each row at three standard errors. It needs ten nonzero values."""
    signs = np.sign(values)
    return signs.sum(axis=-1) > 3 * np.sqrt(np.count_nonzero(signs, axis=-1))


def _default_pairs(p: int, names: list, likeness: Callable[[_Array, _Array], _Array]) -> _Array:
    """Pair the two halves, unless the names, or else the correlations, suggest other pairs."""
    _require(p % 2 == 0, f"{p} variables is an odd number, so give the pairs explicitly")
    variables = np.arange(p, dtype=np.int64)
    left, right = halves = variables.reshape(2, -1)
    refusal = "by default the first half of the columns is paired with the second, but"
    if _check_named_halves(names, refusal):
        return halves

    half = p // 2
    layouts: dict[str, Any] = {
        f"np.arange({p}).reshape(-1, 2)": variables.reshape(-1, 2).T,
        f"[(i, {p - 1} - i) for i in range({half})]": (left, right[::-1]),
    }
    for offset in np.add(half, [-4, -3, -2, -1, 1, 2, 3, 4]):  # as midline regions shift a side
        layouts[f"[(i, i + {offset}), ...]"] = left, (left + offset) % p
    firsts, seconds = np.stack(list(layouts.values()), axis=1)
    default = likeness(left, right).sum(axis=0)
    partners = seconds.ravel()
    alike = likeness(firsts.ravel(), partners).sum(axis=0).reshape(firsts.shape)

    # Partners are also more alike than their neighbours, unlike the regions of any smooth order.
    neighbours = np.roll(firsts, -1, axis=1)
    beside = likeness(neighbours.ravel(), partners).sum(axis=0).reshape(firsts.shape)
    found = _sign_test(alike - default) & _sign_test(alike - beside)
    # Sides may also alternate, out of step wherever a column was dropped.
    even, odd = alike[0], beside[0]
    rises = np.diff(np.c_[even, odd].ravel())
    closer = np.maximum(even, odd) - default
    alternate = _sign_test(-rises[3:] * rises[:-3]) and _sign_test(closer)
    cure = f"pass pairs={list(layouts)[found.argmax()]}, or whichever pairs are right"
    contradicted = found.any() or alternate
    _require(not contradicted, f"{refusal} their correlations show other partners; {cure}")
    return halves


def _check_pairs(pairs: Any, p: int, names: list | None) -> _Array:
    """The left columns and their right partners, as a (2, q) array."""
    index = _check_finite_array(_pair_positions(pairs, names or []), "pairs")
    if not index.size:
        index = index.reshape(0, 2)
    cure = "give (q, 2) column indices or names, left then right"
    _require(index.shape[1:] == (2,), f"pairs has shape {index.shape}; {cure}")
    invalid = index[(index % 1 != 0) | (index < 0) | (index >= p)]
    if invalid.size:
        raise ValueError(f"pairs has the column {invalid[0]:g}; use integers from 0 to {p - 1}")

    sides = np.ascontiguousarray(index.T, dtype=np.int64)
    repeated = np.flatnonzero(np.bincount(sides.ravel()) > 1)
    if repeated.size:
        raise ValueError(f"pairs uses column {repeated[0]} twice; a column can be in one pair only")
    return sides


def _symmetry_kinds(value: Any, name: str) -> set[str]:
    kinds = value if _is_collection(value) else [value]
    return {_check_choice(kind, name, _SYMMETRIES) for kind in kinds}


def _symmetric_model(
    S: Any,
    pairs: ArrayLike | None,
    penalize_diagonal: bool,
    fuse: str | Iterable[str],
    force: str | Iterable[str],
) -> _Model:
    S = _check_covariances(S, stack=False)
    strength = dict.fromkeys(_SYMMETRIES, 0.0)
    strength |= dict.fromkeys(_symmetry_kinds(fuse, "fuse"), 1.0)
    strength |= dict.fromkeys(_symmetry_kinds(force, "force"), math.inf)
    if pairs is None:
        sides = _default_pairs(S.p, S.names or [], partial(_correlations_at, S))
    else:
        sides = _check_pairs(pairs, S.p, S.names)
    unit = _LayeredSpec(
        np.ones(()),
        _check_bool(penalize_diagonal, "penalize_diagonal"),
        sides,
        *_layer_positions(sides, S.p),
        kind=_ALL_PAIRS,
        lam2=strength["within"],
        lam2_diagonal=strength["diagonal"],
        lam2_across=strength["across"],
    )
    return _Model(S, partial(_layered_penalty_at, unit, None), np.ones(1), pairs=sides.T)


@_register_estimator(_symmetric_model, one_graph=True)
def symmetric_glasso(
    S: Any,
    lam1: float,
    lam2: float,
    *,
    pairs: ArrayLike | None = None,
    penalize_diagonal: bool = True,
    fuse: str | Iterable[str] = ("diagonal", "within"),
    force: str | Iterable[str] = (),
    tol: float = 1e-7,
    max_iter: int | None = None,
    solver: str = "auto",
    screening: bool = True,
    init: Fit | None = None,
    executor: Executor | None = None,
    verbose: bool = False,
) -> Fit:
    """One graph whose left and right halves are shrunk towards equality (Ranciati et al., 2021).

    By default the penalty is ``lam1 * |T|_1 + lam2 * |T_LL - T_RR|_1``, diagonal included.

    Parameters
    ----------
    S : array_like of shape (p, p), or LazyCovariance
    lam1, lam2 : float
        Sparsity and symmetry.
    pairs : array_like of shape (q, 2), optional
        Column indices or names, left then right. Columns in no pair get the l1 term only. Default:
        the first half with the second, which is refused if names or correlations contradict it.
    penalize_diagonal : bool
        Whether the l1 term includes the diagonal.
    fuse : one or several of "diagonal", "within" and "across"
        The terms that `lam2` multiplies. With i' the partner of i, they sum ``|T_ii - T_i'i'|``,
        and over i != j, ``|T_ij - T_i'j'|`` and ``|T_ij' - T_i'j|``.
    force : one or several of the same
        The kinds that are held exactly equal, whether or not `fuse` has them.
    tol, max_iter, solver, screening, init, executor, verbose
        As in `glasso`.

    Returns
    -------
    Fit

    Examples
    --------
    >>> S = [[1, 0.5, 0, 0], [0.5, 1, 0, 0], [0, 0, 1, 0.4], [0, 0, 0.4, 1]]
    >>> T = symmetric_glasso(S, 0.1, 0.1).precision
    >>> T[[0, 2], [1, 3]].round(2)  # the left edge and the right one
    array([-0.32, -0.32])
    """
    model = _symmetric_model(S, pairs, penalize_diagonal, fuse, force)
    return _fit_single(
        model, (lam1, lam2), _Options(tol, max_iter, solver, screening, init, executor, verbose)
    )


def _level_columns(levels: Any, p: int, names: list | None) -> Any:
    """A table's columns, or a labelled vector alone. Anything else is a list of levels already."""
    if _has_attribute(levels, "data") and getattr(levels, "ndim", 0) == 2:  # NumPy's or xarray's
        return levels.T if levels.shape[-1:] != (p,) else levels
    header = _column_labels(levels)
    if not header:
        return levels
    columns = [levels] if getattr(levels, "ndim", 2) == 1 else [levels[name] for name in header]
    texts = {name for name in names or () if isinstance(name, str)}
    for name, column in zip(header, columns, strict=False):
        naming = len(texts.intersection(np.asarray(column).tolist())) > p / 2
        fault = f"levels has the variables' names in its column {name!r}"
        _require(not naming, f"{fault}; make that the index, as with set_index")
    return columns


def _encode_levels(lists: list[list], p: int) -> tuple[list[_Array], list[list]]:
    """Each level's groups as integer codes, and their labels in the order of those codes.

    A group is a label within a group above, so a lobe's name may recur in both hemispheres.
    """
    codes = [np.zeros(p, dtype=np.int64)]
    labels_of_codes: list[list] = [[]]
    for depth, labels in enumerate(lists):
        n_labels = len(labels)
        fault = f"levels[{depth}] has length {n_labels} but there are {p} variables"
        _require(n_labels == p, f"{fault}; give one label per column")

        distinct = sorted(set(labels), key=lambda x: (isinstance(x, str), x))
        groups, code = np.unique(_positions(labels, distinct) * p + codes[-1], return_inverse=True)
        above = labels_of_codes[-1]
        coarser = len(groups) == len(above) and len(distinct) < len(set(above))
        fault = f"levels[{depth}] only merges the groups of the level before it"
        _require(not coarser, f"{fault}, so they do not nest; list the coarsest level first")
        codes.append(code)
        labels_of_codes.append([distinct[group // p] for group in groups])
    return codes[1:], labels_of_codes[1:]


def _level_strengths(
    lam: Any, sizes: list[int], labels: list, leaves: bool
) -> tuple[list[_Array], Any]:
    """The penalty of each level, of so many groups with these labels; and a copy of `lam`."""
    n_levels = len(sizes)
    if not _is_collection(lam):
        strength = _check_penalty(lam, "lam", sizes[0], None)
        return [strength] * n_levels, _as_scalar_or_matrix(strength)

    parts = list(lam)
    n_given = len(parts)
    fault = f"lam has length {n_given} for {n_levels} levels"
    if leaves:
        fault += " with the leaves"
    _require(n_given == n_levels, f"{fault}; give one number, or one per level")
    titles = [f"lam[{depth}]" for depth in range(n_levels)]
    strengths = list(map(_check_penalty, parts, titles, sizes, labels))
    return strengths, [_as_scalar_or_matrix(strength) for strength in strengths]


def _parse_tree(
    levels: Any, size_power: float, leaves: bool, p: int, names: Any
) -> tuple[list, list, Callable]:
    """Each variable's codes and labels at a tree's levels; and its penalty, given `lam`."""
    given = _label_lists(_level_columns(levels, p, names), "levels", lambda start, stop: names)
    codes, labels = _encode_levels(given, p)
    sizes = [len(groups) for groups in labels]
    if _check_bool(leaves, "leaves"):
        sizes.append(p)
        labels.append(names)
    _require(sizes, "levels is empty and leaves=False, so nothing is penalised; give a level")
    power = _check_finite_array(size_power, "size_power")
    _require(power.ndim == 0 and abs(power) <= 8, "size_power must be one number from -8 to 8")
    strengths = partial(_level_strengths, sizes=sizes, labels=labels, leaves=leaves)
    return codes, given, partial(_tree_penalty_at, codes, strengths, float(power), p)


def _tree_penalty_at(
    codes: list[_Array], strengths_of: Callable, power: float, p: int, lam: Any
) -> _Penalty:
    strengths, copy = strengths_of(lam)
    nested = [_Level(code, np.bincount(code), strengths[depth]) for depth, code in enumerate(codes)]
    if not nested:  # one group of all, without a penalty
        nested = [_Level(np.zeros(p, dtype=np.int64), np.array([p]), np.zeros(()))]
    nested.reverse()
    rank = np.lexsort([level.code for level in nested]).argsort()
    lam1 = strengths[-1] if len(strengths) > len(codes) else np.zeros(())
    penalty = _tree_penalty(_TreeSpec(nested, lam1, power, rank))
    return penalty._replace(lams=(copy,), rules=_uncoupled_spec(p, lam1=lam1))


def _tree_model(S: Any, levels: Sequence[ArrayLike], size_power: float, leaves: bool) -> _Model:
    S = _check_covariances(S, stack=False)
    codes, labels, at = _parse_tree(levels, size_power, leaves, S.p, S.names)
    return _Model(S, at, np.ones(1), _SearchHints(codes), levels=labels)


@_register_estimator(_tree_model, one_graph=True)
def tree_glasso(
    S: Any,
    lam: Any,
    levels: Sequence[ArrayLike],
    *,
    size_power: float = -0.5,
    leaves: bool = True,
    tol: float = 1e-7,
    max_iter: int | None = None,
    solver: str = "auto",
    screening: bool = True,
    init: Fit | None = None,
    executor: Executor | None = None,
    verbose: bool = False,
) -> Fit:
    """One graph whose edges cluster in the blocks of a hierarchy (Yang et al., 2015).

    The penalty sums ``w * |block without the diagonal|_F`` over every pair of groups of each level.

    Parameters
    ----------
    S : array_like of shape (p, p), or LazyCovariance
    lam : float, or a list with one item per level, the leaves last
        An item is a number, or a symmetric matrix of that level's weights ``w``, whose rows follow
        the sorted labels, and among equal labels the order of their parents.
    levels : list of array_like of shape (p,), or a table with a column for each level
        Integer or string labels, coarsest level first. A label that recurs under different parents
        names a group in each. A labelled table may have rows for other variables too.
    size_power : float
        ``w = lam * (entries in the block) ** size_power``. The paper has -0.5, group lasso 0.5.
    leaves : bool
        Add the level of single variables, which is an l1 penalty.
    tol, max_iter, solver, screening, init, executor, verbose
        As in `glasso`.

    Returns
    -------
    Fit

    Examples
    --------
    >>> S = [[1, 0.5, 0, 0], [0.5, 1, 0, 0], [0, 0, 1, 0.4], [0, 0, 0.4, 1]]
    >>> fit = tree_glasso(S, 0.1, [["front", "front", "back", "back"]])
    >>> [(i, j) for i, j, _ in edges(fit)]
    [(0, 1), (2, 3)]
    """
    model = _tree_model(S, levels, size_power, leaves)
    return _fit_single(
        model, (lam,), _Options(tol, max_iter, solver, screening, init, executor, verbose)
    )


def _encode_regions(regions: Any, names: list | None = None) -> list[_Array]:
    """Each scale's region codes, numbered by first appearance at the first scale."""
    known_names = [] if not names or _is_default_index(names) else names
    scales = _label_lists(regions, "regions", lambda start, stop: known_names[start:stop])
    _require(scales and scales[0], "regions is empty; give one label array per scale")
    first = scales[0]
    own_names = known_names[: len(first)]
    if set(own_names) == set(first):  # columns that are called after their regions are those
        first = scales[0] = own_names
    known = dict.fromkeys(first)
    for k, labels in enumerate(scales):
        unmatched = known.keys() ^ set(labels)
        if unmatched:
            label = min(unmatched, key=str)
            present, absent = (0, k) if label in known else (k, 0)
            fault = f"region {label!r} is in regions[{present}] but missing from regions[{absent}]"
            raise ValueError(f"regions: {fault}; every region needs a column at every scale")
    return [_positions(labels, known) for labels in scales]


def _expansion_index(scales: list[_Array], bytes_needed: Callable[[int, int], int]) -> _Array:
    """For each scale, the stacked columns that the expanded vector repeats."""
    # `bytes_needed` maps the expanded size, and that of its largest region, to the caller's cost.
    splits = np.array([np.bincount(codes) for codes in scales])
    copies = [math.prod(counts) for counts in splits.T.tolist()]  # Python ints cannot overflow
    n_scales = len(scales)
    size = n_scales * sum(copies)
    cure = "splits multiply across scales, so use fewer scales or fewer splits of a region"
    needed = bytes_needed(size, n_scales * max(copies))
    _check_memory(needed, f"regions: the expansion to {size} columns", cure)

    index = []
    start = 0
    for codes, counts in zip(scales, splits, strict=True):
        order = np.argsort(codes, kind="stable")
        repeats = (copies // counts)[codes[order]]
        index.append(start + np.repeat(order, repeats))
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

    Examples
    --------
    >>> expand_matrix([["a"], ["a", "a"]]).toarray()  # a region, and its two parts
    array([[1., 0., 0.],
           [1., 0., 0.],
           [0., 1., 0.],
           [0., 0., 1.]])
    """
    from scipy.sparse import csr_array

    index = (
        _expansion_index(_encode_regions(regions), lambda size, _: 64 * size)
        .ravel()
        .astype(np.int32)
    )
    n_expanded = len(index)
    return csr_array((np.ones(n_expanded), (np.arange(n_expanded, dtype=np.int32), index)))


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

    Examples
    --------
    >>> reduce_matrix([["a"], ["a", "a"]]).toarray()
    array([[0.5, 0.5, 0. , 0. ],
           [0. , 0. , 1. , 0. ],
           [0. , 0. , 0. , 1. ]])
    """
    P = expand_matrix(regions).T.tocsr()
    size = P.shape[1]
    share = np.ones(size) if weights is None else _check_nonnegative(weights, "weights")
    _require(share.shape == (size,), f"weights has shape {share.shape}; give {size}, one a copy")
    totals = P @ share
    _require(totals.all(), f"weights are 0 for all copies of column {totals.argmin()}; raise one")
    P.data = share[P.indices] / np.repeat(totals, np.diff(P.indptr))
    return P


def _mixed_scale_penalty_at(
    unit: _LayeredSpec, scale: _Array, region: _Array, lam1: float, lam2: float
) -> _Penalty:
    penalty = _layered_penalty_at(unit, None, lam1, lam2)
    # Between the columns of S, any two parts of a region have copies that the penalty couples.
    rules = cast(_LayeredSpec, penalty.rules)._replace(layer=scale, position=region, region=region)
    return penalty._replace(ties=_layered_penalty(rules).ties, rules=rules)


def _mixed_scale_model(S: Any, regions: Sequence[ArrayLike], penalty: str) -> _Model:
    S = _check_covariances(S)
    n_subjects = len(S.data)
    scales = _encode_regions(regions, S.names)
    kind = (
        _ALL_PAIRS if _check_choice(penalty, "penalty", ("fused", "group")) == "fused" else _GROUP
    )
    region = np.concatenate(scales)
    fault = f"regions has {' + '.join(str(len(scale)) for scale in scales)} labels"
    _require(len(region) == S.p, f"{fault} but S has {S.p} columns; give one for each column")

    def bytes_needed(size: int, largest_region: int) -> int:
        result = 0 if S.lazy else 8 * size**2
        return n_subjects * (result + _DENSE_BYTES["spg"] * largest_region**2)

    index = _expansion_index(scales, bytes_needed)
    members = np.arange(index.size, dtype=np.int64).reshape(index.shape)
    copies = index.ravel()
    layer, position = _layer_positions(members, index.size)
    unit = _LayeredSpec(
        np.ones(()), False, members, layer, position, kind, 1.0, region=region[copies]
    )
    scale = layer[_first_copies(copies)]
    hints = _SearchHints([region], scale, _SCALE_RAYS, 1 / n_subjects)
    at = partial(_mixed_scale_penalty_at, unit, scale, region)
    return _Model(S, at, np.ones(n_subjects), hints, copies)


@_register_estimator(_mixed_scale_model)
def mixed_scale_glasso(
    S: Any,
    lam1: float,
    lam2: float,
    regions: Sequence[ArrayLike],
    *,
    penalty: str = "fused",
    tol: float = 1e-7,
    max_iter: int | None = None,
    solver: str = "auto",
    screening: bool = True,
    init: Fit | None = None,
    executor: Executor | None = None,
    verbose: bool = False,
) -> Fit:
    """One graph over the same regions at several scales (Pircalabelu et al., 2016).

    Columns are repeated until all scales have the same length (`expand_matrix`). On that matrix,
    `lam1` is an l1 penalty, `lam2` couples each entry across scales and subjects, and scales may
    be joined only within a region. `Fit.expanded` is the solution. `Fit.precision` averages its
    copies (`reduce_matrix`), and `Fit.summed` adds them up.

    Parameters
    ----------
    S : array_like of shape (P, P) or (M, P, P), or LazyCovariance
        The covariance of all scales' columns side by side, for one subject or for M.
    lam1, lam2 : float
        Sparsity and similarity.
    regions : list of array_like
        ``regions[k][j]`` labels the coarse region of column j of scale k.
    penalty : {"fused", "group"}
        Shrink entries towards equal values, over all pairs; or towards a common support.
    tol, max_iter, solver, screening, init, executor, verbose
        As in `glasso`.

    Returns
    -------
    Fit

    Examples
    --------
    >>> S = [[1, 0.6, 0.3], [0.6, 1, 0.5], [0.3, 0.5, 1]]
    >>> fit = mixed_scale_glasso(S, 0.2, 0.05, [["a"], ["a", "a"]])
    >>> fit.precision.shape, fit.expanded.shape
    ((3, 3), (4, 4))
    """
    model = _mixed_scale_model(S, regions, penalty)
    return _fit_single(
        model, (lam1, lam2), _Options(tol, max_iter, solver, screening, init, executor, verbose)
    )


def _structural_model(S: Any) -> _Model:
    S = _check_covariances(S, stack=False)
    return _Model(S, partial(_custom_penalty, S.p), np.ones(1))


@_register_estimator(_structural_model, one_graph=True)
def structural_glasso(
    S: Any,
    penalty: Callable[[_Array], float],
    prox: Callable[[_Array, float], _Array],
    *,
    tol: float = 1e-7,
    max_iter: int | None = None,
    solver: str = "auto",
    screening: bool = True,
    init: Fit | None = None,
    executor: Executor | None = None,
    verbose: bool = False,
) -> Fit:
    """One graph under the caller's own norm or seminorm.

    Nothing is known of the penalty's groups, so no screening is safe and none is done.

    Parameters
    ----------
    S : array_like of shape (p, p), or LazyCovariance
    penalty : callable
        ``penalty(T)`` is the value at a symmetric matrix.
    prox : callable
        ``prox(A, step)`` minimises ``|T - A|_F^2 / 2 + step * penalty(T)``.
    tol, max_iter, solver, screening, init, executor, verbose
        As in `glasso`.

    Returns
    -------
    Fit

    Examples
    --------
    >>> S = [[1, 0.6, 0.3], [0.6, 1, 0.5], [0.3, 0.5, 1]]
    >>> def penalty(T):
    ...     return 0.2 * np.abs(T).sum()
    >>> def prox(A, step):
    ...     return soft_threshold(A, 0.2 * step)
    >>> structural_glasso(S, penalty, prox).precision[0].round(2)
    array([ 0.94, -0.31,  0.  ])
    """
    model = _structural_model(S)
    return _fit_single(
        model, (penalty, prox), _Options(tol, max_iter, solver, screening, init, executor, verbose)
    )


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

    Examples
    --------
    >>> S = [[1, 0.5, 0, 0], [0.5, 1, 0, 0], [0, 0, 1, 0.4], [0, 0, 0.4, 1]]
    >>> screen(glasso, S, 0.45).tolist()
    [0, 0, 1, 2]
    """
    if isinstance(estimator, partial):
        return screen(estimator.func, *estimator.args, S, *args, **(estimator.keywords | kwargs))
    _require(
        _is_builtin_estimator(estimator),
        f"estimator is {estimator!r}; pass one of ggl's, like ggl.glasso",
    )
    free = _required_arguments(estimator, kwargs)
    _check_argument_count(free, len(args))
    given = kwargs | dict(zip(free, args, strict=True))
    model, options, names = _parse_estimator_call(estimator, S, given)
    penalty = model.at(*map(given.get, names))
    with _limit_blas_threads(model.S.p):
        blocks, _ = _screen_blocks(model, penalty, _check_options(penalty, options))
    return _column_blocks(model, blocks)


def soft_threshold(x: ArrayLike, threshold: ArrayLike) -> _Array:
    """The prox of the l1 norm: ``sign(x) * max(|x| - threshold, 0)``.

    Parameters
    ----------
    x, threshold : array_like
        They are broadcast together.

    Returns
    -------
    ndarray

    Examples
    --------
    >>> soft_threshold([3, -2, 0.5], 1)
    array([ 2., -1.,  0.])
    """
    values = _check_finite_array(x, "x")
    lam = _check_nonnegative(threshold, "threshold", infinite=True)
    try:
        shape = np.broadcast_shapes(values.shape, lam.shape)
    except ValueError:
        message = f"threshold has shape {lam.shape}; it must fit x's, {values.shape}"
        raise ValueError(message) from None

    g = np.broadcast_to(values, shape).flatten()[None]
    out = np.empty(g.shape)
    _soft_prox(g, np.ones(g.shape), np.broadcast_to(lam, shape).flatten(), out)
    return out.reshape(shape)[()]


def flsa(y: ArrayLike, lam1: float, lam2: float) -> _Array:
    """The fused lasso signal approximator, by Condat's direct method.

    Minimises ``|x - y|^2 / 2 + lam1 * |x|_1 + lam2 * sum |x[k] - x[k + 1]|``. The time is
    usually linear in the length; but as for Condat's own code, it is quadratic on a long ramp.

    Parameters
    ----------
    y : array_like of shape (n,)
    lam1, lam2 : float

    Returns
    -------
    ndarray of shape (n,)

    Examples
    --------
    >>> flsa([1, 2, 9, 10], 0, 2)
    array([2.5, 2.5, 8.5, 8.5])
    """
    signal = _check_finite_array(y, "y")
    _require(signal.ndim == 1, f"y has shape {signal.shape}; pass one 1-D signal")
    lam1 = _check_number(lam1, "lam1", infinite=True)
    lam2 = _check_number(lam2, "lam2")

    # The signal is one entry, with a graph for each of its values.
    entry = np.zeros((1, 1), dtype=np.int64)
    ties = _CoupledEntries(np.array([lam1]), np.array([lam2]), entry, _CHAIN)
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

    Examples
    --------
    >>> tree_prox([[1, 3], [3, 1]], 1, [])  # with no levels, only the leaves shrink
    array([[1., 2.],
           [2., 1.]])
    """
    tables = _read_matrices(A, "A")
    _require(not tables.stacked, "A is a stack of matrices; pass one square matrix")
    (matrix,) = tables.arrays
    p = len(matrix)
    *_, at = _parse_tree(levels, size_power, leaves, p, tables.names)
    penalty = at(lam)

    rows, cols = penalty.rank.argsort()[np.array(np.triu_indices(p))]
    g = _symmetrize(matrix, "A")[None, rows, cols]
    _set_symmetric(matrix[None], rows, cols, penalty.restrict(rows, cols).prox(g, np.ones(g.shape)))
    return matrix


# ==== 18. Listing edges ===========================================================================
#
# An edge is a nonzero off-diagonal entry of Theta. Its strength is the partial correlation
# -Theta_ij / sqrt(Theta_ii Theta_jj).


def _has_diagonal(graph: _Graph) -> bool:
    """True of a precision matrix. Other matrices hold edge values, such as frequencies."""
    return bool((graph.rows == graph.cols).any())


def _edge_values(graph: _Graph) -> _Graph:
    return _off_diagonal(_partial_correlations(graph)) if _has_diagonal(graph) else graph


def partial_correlation(precision: Any) -> Any:
    """The partial correlations ``-T_ij / sqrt(T_ii T_jj)``, with a unit diagonal.

    Parameters
    ----------
    precision : array_like, sparse array, a list of either, Fit or Selection
        One precision matrix or K.

    Returns
    -------
    ndarray, csr_array or list of csr_array
        In the form of `precision`.

    Examples
    --------
    >>> partial_correlation([[2, -1], [-1, 2]])
    array([[1. , 0.5],
           [0.5, 1. ]])
    """
    graph, stacked, sparse, *_ = _read_graph(precision)
    return _graph_to_matrices(_partial_correlations(graph), sparse=sparse, stacked=stacked)


def edges(precision: Any, names: Iterable | None = None) -> list:
    """List a graph's edges, strongest first.

    Parameters
    ----------
    precision
        As in `partial_correlation`. Or symmetric matrices with a zero diagonal, as `stability`
        returns, whose values are then listed as they are.
    names : sequence of length p, optional
        What to call the variables. Default: their own names, or else their indices.

    Returns
    -------
    list of (i, j, partial correlation)
        For K graphs, a list of K such lists.

    Examples
    --------
    >>> T = [[2, -1, 0], [-1, 2, -0.5], [0, -0.5, 2]]
    >>> [(a, b, round(r, 2)) for a, b, r in edges(T, names=["x", "y", "z"])]
    [('x', 'y', 0.5), ('y', 'z', 0.25)]
    """
    graph, stacked, _, own, *_ = _read_graph(precision)
    labels = _check_per_variable(names, "names", graph.p, own) or own or range(graph.p)
    _, rows, cols, stack = _edge_values(graph)
    lists = []
    for values in stack:
        order = np.argsort(-np.abs(values), kind="stable")[: np.count_nonzero(values)]
        found = zip(rows[order].tolist(), cols[order].tolist(), values[order].tolist(), strict=True)
        lists.append([(labels[i], labels[j], value) for i, j, value in found])
    return lists if stacked else lists[0]


# ==== Part II. From data to inference =============================================================
#
# Nothing above this line uses anything below it. Cut here, and what is left is a whole library.
#
# Data pass through four stages: reading (21), cleaning (26), estimating the effective sample size
# (29) and removing latent factors (30). Each stage takes a `_Data` and returns the next, and the
# result is a `_Study` (31). From that, `learn` (39) searches an estimator's penalties (37) and
# selects edges stepwise (35); cross-validation and stability selection resample it (40); and every
# pair can be tested (41). Only the choice of latent factors calls on later sections.
#
# 19 Tables of samples                  32 Refits on a sparse factor
# 20 Cohorts and covariates             33 The constraint of a refit, and its solvers
# 21 Reading data                       34 Refits and scores
# 22 Subjects                           35 Stepwise selection
# 23 Outliers and missing-value codes   36 Calling an estimator
# 24 Missing values                     37 Searching for penalties
# 25 Matching groups                    38 Choosing by a criterion
# 26 Cleaning                           39 Learning a graph
# 27 Regressions                        40 Resampling
# 28 Redundant columns                  41 Testing edges
# 29 Effective sample size              42 Detrending
# 30 Latent factors                     43 Symmetries, scores and pictures
# 31 From data to a study
# 27 Regressions

__all__ += [
    "Selection", "Symmetries",
    "covariance", "lazy_covariance", "effective_n", "detrend",
    "learn", "select", "cross_validate", "path", "fit_edges", "stability",
    "significance", "differences",
    "refit", "prune", "ebic", "log_likelihood", "symmetries", "recovery", "plot",
]  # fmt: skip


@dataclass(frozen=True, eq=False, repr=False)
class Selection:
    """The result of a penalty search. As an argument, it means its `graph`, or else its `fit`.

    Attributes
    ----------
    fit : Fit
        The penalised fit with the best score.
    grid : list
        The penalties scored: numbers, or tuples for an estimator that has two.
    scores : ndarray
        One for each item of `grid`. Lower is better, and inf marks a model that does not exist.
        A default search may approximate the refit's likelihood; scores on a given grid are exact.
    graph : Fit or None
        Set by `learn`: the edges that stepwise selection keeps, with maximum likelihood values.
    n : float, ndarray or None
        The sample size that the criterion used; one for each graph if there are several.
    robust, hidden : bool, int or None
        The values that `learn` or `cross_validate` used, whether given or decided from the data.
        None from `select` (but False and 0 if version 0.7.0 stored its result), and in earlier
        records, which did not keep them.
    """

    fit: Fit  # a pickle from before a later field existed gets that field's default
    grid: list
    scores: _Array
    graph: Fit | None = None
    n: Any = None
    robust: bool | None = None
    hidden: int | None = None

    def __repr__(self) -> str:
        size = "" if self.n is None else ", n=" + ", ".join(f"{n:.0f}" for n in np.ravel(self.n))
        options = f"robust={self.robust}, hidden={self.hidden}"
        return f"Selection(lams={self.fit.lams}, best of {len(self.grid)}{size}, {options})"


@_unwrap_result.register
def _chosen_fit(result: Selection) -> Fit:
    return result.graph or result.fit


# ==== 19. Tables of samples =======================================================================
#
# Column statistics and checks of an (n, p) data matrix. From here on, NaN marks a missing value.

_ADVICE_FOR_MISSING = "drop such rows, or pass missing=True"
_INDEX_NAMES = re.compile(r"Unnamed: |__index_level_|(index|level_\d)$")  # by pandas and Arrow
# A column whose range is smaller, relative to its mean or to other columns, is rounding noise.
_CONSTANT_TOL = 1e-11


def _row_counters(table: _Array, names: list | None) -> _Array:
    """Mark the row counters: columns with mostly equal increments, or with the name of an index."""
    steps = _sort_columns(np.diff(table[:100], axis=0))
    counts = np.zeros(table.shape[1], dtype=bool)
    n_steps = len(steps)
    if n_steps > 8:
        trimmed = n_steps // 5
        low = steps[trimmed]
        high = steps[-1 - trimmed]
        step = abs(high)
        counts = abs(high - low) < 1e-6 * step
        # A designed factor, such as a dose, also rises evenly, but through only a few levels.
        counts &= _nan_ranges(table) > min(n_steps - 1, _MAX_RATING_STEPS + 1) * step
    for j, name in enumerate(names or []):  # a filtered or shuffled one shows only by its name
        if _INDEX_NAMES.match(str(name)) and not (table[:, j] % 1).any():
            counts[j] = True
    return counts


def _check_not_symmetric(table: _Array, title: str) -> None:
    if table.shape[0] == table.shape[1] > 2 and np.allclose(table, table.T, atol=0, equal_nan=True):
        fault = f"{title} is symmetric, like a covariance or correlation matrix"
        raise ValueError(f"{fault}; pass the samples, or give such matrices to select, as S")


def _nan_ranges(table: _Array) -> _Array:
    """Each column's range, ignoring missing values; 0 if all are missing."""
    highest = np.fmax.reduce(table, axis=0, initial=-np.inf)
    lowest = np.fmin.reduce(table, axis=0, initial=np.inf)
    return np.maximum(highest - lowest, 0)


def _observed_counts(table: _Array, axis: int = 0) -> _Array:
    """The number of observed values in each column, or in each row."""
    return table.shape[axis] - np.isnan(table).sum(axis=axis, dtype=np.int32)


def _nonempty_rows(table: _Array) -> _Array:
    empty: Any = np.isnan(table).all(axis=1)
    return ~empty


def _nan_to_zero(table: _Array) -> _Array:
    return np.where(np.isnan(table), 0.0, table)


def _nan_means(table: _Array) -> _Array:
    sums = table.sum(axis=0)
    if not np.isnan(sums).any():  # which is several times faster
        return sums / max(len(table), 1)
    observed = ~np.isnan(table)
    return table.sum(axis=0, where=observed) / observed.sum(axis=0, dtype=np.int32).clip(min=1)


def _standardised(table: _Array) -> _Array:
    """Each column at mean 0 and, unless it is constant, variance 1."""
    Z = table - _nan_means(table)
    Z *= 1 / (np.sqrt(_nan_means(Z * Z)) + 1e-150)
    return Z


def _sort_columns(table: _Array) -> _Array:
    """Sort each column, with missing values last. Contiguous columns sort several times faster."""
    ordered = np.array(table, order="F")
    ordered.sort(axis=0)
    return ordered


def _interpolate_sorted(ordered: _Array, places: _Array) -> _Array:
    """Each sorted column's value at a fractional row index, by linear interpolation."""
    columns = np.arange(ordered.shape[1])
    below = np.maximum(np.floor(places), 0).astype(int)
    above = np.maximum(np.ceil(places), 0).astype(int)
    low = ordered[below, columns]
    return low + (places - below) * (ordered[above, columns] - low)


def _nan_quantiles(table: _Array, share: float) -> _Array:
    """np.nanquantile of each column, which is itself a slow loop."""
    return _interpolate_sorted(_sort_columns(table), share * (_observed_counts(table) - 1))


def _warn_of_suspect_columns(table: _Array, title: str, names: list | None) -> None:
    """Warn of nearly constant columns, and of duplicate column names."""
    spread = _nan_ranges(table)
    peers = np.sort(spread)[int(0.9 * len(spread))]
    least = _CONSTANT_TOL * np.maximum(peers, np.abs(_nan_means(table)) / 100)
    flat = np.flatnonzero((0 < spread) & (spread < least))
    if flat.size:
        _warn(
            f"{title} has almost no variance in {_format_columns(flat, names)}, so what is left "
            "may be rounding noise, as after confound regression of a region with no signal; drop "
            "such columns, or rescale them if only their units are small"
        )
    repeated = [label for label, count in Counter(names or []).items() if count > 1]
    if repeated:
        _warn(f"{title} has several columns called {repeated[0]!r}; drop or rename all but one")


def _check_samples(tables: _Tables, center: bool = True) -> _Tables:
    """Check data that will be used as given, so that every column must vary."""
    for table, title in zip(tables.arrays, tables.titles, strict=True):
        constant = np.flatnonzero(
            _nan_ranges(table) == 0 if center else ~_nan_to_zero(table).any(axis=0)
        )
        fault = (
            f"{title} is constant or never observed in {_format_columns(constant, tables.names)}"
        )
        _require(not constant.size, f"{fault}; drop such columns, or give at least 2 samples")
        counters = np.flatnonzero(_row_counters(table, tables.names))
        if counters.size:
            columns = _format_columns(counters, tables.names)
            _warn(f"{title} seems to count rows in {columns}; drop identifiers")
        _warn_of_suspect_columns(table, title, tables.names)
    return tables


def _sample_sizes(n: Any, graphs: int, titles: list | None) -> _Array:
    """The argument `n`, with a number for each graph."""
    sizes = _check_finite_array(_align_vector(n, titles, "n"), "n")
    _require((sizes >= 1).all(), "n is below 1; pass the number of independent samples")
    return _check_positive_vector(sizes if sizes.ndim else np.full(graphs, sizes), "n", graphs)


def _covariance_factor(table: _Array, count: int, standardize: bool) -> _Array:
    """The factor Z of a lazy covariance: Z Z' = X' X / count, or its correlation matrix."""
    Z = np.array(table.T, order="C")
    variances = np.einsum("ij,ij->i", Z, Z) / count
    variances[~table.any(axis=0)] = 1.0  # a constant column stays zero
    _check_variances(variances, "X")
    Z /= np.sqrt(count * variances[:, None]) if standardize else math.sqrt(count)
    return Z


def _gram(table: _Array) -> _Array:
    """table.T @ table, as `_matmul_transposed` would give it, but without copying the table."""
    return blas.dgemm(1.0, table.T, table.T, trans_b=True).T


def _lazy_correlations(table: _Array) -> _Covariances:
    """The lazy correlation matrix of one centred data matrix."""
    return _Covariances((_covariance_factor(table, len(table), True),), True, table.shape[1], False)


def _form_covariances(S: _Covariances, standardize: bool) -> _Covariances:
    """Lazy covariances of X, as dense ones."""
    what = f"X: a covariance of {S.p:,} variables"
    _check_memory(8 * S.p * S.p * len(S.data), what, "use lazy_covariance")
    whole = _dense_covariances(S)
    if standardize:
        _diagonals(whole)[...] = 1.0
    return S._replace(data=whole, lazy=False)


def _as_public_covariances(S: _Covariances) -> Any:
    """Covariances as the public functions return them: an array or a `LazyCovariance`."""
    if not S.lazy:
        return S.data if S.stacked else S.data[0]
    shape = (len(S.data), S.p, S.p) if S.stacked else (S.p, S.p)
    return LazyCovariance(S.data, shape, S.names, S.titles)


# ==== 20. Cohorts and covariates ==================================================================
#
# A group is one data matrix, or a cohort of several (scans), which are stacked here. Subjects and
# covariates are given for each row or each scan, as a separate sequence or as a column of the data.
# All forms become one `_RowMetadata`. A labelled sequence is aligned as in section 4, with the keys
# of the scans or the index of the rows; a covariate may be indexed by subject instead.


class _RowMetadata(NamedTuple):
    """The scan, subject and covariates of each row of one group."""

    scan: _Array  # the index of its scan
    subjects: list | None  # their labels
    covariates: dict[Any, list]
    categorical: dict[Any, bool]  # for each covariate, whether its type says so


def _vector_labels(vector: Any) -> list | None:
    """A mapping's keys, or a vector's labels unless they are a default index."""
    if isinstance(vector, Mapping):
        return list(vector)
    labels = _axis_labels(vector, 0)
    return None if labels and _is_default_index(labels) else labels


def _split_column(table: Any, name: Any, title: str, argument: str) -> tuple[Any, Any]:
    """A table without the column of this name; and that column."""
    header = _column_labels(table) or []
    matches = header.count(name)
    fault = f"{argument} is {name!r}, but {title} has {matches} columns of that name"
    _require(matches == 1, f"{fault}; name one column, or give a list with each group's values")
    if isinstance(table, Mapping) or _has_attribute(table, "column_names"):  # as in Arrow
        return {key: table[key] for key in header if key != name}, table[name]
    cells = table.iloc if _has_attribute(table, "iloc") else table
    others = [j for j, label in enumerate(header) if label != name]
    return cells[:, others], cells[:, header.index(name)]


def _per_group(value: Any, name: str, given: _Tables) -> list:
    """Split an argument by group. None, or a column name, applies to every group."""
    count = len(given.arrays)
    if not (given.stacked and _is_collection(value)):
        return [value] * count
    parts = list(_align_vector(value, given.keys, name))
    fitting = len(parts) == count and all(map(_is_collection, parts))
    _require(fitting, f"{name} does not match the {count} groups of X; give a part for each")
    return parts


def _checked_labels(column: Any, name: str, title: str, rows: int, index: list | None) -> list:
    """One valid label or number for each of so many rows, in the order of their `index`."""
    _require(not _is_masked(column), f"{name} has masked values for {title}; drop those rows")
    items = _align_vector(column, index, name)
    items = _python_values(items) if _has_attribute(items, "__array__") else list(items)
    count = len(items)
    fault = f"{name} has {count} values but {title} has {rows} rows or scans"
    _require(count == rows, f"{fault}; give one value for each")
    for row, label in enumerate(items):
        if label is None or _is_na(label) or not isinstance(label, Hashable) or label != label:
            fault = f"{name} has a missing or invalid label, {label!r}, in row {row} of {title}"
            raise ValueError(f"{fault}; give every row a number or a string, or drop it")
    return items


class _ObservationUnits(NamedTuple):
    """The units that a sequence has one value for: a cohort's scans, or a data matrix's rows."""

    title: str
    labels: list | None
    lengths: list[int]


def _row_values(value: Any, name: str, units: _ObservationUnits) -> list:
    """A sequence with a value for each unit, as one for each row."""
    items = _checked_labels(value, name, units.title, len(units.lengths), units.labels)
    return [item for item, length in zip(items, units.lengths, strict=True) for _ in range(length)]


def _covariate_values(
    column: Any, name: str, units: _ObservationUnits, subjects: list | None
) -> list:
    """A covariate for each row: by its subject, if that is what the column's labels are."""
    labels = _vector_labels(column)
    if not (labels and subjects) or labels == units.labels:
        return _row_values(column, name, units)
    n_units = len(units.lengths)
    one_per_unit = len(labels) == n_units
    if one_per_unit and _row_values(labels, name, units) == subjects:
        return _row_values(_align_vector(column, labels, name), name, units)

    known = set(map(_label_key, labels))
    people = set(map(_label_key, subjects))
    fits_units = one_per_unit and n_units > len(people)  # like the index of filtered rows
    if units.labels and not _is_default_index(units.labels):
        fits_units = known.issuperset(map(_label_key, units.labels))
        if fits_units and not known >= people:
            return _row_values(column, name, units)

    order = _positions_by_label(labels, subjects, name)
    if isinstance(order, slice):
        return _row_values(column, name, units)
    cells = _align_vector(column, labels, name)
    values = _checked_labels([cells[i] for i in order], name, units.title, len(order), None)
    fault = (
        f"{name} has labels that could be those of the subjects of {units.title}, or of its rows"
    )
    clear = (
        not fits_units or isinstance(labels[0], str) or values == _row_values(column, name, units)
    )
    _require(clear, f"{fault}; list only those subjects, or {_ADVICE_BY_POSITION}")
    return values


def _is_categorical(column: Any) -> bool:
    kind = getattr(column, "dtype", None) or getattr(column, "type", "")  # the latter is Arrow's
    return bool(re.search("categor|enum|dictionary", str(kind), re.IGNORECASE))


def _take_column(scans: _Tables, name: Any, argument: str) -> tuple[_Tables, list, bool]:
    """Remove a named column: the remaining scans, its stacked values, and `_is_categorical`."""
    rests = []
    values = []
    for table, title in zip(scans.arrays, scans.titles, strict=True):
        rest, column = _split_column(table, name, title, argument)
        values += _checked_labels(column, f"{argument} ({name!r})", title, len(column), None)
        rests.append(rest)
    return scans._replace(arrays=rests), values, _is_categorical(column)


def _subject_of_key(key: Any) -> Any:
    """A scan's key, without its run or session number."""
    if isinstance(key, tuple):
        return key[0]
    return re.sub(r"(run|ses|session).?\d+", "", str(key), flags=re.IGNORECASE)


def _check_scans(scans: _Tables, title: str, subjects: Any) -> None:
    """Reject repeated runs given as separate subjects: the tests rely on the number of subjects."""
    cure = "list all runs as scans, and give subjects each one's person"
    for table, own in zip(scans.arrays, scans.titles, strict=True):
        _require(not _split_tables(table, own).stacked, f"{own} holds several tables; {cure}")
    people = len(set(map(_subject_of_key, scans.keys or ())))
    if subjects is None and 1 < people < len(scans.arrays):
        raise ValueError(f"the keys of {title} seem to be the runs of {people} people; {cure}")


def _read_group(
    scans: _Tables, title: str, subjects: Any, covariates: Any, allow_missing: bool
) -> tuple[_Tables, _RowMetadata]:
    """One group's tables as arrays, without any columns of subjects or covariates."""
    _check_scans(scans, title, subjects)
    labels = None
    if subjects is not None and not _is_collection(subjects):
        scans, labels, _ = _take_column(scans, subjects, "subjects")
    values = {}
    categorical = {}
    for name in covariates if isinstance(covariates, tuple) else ():
        scans, values[name], categorical[name] = _take_column(scans, name, "covariates")

    tables = _read_tables(scans, None if allow_missing else _ADVICE_FOR_MISSING)
    lengths = list(map(len, tables.arrays))
    units = _ObservationUnits(title, scans.keys, lengths)
    if not scans.stacked:
        units = _ObservationUnits(title, _axis_labels(scans.arrays[0], 0), [1] * lengths[0])
    if subjects is None:
        subjects = scans.keys
    if _is_collection(subjects):
        labels = _row_values(subjects, "subjects", units)
    for name, column in covariates.items() if isinstance(covariates, dict) else ():
        values[name] = _covariate_values(column, f"covariates[{name!r}]", units, labels)
        categorical[name] = _is_categorical(column)

    if scans.stacked and labels is None:  # list positions do not pair subjects across groups
        labels = _row_values([object() for _ in lengths], "subjects", units)
    return tables, _RowMetadata(
        np.arange(len(lengths)).repeat(lengths), labels, values, categorical
    )


def _covariate_columns(table: Any) -> dict:
    """One group's covariates by name, from a table of any types or a vector."""
    is_mapping = isinstance(table, Mapping)
    if is_mapping and not all(map(_is_collection, table.values())):
        return {0: table}  # of scans to values
    if is_mapping or _has_attribute(table, "columns"):
        return {name: table[name] for name in _column_labels(table) or []}
    if _is_column(table):
        return {getattr(table, "name", None) or 0: table}
    if _has_attribute(table, "coords"):  # a DataArray, whose columns keep its index
        return dict(zip(_column_labels(table) or itertools.count(), table.T, strict=False))
    return dict(enumerate(np.asarray(table, dtype=object).T))


# ==== 21. Reading data ============================================================================
#
# The first stage. Data in any form become one data matrix for each group, with its `_RowMetadata`.


class _DataOptions(NamedTuple):
    """The caller's options for reading data. What is None is decided by the stage that uses it."""

    subjects: Any = None
    missing: bool | None = False
    robust: bool | None = False
    hidden: int | None = 0
    center: bool = True
    covariates: Any = None
    one_group: bool = False  # whether a flat list of tables is one cohort
    compared: bool = False  # whether the groups are the two sides of a test
    automatic: bool = False  # whether the data are for inference, with automatic preprocessing


class _Data(NamedTuple):
    """What each stage takes and returns."""

    tables: _Tables
    designs: list[_RowMetadata]
    data_options: _DataOptions
    labels: list | None  # what a result calls the columns: the caller's `names`, or else their own
    lazy: _Covariances | None  # if that is what the caller gave
    p: int
    samples: Sequence["_Sample"] = ()  # from cleaning on


def _lazy_tables(S: _Covariances) -> _Tables:
    """The data matrices behind a lazy covariance, with NaN in the rows that `robust` excluded."""
    arrays = []
    for Z in S.data:
        sizes = np.abs(Z)
        zero = (sizes < _CONSTANT_TOL * sizes.max(axis=1, keepdims=True)).all(axis=0)
        arrays.append(np.where(zero, np.nan, Z).T * math.sqrt(np.count_nonzero(~zero)))
    tables = _split_tables(arrays if S.stacked else arrays[0], "X")
    return tables._replace(names=S.names, keys=S.titles)


def _check_data_options(data_options: _DataOptions) -> _DataOptions:
    checks: dict[str, Callable] = {
        "missing": _check_bool,
        "robust": _check_bool,
        "hidden": partial(_check_integer, least=0),
    }
    given: dict = {"center": _check_bool(data_options.center, "center")}
    for name, check in checks.items():
        value = getattr(data_options, name)
        if value is not None or not data_options.automatic:
            given[name] = check(value, name)
    return data_options._replace(**given)


def _split_scans(group: Any, title: str) -> _Tables:
    """A group's scans. Labels on a 3-D array's first axis are their keys, as a mapping's are."""
    scans = _split_tables(group, title)
    return scans._replace(keys=_vector_labels(group)) if scans.stacked else scans


def _split_groups(X: Any, one_group: bool) -> tuple[_Tables, list[_Tables]]:
    """The groups as they came; and each one's scans, which are `stacked` in a cohort."""
    lazy = isinstance(X, _Covariances)
    given = _lazy_tables(X) if lazy else _split_tables(X, "X")
    groups = list(map(_split_scans, given.arrays, given.titles))
    if any(scans.stacked for scans in groups):  # then a plain table is one scan of one subject
        return given, [scans._replace(stacked=True) for scans in groups]
    if one_group and len(groups) > 1 and not lazy:
        return _Tables([X], False, ["X"]), [_split_scans(X, "X")]
    return given, groups


def _split_covariates(covariates: Any, given: _Tables) -> list:
    """For each group: a tuple of names of its columns, or else a dict of the columns themselves."""
    is_collection = _is_collection(covariates)
    names = list(covariates) if is_collection else [covariates]
    n_groups = len(given.arrays)
    if covariates is None or not names:
        return [None] * n_groups
    _require(n_groups == 2, "covariates matches two groups; pass two, or leave it out")
    if _has_attribute(covariates, "columns") or (len(names) != 2 and _vector_labels(covariates)):
        cure = "index it by the subjects' labels (not 0, 1, 2, ...), or give a part for each group"
        _require(_vector_labels(covariates), f"covariates is one sheet without labels; {cure}")
        return [_covariate_columns(covariates)] * 2
    if not isinstance(covariates, Mapping) and all(isinstance(name, str) for name in names):
        return [tuple(names)] * 2
    _require(is_collection, f"covariates is {covariates!r}; give a table for each group")
    return list(map(_covariate_columns, _per_group(covariates, "covariates", given)))


def _read_groups(X: Any, data_options: _DataOptions) -> tuple[_Tables, list[_RowMetadata]]:
    """Each group as one unprocessed data matrix, and the metadata of its rows."""
    given, groups = _split_groups(X, data_options.one_group)
    subjects = _per_group(data_options.subjects, "subjects", given)
    covariates = _split_covariates(data_options.covariates, given)
    read = partial(
        _read_group, allow_missing=data_options.missing is not False or isinstance(X, _Covariances)
    )
    parts, designs = zip(*map(read, groups, given.titles, subjects, covariates), strict=True)
    if data_options.automatic:
        first = parts[0]
        _check_not_symmetric(first.arrays[0], first.titles[0])

    arrays = [np.vstack(part.arrays) for part in parts]
    tables = _align_columns(given, arrays, [part.names for part in parts], False)
    if data_options.one_group and len(arrays) == 1:  # even if it came in a list of one
        tables = tables._replace(stacked=False, keys=None)
    return tables, list(designs)


def _zero_uninformative_columns(table: _Array, title: str, names: list | None) -> None:
    """Zero the uninformative columns in place: constant or empty ones, and row counters."""
    filled_rows = _nonempty_rows(table)
    _require(filled_rows.sum() > 1, f"{title} has under 2 rows with values; give more samples")
    counters = _row_counters(table, names)
    if counters.any():
        columns = _format_columns(np.flatnonzero(counters), names)
        _warn(f"{title} counts its rows in {columns}, which is read as constant; drop identifiers")
    table[np.ix_(filled_rows, counters | (_nan_ranges(table) == 0))] = 0.0
    _warn_of_suspect_columns(table, title, names)


def _read_data(X: Any, data_options: _DataOptions, names: Iterable | None = None) -> _Data:
    data_options = _check_data_options(data_options)
    lazy = _check_covariances(X) if isinstance(X, LazyCovariance) else None
    tables, designs = _read_groups(lazy or X, data_options)
    if lazy and X.subjects and X.scans:
        designs = [
            design._replace(scan=scan, subjects=design.subjects or subject.tolist())
            for design, subject, scan in zip(designs, X.subjects, X.scans, strict=True)
        ]
    fault = "center is False, but subjects lose their own means"
    _require(data_options.center or not designs[0].subjects, f"{fault}; leave out one of the two")

    _, p = tables.arrays[0].shape
    labels = _check_per_variable(names, "names", p, tables.names) or tables.names
    tables = tables._replace(names=tables.names or labels)
    if data_options.automatic or lazy:
        for table, title in zip(tables.arrays, tables.titles, strict=True):
            _zero_uninformative_columns(table, title, tables.names)
    else:
        _check_samples(tables, data_options.center)
    return _Data(tables, designs, data_options, labels, lazy, p)


# ==== 22. Subjects ================================================================================
#
# With repeated measures, the target is the within-subject graph. Pooling raw rows would add an edge
# between any two variables whose subject means are correlated. So each scan is centred and scaled
# separately. A scan is one data matrix of a cohort, or else all the rows of a subject. Internally a
# subject is an integer, the same in every group, and rows are sorted by it.

_MAX_SUBJECT_WEIGHT = 3  # cap on a subject's total weight, relative to the median subject's
_TIED_DIGITS = 8  # values that agree to this many digits are tied in rank
_MIN_ROWS_TO_SCALE = 20  # with this many rows, a standard deviation is known to within a sixth


def _scan_counts(table: _Array, starts: _Array) -> _Array:
    """The number of observed values in each column of each scan."""
    return np.add.reduceat(~np.isnan(table), starts, dtype=np.int64)


def _has_repeated_measures(subject: _Array, title: str) -> bool:
    """Whether subjects have several rows."""
    _, sizes = _run_starts_and_lengths(subject)
    single = int(np.count_nonzero(sizes == 1))
    n_rows = len(subject)
    repeated = single < n_rows
    if repeated and single > n_rows / 4:
        fault = f"{single} of the {len(sizes)} subjects of {title} have one row, and others several"
        cure = "check subjects for repeats, or keep one row of each"
        _warn(f"{fault}; the graph is then the one within subjects, and omits the former; {cure}")
    return repeated


def _scan_scales(deviations: _Array, counts: _Array) -> _Array:
    """Each scan's column scales, from the (scans, p) standard deviations and counts."""
    known = (counts >= _MIN_ROWS_TO_SCALE) & (deviations > 0)
    if not known.any():
        return np.ones(deviations.shape)
    typical = _nan_quantiles(np.where(known, deviations, np.nan), 0.5)
    ratios = np.where(deviations > _CONSTANT_TOL * typical, deviations / typical, np.nan)

    # A scan too short for a scale in each column gets one common scale, lest it dominate the rest.
    gains = np.sqrt(_nan_means(ratios.T**2))
    gains[gains == 0] = 1
    return np.where(known & (ratios > 0), ratios, gains[:, None])


def _standardise_within_scans(table: _Array, scan: _Array) -> _Array:
    """Centre and scale each scan separately, then restore the pooled variances."""
    starts, sizes = _run_starts_and_lengths(scan)
    by_row = partial(np.repeat, repeats=sizes, axis=0)
    counts = _scan_counts(table, starts)
    shifted = table - by_row(np.fmin.reduceat(table, starts))  # so that a constant is exactly zero
    sums = np.add.reduceat(_nan_to_zero(shifted), starts)
    centred = shifted - by_row(sums / np.where(counts > 1, counts, np.nan))  # a lone value is NaN

    squares = np.add.reduceat(_nan_to_zero(centred) ** 2, starts)
    spare = np.maximum(counts - 1, 0)
    units = _scan_scales(np.sqrt(squares / np.maximum(spare, 1)), counts)
    pooled = squares.sum(axis=0) / (spare.sum(axis=0) + 1)  # for one scan, the plain variance
    return _standardised(centred / by_row(units)) * np.sqrt(pooled)


def _unmeasured_cells(table: _Array, scan: _Array) -> _Array:
    """Mark each scan's columns that are constant for longer than chance would explain."""
    starts, sizes = _run_starts_and_lengths(scan)
    spread = np.fmax.reduceat(table, starts) - np.fmin.reduceat(table, starts)
    varies = spread > _CONSTANT_TOL * np.fmax.reduce(spread)
    varies |= ~varies.any(axis=0)  # a column constant in every scan cannot be imputed

    # A rating may stay the same for a few rows, as often as it does in the scans where it varies.
    alive = varies.repeat(sizes, axis=0)
    repeats = ((np.diff(table, axis=0) == 0) & alive[1:]).sum(axis=0)
    counts = _scan_counts(table, starts)
    chance = ((repeats + 1) / alive.sum(axis=0)) ** (counts - 1)
    return ~alive & (chance < 0.01 / chance.size).repeat(sizes, axis=0)


def _capped_weights(counted: _Array, subject: _Array | None) -> _Array:
    """Row weights that cap the influence of a subject with many `counted` rows."""
    if subject is None:
        return np.ones(len(counted))
    sizes = np.bincount(subject, counted)
    several = sizes[sizes > 1]
    most = _MAX_SUBJECT_WEIGHT * np.median(several) if several.size else 1
    return most / sizes[subject].clip(min=most)


def _kish_effective_n(weights: _Array) -> float:
    """The effective sample size of these weights (Kish, 1965)."""
    return float(weights.sum() ** 2 / (weights * weights).sum())


# ==== 23. Outliers and missing-value codes ========================================================
#
# Skew, heavy tails, outliers and codes such as -99 all distort Pearson correlations. `robust` uses
# the nonparanormal transform (Liu, Lafferty and Wasserman, 2009), which replaces each column by the
# normal scores Phi^-1(rank / (n + 1)). That removes skew and bounds outlying cells.
#
# Two steps handle what ranks miss. Beforehand, outlying rows and missing-value codes are excluded
# on the raw scale, where they stand out even if many are alike. Afterwards, rows with a significant
# Mahalanobis distance are downweighted, since multivariate heavy tails give each row its own scale.
# The tests treat those weights as fixed, so on Gaussian data nearly all must be 1.
#
# Left to the data, `robust` is used if there are codes, or if it changes the correlations by about
# their sampling error. Whatever the contamination, that is when Pearson correlations mislead.

_OUTLIER_LEVEL = 0.01  # the fraction of rows that are downweighted in Gaussian data
_MAX_RATING_STEPS = 10  # a column that spans at most this many of its smallest step is a rating
_ABSURD_RATIO = 10  # a repeated value that is so many times as large as any other is a code
_LARGE_CODES = np.array([77, 88, 97, 98, 99, 99.9, 99.99, 777, 888, 997, 998, 999, 999.9, 9999])
_CONVENTIONAL_CODES = np.r_[-9:0, 7:10, _LARGE_CODES, -_LARGE_CODES, 9997, 9998, 99998, 99999]
# Within a column's range, these may be measurements or codes. They are reported, and kept.
_AMBIGUOUS_VALUES = (0, "zeros"), (999, "999s"), (9999, "9999s")
_MEAN_CHANGE_LIMIT = 0.5  # in squared standard errors; Gaussian data have 0.1, t at 5 df has 1
_COLUMN_CHANGE_LIMIT = 1.5  # the same for one column; at 2 its two versions have nothing in common
_SMALL_SAMPLE_ROWS = 30  # at this n, ranks change the correlations of Gaussian data twice as much
_MAX_SAMPLED_COLUMNS = 512  # the columns sampled for a diagnostic when p is large


class _RobustScale(NamedTuple):
    """Each column's robust location and scale, and each cell's absolute robust z-score."""

    medians: _Array
    deviations: _Array  # 0 for a constant column
    distances: _Array  # of each cell from its median, in deviations


def _smallest_steps(ordered: _Array) -> _Array:
    """The least distance between two different values of each sorted column."""
    steps = np.diff(ordered, axis=0)
    return np.where(steps > 0, steps, np.inf).min(axis=0, initial=np.inf)


def _robust_scale(table: _Array) -> _RobustScale:
    ordered = _sort_columns(table)
    last = _observed_counts(table) - 1
    medians = _interpolate_sorted(ordered, last / 2)

    # All but 31.7% of a normal column lie within one deviation. Ties with the median do not count.
    distances = np.abs(table - medians)
    beyond = np.floor(0.317 * np.count_nonzero(distances > 0, axis=0))
    deviations = _interpolate_sorted(_sort_columns(distances), last - beyond)
    distances /= np.where(deviations > 0, deviations, 1)

    ratings = _nan_ranges(table) < (_MAX_RATING_STEPS + 0.5) * _smallest_steps(ordered)
    distances[:, ratings] = np.minimum(distances[:, ratings], 1)  # a rating is never an outlier
    return _RobustScale(medians, deviations, distances)


def _has_form_of_code(levels: _Array) -> _Array:
    """Mark those of a column's distinct values that are conventional codes, or absurdly large."""
    sizes = np.abs(levels)
    marked = np.isin(levels.round(3), _CONVENTIONAL_CODES)
    others = np.unique(sizes[~marked])
    if len(others) > 3 and others[-1] > _ABSURD_RATIO * others[-2]:
        marked |= sizes == others[-1]
    ordinary = levels[~marked]
    if np.isin(-ordinary, levels).all():  # a bipolar scale, such as -2, -1, 1, 2
        return marked & (sizes > np.abs(ordinary).max(initial=0))
    return marked


def _is_plausible_code(value: float, distance: float, steps: float, scale: _Array) -> bool:
    """Whether a value could be a code, at a distance of so many usual steps from a scale."""
    lowest = scale[0]
    if value < 0 <= lowest:
        return not 0.5 <= steps <= 1.5  # unless it continues the scale
    size = abs(value)
    if steps <= 1.5 or size > 9:
        return steps > 1.5
    # One digit may well be a level of an uneven scale, as in doses of 1, 2, 4 and 8.
    widest_step = np.diff(scale).max()
    if widest_step == 1:
        return value != 7 or lowest > 0  # days of a week run from 0 to 7
    return size == 9 and len(scale) > 3 and distance > max(widest_step, np.ptp(scale) / 2)


def _column_codes(column: _Array, least_surprise: float) -> list[float]:
    """A column's missing-value codes: code-like values, improbably far from the other levels."""
    levels, counts = np.unique(column[~np.isnan(column)], return_counts=True)
    ordinary = np.flatnonzero(~_has_form_of_code(levels))
    if len(ordinary) < 2:
        return []
    lowest, *_, highest = ordinary
    scale = levels[lowest : highest + 1]
    step = np.median(np.diff(scale))

    codes = []
    for outwards in range(lowest, -1, -1), range(highest, len(levels)):
        for place, (inner, outer) in enumerate(itertools.pairwise(outwards), 1):
            value, count = levels[outer], counts[outer]
            distance = abs(value - levels[inner])
            steps = distance / step
            # Minus the log probability that, in a smooth distribution, the next level is empty and
            # all the values beyond it coincide.
            surprise = math.sqrt(counts[inner] * count) + (count - 1) * abs(math.log(steps))
            if surprise > least_surprise and _is_plausible_code(value, distance, steps, scale):
                codes += list(levels[outwards[place:]])
                break
    return codes


def _coded_cells(table: _Array) -> _Array:
    """Mark the cells that hold a missing-value code, such as 9 beside 1 to 5, or -99.99."""
    suspect: Any = False
    for extreme in np.fmin.reduce(table), np.fmax.reduce(table):
        repeated = np.count_nonzero(table == extreme, axis=0) > 1
        suspect |= (extreme != 0) & repeated | np.isin(extreme, _CONVENTIONAL_CODES)
    columns = np.flatnonzero(suspect)
    least_surprise = math.log(100 * len(suspect))
    codes = {code for j in columns for code in _column_codes(table[:, j], least_surprise)}

    # Columns share one coding convention, so a code found in one needs no evidence in the others.
    coded = np.isin(table, list(codes))
    for j in np.flatnonzero(coded.any(axis=0)):
        column = table[:, j]
        coded[:, j] &= np.isin(column, _column_codes(column, 0))
    return coded


def _ambiguous_spike_columns(table: _Array, value: int) -> Iterator[np.integer]:
    """The continuous columns with a spike at this value, unless it is their natural zero."""
    n_rows = len(table)
    spikes = np.count_nonzero(table == value, axis=0)
    for j in np.flatnonzero(spikes > 0.02 * n_rows + 2):
        column = table[:, j]
        spike = spikes[j]
        levels, counts = np.unique(column[np.abs(column - value) > 0], return_counts=True)
        if len(levels) <= _MAX_RATING_STEPS or spike <= 3 * counts.max():
            continue
        # Counts and abundances approach zero. Within a column's range, a few zeros do no harm.
        lowest = levels[0]
        if value or (spike > 0.1 * n_rows if lowest < 0 else lowest > np.median(levels) / 4):
            yield j


def _outlying_rows(distances: _Array) -> _Array:
    """The 80th percentile of each outlying row's absolute z-scores; 0 for the other rows."""
    # On a log scale, that level must be three deviations above the median row's. The deviation is
    # estimated from the lower quartile, which outliers do not affect. It must also exceed 2; or up
    # to 3 if a common factor moves whole rows, as a median level below the Gaussian 1.28 indicates.
    levels = _nan_quantiles(distances.T, 0.8)
    low, middle = np.quantile(levels[~np.isnan(levels)], [0.25, 0.5]) + 1e-30
    least = np.interp(middle, (1.1, 1.25), (3, 2))
    bar = max(least, middle * (middle / low) ** (3 / 0.6745))
    return np.where(levels > bar, levels, 0.0)


def _normal_scores(table: _Array) -> _Array:
    """Each column's normal scores, with midranks for ties. scipy.stats is slow to import."""
    from scipy.special import ndtri

    n_rows, n_columns = table.shape
    columns = np.ascontiguousarray(table.T)
    order = columns.argsort()
    order += n_rows * np.arange(n_columns)[:, None]  # into the columns end to end
    ordered = columns.ravel()[order]
    first = np.flatnonzero(np.diff(ordered, prepend=np.nan))  # of each run of ties
    lengths = np.diff(first, append=ordered.size)
    column, offset = np.divmod(first, n_rows)
    ranks = offset + (lengths + 1) / 2
    quantiles = ranks / (_observed_counts(columns, axis=1) + 1)[column]
    scores = np.empty(columns.shape)
    scores.ravel()[order.ravel()] = ndtri(quantiles).repeat(lengths)
    return _standardised(np.where(np.isnan(table), np.nan, scores.T))


def _principal_components(Z: _Array) -> tuple[_Array, _Array]:
    """The nonzero squared singular values of Z, descending; and its left vectors, as rows."""
    n_rows, n_columns = Z.shape
    wide = n_columns >= n_rows
    values, vectors = _eigendecomposition(_matmul_transposed(Z, Z) if wide else _gram(Z))
    kept = np.flatnonzero(values > 1e-12 * values[-1])[::-1]
    values = values[kept]
    vectors = vectors.T[kept]
    if wide:
        return values, vectors
    return values, _matmul_transposed(vectors, Z) / np.sqrt(values)[:, None]


def _whitened(Z: _Array) -> _Array:
    """The whitened principal component scores, with a ridge that allows p > n."""
    values, series = _principal_components(Z)
    return series.T * np.sqrt(values / (values + Z.shape[1]))


def _mahalanobis_weights(Z: _Array) -> _Array:
    """Row factors that shrink significant Mahalanobis distances to the critical value."""
    from scipy.special import chdtri

    leverage = (_whitened(_nan_to_zero(Z)) ** 2).sum(axis=1) + 1e-30
    distances = leverage / (1 - leverage)  # with the row itself left out
    cells = np.maximum(_observed_counts(Z, axis=1), 1)
    usual = chdtri(cells, 0.5)
    # A cell's leverage is one over its column's count, so a seldom measured one is not an outlier.
    distances /= usual * _nan_means(
        np.where(np.isnan(Z), np.nan, 1 / _observed_counts(Z).clip(min=1)).T
    )
    limits = np.median(distances) * chdtri(cells, _OUTLIER_LEVEL) / usual
    return np.sqrt(np.minimum(1, limits / distances))[:, None]


def _robustly_scale_scans(table: _Array, scan: _Array) -> _Array:
    """Centre each scan at its medians and scale it robustly, so that outliers stand out."""
    starts, sizes = _run_starts_and_lengths(scan)
    bulks = [_robust_scale(rows) for rows in np.split(table, starts[1:])]
    counts = _scan_counts(table, starts)
    medians = np.array([bulk.medians for bulk in bulks])
    units = _scan_scales(np.array([bulk.deviations for bulk in bulks]), counts)
    levelled = (table - medians.repeat(sizes, axis=0)) / units.repeat(sizes, axis=0)

    # Every scan now has a cell at just the typical deviation. Rounding errors must not rank those.
    mantissas, exponents = np.frexp(levelled)
    return np.ldexp(mantissas.round(_TIED_DIGITS), exponents)


def _robust_scores(given: _Array, codes: _Array, scan: Any, allow_missing: bool) -> _Array:
    """Centred normal scores, scaled to the columns' robust standard deviations.

    Outlying rows become NaN. A code becomes NaN if `allow_missing`, or else the column's median.
    """
    table = np.where(codes, np.nan, given)
    if scan is not None:
        table = _robustly_scale_scans(table, scan)
    bulk = _robust_scale(table)
    kept = (_outlying_rows(bulk.distances) == 0) & (_nonempty_rows(table))
    if kept.mean() < 0.995:  # fewer outliers hardly change the median and scale
        bulk = _robust_scale(table[kept])
    Z = _normal_scores((table if allow_missing else np.where(codes, bulk.medians, table))[kept])

    weights = np.where(np.isnan(Z), np.nan, _mahalanobis_weights(Z))
    scores = np.full(table.shape, np.nan)
    scores[kept] = weights * (Z - _nan_means(weights * Z) / (_nan_means(weights) + 1e-300))
    return _standardised(scores) * bulk.deviations


def _invariant_column_order(tables: Iterable[_Array]) -> _Array:
    """The varying centred columns by kurtosis, an order invariant to permutation and scaling."""
    kurtoses: Any = 0.0
    for table in tables:
        squares = table * table
        kurtoses += np.einsum("ij,ij->j", squares, squares) / (squares.sum(axis=0) ** 2 + 1e-300)
    return np.argsort(kurtoses)[np.count_nonzero(kurtoses == 0) :]


def _evenly_spaced(columns: _Array, most: int = _MAX_SAMPLED_COLUMNS) -> _Array:
    return columns[:: math.ceil(len(columns) / most) or 1]


def _unit_columns(table: _Array) -> _Array:
    """Centred columns as rows of norm 1 or 0, with zeros for missing values."""
    Z = _nan_to_zero(table).T
    return Z / (np.linalg.norm(Z, axis=1, keepdims=True) + 1e-300)


def _contamination_score(plain: _Array, robust: _Array) -> float:
    """The discrepancy between Pearson and robust correlations; above 1 if it matters."""
    Z = _unit_columns(plain - _nan_means(plain))
    scores = _unit_columns(robust)
    others = _evenly_spaced(_invariant_column_order([Z.T]))
    changes = _matmul_transposed(Z, Z[others]) - _matmul_transposed(scores, scores[others])
    rows = np.count_nonzero(_observed_counts(plain, axis=1))
    by_column = rows * (changes * changes).sum(axis=1) / max(len(others) - 1, 1)
    change = max(by_column.mean() / _MEAN_CHANGE_LIMIT, by_column.max() / _COLUMN_CHANGE_LIMIT)
    return change / (1 + _SMALL_SAMPLE_ROWS / rows)


def _differs_from_median(table: _Array) -> _Array:
    """Mark the cells that differ from their column's median."""
    medians = _nan_quantiles(table, 0.5)
    return (table < medians) | (table > medians)


# ==== 24. Missing values ==========================================================================
#
# The EM algorithm (Dempster, Laird and Rubin, 1977) maximises the likelihood of the observed
# values. Under a precision T, the missing entries m of a row z have the conditional covariance
# C = inverse(T_mm) and mean -C T_mo z_o, given its observed entries o. The next S is that of the
# rows imputed with those means, plus each row's C. Imputation alone omits C, and so adds edges.
#
# The E-step's T comes from S shrunk towards its diagonal, by a prior whose weight is proportional
# to the missing values per row. That keeps T defined with few rows, or pairs never seen together.

_EM_PRIOR = 0.25  # rows of prior for each missing value in a typical row
_MISSING_MARGIN = 1.25  # on the variance that missing neighbours add, known only to first order
_EM_MAX_ITER = 200
_EM_TOL = 0.01  # of a correlation's standard error, the change at which EM stops


class _AdjacencyLists(NamedTuple):
    """Adjacency lists in CSR form. A slot is one entry; an undirected edge has two."""

    start: _Array  # (p + 1,): each variable's first slot
    other: _Array  # (slots,): the variable at the other end


def _adjacency_lists(p: int, nodes: _Array, others: _Array) -> tuple[_AdjacencyLists, _Array]:
    """The adjacency lists of the pairs (node, other), and the slot of each pair."""
    order = nodes.argsort(kind="stable")
    start = nodes[order].searchsorted(np.arange(p + 1))
    return _AdjacencyLists(start, others[order].astype(np.int64)), order.argsort()


@_inner_kernel
def _invert_submatrix(T: _Array, members: _Array, C: _Array, pivots: _Array) -> None:
    """Put minus the inverse of T[members, members] in C's lower triangle (the sweep operator)."""
    for a, i in enumerate(members):
        for b in range(a + 1):
            C[a, b] = T[i, members[b]]
    size = len(members)
    for k in range(size):
        inverse = 1.0 / C[k, k]
        for a in range(size):
            pivots[a] = C[max(a, k), min(a, k)]
        for a in range(size):
            multiple = pivots[a] * inverse
            for b in range(a + 1):
                C[a, b] -= multiple * pivots[b]
        for a in range(size):
            C[max(a, k), min(a, k)] = pivots[a] * inverse
        C[k, k] = -inverse


@_kernel
def _impute_rows(
    T: _Array, missing_cells: _AdjacencyLists, rows: _Array, weights: _Array, Z: _Array, work: tuple
) -> None:
    """Impute these rows with their conditional means, and accumulate their weighted C."""
    _disable_vectorisation()
    linear_terms, total, C, pivots = work
    earlier = missing_cells.other[:0]
    for t in rows:
        members = missing_cells.other[missing_cells.start[t] : missing_cells.start[t + 1]]
        size = len(members)
        differs = size != len(earlier)
        for a in range(0 if differs else size):
            differs |= members[a] != earlier[a]
        if differs:
            _invert_submatrix(T, members, C, pivots)
        earlier = members

        for a, i in enumerate(members):
            for b, j in enumerate(members[: a + 1]):
                entry = C[a, b]
                total[j, i] -= weights[t] * entry
                Z[t, i] += entry * linear_terms[t, j]
                Z[t, j] += entry * linear_terms[t, i] if b < a else 0.0


def _em_expectation(
    T: _Array, missing_cells: _AdjacencyLists, order: _Array, weights: _Array, Z: _Array
) -> _Array:
    """The E-step: impute Z's missing entries, given as zeros. Returns R with R' R = sum of w C.

    The incomplete columns come first, and T has only their rows. In `order`, rows with the same
    pattern of missing values are adjacent, and so share their C.
    """
    most = int(np.diff(missing_cells.start).max())
    total = np.zeros(T.shape)
    work = _matmul_transposed(Z, T), total, np.empty((most, most)), np.empty(most)
    for part in _slices(len(order), 1 + 8 * _WORK_PER_CALL // most**3):
        _check_cancelled()
        _impute_rows(T, missing_cells, order[part], weights, Z, work)
    n_incomplete = len(T)
    total[:, :n_incomplete] = cholesky(total[:, :n_incomplete])  # which reads the upper triangle
    return total


def _ridge_inverse(A: _Array, ridge: float, count: int) -> _Array:
    """The first rows of inverse(A' A + ridge I); for a wide A, by Woodbury's identity."""
    n_rows, n_columns = A.shape
    wide = n_rows < n_columns
    gram = _matmul_transposed(A, A) if wide else _gram(A)
    inverse = _inverse(gram + ridge * np.eye(len(gram)))
    if not wide:
        return inverse[:count]
    explained = _matmul_transposed(_matmul_transposed(A.T[:count], inverse), A.T)
    return (np.eye(*explained.shape) - explained) / ridge


def _run_em(table: _Array, n_incomplete: int, scan: Any, weights: _Array) -> _Array:
    """EM, for columns of about unit variance, the incomplete ones first. Returns augmented rows.

    Each `scan` has means of its own, unless that is None.
    """
    rows, p = table.shape
    missing_cells = np.isnan(table)
    lists, _ = _adjacency_lists(rows, *missing_cells.nonzero())
    order = np.lexsort(np.packbits(missing_cells[:, :n_incomplete], axis=1).T)
    n = rows + 1 - len(np.unique(scan))  # each further scan's means cost a degree of freedom
    prior = _EM_PRIOR * missing_cells.sum() / rows
    shrinkage = max(prior / (n + prior), 1e-8)

    S = T = np.eye(n_incomplete, p)
    for _ in range(_EM_MAX_ITER):
        Z = _nan_to_zero(table)
        unseen = _em_expectation(T, lists, order, weights, Z)
        if scan is not None:  # the means of the observed cells alone would bias the edges
            starts, sizes = _run_starts_and_lengths(scan)
            sums = np.add.reduceat(weights[:, None] * Z, starts)
            means = (sums / np.add.reduceat(weights, starts)[:, None]).repeat(sizes, axis=0)
            table = table - means
            Z -= means

        augmented = np.vstack([np.sqrt(weights)[:, None] * Z, unseen])
        earlier = S
        S = _matmul_transposed(augmented.T[:n_incomplete], augmented.T) / n
        if np.abs(S - earlier).max() < _EM_TOL / math.sqrt(n):
            break
        T = _ridge_inverse(augmented * math.sqrt((1 - shrinkage) / n), shrinkage, n_incomplete)
    return augmented


def _em_augmented_rows(table: _Array, scan: Any, weights: _Array) -> _Array:
    """The weighted, imputed data matrix, stacked on extra rows that account for the sum of C.

    With A the result and n the number of data rows, A' A / n is the covariance. A is centred unless
    `scan` is None; several scans arrive centred on their observed values. An empty row stays zero,
    and so does a constant column.
    """
    n, p = table.shape
    if not n:
        return table
    uncentred = scan is None
    if not np.isnan(table.sum()):
        shares = weights / weights.sum()
        centred = table - (0 if uncentred else blas.dgemv(1.0, table.T, shares))
        centred *= np.sqrt(n * shares)[:, None]
        return centred

    counted = _nonempty_rows(table)
    if not counted.all():
        rows = _em_augmented_rows(
            table[counted], None if uncentred else scan[counted], weights[counted]
        )
        count = np.count_nonzero(counted)
        augmented = np.zeros((n + len(rows) - count, p))
        augmented[:n][counted], augmented[n:] = np.split(
            rows * math.sqrt(n / max(count, 1)), [count]
        )
        return augmented

    has_missing = np.isnan(table).any(axis=0)
    n_incomplete = int(has_missing.sum())
    _check_memory(
        56 * p * (n + n_incomplete), f"X, with {n_incomplete:,} incomplete columns,", "use fewer"
    )
    rows = table if uncentred else table - _nan_means(table)
    units = np.sqrt(_nan_means(rows * rows)) + 1e-300
    order = np.argsort(~has_missing, kind="stable")
    rows = (rows / units).take(order, axis=1)
    rows = _run_em(rows, n_incomplete, scan, weights / weights.mean())
    return rows[:, order.argsort()] * units


def _pairwise_observed_fractions(table: _Array) -> _Array:
    """The fraction of nonempty rows that observe each pair; a scalar 1 if nothing is missing."""
    seen = ~np.isnan(table[_nonempty_rows(table)])
    if seen.all():
        return np.ones(())
    columns = np.array(seen.T, dtype=float, order="C")
    return _matmul_transposed(columns, columns) / len(seen)


def _marginal_information(count: "_EffectiveN", shares: _Array) -> _Array:
    """The fraction of the information on a correlation left by these fractions of the rows."""
    return shares / (1 - count.shrinkage * (1 - shares))


def _observed_information(count: "_EffectiveN", B: Any) -> _Array:
    """The fraction of the information on each pair's edge that missing values leave.

    B holds the `_residual_operator` of the current graph.
    """
    # Without a neighbour k, the residual of i has r_ik^2 / (1 - r_ik^2) times more variance. If k
    # is observed in only the fraction c of a pair's rows, about 1 / c - 1 times that is added to
    # the edge's relative variance. For c, take k's fraction of the rows of i or of j, whichever is
    # higher. That is exact for columns that are missing independently, or in nested subsamples.
    shares = count.shares
    if not shares.ndim:
        return shares
    odds = (shares.diagonal() / (shares + 1e-300) - 1).clip(0, 1e3)
    slopes = B.multiply(1 / B.diagonal()[:, None]).tocsr()
    excess = slopes.multiply(slopes.T).tocsr()  # the squared partial correlations
    excess.setdiag(0)
    excess.data = 1 / (1 - excess.data.clip(0, 0.8)) - 1
    added = excess @ odds
    added = np.minimum(added, added.diagonal()[:, None])
    added *= (1 + excess.toarray()) ** 2  # on the scale of Fisher's z
    return _marginal_information(count, shares) / (1 + _MISSING_MARGIN * (added + added.T))


# ==== 25. Matching groups =========================================================================
#
# Two groups are balanced on covariates by overlap weights (Li, Morgan and Zaslavsky, 2018). A
# scan's weight is its probability of being in the other group, under a logistic propensity model.
# That makes the covariate means exactly equal, and never extrapolates beyond the region of overlap.
# It comes after `robust`, so that only the retained rows are balanced.

_MIN_OVERLAP = 1e-3  # if every overlap weight is smaller, the groups are separated
_LOGISTIC_ITERATIONS = 30  # under separation, each divides the overlap weights by about e
_MAX_CATEGORIES = 200  # with more, and under two scans in each, a covariate is an identifier


def _as_number(value: Any) -> float:
    """A number, a date or a duration as a number; NaN for anything else."""
    value = getattr(value, "start_time", value)  # of a pandas Period
    if isinstance(value, datetime.date | np.datetime64):
        value = np.datetime64(str(value)[:19], "s") - np.datetime64(0, "s")
    if isinstance(value, datetime.timedelta | np.timedelta64):
        return float(np.timedelta64(value) / np.timedelta64(1, "s"))
    return float(cast(float, value)) if isinstance(value, numbers.Number) else math.nan


def _check_not_numbers(levels: Collection, name: str) -> None:
    """Reject ambiguous text: many numerals, or numerals among words. A few alone are codes."""
    words = [level for level in levels if not re.fullmatch(r"-?[\d.]+", str(level))]
    fault = f"{name} has numbers, but holds text such as {next(iter(words or levels))!r}"
    cure = "make it all numbers if it is a quantity, or else give it a categorical type"
    _require(len(levels) - len(words) <= (0 if words else _MAX_RATING_STEPS), f"{fault}; {cure}")


def _scan_sums(values: list, name: str, categorical: bool, scan: _Array, weights: _Array) -> _Array:
    """A covariate's weighted sum in each scan: one column, or one for each category."""
    levels = dict.fromkeys(values)
    codes = _positions(values, levels)
    quantities = np.array(list(map(_as_number, levels)))
    heaviest = weights.argmax()
    if not categorical:
        if not np.isnan(quantities).any():
            column = _check_finite_array(quantities[codes], name)
            column -= column[heaviest]  # a constant becomes exactly zero
            return np.bincount(scan, weights * column)[:, None]
        _check_not_numbers(levels, name)

    scans = scan.max() + 1
    n_levels = len(levels)
    fault = f"{name} has {n_levels} categories, like an identifier"
    _require(n_levels <= max(_MAX_CATEGORIES, scans / 2), f"{fault}; give that as subjects")
    _check_memory(50 * scans * n_levels, f"{name}, with its {n_levels} categories,", "merge some")
    sums = np.zeros((scans, n_levels))
    np.add.at(sums, (scan, codes), weights)
    return np.delete(sums, codes[heaviest], axis=1)  # the reference category


def _other_group_probabilities(second: _Array, weights: _Array, covariates: Iterable) -> _Array:
    """Each scan's probability of being in the other group: logistic regression, by IRLS."""
    from scipy.special import expit

    n_scans = len(second)
    design = np.column_stack([np.ones(n_scans), *covariates])
    logits = np.zeros(n_scans)
    for _ in range(_LOGISTIC_ITERATIONS):
        chances = expit(logits)
        roots = np.sqrt(weights * chances * (1 - chances)) + 1e-12
        linear_terms = weights * (second - chances) / roots
        step = lstsq(roots[:, None] * design, linear_terms, cond=1e-9, lapack_driver="gelsy")[0]
        logits += design @ step
    return np.abs(second - expit(logits)).clip(min=1e-12) * (weights > 0)


def _overlap_weights(designs: list[_RowMetadata], samples: list["_Sample"]) -> list[_Array]:
    """Two groups' weights, changed so that their mean covariates are equal."""
    first, second = designs
    names = list(first.covariates)
    fault = f"covariates has {names} for one group and {list(second.covariates)} for the other"
    _require(first.covariates.keys() == second.covariates.keys(), f"{fault}; give both the same")

    # Each scan's weight and covariate means come from its retained rows.
    a, b = samples
    n_first = len(a.order)
    order = np.append(a.order, n_first + b.order)
    weights = np.append(a.weights, b.weights)
    # Without repeated measures, each row is its own scan.
    scans_a, scans_b = (one.scan if one.repeated else one.order for one in samples)
    starts, sizes = _run_starts_and_lengths(np.append(2 * scans_a, 2 * scans_b + 1))
    mass = np.add.reduceat(weights, starts)
    back = order.argsort()  # to the order in which the covariates are
    by_row = np.arange(len(starts)).repeat(sizes)[back], weights[back]
    columns = {}
    for name, values in first.covariates.items():
        categorical = first.categorical[name] or second.categorical[name]
        both = values + second.covariates[name]
        sums = _scan_sums(both, f"covariates[{name!r}]", categorical, *by_row)
        columns[name] = _standardised(sums / (mass[:, None] + 1e-300))

    chances_given = partial(_other_group_probabilities, starts >= n_first, mass)
    chances = chances_given(columns.values())
    if chances.max() < _MIN_OVERLAP:
        causes = [name for name, x in columns.items() if chances_given([x]).max() < _MIN_OVERLAP]
        fault = f"covariates {causes or names} tell the groups apart, so no one can be matched"
        raise ValueError(f"{fault}; leave them out, and say that the groups differ in them too")
    return np.split(weights * chances.repeat(sizes), [n_first])


# ==== 26. Cleaning ================================================================================
#
# The second stage makes a `_Sample` of each data matrix, by sections 22 to 25. It decides `robust`
# and `missing`, once for all groups. Ranks, weights and imputation destroy exact collinearity, ties
# and order, so later stages look for those in the original data.


class _Sample(NamedTuple):
    """One group's preprocessed data. Its rows are sorted by subject."""

    title: str  # what a message calls it
    given: _Array  # as it came
    order: _Array  # where each row was in the caller's table
    subject: _Array | None  # of each row
    scan: _Array  # of each row; all 0 unless they are `repeated`
    repeated: bool  # whether scans have several rows
    cleaned: _Array  # NaN wherever a value is missing or excluded
    weights: Any = None  # of the rows; 0 for an excluded one
    augmented: Any = None  # as `_em_augmented_rows` returns it
    count: Any = None  # its `_EffectiveN` and its `_Collinearity`, from the next stage
    collinearity: Any = None
    coded: Any = False  # marks the cells that were read as missing-value codes


def _subject_numbers(designs: list[_RowMetadata]) -> list:
    """For each group, each row's subject as a number that is the same in all groups; or None."""
    labels = [list(map(_label_key, design.subjects or ())) for design in designs]
    everyone = dict.fromkeys(itertools.chain(*labels))
    if len(everyone) == sum(map(len, labels)) and isinstance(next(iter(everyone), None), tuple):
        fault = "subjects has a different tuple for every row, so each row would be a person"
        raise ValueError(f"{fault}; from an index of (person, volume), pass get_level_values(0)")
    return [_positions(own, everyone) if own else None for own in labels]


def _sorted_sample(
    table: _Array, design: _RowMetadata, subject: Any, title: str, allow_missing: bool
) -> _Sample:
    """Sort the rows by subject. With `allow_missing`, a scan's constant columns become NaN."""
    n_rows = len(table)
    order = np.arange(n_rows)
    scan = np.zeros_like(order)
    if subject is None:
        return _Sample(title, table, order, None, scan, False, table)
    scan = subject * n_rows + design.scan
    order = scan.argsort(kind="stable")
    table, scan = table[order], scan[order]
    repeated = _has_repeated_measures(scan[_nonempty_rows(table)], title)
    cleaned = (
        np.where(_unmeasured_cells(table, scan), np.nan, table)
        if repeated and allow_missing
        else table
    )
    return _Sample(title, table, order, subject[order], scan * repeated, repeated, cleaned)


def _map_samples(function: Callable, samples: Sequence[_Sample]) -> list:
    """A function of each sample; on threads, where they gain time and cost little memory."""
    threads = len(samples) if samples[0].given.size in _THREADED_CELLS else 1
    return list(_run_all([partial(function, sample) for sample in samples], None, threads))


def _centred_by_scan(table: _Array, sample: _Sample) -> _Array:
    return _standardise_within_scans(table, sample.scan) if sample.repeated else table


def _robust_table(sample: _Sample, allow_missing: bool) -> _Array:
    scan = sample.scan if sample.repeated else None
    return _centred_by_scan(
        _robust_scores(sample.cleaned, sample.coded, scan, allow_missing), sample
    )


def _plain_table(sample: _Sample) -> _Array:
    return _centred_by_scan(sample.cleaned, sample)


def _needs_ranks(samples: list[_Sample], robust: list[_Array]) -> bool:
    """Whether robust and Pearson correlations differ by enough to matter."""
    # Among many small groups, one always seems slightly contaminated by chance.
    contamination = []
    for plain, scores in zip(map(_plain_table, samples), robust, strict=True):
        contamination.append(_contamination_score(plain, scores))
        if contamination[-1] > math.sqrt(len(samples)):
            return True
    return bool(np.mean(contamination) > 1)


def _cleaned_tables(
    samples: list[_Sample], data_options: _DataOptions
) -> tuple[list[_Array], _DataOptions]:
    """The tables, plain or robust; and the options with `robust` and `missing` decided."""
    has_missing = any(np.isnan(sample.cleaned).any() for sample in samples)
    if data_options.robust is not False:
        has_codes = any(sample.coded.any() for sample in samples)
        robust = _map_samples(
            partial(_robust_table, allow_missing=data_options.missing is not False), samples
        )
        if data_options.robust or has_codes or _needs_ranks(samples, robust):
            return robust, data_options._replace(missing=has_missing or has_codes, robust=True)
    return _map_samples(_plain_table, samples), data_options._replace(
        missing=has_missing, robust=False
    )


def _clean_data(data: _Data) -> _Data:
    tables, designs, data_options, *_ = data
    sort = partial(_sorted_sample, allow_missing=data_options.missing is not False)
    samples = list(map(sort, tables.arrays, designs, _subject_numbers(designs), tables.titles))
    if data_options.robust is not False:
        samples = [sample._replace(coded=_coded_cells(sample.cleaned)) for sample in samples]
    cleaned, decided = _cleaned_tables(samples, data_options)
    for k, table in enumerate(cleaned):
        counted = _nonempty_rows(table)
        sample = samples[k]
        weights = counted * _capped_weights(counted, sample.subject)
        samples[k] = sample._replace(cleaned=table, weights=weights)

    row_weights = [sample.weights for sample in samples]
    if any(design.covariates for design in designs):
        row_weights = _overlap_weights(designs, samples)
    for k, (sample, weights) in enumerate(zip(samples, row_weights, strict=True)):
        augmented = _em_augmented_rows(
            sample.cleaned, sample.scan if data_options.center else None, weights
        )
        samples[k] = sample._replace(weights=weights, augmented=augmented)
    return data._replace(samples=samples, data_options=decided)


def _is_constant(sample: _Sample) -> _Array:
    """Mark the columns that do not vary, or only between subjects or in outlying rows."""
    return _nan_ranges(sample.cleaned) == 0


def _counted_rows_mask(sample: _Sample) -> _Array:
    """Mark the retained rows: those that are neither empty nor excluded as outliers."""
    return sample.weights > 0


def _counted_cells(sample: _Sample) -> _Array:
    """The original data, with NaN for missing and excluded values."""
    return np.where(np.isnan(sample.cleaned), np.nan, sample.given)


def _relation_preserving_table(sample: _Sample) -> _Array:
    """The retained values, transformed only in ways that preserve exact collinearity."""
    table = _counted_cells(sample)
    if not sample.repeated:
        return table

    # Subtract from each scan its most complete row, and divide it by one common scale.
    starts, sizes = _run_starts_and_lengths(sample.scan)
    fullest = np.lexsort((-_observed_counts(table, axis=1), sample.scan))[starts]
    table -= table[fullest].repeat(sizes, axis=0)
    table[fullest[1:]] = np.nan
    gains = np.fmax.reduceat(np.fmax.reduce(np.abs(table), axis=1), starts)
    return table / np.where(gains > 0, gains, 1).repeat(sizes)[:, None]


# ==== 27. Regressions =============================================================================
#
# Nodewise regression: regressing variable j on its neighbours takes only a small submatrix of S,
# and no iteration. It gives a likelihood ratio statistic for each edge at j, present or absent. Let
# r be the partial correlation of i and j given j's other neighbours, and d the degree of j with
# that edge. Then
#
#     z^2 = -f log(1 - r^2),    with f = n - d - 3/2 residual degrees of freedom,
#
# is the edge's deviance, with Bartlett's correction: under the null it is about chi-squared with
# one degree of freedom, even for d near n. The complexity penalties of section 34 already allow for
# a tenth more than that, so f is raised by as much, up to n. With P the inverse of S over j, i and
# the other neighbours, w^2 = f / (P_ii P_jj) is the information on the edge's value. So z is about
# w times that value, with the sign of r.

_MAX_REGRESSORS = 1500  # a regression on more counts as singular
_NULL_GAIN_ALLOWANCE = 1.1  # the mean null deviance that the complexity penalties allow for


class _Regressions(NamedTuple):
    """Nodewise regressions of one graph, or of K along a first axis; 0 where one is singular."""

    variance: _Array  # (p,): of each variable's residual
    slope: _Array  # (slots,)
    z: _Array
    w: _Array


@_inner_kernel
def _cholesky_in_place(L: _Array, m: int) -> bool:
    """Factorise m rows of a lower triangle in place, its diagonal inverted; False if singular."""
    for r in range(m):
        for c in range(r + 1):
            rest = L[r, c]
            for e in range(c):
                rest -= L[r, e] * L[c, e]
            if c == r and not rest > _SINGULAR_TOL * L[r, r]:
                return False
            L[r, c] = rest * L[c, c] if c < r else 1.0 / math.sqrt(rest)
    return True


@_inner_kernel
def _inverse_entries(L: _Array, m: int, a: int, y: _Array) -> tuple[float, float]:
    """Entries (a, a) and (a, m) of the inverse, from m + 1 Cholesky rows. `y` is scratch."""
    y[a] = entry = L[a, a]  # column a of the factor's inverse
    square = entry * entry
    for r in range(a + 1, m + 1):
        total = 0.0
        for e in range(_unsigned(a), _unsigned(r)):
            total -= L[r, e] * y[e]
        y[r] = entry = total * L[r, r]
        square += entry * entry
    return square, y[m] * L[m, m]


@_inner_kernel
def _covariance_of(data: _Array, lazy: bool, a: int, b: int) -> float:
    if not lazy:
        return data[a, b]
    total = 0.0
    for t in range(data.shape[1]):
        total += data[a, t] * data[b, t]
    return total


@_inner_kernel
def _residual_df(n: float, degree: int) -> float:
    return _clip(_NULL_GAIN_ALLOWANCE * (n - degree - 1.5), 0.0, n)


@_inner_kernel
def _absent_edge_statistics(
    data: _Array, lazy: bool, i: int, m: int, scratch: tuple
) -> tuple[float, float]:
    """The r and 1 / (P_ii P_jj) of a variable i that is none of the m neighbours."""
    L, members, y = scratch
    left = variance = _covariance_of(data, lazy, i, i)
    entry = 0.0
    for a in range(m + 1):  # i's row of the factor, if it were added last
        total = _covariance_of(data, lazy, members[a], i)
        for e in range(a):
            total -= L[a, e] * y[e]
        y[a] = entry = total * L[a, a]
        left -= entry * entry
    if not left > _SINGULAR_TOL * variance:
        return 0.0, 0.0
    before_j = left + entry * entry  # the last entry is that of j
    diagonal = L[m, m]
    return entry / math.sqrt(before_j), left * left / (before_j * diagonal * diagonal)


@_kernel
def _regress_variables(
    data: _Array,
    lazy: bool,
    lists: _AdjacencyLists,
    present: _Array,
    n: _Array,
    todo: _Array,
    scratch: tuple,
    out: _Regressions,
) -> None:
    """Regress each variable of `todo` on those of its slots that are `present`.

    `n` is each slot's sample size; if it is empty, only the variances are wanted. A regression
    that has no room in the scratch counts as singular.
    """
    _disable_vectorisation()
    L, members, y = scratch
    for j in todo:
        m: Any = numba.int64(0)  # a plain 0 would have each callee compiled twice
        slots = range(lists.start[j], lists.start[j + 1])
        for slot in slots:
            out.slope[slot] = out.z[slot] = out.w[slot] = 0.0
            members[m] = lists.other[slot]
            m += present[slot]
        members[m] = j
        out.variance[j] = 0.0
        if m >= len(L):
            continue

        size = m + 1
        for a in range(size):
            for b in range(a + 1):
                L[a, b] = _covariance_of(data, lazy, members[a], members[b])
        if not _cholesky_in_place(L, size):
            continue
        diagonal = L[m, m]
        own = diagonal * diagonal  # P_jj
        out.variance[j] = 1.0 / own
        if len(n) == 0:
            continue

        place: Any = numba.int64(0)
        for slot in slots:
            if present[slot]:
                other, cross = _inverse_entries(L, m, place, y)  # P_ii and P_ij
                information = 1.0 / (own * other)
                r = -cross * math.sqrt(information)
                spare = _residual_df(n[slot], m)
                out.slope[slot] = -cross / own
                place += 1
            else:
                r, information = _absent_edge_statistics(data, lazy, lists.other[slot], m, scratch)
                spare = _residual_df(n[slot], size)
            saving = -spare * math.log1p(-_clip(r * r, 0.0, 1.0 - _SINGULAR_TOL))
            out.z[slot] = math.copysign(math.sqrt(saving), r)
            out.w[slot] = math.sqrt(spare * information)


def _allocate_regressions(lists: _AdjacencyLists, *graphs: int) -> _Regressions:
    slope, z, w = np.zeros((3, *graphs, len(lists.other)))
    return _Regressions(np.zeros((*graphs, len(lists.start) - 1)), slope, z, w)


def _run_regressions(
    S: _Covariances,
    k: int,
    lists: _AdjacencyLists,
    present: _Array,
    n: _Array,
    todo: _Array,
    out: _Regressions,
) -> None:
    """`_regress_variables` in graph k, in calls short enough to respond to Ctrl-C."""
    longest = int(np.diff(lists.start).max()) + 1
    room = int(min(longest, n.max() if len(n) else math.inf, _MAX_REGRESSORS)) + 1
    scratch = np.empty((room, room)), np.empty(longest, dtype=np.int64), np.empty(room)
    data = _writable(S.data[k])
    todo = todo.astype(np.int64)  # whatever the default integer
    for part in _slices(len(todo), 1 + _WORK_PER_CALL // (room * room * longest)):
        _check_cancelled()
        _regress_variables(data, S.lazy, lists, present, n, todo[part], scratch, out)


def _one_graph(S: _Covariances, k: int) -> _Covariances:
    return S._replace(data=S.data[k : k + 1])


def _regress_on(
    S: _Covariances, nodes: _Array, others: _Array, n: float = 0
) -> tuple[_Array, _Array]:
    """Each variable's residual variance given its `others`, in one graph; 0 if singular.

    Also returns the regression coefficients, which are 0 unless n is given.
    """
    lists, slots = _adjacency_lists(S.p, nodes, others)
    out = _allocate_regressions(lists)
    n_slots = len(nodes)
    rows = np.full(n_slots if n else 0, float(n))
    _run_regressions(S, 0, lists, np.ones(n_slots, bool), rows, np.arange(S.p), out)
    return out.variance, out.slope[slots]


def _residual_operator(
    S: _Covariances, n: float, nodes: _Array, others: _Array
) -> tuple[Any, _Array]:
    """The sparse B whose row j makes j's residual, at unit variance; and which rows are regular.

    Where a node's regression on its others is singular, the residual is the variable itself.
    """
    from scipy.sparse import csr_array

    variances, slopes = _regress_on(S, nodes, others, n)
    regular = variances > 0
    variances = np.where(regular, variances, _variances(S)[0])
    everyone = np.arange(S.p)
    rows = np.append(nodes, everyone)
    weights = np.append(-slopes, np.ones(S.p)) / np.sqrt(variances[rows])
    return csr_array((weights, (rows, np.append(others, everyone))), (S.p, S.p)), regular


def _residual_correlations(S: _Covariances, k: int, B: Any, band: slice) -> _Array:
    """A band of the rows of B S B', in graph k."""
    _check_cancelled()
    data = S.data[k]
    left = B[band] @ data
    return (B @ (_matmul_transposed(data, left) if S.lazy else left.T)).T


def _degrees(graph: _Graph) -> _Array:
    """Each variable's neighbours in any of the matrices, plus two if its diagonal is listed."""
    return np.bincount(np.concatenate((graph.rows, graph.cols)), minlength=graph.p)


def _orient_edges(S: _Covariances, edges: _Graph) -> _Array:
    """The (2, edges) endpoints: the one of lower degree (the child), and then its parent."""
    ends = np.array([edges.rows, edges.cols])
    # Ties in degree are broken by the covariances, so that the columns' order decides nothing.
    sizes = np.abs(_covariance_entries(S, *ends)).sum(axis=0)
    strengths = np.bincount(ends.ravel(), np.tile(sizes, 2), S.p)
    rank = np.lexsort((strengths, _degrees(edges))).argsort()
    return np.where(rank[edges.rows] < rank[edges.cols], ends, ends[::-1])


def _dag_losses(S: _Covariances, graph: _Graph) -> _Array:
    """Approximate a refit's `_gaussian_losses` without iteration, ignoring colour classes."""
    # Each variable is regressed on its parents. That is the exact likelihood of a directed model
    # with the same edges, in which hubs have few parents. It is inf if a regression is singular.
    edges = _off_diagonal(graph)
    nodes, parents = _orient_edges(S, edges)
    losses = np.full(len(S.data), np.inf)
    for k, present in enumerate(edges.values != 0):
        variances, _ = _regress_on(_one_graph(S, k), nodes[present], parents[present])
        if variances.all():
            losses[k] = S.p + np.log(variances).sum()
    return losses


# ==== 28. Redundant columns =======================================================================
#
# If a column is a linear combination of others, S is singular and the likelihood can be unbounded.
# A relation is a list of columns whose first is a copy or a total of the rest. Exact relations are
# found from the null vectors of the correlation matrix, and their first columns are left out. Any
# other rank deficiency is reported, unless n explains it. A near total does the same harm, as it
# adds edges among all its items; when n > p it is found by its variance inflation factor (VIF).

_NEAREST_COLUMNS = 24  # with n < p, a column is checked against this many most correlated ones
_RANK_MARGIN = 4  # totals may cost fewer dimensions than this; few rows or a filter cost more
_SPARE_ROWS = 8  # the least n - p at which near collinearity is not due to chance
_MAX_TOTAL_FRACTION = 0.25  # of the columns; more indicate a filter or a smooth field
_MIN_COMPOSITION_PARTS = 4  # a near relation among no more is a strong edge, not a composition
_MIN_TOTAL_VIF = 100  # 1 / (1 - R^2) of a near total is at least this
_MIN_TOTAL_PARTIALS = 1.9  # its squared partial correlations add up to more; a hub's, to about 1
_INDEFINITE_TOL = -1e-5  # a lower eigenvalue than single precision would explain
_MOSTLY_COMPLETE = 0.9  # with this fraction of complete rows, a complete-case check suffices


class _Collinearity(NamedTuple):
    """The linear dependencies in one graph's S."""

    relations: list[list[int]]
    fault: str = ""  # what S still is without the first column of each, if n does not explain it
    rank_deficiency: int = 0  # the dimensions that it then lacks


def _decorrelate_columns(S: _Covariances, isolated: _Array) -> _Covariances:
    """Covariances in which the (K, p) marked columns are uncorrelated with all others.

    One that has no variance gets 1.
    """
    if not isolated.any():
        return S
    variances = _variances(S)
    variances[variances == 0] = 1.0
    if not S.lazy:
        whole = np.where(isolated[:, None] | isolated[:, :, None], 0.0, S.data)
        _diagonals(whole)[...] = variances
        return S._replace(data=whole)
    data = []
    for Z, marked, deviations in zip(S.data, isolated, np.sqrt(variances), strict=True):
        columns = np.flatnonzero(marked)
        count = len(columns)
        own = np.zeros((S.p, count))  # each gets a sample to itself
        own[columns, np.arange(count)] = deviations[columns]
        data.append(np.hstack([np.where(marked[:, None], 0.0, Z), own]))
    return S._replace(data=tuple(data))


def _correlations(S: _Covariances, rows: _Array, cols: _Array) -> _Array:
    """A tile of one graph's correlations."""
    tile = _covariance_tile(S, rows, cols)[0] / np.sqrt(_covariance_entries(S, rows, rows).T)
    tile /= np.sqrt(_covariance_entries(S, cols, cols))
    return tile


def _spectrum(S: _Covariances, columns: _Array) -> _Array:
    """One graph's correlation eigenvalues, descending; on a sample of these columns if many."""
    columns = _evenly_spaced(columns, _FULL_SPECTRUM_SIZE)
    p = len(columns)
    if not S.lazy or S.data[0].shape[1] >= p:
        return eigh(_correlations(S, columns, columns), eigvals_only=True)[::-1]
    Z = S.data[0][columns]
    values, _ = _principal_components(Z.T / np.linalg.norm(Z, axis=1))  # from the n by n matrix
    return np.pad(values, (0, p - len(values)))


def _singular_neighbourhoods(S: _Covariances, columns: _Array, size: int) -> Iterator[_Array]:
    """Sets of a column and its most correlated ones, on which one graph's S is not definite."""
    p = len(columns)
    for band in _slices(p, max(1, 2**22 // p)):
        nodes = columns[band]
        likeness = np.abs(_correlations(S, nodes, columns))
        likeness[np.arange(len(nodes)), np.arange(band.start, band.stop)] = -1
        others = columns[np.argpartition(likeness, -size, axis=1)[:, -size:]]
        variances, _ = _regress_on(S, nodes.repeat(size), others.ravel())
        yield from np.sort(np.c_[nodes, others][variances[nodes] == 0], axis=1)


def _exact_relations(
    S: _Covariances, columns: _Array, n: float, cutoff: float
) -> Iterator[list[int]]:
    """The relations among these columns, from the null vectors of their correlations."""
    values, vectors = _eigendecomposition(_correlations(S, columns, columns))
    null = vectors[:, np.abs(values) < cutoff].T
    rank_deficiency = len(null)
    if not rank_deficiency:
        return
    rank = len(columns) - rank_deficiency
    pivots = qr(null, mode="r", pivoting=True)[1][:rank_deficiency]
    for weights in solve(null[:, pivots], null):  # in echelon form, each is as sparse as can be
        magnitudes = np.abs(weights)
        members = np.flatnonzero(magnitudes > 1e-4 * magnitudes.max())[::-1]
        size = len(members)
        coefficients = weights[members]
        fewer = min(members[coefficients > 0], members[coefficients < 0], key=len)
        total = len(fewer) == 1 and size > 2  # one coefficient's sign opposes all the rest

        # Few rows or a filter cause dependencies among most of the columns. Those are skipped,
        # unless they are totals and n does not explain the rank.
        short = size <= max(2, rank / 2) and size < n
        if short or (total and rank_deficiency < _RANK_MARGIN and rank < n - 1):
            first = fewer[0] if total else members[0]
            yield columns[[first, *members[members != first][::-1]]].tolist()


def _most_nearly_determined(T: _Array, n: float) -> int | None:
    """The column that is most nearly a combination of others, by the inverse correlations T."""
    # A hub is predicted as well as a total is. But given a total, each of its items follows from
    # the others too, so that all their partial correlations are near 1 in size.
    p = len(T)
    inflation = T.diagonal()
    partials = (T * T / inflation).sum(axis=1) / inflation - 1
    by_chance = p / (n - p)
    determined = inflation > _MIN_TOTAL_VIF * (1 + by_chance)
    determined &= partials > _MIN_TOTAL_PARTIALS + by_chance
    return int(np.argmax(inflation * determined)) if determined.any() else None


def _near_collinearity(S: _Covariances, columns: _Array, n: float) -> _Collinearity:
    """The near totals and near compositions among these columns, on which S is definite."""
    T = _inverse(_correlations(S, columns, columns))
    relations = []
    rank_deficiency = 0
    p = len(columns)
    most_removed = int(_MAX_TOTAL_FRACTION * p) + 1
    for _ in range(most_removed + 1):
        j = _most_nearly_determined(T, n)
        if j is None:
            break
        row = T[j]
        pivot = row[j]
        weights = np.abs(row) / pivot
        order = np.argsort(-weights)
        second = weights[order[1]]
        members = order[weights[order] > second / 4]
        if second < 0.8 and (weights * weights).sum() < 6:  # one coefficient dominates the rest
            relations.append(members)
        elif len(members) > max(p / 2, _MIN_COMPOSITION_PARTS):
            rank_deficiency += 1
        T -= np.outer(row, row / pivot)  # the inverse without that column
        T[j, j] = 1.0
    else:
        return _Collinearity([])
    # Without their total, items are no longer nearly determined. Neighbours in a smooth field are.
    freed = [one for one in relations if np.median(T.diagonal()[one[1:]]) < _MIN_TOTAL_VIF / 5]
    return _Collinearity(
        [columns[one].tolist() for one in freed],
        "nearly singular" * (rank_deficiency > 0),
        rank_deficiency,
    )


def _distinct_relations(relations: Iterable[list[int]]) -> list[list[int]]:
    """Drop the relations that contain an earlier one's first column, and so may duplicate it."""
    firsts: set[int] = set()
    distinct = []
    for relation in relations:
        if firsts.isdisjoint(relation):
            firsts.add(relation[0])
            distinct.append(relation)
    return distinct


def _find_collinearity(S: _Covariances, n: float, nearly: bool = False) -> _Collinearity:
    """Exact collinearity in one graph's S, from n independent rows; with `nearly`, near too."""
    cutoff = 1e-6 if n >= 2 * S.p else _SINGULAR_TOL  # with small n, small eigenvalues are normal
    columns = np.arange(S.p, dtype=np.int64)
    relations: list[list[int]] = []
    while True:
        p = len(columns)
        values = _spectrum(S, columns)
        n_checked = len(values)  # fewer than p if the columns were sampled
        rank = int(np.count_nonzero(values > cutoff))
        if rank == p:
            near = (
                _near_collinearity(S, columns, n)
                if nearly and n > p + _SPARE_ROWS
                else _Collinearity([])
            )
            return near._replace(relations=relations + near.relations)

        suspects = [columns] if n_checked == p < max(n, rank + _RANK_MARGIN) else []
        size = int(min(max(n // 2, 1), _NEAREST_COLUMNS, p - 1))
        suspects += _singular_neighbourhoods(S, columns, size)
        found = _distinct_relations(
            r for some in suspects for r in _exact_relations(S, some, n, cutoff)
        )
        if not found:
            break
        relations += found
        columns = np.setdiff1d(columns, [first for first, *_ in found])

    rank_deficiency = n_checked - rank
    least = values[-1]
    if least < _INDEFINITE_TOL:
        fault = f"not positive definite (least eigenvalue {least:.2g})"
        return _Collinearity(relations, fault, rank_deficiency)
    if rank < min(n_checked, n - 1):
        return _Collinearity(relations, f"singular (rank {rank} of {n_checked})", rank_deficiency)
    return _Collinearity(relations)


def _complete_rows(table: _Array, columns: _Array) -> _Array:
    part = table[:, columns]
    return part[_observed_counts(part, axis=1) == len(columns)]


def _table_collinearity(table: _Array, columns: _Array, n: float) -> _Collinearity:
    """The collinearity among some columns of a data matrix, in their complete cases."""
    rows = _complete_rows(table, columns)
    varying = _nan_ranges(rows) > 0
    n_rows = len(rows)
    if n_rows < 2 or np.count_nonzero(varying) < 2:
        return _Collinearity([])
    rows = rows[:, varying]
    n *= n_rows / np.count_nonzero(_observed_counts(table, axis=1))
    S = _lazy_correlations(rows - rows.mean(axis=0))
    collinearity = _find_collinearity(
        _form_covariances(S, True) if S.p < n_rows else S, n, nearly=True
    )
    return collinearity._replace(
        relations=[columns[varying][r].tolist() for r in collinearity.relations]
    )


def _suspect_columns(table: _Array, augmented: _Array) -> Iterator[_Array]:
    """For each column of high VIF, as many of its best predictors as have enough complete rows."""
    T = _ridge_inverse(_lazy_correlations(augmented).data[0].T, 0.01, table.shape[1])
    inflation = T.diagonal()
    for j in np.argsort(-inflation)[: min(np.count_nonzero(inflation > 5), 2 * _NEAREST_COLUMNS)]:
        order = np.argsort(-np.abs(T[j]) / np.sqrt(inflation))
        complete = np.logical_and.accumulate(~np.isnan(table[:, order]), axis=1).sum(axis=0)
        enough = complete > np.arange(len(order)) + _SPARE_ROWS
        yield np.sort(order[: min(np.count_nonzero(enough), 4 * _NEAREST_COLUMNS)])


def _is_composition(table: _Array) -> bool:
    """Whether a table's complete rows all have one sum, which a few of them suffice to show."""
    rows = np.unique(table[~np.isnan(table).any(axis=1)], axis=0)
    return len(rows) > 5 and np.ptp(rows.sum(axis=1)) < 1e-6 * np.ptp(rows)


def _holds_in_all_rows(table: _Array, relation: list[int]) -> bool:
    """Whether a relation that some rows show holds in all the rows that have its columns."""
    rows = _complete_rows(table, np.array(relation))
    n_rows, size = rows.shape
    if n_rows <= size:  # too few to contradict it
        return True
    least = svdvals(_unit_columns(rows - _nan_means(rows))).min()
    return least**2 < (_SINGULAR_TOL if size == 2 else 1 / _MIN_TOTAL_VIF)


def _sample_collinearity(sample: _Sample) -> _Collinearity:
    n = sample.count.n
    table = _relation_preserving_table(sample)
    _, p = table.shape
    cells = _observed_counts(table, axis=1)
    complete = np.count_nonzero(cells == p)
    rows = np.count_nonzero(cells)
    everyone = np.arange(p)
    if complete >= min(2 * p, _MOSTLY_COMPLETE * rows):
        found = [_table_collinearity(table, everyone, n)]
    else:
        found = [
            _table_collinearity(table, some, n)
            for some in _suspect_columns(table, sample.augmented)
        ]
        # A relation among most columns has too few complete rows, but EM nearly restores it.
        found.append(_table_collinearity(sample.augmented, everyone, n))
        if _is_composition(table):
            found.append(_Collinearity([], "singular (all its complete rows have one sum)", 1))
    relations = [relation for one in found for relation in one.relations]
    if complete < rows:
        relations = _distinct_relations(filter(partial(_holds_in_all_rows, table), relations))
    return max(found, key=lambda one: one.rank_deficiency)._replace(relations=relations)


def _redundant_columns(collinearity: Iterable[_Collinearity], p: int) -> _Array:
    """Mark each graph's columns that are copies or totals of others."""
    return np.array(
        [np.isin(range(p), [first for first, *_ in one.relations]) for one in collinearity]
    )


def _warn_of_collinearity(collinearity: _Collinearity, title: str, names: list | None) -> None:
    if collinearity.relations:
        told = "; ".join(
            f"{_format_columns([first], names)} follows from {_format_columns(sorted(rest), names)}"
            for first, *rest in sorted(collinearity.relations)[:5]
        )
        fault = f"in {title}, {told} ({len(collinearity.relations)} in all)"
        _warn(f"{fault}; such copies and totals get no edges, as theirs are not identifiable")
    if collinearity.fault:
        _warn(
            f"{title} is {collinearity.fault}, which its sample size does not explain: centred "
            "rows, compositions, filters, and tetrachoric or pairwise correlations do this. Dense "
            "graphs then score ever better, so a search takes the first minimum or plateau from "
            "the sparse end, and tests lose power; use data without that step, or for a filtered "
            "series, effective_n"
        )


# ==== 29. Effective sample size ===================================================================
#
# The third stage. The effective sample size n is the number of independent rows for which a null
# sample correlation would have the variance that it has in the data. For N rows of stationary
# series with autocorrelations rho_i and rho_j, Bartlett's (1935) formula gives
#
#     n_ij = N / (1 + 2 sum_{t > 0} rho_i(t) rho_j(t)).
#
# Here N is Kish's (1965) effective size of the row weights, divided by a design effect for
# replicated rows. Autocorrelations count only given evidence that the rows are in time order, and
# not merely sorted. The variation between subjects and the rank of the data bound n from above.
#
# A pair may have a larger n than the data matrix, if one of its columns is not autocorrelated; or a
# smaller one, if it has missing values, is unusually smooth, or has only rare events. One
# `_EffectiveN` holds all of that, for `effective_n`, stepwise selection and the tests alike.

_RANK_DROP = 100  # eigenvalues that fall by this factor, to under its inverse, are rounding noise
_RANK_DROP_WIDTH = 4  # the eigenvalues over which that fall may be spread
_IGNORED_EIGENVALUES = 6  # the smallest ones of a square data matrix, which fall steeply by chance
_MIN_COLUMNS_FOR_MEDIAN = 5  # fewer have too few partial correlations to estimate their scale
_SERIAL_EVIDENCE = 3.0, 3.75  # times 1 / sqrt(n): where a column's weight leaves 0, and reaches 1
_NEGLIGIBLE_INFLATION = 0.1  # the variance inflation that spurious autocorrelations can give
_DRIFT_LAGS = 1, 10, 20, 30  # lag 1, and lags by which a scan's autocorrelation has died out
_DRIFT_FRACTION = 0.35  # of the lag-1 autocorrelation; more at the later lags indicates drift
_USUAL_CONFOUNDS = 24  # regressors usually removed from a filtered scan: Friston's motion model
_STOPBAND_POWER = 1e-3  # the highest frequencies have less of the mean power only after a filter
_DIFFERENCE_ORDER = 16  # a difference of this order passes only those frequencies
_SUBSAMPLE_SIZE = 128  # rows or columns that suffice to estimate a design effect
_WARNING_OF_DRIFT = (
    "drift or come in blocks, which can make edges by itself; give people, batches or conditions "
    "as subjects, and difference or detrend a series that drifts"
)
_WARNING_OF_REPLICATES = "include replicates of each other; average those before any resampling"


class _EffectiveN(NamedTuple):
    """The effective sample size of one data matrix, and what adjusts it for each pair."""

    n: float  # one value for all pairs
    most: float  # the upper bound for any pair, from the subjects and the rank
    independent_rows: float  # n of a pair without autocorrelation, from weights and replicates
    design_effect: float  # variance inflation beyond that from row weights and autocorrelation
    serial: _Array  # each column's `_serial_weights`
    rho: _Array  # each column's `_bartlett_autocorrelations`
    events: _Array  # each column's `_rare_event_counts`
    warning: str = ""  # what the caller should know of n
    shares: Any = None  # `_pairwise_observed_fractions`; large, so computed only for a `_Study`
    shrinkage: float = 0.0  # the fraction by which EM's prior lowers an imputed value's variance


def _bartlett_factors(products: _Array) -> _Array:
    """Pairs' variance inflation, from the inner products of their `_bartlett_autocorrelations`."""
    return (2 * products - 1).clip(min=1)


def _pair_effective_n(count: _EffectiveN, products: _Array, rows: _Array, cols: _Array) -> _Array:
    """The effective sample size of complete pairs, whose autocorrelations have these products."""
    # If columns with k and l rare events share c of them, n r^2 is n c^2 / (k l), so that a single
    # coincidence would be strong evidence. With this limit it is at most 2 c^2.
    most = np.minimum(count.most, 2 * count.events[rows] * count.events[cols])
    return np.minimum(count.independent_rows / _bartlett_factors(products), most)


def _sort_keys(table: _Array) -> list[int]:
    """The columns that the rows are sorted by. Each is monotone where those before it are tied."""
    steps = np.diff(table, axis=0)
    keys: list[int] = []
    while len(steps):
        rises = np.count_nonzero(steps > 0, axis=0)
        falls = np.count_nonzero(steps < 0, axis=0)
        monotone = np.flatnonzero((rises == 0) != (falls == 0))
        if not monotone.size:
            break
        keys.append(monotone[(rises + falls)[monotone].argmin()])
        steps = steps[steps[:, keys[-1]] == 0]
    return keys


def _common_autocorrelation(Z: _Array, keys: _Array) -> float:
    """The absolute autocorrelation that most directions of Z have, at lag 1, 2 or 3."""
    # Sorting the rows smooths the sort `keys`, which are regressed out; or, if the key is not a
    # column, a few directions. So this averages the middle half of the eigenvalues of the lagged
    # covariance. It uses only leading principal components, as all n would span every series.
    if Z.shape[1] < 2:
        return 0.0
    if keys.size:
        Z = Z - _matmul_transposed(keys, lstsq(keys, Z)[0].T)
    series = _principal_components(Z)[1][: len(Z) // 4]
    count = len(series)
    if count < 2:
        return 0.0

    quarter = count // 4
    middle = slice(quarter, count - 1 - quarter)
    largest = 0.0
    for lag in 1, 2, 3:
        lagged = _matmul_transposed(series[:, lag:], series[:, :-lag])
        autocorrelations = eigh((lagged + lagged.T) / 2, eigvals_only=True)
        largest = max(largest, abs(autocorrelations[middle].mean()))
    return largest


def _variogram_slopes(table: _Array) -> _Array:
    """How much each column's mean absolute difference changes from lag 1 to lag 2 or 3, in logs."""
    # In a series, rows differ by more the farther apart they are. Sorting adds a slow trend, but
    # leaves neighbouring rows as different as any. The null standard error is 0.75 / sqrt(n).
    distances = [np.abs(table[lag:] - table[:-lag]) for lag in (1, 2, 3)]
    cap = 3 * _nan_means(distances[0])  # limits the influence of jumps between batches
    steps = np.log([_nan_means(distance.clip(max=cap)) + 1e-300 for distance in distances])
    return np.abs(steps - steps[0]).max(axis=0)


def _has_drift(Z: _Array) -> bool:
    """Whether the autocorrelation of standardised rows lasts far longer than a scan's does."""
    first, *later = (np.einsum("tj,tj", Z[lag:], Z[:-lag]) / Z.size for lag in _DRIFT_LAGS)
    return bool(np.mean(later) > max(_DRIFT_FRACTION * first, 3 / math.sqrt(len(Z))))


def _is_filtered(series: _Array) -> bool:
    """Whether series have almost no power at the highest frequencies. NaN is allowed."""
    differences = np.diff(_standardised(series), _DIFFERENCE_ORDER, axis=0)
    white_noise_gain = math.comb(2 * _DIFFERENCE_ORDER, _DIFFERENCE_ORDER)
    power = _nan_means(differences * differences).mean() / white_noise_gain
    return bool(0 < power < _STOPBAND_POWER)


def _nearest_columns(likeness: _Array, most: int) -> Iterator[_Array]:
    """The index of each row's largest value; then, at the cost of a sort, of its `most` largest."""
    yield likeness.argmax(axis=1)[:, None]
    yield np.argsort(-likeness.astype(np.float32), axis=1)[:, :most]


def _replicate_factor(Z: _Array) -> float:
    """The design effect of near-replicate rows, from each row's similarity to its neighbours."""
    # Nearest neighbours are found in half of the columns, and confirmed in the residuals of the
    # other half given those. Rows that match by chance, as equal ratings do, are not confirmed.
    n_rows = len(Z)
    first = _whitened(Z[:, ::2])
    second = _whitened(Z[:, 1::2])
    leading = first[:, : 1 + n_rows // 12]  # all columns of a wide half would leave no residual
    residuals = second - _matmul_transposed(
        leading / (leading**2).sum(axis=0), _matmul_transposed(second.T, leading.T)
    )
    probes = _evenly_spaced(np.arange(n_rows), _SUBSAMPLE_SIZE)
    n_probes = len(probes)
    first /= np.linalg.norm(first, axis=1, keepdims=True) + 1e-300
    similarity = _matmul_transposed(first[probes], first)
    similarity[np.arange(n_probes), probes] = -1.0
    probed = residuals[probes]
    agreement = _matmul_transposed(probed / ((probed**2).sum() + 1e-300), residuals)

    # Column k of these is about each probe's k-th nearest row. Most data need only the first.
    for nearest in _nearest_columns(similarity, n_rows // 3):
        confirmed = np.take_along_axis(agreement, nearest, axis=1)
        correlation = confirmed.sum(axis=0)
        threshold = _NEGLIGIBLE_INFLATION + 3 * confirmed.std(axis=0) * math.sqrt(n_probes)
        replicated = np.logical_and.accumulate(correlation >= threshold)
        if not replicated.all():
            break
    # If rows correlate by r, their cross-products correlate by r^2. Each half gives one r.
    shared = (np.take_along_axis(similarity, nearest, axis=1) ** 2).mean(axis=0)
    return 1 + np.minimum(shared, 2 * correlation)[replicated].sum()


def _duplicate_factor(table: _Array) -> float:
    """How often a row of continuous values recurs, as when a scan is included twice."""
    keys = blas.dgemv(1.0, _nan_to_zero(table), np.sqrt(np.arange(2.0, 2 + table.shape[1])))
    keys = keys[np.diff(keys, prepend=np.nan) != 0]  # consecutive repeats count as autocorrelation
    distinct = len(np.unique(keys))
    levels = 1 + np.count_nonzero(np.diff(_sort_columns(table), axis=0) > 0, axis=0)
    # Rows of discrete values, such as ratings, recur by chance.
    continuous = distinct > _SMALL_SAMPLE_ROWS and levels.min() > distinct / 2
    return len(keys) / distinct if continuous else 1.0


def _autocorrelations(Z: _Array) -> _Array:
    """Each column's autocorrelations, as a row, from lag 0 up to where they are mostly noise."""
    from scipy.fft import irfft, next_fast_len, rfft

    n_rows = len(Z)
    lags = 1 + min(n_rows // 4, 10 * math.isqrt(n_rows))
    length = next_fast_len(n_rows + lags, real=True)
    lagged = irfft(np.abs(rfft(Z.T, length)) ** 2, length)[:, :lags]
    return lagged / (lagged[:, :1] + 1e-300)


def _bartlett_autocorrelations(Z: _Array, counted: _Array, serial: _Array) -> _Array:
    """Each column's autocorrelations, as a row rho, such that `2 rho_i . rho_j - 1` is Bartlett's
    factor: the variance of their null correlation, relative to that in independent rows."""
    # That factor is the sum over all lags of the product of their autocorrelations. With missing
    # rows, let m be the observed fraction of the pairs of rows at a lag. The term is then m times
    # as large, and filling with zeros attenuates each sample autocorrelation by m too.
    m = _autocorrelations(counted[:, None].astype(float))[0]
    m /= 1 - np.arange(len(m)) / len(Z)  # rows beyond the end of the series are not missing
    rho = _autocorrelations(Z) / np.sqrt(np.where(m > 1e-9, m, np.inf))
    rho[:, 1:] *= serial[:, None]  # the rest is due to noise or to sorting
    return rho


def _shrunk_autocorrelations(Z: _Array, counted: _Array, serial: _Array) -> _Array:
    """`_bartlett_autocorrelations`, shrunk towards their mean over the columns.

    They are shrunk less the better both halves of the series agree on which columns are smoothest.
    Without such agreement the differences are noise, which would cost power.
    """
    rho = _bartlett_autocorrelations(Z, counted, serial)
    halves = map(
        _bartlett_autocorrelations, np.array_split(Z, 2), np.array_split(counted, 2), [serial] * 2
    )
    smoothness = _standardised(np.log1p([(half * half).sum(axis=1) for half in halves]).T)
    agreement = smoothness.prod(axis=1).mean()
    usual = rho.mean(axis=0)
    return _writable(usual + np.clip(2 * agreement, 0, 1) * (rho - usual))


def _table_bartlett_factor(rho: _Array) -> float:
    """One Bartlett factor for all pairs: the geometric mean of the highest quarter of theirs."""
    # Most false edges come from the smoothest pairs.
    factors = np.sort(_bartlett_factors(_matmul_transposed(rho, rho)[np.triu_indices(len(rho), 1)]))
    factor = math.exp(np.log(factors[3 * len(factors) // 4 :]).mean())
    # A negligible inflation gives exactly 1.
    return max(min(factor, 2 * factor - 1 - _NEGLIGIBLE_INFLATION), 1)


def _between_subject_n(Z: _Array, weights: _Array, subject: _Array) -> float:
    """The effective sample size if only subjects are independent, by a cluster-robust variance."""
    # Whitened, the pooled rows have cross-products that add up to the identity. Off the diagonal,
    # each subject's part of that sum is then noise, and the parts' variances add up to 1 / n. That
    # covers both autocorrelation and heterogeneity between subjects. A subject with the fraction h
    # of the rows (its leverage) shows only 1 - h of its variance, as it affects the whitening.
    _, p = Z.shape
    values, vectors = _eigendecomposition(_gram(Z))
    kept = values > _SINGULAR_TOL * values[-1]
    basis = vectors[:, kept]
    white = _matmul_transposed(Z, _matmul_transposed(basis / np.sqrt(values[kept]), basis))

    starts = _run_starts_and_lengths(subject)[0]
    shares = np.add.reduceat(weights, starts) / weights.sum()
    pooled = _matmul_transposed(basis, basis)
    variance = 1e-300
    for rows, h in zip(np.split(white, starts[1:]), shares, strict=True):
        squares = (_gram(rows) - h * pooled) ** 2
        variance += (squares.sum() - squares.trace()) / max(1 - h, 1e-9)
    variance /= p * (p - 1)
    return 1 / variance


def _rank_above_rounding(values: _Array) -> int:
    """The numerical rank: how many of these descending eigenvalues lie above rounding noise."""
    # The drop may span a few eigenvalues. The last few of a square data matrix drop by chance.
    values = values[values > _SINGULAR_TOL]
    n_positive = len(values)
    for i in range(n_positive - _IGNORED_EIGENVALUES):
        window = values[i : i + _RANK_DROP_WIDTH]
        if _RANK_DROP * window[-1] < min(window[0], 1):
            return i + 1 + int(np.argmax(window[:-1] / window[1:]))
    return n_positive


def _rank_limited_n(table: _Array, n: float) -> float:
    """The rank of the data plus one, if dependence among the rows limits the rank; or else inf."""
    rows = _complete_rows(table, np.arange(table.shape[1]))
    rows = rows[:, _nan_ranges(rows) > 0]
    n_rows, varying = rows.shape
    if n_rows < n or varying <= _RANK_MARGIN:
        return math.inf
    rows = rows[:, _evenly_spaced(np.arange(varying), _FULL_SPECTRUM_SIZE)]
    S = _lazy_correlations(rows - rows.mean(axis=0))
    values = _spectrum(S, np.arange(S.p))

    # In tall data, a few tiny or zero eigenvalues come from nearly collinear columns.
    tall = n > 2 * S.p
    rank = int(np.count_nonzero(values > _SINGULAR_TOL)) if tall else _rank_above_rounding(values)
    least_columns = max(rank + _RANK_MARGIN, 2 * rank if tall else 0)
    if S.p < least_columns:
        return math.inf
    limit = rank + 1
    if limit >= n:  # it binds only the least autocorrelated pairs, so its cause matters little
        return limit if limit < n_rows else math.inf
    free_columns = S.p - len(_find_collinearity(S, n if S.p < n else limit).relations)
    return limit if free_columns >= least_columns else math.inf


def _regressed_dimensions(series: _Array) -> float:
    """The degrees of freedom that filtered, standardised series may have lost to confounds."""
    rows, p = series.shape
    values, vectors = _eigendecomposition(_gram(series) / rows)
    # So small an eigenvalue may be rounding noise.
    if p < _MIN_COLUMNS_FOR_MEDIAN or values[0] < _STOPBAND_POWER:
        return _USUAL_CONFOUNDS

    # In d dimensions, a null partial correlation has the variance 1 / (d - p + 2). Edges and an
    # uneven spectrum only add to that, so the median pair bounds d from below.
    roots = vectors / np.sqrt(values)
    roots /= np.linalg.norm(roots, axis=1, keepdims=True)
    partials = np.abs(_matmul_transposed(roots, roots)[np.triu_indices(p, 1)])
    two_errors = 1 / math.sqrt(len(partials))  # standard errors of the fraction below the median
    kept = p - 2 + (0.6745 / (np.quantile(partials, 0.5 + two_errors) + 1e-9)) ** 2

    power = np.mean(np.abs(np.fft.fft(series, axis=0)) ** 2, axis=1) / rows
    return np.clip(np.count_nonzero(power > _STOPBAND_POWER) - kept, 0, _USUAL_CONFOUNDS)


def _time_order(sample: _Sample) -> _Array:
    """Row indices without each scan's trailing empty rows. Scans are ordered by their values."""
    starts, sizes = _run_starts_and_lengths(sample.scan)
    rows = np.arange(len(sample.scan))
    lasts = np.maximum.reduceat(rows * _counted_rows_mask(sample), starts)
    keys = np.add.reduceat(np.abs(_standardised(sample.augmented[: len(rows)])).sum(axis=1), starts)
    order = keys.repeat(sizes).argsort(kind="stable")
    return order[order <= lasts.repeat(sizes)[order]]


def _serial_weights(sample: _Sample, time: _Array, Z: _Array, order: _Array) -> tuple[_Array, bool]:
    """The weight of each column's autocorrelations, from 0 to 1; and whether the rows drift.

    Z has the rows in the order of `time`, without missing values.
    """
    if sample.subject is not None and not sample.repeated:  # each row is a subject
        return np.zeros(Z.shape[1]), False

    def weight(statistic: Any) -> Any:
        return np.interp(statistic * math.sqrt(len(Z)), _SERIAL_EVIDENCE, (0, 1))

    keys = _sort_keys(sample.given[time])
    own = weight(_variogram_slopes(sample.cleaned[time]))
    own[keys] = 0
    others = Z[:, _evenly_spaced(order[~np.isin(order, keys)])]

    # Autocorrelated columns show that the rows are in time order, which holds for all columns.
    # One may seem so by chance; a quarter of them is conclusive.
    common = min(4 * (own[order].sum() - 1) / len(order), 1)
    if common < 1:
        common = max(common, weight(_common_autocorrelation(others, Z[:, keys])))
    merely_sorted = keys and common < 1  # which makes a trend too
    return own.clip(min=common), not merely_sorted and _has_drift(others)


def _max_effective_n(sample: _Sample, order: _Array, n: float) -> float:
    """The upper bound from the subjects and the rank, if autocorrelation and replicates leave n."""
    counted = _counted_rows_mask(sample)
    n_rows = len(counted)
    p = len(order)
    n_counted: Any = np.count_nonzero(counted)
    most = n_counted
    scans = len(np.unique(sample.scan[counted]))
    if sample.subject is not None and scans > 1:
        most = max(n_counted - scans, 1)
        if p > 1 and np.ptp(sample.subject[counted]):
            # Whitening more than n / 4 columns would understate their sampling variance.
            step = min(math.ceil(p / min(n / 4, most / 4, _MAX_SAMPLED_COLUMNS)), p - 1)
            Z = _standardised(sample.augmented[:n_rows, order[::step]])
            most = min(most, _between_subject_n(Z, sample.weights, sample.subject))

    n = min(n, most)
    by_rank = _rank_limited_n(_relation_preserving_table(sample)[:, order], n)
    rank_unknown = by_rank == math.inf and p < n
    if rank_unknown and scans == 1 and _is_filtered(sample.given[:, _evenly_spaced(order, 16)]):
        # A filtered scan has nearly always had confounds regressed out too, which the rank of so
        # few columns cannot show.
        Z = _standardised(sample.augmented[:n_rows, _evenly_spaced(order)])
        by_rank = max(n - _regressed_dimensions(Z), n / 2, p + 1)
    return float(max(min(most, by_rank), min(3, n_counted)))


def _rare_event_counts(table: _Array) -> _Array:
    """How many cells of each column differ from its median; or inf, if over a fifth of them do."""
    events = np.count_nonzero(_differs_from_median(table), axis=0)
    return np.where(5 * events <= _observed_counts(table), events.clip(min=1), np.inf)


def _replication_factor(sample: _Sample, Z: _Array, order: _Array, serial: float) -> float:
    """The design effect of exact and near replicates among the counted rows Z."""
    if len(order) < 2:
        return 1.0
    exact = _duplicate_factor(
        sample.given[:, _evenly_spaced(order, 16)][_counted_rows_mask(sample)]
    )
    if sample.subject is not None or serial == 1:  # either already accounts for near replicates
        return exact
    return max(1 + (1 - serial) * (_replicate_factor(Z[:, _evenly_spaced(order)]) - 1), exact)


def _sample_effective_n(sample: _Sample, order: _Array) -> _EffectiveN:
    """A sample's effective size. Of a wide one, columns evenly spaced in `order` are used."""
    time = _time_order(sample)
    counted = _counted_rows_mask(sample)[time]
    Z = _standardised(sample.augmented[time])
    serial, drifts = _serial_weights(sample, time, Z, order)
    n_given_autocorrelation = independent_rows = _kish_effective_n(sample.weights)
    rho = np.ones((len(serial), 1))
    if np.count_nonzero(serial[order]) > 1:
        rho = _shrunk_autocorrelations(Z, counted, serial)
        n_given_autocorrelation /= _table_bartlett_factor(
            rho[_evenly_spaced(order, _SUBSAMPLE_SIZE)]
        )

    copies = _replication_factor(sample, Z[counted], order, serial.min())
    warning = (
        _WARNING_OF_DRIFT
        if drifts
        else _WARNING_OF_REPLICATES * bool(copies > 1 + _NEGLIGIBLE_INFLATION / 2)
    )
    unbounded_n = n_given_autocorrelation / copies
    most = _max_effective_n(sample, order, unbounded_n)
    n = min(max(unbounded_n, 3), most)
    events = _rare_event_counts(sample.given)
    return _EffectiveN(
        n,
        most,
        independent_rows / copies,
        n_given_autocorrelation / n,
        serial,
        rho,
        events,
        warning,
    )


def _with_effective_n(order: _Array, sample: _Sample) -> _Sample:
    return sample._replace(count=_sample_effective_n(sample, order[~_is_constant(sample)[order]]))


def _estimate_effective_n(data: _Data) -> _Data:
    for sample in data.samples:
        fault = f"{sample.title} is constant in every column"
        _require(not _is_constant(sample).all(), f"{fault}; give columns that vary")
    order = _invariant_column_order(sample.augmented for sample in data.samples)
    return data._replace(samples=_map_samples(partial(_with_effective_n, order), data.samples))


def _diagnose_collinearity(data: _Data) -> _Data:
    samples = _map_samples(
        lambda one: one._replace(collinearity=_sample_collinearity(one)), data.samples
    )
    return data._replace(samples=samples)


def _isolated_columns(samples: Sequence[_Sample]) -> _Array:
    """Mark each sample's columns that can have no edges: constant and redundant ones."""
    constant = np.array(list(map(_is_constant, samples)))
    return constant | _redundant_columns(
        [sample.collinearity for sample in samples], constant.shape[1]
    )


def _fixed_effective_n(sample: _Sample, n: float) -> _EffectiveN:
    """An effective sample size that is n for every pair."""
    events = sample.count.events
    p = len(events)
    return _EffectiveN(
        n, n, n, _kish_effective_n(sample.weights) / n, np.zeros(p), np.ones((p, 1)), events
    )


class _Study(NamedTuple):
    """Covariances and sample sizes, as the penalty search, selection and the tests use them."""

    S: _Covariances
    n: _Array
    counts: Sequence[Sequence[_EffectiveN]] = ()  # if known: of the samples that each graph pools
    unbounded: bool = False  # whether S is rank deficient, so that the likelihood is unbounded
    kept: _Array | None = None  # marks the pairs whose edges the caller left unpenalised
    verbose: bool = False
    levels: Sequence[_Array] = ()  # each variable's group at each level of a tree, coarsest first
    scale: _Array | None = None  # of each variable; edges between groups keep to one scale


def _effective_n_with_missing(sample: _Sample) -> _EffectiveN:
    shares = _pairwise_observed_fractions(sample.cleaned)
    # EM's prior shrinks correlations, and their noise with them, the more so the fewer rows there
    # are for each column. These constants calibrate the tests on simulated nulls.
    p_over_n = sample.given.shape[1] / (np.count_nonzero(sample.weights) * shares.mean())
    return sample.count._replace(shares=shares, shrinkage=min(p_over_n / 2.5, 0.5))


def _study_of(S: _Covariances, samples: Sequence[_Sample]) -> _Study:
    counts = [[_effective_n_with_missing(sample)] for sample in samples]
    return _Study(S, np.array([sample.count.n for sample in samples]), counts)


# ==== 30. Latent factors ==========================================================================
#
# The model is a factor model whose residuals have a sparse precision T:
#
#     Sigma = inverse(T) + L L',    with k columns in L.
#
# After whitening by T, this is probabilistic PCA (Tipping and Bishop, 1999): the factors are the k
# leading principal components, and all others have one variance. Deflating the former to that
# variance leaves inverse(T); projecting them out would make S singular. So T and the factors are
# estimated alternately, which approaches their maximum likelihood. T starts diagonal, and then
# comes from regressions on the neighbourhoods that stepwise selection finds. Two groups that are to
# be compared share one T, or else they would differ in how T and L divide the covariance.
#
# This is the fourth stage, and it selects k. A sparse graph absorbs much of a factor, so neither
# eigenvalues nor residuals can tell the two apart; but the graph then needs many more edges. So k
# minimises the support score (section 34). To keep that cheap, k is tried only at eigengaps of S,
# on a subset of the columns, and with a single deflation.

_FACTOR_GRAPH_UPDATES = 4  # times that the graph is selected anew; with n <= p, none helps
_DEFLATIONS_PER_GRAPH = 10  # updates of the factors under each graph
_COLUMNS_PER_FACTOR = 5  # measured: with fewer, and 15 to spare, edges can pass for a factor
_FACTOR_PENALTY = 1.4  # times p log n; true factors gain 1.5 to 7, and real scans about 1
_MIN_EIGENVALUE_RATIO = 1.3  # the least ratio of a factor's eigenvalue to the next one
# The lower tertile of a factor's absolute loadings, over their RMS. Modules have 0.03 to 0.24.
_MIN_LOADING_RATIO = 0.25
# The least uniqueness over its tenth percentile. Hubs have 0.1 to 0.35, and batches 0.43.
_MIN_UNIQUENESS_RATIO = 0.38
_MAX_EDGE_RATIO = 0.8  # removing batches leaves 0.3 to 0.8 of the edges; a pathway, 0.84 or more
_FACTOR_SEARCH_COLUMNS = 120  # the most columns on which k is decided
_FACTOR_SEARCH_GROUPS = 3


def _max_factors(p: int) -> int:
    return p // _COLUMNS_PER_FACTOR - 3


def _subsampled_correlations(sample: _Sample) -> _Array:
    """Correlations of the non-isolated columns; or of a few, each with its nearest neighbours."""
    Z = _unit_columns(sample.augmented[:, ~_isolated_columns([sample])[0]])
    if len(Z) > _FACTOR_SEARCH_COLUMNS:
        # A column's neighbours would act as latent factors if they were left out.
        seeds = _evenly_spaced(_invariant_column_order([Z.T]), _FACTOR_SEARCH_COLUMNS // 4)
        similarity = np.abs(_matmul_transposed(Z[seeds], Z))
        Z = Z[np.unique(np.argpartition(similarity, -4)[:, -4:])]
    return _matmul_transposed(Z, Z)


def _eigenvalue_ratios(R: _Array, n: float) -> _Array:
    """For each possible number k of factors, the ratio of the k-th eigenvalue to the next."""
    values = eigh(R, eigvals_only=True)[::-1][: 1 + max(min(_max_factors(len(R)), int(n / 4)), 0)]
    return values[:-1] / (values[1:] + _SINGULAR_TOL)


def _varimax(loadings: _Array) -> _Array:
    """Rotate loadings towards few large ones in each factor (Kaiser, 1958)."""
    rotated = loadings
    for _ in range(30):
        squares = rotated**2
        gradient = loadings.T @ (rotated * (squares - squares.mean(axis=0)))
        left, _, right = np.linalg.svd(gradient)
        rotated = loadings @ left @ right
    return rotated


def _factor_loadings(R: _Array, hidden: int) -> _Array:
    """The loadings of probabilistic PCA with `hidden` factors."""
    values, vectors = _eigendecomposition(R)
    rest = len(R) - hidden
    return vectors[:, rest:] * np.sqrt((values[rest:] - values[:rest].mean()).clip(min=0))


def _pervasiveness(loadings: _Array) -> float:
    """How evenly the least even factor loads, from 0 to about 1; or 0 if one is itself a column."""
    sizes = np.abs(_varimax(loadings))
    rms = np.sqrt(_nan_means(sizes**2))
    evenness = np.quantile(sizes, 1 / 3, axis=0) / rms
    uniqueness = 1 - (loadings**2).sum(axis=1)
    least_uniqueness = _MIN_UNIQUENESS_RATIO * np.quantile(uniqueness, 0.1)
    return evenness.min() if uniqueness.min() >= least_uniqueness else 0.0


class _FactorModel(NamedTuple):
    """Correlations R, modelled by `hidden` latent factors and a sparse graph."""

    R: _Array
    hidden: int
    study: _Study  # of the deflated correlations
    edges: _Graph


def _factor_model(R: _Array, n: float, hidden: int) -> _FactorModel:
    loadings = _factor_loadings(R, hidden)
    deflated = R - loadings @ loadings.T
    study = _Study(
        _Covariances((deflated + deflated.T)[None] / 2, False, len(R), False), np.array([n])
    )
    return _FactorModel(R, hidden, study, _select_neighbourhoods(study))


def _factor_model_score(model: _FactorModel) -> float:
    """The approximate support score of a factor model."""
    R, hidden, (S, sizes, *_), edges = model
    (n,) = sizes
    empty = next(_fit_path(_glasso_model(S, False), [(math.inf,)], _Options()))
    classes = _replace_edges(_colour_classes(empty), edges)
    fit = _refit_within_budget(
        _WORK_LIMIT / 100, S, classes, empty, _REFIT_OPTIONS._replace(tol=1e-3)
    )
    if fit is None:
        return math.inf
    # The factors account for the leading eigenvalues of R, whitened by T.
    root = cholesky(_graph_to_matrices(fit.precision, sparse=False, stacked=False))
    spectrum = eigh(_matmul_transposed(root, _matmul_transposed(root, R)), eigvals_only=True)[::-1]
    factors = spectrum[:hidden].clip(min=1)
    loss = (
        spectrum.sum() - (factors - 1 - np.log(factors)).sum() - 2 * np.log(root.diagonal()).sum()
    )
    factor_penalty = hidden * _FACTOR_PENALTY * S.p * math.log(n)
    complexity = _support_penalty(S, sizes, edges, False) + factor_penalty
    return n * loss + complexity


def _number_of_factors(samples: Sequence[_Sample]) -> int:
    """The k with the best score in the samples that have the largest eigenvalue ratios."""
    spectra = []
    for sample in samples:
        # In a short series a factor would win only because so few edges can be selected.
        if sample.count.serial.min() < 1 or sample.count.n >= 2 * len(sample.count.serial):
            R = _subsampled_correlations(sample)
            spectra.append((_eigenvalue_ratios(R, sample.count.n), R, sample.count.n))
    spectra.sort(key=lambda one: -one[0].max(initial=0))
    del spectra[_FACTOR_SEARCH_GROUPS:]

    candidates: set[int] = set()
    most = min(sample.count.n for sample in samples) / 2
    for ratios, R, _ in spectra:
        steep = np.flatnonzero(ratios > _MIN_EIGENVALUE_RATIO)
        if steep.size:  # the graph's own leading eigenvalue may lie just above the largest eigengap
            steepest = ratios.argmax()
            own: set = {steepest, steepest + 1, steep[-1] + 1}
            candidates.update(
                k
                for k in own
                if 0 < k < most and _pervasiveness(_factor_loadings(R, k)) >= _MIN_LOADING_RATIO
            )
    if not candidates:
        return 0

    # Counting the edges in one sample is the cheapest test, and rules out most candidates. A signal
    # that loads evenly on all columns resembles no pathway, so it needs to account for fewer edges.
    _, R, n = spectra[0]
    first = {k: _factor_model(R, n, k) for k in [0, *sorted(candidates)]}
    tried = []
    for k in candidates:
        max_ratio = max(_MAX_EDGE_RATIO, _pervasiveness(_factor_loadings(R, k)))
        if len(first[k].edges.rows) <= max_ratio * len(first[0].edges.rows):
            tried.append(k)
    if not tried:
        return 0
    scores = {}
    for k in 0, *tried:
        others = [_factor_model(R, n, k) for _, R, n in spectra[1:]]
        scores[k] = sum(map(_factor_model_score, [first[k], *others]))
    return int(min(scores, key=scores.__getitem__)) if scores[0] < math.inf else 0


class _FactorState(NamedTuple):
    """The current estimate of one sample's latent factors."""

    table: _Array
    deflated: _Array
    series: _Array  # the factor scores, as unit rows
    level: float  # the variance of every other direction
    isolated: _Array  # (1, p): columns to ignore, since a sum of others is no latent factor
    study: _Study


def _deflate(factors: _FactorState, metric: Any) -> _FactorState:
    """Update and deflate the factors, in the metric of a sparse precision of the correlations."""
    table, deflated, series, level, isolated, _ = factors
    units = ~isolated.T / (np.linalg.norm(deflated, axis=0)[:, None] + 1e-300)
    for _ in range(3):  # subspace iteration; it need not converge, as the next call continues it
        linear_terms = units * (metric @ (units * _matmul_transposed(table.T, series)))
        series = qr(_matmul_transposed(table, linear_terms.T), mode="economic")[0].T
    loadings = _matmul_transposed(table.T, series)
    scaled = units * loadings
    values, rotation = _eigendecomposition(_matmul_transposed(scaled.T, (metric @ scaled).T))
    lost = _matmul_transposed(rotation * (1 - np.sqrt(level / values.clip(min=level))), rotation)
    deflated = table - _matmul_transposed(series.T, _matmul_transposed(loadings, lost))
    return factors._replace(deflated=deflated, series=series)


def _initial_factors(sample: _Sample, hidden: int) -> tuple[_FactorState, _Array]:
    """The initial state, with the data reduced to as many rows as their rank; and the basis."""
    values, basis = _principal_components(_unit_columns(sample.augmented).T)
    rank = len(values)
    _require(hidden < rank, f"hidden is {hidden}, X has rank {rank}; lower it")
    table = _matmul_transposed(basis, sample.augmented.T)
    isolated = _isolated_columns([sample])
    study = _study_of(_lazy_correlations(table), [sample])
    n_rows = len(table)
    level = np.count_nonzero(~isolated) / n_rows
    return _FactorState(table, table, np.eye(hidden, n_rows), level, isolated, study), basis


def _deflated_study(factors: _FactorState) -> _Study:
    return factors.study._replace(
        S=_decorrelate_columns(_lazy_correlations(factors.deflated), factors.isolated)
    )


def _deflated_samples(hidden: int, *samples: _Sample) -> Iterator[_Sample]:
    """Deflate one sample, or two to be compared. Each has its own factors, under a common T."""
    found, bases = map(list, zip(*(_initial_factors(one, hidden) for one in samples), strict=True))
    edges = _no_edges(found[0].study.S.p)
    for turn in range(_DEFLATIONS_PER_GRAPH * (1 + _FACTOR_GRAPH_UPDATES)):
        study = reduce(_combine_groups, map(_deflated_study, found))
        (n,) = study.n
        if turn and turn % _DEFLATIONS_PER_GRAPH == 0:
            if n <= edges.p:
                break
            edges = _select_neighbourhoods(study)
        B, _ = _residual_operator(study.S, n, *_both_triangles(edges)[:2])
        T = B.multiply(B.diagonal()[:, None] / 2)
        found = [_deflate(factors, T + T.T) for factors in found]

    for sample, factors, basis in zip(samples, found, bases, strict=True):
        augmented = sample.augmented - _matmul_transposed(
            basis.T, (factors.table - factors.deflated).T
        )
        roots = np.sqrt(sample.weights / sample.weights.mean()) + 1e-300
        cleaned = np.where(
            np.isnan(sample.cleaned), np.nan, augmented[: len(roots)] / roots[:, None]
        )
        yield sample._replace(cleaned=cleaned, augmented=augmented)


def _remove_latent_factors(data: _Data) -> _Data:
    hidden = data.data_options.hidden
    if hidden is None:
        hidden = _number_of_factors(data.samples)
    elif hidden > max(_max_factors(data.p), 0):
        fault = f"X has too few columns to tell {hidden} hidden factor(s) from edges"
        _warn(f"{fault}, so some edges may be false; add columns, or regress out known confounds")
    data = data._replace(data_options=data.data_options._replace(hidden=hidden))
    if not hidden:
        return data
    batches = [data.samples] if data.data_options.compared else zip(data.samples, strict=True)
    samples = [one for batch in batches for one in _deflated_samples(hidden, *batch)]
    # A slowly varying factor will have reduced the first estimate of n.
    return _estimate_effective_n(data._replace(samples=samples))


# ==== 31. From data to a study ====================================================================
#
# `_prepare_data` runs the stages after reading (cleaning, effective sample size, latent factors),
# and warns of what they changed. Model selection and the tests start from its result.
# `covariance`, `lazy_covariance` and `effective_n` run only the stages that they need.

_MIN_ROWS_PER_SUBJECT = 8  # in shorter scans, a column that is a tenth missing has weakened edges
_PAIRING_Z = 6  # standard errors by which unlabelled groups must agree, to count as paired


def _describe_changes(sample: _Sample, names: list | None) -> str:
    """Sentences that name a sample's missing-value codes and outlying rows, if it has any."""
    text = ""
    if np.any(sample.coded):
        values = ", ".join(f"{code:g}" for code in np.unique(sample.given[sample.coded])[:8])
        columns = _format_columns(np.flatnonzero(sample.coded.any(axis=0)), names)
        text += f"In {sample.title}, the missing-value codes are {values}, in {columns}. "
    observed = _nonempty_rows(np.where(sample.coded, np.nan, sample.given))
    outlying = np.sort(sample.order[observed & ~_counted_rows_mask(sample)])
    if outlying.size:
        shown = outlying[:8].tolist()
        text += f"In {sample.title}, {len(outlying)} row(s) are left out, from {shown}. "
    return text


def _warn_of_decisions(asked: _DataOptions, data: _Data) -> None:
    """Report the automatic choices in one warning, unless they leave the data unchanged."""
    findings = {
        "robust": "X has outliers, codes, skew or heavy tails, so its ranks are used; to keep its "
        "values, pass robust=False. ",
        "missing": "X has missing values, codes or regions that some scans lack, which count as "
        "unobserved. ",
        "hidden": "X has latent factors, such as a global signal or batches, which are removed; to "
        "keep them in the graph, pass hidden=0. ",
    }
    decided = {name: getattr(data.data_options, name) for name in findings}
    done = [name for name in findings if decided[name] and getattr(asked, name) is None]
    if not done:
        return
    text = "".join(map(findings.__getitem__, done))
    if data.data_options.robust:
        changes = (_describe_changes(sample, data.tables.names) for sample in data.samples)
        text += "".join(itertools.islice(filter(None, changes), 4))
    options = ", ".join(f"{name}={decided[name]}" for name in done)
    _warn(f"{text}To do the same in silence, pass {options}")


def _warn_of_effective_n(sample: _Sample) -> None:
    count = sample.count
    if count.warning:
        size = f"an effective sample size of {count.n:.0f}"
        _warn(f"{sample.title} has {size}, and its rows {count.warning}")


def _warn_of_sample(sample: _Sample, names: list | None) -> None:
    constant = np.flatnonzero(_is_constant(sample))
    if constant.size:
        fault = (
            f"{sample.title} is constant or never observed in {_format_columns(constant, names)}"
        )
        _warn(f"{fault}{', within subjects' * sample.repeated}; such columns get no edges")
    cells = _counted_cells(sample)
    for value, plural in _AMBIGUOUS_VALUES:
        spiked = list(_ambiguous_spike_columns(cells, value))
        if spiked:
            columns = _format_columns(spiked, names)
            fault = f"{sample.title} has many exact {plural} in {columns}, which are kept"
            _warn(f'{fault}; if they mean "not measured", they make false edges, so make them NaN')
    rows = np.count_nonzero(_counted_rows_mask(sample))
    short = sample.repeated and rows < _MIN_ROWS_PER_SUBJECT * len(np.unique(sample.scan))
    if short and _observed_counts(sample.cleaned).min() < _MOSTLY_COMPLETE * rows:
        fault = (
            f"{sample.title} has many missing values, and under {_MIN_ROWS_PER_SUBJECT} rows "
            "a subject, which biases its edges"
        )
        _warn(f"{fault}; compare with the subjects that have none")
    _warn_of_effective_n(sample)


def _with_sizes(data: _Data, sizes: Iterable[float]) -> _Data:
    samples = zip(data.samples, sizes, strict=True)
    return data._replace(samples=[s._replace(count=_fixed_effective_n(s, n)) for s, n in samples])


def _prepare_data(read: _Data, n: Any = None) -> _Data:
    """Run the stages after reading. The caller's `n` overrides the effective sample size."""
    data = _remove_latent_factors(_diagnose_collinearity(_estimate_effective_n(_clean_data(read))))
    if n is not None:
        data = _with_sizes(data, _sample_sizes(n, len(data.samples), data.tables.keys))
    _warn_of_decisions(read.data_options, data)
    for sample in data.samples:
        _warn_of_sample(sample, data.tables.names)
    return data


def _lazy_source(data: _Data, standardize: bool) -> _Covariances:
    """The samples' covariances, which are all zero for a constant column."""
    _check_bool(standardize, "standardize")
    rows = tuple(
        _covariance_factor(one.augmented, len(one.given), standardize) for one in data.samples
    )
    return _Covariances(
        rows, True, len(rows[0]), data.tables.stacked, data.tables.names, data.tables.keys
    )


def _visit_design_effects(samples: Sequence[_Sample]) -> _Array:
    """Each group's design effect in a pooled analysis, from subjects that the groups share."""
    # Visits of the same subjects have correlated sampling errors, which show in each subject's
    # cross-products. Without labels, rows are paired by position, given clear evidence of pairing.
    labelled = [one.subject is not None for one in samples]
    units = [one.order if one.subject is None else one.subject for one in samples]
    if len(np.unique(np.concatenate(units))) == sum(len(np.unique(own)) for own in units):
        units = [own - own.min() for own in units]
        labelled = [False]
    columns = _evenly_spaced(
        _invariant_column_order(one.augmented for one in samples), _SUBSAMPLE_SIZE // 2
    )
    errors = np.zeros((max(map(np.max, units)) + 1, len(samples), len(columns) - 1))
    for k, (sample, unit) in enumerate(zip(samples, units, strict=True)):
        Z = _unit_columns(sample.augmented[: len(unit), columns]).T
        products = Z[:, 1:] * Z[:, :-1]
        products -= np.outer(sample.weights / sample.weights.sum(), products.sum(axis=0))
        errors[np.unique(unit), k] = np.add.reduceat(products, _run_starts_and_lengths(unit)[0])
    errors /= np.sqrt((errors * errors).sum(axis=(0, 2), keepdims=True)) + 1e-300

    by_unit = errors @ errors.transpose(0, 2, 1)
    shared = by_unit.sum(axis=0)
    if not all(labelled):
        shared *= shared > _PAIRING_Z * np.sqrt((by_unit * by_unit).sum(axis=0))
    np.fill_diagonal(shared, 1)
    return shared.clip(min=0).sum(axis=1)


def _adjust_for_repeated_visits(data: _Data) -> _Data:
    """Divide each group's n by its design effect, for a model that will pool the groups."""
    units = [len(one.given) if one.subject is None else -1 for one in data.samples]
    if len(units) < 2 or len(set(units)) > 1:
        return data
    samples = []
    for sample, visits in zip(data.samples, _visit_design_effects(data.samples), strict=True):
        count = sample.count
        n, most, independent_rows = np.maximum(
            np.divide(count[:3], visits), min(count.n, 3)
        ).tolist()
        samples.append(
            sample._replace(count=count._replace(n=n, most=most, independent_rows=independent_rows))
        )
    return data._replace(samples=samples)


def _standardizes(data: _Data, standardize: bool) -> bool:
    """A lazy covariance keeps the scale that it has."""
    return np.allclose(_variances(data.lazy), 1) if data.lazy else standardize


def _make_study(data: _Data, standardize: bool, lazy: bool) -> _Study:
    """The covariances and sample sizes that a model is fitted to."""
    standardize = _standardizes(data, standardize)
    S = _decorrelate_columns(
        _lazy_source(data, standardize), np.array(list(map(_is_constant, data.samples)))
    )
    return _study_of(S if lazy else _form_covariances(S, standardize), data.samples)


def _prepare_as_requested(X: Any, data_options: _DataOptions) -> _Data:
    """Data after just the stages that the caller's options ask for."""
    read = _read_data(X, data_options)
    with _limit_blas_threads(read.p):
        data = _clean_data(read)
        for sample in data.samples:
            flat = np.flatnonzero(_is_constant(sample) & (data_options.center and not data.lazy))
            fault = f"{sample.title} is constant in {_format_columns(flat, data.tables.names)}"
            _require(not flat.size, f"{fault}, within subjects or but for outliers; drop those")
        return (
            _remove_latent_factors(_diagnose_collinearity(_estimate_effective_n(data)))
            if data.data_options.hidden
            else data
        )


def covariance(
    X: Any,
    *,
    standardize: bool = False,
    center: bool = True,
    robust: bool = False,
    hidden: int = 0,
    subjects: Any = None,
    missing: bool = False,
) -> _Array:
    """Maximum likelihood covariance (divided by n) of one data matrix or of several.

    Parameters
    ----------
    X : array_like of shape (n, p), or a list, 3-D array or mapping of K such tables
        Samples by variables. Tables may differ in their number of rows. A mapping of columns is
        one table. A group may itself be a cohort: a list, 3-D array or mapping of scans, each of
        which is a subject. A flat list is K groups.
    standardize : bool
        Return correlations.
    center : bool
        Subtract each column's mean.
    robust : bool
        Resist skew, heavy tails, missing-value codes such as 999, and outlying rows. The estimate
        is then always centred, and its variances are those of the bulk of each column.
    hidden : int
        The number of latent factors. Each table is modelled as a sparse graph plus factors that
        act on many columns at once, and the covariance is returned without the factors.
    subjects : sequence of length n, one such for each table, or the name of a column, optional
        The subject of each row. With several rows a subject, the covariance is the one within
        subjects: each is centred, and from 20 rows also scaled. A subject's rows need not be
        adjacent, but a series must be in time order. No subject has more than three times the
        median subject's weight. For a cohort, give one label a scan: each scan is still centred and
        scaled, and those with one label, such as a person's runs, are one independent unit.
    missing : bool
        Treat NaN, NA and masked cells as missing at random, given the rest of their row. A column
        that is constant in a subject's scan is also missing there.

    Returns
    -------
    ndarray of shape (p, p) or (K, p, p)

    Examples
    --------
    >>> covariance([[1, 2], [3, 6]])
    array([[1., 2.],
           [2., 4.]])
    """
    data = _prepare_as_requested(X, _DataOptions(subjects, missing, robust, hidden, center))
    with _limit_blas_threads(data.p):
        return _as_public_covariances(
            _form_covariances(_lazy_source(data, standardize), standardize)
        )


def lazy_covariance(
    X: Any, *, standardize: bool = False, center: bool = True, robust: bool = False, hidden: int = 0
) -> LazyCovariance:
    """Stand in for `covariance(X)` when a p x p matrix would be too large.

    Estimators screen it tile by tile, form only the blocks that survive, and return sparse
    precisions.

    Parameters
    ----------
    X, standardize, center, robust, hidden
        As in `covariance`.

    Returns
    -------
    LazyCovariance

    Examples
    --------
    >>> X = np.random.default_rng(0).normal(size=(20, 10_000))
    >>> lazy_covariance(X, standardize=True)
    LazyCovariance(shape=(10000, 10000))
    """
    data = _prepare_as_requested(X, _DataOptions(robust=robust, hidden=hidden, center=center))
    lazy = _as_public_covariances(_lazy_source(data, standardize))
    if not all(sample.repeated for sample in data.samples):
        return lazy
    subjects = tuple(sample.subject for sample in data.samples)
    scans = tuple(np.unique(sample.scan, return_inverse=True)[1] for sample in data.samples)
    return replace(lazy, subjects=subjects, scans=scans)


def effective_n(
    X: Any, *, robust: bool = False, hidden: int = 0, subjects: Any = None, missing: bool = False
) -> Any:
    """The effective sample size of a data matrix, for selecting and testing edges.

    It is the number of rows, unless they are clearly autocorrelated; rows that are only sorted are
    not. A series follows Bartlett's formula, which assumes that it is stationary. Replicates, the
    variation between subjects, and the rank of the data can reduce it further.

    Parameters
    ----------
    X : as in `covariance`, or a LazyCovariance
    robust, hidden, subjects, missing
        As in `covariance`. Empty rows, and those that `robust` sets aside, do not count.

    Returns
    -------
    float, or ndarray with one for each table

    Examples
    --------
    >>> X = np.random.default_rng(0).normal(size=(400, 10))
    >>> effective_n(X)
    400.0
    >>> effective_n(X[1:] + X[:-1]) < 300  # a moving average
    True
    """
    data = _prepare_as_requested(X, _DataOptions(subjects, missing, robust, hidden))
    with _limit_blas_threads(data.p):
        data = _estimate_effective_n(data)
    for sample in data.samples:
        _warn_of_effective_n(sample)
    sizes = [float(sample.count.n) for sample in data.samples]
    return np.array(sizes) if data.tables.stacked else sizes[0]


# ==== 32. Refits on a sparse factor ===============================================================
#
# A refit minimises sum w (tr(S T) - log det T) under given zeros and colour classes (sets of equal
# entries). With strongly correlated variables T is nearly singular, and coordinate descent is slow.
# But T is sparse, and so is its Cholesky factor. Eliminating a variable j, with the pivot d and the
# multipliers l on its remaining neighbours I, subtracts d l l' from their block. A minimum degree
# ordering leaves a small dense core, which LAPACK inverts. Going back through the same steps,
#
#     W_Ij = -W_II l    and    W_jj = 1 / d - l' W_Ij
#
# give the inverse W on just the entries that are needed (Takahashi, Fagan and Chin, 1973). The
# gradient in a colour class's value is the sum of w (S - W) over its entries.
#
# Spread that sum over the entries as a matrix G for each graph. Then W + G is a dual point, and
# with rho^2 = tr(T G T G) < 1 the duality gap is at most the sum of w rho^2 / (2 (1 - rho)), as in
# `_logdet_lower_bound`. The same T G T is Newton's step for a complete graph, and preconditions
# L-BFGS. Where the classes are so few that their Hessian can be factorised, that is the
# preconditioner instead, and convergence does not depend on the condition number.

_MAX_ELIMINATED_DEGREE = 64  # a variable with more remaining neighbours is left to the core
_LBFGS_MEMORY = 30  # the correction pairs that L-BFGS stores here
_LBFGS_BLOCK = 10  # its iterations that the driver counts as one step


class _Elimination(NamedTuple):
    """Where a matrix's entries lie in one vector: each eliminated column, and then the core."""

    start: _Array  # of each column: its pivot, and then its neighbours
    updates: _Array  # column after column, the entries between its neighbours, a triangle by rows
    core: int  # the number of variables in the dense core
    places: _Array  # the positions of the graph's entries


class _RefitProblem(NamedTuple):
    """A refit as a function of the values of its colour classes."""

    edges: _Graph  # the colour classes, numbered from 0; and -1 for an absent entry
    S: _Array  # (K, entries)
    weights: _Array  # (K, entries): how much each entry counts in the trace
    elimination: _Elimination
    lists: "_AdjacencyLists"  # the entries of each row
    entry: _Array  # in each slot of those


def _minimum_degree(graph: _Graph) -> tuple[list[int], list[set[int]]]:
    """A minimum degree ordering of the variables outside the core; and their neighbours then."""
    near: list[set[int]] = [set() for _ in range(graph.p)]
    edges = _off_diagonal(graph)
    for i, j in zip(edges.rows.tolist(), edges.cols.tolist(), strict=True):
        near[i].add(j)
        near[j].add(i)

    queue = sorted((len(others), j) for j, others in enumerate(near))
    done: dict[int, set[int]] = {}
    while len(done) < graph.p - 1:
        degree, j = heapq.heappop(queue)
        neighbours = near[j]
        if j in done or degree != len(neighbours):
            continue  # it has been queued again since
        if degree > min(_MAX_ELIMINATED_DEGREE, (graph.p - len(done)) / 4):  # LAPACK is then faster
            break
        done[j] = neighbours
        for i in neighbours:
            adjacent = near[i]
            adjacent |= neighbours
            adjacent -= {i, j}
            heapq.heappush(queue, (len(adjacent), i))
    return list(done), list(done.values())


def _plan_elimination(graph: _Graph) -> _Elimination:
    p = graph.p
    order, neighbours = _minimum_degree(graph)
    eliminated = len(order)
    core = p - eliminated
    rank = np.argsort(np.append(order, np.setdiff1d(np.arange(p), order)).astype(np.int64))

    # From here on a variable is indexed by its rank, and an entry of a column by its flat index.
    counts = np.array([len(others) for others in neighbours], dtype=np.int64)
    lengths = counts + 1  # with the pivot
    start = np.append(0, np.cumsum(lengths))
    variables = [i for j, others in zip(order, neighbours, strict=True) for i in (j, *others)]
    keys = np.sort(np.arange(eliminated).repeat(lengths) * p + rank[variables])

    def place(a: _Array, b: _Array) -> _Array:
        in_core = start[-1] + _upper_flat_index(core, a - eliminated, b - eliminated)
        return np.where(
            np.minimum(a, b) < eliminated, keys.searchsorted(_upper_flat_index(p, a, b)), in_core
        )

    ends = np.cumsum(counts * lengths // 2)
    updates = np.empty(ends[-1] if eliminated else 0, dtype=np.uint32)
    for count in np.unique(counts):  # all columns of one length at once
        columns = np.flatnonzero(counts == count)
        others = keys[start[columns, None] + 1 + np.arange(count)] % p
        a, b = np.tril_indices(count)
        n_updates = len(a)
        slots = ends[columns, None] - n_updates + np.arange(n_updates)
        updates[slots] = place(others[:, a], others[:, b])
    return _Elimination(start, updates, core, place(rank[graph.rows], rank[graph.cols]))


@_kernel
def _eliminate(A: _Array, start: _Array, updates: _Array) -> float:
    """Turn each column into its pivot and multipliers. Returns the sum of the log pivots."""
    _disable_vectorisation()
    logdet = 0.0
    u = 0
    for j in range(len(start) - 1):
        first = _unsigned(start[j] + 1)
        pivot = A[start[j]]
        if not pivot > 0.0:
            return -np.inf
        logdet += math.log(pivot)
        for a in range(first, _unsigned(start[j + 1])):
            entry = A[a]
            A[a] = entry / pivot
            for b in range(first, a + _unsigned(1)):
                A[updates[_unsigned(u)]] -= entry * A[b]
                u += 1
    return logdet


@_kernel
def _takahashi_recursion(A: _Array, start: _Array, updates: _Array, product: _Array) -> None:
    """With the core inverted, turn each column into that of the inverse. `product` is scratch."""
    _disable_vectorisation()
    end = len(updates)
    for j in range(len(start) - 2, -1, -1):
        pivot = start[j]
        column = A[pivot + 1 : start[j + 1]]
        size = len(column)
        end -= size * (size + 1) // 2
        u = end
        for a, own in enumerate(column):  # W_II l, from one triangle
            total = 0.0
            for b in range(a):
                entry = A[updates[_unsigned(u + b)]]
                total += entry * column[b]
                product[b] += entry * own
            product[a] = total + A[updates[u + a]] * own
            u += a + 1

        variance = 1.0 / A[pivot]
        for a, own in enumerate(column):
            variance += own * product[a]
            column[a] = -product[a]
        A[pivot] = variance


def _sparse_inverse(plan: _Elimination, values: _Array) -> tuple[float, _Array]:
    """A matrix's log determinant, -inf unless it is definite; and its inverse on its entries."""
    core_start = plan.start[-1]
    A = np.zeros(core_start + plan.core**2)
    A[plan.places] = values
    logdet = _eliminate(A, plan.start, plan.updates)
    if logdet > -math.inf:
        core = A[core_start:].reshape(1, plan.core, -1)
        with _limit_blas_threads(plan.core):
            logdet += _cholesky_logdets(core, invert=True)[0]
    if logdet > -math.inf:
        _takahashi_recursion(A, plan.start, plan.updates, np.empty(_MAX_ELIMINATED_DEGREE))
    return logdet, A[plan.places]


@_kernel
def _sparse_congruence_product(
    start: _Array, other: _Array, entry: _Array, T: _Array, G: _Array, row: _Array, out: _Array
) -> None:
    """T G T on the common pattern of T and G, given by adjacency slot. `row` holds zeros."""
    for i in range(len(row)):
        first, end = start[i], start[i + 1]
        slots = range(first, end)
        for s in slots:  # row i of T G
            j = other[s]
            for t in range(start[j], start[j + 1]):
                row[other[t]] += T[s] * G[t]
        for s in slots:
            j = other[s]
            if j >= i:
                total = 0.0
                for t in range(start[j], start[j + 1]):
                    total += row[other[t]] * T[t]
                out[entry[s]] = total
        for j in other[first:end]:  # cheaper than clearing the whole row
            for t in range(start[j], start[j + 1]):
                row[other[t]] = 0.0


def _refit_problem(part: _Subproblem) -> _RefitProblem:
    classes = part.penalty.support
    numbers = np.unique(np.append(classes.values, 0), return_inverse=True)[1][:-1] - 1
    numbered_entries = classes._replace(values=np.arange(len(classes.rows))[None])
    nodes, others, entries = _both_triangles(numbered_entries)
    lists, slots = _adjacency_lists(classes.p, nodes, others)
    return _RefitProblem(
        edges=classes._replace(values=numbers.reshape(classes.values.shape)),
        S=_covariance_entries(part.S, classes.rows, classes.cols),
        weights=part.weights[:, None] * _entry_multiplicity(classes.rows, classes.cols),
        elimination=_plan_elimination(classes),
        lists=lists,
        entry=entries[0, slots.argsort()],
    )


def _class_values_to_entries(refit: _RefitProblem, x: _Array) -> _Array:
    """The (K, entries) values, from the (1, classes) ones."""
    return np.append(x, 0.0)[refit.edges.values]


def _sum_by_class(refit: _RefitProblem, values: _Array) -> _Array:
    return np.bincount(refit.edges.values.ravel() + 1, values.ravel())[None, 1:]


def _refit_objective(refit: _RefitProblem, w: _Array, x: _Array) -> tuple[float, _Array]:
    """The objective, which is inf unless all matrices are definite; and its gradient."""
    T = _class_values_to_entries(refit, x)
    W = np.empty(T.shape)
    value = float((refit.weights * refit.S * T).sum())
    for k, weight in enumerate(w.tolist()):
        logdet, W[k] = _sparse_inverse(refit.elimination, T[k])
        value -= weight * logdet
        if value == math.inf:
            return value, x
    return value, _sum_by_class(refit, refit.weights * (refit.S - W))


def _gradient_as_matrices(
    refit: _RefitProblem, T: _Array, gradient: _Array
) -> tuple[_Array, _Array, _Array]:
    """Each entry's share of the Fisher information of its colour class; and G and T G T."""
    _, rows, cols, _ = refit.edges
    information = refit.weights / _outer_at(rows, cols, T[:, rows == cols])
    shares = information * _class_values_to_entries(refit, 1 / _sum_by_class(refit, information))
    G = shares * _class_values_to_entries(refit, gradient) / refit.weights
    sandwich = np.empty(T.shape)
    for own, middle, out in zip(T, G, sandwich, strict=True):
        by_slot = own[refit.entry], middle[refit.entry]
        _sparse_congruence_product(
            *refit.lists, refit.entry, *by_slot, np.zeros(refit.edges.p), out
        )
    return shares, G, sandwich


def _complete_graph_step(refit: _RefitProblem, x: _Array, gradient: _Array) -> _Array:
    """The information-weighted mean of T G T over each colour class."""
    shares, _, sandwich = _gradient_as_matrices(refit, _class_values_to_entries(refit, x), gradient)
    return _sum_by_class(refit, shares * sandwich)


def _refit_start(part: _Subproblem, refit: _RefitProblem) -> _Array:
    """The best start among the initial graph, the empty graph and a mixture of the two."""
    _, rows, cols, _ = refit.edges

    def mean(values: _Array) -> _Array:
        return _sum_by_class(refit, refit.weights * values) / _sum_by_class(refit, refit.weights)

    near = mean(_values_at(cast(_Graph, part.init), rows, cols))
    diagonal = rows == cols
    empty = mean(diagonal) / mean(np.where(diagonal, refit.S, 1))
    starts = [share * near + (1 - share) * empty for share in (0.0, 1.0, 0.7)]
    return min(starts, key=lambda x: _refit_objective(refit, part.weights, x)[0])


@_kernel
def _add_hessian(
    W: _Array, rows: _Array, cols: _Array, colour_class: _Array, hessian: _Array
) -> None:
    """Add the Hessian of -log det, at W's inverse, to that of the colour classes."""
    _disable_vectorisation()
    for a, own in enumerate(colour_class):
        row, col = rows[a], cols[a]
        A, B, sums = W[row], W[col], hessian[own]
        weight = 1.0 if row == col else 2.0
        for b, other in enumerate(colour_class):
            i, j = rows[b], cols[b]
            sums[other] += weight * (A[i] * B[j] + (A[j] * B[i] if i != j else 0.0))


def _newton_step(refit: _RefitProblem, w: _Array, x: _Array) -> Callable | None:
    """The map from a gradient to Newton's step at x; None if the Hessian is large or singular."""
    if x.size > _MAX_HESSIAN_SIZE:
        return None
    _, rows, cols, numbers = refit.edges
    stack = _graph_to_matrices(
        refit.edges._replace(values=_class_values_to_entries(refit, x)), sparse=False
    )

    hessian = np.zeros((x.size, x.size))
    for T, classes, root in zip(stack, numbers, np.sqrt(w), strict=True):
        entries = np.array([rows, cols, classes]).compress(classes >= 0, axis=1)
        _add_hessian(root * _inverse(T), *entries.astype(np.uint32), hessian)
    factor, failed = lapack.dpotrf(hessian.T, overwrite_a=True)
    return None if failed else lambda gradient: lapack.dpotrs(factor, gradient.T)[0].T


class _LbfgsState(NamedTuple):
    """The iterate and the memory of L-BFGS."""

    x: _Array
    value: float
    gradient: _Array
    pairs: list  # as `_lbfgs_direction` takes them
    factor: float = 1.0


def _lbfgs_iteration(
    objective: Callable, at: _LbfgsState, precondition: Callable
) -> _LbfgsState | None:
    """One iteration of L-BFGS; None if no step descends."""
    ones = np.ones(at.x.size)
    direction = _lbfgs_direction(at.gradient, at.pairs, precondition, at.factor, ones)
    slope = _weighted_dot(at.gradient, direction, ones)
    reference = at.value + _ROUNDING_TOL * (abs(at.value) + at.x.size)
    for length in _STEP_LENGTHS:
        step = -length * direction
        x = at.x + step
        value, gradient = objective(x)
        if value <= reference - 0.1 * length * slope:
            break
    else:
        return None

    change = gradient - at.gradient
    product = _weighted_dot(step, change, ones)
    if not product > 0:
        return None
    pairs = [*at.pairs[1 - _LBFGS_MEMORY :], (step, change, product)]
    return _LbfgsState(x, value, gradient, pairs, at.factor)


def _lbfgs_block(refit: _RefitProblem, w: _Array, at: _LbfgsState) -> tuple[_LbfgsState, bool]:
    """A few iterations with one kind of preconditioner; and whether they stalled."""
    objective = partial(_refit_objective, refit, w)
    newton = _newton_step(refit, w, at.x)
    if newton:
        at = at._replace(pairs=[], factor=1.0)

    for iteration in range(_LBFGS_BLOCK // 2 if newton else _LBFGS_BLOCK):
        _check_cancelled()
        precondition = newton or partial(_complete_graph_step, refit, at.x)
        moved = _lbfgs_iteration(objective, at, precondition)
        if moved is None:
            return at, True
        at = moved
        if not newton and iteration % 3 == 0:  # T G T is too long for all but a complete graph
            _, change, product = at.pairs[-1]
            at = at._replace(factor=product / (change * precondition(change)).sum())
    return at, False


def _certify_sparse(
    refit: _RefitProblem, w: _Array, at: _LbfgsState, squares: _Array, _: bool
) -> _Solution:
    """The certificate, from each graph's w rho^2. Every iterate is definite, even a last one."""
    rho = np.sqrt(squares / w)
    gap = float((squares / (2 * (1 - rho))).sum()) if rho.max() < 1 else math.inf
    theta = refit.edges._replace(values=_class_values_to_entries(refit, at.x))
    return _Solution(_drop_zero_entries(theta), at.value, at.value - gap)


def _sparse_refit_steps(part: _Subproblem, goal: _Checkpoint) -> _SolverSteps:
    """L-BFGS on the colour classes, until no step descends or T is numerically singular."""
    refit = _refit_problem(part)
    x = _refit_start(part, refit)
    at = _LbfgsState(x, *_refit_objective(refit, part.weights, x), [])
    stuck = False
    while not stuck:
        at, stuck = _lbfgs_block(refit, part.weights, at)
        T = _class_values_to_entries(refit, at.x)
        if np.abs(T * refit.S).max() * _SINGULAR_TOL > 1:
            return

        _, G, sandwich = _gradient_as_matrices(refit, T, at.gradient)
        squares = (refit.weights * G * sandwich).sum(axis=1).clip(min=0)
        residual = 0.0 if stuck else squares.sum() / 2
        yield 1, residual, partial(_certify_sparse, refit, part.weights, at, squares)


# ==== 33. The constraint of a refit, and its solvers ==============================================
#
# An RCON model (Hojsgaard and Lauritzen, 2008) restricts the precision to a linear subspace: absent
# entries are zero, and those of one colour class are equal. Here that constraint is a `_Penalty`,
# the subspace's indicator function plus an optional l1 term. Its prox is a weighted mean over each
# class, soft-thresholded, so the usual solvers apply. The method of section 32 joins them, and goes
# first where it is estimated to be cheaper.

_REFIT_PATIENCE = 10  # the usual solvers' patience, since an ill-conditioned refit stalls them all
_NEWTON_ENTRIES = 7  # per variable; with more, factorising the Hessian costs more than dense steps
_MIN_AFFORDABLE_STEPS = 10  # fewer seldom reach a certificate


class _RconSpec(NamedTuple):
    """The constraint of a refit: zero where `classes` is, and equal where it is equal."""

    classes: _ColouredGraph
    blocks: _Array
    crosses_columns: bool  # whether a class joins different entries, not just one across graphs
    hub: float  # a degree that may come near the rank of S
    lam1: _Array  # the l1 penalty that its edges keep, if any: one number or a matrix


def _rcon_prox(
    colour_class: _Array, free: _Array, lam1: _Array | None, g: _Array, h: _Array
) -> _Array:
    """Each class's summed linear term, soft-thresholded by `lam1`, over its summed Hessian `h`."""
    linear_term = np.bincount(colour_class, g.take(free))[colour_class]
    if lam1 is not None:
        linear_term -= linear_term.clip(-lam1, lam1)
    x = np.zeros(g.shape)
    x.put(free, linear_term / np.bincount(colour_class, h.take(free))[colour_class])
    return x


def _rcon_value(project: Callable, weights: _Array, x: _Array) -> float:
    if (np.abs(project(x, np.ones(x.shape)) - x) > 1e-12 * np.abs(x)).any():
        return math.inf
    return _weighted_dot(x, np.sign(x), weights)


def _restrict_rcon(spec: _RconSpec, rows: _Array, cols: _Array) -> _EntrywisePenalty:
    classes = _values_at(spec.classes, rows, cols)
    free = np.flatnonzero(classes)
    colour_class = np.unique(classes.take(free), return_inverse=True)[1]
    lam1 = np.where(rows == cols, 0.0, _penalty_at(spec.lam1, rows, cols))
    project = partial(_rcon_prox, colour_class, free, None)
    value = partial(_rcon_value, project, 2 * lam1)
    if not lam1.any():
        return _EntrywisePenalty(value, project)
    totals = np.bincount(colour_class, lam1[free % len(rows)])[colour_class]
    return _EntrywisePenalty(value, partial(_rcon_prox, colour_class, free, totals))


def _narrow_rcon(spec: _RconSpec, variables: _Array) -> _Penalty:
    classes = _subgraph(spec.classes, variables)
    eliminated = _minimum_degree(classes)[0] if classes.p > _SPARSE_REFIT_SIZE else []
    narrowed = spec._replace(classes=classes, lam1=_penalty_submatrix(spec.lam1, variables))
    return _rcon_penalty(narrowed)._replace(core=classes.p - len(eliminated))


def _is_plain_support(spec: _RconSpec) -> bool:
    """Whether a refit is just a small glasso, whose penalties are zero or infinite."""
    simple = len(spec.classes.values) == 1 and not spec.crosses_columns and not spec.lam1.any()
    return simple and spec.classes.p <= _SPARSE_REFIT_SIZE


def _rcon_columns(spec: _RconSpec) -> _ColumnwisePenalty:
    """Each entry's representative is the first graph with the same class there; -1 if absent."""
    classes = spec.classes
    graphs = len(classes.values)
    if _is_plain_support(spec):
        return _ColumnwisePenalty(
            np.where(_graph_to_matrices(classes, sparse=False, stacked=False), 0.0, np.inf)
        )
    if graphs == 1:
        return _ColumnwisePenalty(spec.lam1)
    diagonal = _positive_diagonal(classes, "fit").T[::-1]
    numbers = np.ascontiguousarray(np.vstack([_compressed_rows(classes)[2], diagonal]))
    first_graph = np.empty(numbers.max() + 1, dtype=np.int64)
    for k in reversed(range(graphs)):
        first_graph[numbers[:, k]] = k
    first_graph[0] = -1

    representatives = first_graph[numbers]
    tied_diagonal = (representatives[-classes.p :] != np.arange(graphs)).any()
    tie = _Coupling(
        _EQUALITY, np.zeros((1, classes.p)), np.ones(1) * tied_diagonal, representatives, _NO_INDEX
    )
    return _ColumnwisePenalty(spec.lam1, tie=tie)


def _rcon_penalty(spec: _RconSpec) -> _Penalty:
    return _Penalty(
        restrict=partial(_restrict_rcon, spec),
        narrow=partial(_narrow_rcon, spec),
        screen=partial(_rcon_blocks, spec),
        rank=_degrees(spec.classes).clip(min=spec.hub),  # hubs last, for `_start_covariance`
        columns=None if spec.crosses_columns else partial(_rcon_columns, spec),
        support=spec.classes,
        unpenalised=not spec.lam1.any(),
        suits_path=_is_plain_support(spec),
    )


def _rcon_blocks(spec: _RconSpec, tile: Callable, weights: _Array) -> tuple[_Array, _Array]:
    return spec.blocks, spec.blocks


def _sparse_cost(part: _Subproblem) -> tuple[float, float]:
    core = part.penalty.core
    two_steps = float((_degrees(part.penalty.support) ** 2).sum())
    memory = 8 * core**2 + 8 * _MAX_ELIMINATED_DEGREE**2 * (part.S.p - core)
    return memory, _LBFGS_BLOCK * len(part.weights) * (core**3 / 8 + 10 * two_steps)


def _refit_solver_order(part: _Subproblem, name: str) -> list[_Solver]:
    """The usual solvers, briefly; and the sparse method, after the first of them or before it."""
    usual = _solver_order(part, name)
    if not part.penalty.unpenalised:
        return usual
    first, *rest = (solver._replace(patience=_REFIT_PATIENCE) for solver in usual)
    sparse = _Solver(_sparse_refit_steps, _sparse_cost, 50)

    # Coordinate descent, if it converges, needs about as many steps as L-BFGS needs blocks of
    # iterations, so it goes first unless those are nearly as cheap. At large p it often stalls.
    steps = _LBFGS_BLOCK if part.S.p > _LARGE_BLOCK_SIZE else 2
    if part.S.p > _SPARSE_REFIT_SIZE:
        suits = sparse.cost(part)[1] < steps * first.cost(part)[1]
    else:  # coordinate descent cannot tie different columns; few classes make Newton's steps cheap
        entries = len(part.penalty.support.rows)
        suits = not part.penalty.columns and entries <= _NEWTON_ENTRIES * part.S.p
    if suits:
        return [sparse, first, *rest]
    return [first, sparse, *rest]


def _budgeted_solvers(
    order: Callable, effort: float, part: _Subproblem, name: str
) -> list[_Solver]:
    """Solvers that share `effort` multiplications. One is skipped if that allows too few steps."""
    solvers = order(part, name)
    refusal = _TooLarge(f"the largest block, of {part.S.p} variables, would take too long")

    def steps(solver: _Solver, part: _Subproblem, goal: _Checkpoint) -> _SolverSteps:
        nonlocal effort
        work = solver.cost(part)[1]
        if effort >= _MIN_AFFORDABLE_STEPS * work:
            for step in solver.steps(part, goal):
                effort -= step[0] * work
                yield step
                if effort < 0:
                    raise refusal
        elif solver is solvers[0]:
            raise refusal

    return [solver._replace(steps=partial(steps, solver)) for solver in solvers]


def _with_work_limit(options: _Options, effort: float) -> _Options:
    """Options under which a subproblem raises `_TooLarge` beyond `effort` multiplications."""
    order = partial(_budgeted_solvers, options.order or _solver_order, effort)
    return options._replace(order=order, thorough=False)


# ==== 34. Refits and scores =======================================================================
#
# A refit is the maximum likelihood estimate under a fit's zeros and equalities: covariance
# selection (Dempster, 1972), or with equalities an RCON model. The colour classes are stored as the
# graph with a label in place of each value: 0 for an absent entry, and one label for equal entries.
#
# The support score is the refit's deviance plus a complexity penalty. With v = max(log(n) / 2, 2),
# each free parameter costs v, and each edge in each graph v - 2 more: between AIC and BIC. The rest
# is twice the description length of the graph. That names m edge groups among M pairs, at about
# log(M / m) each, so the threshold falls as more are selected, as it does under false discovery
# rate control. Then it says which k of the K graphs have each pair, at log C(K, k).
#
# That penalty assumes that a null edge reduces the deviance by 1 on average. But d null regressors
# reduce it by
#
#     n (digamma((n - 1) / 2) - digamma((n - 1 - d) / 2)),
#
# the mean of -n log(1 - R^2), which is d only while d is far below n, and grows without limit as it
# nears n. So in small samples the edges' penalty is scaled up by their mean null reduction.

_REFIT_OPTIONS = _Options(tol=1e-9, order=_refit_solver_order)


def _align_covariances(S: Any, fit: _SparseFit) -> _Covariances:
    """Validated covariances, in the order of a fit's groups and variables."""
    S = _check_covariances(S)
    groups = _alignment_index(S.titles, fit.titles, "S")
    if isinstance(groups, list):
        data = tuple(S.data[k] for k in groups) if S.lazy else S.data[groups]
        S = S._replace(data=data, titles=fit.titles)
    order = _alignment_index(S.names, fit.names, "S")
    if isinstance(order, list):
        S = _subset_covariances(S, np.array(order))._replace(names=fit.names, titles=S.titles)

    graphs = len(fit.precision.values)
    p = fit.precision.p
    given_graphs = len(S.data)
    fault = f"S has {given_graphs} graph(s) of {S.p} variables, fit {graphs} of {p}"
    _require((given_graphs, S.p) == (graphs, p), f"{fault}; pass the same shape")
    return S


def _aligned_study(S: Any, fit: _SparseFit, n: ArrayLike) -> _Study:
    """The result of `_align_covariances`, with each graph's n."""
    given = _check_covariances(S)
    S = _align_covariances(given, fit)
    sizes = _sample_sizes(n, len(S.data), S.titles or fit.titles)
    if given.titles != S.titles and np.ptp(sizes):
        fault = f"n could follow the groups of S, {given.titles}, or those of the fit, {S.titles}"
        _require(_vector_labels(n), f"{fault}; pass a mapping from group to n")
    return _Study(S, sizes)


def _connected_labels(count: int, pairs: _Array) -> _Array:
    """Label `count` items so that each of the (2, m) pairs shares a label."""
    label = np.arange(count, dtype=np.int64)
    _union_find(label, *np.ascontiguousarray(pairs, dtype=np.int64))
    return label


def _colour_classes(fit: _SparseFit) -> _ColouredGraph:
    graph = fit.precision
    nonzero = np.flatnonzero(graph.values)
    keys = _entry_keys(*graph)
    slots = np.searchsorted(keys, fit.ties).clip(max=len(keys) - 1)
    both_nonzero = (keys[slots] == fit.ties).all(axis=1)

    classes = np.zeros(graph.values.shape, dtype=np.int64)
    classes.put(nonzero, 1 + _connected_labels(len(nonzero), slots[both_nonzero].T))
    return graph._replace(values=classes)


def _class_count(classes: _ColouredGraph) -> int:
    return len(np.unique(classes.values[classes.values != 0]))


def _tied_entries(classes: _ColouredGraph) -> _Array:
    """The (2, ties) flat positions in `values` of consecutive entries of each colour class."""
    entries = np.flatnonzero(classes.values)
    entries = entries[classes.values.take(entries).argsort(kind="stable")]
    same = np.diff(classes.values.take(entries)) == 0
    return np.array([entries[:-1][same], entries[1:][same]])


def _edge_groups(classes: _ColouredGraph) -> _Array:
    """A label for each entry, shared by those that are in one colour class in any graph."""
    entries = len(classes.rows)
    return _connected_labels(entries, _tied_entries(classes) % max(entries, 1))


def _refit(
    S: _Covariances,
    classes: _ColouredGraph,
    near: _SparseFit,
    options: _Options,
    n: float = 0,
    lam: Any = 0.0,
) -> _SparseFit:
    """The RCON estimate, from the start and graph weights of `near`; penalised, with `lam`."""
    p, rows, cols, _ = classes
    k, tied = np.divmod(_tied_entries(classes), len(rows))
    tied_rows = rows[tied]
    # A colour class may not straddle two blocks.
    blocks = _connected_labels(p, np.hstack([[rows, cols], tied_rows]))
    first, second = tied
    crosses_columns = bool((first != second).any())
    pattern = _RconSpec(classes, blocks, crosses_columns, n / 2, np.array(lam))
    model = _Model(S, partial(_rcon_penalty, pattern), near.weights)
    try:
        found = next(_fit_path(model, [()], options, near))
    except _NoSolution:
        fault = f"S is singular on this graph, which has df={_class_count(classes)}"
        cure = "use more samples, a larger penalty, or refit=False"
        raise _NoSolution(f"the refit does not exist: {fault}; {cure}") from None

    ties = ((k * p + tied_rows) * p + cols[tied]).T
    if pattern.lam1.any():  # the penalty may have shrunk some classes to zero
        ties = ties[np.isin(ties[:, 0], _entry_keys(*found.precision))]
    inherited = {
        "lams": near.lams,
        "pairs": near.pairs,
        "scales": near.scales,
        "levels": near.levels,
    }
    return found._replace(ties=ties, df=found.df - len(ties), **inherited)


def _refit_within_budget(
    effort: float,
    S: _Covariances,
    classes: _ColouredGraph,
    near: _SparseFit,
    options: _Options,
    *more: Any,
) -> _SparseFit | None:
    """`_refit`, if it converges within `effort` multiplications."""
    with contextlib.suppress(_NoSolution, _TooLarge):
        fit = _refit(S, classes, near, _with_work_limit(options, effort), *more)
        if fit.converged:
            return fit
    return None


def refit(
    S: Any,
    fit: Fit,
    *,
    tol: float = 1e-9,
    max_iter: int | None = None,
    executor: Executor | None = None,
) -> Any:
    """The maximum likelihood precision under a fit's zeros and equalities (the RCON estimate).

    Parameters
    ----------
    S : array_like or LazyCovariance
    fit : Fit
        It also supplies the graphs' weights.
    tol, max_iter, executor
        As in `glasso`.

    Returns
    -------
    ndarray, csr_array or list of csr_array
        Sparse if `S` is lazy.

    Raises
    ------
    ValueError
        If the graph has too many edges for the estimate to exist.

    Examples
    --------
    >>> S = [[1, 0.6, 0.3], [0.6, 1, 0.5], [0.3, 0.5, 1]]
    >>> T = refit(S, glasso(S, 0.2))
    >>> np.linalg.inv(T)[0].round(2)  # on the graph's edges, it matches S
    array([1. , 0.6, 0.3])
    """
    estimate = _as_sparse_fit(fit)
    S = _align_covariances(S, estimate)
    options = _REFIT_OPTIONS._replace(tol=tol, max_iter=max_iter, executor=executor)
    with _limit_blas_threads(S.p):
        unshrunk = _refit(S, _colour_classes(estimate), estimate, options)
    return _as_public_fit(_warn_if_unconverged(unshrunk), S).precision


def _gaussian_losses(S: _Covariances, fit: _SparseFit) -> _Array:
    """tr(S T) - log det T for each graph, with T on the scale of the data."""
    graph = fit.summed or fit.precision
    products = _covariance_entries(S, graph.rows, graph.cols) * graph.values
    traces = (products * _entry_multiplicity(graph.rows, graph.cols)).sum(axis=1)
    return traces - _graph_logdets(graph)


def log_likelihood(S: Any, fit: Fit) -> Any:
    """The mean Gaussian log likelihood, under a fit, of a sample whose covariance is `S`.

    Parameters
    ----------
    S : array_like or LazyCovariance
    fit : Fit
        A mixed-scale fit is scored by its `summed`.

    Returns
    -------
    float, or ndarray with one for each graph, in the fit's order

    Examples
    --------
    >>> S = [[1, 0.6, 0.3], [0.6, 1, 0.5], [0.3, 0.5, 1]]
    >>> round(log_likelihood(S, glasso(S, 0.2)), 2)
    -3.96
    """
    estimate = _as_sparse_fit(fit)
    S = _align_covariances(S, estimate)
    with _limit_blas_threads(S.p):
        values = -(_gaussian_losses(S, estimate) + S.p * math.log(2 * math.pi)) / 2
    return values if S.stacked else float(values[0])


def _parameter_penalty(n: _Array) -> float:
    return max(math.log(n.mean()) / 2, 2)


def _edge_set_penalty(found: int, p: int) -> float:
    """Twice the description length of `found` pairs of p variables. The 4 bounds each one below."""
    return 2 * found * math.log(4 + math.comb(p, 2) / max(found, 1))


def _log_factorials(most: int) -> _Array:
    """2 log(k!) for k from 0."""
    return np.append(0.0, 2 * np.log(np.arange(1, most + 1)).cumsum())


def _membership_penalty(having: _Array, places: Any) -> _Array:
    """2 log C(places, having): twice the description length of which graphs have an edge."""
    logs = _log_factorials(int(np.max(places)))
    return logs[places] - logs[having] - logs[places - having]


def _null_deviance_gain(S: _Covariances, n: _Array, edges: _Graph, refit: bool = True) -> float:
    """The mean reduction in deviance per free edge parameter, if all these edges were null."""
    from scipy.special import digamma

    k, entry = np.nonzero(edges.values)
    if not len(k):
        return 1.0
    _, colour_class, sizes = np.unique(
        edges.values[k, entry], return_inverse=True, return_counts=True
    )
    regressed = k * edges.p + _orient_edges(S, edges)[0][entry]
    # The entries of a colour class share one degree of freedom.
    d = np.bincount(regressed, 1 / sizes[colour_class], len(n) * edges.p)
    has_regressors = d > 0
    rows = n.repeat(edges.p)[has_regressors]
    d = d[has_regressors]
    total_df = rows - 1
    if refit and (d >= total_df).any():
        return math.inf
    residual_df = (total_df - d).clip(min=1e-3)  # with none, only a penalised fit exists
    gains = rows * (digamma(total_df / 2) - digamma(residual_df / 2))
    return float(gains.sum() / d.sum())


def _support_penalty(S: _Covariances, n: _Array, classes: _ColouredGraph, refit: bool) -> float:
    edges = _off_diagonal(classes)
    per_parameter = _parameter_penalty(n)
    edge_df = _class_count(edges)
    graphs_per_edge = np.count_nonzero(edges.values, axis=0)
    complexity = per_parameter * edge_df + (per_parameter - 2) * graphs_per_edge.sum()
    complexity += _edge_set_penalty(len(np.unique(_edge_groups(edges))), edges.p)
    complexity += _membership_penalty(graphs_per_edge, len(n)).sum()
    complexity *= max(_null_deviance_gain(S, n, edges, refit) / _NULL_GAIN_ALLOWANCE, 1)
    return float(complexity + per_parameter * (_class_count(classes) - edge_df))


def _ebic_penalty_per_df(gamma: float, n: _Array, p: int) -> float:
    return math.log(n.mean()) + 4 * _check_number(gamma, "gamma") * math.log(p)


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
        Take T from `refit`, and not from the penalised fit. One that does not converge scores inf.

    Returns
    -------
    float

    Examples
    --------
    >>> S = [[1, 0.6, 0.3], [0.6, 1, 0.5], [0.3, 0.5, 1]]
    >>> round(ebic(S, glasso(S, 0.2), 100), 1)
    260.6
    """
    scored = _as_sparse_fit(fit)
    S, sizes, *_ = _aligned_study(S, scored, n)
    complexity = _ebic_penalty_per_df(gamma, sizes, S.p) * fit.df
    with _limit_blas_threads(S.p):
        if _check_bool(refit, "refit"):
            scored = _warn_if_unconverged(
                _refit(S, _colour_classes(scored), scored, _REFIT_OPTIONS)
            )
            if not scored.converged:
                return math.inf
        return float(sizes.dot(_gaussian_losses(S, scored))) + complexity


# ==== 35. Stepwise selection ======================================================================
#
# The problem: minimise the support criterion, deviance + complexity penalty, over graphs. Where
# variables are strongly correlated, false edges enter the l1 path before true ones, so no penalty
# gives the true graph. The method is forward-backward stepwise selection, from a fit's graph or the
# empty one. Changes in deviance are approximated by the squared z statistics of nodewise
# regressions, as in neighbourhood selection (Meinshausen and Buhlmann, 2006). It works on:
#
#     edge           a pair of variables in one of the K graphs
#     colour class   edges constrained to one value (RCON; Hojsgaard and Lauritzen, 2008), which
#                    are added or dropped together
#     edge group     a pair of variables in all K graphs, with any pairs that share a class with it
#
# An edge has a z statistic in the regression of each endpoint, with a weight w that grows with that
# regression's precision. They are combined as sum(w z) / sd(sum(w z)), so a hub, whose regression
# is imprecise, counts for less.
#
# A colour class combines its edges likewise. Its net gain is z^2 less the complexity penalty of its
# value and its edges. An edge group's net gain is the sum over its selected classes, less the
# penalties for which pair it is and which of its edges are present. Its best move maximises that
# over subsets.
#
# The penalty for the pair is about 2 log(1 / density). Under a tree, or regions at several scales,
# that is the edge density of the pair's block, leaving the pair out, and shrunk towards that of the
# level above. So the penalty is lower in dense blocks, and about constant if the tree is wrong.
#
# The z statistics of two edges at one variable depend on each other's presence. So each round makes
# only the best move at each variable, and then repeats the regressions of the affected variables.

_END_CORRELATION = 0.85  # between the z statistics of an edge's endpoints, which use the same rows
_MAX_ADDITIONS = 2  # after this many additions an edge group may only shrink, which prevents cycles
_PRIOR_EDGES = 1  # the weight, in edges, of the parent level's density in a block's estimate
_PENALTY_TO_ENTER = 2  # the AIC penalty of one more parameter
_CANDIDATES_PER_VARIABLE = 4  # absent pairs that screening proposes at each variable
_MIN_CANDIDATE_GAIN = 4  # their least estimated fall in deviance: under half of any edge's penalty
_BAND_ROWS = 128  # variables screened at a time, so that their rows stay in the cache
# An edge's complexity penalty is set at the overall n, and is too low for a pair with a much larger
# effective n. The ratio is damped by this power, which gave the best F1 on unevenly smooth columns.
_PAIR_N_EXPONENT = 0.6
_MAX_FORWARD_PASSES = 10
_FORWARD_TOL = 0.03  # stop once a forward pass adds at most this fraction of the edges


class _Candidates(NamedTuple):
    """The edges under consideration: those present, and those that may be added."""

    edges: _Graph  # its values are class labels
    graph: _Array  # for each edge, the index of its graph
    entry: _Array  # for each edge, the index of its pair in `edges`
    edge_group: _Array  # for each edge
    places: _Array  # for each edge group, its number of edges if it were in all graphs
    lists: _AdjacencyLists
    slots: _Array  # (2, entries): each pair's positions in `lists`
    n: _Array  # (K, slots): effective sample sizes
    blocks: list[tuple[_Array, _Array]]  # for each level: each group's block, and its pair count


class _ClassPartition(NamedTuple):
    """A partition of the candidates into colour classes, numbered consecutively by edge group."""

    colour_class: _Array  # of each edge
    sizes: _Array  # of each class
    start: _Array  # each edge group's first class
    order: _Array  # each edge group's classes by decreasing gain, as of the last round


class _BestMoves(NamedTuple):
    """Each edge group's net gain under one partition: at present, and after its best move."""

    now: _Array
    best: _Array
    wanted: _Array  # for each edge, whether it is present after that move


def _graph_residual_operator(study: _Study, k: int, edges: _Graph) -> Any:
    """`_residual_operator` of graph k, for its neighbourhoods in `edges`."""
    nodes, others, _ = _both_triangles(_filter_entries(edges, edges.values[k] != 0))
    return _residual_operator(_one_graph(study.S, k), study.n[k], nodes, others)[0]


def _edge_effective_n(study: _Study, k: int, rows: _Array, cols: _Array, present: _Graph) -> _Array:
    """Each pair's effective sample size in graph k. For pooled samples, the variances add."""
    n = study.n[k]
    if not study.counts:
        return np.full(len(rows), n)
    counts = study.counts[k]
    B = None
    if any(count.shares.ndim for count in counts):
        B = _graph_residual_operator(study, k, present)
    variance: Any = 0.0
    for count in counts:
        rho = _Covariances((count.rho,), True, study.S.p, False)
        own = _pair_effective_n(count, _covariance_entries(rho, rows, cols)[0], rows, cols)
        own = np.minimum(own, count.n * (own / count.n) ** _PAIR_N_EXPONENT)
        own *= _penalty_at(_observed_information(count, B), rows, cols)
        variance += (count.n / n) ** 2 / (own + 1e-300)
    return 1 / variance


def _hierarchy_blocks(code: _Array, scale: Any, ends: _Array) -> tuple[_Array, _Array]:
    """Label the blocks between groups that (2, m) pairs lie in, and count the pairs they allow."""
    sizes = np.zeros((code.max() + 1, np.max(scale) + 1))
    np.add.at(sizes, (code, scale), 1)
    a, b = code[ends]
    first_sizes = sizes[a]
    members = first_sizes.sum(axis=1)
    pairs = np.where(a == b, members * (members - 1) / 2, (first_sizes * sizes[b]).sum(axis=1))
    return np.unique(_upper_flat_index(len(sizes), a, b), return_inverse=True)[1], pairs


def _make_candidates(study: _Study, edges: _Graph, present: _Array) -> _Candidates:
    graph, entry = np.nonzero(edges.values)
    _, first, edge_groups, sizes = np.unique(_edge_groups(edges), True, True, True)
    ends = np.array([edges.rows, edges.cols])[:, first]
    scale = 0 if study.scale is None else study.scale
    blocks = [_hierarchy_blocks(code, scale, ends) for code in study.levels]

    nodes, others, _ = _both_triangles(edges)
    lists, slots = _adjacency_lists(edges.p, nodes, others)
    n_graphs = len(study.n)
    n = np.empty((n_graphs, len(slots)))
    for k, row in enumerate(n):
        row[slots] = _edge_effective_n(study, k, nodes, others, edges._replace(values=present))
    places = n_graphs * sizes
    slots = slots.reshape(2, -1)
    return _Candidates(edges, graph, entry, edge_groups[entry], places, lists, slots, n, blocks)


def _class_partition(candidates: _Candidates, classes: _Array) -> _ClassPartition:
    """The partition in which a group's edges with equal `classes` share a value."""
    keys = candidates.edge_group * (classes.max() + 1) + classes
    _, first, colour_class, sizes = np.unique(keys, True, True, True)
    start = np.searchsorted(candidates.edge_group[first], np.arange(len(candidates.places) + 1))
    return _ClassPartition(colour_class, sizes, start, np.arange(len(sizes)))


def _update_regressions(
    study: _Study, candidates: _Candidates, present: _Array, stale: _Array, out: _Regressions
) -> None:
    """Regress the variables marked in the (K, p) `stale` on their present neighbours."""
    linked = np.zeros(out.z.shape, dtype=bool)
    linked[candidates.graph[present], candidates.slots[:, candidates.entry[present]]] = True
    for k in np.flatnonzero(stale.any(axis=1)).tolist():
        todo = np.flatnonzero(stale[k])
        own = _Regressions(out.variance[k], out.slope[k], out.z[k], out.w[k])
        _run_regressions(study.S, k, candidates.lists, linked[k], candidates.n[k], todo, own)


def _edge_statistics(candidates: _Candidates, regressions: _Regressions) -> tuple[_Array, _Array]:
    """Each edge's z statistic and weight, combined from the regressions of its endpoints."""
    ends = candidates.slots[:, candidates.entry] + candidates.graph * len(candidates.lists.other)
    z0, z1 = regressions.z.take(ends)
    w0, w1 = regressions.w.take(ends)
    information = w0**2 + w1**2
    deviation = np.sqrt(information + 2 * _END_CORRELATION * w0 * w1) + 1e-150
    return (w0 * z0 + w1 * z1) / deviation, information / deviation


def _class_z_scores(colour_class: _Array, z: _Array, w: _Array) -> _Array:
    """The z statistic of each colour class's common value."""
    return np.bincount(colour_class, w * z) / np.sqrt(np.bincount(colour_class, w * w) + 1e-300)


def _deviance_of_ties(study: _Study, classes: _ColouredGraph) -> float:
    """The approximate deviance of the equality constraints: edges' z^2 less classes' z^2."""
    if not _tied_entries(classes).size:
        return 0.0
    edges = _off_diagonal(classes)
    candidates = _make_candidates(study, edges, edges.values)
    regressions = _allocate_regressions(candidates.lists, len(study.n))
    everything = np.ones(regressions.variance.shape, dtype=bool)
    present = np.ones_like(candidates.entry, dtype=bool)
    _update_regressions(study, candidates, present, everything, regressions)
    z, w = _edge_statistics(candidates, regressions)

    # A diagonal entry is one over its residual variance, whose logarithm has variance 2 / n.
    known = regressions.variance > 0
    w_diagonal = np.sqrt(study.n / 2)[np.nonzero(known)[0]]
    z = np.append(z, w_diagonal * np.log(regressions.variance[known]))
    w = np.append(w, w_diagonal)
    diagonal = classes.values[:, classes.rows == classes.cols][known]
    colour_class = np.append(candidates.edges.values[candidates.graph, candidates.entry], diagonal)
    return float((z * z).sum() - (_class_z_scores(colour_class, z, w) ** 2).sum())


def _net_gains(study: _Study, partition: _ClassPartition, z: _Array, w: _Array) -> _Array:
    """Each colour class's reduction in deviance, less its complexity penalty."""
    value = _parameter_penalty(study.n)
    return (
        _class_z_scores(partition.colour_class, z, w) ** 2 - value - (value - 2) * partition.sizes
    )


def _entry_penalties(partition: _ClassPartition, present: _Array) -> _Array:
    """The extra penalty of each absent class, where edge groups may enter tied or split."""
    # Trying both parametrisations is a multiple comparison.
    # A tied value also has a larger n, and so a larger BIC penalty.
    absent = np.bincount(partition.colour_class, present) == 0
    return np.where(absent, _PENALTY_TO_ENTER + np.log(partition.sizes), 0.0)


@_kernel
def _best_class_subsets(
    partition: _ClassPartition,
    gains: _Array,
    places: _Array,
    logs: _Array,
    best: _Array,
    wanted: _Array,
) -> None:
    """For each edge group, mark the nonempty subset of classes with the largest net gain.

    `best` receives that gain, before `_marginal_edge_penalties`. `logs` holds 2 log(k!).
    """
    _disable_vectorisation()
    order = partition.order
    for d in range(len(best)):
        first = partition.start[d]
        stop = partition.start[d + 1]
        for a in range(first + 1, stop):  # an insertion sort, as few change from round to round
            colour_class = order[a]
            while a > first and gains[order[a - 1]] < gains[colour_class]:
                order[a] = order[a - 1]
                a -= 1
            order[a] = colour_class

        best[d] = -np.inf
        total = 0.0
        size = 0
        end = first
        max_edges = places[d]
        for a in range(first, stop):
            colour_class = order[a]
            total += gains[colour_class]
            size += partition.sizes[colour_class]
            gain = total - (logs[max_edges] - logs[size] - logs[max_edges - size])
            if gain > best[d]:
                best[d] = gain
                end = a + 1
        for a in range(first, stop):
            wanted[order[a]] = a < end


def _marginal_edge_penalties(candidates: _Candidates, made: _Array) -> Any:
    """The marginal complexity penalty of each edge group, given that those in `made` are in."""
    p = candidates.edges.p
    found = max(int(np.count_nonzero(made)), 1)
    overall = density = found / math.comb(p, 2)
    for block, pairs in candidates.blocks:
        others = np.bincount(block, made)[block] - made
        density = (others + _PRIOR_EDGES) / (pairs - 1 + _PRIOR_EDGES / density)
    reduction = 2 * np.log((4 + 1 / overall) / (4 + 1 / density))
    return _edge_set_penalty(found, p) - _edge_set_penalty(found - 1, p) - reduction


def _moves_under_partition(
    candidates: _Candidates,
    partition: _ClassPartition,
    gains: _Array,
    present: _Array,
    at_limit: _Array,
) -> _BestMoves:
    """Each edge group's best move. Those marked in `at_limit` may only lose edges."""
    count = len(candidates.places)
    present_groups = candidates.edge_group[present]
    members = np.bincount(present_groups, minlength=count)
    selected = members > 0
    pair_penalty = _marginal_edge_penalties(candidates, selected)
    largest_group = candidates.places.max()
    logs = _log_factorials(int(largest_group))

    shares = (gains / partition.sizes)[partition.colour_class[present]]
    subset_penalty = _membership_penalty(members, candidates.places)
    now = np.bincount(present_groups, shares, count) - subset_penalty - pair_penalty * selected

    offered = gains.copy()
    offered[partition.colour_class[at_limit[candidates.edge_group] & ~present]] = -np.inf
    best = np.empty(count)
    wanted = np.ones_like(gains, dtype=bool)
    if largest_group == 1:  # there are no subsets to choose, so avoid compiling that
        best = offered
    else:
        _best_class_subsets(partition, offered, candidates.places, logs, best, wanted)
    best -= pair_penalty
    return _BestMoves(
        now, best.clip(min=0), wanted[partition.colour_class] & (best > 0)[candidates.edge_group]
    )


def _non_conflicting_moves(candidates: _Candidates, savings: _Array, changing: _Array) -> _Array:
    """Mark the edge groups whose saving is largest at every endpoint of their `changing` edges."""
    edge_group = candidates.edge_group[changing]
    entry = candidates.entry[changing]
    first, second = ends = np.array([candidates.edges.rows[entry], candidates.edges.cols[entry]])
    priority = savings[edge_group] * (1 + 1e-15 * edge_group)  # so that no two are equal
    highest = np.zeros(candidates.edges.p)
    np.maximum.at(highest, first, priority)
    np.maximum.at(highest, second, priority)

    moves = np.zeros_like(savings, dtype=bool)
    moves[edge_group] = True
    moves[edge_group[priority < highest[ends].max(axis=0)]] = False
    return moves


class _StepwiseState(NamedTuple):
    """The state of stepwise selection. The arrays change in place."""

    present: _Array  # for each edge
    split: _Array  # for each edge group, whether each of its edges is a class of its own
    additions: _Array  # how often each edge group has gained edges


class _Partitions(NamedTuple):
    """The two partitions of the candidates: with their ties, and with one class for each edge."""

    tied: _ClassPartition
    apart: _ClassPartition
    may_split: _Array  # for each edge group
    bonus: _Array  # for each tied class, a tiny gain that decides between equal scores


def _tied_and_split_partitions(
    study: _Study, candidates: _Candidates, splittable: _Array
) -> _Partitions:
    edges = candidates.edges
    tied = _class_partition(candidates, edges.values[candidates.graph, candidates.entry])
    apart = _class_partition(candidates, np.arange(len(candidates.entry)))
    all_splittable = np.bincount(candidates.edge_group, ~splittable[candidates.entry]) == 0
    has_ties = np.diff(apart.start) > np.diff(tied.start)

    # Where the regressions are singular, the edge with the weakest correlation is dropped first.
    strength = np.abs(_correlations_at(study.S, edges.rows, edges.cols))[
        candidates.graph, candidates.entry
    ]
    return _Partitions(
        tied, apart, all_splittable & has_ties, 1e-6 * np.bincount(tied.colour_class, strength)
    )


def _best_move_of_each_group(
    study: _Study,
    candidates: _Candidates,
    choices: _Partitions,
    at: _StepwiseState,
    regressions: _Regressions,
) -> tuple[_BestMoves, _Array]:
    """Each edge group's best move under either partition, and whether that is the split one."""
    z, w = _edge_statistics(candidates, regressions)
    if study.kept is not None:
        kept = (
            study.kept[candidates.edges.rows, candidates.edges.cols][candidates.entry] & at.present
        )
        z[kept], w[kept] = 1e3, 1.0  # a z statistic that exceeds any penalty
    at_limit = at.additions >= _MAX_ADDITIONS
    gains = _net_gains(study, choices.tied, z, w) + choices.bonus
    if not choices.may_split.any():
        return _moves_under_partition(
            candidates, choices.tied, gains, at.present, at_limit
        ), at.split

    gains -= _entry_penalties(choices.tied, at.present)
    tied = _moves_under_partition(candidates, choices.tied, gains, at.present, at_limit)
    gains = _net_gains(study, choices.apart, z, w) - _entry_penalties(choices.apart, at.present)
    apart = _moves_under_partition(candidates, choices.apart, gains, at.present, at_limit)

    splits = np.where(at_limit, at.split, choices.may_split & (apart.best > tied.best))
    now = np.where(at.split, apart.now, tied.now)
    best = np.where(splits, apart.best, tied.best)
    wanted = np.where(splits[candidates.edge_group], apart.wanted, tied.wanted)
    return _BestMoves(now, best, wanted), splits


def _incident_variables(candidates: _Candidates, members: _Array) -> _Array:
    """A (K, p) mask of the endpoints of the edges marked in `members`."""
    edges = candidates.edges
    ends = np.zeros((len(edges.values), edges.p), dtype=bool)
    for side in edges.rows, edges.cols:
        ends[candidates.graph[members], side[candidates.entry[members]]] = True
    return ends


def _selected_classes(candidates: _Candidates, at: _StepwiseState) -> _Graph:
    edges = candidates.edges
    tied = edges.values[candidates.graph, candidates.entry]
    singles = tied.max() + 1 + np.arange(len(tied))
    classes = np.where(at.split[candidates.edge_group], singles, tied)
    values = np.zeros_like(edges.values)
    values[candidates.graph, candidates.entry] = np.where(at.present, classes, 0)
    return _drop_zero_entries(edges._replace(values=values))


def _stepwise_selection(
    study: _Study, edges: _Graph, present: _Array, splittable: _Array
) -> _Graph:
    """Add and drop candidate edges until no move lowers the criterion. Returns the classes left.

    It starts from the (K, entries) mask `present`. An edge group whose entries are all
    `splittable` may also split its colour classes into single edges.
    """
    if not len(edges.rows):
        return edges
    candidates = _make_candidates(study, edges, present)
    choices = _tied_and_split_partitions(study, candidates, splittable)
    count = len(candidates.places)
    at = _StepwiseState(
        present[candidates.graph, candidates.entry], np.zeros(count, bool), np.zeros(count, int)
    )
    n_graphs = len(study.n)
    regressions = _allocate_regressions(candidates.lists, n_graphs)
    stale = np.ones(regressions.variance.shape, dtype=bool)

    while True:
        _update_regressions(study, candidates, at.present, stale, regressions)
        plan, splits = _best_move_of_each_group(study, candidates, choices, at, regressions)
        savings = plan.best - plan.now
        improves = savings > 0
        changing = (plan.wanted != at.present) & improves[candidates.edge_group]
        moves = _non_conflicting_moves(candidates, savings, changing)
        if not moves.any():
            at.split[improves] = splits[improves]  # that changes no regression
            return _selected_classes(candidates, at)

        changing &= moves[candidates.edge_group]
        at.split[moves] = splits[moves]
        at.additions[candidates.edge_group[changing & ~at.present]] += 1
        at.present[changing] = plan.wanted[changing]
        stale = _incident_variables(candidates, changing)
        edge_count = np.count_nonzero(at.present) / n_graphs
        _log_progress(study.verbose, "stepwise selection: {:g} edges", edge_count)


def _backward_elimination(study: _Study, edges: _Graph) -> _Graph:
    """Stepwise selection among these edges alone, starting with all of them present."""
    splittable = np.zeros_like(edges.rows, dtype=bool)
    return _stepwise_selection(study, edges, edges.values != 0, splittable)


def _score_test_gains(study: _Study, weights: list, band: slice, tied: bool) -> _Array:
    """Score statistics: the approximate fall in deviance from each edge at a band's variables."""
    apart: Any = 0.0
    together: Any = 0.0
    ends = np.arange(band.start, band.stop), np.arange(study.S.p)
    for k, B in enumerate(weights):
        r = _residual_correlations(study.S, k, B, band)
        n = study.n[k]
        if study.counts:
            n = sum(
                one.most * _marginal_information(one, _penalty_submatrix(one.shares, *ends))
                for one in study.counts[k]
            )
        score = n * r
        apart += score * r - 1
        if tied:
            together += score
    if tied:
        apart += together**2 / study.n.sum()
    return np.ascontiguousarray(apart)


def _screen_absent_edges(
    study: _Study, edges: _Graph, spec: _LayeredSpec | None
) -> tuple[_Array, _Array]:
    """The absent pairs whose ends' residuals are most correlated: a few at each variable."""
    S = study.S
    n_graphs = len(study.n)
    weights = [_graph_residual_operator(study, k, edges) for k in range(n_graphs)]
    nodes, others, _ = _both_triangles(edges)
    variables = np.arange(S.p)
    count = min(_CANDIDATES_PER_VARIABLE, S.p)
    tied = n_graphs > 1 and spec is not None and _has_fusion(spec)

    found = []
    for band in _slices(S.p, _BAND_ROWS):
        rows = variables[band]
        row_index = rows[:, None]
        _log_progress(study.verbose, "looking for edges at variable {} of {}", band.start, S.p)
        gains = _score_test_gains(study, weights, band, tied)
        inside = (band.start <= nodes) & (nodes < band.stop)
        gains[nodes[inside] - band.start, others[inside]] = 0
        gains[rows - band.start, rows] = 0
        if spec is not None:
            gains[_forbidden(spec, row_index, variables)] = 0

        best = np.argpartition(gains, -count, axis=1)[:, -count:]
        large = np.take_along_axis(gains, best, axis=1) > _MIN_CANDIDATE_GAIN
        found.append(_upper_flat_index(S.p, row_index, best)[large])
    return np.divmod(np.unique(np.concatenate(found)), S.p)


def _mirror_indices(spec: _LayeredSpec, rows: _Array, cols: _Array) -> _Array:
    """The flat index of the mirrored pair that each pair is coupled to, or else its own."""
    p = len(spec.layer)
    own = _upper_flat_index(p, rows, cols)
    if not _is_two_sided(spec):
        return own
    partner = _layer_permutations(spec)[1]
    permutations = _upper_flat_index(p, partner[rows], partner[cols])
    return np.where(_coupling_strengths(spec, rows, cols)[0] > 0, permutations, own)


def _candidate_classes(study: _Study, spec: _LayeredSpec | None, edges: _Graph) -> _Graph:
    """The candidate edges for a forward pass, in the classes that the penalty would fuse."""
    p = edges.p
    graphs = len(study.n)
    rows, cols = _screen_absent_edges(study, edges, spec)
    flat = _upper_flat_index(p, rows, cols)
    if spec is None or not _has_fusion(spec):  # an edge may spread to the graphs that lack it
        flat = np.union1d(flat, _upper_flat_index(p, edges.rows, edges.cols))
        classes = 1 + np.arange(graphs * len(flat)).reshape(graphs, -1)
        return _Graph(p, *np.divmod(flat, p), classes)

    # A pair and its mirrored pair form one class across all graphs, labelled by the earlier one.
    flat = np.union1d(flat, _mirror_indices(spec, rows, cols))
    rows, cols = np.divmod(flat, p)
    representatives = np.minimum(flat, _mirror_indices(spec, rows, cols))
    classes = np.tile(1 + np.searchsorted(flat, representatives), (graphs, 1))

    untied = _coupling_strengths(spec, rows, cols)[0] == 0
    classes[:, untied] += len(flat) * np.arange(graphs)[:, None]
    return _Graph(p, rows, cols, classes)


def _disjoint_union(classes: _ColouredGraph, others: _Graph) -> _Graph:
    """The union of two coloured graphs, relabelled so that they share no class."""
    shifted = np.where(others.values != 0, others.values + classes.values.max(initial=0), 0)
    return _sum_graphs(classes, others._replace(values=shifted))


def _add_candidates(edges: _Graph, new_classes: _ColouredGraph) -> tuple[_Graph, _Array]:
    """`edges` with the new classes that do not overlap them, and a mask of the original edges."""
    taken = new_classes.values[_values_at(edges, new_classes.rows, new_classes.cols) != 0]
    fresh = np.where(np.isin(new_classes.values, taken), 0, new_classes.values)
    both = _disjoint_union(edges, new_classes._replace(values=fresh))
    return both, _values_at(edges, both.rows, both.cols) != 0


def _forward_backward_selection(
    study: _Study, edges: _Graph, spec: _LayeredSpec | None, offer: Callable
) -> _Graph:
    """Repeat stepwise selection with the candidates `offer(edges)`, until few edges are added.

    Classes that `spec` fuses with a finite penalty may be split; without `spec`, none may.
    """
    for _ in range(_MAX_FORWARD_PASSES):
        candidates, present = _add_candidates(edges, offer(edges))
        splittable = np.zeros_like(candidates.rows, dtype=bool)
        if spec is not None:
            splittable = _coupling_strengths(spec, candidates.rows, candidates.cols)[0] < math.inf
        earlier = edges
        edges = _stepwise_selection(study, candidates, present, splittable)

        new = (edges.values != 0) & (_values_at(earlier, edges.rows, edges.cols) == 0)
        if np.count_nonzero(new) <= _FORWARD_TOL * np.count_nonzero(edges.values):
            break
    return edges


def _no_edges(p: int) -> _Graph:
    nothing = np.empty(0, dtype=np.int64)
    return _Graph(p, nothing, nothing, nothing[None])


def _form_if_faster(S: _Covariances) -> _Covariances:
    """Covariances in the form that is faster to regress on: lazy ones stay so only if wide."""
    return _form_covariances(S, False) if S.lazy and 4 * S.data[0].shape[1] >= S.p else S


def _select_neighbourhoods(study: _Study) -> _Graph:
    """The edges that stepwise selection finds from the empty graph."""
    study = study._replace(S=_form_if_faster(study.S))
    return _forward_backward_selection(
        study, _no_edges(study.S.p), None, partial(_candidate_classes, study, None)
    )


def _combine_groups(first: _Study, second: _Study) -> _Study:
    """Two groups as one, each weighted by its n."""
    n = first.n + second.n
    a, b = np.append(first.n, second.n) / n
    Z = np.hstack([math.sqrt(a) * first.S.data[0], math.sqrt(b) * second.S.data[0]])
    counts = [*first.counts[0], *second.counts[0]]
    return first._replace(S=first.S._replace(data=(Z,)), n=n, counts=[counts])


def _replace_edges(classes: _ColouredGraph, edges: _Graph) -> _Graph:
    """The diagonal of `classes`, with `edges` off the diagonal."""
    return _disjoint_union(_filter_entries(classes, classes.rows == classes.cols), edges)


def prune(S: Any, fit: Fit, n: ArrayLike) -> Fit:
    """Drop a fit's weak edges by stepwise selection, and undo the shrinkage of the rest.

    An edge stays if it lowers the criterion of ``select(criterion="support")``. Tied entries stay
    or go together. No edge is added, so the fit should err on the dense side.

    Parameters
    ----------
    S : array_like or LazyCovariance
    fit : Fit
        It also supplies the graphs' weights.
    n : float, or one for each graph
        The number of independent samples; for a time series, `effective_n`.

    Returns
    -------
    Fit
        The maximum likelihood estimate under the remaining zeros and ties, to which `objective`
        and `gap` refer. It keeps the fit's `lams`, `weights`, `names` and `titles`.

    Raises
    ------
    ValueError
        If that estimate does not exist, or would not fit in memory.

    Examples
    --------
    >>> S = [[1, 0.6, 0.3], [0.6, 1, 0.5], [0.3, 0.5, 1]]
    >>> fit = glasso(S, 0.01)
    >>> len(edges(fit)), len(edges(prune(S, fit, 100)))
    (3, 2)
    """
    start = _as_sparse_fit(fit)
    study = _aligned_study(S, start, n)
    classes = _colour_classes(start)
    classes = _replace_edges(classes, _backward_elimination(study, _off_diagonal(classes)))
    with _limit_blas_threads(study.S.p):
        graph = _warn_if_unconverged(_refit(study.S, classes, start, _REFIT_OPTIONS, study.n.min()))
    names = fit.names or study.S.names
    return replace(_as_public_fit(graph, study.S), names=names, titles=fit.titles or study.S.titles)


# ==== 36. Calling an estimator ====================================================================
#
# A regularisation path is computed with warm starts (Friedman, Hastie and Tibshirani, 2010). The
# grid is cut into runs of consecutive points, which are independent and may be fitted in parallel.
# A `_BoundEstimator` maps a grid to its fits: through `_fit_path` for a built-in estimator, and
# through `_custom_fits` for the caller's own.

_RUN_LENGTHS = (5, 25)  # the fewest and most grid points in a run, unless the fits are cheap
_MIN_WORK_PER_RUN = 2**16  # points times K p^2: about the least work that is worth a task


class _BoundEstimator(NamedTuple):
    """An estimator with every argument fixed but its penalties."""

    solve: Callable[..., Iterator[Any]]  # of S, a grid, options and a warm start, as `_fit_path` is
    S: _Covariances
    free: tuple[str, ...]  # the arguments left to fill; none for a function that takes *args
    options: _Options
    at: Callable[..., _Penalty] | None = None  # the model's; the caller's function has none
    hints: _SearchHints = _NO_HINTS
    compiled: bool = False  # whether compiled code does most of the work, so that threads help


def _builtin_fits(
    model: _Model,
    fixed: dict,
    free: tuple,
    S: _Covariances,
    grid: list,
    options: _Options,
    near: Any,
) -> Iterator[Any]:
    """`_fit_path`, where `fixed` names all the penalties, and a grid gives the `free` ones."""

    def whole(point: tuple) -> tuple:
        return tuple((fixed | dict(zip(free, point, strict=True))).values())

    points = grid if len(free) == len(fixed) else list(map(whole, grid))
    for fit in _fit_path(model._replace(S=S), points, options, near):
        yield _warn_if_unconverged(fit)
        points.extend(map(whole, grid[len(points) :]))


def _custom_fits(
    function: Callable,
    given: tuple,
    others: tuple,
    S: _Covariances,
    grid: list,
    options: _Options,
    near: Any,
) -> Iterator[Any]:
    """The same for the caller's function. It sees S as it was `given`, unless that has changed."""
    source, original = given
    parameters = inspect.signature(function).parameters
    open_ended = any(x.kind == x.VAR_KEYWORD for x in parameters.values())
    init = _as_public_fit(near, S) if near else options.init
    for lams in grid:
        offered = {"init": init, "executor": options.executor}
        extras = {
            k: x for k, x in offered.items() if x is not None and (open_ended or k in parameters)
        }
        init = function(
            original if S is source else _as_public_covariances(S), *lams, *others, **extras
        )
        _require(isinstance(init, Fit), "estimator's result is not a Fit; return all of it")
        yield init if options.public else _as_sparse_fit(init)


def _bind_estimator(
    estimator: Any, S: Any, kwargs: dict, searched: int | None = None, *others: Any
) -> _BoundEstimator:
    """Fix an estimator's keywords, and the `others` that follow its `searched` first arguments."""
    _require(callable(estimator), f"estimator is {estimator!r}; pass a function, like ggl.glasso")
    if (
        isinstance(estimator, partial)
        and not estimator.args
        and _is_builtin_estimator(estimator.func)
    ):
        return _bind_estimator(estimator.func, S, estimator.keywords | kwargs, searched, *others)
    source = _check_covariances(S)
    free = _required_arguments(estimator, kwargs)
    builtin = _is_builtin_estimator(estimator)
    if searched is not None:
        _check_argument_count(free, searched + len(others), builtin)

    to_search = free[:searched]
    if not builtin:
        options = {name: kwargs.pop(name) for name in {"init", "executor", "verbose"} & {*kwargs}}
        given = source, _as_public_covariances(S) if S is source else S
        solve = partial(_custom_fits, partial(estimator, **kwargs), given, others)
        return _BoundEstimator(solve, source, to_search, _Options(**options))

    kwargs = kwargs | dict(zip(free[searched:], others, strict=False))
    model, own_options, names = _parse_estimator_call(estimator, source, kwargs)
    fixed = {name: kwargs.get(name) for name in names}
    solve = partial(_builtin_fits, model._replace(S=cast(Any, None)), fixed, to_search)
    if not names[0].startswith("lam"):  # its penalty is the caller's too
        return _BoundEstimator(solve, source, to_search, own_options)
    compiled = source.p <= _LARGE_BLOCK_SIZE
    return _BoundEstimator(solve, source, to_search, own_options, model.at, model.hints, compiled)


def _fit_grid(
    method: _BoundEstimator, grid: list[tuple], near: _SparseFit | None = None
) -> Iterator[Any]:
    return method.solve(method.S, grid, method.options, near)


def _with_options(method: _BoundEstimator, **options: Any) -> _BoundEstimator:
    return method._replace(options=method.options._replace(**options))


def _takes_one_group(estimator: Any) -> bool:
    return (
        estimator.func if isinstance(estimator, partial) else estimator
    ) in _SINGLE_GRAPH_ESTIMATORS


def _format_penalties(lams: tuple) -> str:
    return ", ".join(f"{lam:.3g}" if isinstance(lam, numbers.Real) else "..." for lam in lams)


def _public_fits(method: _BoundEstimator, run: list[tuple]) -> list[Fit]:
    fits: list = []
    try:
        fits += _fit_grid(_with_options(method, verbose=False, public=True), run)
    except _NoSolution as error:
        raise _NoSolution(
            f"at the penalties ({_format_penalties(run[len(fits)])}): {error}"
        ) from None
    return fits


def _edge_count(graph: _Graph) -> float:
    """The mean number of edges in a graph's matrices."""
    return np.count_nonzero(graph.values) / len(graph.values) - graph.p


def _max_threads(method: _BoundEstimator) -> int:
    """The limit on the number of threads that fit concurrently."""
    return (
        sys.maxsize
        if method.compiled and len(method.S.data) * method.S.p >= _THREADED_FIT_SIZE
        else 1
    )


def _run_length(method: _BoundEstimator, points: int) -> int:
    """How many consecutive grid points share warm starts. It must not depend on the threads."""
    fewest, most = _RUN_LENGTHS
    if not method.compiled:
        return fewest
    quarter = min(max(math.ceil(points / 4), fewest), most)
    return max(quarter, _MIN_WORK_PER_RUN // (len(method.S.data) * method.S.p) ** 2)


def _map_runs(method: _BoundEstimator, task: Callable, shares: list, threads: int) -> Iterator:
    """task(method, share) for each share. With only one, the executor gets that one's blocks."""
    n_runs = len(shares)
    executor = method.options.executor if n_runs > 1 else None
    inner = _with_options(method, executor=None) if executor else method
    tasks = (partial(task, inner, share) for share in shares)
    for done, result in enumerate(_run_all(tasks, executor, min(threads, n_runs)), 1):
        _log(method.options.verbose, "runs: {} of {} done", done, n_runs)
        yield result


def _split_runs(items: list, length: int) -> list[list]:
    return [items[part] for part in _slices(len(items), length)]


def _check_grid(grid: Any, count: int) -> tuple[list, list[tuple]]:
    """A grid's items, and each as a tuple of `count` arguments: of any number, if that is 0."""
    items = list(grid) if _is_collection(grid) else []
    _require(items, "grid is empty or is no list; pass a list with at least one penalty")
    arguments = []
    for item in items:
        wrapped = isinstance(item, tuple) and (len(item) == 1 or count == 0)
        unpack = np.iterable(item) if count > 1 else wrapped  # one lam may itself be a sequence
        arguments.append(tuple(item) if unpack else (item,))
        if count not in (0, len(arguments[-1])):
            fault = f"grid has the item {item!r}, but the estimator takes {count} penalties"
            raise ValueError(f"{fault}; use tuples")
    return items, arguments


def path(estimator: Callable[..., Fit], S: Any, grid: Iterable, **kwargs: Any) -> list[Fit]:
    """Fit each penalty of a grid, starting from the fit before it.

    Parameters
    ----------
    estimator : callable
    S : array_like or LazyCovariance
    grid : iterable
        Penalties, or tuples of them. Large to small is the fastest order.
    **kwargs
        For the estimator. An `executor` is given runs of consecutive grid points.

    Returns
    -------
    list of Fit

    Examples
    --------
    >>> S = [[1, 0.6, 0.3], [0.6, 1, 0.5], [0.3, 0.5, 1]]
    >>> [len(edges(fit)) for fit in path(glasso, S, [0.7, 0.55, 0.3])]
    [0, 1, 2]
    """
    method = _bind_estimator(estimator, S, kwargs)
    _, points = _check_grid(grid, len(method.free))
    n_points = len(points)
    S = method.S
    # A mixed-scale fit has two more matrices, and one of them is larger.
    entries = n_points * S.p**2 * (1 if method.hints.scale is None else 4)
    cure = "use fewer, or a lazy covariance, whose fits are sparse"
    _check_memory(8 * len(S.data) * entries * (not S.lazy), f"grid, of {n_points:,} points,", cure)
    # The last runs are usually the densest, so starting with those keeps all threads busy.
    runs = _split_runs(points, _run_length(method, n_points))
    with _limit_blas_threads(S.p):
        fits = list(_map_runs(method, _public_fits, runs[::-1], len(runs) * method.compiled))
    return [fit for run in reversed(fits) for fit in run]


def _largest_covariance(S: _Covariances) -> float:
    """A little more than the largest magnitude off the diagonal, or 1 if all are zero."""
    index = np.arange(S.p)
    largest = 0.0
    for band, part in _tiles(S.p):
        for tile in _covariance_tile(S, index[band], index[part]):
            entries = np.tril(tile, -1) if band == part else tile
            largest = max(largest, entries.max(), -entries.min())
    return float(largest) * (1 + 1e-9) or 1.0


def _bisect_for_edge_count(method: _BoundEstimator, n_edges: float) -> _SparseFit:
    """Bracket the first penalty that gives `n_edges`, then apply regula falsi to its logarithm."""
    lam = start = _largest_covariance(method.S)
    # With many variables, a large step may exhaust memory.
    factor = 1.5 if method.S.p <= _FULL_SEARCH_SIZE else 1.02
    ends = {}  # of the bracket, keyed by whether edges are too many: error, penalty and fit
    grid = [(lam,)]
    for fit in _fit_grid(method, grid):
        excess = _edge_count(fit.precision) - n_edges
        too_dense = excess > 0
        error = abs(excess)
        ends[too_dense] = error, lam, fit
        if n_edges and error * len(fit.precision.values) <= 0.5:
            break
        if len(ends) == 1:
            lam *= factor if too_dense else 1 / factor
            factor = min(factor * factor, 1.5)
        else:
            surplus, low, _ = ends[True]
            shortage, high, _ = ends[False]
            ratio = high / low
            if ratio < (1 + 1e-6 if n_edges else 1.021):  # for 0, the least that empties it
                break
            share = surplus / (surplus + shortage) if n_edges else 0.5
            lam = low * ratio ** min(max(share, 0.1), 0.9)
        if 1e-6 < lam / start < 1e12:
            grid.append((lam,))
    return min(ends.values())[2]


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

    Examples
    --------
    >>> S = [[1, 0.6, 0.3], [0.6, 1, 0.5], [0.3, 0.5, 1]]
    >>> len(edges(fit_edges(glasso, S, 2)))
    2
    """
    method = _bind_estimator(estimator, S, kwargs, 1, *other_lams)
    wanted = _check_number(n_edges, "n_edges")
    possible = math.comb(method.S.p, 2)
    _require(wanted <= possible, f"n_edges is {wanted:g}; ask for at most {possible}")

    with _limit_blas_threads(method.S.p):
        fit = _bisect_for_edge_count(method, wanted)
    found = _edge_count(fit.precision)
    if abs(found - wanted) > 2 + 0.02 * wanted:
        _warn(f"no penalty gives n_edges={wanted:g}; the closest gives {found:g}")
    return _as_public_fit(fit, method.S)


# ==== 37. Searching for penalties =================================================================
#
# The problem: minimise a score, such as an information criterion or a cross-validated loss, over
# one or two penalties. The score may be discontinuous and have several local minima. A given grid
# is searched exhaustively. Otherwise a coarse line search is followed by a pattern search (Hooke
# and Jeeves, 1961).
#
# The points lie on a few rays, along each of which the penalties keep their ratio: at depth d they
# are `_PENALTY_RATIO`^d times the ray's largest. The line search follows the middle ray until it is
# well past a local minimum, and then the other rays. The pattern search moves along and across
# them. Warm starts come only from earlier rounds, so no result depends on the scheduling.
#
# A fit that needs more than `_WORK_LIMIT` scores inf. So a search always ends, and since work is
# counted in operations and not in time, it ends at the same point on every machine.

_PENALTY_RATIO = 0.75**0.25  # between the penalties at consecutive depths
_COARSE_STEP = 4  # the line search's step in depth
_MAX_DEPTH = 192  # a ray ends at a millionth of its largest penalties
_RISES_PAST_MINIMUM = 3  # denser and worse points that confirm a minimum of an irregular sequence
_RISE_FRACTION = 0.15  # of a ray's total decrease; on fMRI, few rises between minima are larger
_MIN_EDGES_PER_VARIABLE = 3  # below this, a rise in the score says little of denser graphs
_PLATEAU_TOL = 2e-4  # of a ray's total decrease; a smaller change over two steps is negligible
_WORK_LIMIT = 3e10  # multiplications: about half a minute

_RayPoint = tuple[float, float]  # a ray and a depth. Half-integer rays average their neighbours.


class _Evaluation(NamedTuple):
    """The penalties and score of one grid point."""

    lams: tuple = ()
    score: float = math.inf
    edges: float = math.inf
    fits: tuple[_SparseFit, ...] = ()  # warm starts for a neighbour: one, or one for each fold
    failure: str = ""  # why the search could not go on here, if the user should know
    floor: float = -math.inf  # if known, the least that any denser graph can score


class _SearchSettings(NamedTuple):
    evaluate: Callable[..., Iterator[_Evaluation]]  # of a method, a grid, and warm starts
    unbounded: bool  # whether the likelihood is unbounded, so that only the first minimum counts
    looks_past_minimum: bool  # whether the line search goes on after a first local minimum
    every_ray: bool = True  # or else the middle one, where only a start is wanted
    steps: Sequence[float] = (2, 1)  # the pattern search's step sizes, in depth
    most_edges: float = math.inf  # above which a line search always stops
    rival: _Evaluation | None = None  # for the other rays: the middle ray's densest local minimum


def _evaluate_points(
    search: _SearchSettings, near: tuple, method: _BoundEstimator, grid: list[tuple]
) -> Iterator[_Evaluation]:
    """Evaluate each point. One that fails scores inf, and the next starts from the one before.

    Only an evaluation that is the best so far keeps its fits.
    """
    least = math.inf
    verbose = method.options.verbose
    inner = _with_options(method, verbose=verbose and method.S.p > _LARGE_BLOCK_SIZE)
    results = search.evaluate(inner, grid, near)
    for done, lams in enumerate(grid, 1):
        try:
            evaluation = next(results)._replace(lams=lams)
            near = evaluation.fits
        except (_NoSolution, _TooLarge) as error:
            evaluation = _Evaluation(
                lams, failure=str(error) if isinstance(error, _TooLarge) else ""
            )
            results = search.evaluate(inner, grid[done:], near)
        _log(
            verbose,
            "penalties ({}): {:g} edges, score {:.8g}",
            _format_penalties(lams),
            evaluation.edges,
            evaluation.score,
        )
        yield evaluation if evaluation.score < least else evaluation._replace(fits=())
        least = min(least, evaluation.score)


def _score(evaluation: _Evaluation) -> float:
    return evaluation.score


def _evaluate_run(
    search: _SearchSettings, near: tuple, method: _BoundEstimator, run: list[tuple]
) -> list[_Evaluation]:
    return list(_evaluate_points(search, near, method, run))


def _is_past_minimum(walked: list[_Evaluation], p: int, rises: int = 1) -> bool:
    """Whether enough denser graphs score worse than the best to make it a local minimum."""
    best = min(walked, key=_score)
    counts = {evaluation.edges for evaluation in walked if best.edges < evaluation.edges < math.inf}
    return len(counts) >= rises and max(counts) >= best.edges + p / 2


def _truncate_at_first_minimum(
    evaluations: list[_Evaluation], p: int, rises: int = 1
) -> list[_Evaluation]:
    """The evaluations, from sparse to dense, before an unbounded likelihood dominates the score.

    They end past the first local minimum with density up to 1/2, or else at the smallest decrease.
    """
    gains = {}
    for i, (before, after) in enumerate(itertools.pairwise(evaluations), 1):
        if after.score == math.inf or before.edges > p * p / 4:
            break
        so_far = evaluations[: i + 1]
        if _is_past_minimum(so_far, p, rises):
            return so_far
        if before.edges >= p / 2:
            gains[i] = before.score - after.score
    return evaluations[: min(gains, key=gains.__getitem__, default=len(evaluations))]


def _search_grid(
    search: _SearchSettings, method: _BoundEstimator, grid: list[tuple]
) -> tuple[list, _Evaluation, str]:
    """Every point's evaluation, the chosen one, and the message of any resource limit reached."""
    runs = _split_runs(grid, _run_length(method, len(grid)))
    evaluate = partial(_evaluate_run, search, ())
    evaluations = list(itertools.chain(*_map_runs(method, evaluate, runs, _max_threads(method))))
    eligible = evaluations
    if search.unbounded:
        ranked = sorted(evaluations, key=lambda evaluation: evaluation.edges)
        # With two penalties, the score is an irregular function of the number of edges.
        rises = 1 if len(grid[0]) == 1 else _RISES_PAST_MINIMUM
        eligible = _truncate_at_first_minimum(ranked, method.S.p, rises)
    best = min(eligible, key=_score)

    firsts = [lams[0] for lams in grid]
    chosen = best.lams[0]
    if all(map(np.isscalar, firsts)) and 0 < chosen == min(firsts) < max(firsts):
        fault = f"the best penalty, {chosen:.3g}, is the grid's smallest, at its dense end"
        _warn(f"{fault}; try smaller ones")
    return evaluations, best, max(evaluation.failure for evaluation in evaluations)


def _count_edges(method: _BoundEstimator, lams: tuple) -> float:
    with contextlib.suppress(_NoSolution, _TooLarge):
        return _edge_count(next(_fit_grid(_with_options(method, verbose=False), [lams])).precision)
    return math.inf


def _lam_max(method: _BoundEstimator) -> float:
    """A first penalty at which the graph has only the edges that no penalty removes."""
    top = _largest_covariance(method.S)
    if method.free == ("lam2",):
        return top
    rest = (0.0,) * (len(method.free) - 1)
    edges = _count_edges(method, (top, *rest))
    unpenalised = _count_edges(method, (1e9 * top, *rest)) if edges else 0
    while edges > unpenalised:
        top *= 2
        edges = _count_edges(method, (top, *rest))
    return top


def _ray_origins(method: _BoundEstimator) -> _Array:
    """The largest penalties of each ray."""
    fault = "grid is needed: the estimator must have one or two lams left to search without one"
    cure = "to fix them all, pass a grid of one, like grid=[0.1] or [(0.1, 0.05)]"
    n_penalties = len(method.free)
    _require(n_penalties in (1, 2) and "prox" not in method.free, f"{fault}; {cure}")
    top = _lam_max(method)
    if n_penalties == 1:
        return np.array([[top]])

    # The caller's own second penalty is a group term if it can empty a graph by itself.
    hints = method.hints
    graphs = len(method.S.data)
    if method.at is None and graphs > 1 and _count_edges(method, (top / 10, 100 * top)) == 0:
        hints = _SearchHints(rays=_GROUPING_RAYS, lam2_unit=math.sqrt(graphs))
    return np.multiply(hints.rays, (top, top * hints.lam2_unit))


def _lams_at(origins: _Array, ray: float, depth: float) -> tuple:
    top = (origins[math.floor(ray)] + origins[math.ceil(ray)]) / 2
    return tuple((top * _PENALTY_RATIO**depth).tolist())


def _should_stop_ray(search: _SearchSettings, walked: list[_Evaluation], p: int) -> bool:
    """Whether a lower local minimum is unlikely further along this ray."""
    first, last = walked[0], walked[-1]
    dense = last.edges >= min(math.comb(p, 2), p + p * p / 8)
    recent = [evaluation.score for evaluation in walked[-3:]]  # two may be equal by chance
    if last.score == math.inf or last.edges > search.most_edges:
        return True
    if dense and np.ptp(recent) <= _PLATEAU_TOL * abs(first.score - last.score):
        return True

    past = _is_past_minimum(walked, p)
    if search.rival:
        # Once as dense as `rival`, assume a further decrease of a quarter of the last one.
        *_, before, _ = first.score, *recent
        projected = last.score - (before - last.score) / 4
        beaten = projected > search.rival.score and last.edges >= p / 2
        return last.edges >= search.rival.edges and (beaten or past)
    if not (past and search.looks_past_minimum):
        return past

    # On fMRI the strongest edges give a first local minimum. Then false ones enter, which l1 needs
    # to make up for its shrinkage; and the score falls again once the weaker true ones follow.
    least = min(map(_score, walked))
    if last.floor > -math.inf:
        return last.floor >= least
    has_risen = last.score - least >= _RISE_FRACTION * (first.score - least)
    return dense or (has_risen and last.edges >= _MIN_EDGES_PER_VARIABLE * p)


def _search_ray(
    search: _SearchSettings, origins: _Array, method: _BoundEstimator, ray: int
) -> dict[_RayPoint, _Evaluation]:
    """Evaluate decreasing penalties along a ray, until `_should_stop_ray`."""
    depths = range(0, _MAX_DEPTH, 2 * _COARSE_STEP if search.rival else _COARSE_STEP)
    walked = []
    for evaluation in _evaluate_points(
        search, (), method, [_lams_at(origins, ray, depth) for depth in depths]
    ):
        walked.append(evaluation)
        if _should_stop_ray(search, walked, method.S.p):
            break
    if search.unbounded:
        walked = _truncate_at_first_minimum(walked, method.S.p)
    return {(ray, depth): evaluation for depth, evaluation in zip(depths, walked, strict=False)}


def _best_point(evaluations: dict[_RayPoint, _Evaluation]) -> _RayPoint:
    return min(evaluations, key=lambda point: evaluations[point].score)


def _pattern_search(
    search: _SearchSettings,
    method: _BoundEstimator,
    origins: _Array,
    evaluations: dict,
    step: float,
    end: float,
) -> None:
    """Evaluate the neighbours of the best point at this step size, until none improves on it."""
    sideways = step // 2 / 2  # a whole ray, a half, or none
    while True:
        ray, depth = _best_point(evaluations)
        # Stronger coupling suits a smaller first penalty.
        moves = (0, -1), (0, 1), (-1, -1), (-1, 0), (1, 0), (1, 1)
        around = dict.fromkeys((ray + a * sideways, depth + b * step) for a, b in moves)
        within = [(r, n) for r, n in around if 0 <= r <= len(origins) - 1 and 0 <= n < end]
        points = [point for point in within if point not in evaluations]
        if not points:
            return
        evaluate = partial(_evaluate_run, search, evaluations[ray, depth].fits)
        runs = _map_runs(
            method, evaluate, [[_lams_at(origins, *x)] for x in points], _max_threads(method)
        )
        evaluations.update(zip(points, itertools.chain(*runs), strict=True))


def _search_rays(search: _SearchSettings, method: _BoundEstimator) -> tuple[list, _Evaluation, str]:
    """As `_search_grid`, for a default search."""
    p = method.S.p
    if search.unbounded:  # as `_truncate_at_first_minimum` looks no further
        search = search._replace(looks_past_minimum=False, most_edges=p * p / 4)
    origins = _ray_origins(method)
    n_rays = len(origins)
    others = list(range(n_rays))
    middle = others.pop((n_rays - 1) // 2)
    evaluations = _search_ray(search, origins, method, middle)

    walked = list(evaluations.values())
    if not search.every_ray:
        # Many groups of few rows may show their edges only under the strongest coupling.
        others = others[-1:] if min(walked, key=_score).edges < p / 2 else []
    falls = (after for before, after in itertools.pairwise(walked) if after.score < before.score)
    *_, densest_minimum = walked[0], *falls
    walk = partial(_search_ray, search._replace(rival=densest_minimum._replace(fits=())), origins)
    for more in _map_runs(method, walk, others, _max_threads(method)):
        evaluations |= more

    end = _COARSE_STEP * len(walked) if search.unbounded else _MAX_DEPTH
    for step in search.steps:
        _pattern_search(search, method, origins, evaluations, step, end)

    ray, depth = point = _best_point(evaluations)
    best = evaluations[point]
    ordered = sorted(evaluations.items())
    next_coarse = ray, depth + _COARSE_STEP
    failures = [one.failure for other, one in ordered if point < other <= next_coarse]
    failure = max(failures, default="")
    if evaluations.get((ray, depth + 1), best).score == math.inf:
        failure = failure or "the maximum likelihood refit failed, as if n were too large"
    return [one for _, one in ordered], best, failure


def _search_penalties(
    search: _SearchSettings, method: _BoundEstimator, grid: Any
) -> tuple[list, _Array, _Evaluation]:
    """The grid and the scores, as `Selection` has them; and the chosen evaluation."""
    if grid is None:
        evaluations, best, failure = _search_rays(search, method)
        items = [
            evaluation.lams if len(evaluation.lams) > 1 else evaluation.lams[0]
            for evaluation in evaluations
        ]
    else:
        items, points = _check_grid(grid, len(method.free))
        evaluations, best, failure = _search_grid(search, method, points)

    cure = best.failure or "use larger penalties; or for a criterion, refit=False"
    _require(best.score < math.inf, f"no model in grid exists; {cure}")
    if failure:
        cure = "To go further, check n, search fewer variables, or pass a grid"
        _warn(f"the search stopped before its smallest penalties, where {failure}. {cure}")
    return items, np.array(list(map(_score, evaluations))), best


def _warn_if_empty(fit: _SparseFit) -> None:
    if fit.precision.p > 1 and not _edge_count(fit.precision):
        cure = "check that rows are samples, that n is their number, and try lower penalties"
        _warn(f"the chosen graph has no edges; {cure}")


# ==== 38. Choosing by a criterion =================================================================
#
# A criterion is deviance + complexity penalty: AIC, the extended BIC (Foygel and Drton, 2010) or
# the support criterion. By default the deviance is that of the maximum likelihood refit. On many
# variables a refit costs more than the penalised fit, so a default search approximates its deviance
# by nodewise regressions. So does the search in `learn` wherever there are ties, as stepwise
# selection reaches much the same graph from any point near the best.
#
# Where regions are nearly the means of their parts, conditioning on the parts removes all edges
# between regions, and conditioning on a region induces negative ones among its parts. That graph is
# true of the columns, but describes neither scale. So each scale is then scored separately.

_MAX_MEAN_DEGREE = 32  # above this, a refit on many variables is too slow
_TIGHT_TOL = 1e-9  # a duality gap at which the support, and so the score, no longer changes
_DEVIANCE_TOL = 1.0  # the accuracy of a deviance in a default search: below any edge's penalty
_SCALE_R2_LIMIT = 0.5  # a scale's mean R^2 on the others: 0.15 in simulations, 0.8 in atlases
_COLUMN_R2_LIMIT = 0.95  # the same for any one column, such as a region that is not split
_WARNING_OF_SLOW_REFITS = "the refits became too slow, as if n were too large"
_WARNING_OF_NESTED_SCALES = (
    "the scales nearly determine each other, so each one's edges are scored within it"
)
_WARNING_OF_JOINT_FIT = (
    f"{_WARNING_OF_NESTED_SCALES}; but the fit is of all together, "
    "so for each one's graph use learn"
)


class _Criterion(NamedTuple):
    study: _Study
    rate: float | None  # the penalty per degree of freedom; None for the support criterion
    refit: bool
    exact: bool = True  # whether every refit is found, at any cost
    approximate: bool = False
    least_deviance: float = -math.inf  # that of the complete graph, if it is known


def _make_criterion(study: _Study, criterion: Any, gamma: Any, refit: Any) -> _Criterion:
    rates = {"ebic": _ebic_penalty_per_df(gamma, study.n, study.S.p), "aic": 2.0, "support": None}
    return _Criterion(
        study, rates[_check_choice(criterion, "criterion", rates)], _check_bool(refit, "refit")
    )


def _refit_options(method: _BoundEstimator) -> _Options:
    return _REFIT_OPTIONS._replace(executor=method.options.executor, verbose=method.options.verbose)


def _total_loss(study: _Study, fit: _SparseFit) -> float:
    return float(study.n.dot(_gaussian_losses(study.S, fit)))


def _refit_deviance(
    by: _Criterion, classes: _ColouredGraph, near: _SparseFit, options: _Options
) -> float:
    """The deviance of the maximum likelihood refit, or its approximation by regressions."""
    S, n, *_ = study = by.study
    smallest_n = n.min()
    if by.exact:
        with contextlib.suppress(_NoSolution):
            found = _refit(S, classes, near, options, smallest_n)
            return _total_loss(study, found) if found.converged else math.inf
        return math.inf

    losses = _dag_losses(S, classes)
    regular = losses < math.inf
    all_regular = regular.all()
    if by.approximate and all_regular:
        if 2 * _edge_count(classes) > _MAX_MEAN_DEGREE * S.p and S.p > _TIGHT_TOL_SIZE:
            raise _TooLarge(_WARNING_OF_SLOW_REFITS)
        return float(n.dot(losses)) + _deviance_of_ties(study, classes)
    # If a regression is singular the refit hardly ever exists, unless ties pool the graphs' rows.
    if not (all_regular or (regular.any() and near.ties.size)):
        return math.inf
    options = options._replace(tol=_DEVIANCE_TOL / (n.sum() * S.p))
    unshrunk = _refit_within_budget(_WORK_LIMIT / 20, S, classes, near, options, smallest_n)
    if unshrunk is None:
        raise _TooLarge(_WARNING_OF_SLOW_REFITS)
    return _total_loss(study, unshrunk)


def _evaluate_criterion(
    by: _Criterion, method: _BoundEstimator, grid: list[tuple], near: tuple
) -> Iterator[_Evaluation]:
    by_support = by.rate is None
    for fit in _fit_grid(method, grid, *near):
        study = by.study._replace(S=_align_covariances(by.study.S, fit))
        classes = _colour_classes(fit) if by.refit or by_support else fit.precision
        if by_support:
            complexity = _support_penalty(study.S, study.n, classes, by.refit)
        else:
            complexity = by.rate * fit.df

        finite = complexity < math.inf
        score = complexity
        if not by.refit:
            score += _total_loss(study, fit)
        elif finite:
            score += _refit_deviance(by._replace(study=study), classes, fit, _refit_options(method))
        floor = complexity + by.least_deviance if finite else complexity
        yield _Evaluation((), score, _edge_count(classes), (fit,), floor=floor)


def _within_scales(S: _Covariances, scale: Any) -> _Covariances:
    return S._replace(
        data=np.where(scale[:, None] == scale, _dense_covariances(S), 0.0), lazy=False
    )


def _separate_scales(S: _Covariances, hints: _SearchHints) -> _Covariances | None:
    """S without the covariances between scales, if those nearly determine each other."""
    if hints.scale is None:
        return None
    (region,), scale = hints.levels, hints.scale
    nodes, others = np.nonzero((scale[:, None] != scale) & (region[:, None] == region))
    left = [_regress_on(_one_graph(S, k), nodes, others)[0] for k in range(len(S.data))]
    explained = 1 - (left / _variances(S)).mean(axis=0)
    by_scale = np.bincount(scale, explained) / np.bincount(scale)
    if by_scale.max() < _SCALE_R2_LIMIT and explained.max() < _COLUMN_R2_LIMIT:
        return None
    return _within_scales(S, scale)


def _without_redundant_columns(
    study: _Study, collinearity: Sequence[_Collinearity] | None, titles: list[str]
) -> _Study:
    """The study with redundant columns decorrelated. By default they are found from its S."""
    S = study.S
    collinearity = collinearity or [
        _find_collinearity(_one_graph(S, k), n) for k, n in enumerate(study.n)
    ]
    for own, title in zip(collinearity, titles, strict=True):
        _warn_of_collinearity(own, title, S.names)
    unbounded = any(own.rank_deficiency for own in collinearity)
    return study._replace(
        S=_decorrelate_columns(S, _redundant_columns(collinearity, S.p)), unbounded=unbounded
    )


def _saturated_deviance(S: _Covariances, n: _Array) -> float:
    """The deviance of the complete graph, a lower bound; -inf if singular or too costly."""
    if S.p > _LOWER_BOUND_SIZE or n.min() <= S.p:
        return -math.inf
    return float(n.dot(S.p + _cholesky_logdets(_dense_covariances(S).copy())))


def _default_search(by: _Criterion, method: _BoundEstimator, final: bool) -> _SearchSettings:
    """The settings without a grid. Unless `final`, the result only starts stepwise selection."""
    S, n, _, unbounded, *_ = by.study
    graphs = len(n)
    one_penalty = len(method.free) == 1
    compiled_refits = one_penalty and graphs == 1 and S.p <= _SPARSE_REFIT_SIZE
    approximate = graphs * S.p**2 > _EXACT_REFIT_ENTRIES or not (final or compiled_refits)
    least = _saturated_deviance(S, n) if final else -math.inf
    by = by._replace(exact=False, approximate=approximate, least_deviance=least)
    search = _SearchSettings(partial(_evaluate_criterion, by), unbounded, S.p <= _FULL_SEARCH_SIZE)
    if final:  # a refit's score is irregular, and one ray is cheap to search
        return search._replace(steps=(2, 1, 0.5) if one_penalty else (2, 1))

    # Stepwise selection reaches much the same graph from any start, and adds edges cheaply.
    search = search._replace(
        every_ray=False, looks_past_minimum=graphs * S.p <= _FULL_SEARCH_SIZE / 2
    )
    if S.p > _FULL_SEARCH_SIZE and not unbounded:
        return search._replace(steps=(), most_edges=S.p / 2)
    return search._replace(steps=[_COARSE_STEP])


def _minimise_criterion(
    method: _BoundEstimator, by: _Criterion, grid: Any, final: bool
) -> tuple[list, _Array, _Evaluation]:
    """`_search_penalties` by a criterion."""
    method = method._replace(S=by.study.S)
    search = _SearchSettings(partial(_evaluate_criterion, by), by.study.unbounded, False)
    searched = method
    if grid is None:
        search = _default_search(by, method, final)
        options = _with_work_limit(method.options, _WORK_LIMIT if final else _WORK_LIMIT / 4)
        tol = _check_number(options.tol, "tol")
        if len(method.free) > 1:
            tol = tol if final else 10 * tol  # a start for stepwise selection need not be exact
        elif method.S.p <= _TIGHT_TOL_SIZE:
            tol = min(tol, _TIGHT_TOL)
        searched = method._replace(options=options._replace(tol=tol))
    items, scores, best = _search_penalties(search, searched, grid)
    if not (best.fits and best.fits[0].gap <= method.options.tol):
        best = best._replace(fits=(next(_fit_grid(method, [best.lams], *best.fits)),))
    return items, scores, best


def _make_selection(
    method: _BoundEstimator, by: _Criterion, apart: bool, found: tuple
) -> Selection:
    """The public result. Even if scales were scored `apart`, its fit is of all of them jointly."""
    grid, scores, best = found
    fit = next(_fit_grid(method, [best.lams])) if apart else best.fits[0]
    n = by.study.n
    return Selection(
        _as_public_fit(fit, method.S), grid, scores, n=n if method.S.stacked else float(n[0])
    )


def select(
    estimator: Callable[..., Fit],
    S: Any,
    n: ArrayLike,
    *,
    grid: Iterable | None = None,
    gamma: float = 0.5,
    refit: bool = True,
    criterion: str = "ebic",
    **kwargs: Any,
) -> Selection:
    """Choose the penalties with the lowest information criterion.

    Parameters
    ----------
    estimator : callable
        One of this module's, a `functools.partial` of one, or a function of S and the penalties.
    S, n, gamma, refit
        As in `ebic`. A refit that does not exist scores inf.
    grid : iterable, optional
        As in `path`; every point is scored exactly. The default is a search of both penalties
        together, from the empty graph until it is past the minimum.
    criterion : {"ebic", "aic", "support"}
        The extended BIC; the deviance plus twice `df`; or a score that aims at the true edges,
        and counts an edge that several graphs share only once.
    **kwargs
        For the estimator.

    Returns
    -------
    Selection

    Examples
    --------
    >>> S = [[1, 0.6, 0.3], [0.6, 1, 0.5], [0.3, 0.5, 1]]
    >>> chosen = select(glasso, S, 100)
    >>> [(i, j) for i, j, _ in edges(chosen)]
    [(0, 1), (1, 2)]
    """
    method = _bind_estimator(estimator, S, kwargs)
    S = method.S
    n_graphs = len(S.data)
    sizes = _sample_sizes(n, n_graphs, S.titles)
    titles = [f"S[{k}]" if S.stacked else "S" for k in range(n_graphs)]
    with _limit_blas_threads(S.p):
        apart = _separate_scales(S, method.hints)
        by = _make_criterion(
            _without_redundant_columns(_Study(apart or S, sizes), None, titles),
            criterion,
            gamma,
            refit,
        )
        _, _, best = found = _minimise_criterion(method, by, grid, final=True)
        _warn_if_empty(*best.fits)
        if apart:
            _warn(_WARNING_OF_JOINT_FIT)
        return _make_selection(method, by, bool(apart), found)


# ==== 39. Learning a graph ========================================================================
#
# From a data matrix to a graph, by selection followed by a refit, as in the relaxed lasso
# (Meinshausen, 2007). Estimate the covariance and the effective sample size, choose the penalties
# by a criterion, improve the support by stepwise selection, and refit it by maximum likelihood.
# If that estimate does not exist or is too slow to find, the selected edges keep an l1 penalty.

# A custom estimator's candidate edges are those of its fit at the penalties divided by this.
_CANDIDATE_PENALTY_DIVISOR = 4
# If many variables have a smaller relative residual variance, a large refit hardly converges.
_MIN_RESIDUAL_VARIANCE = 3e-3
# If the unpenalised refit fails, this fraction of the l1 penalty is tried, and then all of it.
_KEPT_PENALTY_FRACTION = 0.25
# The l1 penalty between scales, for correlations. It keeps a region's parts from determining it.
_BETWEEN_SCALE_PENALTY = 0.2


def _bind_with_group_weights(
    estimator: Any, study: _Study, kwargs: dict, *positional: Any
) -> _BoundEstimator:
    """An estimator bound with the caller's weights, or else the groups' shares if it names any."""
    weights = (getattr(estimator, "keywords", {}) | kwargs).get("weights")
    if weights is not None:
        kwargs = kwargs | {"weights": _align_vector(weights, study.S.titles, "weights")}
    elif callable(estimator) and "weights" in inspect.signature(estimator).parameters:
        kwargs = kwargs | {"weights": study.n / study.n.mean()}
    return _bind_estimator(estimator, study.S, kwargs, *positional)


def _stepwise_constraints(spec: _LayeredSpec, fit: _SparseFit) -> _LayeredSpec:
    """A penalty's forbidden edges, and its ties if they are forced or the fit has any."""
    if _tied_entries(_off_diagonal(_colour_classes(fit))).size:
        return spec
    within, across = (lam2 if lam2 == math.inf else 0.0 for lam2 in (spec.lam2, spec.lam2_across))
    return spec._replace(lam2=within, lam2_diagonal=0.0, lam2_across=across)


def _edges_at_lower_penalties(method: _BoundEstimator, lams: tuple, fit: _SparseFit) -> _Graph:
    """The edges and colour classes of a custom estimator at lower penalties."""
    lower = [lam / _CANDIDATE_PENALTY_DIVISOR for lam in lams]
    if len(fit.ties):  # lowering the second would undo them
        lower[1:] = lams[1:]
    with contextlib.suppress(_NoSolution, _TooLarge):
        fit = next(_fit_grid(method, [tuple(lower)], fit))
    return _off_diagonal(_colour_classes(fit))


def _forbid_strict_entries(lam1: _Array, S: _Covariances, weights: _Array) -> _Array:
    """The caller's matrix, with inf where it is stricter than usual, or would empty any graph."""
    usual = np.median(lam1[~np.eye(S.p, dtype=bool)])
    return np.where(lam1 > min(usual, weights.max() * _largest_covariance(S)), np.inf, lam1)


def _select_edges(method: _BoundEstimator, study: _Study, best: _Evaluation, grows: bool) -> _Graph:
    """A fit's colour classes after backward elimination and, if it `grows`, forward selection."""
    (fit,) = best.fits
    classes = _colour_classes(fit)
    rules = method.at and method.at(*fit.lams).rules
    study = study._replace(levels=method.hints.levels, scale=method.hints.scale)
    if rules and rules.lam1.ndim:
        study = study._replace(kept=rules.lam1 == 0)
        rules = rules._replace(lam1=_forbid_strict_entries(rules.lam1, study.S, fit.weights))
    edges = _backward_elimination(study, _off_diagonal(classes))

    if grows and rules:
        spec = _stepwise_constraints(rules, fit)
        edges = _forward_backward_selection(
            study, edges, spec, partial(_candidate_classes, study, spec)
        )
    elif grows:  # the constraints of the caller's estimator show only in what it returns
        denser = _edges_at_lower_penalties(method._replace(S=study.S), best.lams, fit)
        edges = _forward_backward_selection(study, edges, None, lambda _: denser)
    return _replace_edges(classes, edges)


def _sparsity_penalty(S: _Covariances, fit: _SparseFit) -> float:
    """A fit's l1 penalty; or if it has no plain one, half the typical covariance of its edges."""
    edges = _off_diagonal(fit.precision)
    plain, _ = _scalar_penalties(fit.lams) or _NO_PENALTIES
    return plain or float(np.median(np.abs(_covariance_entries(S, edges.rows, edges.cols)))) / 2


def _is_ill_conditioned(S: _Covariances, edges: _Graph) -> bool:
    """Whether many variables are nearly collinear with their neighbours, as after upsampling."""
    nodes, others, _ = _both_triangles(edges)
    variances, _ = _regress_on(S, nodes, others)
    return bool(np.mean(variances < _MIN_RESIDUAL_VARIANCE * _variances(S)) > 0.01)


def _refit_or_penalised(
    study: _Study, classes: _ColouredGraph, fit: _SparseFit, method: _BoundEstimator
) -> _SparseFit:
    """The maximum likelihood refit of these classes; or if that fails, an l1-penalised one."""
    S = study.S
    rows = study.n.min()
    options = _refit_options(method)
    if S.p > _TIGHT_TOL_SIZE:
        options = options._replace(tol=method.options.tol)
    short_limit = _WORK_LIMIT / 10
    doubtful = S.p > _LARGE_BLOCK_SIZE and _is_ill_conditioned(
        _one_graph(S, 0), _off_diagonal(classes)
    )
    limit = short_limit if doubtful else _WORK_LIMIT
    graph = _refit_within_budget(limit, S, classes, fit, options, rows)
    if graph is not None:
        return graph

    lam = _KEPT_PENALTY_FRACTION * _sparsity_penalty(S, fit)
    graph = _refit_within_budget(short_limit, S, classes, fit, options, rows, lam)
    if graph is None:
        lam /= _KEPT_PENALTY_FRACTION
        graph = _refit(S, classes, fit, options, rows, lam)
    _warn(
        "the graph's maximum likelihood values do not exist or are too slow to find, so its edges "
        f"keep an l1 penalty of {lam:.3g}, as its lams say; for unshrunk values, use fewer "
        "variables, and none that is a combination of others"
    )
    return _warn_if_unconverged(graph._replace(lams=(lam, 0.0)[: max(len(fit.lams), 1)]))


def _estimate_selected_graph(
    study: _Study, classes: _ColouredGraph, fit: _SparseFit, method: _BoundEstimator
) -> _SparseFit:
    with contextlib.suppress(_TooLarge):
        return _refit_or_penalised(study, classes, fit, method)
    # The new edges have joined more blocks than memory can hold together.
    inside = fit.blocks[classes.rows] == fit.blocks[classes.cols]
    return _refit_or_penalised(study, _filter_entries(classes, inside), fit, method)


def _join_scales(classes: _ColouredGraph, fit: _SparseFit, method: _BoundEstimator) -> _SparseFit:
    """Refit with unpenalised edges within scales, and penalised ones from regions to parts."""
    S = method.S
    (region,), scale = method.hints.levels, cast(_Array, method.hints.scale)
    between = scale[:, None] != scale
    rows, cols = np.nonzero(np.triu(between & (region[:, None] == region)))
    n_graphs = len(S.data)
    apart = 1 + np.arange(n_graphs * len(rows)).reshape(n_graphs, -1)
    classes = _disjoint_union(classes, _Graph(S.p, rows, cols, apart))
    deviations = np.sqrt(_variances(S).mean(axis=0))
    lam = _BETWEEN_SCALE_PENALTY * between * np.outer(deviations, deviations)
    _warn(
        f"{_WARNING_OF_NESTED_SCALES}; "
        f"the links between scales keep an l1 penalty of {_BETWEEN_SCALE_PENALTY}"
    )
    return _warn_if_unconverged(_refit(S, classes, fit, _refit_options(method), lam=lam))


def _warn_of_small_groups(study: _Study, titles: list[str]) -> None:
    small = [title for title, n in zip(titles, study.n, strict=True) if n < _MIN_ROWS_PER_SUBJECT]
    if small and study.S.stacked:
        fault = (
            f"{', '.join(small[:5])}: "
            f"under {_MIN_ROWS_PER_SUBJECT} independent rows cannot confirm an edge"
        )
        _warn(f"{fault}, so such a group's graph lacks many; merge it with another, or drop it")


def _automatic_data_options(estimator: Any, *options: Any) -> _DataOptions:
    return _DataOptions(*options)._replace(one_group=_takes_one_group(estimator), automatic=True)


def learn(
    estimator: Callable[..., Fit],
    X: Any,
    *,
    names: Iterable | None = None,
    grid: Iterable | None = None,
    standardize: bool = True,
    n: Any = None,
    robust: bool | None = None,
    hidden: int | None = None,
    subjects: Any = None,
    missing: bool | None = None,
    gamma: float = 0.5,
    refit: bool = True,
    criterion: str = "support",
    **kwargs: Any,
) -> Selection:
    """Go from data to a graph: `covariance`, `effective_n`, `select` by "support", and `prune`.

    Constant columns, row counters, copies and totals keep their place, and get no edges.

    Parameters
    ----------
    estimator, grid, gamma, refit, criterion
        As in `select`. Without a grid, stepwise selection adds edges as well as dropping them.
    X : as in `covariance`, or a LazyCovariance
        Samples or time points, by variables. Groups are weighted by their `n`, unless `weights`
        is given. Above 5,000 variables the covariance is lazy, and the precision sparse. For a
        model of one graph, a flat list of data matrices is one cohort.
    names : sequence, optional
        What to call the variables. Default: the column labels of X.
    standardize : bool
        Use correlations. A `LazyCovariance` keeps the scale that it has.
    n : float, or one for each group, optional
        The number of independent samples. Default: `effective_n`, shared out among groups that
        are visits of the same people.
    robust, hidden, subjects, missing
        As in `covariance`. By default `robust`, `hidden` and `missing` are decided from the data,
        once for all groups, and one warning says which were needed.
    **kwargs
        For the estimator.

    Returns
    -------
    Selection
        Its `graph` is the answer, on the scale of correlations unless `standardize` is False. Both
        fits carry the `names`, and a mapping's keys as `titles`.

    Examples
    --------
    >>> X = np.random.default_rng(0).normal(size=(500, 4)).cumsum(axis=1)  # a chain
    >>> chosen = learn(glasso, X, names=["a", "b", "c", "d"])
    >>> sorted(a + b for a, b, _ in edges(chosen))
    ['ab', 'bc', 'cd']
    """
    read = _read_data(
        X, _automatic_data_options(estimator, subjects, missing, robust, hidden), names
    )
    with _limit_blas_threads(read.p):
        data = (
            _adjust_for_repeated_visits(_prepare_data(read))
            if n is None
            else _prepare_data(read, n)
        )
        lazy = bool(data.lazy) or data.p > _LAZY_SIZE
        study = _make_study(data, standardize, lazy)
        method = _bind_with_group_weights(estimator, study, kwargs)
        apart = _separate_scales(study.S, method.hints)
        study = study._replace(S=apart or study.S, verbose=method.options.verbose)
        collinearity = None if apart else [sample.collinearity for sample in data.samples]
        study = _without_redundant_columns(study, collinearity, data.tables.titles)

        by = _make_criterion(study, criterion, gamma, refit)
        _, _, best = found = _minimise_criterion(method, by, grid, final=False)
        chosen = _make_selection(method, by, bool(apart), found)
        # No edge is added if the caller gave a grid, or if the likelihood is unbounded.
        classes = _select_edges(method, study, best, grid is None and not study.unbounded)
        (fit,) = best.fits
        if apart:
            graph = _join_scales(classes, fit, method)
        else:
            graph = _estimate_selected_graph(study, classes, fit, method)

    _warn_if_empty(graph)
    _warn_of_small_groups(study, data.tables.titles)
    named = partial(replace, names=data.labels, titles=data.tables.keys)
    decided: dict = {"robust": data.data_options.robust, "hidden": data.data_options.hidden}
    return replace(
        chosen, fit=named(chosen.fit), graph=named(_as_public_fit(graph, method.S)), **decided
    )


# ==== 40. Resampling ==============================================================================
#
# K-fold cross-validation chooses the penalties that minimise the held-out Gaussian loss
#
#     tr(S_test T) - log det T,
#
# where the precision T is fitted to the other folds. Stability selection (Meinshausen and Buhlmann,
# 2010) reports how often each edge is selected in subsamples drawn without replacement.
#
# Both resample whole units: subjects if they are given, and otherwise rows. Outlier cleaning
# (`robust`) and the removal of latent factors (`hidden`) are done once, on all rows. Missing values
# are imputed again from the rows of each fold or subsample.

# Dense matrices needed besides the folds': S, and the workspace to form and fit a subsample's.
_RESAMPLING_MATRICES = 4


class _ResamplingData(NamedTuple):
    """Data to resample. A unit is a subject, or else a row."""

    data: _Data
    standardize: bool
    by_subject: bool
    units: list[_Array]  # for each group, each row's unit
    strata: list[_Array]  # sets of units that appear in the same groups
    events: list[_Array]  # each group's `_differs_from_median`
    variances: _Array  # (K, p)
    isolated: _Array  # (K, p): the columns that can have no edges


def _drop_uncounted_rows(sample: _Sample) -> _Sample:
    """A sample without the rows that contribute nothing to its covariance."""
    kept = _counted_rows_mask(sample)
    return sample._replace(
        given=sample.given[kept],
        cleaned=sample.cleaned[kept],
        subject=None if sample.subject is None else sample.subject[kept],
        scan=sample.scan[kept],
        weights=sample.weights[kept],
    )


def _resampling_data(data: _Data, standardize: bool, isolated: _Array) -> _ResamplingData:
    variances = np.array([(one.augmented**2).sum(axis=0) / len(one.given) for one in data.samples])
    data = data._replace(samples=list(map(_drop_uncounted_rows, data.samples)))
    units = []
    rows = 0
    for sample in data.samples:
        own = rows + np.arange(len(sample.given))
        units.append(own if sample.subject is None else sample.subject)
        rows += len(own)

    present = np.unique(np.concatenate(units))  # a subject may have had only empty rows
    units = [present.searchsorted(own) for own in units]
    membership = np.zeros((len(present), len(units)), dtype=bool)
    for k, own in enumerate(units):
        membership[own, k] = True
    firsts = np.sort(np.unique(membership, return_index=True, axis=0)[1])
    strata = [np.flatnonzero((membership == row).all(axis=1)) for row in membership[firsts]]

    events = [_differs_from_median(sample.given) for sample in data.samples]
    by_subject = sample.subject is not None
    return _ResamplingData(
        data, standardize, by_subject, units, strata, events, variances, isolated
    )


def _prepare_resampling(
    estimator: Any, read: _Data, standardize: bool, kwargs: dict, *positional: Any
) -> tuple[_BoundEstimator, _ResamplingData, bool]:
    """The estimator, bound as in `learn`; the data; and whether the likelihood is unbounded."""
    data = _adjust_for_repeated_visits(_prepare_data(read))
    study = _make_study(data, standardize, lazy=False)
    method = _bind_with_group_weights(estimator, study, kwargs, *positional)
    isolated = np.array(list(map(_is_constant, data.samples)))
    # Separate scales need every column, even one that is the mean of others.
    if not _separate_scales(study.S, method.hints):
        study = _without_redundant_columns(
            study, [sample.collinearity for sample in data.samples], data.tables.titles
        )
        isolated = _isolated_columns(data.samples)
    resampling = _resampling_data(data, _standardizes(data, standardize), isolated)
    return method._replace(S=study.S), resampling, study.unbounded


def _check_resampling_memory(read: _Data, matrices: int, what: str) -> None:
    """Check that this many dense p x p matrices per group fit in memory."""
    p = read.p
    needed = 8 * matrices * len(read.designs) * p * p
    _check_memory(needed, f"X, with {what} of {p:,} columns,", "use fewer columns, or learn")


def _unit_count(resampling: _ResamplingData) -> int:
    return sum(map(len, resampling.strata))


def _subsample(resampling: _ResamplingData, chosen: _Array) -> tuple[_Covariances, list[_Array]]:
    """The covariances of the units that are `chosen`, and what each column was divided by."""
    tables = resampling.data.tables
    matrices = []
    scales = []
    for k, sample in enumerate(resampling.data.samples):
        kept = chosen[resampling.units[k]]
        variances = resampling.variances[k]
        table = sample.cleaned.compress(kept, axis=0)
        augmented = _em_augmented_rows(table, sample.scan[kept], sample.weights[kept])
        S = _gram(augmented) / len(table)
        p = len(S)

        # A column that is constant here gets its variance in all rows, and no covariances.
        constant = S.diagonal() <= _CONSTANT_TOL**2 * variances
        for j in np.flatnonzero(constant | resampling.isolated[k] | ~(kept @ resampling.events[k])):
            S[j] = S[:, j] = 0.0
            S[j, j] = variances[j] or 1.0

        scale = np.sqrt(S.diagonal()) if resampling.standardize else np.ones(p)
        scales.append(scale)
        matrices.append(S / np.outer(scale, scale))
    source = _Covariances(np.array(matrices), False, p, tables.stacked, tables.names, tables.keys)
    return source, scales


class _Fold(NamedTuple):
    S: _Covariances  # of the training rows
    held: _Covariances  # of the held-out rows, centred and scaled as the training rows are
    shares: _Array  # each group's held-out rows, as a fraction of all rows


def _make_fold(resampling: _ResamplingData, held: _Array) -> _Fold:
    S, scales = _subsample(resampling, ~held)
    data = []
    counts = []
    for sample, units, scale in zip(resampling.data.samples, resampling.units, scales, strict=True):
        rows = held[units]
        table = (sample.cleaned[rows] - _nan_means(sample.cleaned[~rows])) / scale
        n_rows = len(table)
        augmented = _em_augmented_rows(table, None, sample.weights[rows])
        data.append(np.ascontiguousarray(augmented.T) / math.sqrt(max(n_rows, 1)))
        counts.append(n_rows)
    total = sum(map(len, resampling.units))
    return _Fold(S, S._replace(data=data, lazy=True), np.divide(counts, total))


def _evaluate_folds(
    folds: list[_Fold], method: _BoundEstimator, grid: list[tuple], near: tuple
) -> Iterator[_Evaluation]:
    starts = itertools.zip_longest(folds, near)
    paths = [partial(next, _fit_grid(method._replace(S=fold.S), grid, fit)) for fold, fit in starts]
    for _ in grid:
        fits = tuple(_run_all(paths, None, min(_max_threads(method), len(folds))))
        pairs = zip(folds, fits, strict=True)
        losses = [
            fold.shares.dot(_gaussian_losses(_align_covariances(fold.held, fit), fit))
            for fold, fit in pairs
        ]
        edges = sum(_edge_count(fit.precision) for fit in fits) / len(fits)
        yield _Evaluation((), math.fsum(losses), edges, fits)


def _held_out_units(resampling: _ResamplingData, folds: int) -> list[_Array]:
    """For each fold, a mask of its units: a contiguous block of each stratum."""
    fold_of_unit = np.empty(_unit_count(resampling), dtype=int)
    done = 0  # for subjects, an offset that spreads small strata over the folds
    for stratum in resampling.strata:
        size = len(stratum)
        fold_of_unit[stratum] = np.sort((done + np.arange(size)) % folds)
        if resampling.by_subject:
            done += size

    noun = "subjects" if resampling.by_subject else "rows"
    for units in resampling.units:
        count = len(np.unique(units))
        enough = folds <= count and len(units) - np.bincount(fold_of_unit[units]).max() >= 2
        fault = f"folds is {folds} but X has {count} {noun}"
        _require(enough, f"{fault}; use fewer folds, or more {noun}")
    return [fold_of_unit == fold for fold in range(folds)]


def cross_validate(
    estimator: Callable[..., Fit],
    X: Any,
    *,
    grid: Iterable | None = None,
    folds: int = 5,
    standardize: bool = True,
    robust: bool | None = None,
    hidden: int | None = None,
    subjects: Any = None,
    missing: bool | None = None,
    **kwargs: Any,
) -> Selection:
    """Choose the penalties that best predict held-out rows. This tends to select extra edges.

    Parameters
    ----------
    estimator : callable
    X, standardize, robust, hidden, subjects, missing
        As in `learn`, so a penalty means the same. `robust` and `hidden` are applied once, to all
        rows; missing values are imputed in each fold.
    grid : iterable, optional
        As in `select`.
    folds : int
        Each is a contiguous block of rows, since rows are often a time series; or of subjects.
    **kwargs
        For the estimator.

    Returns
    -------
    Selection
        Its scores are ``tr(S T) - log det T`` per held-out row, and its fit uses all rows.

    Examples
    --------
    >>> X = np.random.default_rng(0).normal(size=(500, 4)).cumsum(axis=1)  # a chain
    >>> cross_validate(glasso, X, grid=[2.0, 0.5, 0.01, 0.0]).fit.lams[0] < 0.5
    True
    """
    read = _read_data(X, _automatic_data_options(estimator, subjects, missing, robust, hidden))
    folds = _check_integer(folds, "folds", 2)
    _check_resampling_memory(read, folds + _RESAMPLING_MATRICES, f"{folds} folds")
    with _limit_blas_threads(read.p):
        method, resampling, unbounded = _prepare_resampling(estimator, read, standardize, kwargs)
        parts = [_make_fold(resampling, units) for units in _held_out_units(resampling, folds)]
        if _separate_scales(method.S, method.hints):  # or ever denser graphs would predict better
            parts = [one._replace(S=_within_scales(one.S, method.hints.scale)) for one in parts]
            _warn(_WARNING_OF_JOINT_FIT)
        evaluate = partial(_evaluate_folds, parts)
        further = method.S.p <= _FULL_SEARCH_SIZE
        # The held-out loss is smooth in both penalties, so a local search can start on any ray.
        search = _SearchSettings(evaluate, unbounded, further, every_ray=False, steps=(4, 2))
        # A looser duality gap changes a score far less than one grid step, and saves most sweeps.
        loose = method.options._replace(tol=100 * _check_number(method.options.tol, "tol"))
        budgeted = method._replace(options=_with_work_limit(loose, _WORK_LIMIT))
        grid, scores, best = _search_penalties(search, budgeted if grid is None else method, grid)
        fit = next(_fit_grid(method, [best.lams]))
    _warn_if_empty(fit)
    decided: Any = resampling.data.data_options
    return Selection(
        _as_public_fit(fit, method.S), grid, scores, None, None, decided.robust, decided.hidden
    )


def _draw_subsamples(
    resampling: _ResamplingData, fraction: Any, repeats: Any, seed: Any
) -> list[_Array]:
    """For each subsample, a mask of its units: the same fraction of each stratum."""
    share = _check_number(fraction, "fraction")
    noun = "rows, in whole subjects" if resampling.by_subject else "rows"
    refusal = f"fraction is {share:g}; it must be at most 1, and leave at least 2 {noun}"
    _require(share <= 1, refusal)
    rng = np.random.default_rng(_check_integer(seed, "seed", 0))

    draws = np.zeros((_check_integer(repeats, "repeats", 1), _unit_count(resampling)), dtype=bool)
    for chosen in draws:
        for stratum in resampling.strata:
            chosen[rng.permutation(stratum)[: round(share * len(stratum))]] = True
    _require(all(draws[:, units].sum(axis=1).min() >= 2 for units in resampling.units), refusal)
    return list(draws)


def _count_selections(
    resampling: _ResamplingData, method: _BoundEstimator, draws: list[_Array]
) -> Any:
    """How often each entry is nonzero over these subsamples."""
    counts = 0
    for chosen in draws:
        S, _ = _subsample(resampling, chosen)
        (fit,) = _public_fits(method._replace(S=S), [()])
        counts += fit.precision != 0
    return counts


def stability(
    estimator: Callable[..., Fit],
    X: Any,
    *lams: Any,
    fraction: float = 0.5,
    repeats: int = 100,
    seed: int = 0,
    standardize: bool = True,
    robust: bool | None = None,
    hidden: int | None = None,
    subjects: Any = None,
    missing: bool | None = None,
    **kwargs: Any,
) -> _Array:
    """How often each edge is found in random subsamples of the rows, or of the subjects.

    Parameters
    ----------
    estimator : callable
    X, standardize, robust, hidden, subjects, missing
        As in `cross_validate`.
    *lams, **kwargs
        For the estimator. An `executor` is given the subsamples.
    fraction : float
        The fraction of each group's rows or subjects in a subsample, drawn without replacement.
    repeats : int
        The number of subsamples.
    seed : int

    Returns
    -------
    ndarray
        Frequencies, shaped like the precision, with a zero diagonal.

    Examples
    --------
    >>> X = np.random.default_rng(0).normal(size=(500, 4)).cumsum(axis=1)  # a chain
    >>> stability(glasso, X[:, :3], 0.6, repeats=20).round(1)
    array([[0. , 1. , 0.1],
           [1. , 0. , 1. ],
           [0.1, 1. , 0. ]])
    """
    read = _read_data(X, _automatic_data_options(estimator, subjects, missing, robust, hidden))
    _check_resampling_memory(read, 2 * _RESAMPLING_MATRICES, "subsamples")
    with _limit_blas_threads(read.p):
        method, resampling, _ = _prepare_resampling(estimator, read, standardize, kwargs, 0, *lams)
        draws = _draw_subsamples(resampling, fraction, repeats, seed)
        runs = _split_runs(draws, _RUN_LENGTHS[0])
        counts: Any = sum(
            _map_runs(method, partial(_count_selections, resampling), runs, _max_threads(method))
        )
    return counts * (1 - np.eye(method.S.p)) / len(draws)


# ==== 41. Testing edges ===========================================================================
#
# The null hypothesis is that a partial correlation is zero, or equal in two groups. It is tested
# with the debiased nodewise regression estimate (Liu, 2013; Jankova and van de Geer, 2015).
#
# The estimate. Regress each variable on its neighbours. Row j of B gives its residual u_j = B_j x
# at unit variance, and c = B S B' holds the residuals' correlations. For a pair without an edge,
# c_ij estimates the partial correlation. For an edge, c_ij estimates minus that, and so do the two
# slopes F_ij = B_ij / B_jj and F_ji. So in both cases
#
#     r = c - F - F',
#
# and an error in B changes r only in second order. That is why a missed weak edge does no harm, and
# why n may be below p.
#
# Its variance. Of N rows, one whose residuals are u and v has, on Fisher's atanh(r), the influence
#
#     (u v - c (u^2 + v^2) / 2) / (1 - r^2) / N.
#
# These influences add up to zero. Sum them within each independent unit, a row or a subject; the
# squares of those sums add up to the cluster-robust (sandwich) variance, which does not assume
# normality. A unit that is in both groups adds to their covariance as well, which makes the test
# paired. Left against right pairs the data with their mirror image, in which partner columns are
# swapped. A single time series has no independent units, so the variance from its rows is
# multiplied by Bartlett's factor for the two residuals.
#
# Small samples. The regressions use the fraction (d_i + d_j + 3) / n of the degrees of freedom, for
# node degrees d, and the variance is divided by the fraction that remains. For subjects it is
# divided twice: the slopes were fitted to the same subjects, which also shrinks the variance
# between them. The reference distribution is Student's t. Where the units are rows, fourth moments
# are noisy, and a low one would give a false positive. So there the ratio of a pair's variance to
# its Gaussian value is bounded below by the mean ratio over all pairs.

_MAX_TESTED_COLUMNS = 8000  # the table of tests then takes about 2 GiB, and 5 to 6 at the peak
_MIN_TEST_ROWS = 6  # Fisher's z has n - 3 degrees of freedom
_FEW_SUBJECTS = 8


class _TestedGroup(NamedTuple):
    """One group in a test."""

    study: _Study  # of one graph
    rows: _Array  # standardised and imputed; only those that contribute to the covariance
    observed: _Array  # mask of their cells that are not missing
    unit: _Array  # of each row; equal in both groups for a paired one
    usable: _Array  # the columns that vary, and are not linear combinations of others
    time: _Array  # mask of these rows in the data matrix
    seen: _Array | None  # for repeated measures: (subjects, p) total weights of the observed cells


class _Residuals(NamedTuple):
    """A group, after the regressions."""

    group: _TestedGroup
    S: _Covariances
    B: Any  # sparse
    slopes: Any  # F + F', sparse
    U: _Array  # (rows, p), divided by the square root of the number of rows
    rho: _Array | None  # for a time series: each residual's `_bartlett_autocorrelations`
    degrees: _Array  # degrees of freedom used by each regression; inf if it cannot be tested
    information: _Array  # the fraction of information observed: a scalar, or one for each pair


class _PairStatistics(NamedTuple):
    """Statistics of each pair. The first two have a row for each group."""

    r: _Array
    variances: _Array  # of Fisher's z, before pooling between the groups
    variance: _Array  # of the one z, or of the difference; inf if the pair cannot be tested
    normal: _Array  # what that would be for Gaussian rows that are not paired
    df: _Array


def _fill_null_space(S: _Covariances, rank_deficiency: int) -> _Covariances:
    """One graph's lazy correlations, with unit variance added in their null space."""
    # In compositional data each part is determined by the others, so every pair looks like an edge.
    # Filling the null space gives the graph of the parts before closure, to within about 1 / p. It
    # is skipped if the null space has half of the dimensions, and so would dominate S; and on more
    # columns than `_FULL_SPECTRUM_SIZE`. Then only `_standard_errors` allows for the bias.
    if not 0 < 2 * rank_deficiency < S.p <= _FULL_SPECTRUM_SIZE:
        return S
    vectors = _eigendecomposition(_dense_covariances(S)[0])[1]
    return S._replace(data=(np.hstack([S.data[0], vectors[:, :rank_deficiency]]),))


def _check_units(data: _Data) -> None:
    """Check that there are enough subjects and rows for a test."""
    if len({sample.repeated for sample in data.samples}) > 1:
        fault = "subjects has one row for each in one group, and several in the other"
        raise ValueError(f"{fault}, so their graphs mean different things; give both several")
    for sample in data.samples:
        weights = sample.weights
        subject: Any = sample.subject
        by_subject = subject is not None
        if by_subject:
            weights = np.bincount(subject, weights)
        count = np.count_nonzero(weights)
        cure = "give at least two, or for a claim about this one alone, leave subjects out"
        _require(count > 1, f"subjects has one subject for {sample.title}; {cure}")
        n = sample.count.n
        fault = f"{sample.title} has too few rows: its effective sample size is {n:.3g}"
        _require(n >= _MIN_TEST_ROWS, f"{fault}; a test needs at least {_MIN_TEST_ROWS}")

        matched = data.data_options.covariates is not None
        effective = _kish_effective_n(weights)
        if matched and effective < max(_FEW_SUBJECTS, count / 4):
            fault = f"matching on covariates leaves {sample.title} about {effective:.0f} subjects"
            _warn(f"{fault} of {count}, so the tests have little power; use fewer covariates")
        elif by_subject and count < _FEW_SUBJECTS:
            fault = f"{sample.title} has only {count} subjects, so the tests have little power"
            _warn(f"{fault}, and their error rate is uncertain; use {_FEW_SUBJECTS} or more")


def _tested_group(sample: _Sample, study: _Study, first_row: int, usable: _Array) -> _TestedGroup:
    """Prepare a sample for testing."""
    time = _counted_rows_mask(sample)
    rows = _unit_columns(sample.augmented).T[: len(time)][time]
    observed = ~np.isnan(sample.cleaned[time])
    unit = first_row + np.arange(len(rows)) if sample.subject is None else sample.subject[time]
    seen = None
    if sample.repeated:
        seen = np.add.reduceat(
            observed * sample.weights[time, None], _run_starts_and_lengths(unit)[0]
        )
    return _TestedGroup(study, rows, observed, unit, usable, time, seen)


def _tested_groups(data: _Data, verbose: bool) -> list[_TestedGroup]:
    """Prepare each group for testing."""
    _check_units(data)
    isolated: Any = _isolated_columns(data.samples).any(axis=0, keepdims=True)
    unbounded = any(sample.collinearity.rank_deficiency for sample in data.samples)
    source = _lazy_source(data, True)

    groups = []
    for k, sample in enumerate(data.samples):
        _warn_of_collinearity(sample.collinearity, sample.title, data.tables.names)
        S = _fill_null_space(
            _decorrelate_columns(_one_graph(source, k), isolated),
            sample.collinearity.rank_deficiency,
        )
        study = _study_of(S, [sample])._replace(unbounded=unbounded, verbose=verbose)
        groups.append(_tested_group(sample, study, k * len(data.samples[0].given), ~isolated[0]))
    return groups


def _mirror_image(group: _TestedGroup, partner: _Array) -> _TestedGroup:
    """A group with each column in its partner's place."""
    ((count,),) = group.study.counts
    moved = {name: getattr(count, name)[partner] for name in ("serial", "rho", "events")}
    count = count._replace(shares=_penalty_submatrix(count.shares, partner), **moved)
    return group._replace(
        study=group.study._replace(S=_subset_covariances(group.study.S, partner), counts=[[count]]),
        rows=group.rows[:, partner],
        observed=group.observed[:, partner],
        seen=None if group.seen is None else group.seen[:, partner],
        usable=group.usable[partner],
    )


def _nodewise_residuals(group: _TestedGroup, edges: _Graph) -> _Residuals:
    S = _form_if_faster(group.study.S)
    B, regular = _residual_operator(S, group.study.n[0], *_both_triangles(edges)[:2])
    F = B.multiply(1 / B.diagonal())
    U = np.ascontiguousarray((B @ group.rows.T).T)
    degrees = np.where(regular & group.usable, _degrees(edges), np.inf)

    ((count,),) = group.study.counts
    if count.shares.ndim:
        seen = count.shares.diagonal()
        U *= group.observed  # an imputed value has no influence
        # EM regresses a mostly missing column on those that are observed where it is not.
        degrees += (1 - seen) * (seen - count.shares).sum(axis=1) / 4

    rho = None
    if count.serial.any() and group.seen is None:  # a cluster-robust variance already covers it
        series = np.zeros((len(group.time), S.p))
        series[group.time] = U
        rho = _bartlett_autocorrelations(series, group.time, count.serial)
    information = _observed_information(count, B)
    return _Residuals(group, S, B, (F + F.T).tocsr(), U, rho, degrees, information)


@_kernel
def _sum_influences(
    U: _Array, side: _Array, start: _Array, first: int, c: _Array, unit: _Array, sums: _Array
) -> None:
    """Add up the units' squared influences in each group, and their products between the groups.

    Unit g has the rows from `start[g]`, and row t is in group `side[t]`. `c` and `sums` hold the
    pairs of the variables `first + a` and `first + b` at [:, a, b]. `unit` is scratch, and zero.
    """
    n_groups = len(c)
    for a in range(c.shape[1]):
        later = range(_unsigned(a + 1), _unsigned(c.shape[2]))
        for g in range(len(start) - 1):
            for t in range(start[g], start[g + 1]):
                k = side[t]
                u = U[t, first + a]
                v = U[t, first:]
                for b in later:
                    vb = v[b]
                    product = u * vb  # 0 if either is missing, and the row then has no influence
                    influence = product - c[k, a, b] * (u * u + vb * vb) / 2
                    unit[k, b] += influence if product != 0.0 else 0.0
            if n_groups > 1:
                for b in later:
                    sums[2, a, b] += unit[0, b] * unit[1, b]
            for k in range(n_groups):
                for b in later:
                    sums[k, a, b] += unit[k, b] ** 2
                    unit[k, b] = 0.0


def _rows_by_unit(sides: list[_Residuals]) -> tuple[_Array, _Array, _Array]:
    """All groups' residuals, sorted by unit; each row's group; and where each unit starts."""
    unit = np.concatenate([side.group.unit for side in sides])
    order = np.argsort(unit, kind="stable")
    group = np.repeat(np.arange(len(sides)), [len(side.U) for side in sides])
    start = np.append(_run_starts_and_lengths(unit[order])[0], len(unit))
    return np.vstack([side.U for side in sides])[order], group[order], start


def _joint_moments(U: _Array, band: slice) -> tuple[_Array, _Array]:
    """Over the rows that have both residuals: the c at which the influences add up to zero, and
    the product of the two sums of squares."""
    columns = U.T[band.start :]
    count = band.stop - band.start
    squares = columns * columns
    others = squares.sum(axis=1)
    own = others[:count, None]
    if not columns.all():
        observed = np.sign(squares)
        own = _matmul_transposed(squares[:count], observed)
        others = _matmul_transposed(observed[:count], squares)
    c = 2 * _matmul_transposed(columns[:count], columns) / (own + others + 1e-300)
    return c, own * others + 1e-30


def _debiased_estimates(side: _Residuals, band: slice) -> _Array:
    """r between a band of variables and all variables from its first on."""
    c = _residual_correlations(side.S, 0, side.B, band)[:, band.start :]
    r = c - side.slopes[band].toarray()[:, band.start :]
    # For nearly equal columns, second-order errors can take r past 1. There c, about -r, bounds it.
    bound = np.abs(c).clip(0.95, 1 - 1e-9)
    return r.clip(-bound, bound)


def _small_sample_corrections(
    side: _Residuals, rows: _Array, cols: _Array
) -> tuple[_Array, _Array, _Array]:
    """For a tile of pairs: the factor on the sum of squares, the df, and a normal variance."""
    group = side.group
    ((count,),) = group.study.counts
    share = _penalty_submatrix(count.shares, rows, cols).clip(min=1e-9)
    information = _penalty_submatrix(side.information, rows, cols).clip(min=1e-9)
    rho = count.rho if side.rho is None else side.rho
    products = _matmul_transposed(rho[rows], rho[cols])
    n = _pair_effective_n(count, products, rows[:, None], cols) * information
    remaining = (1 - (side.degrees[rows, None] + side.degrees[cols] + 3) / n).clip(min=1e-9)
    df = n * remaining
    design_effect = count.design_effect if group.seen is None else 1
    factor = design_effect * share / (remaining * information)

    if side.rho is not None:
        factor *= _bartlett_factors(products)
    if group.seen is not None:
        # The effective number of subjects of unequal weight (Satterthwaite, 1946). Centring their
        # influences costs one degree of freedom.
        weights = group.seen.T / np.sqrt(group.seen.max(axis=1))
        own, others = weights[rows], weights[cols]
        subjects = _matmul_transposed(own, others) ** 2 / (
            _matmul_transposed(own**2, others**2) + 1e-300
        )
        subject_df = (subjects - 1).clip(min=1e-9)
        df = np.minimum(df, subject_df)
        factor *= (1 + 1 / subject_df) / remaining
    return factor, df, factor / (share * len(side.U))


def _band_statistics(
    sides: list[_Residuals], units: tuple, band: slice, listed: _Array
) -> _PairStatistics:
    """Statistics of the `listed` pairs between a band and all variables from its first on."""
    n_groups = len(sides)
    cols = np.arange(band.start, sides[0].S.p)
    rows = cols[: band.stop - band.start]
    c, norms = np.stack([_joint_moments(side.U, band) for side in sides], axis=1)
    sums = np.zeros((2 * n_groups - 1, *listed.shape))
    _sum_influences(*units, band.start, c, np.zeros((2, len(cols))), sums)
    sums = sums[:, listed]

    r = np.array([_debiased_estimates(side, band)[listed] for side in sides])
    corrections = np.array([_small_sample_corrections(side, rows, cols) for side in sides])
    factor, df, normal = corrections[..., listed].swapaxes(0, 1)
    scale = factor / (norms[:, listed] * (1 - r * r) ** 2)
    variances = scale * sums[:n_groups] + 1e-300
    variance = variances.sum(axis=0)
    if n_groups == 2:
        # A small group's variance may be low by chance, so the pooled variance is a lower bound.
        count = df + 1
        pooled = np.average(variances * count, axis=0, weights=df)
        variance = np.maximum(variance, (pooled / count).sum(axis=0))
        variance -= 2 * np.sqrt(scale.prod(axis=0)) * sums[2]

    # Welch's df for a sum of variances. A unit that is in both groups counts once.
    parts = variances / variances.sum(axis=0)
    distinct = (len(units[2]) - 1) / sum(
        len(_run_starts_and_lengths(side.group.unit)[0]) for side in sides
    )
    pooled_df = distinct / (parts * parts / df).sum(axis=0)

    untestable = df < 0.5
    r[untestable] = 0.0
    variance[untestable.any(axis=0)] = np.inf
    return _PairStatistics(r, variances, variance, normal.sum(axis=0), pooled_df)


def _pair_statistics(groups: list[_TestedGroup], edges: _Graph, listed: _Array) -> _PairStatistics:
    """Statistics of the pairs in the (p, p) mask `listed`, from regressions on the `edges`."""
    p = len(listed)
    sides = [_nodewise_residuals(group, edges) for group in groups]
    units = _rows_by_unit(sides)

    def test_band(band: slice) -> _PairStatistics:
        _check_cancelled()
        _log_progress(groups[0].study.verbose, "testing variable {} of {}", band.start, p)
        return _band_statistics(sides, units, band, listed[band, band.start :])

    bands = _map_slices(test_band, p, max(1, min(2**17 // p, 8 * _WORK_PER_CALL // units[0].size)))
    return _PairStatistics(*(np.concatenate(parts, axis=-1) for parts in zip(*bands, strict=True)))


def _standard_errors(pairs: _PairStatistics, contrast: _Array, group: _TestedGroup) -> _Array:
    """Standard errors of each pair's `contrast`: its z, or the difference of its two."""
    variance = np.maximum(pairs.variance, 1e-12 * pairs.normal)  # 0 for identical paired groups
    tested = variance < np.inf
    if not tested.any():
        return variance

    if group.seen is None:  # the units are rows
        level = np.average((variance / pairs.normal)[tested], weights=1 / pairs.normal[tested])
        variance = np.maximum(variance, level * pairs.normal)
    if group.study.unbounded:  # all pairs are biased, so use an empirical null (Efron, 2004)
        variance *= max(np.median((contrast**2 / variance)[tested]) / 0.6745**2, 1)
    return np.sqrt(variance)


def _q_values(p: _Array, favoured: _Array) -> _Array:
    """Benjamini-Hochberg q values for ascending p. The `favoured` share half of the weight."""
    # Weighting controls the FDR if the weights are independent of the null p values (Genovese,
    # Roeder and Wasserman, 2006). These come from the pooled graph, which ignores the difference.
    n_tests = len(p)
    weighted = p
    order: Any = slice(None, None, -1)
    if favoured.any():
        weighted = p / np.where(favoured, 0.5 + 0.5 / favoured.mean(), 0.5)
        order = np.argsort(weighted, kind="stable")[::-1]
    q = np.empty(n_tests)
    q[order] = np.minimum.accumulate(weighted[order] * n_tests / np.arange(n_tests, 0, -1))
    return q.clip(p, 1)


def _confidence_intervals(
    pairs: _PairStatistics, index: _Array, errors: _Array, level: float
) -> tuple[_Array, _Array]:
    """Confidence limits for some pairs, which exclude zero just when p is below 1 - level."""
    from scipy.special import stdtrit

    # The t quantile is slow, so it is found once for each step of half a percent in the df.
    steps = np.round(200 * np.log(4 * pairs.df[index].clip(min=0.25))).astype(int)
    quantiles = np.bincount(steps).astype(float)
    (used,) = quantiles.nonzero()
    quantiles[used] = stdtrit(np.exp(used / 200) / 4, (1 + level) / 2)
    margins = (quantiles[steps] * errors[index]).clip(max=1e3) * np.array([[-1], [1]])
    z = np.arctanh(pairs.r[:, index])
    if len(z) == 1:
        low, high = np.tanh(z + margins)
    else:  # split the margin between the groups in proportion to their variances
        share = (pairs.variances[0, index] / pairs.variances[:, index].sum(axis=0)).clip(0.01, 0.99)
        low, high = np.tanh(z[1] + (1 - share) * margins) - np.tanh(z[0] - share * margins)
    return low, high


def _label_array(names: list) -> _Array:
    """Names as an array of text or of integers, if all are that; or else of objects."""
    if all(isinstance(x, str) for x in names) or all(isinstance(x, int) for x in names):
        return np.array(names)
    labels = np.empty(len(names), dtype=object)
    for i, name in enumerate(names):
        labels[i] = name
    return labels


def _table_type(labels: _Array, estimates: list) -> np.dtype:
    fields = [*estimates, "estimate", "low", "high", "p", "q"]
    return np.dtype([("a", labels.dtype), ("b", labels.dtype), *((x, float) for x in fields)])


def _symmetric_half(sides: _Array, p: int) -> _Array:
    """Of each pair and its mirror image, mark the one whose leading column is on the left."""
    # A pair is led by its column that comes first in `pairs`; unpaired columns come last.
    rank = np.full(p, 2 * p)
    rank[sides.T.ravel()] = np.arange(sides.size)
    row_rank = rank[:, None]
    leader = np.minimum(row_rank, rank)
    own_image = (row_rank // 2) == (rank // 2)
    return np.triu((leader % 2 == 0) & ~own_image, 1)


def _argsort_probabilities(p: _Array) -> _Array:
    """np.argsort, several times faster, since NumPy sorts values far faster than indices."""
    # Non-negative floats order as their bits do. The lowest bits make room for the index.
    size = len(p)
    low_bits = 2 ** size.bit_length() - 1
    nearly = np.sort(p.view(np.int64) & ~low_bits | np.arange(size)) & low_bits
    return nearly[np.argsort(p[nearly], kind="stable")]


def _table_of_tests(
    labels: _Array,
    dtype: np.dtype,
    listed: _Array,
    level: float,
    group: _TestedGroup,
    pairs: _PairStatistics,
    favoured: _Array,
) -> _Array:
    """The table of tests for these pairs, in one group or between two."""
    from scipy.special import stdtr

    z = np.arctanh(pairs.r)
    sides = len(z)
    contrast = z[0] if sides == 1 else z[1] - z[0]
    errors = _standard_errors(pairs, contrast, group)
    p = -np.abs(contrast) / errors
    n_tests = len(p)
    _map_slices(lambda part: stdtr(pairs.df[part], p[part], out=p[part]), n_tests)
    p *= 2

    order = _argsort_probabilities(p)
    q = _q_values(p[order], favoured[order])
    by_q = np.argsort(q, kind="stable")  # which is mostly in order already
    flat = np.flatnonzero(listed)
    table = np.empty(n_tests, dtype)

    def fill(part: slice) -> None:
        ranks = by_q[part]
        index = order[ranks]
        rows = table[part]
        rows["a"], rows["b"] = labels[np.array(np.divmod(flat[index], len(labels)))]
        rows["estimate"] = pairs.r[-1, index]
        if sides == 2:
            rows["first"], rows["second"] = pairs.r[:, index]
            rows["estimate"] = np.where(errors[index] < np.inf, rows["second"] - rows["first"], 0)
        rows["low"], rows["high"] = _confidence_intervals(pairs, index, errors, level)
        rows["p"] = p[index]
        rows["q"] = q[ranks]

    _map_slices(fill, n_tests)
    return table


def _conditioning_edges(
    groups: list[_TestedGroup], partner: _Array | None
) -> tuple[_Graph, _Graph | None]:
    """The edges to regress on, and for two groups, those of their pooled graph."""
    studies = [group.study for group in groups]
    own = _select_neighbourhoods(studies[0])
    if len(groups) == 1:
        return own, None

    # Two groups are regressed on the same neighbours, so that equal groups have equal biases.
    pooled = _select_neighbourhoods(_combine_groups(*studies))
    if partner is None:
        return _sum_graphs(own, _select_neighbourhoods(studies[1]), pooled), pooled
    # An edge and its mirror image tie in the pooled data. Keep both, whatever the column order.
    pooled = _sum_graphs(pooled, _subgraph(pooled, partner))
    return _sum_graphs(own, _subgraph(own, partner), pooled), pooled


def _test_pairs(read: _Data, n: Any, level: float, sides: _Array | None, verbose: bool) -> _Array:
    """The table of tests of one group, of two, or of one against its mirror image."""
    p = read.p
    level = _check_number(level, "level")
    _require(0 < level < 1, f"level is {level:g}; pass a probability between 0 and 1, such as 0.95")
    _require(p > 1, "X has one column, and so no pair; give at least two")
    fault = f"X has too many columns: {p:,}, of at most {_MAX_TESTED_COLUMNS:,}"
    cure = "choose the columns to test without looking at their links, or use learn"
    _require(p <= _MAX_TESTED_COLUMNS, f"{fault}; {cure}")
    labels = _label_array(read.labels or list(range(p)))
    estimates: list = ["first", "second"] if len(read.designs) == 2 else []
    if sides is not None:  # NumPy field titles, which tell `plot` what was compared
        estimates = [("left", "first"), ("right", "second")]
    dtype = _table_type(labels, estimates)
    needed = math.comb(p, 2) * (dtype.itemsize + 160)
    _check_memory(needed, f"X: a table of the pairs of {p:,} columns", "test fewer columns")
    listed = ~np.tri(p, dtype=bool) if sides is None else _symmetric_half(sides, p)
    _require(listed.any(), "pairs leaves no pair of columns with an image; give more pairs")

    with _limit_blas_threads(p):
        groups = _tested_groups(_prepare_data(read, n), verbose)
        first = groups[0]
        partner = None
        if sides is not None:
            partner = np.arange(p)
            partner[sides] = sides[::-1]
            groups.append(_mirror_image(first, partner))
        edges, pooled = _conditioning_edges(groups, partner)
        pairs = _pair_statistics(groups, edges, listed)
    favoured = np.zeros(len(pairs.df), dtype=bool)
    if pooled:
        favoured = _graph_to_matrices(pooled, sparse=False, stacked=False)[listed] != 0
    return _table_of_tests(labels, dtype, listed, level, first, pairs, favoured)


def significance(
    X: Any,
    *,
    subjects: Any = None,
    level: float = 0.95,
    names: Iterable | None = None,
    n: Any = None,
    robust: bool | None = None,
    hidden: int | None = None,
    missing: bool | None = None,
    verbose: bool = False,
) -> _Array:
    """Test every pair of columns for an edge: a partial correlation that is not zero.

    It needs no penalty, and holds for n below p, time series, heavy tails and rating scales, if the
    graph is nearly sparse. The independent units are the rows, or else the `subjects`.

    Parameters
    ----------
    X : one data matrix or a list of scans, as in `covariance`; or a LazyCovariance
        At most 8,000 columns.
    subjects, robust, hidden, missing
        As in `learn`: the last three are decided from the data unless they are given.
    level : float
        Of the confidence intervals.
    names, n
        As in `learn`.
    verbose : bool
        Report progress on stderr.

    Returns
    -------
    structured ndarray with a row for each pair, sorted by ``q`` and then ``p``
        ``a`` and ``b`` name the columns. ``estimate`` is their partial correlation, ``low`` and
        ``high`` its interval, and ``p`` is two-sided. ``q`` is the least false discovery rate at
        which the pair is significant. A pair that cannot be tested has the estimate 0 and a p of 1.

    Examples
    --------
    >>> X = np.random.default_rng(0).normal(size=(500, 4)).cumsum(axis=1)  # a chain
    >>> table = significance(X)
    >>> sorted(table[table["q"] <= 0.05][["a", "b"]].tolist())
    [(0, 1), (1, 2), (2, 3)]
    """
    data = _read_data(
        X, _DataOptions(subjects, missing, robust, hidden, one_group=True, automatic=True), names
    )
    count = len(data.designs)
    cure = "pass one table or one list of scans, or use differences"
    _require(count == 1, f"X has {count} groups; {cure}")
    return _test_pairs(data, n, level, None, verbose)


def differences(
    X: Any,
    *,
    subjects: Any = None,
    pairs: ArrayLike | None = None,
    level: float = 0.95,
    names: Iterable | None = None,
    n: Any = None,
    robust: bool | None = None,
    hidden: int | None = None,
    missing: bool | None = None,
    verbose: bool = False,
    covariates: Any = None,
) -> _Array:
    """Test every partial correlation for a difference between two groups, or between two sides.

    Parameters
    ----------
    X : two groups, as in `covariance`; or one, with `pairs`
        Each is a data matrix or a list of scans. At most 8,000 columns.
    subjects
        As in `covariance`. Inference about a population needs it whenever a subject has several
        rows. A label, or a key of a scan, that is in both groups is one subject measured twice, and
        makes the test paired.
    pairs : array_like of shape (q, 2), optional
        As in `symmetric_glasso`. Each pair of columns is then compared with its mirror image, and
        only one of the two is listed.
    level, names, n, robust, hidden, missing, verbose
        As in `significance`.
    covariates : a table or vector for each group, one for both, or names of columns of X, optional
        Compare the groups at equal means of these, such as age, sex or site. They have a row for
        each scan of a cohort, or else for each row of X. A single table for both groups is
        indexed by subject. Text and categories become indicators.

    Returns
    -------
    structured ndarray
        As in `significance`, with the partial correlation in the ``first`` and the ``second``
        group; or in the pair and in its mirror image, which are also called ``left`` and
        ``right``. ``estimate`` is ``second - first``; or 0, if either cannot be estimated. With
        `covariates`, all are those of the matched groups.

    Examples
    --------
    >>> A, B = np.random.default_rng(0).normal(size=(2, 500, 4))
    >>> B[:, 1] += 0.5 * B[:, 0]  # an edge in the second group only
    >>> table = differences([A, B])
    >>> table[table["q"] <= 0.05][["a", "b"]].tolist()
    [(0, 1)]
    """
    fault = "covariates is given with pairs, where each subject is its own control"
    _require(covariates is None or pairs is None, f"{fault}; leave it out")
    data_options = _DataOptions(
        subjects,
        missing,
        robust,
        hidden,
        covariates=covariates,
        compared=True,
        one_group=pairs is not None,
        automatic=True,
    )
    data = _read_data(X, data_options, names)
    count = len(data.designs)
    cure = "pass two groups; or one, and pairs"
    if pairs is None:
        _require(count == 2, f"X has {count} table(s), and pairs is not given; {cure}")
        return _test_pairs(data, n, level, None, verbose)
    _require(count == 1, f"X has {count} tables, and pairs is given; {cure}")
    sides = _check_pairs(pairs, data.p, data.tables.names)
    return _test_pairs(data, n, level, sides, verbose)


# ==== 42. Detrending ==============================================================================
#
# The Gaussian likelihood assumes independent rows. `detrend` replaces a time series x_t by its
# residuals x_t - m_t, where m_t is one of:
#
#     "var"        the least-squares prediction c + A x_(t-1) of a first-order autoregression;
#     "score"      each column's level in a Student-t score-driven filter (Harvey and Luati, 2014);
#     "henderson"  each column's Henderson moving average, a local cubic fit (Henderson, 1916).
#
# The VAR uses p degrees of freedom per column, and warns if that is a large fraction of the rows.

_VAR_DF_FRACTION = 0.15  # at this p / n, ignoring the VAR's df about doubles the false edges
_VAR_RESIDUAL_TOL = 1e-3  # residuals this much smaller than their series hold little but rounding


@_kernel
def _score_driven_filter(x: _Array, points: _Array, residuals: _Array, losses: _Array) -> None:
    """Run the Student-t score-driven filter (Harvey and Luati, 2014), and give its mean losses."""
    # With v = x - level and u = v / (1 + v^2 / spread), the next level is mean + phi (level - mean)
    # + kappa u. Here spread = nu sigma^2. A point is (mean, phi, kappa - phi, log sigma, 1 / nu).
    # Keeping the third within (-1, 1) keeps the filter stable; beyond that it turns chaotic, and
    # can be tuned to fit pure noise. The residuals are the last point's.
    n = len(x)
    for k, point in enumerate(points):
        mean = point[0]
        phi = point[1]
        kappa = phi + point[2]
        nu = 1.0 / point[4]
        spread = nu * math.exp(2.0 * point[3])

        level = mean
        tails = 0.0
        for t in range(n):
            v = residuals[t] = x[t] - level
            tails += math.log(1.0 + v * v / spread)
            level = mean + phi * (level - mean) + kappa * v * spread / (spread + v * v)

        exponent = (nu + 1) / 2
        constant = math.lgamma(nu / 2) - math.lgamma(exponent) + math.log(spread) / 2
        losses[k] = exponent * tails / n + constant


def _score_driven_loss(point: _Array, x: _Array, residuals: _Array) -> tuple[float, _Array]:
    """The mean negative log likelihood, and its gradient by finite differences."""
    step = 1e-7
    points = point + step * np.eye(6, 5)  # a step along each axis, and last the point itself
    losses = np.empty(6)
    _score_driven_filter(x, points, residuals, losses)
    loss = losses[5]
    return loss, (losses[:5] - loss) / step


def _score_driven_residuals(series: _Array) -> _Array:
    from scipy.optimize import minimize

    centred = series - np.median(series)
    unit = np.median(np.abs(centred)) / 0.6745 or centred.std()  # outliers must not set the scale
    x = centred / unit
    residuals = np.empty(len(x))
    noise = math.log(max(np.median(np.abs(np.diff(x))), 1e-3))
    bounds = [(None, None), (-0.9999, 0.9999), (-0.98, 0.98), (-12, 12), (1e-3, 1)]
    # The likelihood can have a mode for a fast signal and another for a slow one.
    starts = [0, 0.5, 0, noise, 0.1], [0, 0.95, -0.75, noise, 0.2], [0, 0.95, 0, noise, 0.1]
    descend = partial(minimize, _score_driven_loss, args=(x, residuals), jac=True, bounds=bounds)
    fits = (descend(start, method="L-BFGS-B") for start in starts)
    _score_driven_loss(min(fits, key=lambda fit: fit.fun).x, x, residuals)
    return unit * residuals


def _var_residuals(table: _Array) -> _Array:
    n, p = table.shape
    n_residuals = n - 1
    units = table.std(axis=0)  # so that no column's units can make it look negligible
    lagged, current = table[:-1], table[1:]
    past = (lagged - lagged.mean(axis=0)) / units
    present = current - current.mean(axis=0)
    slopes = lstsq(past, present, cond=n * np.finfo(float).eps)[0]
    residuals = present - _matmul_transposed(past, slopes.T)

    rank = np.count_nonzero(svdvals(residuals / units) > _VAR_RESIDUAL_TOL * math.sqrt(n_residuals))
    if rank < 0.9 * p:  # a repeated column or a regressed-out mean costs only one
        _warn(
            f"X is predicted almost exactly by its past, so its {p} columns of VAR "
            f"residuals have rank {rank} and the rest is rounding noise; detrend before any "
            'band-pass filter, with over twice as many rows as columns, or use method="score"'
        )
    if p > _VAR_DF_FRACTION * n:
        fault = f"the VAR uses {p} of its {n_residuals} degrees of freedom"
        cure = f"pass n={n_residuals - p} with these residuals, or give learn the raw series"
        _warn(f"{fault}, so a plain n gives false edges; {cure}")
    return residuals


def _henderson_residuals(table: _Array, h: int) -> _Array:
    squares = np.arange(-h, h + 1.0) ** 2
    middle = (h + 2) ** 2
    kernel = ((h + 1) ** 2 - squares) * (middle - squares) * ((h + 3) ** 2 - squares)
    weights = kernel * (3 * middle - 16 - 11 * squares)  # a local cubic under that kernel
    windows = np.lib.stride_tricks.sliding_window_view(table, len(weights), axis=0)
    return table[h:-h] - np.einsum("tpj,j->tp", windows, weights / weights.sum())


def detrend(X: Any, method: str = "var", *, half_width: int = 6) -> Any:
    """Remove the temporal dependence from time series, in whatever units they have.

    Parameters
    ----------
    X : as in `covariance`
        Time points by variables. The result has no labels, so pass groups together: only here can
        their columns be checked to agree.
    method : {"var", "score", "henderson"}
        A VAR(1) with an intercept; a Student-t score-driven filter for each column, fitted by
        maximum likelihood; or the Henderson moving average.
    half_width : int
        The Henderson filter has ``2 * half_width + 1`` terms.

    Returns
    -------
    ndarray, or a list or stack of them
        Residuals, with n - 1, n or ``n - 2 * half_width`` rows respectively.

    Examples
    --------
    >>> X = np.random.default_rng(0).normal(size=(200, 3)).cumsum(axis=0)
    >>> detrend(X, "var").shape
    (199, 3)
    """
    tables, stacked, *_ = _check_samples(_read_tables(_split_tables(X, "X"), "drop such rows"))
    h = _check_integer(half_width, "half_width", 2)  # a cubic passes through any three points
    p = tables[0].shape[1]
    methods: dict[str, tuple[int, Callable]] = {
        "var": (p + 3, _var_residuals),
        "score": (20, lambda table: np.column_stack([_score_driven_residuals(x) for x in table.T])),
        "henderson": (2 * h + 1, partial(_henderson_residuals, h=h)),
    }
    least, residuals = methods[_check_choice(method, "method", methods)]
    shortest = min(map(len, tables))
    fault = f"X is too short: it has {shortest} rows and method={method!r} needs {least} here"
    _require(shortest >= least, f"{fault}; use a longer series or another method")
    with _limit_blas_threads(p if method == "var" else 0):
        results = [residuals(table) for table in tables]
    if not stacked:
        return results[0]
    return np.array(results) if isinstance(X, np.ndarray) else results


# ==== 43. Symmetries, scores and pictures =========================================================
#
# Summaries of a fitted graph. `symmetries` lists the edges and values that its left and right sides
# share. `recovery` compares it with a true graph, by error rates over edges, the structural Hamming
# distance and the Frobenius norm. `plot` draws its partial correlations as a heat map, or a table
# of tests as a forest plot. Matplotlib is imported only when something is drawn.

_TEST_FIELDS = "a", "b", "estimate", "low", "high", "q"  # the fields that identify a table of tests
_MIN_FONT_SIZE = 5  # the smallest legible label, in points
_MAX_OUTLINED_GROUPS = 40  # lines between more groups would cover the edges
_PLOTTED_ROWS = 20  # rows of a table of tests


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
    across : ndarray of shape (m, 2)
        Pairs i < j with equal edges from i to j's partner and from j to i's.
    """

    edges: _Array
    off_diagonal: _Array
    diagonal: _Array
    across: Any = None


def _mirrored_entries(
    graph: _Graph, sides: _Array, across: bool = False
) -> tuple[_Array, _Array, _Array]:
    """A graph's entries on the left, or else from left to right, beside their mirror images.

    Returns them as pairs i <= j of left columns; and for each graph, which are nonzero in the
    image too, and which are equal there.
    """
    side, position = _layer_positions(sides, graph.p)
    rows, cols, values = _both_triangles(graph)
    kept = np.flatnonzero((side[rows] == 0) & (side[cols] == (1 if across else 0)))
    left, right = sides[:, position[np.array([rows[kept], cols[kept]])]]

    # Each is listed once. An edge between two partners is its own image.
    i, j = left
    once = i < j if across else i <= j
    order = np.lexsort(left[::-1])
    order = order[once[order]]

    own = values[:, kept[order]]
    far_ends = j if across else right[1]
    image = _values_at(graph, right[0, order], far_ends[order])
    both = (own != 0) & (image != 0)
    return left.T[order], both, both & np.isclose(own, image, rtol=1e-12, atol=0)


def symmetries(precision: Any, pairs: ArrayLike | None = None) -> Any:
    """Find the edges and values that a graph's left and right sides share.

    Parameters
    ----------
    precision
        As in `partial_correlation`.
    pairs : array_like of shape (q, 2), optional
        As in `symmetric_glasso`. Default: those of the fit, if it has any.

    Returns
    -------
    Symmetries
        For K graphs, a list of K.

    Examples
    --------
    >>> S = [[1, 0.5, 0, 0], [0.5, 1, 0, 0], [0, 0, 1, 0.4], [0, 0, 0.4, 1]]
    >>> symmetries(symmetric_glasso(S, 0.1, 0.1)).off_diagonal.tolist()
    [[0, 1]]
    """
    graph, stacked, _, names, _, fit = _read_graph(precision)
    if pairs is not None:
        sides = _check_pairs(pairs, graph.p, names)
    elif fit and fit.pairs is not None:
        sides = fit.pairs.T
    else:
        sides = _default_pairs(graph.p, names or [], partial(_values_at, _edge_values(graph)))
    ends, both, equal = _mirrored_entries(graph, sides)
    crossing, _, equal_across = _mirrored_entries(graph, sides, across=True)
    i, j = ends.T
    is_edge = i != j
    records = [
        Symmetries(
            ends[is_edge & shared], ends[is_edge & same], ends[~is_edge & same, 0], crossing[across]
        )
        for shared, same, across in zip(both, equal, equal_across, strict=True)
    ]
    return records if stacked else records[0]


def _confusion(estimate: _Array, truth: _Array, possible: int) -> dict[str, float]:
    """Classification rates for two index sets. A rate of 0 / 0 is perfect if there is no error."""
    n_selected, n_true = len(estimate), len(truth)
    hits = len(np.intersect1d(estimate, truth, assume_unique=True))
    extra = n_selected - hits
    missed = n_true - hits
    errors = extra + missed
    fpr = extra / max(possible - n_true, 1)
    return {
        "tpr": hits / n_true if n_true else 1.0,
        "fpr": fpr,
        "tnr": 1 - fpr,
        "fdr": extra / max(n_selected, 1),
        "ppv": hits / n_selected if n_selected else float(missed == 0),
        "f1": 2 * hits / (2 * hits + errors) if hits else float(errors == 0),
        "shd": errors,
        "sparsity": 1 - n_selected / max(possible, 1),
    }


def _entry_keys(p: int, rows: _Array, cols: _Array, present: _Array) -> _Array:
    """A unique integer for each entry that is present in each graph."""
    k, entry = np.nonzero(present)
    return k * p * p + _upper_flat_index(p, rows, cols)[entry]


def _symmetric_keys(graph: _Graph, sides: _Array) -> _Array:
    """`_entry_keys` of the entries on the left that equal their mirror images."""
    ends, _, equal = _mirrored_entries(graph, sides)
    rows, cols = ends.T
    return _entry_keys(graph.p, rows, cols, equal)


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
        delete) and ``sparsity`` (the fraction absent from the estimate). Over all entries:
        ``frobenius``. With `pairs`: ``sym_tpr``, ``sym_tnr`` and ``sym_ppv``.

    Examples
    --------
    >>> T = [[2, -1, 0], [-1, 2, -0.5], [0, -0.5, 2]]
    >>> estimate = [[2, -1, 0], [-1, 2, 0], [0, 0, 2]]
    >>> scores = recovery(estimate, T)
    >>> scores["tpr"], scores["fdr"]
    (0.5, 0.0)
    """
    ours, _, _, names, titles, *_ = _read_graph(estimate, "estimate")
    true, _, _, labels, keys, *_ = _read_graph(truth, "truth")
    graphs, true_graphs = len(ours.values), len(true.values)
    p = ours.p
    fault = f"estimate has {graphs} graph(s) of {p} variables, truth {true_graphs} of {true.p}"
    _require((graphs, p) == (true_graphs, true.p), f"{fault}; pass the same shape")
    true = true._replace(values=true.values[_alignment_index(keys, titles, "truth")])
    true = _subgraph(true, np.arange(p)[_alignment_index(labels, names, "truth")])

    scores = _confusion(
        _entry_keys(*_off_diagonal(ours)),
        _entry_keys(*_off_diagonal(true)),
        graphs * math.comb(p, 2),
    )
    error = _sum_graphs(ours, true._replace(values=-true.values))
    scores["frobenius"] = math.sqrt(
        (error.values**2 * _entry_multiplicity(error.rows, error.cols)).sum()
    )
    if pairs is not None:
        sides = _check_pairs(pairs, p, names or labels)
        possible = graphs * math.comb(sides.shape[1] + 1, 2)
        rates = _confusion(_symmetric_keys(ours, sides), _symmetric_keys(true, sides), possible)
        scores |= {f"sym_{name}": rates[name] for name in ("tpr", "tnr", "ppv")}
    return scores


def _label_variables(ax: Any, names: list, grouped: bool) -> None:
    """Label the variables if that is legible; or else, unless groups have names, some of them."""
    p = len(names)
    side = 0.9 * min(ax.bbox.size) * 72 / ax.figure.dpi  # in points
    room = side / p
    step = math.ceil(_MIN_FONT_SIZE / room)
    step |= 1  # an even one would show just one of two interleaved sides
    shown = range(0, 0 if grouped and step > 1 else p, step)
    style = {"labels": [str(names[i]) for i in shown], "size": min(9, room * step)}
    ax.set_xticks(shown, rotation=90, **style)
    ax.set_yticks(shown, **style)


def _label_groups(ax: Any, sizes: Counter) -> None:
    """Draw lines between the groups, and name them opposite the variables."""
    n_groups = len(sizes)
    counts = np.array(list(sizes.values()))
    ends = counts.cumsum() - 0.5
    middles = ends - counts / 2
    for end in ends[:-1] if n_groups <= _MAX_OUTLINED_GROUPS else ():
        ax.axhline(end, color="0.2", linewidth=0.8)
        ax.axvline(end, color="0.2", linewidth=0.8)
    style = {"labels": list(map(str, sizes)), "size": min(10, 250 / n_groups)}
    ax.secondary_xaxis("top").set_ticks(middles, rotation=90, **style)
    ax.secondary_yaxis("right").set_ticks(middles, **style)


def _field_names(table: Any) -> set:
    return set(
        (table.dtype.fields if isinstance(table, np.ndarray) else _axis_labels(table, -1)) or ()
    )


def _plot_tests(table: Any, names: Iterable | None, ax: Any) -> Any:
    """A forest plot of the leading rows, with the significant ones in colour."""
    n_pairs = len(table)
    _require(n_pairs > 0, "the table has no rows; plot all of it, and not just its discoveries")
    a, b, estimate, low, high, q = (
        np.asarray(table[name])[:_PLOTTED_ROWS] for name in _TEST_FIELDS
    )
    if names is not None and a.dtype.kind in "iu":
        labels = np.array(list(names), dtype=object)
        n_names = len(labels)
        enough = max(a.max(), b.max()) < n_names
        _require(enough, f"names has {n_names} items; give one per variable")
        a, b = labels[a], labels[b]
    n_shown = len(q)
    (ax,) = _panels(1, 5.5, 1.4 + 0.26 * n_shown, ax)

    places = np.arange(n_shown)
    significant = q <= 0.05
    styles = [
        (significant, "q ≤ 0.05", "#b2182b", "#b2182b"),
        (~significant, "q > 0.05", "0.45", "white"),
    ]
    for rows, label, colour, face in styles:
        if rows.any():
            heights = places[rows]
            ax.hlines(heights, low[rows], high[rows], color=colour)
            ax.plot(estimate[rows], heights, "o", color=colour, mfc=face, label=label)
    ax.axvline(0, color="0.2", linewidth=0.8)
    ax.set_yticks(places, [f"{x} – {y}" for x, y in zip(a, b, strict=True)])
    ax.set_ylim(n_shown - 0.4, -0.6)

    fields = _field_names(table)
    ax.set_xlabel("partial correlation" + ": second − first" * ("second" in fields))
    if {"left", "right"} <= fields:
        ax.set_xlabel("partial correlation: right (the mirror image) − left (as named)")
        left, right = np.abs([table["left"], table["right"]])[:, :_PLOTTED_ROWS]
        stronger = np.where(left > right, "stronger on the left", "stronger on the right")
        # Only a change of sign makes the whole interval exceed the larger side.
        stronger[np.maximum(low, -high) > np.maximum(left, right)] = "opposite signs"
        ax.secondary_yaxis("right").set_ticks(places[significant], stronger[significant])
    found = np.count_nonzero(np.asarray(table["q"]) <= 0.05)
    title = f"Discoveries: {found:,} of {n_pairs:,} pairs"
    ax.set_title(title, loc="right", fontsize="medium", pad=24)  # above the legend
    ax.legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=2, frameon=False, borderaxespad=0)
    return ax


def _panels(graphs: int, width: float, height: float, ax: Any) -> _Array:
    """The caller's axes, or those of a new figure with panels of `width` by `height` inches."""
    if ax is None:
        from matplotlib import pyplot

        rows = math.ceil(graphs / 4)
        cols = min(graphs, 4)
        figure = pyplot.figure(figsize=(width * cols + 1.5, height * rows), layout="compressed")
        ax = [figure.add_subplot(rows, cols, k + 1) for k in range(graphs)]
    axes = np.ravel(ax)
    n_axes = len(axes)
    _require(n_axes == graphs, f"ax has {n_axes} axes; give {graphs}, one per graph")
    return axes


def _drawing_order(p: int, fit: Fit | None, groups: list | None) -> tuple[_Array, Counter]:
    """The order in which to draw the variables, and the size of each group. Without `groups`, those
    are a tree's top level, the scales, or the sides with partners in one order."""
    variables = np.arange(p)
    levels = [groups] if groups else []
    if fit and not groups:
        if fit.pairs is not None:
            q = len(fit.pairs)
            unpaired = np.setdiff1d(variables, fit.pairs)
            return np.append(fit.pairs.T, unpaired), +Counter(left=q, right=q, other=len(unpaired))
        levels = [labels for labels in fit.levels or () if len(set(labels)) > 1]
        if fit.scales is not None:
            levels = [[f"scale {scale + 1}" for scale in fit.scales]]
    if not levels:
        return variables, Counter()
    codes = [_positions(labels, dict.fromkeys(labels)) for labels in reversed(levels)]
    return np.lexsort(codes), Counter(levels[0])


def _draw_edges(panel: Any, graph: _Graph, k: int, limit: float) -> Any:
    """Draw matrix k in cells of two pixels or more, each with the strongest of its edges."""
    from matplotlib import colormaps, colors

    step = math.ceil(2 * graph.p / min(panel.bbox.size))
    side = math.ceil(graph.p / step)
    rows, cols, stack = _both_triangles(graph)
    weakest_first = np.argsort(np.abs(stack[k]))
    cells = np.zeros((side, side))
    cells[rows[weakest_first] // step, cols[weakest_first] // step] = stack[k, weakest_first]

    # Drop the pale middle of the colour map, so that weak edges show against the background.
    shades = colors.ListedColormap(colormaps["coolwarm"](np.r_[:96, 160:256]))
    end = side * step - 0.5
    style = {"cmap": shades, "vmin": -limit, "vmax": limit, "interpolation": "nearest"}
    return panel.imshow(np.ma.masked_equal(cells, 0), extent=(-0.5, end, end, -0.5), **style)


def _plot_graphs(result: Any, names: Iterable | None, groups: Iterable | None, ax: Any) -> Any:
    graph, stacked, _, own_names, own_titles, fit = _read_graph(result)
    p = graph.p
    graphs = len(graph.values)
    labels = _check_per_variable(names, "names", p, own_names) or own_names
    inches = 12 if labels and 50 < p <= 120 else 5.5  # on which all those names are legible
    groups = _check_per_variable(groups, "groups", p, labels)
    order, sizes = _drawing_order(p, fit, groups)
    if labels or sizes:
        labels = [labels[i] if labels else i for i in order]
    shown = _subgraph(_edge_values(graph), order)

    axes = _panels(graphs, inches, inches, ax)
    limit = float(np.abs(shown.values).max(initial=0)) or 1.0
    for k, panel in enumerate(axes):
        image = _draw_edges(panel, shown, k, limit)
        if labels:
            _label_variables(panel, labels, bool(groups))
        if sizes:
            _label_groups(panel, sizes)
        if stacked:
            panel.set_title(str(own_titles[k]) if own_titles else f"graph {k}")
    meaning = "partial correlation" if _has_diagonal(graph) else "value"
    first = axes[0]
    first.figure.colorbar(image, ax=list(axes), label=meaning, shrink=0.8)
    return axes if stacked else first


def plot(
    precision: Any, *, names: Iterable | None = None, groups: Iterable | None = None, ax: Any = None
) -> Any:
    """Draw a graph's partial correlations, one panel a graph; or the leading rows of tests.

    In a graph, zeros and the diagonal are left blank. Where there are more variables than the axes
    can resolve, each cell shows its strongest edge. Of a table, the first 20 rows are drawn as
    intervals, in colour where q is at most 0.05.

    Parameters
    ----------
    precision
        As in `edges`; or a table from `significance` or `differences`.
    names : sequence of length p, optional
        Tick labels. Default: the fit's or the table's names.
    groups : sequence of length p, optional
        For a graph, a label for each variable. Each group is drawn together, and named. Names of
        variables that would be illegible are then left out. Default: a fit's sides, its scales,
        or the top level of its tree, whose lower levels order the variables.
    ax : matplotlib Axes, or one for each graph, optional
        Default: a new figure.

    Returns
    -------
    Axes
        For K graphs, an array of K.

    Examples
    --------
    >>> T = [[2, -1, 0], [-1, 2, -0.5], [0, -0.5, 2]]
    >>> ax = plot(T, names=["x", "y", "z"])
    >>> [label.get_text() for label in ax.get_xticklabels()]
    ['x', 'y', 'z']
    """
    if not _field_names(precision).issuperset(_TEST_FIELDS):
        return _plot_graphs(precision, names, groups, ax)
    _require(groups is None, "groups is for a graph, but this is a table of tests; leave it out")
    return _plot_tests(precision, names, ax)
