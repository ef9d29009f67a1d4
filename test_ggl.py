"""Tests for ggl. The references are CVXPY, scikit-learn, gglasso, SciPy and closed forms."""

import ast
import base64
import dataclasses
import datetime
import decimal
import doctest
import inspect
import io
import itertools
import lzma
import os
import pickle
import re
import shutil
import signal
import subprocess
import sys
import time
import tracemalloc
import types
import typing
import warnings
import zipfile
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from functools import partial
from multiprocessing import get_context
from pathlib import Path

import cvxpy as cp
import matplotlib
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import scipy.linalg
import scipy.ndimage
import scipy.optimize
import scipy.signal
import scipy.sparse
import scipy.stats
import threadpoolctl
import xarray as xr
from matplotlib import pyplot
from numpy.testing import assert_allclose, assert_array_equal
from scipy.sparse.csgraph import connected_components

import ggl

matplotlib.use("Agg")
ROOT = Path(__file__).parent
SOLVERS = ["auto", "cd", "spg", "admm", "newton"]
DENSE_SOLVERS = ["auto", "spg", "admm", "newton"]
KINDS = "diagonal", "within", "across"
parametrize = pytest.mark.parametrize

# ==== Data and helpers ============================================================================


def series(seed, p, n=60, graphs=None, density=0.15):
    rng = np.random.default_rng(seed)
    mixing = np.eye(p) + rng.normal(size=(p, p)) * (rng.random((p, p)) < density)
    return rng.normal(size=(n, p) if graphs is None else (graphs, n, p)) @ mixing


def corr(*args, **kwargs):
    return ggl.covariance(series(*args, **kwargs), standardize=True)


def gaussian(precision, n, graphs=(), seed=0):
    rng = np.random.default_rng(seed)
    return rng.multivariate_normal(np.zeros(len(precision)), np.linalg.inv(precision), (*graphs, n))


def chain(p, n, graphs=()):
    truth = np.eye(p) + 0.4 * (np.eye(p, k=1) + np.eye(p, k=-1))
    return truth, gaussian(truth, n, graphs)


def dense(matrix):
    if isinstance(matrix, list):
        return np.array([dense(part) for part in matrix])
    return matrix.toarray() if scipy.sparse.issparse(matrix) else matrix


def l1(T):
    return np.abs(T).sum()


def f1(fit, truth):
    return ggl.recovery(fit, truth)["f1"]


def quietly(function, *args, **kwargs):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        return function(*args, **kwargs)


def with_warnings(function, *args, **kwargs):
    """A call's result, and the text of all its warnings."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        result = function(*args, **kwargs)
    return result, " ".join(str(warning.message) for warning in caught)


def silently(function, *args, **kwargs):
    """Call a function that must give no warning."""
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        return function(*args, **kwargs)


INDEX = np.arange(24)
REGIONS = [INDEX[:8], np.r_[INDEX[:8], 0, 0, 1, 2, 3, 3, 5, 7]]
MODELS = {  # name: (estimator, graphs, number of penalties, structure), for 24 variables
    "glasso": (ggl.glasso, None, 1, {}),
    "fused": (ggl.fused_glasso, 3, 2, {}),
    "fused-all": (ggl.fused_glasso, 4, 2, {"fuse": "all", "fuse_diagonal": True}),
    "group": (ggl.group_glasso, 3, 2, {"weights": [1, 0.7, 1.2]}),
    "symmetric": (ggl.symmetric_glasso, None, 2, {"pairs": INDEX[:20].reshape(-1, 2)[::-1]}),
    "paired": (ggl.symmetric_glasso, None, 2, {"fuse": KINDS, "force": "across"}),
    "tree": (ggl.tree_glasso, None, 1, {"levels": [INDEX % 3, INDEX % 12]}),
    "mixed": (ggl.mixed_scale_glasso, 2, 2, {"regions": REGIONS}),
}


def case(name, seed=0, lam=0.3, density=0.04):
    """An estimator with its structure bound, its data and its penalties."""
    estimator, graphs, count, structure = MODELS[name]
    X = series(seed, 24, graphs=graphs, density=density)
    return partial(estimator, **structure), X, (lam, 0.05)[:count]


def python(code, cwd=ROOT, **env):
    environment = {**os.environ, **env}
    done = subprocess.run(
        [sys.executable, "-c", code], cwd=cwd, env=environment, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    return done.stdout


def independent_gap(S, T, lam):
    """A bound on a glasso estimate's excess per variable, from NumPy in double precision."""
    off = 1 - np.eye(len(S))
    dual = np.where(T == 0, (np.linalg.inv(T) - S).clip(-lam, lam), lam * np.sign(T)) * off
    primal = (S * T).sum() - np.linalg.slogdet(T)[1] + l1(lam * T * off)
    return (primal - np.linalg.slogdet(S + dual)[1]) / len(S) - 1


FALLING = np.geomspace(0.9, 0.02, 12).tolist()
GRIDS = {
    "falling": FALLING,
    "rising": FALLING[::-1],
    "in jumps": [FALLING[i] for i in (5, 11, 0, 7, 7, 2, 10)] + [0.0, np.inf, 1],
}


def autoregressive(X, r):
    return scipy.signal.lfilter([1], [1, -r], X, axis=0)


def band_passed(X, low, high):
    frequencies = np.fft.rfftfreq(len(X))[:, None]
    in_band = (low <= frequencies) & (frequencies <= high)
    return np.fft.irfft(np.where(in_band, np.fft.rfft(X, axis=0), 0), axis=0)


def with_rows(X, rows, values):
    X = X.copy()
    X[rows] = values
    return X


def draw(rng, truth, n):
    return rng.multivariate_normal(np.zeros(len(truth)), np.linalg.inv(truth), n)


def cohort(rng, truth, people, rows, spread=0.0):
    """Stacked scans, each with its own levels, units and edge weights; and each row's subject."""
    p = len(truth)
    scans = []
    for _ in range(people):
        own = np.triu(rng.normal(0, spread, (p, p)), 1)
        scan = autoregressive(draw(rng, truth + own + own.T, rows), 0.5)
        levels = rng.normal(0, 30, p)
        units = np.exp(rng.normal(0, 2) + rng.normal(0, 0.3, p))
        scans.append((scan + levels) * units)
    return np.vstack(scans), np.repeat(np.arange(people), rows)


def panel(rng, truth, people, waves):
    """Rows wave after wave, of people whose levels are all correlated; and each row's subject."""
    levels = 3 * rng.normal(size=(people, 1)) + rng.normal(size=(people, len(truth)))
    who = np.tile(np.arange(people), waves)
    return levels[who] + draw(rng, truth, len(who)), who


def with_missing(rng, X, share=0.25):
    return np.where(rng.random(X.shape) < share, np.nan, X)


def never_together(rng, X):
    X = X.copy()
    X[::2, :4] = X[1::2, -4:] = np.nan
    return X


def seldom_asked(rng, X):
    return with_rows(X, (slice(25, None), 7), np.nan)


def rated(X):
    return 1.0 + np.digitize(scipy.stats.zscore(X), [-1.3, -0.4, 0.4, 1.3])


def partial_of(precision):
    scale = np.sqrt(precision.diagonal())
    return -precision / np.outer(scale, scale)


def rates(tables, truth):
    """The false discovery rate and power at q <= 0.05, and the intervals' coverage."""
    rows = []
    for table in tables:
        true = truth[table["a"], table["b"]]
        real = np.abs(true) > 1e-9
        found = table["q"] <= 0.05
        false = (found & ~real).sum() / max(found.sum(), 1)
        power = (found & real).sum() / max(real.sum(), 1)
        rows.append([false, power, np.mean((table["low"] <= true) & (true <= table["high"]))])
    return np.mean(rows, axis=0)


def discoveries(table):
    return table[table["q"] <= 0.05][["a", "b"]].tolist()


def chain_edges(p):
    return {(j, j + 1) for j in range(p - 1)}


def lattice(side):
    """A precision whose marginal correlations are all large, which misleads an l1 penalty."""
    line = np.eye(side, k=1) + np.eye(side, k=-1)
    adjacency = np.kron(line, np.eye(side)) + np.kron(np.eye(side), line)
    return (0.05 + np.linalg.eigvalsh(adjacency)[-1]) * np.eye(side**2) - adjacency


def linked(rng, chances):
    """A precision whose pairs are edges with these chances."""
    upper = np.triu(rng.random(chances.shape) < chances, 1) * rng.choice([-1, 1], chances.shape)
    off = upper + upper.T
    return off + (0.6 - np.linalg.eigvalsh(off)[0]) * np.eye(len(off))


S6 = corr(0, 6)
X6 = series(0, 6)
TABLE = pd.DataFrame(X6, columns=list("abcdef"))


def traced(call):
    """A call's result, and its peak memory."""
    tracemalloc.start()
    result = call()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return result, peak


LABELS = list("abcdef")
SHUFFLED = list("cafbed")


def many_blocks():
    rng = np.random.default_rng(0)
    group = np.repeat(np.arange(403), [140, 130, 120] + [5] * 400)
    X = rng.normal(size=(300, len(group))) + 1.5 * rng.normal(size=(300, 403))[:, group]
    return ggl.lazy_covariance(X, standardize=True), group


# ==== The objectives in CVXPY, from the papers' formulas ==========================================


def cvx_l1(T, lam, diagonal):
    weights = np.broadcast_to(lam, T.shape) * (1 if diagonal else 1 - np.eye(T.shape[0]))
    return cp.sum(cp.multiply(weights, cp.abs(T)))


def cvx_tie(layers, kind, diagonal=False):
    if kind == "group":
        off = 1 - np.eye(layers[0].shape[0])
        entries = cp.vstack([cp.vec(cp.multiply(off, T), "C") for T in layers])
        return cp.sum(cp.norm(entries, axis=0))
    links = itertools.pairwise(layers) if kind == "adjacent" else itertools.combinations(layers, 2)
    return sum(cvx_l1(a - b, 1, diagonal) for a, b in links)


def cvx_tree(T, lams, levels, power):
    off = cp.multiply(1 - np.eye(T.shape[0]), T)
    total = 0
    for lam, labels in zip(lams, levels, strict=True):
        groups = [np.flatnonzero(np.array(labels) == label) for label in sorted(set(labels))]
        for (i, a), (j, b) in itertools.product(enumerate(groups), repeat=2):
            entries = len(a) * (len(b) - 1) if i == j else len(a) * len(b)
            if entries:
                weight = lam[i, j] if np.ndim(lam) else lam * entries**power
                total += weight * cp.norm(off[a][:, b], "fro")
    return total


def cvx_minimum(S, penalty, weights=None, constraints=lambda Ts: []):
    S = np.reshape(S, (-1, *np.shape(S)[-2:]))
    w = np.ones(len(S)) if weights is None else weights
    Ts = [cp.Variable(S.shape[1:], symmetric=True) for _ in S]
    loss = sum(w[k] * (cp.trace(S[k] @ T) - cp.log_det(T)) for k, T in enumerate(Ts))
    problem = cp.Problem(cp.Minimize(loss + penalty(Ts)), constraints(Ts))
    problem.solve(solver="CLARABEL")
    return problem, Ts


def assert_optimal(estimate, solvers, S, penalty, weights=None, constraints=lambda Ts: []):
    """Every solver reaches CVXPY's minimum, and reports the objective of what it returns."""
    problem, Ts = cvx_minimum(S, penalty, weights, constraints)
    minimum = problem.value
    minimiser = np.array([T.value for T in Ts])
    for solver in solvers:
        fit = estimate(solver=solver, tol=1e-9)
        found = (fit.precision if fit.expanded is None else fit.expanded).reshape(minimiser.shape)
        assert fit.converged
        assert 0 <= fit.gap <= 1e-9
        assert_array_equal(found, found.transpose(0, 2, 1))
        assert_allclose(found, minimiser, atol=2e-3 * np.abs(minimiser).max())
        for T, value in zip(Ts, found, strict=True):
            T.value = value
        assert fit.objective == pytest.approx(problem.objective.value, abs=1e-9)
        assert fit.objective == pytest.approx(minimum, abs=2e-5)
        assert all(np.all(rule.violation() == 0) for rule in problem.constraints)


# ==== Part I. The estimators ======================================================================

# ==== Compiling and caching =======================================================================


def test_hot_loops_are_vectorised(tmp_path):
    code = """
import numpy as np, ggl
ggl.glasso(np.eye(4) + 0.5, 0.1)
kernels = ggl._multiply_active, ggl._coordinate_pass, ggl._mark_kkt_violations
for kernel in *kernels, ggl._update_covariance_row, ggl._weighted_logdet:
    assert " x double>" in kernel.inspect_llvm(kernel.signatures[0]), kernel
"""
    python(code, NUMBA_CACHE_DIR=str(tmp_path))


def array_forms(S):
    frozen = S.copy()
    frozen.flags.writeable = False
    strided = np.repeat(S, 2, axis=1)[:, ::2]
    return [
        S.astype("f4"),
        S.astype(">f8"),
        np.asfortranarray(S),
        S.tolist(),
        frozen,
        strided,
        pd.DataFrame(S),
        np.ma.array(S),
        S + 1e-9 * np.tri(len(S), k=-1),
    ]


