"""CUDA graphs for the pretended device: a tape of ops, replayed on the tensors that it recorded.

Like a graph, it repeats no Python, and so keeps every number and branch as it was at the capture.
"""

import warnings
from contextlib import contextmanager, nullcontext
from unittest import mock

import torch
from pretend_device import Pretended, pretended
from torch.utils._python_dispatch import TorchDispatchMode, _disable_current_modes
from torch.utils._pytree import tree_leaves, tree_map_only

from eegtorch.models import _classifier
from eegtorch.workflows._training import shortcuts


def _hidden(values):
    return tree_map_only(Pretended, lambda x: x.hidden, values)


class _Tape(TorchDispatchMode):
    def __init__(self, replays):
        super().__init__()
        self.steps, self.replays = [], replays

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        result = func(*args, **(kwargs or {}))
        if any(isinstance(x, Pretended) for x in tree_leaves((args, result))):
            options = dict(kwargs or {})
            if "device" in options:
                options["device"] = "cpu"
            self.steps.append((func, _hidden(args), _hidden(options), _hidden(result)))
        return result

    def replay(self):
        self.replays.append(self)
        with _disable_current_modes(), torch.no_grad():
            for func, args, options, result in self.steps:
                found = func(*args, **options)
                for new, old in zip(tree_leaves(found), tree_leaves(result), strict=True):
                    if torch.is_tensor(new) and new.data_ptr() != old.data_ptr():
                        old.copy_(new)


@contextmanager
def pretended_graphs():
    """Yields the counts of the pretended device, and a list that grows with each replay."""
    replays, before = [], []
    with pretended() as counts:

        def watch(mode):
            n_waits = counts.total() - counts["ops"]
            if mode == "warn":
                before.append(n_waits)
            elif n_waits > before.pop():
                warnings.warn("called a synchronizing CUDA operation", stacklevel=1)

        cuda = mock.patch.multiple(
            torch.cuda,
            CUDAGraph=lambda: _Tape(replays),
            graph=lambda tape, pool, stream, capture_error_mode: tape,
            graph_pool_handle=object,
            Stream=mock.Mock,
            current_stream=mock.Mock,
            stream=nullcontext,
            get_rng_state=torch.get_rng_state,
            set_rng_state=torch.set_rng_state,
            get_sync_debug_mode=lambda: 0,
            set_sync_debug_mode=watch,
        )
        with (
            cuda,
            mock.patch.object(shortcuts, "can_capture", lambda device: device.type == "meta"),
            mock.patch.object(_classifier, "can_capture", lambda device: device.type == "meta"),
        ):
            yield counts, replays
