"""A Kalman filter and smoother for a sum of stationary processes. Its cost is in proportion to the number of bins.

With a state x of D numbers, each of unit variance, the model for bin t is

    x_t = A_t x_{t−1} + q_t,    q_t ~ N(0, Q_t),  Q_t = I − A_t A_tᵀ
    y_t = h_tᵀ x_t + e_t,       e_t ~ N(0, noise_t)

The first 2 M states are M oscillators, for which A has 2 × 2 blocks. The others are weights: A is 1 while a weight
lasts, and 0 where a fresh one takes its place. The recursions are those of Durbin and Koopman (2012), chapter 4.
"""

from typing import NamedTuple

import numpy as np

from arc2lake.science.numerics.arrays import Flags, Floats, add_scaled, dot, set_scaled
from arc2lake.science.numerics.compiled import kernel, part


class Process(NamedTuple):
    turns: Floats  # (B, M, 2, 2): the blocks of A, which are 0 in the first bin
    fresh: Flags  # (B, D): where A is 0 for a weight, as it is in the first bin
    loadings: Floats  # (B, D): h
    noise: Floats  # (B,)


class Slopes(NamedTuple):
    """If one variance is multiplied by a λ near 1, the log evidence changes by ½ (seen − expected) ln λ.

    Column d is for the variance of that state's q_t, with an oscillator's under its first state. The last is for e_t.
    """

    seen: Floats  # (B, D + 1)
    expected: Floats  # (B, D + 1)


class Solver:
    """For one process, whose y has the covariance L Lᵀ."""

    def __init__(self, process: Process, readings: Floats | None = None) -> None:
        """`readings` (B, D) are the g for which `variance` is to describe gᵀx."""
        self.process = process
        self._readings = process.loadings[:0] if readings is None else readings
        self._gains, self._variances, self._spreads = _filter(*process, self._readings)

    def whitened(self, columns: Floats) -> Floats:
        """L⁻¹ `columns` (B, C)."""
        misses = _innovations(*self.process[:3], self._gains, np.ascontiguousarray(columns))
        return np.asarray(misses / np.sqrt(self._variances)[:, None])

    def _means(self, y: Floats) -> tuple[Floats, Floats]:
        pulls = self.whitened(y[:, None])[:, 0] / np.sqrt(self._variances)
        states, seen, scores = _means(*self.process[:3], self._gains, pulls)
        seen[:, -1] = self.process.noise * scores**2
        return states, seen

    def states(self, y: Floats) -> Floats:
        """The posterior mean of x, (B, D)."""
        return self._means(y)[0]

    def slopes(self, y: Floats) -> Slopes:
        expected = _information(*self.process[:3], self._gains, self._variances, self._spreads[:0])[0]
        expected[:, -1] *= self.process.noise
        return Slopes(self._means(y)[1], expected)

    def variance(self, weights: Floats) -> Floats:
        """The posterior variance (B,) of gᵀx less its mean over the bins, in which the `weights` (B,) sum to 1."""
        readings = self._readings
        known = _information(*self.process[:3], self._gains, self._variances, self._spreads)[1]
        own = (readings * self._spreads).sum(axis=1) - known
        # With no gains, the smoother gives the prior covariance of each state with the mean.
        prior = _means(*self.process[:2], readings, np.zeros_like(readings), weights)[0]
        posterior = prior - self.states((self.process.loadings * prior).sum(axis=1))
        with_mean = (readings * posterior).sum(axis=1)
        return np.asarray(np.maximum(0.0, own - 2 * with_mean + weights @ with_mean))


@part
def _advance_rows(rows: Floats, turns: Floats, fresh: Flags) -> None:
    """rows ← A rows, for (D, C)."""
    for m in range(len(turns)):
        a, b, c, d = turns[m, 0, 0], turns[m, 0, 1], turns[m, 1, 0], turns[m, 1, 1]
        first = rows[2 * m]
        second = rows[2 * m + 1]
        for j in range(first.size):
            first[j], second[j] = a * first[j] + b * second[j], c * first[j] + d * second[j]
    for i in range(2 * len(turns), fresh.size):
        if fresh[i]:
            for j in range(rows.shape[1]):
                rows[i, j] = 0.0


