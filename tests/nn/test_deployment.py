"""Export, state dicts and sharding."""

import copy
import io

import pytest
import torch
import torch.distributed as dist
from torch import nn
from torch.testing import assert_close

import torchlc
from torchlc import CLR, LogContrastHead, LogContrastLayer

DATA = torchlc.datasets.simulate(40, 12, 4, outlier_share=0)
COUNTS, X, y = DATA.counts.long(), DATA.X.float(), DATA.y.float()


def fitted(features=X, response=y, **options):
    head = LogContrastHead(**{"lam_ratio": 0.2, "learn_lam": True} | options)
    head.fit(features, response)
    return head


def network(kind):
    torch.manual_seed(0)
    if kind == "alone":
        return fitted(), X
    encoder = nn.Sequential(CLR(), nn.Linear(12, 6), nn.Tanh())
    return nn.Sequential(encoder, fitted(encoder(COUNTS), torch.arange(40) % 3, loss="multinomial")), COUNTS


@pytest.mark.filterwarnings("ignore::FutureWarning", "ignore::DeprecationWarning")
# torch 2.7 says this of every exported module with a tensor attribute.
@pytest.mark.filterwarnings(
    "ignore:Attempted to insert a get_attr Node", "ignore:Node .* does not reference an nn"
)
@pytest.mark.parametrize("kind", ["alone", "behind an encoder"])
@pytest.mark.slow
def test_a_fitted_head_compiles_exports_and_runs_in_onnxruntime(kind):
    import onnxruntime

    model, given = network(kind)
    expected = model.eval()(given[:7])
    assert_close(torch.compile(model, fullgraph=True, backend="eager")(given[:7]), expected)
    program = torch.export.export(model, (given,), dynamic_shapes=({0: torch.export.Dim("batch")},))
    assert_close(program.module()(given[:7]), expected)
    session = onnxruntime.InferenceSession(
        torch.onnx.export(program, verbose=False).model_proto.SerializeToString()
    )
    assert_close(
        torch.tensor(session.run(None, {session.get_inputs()[0].name: given[:7].numpy()})[0]), expected
    )


def test_to_linear_is_the_kept_model():
    head, state = fitted(), torch.get_rng_state()
    assert_close(nn.Sequential(CLR(), head.to_linear())(COUNTS)[:, 0], head(X))
    assert torch.equal(state, torch.get_rng_state())


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_integer_counts_reach_a_linear_layer_of_either_dtype(dtype):
    linear = nn.Linear(12, 2, dtype=dtype)
    assert_close(nn.Sequential(CLR(), linear)(COUNTS), linear(DATA.X.to(dtype)), rtol=1e-5, atol=1e-5)
    assert (
        nn.Sequential(nn.Dropout(), linear)(CLR()(COUNTS)[:5] + 1).dtype == dtype
        and nn.Parameter(CLR()(COUNTS)).requires_grad
    )
    assert torch.equal(CLR().double()(COUNTS), DATA.X) and type(copy.deepcopy(CLR()(COUNTS))) is torch.Tensor


@pytest.mark.parametrize("trained", [fitted(), LogContrastHead(lam_ratio=0.5, learn_lam=True)])
def test_state_dicts_hold_tensors_that_can_be_averaged(trained):
    file, fresh = io.BytesIO(), LogContrastHead(lam_ratio=0.9, learn_lam=True)
    torch.save(trained.state_dict(), file)
    state = torch.load(io.BytesIO(file.getvalue()), weights_only=True)
    fresh.load_state_dict({key: 0.999 * value.cpu() + 0.001 * value for key, value in state.items()})
    assert_close(fresh.state_dict(), trained.state_dict())
    with pytest.raises(RuntimeError, match="Missing key.*fitted_coef"):
        fresh.load_state_dict({key: value for key, value in state.items() if key != "fitted_coef"})


@pytest.fixture
def one_process(tmp_path):
    dist.init_process_group("gloo", store=dist.FileStore(str(tmp_path / "store"), 1), rank=0, world_size=1)
    yield
    dist.destroy_process_group()


@pytest.mark.filterwarnings("ignore:TypedStorage is deprecated")
def test_a_distributed_checkpoint_loads_into_a_fresh_head(one_process, tmp_path):
    import torch.distributed.checkpoint as checkpoint

    times = torchlc.Survival(y.exp(), torch.arange(40) % 4 > 0)
    for index, trained in enumerate(
        [fitted(), fitted(X, times, loss="cox"), LogContrastHead(lam_ratio=0.1, learn_lam=True)]
    ):
        checkpoint.save(trained.state_dict(), checkpoint_id=tmp_path / str(index))
        fresh = LogContrastHead(lam_ratio=0.9, learn_lam=True)
        checkpoint.load(state := fresh.state_dict(), checkpoint_id=tmp_path / str(index))
        fresh.load_state_dict(state)
        assert_close(fresh.state_dict(), trained.state_dict())


def test_fsdp_takes_the_layer(one_process):
    from torch.distributed.device_mesh import init_device_mesh
    from torch.distributed.fsdp import fully_shard

    plain = nn.Sequential(nn.Linear(12, 8), LogContrastHead(lam=0.05, learn_lam=True))
    sharded = copy.deepcopy(plain)
    fully_shard(sharded[1], mesh=init_device_mesh("cpu", (1,)))
    for encoder, head in (plain, sharded):
        (head(encoder(X), encoder(X), y) - y).square().mean().backward()
    assert_close(sharded[1].layer.log_lam.grad.full_tensor()[0], plain[1].layer.log_lam.grad)
    assert plain[1].layer.log_lam.shape == () and "learn_lam=True" in str(sharded)


def test_printing_on_the_meta_device():
    for layer in (LogContrastLayer(0.1), LogContrastLayer(0.1, True), fitted()):
        assert "lam" in str(layer.to("meta"))


@pytest.mark.parametrize("p", [128, 1024])
def test_a_constraint_holds_in_bfloat16(p):
    C = torchlc.group_constraints(torch.arange(p) % 4)
    linear = torchlc.ConstrainedLinear(p, 3, constraints=C).bfloat16()
    assert (linear.weight.double() @ C).abs().max() < 0.01
