"""Fast, exact population synthesis. The names in ``__init__.pyi`` are public; everything else is private."""

import lazy_loader

from fastpop.version import VERSION

__version__ = VERSION

# Each name is imported when first used, so that the command line starts without numba or pandas.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
