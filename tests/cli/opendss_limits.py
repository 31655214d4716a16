"""The limits that a circuit breaks, worked out from OpenDSS's own voltages and currents alone.

It covers circuits whose loads lie between phases and earth, as those of the IEEE feeders do.
"""

import numpy as np
import opendssdirect


class Circuit:
    """A script in an OpenDSS engine of its own."""

    def __init__(self, script):
        self.engine = opendssdirect.NewContext()
        self.engine.Basic.AllowChangeDir(False)
        self.run(f'redirect "{script}"')
        self.run("set tolerance=1e-9 maxiterations=500 maxcontroliter=500")
        self._find_customers()
        self._find_ratings()

    def run(self, command):
        self.engine.Text.Command(command)

    def _find_customers(self):
        """The rows of each load's nodes. A node without a load stands for itself."""
        row_of = {name: row for row, name in enumerate(self.engine.Circuit.AllNodeNames())}
        self._judged = {}
        for load in self.engine.Loads:
            element = self.engine.CktElement
            *phases, neutral = element.NodeOrder()
            assert neutral == 0
            bus = element.BusNames()[0].partition(".")[0]
            self._judged[load.Name()] = [row_of[f"{bus}.{phase}"] for phase in phases]
        loaded = {row for rows in self._judged.values() for row in rows}
        self._judged |= {name: [row] for name, row in row_of.items() if row not in loaded}

    def _find_ratings(self):
        """The rated amperes of each conductor, in the order of the engine's currents."""
        engine = self.engine
        self._branches = []
        self._first_conductors = []
        ratings = []
        for name in engine.PDElements.AllNames():
            self._branches.append(name)
            self._first_conductors.append(len(ratings))
            engine.Circuit.SetActiveElement(name)
            conductor_count = engine.CktElement.NumConductors() * engine.CktElement.NumTerminals()
            if name.startswith("Transformer."):
                ratings += self._winding_ratings(name)
            elif name.startswith("Line."):
                ratings += [engine.CktElement.NormalAmps() or np.inf] * conductor_count
            else:
                ratings += [np.inf] * conductor_count
        self._rated_amperes = np.array(ratings)

    def _winding_ratings(self, name):
        phases = self.engine.CktElement.NumPhases()
        transformer = self.engine.Transformers
        transformer.Name(name.partition(".")[2])
        ratings = []
        for winding in range(1, transformer.NumWindings() + 1):
            transformer.Wdg(winding)
            amperes = transformer.kVA() / transformer.kV() / (np.sqrt(3) if phases == 3 else 1)
            ratings += [amperes] * phases + [np.inf]  # the last conductor is the neutral
        return ratings

    def solve(self, vm_min_pu, vm_max_pu):
        """Solve the next step. Returns {kind: {element: value}} for all that breaks a limit."""
        self.run("solve")
        assert self.engine.Solution.Converged()
        node_vm = self.engine.Circuit.AllBusMagPu()
        voltages = {name: [node_vm[row] for row in rows] for name, rows in self._judged.items()}
        amperes = np.abs(np.array(self.engine.PDElements.AllCurrents()).view(complex))
        loading = np.maximum.reduceat(100 * amperes / self._rated_amperes, self._first_conductors)
        return {
            "undervoltage": {name: min(vm) for name, vm in voltages.items() if min(vm) < vm_min_pu},
            "overvoltage": {name: max(vm) for name, vm in voltages.items() if max(vm) > vm_max_pu},
            "overload": {
                self._branches[row]: loading[row] for row in np.flatnonzero(loading > 100)
            },
        }
