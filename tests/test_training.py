"""The layer as a deep-learning engineer meets it: from default initialisation, in episodes, and unrolled."""

import threading
import warnings

import numpy as np
import pytest
import torch
from torch.testing import assert_close

import torchlc
from torchlc import DouglasRachford, LogContrastHead, LogContrastLayer, UnrolledLogContrast, solve
from torchlc.lightning import BilevelModule, EpisodeDataModule

from .manual import blocks_of
from .outcomes import draw_outcome
from .problems import CLASSIFICATION, REGRESSION, assert_gradients, normal, response_for, small, summary
from .test_transforms import Recorder

pytestmark = pytest.mark.filterwarnings("ignore:You are trying to `self.log")
X, y = small(40)


def caught(job):
    with warnings.catch_warnings(record=True) as found:
        warnings.simplefilter("always")
        job()
    return [str(warning.message) for warning in found]


@pytest.mark.parametrize("seed", range(20))
@pytest.mark.sweep
def test_the_readmes_network_trains_from_default_initialisation(seed):
    (block,) = (block for block in blocks_of("README.md") if "lam_ratio" in block)
    torch.manual_seed(seed)
    exec(block, names := {})
    assert np.mean(names["errors"][-5:]) < 0.5 * np.mean(names["errors"][:3])


@pytest.mark.parametrize("loss", REGRESSION + CLASSIFICATION)
def test_lam_ratio_is_a_differentiable_share_of_each_members_lambda_max(loss):
    response, scaled = response_for(loss, y), torch.stack([X, 1e-3 * X.flip(1)])
    tops = torch.stack([torchlc.lambda_max(design, response, loss=loss) for design in scaled])
    assert_close(solve(scaled, response, lam_ratio=0.3, loss=loss).lam, 0.3 * tops)
    assert_gradients(
        lambda X, share: summary(solve(X, response, lam_ratio=share, loss=loss)), {"X": X, "share": 0.3}
    )


def test_an_empty_training_batch_warns_once_and_a_learned_share_has_a_gradient():
    head, shared = LogContrastHead(learn_lam=True), LogContrastHead(lam_ratio=0.2, learn_lam=True)
    messages = caught(lambda: [head(X / 100, X / 100, y) for _ in range(3)])
    assert len(messages) == 1 and "lam_ratio" in messages[0]
    shared(X / 100, X / 100, y).square().sum().backward()
    assert shared.layer.logit_ratio.grad != 0 and "lam_ratio=0.2" in str(shared)


@pytest.mark.parametrize("seed", range(40))
def test_the_derivative_is_that_of_the_chosen_solution_where_relu_units_tie(seed):
    torch.manual_seed(seed)
    x, W, response = torch.randn(18, 8).double(), torch.randn(8, 32).double() / 3, torch.randn(18).double()

    def error(W):
        z = (x @ W - 1.5).relu()
        return (solve(z[:9], response[:9], 0.01).predict(z[9:]) - response[9:]).square().mean()

    assert_gradients(error, {"W": W}, rtol=1e-4, step=1e-7)


def test_a_capped_solver_warns_once_in_a_training_loop():
    layer = LogContrastLayer(0.1, True, solver=DouglasRachford(max_iter=2))
    lam, solver = torch.tensor(0.1, requires_grad=True), DouglasRachford(max_iter=2)
    for fit in (lambda k: layer(X[k:], y[k:]), lambda k: solve(X[k:], y[k:], lam, solver=solver)):
        assert len(caught(lambda fit=fit: [fit(k) for k in range(4)])) == 1


def test_sigmoid_features_are_not_taken_for_proportions():
    features = (normal(40, 200) / 10).sigmoid()
    assert not caught(lambda: solve(features, y, 0.01).predict(features))


def test_a_diverging_step_returns_the_best_point():
    lam = torch.tensor(0.3, requires_grad=True)
    with pytest.warns(torchlc.ConvergenceWarning, match="diverged"):
        learned = torchlc.learn_hyperparameters(
            X, X[:, 0] - X[:, 1] + y / 9, lambda: {"lam": lam}, [lam], learning_rate=5.0, held_out=0
        )
    assert learned.lam == pytest.approx(0.3) == lam.item()


def test_threads_leave_the_warning_filters_alone():
    before = list(warnings.filters)
    threads = [threading.Thread(target=torchlc.cross_validate, args=(X, y, [0.1, 0.2])) for _ in range(4)]
    for action in (threading.Thread.start, threading.Thread.join):
        list(map(action, threads))
    assert warnings.filters == before


def batches(*studies, **options):
    return list(EpisodeDataModule(*studies, n_episodes=64, batch_size=8, **options).train_dataloader())


def test_every_support_set_has_every_class():
    labels = (torch.arange(40) < 6).long()
    for stratify, counts in ((None, range(1, 7)), (True, [1, 2])):
        for batch in batches({"X": X, "y": labels}, n_support=10, stratify=stratify):
            assert set(batch["support"]["y"].sum(1).tolist()) <= set(counts)
            assert batch["support"]["y"].dtype == torch.long


