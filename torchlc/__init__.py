"""Sparse log-contrast regression for compositional data, as a differentiable PyTorch layer."""

from . import datasets, nn, prox
from .compositions import clr
from .constraints import group_constraints, rank_constraints
from .exceptions import ConvergenceError, ConvergenceWarning, DataWarning
from .fitting.fit import Fit
from .fitting.solve import solve
from .losses import Blocks, Huber, HuberizedHinge, LeastSquares, Logistic, Loss, SquaredHinge
from .nn import LogContrastLayer
from .penalties import L1, GroupL2, Penalty, Ridge
from .preparation import Preparation, prepare
from .solver.options import DouglasRachford
from .splines import SplineBasis
from .theory import theoretical_lambda
from .tree import Tree
