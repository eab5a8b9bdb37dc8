"""Ours: fits the linear response model of `linear.py`, and scales it by cross-validation.

The log is dealt into folds, and each step is scored by a model that never saw its fold. A score's
scale follows from the tail of those, so that one that often leaps, as a cross-track error does at
each waypoint, is given more room than one that is steady.
"""

from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import torch
from scipy.linalg import block_diag
from scipy.optimize import nnls

from fawac.arrays import Flags, Floats, Indices
from fawac.bundle.memory import LINEAR_TRENDS
from fawac.data.episodes import Episodes
from fawac_training.batches import Scaling, spread_of
from fawac_training.monitor.linear import SETTLING_STEPS, Features, LinearResponse

FOLDS = 5
BLOCK_STEPS = 50  # A score's tail is that of its peaks in blocks of this length.
# Past about this many of its usual sizes, a trend or a row's error counts by its logarithm.
TREND_KNEE = 2.0
ROW_KNEE = 1.5
TREND_SHRINKAGE = 0.1  # Added to each trend's variance, as a share of it: days differ.
ROW_SHRINKAGE = 1e-4
RIDGE = 1e-2
LEAST_SIZE = 1e-3  # In standard deviations, for a signal that never moves or is exactly predicted.
# The tail of a score begins at this quantile of its peaks, and its scale is some mean excesses on.
TAIL_QUANTILE = 0.8
TAIL_EXCESSES = 1.5
LEAST_SCALE = 0.2
# Repeats have no tail in most logs. A sensor's count as a fault at this share of the steps.
LEAST_REPEAT_SHARE = 0.3
REPEAT_MARGIN = 1.5
EDGE_QUANTILE = 0.9  # Of the safe units' peaks. A surprise of 1 is no lower than that.
FEWEST_ROWS = 500


def rows_needed(signals: int) -> int:
    """Return the fewest steps that a model of this many signals is fitted on."""
    return max(FEWEST_ROWS, 10 * signals)


class LinearFit(NamedTuple):
    """A model that was fitted on all the chosen steps.

    Attributes:
        model: It is scaled so that a surprise of 1 is in the tail of those steps.
        surprise: At each step of the log, from the models that never saw it; [N].
    """

    model: LinearResponse
    surprise: Floats


def fit_linear(episodes: Episodes, scaling: Scaling, folds: Indices, chosen: Flags) -> LinearFit:
    """Fit the model to a log's N steps.

    Args:
        episodes: The log, in float32.
        scaling: Standardizes its observations.
        folds: Each step's fold, from 0 to under `FOLDS`; [N]. They should come in long stretches.
        chosen: Marks the steps that count as healthy, [N].
    """
    states = scaling.states(episodes.observations)
    action_mean = episodes.actions.mean(axis=0, dtype=float).astype(np.float32)
    actions = episodes.actions - action_mean
    spans = [span for span in episodes.spans() if span.stop - span.start > 1]
    each_episode = [Features.of(states[span], actions[span]) for span in spans]
    features = Features(*map(np.concatenate, zip(*each_episode, strict=True)))
    bounds = np.cumsum([0, *(len(each.counts) for each in each_episode)])
    del each_episode
    has_features = episodes.step_numbers > 0
    folds = folds[has_features]
    chosen = chosen[has_features]

    model = _regress(features.take(chosen), action_mean)
    errors = np.zeros((len(folds), 5 * features.rows.shape[1]))
    for fold in np.unique(folds):
        others = chosen & (folds != fold)
        blind = _regress(features.take(others), action_mean) if others.any() else model
        errors[folds == fold] = blind.errors(features.take(folds == fold))

    def scores_now() -> Floats:
        spans = (slice(*ends) for ends in pairwise(bounds))
        return np.vstack([model.scores(errors[span], features.take(span)) for span in spans])

    starts = _block_starts(features.counts, folds, chosen)
    blocks = chosen[starts]
    peaks = np.maximum.reduceat(scores_now(), starts)[blocks]
    model.start_allowance += _start_allowance(peaks, features.counts[starts][blocks])

    scores = scores_now()
    peaks = np.maximum.reduceat(scores, starts)[blocks]
    scale, scale_by_fold = _scales(peaks, folds[starts][blocks])
    model.gain /= torch.as_tensor(scale)
    surprise = np.zeros(len(episodes))
    surprise[has_features] = (scores / scale_by_fold[folds]).max(axis=1)
    return LinearFit(model, surprise)


def fit_scaled(
    episodes: Episodes, scaling: Scaling, folds: Indices, units: Episodes, is_safe: Flags
) -> tuple[LinearResponse, Floats]:
    """Fit the model on the safe `units` of a log, so that nearly all of them stay under 1.

    Args:
        episodes: The log, in float32.
        scaling: Standardizes its observations.
        folds: As for `fit_linear`.
        units: The same steps, as the spans that each give one calibration score.
        is_safe: Marks the healthy units.

    Returns:
        The model, and each unit's peak surprise by the models that never saw it.
    """
    model, surprise = fit_linear(episodes, scaling, folds, np.repeat(is_safe, units.lengths))
    peaks = np.maximum.reduceat(surprise, units.starts)
    edge = max(float(np.quantile(peaks[is_safe], EDGE_QUANTILE)), 1.0)
    model.gain /= edge
    return model, peaks / edge


