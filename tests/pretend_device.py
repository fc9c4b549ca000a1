"""A device without hardware. Its tensors are called meta, and hide values on the CPU.

Like a GPU, it refuses NumPy and operands from the host. It counts ops, and each copy or read for
which a GPU's host would wait.
"""

from collections import Counter
from contextlib import contextmanager
from functools import cache
from unittest import mock

import torch
from lightning.pytorch.accelerators import CPUAccelerator
from lightning.pytorch.strategies import SingleDeviceStrategy
from lightning.pytorch.trainer.connectors.accelerator_connector import _AcceleratorConnector
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves, tree_map

from eegtorch.kernels import _dispatch, _memory

DEVICE = torch.device("meta")
aten = torch.ops.aten
_WAITS = {"_local_scalar_dense", "nonzero", "masked_select", "equal", "_linalg_check_errors"}
_WAITS |= {"_linalg_eigh", "_unique2", "bincount", "is_nonzero", "repeat_interleave"}
_INDEXING = {"index", "index_put", "index_put_", "_index_put_impl_"}


class Pretended(torch.Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl

    def __new__(cls, hidden):
        made = torch.Tensor._make_wrapper_subclass(
            cls,
            hidden.shape,
            hidden.stride(),
            hidden.storage_offset(),
            dtype=hidden.dtype,
            device=DEVICE,
        )
        made.hidden = hidden
        return made

    @classmethod
    def __torch_dispatch__(cls, func, types, args=(), kwargs=None):
        return _Dispatch(Counter()).__torch_dispatch__(func, types, args, kwargs)


class _Dispatch(TorchDispatchMode):
    def __init__(self, counts):
        super().__init__()
        self.counts = counts

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        kwargs, name = kwargs or {}, func.overloadpacket.__name__
        tensors = [x for x in tree_leaves((args, kwargs)) if isinstance(x, torch.Tensor)]
        own = {id(x.hidden): x for x in tensors if isinstance(x, Pretended)}
        target = kwargs.get("device") or (DEVICE if own else None)
        if not own and target != DEVICE:
            return func(*args, **kwargs)
        strays = [x for x in tensors if not isinstance(x, Pretended) and x.ndim]
        by_mask = name in _INDEXING and any(
            k is not None and k.dtype == torch.bool for k in args[1]
        )
        self.counts["ops"] += 1
        if strays and name not in {"_to_copy", "copy_", *_INDEXING}:
            raise RuntimeError(f"{func} got tensors on two devices")
        if name in _INDEXING and not isinstance(args[0], Pretended):
            raise RuntimeError(f"{func} indexes a tensor on the host by one on the device")
        if strays or target != DEVICE or by_mask or name in _WAITS:
            self.counts[name] += 1
        args, kwargs = tree_map(lambda x: getattr(x, "hidden", x), (args, kwargs))
        result = func(*args, **(kwargs | {"device": "cpu"} if "device" in kwargs else kwargs))
        if target != DEVICE or (name == "copy_" and id(result) not in own):
            return result

        def wrapped(x):
            if not isinstance(x, torch.Tensor):
                return x
            if func._schema.is_mutable and id(x) in own and own[id(x)].shape == x.shape:
                return own[id(x)]
            return Pretended(x.resolve_conj().resolve_neg())  # Lazy signs are lost down here.

        return tree_map(wrapped, result)


class _Factories(TorchFunctionMode):
    """For what does not reach the dispatcher."""

    def __torch_function__(self, func, types, args=(), kwargs=None):
        kwargs = kwargs or {}
        if func is torch.Tensor.new_tensor:
            func, args, kwargs = (
                torch.tensor,
                args[1:],
                {"dtype": args[0].dtype, "device": args[0].device},
            )
        if func in (torch.tensor, torch.as_tensor) and str(kwargs.get("device")) == "meta":
            return func(*args, **kwargs | {"device": "cpu"}).to(DEVICE)
        if func is torch.Tensor.tolist:
            return args[0].cpu().tolist()
        return func(*args, **kwargs)


@contextmanager
def pretended():
    """Yields the counts: "ops", and the waits by their op's name."""
    counts, as_gpu = Counter(), mock.patch.object(_dispatch, "_is_on_gpu", lambda x: x.is_meta)
    fresh = mock.patch.object(_memory, "_kept", cache(_memory._kept.__wrapped__))
    with as_gpu, fresh, _Factories(), _Dispatch(counts):
        yield counts


class PretendAccelerator(CPUAccelerator):
    def setup_device(self, device):
        pass


@contextmanager
def pretended_trainer():
    """Yields Lightning's options."""
    with mock.patch.object(
        _AcceleratorConnector, "_choose_strategy", lambda _: SingleDeviceStrategy(DEVICE)
    ):
        yield {"accelerator": PretendAccelerator()}
