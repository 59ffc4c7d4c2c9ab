"""Remove instrumental systematics from Kepler, K2 and TESS light curves with ARC2 (Aigrain et al. 2017).

The names in `__init__.pyi` are the public interface. Each is imported when it is first used, so that the command
starts quickly and workers load only what their tasks need.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
__all__.remove("__version__")
