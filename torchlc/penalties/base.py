"""The base class of penalties, with their sums and multiples."""

from dataclasses import dataclass, replace
from typing import Any

from torch import Tensor, nn

from .._support.checks import as_float, check_nonnegative, check_shape
from .._support.component import Component, Lookup, Sizes, like, store
from .._support.frames import column_names, is_frame, order_of
from ..terms.base import Levels, Term
from ..terms.custom import CustomPenaltyTerm, SeparablePenaltyTerm, UserCode
from ..terms.sparse import Operator
from .joint import Leaf, Stage, joint_prox, split_joint


@dataclass
class Scaling:
    """The standard penalty is ``factor * Psi(unit * x)``; both are (B or 1, 1).

    For an entrywise penalty the unit may be (B or 1, p).
    """

    factor: Tensor
    unit: Tensor
    n_parts: int
    lookup: Lookup


@dataclass
class Summand:
    """A standard term, its operator (B or 1, m, p) if it has one, and the size of its dual."""

    term: Term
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
    # Where its prox stands in that of a sum, if it can be part of one.
    _stage: Stage | None = None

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

    def _leaves(self, rows: Tensor) -> list[Leaf]:
        """Itself as a sum of multiples, in the dtype and on the device of `rows`."""
        return [Leaf(1.0, self)]

    def _dense_operator(self, rows: Tensor) -> Tensor | None:
        return None if self.operator is None else self.operator.to(rows).to_dense()

    def _row_weights(self, rows: Tensor) -> Tensor:
        """Its weights (..., m or G), or 1. An infinite one is the largest number, which has a gradient."""
        return rows.new_ones(1)

    def _rows_of(self, by_weight: Tensor) -> Tensor:
        """A value (..., G or m) for each weight, as one (..., m) for each row."""
        return by_weight

    def _class_prox(self, v: Tensor, step: Tensor) -> Tensor:
        """`prox` for the rows (K, ..., m) of K classes."""
        return self.prox(v, step)

    @property
    def _has_operator(self) -> bool:
        return self.operator is not None

    @property
    def _is_entrywise(self) -> bool:
        """Whether it is a built-in sum over the parts, whose levels can absorb a unit for each."""
        return False

    def _entrywise_levels(self, lookup: Lookup, one: Tensor) -> list[Levels]:
        """For such a sum: the levels (B or 1, p) of each summand at lam = 1. `one` is (1, p)."""
        raise NotImplementedError

    @property
    def _is_plain_l1(self) -> bool:
        return False

    def _check_names(self, names: list[str] | None) -> None:
        labelled = getattr(self, "_part_names", None)
        if labelled is not None and names is not None and labelled != names:
            remedy = "Build the penalty from the same parts, in the order of X's columns."
            order_of("penalty", labelled, names, "parts as X", remedy)
            raise ValueError(f"penalty lists the parts in another order than X. {remedy}")

    def _width(self, p: int) -> int:
        return p if self.operator is None else self.operator.shape[-2]

    def _settings(self, sizes: Sizes) -> dict[str, tuple[Tensor, int]]:
        if self.operator is None:
            return {}
        operator = as_float("operator", self.operator)
        check_shape("operator", operator, m=None, p=sizes.p)
        return {"operator": (operator, 2)}

    def _summands(self, scaling: Scaling) -> list[Summand]:
        code = UserCode.of(self, scaling.unit.device)
        probe = scaling.unit[:1].expand(2, self._width(scaling.n_parts)).cumsum(-1)
        code.check("value", probe.shape[:1], probe)
        code.check("prox", probe.shape, probe, probe[:, :1])
        kind = SeparablePenaltyTerm if self.separable else CustomPenaltyTerm
        term = kind(code, scaling.factor, scaling.unit)
        return [Summand(term, scaling.lookup(self, "operator"), scaling.factor * scaling.unit)]


class Sum(Penalty):
    def __init__(self, penalties: list[Penalty]) -> None:
        super().__init__()
        nested = [item._members() if isinstance(item, Sum) else [item] for item in penalties]
        self.terms = nn.ModuleList(member for members in nested for member in members)

    def value(self, z: Tensor) -> Tensor:
        """The sum of the terms at the coefficients z (..., p), each through its own operator."""
        z, values = as_float("z", z), []
        for multiplier, penalty in self._leaves(z):
            operator = penalty._dense_operator(z)
            rows = z if operator is None else (operator @ z.unsqueeze(-1)).squeeze(-1)
            values.append((multiplier * penalty.value(rows).unsqueeze(-1)).squeeze(-1))
        return sum(values[1:], values[0])

    def prox(self, v: Tensor, step: Tensor | float) -> Tensor:
        """For a sum of L1, one GroupL2 and ridges, without operators: their proxes in that order."""
        self._check_prox(step)
        v = as_float("v", v)
        joint, others = split_joint(self._leaves(v))
        if others:
            raise NotImplementedError(
                f"This sum has no prox in closed form, because of its {type(others[0].penalty).__name__}. "
                "Use the prox of each of its terms, as solve and UnrolledLogContrast do."
            )
        return joint_prox(joint, v, like(step, v))

    def _leaves(self, rows: Tensor) -> list[Leaf]:
        return [leaf for member in self._members() for leaf in member._leaves(rows)]

    def _members(self) -> list[Penalty]:
        return [term for term in self.terms if isinstance(term, Penalty)]

    def _summands(self, scaling: Scaling) -> list[Summand]:
        return [summand for member in self._members() for summand in member._summands(scaling)]

    @property
    def _is_entrywise(self) -> bool:
        return all(member._is_entrywise for member in self._members())

    def _entrywise_levels(self, lookup: Lookup, one: Tensor) -> list[Levels]:
        return [levels for member in self._members() for levels in member._entrywise_levels(lookup, one)]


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

    def _leaves(self, rows: Tensor) -> list[Leaf]:
        factor = like(self.multiplier, rows)[..., None]
        return [Leaf(factor * multiplier, penalty) for multiplier, penalty in self.penalty._leaves(rows)]

    def _settings(self, sizes: Sizes) -> dict[str, tuple[Tensor, int]]:
        multiplier = as_float("multiplier", self.multiplier)
        check_nonnegative("multiplier", multiplier)
        return {"multiplier": (multiplier[..., None], 1)}

    def _summands(self, scaling: Scaling) -> list[Summand]:
        return self.penalty._summands(
            replace(scaling, factor=scaling.factor * scaling.lookup(self, "multiplier"))
        )

    @property
    def _is_entrywise(self) -> bool:
        return self.penalty._is_entrywise

    def _entrywise_levels(self, lookup: Lookup, one: Tensor) -> list[Levels]:
        return self.penalty._entrywise_levels(lookup, one * lookup(self, "multiplier"))

    def extra_repr(self) -> str:
        return f"multiplier={self.multiplier}"
