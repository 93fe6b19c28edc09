"""The equilibrium of a grid's equations, and their linearisation there."""

from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import SuperLU, splu

from skpmu._typing import Array
from skpmu.grid._classical import NO_EQUILIBRIUM
from skpmu.grid._equations import GridEquations, Slopes
from skpmu.grid._network import OperatingPointError

NO_DAMPING = (
    "The grid has zero damping, so it has no stationary state. Choose some, for example "
    "grid.with_damping(grid.inertia)."
)
_AT_REST = 1e-6  # rates and currents; the power flow leaves as much at a bus tie
_IMBALANCE = 1e-3  # the largest common acceleration that counts as an equilibrium, in rad/s²
_FASTEST = 0.1  # the largest departure of the common speed, in p.u.
# Newton's step is an implicit one over so many seconds. Integrators that nothing reaches, or that
# share a task, then keep the values that the motion would leave them.
_PATIENCE = 1e5
_LONGEST_TURN = 0.3  # rad; short steps keep to the branch of solutions on which the grid started


class SmallSignal:
    """dx/dt = A x + B u about ``x``, at which the buses have ``voltage``.

    With ``settles``, that is the equilibrium, whose speeds are equal but, after an event, not
    zero. Otherwise the states are those of the power flow, and only the network is solved.
    """

    def __init__(self, equations: GridEquations, settles: bool = True) -> None:
        self.equations = equations
        self.x, self.voltage = (
            equations.start.copy(),
            equations.system.point.schedule.voltage.copy(),
        )
        if max(np.abs(part).max() for part in equations.residual(self.x, self.voltage)) > _AT_REST:
            if settles and equations.is_classical:
                self._settle_rotors()
            else:
                self.voltage = solve_network(equations, self.x, self.voltage)
                if settles:
                    self._settle()

    @cached_property
    def slopes(self) -> Slopes:
        return self.equations.slopes(self.x, self.voltage)

    @cached_property
    def network(self) -> SuperLU:
        return splu(self.slopes.gv.tocsc())

    @cached_property
    def state_matrix(self) -> Array:
        matrix = self._eliminated(self.slopes.fx, self.slopes.gx)
        # Exactly indifferent to a common angle, which wanders without bound.
        angles = self.equations.rotation > 0
        matrix[:, angles] -= matrix[:, angles].mean(axis=1, keepdims=True)
        return matrix

    def input_matrix(self, members: Array, weights: tuple[float, float]) -> Array:
        """The rates' response to a mix of the two drives of each of these members."""
        by_rates, by_currents = (
            weights[0] * part[:, 2 * members] + weights[1] * part[:, 2 * members + 1]
            for part in (self.slopes.fu, self.slopes.gu)
        )
        return self._eliminated(by_rates, by_currents)

    def _eliminated(self, direct: sparse.csr_array, through_currents: sparse.csr_array) -> Array:
        matrix, acting = direct.toarray(), np.unique(through_currents.indices)
        if len(acting):
            voltages = self.network.solve(through_currents[:, acting].toarray())
            matrix[:, acting] -= self.slopes.fv @ voltages
        return matrix

    def _settle_rotors(self) -> None:
        """The classical model's equilibrium, from the reduced network."""
        system, n = self.equations.system, self.equations.n_machines
        self.x[:n] = system.equilibrium
        self.voltage = solve_network(self.equations, self.x, self.voltage)
        surplus = system.inertia @ self.equations.residual(self.x, self.voltage)[0][n:]
        if self.equations.is_damped:
            self.x[n:] = surplus / system.damping.sum()
        self._check_level(self.x[n] if self.equations.is_damped else surplus / system.inertia.sum())

    def _check_level(self, level: float) -> None:
        """That of the common speed, or without damping of the common acceleration."""
        is_damped, nominal = self.equations.is_damped, 2 * np.pi * self.equations.system.frequency
        if not abs(level) < (_FASTEST * nominal if is_damped else _IMBALANCE):
            raise OperatingPointError(NO_EQUILIBRIUM if is_damped else NO_DAMPING)

    def _settle(self) -> None:
        """Newton's method for a common speed, or acceleration, at a fixed centre of inertia."""
        equations, system, n = self.equations, self.equations.system, self.equations.n_machines
        x, speeds = self.x, slice(n, 2 * n)
        common, centre, level = equations.rotation.copy(), np.zeros((1, len(x))), 0.0
        if not equations.is_damped:
            common[:], common[speeds] = 0, 1
        centre[0, :n] = system.inertia / system.inertia.sum()
        for _ in range(60):
            rates, left = equations.residual(x, self.voltage)
            fx, fv, _, gx, gv, _ = equations.slopes(x, self.voltage)
            fx = fx - sparse.eye_array(len(x)) / _PATIENCE
            blocks = [[fx, fv, -common[:, None]], [gx, gv, None], [centre, None, None]]
            miss = np.hstack([rates - level * common, left, 0])
            step = _solved(sparse.block_array(blocks, format="csc"), -miss)
            step *= _LONGEST_TURN / max(np.abs(step[:n]).max(), _LONGEST_TURN)
            x += step[: len(x)]
            self.voltage += step[len(x) : -1].view(complex)
            level += step[-1]
            if np.abs(step).max() < 1e-8 or np.abs(miss).max() < 1e-11:
                break
        else:
            level = np.inf
        self._check_level(level)


def solve_network(equations: GridEquations, x: Array, voltage: Array) -> Array:
    """The bus voltages for given states, by Newton's method from a guess."""
    for _ in range(50):
        left = equations.residual(x, voltage)[1]
        step = _solved(equations.slopes(x, voltage).gv.tocsc(), -left).view(complex)
        # No step takes a voltage through zero, where an inverter's direction is lost.
        is_linear = equations.exponents == (2, 2) and equations.n_units == equations.n_machines
        voltage = voltage + step / (1 if is_linear else max(1, 2 * np.abs(step / voltage).max()))
        if equations.is_classical or np.abs(step).max() < 1e-9:
            return voltage
    raise OperatingPointError(NO_EQUILIBRIUM)


def _solved(matrix: sparse.csc_array, right: Array) -> Array:
    try:
        step = splu(matrix).solve(right)
    except RuntimeError:  # singular
        step = right * np.nan
    if not np.isfinite(step).all():
        raise OperatingPointError(NO_EQUILIBRIUM)
    return step
