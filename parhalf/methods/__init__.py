"""The methods, the choice among them, and their steering. Importing a method makes it known."""

from parhalf.methods.characteristics import method as _characteristics  # noqa: F401
from parhalf.methods.elements import backward as _backward  # noqa: F401
from parhalf.methods.elements import method as _elements  # noqa: F401
from parhalf.methods.particles import method as _particles  # noqa: F401
from parhalf.methods.spectral import method as _spectral  # noqa: F401
