"""The names of `torchlc`."""

from . import datasets, nn, plot, prox
from .analysis.many import ManyAnalysis, analyse_many
from .analysis.procedure import analyse
from .analysis.result import Analysis
from .data.compositions import clr
from .data.depth import log_depth
from .data.preparation import Preparation, prepare
from .designs.constraints import group_constraints, rank_constraints
from .designs.splines import SplineBasis
from .designs.tree import Tree
from .exceptions import ConvergenceError, ConvergenceWarning, DataWarning, SeparationError, UntestableError
from .fitting.fit import Fit
from .fitting.precompile import compile_kernels
from .fitting.solve import solve
from .inference.associations import Associations, associations
from .inference.debiasing import Inference, debias
from .losses import (
    Blocks,
    Cox,
    Huber,
    HuberizedHinge,
    LeastSquares,
    Logistic,
    Loss,
    Multinomial,
    MultiTask,
    Poisson,
    SquaredHinge,
    Survival,
)
from .nn import (
    CLR,
    ConstrainedLinear,
    LogContrastHead,
    LogContrastLayer,
    LogShares,
    PenaltyPrior,
    UnrolledLogContrast,
)
from .outcomes import Outcome
from .penalties import L1, Bounds, GroupL2, Penalty, Ridge
from .penalties.theory import theoretical_lambda
from .refitting.refit import Refit, refit
from .selection.clades import Trac, trac
from .selection.evaluation import Evaluation, evaluate
from .selection.influence import Influence, influence
from .selection.signature import Signature, signature
from .selection.stability import StabilitySelection, stability_selection
from .solver.options import DouglasRachford
from .tuning.critical import lambda_max, null_lambda
from .tuning.hyperparameters import learn_hyperparameters
from .tuning.jackknife import Jackknife, jackknife
from .tuning.learning import Learned, learn_lambda
from .tuning.paths import Path, path
from .tuning.validation import CrossValidation, cross_validate

__all__ = [
    "Analysis",
    "Associations",
    "Blocks",
    "Bounds",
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
    "Influence",
    "Jackknife",
    "L1",
    "Learned",
    "LeastSquares",
    "LogContrastHead",
    "LogContrastLayer",
    "LogShares",
    "Logistic",
    "Loss",
    "ManyAnalysis",
    "MultiTask",
    "Multinomial",
    "Outcome",
    "Path",
    "Penalty",
    "PenaltyPrior",
    "Poisson",
    "Preparation",
    "Refit",
    "Ridge",
    "SeparationError",
    "Signature",
    "SplineBasis",
    "SquaredHinge",
    "StabilitySelection",
    "Survival",
    "Trac",
    "Tree",
    "UnrolledLogContrast",
    "UntestableError",
    "analyse",
    "analyse_many",
    "associations",
    "clr",
    "compile_kernels",
    "cross_validate",
    "datasets",
    "debias",
    "evaluate",
    "group_constraints",
    "influence",
    "jackknife",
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
