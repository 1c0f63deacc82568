"""Testing whether measured values form one curve, or several that a label tells apart.

Runs that are pooled by mistake show in one of two ways. If their samples alternate in time, the
pooled curve zigzags while each label's own curve is smooth, which `separation` measures. If one run
follows another, the curve jumps or starts over where the label changes, which `breaks` detects.
Both tests are heuristics, and they only decide whether the user is asked.

The functions take `n` samples in order of time, none of them missing. `ts` and `values` are `(n,)`,
and `labels` `(n,)` holds a non-negative integer for each sample's label. A *step* leads from one
sample to the next, and `changes` `(n - 1,)` marks the steps at which the label changes. The *inner*
steps `(n - 3,)` are all but the first and the last.
"""

import numpy as np

# Two curves are told apart if the label predicts the values this much better than time alone.
_MIN_ROUGHNESS_RATIO = 2
# After a kink, as when a heater is switched on, a step may be this many times as steep as its
# neighbours.
_MAX_SLOPE_RATIO = 2
# A break must be this many times the worst irregularity elsewhere, which stands for the noise.
_MIN_BREAK_TO_NOISE = 2.5
# A few samples are too few to show their noise. So noise of this share of the curve's range is
# allowed for, and less as the samples grow in number.
_UNSEEN_NOISE_SHARE = 0.2
# A step is a pause if it is this many times as long as any step within the labels on its sides.
_MIN_PAUSE_RATIO = 2
# The curve after a pause repeats the one before it if their correlation is above this.
_MIN_REPEAT_CORRELATION = 0.9


def separation(labels: np.ndarray, ts: np.ndarray, values: np.ndarray) -> float:
    """Return how much rougher the pooled curve is than the labels' own curves would explain.

    A result above 1 means that the pooled curve zigzags between the labels. It is 0 where nothing
    can be shown: if the labels do not take turns, or if half of the samples have a label to
    themselves.
    """
    label_roughness, sizes = _roughness(labels, ts, values), np.bincount(labels)
    known = ~np.isnan(label_roughness)
    take_turns = np.count_nonzero(np.diff(labels)) >= np.count_nonzero(sizes)
    # If each label has only one value, the labels are the same measurement again, perhaps in
    # another unit.
    if not take_turns or len(set(zip(labels, values, strict=True))) == np.count_nonzero(sizes):
        return 0.0
    pooled_roughness = _roughness(np.zeros_like(labels), ts, values)[known]
    allowed = (
        _MIN_ROUGHNESS_RATIO * label_roughness[known].sum()
        + _UNSEEN_NOISE_SHARE * np.ptp(values) * known.mean()
    )
    return float(np.nansum(pooled_roughness) / allowed) if 2 * (sizes == 1).sum() < len(ts) else 0.0


