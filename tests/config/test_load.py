import json
import socket
from pathlib import Path

import jsonschema
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from offnominal.config import load, reference, yaml
from offnominal.config.fingerprint import lineages, model_fingerprint
from offnominal.errors import ConfigError
from tests.support import ROOT, offnominal

TEXT = Path(__file__).with_name("plant.yaml").read_text()
EXAMPLES = sorted((ROOT / "config").glob("*.yaml"))


@pytest.fixture
def loaded(tmp_path):
    def read(*changes, text=TEXT):
        for old, new in changes:
            assert old in text
            text = text.replace(old, new, 1)
        (tmp_path / "plant.yaml").write_bytes(text if isinstance(text, bytes) else text.encode())
        return load(tmp_path / "plant.yaml")

    return read


@pytest.fixture
def refused(loaded, tmp_path):
    def lines(*changes, **options):
        with pytest.raises(ConfigError) as error:
            loaded(*changes, **options)
        return str(error.value).replace(f"{tmp_path}/plant.yaml:", "").splitlines()

    return lines


def test_a_whole_configuration_is_understood(loaded):
    config = loaded()
    assert config.live and list(config.blocks) == ["tank", "leak_percent"]
    assert config.scans["main"].ratio == 10
    assert config.hints["inflow_hint"].max_rate == pytest.approx(0.001)
    assert config.states == {"running"}
    assert len(config.outputs) == 5
    assert not loaded(("mode: live\n", "")).live


def test_the_surprises_of_yaml_1_1_do_not_reach_the_user(loaded):
    config = loaded(("40211", "040211"), ("holding: 100", "holding: 0100"), ("unit: m", "column: 1.10"))
    assert config.blocks["tank"].P0[1][1] == 1e6
    assert config.alarms["leaking"].message == "off"
    assert config.publish["leak_out"].write.address.start == 210
    assert config.sources["inflow"].address.start == 100
    assert config.column("level") == "1.10"


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("CDAB", "CDBA", '10: tags.inflow.order: "CDBA" is not allowed. Did you mean'),
        (
            "[[1, 0]]",
            "[[1, 0, 0]]",
            "22: blocks.tank.C: expected 1 row of 2 (measurements × states), found 1 row of 3.",
        ),
        ("on_delay", "on_dealy", '29: alarms.leaking.on_dealy: unknown key. Did you mean "on_delay"?'),
        ("range:", "rnage:", '9: tags.level.rnage: unknown key. Did you mean "range"?'),
        ("30 s", "30", "29: alarms.leaking.on_delay: 30 is not a duration."),
        ("mode: live", "mode: live\nmode: shadow", "3: mode: given twice: first on line 2."),
        ("version: 1", "version: 2", "1: version: this release reads version 1, found 2."),
        (
            "from: plc, coil",
            "from: plk, coil",
            '11: tags.running.from: "plk" is not a connection. Did you mean "plc"?',
        ),
        ("from: plc, coil", "coil", "11: tags.running: an address needs `from:`"),
        ("protocol: modbus", "protocol: modbsu", '5: connections.plc.protocol: "modbsu" is not a protocol.'),
        (
            "type: kalman",
            "type: kalmann",
            '15: blocks.tank.type: "kalmann" is not a type. Did you mean "kalman"?',
        ),
        (
            "leak_percent > 5",
            "leak_precent > 5",
            '28: alarms.leaking.when: "leak_precent" is not a signal. Did you',
        ),
        (
            "0.5 + tank.leak",
            "tank.leek",
            '35: hints.inflow_hint.value: tank has no output "leek". Did you mean "tank.leak"?',
        ),
        (
            "0.5 + tank.leak",
            "tank",
            '35: hints.inflow_hint.value: "tank" is a block. Name one of its outputs',
        ),
        ("[inflow]", "[inflw]", '17: blocks.tank.inputs[0]: "inflw" is not a signal.'),
        ("while: running", "while: leaking", '16: blocks.tank.while: "leaking" is one of the alarms'),
        ("[inflow]", "[leak_percent]", "blocks may not form a loop"),
        ("  leaking:", "  level:", "27: alarms.level: this name is already used in tags."),
        ("  leaking:", "  my alarm:", '27: alarms.my alarm: "my alarm" is not a name.'),
        ("[level, leak]", "[leak, leak]", '14: blocks.tank: two of its outputs would be called "leak".'),
        ("sample: 10 s", "sample: 2.5 s", "7: scans.main.sample: expected a whole number of polls"),
        ("[0, 12]", "[12, 0]", "9: tags.level.range: expected [low, high] with low below high"),
        ("[[0.25]]", "[[0]]", "24: blocks.tank.R: its diagonal holds variances, which must be above zero"),
        ("[[0.25]]", "[[.nan]]", "24: blocks.tank.R[0][0]: expected a finite number"),
        ("[[0.25]]", "[[true]]", "24: blocks.tank.R[0][0]: expected a number, found true."),
        ("[[1, 0], [0, 1e6]]", "[[1, 2], [2, 1]]", "25: blocks.tank.P0: is not a covariance"),
        ("[[1, 0], [0, 1e6]]", "[[1, 0.5], [0, 1]]", "25: blocks.tank.P0: a covariance must be symmetric."),
        ("coil: 1}", "coil: 0}", "32: alarms.leaking.write_valid: coil 0 overlaps alarms.leaking.write."),
        (
            "holding: 200",
            "holding: 211",
            "41: heartbeat.write: holding 211 uint16 overlaps publish.leak_out.write.",
        ),
        ("holding: 200", "holding: 101", "41: heartbeat.write: would overwrite the polled tag inflow"),
        ("s=Hint", "s=Level", "38: hints.inflow_hint.write: would overwrite the polled tag level"),
        ("holding: 200", "input: 200", "41: heartbeat.write.input: the input table is read-only."),
        ("    on_delay", "\ton_delay", "Indent with spaces, not tabs."),
        ("message: off", "message: Leak: go and look", 'put quotes around text that holds ": "'),
        ("message: off", "message: !!python/object/apply:os.getcwd []", "is a YAML tag"),
        ("message: off", "message: &a [*a]", "30: *a has no finished &a before it."),
    ],
    ids=lambda value: value[:24],
)
def test_a_mistake_has_its_line_and_its_cause(refused, old, new, message):
    lines = refused((old, new))
    assert message in lines[0]
    assert len(lines) == 1 or "two of its outputs" in message


