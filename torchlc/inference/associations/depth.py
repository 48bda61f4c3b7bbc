"""Deeper samples detect more parts. Thinning their reads takes that advantage away."""

import zlib

import numpy as np

from ..._support.frames import listing
from ...exceptions import DataWarning, warn

# A smaller difference in depth does less harm than the noise of thinning.
_HARMLESS = 1.1
# A sample has a handful of reads below this, or below that where it has under a tenth of the usual.
_HANDFUL = 20
_FEW = 100
# With this share of zeros, a sample's least amount is its limit of detection, and not just its rarest part.
_SPARSE = 0.2
# Scaled samples have one total, but for this share, which the parts that were left out may hold.
_SAME_TOTAL = 0.03


def as_counts(table: np.ndarray) -> np.ndarray | None:
    """The reads: as they are, or behind proportions whose least entry in each sample is one read."""
    if (table == table.round()).all() and not _is_scaled(table):
        return table
    multiples = table / _least(table)
    is_whole = (np.abs(multiples - multiples.round()) < 1e-2) | (multiples > 100)
    has_small = ((multiples > 1.5) & (multiples <= 100)).any(1)
    return multiples.round() if is_whole.all() and has_small.mean() > 0.5 else None


def in_detection_limits(table: np.ndarray) -> np.ndarray | None:
    """A stand-in for reads that rounding or a filter has hidden: multiples of each sample's least amount."""
    return table / _least(table) if _is_sparse(table) else None


def _least(table: np.ndarray) -> np.ndarray:
    """Each sample's least amount above 0, (n, 1)."""
    return table.min(1, where=table > 0, initial=np.inf, keepdims=True)


def _is_sparse(table: np.ndarray) -> bool:
    return bool((table == 0).mean() >= _SPARSE)


def _is_scaled(table: np.ndarray) -> bool:
    """Whether whole numbers are shares of one total, such as counts per million, and no reads."""
    totals = table.sum(1)
    has_one_total = np.median(np.abs(totals / np.median(totals) - 1)) < _SAME_TOTAL
    return bool(has_one_total and _is_sparse(table) and np.median(_least(table)) > 2)


def kept_shares(excess: np.ndarray) -> np.ndarray:
    """The share (n,) of each sample's reads that leaves none with an `excess` in its log depth."""
    # One or two samples at an extreme y should not cost all others their reads.
    kept = np.exp(np.sort(excess)[min(2, len(excess) // 4)] - excess).clip(max=1)
    return kept if _HARMLESS * kept.min() < 1 else np.ones_like(kept)


def thinned(counts: np.ndarray, kept: np.ndarray, seed: int) -> np.ndarray:
    """Each read of a sample stays with its probability in `kept`."""
    rows = np.flatnonzero(kept < 1 - 1e-9)
    if not len(rows):
        return counts
    least = _least(counts).min()
    is_filtered = least > 1 and _is_sparse(counts)
    counts = counts.copy()
    for row in rows:
        present = np.flatnonzero(counts[row])
        reads = counts[row, present].round().clip(max=2.0**62).astype(np.int64)
        # A sample's draws follow from its content, so its place in the table plays no role.
        rng = np.random.default_rng((seed, zlib.crc32(reads.tobytes())))
        # Amounts that only stand in for reads need not be whole.
        size = counts[row, present] / reads
        counts[row, present] = size * rng.binomial(reads, round(kept[row], 12))
    # Where small counts were filtered out, a sample that was read less deeply would not show them either.
    if is_filtered:
        counts[counts < least] = 0
    return counts


def warn_of_few_reads(table: np.ndarray, ids: list[str]) -> None:
    if not (table == table.round()).all():
        return
    totals = table.sum(1)
    is_shallow = totals < np.clip(np.median(totals) / 10, _HANDFUL, _FEW)
    if is_shallow.any():
        warn(
            f"{is_shallow.sum()} of the samples have at most {totals[is_shallow].max():.0f} reads, which say "
            f"next to nothing of their composition: {listing(np.array(ids)[is_shallow].tolist())}. Leave "
            f"them out, as analyse does with min_depth={_FEW}.",
            DataWarning,
        )
