import lightning
import pytest
import pytorch_lightning as pl
import torch
from torch.testing import assert_close

import torchlc
from torchlc.lightning import BilevelModule, EpisodeDataModule

# Lightning's advice on workers and on reused folders, and its use of an API that torch has deprecated.
pytestmark = pytest.mark.filterwarnings(
    "ignore::pytorch_lightning.utilities.warnings.PossibleUserWarning",
    "ignore::lightning.pytorch.utilities.warnings.PossibleUserWarning",
    "ignore:.*LeafSpec",
    "ignore:.*GPU available",
)
DATA = torchlc.datasets.simulate(40, 12, 4, outlier_share=0)
X, y = DATA.X, DATA.y


def train(epochs, resume=None, package=pl):
    module = BilevelModule(torchlc.LogContrastLayer(0.4, learn_lam=True), learning_rate=0.1)
    data = EpisodeDataModule({"X": X, "y": y}, {"X": X, "y": y}, n_episodes=16, batch_size=8)
    quiet = dict.fromkeys(
        ("logger", "enable_checkpointing", "enable_progress_bar", "enable_model_summary"), False
    )
    trainer = package.Trainer(
        max_epochs=epochs, accelerator="cpu", reload_dataloaders_every_n_epochs=1, **quiet
    )
    trainer.fit(module, data, ckpt_path=resume)
    return trainer, module


def test_training_logs_and_resumes(tmp_path):
    (first, _), (whole, expected) = train(2), train(4)
    logged = whole.callback_metrics
    assert logged["val/loss"] < first.callback_metrics["val/loss"] and logged["val/converged"] == 1
    assert logged["val/lam"].item() == pytest.approx(expected.layer.lam.item())
    assert logged["train/support_size"] > 0 and logged["train/scale"] > 0
    first.save_checkpoint(tmp_path / "half.ckpt")
    assert_close(train(4, tmp_path / "half.ckpt")[1].layer.lam, expected.layer.lam)
    loaded = BilevelModule.load_from_checkpoint(
        tmp_path / "half.ckpt", layer=torchlc.LogContrastLayer(1.0, True), weights_only=True
    )
    assert_close(loaded.layer.lam, first.lightning_module.layer.lam)


def test_the_trainers_of_both_packages_train_alike():
    (trainer, found), (_, expected) = train(2, package=lightning), train(2)
    assert found.layer.lam == expected.layer.lam != 0.4 and trainer.callback_metrics["val/converged"] == 1


def test_episodes_split_one_study_without_overlap():
    ids = torch.arange(120).view(3, 40)
    data = EpisodeDataModule({"X": X.expand(3, -1, -1), "y": ids}, n_support=25, n_query=10)
    batch = next(iter(data.train_dataloader()))
    assert batch["support"]["X"].shape == (16, 25, 12)
    for episode in torch.cat([batch["support"]["y"], batch["query"]["y"]], -1):
        assert len(episode.unique()) == 35 and len((episode // 40).unique()) == 1
    with pytest.raises(ValueError, match="n_support=40"):
        EpisodeDataModule({"X": X, "y": y}, n_support=40)


@pytest.mark.filterwarnings("ignore:You are trying to `self.log")
@pytest.mark.parametrize("key", ["X", "y"])
def test_masked_gaps_leave_the_gradients_of_the_rest(key):
    def gradients(episode, on_failure="mask"):
        torch.manual_seed(0)
        layer = torchlc.LogContrastLayer(0.1, True, on_failure=on_failure)
        module = BilevelModule(layer, torch.nn.Linear(12, 6, bias=False)).double()
        return torch.autograd.grad(module.training_step(episode, 0), list(module.parameters()))

    batch = next(iter(EpisodeDataModule({"X": X, "y": y}, batch_size=2).train_dataloader()))
    rest = {
        "support": {name: values[1:] for name, values in batch["support"].items()},
        "query": {name: values[1:, 1:] for name, values in batch["query"].items()},
    }
    batch["query"][key][1, 0] = torch.nan
    with pytest.raises(ValueError, match="NaN"):
        gradients(batch, "warn")
    batch["support"][key][0, 0] = torch.nan
    assert_close(gradients(batch), gradients(rest))


def network():
    torch.manual_seed(0)
    encoder = torch.nn.Sequential(torch.nn.Linear(12, 6), torch.nn.Dropout(0.2)).double()
    return {"layer": torchlc.LogContrastLayer(lam_ratio=0.1, constraints=None), "encoder": encoder}


@pytest.fixture
def trained(tmp_path):
    data = EpisodeDataModule({"X": X[:30], "y": y[:30]}, {"X": X[30:], "y": y[30:]}, n_episodes=16)
    best = pl.callbacks.ModelCheckpoint(tmp_path, monitor="val/loss")
    quiet = dict.fromkeys(("logger", "enable_progress_bar", "enable_model_summary"), False)
    trainer = pl.Trainer(max_epochs=3, accelerator="cpu", callbacks=best, **quiet)
    trainer.fit(BilevelModule(**network()), data)
    return trainer, data, best


def test_validation_scores_the_model_that_a_checkpoint_holds(trained):
    trainer, data, best = trained
    module = BilevelModule.load_from_checkpoint(best.best_model_path, weights_only=True, **network()).eval()
    expected = module.layer(module.encoder(X[:30]), y[:30]).predict(module.encoder(X[30:])).detach()
    assert (expected - y[30:]).square().mean().item() == pytest.approx(best.best_model_score.item(), rel=1e-5)
    assert_close(module(X[30:]), expected)
    assert_close(module.to_predictor()(X[30:]), expected)
    assert_close(module.train().to_predictor(X[:30], y[:30])(X[30:]), expected)
    assert module.encoder.training
    assert_close(trainer.predict(module, datamodule=data)[0][0], expected)
    assert_close(torch.cat(trainer.predict(module, torch.utils.data.DataLoader(X[30:], 4))), expected)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::FutureWarning", "ignore::DeprecationWarning")
def test_a_trained_module_goes_to_onnx(trained, tmp_path):
    import onnxruntime

    module = trained[0].lightning_module.float().eval()
    module.fitted = module.fitted.to(torch.float32)
    module.to_onnx(tmp_path / "model.onnx", X.float(), input_names=["X"], verbose=False)
    (found,) = onnxruntime.InferenceSession(tmp_path / "model.onnx").run(None, {"X": X.float().numpy()})
    assert_close(torch.from_numpy(found), module(X.float()))


def test_a_predictor_with_classes_and_covariates():
    module = BilevelModule(torchlc.LogContrastLayer(0.05, loss="multinomial"))
    with pytest.raises(RuntimeError, match="to_predictor"):
        module(X)
    labels = torch.arange(40) % 3
    predictor = module.to_predictor(X, labels, covariates=y[:, None])
    assert_close(
        predictor(X, y[:, None]), module.layer(X, labels, covariates=y[:, None]).predict(X, y[:, None])
    )
    with pytest.raises(ValueError, match="covariates must be given"):
        predictor(X)


def test_other_studies_are_still_split_into_episodes():
    one = {"X": X, "y": y}
    for data in (EpisodeDataModule(one, one, same_study=False), EpisodeDataModule([one, one], one)):
        assert next(iter(data.val_dataloader()))["support"]["y"].shape == (16, 20)
    with pytest.raises(ValueError, match="same_study=True needs one study"):
        EpisodeDataModule([one, one], one, same_study=True)