def test_all_mistakes_come_at_once_and_nothing_connects(tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as listener:
        text = (
            TEXT.replace("5020", str(listener.getsockname()[1])).replace("CDAB", "CD").replace("30 s", "soon")
        )
        text = text.replace("leak_percent > 5", "nonsense > 5").replace("[[1, 0]]", "[[1]]\n    colour: red")
        (tmp_path / "bad.yaml").write_text(text)
        done = offnominal("run", "bad.yaml", cwd=tmp_path)
        listener.setblocking(False)
        with pytest.raises(BlockingIOError):
            listener.accept()
    assert done.returncode == 78
    assert [line.split(": ")[0] for line in done.stderr.splitlines()] == [
        f"bad.yaml:{n}" for n in (10, 22, 23, 29, 30)
    ]


def test_anchors_and_merges_work(loaded):
    config = loaded(
        ("inflow: {from", "inflow: &meter {from"),
        ("  running:", "  other: {<<: *meter, holding: 102}\n  running:"),
    )
    assert config.sources["other"].address.describe() == "holding 102-103 float32 CDAB"


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252"])
def test_files_from_windows_editors_are_read(loaded, encoding):
    config = loaded(text=TEXT.replace("unit: m", "unit: °C").replace("\n", "\r\n").encode(encoding))
    assert config.tags["level"].unit == "°C"
    assert bool(config.warnings) == (encoding == "cp1252")


def test_the_stated_limits_are_refused(refused):
    laughs = "a0: &a0 [x, x, x, x, x, x, x, x]\n"
    laughs += "".join(f"a{i + 1}: &a{i + 1} [{', '.join([f'*a{i}'] * 8)}]\n" for i in range(12))
    assert "5 MB" in refused(text=laughs)[0]
    assert "5 MB" in refused(text=TEXT + "#" * 5_000_000)[0]
    assert "40 levels" in refused(text="a: " + "[" * 50 + "]" * 50)[0]
    assert len(refused(text="a: " + "[" * 100_000)) == 1
    assert "at most 50,000" in refused(text="tags:\n" + "".join(f" t{i}:\n" for i in range(50_001)))[0]
    assert "at most 200" in refused(("[level, leak]", str([f"s{i}" for i in range(201)])))[0]


@pytest.mark.parametrize("text", [b"", b"# nothing\n", b"[1, 2]", b"time,a\n1,2\n", b"\x89PNG\0\0\x81"])
def test_a_file_that_is_no_configuration_gets_one_message(refused, text):
    assert len(refused(text=text)) == 1


def paths_in(node, path=()):
    for key in getattr(node, "lines", ()):
        yield (*path, key)
        yield from paths_in(node[key], (*path, key))


DOCUMENTS = [TEXT, *(path.read_text() for path in EXAMPLES)]
PLACES = [(text, path) for text in DOCUMENTS for path in paths_in(yaml.read(text)[0])]
ODD = st.recursive(
    st.sampled_from(
        [None, True, 0, -1, 1, 2.5, 1e308, 10**30, "", "fit", "1 s", "0 s", "plc", "a b", "level", "1 / s"]
    ),
    lambda inner: st.lists(inner, max_size=2) | st.dictionaries(st.sampled_from(["type", "to", "x"]), inner),
    max_leaves=3,
)


@settings(max_examples=400)
@given(st.integers(0, len(PLACES) - 1), ODD | st.just(...))
def test_any_value_anywhere_gives_a_configuration_or_a_clear_error(tmp_path, place, value):
    text, path = PLACES[place]
    node = document = json.loads(json.dumps(yaml.read(text)[0]))
    for key in path[:-1]:
        node = node[key]
    if value is ...:
        del node[path[-1]]
    else:
        node[path[-1]] = value
    (tmp_path / "odd.yaml").write_text(json.dumps(document))
    try:
        assert load(tmp_path / "odd.yaml").tags
    except ConfigError as error:
        assert all(line.startswith(f"{tmp_path}/odd.yaml:1: ") for line in str(error).splitlines())


@settings(max_examples=200)
@given(
    st.integers(0, len(TEXT)),
    st.integers(0, 30),
    st.binary(max_size=3) | st.sampled_from([b"{", b"&", b"\n-"]),
)
def test_any_damage_gives_a_configuration_or_a_clear_error(tmp_path, at, length, inserted):
    (tmp_path / "odd.yaml").write_bytes(TEXT.encode()[:at] + inserted + TEXT.encode()[at + length :])
    try:
        assert load(tmp_path / "odd.yaml").tags
    except ConfigError as error:
        assert str(error).startswith(f"{tmp_path}/odd.yaml:")


def test_a_fingerprint_follows_what_shapes_the_model_and_nothing_else(loaded):
    def fingerprint(*changes):
        config = loaded(*changes)
        return model_fingerprint(config, "leak_percent", lineages(config))

    # Stored models carry this digest, so no release may change it.
    assert fingerprint() == "671f4ba085d9947f"
    for change in (
        ("holding: 100", "holding: 110"),
        ("100 * tank", "100*tank"),
        ("mode: live", "mode: shadow"),
    ):
        assert fingerprint(change) == fingerprint()
    for change in (
        ("sample: 10 s", "sample: 5 s"),
        ("poll: 1 s", "poll: 2 s"),
        ("0.25", "0.3"),
        ("100 *", "10 *"),
    ):
        assert fingerprint(change) != fingerprint()


def test_the_schema_and_the_reference_are_current():
    schema = reference.schema()
    assert (ROOT / "config/schema.json").read_text() == reference.schema_text(schema), "run `make reference`"
    assert (ROOT / "docs/configuration.md").read_text() == reference.reference(schema), "run `make reference`"


def test_every_key_is_documented():
    rows = [line for line in reference.reference(reference.schema()).splitlines() if line.startswith("| `")]
    assert [row for row in rows if row.endswith("|  |")] == []


def test_the_schema_accepts_the_examples_and_refuses_a_wrong_key():
    validator = jsonschema.Draft202012Validator(reference.schema())
    for text in DOCUMENTS:
        validator.validate(yaml.read(text)[0])
    assert not validator.is_valid(yaml.read(TEXT.replace("coil: 0", "coyl: 0"))[0])


@pytest.mark.parametrize("path", EXAMPLES, ids=lambda path: path.stem)
def test_the_examples_load(path):
    assert load(path).warnings == ()
