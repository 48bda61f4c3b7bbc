"""scikit-learn estimators. They take log-ratios; `LogRatioTransformer` makes those inside a pipeline."""

import numbers
from dataclasses import replace
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import torch

from ._support.checks import check_choice
from ._support.frames import column_names, is_frame, row_names
from ._support.optional import require
from .data.preparation import Preparation
from .fitting.fit import Fit
from .fitting.solve import solve
from .losses import _BY_NAME, Logistic, Multinomial, Poisson, _as_loss
from .nn import PenaltyPrior
from .resampling.many import Studies
from .tuning.learning import learn_lambda
from .tuning.validation import cross_validate

if not TYPE_CHECKING:
    require("sklearn", "torchlc.sklearn")

from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin, TransformerMixin, is_classifier
from sklearn.metrics import r2_score
from sklearn.model_selection import check_cv
from sklearn.utils import check_random_state
from sklearn.utils.class_weight import compute_sample_weight
from sklearn.utils.metaestimators import available_if
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import check_consistent_length, check_is_fitted, validate_data

__all__ = ["LogContrastClassifier", "LogContrastRegressor", "LogRatioTransformer"]

_PRIORS = ("prior", "sparse-prior")
_MOST_REPEATS = 100


class _LogContrastModel(BaseEstimator):
    # The defaults for pickles of format 1.
    standardize = False
    class_weight: str | dict[Any, float] | None = None

    def __init__(
        self,
        lam: float | str | PenaltyPrior,
        loss: Any,
        penalty: Any,
        constraints: Any,
        fit_intercept: bool,
        cv: Any,
        solver: Any,
        random_state: int | np.random.RandomState | None,
    ) -> None:
        self.lam = lam
        self.loss = loss
        self.penalty = penalty
        self.constraints = constraints
        self.fit_intercept = fit_intercept
        self.cv = cv
        self.solver = solver
        self.random_state = random_state

    def _solve(self, given: Any, X: np.ndarray, y: Any, sample_weight: Any, groups: Any, loss: Any) -> None:
        """`given` is X as the user passed it, with its names. Many outcomes y (n, K) may be a frame."""
        if not isinstance(self.lam, numbers.Real | PenaltyPrior):
            check_choice("lam", self.lam, ("theoretical", "cv", "learned", *_PRIORS))
        weight = None if sample_weight is None else np.asarray(sample_weight, dtype=np.float64)
        if weight is not None and weight.shape != y.shape[:1]:
            raise ValueError(f"sample_weight must have shape {y.shape[:1]}, but has shape {weight.shape}.")
        if weight is not None and not weight.any():
            raise ValueError("sample_weight is zero for every sample. Give some samples weight.")
        by_class = self.class_weight
        if isinstance(by_class, dict):
            factors = compute_sample_weight(by_class, self.classes_[y.astype(int)])
            weight = factors if weight is None else weight * factors
            by_class = None
        model: dict[str, Any] = {
            "loss": loss,
            "penalty": self.penalty,
            "constraints": self.constraints,
            "intercept": self.fit_intercept,
            "solver": self.solver,
            "sample_weight": weight,
            "standardize": self.standardize,
            "class_weight": by_class,
        }
        # Names let constraints and trees find their parts.
        design = type(given)(X, columns=column_names(given)) if is_frame(given) else X
        is_joint = _as_loss(loss)._outcome.is_many
        if is_joint and not is_frame(y):
            y = y.reshape(len(y), -1)
            # Only a frame can have gaps there.
            y = require("pandas", "Outcomes with gaps").DataFrame(y) if np.isnan(y).any() else y
        outcomes = y if is_frame(y) or is_joint else y.T
        self.selection_ = None
        if self.lam in ("cv", "learned"):
            choose: Any = cross_validate if self.lam == "cv" else learn_lambda
            self.selection_ = choose(design, outcomes, **self._folds(X, y, groups), progress=False, **model)
            self.fit_: Fit = self.selection_.fit
        elif self._has_prior():
            if not isinstance(_as_loss(loss), Logistic) or self.penalty != "l1" or self.standardize:
                raise ValueError(
                    'A prior as lam sets the penalty of loss="logistic" itself. Leave out penalty and '
                    "standardize, or choose another lam."
                )
            prior = self.lam if isinstance(self.lam, PenaltyPrior) else PenaltyPrior.pretrained()
            del model["penalty"]
            self.fit_ = prior.fit(
                design, y, max_parts=_few_of(X.shape[1]) if self.lam == "sparse-prior" else None, **model
            )
        elif y.ndim == 2 and not is_joint:
            studies = Studies(design, outcomes, model)
            fit = studies.first.fit(None if self.lam == "theoretical" else self.lam, **studies.everyone())
            self.fit_ = replace(fit, outcome_names=studies.names)
        else:
            self.fit_ = solve(design, y, None if self.lam == "theoretical" else self.lam, **model).detach()
        if self.fit_.batch_shape != (() if is_joint else y.shape[1:]):
            raise ValueError("loss, penalty and constraints must make one problem, not a batch. Use solve.")
        self.lam_ = _plain(self.fit_.lam)
        self.n_iter_ = int(self.fit_.n_iter.max())

    def _has_prior(self) -> bool:
        return isinstance(self.lam, PenaltyPrior) or (isinstance(self.lam, str) and self.lam in _PRIORS)

    def _folds(self, X: np.ndarray, y: np.ndarray, groups: Any) -> dict[str, Any]:
        if isinstance(self.cv, numbers.Integral):
            if len(y) < int(self.cv):
                raise ValueError(f"cv={self.cv} needs as many samples, but n_samples={len(y)}. Lower it.")
            groups = None if groups is None else np.asarray(groups)
            return {"folds": self.cv, "groups": groups, "seed": self._seed()}
        labels = np.zeros(len(y), dtype=int)
        uses = np.zeros(len(y), dtype=int)
        for fold, (train, test) in enumerate(
            check_cv(self.cv, y, classifier=is_classifier(self)).split(X, y, groups)
        ):
            labels[test] = fold
            uses[test] += 1 + (len(train) + len(test) != len(y))
        if (uses != 1).any():
            raise ValueError("cv must hold out each sample once, and train on the rest. Use GridSearchCV.")
        return {"folds": labels}

    def _seed(self) -> int:
        if self.random_state is None or isinstance(self.random_state, numbers.Integral):
            return int(self.random_state or 0)
        return int(check_random_state(self.random_state).randint(2**31))

    def _linear(self, X: Any) -> np.ndarray:
        check_is_fitted(self)
        X = validate_data(self, X, reset=False, dtype=np.float64)
        scores = X @ self.coef_.T + self.intercept_
        return scores if np.size(self.intercept_) > 1 else scores.ravel()


