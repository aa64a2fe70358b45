"""Hybridisations from text tables."""

import io

import exact
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import impurity_im as im
from impurity_im.io import text
from impurity_im.io.text import read_table

OMEGA = np.linspace(-2, 2, 21)
DELTA = exact.semicircle_delta(OMEGA, 1.5, center=0.1)
DENSITY = -DELTA.imag / np.pi
ROWS = [f"{w:.10e} {d.real:.10e} {d.imag:.10e}" for w, d in zip(OMEGA, DELTA, strict=True)]
CLEAN = "\n".join(ROWS) + "\n"


def saved(*columns):
    np.savetxt(buffer := io.StringIO(), np.column_stack(columns))
    return buffer.getvalue()


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        (tmp_path / "delta.dat").write_bytes(
            content if isinstance(content, bytes) else content.encode()
        )
        return im.read_hybridization(tmp_path / "delta.dat", beta=5, **options)

    return read


FORMS = {
    "clean": CLEAN,
    "comments": "# a\n! b\n% c\n" + CLEAN.replace("\n", " # d\n", 2),
    "title": "Hybridisation, run 3\n21\n\nomega ReDelta ImDelta\n" + CLEAN,
    "blank": CLEAN.replace("\n", "\n\n  \n"),
    "tabs": CLEAN.replace(" ", "\t"),
    "commas": "w,re,im\n" + CLEAN.replace(" ", ", "),
    "quoted": '"' + CLEAN.replace(" ", '","').replace("\n", '",\n"')[:-1],
    "semicolons": "w;re;im\n" + CLEAN.replace(".", ",").replace(" ", ";") + ";;\n",
    "decimal commas": CLEAN.replace(".", ",").replace(" ", "\t"),
    "fortran": CLEAN.replace("e", "D"),
    "bare exponent": CLEAN.replace("e-0", "-00").replace("e+0", "+00"),
    "fortran pair": "\n".join("{} ({},{})".format(*row.split()) for row in ROWS),
    "numpy complex": saved(OMEGA, DELTA),
    "python complex": "\n".join(f"{w} {complex(d)}" for w, d in zip(OMEGA, DELTA, strict=True)),
    "unicode minus": CLEAN.replace("-", "−"),
    "bom": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.encode("utf-16"),
    "utf-16 unmarked": CLEAN.encode("utf-16-le"),
    "latin-1": ("# Größe\n" + CLEAN).encode("latin-1"),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "descending": "\n".join(ROWS[::-1]),
    "repeated": "\n".join(ROWS[:9] + ROWS[8:]),
}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("form", FORMS)
def test_ordinary_form_reads_as_the_clean_file(read, form):
    bath = read(FORMS[form])
    assert_allclose([bath.omega, bath.density], [OMEGA, DENSITY], atol=1e-10)


@pytest.mark.parametrize(
    ("convention", "column"), [("density", DENSITY), ("minus-im", -DELTA.imag), ("im", DELTA.imag)]
)
def test_each_convention_gives_the_same_j(read, convention, column):
    assert_allclose(read(saved(OMEGA, column), convention=convention).density, DENSITY, atol=1e-12)


def test_column_picks_a_flavour(read):
    table = saved(OMEGA, DELTA.real, DELTA.imag, DELTA.real, 2 * DELTA.imag)
    assert_allclose(read(table, convention="re-im", column=1).density, 2 * DENSITY, atol=1e-12)


def test_logarithmic_mesh(read):
    omega = np.r_[-np.geomspace(2, 1e-6, 50), np.geomspace(1e-6, 2, 50)]
    assert_allclose(read(saved(omega, np.exp(-4 * omega**2)), convention="density").omega, omega)


def test_noise_is_clipped_and_an_open_window_is_noted(read):
    with pytest.warns(UserWarning, match="line 1: J is slightly negative"):
        assert (
            read(saved(OMEGA, DENSITY - 1e-5 * (OMEGA == -2)), convention="density").density.min()
            == 0
        )
    with pytest.warns(UserWarning, match="not decayed"):
        read(saved(OMEGA, 1 / (1 + OMEGA**2)), convention="density")


def changed(line, row):
    return "\n".join([*ROWS[: line - 1], row, *ROWS[line:]])


