"""Fitting sampled signals by a shared sum of decaying exponentials (ESPRIT)."""

from collections.abc import Callable

import attrs
import numpy as np
import scipy.linalg as la
from numpy.lib.stride_tricks import sliding_window_view

from ..core.checks import Array
from ..core.storage import Record
from .svd import svd

_WINDOW = 100
_MAX_SAMPLES = 1200


@attrs.frozen(eq=False)
class ExponentialSum(Record):
    """f(t) = Σ_k amplitudes[k] e^{−i poles[k] t}. An amplitude may be an array."""

    stored_as = "exponential-sum"
    poles: Array
    amplitudes: Array

    def __call__(self, times: Array) -> Array:
        return self._sum(times, lambda t: np.exp(-1j * t * self.poles))

    def transform(self, z: Array) -> Array:
        """∫₀^∞ e^{izt} f(t) dt."""
        return self._sum(z, lambda x: 1j / (x - self.poles))

    def _sum(self, points: Array, basis: Callable[[Array], Array]) -> Array:
        chunks = np.array_split(points, len(points) // 4096 + 1)
        return np.concatenate(
            [np.tensordot(basis(chunk[:, None]), self.amplitudes, 1) for chunk in chunks]
        )


def fit_exponentials(
    samples: Array, step: float, tolerance: float, near: float = 0.0
) -> tuple[ExponentialSum, float]:
    """A fit to `samples` (times, signals) at t = 0, step, ..., and its largest error on them.

    The slow poles come from thinned samples. Whatever those miss at early times is fitted
    again on a finer grid, so a wide range of rates needs no large matrix. Of the frequencies
    that the samples cannot tell apart, those `near` are taken.
    """
    times = step * np.arange(len(samples))
    center = (
        near - float(np.angle(np.vdot(samples[:-1], samples[1:]) * np.exp(1j * near * step))) / step
    )
    samples = samples * np.exp(1j * center * times)[:, None]
    stride, length = _stride(samples, tolerance), len(samples)
    poles, residual = np.zeros(0, complex), samples
    while True:
        skip = 4 * stride if stride > 1 and length > 40 * stride else 0
        found = _esprit(residual[skip:length:stride], tolerance) / (stride * step)
        poles = np.r_[poles, found]
        if skip:
            late = slice(skip, length, stride)
            amplitudes = _amplitudes(found, times[late], residual[late])
            residual = residual - ExponentialSum(found, amplitudes)(times)
        rows = np.unique(np.geomspace(1, len(times), _MAX_SAMPLES).astype(int) - 1)
        rows = np.union1d(rows, np.arange(0, len(times), len(times) // _MAX_SAMPLES + 1))
        fit = ExponentialSum(poles, _amplitudes(poles, times[rows], samples[rows]))
        error = float(abs(fit(times) - samples).max())
        if error <= tolerance or stride == 1:
            return ExponentialSum(poles + center, fit.amplitudes), error
        length, stride = min(length, 40 * stride), max(stride // 5, 1)


def _stride(samples: Array, tolerance: float) -> int:
    """The coarsest sampling that aliases no oscillation above `tolerance` past early times."""
    count = len(samples)
    if count <= 2 * _WINDOW:
        return 1
    window = np.kaiser(count, 16.0)
    spectrum = abs(np.fft.fft(samples * window[:, None], axis=0)).max(axis=1) / window.sum()
    band = abs(np.fft.fftfreq(count))[spectrum > tolerance / 30].max(initial=1 / count)
    return int(np.clip(0.3 / band, 1, count // _WINDOW))


def _esprit(samples: Array, tolerance: float) -> Array:
    """Poles in units of the sampling rate, none of them growing."""
    count = len(samples)
    window = min(count // 2, _WINDOW)
    # Long records use sparse pairs of lags, so the window still spans a third of the record.
    lags = np.arange(window)
    if count > 3 * _WINDOW:
        spread = np.geomspace(window // 2, count // 3, window // 2).astype(int)
        lags = np.union1d(lags[: window // 2], spread)
    needed = np.union1d(lags, lags + 1)
    hankel = sliding_window_view(samples, needed[-1] + 1, axis=0)
    rows = np.unique(np.geomspace(1, len(hankel), _MAX_SAMPLES).astype(int) - 1)
    hankel = hankel[rows][..., needed].reshape(-1, len(needed))
    _, s, vh = svd(la.qr(hankel, mode="r", check_finite=False)[0][: len(needed)])
    basis = vh[: min(int((s > tolerance).sum()), len(lags) - 1)].T
    if not basis.size:
        return np.zeros(0, complex)
    now = np.searchsorted(needed, lags)
    later = np.searchsorted(needed, lags + 1)
    factors = la.eigvals(la.lstsq(basis[now], basis[later], lapack_driver="gelsy")[0])
    poles = 1j * np.log(factors[abs(factors) > 1e-8])
    return poles.real - 1j * np.maximum(abs(poles.imag), 1e-14)


def _amplitudes(poles: Array, times: Array, samples: Array) -> Array:
    """Least squares that holds the value at t = 0, which sets the transform's tail."""
    if not len(poles):
        return np.zeros((0, samples.shape[1]), complex)
    weight = np.where(times == 0, 1e3, 1.0)[:, None]
    basis = weight * np.exp(-1j * times[:, None] * poles)
    return np.asarray(la.lstsq(basis, weight * samples, cond=1e-14, lapack_driver="gelsy")[0])
