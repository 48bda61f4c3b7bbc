"""What members have in common: the products of one table, and the coefficient of duplicate columns."""

import numpy as np
import torch

from ..._support.threads import threads_for
from ...solver.kernels.memory.allocation import aligned_bytes, padded
from ...solver.kernels.memory.records import REGRESSION, Array, Data, Request

# A Gram matrix costs as much as one member for every so many of its columns, and one for the calls.
_COLUMNS_PER_MEMBER = 25
_LEAST_MEMBERS = 8
_MOST_ENTRIES = 2**23
_STRIP = 128


def with_grams(data: Data, request: Request) -> tuple[Data, Request]:
    if request.stops_at_top or request.chains.size < _LEAST_MEMBERS:
        return data, request
    data, chains = _with_grams(data, request.chains)
    return data, request._replace(chains=chains)


def _with_grams(data: Data, chains: Array) -> tuple[Data, Array]:
    """For least squares on one table: a Gram matrix for each distinct row of weights, where enough members
    share them. The chains then come in the order of their weights, so that neighbours keep their design."""
    is_least_squares = data.loss == REGRESSION and data.rho[0] == np.inf and data.scale.shape[1] == 1
    d = data.X.shape[2] + data.covariates.shape[2] + 1
    # Under L1 a chain keeps its factor, and so computes each entry that it uses only once.
    keeps_factor = not (data.group_level.size or data.ridge.any())
    n_uses = len(chains) if keeps_factor else chains.size
    most = min(n_uses // (_LEAST_MEMBERS + d // _COLUMNS_PER_MEMBER), _MOST_ENTRIES // d**2)
    if not (is_least_squares and most and len(data.X) == len(data.covariates) == 1):
        return data, chains
    weights = data.weight[chains[:, 0]] if len(data.weight) > 1 else data.weight
    codes = np.full(len(weights), -1, np.int64)
    distinct: list[Array] = []
    while (rest := np.flatnonzero(codes < 0)).size:
        if len(distinct) == most:
            return data, chains
        distinct.append(weights[rest[0]])
        # Most rows differ within their first few entries.
        rest = rest[(weights[rest, :16] == distinct[-1][:16]).all(1)]
        codes[rest[(weights[rest] == distinct[-1]).all(1)]] = len(distinct) - 1
    grams = aligned_bytes(8 * len(distinct) * d * padded(d)).view(np.float64).reshape(len(distinct), d, -1)
    for gram, weight in zip(grams, distinct, strict=True):
        with threads_for(data.X.size):
            _fill_gram(torch.from_numpy(gram[:, :d]), data, weight)
    if len(data.weight) == 1:
        return data._replace(grams=grams, gram_of=codes), chains
    gram_of = np.zeros(len(data.weight), np.int64)
    gram_of[chains] = codes[:, None]
    return data._replace(grams=grams, gram_of=gram_of), chains[codes.argsort(kind="stable")]


def _fill_gram(gram: torch.Tensor, data: Data, weight: Array) -> None:
    rows = slice(None) if weight.all() else np.flatnonzero(weight)
    shares = torch.from_numpy(weight[rows])
    p = data.X.shape[2]
    table = shares.new_empty(len(shares), len(gram))
    for given, columns in ((data.X, table[:, :p]), (data.covariates, table[:, p:-1])):
        if columns.numel():
            values = torch.from_numpy(given[0, rows])
            torch.sub(values, shares @ values if data.is_centred else 0.0, out=columns)
    table[:, -1] = 1
    table *= shares.sqrt().unsqueeze(1)
    # By strips, so that little more than one triangle is computed.
    for first in range(0, len(gram), _STRIP):
        strip = table[:, first : first + _STRIP].T @ table[:, first:]
        gram[first : first + _STRIP, first:] = strip
        gram[first:, first : first + _STRIP] = strip.T


class Twins:
    """Duplicate columns. The kernels fit one of them, and the solution of least norm shares it equally."""

    def __init__(self, twin: Array) -> None:
        self.copies = np.flatnonzero(twin)
        if self.copies.size:
            originals = self.copies - self.copies % twin.shape[2] + twin.ravel()[self.copies] - 1
            self.originals, self.original_of, self.counts = np.unique(originals, False, True, True)

    def __bool__(self) -> bool:
        return bool(self.copies.size)

    def shared(self, values: Array) -> Array:
        """(B, K, d), with each set of twins at its mean."""
        if not self:
            return values
        flat = values.flatten()
        means = (flat[self.originals] + np.bincount(self.original_of, flat[self.copies])) / (1 + self.counts)
        flat[self.originals] = means
        flat[self.copies] = means[self.original_of]
        return flat.reshape(values.shape)
