"""The backward sweep against JAX's autodiff through the step, paired runs with one more token, and closed forms."""

from collections import defaultdict

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxteg
from jaxteg.kernels.choice import make_simulator
from jaxteg.kernels.maxplus import tabled
from jaxteg.kernels.maxplus.adjoint import fused, sweep
from jaxteg.kernels.maxplus.adjoint.entries import SPARE_ROWS
from jaxteg.kernels.maxplus.adjoint.slopes import Lengths, Relaxation, SlopeRun
from jaxteg.kernels.maxplus.adjoint.wavefront import wavefront
from jaxteg.kernels.maxplus.recursion import TRACED, fire
from jaxteg.kernels.random.streams import seed_key
from jaxteg.model.space.batch import model_and_designs
from jaxteg.runtime.devices import Devices, cpus
from jaxteg.runtime.gpu.cuda import cards
from tests.nets import draws_of, random_event_graph

EXPONENTIAL, FAILING, SLOTS = "exponential(mean=1)", {"delay": 0.8, "mtbf": 20, "mttr": 4}, {"min": 0, "max": 40}
DOUBLED, OVEN = {"delay": "exponential(mean=2)", "servers": 2}, {"delay": "exponential(mean=3)", "batch": 4}
SCRAP = {"scrap": 0.1}
BELT = {"conveyor": {"length": {"min": 1, "max": 40}, "speed": 2, "pitch": 1}}
CALENDARS = {"early": [[60, 1], [8, 0], [60, 1], [72, 0]], "late": [[90, 1], [8, 0], [40, 1], [62, 0]]}
EARLY, LATE = ({"calendar": name} for name in CALENDARS)
MIXED = {"delays": {"p": 0.6, "q": EXPONENTIAL}, "changeover": 1.5}
MEASURES = "cycle_time", "wip", "lead_time"


def sweeper_of(model, counts, measures=(), reals=None):
    model, design = model_and_designs(model, counts | (reals or {}))
    setup = make_simulator(model, list(measures)).setup
    return Relaxation(setup, measures).near(design, list(counts), list(reals or {}))


def swept(sweeper, counts, lengths, reals=(), substream=0, devices=None):
    actual = []

    def work(_, device, check):
        run = SlopeRun(sweeper, substream, 0, device, check)
        actual.append(run.sweep(np.array(counts, float), np.array(reals, float), lengths))

    (devices or cpus()).run(work, [0])
    return actual[0]


def traced_cycle_time(spec, names, output, draws, tokens, depth=6):
    """Of each replication. A place with 2.4 tokens reads 60% of the firing 2 back, and 40% of the one 3 back."""
    whole = dict(zip(names, np.floor(jax.lax.stop_gradient(tokens)).astype(int).tolist(), strict=True))
    fractions = dict(zip(names, tokens - np.array(list(whole.values())), strict=True))

    def step(past, delays):
        ends = {}
        for name in spec["transitions"]:
            inputs = [past[name][0]]
            for place in (place for place in spec["places"].values() if place["to"] == name):
                lag, fraction = whole[place["tokens"]], fractions[place["tokens"]]
                inputs.append((1 - fraction) * past[place["from"]][lag - 1] + fraction * past[place["from"]][lag])
            ends[name] = fire(TRACED, inputs, delays[name], None, None, None)
        return {name: jnp.vstack([ends[name], history[:-1]]) for name, history in past.items()}, None

    first = {name: jnp.zeros((depth, sweep.LANES), delays.dtype) for name, delays in draws.items()}
    return jax.lax.scan(step, first, draws)[0][output][0] / len(draws[output])


@pytest.mark.parametrize("seed", range(3))
def test_the_sweep_gives_what_autodiff_gives_through_the_step_on_the_same_draws(seed):
    rng = np.random.default_rng(seed)
    spec, _ = random_event_graph(rng, 5, delays=(EXPONENTIAL, "uniform(0.5, 2)", 1.5))
    for place in spec["places"].values():
        spec["variables"][place["tokens"]] = {"min": 1, "max": 4}
    model, names = jaxteg.load(spec), list(spec["variables"])
    tokens = rng.integers(1, 3, len(names)) + rng.uniform(0.1, 0.9, len(names))
    sweeper = sweeper_of(model, dict.fromkeys(names, 1))
    actual = swept(sweeper, tokens, Lengths(0, sweeper.block_steps))

    draws = {name: jnp.asarray(delays) for name, delays in draws_of(model, sweeper.block_steps, sweep.LANES).items()}
    value, slopes = jax.value_and_grad(
        lambda counts: traced_cycle_time(spec, names, model.output, draws, counts).mean()
    )(jnp.asarray(tokens))
    assert actual.values["cycle_time"] == pytest.approx(float(value), rel=1e-5)
    assert (largest := float(abs(slopes).max())) > 1e-3
    assert actual.slopes["cycle_time"].mean(1) == pytest.approx(np.asarray(slopes), abs=0.002 * largest)


