"""Small matrix operations: on numbers, and written out entry by entry for symbols."""

import functools
from contextlib import AbstractContextManager, nullcontext

import numpy as np
from scipy.linalg import lapack  # on small matrices, NumPy's wrappers cost five times the work
from threadpoolctl import ThreadpoolController

from tlqg_pyomo.expressions.tape import Array

_THREADED = 24  # rows, up to which no BLAS uses threads
_thread_pools = functools.cache(ThreadpoolController)  # which takes a while to find them


def wrap(angle: Array) -> Array:
    """The same angle in [-pi, pi)."""
    return (angle + np.pi) % (2 * np.pi) - np.pi


def unit(angles: Array) -> Array:
    """(..., 2): the direction of each angle."""
    return np.stack([np.cos(angles), np.sin(angles)], axis=-1)


def turns(size: int, angles: Array) -> Array:
    """(size,): the mask that `shortest` takes, with 1 / (2 pi) at the indices `angles`, else 0."""
    return np.isin(np.arange(size), angles) / (2 * np.pi)


def shortest(gaps: Array, per_unit: Array) -> Array:
    """Differences (..., size) with their angles taken the short way; `per_unit` is from `turns`."""
    return gaps - (2 * np.pi) * np.rint(gaps * per_unit)


def symmetric(P: Array) -> Array:
    """The symmetric part of matrices (..., n, n), which removes the asymmetry from rounding."""
    return (P + P.mT) / 2


def times(A: Array, x: Array) -> Array:
    """Matrices (..., m, n) times vectors (..., n)."""
    return (A @ x[..., None])[..., 0]


def summed_squares(M: Array, axis: int) -> Array:
    """The sum of M M' over one leading axis of matrices (..., m, n), counted from the end."""
    for place in range(axis, -2):  # as np.moveaxis does, but quick enough for the control loop
        M = M.swapaxes(place, place + 1)
    wide = M.reshape(*M.shape[:-2], M.shape[-2] * M.shape[-1])
    return wide @ wide.mT


def square_root(P: Array) -> Array:
    """Some S with S S' = P, for positive semidefinite P (..., n, n) that may be singular."""
    try:
        return np.linalg.cholesky(P)
    except np.linalg.LinAlgError:
        return smooth_root(P)


def smooth_root(P: Array) -> Array:
    """A square root that changes smoothly with P (..., n, n), even where that is singular.

    It is NaN for a matrix that is not finite.
    """
    size = np.sqrt(np.abs(P.diagonal(axis1=-2, axis2=-1)))[..., None]
    unit = np.where(size > 0, size, 1.0)  # states in unlike units keep their precision
    values, vectors = np.linalg.eigh(np.nan_to_num(P / unit / unit.mT, posinf=0, neginf=0))
    return size * (vectors * np.sqrt(np.maximum(values, 0))[..., None, :]) @ vectors.mT


def cubature_offsets(P: Array) -> Array:
    """(..., 2n, n): the cubature points' offsets from the mean, for covariances (..., n, n)."""
    root = square_root(P * P.shape[-1]).mT
    return np.concatenate([root, -root], axis=-2)


def convex_part(H: Array) -> Array:
    """Symmetric matrices without their negative eigenvalues. What is not finite counts as 0."""
    values, vectors = np.linalg.eigh(np.where(np.isfinite(H), H, 0))
    return (vectors * np.maximum(values, 0)[..., None, :]) @ vectors.mT


def solve(A: Array, B: Array, semidefinite: bool = False) -> Array:
    """A^-1 B for square matrices A (..., n, n).

    For one that is singular it is all NaN, or if A is `semidefinite` the least-squares answer.
    """
    if not B.size:
        return B
    if A.ndim > 2:
        try:
            return np.linalg.solve(A, B)
        except np.linalg.LinAlgError:
            return np.array([solve(a, b, semidefinite) for a, b in zip(A, B)])
    *_, X, singular = lapack.dgesv(A, B)
    if singular:
        return np.linalg.pinv(A, hermitian=True) @ B if semidefinite else X * np.nan
    return X


def solve_psd(S: Array, B: Array) -> Array:
    """`solve`, for covariances and other positive semidefinite matrices."""
    return solve(S, B, True)


def cholesky(P: Array) -> Array:
    """The lower triangular L with L L' = P, for symbols. Reads the lower triangle of P."""
    L = np.zeros(P.shape, object)
    for j in range(len(P)):
        L[j, j] = (P[j, j] - L[j, :j] @ L[j, :j]) ** 0.5
        L[j + 1 :, j] = (P[j + 1 :, j] - L[j + 1 :, :j] @ L[j, :j]) / L[j, j]
    return L


def solve_lower(L: Array, B: Array) -> Array:
    """L^-1 B for a lower triangular L, for symbols."""
    X = np.zeros(B.shape, object)
    for i in range(len(L)):
        X[i] = (B[i] - L[i, :i] @ X[:i]) / L[i, i]
    return X


def one_thread(size: int) -> AbstractContextManager[object]:
    """A context that limits BLAS to one thread, if matrices of `size` rows would get several.

    NumPy and SciPy each bring a pool of threads, and the two fight for the cores: at 100 states,
    that takes ten times as long as one thread does.
    """
    return _thread_pools().limit(limits=1, user_api="blas") if size > _THREADED else nullcontext()
