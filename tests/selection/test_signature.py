"""`signature`."""

import torch
from torch.testing import assert_close

import torchlc

from ..problems import normal


def test_the_signature_is_the_planted_ratios():
    logs = normal(150, 30)
    response = 2 * (logs[:, 3] - logs[:, 9]) + logs[:, 20] - logs[:, 1] + normal(150, seed=1)
    found = torchlc.signature(logs, response, max_ratios=4)
    assert [ratio[1:] for ratio in found.log_ratios] == [("part 3", "part 9"), ("part 20", "part 1")]
    columns = torch.stack([logs[:, 3] - logs[:, 9], logs[:, 20] - logs[:, 1], torch.ones(150)], 1)
    assert_close(found.predict(logs), columns @ torch.linalg.lstsq(columns, response[:, None]).solution[:, 0])
    assert "No log-ratio" in str(torchlc.signature(logs, normal(150, seed=2) > 0, 0.05, 2, loss="logistic"))
