"""The spectral likelihood of the swing equations, behind StructuredA."""
