"""EEG connectivity as PyTorch layers.

The public interface is what this package and its subpackages list in ``__all__``. Modules whose
names start with an underscore are internal.
"""

import lazy_loader

__version__ = "0.1.0"
# Loaded on first use, so that the ops cost no MNE or Lightning import and --help costs no torch.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
