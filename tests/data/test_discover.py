"""The logs of plants with one way come from SimPy, so that they share no code with what reads them."""

import numpy as np
import pandas
import pytest
import simpy
import yaml

import jaxteg
from scripts.references.logged_plants import random_line, random_shop
from scripts.studies.logs import errors, exported

pytestmark = pytest.mark.filterwarnings("ignore::jaxteg.JaxtegWarning")


def simpy_logs():
    """Parts come every 5 min. Two saws take 6 min, and 10% end there. A mill takes 3 min, and jams for 10 in 20%."""
    rng, world, visits, stops = np.random.default_rng(0), simpy.Environment(), [], []
    saws, mill = simpy.Resource(world, 2), simpy.Resource(world)

    def part(number):
        for name, machine, time in (("saw", saws, rng.uniform(4, 8)), ("mill", mill, rng.uniform(2, 4))):
            with machine.request() as turn:
                yield turn
                if name == "mill" and rng.random() < 0.05:
                    stops.append((name, world.now + 1, world.now + 11, "jam"))
                    time += 10
                visits.append((number, name, world.now, world.now + time))
                yield world.timeout(time)
            if name == "saw" and rng.random() < 0.1:
                return

    def source():
        for number in range(4000):
            yield world.timeout(rng.exponential(5))
            world.process(part(number))

    world.run(world.process(source()))
    times = "start [min]", "end [min]"
    return pandas.DataFrame(visits, columns=["part", "station", *times]), pandas.DataFrame(
        stops, columns=["station", *times, "cause"]
    )


def line_of(result):
    return yaml.safe_load(result.text)["line"]


def found_in(keys, parts=3000):
    return jaxteg.discover(exported(jaxteg.load({"time_unit": "min"} | keys), parts, 0))


def test_machines_scrap_arrivals_and_stops_of_another_simulator(tmp_path):
    log, stops = simpy_logs()
    result = jaxteg.discover(log, stops, tmp_path / "plant.yaml")
    line, times = line_of(result), pandas.read_csv(next(tmp_path.glob("*.csv")))
    saw, mill = line["stations"].values()
    assert saw["servers"] == 2 and float(saw["scrap"].rstrip("%")) == pytest.approx(10, abs=1.5)
    assert line["arrivals"].startswith("exponential(") and "servers" not in mill and list(mill["downtime"]) == ["jam"]
    assert mill["downtime"]["jam"]["takes"] == 10 and times["mill [min]"].max() <= 4
    assert jaxteg.validate(jaxteg.load(tmp_path / "plant.yaml"), log).agrees
    assert "cannot show the true size of a buffer" in " ".join(result.assumptions)


@pytest.mark.parametrize(("make", "seed"), [(random_line, 0), (random_line, 3), (random_shop, 1), (random_shop, 11)])
def test_a_random_plant_comes_back(make, seed):
    off = errors(make(np.random.default_rng(seed)), 20_000, seed)
    assert abs(off["throughput"]) < 0.02 and abs(off["lead_time"]) < 0.1


def test_hours_are_found_and_times_are_net_of_nights():
    hours = {"open": {"period": "24 h", "shifts": {"day": {"hours": [["6:00", "10:00"], ["10:30", "14:00"]]}}}}
    result = found_in({"calendars": hours, "line": {"stations": {"oven": "uniform(6, 8)"}, "calendar": "open"}})
    assert "hours: [[6:00, 10:00], [10:30, 14:00]]" in result.text
    per_day = 1440 * float(jaxteg.simulate(result.model)["throughput"])
    assert per_day == pytest.approx(450 / 7, rel=0.01)


def test_a_slow_station_has_its_own_hours():
    stations = {"saw": "uniform(20, 60)", "oven": {"delay": "uniform(50, 70)", "calendar": "day"}}
    line = {"arrivals": "exponential(mean=240)", "stations": stations}
    result = found_in({"calendars": {"day": [[480, 0], [480, 1], [480, 0]]}, "line": line})
    assert "hours: [[8:00, 16:00]]" in result.text and "calendar" not in line_of(result)["stations"]["saw"]
    assert result.to_dict()["stations"][1]["mean"] == pytest.approx(
        1 if result.model.time_unit == "h" else 60, rel=0.02
    )


def test_buffers_that_were_full_have_their_size():
    stations = {name: {"delay": "exponential(mean=2)", "buffer": slots} for name, slots in (("b", 0), ("c", 5))}
    line = line_of(found_in({"line": {"stations": {"a": "exponential(mean=2)"} | stations}}))
    assert [line["stations"][name]["buffer"] for name in "bc"] == [0, 5] and "arrivals" not in line


