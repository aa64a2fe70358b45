"""Hybridisations from text tables."""

import gzip
import io

import exact
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import impurity_im as im
from impurity_im.core import limits
from impurity_im.io.table import read_cells

OMEGA = np.linspace(-2, 2, 21)
DELTA = exact.semicircle_delta(OMEGA, 1.5, center=0.1)
DENSITY = -DELTA.imag / np.pi
ROWS = [f"{w:.10e} {d.real:.10e} {d.imag:.10e}" for w, d in zip(OMEGA, DELTA, strict=True)]
CLEAN = "\n".join(ROWS) + "\n"


def saved(*columns):
    np.savetxt(buffer := io.StringIO(), np.column_stack(columns))
    return buffer.getvalue()


def stored(save, *arrays, **named):
    save(buffer := io.BytesIO(), *arrays, **named)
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
    "unit in a title": "300 K\n" + CLEAN,
    "count": "21 1 0\n" + "\n".join(ROWS[::-1]),
    "count of another width": "21 1\n" + CLEAN,
    "index": ",w,re,im\n" + "\n".join(f"{k} {x}".replace(" ", ",") for k, x in enumerate(ROWS)),
    "index from R": '"w" "re" "im"\n' + "\n".join(f'"{k + 1}" {x}' for k, x in enumerate(ROWS)),
    "numbered header": "0,1,2\n".replace("0", "w") + CLEAN.replace(" ", ","),
    "other order": "Im Re omega\n" + saved(DELTA.imag, DELTA.real, OMEGA),
    "infinite Re": CLEAN.replace(ROWS[3].split()[1], "-inf").replace(ROWS[9].split()[1], "****"),
    "matlab": "\n".join(
        f"{w},{d.real:.12f}{d.imag:+.12f}i" for w, d in zip(OMEGA, DELTA, strict=True)
    ),
    "julia": "\n".join(
        f"{w}\t{d.real} - {abs(d.imag)}im" for w, d in zip(OMEGA, DELTA, strict=True)
    ),
    "quoted commas": "\n".join(
        ",".join(f'"{x}"' for x in y.replace(".", ",").split()) for y in ROWS
    ),
    "remarks": CLEAN.replace("\n", " checked\n", 5),
    "margin": ";;" + CLEAN.replace(" ", ";").replace("\n", "\n;;"),
    "markdown": "```\n| w | re | im |\n|---|---|---|\n|" + CLEAN.replace(" ", " | ") + "```",
    "gzip": gzip.compress(CLEAN.encode()),
    "npy": stored(np.save, np.column_stack([OMEGA, DELTA.real, DELTA.imag])),
    "npy of rows": stored(np.save, [OMEGA, DELTA]),
    "npz": stored(np.savez_compressed, delta=DELTA, omega=OMEGA, beta=5.0),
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


@pytest.mark.parametrize(
    ("columns", "options", "message"),
    [
        ((range(21), OMEGA, DENSITY), {"convention": "density"}, "so the second is taken as ω"),
        ((range(21), DENSITY), {"convention": "density"}, "as row numbers do"),
        ((OMEGA, 0 * OMEGA), {"convention": "density"}, "J = 0 everywhere"),
        ((OMEGA, 2 * DELTA.imag, DELTA.imag), {}, "as Re Δ never is"),
    ],
)
def test_doubtful_table_is_not_taken_without_a_word(read, columns, options, message):
    with pytest.warns(UserWarning, match=message):
        assert read(saved(*columns), **options).density.max() in (0, pytest.approx(DENSITY.max()))


def test_column_beside_an_index_does_not_make_the_index_the_mesh(read):
    table = ",w,J\n" + saved(range(21), OMEGA, DENSITY).replace(" ", ",")
    with pytest.raises(im.InputError, match="first column only counts the rows"):
        read(table, convention="density", column=1)


def test_density_of_states_goes_through_the_same_reader(tmp_path):
    def dos(text, **options):
        (tmp_path / "dos.dat").write_text(text)
        return im.dmft.read_dos(tmp_path / "dos.dat", **options).density

    total = np.cumsum(DENSITY) * 0.2
    for text in (saved(OMEGA + 9, DENSITY, total), "21 2\n" + saved(OMEGA, DENSITY)):
        assert_allclose(dos(text), DENSITY)
    assert_allclose(dos(saved(OMEGA, DENSITY, 2 * DENSITY, 3 * total), column=1), 2 * DENSITY)
    with pytest.warns(UserWarning, match="slightly negative"):
        assert dos(saved(OMEGA, DENSITY - 1e-9)).min() == 0
    for text, options, message in (
        (saved(OMEGA, DENSITY) + "\n" + saved(OMEGA, DENSITY[::-1]), {}, "line 23: .* one way"),
        (saved(OMEGA, DENSITY, total), {"column": 1}, "is the integral"),
        (saved(OMEGA, DENSITY, -DENSITY), {"column": 1}, "never negative"),
        (saved(OMEGA, 0 * OMEGA), {}, "0 everywhere"),
    ):
        with pytest.raises(im.InputError, match=message):
            dos(text, **options)
    with pytest.warns(UserWarning, match="shuffled into one"):
        im.dmft.TabulatedLattice(np.r_[OMEGA, OMEGA], np.r_[DENSITY, DENSITY[::-1]])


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
    ("0 up 0 -1\n1 up 0 -1\n", {}, "line 2: column 2 is 'up'"),
    (changed(1, ",0.1,0"), {}, "line 2: this row has 3 columns, but line 1"),
    (changed(1, "about -2 0.1 0"), {}, "line 1: column 1 is 'about'"),
    (changed(1, "near -2,0.1,0"), {}, "line 1: column 1 is 'near -2'"),
    (changed(1, "-2 0.1 n/a"), {}, "line 2: this row has 3 columns"),
    ('0.5,"1,234"\n1.5,7.25\n', {"convention": "density"}, "1,234 may be a thousand"),
    (saved(OMEGA, DELTA.imag, 0 * OMEGA), {}, "J = 0, but the one before it is not"),
    (gzip.compress(CLEAN.encode())[:-20], {}, "cut short"),
    (stored(np.save, np.array([{}, {}])), {}, "not numbers"),
    (stored(np.savez, a=np.ones((5, 3)), b=np.ones((6, 3))), {}, "choose a group"),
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
        file.truncate(limits.FILE_BYTES + 1)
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
    assert read_cells(path).values.tolist() == [list(row) for row in rows]
