import pytest
import torch

import torchlc
from torchlc import DouglasRachford, solve

from ..problems import small

X, Y = small()


@pytest.mark.parametrize(
    ("route", "options"),
    [
        ("kernels", {"solver": DouglasRachford(engine="compiled")}),
        ("newton", {"solver": DouglasRachford(engine="torch")}),
        ("douglas-rachford", {"penalty": torchlc.L1(operator=torch.eye(12).diff(dim=0))}),
        ("douglas-rachford", {"solver": DouglasRachford(finish=False)}),
        ("algorithm1", {"solver": DouglasRachford.algorithm1(1e-3)}),
        ("unrolled", {"backward": "unroll"}),
    ],
)
def test_a_fit_says_which_method_solved_it(route, options):
    fits = solve(X, Y, [0.2, 0.1], **options)
    assert (
        fits.route == fits[0].detach().route == torchlc.Fit.from_state_dict(fits.state_dict()).route == route
    )


def test_a_batch_whose_members_differ_is_mixed():
    assert (
        solve(*small(20, 40), [0.9, 1e-3], loss="huber", solver=DouglasRachford(engine="torch")).route
        == "mixed"
    )


@pytest.mark.parametrize("name", ["gamma", "mu"])
def test_a_step_that_wants_a_gradient_gets_one_or_warns(name):
    value = torch.nn.Parameter(torch.tensor(1.0))
    with pytest.warns(UserWarning, match=f'{name} requires a gradient and gets none.*backward="unroll"'):
        torchlc.LogContrastLayer(solver=DouglasRachford(**{name: value}))(X, Y)
    solve(X, Y, solver=DouglasRachford(0, 5, **{name: value}), backward="unroll").objective.backward()
    assert value.grad != 0