def line(*stations, **keys):
    return {"stations": dict(zip("abcd", stations, strict=True)), **(keys or {"buffer": SLOTS})}


LINES = {
    "failures": (line(EXPONENTIAL, FAILING, EXPONENTIAL, FAILING), {"buffer_b": 3, "buffer_c": 0, "buffer_d": 5}),
    "scrap, rework and parallel machines": (
        line({"delay": EXPONENTIAL} | SCRAP, DOUBLED | SCRAP, {"delay": EXPONENTIAL, "rework": 0.1}, FAILING),
        {"buffer_b": 3, "buffer_c": 1, "buffer_d": 5},
    ),
    "a batch after scrap": (
        line({"delay": EXPONENTIAL} | SCRAP, OVEN, DOUBLED, FAILING),
        {"buffer_b": 4, "buffer_c": 2, "buffer_d": 5},
    ),
    "pallets": (
        line(EXPONENTIAL, FAILING, EXPONENTIAL, FAILING, buffer=SLOTS, pallets={"min": 1, "max": 40}),
        {"buffer_a": 2, "buffer_b": 3, "buffer_c": 1, "buffer_d": 5, "pallets": 7},
    ),
    "kanbans": (
        line(EXPONENTIAL, FAILING | SCRAP, EXPONENTIAL, FAILING, kanbans={"min": 1, "max": 40}),
        {"kanbans_a": 2, "kanbans_b": 3, "kanbans_c": 1, "kanbans_d": 5},
    ),
    "cards": (line(EXPONENTIAL, FAILING, DOUBLED, FAILING, conwip={"min": 1, "max": 40}), {"conwip": 7}),
    "belts, which hold parts and take time": (
        {"stations": {"a": EXPONENTIAL, "b": FAILING | BELT, "c": {"delay": EXPONENTIAL} | BELT}},
        {"length_b": 3, "length_c": 2},
    ),
    "one calendar": (
        line(EXPONENTIAL, FAILING, EXPONENTIAL, FAILING, buffer=SLOTS, calendar="early"),
        {"buffer_b": 3, "buffer_c": 0, "buffer_d": 5},
    ),
    "two calendars": (
        line(FAILING | EARLY, FAILING | LATE, {"delay": EXPONENTIAL} | LATE, FAILING | EARLY),
        {"buffer_b": 3, "buffer_c": 1, "buffer_d": 5},
    ),
    "products after scrap": (
        line(FAILING | SCRAP, MIXED, EXPONENTIAL, MIXED, buffer=SLOTS, sequence={"p": 5, "q": 3}),
        {"buffer_b": 3, "buffer_c": 1, "buffer_d": 5},
    ),
    "an assembly": (
        line(EXPONENTIAL, FAILING, {"delay": EXPONENTIAL, "assembles": ["a", "b"]}, FAILING),
        {"buffer_c": 3, "buffer_d": 4},
    ),
}


def loaded(spec):
    return jaxteg.load({"line": spec, "calendars": CALENDARS})


ON_A_CARD = [case for case in LINES if case not in ("belts, which hold parts and take time", "two calendars")]


@pytest.mark.parametrize("case", LINES)
def test_slopes_across_a_token_add_up_to_what_paired_runs_show_it_to_be_worth(case):
    spec, design = LINES[case]
    model, counts, steps = loaded(spec), np.array(list(design.values())), np.eye(len(design), dtype=int)
    designs = dict(zip(design, np.vstack([counts, counts + steps]).T, strict=True))
    paired = jaxteg.simulate(model, designs, measures=MEASURES, cycles=20_000, warmup=1000, replications=64)
    sweeper, lengths = sweeper_of(model, design, MEASURES), Lengths(1000, 20_000, 500)

    nodes, weights = np.polynomial.legendre.leggauss(4)
    at_design = swept(sweeper, counts, lengths)
    across = [[swept(sweeper, counts + part * step, lengths) for part in (nodes + 1) / 2] for step in steps]
    tolerance = 0.025 if case == "two calendars" else 0.015  # the sweep is not exact within their pauses
    for name in MEASURES:
        assert at_design.values[name] == pytest.approx(paired[name].mean[0], rel=tolerance)
        changes = paired[name].mean[1:] - paired[name].mean[0]
        worth = [
            weights / 2 @ [at_node.slopes[name][row].mean() for at_node in sweeps] for row, sweeps in enumerate(across)
        ]
        np.testing.assert_allclose(worth, changes, atol=0.08 * abs(changes).max(), err_msg=name)


