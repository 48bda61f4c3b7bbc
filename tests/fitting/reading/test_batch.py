"""Data of extreme size is solved or refused, and a row of weight 0 may hold anything."""

import numpy as np
import pytest
import torch
from torch.testing import assert_close

import torchlc
from torchlc import solve

from ...drawn import draw_outcome
from ...problems import normal, small

pytestmark = [
    pytest.mark.usefixtures("either_engine"),
    pytest.mark.filterwarnings("ignore::torchlc.DataWarning"),
]
(X, Y), Z = small(40), normal(40, 1)
LOSSES = {"ls": "ls", "huber": "huber", "fixed": torchlc.Huber(scale=1.0)}


@pytest.mark.parametrize("size", [1e-300, 1e-165, 1e-130, 1e130, 1e155, 1e300])
@pytest.mark.parametrize("name", ["X", "y", "covariates", "constraints"])
@pytest.mark.sweep
def test_a_size_is_solved_or_refused(name, size):
    data = {"X": X, "y": Y, "covariates": Z, "constraints": normal(12, 2)}
    expected, scaled = solve(**data, lam_ratio=0.3), data | {name: data[name] * size}
    if not 1e-140 < size < 1e140:
        with pytest.raises(ValueError, match=f"{name} is of a size outside .* Change its unit"):
            solve(**scaled, lam_ratio=0.3)
        assert not solve(**scaled, lam_ratio=0.3, on_failure="mask").converged
        return
    assert_close(solve(**scaled, lam_ratio=0.3).coef * {"X": size, "y": 1 / size}.get(name, 1), expected.coef)


@pytest.mark.parametrize("junk", [1e15, -1e100, 1e300])
@pytest.mark.parametrize("name", ["X", "y", "covariates", "offset"])
@pytest.mark.parametrize("loss", [*LOSSES, "logistic", "poisson", "cox", "multinomial"])
@pytest.mark.sweep
def test_a_row_without_weight_changes_nothing(loss, name, junk):
    y = Y if loss in LOSSES else (Y.median() < Y).double()
    if loss in ("poisson", "cox", "multinomial"):
        y = draw_outcome(loss, Y, np.random.default_rng(0))["y"]
        y = torch.as_tensor(np.c_[y.time, y.event] if loss == "cox" else y).double()
    data = {"X": X, "y": y, "covariates": Z, "offset": normal(*(40, 3)[: 1 + (loss == "multinomial")]) / 3}
    model = {"lam_ratio": 0.3, "loss": LOSSES.get(loss, loss)}
    expected = solve(**{key: values[1:] for key, values in data.items()}, **model)
    data[name] = data[name].clone()
    data[name].view(40, -1)[0, 0] = junk
    fit = solve(**data, sample_weight=torch.arange(40) > 0, **model)
    assert fit.converged
    assert_close((fit.lam, fit.coef, fit.objective), (expected.lam, expected.coef, expected.objective))


def test_a_batch_with_one_class_names_the_mask():
    with pytest.raises(ValueError, match='single class.*on_failure="mask"'):
        torchlc.LogContrastLayer(0.1, loss="logistic")(X, torch.ones(40))
