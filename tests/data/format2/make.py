"""Write the samples in this folder. They stand for what users stored with commit c0c5e70.

Never run this with later code, as the samples would then prove nothing. With that commit checked
out in the folder OLD:

    PYTHONPATH=OLD python tests/data/format2/make.py
"""

import dataclasses
import json
import pickle
import shutil
from pathlib import Path

import numpy as np
import pandas as pd

import fastrlf
from fastrlf import network as parts

FOLDER = Path(__file__).parent
VOLT_VAR = [(0.92, 0.44), (0.98, 0), (1.02, 0), (1.08, -0.44)]


def network_with_costs():
    """A balanced network in which every column differs from its default somewhere."""
    return fastrlf.Network(
        name="costs",
        base_mva=10,
        bus_ids=[10, 20, 30, 40, 50],
        bus_name=["Station", "Mill", "=Farm", "", "Mühle"],
        base_kv=20,
        p_load_mw=[0, 1.2, 0.8, 0.5, 0.9],
        q_load_mvar=[0, 0.4, 0.3, 0.1, 0.35],
        g_shunt_mw=[0, 0.01, 0, 0, 0],
        b_shunt_mvar=[0, 0, 0.2, 0, 0],
        vm_min_pu=0.9,
        vm_max_pu=1.08,
        const_i_p=[0, 0.2, 0, 0, 0],
        const_i_q=[0, 0.1, 0, 0, 0],
        const_z_p=[0, 0, 0.3, 0, 0],
        const_z_q=[0, 0, 0.4, 0, 0],
        junction_ids=[60],
        junction_base_kv=20,
        branch_ids=["station", "a", "b", "c", "d", "tie"],
        from_bus=[10, 20, 30, 20, 60, 40],
        to_bus=[20, 30, 40, 60, 50, 50],
        r_pu=[0.005, 0.04, 0.05, 0.03, 0.02, 0.05],
        x_pu=[0.05, 0.03, 0.04, 0.02, 0.015, 0.05],
        r_back_pu=[0, 0, 0, 0, 0, 0.001],
        x_back_pu=[0, 0, 0, 0, 0, 0.002],
        b_pu=[0, 0.001, 0.001, 0, 0, 0],
        g_from_pu=[1e-4, 0, 0, 0, 0, 0],
        b_from_pu=[-2e-4, 0, 0, 0, 0, 0],
        g_to_pu=[2e-4, 0, 0, 0, 0, 0],
        b_to_pu=[-1e-4, 0, 0, 0, 0, 0],
        tap=[0.99, 1, 1, 1, 1, 1],
        shift_degree=[30, 0, 0, 0, 0, 0],
        in_service=[True, True, True, True, True, False],
        rate_mva=[6, 0, 0, 0, 0, 0],
        rate_from_ka=[0, 0.1, 0.1, 0, 0, 0],
        rate_to_ka=[0, 0.1, 0.12, 0, 0, 0],
        max_loading_percent=[80, 100, 100, 100, 100, 100],
        source_bus=10,
        source_vm_pu=1.01,
        source_va_degree=5,
        source_vm_fixed=True,
        gen_bus=[10, 40, 50, 30, 20],
        gen_p_mw=[0, 0.6, 0.2, 0.1, 0.3],
        gen_q_mvar=[0, 0.05, 0, 0, 0],
        gen_vm_pu=[np.nan, np.nan, np.nan, np.nan, 1.0],
        gen_p_min_mw=[-10, 0, -0.3, 0, 0],
        gen_p_max_mw=[10, 0.8, 0.3, 0.5, 0.4],
        gen_q_min_mvar=[-10, -0.3, -0.1, -0.1, -0.2],
        gen_q_max_mvar=[10, 0.3, 0.1, 0.1, 0.2],
        gen_rating_mva=[0, 0.85, 0, 0, 0],
        gen_cost_fixed=[5, 0, 0, 0, 0],
        gen_cost_per_mw=[50, 20, 45, 0, 30],
        gen_cost_per_mw2=[1, 8, 0, 0, 0],
        gen_cost_per_mvar=[0, 0.5, 0, 0, 0],
        gen_cost_per_mvar2=[0, 2, 0, 0, 0],
        gen_cost_points=["", "", "", "0 0; 0.2 6; 0.5 30", ""],
        gen_in_service=[True, True, True, True, False],
    )


def balanced_with_controls():
    controls = [
        parts.TapRegulator("oltc", "station", 1.03, 0.015, bus=30, r_ohm=0.1, neutral_tap=0.99),
        parts.CapacitorControl(
            "bank", 50, "d", "mvar", 0.25, -0.1, step_mvar=0.15, steps=2, vm_max_pu=1.07
        ),
        parts.Inverter("curve", 1, 0.7, volt_var=VOLT_VAR, volt_watt=[(1.06, 1), (1.1, 0.2)]),
        parts.Storage("battery", 2, 1.0, 0.6, schedule_mw=[0.2, -0.1], charge_efficiency=0.95),
    ]
    return network_with_costs().replace(name="balanced", controls=controls)


