import os
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxteg
from jaxteg.formats.examples import example_files
from tests.nets import covers

ISO = """<?xml version="1.0"?>
<pnml xmlns="http://www.pnml.org/version-2009/grammar/pnml">
<net id="n" type="http://www.pnml.org/version-2009/grammar/ptnet"><page id="outer">
 <place id="p"><name><text>free</text></name><initialMarking><text>4</text></initialMarking></place>
 <transition id="t"><name><text>Fräse</text></name></transition>
 <arc id="a" source="p" target="t"><inscription><text>2</text></inscription></arc>
 <page id="inner"><referencePlace id="r" ref="p"/>
  <arc id="b" source="t" target="r"><inscription><text>2</text></inscription></arc></page>
</page></net></pnml>"""
PIPE = """<pnml><net id="Net-One" type="P/T net"><token id="Default" enabled="true"/>
<place id="queue"><name><value>queue</value></name><initialMarking><value>Default,0</value></initialMarking>
 <capacity><value>2</value></capacity></place>
<transition id="come"><name><value>come</value></name><rate><value>1</value></rate><timed><value>true</value></timed>
 <infiniteServer><value>false</value></infiniteServer></transition>
<transition id="go"><name><value>go</value></name><rate><value>2</value></rate><timed><value>true</value></timed>
 <infiniteServer><value>false</value></infiniteServer></transition>
<arc id="a" source="come" target="queue"><inscription><value>Default,1</value></inscription><type value="normal"/></arc>
<arc id="b" source="queue" target="go"><inscription><value>Default,1</value></inscription><type value="normal"/></arc>
</net></pnml>"""
GREATSPN = """<project name="p"><gspn name="loop"><nodes>
<template name="N" type="INTEGER" last-binding="3"/><constant name="mu" consttype="REAL" value="0.5"/>
<place name="away" marking="N"/><transition name="back" type="EXP" delay="mu"/>
</nodes><edges><arc head="back" tail="away" kind="INPUT"/><arc head="away" tail="back" kind="OUTPUT"/></edges>
</gspn></project>"""


def loaded(folder, text, encoding="utf-8", **options):
    (folder / "net.xml").write_bytes(text.encode(encoding))
    return jaxteg.load(folder / "net.xml", **options)


def meaning(model):
    arcs = ("sources", "targets", "inhibits")
    places = {
        n: {k: dict(v) if k in arcs else v for k, v in vars(p).items() if k != "where"} for n, p in model.places.items()
    }
    parts = ("transitions", "variables", "constants", "constraints", "objective", "output", "policy", "inventory")
    parts += ("calendars", "part_places")
    return places, [getattr(model, part) for part in parts]


def throughput(model):
    return jaxteg.simulate(model, rtol=0.01)["throughput"]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
def test_an_untimed_net_takes_its_delays_from_a_model_file(tmp_path, encoding):
    with pytest.raises(jaxteg.InputError, match=r"Fräse.*untimed.*import:"):
        jaxteg.simulate(loaded(tmp_path, ISO, encoding))
    (tmp_path / "m.yaml").write_text("import: net.xml\ntransitions: {Fräse: {delay: 5, servers: infinite}}", "utf-8")
    assert throughput(jaxteg.load(tmp_path / "m.yaml")).mean == pytest.approx(2 / 5, rel=0.01)


def test_pipe_has_rates_one_server_and_capacities(tmp_path):
    assert covers(throughput(loaded(tmp_path, PIPE)), 1 - 1 / 7)  # M/M/1/2 at half load is full a seventh of the time


@pytest.mark.parametrize(
    ("text", "value"),
    [("N/2", 1), ("N/2.0", 1.5), ("mu/2", 0.25), ("N/2*2 + 7/N", 4), ("Max[N, 5]/2 + 1e0/2", 2.5), ("5 + -N/2", 4)],
)
def test_greatspn_cuts_a_division_of_integers(tmp_path, text, value):
    model = loaded(
        tmp_path, GREATSPN.replace("</nodes>", f'<constant name="c" consttype="REAL" value="{text}"/></nodes>')
    )
    assert model.constants["c"].value == value


def test_greatspn_version_100_has_other_names_for_arcs(tmp_path):
    model = loaded(tmp_path, GREATSPN.replace("kind=", 'multiplicity="3" type='))
    assert covers(throughput(model), 0.5)


def test_rates_that_read_the_marking_and_guards_are_imported_and_saved(tmp_path):
    pipe = PIPE.replace("<value>2</value></rate>", "<value>cap(queue) * #(queue, Default) / 2</value></rate>")
    pipe = pipe.replace("<name><value>queue</value>", "<name><value>in (line)</value>")
    rule = 'delay="mu * (#away / 2)" nservers="1" guard="#away &gt; 4 &amp;&amp; !(#away == 6) || False"'
    greatspn = GREATSPN.replace('delay="mu"', rule).replace('last-binding="3"', 'last-binding="5"')
    for text, expected in ((pipe, 1 - 1 / 5), (greatspn, 0.5 * 2)):  # Erlang B for two lines; 5 / 2 is cut to 2
        model = loaded(tmp_path, text)
        assert covers(throughput(model), expected)
        for suffix in (".pnml", ".yaml", ".json"):
            jaxteg.save(model, tmp_path / f"saved{suffix}")
            assert meaning(jaxteg.load(tmp_path / f"saved{suffix}")) == meaning(model)
    assert jaxteg.simulate(model.with_values(N=6)).status[0] == "deadlock"


