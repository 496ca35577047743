"""Dataflow graphs, mined timing, and the spellings of labels."""

import pytest

import jaxteg
import optimizers
from tests.formats.nets.test_imports import ISO, PIPE, loaded

EXP = "exponential(mean=5)"


def actor(name, **ports):
    lines = [f'<port name="{port}" type="{port.rstrip("12")}" rate="{rate}"/>' for port, rate in ports.items()]
    return f'<actor name="{name}" type="T">{"".join(lines)}</actor>'


def channel(name, source, target, port="", tokens=0):
    ends = f'srcActor="{source}" srcPort="out{port}" dstActor="{target}" dstPort="in{port}"'
    return f'<channel name="{name}" {ends} initialTokens="{tokens}"/>'


def timing(name, time):
    slow = '<processor type="slow"><executionTime time="99"/></processor>'
    default = f'<processor type="p" default="true"><executionTime time="{time}"/></processor>'
    return f'<actorProperties actor="{name}">{default}{slow}</actorProperties>'


# An iteration has three firings of `make` and two of `use`, each one at a time.
SDF3 = f"""<sdf3 type="sdf" version="1.0"><applicationGraph name="pair"><sdf name="pair" type="P">
{actor("make", out=2, in1=1, out1=1)}{actor("use", in2=1, out2=1, **{"in": 3})}
{channel("goods", "make", "use")}{channel("a", "make", "make", 1, 1)}{channel("b", "use", "use", 2, 1)}
</sdf><sdfProperties>{timing("make", 1)}{timing("use", 2)}</sdfProperties></applicationGraph></sdf3>"""


def mined(kind, numbers, net_part=""):
    properties = {"distributionType": kind, "distributionParameters": numbers, "weight": 1, "priority": 0}
    keys = "".join(f'<property key="{key}">{value}</property>' for key, value in properties.items())
    tag = '<toolspecific tool="StochasticPetriNet" version="0.2">{}</toolspecific>'
    text = ISO.replace("</transition>", tag.format(keys) + "</transition>")
    return text.replace("</net>", tag.format(net_part) + "</net>") if net_part else text


def cycle_time(model, **options):
    return jaxteg.simulate(model, **options)["cycle_time"].mean[0]


def imported(folder, text, **keys):
    (folder / "net.xml").write_text(text, "utf-8")
    return jaxteg.load({"import": {"file": str(folder / "net.xml"), **keys.pop("options", {})}, **keys})


def test_one_delay_for_all_untimed_transitions(tmp_path):
    assert cycle_time(loaded(tmp_path, ISO, delay=EXP), engine="exact") == pytest.approx(5)
    with pytest.warns(jaxteg.JaxtegWarning, match="the net has none"):
        jaxteg.simulate(loaded(tmp_path, PIPE, delay=EXP))
    with pytest.raises(jaxteg.InputError, match="delay for untimed"):
        loaded(tmp_path, ISO, delay="exponential(")


def test_a_cycle_of_a_dataflow_graph_is_an_iteration(tmp_path):
    assert cycle_time(loaded(tmp_path, SDF3)) == pytest.approx(4)


def test_buffer_sizes_of_a_dataflow_graph_are_variables_on_request(tmp_path):
    model = imported(tmp_path, SDF3, options={"buffers": True}, constraints=["cycle_time <= 4"])
    assert model.variables["buffer_goods"].low == 4
    # With room for four the two never work at once.
    assert cycle_time(model.with_values(buffer_goods=4)) == pytest.approx(3 * 1 + 2 * 2)
    least = next(n for n in range(4, 13) if cycle_time(model.with_values(buffer_goods=n)) < 4 + 1e-9)
    assert optimizers.optimize(model).design == {"buffer_goods": least}


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('rate="2"', 'rate="1,2"', "cyclo-static"),
        ('name="in1" type="in" rate="1"', 'name="in1" type="in" rate="2"', "do not balance"),
        ('dstActor="use" dstPort="in"', 'dstActor="user" dstPort="in"', '"goods".*"user"'),
    ],
)
def test_a_faulty_dataflow_graph_is_refused(tmp_path, old, new, message):
    with pytest.raises(jaxteg.InputError, match=message):
        loaded(tmp_path, SDF3.replace(old, new))