def unbalanced_elements():
    windings = [parts.Winding("hv", 20, "delta"), parts.Winding("lv", 0.4, tap=1.01)]
    return [
        parts.Source("grid", "hv", 20, vm_pu=1.01, z1_ohm=0.5 + 2j, z0_ohm=1 + 5j),
        parts.Transformer("station", windings, kva=400, r_percent=1, x_percent=4),
        parts.Line("street", "lv", "end", z1_ohm=0.04 + 0.02j, z0_ohm=0.12 + 0.06j, rate_a=250),
        parts.Switch("fuse", "end", "yard"),
        parts.Switch("tie", "lv", "yard", closed=False),
        parts.Reactor("coil", "yard", 400j),
        parts.Capacitor("bank", "end", kvar=10),
        parts.Load("house", "end.1", kw=20, kvar=6, model=8, zipv=[0.3, 0.2, 0.5, 0, 0, 1, 0]),
        parts.Load("oven", "yard.2.3", kw=15, connection="delta", model=2),
        parts.Load("shop", "yard", kw=45, kvar=20, model=4, cvr=(0.8, 2), vmin_pu=0.8),
        parts.Generator("roof", "end.2", kw=12),
        parts.Generator("cell", "yard", kw=5),
    ]


def unbalanced_with_controls():
    controls = [
        parts.TapRegulator("oltc", "station", 1.04, 0.015, phase="mean", reverse="neutral"),
        parts.CapacitorControl("switch", "bank", "street", "mvar", 0.008, -0.01),
        parts.Inverter("curve", "roof", 0.013, volt_var=VOLT_VAR, priority="watt"),
        parts.Storage("battery", "cell", 0.02, 0.012, schedule_mw=[0.005, -0.004], idle_mw=1e-5),
    ]
    net = fastrlf.UnbalancedNetwork(unbalanced_elements(), controls=controls, name="unbalanced")
    return net.replace(vm_min_pu=0.94, vm_max_pu=1.06)


def raised_by(function, *arguments):
    try:
        function(*arguments)
    except fastrlf.FastrlfError as error:
        return error
    raise AssertionError("it should have failed")


def results_of(net):
    """A single solve, a batch and a series."""
    scale = np.array([[0.6], [1.0], [1.3]])
    loads = scale * net.p_load_mw, scale * net.q_load_mvar
    outputs = ["voltages", "flows", "summary"]
    if isinstance(net, fastrlf.UnbalancedNetwork):
        outputs.append("conductors")
    return {
        f"{net.name}_single": fastrlf.solve(net),
        f"{net.name}_batch": fastrlf.solve_batch(net, *loads, outputs=outputs),
        f"{net.name}_series": fastrlf.solve_series(net, *loads, step_hours=0.5, outputs=outputs),
        f"{net.name}_hosting": fastrlf.hosting_capacity(net, buses=net.bus_ids[2:4].tolist()),
    }


def all_results():
    costs = network_with_costs()
    plain = costs.replace(
        const_i_p=0, const_i_q=0, const_z_p=0, const_z_q=0, r_back_pu=0, x_back_pu=0
    )
    hours = pd.date_range("2026-01-01", periods=2, freq="h")
    labelled = pd.DataFrame({20: [1.0, 1.4], 30: [0.5, 0.7]}, hours)
    return {
        **results_of(balanced_with_controls()),
        **results_of(unbalanced_with_controls()),
        "labelled_batch": fastrlf.solve_batch(costs, labelled, outputs=["voltages", "summary"]),
        "history": fastrlf.solve(plain, history=True),
        "optimum": fastrlf.optimize(plain),
        "loadability": fastrlf.loadability(plain),
        "approximation": fastrlf.approximate(plain, "lindistflow"),
        "error": raised_by(fastrlf.solve, plain, 100 * plain.p_load_mw),
    }


def public_values(path, value):
    """Pairs of a dotted path and its plain value, for all that can be read from an object."""
    if type(value).__module__.startswith("fastrlf") and not isinstance(value, str):
        for name in public_names(value):
            attribute = getattr(value, name, None)
            is_input = name == "network" and not path.endswith("_single")  # listed once is enough
            if attribute is not None and not callable(attribute) and not is_input:
                yield from public_values(f"{path}.{name}", attribute)
    elif isinstance(value, tuple | list) and any(map(dataclasses.is_dataclass, value)):
        for position, part in enumerate(value):
            yield from public_values(f"{path}.{position}", part)
    elif value is not None:
        array = np.asarray(value)
        if array.dtype.kind == "c":
            yield f"{path}.real", array.real.tolist()
            yield f"{path}.imag", array.imag.tolist()
        else:
            yield path, (array if array.dtype.kind in "biuf" else array.astype(str)).tolist()


def public_names(value):
    return [name for name in dir(value) if not name.startswith("_")]


def main():
    networks = {
        "costs": network_with_costs(),
        "balanced": balanced_with_controls(),
        "unbalanced": unbalanced_with_controls(),
        "elements": unbalanced_elements(),
    }
    results = all_results()
    shutil.rmtree(FOLDER / "costs", ignore_errors=True)
    for name in ("balanced.npz", "unbalanced.npz", "costs.npz", "costs.xlsx", "costs"):
        fastrlf.write(networks[name.partition(".")[0]], FOLDER / name)
    for name, objects in (("networks", networks), ("results", results)):
        (FOLDER / f"{name}.pickle").write_bytes(pickle.dumps(objects, protocol=4))
        lines = [
            f"{json.dumps(path)}: {json.dumps(value)}"
            for key, stored in objects.items()
            for path, value in public_values(key, stored)
        ]
        (FOLDER / f"{name}.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")


if __name__ == "__main__":
    main()
