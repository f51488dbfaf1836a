import codecs
import gzip
import re
import tracemalloc
import unicodedata

import numpy as np
import pytest

import mcframe as mc
from mcframe import graphical as g

BIF = """network shop {
}
variable âge {
  type discrete [ 3 ] { <5, 5-12, 12+ };
}
variable day {
  type discrete [ 2 ] { Mon/Fri, table };
}
variable buys {
  type discrete [ 2 ] { no, yes };
}
probability ( âge ) {
  table 0.25, 0.25, 0.5;
}
probability ( day ) {
  table 0.75, 0.25;
}
probability ( buys | âge, day ) {
  (<5, Mon/Fri) 0.9, 0.1;
  (5-12, Mon/Fri) 0.8, 0.2;
  (12+, Mon/Fri) 0.7, 0.3;
  (<5, table) 0.6, 0.4;
  (5-12, table) 0.5, 0.5;
  (12+, table) 0.5, 0.5;
}
"""
ROWS = BIF[BIF.index("  (<5") : -2]
UAI = "MARKOV\n3\n2 3 2\n2\n1 0\n2 2 1\n\n2\n1 2\n\n6\n1 2 3\n4 5 0.6\n"
BAYES = "BAYES\n2\n2 3\n2\n1 0\n2 0 1\n2\n0.4 0.6\n6\n0.1 0.2 0.7\n0.5 0.5 0\n"


@pytest.fixture
def read(tmp_path):
    def saved(content, name="net.bif", **options):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return g.read(tmp_path / name, **options)

    return saved


SAVED = {
    "plain": str.encode,
    "byte-order mark": lambda text: text.encode("utf-8-sig"),
    "UTF-16": lambda text: text.encode("utf-16"),
    "UTF-16 big end": lambda text: codecs.BOM_UTF16_BE + text.encode("utf-16-be"),
    "UTF-16 unmarked": lambda text: text.encode("utf-16-le"),
    "Windows-1252": lambda text: text.encode("cp1252"),
    "decomposed": lambda text: unicodedata.normalize("NFD", text),
    "gzip": lambda text: gzip.compress(text.encode("utf-16")),
    "CRLF": lambda text: text.replace("\n", "\r\n"),
    "CR": lambda text: text.replace("\n", " // it's a note\r"),
    "tabs": lambda text: text.replace(" ", "\t"),
    "one line": lambda text: text.replace("\n", " ").strip(),
    "comments": lambda text: '# a "title\n' + text.replace(" ", " /* {;\n */ "),
    "keywords": lambda text: re.sub(
        r"(?m)^ *(network|variable|type discrete|probability|table|MARKOV)",
        lambda found: found[0].title(),
        text,
    ),
    "exponents": lambda text: text.replace("0.25", "2.5E-01").replace("0.6", "+.06e1"),
}
WRITTEN = {
    "properties": lambda text: text.replace(
        "{\n", '{\n property "a; b" ;\n PROPERTY at = (1, 2) it\'s http://x.example/{y};\n'
    ),
    "quotes": lambda text: re.sub(r"(âge|day|buys|<5|12\+|shop)", r'"\1"', text),
    "single quotes": lambda text: re.sub(r"(âge|<5|12\+)", r"'\1'", text),
    "no commas or bars": lambda text: text.replace(",", "").replace("|", ""),
    "no spaces": lambda text: re.sub(r" *([][(){},|]) *", r"\1", text),
    "rows reversed": lambda text: text.replace(ROWS, "\n".join(ROWS.splitlines()[::-1])),
    "tables first": lambda text: text[text.index("prob") :] + text[: text.index("prob")],
    "default": lambda text: re.sub(r"\(5-12, table\).*\n.*\)", "default", text),
    "table": lambda text: text.replace(ROWS, "table .9 .6 .8 .5 .7 .5  .1 .4 .2 .5 .3 .5;"),
    "rounding": lambda text: text.replace("0.5, 0.5", "0.499, 0.499"),
}