MATSUBARA = (2 * np.arange(40) + 1) * np.pi / 20
WRONG = [
    (changed(11, "0 0 0.31"), {}, r"line 11: Im Δ = \+0.31"),
    (changed(5, "-1.2 0.1 NaN"), {}, "line 5: column 3 is 'NaN'"),
    (changed(5, "-1.2 0.1"), {}, "line 5: this row has 2 columns"),
    (changed(5, "-1.2,,0"), {}, "line 5: column 2"),
    (changed(5, "-1.2 0.1 *****"), {}, "line 5: column 3"),
    (changed(1, "-2.0 0.1x 0"), {}, "line 1: column 2"),
    (changed(3, "#DIV/0! 0.1 0"), {}, "line 3: #DIV/0!"),
    (changed(1, "(2.0) 0.1 0"), {}, r"line 1: column 1 is '\(2.0\)'"),
    ("0 0 -1 up\n1 0 -1 up\n", {}, "line 2: column 4 is 'up'"),
    (CLEAN + CLEAN, {}, "line 22: .* run one way"),
    (saved(OMEGA, DENSITY), {}, "Pass a convention"),
    (saved(OMEGA, DENSITY), {"convention": "im"}, 'line 11: .* convention="minus-im"'),
    (saved(OMEGA, DENSITY, 2 * DENSITY), {"convention": "density"}, "Choose a column from: 0, 1"),
    (CLEAN, {"convention": "reim"}, "Did you mean 're-im'"),
    (CLEAN, {"column": 1}, "Unknown column 1"),
    (
        saved(MATSUBARA, 0 * MATSUBARA, exact.semicircle_delta(1j * MATSUBARA).imag),
        {},
        "Matsubara axis, at beta = 20",
    ),
    ("# nothing\n", {}, "0 rows"),
    (bytes(range(256)), {}, "binary"),
]


@pytest.mark.parametrize(("content", "options", "message"), WRONG, ids=[x[2] for x in WRONG])
def test_wrong_form_is_refused_with_its_line(read, content, options, message):
    with pytest.raises(im.InputError, match=message):
        read(content, **options)


def test_missing_and_oversized_files_are_refused(tmp_path):
    with pytest.raises(im.InputError, match="cannot be read"):
        im.read_hybridization(tmp_path / "none.dat", beta=1)
    with (tmp_path / "huge.dat").open("wb") as file:
        file.truncate(text.MAX_FILE_BYTES + 1)
    with pytest.raises(im.InputError, match="limit is 256 MB"):
        im.read_hybridization(tmp_path / "huge.dat", beta=1)


NUMBERS = st.floats(-1e200, 1e200, allow_subnormal=False)


@given(
    st.lists(st.tuples(NUMBERS, NUMBERS, NUMBERS), min_size=2, max_size=6),
    st.sampled_from([(" ", "."), ("\t", "."), (",", "."), (";", ","), ("; ", "."), ("\t", ",")]),
    st.sampled_from(["e", "E", "D"]),
    st.sampled_from(["\n", "\r\n", "\r"]),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
    st.sampled_from(["", "# ω", "a title", "w x y"]),
)
def test_any_mix_of_styles_reads_back(
    tmp_path_factory, rows, marks, exponent, newline, encoding, header
):
    lines = [
        marks[0].join(f"{x:.17e}".replace(".", marks[1]).replace("e", exponent) for x in row)
        for row in rows
    ]
    path = tmp_path_factory.getbasetemp() / "styled.dat"
    path.write_bytes(newline.join([header, *lines]).encode(encoding))
    assert read_table(path).values.tolist() == [list(row) for row in rows]


@pytest.mark.filterwarnings("ignore")
@given(st.binary(max_size=60) | st.text("0123456789+-.,;eDj() \n#", max_size=80).map(str.encode))
def test_any_bytes_give_a_bath_or_an_input_error(tmp_path_factory, content):
    path = tmp_path_factory.getbasetemp() / "any.dat"
    path.write_bytes(content)
    try:
        bath = im.read_hybridization(path, convention="density", beta=1)
    except im.InputError:
        return
    assert (bath.density >= 0).all()
