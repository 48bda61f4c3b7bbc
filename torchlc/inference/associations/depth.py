"""Deeper samples detect more parts. Thinning their reads takes that advantage away."""

import zlib

import numpy as np

from ..._support.frames import listing
from ...exceptions import DataWarning, warn

# A smaller difference in depth does less harm than the noise of thinning.
_HARMLESS = 1.1
# A sample has a handful of reads below this, or below that where it has under a tenth of the usual.
_HANDFUL, _FEW = 20, 100


def as_counts(table: np.ndarray) -> np.ndarray | None:
    """The reads: as they are, or behind proportions whose least entry in each sample is one read."""
    if (table == table.round()).all():
        return table
    multiples = table / np.where(table > 0, table, np.inf).min(1, keepdims=True)
    is_whole = (np.abs(multiples - multiples.round()) < 1e-2) | (multiples > 100)
    has_small = ((multiples > 1.5) & (multiples <= 100)).any(1)
    return multiples.round() if is_whole.all() and has_small.mean() > 0.5 else None


def kept_shares(excess: np.ndarray) -> np.ndarray:
    """The share (n,) of each sample's reads that leaves none with an `excess` in its log depth."""
    # One or two samples at an extreme y should not cost all others their reads.
    kept = np.exp(np.sort(excess)[min(2, len(excess) // 4)] - excess).clip(max=1)
    return kept if _HARMLESS * kept.min() < 1 else np.ones_like(kept)


def thinned(counts: np.ndarray, kept: np.ndarray, seed: int) -> np.ndarray:
    """Each read of a sample stays with its probability in `kept`."""
    rows = np.flatnonzero(kept < 1 - 1e-9)
    counts = counts.copy() if len(rows) else counts
    for row in rows:
        present = np.flatnonzero(counts[row])
        reads = counts[row, present].clip(max=2.0**62).astype(np.int64)
        # A sample's draws follow from its content, so its place in the table plays no role.
        rng = np.random.default_rng((seed, zlib.crc32(reads.tobytes())))
        counts[row, present] = rng.binomial(reads, round(kept[row], 12))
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
