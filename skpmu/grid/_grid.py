"""The grid as an immutable value."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Self, TypeVar

import numpy as np
import pandas as pd

from skpmu import _released
from skpmu._typing import Array, PerSite
from skpmu.frame import change_reference
from skpmu.frame._channels import by_name, listed, per_site
from skpmu.frame._layout import StateLayout
from skpmu.grid import _classical, _parameters, _state
from skpmu.grid._angles import Angles, fill_angles, measured_angles
from skpmu.grid._builds import Order
from skpmu.grid._equations import GridEquations, Loads
from skpmu.grid._modes import mode_summary
from skpmu.grid._network import Line, Network, line_name
from skpmu.grid._operating_point import solve_operating_point
from skpmu.grid._small_signal import SmallSignal
from skpmu.grid._system import PowerSystem
from skpmu.grid.formats._tables import load_name
from skpmu.grid.formats.psse._dyr import rewritten

_Grid = TypeVar("_Grid", bound="Grid")


@dataclass(frozen=True, eq=False, repr=False)
class Grid:
    """A network with its machines at an operating point. Get one from :func:`load_grid`.

    A grid never changes: ``without_line`` and the ``with_`` methods return a new one.
    ``state_matrix`` and ``jacobian`` are those of the classical model, M dω/dt = Pm − Pe(δ) − Dω,
    with each machine a constant voltage E behind its transient reactance and each load a constant
    admittance. ``modes`` and ``linearize`` also take windings, controls and inverter plants.

    Attributes
    ----------
    notes : tuple of str
        What the model nets, simplifies or leaves out of its files.

    Examples
    --------
    >>> from skpmu.grid import load_grid
    >>> grid = load_grid("wscc9_paper")
    >>> grid.without_line(5, 7).jacobian("coi").round(3)
                  delta_G1@coi  delta_G2@coi
    delta_G1@coi         5.870         1.770
    delta_G2@coi         4.001         4.291
    """

    _system: PowerSystem
    _changes: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()

    @property
    def name(self) -> str:
        """The built-in name, or that of the folder or file."""
        return self._system.name

    @property
    def frequency(self) -> float:
        """Nominal frequency in Hz."""
        return self._system.frequency

    @property
    def base_mva(self) -> float:
        """Base of every per-unit value but those of ``parameters``."""
        return self._system.base_mva

    @property
    def has_dynamics(self) -> bool:
        """False for a raw file without its dyr, which serves only what needs the network alone."""
        return bool(np.isfinite(self._system.inertia).all())

    @property
    def machines(self) -> list[str]:
        """Machine names, G1 to Gn unless the gen table names them."""
        return list(self._system.machines)

    @property
    def inverters(self) -> list[str]:
        """Names of a dyr file's inverter plants, INV1 to INVn in the raw file's order."""
        return list(self._system.inverters)

    @property
    def machine_buses(self) -> pd.Series:
        """Bus number of each machine."""
        return self._by_machine(self._system.network.buses[self._system.machine_terminals], "bus")

    @property
    def machine_ids(self) -> pd.Series:
        """Each machine's ID in a raw file, or else its count among the machines on its bus."""
        gen = self._system.tables["gen"]
        return gen.get("id", gen.groupby("bus").cumcount() + 1).astype(str).rename("id")

    @property
    def inertia(self) -> pd.Series:
        """M = 2H/ωs of each machine, in p.u. power per rad/s²."""
        return self._by_machine(self._dynamic.inertia, "inertia")

    @property
    def damping(self) -> pd.Series:
        """D of each machine, in p.u. power per rad/s."""
        return self._by_machine(self._dynamic.damping, "damping")

    @property
    def reactance(self) -> pd.Series:
        """Transient reactance x'd of each machine, in p.u."""
        return self._by_machine(self._dynamic.reactance, "reactance")

    @property
    def angles(self) -> pd.Series:
        """Rotor angles at the equilibrium, in rad. A ValueError says if there is none."""
        return self._by_machine(self._dynamic.equilibrium, "angle")

    @property
    def loads(self) -> list[str]:
        """Load names: L and the number of each bus that has a demand."""
        return [
            load_name(bus) for bus in self._system.network.buses[self._system.point.load_positions]
        ]

    @property
    def base_kv(self) -> pd.Series:
        """Base voltage of each bus in kV, line to line, or NaN where the source gives none."""
        bus = self._system.tables["bus"].reindex(columns=["bus", "base_kv"])
        return bus.set_index("bus")["base_kv"]

    @property
    def voltages(self) -> pd.Series:
        """Complex voltage of each bus in the last power flow, in p.u."""
        return pd.Series(
            self._system.point.schedule.voltage, self.base_kv.index, name="voltage", copy=True
        )

    @property
    def lines(self) -> pd.DataFrame:
        """Every branch: ``from_bus``, ``to_bus``, ``circuit``, ``x`` and ``in_service``."""
        network = self._system.network
        return pd.DataFrame(network.lines).assign(
            x=network.parameters[:, 1], in_service=network.closed
        )

    def outages(self) -> list[Line]:
        """The lines in service whose single outage leaves the grid in one piece."""
        network = self._system.network
        return [network.lines[k] for k in np.flatnonzero(network.closed & ~network.bridges)]

    def open_lines(self) -> list[Line]:
        """The lines out of service."""
        return [self._system.network.lines[k] for k in np.flatnonzero(~self._system.network.closed)]

    def without_line(self, from_bus: int, to_bus: int, circuit: int = 1) -> Self:
        """The grid after a line trips: E, Pm and the load admittances keep their values.

        Either end may come first. ``circuit`` tells parallel lines apart.
        """
        branch = self._system.network.find(from_bus, to_bus, circuit)
        name = line_name(self._system.network.lines[branch])
        if not self._system.network.closed[branch]:
            raise ValueError(f"Line {name} is already out of service.")
        network = self._system.network.switched(branch, closed=False)
        if cut_off := network.cut_off_buses():
            raise ValueError(
                f"Taking out line {name} islands buses {cut_off}. outages() lists the lines "
                "that leave the grid whole."
            )
        return self._switched(f"{name} out", network)

    def with_line(
        self, from_bus: int, to_bus: int, circuit: int = 1, *, x: float | None = None
    ) -> Self:
        """The grid with one of its lines in service, and with reactance ``x`` (p.u.) if given.

        E, Pm and the load admittances keep their values.
        """
        branch = self._system.network.find(from_bus, to_bus, circuit)
        network = self._system.network.switched(branch, closed=True)
        name = line_name(network.lines[branch])
        if x is None:
            return self._switched(f"{name} in", network)
        if not 0 < abs(x) < np.inf:
            raise ValueError(f"x must be finite and not zero, got {x}.")
        return self._switched(f"{name} x={x:g}", network.with_reactance(branch, x))

    def with_reactance(self, reactance: PerSite) -> Self:
        """The grid with other transient reactances (p.u.), such as ``{"G1": 0.18}``.

        E, Pm and the load admittances keep their values.
        """
        values = overlay(self._dynamic.reactance, reactance, self.machines, "reactance")
        if not values.all():
            raise ValueError("reactance must be positive.")
        system = _parameters.with_classical(self._system, self._system.damping, values)
        return changed(self, "reactance changed", system)

    def with_damping(self, damping: PerSite) -> Self:
        """The grid with another D, in p.u. power per rad/s.

        Give a number, or values by machine. ``grid.with_damping(grid.inertia)`` sets D = M.
        """
        values = overlay(self._dynamic.damping, damping, self.machines, "damping")
        system = _parameters.with_classical(self._system, values, self._system.reactance)
        return changed(self, "damping changed", system)

    def with_loading(self, *, load: PerSite = 1.0, dispatch: PerSite = 1.0) -> Self:
        """The grid with loads and dispatch scaled, and its power flow solved anew.

        Parameters
        ----------
        load : float, mapping or array-like of shape (n_loads,), default=1
            Factor on the active and reactive demand of each of ``loads``.
        dispatch : float, mapping or array-like of shape (n_machines,), default=1
            Factor on each machine's active power; a mapping may also name inverter plants. The
            slack bus takes up the balance.
        """
        schedule, loads = self._system.point.schedule, self.loads
        demand, generation = schedule.demand.copy(), schedule.generation.copy()
        demand[self._system.point.load_positions] *= overlay(
            np.ones(len(loads)), load, loads, "load"
        )
        units = self.machines if by_name(dispatch) is None else self._system.units
        generation.real[: len(units)] *= overlay(np.ones(len(units)), dispatch, units, "dispatch")
        schedule = replace(schedule, demand=demand, generation=generation)
        point = solve_operating_point(
            self._system.network, schedule, self._system.terminals, self._system.reactance
        )
        return changed(self, "loading changed", replace(self._system, point=point))

    def jacobian(
        self, reference: str | None = None, *, angles: Angles | None = None, papers: bool = False
    ) -> pd.DataFrame:
        """The Jacobian ∂Pe/∂δ, in p.u. power per rad.

        The parameters are those of :meth:`state_matrix`, whose lower left block is −J/M.

        Returns
        -------
        DataFrame of shape (n_machines, n_machines), or one less each way with a reference
            Both axes carry the angle columns' names.
        """
        matrix = self.state_matrix(reference, angles=angles, papers=papers)
        n = len(matrix) // 2
        labels = matrix.columns[:n]
        block = matrix.to_numpy()[n:, :n]
        return pd.DataFrame(
            -self._system.inertia[self._kept(reference), None] * block, labels, labels
        )

    def state_matrix(
        self,
        reference: str | None = None,
        *,
        angles: Angles | None = None,
        keep_speed: bool = False,
        papers: bool = False,
    ) -> pd.DataFrame:
        """The continuous-time state matrix over angles, then speeds.

        Parameters
        ----------
        reference : {None, "coi"} or machine name, default=None
            Absolute coordinates, the centre of inertia (the last machine is eliminated), or
            a reference machine.
        angles : PMU frame, mapping or array-like, optional
            Evaluate the model at these rotor angles (rad) instead of its equilibrium. A frame,
            absolute or referenced, gives its mean angles. Machines that are not named take
            the angles at which they keep the model's power.
        keep_speed : bool, default=False
            Keep the reference's own speed as a state. Without it, a referenced matrix has
            the grid's exact modes only if D/M is the same on every machine.
        papers : bool, default=False
            Follow the centre-of-inertia model of Wang, Bialek and Turitsyn, in which machines
            share a power surplus by inertia and the damping block is −diag(D/M). It differs
            from the swing equations only if D/M differs between machines.

        Returns
        -------
        DataFrame of shape (n_states, n_states)
        """
        if papers and keep_speed:
            raise ValueError("The papers' model has no common speed. Drop papers or keep_speed.")
        if papers and angles is None:
            angles = self._dynamic.balanced_angles(self._system.inertia)
        jacobian = self._dynamic.jacobian(self._rotor_angles(angles))
        values = _classical.swing_matrix(jacobian, self._system.inertia, self._system.damping)
        matrix = StateLayout.of(self.machines).label(values)
        if reference is None:
            return matrix
        matrix = change_reference(matrix, reference, self.inertia, keep_speed=keep_speed)
        if papers:
            rates = (self._system.damping / self._system.inertia)[self._kept(reference)]
            matrix.iloc[len(rates) :, len(rates) :] = np.diag(-rates)
        return matrix

    def switched_jacobians(
        self, lines: Iterable[Sequence[int]] | None = None, *, angles: Angles | None = None
    ) -> Array:
        """Absolute Jacobians with one line at a time switched, all at the same angles.

        Parameters
        ----------
        lines : list of Line, optional
            Any of :meth:`outages`, which are taken out, and of :meth:`open_lines`, which are
            put in service. By default all the outages.
        angles : PMU frame, mapping or array-like, optional
            As in :meth:`state_matrix`. By default the equilibrium of the unswitched grid.

        Returns
        -------
        ndarray of shape (n_lines, n_machines, n_machines)
        """
        network = self._system.network
        lines = self.outages() if lines is None else lines
        branches = np.array([network.find(*line) for line in lines], dtype=int)
        if len(bridges := branches[network.bridges[branches]]):
            raise ValueError(
                f"Taking out line {line_name(network.lines[bridges[0]])} islands part of the "
                "grid. Choose lines from outages() and open_lines()."
            )
        return self._dynamic.switched_jacobians(branches, self._rotor_angles(angles))

    def load_sensitivity(self, *, angles: Angles | None = None) -> pd.DataFrame:
        """∂Pe/∂u when each load's admittance is multiplied by 1 + u.

        Load noise enters dω/dt through minus this matrix over M. ``angles`` is as in
        :meth:`state_matrix`.

        Returns
        -------
        DataFrame of shape (n_machines, n_loads)
        """
        values = self._dynamic.load_sensitivity(self._rotor_angles(angles))
        return pd.DataFrame(values, self.machines, self.loads)

    def linearize(self, order: Order = 2, *, loads: Loads = None) -> pd.DataFrame:
        """The state matrix over every state of a more detailed model, at its own equilibrium.

        Parameters
        ----------
        order : {2, 3, 4, "full"}, default=2
            Classical machines; third-order ones with the exciter table; fourth-order ones with
            the tables of exciters, stabilisers and governors; or every device that the grid has,
            which includes those of a dyr file. A machine without ``xd``, ``xq`` and ``Td0_p``
            stays classical.
        loads : {"impedance", "current", "power", "dynamic"} or (float, float), optional
            Constant admittance, current or power; recovery at the buses of the dynamic load
            table; or the powers of the voltage that P and Q go with. By default "dynamic" if the
            grid has that table, else "impedance".

        Returns
        -------
        DataFrame of shape (n_states, n_states)
            Absolute angles, speeds, then the states of windings, controls and loads.
        """
        equations = GridEquations(self._system, order, loads)
        return pd.DataFrame(SmallSignal(equations).state_matrix, equations.states, equations.states)

    def modes(self, loads: Loads = "impedance") -> pd.DataFrame:
        """The modes from 0.1 to 2.5 Hz of the fullest model that the grid has.

        Of a model with over 2,500 states, only those with less than 10 % damping are found.
        ``loads`` is as in :meth:`linearize`.

        Returns
        -------
        DataFrame
            ``frequency_hz``, ``damping_ratio`` and ``eigenvalue``, as in an estimator's
            ``modes_``; ``swing`` for the modes in which the rotors take the greatest part; and
            ``incomplete`` where a unit that runs without one of its dyr models takes part.

        Examples
        --------
        >>> from skpmu.grid import load_grid
        >>> load_grid("wscc9").modes().query("swing")["frequency_hz"].round(2).tolist()
        [1.3, 1.68]
        """
        return mode_summary(SmallSignal(GridEquations(self._system, "full", loads)))

    @property
    def parameters(self) -> pd.DataFrame:
        """Every constant of every unit: ``unit``, ``bus``, ``model``, ``parameter``, ``value``.

        Those of a dyr file have PSS/E's names, and are on the unit's own base. Those of grid
        tables have the names of the tables and their columns, and are on the system base.
        """
        return _parameters.parameter_table(self._system)

    def with_parameters(self, values: Mapping[tuple[str, str, str], float]) -> Self:
        """The grid with other ``parameters``, as in ``{("G1", "GENROU", "H"): 5.2}``.

        The power flow stays, and the changed units start at rest in it.
        """
        system = _parameters.with_parameters(self._system, values)
        return changed(self, "parameters changed", system)

    def to_dyr(self, path: str | Path) -> None:
        """Write the grid's dyr file with its present ``parameters``.

        Comments, the layout, and the records that skpmu does not use stay as they were read.
        """
        Path(path).write_text(dyr_text(self), encoding="utf-8")

    def __repr__(self) -> str:
        changes = "".join(f", {change}" for change in dict.fromkeys(self._changes))
        size = f"{len(self._system.network.buses)} buses, {len(self._system.inertia)} machines"
        return f"<Grid {self.name}: {size}{changes}>"

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        # Being immutable, one grid and its caches can serve every clone of an estimator.
        return self

    def __getstate__(self) -> dict[str, Any]:
        state = {
            "system": _state.plain(self._system),
            "changes": self._changes,
            "notes": self.notes,
        }
        return _released.versioned(state)

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = _released.current(self, state)
        system = _state.restored(state["system"])
        vars(self).update(_system=system, _changes=state["changes"], notes=state["notes"])

    def _switched(self, change: str, network: Network) -> Self:
        return changed(self, change, replace(self._system, network=network))

    def _by_machine(self, values: Array, name: str) -> pd.Series:
        return pd.Series(values, self.machines, name=name, copy=True)

    def _kept(self, reference: str | None) -> Array:
        eliminated = self.machines[-1] if reference == "coi" else reference
        return np.array([name != eliminated for name in self.machines])

    def _rotor_angles(self, angles: Angles | None) -> Array:
        system = self._dynamic
        if angles is None:
            return system.equilibrium
        values = measured_angles(angles, self.machines, self._system.inertia)
        if np.isnan(values).any():
            return fill_angles(values, system.equilibrium, system.jacobian(system.equilibrium))
        return values

    @property
    def _dynamic(self) -> PowerSystem:
        return self._system.with_dynamics()


def system_of(grid: Grid) -> PowerSystem:
    """The numbers behind a grid, for the rest of the package."""
    return grid._system


def changed(grid: _Grid, change: str, system: PowerSystem) -> _Grid:
    """The grid of another system, with a word on what has changed."""
    return replace(grid, _system=system, _changes=(*grid._changes, change))


def dyr_text(grid: Grid) -> str:
    if (dyr := grid._system.dyr) is None:
        raise ValueError(
            f"Grid {grid.name} was not loaded from a dyr file, so it has none to write. Its "
            "constants are in `parameters`."
        )
    return rewritten(dyr.text, (device for own in dyr.devices.values() for device in own))


def overlay(defaults: Array, values: PerSite, sites: Sequence[str], name: str) -> Array:
    """Non-negative values by site: one for all, one for each, or for the sites named."""
    if (named := by_name(values)) is not None:
        if unknown := [site for site in named if site not in sites]:
            raise ValueError(f"{name} names {listed(unknown)}. Choose from {listed(sites)}.")
        values = dict(zip(sites, defaults, strict=True)) | named
    return per_site(values, sites, name, allow_zero=True, allow_scalar=True)
