"""What a layer warns of in training."""

import pytest

import torchlc
from torchlc import DouglasRachford, LogContrastHead, LogContrastLayer

from ..problems import normal, small
from .test_training import caught

X, y = small(40)
CAPPED = {"solver": DouglasRachford(max_iter=1)}


@pytest.mark.parametrize("shape", [(50, 640), (25, 64)])
def test_a_head_that_interpolates_says_so_and_its_remedy_gives_lambda_a_gradient(shape):
    z, response = normal(16, *shape), normal(16, shape[0], seed=1)
    head = LogContrastHead(lam_ratio=0.2, learn_lam=True)
    (message,) = caught(lambda: [head(z, z, response) for _ in range(2)])
    assert "interpolate" in message and "loss=torchlc.LeastSquares(scale=1.0)" in message
    mended = LogContrastHead(lam_ratio=0.2, learn_lam=True, loss=torchlc.LeastSquares(scale=1.0))
    mended(z.flip(1), z, response).square().mean().backward()
    assert mended.layer.logit_ratio.grad.abs() > 1e-3
    assert not caught(lambda: LogContrastHead(lam_ratio=0.2)(z, z.requires_grad_(), response))


def test_a_layer_warns_sparingly_in_training_and_always_in_eval():
    layer = LogContrastLayer(0.01, True, **CAPPED)
    first, later = caught(lambda: [layer(X, y) for _ in range(101)])
    assert first.startswith("1 of 1 fits") and later.startswith("100 of 100 fits")
    assert len(caught(lambda: [layer.eval()(X, y) for _ in range(2)])) == 2