@pytest.mark.parametrize("form", SAVED | WRITTEN)
def test_a_bif_file_as_people_save_it(read, form):
    net = read((SAVED | WRITTEN)[form](BIF))
    assert net.states == {
        "âge": ("<5", "5-12", "12+"),
        "day": ("Mon/Fri", "table"),
        "buys": ("no", "yes"),
    }
    assert net.parents["buys"] == ("âge", "day")
    np.testing.assert_allclose(net.tables["âge"], [0.25, 0.25, 0.5])
    np.testing.assert_allclose(net.tables["buys"][..., 1], [[0.1, 0.4], [0.2, 0.5], [0.3, 0.5]])


@pytest.mark.parametrize("form", SAVED)
def test_a_uai_file_as_people_save_it(read, form):
    net = read(SAVED[form](UAI), "net.txt")
    assert net.states["1"] == ("0", "1", "2")
    assert [scope for scope, _ in net.factors] == [("0",), ("2", "1")]
    np.testing.assert_allclose(net.factors[1][1], [[1, 2, 3], [4, 5, 0.6]])


def test_a_directed_uai_file_takes_evidence_by_number(read):
    marginals = g.JunctionTree(read(BAYES).given({1: 0})).marginals()
    assert marginals["0"]["0"] == pytest.approx(0.04 / 0.34)


@pytest.mark.parametrize("written", ['"Mon, (Fri)"', "Mon to Fri", "[0-5]", "it's", "#1"])
def test_unusual_names_of_states(read, written):
    assert read(BIF.replace("Mon/Fri", written)).states["day"][0] == written.strip('"')


def test_another_code_page_can_be_named(read):
    assert "день" in read(BIF.replace("âge", "день").encode("cp1251"), encoding="cp1251").states


def with_states(first, second):
    """A network whose parent has these two states, with no quotes."""
    return (
        f"variable dose {{ type discrete [ 2 ] {{ {first}, {second} }}; }}\n"
        "variable cured { type discrete [ 2 ] { no, yes }; }\n"
        "probability ( dose ) { table 0.3, 0.7; }\n"
        f"probability ( cured | dose ) {{ ({second}) 0.2, 0.8; ({first}) 0.9, 0.1; }}\n"
    )


@pytest.mark.parametrize(
    "states",
    [
        ("(0.0, 2.5]", "(2.5, 9.0]"),
        ("[0, 2.5)", "[2.5, inf)"),
        ("[-1e+03,0]", "(0,1e+03]"),
        ("[0, 1]", "[2, 3]"),
        ("(-Inf_2.5]", "(2.5_Inf)"),
        ("[0;2.5[", "]2.5;9]"),
        ("(-inf-2.5]", "other"),
        ("[0-5]", "more than 5"),
    ],
)
def test_states_named_for_the_bins_of_a_cut(read, states):
    net = read(with_states(*states))
    assert net.states["dose"] == states
    np.testing.assert_allclose(net.tables["cured"], [[0.9, 0.1], [0.2, 0.8]])


@pytest.mark.parametrize("name", ["(2020-01-01, 2020-02-01]", "[a, b]", "[a, b)", "age(0,5]"])
def test_other_names_with_marks_are_told_to_be_quoted(read, name):
    with pytest.raises(mc.InputError, match="in quotes"):
        read(with_states(name, "other"))
    assert read(with_states(f'"{name}"', "other")).states["dose"][0] == name