def test_splits_rework_and_batches():
    stations = {
        "cut": {"delay": "uniform(1, 2)", "next": {"oven": 0.7, "test": 0.3}},
        "oven": {"delay": "uniform(8, 12)", "batch": 4},
        "test": {"delay": "uniform(1, 2)", "next": {"mend": 0.2}},
        "mend": {"delay": "uniform(2, 4)", "next": "test"},
    }
    found = line_of(found_in({"line": {"arrivals": "exponential(mean=6)", "stations": stations}}))["stations"]
    shares = [float(found[at]["next"][to].rstrip("%")) for at, to in (("cut", "oven"), ("test", "mend"))]
    assert (
        shares == pytest.approx([70, 20], abs=2.5) and found["oven"]["batch"] == 4 and found["mend"]["next"] == "test"
    )


def test_products_keep_their_own_times():
    line = {"stations": {"press": {"delays": {"bolt": 1, "nut": 3}}}, "products": {"bolt": 0.25, "nut": 0.75}}
    found = line_of(jaxteg.discover(jaxteg.part_log(jaxteg.load({"line": line}), until=5000)))
    assert found["stations"]["press"]["delays"] == {"bolt": 1, "nut": 3}
    assert float(found["products"]["nut"].rstrip("%")) == pytest.approx(75, abs=3)


@pytest.mark.parametrize("name", ["=SUM(A1)", "no", "10", 'a "b": #c', "exit", "throughput", "Säge [alt]", "a.b(c)"])
def test_any_name_of_a_station_stays_one(name, tmp_path):
    plant = jaxteg.load({"line": {"stations": {"a": "uniform(1, 2)", "b": "uniform(1, 2)"}, "buffer": 1}})
    log = jaxteg.part_log(plant, until=300).replace({"station": {"b": name}})
    jaxteg.discover(log, output=tmp_path / "plant.yaml")
    assert jaxteg.validate(jaxteg.load(tmp_path / "plant.yaml"), log).agrees
    assert not any(cell.startswith("=") for cell in next(tmp_path.glob("*.csv")).read_text("utf-8").split(","))


@pytest.fixture(scope="module")
def plain_log():
    stations = {"saw": "uniform(1, 3)", "mill": {"delay": "uniform(2, 6)", "servers": 2}, "wash": "uniform(1, 3)"}
    return jaxteg.part_log(jaxteg.load({"line": {"stations": stations, "buffer": 2}}), until=4000)


def structure(result):
    line = line_of(result)
    return line.keys(), [
        (keys.get("servers"), keys.get("buffer"), keys.get("next")) for keys in line["stations"].values()
    ]


def test_a_part_that_was_booked_out_late_adds_no_machine(plain_log):
    log = plain_log.copy()
    log.loc[log.index[log["station"] == "wash"][500], "end"] += 1000
    result = jaxteg.discover(log)
    assert structure(result) == structure(jaxteg.discover(plain_log)) and "would add a machine" in result.warnings[0]


def test_missed_scans_are_no_routes(plain_log):
    result = jaxteg.discover(plain_log.sample(frac=0.97, random_state=0))
    assert structure(result) == structure(jaxteg.discover(plain_log)) and "missed scans" in result.warnings[0]


def test_numbers_that_are_used_again_are_suspected(plain_log):
    assert "an order or a carrier" in jaxteg.discover(plain_log.assign(part=plain_log["part"] % 100)).warnings[-1]


def test_stops_of_another_time_are_counted(plain_log):
    stops = pandas.DataFrame({"station": ["saw"], "start": [9000], "end": [9010]})
    assert "1 of the 1 stops lie outside" in " ".join(jaxteg.discover(plain_log, stops).assumptions)


def test_two_lines_in_one_log_give_a_model_that_runs(plain_log):
    other = plain_log.assign(part=-plain_log["part"], station=plain_log["station"] + " 2")
    alone, both = (jaxteg.discover(log).model for log in (plain_log, pandas.concat([plain_log, other])))
    rates = [float(jaxteg.simulate(model, rtol=0.01, with_data=False)["throughput"]) for model in (alone, both)]
    assert rates[1] == pytest.approx(2 * rates[0], rel=0.15)


def test_only_its_own_times_are_replaced(plain_log, tmp_path):
    for _ in range(2):
        jaxteg.discover(plain_log, output=tmp_path / "found.yaml")
    (tmp_path / "mine_times.csv").write_text("saw\n1\n")
    with pytest.raises(jaxteg.InputError, match="belongs to no discovered model"):
        jaxteg.discover(plain_log, output=tmp_path / "mine.yaml")


def test_the_log_is_never_written_over(run, tmp_path):
    simpy_logs()[0][:200].to_csv(log := tmp_path / "plant_times.csv", index=False)
    before = log.read_bytes()
    assert run("discover", log, "--output", "plant.yaml")[0] == 2 and log.read_bytes() == before
