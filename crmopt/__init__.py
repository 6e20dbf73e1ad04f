"""Credit-portfolio tail risk: measure it, and rebalance to cut it.

The names in `__init__.pyi` are the public API. They load on first use, so that importing crmopt is quick.
"""

import lazy_loader

__version__ = "0.1.0"
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