@pytest.mark.parametrize(
    ("encoding", "states"),
    [
        ("gbk", ("低", "高")),
        ("gbk", ("A型", "B型")),
        ("gbk", ("小", "大")),  # the bytes of the first are valid UTF-8
        ("shift_jis", ("高", "低")),  # Windows-1252 lacks the first byte
        ("big5", ("低", "no")),
        ("big5", ("是", "否")),
        ("shift_jis", ("有", "no")),
        ("shift_jis", ("はい", "いいえ")),
        ("euc_kr", ("예", "아니오")),
        ("cp1251", ("да", "нет")),
        ("cp1251", ("а", "б")),
        ("koi8_r", ("да", "нет")),
        ("cp1253", ("ναι", "όχι")),
        ("cp1250", ("mały", "duży")),
        ("cp1254", ("evet", "hayır")),
    ],
)
def test_a_code_page_that_may_not_be_western_is_not_guessed_in_silence(read, encoding, states):
    first, second = (f'"{each}"' for each in states)
    assert (
        read(with_states(first, second).encode(encoding), encoding=encoding).states["dose"]
        == states
    )
    with pytest.warns(UserWarning, match="encoding="):
        read(with_states(*states).encode(encoding))


def test_half_a_character_that_looks_like_a_brace_is_blamed_on_the_encoding(read):
    data = with_states("本", "ボ").encode("shift_jis")
    with pytest.raises(mc.InputError, match=r"line 1.*encoding="):
        read(data)
    assert read(data, encoding="shift_jis").states["dose"] == ("本", "ボ")


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "name",
    [
        "élevé",
        "größer",
        "não",
        "infecção",
        "sí",
        "År",
        "sää",
        "cœur",
        "à_risque",
        "créé",
        "ÉTÉ",
        "20°C",
        "µg/m³",
        "<5€",
        "1–5",
        "l’été",
        "ça",
        "Øl",
        "één",
        "käyttöä",
        "Suíça",
        "¿llueve?",
        "«été»",
    ],
)
def test_western_names_are_read_with_no_warning(read, name):
    text = with_states(name, "no") + "// „Fuß“ ends in two bytes that are also UTF-8."
    assert read(text.encode("cp1252")).states["dose"] == (name, "no")


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("text", [with_states("low", "high"), BAYES])
def test_the_code_page_of_a_comment_does_not_matter(read, text):
    assert len(read(f"// 日本語、ボ\n{text}".encode("shift_jis")).states) == 2


NET = 'node a\n{\n  states = ("no" "yes");\n}\npotential ( a )\n{\n  data = (0.5 0.5);\n}\n'
DSC = (
    'node a {\n  type : discrete [ 2 ] = { "no", "yes" };\n}\nprobability ( a ) {\n 0.5, 0.5;\n}\n'
)


@pytest.mark.parametrize(
    ("kind", "text"),
    [
        ("NET", "net\n{\n}\n" + NET),
        ("NET", "% a comment\nclass shop {\ndiscrete " + NET + "}"),
        ("DSC", 'belief network "unknown"\n' + DSC),
        ("DSC", '// a comment\nnetwork "shop" {\n}\n' + DSC),
        ("XMLBIF", '<?xml version="1.0"?>\n<!-- 低 -->\n<BIF VERSION="0.3"><NETWORK/></BIF>'),
        ("XDSL", '<?xml version="1.0"?>\n<smile version="1.0" id="a"><nodes/></smile>'),
    ],
)
def test_another_format_is_named_with_a_way_to_convert_it(read, kind, text):
    for name, content in ("a.bif", text), ("a.uai.gz", gzip.compress(text.encode("utf-16"))):
        with pytest.raises(
            mc.InputError, match=f"is an? {kind} file.*Convert it.*(pyAgrum|bnlearn)"
        ):
            read(content, name)


@pytest.mark.parametrize("text", [BIF, UAI[:-3]])
def test_a_file_cut_anywhere_gets_its_line(read, text):
    for end in range(0, len(text.rstrip()) - 1, 3):
        try:
            net = read(text[:end])
        except mc.InputError as error:
            assert re.search(r"line \d+: .*[Ee]xpected", str(error))  # noqa: PT017
        else:
            pytest.fail(f"{text[:end]!r} was read as {net!r}")


