"""Random splits of studies into support and query sets."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import DataLoader, Dataset, default_collate

from .._support.checks import as_labels, as_tensor, check_count
from .._support.frames import align_rows, row_names
from ..losses import Survival
from ._bases import LightningDataModule

Samples = Mapping[str, Tensor]
Episode = Mapping[str, Samples]
Studies = Mapping[str, Any] | Sequence[Mapping[str, Any]]


@dataclass
class _Study:
    """`rows` are the samples that have weight; `classes` codes the values of y, if those are whole."""

    samples: Samples
    rows: np.ndarray
    classes: np.ndarray | None


@dataclass
class _Episodes(Dataset[Episode]):
    """Episode i depends on the seed and on i alone, so a resumed run sees what a whole run would."""

    studies: list[_Study]
    source: "EpisodeDataModule"
    seed: tuple[int, ...]

    def __post_init__(self) -> None:
        shapes = {(self.source._sizes(s), *(t.shape[1:] for t in s.samples.values())) for s in self.studies}
        self.are_alike = len(shapes) == 1

    def __len__(self) -> int:
        return self.source.n_episodes

    def __getitem__(self, index: int) -> Episode:
        source = self.source
        rng = np.random.default_rng((*self.seed, index))
        # Episodes of different shapes cannot share a batch, so then each batch has one study.
        chooser = (
            rng if self.are_alike else np.random.default_rng((*self.seed, index // source.batch_size, 1))
        )
        study = self.studies[int(chooser.integers(len(self.studies)))]
        order = study.rows[rng.permutation(len(study.rows))]
        n_support, n_query = source._sizes(study)
        samples = study.samples
        if source.n_way is not None:
            order, labels = _few_shot(study, order, source.n_way, n_support, n_query, rng)
            samples = {**samples, "y": torch.from_numpy(labels)}
        elif study.classes is not None and source.stratify:
            order = _stratified(order, study.classes[order], n_support, rng)
        elif study.classes is not None and source.stratify is None:
            order = _with_two_values(order, study.classes[order], n_support)
        sets = {"support": order[:n_support], "query": order[n_support : n_support + n_query]}
        return {name: {key: values[rows] for key, values in samples.items()} for name, rows in sets.items()}


def _ranks(classes: np.ndarray) -> np.ndarray:
    """Each entry's position within its class."""
    order = classes.argsort(kind="stable")
    ranks = np.empty_like(classes)
    ranks[order] = np.arange(len(classes)) - np.searchsorted(classes[order], classes[order])
    return ranks


def _with_two_values(order: np.ndarray, classes: np.ndarray, n_support: int) -> np.ndarray:
    """A single class, no event, or no count above 0 cannot be fitted."""
    other = int((classes != classes[0]).argmax())
    if other >= n_support:
        order[[0, other]] = order[[other, 0]]
    return order


def _stratified(
    order: np.ndarray, classes: np.ndarray, n_support: int, rng: np.random.Generator
) -> np.ndarray:
    """Every stretch of the result has about the classes' shares, and the support one of each if it can."""
    sizes = np.bincount(classes)
    ranks = _ranks(classes)
    places = (ranks + rng.random(len(sizes))[classes]) / sizes[classes]
    spread = places.argsort()
    is_lacking = ~np.isin(classes, classes[spread[:n_support]])
    if is_lacking.any():
        spread = np.where(ranks == 0, -1, places).argsort()
    return order[spread]


