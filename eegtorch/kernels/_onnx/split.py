"""A complex tensor as its real and imaginary parts, with the operations that the package uses."""

from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor

from eegtorch._errors import InputError

# Each of these does to a complex tensor what it does to either part.
_ON_EACH_PART = frozenset(
    {
        *("reshape", "view", "flatten", "unflatten", "squeeze", "unsqueeze", "expand"),
        *("permute", "transpose", "movedim", "flip", "contiguous", "clone", "detach"),
        *("__getitem__", "narrow", "index_select", "gather", "diagonal", "diag_embed", "pad"),
        *("unbind", "split", "chunk", "sum", "mean", "neg", "resolve_conj"),
    }
)


def no_onnx_form(step: str) -> InputError:
    return InputError(f"ONNX has no form of the step {step}; export as pt2 or aoti instead.")


def _operator(name: str, reflected: bool = False) -> Callable[..., Any]:
    if reflected:
        return lambda z, other: _WHOLE[name](other, z)
    return lambda z, other: _WHOLE[name](z, other)


class Split:
    """Stands in for a complex tensor. ``real`` and ``imag`` have the same shape."""

    def __init__(self, real: Tensor, imag: Tensor) -> None:
        self.real, self.imag = real, imag
        self.shape, self.ndim, self.device = real.shape, real.ndim, real.device
        self.dtype, self.requires_grad = real.dtype.to_complex(), real.requires_grad
        self.is_cpu, self.is_meta = real.is_cpu, real.is_meta

    @classmethod
    def __torch_function__(cls, *_: Any, **__: Any) -> Any:
        """Having it lets torch's functions take a Split as far as the mode, which does the work."""
        return NotImplemented

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        return partial(on_split, name, getattr(Tensor, name), self)

    def __getitem__(self, index: Any) -> "Split":
        return Split(self.real[index], self.imag[index])

    def __len__(self) -> int:
        return len(self.real)

    def __neg__(self) -> "Split":
        return Split(-self.real, -self.imag)

    @property
    def mT(self) -> "Split":
        return Split(self.real.mT, self.imag.mT)

    @property
    def mH(self) -> "Split":
        return Split(self.real.mT, -self.imag.mT)

    __add__, __radd__ = _operator("add"), _operator("add", True)
    __sub__, __rsub__ = _operator("sub"), _operator("sub", True)
    __mul__, __rmul__ = _operator("mul"), _operator("mul", True)
    __truediv__, __matmul__ = _operator("div"), _operator("matmul")


def _is_complex(value: Any) -> bool:
    return isinstance(value, Split | complex)


def _parts(value: Any) -> tuple[Any, Any]:
    if _is_complex(value):
        return value.real, value.imag
    return value, torch.zeros_like(value) if isinstance(value, Tensor) else 0.0


def joined(real: Tensor, imag: Tensor) -> Split:
    return Split(*torch.broadcast_tensors(real, imag))


def _sum(combine: Callable[[Any, Any], Tensor], left: Any, right: Any) -> Split:
    (a, b), (c, d) = _parts(left), _parts(right)
    return Split(combine(a, c), combine(b, d))


def _product(times: Callable[[Any, Any], Tensor], left: Any, right: Any) -> Split:
    if not _is_complex(left):
        return Split(times(left, right.real), times(left, right.imag))
    if not _is_complex(right):
        return Split(times(left.real, right), times(left.imag, right))
    (a, b), (c, d) = _parts(left), _parts(right)
    return Split(times(a, c) - times(b, d), times(a, d) + times(b, c))


def _quotient(left: Any, right: Any) -> Split:
    if _is_complex(right):
        raise no_onnx_form("division by a complex number")
    return Split(left.real / right, left.imag / right)


def _together(function: Callable[..., Tensor], values: Any, *args: Any, **kwargs: Any) -> Split:
    real, imag = zip(*map(_parts, values), strict=True)
    return Split(function(real, *args, **kwargs), function(imag, *args, **kwargs))


def _cast(z: Any, dtype: torch.dtype, **_: Any) -> Split:
    real, imag = _parts(z)
    return Split(real.to(dtype.to_real()), imag.to(dtype.to_real()))


def _einsum(equation: str, left: Any, right: Any) -> Split:
    return _product(partial(torch.einsum, equation), left, right)


_WHOLE: dict[str, Callable[..., Any]] = {
    "add": partial(_sum, lambda a, b: a + b),
    "add_": partial(_sum, Tensor.add_),
    "addcmul": lambda z, a, b: _sum(lambda x, y: x + y, z, a * b),
    "sub": partial(_sum, lambda a, b: a - b),
    "mul": partial(_product, lambda a, b: a * b),
    "matmul": partial(_product, torch.matmul),
    "div": _quotient,
    "einsum": _einsum,
    "stack": partial(_together, torch.stack),
    "cat": partial(_together, torch.cat),
    "where": lambda chosen, a, b: _sum(lambda x, y: torch.where(chosen, x, y), a, b),
    "to": _cast,
    "conj": lambda z: Split(z.real, -z.imag),
    "abs": lambda z: torch.hypot(z.real, z.imag),
    "angle": lambda z: torch.atan2(z.imag, z.real),
    "isfinite": lambda z: z.real.isfinite() & z.imag.isfinite(),
    "view_as_real": lambda z: torch.stack([z.real, z.imag], -1),
    "is_complex": lambda z: True,
    "is_floating_point": lambda z: False,
    "numel": lambda z: z.real.numel(),
}


def on_split(name: str, function: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
    """What torch's ``function`` gives if an argument is complex."""
    if name in _WHOLE:
        return _WHOLE[name](*args, **kwargs)
    if name not in _ON_EACH_PART:
        raise no_onnx_form(f"{name} of complex numbers")
    real, imag = (function(part, *args[1:], **kwargs) for part in _parts(args[0]))
    return Split(real, imag) if isinstance(real, Tensor) else tuple(map(Split, real, imag))