class LogContrastRegressor(RegressorMixin, _LogContrastModel):
    """`solve` as a regressor: ``y = X coef_ + intercept_``, for log-ratios X (n, p).

    y is (n,), or (n, K) for many outcomes, which may have gaps as NaN. The attributes then lead with K. With
    ``loss=MultiTask()`` they are one model, and have one `lam_`.

    Args:
        lam: A number, "theoretical", "cv" (`cross_validate`) or "learned" (`learn_lambda`).
        cv: For the last two, a count of folds or a splitter that holds out each sample once.
        random_state: The seed of those folds, or a `RandomState` to draw it from.
        loss, penalty, constraints, solver, standardize: As in `solve`.

    Attributes:
        coef_: (p,); likewise `intercept_`, `scale_`, `outliers_`, `lam_` and `n_iter_` are those of `fit_`.
        fit_: The `Fit`.
        selection_: The result that chose lambda, or None.
    """

    def __init__(
        self,
        lam: float | str = "theoretical",
        *,
        loss: Any = "ls",
        penalty: Any = "l1",
        constraints: Any = "zero-sum",
        fit_intercept: bool = True,
        cv: Any = 5,
        solver: Any = None,
        random_state: int | np.random.RandomState | None = 0,
        standardize: bool = False,
    ) -> None:
        super().__init__(lam, loss, penalty, constraints, fit_intercept, cv, solver, random_state)
        self.standardize = standardize

    def fit(self, X: Any, y: Any, sample_weight: Any = None, groups: Any = None) -> Self:
        """`groups` (n,) are labels, such as subjects, that folds must not split."""
        if (outcome := _as_loss(self.loss)._outcome).has_times:
            raise ValueError(f"loss={self.loss!r} is for survival times. Use torchlc.cross_validate.")
        if outcome.is_classification:
            raise ValueError(f"loss={self.loss!r} classifies. Use LogContrastClassifier.")
        if outcome.has_offset and self.lam == "theoretical":
            raise ValueError('lam="theoretical" does not hold for counts. Pass a number, "cv" or "learned".')
        _refuse_other_order(X, y=y, sample_weight=sample_weight, groups=groups)
        if y is not None and (shape := np.asarray(y).shape)[1:] and shape[1] > 1:
            checks = {"dtype": np.float64}, {"dtype": np.float64, "ensure_all_finite": "allow-nan"}
            design, response = validate_data(self, X, y, validate_separately=checks)
            check_consistent_length(design, response)
            if is_frame(y):
                response = type(y)(response, columns=column_names(y))
        else:
            design, response = validate_data(self, X, y, dtype=np.float64, y_numeric=True)
        self._solve(X, design, response, sample_weight, groups, self.loss)
        self.coef_ = self.fit_.coef.numpy()
        self.intercept_ = _plain(self.fit_.intercept)
        self.scale_ = _plain(self.fit_.scale)
        self.outliers_ = self.fit_.outliers.numpy()
        return self

    def predict(self, X: Any) -> np.ndarray:
        """For ``loss="poisson"``, the expected count."""
        scores = self._linear(X)
        return self.fit_.outcome.mean(torch.from_numpy(scores)).numpy()

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """R². For many outcomes it is their mean, each without its gaps."""
        values = np.asarray(y, dtype=np.float64)
        if values.ndim != 2 or not np.isnan(values).any():
            return super().score(X, y, sample_weight)
        weight = np.ones(len(values)) if sample_weight is None else np.asarray(sample_weight)
        scores = []
        for observed, predicted in zip(values.T, self.predict(X).T, strict=True):
            rows = ~np.isnan(observed)
            # An R² takes two values, which a fold may not have of every outcome.
            if rows.sum() > 1:
                scores.append(r2_score(observed[rows], predicted[rows], sample_weight=weight[rows]))
        return float(np.mean(scores)) if scores else np.nan

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.multi_output = True
        kind = _BY_NAME.get(self.loss) if isinstance(self.loss, str) else type(self.loss)
        tags.target_tags.positive_only = kind is Poisson
        # scikit-learn's own test data is not a log-contrast.
        tags.regressor_tags.poor_score = self.constraints is not None
        return tags


