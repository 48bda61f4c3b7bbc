"""The models of survival times, several classes and counts in CVXPY."""

import cvxpy as cp
import numpy as np

import torchlc

from .oracle import array, penalty_expression, run_clarabel


def cox_expression(eta, y, w, is_efron):
    """Written from the definition, risk set by risk set."""
    time, event = array(y.time), array(y.event) * (w > 0)
    start = np.full(len(time), -1.0) if y.start is None else array(y.start)
    strata = np.zeros(len(time)) if y.strata is None else np.asarray(y.strata)
    total, scaled = -(w * event) @ eta, w * np.count_nonzero(w)
    for stratum, at in {(strata[i], time[i]) for i in event.nonzero()[0]}:
        rows = ((strata == stratum) & (start < at) & (time >= at) & (w > 0)).nonzero()[0]
        dies = (time[rows] == at) & (event[rows] == 1)
        fractions = np.arange(dies.sum()) / dies.sum() if is_efron else [0.0]
        for fraction in fractions:
            pooled = cp.log_sum_exp(eta[rows] + np.log(scaled[rows] * (1 - fraction * dies)))
            total = total + w[rows][dies].sum() / len(fractions) * pooled
    return total


class OutcomeModel:
    """As `oracle.Model`, with coefficients (K, p); K is 1 but for the multinomial."""

    def __init__(
        self, X, y, lam, loss, penalty="l1", constraints="zero-sum", covariates=None, intercept=True,
        sample_weight=None, offset=0.0,
    ):  # fmt: skip
        self.X, self.y, self.lam, self.offset, (n, p) = array(X), y, float(lam), array(offset), X.shape
        self.kind = loss if isinstance(loss, str) else loss._outcome.kind
        self.is_efron = getattr(loss, "ties", "efron") == "efron"
        named = {"l1": torchlc.L1(), "ridge": torchlc.Ridge(), "group": torchlc.GroupL2(range(p))}
        self.penalty = named.get(penalty, penalty)
        self.C = np.ones((p, 1)) if isinstance(constraints, str) else constraints
        ones = np.full((n, 1), float(intercept and self.kind != "cox"))
        self.Z = ones if covariates is None else np.hstack([array(covariates), ones])
        w = np.ones(n) if sample_weight is None else array(sample_weight)
        self.w = w / w.sum()
        if self.kind == "multinomial" and np.ndim(y) == 1:
            self.y = np.eye(max(y) + 1)[y]
        self.K = self.y.shape[1] if self.kind == "multinomial" else 1

    def expression(self, b, free):
        eta, rows = self.X @ b.T + self.Z @ free.T, self.w > 0
        if self.kind == "cox":
            data = cox_expression(eta[:, 0], self.y, self.w, self.is_efron)
        elif self.kind == "poisson":
            logs = (eta[:, 0] + self.offset)[rows]
            data = self.w[rows] @ (cp.exp(logs) - cp.multiply(array(self.y)[rows], logs))
        else:
            data = self.w @ (cp.log_sum_exp(eta, axis=1) - cp.sum(cp.multiply(array(self.y), eta), axis=1))
        return data + self.lam * penalty_expression(self.penalty, b)

    def objective_of(self, fit):
        slopes, intercept = array(fit.covariate_coef), array(fit.intercept).reshape(self.K, 1)
        free = np.hstack([slopes.reshape(self.K, self.Z.shape[1] - 1), intercept])
        return self.objective(array(fit.coef).reshape(self.K, -1), free)

    def objective(self, coef, free):
        return float(self.expression(cp.Constant(coef), cp.Constant(free)).value)

    def best(self):
        """The objective at Clarabel's point made feasible: a true upper bound."""
        b, free = cp.Variable((self.K, self.X.shape[1])), cp.Variable((self.K, self.Z.shape[1]))
        rules = [] if self.C is None else [b @ self.C == 0]
        run_clarabel(cp.Problem(cp.Minimize(self.expression(b, free)), rules))
        coef = b.value if self.C is None else b.value - b.value @ self.C @ np.linalg.pinv(self.C)
        return self.objective(coef, free.value)
