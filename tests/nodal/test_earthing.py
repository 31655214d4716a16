"""Loads to earth, or to a neutral, that have no way back for their current."""

import warnings

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import fastrlf
from fastrlf import UnbalancedNetwork
from fastrlf.network import Generator, Line, Load, Reactor, Source, Transformer, Winding
from tests.support import seeds

UNEARTHED = "no earthed winding or neutral"
pytestmark = pytest.mark.filterwarnings("error::fastrlf.FastrlfWarning")


def feeder(devices, low="delta", phases="1.2.3", kv=0.4):
    windings = [Winding("mv", 33, "delta"), Winding("lv", kv, low)]
    ohms = kv**2 * (0.2 + 0.1j)
    return UnbalancedNetwork(
        [
            Source("grid", "mv", 33),
            Transformer("t", windings, kva=250, r_percent=1, x_percent=4),
            Line("cable", f"lv.{phases}", f"shop.{phases}", z1_ohm=ohms, z0_ohm=3 * ohms, b1_us=9),
            *devices,
        ]
    )


def star(kw, kind=Load, **settings):
    return [
        kind(f"d{phase}", f"shop.{phase}", kw=power, kvar=power / 4, **settings)
        for phase, power in enumerate(kw, 1)
    ]


def all_said(solve, *arguments):
    """The warnings of a call, and the message of a single solve."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = solve(*arguments, check=False)
    return " ".join([getattr(result, "message", ""), *(str(w.message) for w in caught)])


LOOSE = {
    "nearly equal": lambda: feeder(star([14, 12, 12])),
    "one phase": lambda: feeder(star([20])),
    "on a lateral": lambda: feeder(star([20]), phases="1"),
    "on two phases": lambda: feeder(star([20, 20]), phases="1.2"),
    "impedances": lambda: feeder(star([14, 12, 12], model=2)),
    "as in OpenDSS": lambda: feeder(star([14, 12, 12], vmin_pu=0.95, vmax_pu=1.05, vlow_pu=0.5)),
    "generators": lambda: feeder(star([14, 12, 12], Generator)),
    "medium voltage": lambda: feeder(star([40, 30, 30]), kv=11),
    "open neutral": lambda: feeder(star([14, 12, 12], neutral=4), low="wye"),
}


@pytest.mark.parametrize("name", LOOSE)
def test_every_kind_of_solve_names_the_missing_earth(name):
    net = LOOSE[name]()
    said = all_said(fastrlf.solve, net)
    assert UNEARTHED in said
    assert "look like" not in said
    for solve in (fastrlf.solve_batch, fastrlf.solve_series):
        sources = np.ones(9)
        said = all_said(lambda net, check: solve(net, source_vm_pu=sources, check=check), net)  # noqa: B023
        assert said.count(UNEARTHED) == 1


@given(seed=seeds, own_kw=st.sampled_from([0, 10]))
def test_the_loads_of_the_call_decide(seed, own_kw):
    rng = np.random.default_rng(seed)
    net = feeder(star([own_kw] * 3))
    p = 10 ** rng.uniform(-2.5, -1.3) * rng.permutation([1, rng.uniform(0, 0.9), rng.random()])
    assert UNEARTHED in all_said(fastrlf.solve, net, p)
    assert UNEARTHED in all_said(fastrlf.solve_batch, net, p[None])


SOUND = {
    "earthed": lambda: feeder(star([12, 2, 0]), low="wye"),
    "equal": lambda: feeder(star([12, 12, 12])),
    "between phases": lambda: feeder([Load("d", "shop.1.2", kw=20, connection="delta")]),
    "ieee123": lambda: fastrlf.case("ieee123", unbalanced=True),
}


@pytest.mark.parametrize("name", SOUND)
def test_a_sound_network_gets_no_warning_and_its_own_diagnosis(name):
    net = SOUND[name]()
    scales = np.linspace(0.2, 1.2, 9)[:, None]
    assert fastrlf.solve(net).converged
    assert not len(
        fastrlf.solve_batch(net, scales * net.p_load_mw, scales * net.q_load_mvar).failed
    )

    in_kw = net.replace(
        p_load_mw=1e3 * net.p_load_mw,
        q_load_mvar=1e3 * net.q_load_mvar,
        load_model=1,
        load_vmin_pu=0,
        load_vlow_pu=0,
    )
    assert "look like loads in kW" in fastrlf.solve(in_kw, check=False).message


def test_an_overload_of_the_stored_loads_is_not_taken_for_an_open_phase():
    sound = feeder(star([12, 2, 5]), low="wye")
    overloaded = sound.replace(p_load_mw=1e5 * sound.p_load_mw)
    result = fastrlf.solve(overloaded, sound.p_load_mw)
    assert result.unsupplied_mw == 0
    assert result.load_vm_pu == pytest.approx(fastrlf.solve(sound).load_vm_pu, abs=1e-6)


def test_a_rod_that_carries_nothing_keeps_an_ideal_sources_neutral_at_earth():
    elements = [
        Source("grid", "a", 0.4, neutral=4),
        Reactor("rod", "a.4", 2),
        Line("main", "a.1.2.3.4", "b.1.2.3.4", z_ohm=np.eye(4) * (0.2 + 0.15j)),
        Load("house", "b.2", kw=9, neutral=4),
    ]
    result = fastrlf.solve(UnbalancedNetwork(elements))
    assert result.vm_pu[:4] == pytest.approx([1, 1, 1, 0], abs=2e-7)
