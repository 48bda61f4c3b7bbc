"""A stand-in for a GPU: tensors that compute on the CPU, but keep apart from it and round as CUDA's do."""

from contextlib import contextmanager

import numpy as np
import torch
from torch.overrides import TorchFunctionMode
from torch.utils._mode_utils import no_dispatch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves, tree_map

AWAY, aten = torch.device("meta"), torch.ops.aten
# These take CPU indices, or copy between devices.
MAY_MIX = (
    aten.index,
    aten.index_put,
    aten.index_put_,
    aten._index_put_impl_,
    aten.copy_,
    aten._to_copy,
    aten.to,
)

# CUDA's library rounds these otherwise than the CPU's. Its log2(8) is one unit short of 3, for instance.
INEXACT = (aten.log, aten.log2, aten.log10, aten.log1p, aten.exp, aten.exp2, aten.expm1, aten.rsqrt, aten.erf)


def as_cuda_may_round(func, args, result):
    """One unit nearer to 0. CUDA also divides by a number by way of its inverse."""
    is_by_number = func.overloadpacket is aten.div and not isinstance(args[1], Away) and len(args) == 2
    if is_by_number and result.is_floating_point() and float(args[1]) != 0:
        return args[0].inner.to(result.dtype) * (1 / float(args[1]))
    is_power = func.overloadpacket is aten.pow and result.is_floating_point()
    is_power = is_power and (isinstance(args[1], torch.Tensor) or args[1] not in (0, 0.5, 1, 2))
    if func.overloadpacket not in INEXACT and not is_power:
        return result
    is_exact = (result == 1) | result.isinf()
    return torch.where(is_exact, result, result.nextafter(torch.zeros_like(result)))