@pytest.mark.parametrize(
    ("text", "old", "new", "message"),
    [
        (BIF, "0.8, 0.2;", "0.8, 0.2", r"line 21: Expected a number.*found '\('"),
        (BIF, "0.8, 0.2", "0.8, O.2", "line 20: Expected a number.*'O.2'"),
        (BIF, "0.8, 0.2", "1.2, -0.2", "line 20: Expected a number of 0 or more"),
        (BIF, "0.8, 0.2", "0.8, nan", "line 20: Expected a number"),
        (BIF, "0.8, 0.2", "0,8 0,2", "line 20: Expected 2 prob.*with a point"),
        (BIF, "0.8, 0.2", "0.8, 0.1", "line 20: .*sum to 0.9"),
        (BIF, "(12+, table)", "(12, table)", r"line 24: .*Did you mean '12\+'"),
        (BIF, "(12+, table)", "(5-12, table)", "line 24: .*given twice"),
        (BIF, "(12+, table)", "(12+)", "line 24: Expected a state for each parent"),
        (BIF, "(12+, table) 0.5, 0.5;", "", r"line 18: Expected a row \(12\+, table\)"),
        (BIF, "âge, day )", "âge, days )", "line 18: .*Did you mean 'day'"),
        (BIF, "[ 3 ]", "[ 4 ]", "line 4: Expected 4 states"),
        (BIF, "discrete [ 3 ]", "continuous", "line 4: Expected 'discrete"),
        (BIF, "no, yes", "no, no", "line 10: .*'no' twice"),
        (BIF, "variable day", "variable buys", "line 9: .*declared twice"),
        (BIF, "variable day", "varable day", "line 6: Expected 'network'"),
        (BIF, "variable day", "/* variable day", "line 6: .*comment is not closed"),
        (BIF, "( day ) {\n  table", "( day | buys ) {\n default", "cycle: .*buys"),
        (BIF, "probability ( day ) {\n  table 0.75, 0.25;\n}", "", "no table for 'day'"),
        (BIF, "network shop", "<?xml version", "XML"),
        (UAI, "2 2 1", "2 3 1", r"line 6: Expected a variable of table 1 \(from 0 to 2\)"),
        (UAI, "6\n1", "5\n1", "line 11: Expected 6"),
        (UAI, "0.6", "0.6 7", "line 13: Expected the file to end"),
        (BAYES, "0.7", "0.9", "line 9: .*MARKOV"),
        (BAYES, "2 0 1", "2 1 0", "line 6: .*second scope"),
    ],
)
def test_a_malformed_file_gets_its_line_and_what_was_expected(read, text, old, new, message):
    with pytest.raises(mc.InputError, match=rf"net\.bif.*{message}"):
        read(text.replace(old, new))


def test_tables_past_the_limit_are_refused_before_they_are_allocated(read):
    names = [f"v{each}" for each in range(45)]
    text = "".join(f"variable {name} {{ type discrete [2] {{a, b}}; }}\n" for name in names)
    huge = [
        f"{text}probability ({', '.join(names)}) {{ default 0.5, 0.5; }}",
        "MARKOV 3 100000 100000 100000 1 3 0 1 2",
        "MARKOV 1 1000000000000 0",
    ]
    for content in huge:
        with pytest.raises(mc.InputError, match="past the limit of 33,554,432"):
            read(content)
    with pytest.raises(mc.InputError, match="raise max_entries"):
        read(BIF, max_entries=10)


def test_files_that_are_not_text(read, tmp_path):
    with pytest.raises(mc.InputError, match="damaged gzip"):
        read(gzip.compress(BIF.encode())[:-20])
    with pytest.raises(mc.InputError, match="encoding="):
        read(bytes(range(128, 256)))
    with pytest.warns(UserWarning, match="encoding="):
        read(BIF.encode().replace(b"yes", b"s\xed"))
    with pytest.raises(mc.InputError, match="could not be decoded"):
        read(BIF.replace("yes", "s\ufffd"))
    assert "âge" in read(BIF.encode() + b"// s\xed").states
    with pytest.raises(FileNotFoundError, match=r"absent\.bif"):
        g.read(tmp_path / "absent.bif")


