"""The whole Fokker-Planck equation by spectral elements, on a mesh that is refined to suit it."""
