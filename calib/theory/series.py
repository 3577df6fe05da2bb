"""Truncated power series along the last axis, lowest power first."""

import numpy as np
from scipy.special import factorial

from calib.base.arrays import Array


def truncate(series: Array, order: int) -> Array:
    """Cut or zero-pad `series` to the powers 0..order."""
    series = np.asarray(series)[..., : order + 1]
    return np.pad(series, [(0, 0)] * (series.ndim - 1) + [(0, order + 1 - series.shape[-1])])


def multiply(a: Array, b: Array, order: int) -> Array:
    """Return a * b up to `order`."""
    a, b = truncate(a, order), truncate(b, order)
    terms = [(a[..., : j + 1] * b[..., j::-1]).sum(-1) for j in range(order + 1)]
    return np.stack(terms, -1)


def reciprocal(a: Array, order: int) -> Array:
    """Return 1 / a up to `order`."""
    a = truncate(a, order)
    result = np.zeros(a.shape, np.result_type(a, float))
    result[..., 0] = 1 / a[..., 0]
    for j in range(1, order + 1):
        result[..., j] = -(a[..., j:0:-1] * result[..., :j]).sum(-1) / a[..., 0]
    return result


def advance(time: Array | float, order: int, step: float = 0.0) -> Array:
    """Return exp(time * s) in powers of s or, with a step, of (exp(step * s) - 1) / step."""
    factors = np.asarray(time, float)[..., None] - step * np.arange(order)
    powers = np.concatenate([np.ones((*factors.shape[:-1], 1)), np.cumprod(factors, -1)], -1)
    return powers / factorial(np.arange(order + 1))


def from_time_constants(time_constants: Array) -> Array:
    """Return prod_i (1 + tau_i s). Complex time constants come in conjugate pairs."""
    time_constants = np.asarray(time_constants)
    order = time_constants.shape[-1]
    result = truncate(np.ones((*time_constants.shape[:-1], 1), time_constants.dtype), order)
    for i in range(order):
        result[..., 1:] += time_constants[..., i, None] * result[..., :-1]
    return result.real


def to_time_constants(polynomial: Array) -> Array:
    """Return the complex tau_i of p_0 prod_i (1 + tau_i s), slowest first, padded with zeros."""
    order = polynomial.shape[-1] - 1
    companion = np.zeros((*polynomial.shape[:-1], order, order))
    companion[..., 0, :] = -polynomial[..., 1:] / polynomial[..., :1]
    companion[..., np.arange(1, order), np.arange(order - 1)] = 1
    roots = -np.linalg.eigvals(companion).astype(complex)
    return np.take_along_axis(roots, np.argsort(-np.abs(roots), -1, kind="stable"), -1)


def divide(numerator: Array, denominator: Array | list[float]) -> tuple[Array, Array]:
    """Return the quotient and the remainder of two whole polynomials."""
    quotient, remainder = np.polynomial.polynomial.polydiv(numerator, denominator)
    return np.asarray(quotient), np.asarray(remainder)
