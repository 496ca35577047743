import itertools
import re
from pathlib import Path

import numpy as np
import pytest
from matplotlib.backends.backend_agg import FigureCanvasAgg

import jaxteg
from jaxteg.formats.examples import example_files
from jaxteg.model.space.batch import model_and_design
from jaxteg.report.pictures.net import net_picture

CASES = Path(__file__).parents[1] / "cases"


def texts(figure):
    return [
        label.get_text() for label in figure.findobj(lambda artist: hasattr(artist, "get_text")) if label.get_text()
    ]


@pytest.mark.parametrize("name", sorted(example_files().keys() - {"inventory"}))
def test_no_label_of_a_net_overlaps_another_or_is_cut_off(name, capfd):
    model, designs = model_and_design(jaxteg.load(jaxteg.example(name)), None)
    figure = net_picture(model, designs[0], dict.fromkeys(model.transitions, 0.5))
    renderer = FigureCanvasAgg(figure).get_renderer()
    boxes = [label.get_window_extent(renderer) for label in figure.axes[0].texts]
    assert len(boxes) >= len(model.transitions) + len(model.places) and capfd.readouterr().err == ""
    assert all(figure.bbox.contains(*corner) for box in boxes for corner in box.get_points())
    assert not any(first.overlaps(second) for first, second in itertools.combinations(boxes, 2))


def test_a_way_back_is_drawn_apart_from_the_way_there():
    stations = {"doctor": {"delay": 1, "next": {"scan": "25%"}}, "scan": {"delay": 1, "next": "doctor"}}
    figure = jaxteg.analyze(jaxteg.load({"line": {"arrivals": 5, "stations": stations}})).plot_line()
    there, back = (arrow.get_path().vertices[0, 1] for arrow in figure.axes[0].patches[-2:])
    assert {"25%", "100%"} <= set(texts(figure)) and abs(there - back) > 0.05  # inches


def test_pallets_are_called_so_where_a_conveyor_has_a_server_for_each():
    line = {"pallets": {"min": 1, "max": 5}, "stations": {"mill": 2, "conveyor": {"delay": 4, "servers": "pallets"}}}
    model = jaxteg.load({"line": line, "constraints": ["throughput >= 0.45"], "minimize": "pallets"})
    assert jaxteg.optimize(model).headline().startswith("Choose 3 pallets.")


def test_the_cost_of_a_line_is_its_slots():
    line = {"stations": ["exponential(mean=1)"] * 3, "buffer": {"min": 0, "max": 1}}
    result = jaxteg.frontier(jaxteg.load({"line": line}), tolerance=0.01, rtol=0.05)
    assert result.costs.tolist() == [sum(design.values()) for design in result.designs] == [0, 1, 2]
    assert "slots" in result.plot().axes[0].get_xlabel()


def test_a_batch_shows_the_measure_that_was_asked_for_and_no_impossible_share():
    model = jaxteg.load(CASES / "demand_sweep.yaml")
    result = jaxteg.simulate(model, model.designs(), measures="wait(queue_a)", rtol=0.05)
    assert re.fullmatch(
        r"The wait at queue_a goes from 2\.\d+ with demand=0.1 to \S+ with demand=0.22\.", result.headline()
    )
    curve = result.plot().axes[0]
    assert curve.get_title("left") == "Wait at queue_a" and curve.collections
    assert curve.lines[0].get_ydata() == pytest.approx(
        [4 * load / (1 - load) for load in (0.4, 0.6, 0.8, 0.88)], rel=0.1
    )
    shares = [int(share) for text in texts(result.plot_net()) for share in re.findall(r"(-?\d+)%", text)]
    assert len(shares) == 3 and 0 <= min(shares) <= max(shares) <= 100


def test_the_bars_of_the_lead_time_follow_its_exact_distribution():
    line = {"arrivals": "exponential(rate=0.5)", "stations": {"a": "exponential(rate=1)"}}
    model = jaxteg.load({"line": line, "constraints": ["within(lead_time, 5) >= 90%"]})
    axes = jaxteg.simulate(model, rtol=0.05).plot_lead_time().axes[0]
    edges, heights = np.array([(bar.get_x(), bar.get_height()) for bar in axes.patches]).T
    assert heights == pytest.approx(-100 * np.diff(np.exp(-edges / 2), append=0), abs=0.5)
    assert [line.get_xdata()[0] for line in axes.lines] == pytest.approx([2, 5], rel=0.05)


def test_the_gantt_chart_finds_a_repair_and_tells_it_from_work_and_blocking():
    result = jaxteg.simulate(jaxteg.load(CASES / "six_machines.yaml"), cycles=100, warmup=0)
    assert {"working", "under repair", "blocked"} <= set(texts(result.plot_gantt()))


def test_results_without_a_report_have_a_picture_too():
    model = jaxteg.load(jaxteg.example("ggm_queue"))
    assert "working" in texts(jaxteg.milp(model, events=8).plot())
    assert "Cost" in texts(jaxteg.simulate(jaxteg.load(jaxteg.example("inventory")), cycles=100).plot())


def test_a_single_run_draws_its_path():
    class Desk:
        def __init__(self, seed):
            self.rng = np.random.default_rng(seed)

        def advance(self, design, duration):
            return {"wait": self.rng.exponential(1 / design["rate"], int(duration))}

    settings = {"variables": {"rate": {"min": 1, "max": 9}}, "targets": ["wait <= 0.3"], "interval": 200}
    result = jaxteg.single_run(Desk, effects={"rate": {"wait": -1}}, **settings)
    assert " rate" in texts(result.plot())
