"""The papers' iterations as printed, in plain NumPy: the reference for the tests and benchmarks.

Each takes the data with NaN for gaps and the first factors (y ~ p @ x), and returns p @ x.
"""

import numpy as np

from lrcore.engine.blocks import Array


def weighted_median(values: Array, weights: Array) -> float:
    order = np.argsort(values)
    return float(values[order][np.searchsorted(weights[order].cumsum(), weights.sum() / 2)])


def _line_search(residual: Array, direction: Array) -> float:
    moving = direction != 0
    return weighted_median(residual[moving] / direction[moving], np.abs(direction[moving]))


def arg(y: Array, p: Array, x: Array, steps: int, gamma: float | None, beta: float = 1e-4) -> Array:
    """ARG-A with the given `gamma`, or ARG-D without."""
    w, y, eta = ~np.isnan(y), np.nan_to_num(y), np.inf
    for _ in range(2 * steps):
        q, r = np.linalg.qr(x.T)
        p, x = p @ r.T, q.T
        residual = w * (y - p @ x)
        cost = np.abs(residual).sum()
        if gamma is not None:
            shift = (np.sign(residual) * (np.abs(residual) > gamma)) @ x.T
        else:
            eta, dual = min(eta, cost / w.sum()), np.zeros(y.shape)
            while True:
                dual = np.clip(dual + w * (residual - dual @ x.T @ x), -eta, eta)
                shift = dual @ x.T
                size = np.square(shift).sum()
                primal = np.abs(residual - w * (shift @ x)).sum() + size / (2 * eta)
                lower = (np.vdot(dual, residual) - size / 2) / eta
                if cost - primal >= beta * (cost - lower):
                    break
                eta /= 2
        p = p + _line_search(residual, w * (shift @ x)) * shift
        y, w, p, x = y.T, w.T, x.T, p.T
    return np.asarray(p @ x)


def facten(
    y: Array,
    p: Array,
    x: Array,
    steps: int,
    *,
    lambda1: float,
    lambda2: float,
    beta: float,
    rho: float,
    inner_steps: int = 1,
) -> Array:
    w, y, eye = ~np.isnan(y), np.nan_to_num(y), np.eye(len(x))
    d = estimate = p @ x
    first = second = np.zeros(y.shape)
    for _ in range(steps):
        for _ in range(inner_steps):
            p = (first + beta * d) @ x.T @ np.linalg.inv(lambda1 * eye + beta * x @ x.T)
            x = np.linalg.inv(lambda1 * eye + beta * p.T @ p) @ p.T @ (first + beta * d)
            product = p @ x
            d = (beta * product + beta * estimate + second - first) / (lambda2 + 2 * beta)
            rest = y - d + second / beta
            shrunk = np.sign(rest) * np.maximum(np.abs(rest) - 1 / beta, 0)
            estimate = np.where(w, y - shrunk, d - second / beta)
        first, second = first + beta * (d - product), second + beta * (estimate - d)
        beta *= rho
    return np.asarray((first + beta * d) @ x.T @ np.linalg.inv(lambda1 * eye + beta * x @ x.T) @ x)


def route(
    y: Array,
    u: Array,
    v: Array,
    steps: int,
    *,
    alpha: float,
    beta: float,
    gamma: float,
    mu: float,
    rho: float,
    inner_steps: int = 1,
    weights: str = "entropy",
    mode: str = "bilinear",
) -> Array:
    support, y, eye = ~np.isnan(y), np.nan_to_num(y), np.eye(len(v))
    w, low, z = support * 1.0, u @ v, np.zeros(y.shape)
    for _ in range(steps):
        for _ in range(inner_steps):
            if mode == "nuclear":
                left, s, right = np.linalg.svd(low + z / mu, full_matrices=False)
                u, v = (left * np.maximum(s - 1 / mu, 0))[:, : len(eye)], right[: len(eye)]
            else:
                u = (mu * low + z) @ v.T @ np.linalg.inv(eye + mu * v @ v.T)
                v = np.linalg.inv(eye + mu * u.T @ u) @ u.T @ (mu * low + z)
            product = u @ v
            low = (alpha * w * y + mu * product - z) / (alpha * w + mu)
            excess = alpha * (y - low) ** 2 / 2 - beta
            soft = weights == "entropy"
            w = support * (
                1 / (1 + np.exp(np.minimum(excess / gamma, 700))) if soft else excess < 0
            )
        z, mu = z + mu * (low - product), mu * rho
    if mode == "nuclear":
        return np.asarray(product)
    return np.asarray((mu * low + z) @ v.T @ np.linalg.inv(eye + mu * v @ v.T) @ v)


def cwm(y: Array, u: Array, v: Array, steps: int) -> Array:
    u, v = u.copy(), v.T.copy()
    for _ in range(2 * steps):
        for k in range(u.shape[1]):
            rest = y - u @ v.T + np.outer(u[:, k], v[:, k])
            for j, column in enumerate(rest.T):
                known = ~np.isnan(column)
                v[j, k] = _line_search(column[known], u[known, k])
        y, u, v = y.T, v, u
    return np.asarray(u @ v.T)
