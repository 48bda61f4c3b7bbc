"""Running a procedure on each training part of a study, and gathering what it says of the rest."""

from collections.abc import Callable, Mapping, Sequence

import numpy as np
import torch
from torch import Tensor

from ..exceptions import quiet, resampling

# Which samples (n,) train, and which are held out.
Split = tuple[np.ndarray, np.ndarray]


def out_of_fold(
    repeats: Sequence[Sequence[Split]],
    predict: Callable[[np.ndarray, np.ndarray], Mapping[str, Tensor]],
    tell: Callable[[str], None] = lambda stage: None,
) -> dict[str, Tensor]:
    """`predict(train, test)` gives named values (m, ...) for the m samples that are held out.

    The result has them as (repeats, n, ...), with NaN for a sample that no fold holds out.
    """
    folds = [(repeat, split) for repeat, splits in enumerate(repeats) for split in splits]
    gathered: dict[str, Tensor] = {}
    for number, (repeat, (train, test)) in enumerate(folds, 1):
        tell(f"scoring held-out fold {number} of {len(folds)}")
        with quiet(), resampling():
            found = predict(train, test)
        for name, values in found.items():
            if name not in gathered:
                gathered[name] = values.new_full((len(repeats), len(test), *values.shape[1:]), torch.nan)
            gathered[name][repeat, test] = values.detach()
    return gathered