@pytest.mark.parametrize(
    ("kind", "numbers", "by_prom", "by_pm4py"), [("EXPONENTIAL", "4", 4, 0.25), ("UNIFORM", "2;6", 4, 5)]
)
def test_timing_that_two_tools_write_alike_is_asked_about(tmp_path, kind, numbers, by_prom, by_pm4py):
    with pytest.raises(jaxteg.InputError, match=r"ProM or from pm4py.*tool: prom"):
        jaxteg.simulate(loaded(tmp_path, mined(kind, numbers)))
    for tool, mean in (("prom", by_prom), ("pm4py", by_pm4py)):
        model = imported(tmp_path, mined(kind, numbers), options={"tool": tool})
        assert cycle_time(model, rtol=0.01) == pytest.approx(mean, rel=0.03)


def test_what_only_one_tool_writes_tells_them_apart(tmp_path):
    model = loaded(tmp_path, mined("EXPONENTIAL", "4", '<property key="timeUnit">minutes</property>'))
    assert model.time_unit == "min" and cycle_time(model, engine="exact") == pytest.approx(4)
    assert cycle_time(loaded(tmp_path, mined("GAMMA", "2;1;3")), rtol=0.01) == pytest.approx(7, rel=0.03)
    with pytest.raises(jaxteg.InputError, match=r"Fräse.*GAUSSIAN_KERNEL"):
        jaxteg.simulate(loaded(tmp_path, mined("GAUSSIAN_KERNEL", "1;2;3")))


@pytest.mark.parametrize("label", ["<tagged><value>false</value></tagged>", "<tagged><value/></tagged>"])
def test_harmless_labels_of_pipe(tmp_path, label):
    text = PIPE.replace("</place>", f"{label}</place>").replace("</arc>", f"{label}</arc>")
    assert cycle_time(loaded(tmp_path, text), engine="exact") == pytest.approx(7 / 6)


def test_an_immediate_transition_of_weight_zero_fires_only_when_alone(tmp_path):
    def immediate(name, weight, extra=""):
        labels = f"<rate><value>{weight}</value></rate><timed><value>false</value></timed>"
        return f'<transition id="{name}">{labels}</transition><arc id="{name}1" source="done" target="{name}"/>{extra}'

    blocked = '<arc id="i" source="queue" target="usual"><type value="inhibitor"/></arc>'
    parts = '<place id="done"/><arc id="d" source="go" target="done"/>'
    text = PIPE.replace("</net>", parts + immediate("usual", 1, blocked) + immediate("spare", 0) + "</net>")
    result = jaxteg.simulate(loaded(tmp_path, text), measures=["throughput(usual)", "throughput(spare)"])
    assert (result["throughput(usual)"].mean[0], result["throughput(spare)"].mean[0]) == pytest.approx((4 / 7, 2 / 7))


STORE = """<pnml><net id="n"><place id="store" {attribute}>{label}</place><transition id="fill"/><transition id="use"/>
<arc id="a" source="fill" target="store"/><arc id="b" source="store" target="use"/>{arc}</net></pnml>"""
INHIBITOR = '<{0} id="c" source="store" target="fill" {1}><inscription><text>3</text></inscription>{2}</{0}>'


@pytest.mark.parametrize(
    "spelling",
    [
        {"label": "<capacity><text>3</text></capacity>"},
        {"label": "<capacity><value>3</value></capacity>"},
        {"label": '<toolspecific tool="x" version="1"><placeCapacity>3</placeCapacity></toolspecific>'},
        {"attribute": 'capacity="3"'},
        {"arc": INHIBITOR.format("arc", "", '<type value="inhibitor"/>')},
        {"arc": INHIBITOR.format("arc", "", "<arctype><text>inhibitor</text></arctype>")},
        {"arc": INHIBITOR.format("arc", "", '<toolspecific tool="x" version="1"><inhibitor/></toolspecific>')},
        {"arc": INHIBITOR.format("arc", 'type="tapnInhibitor"', "")},
        {"arc": INHIBITOR.format("inhibitorArc", "", "")},
    ],
    ids=range(9),
)
def test_capacities_and_inhibitors_in_each_spelling(tmp_path, spelling):
    analysis = jaxteg.analyze(
        loaded(tmp_path, STORE.format(**dict.fromkeys(("attribute", "label", "arc"), "") | spelling))
    )
    assert (analysis.states, analysis.place_bounds) == (4, {"store": 3})