def _few_shot(
    study: _Study, order: np.ndarray, n_way: int, n_support: int, n_query: int, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """The samples of `n_way` classes in turn, and labels from 0 for them."""
    assert study.classes is not None
    classes = study.classes[order]
    each = (n_support + n_query) // n_way
    chosen = rng.choice(np.flatnonzero(np.bincount(classes) >= each), n_way, replace=False)
    labels = (study.classes[:, None] == chosen).argmax(1)
    return np.stack([order[classes == code][:each] for code in chosen], 1).ravel(), labels


class EpisodeDataModule(LightningDataModule):
    """Random splits of studies into disjoint support and query sets. Samples of weight 0 are never drawn.

    Args:
        train: A dict of one study's samples, "X" (n, p) and "y" (n,) among them; or of S studies of equal
            size, (S, n, p) and (S, n); or a list of such dicts, of any sizes. Other entries are split alike,
            and all keep their dtype. "y" may be a `Survival`, or probabilities (n, K).
        validation: The same for validation; likewise `test`.
        same_study: Whether `validation` and `test` are held-out samples of the study in `train`. Each is
            then one episode, whose support is all of `train`, as for the model that will be deployed. That is
            the default where each is one study. With False, they are split into episodes of their own.
        n_support: The support set's size, or its share of each study. By default it is half.
        n_query: The query set's size; by default the rest.
        stratify: True keeps the shares of the classes in "y", or of the events, and False ignores them. By
            default the draw is plain, but a support set with one value of "y" is given a sample with another.
        n_way: Draw this many classes for each episode, with equally many samples, and label them from 0.
        n_shot: With `n_way`, the support's samples of each class. The query has as many by default.
        n_episodes: The episodes in an epoch. Every epoch has the same ones, unless the trainer has
            ``reload_dataloaders_every_n_epochs=1``.
    """

    # For pickles of earlier releases.
    same_study = False

    def __init__(
        self,
        train: Studies,
        validation: Studies | None = None,
        test: Studies | None = None,
        *,
        same_study: bool | None = None,
        n_support: int | float | None = None,
        n_query: int | None = None,
        stratify: bool | None = None,
        n_way: int | None = None,
        n_shot: int | None = None,
        n_episodes: int = 512,
        batch_size: int = 16,
        seed: int = 0,
    ) -> None:
        super().__init__()
        check_count("n_episodes", n_episodes)
        check_count("batch_size", batch_size)
        if n_way is not None or n_shot is not None:
            check_count("n_way", n_way, 2)
            check_count("n_shot", n_shot)
            if n_support is not None or (n_query or 0) % (n_way or 1):
                raise ValueError(
                    "With n_way and n_shot, leave out n_support, and make n_query a multiple of n_way."
                )
            n_support = (n_way or 0) * (n_shot or 0)
            stratify = True
            n_query = n_support if n_query is None else n_query
        given = {"train": train, "validation": validation, "test": test}
        self.studies = {name: _read(name, data, stratify) for name, data in given.items() if data is not None}
        is_one_study = _is_one_study(self.studies) and n_way is None
        if same_study and not is_one_study:
            raise ValueError(
                "same_study=True needs one study in each of train, validation and test, with the same "
                "entries and columns, and no n_way."
            )
        self.same_study = is_one_study and len(self.studies) > 1 if same_study is None else same_study
        split = [self.studies["train"]] if self.same_study else list(self.studies.values())
        for study in (study for studies in split for study in studies):
            if len(study.rows) < (n_support or 0) + (n_query or 0):
                # Sizes that need the samples without weight get them.
                study.rows = np.arange(len(study.samples["y"]))
        if all(len({len(study.rows) for study in studies}) == 1 for studies in split):
            # Stacks of equal studies share the sizes that fit the smallest.
            n = min(len(studies[0].rows) for studies in split)
            n_support = n // 2 if n_support is None else n_support
            n_query = n - n_support if n_query is None and isinstance(n_support, int) else n_query
        self.n_support = n_support
        self.n_query = n_query
        self.stratify = stratify
        self.n_way = n_way
        self.n_episodes = n_episodes
        self.batch_size = batch_size
        self.seed = seed
        for study in (study for studies in split for study in studies):
            self._check(study)

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Format 1 held stacks of studies."""
        if "studies" not in state:
            studies = {name: _read(name, data, None) for name, data in state["sets"].items()}
            state = state | {"studies": studies, "stratify": None, "n_way": None}
        self.__dict__.update(state)

    @property
    def sets(self) -> dict[str, Samples]:
        """The studies of each stage as one stack, if they are of one size."""
        return {
            name: default_collate([study.samples for study in studies])
            for name, studies in self.studies.items()
        }

    def _sizes(self, study: _Study) -> tuple[int, int]:
        n = len(study.rows)
        wanted = 0.5 if self.n_support is None else self.n_support
        n_support = int(wanted * n if 0 < wanted < 1 else wanted)
        return n_support, n - n_support if self.n_query is None else self.n_query

    def _check(self, study: _Study) -> None:
        n_support, n_query = self._sizes(study)
        n = len(study.rows)
        if min(n_support, n_query) < 1 or n_support + n_query > n:
            raise ValueError(
                f"n_support={n_support} and n_query={n_query} must be positive, and fit in {n} samples."
            )
        if self.n_way is not None and study.classes is not None:
            each = (n_support + n_query) // self.n_way
            if (found := int((np.bincount(study.classes[study.rows]) >= each).sum())) < self.n_way:
                raise ValueError(
                    f"n_way is {self.n_way}, but a study has {found} classes with {each} samples. Lower it."
                )

    def _samples(self, name: str) -> Samples:
        return self.studies[name][0].samples

    def _loader(self, name: str, stream: int) -> Any:
        if name not in self.studies:
            return []
        if self.same_study and name != "train":
            episode = {"support": self._samples("train"), "query": self._samples(name)}
            return DataLoader([episode], batch_size=1)  # type: ignore[arg-type]
        return DataLoader(_Episodes(self.studies[name], self, (self.seed, stream)), self.batch_size)

    def train_dataloader(self) -> Any:
        is_renewed = getattr(self.trainer, "reload_dataloaders_every_n_epochs", 0)
        return self._loader("train", 2 + (self.trainer.current_epoch if self.trainer and is_renewed else 0))

    def val_dataloader(self) -> Any:
        return self._loader("validation", 0)

    def test_dataloader(self) -> Any:
        return self._loader("test", 1)

    def predict_dataloader(self) -> Any:
        """The episodes of `test`, or else those of `validation`."""
        return self.test_dataloader() if "test" in self.studies else self.val_dataloader()


def read_samples(name: str, samples: Mapping[str, Any]) -> Samples:
    """One study, as its episodes would hold it."""
    study, *others = _read(name, samples, None)
    if others:
        raise ValueError(f"{name} must be one study, with X (n, p), but is {1 + len(others)} of them.")
    return study.samples


def _is_one_study(stages: dict[str, list[_Study]]) -> bool:
    """Whether each stage has one study, and all could be samples of the same."""
    layouts = [
        {
            key: values.shape[1:]
            for key, values in studies[0].samples.items()
            if key in ("X", "y", "covariates")
        }
        for studies in stages.values()
    ]
    return all(len(studies) == 1 for studies in stages.values()) and all(own == layouts[0] for own in layouts)


def _read(name: str, data: Studies, stratify: bool | None) -> list[_Study]:
    if isinstance(data, list | tuple) and data:
        return [study for item in data for study in _read(name, item, stratify)]
    if not isinstance(data, Mapping) or not {"X", "y"} <= data.keys():
        raise TypeError(f'{name} must be a dict with the entries "X" and "y", or a list of such.')
    ids = row_names(data["X"])
    y = data["y"]
    if is_survival := isinstance(y, Survival):
        y = Survival(*(align_rows("y", field, ids) for field in vars(y).values()))._stacked()[0]
    elif np.ndim(y) == 1 and not isinstance(y, Tensor) and any(isinstance(label, str) for label in y):
        y = as_labels("y", align_rows("y", y, ids))[0]
    given = {**data, "y": y}
    tensors = {
        key: as_tensor(f"{name}[{key!r}]", align_rows(key, values, ids)) for key, values in given.items()
    }
    y = tensors["y"]
    lead = (
        y.shape[:-1]
        if is_survival
        or (
            y.ndim > 1
            and (tensors["X"].shape[: y.ndim] != y.shape or tensors["X"].ndim == y.ndim and _sums_to_one(y))
        )
        else y.shape
    )
    for key, values in tensors.items():
        is_soft = lead != y.shape and not is_survival
        if len(lead) not in (1, 2) or values.shape[: len(lead)] != lead or (is_soft and not _sums_to_one(y)):
            raise ValueError(
                f"{name}[{key!r}] must begin with y's shape, (n,) or (S, n), "
                f"but has {tuple(values.shape)} beside {tuple(y.shape)}."
            )
    stack = {key: values[None] if len(lead) == 1 else values for key, values in tensors.items()}
    studies = [{key: values[index] for key, values in stack.items()} for index in range(len(stack["y"]))]
    return [_study(samples, is_survival, stratify) for samples in studies]


def _sums_to_one(y: Tensor) -> bool:
    return bool((y.sum(-1) - 1).abs().float().median() < 1e-2)


def _study(samples: Samples, is_survival: bool, stratify: bool | None) -> _Study:
    y = samples["y"].detach().cpu()
    weight = samples.get("sample_weight")
    rows = np.arange(len(y)) if weight is None else weight.nonzero()[:, 0].cpu().numpy()
    labels = (y[:, 1] if is_survival else y if y.ndim == 1 else y.argmax(1)).double().numpy()
    values, codes = np.unique(labels[rows], return_inverse=True)
    if (values != values.round()).any():
        if stratify:
            raise ValueError('stratify needs classes, but "y" has fractions. Leave it out.')
        return _Study(samples, rows, None)
    classes = np.zeros(len(y), dtype=np.int64)
    classes[rows] = codes
    return _Study(samples, rows, classes)
