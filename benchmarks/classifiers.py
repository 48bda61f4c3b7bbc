"""The methods that the prior is compared with. Each makes all its choices on the samples that it is given."""

import numpy as np
from sklearn.ensemble import RandomForestClassifier
from sklearn.linear_model import LogisticRegressionCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import torchlc
from torchlc.sklearn import LogContrastClassifier

from .tasks import cached, load, score, splits


def lasso(X, y):
    # Its grid spans the same range as ours: from the empty model down to a hundredth of that lambda.
    top = np.abs(StandardScaler().fit_transform(X).T @ (y - y.mean())).max()
    options = {"l1_ratios": [1], "solver": "liblinear", "scoring": "neg_log_loss", "intercept_scaling": 10}
    model = LogisticRegressionCV(Cs=np.geomspace(1, 100, 10) / top, tol=1e-3, random_state=0, **options)
    return make_pipeline(StandardScaler(), model).fit(X, y).decision_function, model.coef_[0] != 0


def forest(X, y):
    model = RandomForestClassifier(200, random_state=0).fit(X, y)
    return lambda new: model.predict_proba(new)[:, 1], model.feature_importances_ > 0


def elastic_net(X, y):
    model = {"loss": "logistic", "penalty": torchlc.L1() + torchlc.Ridge(), "standardize": True}
    fit = torchlc.cross_validate(X, y, n_lams=10, progress=False, **model).fit
    return fit.predict, fit.coef.numpy() != 0


def cross_validated(X, y):
    model = LogContrastClassifier().fit(X, y)
    return model.decision_function, model.coef_[0] != 0


def untrained_prior(X, y):
    fit = torchlc.PenaltyPrior().fit(X, y)
    return fit.predict, fit.coef.numpy() != 0


def fixed_ridge(X, y):
    fit = torchlc.solve(X, y, 1.0, loss="logistic", penalty="ridge", standardize=True)
    return fit.predict, fit.coef.numpy() != 0


CONTROLS = {"An untrained `PenaltyPrior()`": untrained_prior, "A ridge at λ = 1, standardised": fixed_ridge}
PEERS = {
    "Lasso on standardised clr, scikit-learn": lasso,
    "Random forest, scikit-learn": forest,
    "Elastic net, standardised, cross-validated": elastic_net,
    'torchlc, `lam="cv"`': cross_validated,
    **CONTROLS,
}


def run_peer(name, task):
    data, method = load(task), PEERS[name]
    X, y = data.X.numpy(), data.y.numpy()
    return cached(
        f"{method.__name__}-{task}", lambda: [score(method, X, y, *split) for split in splits(task)]
    )
