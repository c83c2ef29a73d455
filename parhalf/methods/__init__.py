"""The methods, the choice among them, and their steering. Importing a method makes it known."""

import parhalf.methods.characteristics.forward
import parhalf.methods.characteristics.method
import parhalf.methods.elements.backward
import parhalf.methods.elements.coherent
import parhalf.methods.elements.dispersion
import parhalf.methods.elements.method
import parhalf.methods.hermite.method
import parhalf.methods.particles.method
import parhalf.methods.spectral.dispersion
import parhalf.methods.spectral.method  # noqa: F401
