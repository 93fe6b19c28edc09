"""Network models: the test systems or your own, and the matrices that they predict."""

from skpmu.grid._grid import Grid
from skpmu.grid._load import list_grids, load_grid
from skpmu.grid._network import Line

__all__ = ["Grid", "Line", "list_grids", "load_grid"]
