"""Linear maps between absolute and referenced coordinates."""

import numpy as np
import pandas as pd

from skpmu._typing import Array, PerSite
from skpmu.frame._channels import COI, listed, per_site
from skpmu.frame._layout import StateLayout, state_layout


def reference_weights(
    machines: tuple[str, ...], reference: str, inertia: PerSite | None = None
) -> tuple[Array, int]:
    """Each machine's share in the reference, and the position of the one it eliminates."""
    if len(machines) < 2:
        raise ValueError(f"A reference needs two machines or more, but there are {len(machines)}.")
    if reference == COI:
        if inertia is None:
            raise ValueError("The centre of inertia needs inertia=, with a value for each machine.")
        weights = per_site(inertia, machines, "inertia")
        return weights / weights.sum(), len(machines) - 1
    if reference not in machines:
        raise ValueError(
            f"reference={reference!r} is neither 'coi' nor one of the machines {listed(machines)}."
        )
    eliminated = machines.index(reference)
    return np.eye(len(machines))[eliminated], eliminated


def reference_maps(
    machines: tuple[str, ...],
    reference: str,
    inertia: PerSite | None = None,
    keep_speed: bool = False,
) -> tuple[StateLayout, Array, Array]:
    """The referenced layout, the map T from absolute states to it, and the right inverse of T.

    The inverse puts the reference's angle at zero, and its speed too unless that is kept.
    """
    weights, eliminated = reference_weights(machines, reference, inertia)
    n = len(machines)
    kept = np.arange(n) != eliminated
    to_relative = np.vstack([(np.eye(n) - weights)[kept], weights])
    order = np.r_[0 : n - 1, n : 2 * n - (not keep_speed)]
    forward = np.kron(np.eye(2), to_relative)[order]
    backward = np.kron(np.eye(2), np.linalg.inv(to_relative))[:, order]
    remaining = (machine for machine, keep in zip(machines, kept, strict=True) if keep)
    return StateLayout.of(remaining, reference, keep_speed), forward, backward


def change_reference(
    matrix: pd.DataFrame,
    reference: str,
    inertia: PerSite | None = None,
    *,
    keep_speed: bool = False,
) -> pd.DataFrame:
    """Express a state matrix over absolute angles relative to a reference.

    Parameters
    ----------
    matrix : DataFrame of shape (2 n, 2 n)
        State matrix labelled ``delta_<machine>``, ``omega_<machine>``.
    reference : str
        ``"coi"`` for the centre of inertia, which eliminates the last machine, or a machine.
    inertia : mapping, Series or array of shape (n,), optional
        M of each machine; the centre of inertia needs it.
    keep_speed : bool, default=False
        Keep the reference's own speed as a last state. Without it the result is an exact
        reduction only if D/M is the same for all machines.

    Returns
    -------
    DataFrame of shape (2 n - 2, 2 n - 2), or one larger with `keep_speed`

    Examples
    --------
    >>> import pandas as pd
    >>> from skpmu.frame import change_reference
    >>> names = ["delta_A", "delta_B", "omega_A", "omega_B"]
    >>> rows = [[0, 0, 1, 0], [0, 0, 0, 1], [-4, 4, -1, 0], [2, -2, 0, -1]]
    >>> change_reference(pd.DataFrame(rows, names, names), "B")
               delta_A@B  omega_A@B
    delta_A@B        0.0        1.0
    omega_A@B       -6.0       -1.0
    """
    layout = state_layout(matrix.columns) if isinstance(matrix, pd.DataFrame) else StateLayout(())
    if not layout.is_absolute or set(matrix.index) != set(layout.columns):
        raise ValueError(
            "change_reference needs a state matrix whose rows and columns are labelled with "
            "absolute angles and speeds (delta_G1, ..., omega_G1, ...)."
        )
    target, forward, backward = reference_maps(layout.machines, reference, inertia, keep_speed)
    values = matrix.loc[layout.labels, layout.labels].to_numpy(dtype=float)
    return target.label(forward @ values @ backward)