@part
def _advance_both(matrix: Floats, turns: Floats, fresh: Flags) -> None:
    """matrix ← A matrix Aᵀ, for a symmetric one. Half is copied, so that rounding cannot make it lopsided."""
    _advance_rows(matrix, turns, fresh)
    paired = 2 * len(turns)
    for i in range(paired):
        for m in range(i // 2, len(turns)):
            first, second = matrix[i, 2 * m], matrix[i, 2 * m + 1]
            matrix[i, 2 * m] = turns[m, 0, 0] * first + turns[m, 0, 1] * second
            matrix[i, 2 * m + 1] = turns[m, 1, 0] * first + turns[m, 1, 1] * second
    for i in range(paired, fresh.size):
        if fresh[i]:
            for j in range(fresh.size):
                matrix[j, i] = 0.0
    for j in range(fresh.size):
        for i in range(min(j, paired)):
            matrix[j, i] = matrix[i, j]


@part
def _kick(turn: Floats) -> tuple[float, float, float]:
    """The three different elements of an oscillator's Q."""
    a, b, c, d = turn[0, 0], turn[0, 1], turn[1, 0], turn[1, 1]
    return 1 - a * a - b * b, -a * c - b * d, 1 - c * c - d * d


@part
def _combine(out: Floats, weights: Floats, rows: Floats) -> None:
    """out = weights @ rows. Most of the weights are 0, being those of other seasons."""
    for j in range(out.size):
        out[j] = 0.0
    for i in range(weights.size):
        if weights[i] != 0.0:
            add_scaled(out, weights[i], rows[i])


@kernel
def _filter(
    turns: Floats, fresh: Flags, loadings: Floats, noise: Floats, readings: Floats
) -> tuple[Floats, Floats, Floats]:
    """With C the covariance of x_t given the earlier bins: k = C h / F, F = hᵀC h + noise, and C g for each reading."""
    bins, size = loadings.shape
    gains = np.empty((bins, size))
    variances = np.empty(bins)
    spreads = np.empty(readings.shape)
    covariance = np.zeros((size, size))
    for t in range(bins):
        _advance_both(covariance, turns[t], fresh[t])
        for m in range(turns.shape[1]):
            first, across, second = _kick(turns[t, m])
            covariance[2 * m, 2 * m] += first
            covariance[2 * m, 2 * m + 1] += across
            covariance[2 * m + 1, 2 * m] += across
            covariance[2 * m + 1, 2 * m + 1] += second
        for i in range(2 * turns.shape[1], size):
            covariance[i, i] += fresh[t, i]
        if len(readings):
            _combine(spreads[t], readings[t], covariance)
        gain = gains[t]
        _combine(gain, loadings[t], covariance)
        variances[t] = dot(gain, loadings[t]) + noise[t]
        root = np.sqrt(variances[t])
        set_scaled(gain, 1 / root, gain)
        for i in range(size):
            add_scaled(covariance[i], -gain[i], gain)
        set_scaled(gain, 1 / root, gain)
    return gains, variances, spreads


@kernel
def _innovations(turns: Floats, fresh: Flags, loadings: Floats, gains: Floats, columns: Floats) -> Floats:
    """Each of the `columns` (B, C), less what its earlier bins predict."""
    misses = np.empty(columns.shape)
    states = np.zeros((loadings.shape[1], columns.shape[1]))
    for t in range(len(columns)):
        _advance_rows(states, turns[t], fresh[t])
        miss = misses[t]
        _combine(miss, loadings[t], states)
        for j in range(miss.size):
            miss[j] = columns[t, j] - miss[j]
        for i in range(len(states)):
            add_scaled(states[i], gains[t, i], miss)
    return misses


@kernel
def _means(
    turns: Floats, fresh: Flags, loadings: Floats, gains: Floats, pulls: Floats
) -> tuple[Floats, Floats, Floats]:
    """The states, rᵀQ r by state, and u, from `pulls`, which are the innovations over F.

    u_t = pull_t − k_tᵀ A_{t+1}ᵀ r_{t+1},    r_t = A_{t+1}ᵀ r_{t+1} + h_t u_t,    x_t = A_t x_{t−1} + Q_t r_t
    """
    bins, size = loadings.shape
    states = np.zeros((bins, size))
    seen = np.zeros((bins, size + 1))
    scores = np.empty(bins)
    r = np.zeros(size)
    for t in range(bins - 1, -1, -1):
        scores[t] = pulls[t] - dot(r, gains[t])
        add_scaled(r, scores[t], loadings[t])
        for m in range(turns.shape[1]):
            turn = turns[t, m]
            first, across, second = _kick(turn)
            p, q = r[2 * m], r[2 * m + 1]
            states[t, 2 * m] = first * p + across * q
            states[t, 2 * m + 1] = across * p + second * q
            seen[t, 2 * m] = p * states[t, 2 * m] + q * states[t, 2 * m + 1]
            r[2 * m], r[2 * m + 1] = turn[0, 0] * p + turn[1, 0] * q, turn[0, 1] * p + turn[1, 1] * q
        for i in range(2 * turns.shape[1], size):
            if fresh[t, i]:
                states[t, i], seen[t, i], r[i] = r[i], r[i] ** 2, 0.0
    carried = np.zeros((size, 1))
    for t in range(bins):
        _advance_rows(carried, turns[t], fresh[t])
        for i in range(size):
            carried[i, 0] += states[t, i]
            states[t, i] = carried[i, 0]
    return states, seen, scores


@kernel
def _information(
    turns: Floats, fresh: Flags, loadings: Floats, gains: Floats, variances: Floats, spreads: Floats
) -> tuple[Floats, Floats]:
    """tr Q N by state, followed by the variance of u; and vᵀN v for each of the `spreads` v. N is the variance of r."""
    bins, size = loadings.shape
    expected = np.zeros((bins, size + 1))
    known = np.empty(len(spreads))
    information = np.zeros((size, size))
    carried = np.empty(size)
    back = np.empty(turns.shape[1:])
    for t in range(bins - 1, -1, -1):
        h = loadings[t]
        for i in range(size):
            carried[i] = -dot(information[i], gains[t])
        expected[t, size] = 1 / variances[t] - dot(carried, gains[t])
        add_scaled(carried, 0.5 * expected[t, size], h)
        for i in range(size):
            row = information[i]
            left, right = carried[i], h[i]
            for j in range(size):
                row[j] += left * h[j] + right * carried[j]
        if len(spreads):
            _combine(carried, spreads[t], information)
            known[t] = dot(carried, spreads[t])
        for m in range(turns.shape[1]):
            first, across, second = _kick(turns[t, m])
            i = 2 * m
            expected[t, i] = (
                first * information[i, i] + 2 * across * information[i, i + 1] + second * information[i + 1, i + 1]
            )
            for a in range(2):
                for b in range(2):
                    back[m, a, b] = turns[t, m, b, a]
        for i in range(2 * turns.shape[1], size):
            expected[t, i] = fresh[t, i] * information[i, i]
        _advance_both(information, back, fresh[t])
    return expected, known