class Away(torch.Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl
    is_meta = False

    @staticmethod
    def __new__(cls, inner):
        layout = {"strides": inner.stride(), "storage_offset": inner.storage_offset()}
        tensor = cls._make_wrapper_subclass(cls, inner.shape, dtype=inner.dtype, device=AWAY, **layout)
        tensor.inner = inner
        return tensor

    @classmethod
    def __torch_dispatch__(cls, func, types, args=(), kwargs=None):
        return dispatch(func, args, kwargs or {})

    def tolist(self):
        return self.inner.tolist()

    def __format__(self, spec):
        return format(self.inner, spec)

    def __repr__(self):
        return f"Away({self.inner})"


def dispatch(func, args, kwargs):
    tensors = [leaf for leaf in tree_leaves((args, kwargs)) if isinstance(leaf, torch.Tensor)]
    is_away, target = any(isinstance(t, Away) for t in tensors), kwargs.get("device")
    if not is_away and target != AWAY:
        return func(*args, **kwargs)
    if func.overloadpacket in (aten.to, aten.reshape, aten.contiguous):
        return func.decompose(*args, **kwargs)
    is_indexed_from_away = func.overloadpacket in MAY_MIX[:4] and not isinstance(args[0], Away)
    is_mixed = is_away and any(t.ndim and not isinstance(t, Away) for t in tensors)
    if is_indexed_from_away or (is_mixed and func.overloadpacket not in MAY_MIX):
        raise RuntimeError(f"Expected all tensors to be on the same device in {func}")
    inner_args, inner_kwargs = tree_map(lambda t: t.inner if isinstance(t, Away) else t, (args, kwargs))
    result = func(*inner_args, **inner_kwargs | ({"device": "cpu"} if target else {}))
    if target not in (None, AWAY) or (func is aten.copy_.default and not isinstance(args[0], Away)):
        return result
    if not kwargs:
        result = as_cuda_may_round(func, args, result)
    if torch.Tag.inplace_view in func.tags:
        with no_dispatch():
            return func(*args, **kwargs)
    # A view of a tensor from outside inference mode must not be an inference tensor.
    with torch.inference_mode(args[0].is_inference() if func.is_view else torch.is_inference_mode_enabled()):
        wrapped = tree_map(lambda t: Away(t) if isinstance(t, torch.Tensor) else t, result)
    if func._schema.is_mutable:
        return kwargs.get("out", args[0])
    return wrapped


class Factories(TorchDispatchMode):
    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        with self:
            if func.overloadpacket is aten.to:
                return func.decompose(*args, **(kwargs or {}))
        return dispatch(func, args, kwargs or {})


def as_index(item):
    if isinstance(item, list) and not item:
        return torch.zeros(0, dtype=torch.long)
    return torch.as_tensor(item) if isinstance(item, list | np.ndarray) else item


class FromData(TorchFunctionMode):
    """Tensors from lists and arrays are made below the dispatcher."""

    def __torch_function__(self, func, types, args=(), kwargs=None):
        kwargs = kwargs or {}
        if func is torch.Tensor.new_tensor and isinstance(args[0], Away):
            return torch.tensor(args[1], **{"dtype": args[0].dtype} | kwargs).to(AWAY)
        if func in (torch.tensor, torch.as_tensor) and kwargs.get("device") == AWAY:
            return func(*args, **kwargs | {"device": None}).to(AWAY)
        if func in (torch.Tensor.__getitem__, torch.Tensor.__setitem__) and isinstance(args[0], Away):
            items = args[1] if isinstance(args[1], tuple) else (args[1],)
            index = tuple(map(as_index, items))
            values = (
                v if isinstance(v, torch.Tensor) else torch.tensor(v, dtype=args[0].dtype) for v in args[2:]
            )
            return func(args[0], index, *values)
        return func(*args, **kwargs)


@contextmanager
def stand_in_device():
    with FromData(), Factories():
        yield AWAY


def stalls(func, args):
    """Whether CUDA waits in this linear algebra, by PyTorch's BatchLinearAlgebra.cpp.

    LU goes to MAGMA, which synchronises the device, but for one matrix, up to 16 rows, or up to 16 matrices
    of up to 128. So do batches of `cholesky_solve` and `cholesky_inverse`. Older releases send some calls of
    `lu_solve` there too, so all are counted. Eigenvalues and SVD read their status on the host. `cholesky_ex`
    and `solve_triangular` go to cuSOLVER and cuBLAS, and return at once.
    """
    name = str(func)
    if "lu_factor" in name or "solve_ex" in name or "inv_ex" in name:
        count, rows = args[0].shape[:-2].numel(), args[0].shape[-1]
        return not (count == 1 or rows <= 16 or (rows <= 128 and count <= 16))
    return any(
        word in name for word in ("cholesky_solve", "cholesky_inverse", "lu_solve", "eigh", "svd", "pinv")
    )


class _Dispatches(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.launches = self.synchronisations = self.stalls = 0

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        with self:
            if (result := func.decompose(*args, **(kwargs or {}))) is not NotImplemented:
                return result
        waits = {torch.Tag.data_dependent_output, torch.Tag.dynamic_output_shape} & set(func.tags)
        is_gather = func is aten.index.Tensor and all(i is None or i.dtype != torch.bool for i in args[1])
        # A tensor that is made from the host's data is lifted, and on a GPU uploaded.
        is_upload = func is aten.lift_fresh.default
        self.synchronisations += bool(waits and not is_gather) or is_upload or "check_errors" in str(func)
        self.stalls += stalls(func, args)
        is_free = func.is_view or any(word in str(func) for word in ("empty", "_unsafe_view", "scalar"))
        self.launches += not is_free
        return func(*args, **(kwargs or {}))


class _Downloads(TorchFunctionMode):
    count = 0

    def __torch_function__(self, func, types, args=(), kwargs=None):
        self.count += func in (torch.Tensor.cpu, torch.Tensor.tolist)
        return func(*args, **(kwargs or {}))


def count_device_work(job):
    """What `job` would make a GPU launch, and wait for: reads on the host, uploads, and `stalls`."""
    with _Downloads() as downloads, _Dispatches() as counted:
        job()
    counted.synchronisations += downloads.count + counted.stalls
    return counted
