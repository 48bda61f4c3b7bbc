import numpy as np
import pytest
from torch.testing import assert_close

from torchlc import Survival, solve

from ..problems import small

pytestmark = pytest.mark.usefixtures("either_engine")
X, Y = small(60)


@pytest.mark.parametrize(("origin", "dtype"), [(30, np.float64), (2030, np.float64), (30, np.float32)])
def test_times_that_differ_by_rounding_alone_tie(origin, dtype):
    rng = np.random.default_rng(0)
    years, late = 1.1 + Y.argsort().argsort().numpy() // 10 * 0.7, rng.choice([0, 1.1], 60)
    entry, event = (origin + rng.uniform(0, 30, 60)).round(1), rng.random(60) < 0.8
    late = np.where(late < years, late, 0)
    time, start = ((entry + span).astype(dtype) - entry.astype(dtype) for span in (years, late))
    assert len(np.unique(time)) > len(np.unique(years))
    found, expected = (
        solve(X, Survival(t, event, s), 0.03, loss="cox") for t, s in ((time, start), (years, late))
    )
    assert_close(found.coef, expected.coef)
    assert_close(found.baseline_hazard(np.unique(years)), expected.baseline_hazard(np.unique(years)))