def test_any_array_form_works_is_left_alone_and_compiles_nothing_new():
    S = corr(0, 24)
    for estimator in ggl.glasso, partial(ggl.tree_glasso, levels=[INDEX // 4]):
        want = estimator(S, 0.1).precision
        for form in array_forms(S):
            before = np.array(form)
            assert_allclose(estimator(form, np.float32(0.1)).precision, want, atol=5e-3)
            assert_array_equal(form, before)
    kernels = [*vars(ggl).values(), *ggl._sweep_single.values(), *ggl._sweep_coupled.values()]
    called = [x for x in kernels if hasattr(x, "signatures") and x.stats.cache_path]
    assert called
    assert not [kernel for kernel in called if len(kernel.signatures) > 1]


EVERY_KERNEL = """
import numpy as np, ggl
X = np.random.default_rng(0).normal(size=(3, 30, 18)).cumsum(axis=2)
whole, i = ggl.covariance(X, standardize=True), np.arange(18)
S = whole[:, ::3, ::3]
fits = [ggl.fused_glasso(S, 0.3, 0.1, fuse=f, fuse_diagonal=True) for f in ("adjacent", "all")]
fits += [ggl.group_glasso(S, 0.3, 0.1), ggl.symmetric_glasso(S[0], 0.3, 0.1)]
fits += [ggl.select(ggl.fused_glasso, S, 300, grid=[(0.3, 0.1), (0.4, 0.0)]).fit]
fits += [ggl.glasso(whole[0], 0.3), ggl.tree_glasso(ggl.lazy_covariance(X[0]), 2, [i // 6, i // 2])]
fits += [ggl.prune(ggl.lazy_covariance(X[0]), fits[-1], 30), ggl.prune(whole[0], fits[-2], 30)]
fits += [ggl.mixed_scale_glasso(S, 0.3, 0.1, [[0, 1], [0, 1], [0, 1]], solver="cd")]
fits += [ggl.symmetric_glasso(whole[0], 0.7, 0.1, solver="cd")]
fits += [ggl.learn(ggl.fused_glasso, X[:2, :, :6]).graph]
ggl._SPARSE_REFIT_SIZE = 4
fits += [ggl.prune(whole[0], fits[-2], 300)]
ggl._LARGE_BLOCK_SIZE = ggl._FLOAT32_SIZE = ggl._MAX_HESSIAN_SIZE = 10
ggl._LARGE_PANEL_WIDTH = 4
fits += [ggl.glasso(whole[0], 0.3), ggl.prune(whole[0], fits[-3], 300)]
gappy = np.where(np.eye(30, 18), np.nan, X[:2])
table = ggl.differences(gappy[..., :6], missing=True, subjects=[np.arange(30) // 3] * 2)
print(*[fit.objective for fit in fits], ggl.detrend(X[0, :, :1], "score").std(), *table["p"])
"""


@parametrize("setting", ["NUMBA_DISABLE_JIT", "NUMBA_BOUNDSCHECK"])
def test_kernels_uncompiled_and_with_bounds_checks(setting, tmp_path):
    usual = python(EVERY_KERNEL).split()
    checked = python(EVERY_KERNEL, NUMBA_CACHE_DIR=str(tmp_path), **{setting: "1"}).split()
    assert_allclose(np.array(usual, dtype=float), np.array(checked, dtype=float), atol=1e-4)


def test_import_compiles_nothing_and_loads_no_extras():
    python("""
import sys, ggl
assert not any(getattr(item, "signatures", None) for item in vars(ggl).values())
assert not {"matplotlib", "pandas", "sklearn", "scipy.optimize"} & set(sys.modules)
""")


SOFT = "import ggl; assert ggl.soft_threshold([3.0] * 64, 1.0)[0] == 2; "


def test_vendored_under_two_names_from_a_cold_cache_at_once(tmp_path):
    package = tmp_path / "host"
    package.mkdir()
    shutil.copy(ggl.__file__, package / "nets.py")
    vendored = SOFT.replace("import ggl", "from host import nets as ggl")
    with ThreadPoolExecutor(8) as pool:
        list(pool.map(partial(python, cwd=tmp_path), [vendored] * 8))
    python(vendored + "assert ggl._soft_prox.stats.cache_hits", tmp_path)
    python(SOFT.replace("import ggl", "import nets as ggl"), package)


def test_imported_from_a_zip_with_nowhere_to_cache(tmp_path):
    with zipfile.ZipFile(tmp_path / "app.zip", "w") as archive:
        archive.write(ggl.__file__, "zipped.py")
    shutil.copy(ggl.__file__, tmp_path / "plain.py")
    blocker = tmp_path / "__pycache__"
    blocker.touch()  # a file where a folder is wanted stops even root
    for name in "zipped", "plain":
        start = f"import sys; sys.path.append('app.zip'); import {name} as ggl"
        code = SOFT.replace("import ggl", start)
        python(code, tmp_path, HOME=str(blocker), XDG_CACHE_HOME=str(blocker), NUMBA_CACHE_DIR="")


@pytest.mark.skipif(os.name != "posix", reason="needs a limit on file sizes")
def test_a_failing_cache_is_only_a_miss_and_heals(tmp_path):
    shutil.copy(ggl.__file__, tmp_path)
    run = partial(python, cwd=tmp_path, NUMBA_CACHE_DIR="cache", PYTHONDONTWRITEBYTECODE="1")
    full = "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (4096, 4096)); "
    run(full + SOFT)
    for pattern in "*.nbi", "*.nbc":
        run(SOFT)
        (file,) = tmp_path.rglob(pattern)
        file.write_bytes(file.read_bytes()[:50])
        run(SOFT)
        run(SOFT + "assert ggl._soft_prox.stats.cache_hits")
    source = tmp_path / "ggl.py"  # an upgrade on a full disk
    source.write_text(source.read_text().replace("lam[e]) / h[k, e]", "lam[e]) / h[k, e] + 1"))
    for prefix in full, "":
        run(prefix + SOFT.replace("== 2", "== 3"))
    run("import ggl, shutil; shutil.rmtree('cache'); open('cache', 'w'); ggl.soft_threshold(1, 1)")


def test_two_kinds_of_cpu_share_no_cache_file(tmp_path):
    python(SOFT, NUMBA_CACHE_DIR=str(tmp_path))
    python(SOFT, NUMBA_CACHE_DIR=str(tmp_path), NUMBA_CPU_NAME="generic")
    assert len(list(tmp_path.rglob("*.nbi"))) == 2


def test_flat_indices_do_not_overflow_32_bits():
    ends = np.array([[69_998, 69_999], [69_999, 69_999]], dtype=np.int32)
    graph = ggl._graph_from_entries(70_000, *ends, np.array([[1.0, 2.0]]))
    assert ggl._values_at(graph, *ends[::-1]).tolist() == [[1, 2]]


def test_kernels_have_one_signature_where_the_default_integer_has_32_bits(tmp_path):
    code = """
import numpy as np, ggl
arange = np.arange
def narrow(*args, **kwargs):
    result = arange(*args, **kwargs)
    return result.astype(np.int32) if result.dtype == np.int64 and not kwargs else result
class Numpy:
    def __getattr__(self, name):
        return narrow if name == "arange" else getattr(np, name)
kernels = {name: x for name, x in vars(ggl).items() if hasattr(x, "signatures")}
def typed(kernel):  # Numba must see the real NumPy while it compiles
    def call(*args):
        ggl.np = np
        try:
            return kernel(*args)
        finally:
            ggl.np = Numpy()
    return call
for name, kernel in kernels.items():
    if not kernel.targetoptions.get("no_cpython_wrapper"):
        setattr(ggl, name, typed(kernel))
ggl._suits_compiled_path = lambda *_: False
ggl._coordinate_descent = lambda *_, **__: iter(())
ggl.np = Numpy()
X = np.random.default_rng(0).normal(size=(2, 80, 8)).cumsum(axis=2)
ggl.learn(ggl.symmetric_glasso, ggl.lazy_covariance(X[0]))
X[0, ::7, 2] = np.nan
ggl.differences(X, missing=True)
print({name: len(x.signatures) for name, x in kernels.items() if len(x.signatures) > 1})
"""
    assert python(code, NUMBA_CACHE_DIR=str(tmp_path)).strip() == "{}"


# ==== Proximal operators ==========================================================================


def test_soft_threshold():
    assert_array_equal(ggl.soft_threshold([-3, 0.5, 2], 1), [-2, 0, 1])
    assert_array_equal(ggl.soft_threshold([[3, -3]], [[1], [np.inf]]), [[2, -2], [0, 0]])
    assert ggl.soft_threshold(2.5, 1) == 1.5


def test_flsa_matches_the_bounded_least_squares_dual():
    rng = np.random.default_rng(0)
    for size in [2, 3, 5, 9, 40] * 40:
        y = rng.normal(size=size).round(1)
        lam1 = rng.choice([0, 0.3])
        lam2 = rng.uniform(0, 1.5)
        D = np.diff(np.eye(size), axis=0).T
        fused = y - D @ scipy.optimize.lsq_linear(D, y, (-lam2, lam2), "bvls", 1e-14).x
        assert_allclose(ggl.flsa(y, lam1, lam2), fused - fused.clip(-lam1, lam1), atol=1e-10)
    assert ggl.flsa([], 1, 1).shape == (0,)
    assert ggl.flsa([2.0], 0.5, 9) == 1.5


@parametrize("kind", ["adjacent", "all", "group"])
@parametrize("layers", [2, 3, 6, 20])
def test_layered_prox_with_unequal_curvatures(kind, layers):
    rng = np.random.default_rng(layers)
    g = rng.normal(size=(layers, 100)).round(1)
    h = np.exp(rng.normal(size=(layers, 100)))
    x = cp.Variable(g.shape)
    links = itertools.combinations(range(layers), 2)
    if kind == "adjacent":
        links = itertools.pairwise(range(layers))
    tie = cp.norm(x, axis=0) if kind == "group" else sum(cp.abs(x[a] - x[b]) for a, b in links)
    smooth = cp.multiply(h / 2, x**2) - cp.multiply(g, x)
    cp.Problem(cp.Minimize(cp.sum(smooth + 0.3 * cp.abs(x)) + 0.2 * cp.sum(tie))).solve("CLARABEL")
    code = {"adjacent": ggl._CHAIN, "all": ggl._ALL_PAIRS, "group": ggl._GROUP}[kind]
    ties = ggl._CoupledEntries(np.full(100, 0.3), np.full(100, 0.2), np.arange(100)[None], code)
    assert_allclose(ggl._layered_prox(ties, g, h), x.value, atol=3e-3)


def test_tree_prox():
    A = 2 * corr(0, 8, density=0.5)
    levels = [list("abababab"), [3, 0, 3, 0, 1, 2, 1, 2]]
    T = cp.Variable(A.shape, symmetric=True)
    penalty = cvx_tree(T, [0.3, 0.2, 0.1], [*levels, range(8)], 0.25)
    cp.Problem(cp.Minimize(cp.sum_squares(T - A) / 2 + penalty)).solve("CLARABEL")
    assert_allclose(ggl.tree_prox(A, [0.3, 0.2, 0.1], levels, size_power=0.25), T.value, atol=2e-4)


# ==== Arguments and labels ========================================================================


def test_estimators_show_the_common_options(capsys):
    assert inspect.signature(ggl.tree_glasso).parameters["tol"].default == 1e-7
    assert "max_iter" in ggl.tree_glasso.__doc__
    assert typing.get_type_hints(ggl.glasso)["return"] is ggl.Fit
    with pytest.raises(TypeError, match="tolerance"):
        ggl.glasso(corr(0, 4), 0.1, tolerance=1)
    ggl.glasso(corr(0, 4), 0.1, verbose=True)
    ggl.select(ggl.glasso, corr(0, 8), 60, verbose=True)
    output = capsys.readouterr()
    assert "gap" in output.err
    assert "edges, score" in output.err
    assert not output.out


def test_a_fit_and_its_sample_sizes_follow_labels():
    table = pd.DataFrame(series(0, 5), columns=list("abcde"))
    fit = ggl.glasso(table.corr(), 0.2)
    assert fit.names == list("abcde")
    moved = table[list("cadbe")].corr()
    assert ggl.log_likelihood(moved, fit) == pytest.approx(ggl.log_likelihood(table.corr(), fit))

    A, B = corr(0, 6, graphs=2)
    fit = ggl.fused_glasso({"a": A, "b": B}, 0.1, 0.02)
    want = ggl.ebic({"a": A, "b": B}, fit, [120, 60])
    assert ggl.ebic({"b": B, "a": A}, fit, {"b": 60, "a": 120}) == pytest.approx(want)
    with pytest.raises(ValueError, match="n could follow"):
        ggl.ebic({"b": B, "a": A}, fit, [60, 120])
    fit = ggl.fused_glasso({1: A, 0: B}, 0.1, 0.02, weights=pd.Series([2, 0.5]))
    assert fit.weights.tolist() == [2, 0.5]


STACK = [S6, S6]
BAD_INPUT = [
    ("S.*square.*covariance", lambda: ggl.glasso(X6, 0.1)),
    ("S is not symmetric", lambda: ggl.glasso(X6[:6], 0.1)),
    (r"S is nan at \[0, 5\]", lambda: ggl.glasso(np.where(np.eye(6)[::-1], np.nan, S6), 0.1)),
    ("S: column 0 has variance", lambda: ggl.glasso(S6 - np.eye(6), 0.1)),
    ("S must hold only real", lambda: ggl.glasso(S6 * 1j, 0.1)),
    ("S is a stack", lambda: ggl.glasso(STACK, 0.1)),
    ("S is one matrix", lambda: ggl.fused_glasso(S6, 0.1, 0.1)),
    ("S has shape", lambda: ggl.glasso([], 0.1)),
    ("same variables", lambda: ggl.fused_glasso([S6, S6[:5, :5]], 0.1, 0.1)),
    (
        "column names.*lacks the label 'f'",
        lambda: ggl.covariance([TABLE, TABLE.rename(columns={"f": "g"})]),
    ),
    (r"constant.* column 4 \('e'\)", lambda: ggl.covariance(TABLE.assign(e=0.1))),
    ("masked", lambda: ggl.covariance(np.ma.masked_greater(X6, 1))),
    ("masked", lambda: ggl.covariance(np.ma.masked_greater([X6, X6], 1))),
    ("at least 2 samples", lambda: ggl.covariance(X6[:1])),
    ("lam is negative", lambda: ggl.glasso(S6, -0.1)),
    ("lam is nan", lambda: ggl.glasso(S6, np.nan)),
    ("lam has shape", lambda: ggl.glasso(S6, [0.1, 0.2])),
    ("lam is not symmetric", lambda: ggl.glasso(S6, np.tri(6))),
    ("infinite on the diagonal", lambda: ggl.glasso(S6, np.inf, penalize_diagonal=True)),
    ("nearly so", lambda: ggl.glasso(S6, 1e300, penalize_diagonal=True)),
    ("no solution", lambda: ggl.glasso(corr(0, 6, n=3), 0)),
    ("no solution", lambda: ggl.glasso([[1, 3], [3, 1]], 0.1)),
    ("no solution", lambda: ggl.fused_glasso(corr(0, 9, n=3, graphs=2), 0, 0.1)),
    ("weights has shape", lambda: ggl.fused_glasso(STACK, 0.1, 0.1, weights=[1, 2, 3])),
    ("weights has a zero", lambda: ggl.group_glasso(STACK, 0.1, 0.1, weights=[1, 0])),
    ("fuse.*adjacent", lambda: ggl.fused_glasso(STACK, 0.1, 0.1, fuse="chain")),
    ("solver is 'cd'", lambda: ggl.structural_glasso(S6, l1, ggl.soft_threshold, solver="cd")),
    ("tol is 0", lambda: ggl.glasso(S6, 0.1, tol=0)),
    ("max_iter is 0", lambda: ggl.glasso(S6, 0.1, max_iter=0)),
    ("executor is 2", lambda: ggl.glasso(S6, 0.1, executor=2)),
    ("init is not a Fit", lambda: ggl.glasso(S6, 0.1, init=S6)),
    ("init has another shape", lambda: ggl.glasso(S6, 0.1, init=ggl.glasso(S6[:3, :3], 0.1))),
    ("odd", lambda: ggl.symmetric_glasso(S6[:5, :5], 0.1, 0.1)),
    ("column 1 twice", lambda: ggl.symmetric_glasso(S6, 0.1, 0.1, pairs=[(0, 1), (1, 2)])),
    ("column -1", lambda: ggl.symmetric_glasso(S6, 0.1, 0.1, pairs=[(0, -1)])),
    ("coarsest", lambda: ggl.tree_glasso(S6, 0.1, [list("xxyyzz"), [0, 0, 0, 0, 1, 1]])),
    (r"levels\[0\] has length 2", lambda: ggl.tree_glasso(S6, 0.1, [[0, 1]])),
    ("levels must be a list", lambda: ggl.tree_glasso(S6, 0.1, [0, 0, 0, 1, 1, 1])),
    (r"levels\[0\]\[5\] is nan", lambda: ggl.tree_glasso(S6, 0.1, [[0] * 5 + [np.nan]])),
    ("lam has length 3", lambda: ggl.tree_glasso(S6, [1, 1, 1], [[0] * 6])),
    ("region 'c'", lambda: ggl.mixed_scale_glasso(S6, 0.1, 0.1, [list("abc"), list("aab")])),
    ("2 \\+ 3 labels", lambda: ggl.mixed_scale_glasso(S6, 0.1, 0.1, [[0, 1], [0, 0, 1]])),
    ("6000000 columns.*GiB", lambda: ggl.mixed_scale_glasso(np.eye(60), 1, 1, [[0] * 10] * 6)),
    ("expansion.*too large", lambda: ggl.expand_matrix([[0] * 10] * 30)),
    (
        "disagree",
        lambda: ggl.structural_glasso(S6, l1, lambda A, step: ggl.soft_threshold(A, step / 2)),
    ),
    (
        "disagree",
        lambda: ggl.structural_glasso(
            S6, lambda T: (T * T).sum() / 2, lambda A, step: A / (1 + step)
        ),
    ),
    ("prox returned shape", lambda: ggl.structural_glasso(S6, l1, lambda A, step: A[0])),
    ("estimator", lambda: ggl.screen(print, S6, 0.1)),
    ("too short", lambda: ggl.detrend(X6[:8])),
    ("too short", lambda: ggl.detrend(X6[:12], "henderson")),
    ("too short", lambda: ggl.detrend(X6[:9], "score")),
    ("method", lambda: ggl.detrend(X6, "linear")),
    ("grid", lambda: ggl.path(ggl.glasso, S6, [])),
    ("grid has the item", lambda: ggl.path(ggl.fused_glasso, STACK, [0.1])),
    ("needs levels", lambda: ggl.select(ggl.tree_glasso, S6, 60)),
    ("grid is needed.*grid of one", lambda: ggl.learn(ggl.glasso, X6, lam=0.1)),
    ("grid is needed", lambda: ggl.select(ggl.structural_glasso, S6, 60)),
    ("n has shape", lambda: ggl.select(ggl.glasso, S6, [60, 60])),
    ("fit is not a Fit", lambda: ggl.refit(S6, S6)),
    ("criterion.*support", lambda: ggl.select(ggl.glasso, S6, 60, criterion="bic")),
    ("names has 2", lambda: ggl.learn(ggl.glasso, X6, names=["a", "b"])),
    ("X has shape.*non-empty", lambda: ggl.learn(ggl.group_glasso, {})),
    ("weights lacks the label", lambda: ggl.learn(ggl.group_glasso, {"a": X6}, weights={"b": 1})),
    ("fuse is 'inside'", lambda: ggl.symmetric_glasso(S6, 0.1, 0.1, fuse=["inside"])),
    ("force is True", lambda: ggl.symmetric_glasso(S6, 0.1, 0.1, force=True)),
    ("hidden is 6.*rank 6", lambda: ggl.learn(ggl.glasso, X6, hidden=6)),
    ("hidden is 1.5", lambda: ggl.covariance(X6, hidden=1.5)),
    ("hidden is -1", lambda: ggl.stability(ggl.glasso, X6, 0.1, hidden=-1)),
    ("robust is 'yes'", lambda: ggl.lazy_covariance(X6, robust="yes")),
    ("n is below 1", lambda: ggl.learn(ggl.glasso, X6, n=0)),
    ("n is nan", lambda: ggl.prune(S6, ggl.glasso(S6, 0.1), np.nan)),
    ("n lacks the label", lambda: ggl.learn(ggl.group_glasso, {"a": X6}, n={"b": 9})),
    ("fit is not a Fit", lambda: ggl.prune(S6, S6, 60)),
    (r"only real.*column 4 \('e'\)", lambda: ggl.covariance(TABLE.assign(e="text"))),
    (r"only real.*column 1 \('b'\)", lambda: ggl.covariance({"a": [1, 2], "b": ["x", "y"]})),
    (r"X\['ill'\].*\('e'\)", lambda: ggl.detrend({"well": TABLE, "ill": TABLE.assign(e=np.nan)})),
    ("column 'b'.*other rows", lambda: ggl.covariance({"a": [1, 2, 4], "b": [1, 2]})),
    ("column 'b'.*other rows", lambda: ggl.covariance({"a": TABLE.a, "b": TABLE.b[::-1]})),
    ("column 'b' is not 1-D", lambda: ggl.covariance({"a": X6[:, 0], "b": X6})),
    ("S has 1 graph", lambda: ggl.log_likelihood(S6[:3, :3], ggl.glasso(S6, 0.1))),
    ("folds", lambda: ggl.cross_validate(ggl.glasso, X6, folds=61)),
    ("fraction", lambda: ggl.stability(ggl.glasso, X6, 0.1, fraction=2)),
    ("n_edges", lambda: ggl.fit_edges(ggl.glasso, S6, 16)),
    ("needs lam1, lam2", lambda: ggl.fit_edges(ggl.fused_glasso, STACK, 3)),
    ("names has 2", lambda: ggl.edges(S6, ["a", "b"])),
    ("diagonal entry 0", lambda: ggl.partial_correlation(-S6)),
    ("same shape", lambda: ggl.recovery(S6, STACK)),
]


@parametrize("message, call", BAD_INPUT)
def test_bad_input_is_named(message, call):
    with pytest.raises(ValueError, match=message):
        call()


def test_labelled_arguments_are_aligned():
    S = TABLE.corr()
    lam = pd.DataFrame(0.01 + 0.1 * np.abs(corr(1, 6)), LABELS, LABELS)
    want = ggl.glasso(S.to_numpy(), lam.to_numpy()).precision
    labelled = xr.DataArray(lam.loc[SHUFFLED, LABELS[::-1]])
    for penalty in lam.loc[SHUFFLED, SHUFFLED], lam.loc[SHUFFLED], labelled:
        for form in (
            S,
            S.loc[SHUFFLED],
            xr.DataArray(S),
            ggl.lazy_covariance(TABLE, standardize=True),
        ):
            assert_allclose(dense(silently(ggl.glasso, form, penalty).precision), want, atol=1e-9)
    level = pd.Series(list("xxyyzz"), LABELS)
    weights = pd.DataFrame(np.diag([0.1, 0.2, 0.3]) + 0.2, list("xyz"), list("xyz"))
    fit = ggl.tree_glasso(S, [weights.iloc[::-1, ::-1], 0.05], [level[SHUFFLED]])
    assert fit.objective == ggl.tree_glasso(S, [weights.values, 0.05], [level.values]).objective
    regions = [pd.Series([0, 1], list("ab")), pd.Series([0, 0, 1, 1], list("cdef"))]
    fit = ggl.mixed_scale_glasso(S, 0.1, 0.1, [scale[::-1] for scale in regions])
    assert fit.objective == ggl.mixed_scale_glasso(S.to_numpy(), 0.1, 0.1, regions).objective
    assert silently(ggl.tree_glasso, S, 0.1, [level.reset_index(drop=True)]).converged
    with pytest.raises(ValueError, match="levels.0. lacks the label 'a'"):
        ggl.tree_glasso(S, 0.1, [level[SHUFFLED].rename({"a": "A"})])


def test_labels_reach_through_learn_and_back():
    level = pd.Series(list("xxyyzz"), LABELS)
    fit = ggl.learn(ggl.tree_glasso, TABLE, levels=[level[SHUFFLED]]).fit
    assert fit.objective == ggl.learn(ggl.tree_glasso, X6, levels=[level.values]).fit.objective
    shuffled = ggl.log_likelihood(TABLE[SHUFFLED].corr(), fit)
    assert shuffled == pytest.approx(ggl.log_likelihood(S6, fit))
    truth = pd.DataFrame(fit.precision, LABELS, LABELS).loc[SHUFFLED, SHUFFLED]
    assert ggl.recovery(fit, truth)["frobenius"] == 0


@parametrize("form", [dict, ggl.lazy_covariance])
def test_groups_are_matched_by_name(form):
    X = {"x": chain(6, 400)[1], "y": series(1, 6, n=50, density=0.5)}
    S = {key: np.corrcoef(table.T) for key, table in X.items()}
    backwards = dict(reversed(S.items()))
    if form is not dict:
        backwards = form(dict(reversed(X.items())), standardize=True)
    n = pd.Series({"y": 50, "x": 400})
    for fit in ggl.learn(ggl.fused_glasso, X).fit, ggl.fused_glasso(S, 0.1, 0.02, weights=n / 225):
        assert fit.weights[0] == 8 * fit.weights[1]
        assert_allclose(dense(ggl.refit(backwards, fit)), ggl.refit(S, fit), atol=1e-6)
        assert ggl.prune(backwards, fit, n).df == ggl.prune(S, fit, [400, 50]).df
        assert_allclose(ggl.log_likelihood(backwards, fit), ggl.log_likelihood(S, fit))
        assert ggl.ebic(backwards, fit, dict(n)) == pytest.approx(ggl.ebic(S, fit, [400, 50]))
        truth = {"y": fit.precision[1], "x": fit.precision[0]}
        assert ggl.recovery(fit, truth)["frobenius"] == 0
    assert ggl.select(ggl.fused_glasso, backwards, n[::-1]).n.tolist() == [50, 400]


def test_a_matrix_may_be_labelled_on_one_axis():
    lam = 0.01 + 0.3 * np.abs(corr(1, 6))
    order = [LABELS.index(name) for name in SHUFFLED]
    want = ggl.glasso(S6, lam).precision
    moved = lam[order][:, order]
    for S in TABLE.corr(), pd.DataFrame(S6, index=LABELS):
        for penalty in [
            pd.DataFrame(moved, index=SHUFFLED),
            pd.DataFrame(moved, columns=SHUFFLED),
            xr.DataArray(moved, dims=["from", "to"], coords={"from": SHUFFLED}),
        ]:
            assert_allclose(silently(ggl.glasso, S, penalty).precision, want, atol=1e-9)


# ==== Memory, threads and executors ===============================================================


def test_a_job_too_large_for_memory_is_refused_before_it_starts(monkeypatch):
    monkeypatch.setattr(ggl, "_memory_limit", lambda: 2**28)
    X = np.random.default_rng(0).normal(size=(40, 2500))
    for message, call in [
        ("grid, of 50,000 points", partial(ggl.path, ggl.glasso, np.eye(40), np.ones(50_000))),
        ("with 20 folds", partial(ggl.cross_validate, ggl.glasso, X, folds=20)),
        ("with subsamples", partial(ggl.stability, ggl.glasso, ggl.lazy_covariance(X), 0.9)),
    ]:
        with pytest.raises(ValueError, match=f"{message}.*GiB"):
            call()


def test_a_block_too_large_for_memory_is_refused(monkeypatch):
    monkeypatch.setattr(ggl, "_memory_limit", lambda: 2**28)
    with pytest.raises(ValueError, match="5000 variables.*0.4 GiB.*raise the penalty"):
        ggl.glasso(ggl.lazy_covariance(np.random.default_rng(0).normal(size=(9, 5000))), 0.1)


def test_memory_follows_the_solver_that_runs(monkeypatch):
    steps = np.random.default_rng(0).normal(size=(300, 2001))
    lazy = ggl.lazy_covariance(steps[:, 1:] + steps[:, :-1], standardize=True)
    monkeypatch.setattr(ggl, "_memory_limit", lambda: 2**28)
    with pytest.raises(ValueError, match="2000 variables.*GiB"):
        ggl.glasso(lazy, 0.3, solver="spg")
    ggl.glasso(lazy, 0.3, tol=1)  # so that imports and compiling are not measured
    fit, peak = traced(partial(ggl.glasso, lazy, 0.3))
    assert fit.converged
    assert not fit.blocks.any()
    assert peak < 22 * 2000**2
    monkeypatch.setattr(ggl, "_coordinate_descent", lambda *_, **__: iter(()))
    monkeypatch.setattr(ggl, "_pack_problem", None)  # a fallback that does not fit is not tried
    with pytest.raises(ValueError, match="no solution was found"):
        ggl.glasso(lazy, 0.3)


@parametrize("solver", ["spg", "admm", "newton"])
def test_a_dense_solver_is_refused_less_memory_than_it_uses(solver, monkeypatch):
    steps = np.random.default_rng(0).normal(size=(400, 200))
    lazy = ggl.lazy_covariance(steps.cumsum(axis=1), standardize=True)
    solve = partial(ggl.glasso, lazy, 0.3, solver=solver, tol=1e-2)
    solve()  # so that compiling is not measured
    _, peak = traced(solve)
    monkeypatch.setattr(ggl, "_fits_in_memory", lambda size: size <= peak)
    with pytest.raises(ValueError, match="200 variables.*GiB"):
        solve()


@pytest.fixture(scope="module", params=["threads", "processes", "dask", "client"])
def executor(request):
    if request.param in ("dask", "client"):
        from distributed import Client, LocalCluster

        options = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
        with (
            LocalCluster(n_workers=2, processes=True, **options) as cluster,
            Client(cluster) as client,
        ):
            yield client.get_executor() if request.param == "dask" else client
        return
    pools = {
        "threads": ThreadPoolExecutor,
        "processes": partial(ProcessPoolExecutor, mp_context=get_context("spawn")),
    }
    with pools[request.param](2) as pool:
        yield pool


def test_results_do_not_depend_on_the_executor(executor):
    (lazy, group) = many_blocks()
    X = series(0, 10)
    for job in [
        lambda **how: ggl.glasso(lazy, 0.5, **how).precision,
        lambda **how: ggl.tree_glasso(lazy, 0.5, [group // 50], **how).precision,
        lambda **how: [
            fit.precision for fit in ggl.path(ggl.glasso, S6, np.geomspace(1, 0.1, 8), **how)
        ],
        lambda **how: ggl.select(ggl.symmetric_glasso, ggl.covariance(X), 60, **how).scores,
        lambda **how: ggl.cross_validate(ggl.glasso, X, grid=[2, 0.1, 0], **how).scores,
        lambda **how: ggl.cross_validate(ggl.glasso, X, **how).scores,
        lambda **how: ggl.stability(ggl.glasso, X, 0.3, repeats=12, **how),
        lambda **how: (
            ggl.structural_glasso(S6, lambda T: l1(T), ggl.soft_threshold, **how).precision
        ),
    ]:
        assert_allclose(dense(job(executor=executor)), dense(job()), atol=1e-6)


def test_a_workers_error_reaches_the_caller(executor):
    with pytest.raises(ValueError, match="no solution"):
        ggl.glasso([[1, 3], [3, 1]], 0.1, solver="cd", executor=executor)


def test_the_same_call_can_be_repeated(executor):
    fits = [ggl.glasso(S6, 0.1, solver="cd", executor=executor) for _ in range(30)]
    assert len({fit.objective for fit in fits}) == 1


def test_a_task_carries_only_its_blocks_data():
    sizes = []

    def submit(*task):
        sizes.append(len(pickle.dumps(task)))
        return pool.submit(*task)

    X = chain(300, 40)[1]
    with ThreadPoolExecutor(1) as pool:
        for S in ggl.lazy_covariance(X), ggl.covariance(X):
            executor = types.SimpleNamespace(submit=submit)
            ggl.glasso(S, 0.9, solver="cd", screening=False, executor=executor)
    assert sizes[0] < 1.2 * X.nbytes
    assert sizes[1] < 8.2 * 300**2


@parametrize(
    "groups, folder",
    [
        (
            "5:cpu:/\n4:memory:/slurm/job_7/step_0\n0::/\n",
            "memory/slurm/job_7/memory.limit_in_bytes",
        ),
        ("0::/slurm/job_7/step_0\n", "slurm/job_7/memory.max"),
        ("4:memory:/docker/abc\n", "memory/memory.limit_in_bytes"),
    ],
)
def test_a_jobs_memory_limit_is_found(groups, folder, monkeypatch):
    files = {"/proc/self/cgroup": groups, f"/sys/fs/cgroup/{folder}": "123456789\n"}
    monkeypatch.setattr(ggl, "open", lambda name: io.StringIO(files.get(name, "")), raising=False)
    assert ggl._memory_limit() == 123456789


def test_small_blocks_stay_off_the_blas_pool_which_is_then_restored():
    def threads():
        pools = threadpoolctl.threadpool_info()
        return [pool["num_threads"] for pool in pools if pool["user_api"] == "blas"]

    def penalty(T):
        seen.append(sum(threads()))
        if len(seen) > 4:
            raise KeyboardInterrupt
        return l1(T)

    seen = []
    with threadpoolctl.threadpool_limits(2):
        before = threads()
        with pytest.raises(KeyboardInterrupt):
            ggl.structural_glasso(S6, penalty, ggl.soft_threshold)
        assert threads() == before
        assert max(seen) < sum(before)


def test_from_several_threads_at_once():
    stacks = [corr(seed, 40, graphs=2) for seed in range(8)]
    with ThreadPoolExecutor(4) as pool:
        fits = list(pool.map(partial(ggl.fused_glasso, lam1=0.2, lam2=0.1), stacks))
    for S, fit in zip(stacks, fits, strict=True):
        assert_allclose(fit.precision, ggl.fused_glasso(S, 0.2, 0.1).precision, atol=1e-9)


@pytest.mark.skipif(sys.platform != "linux", reason="needs fork")
def test_after_a_fork():
    python("""
import multiprocessing, numpy as np, ggl
S = np.kron(np.eye(2), np.eye(150) + 0.5)
before = ggl.glasso(S, 0.4).objective
with multiprocessing.get_context("fork").Pool(1) as pool:
    assert abs(pool.apply_async(ggl.glasso, (S, 0.4)).get(120).objective - before) < 1e-6
""")


@pytest.mark.skipif(sys.platform != "linux", reason="needs fork")
def test_a_child_forked_during_a_fit_neither_hangs_nor_keeps_the_limit_on_blas():
    python("""
import os, signal, threading, numpy as np, threadpoolctl, ggl
threads = lambda: [pool["num_threads"] for pool in threadpoolctl.threadpool_info()]
S, inside, done = np.eye(2) + 0.5, threading.Event(), threading.Event()
ggl.glasso(S, 0.1)
before = threads()
def hold():
    with ggl._limit_blas_threads(2), ggl._blas_lock:
        inside.set()
        done.wait()
threading.Thread(target=hold).start()
inside.wait()
if not (child := os.fork()):
    signal.alarm(60)
    os._exit(not (ggl.glasso(S, 0.1).converged and threads() == before))
done.set()
assert os.waitpid(child, 0)[1] == 0
""")


@pytest.mark.skipif(sys.platform != "linux", reason="needs fork")
def test_a_child_forked_during_compilation_does_not_hang():
    python("""
import os, signal, threading, time, ggl
from numba.core.compiler_lock import global_compiler_lock
inside = threading.Event()
def compile():
    with global_compiler_lock:
        inside.set()
        time.sleep(0.5)
threading.Thread(target=compile).start()
inside.wait()
if not (child := os.fork()):
    signal.alarm(60)
    os._exit(int(ggl.soft_threshold(3.0, 1.0) != 2))
assert os.waitpid(child, 0)[1] == 0
""")


@parametrize("limit", ["", "ggl._thread_limit = lambda: 2"])  # as if it ended after the look-up
def test_a_search_in_a_thread_that_outlives_the_main_one(limit):
    code = f"""
import threading, numpy as np, ggl
{limit}
def search():
    threading.main_thread().join()
    X = np.random.default_rng(0).normal(size=(100, 80)).cumsum(axis=1)
    print(ggl.learn(ggl.glasso, X).fit.converged)
threading.Thread(target=search).start()
"""
    assert python(code) == "True\n"


@pytest.fixture
def many_cores(monkeypatch):
    """A host on which nothing limits ggl to fewer than four threads."""
    for name in ggl._THREAD_LIMITS:
        monkeypatch.delenv(name, raising=False)
    monkeypatch.setattr(ggl._numba_config, "NUMBA_NUM_THREADS", 4)
    monkeypatch.setattr(ggl.numba, "get_num_threads", lambda: 4)
    with threadpoolctl.threadpool_limits(4):
        assert ggl._thread_limit() == 4
        yield


@parametrize(
    "name, value, limit",
    [("OMP_NUM_THREADS", "3,1", 3), ("SLURM_CPUS_PER_TASK", "2", 2), ("OMP_NUM_THREADS", "x", 4)],
)
def test_a_limit_in_the_environment_is_obeyed(name, value, limit, many_cores, monkeypatch):
    monkeypatch.setenv(name, value)
    assert ggl._thread_limit() == limit


def test_threadpoolctl_and_numba_set_the_limit_too(many_cores):
    with threadpoolctl.threadpool_limits(3), ggl._limit_blas_threads(2):
        assert ggl._thread_limit() == 3
    code = "import ggl, numba; ggl._thread_limit(); numba.set_num_threads(1); "
    assert python(code + "print(ggl._thread_limit())") == "1\n"


def test_workers_start_no_threads(executor, many_cores):
    assert list(ggl._run_all([ggl._thread_limit], executor)) == [1]
    if not isinstance(executor, ThreadPoolExecutor):
        assert executor.submit(ggl._thread_limit).result() == 1


@pytest.mark.skipif(os.name != "posix", reason="needs SIGINT")
@parametrize(
    "call",
    [
        "ggl.glasso(np.kron(np.eye(2), S), 0.002, **options)",
        "ggl.glasso(S, 0.002, executor=pool, **options)",
        "ggl.path(lambda S, lam: ggl.glasso(S, lam, **options), S, [0.002] * 9, executor=pool)",
    ],
)
def test_ctrl_c_stops_a_long_fit(call):
    code = f"""
import signal, numpy as np, ggl
from concurrent.futures import ThreadPoolExecutor
signal.signal(signal.SIGINT, signal.default_int_handler)
ggl.glasso(np.eye(2) + 0.5, 0.1)
S = ggl.covariance(np.random.default_rng(0).normal(size=(50, 1200)))
options = dict(solver="cd", verbose=True)
with ThreadPoolExecutor(2) as pool:
    {call}
"""
    with subprocess.Popen(
        [sys.executable, "-c", code], cwd=ROOT, stderr=subprocess.PIPE, text=True
    ) as child:
        try:
            child.stderr.readline()
            time.sleep(1)
            child.send_signal(signal.SIGINT)
            errors = child.communicate(timeout=120)[1]
            assert "KeyboardInterrupt" in errors
            assert ", gap" not in errors
        finally:
            child.kill()


# ==== Lazy covariances and sparse graphs ==========================================================


def test_sparse_elimination_refuses_what_is_not_definite():
    T = chain(30, 1)[0]
    logdet = ggl._sparse_logdet(scipy.sparse.csr_array(T))
    assert logdet == pytest.approx(np.linalg.slogdet(T)[1])
    for shift in 0.3, 0.6, 1.0:
        assert ggl._sparse_logdet(scipy.sparse.csr_array(T - shift * np.eye(30))) == -np.inf


@parametrize("error", [RuntimeError("SUPERLU_MALLOC fails for buf in intCalloc()"), MemoryError()])
def test_a_factorisation_that_runs_out_of_memory_says_so(error, monkeypatch):
    def splu(*_, **__):
        raise error

    S = corr(0, 30)
    fit = ggl.glasso(S, 0.6)
    assert ggl._sparse_logdet(scipy.sparse.csr_array(np.ones((2, 2)))) == -np.inf
    monkeypatch.setattr(ggl, "_DENSE_LOGDET_SIZE", 10)
    monkeypatch.setattr("scipy.sparse.linalg.splu", splu)
    with pytest.raises(ValueError, match="ran out of memory"):
        ggl.log_likelihood(S, fit)


def test_a_lazy_covariance_made_by_hand_is_checked():
    Z = series(0, 5).T
    for data, shape in ((Z.T,), (5, 5)), ((Z,), (4, 4)), ((Z,), (2, 5, 5)), (Z, (5, 5)):
        with pytest.raises(ValueError, match="has shape"):
            ggl.glasso(ggl.LazyCovariance(data, shape), 0.1)
    with pytest.raises(ValueError, match="variance nan"):
        ggl.glasso(ggl.LazyCovariance((Z * np.nan,), (5, 5)), 0.1)


@parametrize("name", MODELS)
def test_lazy_input_gives_the_dense_answer(name, monkeypatch):
    monkeypatch.setattr(ggl, "_TILE_SIZE", 7)
    estimator, X, lams = case(name, lam=0.45)
    S = ggl.covariance(X, standardize=True)
    lazy = ggl.lazy_covariance(X, standardize=True)
    want = estimator(S, *lams, tol=1e-11)
    fit = estimator(lazy, *lams, tol=1e-11)
    first = fit.precision[0] if S.ndim == 3 else fit.precision
    assert isinstance(first, scipy.sparse.csr_array)
    assert first.indices.dtype == first.indptr.dtype == np.int32
    assert_array_equal(fit.blocks, want.blocks)
    assert_allclose(dense(fit.precision), want.precision, atol=1e-4)
    assert_allclose(dense(ggl.refit(lazy, fit)), ggl.refit(S, want), atol=1e-2)
    grid = [(lam, *lams[1:]) for lam in (0.9, 0.4, 0.1)]
    select = partial(quietly, ggl.select, estimator, n=60, grid=grid, tol=1e-11)
    assert_allclose(select(S).scores, select(lazy).scores, rtol=1e-6)


# ==== Solvers and their certificates ==============================================================


@parametrize("name", MODELS)
@parametrize("unit", [1e-30, 1e20])
def test_units_do_not_change_the_answer(name, unit):
    estimator, X, lams = case(name)
    S = ggl.covariance(X)
    scaled = estimator(S * unit, *np.multiply(lams, unit), tol=1e-11)
    assert_allclose(scaled.precision * unit, estimator(S, *lams, tol=1e-11).precision, atol=1e-4)


def test_column_order_does_not_change_the_answer():
    S = corr(1, 24)
    order = np.random.default_rng(0).permutation(24)
    pairs = INDEX[:20].reshape(-1, 2)
    levels = [INDEX // 8, INDEX // 2]
    swap = np.r_[7:-1:-1, 8, 16, 17, 9:16, 18:24]  # a region's parts keep their order

    def assert_same(estimate, index, **moved_structure):
        cells = np.ix_(index, index)
        moved = estimate(S[cells], tol=1e-11, **moved_structure)
        assert_allclose(moved.precision, estimate(S, tol=1e-11).precision[cells], atol=1e-4)

    symmetric = partial(ggl.symmetric_glasso, lam1=0.1, lam2=0.1, pairs=pairs)
    tree = partial(ggl.tree_glasso, lam=0.1, levels=levels)
    mixed = partial(ggl.mixed_scale_glasso, lam1=0.1, lam2=0.1, regions=REGIONS)
    assert_same(partial(ggl.glasso, lam=0.1), order)
    assert_same(symmetric, order, pairs=np.argsort(order)[pairs])
    assert_same(tree, order, levels=[level[order] for level in levels])
    assert_same(mixed, swap, regions=np.split(np.concatenate(REGIONS)[swap], [8]))


@parametrize("name", MODELS)
@parametrize("solver", SOLVERS)
def test_an_unfinished_fit_warns_and_its_gap_is_a_true_bound(name, solver):
    estimator, X, lams = case(name, lam=0.05, density=0.3)
    S = ggl.covariance(X, standardize=True)
    with pytest.warns(ggl.ConvergenceWarning, match="gap.*max_iter") as caught:
        fit = estimator(S, *lams, solver=solver, max_iter=2)
    excess = fit.objective - estimator(S, *lams).objective
    assert [warning.filename for warning in caught] == [__file__]
    assert not fit.converged
    assert fit.n_iter == 2
    assert np.linalg.eigvalsh(fit.precision).min() > 0
    variables = 24 if fit.expanded is None else fit.expanded.shape[-1]
    assert 0 < excess / (variables * fit.weights.sum()) <= fit.gap < np.inf


@parametrize("name", MODELS)
def test_a_warm_start_saves_iterations(name):
    estimator, X, lams = case(name, lam=0.1)
    S = ggl.covariance(X, standardize=True)
    cold = estimator(S, *lams)
    warm = estimator(S, *lams, init=estimator(S, *lams, tol=1e-11))
    assert warm.n_iter < cold.n_iter
    assert warm.objective == pytest.approx(cold.objective, abs=1e-4)


@parametrize("solver", DENSE_SOLVERS)
def test_small_penalties_on_singular_data(solver):
    S = corr(0, 24, n=12)
    fits = [
        ggl.mixed_scale_glasso(S, 0.001, 0.001, REGIONS, solver=solver),
        ggl.symmetric_glasso(S, 0.001, 0.001, solver=solver),
        ggl.tree_glasso(S, 0.001, [INDEX // 6], solver=solver),
    ]
    assert all(fit.converged for fit in fits)


@parametrize("solver", SOLVERS)
def test_hard_inputs(solver):
    from sklearn.datasets import load_breast_cancer

    raw = np.cov(load_breast_cancer().data.T)  # variances from 1e-5 to 1e5
    repeated = ggl.covariance(series(0, 4)[:, [0, 1, 2, 2, 3, 0]])
    indefinite = corr(0, 20, n=15) - 0.02 * np.eye(20)
    for S, lam in (raw, 1.0), (corr(0, 60, n=10), 0.02), (repeated, 0.01), (indefinite, 0.3):
        T = ggl.glasso(S, lam, solver=solver).precision
        slack = np.abs(np.linalg.inv(T) - S) - lam * (1 - np.eye(len(S)))
        assert (slack / np.sqrt(np.outer(S.diagonal(), S.diagonal()))).max() < 5e-3
    uneven = corr(0, 20, graphs=3) * np.array([1e-4, 1, 1e4])[:, None, None]
    assert ggl.fused_glasso(uneven, 0.1, 0.05, solver=solver).converged
    single = ggl.glasso([[4]], 1, penalize_diagonal=True, solver=solver)
    assert single.precision == pytest.approx(0.2, rel=1e-3)
    unpenalised = ggl.glasso(corr(0, 9), 0, solver=solver, tol=1e-12)
    assert_allclose(unpenalised.precision @ corr(0, 9), np.eye(9), atol=1e-4)


def test_auto_hands_a_stalled_solver_over(monkeypatch):
    def stuck(*_, **__):
        return itertools.repeat((1, 1.0, lambda last: ggl._Solution()))

    want = ggl.glasso(corr(0, 10), 0.1, solver="cd").objective
    monkeypatch.setattr(ggl, "_COMPILED_PATH_SIZE", 0)
    monkeypatch.setattr(ggl, "_coordinate_descent", stuck)
    monkeypatch.setattr(ggl, "_projected_gradient_ascent", lambda *_: iter(()))
    fit = ggl.glasso(corr(0, 10), 0.1)
    assert fit.converged
    assert fit.n_iter > 60
    assert fit.objective == pytest.approx(want)


@parametrize("name", ["glasso", "fused", "fused-all", "group", "tree"])
@pytest.mark.filterwarnings("ignore::ggl.ConvergenceWarning")
def test_the_sparse_certificate_is_a_true_bound(name, monkeypatch):
    estimator, graphs, count, structure = MODELS[name]
    truth, X = chain(240, 100, (graphs,) if graphs else ())
    structure = {"levels": [np.arange(240) // 8]} if name == "tree" else structure
    S = ggl.lazy_covariance(X, standardize=True)
    estimate = partial(estimator, S, *(0.3, 0.02)[:count], screening=False, **structure)
    best = estimate(solver="spg", tol=1e-12)
    monkeypatch.setattr(ggl, "_LARGE_BLOCK_SIZE", 100)
    monkeypatch.setattr(ggl, "_FLOAT32_SIZE", 100)
    monkeypatch.setattr(ggl, "_DENSE_LOGDET_SIZE", 100)
    for steps in 1, 2, 3, 5:
        fit = estimate(solver="cd", max_iter=steps)
        assert -1e-11 <= (fit.objective - best.objective) / 240 / fit.weights.sum() <= fit.gap < 9
    monkeypatch.setattr(ggl, "_cholesky_logdets", None)
    fit = estimate(tol=1e-10)
    assert fit.converged
    assert fit.objective == pytest.approx(best.objective, abs=1e-7)
    assert_allclose(dense(fit.precision), dense(best.precision), atol=1e-4)


@parametrize("form", [ggl.covariance, ggl.lazy_covariance])
@parametrize("tol", [1e-4, 1e-7, 1e-12])
@parametrize("noise, lam, unit", [(1, 0.3, 1), (1, 0.3, 1e25), (1e-3, 1e-3, 1)])
def test_single_precision_leaves_the_gap_a_true_bound(form, tol, noise, lam, unit, monkeypatch):
    X = chain(200, 3000)[1]
    X[:, 1:9:2] = X[:, :8:2] + noise * X[:, 1:9:2]  # with little, the precision is stiff
    X = unit * scipy.stats.zscore(X)
    S = np.cov(X.T, bias=True)
    lam = np.where(np.eye(200, k=1) + np.eye(200, k=-1), lam, 0.3) * unit**2
    best = ggl.glasso(S, lam, solver="spg", tol=1e-12)
    assert independent_gap(S, best.precision, lam) < 1e-10

    monkeypatch.setattr(ggl, "_LARGE_BLOCK_SIZE", 100)
    monkeypatch.setattr(ggl, "_FLOAT32_SIZE", 100)
    fit = ggl.glasso(form(X), lam, solver="cd", tol=tol, screening=False)
    T = dense(fit.precision)
    value = (S * T).sum() - np.linalg.slogdet(T)[1] + l1(lam * T * (1 - np.eye(200)))
    assert fit.converged
    assert fit.objective == pytest.approx(value, abs=1e-9)
    assert (value - best.objective) / 200 <= fit.gap + 1e-13


def test_a_second_thread_changes_nothing_in_a_large_block(monkeypatch):
    S = corr(0, 300, n=200, density=0.01)
    fits = [ggl.glasso(S, 0.15, screening=False)]
    monkeypatch.setattr(ggl, "_LARGE_BLOCK_SIZE", 100)
    monkeypatch.setattr(ggl, "_FLOAT32_SIZE", 100)
    for threads in 1, 2:
        monkeypatch.setattr(ggl, "_thread_limit", partial(int, threads))
        fits.append(ggl.glasso(S, 0.15, screening=False))
    assert_array_equal(fits[1].precision, fits[2].precision)
    assert_allclose(fits[0].precision, fits[1].precision, atol=1e-4)


@parametrize("options", [{}, {"fuse": "all"}, {"fuse_diagonal": True}])
def test_many_graphs_on_the_sweep_match_spg(options):
    S = corr(3, 16, n=40, graphs=25)
    lam2 = 0.004 if options.get("fuse") else 0.05
    fit = ggl.fused_glasso(S, 0.08, lam2, solver="cd", tol=1e-12, **options)
    other = ggl.fused_glasso(S, 0.08, lam2, solver="spg", tol=1e-12, **options)
    assert_allclose(fit.precision, other.precision, atol=1e-4)
    assert fit.df == pytest.approx(other.df, abs=2)


@parametrize("penalty", ["fused", "group"])
@parametrize("scales, subjects", [(2, None), (3, None), (3, 2), (4, None)])
def test_any_number_of_scales_and_subjects_on_the_sweep_match_admm(penalty, scales, subjects):
    regions = [[0, 1, 2], [0, 0, 1, 2], [2, 1, 1, 0], [0, 1, 2, 2]][:scales]
    S = corr(scales, sum(map(len, regions)), graphs=subjects, density=0.2)
    estimate = partial(ggl.mixed_scale_glasso, S, 0.15, 0.04, regions, penalty=penalty, tol=1e-12)
    want = estimate(solver="admm")
    for init in None, estimate(tol=1e-2):
        fit = estimate(solver="cd", init=init)
        assert_allclose(fit.expanded, want.expanded, atol=1e-4)
        assert_array_equal(fit.expanded != 0, want.expanded != 0)


def test_a_false_bound_is_an_error():
    def norm(T):
        return 0.1 * l1(T)

    def prox(A, step):  # right on the probes that are tried first, and too strong on this problem
        return ggl.soft_threshold(A, (0.1 if A[0, 1] * A[0, 2] < 0 else 0.15) * step)

    S = 0.5 + 0.5 * np.eye(4)
    with pytest.raises(ValueError, match="lower bound exceeds the objective"):
        ggl.structural_glasso(S, norm, prox)


@parametrize("solver", ["auto", "cd"])
@parametrize("lam", [8e-6, 1e-4, 1e-2])
def test_the_gap_is_true_on_two_copies_of_one_column(lam, solver):
    least = 2 * (2 + np.log(1 - (1 - lam) ** 2))  # W keeps its diagonal, and gives up lam
    fit = ggl.fused_glasso(np.ones((2, 2, 2)), lam, 0.0, solver=solver)
    assert (fit.objective - least) / 4 <= fit.gap + 1e-10


# ==== Paths =======================================================================================


@parametrize("order", GRIDS)
@parametrize("name", MODELS)
def test_every_point_of_a_path_is_a_whole_fit_with_a_true_gap(name, order):
    estimator, X, (_, *lam2) = case(name, density=0.1)
    S = ggl.covariance(X) / 2
    grid = [
        (min(lam, 1e3) if name in ("symmetric", "paired") else lam, *lam2) for lam in GRIDS[order]
    ]
    for lams, fit in zip(grid, ggl.path(estimator, S, grid), strict=True):
        best = estimator(S, *lams, solver="spg", tol=1e-11)
        variables = 24 if fit.expanded is None else fit.expanded.shape[-1]
        above = (fit.objective - best.objective) / variables / fit.weights.sum()
        assert -1e-11 <= above <= fit.gap + 1e-12 <= 1.001e-7
        assert fit.lams == lams
        assert abs(fit.df - best.df) <= 3
        assert_allclose(fit.precision, best.precision, atol=0.01 * np.abs(best.precision).max())
        assert_array_equal(fit.blocks, ggl.screen(estimator, S, *lams))
        assert not fit.precision[..., fit.blocks[:, None] != fit.blocks].any()


def test_a_path_of_matrices_or_with_a_penalised_diagonal_has_independent_gaps():
    S = corr(0, 20, n=12)  # singular
    prior = np.where(np.eye(20, k=3) + np.eye(20, k=-3), 1e3, 1.0)
    for lam, fit in zip(
        FALLING, ggl.path(ggl.glasso, S, [x * prior for x in FALLING], tol=1e-11), strict=True
    ):
        assert independent_gap(S, fit.precision, lam * prior) < 1e-7
    fits = ggl.path(ggl.glasso, S, FALLING, penalize_diagonal=True, tol=1e-11)
    for lam, fit in zip(FALLING, fits, strict=True):
        assert independent_gap(S + lam * np.eye(20), fit.precision, lam) < 1e-7


def test_a_fine_path_needs_far_fewer_sweeps_than_its_cold_fits():
    S = corr(0, 20, n=500, density=0.3)
    grid = np.geomspace(0.6, 0.02, 100)
    cold = sum(ggl.glasso(S, lam).n_iter for lam in grid)
    assert sum(fit.n_iter for fit in ggl.path(ggl.glasso, S, grid)) < cold / 2


def test_a_point_that_the_sweep_gives_up_goes_to_the_other_solvers(monkeypatch):
    S = corr(0, 20, density=0.3)
    want = ggl.path(ggl.glasso, S, FALLING)
    monkeypatch.setattr(ggl, "_MAX_PATH_SWEEPS", 2)
    for fit, other in zip(ggl.path(ggl.glasso, S, FALLING), want, strict=True):
        assert fit.converged
        assert fit.objective == pytest.approx(other.objective, abs=1e-5)


def test_a_paths_fits_share_no_arrays():
    first, second = ggl.path(ggl.fused_glasso, corr(0, 8, graphs=2), [(0.5, 0.1), (0.4, 0.1)])
    for field in "precision", "blocks", "weights":
        assert not np.may_share_memory(getattr(first, field), getattr(second, field))


def test_a_path_names_the_penalty_that_has_no_solution():
    with pytest.raises(ValueError, match=r"\(0.125\).*no solution"):
        ggl.path(ggl.glasso, [[1, 1.5], [1.5, 1]], [2.0, 0.75, 0.125])


# ==== Screening, records and stored formats =======================================================


def same_partition(a, b):
    return len(set(zip(a, b, strict=True))) == len(set(a)) == len(set(b))


@parametrize("name", MODELS)
def test_screening_and_solver_do_not_change_the_answer(name, monkeypatch):
    monkeypatch.setattr(ggl, "_TILE_SIZE", 5)  # so that groups and ties straddle tiles
    split = 0
    for seed, solver in enumerate((SOLVERS * 3)[:12]):
        estimator, X, lams = case(name, seed, 0.3 + 0.04 * seed)
        S = ggl.covariance(X, standardize=True)
        fit = estimator(S, *lams, tol=1e-11, solver=solver)
        whole = estimator(S, *lams, tol=1e-13, screening=False)
        assert_allclose(fit.precision, whole.precision, atol=1e-4)
        assert fit.objective == pytest.approx(whole.objective, abs=1e-8)
        assert_array_equal(fit.blocks, ggl.screen(estimator, S, *lams))
        if name in ("glasso", "fused", "fused-all", "group"):  # there the rule is also necessary
            graph = whole.precision.reshape(-1, 24, 24).any(axis=0)
            assert same_partition(fit.blocks, connected_components(graph)[1])
        split += fit.blocks.max() > 0
    assert split >= 4


@parametrize("tile", [5, 512])
def test_tree_screening_is_the_common_refinement_of_all_levels(tile, monkeypatch):
    monkeypatch.setattr(ggl, "_TILE_SIZE", tile)
    for seed in range(30):
        S = corr(seed, 24, density=0.03)
        levels = [INDEX % 4, INDEX % 12]
        lams = list(np.random.default_rng(seed).uniform(0, [0.6, 0.4, 0.3]))
        labels = []
        for depth, level in enumerate([*levels, INDEX]):
            shrunk = ggl.tree_prox(S, lams[depth:], levels[depth:], size_power=0)
            labels.append(connected_components((shrunk != 0) | (level[:, None] == level))[1])
        fit = ggl.tree_glasso(S, lams, levels, size_power=0, tol=1e-11)
        whole = ggl.tree_glasso(S, lams, levels, size_power=0, tol=1e-11, screening=False)
        assert same_partition(fit.blocks, list(zip(*labels, strict=True)))
        assert_allclose(fit.precision, whole.precision, atol=1e-4)


def test_df_counts_ties_once_and_chance_equality_twice():
    S = corr(0, 12, graphs=3)
    assert ggl.glasso(S[0], 2).df == 12
    assert ggl.fused_glasso(S, 2, 1).df == 36
    assert ggl.fused_glasso(S, 2, 1, fuse_diagonal=True).df == 12
    for fit in ggl.fused_glasso(S, 0.05, 0.1), ggl.fused_glasso(S, 0.05, 0.05, fuse="all"):
        off = np.triu(fit.precision, 1)
        assert fit.df == 36 + len(np.unique(off[off != 0]))
        assert fit.df < np.count_nonzero(np.triu(fit.precision))


def test_fit_is_a_frozen_record_that_old_pickles_fill():
    fit = ggl.glasso(corr(0, 4), 0.1)
    with pytest.raises(dataclasses.FrozenInstanceError):
        fit.gap = 0
    assert "\n" not in repr(fit)
    assert fit.lams == (0.1,)
    del fit.__dict__["ties"]  # as if stored before that field existed
    loaded = pickle.loads(pickle.dumps(fit))
    assert loaded.ties is None
    assert_array_equal(ggl.refit(corr(0, 4), loaded) != 0, fit.precision != 0)


def test_records_hold_plain_numbers():
    chosen = ggl.learn(ggl.glasso, gaussian(lattice(15), 300))
    for fit in chosen.fit, chosen.graph:
        fields = fit.converged, fit.gap, fit.objective, fit.df, fit.n_iter, *fit.lams, chosen.n
        assert list(map(type, fields)) == [bool, float, float, int, int, float, float]


def test_a_selection_shows_in_one_line_what_was_decided():
    X = chain(6, 200)[1]
    grid = np.geomspace(0.5, 0.05, 30)
    chosen = ggl.select(ggl.glasso, np.corrcoef(X.T), 200, grid=grid)
    assert (chosen.graph, chosen.robust, chosen.hidden) == (None, None, None)
    assert repr(chosen).endswith("best of 30, n=200, robust=None, hidden=None)")
    validated = quietly(ggl.cross_validate, ggl.glasso, X, grid=grid, robust=True)
    assert validated.graph is None
    assert repr(validated).endswith("robust=True, hidden=0)")
    for selection in chosen, validated:
        assert re.fullmatch(".{,100}", repr(selection))


def test_many_blocks_are_solved_as_they_would_be_alone():
    lazy, group = many_blocks()
    fit = ggl.glasso(lazy, 0.5, tol=1e-11)
    assert same_partition(fit.blocks, group)
    for block in 1, 7, 402:
        members = np.flatnonzero(group == block)
        alone = ggl.glasso(np.corrcoef(lazy.data[0][members]), 0.5, tol=1e-11).precision
        assert_allclose(fit.precision[members][:, members].toarray(), alone, atol=1e-4)


STORED_ROWS = np.array([*map(int, "31415926535897932384626433832795")], float).reshape(8, 4)
STORED_REGIONS = [[0], [0, 0, 0]]


# What each release itself pickled, one list after another. With S the correlations of STORED_ROWS:
# symmetric_glasso(S, 0.1, 0.1) and its symmetries; the rows' standardised lazy_covariance; a select
# on the grid [0.3, 0.1] at n = 80; mixed_scale_glasso(S, 0.1, 0.1, STORED_REGIONS); and from format
# 2 on, learn on that grid, with the names a to d; and in format 5, that select on a labelled S.
# Format 6 is that of release 0.7.0. They name NumPy's module as version 1 does.
STORED = """
/Td6WFoAAATm1rRGAgAhARYAAAB0L+Wj4GNbE5RdAEAAh0nXgKCh/tM9V+QxpVKcbh+wAtdxB45m84lb4Ca56Kt0oZcxjB5RN8F0
a/4N+qykDdtR1jGHC+bvQdlEq4hs1dfJ3DZJrTNTOclFYug26IdkgA3WmJwd8zx94QaMl2IWE7/wVDlT8saP0pAihFD1CGHOg9iX
c1GjdY17v3rLhy4vCWkkkRfOEKywS+cOBt9R3sh26oFztKa1rDrbIFP5z2DcNzL/TbfR0XdU4e9lUizhIAlNm4bVtQxravb/29Q6
h+VSVcowLFyZjWpIaSNI0Q6eSg3oS5Uk3a5XJ5nHSkY8Pohb595sfuCwfz7Y+NuGAWEztSQBv+tK93JioQy3cJ9SERt8p6JDx0SX
Leiw0Qeh9qbsXFtlhIH+Z4OhDwQklyiyEQztVebmf29nFAlPq9PrS5lwjI+qsdKnszLkG2jUXDrwcs9wdm3vmspnd3T3EYQ63D/R
6oGJDvvmD18kzHqiM9WqXZ3VSAd6l5UdX0E/c3mHGc0HsEAzLNwAcD/bTBN9aNNtpJxIYI75aHBZEaEm9YFIGoSUvgJJUkPhcMrw
XrFr+XjwYZ5LKEvNF8oOgxBtX59n/2y7bUww29KmnYi8/rMIlSD1Kezc9C2/rMkp4pkpNFmveWT2gZ6BmkAgo3ljLbgY1fSEIj5n
po3qDoLkDi3o0+p692o4p4VdFLzyQxu9caxNlrJo63JfEanIdjrawowjA7CU8gnHZCSUH3/pkfcvp/aPn+oeiB8KbgPQRXAD3r5j
OrVnWroQ7ReIRrVserU9EIbNQagDvsC5tJF/uaBdO9Twcv6K1BvKfw89Ifzn+FtD6Qjzn3eQlYDZOnJvlZF0ryV5iU7d+5aRMNqg
PWxk7F5NpUseeIv5O6EnkFEt+Ob7wzAGFddzmbGGQIdX485shPBzflnR++XYGpPfV1i2vf+l2EcYkSsH082A2Yw1RjKV5SWMTSRY
TP4kahNJ5jEgG8oJwye1ZWOhyNwt0nwR2Bbm4/615uvwC5trJDxGYw1Z0BVssaFKMAkzbj6tK3pB4aHbjd53LbB5kYN0JW3SL25R
3Tq+Szu4wQ9j8zM8qZaPaSMKzz68avWLrMaKc2q4KnlOpsP4CEZ9odX73fKQNdDP3lqdrtaJ3iM85K5+tPtbBDZCrJ6Uu0scIWTb
cDQCTZwSPyfhAY62D8HNd3/oas1OdaB6EGM6RJEbETnJQoWjUqdmvAljdYffytOiUVmhMwmVwwIuFnEYLvp1rq+knzwBPat55so8
2mj1Vkd5W5/BK5MxSz0lLiMkY+2fEmPVMdJCS2tuL8giknawlRoyBhx+vRr5SOQc3euCCw1Gialwo8mgrMtgKnOGHU3C9NZrGX40
arAnCSAsbvEepFiZSh34BUFUhF54SNKmPPR5iejf5QxZyVsvaww3BTNXvw2TKoKIsAnv/Igpsy5Me8iQ1o4vzUt7Ixvq3BZRtKJc
nPdIrbJ+LQ7nN4AsHp3S2Wg17tKmc9l3u37I/JerWU1E9K0JY9eRYmk5dcKBHc8UzqRcoawZVcAlJSCQdJd2xHONRwKS5S4oB0Y4
Jt6VEkGtkUAOblkBDIifGdIK1ZZcELuQgQz36K7esvQ5ArJiDp57A2rmHU7QB5LpvSf6i5YcMYAFxsw+D5sdvmOx0bZy+TAqVHmy
GRXgjfvc7hBFqhkKtCnyiJcgMgayirgmXaL0CeXXv5D1LPIFQ73wCBfz39nfr1tjQVHQ7r4IlqzXgJAfx4/bXTGaz+c8BLVs7qSz
vrAmbZNGeu3NbVjcgy+frsCdAuf5hl9mfoSSKkVk5lDX7lDoQQDQn/Nbd0DleaeoPuczH9BTxWrLU5Hv8jWO3l3PaXVgRlZbEhMt
ktW3ci/Vual6SLjbrYs7IIAkdpeR7Zi0GVZ5Ecwaq8VJYxCssumzSamsmNXNDShPfR+DEANVdU2qIeV1ph+RauuQSUIAJL2XW7FC
J1/56yWZSD+KB14imGa3+KYdZ5ITsrXMUWyTZvclZAMt30ziP17Un4dxFddsmGZkIcSVisNQMPkWlVm83BGONh9axf8Rvoi1GcbF
tGmU4pZJJmcLYMUZtU584o7Fr90zMtwTEZytHhEIG8HrgA7O9asGPTGwvpuXEZloHQqPVTY3kzA9ZYy0AhplRq4bAphzxpRe+0q8
A8ISPcOPRiMOTg+KaY4xiBfVf+SNaY5oqKR7IQc91szvFDBxI02b4FeaHol44l62M3H9/AbV9+Cm+4YP/u3BlgvWWV19zoswHxgs
orAJwh2meDv7fncTmwzz276FTQeFzBuYotoeEaTf8oVVUC/xK1VywqSn78FGqyNp4Q8zE91FmMSNE0d8lau1zGdpUonNkkRlZ7eu
mw+/F55iq53YbjIM0JXAxsv1nCYLVsw/ozxulBHGZZes8dP1Wt1srW1PcNqFzqO9Iw4uvA9fgAOBF8ZHGPm7yr9Fa62AdVR1ZUDD
hCWq9pb3khHtQdrGbM8CZPZLy1DPW2OEn+iffUC7PWcT1lDNy1cTo6fVNPFtLPOjyIdO5Vt74yWmvDUDsjP+NXLrDqt+KKbNScaB
wbjvl/guZ/sia9slL0koYJT6ZkrjhCm91NevpbnYbju1ULBpEApYTwBR4uvhBUodOVXQRShev5UtROL7p2zDV/sQlHZCPiZBf91V
Iws1Se4ER47Q8AYOQi5XNc0v6FWulwWwxwuFry9yQmbgLk3Cy0aHyFeKqN9pTZ0H8XS45mXjgBbMUHWjMZoKOg0TWJRIVRebctfq
qYT0w8JEPHmgjznwPSqkemSQ4uaeEQz52xkTzlWykkklDyo98O4mB2xAI8pPCRBG8tVDNIuclkoYmXJtwnj2xart6vYXFBWbKDfq
ZXvrzUSz1kpuCkb9olNmsd5CBHHSjpuas7GNSsxcJbjPZDD0J+Z8dZvt+4XEblpbJpy44oZ3fw/5G9xQy8uLSfJTHG3jWbuBhdUv
YzzVRzqQSHWQ8DZ1ukdIvFIyRPZfo1AbNsmqPoG+HypKiLrw2k7TViv+9oyOgjmIWRjkPDL770YmDCMqmfcqMQSyJAC5NB4F0P37
6pu7EEBePB+nAT/kfahIatv35QNCfY34vznm27RWFbEOiPpZ01DDAD+UVNBjYBvtVrmENLDbVVYu2H6WL/rNxD4ILwP9iMAN7hWR
AwaIV5bGBe45Q1nTPSKhTsrIIHnKP6So7GLpTCEZpNYNO8IloMO41D7T/i0F7sI2roHhNhR8QylYkgvGWXTWU1+XyPZtOiYXU7Tw
S6dD64lT/2EsYuD+iR2NizeDeFyr0MUPyGYJ83kcZ8pRsR10dMwdnMR2GIhETF6LQnG7H/AWKF+JM8sKWFQASZWmOj7NhxjUP5PV
JyfYOwNw8hWw3hWYXeY6SMDxKZnMyuEV5I7rnkvlyzcIRz6H3qmZVZlHIdgiKcBjaDRS5MpFfkEW0J/CXIINmJoUNn9DAxwB4VqV
tpm+Lm8GiOP6qeMFLlNTX1RBjWFxEpPMLb91THqx3lTc0XA2m8yrpDJjgNMQ2Gf2cSKwALV/zQqRErmCRU0PZdQHHpDtSqGY2Imq
3oryaPJsaYZd/w9kuQKNPh4hfqYgVffsyxbtZSwGypLyhir+3PbiH/q9Z8G0gr8R62jtaLfBGOdIHWpDoSKSNFRe1+0JZr9FQ235
qekDOSDTh/oFIqRKE+VxAqIHB/GvWV6rgWMI5MYu59nz0shDzXnPJyGXkmvobI3b+CFxcPINknwZX1Wjoh4LcJ9w2axXyfFexnn0
oGgL2vpDIeQlUWuxfcLavsQAhCaobSlLu3o/ujD8w1roCfEgJQ3s+3ozn1Pn3T1oMcvID0TD6tUThBhEXAUBQZPExRAm7QN1v+0W
MRKqDTCKQ/21WhkYEehx1OKF0wzgG+tJeVr88KWF40XOOJM2WpJt4sPAfhQEhjHI2JBGchIdWR5ADH1j0fg6wrBMW7VXguSlDjFT
PWgaxAhA8xK6rEbYRR6T67YZVNdEntbOrqi2/MzJqHOZLUsH7CDLcIJEq3EbBLfbKCLx17Rsbc2jDtlEdoj2DtYPd5xyCBR97eXb
SvzQeI/3rMi0HmKA3RmkLfeBT6PwmpxaM5e0wk5mrwU+9TzaFAG7Iyw57XZOh84vB9HJ8VUxqeMt2d2CvyrrmK9kbBBQeq2jzfHB
JODntTspLp+j7So08TidwdGooCyAW1jWYf0DINXSuph2H9Vz8EFYIKBMmitUOWVDCykC2ROpvkQoHedkdt92812J2yVUcqIR84vh
6Tmto/FRpp5zCjmKyXnPhldhX43CnEw1rx1/OhbFr9KDux2+meRp8YqTCeIlCOrCxWodU3Fd4I6H3B+HScqN/SddCVaNY3BzzCYR
U+f1emWZfkr8cY6/ERI8An1/mPlwCVQWRfzlbnjbMpgdi70gPThLxkdYJIKm1Ov5vH+vKwkcX2fX1sdcYNfDVFkygQl3NqVKqy3d
iWSS4FdHAmjw0FZZX/gB9M/L2UA3taxv6wx6ZZ25Uk+pp6t/eJhVIi/iL5lFl+XpWCb11Cluz1blkjLR+3/Me8DeyJuwNX/ss6NO
Nu2TOLC6IyKaZ+HPF6o8FUbiGOqocqqHKTZOZ3E1fce4hYx+QRS9Z2HbmNEpZjRsJtTeadfrBelSqyvyvtZym4UL0q0c7q8dGe0K
Ttwc1UoYk0rPwYrK73Cai1Z/dGwz2wh5WwypF6oizdBbaULXVTczIbrVsGezgjKr56qscdpr9ttm+5uOy9N8+maJ7E74Bxr5cK0C
a8RoXuUSFnTFSfxocebxo/BhMhbXQylFpDJZ+POcOiJcJIA3kove7ovZyPXwoxzZrOIwAzkkivHiQT4AmPwXdwLa+BjxZlmZuE2+
m7AuKn6mn8jLsjHaxkVSHhi8dNkelw24tbPgt8an1v7hqTzkNeTwj13KdiiYVLDTJQfLJT75s+vZpLONhArwR/BsbKUAKdzE1TXB
e8mbmyhrkDEqk0JjD/spIicvjupaY6+9hLwHw9NUaBwbm5qun2bxjrBSMC74KC+RV6R0AXwYR96hbSPAdzkdb5sxk8YwJ85K/SOU
RTLtOXmef/mWF0094hl606Fgkv3ixEjsYqzSPyuOcZqHwjFDjzm1I3gz8cqLrGeTiDaWRvsdC0WbvPMW7AN44C7koSSMC90pfivE
Q6K7DeRrnELSVaWJCiDq8Z24YzMSsjhjuI4b8WXbP28BqfwH3QiVu9RYT6G4cHox+QVAhkOUM7R2Ea9uTj41RskNajFnVo/Nj+1o
6XvaThhUept2UHcAfscSoRq/Iz4oASuNfaR0HUEObp5pvqfePGeL6psrLzXCgaReIEfrfFqzIU8isDOcWLqUmtXBOl/9LYXNTT60
eqyln9TZEtgOKdrearcmgAVN9apwtWKjsgbRCj38TWE0EZvkbPb6GTDiOCKVG0Wi1+FBZZr/k0MKRYyz8eGoxm87tYQFcNw1Kb6C
q45wOtYJgPgyO8AAgmp0UL85R7E/MagXAgPY3CfxTQ6TuTDgVHcv7g3/BMJ/dK0txsnbCRH8YA9YEHBrQsGAgW8OLXD5W6i+ADN2
sGvcMYiXA53LSCaFocD/D9tbJdVoCUz4wh3+A7CrBrDoj+au78CkT8VkFoaTV9bJsVxRxaH4ETZ5M92i8x6nhCXaKeaLomPhMhpe
npDMbKUXbai/YJdQjackhvR0kPhSpRFSIRzTIsVRn9pbQAhCBuAUwqQFZhMxKne7CwCYH/ux2I0v0uJ9mVaycfUu8miYZlfx02NZ
Ja6BBcAUm7BVbmfWShZmhl7UfHqHd5VaYrDkvf21Vr9QFRBYrK/BoTLkh34YUlqMdjsTl9Q8qrJbDFe5Lf6PZEhLLmEbItQVMMf2
4SykYZHYnlCdDs4fsaLQXDYe6BBZoKohB7sPb8WZJBhHpV7veQdGGnyjEz+1MeDVcZFn3h+KkIrtyE859LLLv/JyHF3df2mnXJXu
rcHBPBCk8MXCz2ZwWuNo/B0x+CrnBrtBSphYNIJsFSnLhKGnj7NG5KT5KGUK6LibXRrb/R6WvauvrA5Z/JIiEQBat6riP3l5nYy3
Ccg2y9g3GfaNxPN8BeijiCoEYlnPF5ra2G8A05TcfjB4Ia6DGuAwNISRzwLh6BnD7UpclDy70peOIY6zLzuocAhTAp56t8d/4cmV
mnQqWKbg/G9UCB6v65ZdUxsklA+HQK1SYU6SD7x4ICAJZuCt8LuQk9xmp20Kv3mEGyKaF0HQlz3iA014aOXs8IAXEHNweViar1le
cFnxhBf68Hvy4b0r2I3m/nydAamDB4T/PrD6zKhYPPOzMPvP5A+0qVXsoKNQ3KiQSO93Tta+LKcqV9MqT+agXJCeyP1aNPeCxH9b
79EggSfLrHG9aFatZyXMErp9/NODMXqLrwxnMGO4aXTZbg+ILjP1FBwX/LJWODHW11tsisvMg4vfrwZHA2533VLXF52sGCQ7CWWA
L/EwPLmNHlP3TE9rluBbK6lCTFEqi6KwsbK78vBYalC2Vz1HvT0PeSyMDuFb/oGEzfrqRZXSnuvNcUi5JYCZXCGXnbR3Aw2nus0G
h9RcWTE9ShaJBDYuAbAdMU7QcuZbLdE6AUTOJkxqu7EtXo2N6b8lng3TMQcMqvjB/4yCxw1zjJPyQfeuU9gGzaUrPPVdTtWbeiaF
m+pIkeXsvJDg6TP5BV4JKjhGAPs5vo9kahCNAAGwJ9zGAQAu6cVKscRn+wIAAAAABFla
"""


def stored(number):
    stream = io.BytesIO(lzma.decompress(base64.b64decode(STORED)))
    return [pickle.load(stream) for _ in range(number)][-1]


@parametrize("number", [1, 2, 3, 4, 5, 6])
def test_records_of_every_format_open_and_work(number):
    old, sides, lazy, chosen, mixed, *learnt = stored(number)
    S = np.corrcoef(STORED_ROWS.T)
    fit = ggl.symmetric_glasso(S, 0.1, 0.1)
    assert "labels" not in vars(old)
    assert_allclose(old.precision, fit.precision, atol=1e-3)
    assert [edge[:2] for edge in ggl.edges(old)] == [edge[:2] for edge in ggl.edges(fit)]
    assert ggl.ebic(lazy, old, 80) == pytest.approx(ggl.ebic(S, fit, 80))
    assert ggl.prune(lazy, old, 80).df == ggl.prune(S, fit, 80).df
    assert ggl.symmetric_glasso(lazy, 0.1, 0.1, init=old).converged
    assert ggl.glasso(S, 0.2, init=chosen.fit).converged
    assert ggl.mixed_scale_glasso(S, 0.1, 0.1, STORED_REGIONS, init=mixed).converged
    assert_allclose(mixed.summed, ggl.mixed_scale_glasso(S, 0.1, 0.1, STORED_REGIONS).summed, 0.01)
    assert_array_equal(sides.diagonal, ggl.symmetries(old).diagonal)
    assert_allclose(ggl.significance(lazy)["p"], ggl.significance(STORED_ROWS)["p"], atol=1e-9)
    assert ggl.edges(chosen) == ggl.edges(chosen.fit)
    for selection in learnt:
        assert (selection.graph or selection.fit).names == list("abcd")
    for record in old, sides, lazy, chosen, mixed, *learnt:
        assert repr(pickle.loads(pickle.dumps(record))) == repr(dataclasses.replace(record))


def test_stored_records_lose_no_field_and_later_ones_are_none():
    old, sides, lazy, chosen, mixed, learnt = stored(6)
    for record in old, sides, lazy, chosen, mixed, learnt, learnt.graph:
        fields = {field.name for field in dataclasses.fields(record)}
        assert vars(record).keys() | {"levels"} == fields | {"levels"}
    assert old.levels is None
    assert old.pairs.tolist() == [[0, 2], [1, 3]]
    assert mixed.scales.tolist() == [0, 1, 1, 1]
    assert repr(learnt) == "Selection(lams=(0.3,), best of 2, n=8, robust=False, hidden=0)"
    assert repr(stored(5)[3]).endswith("robust=None, hidden=None)")


# ==== Each model against CVXPY and its peers ======================================================


@parametrize("diagonal", [False, True])
def test_glasso_with_a_penalty_matrix(diagonal):
    S = ggl.covariance(series(1, 7, density=0.5))
    apart = np.abs(np.subtract.outer(range(7), range(7)))
    lam = 0.05 * np.abs(apart - 1)
    forbidden = apart == 3
    estimate = partial(ggl.glasso, S, np.where(forbidden, np.inf, lam), penalize_diagonal=diagonal)

    def constraints(Ts):
        return [Ts[0][forbidden] == 0]

    assert_optimal(estimate, SOLVERS, S, lambda Ts: cvx_l1(Ts[0], lam, diagonal), None, constraints)


JOINT_OPTIONS = [{}, {"weights": [0.3, 1, 4]}, {"penalize_diagonal": True}, {"fuse_diagonal": True}]


@parametrize(
    "kind, options", list(itertools.product(["adjacent", "all", "group"], JOINT_OPTIONS))[:-1]
)
@parametrize("lam1", [0.1, 3.0])
def test_joint_models(kind, options, lam1):
    S = ggl.covariance(series(2, 5, graphs=3, density=0.4)) * np.array([1, 0.5, 3])[:, None, None]

    def penalty(Ts):
        sparsity = sum(cvx_l1(T, lam1, options.get("penalize_diagonal")) for T in Ts)
        return sparsity + 0.15 * cvx_tie(Ts, kind, options.get("fuse_diagonal"))

    estimator = ggl.group_glasso if kind == "group" else partial(ggl.fused_glasso, fuse=kind)
    estimate = partial(estimator, S, lam1, 0.15, **options)
    assert_optimal(estimate, SOLVERS, S, penalty, options.get("weights"))


@parametrize("pairs, diagonal", [(None, True), ([(5, 0), (1, 7), (3, 2)], False)])
def test_symmetric(pairs, diagonal):
    S = ggl.covariance(series(3, 8, density=0.4))
    sides = np.arange(8).reshape(2, 4) if pairs is None else np.transpose(pairs)

    def penalty(Ts):
        halves = [Ts[0][side][:, side] for side in sides]
        return cvx_l1(Ts[0], 0.1, diagonal) + 0.2 * cvx_tie(halves, "all", True)

    estimate = partial(ggl.symmetric_glasso, S, 0.1, 0.2, pairs=pairs, penalize_diagonal=diagonal)
    assert_optimal(estimate, SOLVERS, S, penalty)


@parametrize(
    "fuse, force",
    [("across", ()), (KINDS, "diagonal"), ((), ["within", "across"]), ("diagonal", KINDS)],
)
def test_every_kind_of_symmetry(fuse, force):
    S = ggl.covariance(series(3, 9, density=0.4))
    left = np.array([7, 1, 4, 2])
    right = np.array([0, 8, 3, 5])  # 6 is on the midline

    def differences(T):
        within = T[left][:, left] - T[right][:, right]
        off = 1 - np.eye(4)
        across = T[left][:, right] - T[right][:, left]
        return dict(zip(KINDS, (cp.diag(within), cp.multiply(off, within), across), strict=True))

    def penalty(Ts):
        terms = (cp.sum(cp.abs(d)) for kind, d in differences(Ts[0]).items() if kind in fuse)
        return cvx_l1(Ts[0], 0.1, True) + 0.2 * sum(terms)

    def forced(Ts):
        return [d == 0 for kind, d in differences(Ts[0]).items() if kind in force]

    options = {"pairs": np.c_[left, right], "fuse": fuse, "force": force}
    estimate = partial(ggl.symmetric_glasso, S, 0.1, 0.2, **options)
    assert_optimal(estimate, SOLVERS, S, penalty, None, forced)
    fit = estimate()
    T = fit.precision
    for matrix in T, ggl.refit(S, fit):
        assert len(np.unique(matrix[matrix != 0])) == fit.df < np.count_nonzero(np.triu(T))
    crossing = T[np.ix_(left, right)]
    equal = left[np.argwhere(np.triu((crossing == crossing.T) & (crossing != 0), 1))]
    assert ggl.symmetries(fit, options["pairs"]).across.tolist() == sorted(np.sort(equal).tolist())
    with pytest.warns(ggl.ConvergenceWarning):
        assert estimate(max_iter=1).gap < np.inf


@parametrize(
    "lam, power, leaves",
    [
        (0.2, -0.5, True),
        ([0.05, 0, 0.1], 0.5, True),
        (0.5, 0, False),
        ([np.array([[0.1, 2], [2, 0.6]]), 0.2], -0.5, False),
    ],
)
def test_tree(lam, power, leaves):
    S = ggl.covariance(series(4, 8, density=0.4) * np.geomspace(0.5, 3, 8))
    levels = [list("babababb"), [3, 0, 3, 0, 1, 2, 1, 7]]
    every_level = [*levels, range(8)] if leaves else levels
    lams = lam if isinstance(lam, list) else [lam] * len(every_level)
    estimate = partial(ggl.tree_glasso, S, lam, levels, size_power=power, leaves=leaves)
    assert_optimal(estimate, SOLVERS, S, lambda Ts: cvx_tree(Ts[0], lams, every_level, power))


@parametrize("penalty", ["fused", "group"])
@parametrize(
    "regions, subjects, columns, owner",
    [
        ([["b", "a"], ["a", "b", "a"]], 2, [0, 1, 1, 3, 2, 4], [0, 1, 1]),
        (
            [[0, 1, 0], [1, 0, 0], [0, 1]],
            None,
            [0, 0, 2, 2, 1, 4, 4, 5, 5, 3, 6, 6, 6, 6, 7],
            [0, 0, 0, 0, 1],
        ),
    ],
)
def test_mixed_scale(penalty, regions, subjects, columns, owner):
    S = corr(5, max(columns) + 1, graphs=subjects, density=0.5)
    E = np.eye(S.shape[-1])[columns]
    assert_array_equal(ggl.expand_matrix(regions).toarray(), E)
    scale = np.repeat(range(len(regions)), len(owner))
    region = np.tile(owner, len(regions))
    forbidden = (scale[:, None] != scale) & (region[:, None] != region)

    def value(Ts):
        layers = [T[scale == k][:, scale == k] for T in Ts for k in range(len(regions))]
        return sum(cvx_l1(T, 0.1, False) for T in Ts) + 0.05 * cvx_tie(layers, penalty)

    estimate = partial(ggl.mixed_scale_glasso, S, 0.1, 0.05, regions, penalty=penalty)

    def constraints(Ts):
        return [T[forbidden] == 0 for T in Ts]

    assert_optimal(estimate, SOLVERS, E @ S @ E.T, value, None, constraints)
    fit = estimate()
    P = E.T / E.sum(axis=0)[:, None]
    assert_allclose(ggl.reduce_matrix(regions).toarray(), P)
    assert_allclose(fit.precision, P @ fit.expanded @ P.T, atol=1e-14)


def test_reduce_matrix_with_weights():
    P = ggl.reduce_matrix([[0], [0, 0]], weights=[1, 3, 5, 5]).toarray()
    assert ggl.reduce_matrix([[0], [0, 0]]).indices.dtype == np.int32
    assert_allclose(P, [[0.25, 0.75, 0, 0], [0, 0, 1, 0], [0, 0, 0, 1]])


def test_structural_with_the_frobenius_norm():
    def prox(A, step):
        return A * max(0, 1 - 0.7 * step / np.linalg.norm(A))

    S = corr(6, 6, n=4)
    estimate = partial(ggl.structural_glasso, S, lambda T: 0.7 * np.linalg.norm(T), prox)
    assert_optimal(estimate, DENSE_SOLVERS, S, lambda Ts: 0.7 * cp.norm(Ts[0], "fro"))


def test_glasso_matches_scikit_learn():
    from sklearn.covariance import graphical_lasso

    S = corr(7, 50, n=200, density=0.03)
    theirs = graphical_lasso(S, 0.15, tol=1e-9, enet_tol=1e-11)[1]
    ours = ggl.glasso(S, 0.15, tol=1e-13).precision
    assert_allclose(ours, theirs, atol=1e-5)
    assert_array_equal(ours != 0, theirs != 0)


@parametrize("estimator, name", [(ggl.fused_glasso, "FGL"), (ggl.group_glasso, "GGL")])
def test_joint_models_match_gglasso(estimator, name):
    from gglasso.solver.admm_solver import ADMM_MGL

    S = corr(8, 40, graphs=4, density=0.03)
    theirs = ADMM_MGL(S, 0.15, 0.05, name, np.array([np.eye(40)] * 4), tol=1e-10, rtol=1e-10)
    assert_allclose(estimator(S, 0.15, 0.05, tol=1e-13).precision, theirs[0]["Theta"], atol=1e-5)


def test_the_group_model_matches_nilearn():
    from nilearn.connectome import group_sparse_covariance

    n = np.array([60, 30, 45])
    full = series(9, 8, graphs=3)
    tables = [scipy.stats.zscore(X[:rows]) for X, rows in zip(full, n, strict=True)]
    theirs = group_sparse_covariance(tables, 0.05, max_iter=300, tol=1e-10)[1]
    fit = ggl.group_glasso(ggl.covariance(tables), 0, 0.05, weights=n / n.sum(), tol=1e-12)
    assert_allclose(fit.precision, np.moveaxis(theirs, 2, 0), atol=1e-3)


def test_a_group_of_one_graph_is_glasso():
    S = corr(0, 12)
    fit = ggl.group_glasso([S], 0.05, 0.1, solver="cd")
    assert fit.objective == pytest.approx(ggl.glasso(S, 0.15).objective, abs=1e-5)


@parametrize("left, right", [("{}_L", "{}_R"), ("Left {}", "Right {}"), ("lh.{}", "rh.{}")])
def test_default_pairs_that_the_names_contradict_are_refused(left, right):
    sides = [[side.format(x) for x in ("insula", "cuneus", "putamen")] for side in (left, right)]

    def fit(names):
        return ggl.symmetric_glasso(pd.DataFrame(corr(0, 6), names, names), 0.1, 0.1)

    silently(fit, np.ravel(sides).tolist())
    for names in np.ravel(sides, order="F").tolist(), sides[0] + sides[1][::-1]:
        with pytest.raises(ValueError, match=r"names say otherwise.*pairs=\[\("):
            fit(names)


def test_default_pairs_that_the_correlations_contradict_are_refused_with_the_right_ones():
    regions = chain(20, 300)[1]
    X = np.tile(regions, 2) + gaussian(np.eye(40), 300, seed=1)
    assert ggl.symmetric_glasso(np.corrcoef(X.T), 0.3, 0.1).converged
    assert ggl.symmetric_glasso(np.corrcoef(regions.cumsum(axis=1).T), 0.3, 0.1).converged
    for order in np.arange(40).reshape(2, -1).T.ravel(), np.r_[:20, 39:19:-1]:
        S = np.corrcoef(X[:, order].T)
        for call in (
            partial(ggl.symmetric_glasso, S, 0.3, 0.1),
            partial(ggl.symmetries, ggl.glasso(S, 0.3)),
        ):
            with pytest.raises(ValueError, match="correlations show other partners") as refusal:
                call()
            shown = eval(re.search("pairs=(.*), or", str(refusal.value))[1])
            assert not np.diff(order[np.array(shown)] % 20).any()


def test_default_pairs_are_refused_despite_dropped_added_or_numbered_columns():
    X = np.tile(chain(30, 300)[1], 2) + gaussian(np.eye(60), 300, seed=1)
    alternating = X[:, np.arange(60).reshape(2, -1).T.ravel()]
    numbered = [f"{k}_{'LR'[k % 2]}" for k in range(6)]
    for table in [
        np.delete(alternating, [15, 40], axis=1),
        np.c_[X, gaussian(np.eye(2), 300, seed=2)],
        pd.DataFrame(X6, columns=numbered),
    ]:
        with pytest.raises(ValueError, match="pairs="):
            ggl.symmetric_glasso(pd.DataFrame(table).corr(), 0.3, 0.1)


def test_columns_that_are_called_after_their_regions_are_those_regions():
    fit = partial(ggl.mixed_scale_glasso, TABLE.corr(), 0.1, 0.05)
    assert fit([list("ba"), list("aabb")]).objective == fit([[0, 1], [0, 0, 1, 1]]).objective


def test_a_hierarchy_may_be_a_sheet_in_which_labels_recur():
    S = TABLE.corr()
    sheet = pd.DataFrame({"side": list("LLLRRR"), "lobe": list("xxyxxy")}, LABELS)
    fit = partial(ggl.tree_glasso, S, 0.1, size_power=0, tol=1e-12)
    want = fit([sheet.side.tolist(), [0, 0, 1, 2, 2, 3]]).precision
    longer = sheet.reindex([*SHUFFLED, "dropped"])
    columns = sheet.to_dict("list")
    for levels in (
        sheet,
        longer,
        sheet.to_numpy(),
        columns,
        pl.DataFrame(columns),
        pa.table(columns),
    ):
        assert_allclose(fit(levels).precision, want, atol=1e-5)
    assert fit(longer.side).objective == fit([sheet.side]).objective
    with pytest.raises(ValueError, match=r"levels\[2\]\[0\] is 0.5"):
        fit(sheet.assign(x=0.5 + np.arange(6)))
    with pytest.raises(ValueError, match="set_index"):
        fit(sheet.assign(region=LABELS).loc[SHUFFLED].reset_index(drop=True))


def test_a_fit_remembers_its_pairs_which_may_be_names():
    names = [f"{side}{k}" for k in range(4) for side in "LR"]
    frame = pd.DataFrame(series(0, 8, n=300, density=0.4), columns=names)
    pairs = np.arange(8).reshape(4, 2)
    named = np.reshape(names, (4, 2)).tolist()
    fit = ggl.symmetric_glasso(frame.corr(), 0.1, 0.05, pairs=named)
    chosen = ggl.learn(ggl.symmetric_glasso, frame, pairs=named)
    for result in fit, chosen.fit, chosen.graph, ggl.prune(frame.corr(), fit, 300):
        assert repr(ggl.symmetries(result)) == repr(ggl.symmetries(result.precision, pairs))
    assert repr(ggl.symmetries(chosen, named[:2])) == repr(ggl.symmetries(chosen, pairs[:2]))
    assert repr(ggl.symmetries(fit)) != repr(ggl.symmetries(fit.precision))
    assert_array_equal(ggl.differences(frame, pairs=named), ggl.differences(frame, pairs=pairs))

    coded = frame.set_axis(range(2008, 2000, -1), axis=1).corr()
    assert_array_equal(ggl.symmetric_glasso(coded, 0.1, 0.05, pairs=2008 - pairs).pairs, pairs)
    from_one = frame.set_axis(range(1, 9), axis=1).corr()
    with pytest.raises(ValueError, match="could be labels or positions"):
        ggl.symmetric_glasso(from_one, 0.1, 0.05, pairs=[(1, 2), (3, 4)])
    with pytest.raises(ValueError, match="pairs has .'R9'., but no variable"):
        ggl.differences(frame, pairs=[("L0", "R9")])


# ==== Part II. From data to inference =============================================================

# ==== Reading data ================================================================================


@parametrize("lazy", [False, True])
def test_a_constant_column_keeps_its_place_and_has_no_edges(lazy):
    truth, X = chain(8, 400)
    padded = np.insert(X, [2, 5], [7.1, np.nan if not lazy else 1.0], axis=1)
    data = ggl.lazy_covariance(padded, center=False) if lazy else padded
    chosen, text = with_warnings(ggl.learn, ggl.glasso, data)
    assert "constant or never observed in columns 2, 6" in text
    T = dense(chosen.graph.precision)
    assert np.count_nonzero(T[[2, 6]]) == 2
    assert f1(np.delete(np.delete(T, [2, 6], 0), [2, 6], 1), truth) == 1
    tests = quietly(ggl.significance, data)
    assert (tests["p"] == 1).sum() == 17
    assert not quietly(ggl.stability, ggl.glasso, data, 0.1, repeats=5)[[2, 6]].any()
    assert np.isfinite(quietly(ggl.cross_validate, ggl.glasso, data).scores.min())


def test_the_index_of_a_filtered_table_gets_no_edges():
    table = pd.DataFrame(chain(5, 300)[1], columns=list("abcde")).sample(frac=0.6, random_state=0)
    chosen, text = with_warnings(ggl.learn, ggl.glasso, table.reset_index())
    assert "counts its rows in column 0 ('index')" in text
    assert_allclose(
        chosen.graph.precision[1:, 1:], ggl.learn(ggl.glasso, table).graph.precision, 1e-3
    )


WHO = np.arange(60) // 6
BAD_DATA = [
    ("3 table.*two groups", lambda: ggl.differences([X6, X6, X6])),
    ("1 table.*pairs", lambda: ggl.differences(X6)),
    ("2 table.*pairs is given", lambda: ggl.differences([[X6, X6]] * 2, pairs=[(0, 1)])),
    ("2 groups.*differences", lambda: ggl.significance([[X6, X6]] * 2)),
    ("subjects has 59 values.*60 rows", lambda: ggl.significance(X6, subjects=WHO[1:])),
    ("subjects does not match", lambda: ggl.differences([X6, X6], subjects=WHO)),
    ("missing or invalid label", lambda: ggl.covariance(X6, subjects=[*WHO[1:], None])),
    ("missing or invalid label", lambda: ggl.covariance(X6, subjects=[*WHO[1:], np.nan])),
    ("subjects is 'id'", lambda: ggl.covariance(TABLE, subjects="id")),
    ("one subject for X.1.", lambda: ggl.differences([X6, X6], subjects=[WHO, 0 * WHO])),
    ("several in the other", lambda: ggl.differences([X6, X6], subjects=[WHO, range(60)])),
    ("column 6, within subjects", lambda: ggl.covariance(np.c_[X6, WHO**2], subjects=WHO)),
    ("center is False", lambda: ggl.covariance(X6, subjects=WHO, center=False)),
    ("10 subjects", lambda: ggl.cross_validate(ggl.glasso, X6, subjects=WHO, folds=11)),
    ("whole subjects", lambda: ggl.stability(ggl.glasso, X6, 0.1, subjects=0 * WHO)),
    ("never observed.*'e'", lambda: ggl.covariance(TABLE.assign(e=np.nan), missing=True)),
    ("is inf", lambda: ggl.covariance(with_rows(X6, 3, np.inf), missing=True)),
    ("missing is 'drop'", lambda: ggl.learn(ggl.glasso, X6, missing="drop")),
    ("too few rows", lambda: ggl.significance(X6[:4])),
    ("too many columns", lambda: ggl.significance(chain(2, 4001)[1].reshape(1, -1) * X6[:, :1])),
    ("one column", lambda: ggl.significance(X6[:, :1])),
    ("level is 95", lambda: ggl.significance(X6, level=95)),
    ("no rows", lambda: ggl.plot(ggl.significance(X6)[:0])),
]


@parametrize("message, call", BAD_DATA)
def test_bad_subjects_missing_values_and_tests_are_named(message, call):
    with pytest.raises(ValueError, match=message):
        quietly(call)


@parametrize("form", [scipy.sparse.csr_array, scipy.sparse.coo_matrix])
def test_a_sparse_table_is_read_with_its_zeros(form):
    X = chain(5, 200)[1].clip(min=0)
    assert_allclose(ggl.covariance(form(X)), np.cov(X.T, bias=True))
    assert_allclose(ggl.covariance([form(X), form(X[:50])]), ggl.covariance([X, X[:50]]))
    assert_allclose(quietly(ggl.significance, form(X))["p"], quietly(ggl.significance, X)["p"])


def test_covariance():
    X = 1e4 + 20 * series(0, 5)
    assert_allclose(ggl.covariance(X), np.cov(X.T, bias=True))
    assert_allclose(ggl.covariance(X.astype("i2")), np.cov(X.astype("i2").T, bias=True))
    assert_allclose(ggl.covariance(X, center=False), X.T @ X / 60)
    with_intercept = ggl.lazy_covariance(np.c_[X, np.ones(60)], center=False)
    assert silently(ggl.effective_n, with_intercept) == 60
    both = ggl.covariance([pd.DataFrame(X), X[:9].tolist()], standardize=True)
    assert_allclose(both, [np.corrcoef(X.T), np.corrcoef(X[:9].T)])


def test_datasets_and_arrow_tables():
    import pyarrow

    want = ggl.covariance(X6, subjects=WHO)
    for convert in pd.DataFrame.to_xarray, pyarrow.table:
        assert_allclose(ggl.covariance(convert(TABLE), subjects=WHO), want)
        assert_allclose(ggl.covariance(convert(TABLE.assign(id=WHO)), subjects="id"), want)
        assert ggl.learn(ggl.group_glasso, [convert(TABLE)] * 2).graph.names == LABELS
    coded = pyarrow.table(TABLE.assign(site=pd.Categorical(WHO % 3)))
    assert "read as numbers in column 6" in with_warnings(ggl.covariance, coded)[1]


def test_xarray_groups_and_names():
    table = xr.DataArray(X6, dims=["time", "region"], coords={"region": LABELS})
    assert_allclose(*ggl.covariance([table, table.sel(region=SHUFFLED)]))
    scans = {f"sub-{k}": X for k, X in enumerate(chain(6, 80, (9,))[1])}
    variables = {who: (("time", "region"), X) for who, X in scans.items()}
    dataset = xr.Dataset(variables, {"time": 2.0 * np.arange(80)})
    assert_array_equal(ggl.significance(dataset), ggl.significance(scans))
    assert {type(edge[0]) for edge in ggl.edges(S6, table.region)} == {str}


def test_identifiers_and_dates_are_pointed_out():
    subjects = [f"{i:03}" for i in range(60)]
    dated = pl.DataFrame(X6).with_columns(day=pl.Series(range(60)).cast(pl.Date))
    for table, name in [
        (TABLE.assign(subject=subjects), "subject"),
        (TABLE.assign(subject=subjects).astype(object), "subject"),
        (TABLE.assign(site=pd.Categorical(np.arange(60) % 3)), "site"),
        (pl.DataFrame(X6).with_columns(subject=pl.Series(subjects)), "subject"),
        (dated, "day"),
    ]:
        with pytest.warns(UserWarning, match=f"read as numbers in column 6 .'{name}'"):
            ggl.covariance(table)
    for table in TABLE.astype(object), TABLE.convert_dtypes(), pl.DataFrame(X6):
        assert_allclose(silently(ggl.covariance, table), np.cov(X6.T, bias=True))


def test_rounding_noise_and_a_matrix_passed_as_data_are_pointed_out():
    for flat in X6[:, 2] * 1e-15, 1e4 + X6[:, 2] * 1e-11:
        with pytest.warns(UserWarning, match="column 2 .'c'.*rounding noise"):
            ggl.covariance(TABLE.assign(c=flat), standardize=True)
    with pytest.raises(ValueError, match="correlation matrix"):
        ggl.learn(ggl.glasso, S6)


@parametrize(
    "form",
    [
        pd.DataFrame.to_dict,
        partial(pd.DataFrame.to_dict, orient="list"),
        partial(pd.DataFrame.to_dict, orient="series"),
        pd.DataFrame.to_xarray,
    ],
)
def test_a_mapping_of_columns_is_one_table(form):
    assert_allclose(ggl.covariance(form(TABLE)), np.cov(X6.T, bias=True))
    assert ggl.edges(ggl.learn(ggl.glasso, form(TABLE))) == ggl.edges(ggl.learn(ggl.glasso, TABLE))
    assert ggl.covariance([form(TABLE)] * 2).shape == (2, 6, 6)
    assert ggl.learn(ggl.group_glasso, dict.fromkeys("xy", form(TABLE))).graph.titles == ["x", "y"]


def test_a_mapping_of_tables_is_read_as_a_list():
    groups = {"well": X6, "ill": series(1, 6, n=50).tolist()}
    for call in [
        ggl.covariance,
        ggl.effective_n,
        lambda X: ggl.lazy_covariance(X).data[1],
        lambda X: ggl.detrend(X)[1],
        lambda X: ggl.cross_validate(ggl.group_glasso, X, grid=[(0.1, 0.1)]).scores,
        lambda X: ggl.stability(ggl.group_glasso, X, 0.1, 0.1, repeats=3),
    ]:
        assert_array_equal(call(groups), call(list(groups.values())))


@parametrize(
    "name, column",
    [
        ("visit", 1001 + np.arange(60)),
        ("seconds", 0.72 * np.arange(60)),
        ("volume", np.arange(60) % 20),
        ("Unnamed: 0", np.random.default_rng(0).permutation(60)),
    ],
)
def test_a_row_counter_is_named(name, column):
    with pytest.warns(UserWarning, match=f"count rows in column 6 .'{name}'"):
        ggl.covariance(TABLE.assign(**{name: column}))


def test_a_repeated_name_is_pointed_out_and_a_sorted_column_is_not():
    with pytest.warns(UserWarning, match="several columns called 'a'"):
        ggl.covariance(TABLE.rename(columns={"d": "a"}))
    silently(ggl.covariance, TABLE.round().sort_values("a"))


# ==== Subjects and cohorts ========================================================================


def test_long_subjects_give_the_mean_of_their_correlations():
    X, who = cohort(np.random.default_rng(0), chain(6, 1)[0], 5, 40)
    want = np.mean([np.corrcoef(X[who == k].T) for k in range(5)], axis=0)
    assert_allclose(ggl.covariance(X, subjects=who, standardize=True), want)
    assert_allclose(ggl.covariance(X[:40], subjects=who[:40]), ggl.covariance(X[:40]))


def test_short_subjects_lose_only_their_means():
    X, who = panel(np.random.default_rng(0), chain(6, 1)[0], 50, 3)
    centred = X - pd.DataFrame(X).groupby(who).transform("mean").to_numpy()
    assert_allclose(ggl.covariance(X, subjects=who), centred.T @ centred / (150 - 50 + 1))
    assert_allclose(ggl.covariance(X, subjects=range(150)), ggl.covariance(X))


def test_a_short_subject_in_huge_units_does_not_decide_a_cohort():
    rng = np.random.default_rng(0)
    truth = chain(8, 1)[0]
    X, who = cohort(rng, truth, 10, 100)
    X = np.vstack([X, 1e6 * rng.normal(size=(6, 8))])
    assert f1(ggl.learn(ggl.glasso, X, subjects=np.r_[who, [99] * 6]), truth) == 1


@parametrize("options", [{}, {"robust": True}, {"missing": True}])
def test_a_panel_gives_its_graph_in_any_order(options):
    rng = np.random.default_rng(0)
    truth = chain(12, 1)[0]
    X, who = panel(rng, truth, 150, 4)
    assert f1(quietly(ggl.learn, ggl.glasso, X), truth) < 0.7
    for order in np.arange(600), rng.permutation(600):
        chosen = silently(ggl.learn, ggl.glasso, X[order], subjects=who[order], **options)
        assert f1(chosen, truth) > 0.9
        assert 380 < chosen.n <= 450


@parametrize("form", [pd.DataFrame, pl.DataFrame, dict])
def test_subjects_may_be_a_column(form):
    X, who = panel(np.random.default_rng(0), chain(6, 1)[0], 40, 5)
    table = form({"id": [f"s{k}" for k in who]} | dict(zip(LABELS, X.T, strict=True)))
    chosen = silently(ggl.learn, ggl.group_glasso, {"x": table, "y": table}, subjects="id")
    assert chosen.graph.names == LABELS
    assert_allclose(ggl.covariance(table, subjects="id"), ggl.covariance(X, subjects=who))


def test_labelled_subjects_are_aligned():
    X, who = panel(np.random.default_rng(0), chain(6, 1)[0], 40, 5)
    want = ggl.covariance([X, X[:120]], subjects=[who, who[:120]])
    rows = 1 + np.arange(len(X))
    labels = {"y": who[:120], "x": pd.Series(who, rows).sample(frac=1, random_state=0)}
    tables = {"x": pd.DataFrame(X, rows), "y": X[:120]}
    assert_allclose(ggl.covariance(tables, subjects=labels), want)
    with pytest.raises(ValueError, match="index 0, 1, ... of the data in another order"):
        ggl.covariance(pd.DataFrame(X), subjects=pd.Series(who)[::-1])


def test_a_subject_that_is_a_number_here_and_text_there_is_one():
    visits = chain(6, 20, (2,))[1]
    people = np.arange(100, 120)
    mixed = ggl.differences(visits, subjects=[people, people.astype(str)])
    assert_array_equal(mixed, ggl.differences(visits, subjects=[people, people]))


def test_runs_do_not_pass_for_people():
    scans = chain(6, 30, (8, 2))[1]
    with pytest.raises(ValueError, match=r"X\[0\]\[0\] holds several tables.*subjects"):
        ggl.differences([scans[:4], scans[4:]])
    for key in lambda *both: both, "sub-{}_run-{}".format:
        keyed = {key(i, run): scans[i, run] for i in range(8) for run in range(2)}
        with pytest.raises(ValueError, match="runs of 8 people"):
            ggl.significance(keyed)
        assert not with_warnings(ggl.significance, keyed, subjects=np.arange(16) // 2)[1]


def test_subjects_that_mostly_have_one_row_are_pointed_out():
    with pytest.warns(UserWarning, match="40 of the 50 subjects.*one row"):
        ggl.covariance(X6, subjects=np.arange(60) % 50)


def test_one_long_subject_counts_for_three_usual_ones():
    scans = [gaussian(np.eye(6), 2000), *chain(6, 50, (11,))[1]]
    X = np.vstack(scans)
    S = ggl.covariance(X, subjects=np.arange(12).repeat([2000] + [50] * 11), standardize=True)
    correlations = [np.corrcoef(scan.T) for scan in scans]
    assert_allclose(S, np.average(correlations, axis=0, weights=[3] + [1] * 11), atol=3e-3)
    assert set(discoveries(ggl.significance(scans))) == chain_edges(6)


def test_a_region_that_some_scans_lack_is_named_or_a_gap():
    scans = 50 + chain(8, 100, (40,))[1]
    scans[30:, :, 3] = 0
    with pytest.warns(UserWarning, match="some scans lack.*missing=True"):
        table = ggl.differences([scans[:20], scans[20:]])
    gappy = np.where(scans == 0, np.nan, scans)
    assert_allclose(table["p"], ggl.differences([gappy[:20], gappy[20:]], missing=True)["p"])
    silently(ggl.covariance, rated(chain(6, 900)[1]), subjects=np.arange(900) // 3)


def test_a_list_array_or_mapping_of_scans_is_those_scans_stacked():
    X, who = cohort(np.random.default_rng(0), chain(6, 1)[0], 20, 50)
    scans = X.reshape(20, 50, 6)
    for form in scans, list(scans), {f"s{k}": pd.DataFrame(x) for k, x in enumerate(scans)}:
        for call in [
            lambda X, **how: ggl.significance(X, **how)["p"],
            lambda X, **how: ggl.differences(X, pairs=[(0, 5), (1, 4)], **how)["p"],
            lambda X, **how: ggl.learn(ggl.symmetric_glasso, X, **how).graph.precision,
            lambda X, **how: ggl.stability(ggl.glasso, X, 0.3, repeats=5, standardize=True, **how),
        ]:
            assert_allclose(call(form), call(X, subjects=who))
    assert ggl.covariance(scans).shape == (20, 6, 6)
    assert ggl.learn(ggl.fused_glasso, {"a": scans[:9], "b": scans[9:]}).graph.titles == ["a", "b"]


def test_keys_pair_the_scans_and_positions_do_not():
    before, after = chain(5, 40, (2, 10))[1]
    tables = [np.vstack(before), np.vstack(after)]
    who = np.arange(400) // 40
    keyed = [dict(enumerate(before)), dict(reversed(list(enumerate(after))))]
    assert_allclose(ggl.differences(keyed)["p"], ggl.differences(tables, subjects=[who, who])["p"])
    apart = ggl.differences(tables, subjects=[who, who + 10])
    assert_allclose(ggl.differences([before, after])["p"], apart["p"])


def test_each_run_loses_its_own_levels_and_the_person_is_the_unit():
    X, run = cohort(np.random.default_rng(0), chain(6, 1)[0], 30, 40)
    runs = X.reshape(30, 40, 6)
    scores = np.vstack(scipy.stats.zscore(runs, axis=1))
    table = ggl.significance(runs, subjects=np.arange(30) // 3)
    assert_allclose(table["p"], ggl.significance(scores, subjects=run // 3)["p"], rtol=0.05)
    assert set(discoveries(table)) >= chain_edges(6)


def test_an_index_of_person_and_volume_is_pointed_out():
    frame = pd.concat(dict(enumerate(map(pd.DataFrame, chain(4, 30, (9,))[1]))))
    with pytest.raises(ValueError, match="subjects has a different tuple.*get_level_values"):
        ggl.significance(frame, subjects=frame.index)
    silently(ggl.significance, frame, subjects=frame.index.get_level_values(0))


# ==== Outliers and missing-value codes ============================================================


DAMAGE = {
    "a row of codes": lambda rng, X: with_rows(X, 77, 999),
    "zeroed rows": lambda rng, X: with_rows(X + 100, slice(70, 120), 0),
    "motion": lambda rng, X: with_rows(X, slice(70, 95), X[70:95] + rng.normal(6, 3, X.shape[1])),
    "codes": lambda rng, X: np.where(rng.random(X.shape) < 0.03, -99, X),
    "heavy tails": lambda rng, X: X / np.sqrt(rng.chisquare(3, (len(X), 1))),
    "skew": lambda rng, X: np.exp(X),
    "counts": lambda rng, X: rng.poisson(30 * np.exp(0.8 * X)),
}


@parametrize("damage", DAMAGE)
def test_contaminated_data_are_pointed_out_and_resisted(damage):
    truth, X = chain(30, 400)
    X = DAMAGE[damage](np.random.default_rng(1), X)
    before = X.copy()
    for data in X, ggl.lazy_covariance(X):
        with pytest.warns(UserWarning) as caught:
            ggl.learn(ggl.glasso, data, grid=[0.5])
        assert "robust=True" in str(caught[0].message)
    assert f1(silently(ggl.learn, ggl.glasso, X, robust=True, missing=True), truth) > 0.9
    assert_array_equal(X, before)


def test_one_contaminated_group_or_cell_makes_all_robust():
    X, Y = chain(6, 300, (2,))[1]
    chosen, text = with_warnings(ggl.learn, ggl.group_glasso, [X, with_rows(Y, 77, 20)])
    assert chosen.robust and text.endswith("pass robust=True")
    assert with_warnings(ggl.learn, ggl.glasso, with_rows(X, (5, 2), -99))[0].robust
    assert not silently(ggl.learn, ggl.group_glasso, chain(6, 12, (60,))[1]).robust


@parametrize("share", [0.1, 0.4, 0.7])
def test_a_code_that_fills_much_of_a_column_is_a_gap(share):
    truth, X = chain(12, 1000)
    coded = with_rows(X, (slice(int(1000 * share)), [2, 9]), -99.99)
    chosen, text = with_warnings(ggl.learn, ggl.glasso, coded)
    assert text.endswith("robust=True, missing=True")
    assert_allclose(ggl.partial_correlation(chosen), ggl.partial_correlation(truth), atol=0.12)
    again = silently(ggl.learn, ggl.glasso, coded, robust=True, missing=True)
    assert_array_equal(again.graph.precision, chosen.graph.precision)


def test_zeros_among_counts_are_no_missing_values():
    X = chain(10, 300)[1]
    counts = np.random.default_rng(0).poisson(np.where(X > -1.3, 80 * np.exp(X / 10), 0))
    assert "missing" not in with_warnings(ggl.learn, ggl.glasso, counts)[1]


def test_a_spike_at_999_within_a_columns_range_is_named_and_kept():
    X = np.exp(4 + chain(12, 500)[1] * 1.5).round()
    assert "999s" not in with_warnings(ggl.learn, ggl.glasso, X)[1]
    X[::10, 3] = 999
    assert X[:, 3].max() > 999
    warned = with_warnings(ggl.learn, ggl.glasso, X)[1]
    assert "exact 999s" in warned
    assert "codes are" not in warned


@parametrize("n, p", [(80, 30), (1500, 10)])
def test_clean_data_and_ratings_get_no_warning(n, p):
    X = chain(p, n)[1]
    for table in X, X > 1, (X - 0.5).round().clip(0, 6), autoregressive(X, 0.6):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            ggl.learn(ggl.glasso, table, grid=[0.3])
        assert not [warning for warning in caught if "robust" in str(warning.message)]


def test_the_robust_covariance_is_consistent_for_the_bulk():
    truth, X = chain(6, 20_000)
    units = np.geomspace(1e-3, 1e3, 6)
    S = ggl.covariance(with_rows(X, slice(200), 50) * units + 7, robust=True)
    assert_allclose(S / np.outer(units, units), np.linalg.inv(truth), atol=0.08)


@parametrize("code", [9, 8, 7, -1, -9])
def test_a_code_beside_a_rating_scale_is_pointed_out_and_resisted(code):
    truth, X = chain(15, 900)
    rng = np.random.default_rng(0)
    refusals = (rng.random((900, 1)) < 0.05) & (rng.random((900, 15)) < 0.5)
    coded = np.where(refusals, code, rated(X))
    chosen, text = with_warnings(ggl.learn, ggl.glasso, coded)
    assert text.endswith("robust=True, missing=True")
    assert f1(chosen, truth) > 0.9


def test_thin_tails_of_counts_are_no_codes():
    counts = np.random.default_rng(0).poisson(1.5, (300, 200))
    assert "missing" not in with_warnings(ggl.significance, counts, robust=True)[1]


def test_high_counts_are_no_codes():
    rng = np.random.default_rng(0)
    patch = rng.random((100, 1)) < 0.15
    counts = rng.poisson(np.where(patch, rng.uniform(30, 300, (100, 2)), 0.5))
    X = np.c_[counts, rng.poisson(3, (100, 18))]
    ranks = scipy.stats.norm.ppf(scipy.stats.rankdata(counts, axis=0) / 101)
    assert ggl.covariance(X, robust=True, standardize=True)[0, 1] > np.corrcoef(ranks.T)[0, 1] - 0.1


def on_scale(X, levels):
    """Each column cut into equally frequent levels."""
    places = scipy.stats.norm.cdf(scipy.stats.zscore(X)) * len(levels)
    return np.array(levels, dtype=float)[places.astype(int)]


@parametrize(
    "levels",
    [
        [-3, -2, -1, 1, 2, 3],
        [1, 2, 4, 5],
        [1, 2, 4, 8],
        [1, 3, 5, 7, 9],
        [0, 1, 3, 9],
        [0, 1, 2, 3, 4, 5, 7],
        [8, 16, 32, 64, 128, 256],
        [0, 1, 2, 52, 365],
        [0, 25, 50, 75, 99],
    ],
    ids=str,
)
def test_the_levels_of_an_uneven_scale_are_kept(levels):
    truth, X = chain(15, 300)
    chosen, text = with_warnings(ggl.learn, ggl.glasso, on_scale(X, levels))
    assert "missing" not in text
    assert f1(chosen, truth) > 0.85


@parametrize(
    "levels, code", [([1, 2, 4, 5], 9), ([0, 1], 9), ([-2, -1, 1, 2], 99), ([0, 5, 20], -1)]
)
def test_a_code_is_named_with_its_columns_and_read_as_nan(levels, code):
    X = on_scale(chain(6, 200)[1], levels)
    X[::8, 1] = X[:2, 4] = np.nan  # two alone would prove nothing
    chosen, text = with_warnings(ggl.learn, ggl.glasso, np.nan_to_num(X, nan=code), names=LABELS)
    assert f"codes are {code}, in columns 1 ('b'), 4 ('e')." in text
    want = ggl.learn(ggl.glasso, X, robust=True, missing=True)
    assert_allclose(chosen.graph.precision, want.graph.precision)


def test_the_rows_that_are_left_out_are_named():
    X = with_rows(chain(12, 300)[1], [7, 250], 40 * np.cos(np.arange(24).reshape(2, 12)))
    assert "2 row(s) are left out, from [7, 250]" in with_warnings(ggl.significance, X)[1]


def test_zeros_that_may_mean_not_measured_are_kept_and_named():
    X = chain(6, 400)[1]
    for table in X + 10, X:
        table = with_rows(table, (slice(None, None, 4), [0, 3]), 0)
        text = with_warnings(ggl.significance, table)[1]
        assert "exact zeros in columns 0, 3," in text and "missing" not in text
    for real_zeros in np.maximum(X, 0), np.round(2 * X), np.floor(np.exp(X)):
        assert "zeros" not in with_warnings(ggl.significance, real_zeros)[1]


def test_a_designed_factor_is_no_row_counter():
    dose = np.arange(400) % 8
    X = chain(6, 400)[1] + np.outer(dose, np.eye(6)[0])
    chosen, text = with_warnings(ggl.learn, ggl.glasso, np.c_[X, dose])
    assert "counts its rows" not in text
    assert chosen.graph.precision[0, 6]


# ==== Missing values ==============================================================================


def test_missing_values_in_one_column_give_the_closed_form_maximum():
    """Anderson (1957): regress it on the others in the complete rows, and use all rows of those."""
    X = chain(4, 3000)[1]
    X[X[:, 2] > 0.5, 3] = np.nan
    whole = np.cov(X[~np.isnan(X[:, 3])].T, bias=True)
    slopes = np.linalg.solve(whole[:3, :3], whole[:3, 3])
    others = np.cov(X[:, :3].T, bias=True)
    variance = whole[3, 3] - slopes @ whole[:3, 3] + slopes @ others @ slopes
    S = ggl.covariance(X, missing=True)
    assert_allclose(S[3], [*others @ slopes, variance], atol=2e-3)
    assert_allclose(S[:3, :3], others)


def test_every_way_to_mark_a_gap_is_read_alike():
    X = with_missing(np.random.default_rng(0), X6.round(), 0.1)
    before = X.copy()
    frame = pd.DataFrame(X, columns=LABELS)
    forms = [
        frame.astype("Int64"),
        frame.astype("Float64").to_dict("series"),
        pl.DataFrame(X).fill_nan(None),
        np.ma.array(np.nan_to_num(X), mask=np.isnan(X)),
        np.where(np.isnan(X), None, X).tolist(),
    ]
    for form in forms:
        assert_allclose(ggl.covariance(form, missing=True), ggl.covariance(X, missing=True))
        with pytest.raises(ValueError, match="missing=True"):
            ggl.covariance(form)
    assert_array_equal(X, before)


@parametrize("damage", [with_missing, never_together, seldom_asked])
@parametrize("options", [{}, {"robust": True}])
def test_missing_values_add_no_edges(damage, options):
    truth, X = chain(16, 700)
    gappy = damage(np.random.default_rng(0), X)
    chosen = silently(ggl.learn, ggl.glasso, gappy, missing=True, **options)
    assert f1(chosen, truth) > 0.85
    assert np.median(ggl.partial_correlation(chosen).diagonal(1)) == pytest.approx(-0.4, abs=0.04)


def test_missing_values_combine_with_all_other_options():
    rng = np.random.default_rng(0)
    truth = chain(30, 1)[0]
    X, who = panel(rng, truth, 40, 30)
    X = with_missing(rng, X + 2 * rng.normal(size=(1200, 1)), 0.1)
    X[who == 3, 5] = np.nan
    X[::100] = 999
    options = {"subjects": who, "missing": True, "robust": True, "hidden": 1}
    chosen = ggl.learn(ggl.glasso, X, **options)
    S = ggl.covariance(X, standardize=True, **options)
    n = ggl.effective_n(X, **options)
    assert f1(chosen, truth) > 0.9
    assert chosen.n == n
    assert_allclose(chosen.fit.precision, ggl.glasso(S, *chosen.fit.lams).precision, atol=1e-3)


def test_empty_rows_count_for_nothing_but_keep_their_place():
    X = chain(20, 2000)[1]
    padded = np.vstack([X, np.full((500, 20), np.nan)])
    assert_allclose(ggl.covariance(padded, missing=True), ggl.covariance(X))
    assert ggl.effective_n(padded, missing=True) == 2000

    # Every other row of an AR(1) at 0.8 is an AR(1) at 0.64.
    thinned = with_rows(autoregressive(X, 0.8), slice(None, None, 2), np.nan)
    want = 1000 * (1 - 0.64**2) / (1 + 0.64**2)
    assert ggl.effective_n(thinned, missing=True) == pytest.approx(want, rel=0.1)


@parametrize("rows", [10, 50])
def test_missing_values_within_subjects_do_not_weaken_an_edge(rows):
    X = chain(6, 20_000)[1]
    X[X[:, 2] > 0.3, 3] = np.nan
    S = ggl.covariance(X, subjects=np.arange(20_000) // rows, missing=True)
    assert_allclose(partial_of(np.linalg.inv(S)).diagonal(1), -0.4, atol=0.02)
    with pytest.warns(UserWarning, match="under 8 rows a subject"):
        ggl.significance(X[:400], subjects=np.arange(400) // 4, missing=True)


def test_a_gap_in_a_wide_table_forms_no_square_matrix():
    X = chain(10, 30 * 300)[1].reshape(30, 3000)
    gappy = with_rows(X, (3, 7), np.nan)
    ggl.effective_n(gappy[:, :50], missing=True)  # so that compiling is not measured
    _, peak = traced(partial(ggl.effective_n, gappy, missing=True))
    assert peak < 3000**2

    A = X[:, :80]
    assert_allclose(ggl._ridge_inverse(A, 2.0, 5), np.linalg.inv(A.T @ A + 2 * np.eye(80))[:5])


@parametrize("n, p, complete, step", [(240, 60, 100, 3), (4000, 16, 250, 2)])
def test_columns_of_a_subsample_do_no_worse_than_the_complete_rows(n, p, complete, step):
    truth, draws = chain(p, n, (4,))
    draws[:, complete:, np.arange(p) % step > 0] = np.nan
    scores = []
    for tables in draws, draws[:, :complete]:
        chosen = [quietly(ggl.learn, ggl.glasso, X) for X in tables]
        tests = [quietly(ggl.significance, X) for X in tables]
        assert not any(one.robust for one in chosen)
        scores.append(
            [np.mean([f1(one, truth) for one in chosen]), *rates(tests, partial_of(truth))]
        )
    (score, false, power, coverage), (their_score, _, their_power, _) = scores
    assert score > their_score - 0.04
    assert power > their_power - 0.08
    assert false < 0.08 and coverage > 0.93


def test_ranks_do_not_take_the_complete_rows_for_outliers():
    X = chain(10, 5000)[1]
    X[500:, 1::2] = np.nan
    S = ggl.covariance(X, missing=True, robust=True)
    assert partial_of(np.linalg.inv(S)).diagonal(1).mean() == pytest.approx(-0.4, abs=0.03)


def test_linked_markers_with_missing_values_are_no_copies():
    rng = np.random.default_rng(0)
    markers = (rng.random((160, 30)) < np.r_[0.5, np.full(29, 0.07)]).cumsum(axis=1) % 2
    text = with_warnings(
        ggl.learn, ggl.glasso, with_missing(rng, np.c_[markers, markers[:, 11]], 0.1)
    )[1]
    assert "column 30 follows from column 11 (1 in all)" in text


def test_a_signalling_nan_is_a_missing_value():
    X = with_rows(chain(5, 100)[1], (0, 2), np.nan)
    from_r = X.copy()
    from_r.view(np.uint64)[0, 2] = 0x7FF00000000007A2
    assert_array_equal(*(silently(ggl.significance, Y, missing=True) for Y in (X, from_r)))


# ==== Matching groups on covariates ===============================================================


def aging(rng, effect):
    """Two cohorts that differ in age, which moves the edge 0-1. The `effect` is on 3-4."""
    ages = rng.normal([[-0.6], [0.6]], 1, (2, 40))
    scans = np.empty((2, 40, 150, 6))
    for (k, i), age in np.ndenumerate(ages):
        links = np.array([0.2 + 0.08 * age, 0.3, 0.3, 0.3 - effect * k, 0.3])
        scans[k, i] = draw(rng, np.eye(6) - np.diag(links, 1) - np.diag(links, -1), 150)
    return scans, ages


def test_covariates_remove_a_confounded_difference_and_keep_a_real_one():
    scans, ages = aging(np.random.default_rng(0), 0.15)
    assert set(discoveries(ggl.differences(scans))) == {(0, 1), (3, 4)}
    assert discoveries(ggl.differences(scans, covariates=ages)) == [(3, 4)]


def test_matched_groups_have_the_overlap_weights_of_a_logistic_regression():
    from sklearn.linear_model import LogisticRegression

    rng = np.random.default_rng(0)
    X = chain(2, 400, (2,))[1]
    covariates = rng.normal([[[0]], [[0.7]]], 1, (2, 400, 2))
    rows = covariates.reshape(-1, 2)
    model = LogisticRegression(C=np.inf, tol=1e-10).fit(rows, np.arange(800) // 400)
    chances = model.predict_proba(rows)
    (row,) = ggl.differences(X, covariates=covariates)
    for side, table, weights in (
        ("first", X[0], chances[:400, 1]),
        ("second", X[1], chances[400:, 0]),
    ):
        S = np.cov(table.T, aweights=weights)
        assert row[side] == pytest.approx(S[0, 1] / np.sqrt(S[0, 0] * S[1, 1]), abs=1e-6)


def test_covariates_in_every_form():
    rng = np.random.default_rng(0)
    scans, ages = aging(rng, 0)
    site = pd.Categorical(rng.choice([1, 2, 3], 80))
    sheet = pd.DataFrame({"age": ages.ravel(), "site": site, "sex": rng.choice(["f", "m"], 80)})
    sheets = [sheet[:40], sheet[40:]]
    want = ggl.differences(scans, covariates=sheets)["p"]

    numbers = pd.get_dummies(sheet).assign(months=12 * sheet.age, one=0.1).to_numpy(float)
    texts = pl.DataFrame(sheet.astype({"site": str}).to_dict("list"))
    for form in np.split(numbers, 2), [texts[:40], texts[40:]]:
        assert_allclose(ggl.differences(scans, covariates=form)["p"], want, rtol=1e-6)

    keyed = {"x": dict(enumerate(scans[0])), "y": dict(enumerate(scans[1], 40))}
    shuffled = {"y": sheets[1][::-1], "x": sheets[0].sample(frac=1, random_state=0)}
    assert_allclose(ggl.differences(keyed, covariates=shuffled)["p"], want, rtol=1e-6)

    long = sheet.loc[sheet.index.repeat(150)].reset_index(names="id")
    long[LABELS] = scans.reshape(-1, 6)
    table = ggl.differences([long[:6000], long[6000:]], subjects="id", covariates=list(sheet))
    assert_allclose(table["p"], want, rtol=1e-6)

    for message, covariates in [
        ("'age'.*missing", [sheets[0], sheets[1].assign(age=np.nan)]),
        (
            r"\['sex'\] tell the groups apart",
            [sheets[0].assign(sex="f"), sheets[1].assign(sex="m")],
        ),
        ("covariates.*40 rows or scans", [sheet, sheet]),
        ("covariates has .* for one group", [sheets[0], sheets[1][["age"]]]),
        ("covariates does not match", ages.ravel()),
        ("covariates is 'age', but", "age"),
    ]:
        with pytest.raises(ValueError, match=message):
            ggl.differences(scans, covariates=covariates)
    with pytest.raises(ValueError, match="covariates is given with pairs"):
        ggl.differences(scans[0], pairs=[(0, 5), (1, 4)], covariates=ages[0])
    with pytest.warns(UserWarning, match="matching on covariates leaves"):
        ggl.differences(scans, covariates=ages + [[0], [2]])


def test_matching_balances_the_rows_that_count():
    rng = np.random.default_rng(0)
    ages = list(rng.uniform(20, 70, (2, 30)))
    groups = [list(rng.normal(size=(30, 40, 3))) for _ in range(2)]
    cut = [[X[: int(age / 2)] for X, age in zip(groups[0], ages[0], strict=True)], groups[1]]
    censored = [[np.r_[X, np.full((40 - len(X), 3), np.nan)] for X in cut[0]], groups[1]]
    tables = [ggl.differences(X, covariates=ages, missing=True) for X in (cut, censored)]
    assert_allclose(tables[0]["estimate"], tables[1]["estimate"], atol=1e-9)


def test_covariates_of_any_type_mean_the_same():
    rng = np.random.default_rng(0)
    groups = [list(rng.normal(size=(20, 30, 4))) for _ in range(2)]
    days = rng.integers(0, 9000, (2, 20)).tolist()

    def p_values(convert, values=days):
        return ggl.differences(groups, covariates=[convert(own) for own in values])["p"]

    want = p_values(list)
    start = datetime.date(1960, 1, 1)
    assert_allclose(p_values(lambda own: [decimal.Decimal(x) for x in own]), want)
    assert_allclose(p_values(lambda own: [start + datetime.timedelta(x) for x in own]), want)
    assert_allclose(p_values(lambda own: pd.Series(pd.to_datetime(own, unit="D"))), want)
    assert_allclose(p_values(lambda own: pd.Series(pd.to_timedelta(own, unit="D"))), want)

    assert_allclose(p_values(lambda own: pd.Series(np.array(own, "M8[D]")).dt.to_period("D")), want)
    dates = [pl.Series(own).cast(pl.Date) for own in days]
    assert_allclose(p_values(lambda own: own, dates), want)
    assert_allclose(p_values(lambda own: own.to_frame("born"), dates), want)
    assert_allclose(p_values(lambda own: own, [dates[0], dates[1].cast(pl.Datetime("ns"))]), want)
    unlike = [np.array(days[0], "m8[D]"), np.array(days[1], "m8[D]").astype("m8[ns]")]
    assert_allclose(p_values(np.array, unlike), want)

    numbers = [range(101, 121), range(201, 221)]  # as text in the scans' keys
    keyed = [pd.Series(own, index)[::-1] for own, index in zip(days, numbers, strict=True)]
    subjects = [list(map(str, index)) for index in numbers]
    assert_allclose(ggl.differences(groups, subjects=subjects, covariates=keyed)["p"], want)

    sites = rng.integers(1, 4, (2, 20))
    want = p_values(lambda own: own.astype(str), sites)
    assert_allclose(p_values(lambda own: pd.Series(own, dtype="category"), sites), want)
    assert_allclose(
        p_values(lambda own: pa.table([pa.array(own).dictionary_encode()], ["s"]), sites), want
    )
    with pytest.raises(ValueError, match="'n/a'.*categorical"):
        p_values(lambda own: ["n/a", *own[1:]], sites)
    with pytest.raises(ValueError, match="identifier"):
        ggl.differences(
            rng.normal(size=(2, 300, 3)),
            covariates=[[f"{k}-{i}" for i in range(300)] for k in "ab"],
        )


def test_a_whole_sheet_of_participants_is_read_by_subject():
    rng = np.random.default_rng(0)
    groups = [list(rng.normal(size=(20, 30, 4))) for _ in range(2)]  # two runs of each of 10 people
    ids = [[f"{k}-{i // 2}" for i in range(20)] for k in "ab"]
    sheet = pd.Series(rng.normal(size=20), rng.permutation(np.unique(ids)))
    compare = partial(ggl.differences, groups, subjects=ids)
    want = compare(covariates=[sheet[own].to_numpy() for own in ids])["p"]
    for given in [sheet] * 2, [sheet.to_dict()] * 2, [sheet[own] for own in ids]:
        assert_allclose(silently(compare, covariates=given)["p"], want)
    with pytest.raises(ValueError, match="lacks the label '.-3'"):
        compare(covariates=[sheet.rename({"a-3": "typo"})] * 2)

    numbered = partial(ggl.differences, groups, subjects=[rng.permutation(20)] * 2)
    ages = rng.normal(size=(2, 20))
    table = numbered(covariates=[pd.Series(own) for own in ages])  # a default index names no one
    assert_allclose(table["p"], numbered(covariates=list(ages))["p"])


def test_one_sheet_of_covariates_serves_both_groups():
    rng = np.random.default_rng(0)
    scans, ages = aging(rng, 0)
    ids = [[f"{k}-{i}" for i in range(40)] for k in "ab"]
    sheet = pd.DataFrame({"age": ages.ravel(), "sex": rng.choice(["f", "m"], 80)}, np.ravel(ids))
    keyed = [dict(zip(own, group, strict=True)) for own, group in zip(ids, scans, strict=True)]
    for given in sheet, sheet.age:
        want = ggl.differences(scans, covariates=[given[:40], given[40:]])["p"]
        shuffled = given.sample(frac=1, random_state=0)
        assert_allclose(ggl.differences(scans, subjects=ids, covariates=shuffled)["p"], want)
        assert_allclose(ggl.differences(keyed, covariates=shuffled)["p"], want)
    with pytest.raises(ValueError, match="one sheet without labels"):
        ggl.differences(keyed, covariates=pl.DataFrame(sheet.to_dict("list")))


# ==== Redundant columns ===========================================================================


@parametrize("n", [400, 26])
@parametrize(
    "items, warning",
    [
        ([7], "column 30 follows from column 7 "),
        ([3, 4, 20], "column 30 follows from columns 3, 4, 20"),
    ],
)
def test_copies_and_totals_are_named_and_left_out(n, items, warning):
    X = chain(30, n)[1]
    want = quietly(ggl.learn, ggl.glasso, X).fit
    X = np.c_[X, X[:, items].sum(axis=1)]
    for data in X, ggl.lazy_covariance(X, standardize=True):
        with pytest.warns(UserWarning, match=warning):
            chosen = ggl.learn(ggl.glasso, data)
        T = dense(chosen.fit.precision)
        assert f1(T[:30, :30], want) > 0.8
        assert not T[30, :30].any()
        assert not dense(chosen.graph.precision)[30, :30].any()


@parametrize("grid", [None, np.geomspace(0.8, 0.002, 30)])
def test_the_densest_model_does_not_win_on_a_singular_or_indefinite_matrix(grid):
    truth, X = chain(20, 2000)
    centred = ggl.covariance(X - X.mean(axis=1, keepdims=True), standardize=True)
    signs = np.sign(X[:60])
    for S, n, warning in (
        (centred, 2000, "singular .rank 19"),
        (np.sin(np.pi / 2 * signs.T @ signs / 60), 60, "not positive definite"),
    ):
        with pytest.warns(UserWarning, match=warning):
            assert 0 < len(ggl.edges(ggl.select(ggl.glasso, S, n, grid=grid).fit)) < 60
    assert f1(silently(ggl.learn, ggl.glasso, chain(60, 50)[1]).fit, chain(60, 1)[0]) > 0.5


def test_a_score_with_no_minimum_stops_at_its_plateau():
    truth, X = chain(12, 3000)
    X -= X.mean(axis=1, keepdims=True)
    S = ggl.covariance(X, standardize=True)
    grid = np.geomspace(0.8, 0.002, 30)
    for search in [
        partial(ggl.learn, ggl.glasso, X),
        partial(ggl.select, ggl.glasso, S, 3000, criterion="aic", grid=grid),
    ]:
        with pytest.warns(UserWarning, match="singular.*plateau"):
            assert f1(search().fit, truth) > 0.9


def test_a_near_total_is_left_out_and_a_near_copy_is_an_edge():
    truth, X = chain(20, 800)
    noise = 0.05 * np.random.default_rng(1).normal(size=800)
    chosen, text = with_warnings(
        ggl.learn, ggl.glasso, np.c_[X, scipy.stats.zscore(X.mean(axis=1)) + noise]
    )
    assert "column 20 follows from" in text
    assert f1(chosen.graph.precision[:20, :20], truth) > 0.95
    assert silently(ggl.learn, ggl.glasso, np.c_[X, X[:, 3] + noise]).graph.precision[3, 20]


def star(leaves, slope):
    """The precision of a hub in column 0, and of leaves that each follow it."""
    regressions = np.eye(leaves + 1)
    regressions[1:, 0] = -slope
    return regressions.T @ regressions


@parametrize("leaves, slope, n", [(40, 0.7, 200), (50, 1, 600), (25, 3, 600)])
def test_a_hub_is_neither_a_total_nor_a_latent_factor(leaves, slope, n):
    truth = star(leaves, slope)
    assert f1(silently(ggl.learn, ggl.glasso, gaussian(truth, n)), truth) > 0.85


def test_a_well_predicted_outcome_and_a_smooth_field_keep_their_edges():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(800, 30))
    outcome = X[:, :4].sum(axis=1) + 0.35 * rng.normal(size=800)
    assert silently(ggl.learn, ggl.glasso, np.c_[X, outcome]).graph.precision[30, :4].all()
    assert (
        "follows" not in with_warnings(ggl.significance, scipy.ndimage.gaussian_filter1d(X, 1.3))[1]
    )


def test_several_means_and_a_rounded_mean_of_few_rows_are_totals():
    rng = np.random.default_rng(0)
    X = chain(40, 600)[1] + rng.normal(size=(600, 1))
    means = X.reshape(600, 2, 20).mean(axis=2) + 0.03 * rng.normal(size=(600, 2))
    text = with_warnings(ggl.significance, np.c_[X, means])[1]
    assert "column 40 follows" in text and "column 41 follows" in text

    items = rated(X[:70])
    text = with_warnings(ggl.significance, np.c_[items, items[:, :12].mean(axis=1).round(2)])[1]
    assert "column 40 follows" in text


def test_select_fits_a_near_total_as_it_is_given():
    X = chain(10, 400)[1]
    total = X.sum(axis=1) + 0.1 * np.random.default_rng(1).normal(size=400)
    chosen = silently(ggl.select, ggl.glasso, np.corrcoef(np.c_[X, total].T), 400)
    assert chosen.fit.precision[10].all()


def under_option(option, X):
    """A table that needs an option, which must not hide a relation between its columns."""
    rng = np.random.default_rng(1)
    who = np.arange(len(X)) // 50
    if option == "subjects":
        return (X + 9 * rng.normal(size=(20, X.shape[1]))[who]) * (1 + who[:, None]), {option: who}
    if option == "missing":
        return with_missing(rng, X, 0.2), {option: True}
    return X, {option: True if option == "robust" else 1}


@parametrize("option", ["robust", "hidden", "subjects", "missing"])
def test_no_option_hides_a_total_or_a_composition(option):
    truth, X = chain(18, 1000)
    table, options = under_option(option, np.c_[X, X[:, 1::3].sum(axis=1)])
    chosen, text = with_warnings(ggl.learn, ggl.glasso, table, **options)
    assert "column 18 follows from columns 1, 4, 7" in text
    assert f1(chosen.graph.precision[:18, :18], truth) > 0.75

    tests, text = with_warnings(ggl.significance, table, **options)
    assert "column 18 follows" in text
    assert (tests["p"][tests["b"] == 18] == 1).all()

    table, options = under_option(option, X - X.mean(axis=1, keepdims=True))
    chosen, text = with_warnings(ggl.learn, ggl.glasso, table, **options)
    assert "singular" in text
    assert f1(chosen, truth) > 0.7 or option == "hidden"  # there is no cause to discount here


# ==== Effective sample size =======================================================================


def test_many_long_totals_do_not_pass_for_a_lack_of_rows():
    X = autoregressive(chain(90, 1200)[1], 0.85)
    totals = X.reshape(-1, 5, 18).sum(axis=2)
    assert ggl.effective_n(np.c_[totals, X]) == pytest.approx(ggl.effective_n(X), rel=0.05)


def test_the_whole_scans_n_serves_a_few_of_its_columns_after_confound_regression():
    alarms = 0
    for seed in range(40):
        rng = np.random.default_rng(seed)
        X, confounds = np.split(band_passed(rng.normal(size=(160, 130)), 0.02, 0.2), [100], axis=1)
        X = X - confounds @ np.linalg.lstsq(confounds, X, rcond=None)[0]
        n = ggl.effective_n(X)
        assert n <= np.linalg.matrix_rank(X) + 1
        alarms += (quietly(ggl.significance, X[:, :10], n=n)["q"] <= 0.05).any()
    assert alarms <= 4


@parametrize("lost, totals", [(0, 0), (24, 0), (24, 6)])
def test_a_filtered_scan_is_charged_only_for_confounds_that_it_may_have_lost(lost, totals):
    for seed in range(5):
        rng = np.random.default_rng(seed)
        X, confounds = np.split(band_passed(rng.normal(size=(400, 84)), 0.02, 0.16), [60], axis=1)
        X = X - confounds[:, :lost] @ np.linalg.lstsq(confounds[:, :lost], X, rcond=None)[0]
        rank = np.linalg.matrix_rank(band_passed(np.eye(400), 0.02, 0.16)) - lost
        X = np.c_[X, X.reshape(400, 6, 10).sum(axis=2)[:, :totals]]
        assert rank - 15 <= quietly(ggl.effective_n, X) <= rank + 6


@parametrize("r", [0.5, 0.85, -0.6])
def test_effective_n_of_an_autoregression(r):
    X = autoregressive(chain(30, 2000)[1], r)
    assert ggl.effective_n(X) == pytest.approx(2000 * (1 - r * r) / (1 + r * r), rel=0.1)
    assert ggl.effective_n(ggl.lazy_covariance(X)) == pytest.approx(ggl.effective_n(X))


@parametrize("low, high", [(0.01, 0.1), (0.2, 0.3)])  # the second has no correlation at lag 1
@parametrize("p", [20, 900])
def test_effective_n_of_a_band_is_its_dimension(low, high, p):
    X = band_passed(np.random.default_rng(0).normal(size=(600, p)), low, high)
    unseen_confounds = 24 if p == 20 else 0
    assert ggl.effective_n(X) == pytest.approx(1200 * (high - low) - unseen_confounds, rel=0.12)


@parametrize("n, p", [(2, 3), (5, 1), (12, 200), (50, 2), (60, 8), (1000, 30)])
def test_independent_rows_all_count_in_any_order(n, p):
    for seed in range(10):
        X = np.random.default_rng(seed).normal(size=(n, p)).cumsum(axis=1)
        tables = [X, X[X[:, 0].argsort()], X[X.sum(axis=1).argsort()]]
        assert quietly(ggl.effective_n, tables).tolist() == [n] * 3


def test_rows_sorted_by_class_all_count():
    from sklearn.datasets import load_iris, load_wine

    for X, robust in itertools.product([load_iris().data, load_wine().data], [False, True]):
        assert quietly(ggl.effective_n, X, robust=robust) == len(X)


def test_unlinked_series_of_unequal_smoothness_have_few_edges():
    noise = np.random.default_rng(0).normal(size=(60, 800))
    X = np.column_stack(list(map(autoregressive, noise, np.linspace(0, 0.95, 60))))
    assert len(ggl.edges(quietly(ggl.learn, ggl.glasso, X))) < 10
    assert len(ggl.edges(ggl.learn(ggl.glasso, X, n=800))) > 60


@parametrize("n, p, copies", [(80, 30, 3), (10, 300, 3), (500, 12, 2)])
def test_replicates_in_any_order_count_about_once(n, p, copies):
    rng = np.random.default_rng(0)
    X = chain(p, n)[1].repeat(copies, axis=0)
    size, text = with_warnings(ggl.effective_n, rng.permutation(X + 0.2 * rng.normal(size=X.shape)))
    assert "replicates" in text
    assert 0.9 * n <= size <= 1.5 * n


def test_a_scan_that_is_there_twice_counts_once():
    for X in chain(12, 400)[1], autoregressive(chain(12, 400)[1], 0.6):
        for twice in np.vstack([X, X]), [[X, X]]:
            size, text = with_warnings(ggl.effective_n, twice)
            assert "replicates" in text
            assert size == pytest.approx(ggl.effective_n(X), rel=0.2)


@parametrize("labelled", [True, False])
def test_the_same_people_at_several_visits_share_their_chance(labelled):
    own, *noise = np.random.default_rng(0).normal(size=(5, 200, 30))
    visits = [np.sqrt(0.8) * own + np.sqrt(0.2) * one for one in noise]
    subjects = [np.arange(200)] * 4 if labelled else None
    chosen = quietly(ggl.learn, ggl.fused_glasso, visits, subjects=subjects)
    assert_allclose(chosen.n, 200 / (1 + 3 * 0.8**2), rtol=0.1)
    assert sum(map(len, ggl.edges(chosen))) <= 4
    assert_array_equal(quietly(ggl.learn, ggl.fused_glasso, noise).n, 200)


def test_people_who_differ_are_worth_fewer_rows():
    truth = chain(20, 1)[0]
    alike, who = cohort(np.random.default_rng(0), truth, 20, 200)
    unlike, _ = cohort(np.random.default_rng(0), truth + 0.5 * np.eye(20), 20, 200, spread=0.08)
    assert ggl.effective_n(alike, subjects=who) == pytest.approx(4000 * 0.6, rel=0.15)
    assert ggl.effective_n(unlike, subjects=who) < 4000 * 0.45


@parametrize("p, keys", [(3, [0, 1]), (5, [3, 0, 1]), (7, [6, 5, 2, 1]), (4, [0, 1, 2, 3])])
@parametrize("robust", [False, True])
def test_rows_sorted_by_several_ratings_all_count(p, keys, robust):
    frame = pd.DataFrame(rated(chain(p, 1500)[1]))
    ordered = frame.sort_values(keys, ascending=[key % 2 == 0 for key in keys])
    assert ggl.effective_n(ordered, robust=robust) == 1500
    assert ggl.effective_n(rated(autoregressive(chain(p, 1500)[1], 0.9)), robust=robust) < 400


def test_a_coincidence_of_rare_events_is_no_edge_but_many_are():
    X = np.random.default_rng(0).random((600, 25)) < 0.012
    assert len(ggl.edges(quietly(ggl.learn, ggl.glasso, X))) <= 1
    assert quietly(ggl.significance, X)["q"].min() > 0.05
    X[:12, :2] = True
    assert ggl.edges(quietly(ggl.learn, ggl.glasso, X))[0][:2] == (0, 1)


def test_a_few_smooth_columns_get_no_edges_by_chance():
    rng = np.random.default_rng(0)
    false = []
    for _ in range(6):
        X = np.c_[draw(rng, chain(40, 1)[0], 500), autoregressive(rng.normal(size=(500, 10)), 0.9)]
        edges = {edge[:2] for edge in ggl.edges(ggl.learn(ggl.glasso, X))}
        assert edges >= chain_edges(40)
        false.append(
            [sum(a >= 40 for a, _ in x) for x in (edges, discoveries(ggl.significance(X)))]
        )
    assert np.mean(false, axis=0).max() < 1


def test_a_few_slow_signals_in_most_columns_make_a_series():
    rng = np.random.default_rng(0)
    slow = autoregressive(rng.normal(size=(600, 4)), 0.9) @ rng.normal(size=(4, 40))
    assert ggl.effective_n(slow + rng.normal(size=(600, 40))) < 150


def test_effective_n_falls_steadily_as_more_columns_are_series():
    X = np.random.default_rng(0).normal(size=(1000, 20))
    sizes = [ggl.effective_n(np.c_[autoregressive(X, 0.8)[:, :k], X[:, k:]]) for k in range(21)]
    assert sizes[0] == 1000
    assert sizes[-1] == pytest.approx(1000 * 0.36 / 1.64, rel=0.15)
    assert np.abs(np.diff(np.log(sizes))).max() < np.log(1.4)


def test_each_pair_has_the_effective_n_of_its_own_columns():
    links = np.where(np.arange(39) < 20, 0.35, 0.2) * (np.arange(39) != 19)
    truth = np.eye(40) + np.diag(links, 1) + np.diag(links, -1)
    X = gaussian(truth, 700)
    X[:, :20] = autoregressive(X[:, :20], 0.85)
    T = ggl.learn(ggl.glasso, X).graph.precision
    assert f1(T[20:, 20:], truth[20:, 20:]) > 0.9
    assert ggl.recovery(T[:20, :20], truth[:20, :20])["fdr"] < 0.15


def test_a_few_rows_of_a_real_scan_hardly_change_its_graph():
    from importlib.resources import files

    X = pd.read_csv(files("nitime") / "data" / "fmri_timeseries.csv").to_numpy()[:, 3:]
    chosen = [quietly(ggl.learn, ggl.glasso, X[first:]) for first in range(0, 20, 4)]
    counts = [len(ggl.edges(one)) for one in chosen]
    assert max(counts) < 1.3 * min(counts)
    assert not any(one.hidden for one in chosen)


def test_year_and_month_columns_cost_the_others_nothing():
    truth = np.eye(10) + 0.12 * (np.eye(10, k=1) + np.eye(10, k=-1))
    X = autoregressive(gaussian(truth, 2920), 0.5)
    days = np.arange(2920)
    dated = quietly(ggl.learn, ggl.glasso, np.c_[X, 2010 + days // 365, days % 365 // 31])
    assert f1(dated.graph.precision[:10, :10], truth) >= f1(ggl.learn(ggl.glasso, X), truth) - 0.06


def test_padding_scans_to_one_length_leaves_their_count():
    scans = [autoregressive(chain(6, rows)[1], 0.7) for rows in (90, 140, 200)]
    cube = np.array([np.r_[X, np.full((200 - len(X), 6), np.nan)] for X in scans])
    assert ggl.effective_n([cube], missing=True) == pytest.approx(ggl.effective_n([scans]))


def test_doubtful_studies_are_pointed_out():
    rng = np.random.default_rng(0)
    X = chain(8, 1200)[1]
    assert not with_warnings(ggl.learn, ggl.glasso, autoregressive(X, 0.85))[1]
    assert (
        "subjects"
        in with_warnings(ggl.learn, ggl.glasso, X + rng.normal(size=(12, 8)).repeat(100, 0))[1]
    )
    assert (
        "blocks" in with_warnings(ggl.significance, X + rng.normal(0, 2, (2, 8)).repeat(600, 0))[1]
    )
    assert "detrend" in with_warnings(ggl.significance, X.cumsum(axis=0))[1]
    assert (
        "blocks" in with_warnings(ggl.effective_n, X + rng.normal(0, 0.6, (6, 8)).repeat(200, 0))[1]
    )
    with pytest.raises(ValueError, match="symmetric"):
        ggl.significance(corr(0, 12, graphs=20))

    means = X.reshape(-1, 4, 2).mean(axis=2)
    learn = partial(
        with_warnings, ggl.learn, ggl.mixed_scale_glasso, regions=[range(4), INDEX[:8] // 2]
    )
    assert "scored within it" in learn(np.c_[means + 0.05 * rng.normal(size=means.shape), X])[1]
    assert not learn(np.c_[means + rng.normal(size=means.shape), X])[1]


@parametrize("decimals", [None, 3])
def test_a_table_is_worth_no_more_than_its_rank_even_if_rounded(decimals):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(80, 20)) @ rng.normal(size=(20, 100))
    assert ggl.effective_n(X if decimals is None else X.round(decimals)) == 21


@parametrize("p, options", [(14, {"subjects": np.arange(30) // 10}), (700, {})])
def test_the_order_of_columns_does_not_change_n(p, options):
    rng = np.random.default_rng(0)
    X = np.column_stack([autoregressive(rng.normal(size=30), r) for r in rng.uniform(0.5, 1, p)])
    sizes = [ggl.effective_n(rng.permutation(X, axis=1), **options) for _ in range(5)]
    assert_allclose(sizes, sizes[0])


# ==== Latent factors ==============================================================================


@parametrize("n, p", [(300, 20), (15, 40)])
def test_latent_factors_lose_no_rank_and_lazy_input_agrees(n, p):
    X = np.exp(chain(p, n)[1] / 2 + np.random.default_rng(1).normal(size=(n, 1)))
    options = {"standardize": True, "robust": True, "hidden": 2}
    (Z,) = ggl.lazy_covariance(X, **options).data
    S = ggl.covariance(X, **options)
    assert_allclose(Z @ Z.T, S, atol=1e-12)
    plain = ggl.covariance(X, standardize=True, robust=True)
    assert np.linalg.matrix_rank(S) == np.linalg.matrix_rank(plain)
    assert np.linalg.eigvalsh(S)[-1] < np.linalg.eigvalsh(plain)[-1] / 2


@parametrize("hidden", [1, 3])
def test_latent_factors_are_discounted(hidden):
    (truth, X) = chain(60, 500)
    rng = np.random.default_rng(1)
    X = X + rng.normal(size=(500, hidden)) @ rng.normal(0.5, 1.5, size=(hidden, 60))
    assert f1(quietly(ggl.learn, ggl.glasso, X, hidden=0), truth) < 0.6
    decided, text = with_warnings(ggl.learn, ggl.glasso, X)
    assert decided.hidden == hidden and text.endswith(f"pass hidden={hidden}")
    for data in X, ggl.lazy_covariance(X, standardize=True):
        chosen = ggl.learn(ggl.glasso, data, hidden=hidden)
        assert f1(chosen.fit, truth) > 0.9
        assert f1(chosen.graph, truth) > 0.93


@parametrize("seed", range(5))
def test_a_global_signal_is_found_even_if_it_adds_few_edges(seed):
    rng = np.random.default_rng(seed)
    truth = np.eye(30) - 0.4 * (np.eye(30, k=1) + np.eye(30, k=-1))
    X = rng.multivariate_normal(np.zeros(30), np.linalg.inv(truth), 400)
    assert quietly(ggl.learn, ggl.glasso, X).hidden == 0
    assert quietly(ggl.learn, ggl.glasso, X + rng.normal(size=(400, 1))).hidden == 1


@parametrize("modules", [1, 3])
def test_modules_are_no_latent_factors(modules):
    module = np.linalg.inv(0.5 + 0.5 * np.eye(14))
    truth = scipy.linalg.block_diag(
        *[module] * modules, chain(42, 1)[0][14 * modules :, 14 * modules :]
    )
    assert silently(ggl.learn, ggl.glasso, gaussian(truth, 800)).hidden == 0


def test_a_short_series_keeps_its_global_signal_and_a_long_one_is_told_how_to():
    rng = np.random.default_rng(0)
    X = autoregressive(chain(40, 1200)[1] + 1.5 * rng.normal(size=(1200, 1)), 0.6)
    assert quietly(ggl.learn, ggl.glasso, X[:120]).hidden == 0
    chosen, text = with_warnings(ggl.learn, ggl.glasso, X)
    assert chosen.hidden == 1 and "hidden=0" in text


def test_batches_are_found_beside_a_clear_graph():
    rng = np.random.default_rng(0)
    for X in chain(36, 450, (8,))[1]:
        batches = 1.3 * rng.normal(size=(3, 36))[rng.integers(3, size=450)]
        assert quietly(ggl.learn, ggl.glasso, X + batches).hidden == 2


def test_latent_factors_leave_the_tests_their_error_rate():
    rng = np.random.default_rng(0)
    truth = chain(30, 1)[0]
    causes = rng.normal(size=(6, 1500, 2)) @ rng.normal(0, 2, size=(6, 2, 30))
    tables = [silently(ggl.significance, draw(rng, truth, 1500) + X, hidden=2) for X in causes]
    false, power, coverage = rates(tables, partial_of(truth))
    assert false < 0.08
    assert power == 1
    assert coverage > 0.94
    with pytest.warns(UserWarning, match="too few columns to tell 2 hidden"):
        ggl.covariance(series(0, 12), hidden=2)


def test_equal_groups_do_not_differ_in_what_passes_for_a_cause():
    rng = np.random.default_rng(0)
    tables = []
    for _ in range(50):
        X = scipy.stats.zscore(draw(rng, linked(rng, np.full((20, 20), 0.15)), 1000))
        X += rng.normal(size=(1000, 1)) * rng.normal(1, 1, 20)
        tables.append(ggl.differences(np.split(X, 2), hidden=1))
    assert sum(bool(discoveries(table)) for table in tables) <= 5


# ==== One study, however it is handed over ========================================================


def random_study(seed):
    """Two groups of tables or of scans, their people's ages or None, and options in any mix."""
    rng = np.random.default_rng(seed)
    robust, missing, hidden, aged, in_cohorts, serial = rng.random(6) < [
        0.3,
        0.3,
        0.15,
        0.4,
        0.7,
        0.5,
    ]
    p = 20 if hidden else rng.integers(3, 10)
    truth = chain(p, 1)[0]

    def table(rows, smooth):
        X = draw(rng, truth, rows) + hidden * rng.normal(size=(rows, 1))
        X[:, :smooth] = autoregressive(X[:, :smooth], 0.7)
        if robust:
            X = np.where(rng.random(X.shape) < 0.01, 9999.0, np.sinh(X / 2))
        return with_missing(rng, X, 0.05) if missing else X

    groups = []
    for _ in range(2):
        smooth = rng.integers(p + 1) * serial
        lengths = rng.integers(25, rng.choice([26, 60, 200]), rng.integers(9, 15))
        scans = [table(rows, smooth) + rng.normal(size=p) * (not robust) for rows in lengths]
        groups.append(scans if in_cohorts else table(lengths.sum() // 2, smooth))
    ages = [rng.normal(40 + 3 * k, 9, len(group)) for k, group in enumerate(groups)]
    options = {"robust": robust, "missing": missing, "hidden": int(hidden)}
    return groups, ages if aged else None, options, serial


def each_table(function, groups):
    return [list(map(function, one)) if isinstance(one, list) else function(one) for one in groups]


def long_table(rng, k, scans, ages):
    """A cohort's columns, with the people's rows dealt into each other in their own order."""
    person = np.arange(len(scans)).repeat(list(map(len, scans)))
    places = rng.permutation(person).argsort(kind="stable").argsort()
    columns = {f"x{j}": column[places] for j, column in enumerate(np.vstack(scans).T)}
    columns["who"] = np.array([f"{k}-{i}" for i in person[places]])
    return columns if ages is None else columns | {"age": ages[k][person[places]]}


def cohort_forms(rng, groups, ages):
    """Ways to hand two cohorts over: their names, and the arguments of `differences`."""
    ids = [[f"{k}-{i}" for i in range(len(scans))] for k, scans in enumerate(groups)]
    keyed = ages and [
        pd.Series(x, i).sample(frac=1, random_state=0) for x, i in zip(ages, ids, strict=True)
    ]
    shuffled = [
        {own[i]: scans[i] for i in rng.permutation(len(own))}
        for own, scans in zip(ids, groups, strict=True)
    ]
    yield "shuffled mappings", shuffled, {"covariates": keyed}
    yield "labelled lists", groups, {"subjects": ids, "covariates": keyed}
    if len({len(scan) for scans in groups for scan in scans}) == 1:
        dims = "who", "time", "region"
        cubes = [xr.DataArray(x, {"who": own}, dims) for x, own in zip(groups, ids, strict=True)]
        yield "cubes", cubes, {"covariates": keyed}

    library = [dict, pd.DataFrame, pl.DataFrame, pa.table][rng.integers(4)]
    tables = [library(long_table(rng, k, scans, ages)) for k, scans in enumerate(groups)]
    yield f"long {library}", tables, {"subjects": "who", "covariates": ages and ["age"]}
    tables = [pd.DataFrame(long_table(rng, k, scans, None)) for k, scans in enumerate(groups)]
    yield "long, with ages by person", tables, {"subjects": "who", "covariates": keyed}


def equal_forms(seed, groups, ages, options, serial):
    """As `cohort_forms`, for any study."""
    rng = np.random.default_rng(seed)
    cohorts = isinstance(groups[0], list)
    p = (groups[0][0] if cohorts else groups[0]).shape[1]
    names = np.array([f"x{j}" for j in range(p)])
    order = rng.permutation(p)
    yield "swapped", groups[::-1], {"covariates": ages and ages[::-1]}
    yield "a mapping", dict(zip("ab", groups, strict=True)), {"covariates": ages}
    frames = each_table(lambda X: pd.DataFrame(X[:, order], columns=names[order]), groups)
    yield "reordered columns", frames, {"covariates": ages, "names": None}
    units, origins = 10 ** rng.uniform(-2, 2, (2, p))
    scaled = each_table(lambda X: np.where(abs(X - 9999) < 1, X, units * X + origins), groups)
    yield "other units", scaled, {"covariates": ages and [12 * x + 5 for x in ages]}

    if not (ages or options["missing"]):
        yield "lazy", ggl.lazy_covariance(groups, robust=options["robust"]), {"robust": False}
    # In a series, an empty row is time that passed.
    if options["missing"] and not serial and (cohorts or not ages):
        padded = each_table(lambda X: np.insert(X, rng.integers(len(X), size=9), np.nan, 0), groups)
        yield "empty rows", padded, {"covariates": ages}
    if cohorts:
        yield from cohort_forms(rng, groups, ages)


def disagreements(seed):
    """The forms of a random study whose p or q values are not those of its plain form."""
    groups, ages, options, serial = random_study(seed)
    p = np.vstack(groups[0]).shape[1]
    options["names"] = [f"x{j}" for j in range(p)]

    def answers(X, **arguments):
        table = quietly(ggl.differences, X, **(options | arguments))
        return np.array([x[2:] for x in sorted((*sorted(x[:2]), *x[-2:]) for x in table.tolist())])

    want = answers(groups, covariates=ages)
    forms = equal_forms(seed, groups, ages, options, serial)
    errors = {name: np.abs(answers(X, **given) - want).max() for name, X, given in forms}
    return {name: error for name, error in errors.items() if not error < 1e-4}


@parametrize("seed", range(int(os.environ.get("GGL_STUDIES", "30"))))
def test_one_study_has_one_answer(seed):
    assert not disagreements(seed)


# ==== Refits and scores ===========================================================================


@parametrize(
    "estimator, graphs, lams",
    [
        (ggl.glasso, None, (0.2,)),
        (ggl.symmetric_glasso, None, (0.4, 0.2)),
        (partial(ggl.fused_glasso, weights=[1, 3]), 2, (0.2, 0.2)),
        (partial(ggl.fused_glasso, fuse="all", fuse_diagonal=True), 4, (0.2, 0.08)),
        (ggl.group_glasso, 3, (0.2, 0.1)),
    ],
)
def test_refit_and_ebic_match_cvxpy(estimator, graphs, lams):
    S = ggl.covariance(series(0, 6, graphs=graphs, density=0.4))
    fit = estimator(S, *lams)
    values = fit.precision.ravel()

    def pattern(Ts):
        flat = cp.hstack([cp.vec(T, "C") for T in Ts])
        first = [np.flatnonzero(values == value)[0] for value in values]
        return [flat[values == 0] == 0, flat == flat[first]]

    want = np.array([T.value for T in cvx_minimum(S, lambda Ts: 0, fit.weights, pattern)[1]])
    T = ggl.refit(S, fit)
    assert_allclose(T, want.reshape(S.shape), atol=1e-3)
    assert len(np.unique(T[T != 0])) == fit.df
    n = np.array([50, 150, 70, 90][: graphs or 1])
    for refit, matrix in (True, T), (False, fit.precision):
        loss = (S * matrix).sum(axis=(-2, -1)) - np.linalg.slogdet(matrix)[1]
        want = (n * loss).sum() + fit.df * (np.log(n.mean()) + 1.2 * np.log(6))
        assert ggl.ebic(S, fit, n, gamma=0.3, refit=refit) == pytest.approx(want)


@parametrize("estimator", [ggl.glasso, partial(ggl.symmetric_glasso, lam2=0.01)])
def test_a_refit_that_does_not_exist(estimator):
    S = corr(0, 20, n=6)
    with pytest.raises(ValueError, match="refit does not exist"):
        ggl.refit(S, estimator(S, 0.01))
    with pytest.warns(UserWarning, match="no edges"):
        chosen = ggl.select(estimator, S, 6, grid=[1.0, 0.7, 0.01])
    assert np.isinf(chosen.scores).tolist() == [False, False, True]


@parametrize("name", ["glasso", "fused", "fused-all", "group"])
def test_a_refit_has_the_moments_of_the_data(name):
    estimator, X, lams = case(name, lam=0.2)
    S = ggl.covariance(X, standardize=True)
    fit = estimator(S, *lams)
    T = ggl.refit(S, fit, tol=1e-13).reshape(-1, 24, 24)
    moments = fit.weights[:, None, None] * (np.linalg.inv(T) - S) * (T != 0)
    assert np.abs(moments.sum(axis=0)).max() < 1e-5


def test_a_refit_with_nearly_collinear_columns():
    X = np.random.default_rng(0).normal(size=(200, 12))
    X[:, :4] = X[:, [0]] + 1e-3 * X[:, :4]
    S = ggl.covariance(X, standardize=True)
    fit = ggl.glasso(S, 0.5)
    assert_allclose(ggl.refit(S, fit)[:4, :4], np.linalg.inv(S[:4, :4]), rtol=1e-3)


@parametrize("form", [ggl.covariance, ggl.lazy_covariance])
def test_the_stand_in_is_the_refit_of_a_graph_whose_parents_are_joined(form):
    star = np.eye(12)
    star[3] = star[:, 3] = 0.1
    star[3, 3] = 1
    star[5, 7] = 0.1
    star[7, 5] = 0.1
    S = form(series(0, 12, density=0.5))
    fit = dataclasses.replace(ggl.glasso(S6, 1), precision=star)
    T = dense(ggl.refit(S, fit, tol=1e-13))
    losses = ggl._dag_losses(ggl._check_covariances(S), ggl._as_sparse_fit(fit).precision)
    assert losses == pytest.approx([12 - np.linalg.slogdet(T)[1]])


def test_a_refit_of_a_hub_with_more_neighbours_than_rows():
    S = corr(0, 30, n=8)
    star = np.eye(30)
    star[0, 1:] = star[1:, 0] = 0.01
    W = np.linalg.inv(ggl.refit(S, dataclasses.replace(ggl.glasso(S, 1), precision=star)))
    assert_allclose(W[1:, 1:][0, 1:], S[0, 1] * S[0, 2:], atol=1e-6)


def test_an_ill_conditioned_refit_with_crossing_ties_takes_few_steps():
    rng = np.random.default_rng(0)
    X = np.repeat(rng.normal(size=(100, 4)), 3, axis=1) + 0.01 * rng.normal(size=(100, 12))
    S = ggl.covariance(X, standardize=True)
    fit = ggl.symmetric_glasso(S, 0.4, 0.3)
    T = ggl.refit(S, fit, max_iter=60)
    colour = np.unique(fit.precision, return_inverse=True)[1].ravel()
    moments = np.bincount(colour, ((np.linalg.inv(T) - S) * (T != 0)).ravel())
    assert len(fit.ties)
    assert np.abs(moments).max() < 1e-7


def test_the_criteria_follow_their_formulas():
    S = corr(0, 10, graphs=3)
    n = np.array([200, 300, 400])
    fit = ggl.fused_glasso(S, 0.1, 0.03)
    deviance = ggl.ebic(S, fit, n, gamma=0) - fit.df * np.log(300)
    having = np.count_nonzero(np.triu(fit.precision, 1), axis=0)
    m = np.count_nonzero(having)
    value = np.log(300) / 2
    code = m * np.log(4 + 45 / m) + np.log(3) * np.isin(having, [1, 2]).sum()
    prices = {"aic": 2 * fit.df, "support": value * fit.df + (value - 2) * having.sum() + 2 * code}
    for criterion, price in prices.items():
        chosen = ggl.select(ggl.fused_glasso, S, n, grid=[fit.lams], criterion=criterion)
        assert chosen.scores[0] == pytest.approx(deviance + price)


def test_log_likelihood_matches_scikit_learn():
    from sklearn.covariance import log_likelihood

    S = corr(0, 8, graphs=2)
    held = corr(1, 8, graphs=2)
    fit = ggl.group_glasso(S, 0.1, 0.1)
    single = ggl.glasso(S[0], 0.1)
    assert_allclose(ggl.log_likelihood(held, fit), list(map(log_likelihood, held, fit.precision)))
    theirs = log_likelihood(held[0], single.precision)
    assert ggl.log_likelihood(held[0], single) == pytest.approx(theirs)


def test_mixed_scale_is_scored_on_the_scale_of_the_data():
    regions = [[0, 1], [0, 0, 1, 1, 1]]
    truth = np.eye(7)
    for i, j in (0, 1), (0, 2), (1, 5), (2, 3), (4, 6):
        truth[i, j] = truth[j, i] = 0.4
    S = np.linalg.inv(truth)
    E = ggl.expand_matrix(regions).toarray()
    fit = ggl.mixed_scale_glasso(S, 1e-4, 0, regions)
    assert_allclose(fit.summed, E.T @ fit.expanded @ E, atol=1e-9)
    assert_allclose(fit.summed, truth, atol=5e-3)
    ideal = scipy.stats.multivariate_normal(cov=S).entropy()
    assert ggl.log_likelihood(S, fit) == pytest.approx(-ideal, abs=1e-4)
    chosen = ggl.select(ggl.mixed_scale_glasso, S, 500, refit=False, regions=regions)
    assert f1(chosen.fit, truth) > 0.8
    stored = pickle.dumps(dataclasses.replace(fit, summed=None))  # as format 1 has it
    assert_allclose(pickle.loads(stored).summed, fit.summed)


def test_a_refit_that_does_not_converge_is_not_scored(monkeypatch):
    S = corr(0, 12, density=0.4)
    fit = ggl.glasso(S, 0.1)
    monkeypatch.setitem(ggl._MAX_ITER, "auto", 1)
    with pytest.warns(ggl.ConvergenceWarning):
        assert ggl.ebic(S, fit, 60) == np.inf
    scores = quietly(ggl.select, ggl.glasso, S, 60, grid=[1.0, 0.1], max_iter=100).scores
    assert np.isinf(scores).tolist() == [False, True]


def test_the_gain_by_chance_matches_a_simulation():
    n = 9
    d = 5
    rng = np.random.default_rng(0)
    S = ggl.covariance(rng.normal(size=(4000, n, d + 1)), standardize=True)
    simulated = -n * np.linalg.slogdet(S)[1].mean()  # the complete graph's gain over the empty one
    rows, cols = np.triu_indices(d + 1, 1)
    complete = ggl._Graph(d + 1, rows, cols, 1 + np.arange(len(rows))[None])
    gain = ggl._null_deviance_gain(ggl._check_covariances(S[0]), np.array([float(n)]), complete)
    assert gain * len(rows) == pytest.approx(simulated, rel=0.02)


@parametrize("name", ["glasso", "fused", "symmetric", "mixed"])
@parametrize("newton", [True, False])
def test_a_refit_on_a_sparse_factor_has_the_moments_of_the_data(name, newton, monkeypatch):
    estimator, X, lams = case(name, lam=0.2, density=0.08)
    S = ggl.covariance(X, standardize=True)
    fit = estimator(S, *lams)
    monkeypatch.setattr(ggl, "_coordinate_descent", lambda *_, **__: iter(()))
    monkeypatch.setattr(ggl, "_projected_gradient_ascent", lambda *_: iter(()))
    if not newton:
        monkeypatch.setattr(ggl, "_MAX_HESSIAN_SIZE", 0)
    T = ggl.refit(S, fit, tol=1e-12).reshape(-1, 24, 24)

    errors = fit.weights[:, None, None] * np.where(T != 0, np.linalg.inv(T) - S, 0)
    colour = np.unique(T, return_inverse=True)[1]
    assert_array_equal(T != 0, fit.precision.reshape(T.shape) != 0)
    assert np.abs(np.bincount(colour.ravel(), errors.ravel())).max() < 1e-4


# ==== Stepwise selection ==========================================================================


def test_learn_finds_a_graph_that_no_penalty_gives():
    truth = lattice(6)
    X = np.random.default_rng(0).multivariate_normal(np.zeros(36), np.linalg.inv(truth), 400)
    fits = ggl.path(ggl.glasso, np.corrcoef(X.T), np.geomspace(0.8, 0.02, 30))
    assert max(f1(fit, truth) for fit in fits) < 0.85
    assert f1(ggl.learn(ggl.glasso, X), truth) > 0.95


@parametrize("name", MODELS)
@parametrize("form", [ggl.covariance, ggl.lazy_covariance])
def test_prune_gives_the_likelihoods_maximum_on_a_subgraph(name, form):
    estimator, X, lams = case(name, lam=0.1, density=0.1)
    S = form(X, standardize=True)
    fit = dataclasses.replace(estimator(S, *lams), names=list(range(100, 124)))
    graph = ggl.prune(S, fit, 60)
    T, start = (dense(x.precision).reshape(-1, 24, 24) for x in (graph, fit))
    assert graph.converged
    assert not T[start == 0].any()
    assert 24 < graph.df < 0.8 * fit.df
    assert graph.lams == lams
    assert graph.names == fit.names
    assert type(graph.precision) is type(fit.precision)
    values, colour = np.unique(T, return_inverse=True)
    errors = fit.weights[:, None, None] * (np.linalg.inv(T) - ggl.covariance(X, standardize=True))
    assert np.abs(np.bincount(colour.ravel(), (errors * (T != 0)).ravel())).max() < 1e-3
    kept = T.take(fit.ties).all(axis=1)
    assert_array_equal(*T.take(fit.ties[kept]).T)
    assert_array_equal(*(T.take(fit.ties) == 0).T)
    assert graph.df == np.count_nonzero(np.triu(T)) - kept.sum() >= len(values) - 1
    assert_allclose(dense(ggl.refit(S, graph)), dense(graph.precision), atol=1e-3)


def test_one_edge_stays_exactly_if_it_pays_its_price():
    price = np.log(500) - 2 + 2 * np.log(4 + 1)
    for share, edges in (0.8, 0), (1.1, 1):
        r = np.sqrt(-np.expm1(-share * price / 500))
        S = [[1, r], [r, 1]]
        assert len(ggl.edges(ggl.prune(S, ggl.glasso(S, 0.01), 500))) == edges


def test_pruning_keeps_one_of_two_alike_and_a_hub_with_too_few_rows():
    rng = np.random.default_rng(0)
    a, b, c = rng.normal(size=(3, 300))
    S = np.corrcoef([a, a + 0.01 * b, a + c])
    assert len(ggl.edges(ggl.prune(S, ggl.glasso(S, 0.01), 300))) == 2
    X = rng.normal(size=(30, 50))
    X[:, 1:] += 2 * X[:, :1]
    lam = np.full((50, 50), np.inf)
    lam[0] = lam[:, 0] = 0.1
    S = np.corrcoef(X.T)
    assert len(ggl.edges(ggl.prune(S, ggl.glasso(S, lam), 30))) == 49


def gain_over_glasso(estimator, chances, n, form=np.asarray, **structure):
    gains = []
    for seed in range(4):
        truth = linked(np.random.default_rng(seed), chances)
        X = form(gaussian(truth, n, seed=seed))
        plain = f1(ggl.learn(ggl.glasso, X), truth)
        gains.append(f1(ggl.learn(estimator, X, **structure), truth) - plain)
    return np.mean(gains)


@parametrize("form", [np.asarray, partial(ggl.lazy_covariance, standardize=True)])
@parametrize("spans", [[8], [32, 16, 8]])
def test_a_true_tree_pays_and_a_wrong_one_costs_little(spans, form):
    column = np.arange(96)
    chances = 0.35 * (column[:, None] // 8 == column // 8)
    gain = partial(gain_over_glasso, ggl.tree_glasso, chances, 130, form)
    assert gain(levels=[column // span for span in spans]) > 0.07
    assert gain(levels=[column * 29 % 96 // span for span in spans]) > -0.025


def test_scales_pay():
    region = np.r_[np.arange(20), np.arange(60) // 3]
    fine = np.arange(80) >= 20
    apart = np.abs(region[:, None] - region)
    chances = np.where(fine[:, None] == fine, 0.4 * (apart == 1), 0.7 * (apart == 0))
    regions = [region[:20], region[20:]]
    assert gain_over_glasso(ggl.mixed_scale_glasso, chances, 160, regions=regions) > 0.03


def suppressed():
    """A precision with an edge between 0 and 1, which are uncorrelated: no l1 fit offers it."""
    truth = np.eye(8)
    for i, j, value in (0, 1, 0.25), (0, 2, 0.5), (1, 2, 0.5):
        truth[i, j] = truth[j, i] = value
    return truth


@parametrize(
    "estimator, graphs", [(ggl.glasso, ()), (ggl.fused_glasso, (3,)), (ggl.group_glasso, (3,))]
)
def test_the_steps_add_an_edge_that_a_sparse_fit_lacks_and_prune_does_not(
    estimator, graphs, monkeypatch
):
    X = gaussian(suppressed(), 600, graphs)
    monkeypatch.setattr(ggl, "_MAX_DEPTH", 8)  # the search ends near the top
    monkeypatch.setattr(ggl, "_lam_max", lambda method: 0.4)
    chosen = ggl.learn(estimator, X)
    pruned = ggl.prune(ggl.covariance(X, standardize=True), chosen.fit, 600)
    assert not chosen.fit.precision[..., 0, 1].any()
    assert not pruned.precision[..., 0, 1].any()
    assert chosen.graph.precision[..., 0, 1].all()


def test_the_steps_add_no_forbidden_edge():
    X = gaussian(suppressed(), 600, (2,))
    lam1 = np.full((8, 8), 0.05)
    lam1[0, 1] = lam1[1, 0] = np.inf
    T = ggl.learn(ggl.fused_glasso, X, lam1=lam1).graph.precision
    assert T[:, 0, 2].all()
    assert not T[:, 0, 1].any()
    assert not any(ggl.edges(quietly(ggl.learn, ggl.group_glasso, X, lam1=np.inf)))

    regions = [[0, 1], [1, 0, 0, 1, 0, 1]]  # column 2 is a part of region 1, and not of region 0
    T = ggl.learn(ggl.mixed_scale_glasso, X[0], regions=regions).graph.precision
    assert T[1, 2]
    assert not T[0, 2]


def test_the_steps_evidence_is_that_of_least_squares():
    X = series(0, 6, n=400, density=0.5)
    X -= X.mean(axis=0)
    lists, _ = ggl._adjacency_lists(6, np.zeros(3, dtype=int), np.array([2, 4, 5]))
    found = ggl._allocate_regressions(lists)
    present = np.array([True, True, False])
    for form in ggl.covariance, ggl.lazy_covariance:
        S = ggl._check_covariances(form(X))
        ggl._run_regressions(S, 0, lists, present, np.full(3, 400.0), np.array([0]), found)

        squares = [np.linalg.lstsq(X[:, x], X[:, 0], None)[1][0] for x in ([4], [2, 4], [2, 4, 5])]
        assert found.variance[0] == pytest.approx(squares[1] / 400)
        assert_allclose(found.z[[0, 2]] ** 2, -400 * np.diff(np.log(squares)))


@parametrize("people, n, p", [(40, 10, 9), (30, 13, 12), (25, 16, 24)])
def test_many_people_with_few_rows_get_their_sparse_graph(people, n, p):
    truth, X = chain(p, n, (people,))
    chosen, said = with_warnings(ggl.learn, ggl.group_glasso, X)
    assert f1(chosen, [truth] * people) > 0.8
    assert "follows from" not in said


def test_short_fused_windows_do_not_lose_by_the_steps():
    gains = []
    for seed in range(3):
        truth = np.array([chain(20, 1)[0]] * 12)
        truth[6:, 3, 4] = truth[6:, 4, 3] = 0
        X = [gaussian(T, 35, seed=100 * seed + k) for k, T in enumerate(truth)]
        chosen = ggl.learn(ggl.fused_glasso, X)
        gains.append(f1(chosen.graph, truth) - f1(chosen.fit, truth))
    assert np.mean(gains) > -0.01


# ==== Calling an estimator ========================================================================


@parametrize("name", MODELS)
def test_learn_takes_partials_wrappers_and_lazy_input(name):
    estimator, X, lams = case(name, density=0.1)
    wrappers = {
        1: lambda S, lam: estimator(S, lam),
        2: lambda S, a, b, **more: estimator(S, a, b, **more),
    }
    fit = ggl.learn(estimator, X).fit
    assert f1(ggl.learn(wrappers[len(lams)], X).fit, fit) > 0.8
    assert f1(ggl.learn(estimator, ggl.lazy_covariance(X, standardize=True)).fit, fit) > 0.95


def test_a_wrapper_gets_weights_only_if_it_can_use_them():
    X = [x[:n] for x, n in zip(chain(6, 300, (2,))[1], (300, 100), strict=True)]
    for wrapper, weights in [
        (lambda S, lam, weights: ggl.fused_glasso(S, lam, 0.05, weights=weights), [1.5, 0.5]),
        (lambda S, lam, **more: ggl.fused_glasso(S, lam, 0.05, weights=[1, 2], **more), [1, 2]),
        (lambda S, lam: ggl.fused_glasso(S, lam, 0.05), [1, 1]),
    ]:
        assert ggl.learn(wrapper, X).fit.weights.tolist() == weights


def test_an_own_estimator_sees_only_the_grids_penalties():
    seen = set()

    def three(S, a, b, c, weights=None):
        seen.add((a, b, c))
        return ggl.fused_glasso(S, a + c, b, weights=weights)

    X = [x[:n] for x, n in zip(chain(6, 300, (2,))[1], (300, 100), strict=True)]
    assert ggl.learn(three, X, grid=[(0.1, 0.05, 0.1)]).fit.weights.tolist() == [1.5, 0.5]
    assert seen == {(0.1, 0.05, 0.1)}


def test_either_penalty_can_be_fixed():
    X = chain(8, 200, (3,))[1]
    assert ggl.learn(ggl.fused_glasso, X, lam2=0.02).fit.lams[1] == 0.02
    assert ggl.learn(partial(ggl.group_glasso, lam1=0.01), X).fit.lams[0] == 0.01


@parametrize("name", MODELS)
def test_fit_edges(name):
    estimator, X, lams = case(name)
    S = ggl.covariance(X)
    for wanted in 0, 5, 60:
        T = ggl.fit_edges(estimator, S, wanted, *lams[1:]).precision
        assert np.count_nonzero(np.triu(T, 1)) / (T.size / 24**2) == pytest.approx(wanted, abs=2)


def test_an_unknown_keyword_is_named():
    for call in ggl.learn, ggl.cross_validate:
        with pytest.raises(TypeError, match="'weights'"):
            call(ggl.glasso, X6, weights=[1])


def test_an_own_estimators_error_is_not_hidden_and_its_result_must_be_a_fit():
    def broken(S, lam, **more):
        raise TypeError("mine")

    with pytest.raises(TypeError, match="mine"):
        ggl.learn(broken, X6)
    with pytest.raises(ValueError, match="not a Fit"):
        ggl.path(lambda S, lam: ggl.glasso(S, lam).precision, S6, [0.1])


def test_an_own_estimator_does_not_swallow_the_callers_keywords():
    def mine(S, lam, subjects=None, n=None):
        assert subjects is None and n is None
        return ggl.glasso(S, lam)

    truth, X = chain(8, 600)
    who = np.arange(600) // 30
    X += 3 * np.random.default_rng(0).normal(size=(20, 8))[who]
    chosen = ggl.learn(mine, X, subjects=who, n=500)
    assert chosen.n == 500 and f1(chosen, truth) > 0.9


def test_learn_takes_any_estimator_and_a_cohort_of_one():
    A = chain(8, 300)[1]
    norm = lambda T: 0.1 * l1(T), lambda M, step: ggl.soft_threshold(M, 0.1 * step)
    own = ggl.learn(ggl.structural_glasso, A, grid=[norm]).graph
    plain = ggl.learn(ggl.glasso, A, grid=[0.1], penalize_diagonal=True).graph
    assert_allclose(own.precision, plain.precision, atol=1e-3)
    assert ggl.edges(ggl.learn(ggl.glasso, [A])) == ggl.edges(ggl.learn(ggl.glasso, A))

    regions = [[0, 1, 2], [0, 0, 1, 2, 2]]
    graph = ggl.learn(ggl.mixed_scale_glasso, A, regions=regions).graph
    assert ggl.mixed_scale_glasso(np.corrcoef(A.T), 0.1, 0.05, regions, init=graph).converged


# ==== Searching and choosing ======================================================================


@parametrize("order", GRIDS)
@parametrize("name", ["glasso", "fused"])
def test_a_grids_points_score_as_they_do_alone(name, order):
    estimator, X, (_, *lam2) = case(name)
    X = X[..., :20, :]  # singular, so that some points have no solution, and some no refit
    S = ggl.covariance(X, standardize=True)
    grid = [(lam, *[0.1 * min(lam, 1)] * len(lam2)) for lam in GRIDS[order]]
    searches = [
        partial(ggl.cross_validate, estimator, X, standardize=True, folds=3),
        partial(ggl.select, estimator, S, 20, refit=False, gamma=0),
    ]
    for search in searches:
        together = quietly(search, grid=grid, tol=1e-11).scores
        for lams, score in zip(grid, together, strict=True):
            if lams[0] == 0:
                assert score == np.inf
            else:
                alone = quietly(search, grid=[lams], tol=1e-11).scores
                assert score == pytest.approx(alone[0], rel=1e-3)


def test_a_default_search_looks_beyond_a_first_valley():
    """One pair has so large a variance that its edge enters long before any other."""
    truth, X = chain(30, 400)
    X[:, :2] *= 12
    X[:, 2:14] = 5 * np.random.default_rng(1).normal(size=(400, 12))
    S = ggl.covariance(X)
    plain = quietly(ggl.select, ggl.glasso, S, 400, grid=np.geomspace(100, 0.1, 25))
    chosen = ggl.select(ggl.glasso, S, 400)
    assert chosen.scores.min() < plain.scores.min() + 30


@parametrize("options", [{"refit": False}, {"criterion": "aic"}, {"criterion": "support"}])
def test_a_default_search_crosses_a_long_ridge(options):
    """A few strong signals make a dense graph early, which then hardly grows for a long time."""
    for seed in range(6):
        rng = np.random.default_rng(seed)
        signals = rng.normal(size=(70, 3)) @ rng.normal(size=(3, 20))
        S = np.corrcoef((signals + 0.3 * series(seed, 20, n=70)).T)
        search = partial(quietly, ggl.select, ggl.glasso, S, 70, **options)
        plain = search(grid=np.geomspace(1, 0.003, 25))
        assert search().scores.min() < plain.scores.min() + 30


@parametrize(
    "limits",
    [
        {"_EXACT_REFIT_ENTRIES": 0, "_MAX_MEAN_DEGREE": 5, "_TIGHT_TOL_SIZE": 0},
        {"_WORK_LIMIT": 1e7},
    ],
)
def test_a_search_whose_score_falls_for_ever_stops_and_says_why(limits, monkeypatch):
    X = band_passed(chain(80, 400)[1], 0.02, 0.06) + 1e-3 * series(1, 80, n=400, density=0)
    for name, value in limits.items():
        monkeypatch.setattr(ggl, name, value)
    with pytest.warns(UserWarning, match="stopped before.*n were too large"):
        chosen = ggl.select(ggl.glasso, np.corrcoef(X.T), 400, criterion="support")
    assert chosen.fit.converged
    assert len(chosen.grid) < 25


@parametrize("name", MODELS)
def test_the_default_search_matches_a_wide_grid(name):
    estimator, X, lams = case(name, density=0.1)
    S = ggl.covariance(X, standardize=True)
    chosen = ggl.select(estimator, S, 60)
    ratios = [(1,)] if len(lams) == 1 else [(1, 0), (1, 0.2), (1, 1)]
    grid = [tuple(t * np.array(ratio)) for ratio in ratios for t in np.geomspace(2, 0.05, 20)]
    wide = ggl.select(estimator, S, 60, grid=grid).scores
    assert chosen.scores.min() < wide.min() + 15 < wide[0]
    assert len(chosen.grid) == len(chosen.scores)
    assert chosen.fit.gap <= 1e-7
    assert chosen.fit.lams == tuple(np.atleast_1d(chosen.grid[chosen.scores.argmin()]))
    assert ggl.ebic(S, chosen.fit, 60) == pytest.approx(chosen.scores.min(), abs=1)


@parametrize("seed", range(2))
def test_the_best_ratio_of_two_penalties_may_lie_far_from_the_middle_one(seed):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(700, 30))
    for j in range(1, 30):  # a tree with hubs, whose two halves have nothing in common
        X[:, j] += 0.9 * X[:, int(j * rng.random() ** 2)]
    pairs = np.arange(30).reshape(2, -1).T
    grid = [(lam, ratio * lam) for ratio in (0, 0.1, 1) for lam in np.geomspace(1, 0.02, 14)]
    by_ebic = partial(quietly, ggl.select, ggl.symmetric_glasso, np.corrcoef(X.T), 700, pairs=pairs)
    assert by_ebic().scores.min() < by_ebic(grid=grid).scores.min() + 40
    by_folds = partial(quietly, ggl.cross_validate, ggl.symmetric_glasso, X, pairs=pairs)
    assert 700 * (by_folds().scores.min() - by_folds(grid=grid).scores.min()) < 5


def test_learn_on_many_variables_scores_few_points_and_adds_the_rest_by_steps():
    truth, X = chain(1100, 150)
    chosen = ggl.learn(ggl.glasso, X)
    assert len(chosen.grid) <= 3
    assert f1(chosen, truth) > 0.9


def test_a_cold_tree_fit_is_solved_by_coordinate_descent():
    X = chain(48, 400)[1] + np.random.default_rng(1).normal(size=(400, 1))
    fit = partial(
        ggl.tree_glasso, np.corrcoef(X.T), 0.05, [np.arange(48) // 16, np.arange(48) // 4]
    )
    assert fit().n_iter <= fit(solver="cd").n_iter + 3


def test_a_default_search_reports_the_scores_that_it_found(capsys):
    chosen = ggl.select(ggl.glasso, corr(0, 24), 60, verbose=True)
    printed = re.findall(r"score (\S+)", capsys.readouterr().err)
    assert {f"{score:.8g}" for score in chosen.scores} <= set(printed)


def test_a_search_gives_the_same_on_any_number_of_threads(monkeypatch):
    X = chain(30, 80, (4,))[1]
    results = []
    for threads in 1, 3:
        monkeypatch.setattr(ggl, "_thread_limit", partial(int, threads))
        learnt = ggl.learn(ggl.fused_glasso, X)
        validated = ggl.cross_validate(ggl.fused_glasso, X)
        results.append([learnt.scores.tolist(), validated.scores.tolist()])
    assert results[0] == results[1]


def test_an_unpenalised_edge_does_not_derail_the_search():
    (truth, X) = chain(12, 500)
    prior = np.full((12, 12), 0.01)
    prior[0, 1] = prior[1, 0] = 0
    chosen = ggl.learn(lambda S, lam: ggl.glasso(S, lam * prior), X)
    assert f1(chosen.fit, truth) > 0.9
    assert max(chosen.grid) < 200


@parametrize(
    "limit, value, warning",
    [("_WORK_LIMIT", 2e7, "too long"), ("_fits_in_memory", lambda needed: needed < 3e6, "GiB")],
)
def test_a_lazy_search_stops_before_a_block_out_of_reach(limit, value, warning, monkeypatch):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(200, 600))
    X += np.repeat(rng.normal(size=(200, 150)), 4, axis=1)  # blocks of four
    X += rng.normal(size=(200, 1))  # which a low penalty joins
    monkeypatch.setattr(ggl, limit, value)
    with pytest.warns(UserWarning, match=f"stopped before.*{warning}"):
        chosen = ggl.learn(ggl.glasso, ggl.lazy_covariance(X, standardize=True), hidden=0)
    assert chosen.fit.converged
    assert chosen.fit.df > 1000
    assert chosen.graph.converged


def test_select_finds_a_chain_and_warns_at_the_dense_end():
    truth, X = chain(12, 1000)
    S = ggl.covariance(X)
    assert ggl.recovery(ggl.select(ggl.glasso, S, 1000).fit, truth)["f1"] > 0.9
    with pytest.warns(UserWarning, match="dense end"):
        ggl.select(ggl.glasso, S, 1000, grid=[5.0, 0.5])


def test_a_search_without_refits_chooses_about_as_well(monkeypatch):
    truth, draws = chain(20, 60, (5, 4))
    search = partial(ggl.select, ggl.fused_glasso, n=60, criterion="support")
    covariances = [ggl.covariance(X, standardize=True) for X in draws]
    exact = [search(S).scores.min() for S in covariances]
    monkeypatch.setattr(ggl, "_EXACT_REFIT_ENTRIES", 0)
    approximate = list(map(search, covariances))
    for S, chosen, least in zip(covariances, approximate, exact, strict=True):
        assert len(chosen.fit.ties)
        assert search(S, grid=[chosen.fit.lams]).scores[0] < least + 20
    assert np.mean([f1(chosen, [truth] * 4) for chosen in approximate]) > 0.9


# ==== Learning a graph ============================================================================


def test_many_windows_of_few_rows_find_their_common_chain_or_say_why_not():
    truth, X = chain(20, 8, (48,))
    truths = np.array([truth] * 48)
    assert f1(quietly(ggl.learn, ggl.fused_glasso, X), truths) > 0.95
    chosen, warned = with_warnings(ggl.learn, ggl.fused_glasso, X[:, :5])
    assert ggl.recovery(chosen.fit, truths)["tpr"] > 0.9
    assert "merge it with another" in warned


@parametrize(
    "estimator, sizes",
    [(ggl.fused_glasso, [40] * 6), (ggl.group_glasso, [40] * 12), (ggl.fused_glasso, [400, 30])],
)
def test_learn_pools_small_groups(estimator, sizes):
    truth, X = chain(20, 400, (len(sizes),))
    fit = silently(ggl.learn, estimator, [x[:n] for x, n in zip(X, sizes, strict=True)]).graph
    assert f1(fit, [truth] * len(sizes)) > 0.9
    assert_allclose(fit.weights, sizes / np.mean(sizes))


@parametrize("estimator, shape", [(ggl.glasso, (100, 40)), (ggl.group_glasso, (5, 40, 20))])
def test_learn_finds_nothing_in_noise_and_says_so(estimator, shape):
    with pytest.warns(UserWarning, match="no edges"):
        fit = ggl.learn(estimator, np.random.default_rng(0).normal(size=shape)).fit
    assert not np.triu(fit.precision, 1).any()
    with pytest.warns(UserWarning, match="no edges"):
        ggl.learn(estimator, ggl.lazy_covariance(np.random.default_rng(0).normal(size=shape)))


def test_learn_names_variables_and_groups():
    X = chain(6, 200, (2,))[1]
    tables = {"well": pd.DataFrame(X[0], columns=LABELS), "ill": pd.DataFrame(X[1], columns=LABELS)}
    fit = ggl.learn(ggl.group_glasso, tables, weights=pd.Series({"ill": 2, "well": 1})).fit
    assert (fit.names, fit.titles, fit.weights.tolist()) == (LABELS, ["well", "ill"], [1, 2])
    assert ggl.edges(fit) == ggl.edges(fit.precision, LABELS)
    axes = ggl.plot(fit)
    assert [ax.get_title() for ax in axes] == fit.titles
    assert [label.get_text() for label in axes[0].get_xticklabels()] == LABELS
    assert ggl.learn(ggl.glasso, X[0], names="u v w x y z".split()).fit.names[-1] == "z"


def test_a_grid_without_refits_on_very_few_rows():
    chosen = quietly(ggl.learn, ggl.glasso, chain(30, 8)[1], grid=[0.15, 0.05], refit=False)
    assert chosen.fit.lams == (0.15,)
    assert chosen.graph.converged


def test_with_no_refit_in_reach_the_pruned_graph_keeps_some_penalty(monkeypatch):
    refit = ggl._refit

    def penalised_only(S, colours, near, options, n=0, lam=0.0):
        if not lam:
            raise ggl._TooLarge
        return refit(S, colours, near, options, n, lam)

    truth = lattice(6)
    X = gaussian(truth, 400)
    monkeypatch.setattr(ggl, "_refit", penalised_only)
    monkeypatch.setattr(ggl, "_EXACT_REFIT_ENTRIES", 0)
    with pytest.warns(UserWarning, match="too slow to find.*keep an l1 penalty"):
        chosen = ggl.learn(ggl.glasso, X)
    graph = chosen.graph
    assert graph.converged
    assert 0 < graph.lams[0] < chosen.fit.lams[0]
    assert f1(graph, truth) > 0.95 > f1(chosen.fit, truth)

    on_its_edges = np.where(graph.precision != 0, graph.lams[0], np.inf)
    want = ggl.glasso(np.corrcoef(X.T), on_its_edges)
    assert graph.objective == pytest.approx(want.objective, abs=1e-4)


@parametrize("noise", [0, 0.1])
@parametrize("options", [{}, {"robust": True, "penalty": "group"}])
def test_regions_that_average_their_parts_get_each_scales_own_graph(noise, options):
    truth = lattice(6)
    parts = gaussian(truth, 800)
    means = parts.reshape(-1, 12, 3).mean(axis=2) + noise * gaussian(np.eye(12), 800, seed=1)
    regions = [np.arange(12), np.arange(36) // 3]
    X = np.c_[means, parts]
    chosen, said = with_warnings(ggl.learn, ggl.mixed_scale_glasso, X, regions=regions, **options)
    assert "scored within it" in said
    T = chosen.graph.precision
    assert chosen.graph.converged
    assert f1(T[12:, 12:], truth) > 0.9
    assert f1(T[:12, :12], quietly(ggl.learn, ggl.glasso, means)) > 0.85
    assert T[:12, 12:].any(axis=1).all()
    assert not T[:12, 12:][regions[0][:, None] != regions[1]].any()
    assert chosen.n == 800


def test_learn_weighs_groups_by_their_effective_n():
    X = chain(10, 600)[1]
    groups = {"rough": X, "smooth": autoregressive(X[::-1], 0.7)}
    chosen = ggl.learn(ggl.group_glasso, groups)
    assert_array_equal(chosen.n, ggl.effective_n(groups))
    assert_allclose(chosen.graph.weights, chosen.n / chosen.n.mean())
    assert f"n=600, {chosen.n[1]:.0f}, robust=False, hidden=0)" in repr(chosen)
    assert ggl.learn(ggl.group_glasso, groups, n={"smooth": 90, "rough": 80}).n.tolist() == [80, 90]


def test_a_penalty_means_one_thing_in_learn_and_in_resampling():
    X = [
        x[:n] * np.geomspace(0.1, 100, 10)
        for x, n in zip(chain(10, 400, (2,))[1], (400, 80), strict=True)
    ]
    fit = ggl.learn(ggl.fused_glasso, X).fit
    often = ggl.stability(ggl.fused_glasso, X, *fit.lams, fraction=1, repeats=1)
    assert_array_equal(often, (fit.precision != 0) & ~np.eye(10, dtype=bool))
    by_folds = ggl.cross_validate(ggl.fused_glasso, X, grid=[fit.lams]).fit
    assert_allclose(by_folds.precision, fit.precision, atol=2e-3)


def test_reversing_items_changes_only_signs():
    X = gaussian(np.linalg.inv(corr(0, 30, n=300) + 0.1 * np.eye(30)), 200)
    signs = np.random.default_rng(0).choice([-1, 1], 30)
    T, reversed_T = (quietly(ggl.learn, ggl.glasso, Y).graph.precision for Y in (X, X * signs))
    assert_allclose(reversed_T, T * np.outer(signs, signs), atol=1e-3)


@parametrize("estimator", [ggl.fused_glasso, ggl.group_glasso])
@parametrize("high", [0.9, 1e5, np.inf])
def test_a_matrix_of_penalties_binds_the_graph(estimator, high):
    prior = np.full((10, 10), 0.1)
    prior[0, 1] = prior[1, 0] = high
    chosen = ggl.learn(estimator, chain(10, 200, (2,))[1], lam1=prior)
    assert not chosen.graph.precision[:, 0, 1].any()
    assert chosen.graph.precision[:, 1, 2].all()


def test_an_unpenalised_edge_stays_in_the_graph():
    prior = np.full((10, 10), 0.1)
    prior[0, 9] = prior[9, 0] = 0
    chosen = ggl.learn(ggl.glasso, chain(10, 200)[1], grid=[prior, 2 * prior])
    assert chosen.graph.precision[0, 9]
    assert len(ggl.edges(chosen)) == 10


def test_the_graph_keeps_forbidden_edges_out_and_forced_ties_in():
    X = chain(12, 300)[1]
    prior = np.ones((12, 12))
    prior[3, 4] = prior[4, 3] = np.inf
    assert ggl.learn(lambda S, lam: ggl.glasso(S, lam * prior), X).graph.precision[3, 4] == 0
    T = ggl.learn(ggl.symmetric_glasso, X, force=KINDS).graph.precision
    partner = np.r_[6:12, 0:6]
    assert_array_equal(T, T[partner][:, partner])


def test_weights_are_unshrunk_in_a_small_group():
    X = chain(20, 1000, (2,))[1]
    for matrix in ggl.partial_correlation(ggl.learn(ggl.group_glasso, [X[0], X[1, :100]])):
        assert np.median(matrix.diagonal(1)) == pytest.approx(-0.4, abs=0.05)


def test_learn_is_its_public_steps():
    X = np.exp(autoregressive(chain(15, 500)[1], 0.5))
    options = {"standardize": True, "robust": True, "hidden": 1}
    grid = [0.5, 0.3, 0.2, 0.1, 0.03]
    S = ggl.covariance(X, **options)
    n = ggl.effective_n(ggl.lazy_covariance(X, **options))
    fit = ggl.select(ggl.glasso, S, n, criterion="support", grid=grid).fit
    chosen = ggl.learn(ggl.glasso, X, grid=grid, **options)
    assert chosen.n == pytest.approx(n)
    assert_allclose(chosen.fit.precision, fit.precision, atol=1e-9)
    assert_allclose(chosen.graph.precision, ggl.prune(S, fit, n).precision, atol=1e-9)


# ==== Resampling ==================================================================================


@parametrize("standardize", [False, True])
def test_a_column_that_is_constant_in_a_subsample_has_no_edges_there(standardize):
    X = chain(6, 100)[1]
    X[:, 5] = np.arange(100) == X[:, 0].argmax()
    often = ggl.stability(ggl.glasso, X, 1e-6, repeats=40, standardize=standardize)
    assert often[0, 1] == 1
    assert 0.3 < often[0, 5] < 0.7
    assert np.isfinite(ggl.cross_validate(ggl.glasso, X, standardize=standardize).scores).all()


def test_cross_validation_scores_contiguous_folds():
    from sklearn.model_selection import KFold

    X = 5 + series(0, 10, n=43)
    grid = [1.0, 0.1, 0.001]
    want = np.zeros(3)
    for (train, test), k in itertools.product(KFold(4).split(X), range(3)):
        T = ggl.glasso(np.corrcoef(X[train].T), grid[k], tol=1e-12).precision
        Z = (X[test] - X[train].mean(axis=0)) / X[train].std(axis=0)
        want[k] += (np.sum(Z @ T * Z) - len(Z) * np.linalg.slogdet(T)[1]) / 43
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        chosen = ggl.cross_validate(ggl.glasso, X, grid=grid, folds=4, standardize=True, tol=1e-12)
    assert_allclose(chosen.scores, want, rtol=1e-4)
    assert chosen.fit.lams == (grid[want.argmin()],)


def test_stability():
    truth, X = chain(10, 800, (2,))
    run = partial(ggl.stability, ggl.group_glasso, X, 0.25, 0.05, repeats=12, standardize=True)
    often = run()
    assert often.shape == (2, 10, 10)
    assert often[:, truth == 0.4].min() > 0.9
    assert np.triu(often, 4).max() < 0.2
    assert_array_equal(often, run())
    assert (often != run(seed=1)).any()


def test_resampling_takes_robust_and_hidden():
    X = np.exp(chain(20, 200)[1])
    options = {"standardize": True, "robust": True, "hidden": 1}
    cleaned = ggl.lazy_covariance(X, **options).data[0].T
    for call in [
        lambda X, **more: ggl.cross_validate(ggl.glasso, X, **more).fit.precision,
        lambda X, **more: ggl.stability(ggl.glasso, X, 0.2, repeats=5, **more),
    ]:
        assert_allclose(call(X, **options), call(cleaned, standardize=True), atol=1e-4)


def test_folds_and_subsamples_take_whole_subjects():
    X, who = panel(np.random.default_rng(0), chain(6, 1)[0], 4, 10)
    centred = X - pd.DataFrame(X).groupby(who).transform("mean").to_numpy()
    seen = []

    def spy(S, lam):
        seen.append(S)
        return ggl.glasso(S, lam)

    ggl.stability(spy, X, 0.2, subjects=who, repeats=6, standardize=True)
    ggl.cross_validate(spy, X, grid=[0.2], folds=2, subjects=who, standardize=True)
    couples = itertools.combinations(range(4), 2)
    possible = [np.corrcoef(centred[np.isin(who, couple)].T) for couple in couples]
    for S in seen[:8]:
        assert any(np.allclose(S, one) for one in possible)


@parametrize("resample", [ggl.cross_validate, ggl.stability])
def test_empty_rows_and_scans_take_no_place_in_folds_or_subsamples(resample):
    def answer(X):
        if resample is ggl.stability:
            return resample(ggl.glasso, X, 0.1, repeats=10, missing=True)
        return quietly(resample, ggl.glasso, X, grid=[0.3, 0.1], missing=True).scores

    scans = list(chain(6, 30, (6,))[1])
    empty = np.full((30, 6), np.nan)
    assert_allclose(answer([empty, *scans, empty, empty]), answer(scans))
    assert_allclose(answer(np.vstack([*scans, *[empty] * 12])), answer(np.vstack(scans)))


def test_resampling_fills_missing_values():
    truth, X = chain(8, 400)
    X = seldom_asked(None, with_missing(np.random.default_rng(0), X, 0.15))
    often = ggl.stability(ggl.glasso, X, 0.25, repeats=10, standardize=True, missing=True)
    assert often.diagonal(1)[:6].min() > 0.8
    assert np.triu(often[:7, :7], 3).max() < 0.3
    chosen = ggl.cross_validate(ggl.glasso, X, standardize=True, missing=True)
    assert ggl.recovery(chosen, truth)["tpr"] > 0.8


def test_folds_of_regions_and_their_exact_means_have_a_best_penalty():
    parts = gaussian(lattice(6), 400)
    X = np.c_[parts.reshape(-1, 12, 3).mean(axis=2), parts]
    regions = [np.arange(12), np.arange(36) // 3]
    chosen, text = with_warnings(ggl.cross_validate, ggl.mixed_scale_glasso, X, regions=regions)
    assert "scored within it" in text
    assert 0 < chosen.scores.argmin() < len(chosen.scores) - 1
    assert chosen.fit.lams[0] > 0.005


# ==== Testing edges and differences ===============================================================


def test_a_left_right_test_ignores_the_order_of_the_columns():
    X = series(0, 20, n=200)
    pairs = np.arange(18).reshape(9, 2)
    want = ggl.differences(X, pairs=pairs)["q"]
    for seed in range(5):
        order = np.random.default_rng(seed).permutation(20)
        assert_allclose(ggl.differences(X[:, order], pairs=order.argsort()[pairs])["q"], want)


def without_edge(truth, i, j):
    other = truth.copy()
    other[i, j] = other[j, i] = 0
    return other


DESIGNS = {  # name: (columns, rows, what happens to the rows, options)
    "plain": (20, 300, lambda rng, X: X, {}),
    "more columns than rows": (150, 120, lambda rng, X: X, {}),
    "a series": (20, 1000, lambda rng, X: autoregressive(X, 0.7), {}),
    "a band": (20, 1200, lambda rng, X: band_passed(X, 0.02, 0.14), {}),
    "heavy tails": (20, 600, lambda rng, X: X / np.sqrt(rng.chisquare(6, (len(X), 1))), {}),
    "skew": (20, 300, lambda rng, X: np.exp(X), {"robust": True}),
    "gaps": (20, 600, with_missing, {"missing": True}),
}


@parametrize("design", DESIGNS)
def test_edges_and_differences_keep_their_error_rates(design):
    p, n, damage, options = DESIGNS[design]
    truth = chain(p, 1)[0]
    other = without_edge(truth, 4, 5)
    rng = np.random.default_rng(1)
    # With one true difference, a draw's false share is 0, 1/2 or 1. So its mean needs many draws.
    groups = [[damage(rng, draw(rng, T, n)) for T in (truth, other)] for _ in range(100)]

    edges = [quietly(ggl.significance, X, **options) for X, _ in groups[:8]]
    false, power, coverage = rates(edges, partial_of(truth))
    assert false < 0.1
    assert power > 0.6
    assert 0.93 < coverage < 0.985

    changes = [quietly(ggl.differences, X, **options) for X in groups]
    false, power, coverage = rates(changes, partial_of(other) - partial_of(truth))
    assert false < 0.085  # 0.05, and two standard errors
    assert 0.93 < coverage < 0.985
    assert power > 0.8 or p > n


def test_one_pair_in_many_rows_is_fishers_test():
    X = chain(2, 20_000)[1]
    (row,) = ggl.significance(X, level=0.9)
    theirs = scipy.stats.pearsonr(*X.T)
    assert row["estimate"] == pytest.approx(theirs.statistic, abs=1e-9)
    assert_allclose([row["low"], row["high"]], theirs.confidence_interval(0.9), atol=3e-4)


def test_estimates_in_a_dense_graph_are_near_the_inverses():
    X = series(0, 8, n=5000, density=0.9) + series(1, 8, n=5000, density=0)
    table = ggl.significance(X)
    want = partial_of(np.linalg.inv(np.cov(X.T)))[table["a"], table["b"]]
    assert_allclose(table["estimate"], want, atol=0.01)


def test_the_table_is_sorted_and_consistent():
    frame = pd.DataFrame(chain(6, 80)[1], columns=LABELS)
    one = ggl.significance(frame, level=0.8)
    two = ggl.differences({"x": frame, "y": TABLE}, level=0.8)
    assert one.dtype.names == ("a", "b", "estimate", "low", "high", "p", "q")
    assert_allclose(one["q"], scipy.stats.false_discovery_control(one["p"]))
    assert_allclose(two["estimate"], two["second"] - two["first"])
    for table in one, two:
        assert sorted(table[["a", "b"]].tolist()) == list(itertools.combinations(LABELS, 2))
        assert_array_equal(np.sort(table, order=["q", "p"]), table)
        assert_array_equal(table["low"] * table["high"] > 0, table["p"] < 0.2)


def test_tests_ignore_units_signs_and_the_order_of_columns():
    rng = np.random.default_rng(0)
    X = autoregressive(series(0, 600, n=100, density=0.003), 0.5)
    order = rng.permutation(600)
    units = rng.choice([-1, 1], 600) * np.exp(rng.normal(size=600))
    want = ggl.significance(X)
    assert_allclose(ggl.significance(X[:, order] * units + 3)["p"], want["p"], rtol=1e-5)


def test_subjects_are_the_units_of_a_claim_about_people():
    rng = np.random.default_rng(0)
    truth = chain(12, 1)[0] + 0.5 * np.eye(12)
    by_subjects = []
    by_rows = []
    for _ in range(5):
        (X, a), (Y, b) = (cohort(rng, truth, 12, 300, spread=0.1) for _ in "ab")
        by_subjects.append(ggl.differences([X, Y], subjects=[a, b + 12]))
        scans = [np.vstack([scipy.stats.zscore(x) for x in np.split(Z, 12)]) for Z in (X, Y)]
        by_rows.append(ggl.differences(scans))
    assert 0.02 < np.mean(np.concatenate(by_subjects)["p"] < 0.05) < 0.08
    assert np.mean(np.concatenate(by_rows)["p"] < 0.05) > 0.15

    Y, b = cohort(rng, without_edge(truth, 2, 3), 20, 300, spread=0.05)
    top = ggl.differences([X, Y], subjects=[a, b + 12])[0]
    assert (top["a"], top["b"]) == (2, 3)
    assert top["q"] < 0.05


def test_a_real_table_split_at_random_has_no_differences():
    from sklearn.datasets import load_diabetes

    X = load_diabetes().data
    rng = np.random.default_rng(0)
    halves = (np.split(rng.permutation(X), 2) for _ in range(100))
    tables = [quietly(ggl.differences, groups) for groups in halves]
    assert sum(table["q"][0] <= 0.05 for table in tables) <= 8
    p = np.concatenate(tables)["p"]
    assert (
        0.015 < np.mean(p[p < 1] < 0.05) < 0.08
    )  # total cholesterol is a total, and is not tested


def test_pairing_shows_a_change_that_two_samples_hide():
    rng = np.random.default_rng(0)
    truth = chain(10, 1)[0]
    other = (truth + without_edge(truth, 2, 3)) / 2
    person = rng.normal(size=(200, 10))

    def measured(T):
        shocks = person + 0.2 * rng.normal(size=(200, 10))
        return shocks @ np.linalg.inv(scipy.linalg.sqrtm(T))

    before = measured(truth)
    after = measured(other)
    order = rng.permutation(200)
    table = ggl.differences([before, after[order]], subjects=[np.arange(200), order])
    assert table[table["q"] <= 0.01][["a", "b"]].tolist() == [(2, 3)]
    assert ggl.differences([before, after])["q"].min() > 0.05
    assert (ggl.differences([before, before], subjects=[order, order])["p"] > 0.99).all()


def test_left_against_right():
    truth = scipy.linalg.block_diag(chain(4, 1)[0], without_edge(chain(4, 1)[0], 1, 2), 1)
    X = draw(np.random.default_rng(0), truth, 800)
    table = ggl.differences(X, pairs=np.arange(8).reshape(2, 4).T)  # column 8 is on the midline
    assert len(table) == (36 - 4) // 2
    assert table[table["q"] <= 0.01][["a", "b"]].tolist() == [(1, 2)]
    assert (table[0]["first"], table[0]["second"]) == pytest.approx((-0.4, 0), abs=0.08)


def test_a_pair_without_evidence_has_none_in_the_table():
    rng = np.random.default_rng(0)
    truth = chain(10, 1)[0]
    table = ggl.significance(never_together(rng, draw(rng, truth, 400)), missing=True)
    unseen = table[(table["a"] < 4) & (table["b"] >= 6)]
    assert set(unseen[["estimate", "low", "high", "p"]].tolist()) == {(0, -1, 1, 1)}

    X = gaussian(truth, 400, (2,))
    X[1, ::2, 0] = X[1, 1::2, 1] = np.nan
    table = ggl.differences(X, missing=True)
    assert table[table["b"] == 1][["estimate", "p"]].tolist() == [(0, 1)]

    X, who = cohort(rng, truth, 10, 100)
    X[100:, 9] = np.nan  # so one subject alone has it
    table = ggl.significance(X, subjects=who, missing=True)
    assert (table["p"][table["b"] == 9] == 1).all()


def test_few_subjects_get_a_warning_and_progress_is_reported(capsys, monkeypatch):
    monkeypatch.setattr(ggl._this_thread, "due", 0, raising=False)
    with pytest.warns(UserWarning, match="only 3 subjects"):
        ggl.significance(X6, subjects=np.arange(60) // 20, verbose=True)
    assert "variable" in capsys.readouterr().err


def null_study(rng, chosen):
    """Two groups from one chain of 20, which need the chosen options; and those options."""
    truth = chain(20, 1)[0]
    X = draw(rng, truth, 2 * 12 * 40).reshape(2, 12, 40, 20)
    options = {}
    if "series" in chosen:
        X[..., :5] = scipy.signal.lfilter([1], [1, -0.8], X[..., :5], axis=2)
    if "hidden" in chosen:
        X += rng.normal(size=(2, 12, 40, 1)) * rng.normal(1, 1, 20)
        options["hidden"] = 1
    if "robust" in chosen:
        X[rng.random(X.shape) < 0.005] = 99
        options["robust"] = True
    if "missing" in chosen:
        X[0] = with_missing(rng, X[0], 0.15)
        options["missing"] = True
    if "cohort" in chosen:
        X += 3 * rng.normal(size=(2, 12, 1, 20))
    else:
        X = X.reshape(2, -1, 20)
    if "covariates" in chosen:
        options["covariates"] = rng.normal([[0], [0.5]], 1, X.shape[:2])
    return X, options


def test_random_pairs_of_options_keep_the_error_rate():
    rng = np.random.default_rng(0)
    options = ["series", "hidden", "robust", "missing", "cohort", "covariates"]
    tables = []
    for _ in range(80):
        X, needed = null_study(rng, rng.choice(options, 2, replace=False))
        tables.append(quietly(ggl.differences, X, **needed))
    assert sum(bool(discoveries(table)) for table in tables) <= 8  # 5% gives more once in 50
    assert 0.02 < np.mean(np.concatenate(tables)["p"] < 0.05) < 0.06


def test_robust_costs_a_few_clean_columns_nothing():
    tables = [ggl.significance(X, robust=True) for X in gaussian(np.eye(4), 300, (300,))]
    assert np.mean([bool(discoveries(table)) for table in tables]) < 0.08


def test_sorted_rows_keep_their_power():
    X = chain(5, 300)[1]
    want = ggl.significance(X)["p"]
    for key in X[:, 2], X.sum(axis=1), X[:, 0] > 0:
        assert_allclose(ggl.significance(X[key.argsort(kind="stable")])["p"], want, rtol=1e-6)


def test_a_small_group_against_a_large_one():
    rng = np.random.default_rng(0)
    X, _ = cohort(rng, chain(15, 1)[0] + 0.5 * np.eye(15), 65, 60, spread=0.08)
    splits = (rng.permutation(X.reshape(65, 60, 15)) for _ in range(30))
    tables = [quietly(ggl.differences, [scans[:5], scans[5:]]) for scans in splits]
    assert sum(bool(discoveries(table)) for table in tables) <= 3


def test_a_group_that_is_partly_a_series_keeps_the_error_rate_on_either_side():
    found = []
    for seed in range(100):
        A, B = np.random.default_rng(seed).normal(size=(2, 200, 20))
        A[:, :6] = autoregressive(A[:, :6], 0.9)
        found.append(ggl.differences([B, A])["q"].min() <= 0.05)
    assert np.mean(found) < 0.1


# ==== Detrending ==================================================================================


def test_var_residuals_in_raw_units():
    X = series(0, 4).cumsum(axis=0)
    past = np.column_stack([np.ones(59), X[:-1]])
    want = X[1:] - past @ np.linalg.lstsq(past, X[1:], rcond=None)[0]
    units = np.array([1e-9, 1, 1e3, 1e9])
    with pytest.warns(UserWarning, match="only their units are small"):
        assert_allclose(ggl.detrend((X + 1e4) * units) / units, want, atol=1e-8)
    assert [part.shape for part in ggl.detrend([X, X[:30]])] == [(59, 4), (29, 4)]


@parametrize("volumes, kept, dtype", [(200, 33, "f8"), (600, 50, "f4")])
def test_var_residuals_of_band_passed_series_are_pointed_out(volumes, kept, dtype):
    X = chain(60, volumes)[1]
    spectrum = np.fft.rfft(X, axis=0)
    spectrum[:4] = spectrum[kept:] = 0
    with pytest.warns(UserWarning, match="rank.*band-pass"):
        ggl.detrend((100 + np.fft.irfft(spectrum, axis=0)).astype(dtype))
    assert silently(ggl.detrend, X[:, :20]).shape == (volumes - 1, 20)


def test_a_var_that_spends_many_rows_gives_the_n_to_pass():
    with pytest.warns(UserWarning, match="pass n=89 "):
        residuals = ggl.detrend(np.random.default_rng(0).normal(size=(170, 80)))
    counts = [len(ggl.edges(quietly(ggl.learn, ggl.glasso, residuals, n=n))) for n in (169, 89)]
    assert counts[0] > 30
    assert counts[1] < 5


@parametrize("method, routine", [("var", "lstsq"), ("score", "_score_driven_loss")])
def test_detrending_holds_blas_to_one_thread(method, routine, monkeypatch):
    seen = set()
    real = getattr(ggl, routine)
    get_threads = ggl._blas_controls()[0]
    monkeypatch.setattr(ggl, routine, lambda *a, **k: seen.add(get_threads()) or real(*a, **k))
    with threadpoolctl.threadpool_limits(2):
        ggl.detrend(X6, method)
    assert seen == {1}


def test_henderson_has_the_published_weights_and_passes_cubics():
    impulse = np.eye(17)[:, [8]]
    weights = (impulse[4:-4] - ggl.detrend(impulse, "henderson", half_width=4))[:5, 0]
    assert_allclose(weights, [-0.041, -0.010, 0.119, 0.267, 0.331], atol=1e-3)
    cubic = (np.arange(50.0)[:, None] - 20) ** 3
    for h in 2, 6, 11:
        residuals = ggl.detrend(cubic, "henderson", half_width=h)
        assert_allclose(residuals, np.zeros((50 - 2 * h, 1)), atol=1e-9)


def test_score_filter_recovers_its_own_shocks():
    shocks = 30 * np.random.default_rng(1).standard_t(5, size=(2500, 2))
    X = shocks.copy()
    level = np.full(2, 1e4)
    for t, v in enumerate(shocks):
        X[t] += level
        level = 2e3 + 0.8 * level + 0.9 * v / (1 + v * v / (5 * 30**2))
    assert np.std(ggl.detrend(X, "score") - shocks) < 0.05 * np.std(shocks)


def test_score_loss_is_the_student_likelihood_with_its_gradient():
    x = series(0, 1)[:, 0]
    point = np.array([0.1, 0.7, 0.5, -0.2, 0.2])
    residuals = np.empty(60)
    value, gradient = ggl._score_driven_loss(point, x, residuals)
    density = scipy.stats.t.logpdf(residuals, 5, scale=np.exp(-0.2))
    assert value + np.log(np.pi) / 2 == pytest.approx(-density.mean())

    def loss(z):
        return ggl._score_driven_loss(z, x, residuals)[0]

    numeric = scipy.optimize.approx_fprime(point, loss, 1e-7)
    assert_allclose(gradient, numeric, atol=1e-5)


# ==== Edges, symmetries, scores and pictures ======================================================


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")


def test_plot_of_a_table():
    table = ggl.significance(chain(8, 300)[1], names=list("abcdefgh"))
    for form in table, pd.DataFrame(table):
        ax = ggl.plot(form)
        found, others = ax.collections
        assert ax.get_yticklabels()[0].get_text() == f"{table['a'][0]} – {table['b'][0]}"
        assert len(found.get_segments()) == (table["q"] <= 0.05).sum()
        assert_allclose(others.get_segments()[-1][:, 0], table[["low", "high"]][19].tolist())


def test_readers_take_a_selections_graph_or_else_its_fit():
    chosen = ggl.learn(ggl.group_glasso, {"x": TABLE, "y": TABLE[:40]})
    for result, fit in (
        (chosen, chosen.graph),
        (dataclasses.replace(chosen, graph=None), chosen.fit),
    ):
        assert ggl.edges(result) == ggl.edges(fit.precision, LABELS)
        assert_array_equal(ggl.partial_correlation(result), ggl.partial_correlation(fit))
        assert repr(ggl.symmetries(result)) == repr(ggl.symmetries(fit))
        assert ggl.recovery(result, fit)["frobenius"] == 0
        assert [ax.get_title() for ax in ggl.plot(result)] == ["x", "y"]


SMALL = np.array([[4, -1, 0, 0.5], [-1, 1, 0, 0], [0, 0, 4, -1], [0.5, 0, -1, 4.0]])


@parametrize("form", [np.array, scipy.sparse.csr_array])
def test_readers(form):
    T = form(SMALL)
    want = [[1, 0.5, 0, -0.125], [0.5, 1, 0, 0], [0, 0, 1, 0.25], [-0.125, 0, 0.25, 1]]
    assert type(ggl.partial_correlation(T)) is type(T)
    assert_array_equal(dense(ggl.partial_correlation([T, T])), [want, want])
    assert ggl.edges(T, list("abcd")) == [("a", "b", 0.5), ("c", "d", 0.25), ("a", "d", -0.125)]
    assert ggl.edges([form(np.eye(4)), T]) == [[], ggl.edges(T)]
    found = ggl.symmetries(T)
    assert found.edges.tolist() == [[0, 1]]
    assert found.off_diagonal.tolist() == [[0, 1]]
    assert found.diagonal.tolist() == [0]
    assert ggl.symmetries([T], [(3, 0), (2, 1)])[0].off_diagonal.tolist() == [[2, 3]]
    truth = np.eye(4) * 4 - np.eye(4, k=1) - np.eye(4, k=-1)
    rates = {"tpr": 2 / 3, "fpr": 1 / 3, "tnr": 2 / 3, "fdr": 1 / 3, "ppv": 2 / 3, "f1": 2 / 3}
    sizes = {"shd": 2, "sparsity": 0.5, "frobenius": np.linalg.norm(SMALL - truth)}
    mirrored = {"sym_tpr": 2 / 3, "sym_tnr": 1, "sym_ppv": 1}
    assert ggl.recovery(T, truth, pairs=[(0, 2), (1, 3)]) == pytest.approx(rates | sizes | mirrored)
    assert ggl.recovery(form(np.eye(3)), np.eye(3))["f1"] == 1


def test_plot():
    axes = ggl.plot([SMALL, np.eye(4)], names=list("abcd"), groups=[0, 1, 0, 1])
    image = axes[0].images[0]
    assert len(axes) == 2
    assert len(axes[0].lines) == 2
    assert [label.get_text() for label in axes[0].get_xticklabels()] == list("acbd")
    assert image.get_array().count() == 6
    assert image.get_array()[0, 2] == 0.5
    assert image.get_clim() == (-0.5, 0.5)


def test_every_edge_of_a_large_graph_is_drawn_without_a_square_matrix():
    rows, cols = np.random.default_rng(0).permutation(20_000)[:100].reshape(2, 50)
    links = scipy.sparse.csr_array((np.geomspace(-0.4, -0.01), (rows, cols)), (20_000, 20_000))
    ggl.plot(SMALL)  # so that importing is not measured
    ax, peak = traced(partial(ggl.plot, scipy.sparse.identity(20_000) + links + links.T))
    assert peak < 20_000**2 / 10
    ax.figure.canvas.draw()
    pixels = np.asarray(ax.figure.canvas.buffer_rgba())[::-1].astype(int)
    red = pixels[..., 0] - pixels[..., 2] > 40
    for x, y in ax.transData.transform(np.c_[cols, rows]).astype(int):
        assert red[y - 3 : y + 4, x - 3 : x + 4].any()


def test_a_picture_marks_a_fits_sides_or_scales():
    symmetric = ggl.symmetric_glasso(TABLE.corr(), 0.1, 0.1, pairs=[("a", "b"), ("c", "d")])
    mixed = ggl.mixed_scale_glasso(TABLE.corr(), 0.1, 0.1, [[0, 1], [0, 0, 1, 1]])
    for fit, order, groups in [
        (symmetric, "acbdef", ["left", "right", "other"]),
        (ggl.prune(S6, mixed, 60), "abcdef", ["scale 1", "scale 2"]),
    ]:
        ax = ggl.plot(fit)
        assert "".join(label.get_text() for label in ax.get_yticklabels()) == order
        assert [label.get_text() for label in ax.child_axes[1].get_yticklabels()] == groups
        assert ax.lines[0].get_ydata()[0] == 1.5


def test_a_picture_of_a_tree_fit_follows_its_hierarchy():
    levels = [list("LRLRLR"), list("xxyyxx")]
    fit = ggl.tree_glasso(TABLE.corr(), 0.05, levels)
    for result in fit, ggl.prune(S6, fit, 60):
        assert result.levels == levels
        ax = ggl.plot(result)
        assert "".join(label.get_text() for label in ax.get_yticklabels()) == "aecbfd"
        assert [label.get_text() for label in ax.child_axes[1].get_yticklabels()] == ["L", "R"]
        assert ax.lines[0].get_ydata()[0] == 2.5

    plain = ggl.plot(fit.precision, names=fit.names)
    assert [label.get_text() for label in plain.get_yticklabels()] == list("abcdef")
    assert not plain.lines
    cells, arranged = (x.images[0].get_array().filled(0) for x in (plain, ggl.plot(fit)))
    order = [0, 4, 2, 1, 5, 3]
    assert cells.any()
    assert_array_equal(arranged, cells[np.ix_(order, order)])


@parametrize("sign", [1, -1])
def test_a_picture_of_asymmetries_names_the_stronger_side(sign):
    links = np.diag([0.5 * sign, 0, 0, 0, 0.3 * sign], 1)  # 0-1 on the left, and 4-5 on the right
    X = gaussian(np.eye(6) + links + links.T, 1000)
    table = ggl.differences(X, pairs=[(0, 3), (1, 4), (2, 5)])
    assert_array_equal(table["left"], table["first"])
    ax = ggl.plot(table)
    assert "right (the mirror image) − left" in ax.get_xlabel()
    rows = [label.get_text() for label in ax.get_yticklabels()]
    sides = ax.child_axes[0].get_yticklabels()
    assert {rows[int(side.get_position()[1])]: side.get_text() for side in sides} == {
        "0 – 1": "stronger on the left",
        "1 – 2": "stronger on the right",
    }


def test_a_picture_of_asymmetries_names_a_change_of_sign():
    links = np.diag([0.3, 0, 0, -0.3, 0], 1)
    X = gaussian(np.eye(6) + links + links.T, 1000)
    ax = ggl.plot(ggl.differences(X, pairs=[(0, 3), (1, 4), (2, 5)]))
    assert ax.child_axes[0].get_yticklabels()[0].get_text() == "opposite signs"


@parametrize("form", [np.array, scipy.sparse.csr_array])
def test_a_matrix_with_a_zero_diagonal_is_shown_as_it_is(form):
    often = np.array([[0, 0.9, 0], [0.9, 0, 0.3], [0, 0.3, 0]])
    assert ggl.edges(form(often), list("abc")) == [("a", "b", 0.9), ("b", "c", 0.3)]
    assert ggl.edges([form(often > 0.5), form(often > 1)]) == [[(0, 1, 1.0)], []]
    assert ggl.edges(form(0 * often)) == []
    assert_array_equal(ggl.plot(form(often)).images[0].get_array().filled(0), often)


@parametrize(
    "p, grouped, shown", [(28, True, 28), (116, True, 116), (182, True, 0), (182, False, 37)]
)
def test_a_picture_names_its_groups_and_favours_no_side(p, grouped, shown):
    names = [f"{'LR'[j % 2]}{j // 2}" for j in range(p)]
    lobes = ["front"] * 10 + ["back"] * (p - 10)
    ax = ggl.plot(chain(p, 1)[0], names=names, groups=lobes if grouped else None)
    sides = [label.get_text()[0] for label in ax.get_yticklabels()]
    assert len(sides) == shown
    assert abs(sides.count("L") - sides.count("R")) <= 1
    if grouped:
        assert [x.get_text() for x in ax.child_axes[1].get_yticklabels()] == ["front", "back"]


# ==== The project =================================================================================

# ==== Packaging and documentation =================================================================


EVERY_MODEL = """
import numpy as np
from nets import *
X = np.random.default_rng(1).normal(size=(2, 6, 50)).cumsum(axis=1)
S = np.array([np.corrcoef(x) for x in X])
regions, levels = [[0, 1], [0, 0, 1, 1]], [[0, 0, 0, 1, 1, 1]]
fits = [glasso(LazyCovariance((X[0] / 7,), (6, 6)), 0.1), fused_glasso(S, 0.1, 0.05)]
fits += [group_glasso(S, 0.1, 0.05), symmetric_glasso(S[0], 0.1, 0.05)]
fits += [tree_glasso(S[0], 0.1, levels), mixed_scale_glasso(S, 0.1, 0.05, regions)]
fits += [structural_glasso(S[0], lambda T: abs(T).sum() / 9, lambda A, t: soft_threshold(A, t / 9))]
print([(fit.converged, fit.df, round(fit.objective, 5), len(edges(fit))) for fit in fits])
print(screen(glasso, S[0], 0.85), partial_correlation(fits[1]).shape, reduce_matrix(regions).shape)
"""


def test_the_first_part_is_a_library_by_itself(tmp_path):
    first, _ = Path(ggl.__file__).read_text("utf-8").split("\n# ==== Part II")
    (tmp_path / "nets.py").write_text(first, "utf-8")
    alone = python(EVERY_MODEL, tmp_path, NUMBA_DISABLE_JIT="1")  # which spares compiling it all
    assert alone == python(EVERY_MODEL.replace("nets", "ggl"))

    used = {node.id for node in ast.walk(ast.parse(first)) if isinstance(node, ast.Name)}
    defined = python("import nets; print(*vars(nets))", tmp_path).split()
    assert "learn" not in defined
    assert not {name for name in used & set(vars(ggl)) if name[0] == "_"} - set(defined)


def test_a_type_checker_sees_each_signature(tmp_path):
    shutil.copy(ggl.__file__, tmp_path)
    calls = ["ggl.glasso([], 0.1, tol=1e-6).gap.is_integer()", "ggl.group_glasso([], 1, 1, tl=1)"]
    (tmp_path / "use.py").write_text("\n".join(["import ggl", *calls]))
    code = "from mypy import api; print(api.run(['--ignore-missing-imports', 'use.py'])[0])"
    assert re.findall(r"use.py:(\d+): error", python(code, tmp_path)) == ["3"]


PAGES = [
    page
    for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
    if "```python" in page.read_text("utf-8")
]


@parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_examples_run(page, tmp_path):
    script = tmp_path / "example.py"
    blocks = re.findall(r"```python\n(.*?)```", page.read_text("utf-8"), re.DOTALL)
    script.write_text("\n".join(blocks))
    environment = {**os.environ, "PYTHONPATH": str(ROOT), "MPLBACKEND": "Agg"}
    subprocess.run([sys.executable, script], cwd=tmp_path, env=environment, check=True)


FUNCTIONS = [name for name in ggl.__all__ if inspect.isfunction(getattr(ggl, name))]


@parametrize("name", FUNCTIONS)
def test_each_function_has_an_example_that_gives_its_result(name):
    known = {"np": np} | {public: getattr(ggl, public) for public in ggl.__all__}
    (examples,) = doctest.DocTestFinder().find(getattr(ggl, name), name, globs=known)
    assert any(example.want for example in examples.examples)
    assert not doctest.DocTestRunner().run(examples).failed


def signature(name):
    """A function's signature without its annotations; or a record's fields."""
    public = getattr(ggl, name)
    if dataclasses.is_dataclass(public):
        return f"{name}({', '.join(field.name for field in dataclasses.fields(public))})"
    if name not in FUNCTIONS:
        return name
    parameters = inspect.signature(public).parameters.values()
    plain = inspect.Signature([x.replace(annotation=x.empty) for x in parameters])
    return f"{name}{plain}".replace("'", '"')


def test_the_reference_lists_every_public_name_with_its_signature():
    page = (ROOT / "docs" / "reference.md").read_text("utf-8")
    listed = re.findall(r"^- `(.*?)`", page, re.MULTILINE)
    assert sorted(listed) == sorted(map(signature, ggl.__all__))


def test_every_link_in_the_docs_leads_somewhere():
    for page in ROOT / "README.md", *ROOT.glob("docs/*.md"):
        for file, anchor in re.findall(r"\]\(([\w./]*)#?([\w-]*)\)", page.read_text("utf-8")):
            target = page.parent / file if file else page
            assert target.exists(), (page.name, file)
            if anchor:
                titles = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.MULTILINE)
                slugs = [re.sub(r"[^\w -]", "", x.lower()).replace(" ", "-") for x in titles]
                assert anchor in slugs, (page.name, file, anchor)


def recipe(name):
    """A function that docs/recipes.md defines. It can call the others there."""
    page = (ROOT / "docs" / "recipes.md").read_text("utf-8")
    code = ast.parse("\n".join(re.findall(r"```python\n(.*?)```", page, re.DOTALL)))
    code.body = [node for node in code.body if isinstance(node, ast.FunctionDef)]
    known = {"np": np, "pd": pd, "stats": scipy.stats, "ggl": ggl}
    exec(compile(code, "recipes.md", "exec"), known)
    return known[name]


def test_the_recipe_for_confounds_removes_their_edges_and_keeps_the_missing_values():
    rng = np.random.default_rng(0)
    confounds = pd.DataFrame({"motion": rng.normal(size=400), "task": ["rest", "tap"] * 200})
    shared = confounds.motion + 2 * (confounds.task == "tap")
    table = pd.DataFrame(chain(4, 400)[1]).add(shared, axis=0).mask(np.eye(400, 4, dtype=bool))
    confounds.loc[9, "motion"] = np.nan
    residuals = recipe("regress_out")(table, confounds)
    assert_array_equal(residuals.isna(), with_rows(table.isna().to_numpy(), 9, True))
    assert_allclose(residuals.corrwith(shared), 0, atol=1e-9)
    assert (0, 3) in discoveries(quietly(ggl.significance, table.dropna()))
    assert set(discoveries(ggl.significance(residuals.dropna()))) == {(0, 1), (1, 2), (2, 3)}


def test_the_recipe_for_the_residuals_n_counts_what_the_confounds_took():
    rng = np.random.default_rng(0)
    white, confounds = rng.normal(size=(200, 12)), rng.normal(size=(200, 20))
    count = recipe("residual_n")
    assert count(pd.DataFrame(white), pd.DataFrame(confounds), 200) == pytest.approx(180, rel=0.05)
    smooth = [pd.DataFrame(band_passed(X, 0.004, 0.151)) for X in (white, confounds)]
    assert count(*smooth, 200) == pytest.approx(60 - 20, rel=0.1)  # 30 frequencies are left


def test_the_recipe_for_personal_graphs_gives_short_and_long_scans_one_density():
    truth, X = chain(10, 1100)
    for graph in recipe("equal_density_graphs")([X[:100], X[100:]], 9):
        assert abs(len(ggl.edges(graph)) - 9) <= 1
        assert f1(graph, truth) > 0.8


@parametrize("scans", [(), (12,)])
@parametrize("paired", [False, True])
def test_the_recipe_for_a_whole_network_finds_only_a_changed_graph(scans, paired):
    test = partial(recipe("network_test"), paired=paired, permutations=99)
    truth = chain(6, 1)[0]
    cut = truth * scipy.linalg.block_diag(1, np.ones((5, 5)))  # which lacks the edge 0-1

    def group(precision, seed):
        X = gaussian(precision, 60 if scans else 400, scans, seed)
        return list(X) if scans else X

    A, B = group(truth, 0), group(cut, 1)
    assert test(A, B) <= 0.03
    assert test(A, B, mask=np.eye(6, k=5, dtype=bool)) > 0.05
    units = np.outer(range(1, 7), range(1, 7))
    nulls = [test(group(truth, seed), group(truth * units, seed + 1)) for seed in range(0, 80, 2)]
    assert scipy.stats.kstest(nulls, "uniform").pvalue > 0.01


@parametrize("seed", range(3))
def test_the_stars_recipe_chooses_as_pyhuge_does(seed):
    import pyhuge

    X = gaussian(linked(np.random.default_rng(seed), np.full((30, 30), 0.08)), 400, seed=seed)
    grid = np.geomspace(0.5, 0.05, 25)
    path = pyhuge.huge(X, lambda_=grid, method="glasso", verbose=False)
    theirs = pyhuge.huge_select(path, "stars", rep_num=50, verbose=False).opt_lambda
    assert recipe("stars")(X, grid) == pytest.approx(theirs, rel=0.11)  # one step of the grid


def test_the_demo_finds_homologous_regions(tmp_path):
    output = python(f"import bench; bench.demo({str(tmp_path / 'figure.png')!r})", MPLBACKEND="Agg")
    assert "| LPrec | RPrec |" in output
    assert (tmp_path / "figure.png").stat().st_size > 10_000