def test_greatspn_has_rates_and_infinite_servers(tmp_path):
    assert covers(throughput(loaded(tmp_path, GREATSPN).with_values(N=4)), 4 * 0.5)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (PIPE.replace("<value>2</value></rate>", "<value>#(line)</value></rate>"), '"go".*"line" is not a place'),
        (
            GREATSPN.replace("</nodes>", '<transition name="pick" type="IMM" weight="#away"/></nodes>'),
            '"pick".*marking',
        ),
        (GREATSPN.replace('marking="N"', 'marking="N" domain="Parts"'), '"away".*colour'),
        (GREATSPN.replace("</project>", '<gspn name="other"/></project>'), '"loop", "other".*--net'),
        ('<!DOCTYPE pnml [<!ENTITY a "b">]><pnml>&a;</pnml>', "entities"),
        ("<pnml>" + "<page>" * 10_000, "nested"),
    ],
    ids=range(6),
)
def test_what_cannot_be_represented_is_refused_by_name(tmp_path, text, message):
    with pytest.raises(jaxteg.InputError, match=message):
        loaded(tmp_path, text)


@settings(max_examples=400)
@given(st.sampled_from([ISO, PIPE, GREATSPN]), st.randoms(use_true_random=False))
def test_damage_gives_a_clean_error(tmp_path, text, rng):
    for _ in range(rng.randint(1, 2)):
        mark = rng.choice('"\n>')
        pieces = text.split(mark)
        at = rng.randrange(len(pieces))
        junk = rng.choice(["", "-1", "1e999", "nan", "r", rng.choice(pieces)])
        pieces[at] = junk + pieces[at][pieces[at].find("<") :] if mark == ">" else junk
        text = mark.join(pieces)
    try:
        assert loaded(tmp_path, text).transitions
    except jaxteg.InputError as error:
        assert "net.xml" in str(error)


@pytest.mark.parametrize("suffix", ["yaml", "json", "pnml"])
@pytest.mark.parametrize("name", [*example_files(), "pipe", "greatspn"])
def test_a_round_trip_loses_nothing(tmp_path, name, suffix):
    text = {"pipe": PIPE, "greatspn": GREATSPN}.get(name)
    model = loaded(tmp_path, text) if text else jaxteg.load(jaxteg.example(name))
    if suffix == "pnml" and name in ("inventory", "emergency", "order_book", "roster"):
        with pytest.raises(jaxteg.InputError, match="Save it as"):
            jaxteg.save(model, tmp_path / "saved.pnml")
        return
    jaxteg.save(model, tmp_path / f"saved.{suffix}")
    again = jaxteg.load(tmp_path / f"saved.{suffix}")
    assert again.choices == model.choices and (text or again.name == model.name)
    model = model.unfolded() if suffix == "pnml" else model
    assert list(map(meaning, again.structures)) == list(map(meaning, model.structures))


needs_samples = pytest.mark.skipif("JAXTEG_SAMPLES" not in os.environ, reason="needs other tools' files")


def tokens(**means):
    return {f"tokens({name.replace('_', '-')})": mean for name, mean in means.items()}


@needs_samples
@pytest.mark.parametrize(
    ("file", "answers"),
    [
        (
            "pipe/m2-inhib-bas.xml",
            tokens(buffer=0.44752, m1_blocked=0.21198, m1_busy=0.78802, m2_busy=0.70922, m2_starved=0.29078),
        ),
        (
            "pipe/marsan69.xml",
            tokens(P1=0.16667, P2=0, P3=0.33333, P4=0.33333, P5=0.16667, P6=0.16667, P7=0, P8=0.16667, P9=0.16667),
        ),
        ("pipe/join3.xml", tokens(P1=0.29412, P2=0.29412, P3=0.29412, Pjoin=0.35294, Pstart=1.05882)),
        ("greatspn/flexible-manufacturing.PNPRO", {"share(M3on > 0 and M3go == 0)": 0.09226}),
    ],
)
def test_published_answers(file, answers):
    model = jaxteg.load(Path(os.environ["JAXTEG_SAMPLES"], file))
    model = model.with_values(N=3) if "N" in model.constants else model
    solved = jaxteg.simulate(model, measures=list(answers), engine="exact")
    simulated = jaxteg.simulate(model, measures=list(answers), rtol=0.01, engine="event")
    for name, truth in answers.items():
        # The published buffer is one off in its last digit: the chain has four states, and gives 1539 / 3439.
        assert solved[name].mean[0] == pytest.approx(truth, abs=7e-6) and covers(simulated[name], truth), name


@needs_samples
@pytest.mark.parametrize(("file", "period"), [("modem", 16), ("samplerate", 960)])
def test_published_periods_of_dataflow_graphs(file, period):
    model = jaxteg.load(Path(os.environ["JAXTEG_SAMPLES"], "sdf3", f"{file}.xml"))
    assert jaxteg.simulate(model)["cycle_time"].mean[0] == pytest.approx(period, rel=1e-12)


def test_converting_a_net_of_woped_says_that_its_times_are_lost(run):
    timed = '<toolspecific tool="WoPeD" version="1.0"><time>5</time><timeUnit>1</timeUnit></toolspecific></transition>'
    Path("net.pnml").write_text(ISO.replace("</transition>", timed), "utf-8")
    code, _, err = run("convert", "net.pnml", "other.pnml")
    assert code == 0 and "WoPeD, which is not read" in err


def test_tapaals_ages_are_refused_by_name_unless_they_allow_any(tmp_path):
    def with_ages(ages):
        return loaded(tmp_path, ISO.replace("<text>2</text>", f"<text>{ages}</text>", 1))

    assert list(with_ages("[0,inf)").transitions) == ["Fräse"]
    with pytest.raises(jaxteg.InputError, match=r'age of its tokens to "\[2,5\]"'):
        with_ages("[2,5]")