PYAGRUM_BAYES = (
    "BAYES\n3\n2 2 3 \n3\n1 0   # a\n3 0 2 1   # c\n1 2   # b\n\n\n2\n  0.4 0.6 \n\n12\n"
    "  0.1 0.9 \n  0.2 0.8 \n  0.3 0.7 \n  0.4 0.6 \n  0.5 0.5 \n  0.6 0.4 \n\n"
    "3\n  0.2 0.5 0.3 \n\n\n"
)
PYAGRUM_MARKOV = (
    "MARKOV\n2 # nbr Nodes\n2 2 \n1 # nbr Factors \n2 0 1 \n\n4 # {0, 1}\n  1 2 \n  %d 4 \n"
)


def test_a_bayes_file_from_pyagrum_has_its_first_parent_fastest(tmp_path):
    path = tmp_path / "net.uai"
    path.write_text(PYAGRUM_BAYES)
    with pytest.warns(UserWarning, match="pyAgrum.*first parent"):
        table = g.read(path).tables["1"]
    np.testing.assert_allclose(table[..., 0], [[0.1, 0.3, 0.5], [0.2, 0.4, 0.6]])
    path.write_text(re.sub("#.*", "", PYAGRUM_BAYES))
    np.testing.assert_allclose(g.read(path).tables["1"][..., 0], [[0.1, 0.2, 0.3], [0.4, 0.5, 0.6]])


def test_a_markov_file_from_pyagrum_is_refused_where_the_order_matters(tmp_path):
    path = tmp_path / "net.uai"
    path.write_text(PYAGRUM_MARKOV % 3)
    with pytest.raises(mc.InputError, match=r"pyAgrum.*order"):
        g.read(path)
    path.write_text(PYAGRUM_MARKOV % 2)
    assert g.JunctionTree(g.read(path)).log_normalizer == pytest.approx(np.log(9))


@pytest.mark.parametrize("comment", [" #entries", "#entries", "\t# 4 entries"])
def test_a_comment_may_follow_any_number(read, comment):
    net = read(UAI.replace("\n", f"{comment}\n"))
    np.testing.assert_allclose(net.factors[1][1], [[1, 2, 3], [4, 5, 0.6]])
    net = read(BIF.replace("0.75, 0.25;", f"0.75{comment}\n 0.25;{comment}"))
    np.testing.assert_allclose(net.tables["day"], [0.75, 0.25])


def test_a_long_table_is_read_to_its_last_digit(read):
    weights = np.random.default_rng(0).dirichlet(np.ones(30_000))
    text = " ".join(map(str, weights))
    assert np.array_equal(read(f"MARKOV 1 30000 1 1 0 30000 {text}").factors[0][1], weights)
    states = " ".join(f"s{each}" for each in range(30_000))
    net = read(f"variable a {{type discrete {{{states}}}}} probability (a) {{table {text};}}")
    np.testing.assert_allclose(net.tables["a"], weights, rtol=1e-12)


@pytest.mark.parametrize(
    ("old", "flood", "message"),
    [
        ("0.75, ", "0.5 ", "line 16: Expected at most 2 numbers"),
        ("(<5, table) 0.6, 0.4;", "(<5, table) 0.6, 0.4;", "more rows than"),
        ("no, ", "a ", "may use 40 MiB of memory"),
        ("network shop {\n}", " " * 50, "may use 40 MiB of memory"),
    ],
)
def test_a_small_gzip_of_a_flood_is_refused_in_little_memory(
    read, monkeypatch, old, flood, message
):
    monkeypatch.setattr("mcframe.inputs.memory.total_memory", lambda: 40 * 2**20)
    packed = gzip.compress(BIF.replace("â", "a").replace(old, flood * 300_000).encode(), 1)
    tracemalloc.start()
    try:
        with pytest.raises(mc.InputError, match=message):
            read(packed)
        assert tracemalloc.get_traced_memory()[1] < 40 * 2**20
    finally:
        tracemalloc.stop()