class LogContrastClassifier(ClassifierMixin, _LogContrastModel):
    """`solve` as a classifier, with any labels. Of two classes, ``classes_[1]`` has the positive scores.

    The arguments and attributes are those of `LogContrastRegressor`, but that there is no theoretical
    lambda and no scale, `coef_` is (1, p) and `intercept_` is (1,). With K > 2 classes the logistic loss is
    the multinomial one, and they are (K, p) and (K,). `class_weight` is "balanced", or a dict by label.

    For two classes, ``lam="prior"`` makes one fit under the shipped `PenaltyPrior`. ``"sparse-prior"`` keeps
    at most ``0.37 √p`` parts, or 3. `lam` may also be a prior of your own. For a prior, whole sample weights
    of up to 100 are repeated rows, and any others are relative.
    """

    def __init__(
        self,
        lam: float | str | PenaltyPrior = "cv",
        *,
        loss: Any = "logistic",
        penalty: Any = "l1",
        constraints: Any = "zero-sum",
        fit_intercept: bool = True,
        cv: Any = 5,
        solver: Any = None,
        random_state: int | np.random.RandomState | None = 0,
        standardize: bool = False,
        class_weight: str | dict[Any, float] | None = None,
    ) -> None:
        super().__init__(lam, loss, penalty, constraints, fit_intercept, cv, solver, random_state)
        self.standardize = standardize
        self.class_weight = class_weight

    def fit(self, X: Any, y: Any, sample_weight: Any = None, groups: Any = None) -> Self:
        """`groups` (n,) are labels, such as subjects, that folds must not split."""
        if not (outcome := _as_loss(self.loss)._outcome).is_classification:
            raise ValueError(f"loss={self.loss!r} is for regression. Use LogContrastRegressor.")
        if self.lam == "theoretical":
            raise ValueError('lam="theoretical" holds for regression only. Pass a number, "cv" or "learned".')
        _refuse_other_order(X, y=y, sample_weight=sample_weight, groups=groups)
        design, labels = validate_data(self, X, y, dtype=np.float64)
        check_classification_targets(labels)
        self.classes_, codes = np.unique(labels, return_inverse=True)
        if len(self.classes_) > 2 and not self._takes_many_classes():
            raise ValueError(
                f"Only binary classification is supported with this loss and lam. y has {len(self.classes_)} "
                'classes; pass loss="multinomial" and lam="cv", or wrap it in OneVsRestClassifier.'
            )
        if len(self.classes_) < 2:
            raise ValueError("y has one class only. Classification needs samples of two.")
        is_multinomial = len(self.classes_) > 2 or outcome.has_class_axis
        loss = Multinomial(len(self.classes_)) if is_multinomial else self.loss
        if self._has_prior() and _are_repeats(sample_weight, len(codes)):
            # The prior depends on the count of samples, which it cannot tell from relative weights.
            rows = np.repeat(np.arange(len(codes)), np.asarray(sample_weight, dtype=np.int64))
            self._solve(X, design[rows], codes[rows].astype(np.float64), None, None, loss)
        else:
            self._solve(X, design, codes.astype(np.float64), sample_weight, groups, loss)
        coef = np.atleast_2d(self.fit_.coef.numpy())
        intercept = np.atleast_1d(self.fit_.intercept.numpy())
        self.coef_, self.intercept_ = (np.diff(t, axis=0) if len(t) == 2 else t for t in (coef, intercept))
        return self

    def _takes_many_classes(self) -> bool:
        kind = _BY_NAME.get(self.loss) if isinstance(self.loss, str) else type(self.loss)
        return kind is not None and issubclass(kind, Logistic | Multinomial) and not self._has_prior()

    def decision_function(self, X: Any) -> np.ndarray:
        return self._linear(X)

    def predict(self, X: Any) -> np.ndarray:
        scores = self._linear(X)
        return self.classes_[scores.argmax(1) if scores.ndim == 2 else (scores > 0).astype(int)]

    @available_if(lambda self: _as_loss(self.loss)._outcome.has_probabilities)
    def predict_proba(self, X: Any) -> np.ndarray:
        scores = self._linear(X)
        logits = scores if scores.ndim == 2 else scores[:, None] * [0, 1]
        return np.exp(logits - np.logaddexp.reduce(logits, 1, keepdims=True))

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.classifier_tags.multi_class = self._takes_many_classes()
        tags.classifier_tags.poor_score = self.constraints is not None
        return tags


