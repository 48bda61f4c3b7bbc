"""Episodes, and training on them."""

import numpy as np
import pytest
import torch
from torch.testing import assert_close

import torchlc
from torchlc import LogContrastHead, LogContrastLayer
from torchlc.lightning import BilevelModule, EpisodeDataModule

from ..drawn import draw_outcome
from ..nn.test_training import X, y

pytestmark = pytest.mark.filterwarnings("ignore:You are trying to `self.log")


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