def _roughness(labels: np.ndarray, ts: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Return how far each sample is from the line through its two neighbours of the same label.

    It is NaN at a label's ends, but a label's only two samples are compared with each other.
    """
    order = np.argsort(labels, kind="stable")
    labels, ts, values, at = labels[order], ts[order], values[order], np.arange(len(ts))
    same_label = np.diff(labels) == 0
    # At either end of a label, a sample stands in for its own missing neighbour.
    before, after = at - np.r_[False, same_label], at + np.r_[same_label, False]
    span = ts[after] - ts[before]
    share = np.divide(ts - ts[before], span, out=np.full(len(ts), 0.5), where=span > 0)
    rise = values[after] - values[before]
    off_line = np.where(after - before == 2, abs(values - values[before] - share * rise), np.nan)
    return np.where(np.bincount(labels)[labels] == 2, abs(rise), off_line)[np.argsort(order)]


def breaks(labels: np.ndarray, ts: np.ndarray, values: np.ndarray, dose_times: np.ndarray) -> bool:
    """Return whether the curve breaks at half or more of the label's changes.

    It breaks at a step that departs from the trend on its sides by more than the noise explains,
    or after which it starts over. A change is judged only if each side has two samples to give a
    trend, and if none of the sorted `dose_times` falls within it, since a dose explains a jump.
    """
    # Replicates, which share a label and a time, are replaced by their mean.
    starts = np.flatnonzero(np.r_[True, (np.diff(labels) != 0) | (np.diff(ts) > 0)])
    values = np.add.reduceat(values, starts) / np.diff(np.r_[starts, len(ts)])
    labels, ts = labels[starts], ts[starts]
    changes = np.diff(labels) != 0
    # From here on, each mask has an entry for each inner step.
    undosed = np.searchsorted(dose_times, ts[1:-2]) == np.searchsorted(
        dose_times, ts[2:-1], "right"
    )
    judged = changes[1:-1] & ~changes[:-2] & ~changes[2:] & undosed
    if not judged.any():
        return False
    with np.errstate(all="ignore"):
        excess, noise_gain = _excess_over_trend(changes, ts, values)
        # Growth speeds up and decay slows down, so a step is also fine if its logarithm is.
        is_exponential = _excess_over_trend(changes, ts, np.log(values))[0] <= 0
        # The steps at which neither the label changes nor a dose comes show the noise.
        noise = (excess / noise_gain)[~changes[1:-1] & undosed]
        allowed = _MIN_BREAK_TO_NOISE * noise_gain * np.nanmax(noise, initial=0)
    allowed += _UNSEEN_NOISE_SHARE * np.ptp(values) / np.sqrt(1 + len(noise))
    broken = ((excess > allowed) & ~is_exponential) | _starts_over(changes, ts, values)[1:-1]
    return bool(2 * (judged & broken).sum() >= judged.sum())


def _starts_over(changes: np.ndarray, ts: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Return a mask of the steps that are pauses after which the curve runs its course again.

    This shows a second rise and fall, which begins where the first ended and so has no jump. Only
    a change of the label can be such a step, and it needs three samples on each side.
    """
    starts_over, steps = np.zeros(len(changes), bool), np.diff(ts)
    edges = np.r_[0, np.flatnonzero(changes) + 1, len(ts)]
    for start, middle, end in zip(edges, edges[1:], edges[2:], strict=False):
        before, after = slice(start, middle), slice(middle, end)
        other_steps = np.r_[steps[start : middle - 1], steps[middle : end - 1]]
        if (
            min(middle - start, end - middle) < 3
            or steps[middle - 1] < _MIN_PAUSE_RATIO * other_steps.max()
        ):
            continue
        # Shift the earlier stretch in time onto the later one. Each must cover over half of the
        # range of both.
        earlier = np.interp(ts[after] - ts[middle], ts[before] - ts[start], values[before])
        cover_range = 2 * min(np.ptp(earlier), np.ptp(values[after])) > np.ptp(values[start:end])
        starts_over[middle - 1] = (
            cover_range and np.corrcoef(earlier, values[after])[0, 1] > _MIN_REPEAT_CORRELATION
        )
    return starts_over


def _excess_over_trend(
    changes: np.ndarray, ts: np.ndarray, values: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Measure how far each inner step departs from the trends on its two sides.

    A step departs if it is much steeper than any trend beside it, or if both sides go the same way
    and it falls behind them. A trend is the slope over as long a time as the step, but not past a
    change of the label, and over at least one step.

    Returns:
        The excess of each inner step, in the unit of the values, which is positive if it departs.
        Also the factor by which carrying the trends across each step magnifies the noise.
    """
    # A step goes from sample `left` to `right`. Its trends go from `first`, and up to `last`.
    left = np.arange(1, len(ts) - 2)
    right, block = left + 1, np.r_[0, np.cumsum(changes)]
    length, rise = ts[right] - ts[left], values[right] - values[left]
    first = np.maximum(np.searchsorted(ts, ts[left] - length), np.searchsorted(block, block[left]))
    last = np.minimum(
        np.searchsorted(ts, ts[right] + length, "right"),
        np.searchsorted(block, block[right], "right"),
    )
    first, last = np.minimum(first, left - 1), np.maximum(last - 1, right + 1)
    # The two trends, and the two neighbouring steps, each predict a rise over the step.
    sides = ((first, left), (right, last), (left - 1, left), (right, right + 1))
    expected = np.array([(values[b] - values[a]) * length / (ts[b] - ts[a]) for a, b in sides])
    too_steep = abs(rise) - _MAX_SLOPE_RATIO * abs(expected).max(0)
    behind = abs(expected[:2]).min(0) - np.sign(expected[0]) * rise
    excess = np.where(expected[0] * expected[1] > 0, np.maximum(too_steep, behind), too_steep)
    return excess, 1 + length / np.minimum(ts[left] - ts[first], ts[last] - ts[right])
