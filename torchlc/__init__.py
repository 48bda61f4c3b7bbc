"""Sparse log-contrast regression for compositional data, as a differentiable PyTorch layer."""

import importlib
from typing import Any

from . import datasets, nn, plot, prox
from ._moved import keep_released_paths
from .analysis.procedure import analyse
from .analysis.result import Analysis
from .data.compositions import clr
from .data.depth import log_depth
from .data.preparation import Preparation, prepare
from .designs.constraints import group_constraints, rank_constraints
from .designs.splines import SplineBasis
from .designs.tree import Tree
from .exceptions import ConvergenceError, ConvergenceWarning, DataWarning
from .fitting.fit import Fit
from .fitting.precompile import compile_kernels
from .fitting.solve import solve
from .losses import (
    Blocks,
    Cox,
    Huber,
    HuberizedHinge,
    LeastSquares,
    Logistic,
    Loss,
    Multinomial,
    Poisson,
    SquaredHinge,
    Survival,
)
from .nn import CLR, ConstrainedLinear, LogContrastHead, LogContrastLayer, PenaltyPrior, UnrolledLogContrast
from .penalties import L1, GroupL2, Penalty, Ridge
from .penalties.theory import theoretical_lambda
from .selection.clades import Trac, trac
from .selection.critical import lambda_max
from .selection.evaluation import Evaluation, evaluate
from .selection.inference import Inference, debias
from .selection.learning import Learned, learn_hyperparameters, learn_lambda
from .selection.paths import Path, path
from .selection.permutation import null_lambda
from .selection.refitting import Refit, refit
from .selection.signature import Signature, signature
from .selection.stability import StabilitySelection, stability_selection
from .selection.validation import CrossValidation, cross_validate
from .solver.options import DouglasRachford

keep_released_paths()

__version__ = "0.1.0"

__all__ = [
    "Analysis",
    "Blocks",
    "CLR",
    "ConstrainedLinear",
    "ConvergenceError",
    "ConvergenceWarning",
    "Cox",
    "CrossValidation",
    "DataWarning",
    "DouglasRachford",
    "Evaluation",
    "Fit",
    "GroupL2",
    "Huber",
    "HuberizedHinge",
    "Inference",
    "L1",
    "Learned",
    "LeastSquares",
    "LogContrastHead",
    "LogContrastLayer",
    "Logistic",
    "Loss",
    "Multinomial",
    "Path",
    "Penalty",
    "PenaltyPrior",
    "Poisson",
    "Preparation",
    "Refit",
    "Ridge",
    "Signature",
    "SplineBasis",
    "SquaredHinge",
    "StabilitySelection",
    "Survival",
    "Trac",
    "Tree",
    "UnrolledLogContrast",
    "analyse",
    "clr",
    "compile_kernels",
    "cross_validate",
    "datasets",
    "debias",
    "evaluate",
    "group_constraints",
    "lambda_max",
    "learn_hyperparameters",
    "learn_lambda",
    "log_depth",
    "nn",
    "null_lambda",
    "path",
    "plot",
    "prepare",
    "prox",
    "rank_constraints",
    "refit",
    "signature",
    "solve",
    "stability_selection",
    "theoretical_lambda",
    "trac",
]


def __getattr__(name: str) -> Any:
    # These need extras, so they load on first use.
    if name in ("io", "lightning", "sklearn"):
        return importlib.import_module(f".{name}", __name__)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
