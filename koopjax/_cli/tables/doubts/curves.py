"""Whether measured values form one curve, or several that a label tells apart.

The functions take samples in order of time, none of them missing, with a label code for each.
"""

import numpy as np

# Two curves are told apart if the label predicts the values this much better than time alone.
_CLOSER = 2
# After a kink, as when a heater is switched on, a step may be this much steeper than the next.
_STEEPER = 2
# A break must be this many times the worst irregularity elsewhere, which stands for the noise.
_CLEARER = 2.5
# A few samples cannot show their noise, so one is allowed this share of the curve's range.
_UNSEEN_NOISE = 0.2
# A pause is this many times as long as any step beside it, and a repeat correlates this well.
_PAUSE, _ALIKE = 2, 0.9


def separation(labels: np.ndarray, ts: np.ndarray, values: np.ndarray) -> float:
    """How much smoother the labels' own curves are than the pooled one. Above 1, that zigzags."""
    apart, sizes = _roughness(labels, ts, values), np.bincount(labels)
    known = ~np.isnan(apart)
    take_turns = np.count_nonzero(np.diff(labels)) >= np.count_nonzero(sizes)
    # A label that fixes the value is the same reading again, perhaps in another unit.
    if not take_turns or len(set(zip(labels, values, strict=True))) == np.count_nonzero(sizes):
        return 0.0
    pooled = _roughness(np.zeros_like(labels), ts, values)[known]
    allowed = _CLOSER * apart[known].sum() + _UNSEEN_NOISE * np.ptp(values) * known.mean()
    return float(np.nansum(pooled) / allowed) if 2 * (sizes == 1).sum() < len(ts) else 0.0


def _roughness(labels: np.ndarray, ts: np.ndarray, values: np.ndarray) -> np.ndarray:
    """How far each sample is from the line through its two neighbours of the same label.

    It is NaN at a label's ends, but a label's only two samples are compared with each other.
    """
    order = np.argsort(labels, kind="stable")
    labels, ts, values, at = labels[order], ts[order], values[order], np.arange(len(ts))
    same = np.diff(labels) == 0
    before, after = at - np.r_[False, same], at + np.r_[same, False]
    span = ts[after] - ts[before]
    share = np.divide(ts - ts[before], span, out=np.full(len(ts), 0.5), where=span > 0)
    rise = values[after] - values[before]
    inner = np.where(after - before == 2, abs(values - values[before] - share * rise), np.nan)
    return np.where(np.bincount(labels)[labels] == 2, abs(rise), inner)[np.argsort(order)]


def breaks(labels: np.ndarray, ts: np.ndarray, values: np.ndarray, doses: np.ndarray) -> bool:
    """Whether the curve breaks at half or more of the label's changes. A dose explains a break."""
    starts = np.flatnonzero(np.r_[True, (np.diff(labels) != 0) | (np.diff(ts) > 0)])
    values = np.add.reduceat(values, starts) / np.diff(np.r_[starts, len(ts)])  # Of replicates.
    labels, ts = labels[starts], ts[starts]
    changes = np.diff(labels) != 0
    undosed = np.searchsorted(doses, ts[1:-2]) == np.searchsorted(doses, ts[2:-1], "right")
    judged = changes[1:-1] & ~changes[:-2] & ~changes[2:] & undosed
    if not judged.any():
        return False
    with np.errstate(all="ignore"):
        excess, gain = _excess(changes, ts, values)
        # Growth speeds up and decay slows down, so a step is also fine if its logarithm is.
        is_exponential = _excess(changes, ts, np.log(values))[0] <= 0
        quiet = (excess / gain)[~changes[1:-1] & undosed]
        allowed = _CLEARER * gain * np.nanmax(quiet, initial=0)
    allowed += _UNSEEN_NOISE * np.ptp(values) / np.sqrt(1 + len(quiet))
    broken = ((excess > allowed) & ~is_exponential) | _starts_over(changes, ts, values)[1:-1]
    return bool(2 * (judged & broken).sum() >= judged.sum())


def _starts_over(changes: np.ndarray, ts: np.ndarray, values: np.ndarray) -> np.ndarray:
    """For each step, whether it is a pause after which the curve runs its whole course again.

    This shows a second rise and fall, which begins where the first ended and so has no jump.
    """
    found, steps = np.zeros(len(changes), bool), np.diff(ts)
    edges = np.r_[0, np.flatnonzero(changes) + 1, len(ts)]
    for start, middle, end in zip(edges, edges[1:], edges[2:], strict=False):
        before, after = slice(start, middle), slice(middle, end)
        within = np.r_[steps[start : middle - 1], steps[middle : end - 1]]
        if min(middle - start, end - middle) < 3 or steps[middle - 1] < _PAUSE * within.max():
            continue
        earlier = np.interp(ts[after] - ts[middle], ts[before] - ts[start], values[before])
        is_whole = 2 * min(np.ptp(earlier), np.ptp(values[after])) > np.ptp(values[start:end])
        found[middle - 1] = is_whole and np.corrcoef(earlier, values[after])[0, 1] > _ALIKE
    return found


def _excess(
    changes: np.ndarray, ts: np.ndarray, values: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """By how much each inner step is too steep, or falls behind the trend on both its sides.

    A trend is taken over as long a time as the step, but not past a change of the label. The
    second result is the factor by which carrying the trends across the step magnifies noise.
    """
    left = np.arange(1, len(ts) - 2)
    right, block = left + 1, np.r_[0, np.cumsum(changes)]
    length, rise = ts[right] - ts[left], values[right] - values[left]
    first = np.maximum(np.searchsorted(ts, ts[left] - length), np.searchsorted(block, block[left]))
    last = np.minimum(
        np.searchsorted(ts, ts[right] + length, "right"),
        np.searchsorted(block, block[right], "right"),
    )
    first, last = np.minimum(first, left - 1), np.maximum(last - 1, right + 1)
    sides = ((first, left), (right, last), (left - 1, left), (right, right + 1))
    expected = np.array([(values[b] - values[a]) * length / (ts[b] - ts[a]) for a, b in sides])
    steep = abs(rise) - _STEEPER * abs(expected).max(0)
    behind = abs(expected[:2]).min(0) - np.sign(expected[0]) * rise
    excess = np.where(expected[0] * expected[1] > 0, np.maximum(steep, behind), steep)
    return excess, 1 + length / np.minimum(ts[left] - ts[first], ts[last] - ts[right])