def _regress(features: Features, action_mean: Floats) -> LinearResponse:
    """Return the model of these steps, with no gain and no allowance for the start."""
    size = features.rows.shape[1]
    spread = spread_of(features.rows).astype(float)

    sizes = np.abs(features.trends[:: 1 + len(features.trends) // 20_000])
    usual = np.maximum(np.quantile(sizes, 0.9, axis=0), sizes.mean(axis=0))
    usual = np.maximum(usual, LEAST_SIZE * np.tile(spread, LINEAR_TRENDS))
    trend_scale = 1 / (TREND_KNEE * usual)
    trends = np.arcsinh(features.trends * trend_scale)
    each_trend = np.split(trends, LINEAR_TRENDS, axis=1)
    trend_error = block_diag(*(_alone(_precision(each, TREND_SHRINKAGE)) for each in each_trend))

    follows = features.counts > 1 if (features.counts > 1).any() else slice(None)
    rows = features.rows[follows] / spread
    last_rows = features.last_rows[follows] / spread
    centred = last_rows - last_rows.mean(axis=0)
    weights = np.linalg.solve(centred.T @ centred + RIDGE * np.eye(size), centred.T @ rows)
    misses = rows - last_rows @ weights
    precision = _precision(misses, ROW_SHRINKAGE)
    variances, directions = np.linalg.eigh(precision)
    whiten = (directions * np.sqrt(variances)) @ directions.T
    from_miss = np.hstack([_alone(precision), whiten]) / ROW_KNEE
    to_miss = np.vstack([np.eye(size), -weights]) / np.tile(spread, 2)[:, None]

    tensors = {
        "action_mean": action_mean,
        "trend_scale": trend_scale,
        "trend_error": trend_error,
        "trend_error_bias": -trends.mean(axis=0) @ trend_error,
        "row_error": to_miss @ from_miss,
        "row_error_bias": -misses.mean(axis=0) @ from_miss,
        "gain": np.ones(5 * size + 1),
        "start_allowance": np.zeros(()),
        "longest_run": np.array(max(features.counts.max(), SETTLING_STEPS)),
    }
    return LinearResponse(tensors)


def _precision(values: Floats, shrinkage: float) -> Floats:
    """Return the inverse of the columns' covariance, with each variance made a little larger."""
    covariance = np.atleast_2d(np.cov(values, rowvar=False, bias=True))
    return np.linalg.inv(covariance + np.diag(shrinkage * covariance.diagonal() + LEAST_SIZE**2))


def _alone(precision: Floats) -> Floats:
    """Return the matrix from centred values to how far each is from what the others imply.

    That is in standard deviations of such a miss.
    """
    return np.asarray(precision / np.sqrt(precision.diagonal()))


def _block_starts(counts: Floats, folds: Indices, chosen: Flags) -> Indices:
    """Return the first step of each block. None spans two episodes, folds, or kinds of step."""
    is_start = counts % BLOCK_STEPS == 1
    is_start[1:] |= (np.diff(folds) != 0) | np.diff(chosen)
    return np.flatnonzero(is_start)


def _start_allowance(peaks: Floats, counts: Floats) -> float:
    """Estimate how much larger the scores' fourth powers are at a run's start than later on."""
    basis = np.column_stack([np.ones(len(counts)), np.exp(-counts / SETTLING_STEPS)])
    trends, next_values, _, together = _split(peaks**4)
    ratios = []
    for power in np.hstack([trends, next_values, together]).T:
        (settled, at_start), _ = nnls(basis, power)
        ratios.append(at_start / max(settled, power.mean() / 20, 1e-12))
    return float(np.mean(ratios))


def _split(scores: Floats) -> Sequence[Floats]:
    """Split the last axis into the trends' scores, the next values', the repeats', and the last."""
    size = scores.shape[-1] // 5
    return np.split(scores, [3 * size, 4 * size, 5 * size], axis=-1)


def _tail(peaks: Floats) -> Floats:
    """Return a level that each column seldom passes, supposing that its tail is exponential."""
    start = np.quantile(peaks, TAIL_QUANTILE, axis=0)
    mean_excess = np.maximum(peaks - start, 0).mean(axis=0) / (1 - TAIL_QUANTILE)
    return np.asarray(start + TAIL_EXCESSES * mean_excess)


def _scales(peaks: Floats, folds: Indices) -> tuple[Floats, Floats]:
    """Return each score's scale from all blocks; and for each fold, that from the other folds."""

    def scale_of(blocks: Floats) -> Floats:
        scale = np.maximum(_tail(blocks), LEAST_SCALE)
        repeats = _split(scale)[2]
        repeats[:] = np.maximum(REPEAT_MARGIN * _split(blocks.max(axis=0))[2], LEAST_REPEAT_SHARE)
        return scale

    others = [folds != fold for fold in range(FOLDS)]
    by_fold = np.array([scale_of(peaks[rows] if rows.any() else peaks) for rows in others])

    # The largest of many scores passes their own tails often, so each test is scaled again.
    widening = np.ones(peaks.shape[1])
    scaled = _split(peaks / by_fold[folds])
    for test in (0, 1, 3):
        _split(widening)[test][:] = np.maximum(_tail(scaled[test].max(axis=1)), 1)
    return scale_of(peaks) * widening, by_fold * widening
