"""The boundary between the two engines. Both take a flat problem, and give the fields of a `Fit`.

The kernels go first where they can. Members that they do not certify, or find tied, go to the torch engine.
"""

from dataclasses import replace
from typing import cast

import torch
from torch import Tensor

from .._support.internals import is_transformed
from .._support.precision import without_autocast
from ..losses import Cox, MultiTask
from ..solver.kernels.calling.loading import KernelError
from ..solver.options import DouglasRachford
from .bounds import within_bounds
from .compiled import choice, engine
from .problem import Fields, Layout, Method, Problem, Start
from .simplify import pieces_of, simplified
from .torch_engine import engine as torch_engine
from .torch_engine.readout import read_baseline, read_scales


def fit_problem(problem: Problem, method: Method, start: Start | None = None) -> Fields:
    """The fields in the problem's layout."""
    if (pieces := pieces_of(problem, method.solver.memory)) is not None:
        parts = [
            (members, fit_problem(part, method, start and start.take(members))) for members, part in pieces
        ]
        return problem.layout.arranged(_merged(parts))
    with without_autocast(problem.X.device):
        simple = simplified(problem)
        is_final = problem.bounds is None and not isinstance(problem.loss, Cox | MultiTask)
        if simple.is_original and is_final:
            return _fit(simple.problem, method, start, problem.layout)
        flat = _fit(simple.problem, method, start and simple.start(start), Layout((len(problem),)))
        return problem.layout.arranged(_completed(problem, method, simple.restore(flat)))


def _completed(problem: Problem, method: Method, fields: Fields) -> Fields:
    """With what follows from the coefficients in the same way for both engines."""
    is_kept = fields["converged"] if method.on_failure == "mask" and method.solver.tol else problem.valid
    if problem.bounds is not None:
        fields["coef"] = within_bounds(fields["coef"], problem.bounds, is_kept)
    if isinstance(problem.loss, Cox):
        fields["_baseline"] = read_baseline(problem, problem.loss, fields)
    if isinstance(problem.loss, MultiTask):
        fields["scale"] = read_scales(problem, fields)
        for name in ("scale", "intercept") if is_kept is not None else ():
            fields[name] = fields[name] * cast(Tensor, is_kept).unsqueeze(1)
    return fields


def _fit(problem: Problem, method: Method, start: Start | None, layout: Layout) -> Fields:
    def in_torch(start: Start | None) -> Fields:
        return layout.arranged(torch_engine.fit(problem, method, start))

    if not choice.takes_kernels(problem, method.solver.engine, method):
        return in_torch(start)
    try:
        if is_transformed():
            # The transforms of `torch.func` can only follow the torch engine's derivatives.
            return in_torch(engine.find_start(problem, method))
        solved = engine.Solved(problem, method, start)
    except KernelError as error:
        choice.give_up(error, method.solver.engine)
        return in_torch(start)
    if solved.is_complete:
        return solved.fields(layout)
    kept, tied, failed = solved.by_status()
    if len(failed) == len(problem):
        return in_torch(start)
    parts = [(kept, solved.fields_of(kept))] if len(kept) else []
    if len(tied):
        parts.append((tied, torch_engine.fit(problem.subset(tied), method, solved.as_start().take(tied))))
    if len(failed):
        parts.append((failed, torch_engine.fit(problem.subset(failed), method, start and start.take(failed))))
    return layout.arranged(_merged(parts))


def critical_lambdas(
    problem: Problem, solver: DouglasRachford, precision: float = 1e-10
) -> tuple[Tensor, Tensor]:
    """`lambda_max` (B, 1) of each member, and the residual (B,) behind it. It is exact under any solver."""
    with without_autocast(problem.X.device):
        found = _critical(problem, solver, precision)
    return found["top"], found["residual"]


def _critical(problem: Problem, solver: DouglasRachford, precision: float) -> Fields:
    def in_torch(part: Problem) -> Fields:
        top, residual = torch_engine.critical_lambdas(part, solver, precision)
        return {"top": top, "residual": residual}

    if (pieces := pieces_of(problem, solver.memory)) is not None:
        return _merged([(members, _critical(part, solver, precision)) for members, part in pieces])
    problem = simplified(problem).problem
    if not choice.takes_kernels(problem, solver.engine) or is_transformed():
        return in_torch(problem)
    try:
        exact = Method(DouglasRachford(memory=solver.memory))
        solved = engine.Solved(replace(problem, is_ratio=True), exact, stops_at_top=True)
    except KernelError as error:
        choice.give_up(error, solver.engine)
        return in_torch(problem)
    found = solved.tops()
    if solved.is_complete:
        return found
    kept, _, failed = solved.by_status()
    of_kernels = {name: values[kept] for name, values in found.items()}
    return _merged([(kept, of_kernels), (failed, in_torch(problem.subset(failed)))])


def _merged(parts: list[tuple[Tensor, Fields]]) -> Fields:
    """The fields of the whole batch, from those of its parts and their members."""
    order = torch.cat([members for members, _ in parts]).argsort()
    return {name: torch.cat([fields[name] for _, fields in parts])[order] for name in parts[0][1]}