class LogRatioTransformer(TransformerMixin, BaseEstimator):
    """`Preparation` as a transformer, so that filters and the zero rule are learned within each fold.

    The arguments are those of `Preparation.fit`, and `preparation_` is its result.
    """

    def __init__(
        self,
        *,
        min_prevalence: float = 0.0,
        min_total: float = 0.0,
        taxonomy: Any = None,
        rank: str | int | None = None,
        unit: str | None = None,
        pseudocount: float | None = None,
    ) -> None:
        self.min_prevalence = min_prevalence
        self.min_total = min_total
        self.taxonomy = taxonomy
        self.rank = rank
        self.unit = unit
        self.pseudocount = pseudocount

    def fit(self, X: Any, y: Any = None) -> Self:
        validate_data(self, X, ensure_non_negative=True, ensure_min_features=2)
        self.preparation_ = Preparation.fit(_as_frame(X, None), **self.get_params(deep=False))
        return self

    def transform(self, X: Any) -> Any:
        """A DataFrame stays one, so that the next step can match its ids and names."""
        check_is_fitted(self)
        if is_frame(X):
            return self.preparation_.transform(X)
        X = validate_data(self, X, reset=False)
        return self.preparation_.transform(_as_frame(X, self.preparation_.source_parts)).to_numpy(copy=True)

    def get_feature_names_out(self, input_features: Any = None) -> np.ndarray:
        """The parts that are kept. `input_features` names the columns of an array that was fitted."""
        check_is_fitted(self)
        rule = self.preparation_
        if input_features is None:
            return np.array(rule.parts, dtype=object)
        given = list(map(str, input_features))
        if len(given) != self.n_features_in_:
            raise ValueError(
                f"input_features should have length equal to the {self.n_features_in_} columns that were "
                f"fitted, not {len(given)}."
            )
        if hasattr(self, "feature_names_in_") and given != rule.source_parts:
            raise ValueError("input_features is not equal to feature_names_in_. Pass those, or None.")
        renamed = dict(zip(rule.source_parts, given, strict=True)) if self.rank is None else {}
        return np.array([renamed.get(name, name) for name in rule.parts], dtype=object)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.positive_only = True
        return tags


def _plain(values: torch.Tensor) -> Any:
    """A number, or an array for many outcomes."""
    return values.numpy() if values.ndim else float(values)


def _few_of(p: int) -> int:
    """Over the benchmark's tables, this is 2% of the parts on average."""
    return max(3, round(0.37 * p**0.5))


def _as_frame(X: Any, columns: list[str] | None) -> Any:
    if is_frame(X):
        return X
    return require("pandas", "LogRatioTransformer").DataFrame(
        np.asarray(X, dtype=np.float64), columns=columns
    )


def _refuse_other_order(X: Any, **by_sample: Any) -> None:
    """scikit-learn goes by position, which is a silent mistake where the ids say otherwise."""
    ids = row_names(X)
    for name, others in zip(by_sample, map(row_names, by_sample.values()), strict=True):
        if ids and others and ids != others and sorted(ids) == sorted(others):
            raise ValueError(f"{name} has X's sample ids in another order. Pass {name}.loc[X.index].")


def _are_repeats(sample_weight: Any, n: int) -> bool:
    if sample_weight is None:
        return False
    weight = np.asarray(sample_weight, dtype=np.float64)
    return bool(weight.shape == (n,) and weight.any() and np.isin(weight, range(_MOST_REPEATS + 1)).all())
