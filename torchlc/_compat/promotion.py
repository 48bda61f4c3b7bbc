"""The log-ratios of integer counts, from a `CLR` that was never cast.

They were float64 in format 1, and have the default dtype since format 2. So released programs have layers of
either dtype behind them, and no plain tensor suits both. Casting the module or the counts avoids this.
"""

import re
from typing import Any

import torch
from torch import Tensor


class Promoting(Tensor):
    """Becomes float64 in the products and layers that would refuse it beside float64. It ends at them."""

    @classmethod
    def __torch_function__(cls, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name = getattr(func, "__name__", "")
        kwargs = kwargs or {}
        is_product = _PRODUCTS.search(name)
        with torch._C.DisableTorchFunctionSubclass():
            if name in ("__repr__", "__reduce_ex__", "__deepcopy__", "__format__"):
                return func(args[0].as_subclass(Tensor), *args[1:], **kwargs)
            if is_product and any(
                getattr(item, "dtype", None) == torch.float64 for item in (*args, *kwargs.values())
            ):
                args = tuple(item.double() if isinstance(item, cls) else item for item in args)
            result = func(*args, **kwargs)
            goes_on = (
                type(result) is Tensor
                and result.dtype == torch.float32
                and not is_product
                and name != "__get__"
            )
            return result.as_subclass(cls) if goes_on else result


_PRODUCTS = re.compile("linear|matmul|mm$|mv$|einsum|_norm$|conv")
