"""One unit, fitted to the phasors at its terminal."""