def test_studies_of_unequal_size_and_rows_of_weight_0():
    counts, labels = torchlc.datasets.simulate(40, 12).counts.long(), (y > y.median()).long()
    sizes = {
        batch["support"]["X"].shape for batch in batches([{"X": X, "y": y}, {"X": X[:20, :5], "y": y[:20]}])
    }
    assert sizes == {(8, 20, 12), (8, 10, 5)}
    module = BilevelModule(LogContrastLayer(0.05, True, "logistic"), torchlc.CLR().double())
    weight = torch.arange(40) % 5 > 0
    padded = {"X": counts * weight[:, None], "y": labels.where(weight, -100), "sample_weight": weight}
    assert all(batch["query"]["sample_weight"].all() for batch in batches(padded))
    found, expected = (
        module.training_step(dict.fromkeys(("support", "query"), {k: v[None] for k, v in samples.items()}), 0)
        for samples in (padded, {"X": counts[weight], "y": labels[weight]})
    )
    assert_close(found, expected)


@pytest.mark.parametrize("loss", ["cox", "poisson", "multinomial"])
def test_episodes_of_every_outcome_have_a_gradient(loss):
    data = draw_outcome(loss, y, np.random.default_rng(0), n_classes=5)
    options = {"n_way": 3, "n_shot": 4} if data.pop("loss") == "multinomial" else {}
    batch = batches({"X": X, **data}, **options)[0]
    module = BilevelModule(LogContrastLayer(None, True, loss, lam_ratio=0.3))
    module.training_step(batch, 0).backward()
    assert module.layer.logit_ratio.grad.abs() > 0
    if options:
        assert (batch["support"]["y"].sort().values == torch.arange(12) // 4).all()
        logits = LogContrastHead(module.layer)(
            batch["query"]["X"], batch["support"]["X"], batch["support"]["y"]
        )
        assert logits.shape == (8, 12, 3)


@pytest.mark.parametrize("loss", ["ls", "huber", "logistic", torchlc.Huber(scale=2.0)])
@pytest.mark.parametrize("shape", [(40, 12), (14, 20)])
def test_unrolled_iterations_reach_the_exact_fit(loss, shape):
    design, response = small(*shape, loss=loss)
    weight = (normal(2, shape[0]) + 1.5).relu()
    exact = solve(
        design, response, 0.15, loss=loss, penalty=torchlc.L1() + torchlc.Ridge(), sample_weight=weight
    )
    with torch.no_grad():
        found = UnrolledLogContrast(600, 0.15, loss, ridge=1.0)(
            design, response, weight, return_residual=True
        )
    assert_close(found, (exact.coef, exact.intercept, 0 * exact.intercept), rtol=0, atol=1e-7)


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
@pytest.mark.parametrize("loss", ["ls", "huber", "logistic"])
def test_unrolled_iterations_keep_their_dtype_and_never_synchronise(loss, dtype):
    class Dtypes(Recorder):
        def __torch_dispatch__(self, func, types, args=(), kwargs=None):
            result = super().__torch_dispatch__(func, types, args, kwargs)
            assert getattr(result, "dtype", None) != torch.float64
            return result

    layer, data = (
        UnrolledLogContrast(40, 0.1, loss, learn_lam=True),
        (X.to(dtype), response_for(loss, y).to(dtype)),
    )
    with Dtypes() as recorder:
        coef, _ = layer(*data)
        coef.square().sum().backward()
    waiting = {torch.Tag.data_dependent_output, torch.Tag.dynamic_output_shape}
    assert not any(waiting & set(op.tags) or "check_errors" in str(op) for op in recorder.operations)
    assert coef.dtype == dtype and all(p.grad.isfinite().all() and p.grad.any() for p in layer.parameters())
    assert_close(coef.double(), solve(X, data[1].double(), 0.1, loss=loss).coef, rtol=0, atol=0.05)


@pytest.mark.parametrize("loss", ["huber", "logistic"])
@pytest.mark.slow
def test_unrolled_iterations_compile_export_and_run_on_meta_tensors(loss):
    layer, data = (
        UnrolledLogContrast(2, 0.1, loss),
        (X.float(), response_for(loss, y).float(), torch.rand(3, 40)),
    )
    assert_close(torch.compile(layer, fullgraph=True, backend="aot_eager")(*data), layer(*data))
    assert_close(torch.export.export(layer, data).module()(*data), layer(*data))
    assert layer.to("meta")(*(tensor.to("meta") for tensor in data))[0].shape == (3, 12)


def test_default_episodes_do_not_bias_counts_and_stratified_ones_keep_rare_classes_in_the_query():
    def means(y, **options):
        batch = next(iter(EpisodeDataModule({"X": X, "y": y}, batch_size=512, **options).train_dataloader()))
        return [batch[name]["y"].double().mean().item() for name in ("support", "query")]

    assert means(torch.tensor([0] * 25 + [1] * 10 + [2, 3, 4, 5, 6])) == pytest.approx([0.75, 0.75], abs=0.04)
    assert means(torch.arange(40) < 4, n_support=10, n_query=6, stratify=True) == pytest.approx(
        [0.1, 0.1], abs=0.02
    )


def test_a_query_class_that_the_support_lacks_costs_dearly_and_is_said():
    module, labels = BilevelModule(LogContrastLayer(0.1, loss="multinomial")), torch.arange(40)[None] % 2
    episode = {"support": {"X": X[None], "y": labels}, "query": {"X": X[None], "y": 0 * labels + 2}}
    with pytest.warns(torchlc.DataWarning, match="no sample of a class"):
        assert module.validation_step(episode, 0) > 20


def test_unrolled_iterations_do_not_overflow_in_float16():
    coef = UnrolledLogContrast(40, 0.2)(X.half(), (300 * y).half(), torch.full((40,), 3000.0))[0]
    assert_close(coef.double() / 300, solve(X, y, 0.2).coef, rtol=0, atol=0.02)
