"""`make_ambient` with the defaults of the test systems, and of a realistic record."""

from pathlib import Path
from typing import Any

from sklearn.utils import Bunch

from skpmu.datasets._ambient import load_damped, make_ambient
from skpmu.grid import Grid, load_grid
from skpmu.grid._grid import system_of

_IEEE145_NOISE = 0.001


def make_detailed(grid: Grid | str | Path = "ieee39", **options: Any) -> Bunch:
    """Simulate what a utility has: terminal phasors of machines with their controls.

    Parameters
    ----------
    grid : Grid, str or path, default="ieee39"
        A grid with a dyr file, or with field data and control tables, such as "ieee39" or "wscc9".
        "ieee145" stands for "ieee145_detailed" with ``noise=0.001``.
    **options
        The keywords of :func:`make_ambient`, here with the defaults ``order="full"`` for a
        grid with a dyr file and else 4, ``rate=30``,
        ``phasors="only"``, ``sensor_noise=1e-4``, ``noise_at="loads"``, ``noise=0.01``,
        ``turbine_noise=2e-4`` and ``correlation_time=0.5``. At that correlation time a noise
        level is an r.m.s. share, so each load wanders by 1 %. ``engine`` is "linear" unless
        there are ``events``.

    Returns
    -------
    Bunch
        As from :func:`make_ambient`. Compare estimated modes with its ``swing_modes``.

    Examples
    --------
    >>> from skpmu.datasets import make_detailed
    >>> data = make_detailed("wscc9", duration=10, sites=["B5", "5-7"], random_state=0)
    >>> data.frame.filter(like="m_").columns.tolist()
    ['vm_G1', 'vm_G2', 'vm_G3', 'vm_B5', 'im_G1', 'im_G2', 'im_G3', 'im_5-7']
    >>> data.swing_modes["frequency_hz"].round(2).tolist()
    [1.3, 1.68]
    """
    defaults: dict[str, Any] = {
        "engine": "nonlinear" if options.get("events") else "linear",
        "rate": 30.0,
        "noise_at": "loads",
        "turbine_noise": 2e-4,
        "correlation_time": 0.5,
        "phasors": "only",
        "sensor_noise": 1e-4,
    }
    if grid == "ieee145":
        grid, defaults["noise"] = "ieee145_detailed", _IEEE145_NOISE
    grid = load_grid(grid)
    defaults["order"] = "full" if system_of(grid).dyr else 4
    return make_ambient(grid, **defaults | options)


def make_wscc9(grid: Grid | str = "wscc9_paper", **options: Any) -> Bunch:
    """Simulate the WSCC 9-bus system, which has 3 machines.

    Parameters
    ----------
    grid : str or Grid, default="wscc9_paper"
        The variant, such as "wscc9_paper_avr", or "wscc9_paper_load" for dynamic loads.
    **options
        The keywords of :func:`make_ambient`.

    Returns
    -------
    Bunch
        As from :func:`make_ambient`.

    Examples
    --------
    >>> from skpmu.datasets import make_wscc9
    >>> make_wscc9(duration=10, random_state=0).modes["frequency_hz"].round(2).tolist()
    [0.0, 0.49, 0.67]
    """
    return make_ambient(grid, **options)


def make_ieee39(grid: Grid | str = "ieee39_paper", **options: Any) -> Bunch:
    """Simulate the IEEE 39-bus system, which has 10 machines.

    Parameters
    ----------
    grid : str or Grid, default="ieee39_paper"
        The variant, such as "ieee39_paper_damping", or "ieee39_paper_load" for dynamic loads.
    **options
        The keywords of :func:`make_ambient`.

    Returns
    -------
    Bunch
        As from :func:`make_ambient`.

    Examples
    --------
    >>> from skpmu.datasets import make_ieee39
    >>> data = make_ieee39(duration=10, random_state=0)
    >>> data.frame.shape, data.state_matrix.shape
    ((500, 20), (20, 20))
    """
    return make_ambient(grid, **options)


def make_ieee145(grid: Grid | str = "ieee145", **options: Any) -> Bunch:
    """Simulate the IEEE 145-bus system, which has 50 machines.

    Parameters
    ----------
    grid : str or Grid, default="ieee145"
        The variant. The data of "ieee145" have no damping, so that name is run with D = M.
    **options
        The keywords of :func:`make_ambient`. Here ``noise`` defaults to 0.001: at 0.01 the
        large equivalent machines lose synchronism within minutes.

    Returns
    -------
    Bunch
        As from :func:`make_ambient`. Its ``grid`` has the damping that was simulated.

    Examples
    --------
    >>> from skpmu.datasets import make_ieee145
    >>> make_ieee145(duration=2, random_state=0).frame.shape
    (100, 100)
    """
    if options.get("noise") is None and options.get("power_noise") is None:
        options["noise"] = _IEEE145_NOISE
    return make_ambient(load_damped(grid), **options)
