"""The base class of penalties, with their sums and multiples."""

from dataclasses import dataclass
from typing import Any

from torch import Tensor, nn

from .._support.checks import as_float, check_nonnegative, check_shape
from .._support.component import Component, like, store
from .._support.frames import column_names, is_frame, order_of
from ..terms.custom import CustomPenaltyTerm, SeparablePenaltyTerm, UserCode
from ..terms.penalty import PenaltyTerm
from ..terms.sparse import Operator
from .summands import Summand, joint_prox, split_joint


@dataclass
class Scaling:
    """The standard penalty is ``factor * Psi(unit * x)``; both are (B or 1, 1).

    For an entrywise penalty the unit may be (B or 1, p).
    """

    factor: Tensor
    unit: Tensor
    n_parts: int


@dataclass
class Standard:
    """A standard term, its operator (B or 1, m, p) if it has one, and the size of its dual."""

    term: PenaltyTerm
    operator: Operator | None
    strength: Tensor


class Penalty(Component):
    """A convex penalty ``psi(L b)``. Define `value` and `prox` to make your own.

    Both take float64 tensors (..., m) and are written in torch operations. Parameters, buffers and tensor
    attributes of the object receive gradients. Penalties add, and scale by numbers or tensors (...).

    Args:
        operator: L, (..., m, p), dense or sparse; None for the identity.

    Attributes:
        separable: Set it to True if `prox` works entry by entry, which makes its derivative cheaper.
    """

    # Lets `array * penalty` reach `__rmul__`.
    __array_ufunc__ = None
    separable = False
    operator: Tensor | None

    def __init__(self, operator: Any = None) -> None:
        super().__init__()
        self._part_names = column_names(operator) if is_frame(operator) else None
        store(self, "operator", operator)
        if self.operator is not None:
            check_shape("operator", self.operator, m=None, p=None)

    def value(self, z: Tensor) -> Tensor:
        """``psi(z)``: (..., m) to (...)."""
        raise NotImplementedError(f"{type(self).__name__} must define value(z).")

    def prox(self, v: Tensor, step: Tensor | float) -> Tensor:
        """The z that minimises ``step * psi(z) + ‖z - v‖²/2``. v is (..., m) and step (..., 1)."""
        raise NotImplementedError(f"{type(self).__name__} must define prox(v, step).")

    def __add__(self, other: "Penalty") -> "Penalty":
        if not isinstance(other, Penalty):
            return self if isinstance(other, int) and other == 0 else NotImplemented
        return Sum([self, other])

    __radd__ = __add__

    def __mul__(self, multiplier: Tensor | float) -> "Penalty":
        return NotImplemented if isinstance(multiplier, Penalty) else Multiple(multiplier, self)

    __rmul__ = __mul__

    # A built-in penalty overrides the first two of these, and one with groups the third.

    def _summands(self) -> list[Summand]:
        """Itself as a flat list. It reads no value, so that a graph can hold the call."""
        return [Summand(self, "own", operator=self.operator)]

    def _standard(self, summand: Summand, scaling: Scaling) -> list[Standard]:
        """Its summand of a `Problem`, for the torch engine."""
        code = UserCode.of(self, scaling.unit.device)
        probe = scaling.unit[:1].expand(2, summand.width(scaling.n_parts)).cumsum(-1)
        # One member alone shows a setting that differs between members.
        code.check("prox", probe[:1].shape, probe[:1], probe[:1, :1])
        code.check("value", probe.shape[:1], probe)
        code.check("prox", probe.shape, probe, probe[:, :1])
        kind = SeparablePenaltyTerm if self.separable else CustomPenaltyTerm
        term = kind(code, scaling.factor, scaling.unit)
        return [Standard(term, summand.operator, scaling.factor * scaling.unit)]

    def _class_prox(self, v: Tensor, step: Tensor) -> Tensor:
        """`prox` for the rows (K, ..., m) of K classes."""
        return self.prox(v, step)

    def _check(self, names: list[str] | None) -> None:
        """Refuse a formula that would be ignored, and parts other than those that it was built with."""
        self._check_formula()
        labelled = self.__dict__.get("_part_names")
        if labelled is not None and names is not None and labelled != names:
            remedy = "Build the penalty from the same parts, in the order of X's columns."
            order_of("penalty", labelled, names, "parts as X", remedy)
            raise ValueError(f"penalty lists the parts in another order than X. {remedy}")


class Sum(Penalty):
    def __init__(self, penalties: list[Penalty]) -> None:
        super().__init__()
        nested = [item._members() if isinstance(item, Sum) else [item] for item in penalties]
        self.terms = nn.ModuleList(member for members in nested for member in members)

    def value(self, z: Tensor) -> Tensor:
        """The sum of the terms at the coefficients z (..., p), each through its own operator."""
        z = as_float("z", z)
        values = []
        for summand in self._summands():
            operator = summand.dense_operator(z)
            rows = z if operator is None else (operator @ z.unsqueeze(-1)).squeeze(-1)
            values.append((summand.factor(z) * summand.penalty.value(rows).unsqueeze(-1)).squeeze(-1))
        return sum(values[1:], values[0])

    def prox(self, v: Tensor, step: Tensor | float) -> Tensor:
        """For a sum of L1, ridges, and either one GroupL2 or Bounds, without operators: their proxes in
        turn."""
        self._check_prox(step)
        v = as_float("v", v)
        joint, others = split_joint(self._summands())
        if others:
            raise NotImplementedError(
                f"This sum has no prox in closed form, because of its {type(others[0].penalty).__name__}. "
                "Use the prox of each of its terms, as solve and UnrolledLogContrast do."
            )
        return joint_prox(joint, v, like(step, v))

    def _members(self) -> list[Penalty]:
        return [term for term in self.terms if isinstance(term, Penalty)]

    def _summands(self) -> list[Summand]:
        return [summand for member in self._members() for summand in member._summands()]


class Multiple(Penalty):
    multiplier: Tensor | float

    def __init__(self, multiplier: Tensor | float, penalty: Penalty) -> None:
        super().__init__()
        self.penalty = penalty
        store(self, "multiplier", multiplier)
        check_nonnegative("multiplier", as_float("multiplier", multiplier))

    def value(self, z: Tensor) -> Tensor:
        z = as_float("z", z)
        return like(self.multiplier, z) * self.penalty.value(z)

    def prox(self, v: Tensor, step: Tensor | float) -> Tensor:
        self._check_prox(step)
        v = as_float("v", v)
        return self.penalty.prox(v, step * like(self.multiplier, v)[..., None])

    def _summands(self) -> list[Summand]:
        factor = self.multiplier[..., None] if isinstance(self.multiplier, Tensor) else self.multiplier
        return [summand.times(factor) for summand in self.penalty._summands()]

    def extra_repr(self) -> str:
        return f"multiplier={self.multiplier}"