def test_two_exponential_machines_gain_what_their_birth_and_death_chain_says():
    def cycle_time(slots, mean):
        ratio, most = mean, slots + 2
        return mean / (1 - (1 - ratio) / (1 - ratio ** (most + 1)))

    stations = {"a": EXPONENTIAL, "b": "exponential(mean=time)"}
    variables = {"time": {"min": 0.5, "max": 2, "real": True}}
    model = jaxteg.load({"variables": variables, "line": {"stations": stations, "buffer": SLOTS}})
    sweeper, lengths = sweeper_of(model, {"buffer_b": 2}, reals={"time": 0.8}), Lengths(500, 50_000, 200)
    by_slot = np.mean([swept(sweeper, [2 + part / 8], lengths, [0.8]).slopes["cycle_time"][0] for part in (1, 3, 5, 7)])
    assert by_slot == pytest.approx(cycle_time(3, 0.8) - cycle_time(2, 0.8), rel=0.04)
    by_time = swept(sweeper, [2], lengths, [0.8]).slopes["cycle_time"][1].mean()
    assert by_time == pytest.approx((cycle_time(2, 0.801) - cycle_time(2, 0.799)) / 0.002, rel=0.02)


@pytest.mark.parametrize("case", ["failures", "a batch after scrap"])
def test_a_run_that_outgrows_its_tape_gives_the_same_slopes_in_no_more_memory(case, monkeypatch):
    spec, design = LINES[case]
    sweeper, counts = sweeper_of(loaded(spec), design, MEASURES), np.array(list(design.values())) + 0.3
    lengths = Lengths(100, 70 * sweeper.block_steps, 100)
    whole, pages, tape = swept(sweeper, counts, lengths), [], sweep.SweptRun.tape
    monkeypatch.setattr(sweep, "TAPE_BYTES", 1)
    monkeypatch.setattr(sweep.SweptRun, "tape", lambda run, blocks: pages.append(blocks) or tape(run, blocks))
    in_pieces = swept(sweeper, counts, lengths)
    assert max(pages) == 1
    for name in MEASURES:
        assert in_pieces.slopes[name] == pytest.approx(whole.slopes[name], rel=1e-6)


@pytest.mark.usefixtures("card")
@pytest.mark.parametrize("case", ON_A_CARD)
def test_a_card_that_pipelines_the_steps_gives_the_cpus_values_and_slopes(case, monkeypatch):
    spec, design = LINES[case]
    if case == "cards":
        monkeypatch.setattr(fused, "_SHARED_ROOM", 0)
    sweeper, counts = sweeper_of(loaded(spec), design, MEASURES), np.array(list(design.values())) + 0.3
    lengths = Lengths(100, 2 * sweeper.block_steps, 100)
    on_card, on_cpu = swept(sweeper, counts, lengths, devices=Devices(cards()[:1], 1)), swept(sweeper, counts, lengths)
    assert on_card.values == pytest.approx(on_cpu.values, rel=1e-4)
    for name, slopes in on_cpu.slopes.items():
        np.testing.assert_allclose(on_card.slopes[name], slopes, atol=0.01 * abs(slopes).max(), err_msg=name)


def table_of(sweeper, counts):
    timing, entries = sweeper.timing(seed_key(0, 0)), sweeper.entries
    return entries.table(entries.lags.at(counts, None), timing.scale, timing.shift)


@pytest.mark.parametrize("case", LINES)
def test_on_a_card_the_entries_come_to_each_row_in_the_serial_order_and_never_in_one_tick(case):
    """The host runs the threads of a tick in turn, so a race would not show in its numbers."""
    spec, design = LINES[case]
    sweeper = sweeper_of(loaded(spec), design, MEASURES)
    table, has_forks = table_of(sweeper, np.array(list(design.values())) + 0.3), bool(sweeper.batch.program.forks)
    schedule, ticks_by_row = wavefront(table, has_forks, 128), defaultdict(list)
    for step in range(40):
        for entry, older, start in zip(schedule.entries, table.arguments["older_lags"], schedule.starts, strict=True):
            reads = [*entry[: tabled.CONTINUES].reshape(-1, 3), (*entry[3:5], older)]
            reads += [
                (entry[tabled.BASE], entry[tabled.MASK], age) for age in range(1 + has_forks * entry[tabled.DEPTH])
            ]
            for row in {base + ((step - lag) & mask) for base, mask, lag in reads}:
                ticks_by_row[row].append(start + step * schedule.interval)
    constants = range(table.rings.rows - SPARE_ROWS + 1, table.rings.rows)
    assert all((np.diff(ticks) > 0).all() for row, ticks in ticks_by_row.items() if row not in constants)
    assert schedule.interval < len(schedule.entries)


@pytest.mark.parametrize("keys", [{}, SCRAP], ids=["plain", "scrap"])
def test_a_step_of_a_line_takes_a_card_a_few_ticks_however_long_the_line_is(keys):
    def interval(length):
        stations = {f"s{index}": FAILING | (keys if index % 5 == 0 else {}) for index in range(length)}
        counts = {f"buffer_{name}": 4 for name in list(stations)[1:]}
        sweeper = sweeper_of(jaxteg.load({"line": {"stations": stations, "buffer": SLOTS}}), counts, MEASURES)
        return wavefront(table_of(sweeper, np.full(len(counts), 4.3)), bool(keys), sweeper.block_steps).interval

    assert interval(20) == interval(60) <= 12
