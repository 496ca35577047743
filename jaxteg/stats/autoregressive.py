"""A steady-state mean from a short, correlated series (Lee, Park and Kim 1999, Algorithms 3.4 and 3.5)."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from jaxteg.model.errors import InputError
from jaxteg.stats.intervals import Estimate, student

_SHORTEST_FIT = 10  # values, below which no model is fitted
_POINTS_PER_TERM = 6  # values for each coefficient
_LEAST_FREEDOM = 3  # degrees, for a very persistent series
_ROUNDING = 1e-13  # a series that varies by less than this share is constant
_TINY = 1e-300  # keeps a logarithm finite
_TRANSIENT = 2.5  # stationary standard deviations between the first value and the rest
_LEAST_PULL = 3.0  # 1 - sum(phi) is taken as at least this over the series' length, or eq. 6 explodes


@dataclass(frozen=True, eq=False)
class ArEstimate(Estimate):
    """The answer of `ar_estimate`, with one entry for each series.

    Attributes:
        mean: The long-run mean.
        low: The lower end of its interval.
        high: The upper end of its interval.
        order: The order of the autoregressive model that was fitted.
        coefficients: Its intercept and then φ1, φ2, …, padded with zeros past the order.
        corrected: Whether the mean was corrected for a transient (eq. 6). If not, it is the sample mean.

    Examples:
        >>> bool(jaxteg.ar_estimate([4.0, 6.0, 5.0]).corrected)
        False
    """

    order: np.ndarray
    coefficients: np.ndarray
    corrected: np.ndarray


def ar_estimate(series: ArrayLike, *, max_order: int = 20, confidence: float = 0.95) -> ArEstimate:
    """Estimate the long-run mean of a short, correlated series of your own.

    The mean is corrected for a transient only if there is one, and if the series is long against its memory. With
    under 10 values no model is fitted.

    Args:
        series: The values in order of time. An array holds several series, each along its last axis.
        max_order: The highest order of autoregressive model to try.
        confidence: The level of the interval.

    Returns:
        The mean with its interval, and the fitted model.

    Examples:
        >>> fit = jaxteg.ar_estimate([4.0, 6.0, 5.0, 7.0, 3.0])
        >>> print(f"{fit.mean:.1f} [{fit.low:.1f}, {fit.high:.1f}]")
        5.0 [3.0, 7.0]
    """
    try:
        values = np.asarray(series, float)
    except (TypeError, ValueError):
        raise InputError("a series must be numbers, and several series must have one length.") from None
    if values.ndim == 0 or values.shape[-1] < 2 or not values.size:
        raise InputError("a series needs at least 2 values for an interval. Give more.")
    if not np.isfinite(values).all():
        position = ", ".join(str(int(i) + 1) for i in np.argwhere(~np.isfinite(values))[0])
        raise InputError(f"value {position} of the series is NaN or infinite. Remove it or fill it in.")
    if not 0 < confidence < 1 or max_order < 0:
        raise InputError("confidence must be between 0 and 1, and max_order zero or more.")
    rows, count = values.reshape(-1, values.shape[-1]), values.shape[-1]
    level, scale = rows.mean(1), rows.std(1)
    varies = np.ptp(rows, axis=1) > _ROUNDING * abs(level)
    scale = np.where(varies, scale, 1.0)
    standard = np.where(varies[:, None], (rows - level[:, None]) / scale[:, None], 0.0)
    most = min(int(max_order), count // _POINTS_PER_TERM) if count >= _SHORTEST_FIT else 0
    order = np.where(varies, select_order(standard, most), 0)

    coefficients, noise = np.zeros((len(rows), most + 1)), standard.std(1, ddof=1)
    for p in np.unique(order[order > 0]).tolist():
        coefficients[order == p, : p + 1], noise[order == p] = _least_squares(standard[order == p], p)
    persistence = coefficients[:, 1:].sum(1)
    # Least squares underrates persistence by about (1 + 3φ) / n, which would make intervals too narrow.
    unbiased = np.where(order > 0, persistence + (1 + 3 * persistence.clip(min=0)) / count, 0)
    pull = np.maximum(1 - persistence, _LEAST_PULL / count)
    shift = coefficients[:, 0] / pull
    spread = noise / np.sqrt(np.maximum(1 - persistence.clip(0, 1) ** 2, 1 / count))
    corrected = (
        (order > 0)
        & (abs(standard[:, 0] - shift) > _TRANSIENT * spread)
        & (shift * standard[:, 0] < 0)
        & (persistence < 1)
    )
    mean = level + scale * np.where(corrected, shift, 0)
    error = noise / np.sqrt(count - order) / np.maximum(1 - unbiased, 1 / count)
    freedom = np.where(
        order > 0,
        np.clip(count * (1 - unbiased) / (1 + unbiased.clip(min=0)), _LEAST_FREEDOM, count - 2 * order - 1),
        count - 1,
    )
    half_width = np.where(varies, scale * error * student((1 - confidence) / 2, freedom), 0)
    coefficients[:, 0] = scale * coefficients[:, 0] + level * (1 - persistence)
    parts = (mean, mean - half_width, mean + half_width, order, coefficients, corrected)
    return ArEstimate(*(part.reshape(values.shape[:-1] + part.shape[1:])[()] for part in parts))


def select_order(centred: np.ndarray, most: int) -> np.ndarray:
    """For each row, the order p up to `most` with the least finite-sample information criterion, ln S²(p) + 2 Σ v.

    S² is the residual variance of the Yule-Walker fit, and v the variance of each of its reflection coefficients.
    """
    count = centred.shape[1]
    covariance = np.stack([(centred[:, lag:] * centred[:, : count - lag]).sum(1) / count for lag in range(most + 1)], 1)
    variance, phi = np.maximum(covariance[:, 0], _TINY), np.zeros((len(centred), 0))
    scores, penalty = [np.log(variance)], 0.0
    for p in range(1, most + 1):
        reflection = (covariance[:, p] - (phi * covariance[:, p - 1 : 0 : -1]).sum(1)) / variance
        phi = np.column_stack([phi - reflection[:, None] * phi[:, ::-1], reflection])
        variance = np.maximum(variance * (1 - reflection**2), _TINY)
        penalty += 2 * (count - p) / (count * (count + 2))
        scores.append(np.log(variance) + penalty)
    return np.argmin(scores, 0)


def _least_squares(rows: np.ndarray, order: int) -> tuple[np.ndarray, np.ndarray]:
    """Eq. 3: the coefficients, and the standard deviation of the residuals."""
    count = rows.shape[1]
    lagged = np.stack(
        [np.ones_like(rows[:, order:]), *(rows[:, order - lag : count - lag] for lag in range(1, order + 1))], 2
    )
    fitted = (np.linalg.pinv(lagged) @ rows[:, order:, None])[..., 0]
    residual = rows[:, order:] - (lagged @ fitted[..., None])[..., 0]
    return fitted, np.sqrt((residual**2).sum(1) / (count - 2 * order - 1))
