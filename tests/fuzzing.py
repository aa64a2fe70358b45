"""Seeded mutations of tables, formulas and jobs. Each must give a result or an InputError.

`python tests/fuzzing.py 100000` is the long run. Memory and each case's time are capped.
"""

import gzip
import io
import random
import re
import resource
import signal
import sys
import tempfile
import traceback
import warnings
from pathlib import Path

import numpy as np

import impurity_im as im
from impurity_im.cli.expressions import parse_operator
from impurity_im.cli.job import read_job

MEMORY, SECONDS = 3e9, 20
ROOT = Path(__file__).resolve().parent.parent
PIECES = [
    *[
        "0",
        "1",
        "-1",
        "9",
        "13",
        "64",
        ".5",
        "1e300",
        "1e-320",
        "1e999",
        "nan",
        "inf",
        "-inf",
        "1j",
        "true",
        "t",
        "pi",
        '"',
        "[",
        "]",
        "{",
        "}",
        "(",
        ")",
        ",",
        ";",
        ".",
        "=",
        "#",
        "*",
    ],
    *[
        "**",
        "+",
        "-",
        "/",
        "\\",
        "|",
        "'",
        "~x/",
        "\\u0000",
        "\x00",
        "\t",
        "\n",
        "\r",
        "−",
        "é",
        "²",
        "[]",
        "{}",
        "[[1]]",
        "[1,[2]]",
        "n(0)",
        "c(13)",
        "exp(",
        "1,5",
    ],
    *('"a"', '""', "{ a = 1 }", "1979-05-27", "9" * 400, "9" * 5000, "0x" + "f" * 5000),
    *("[" * 3000, "(" * 3000, "a." * 3000, "-" * 3000, " " * 3000, "1 " * 3000, "*n(1)" * 3000),
    "{ start = 0, stop = 1, points = 2000000 }",
    "(" + "+".join(f"c({a})+c_dag({a})+n({a})" for a in range(14)) + ")**64",
]
FORMULAS = [
    "2*n(0)*n(1) - 0.6*(n(0) + n(1))**2",
    "exp(1j*t)*c_dag(0)*c(1) + sqrt(2)*step(t - 1)*sin(pi*t)/tanh(3)",
]
ROWS = np.column_stack([np.linspace(-2, 2, 6), np.linspace(-1, 1, 6), -np.hanning(6)])


def tables():
    text = "".join(" ".join(map(str, row)) + "\n" for row in ROWS)
    forms = [text, "w,re,im\n" + text.replace(" ", ","), text.replace(".", ",").replace(" ", ";")]
    forms += ["6 1\n" + text.replace(" ", "\t"), text.replace(" -0.", "-0.").replace("\n", "j\n")]
    found = [x.encode() for x in forms] + [gzip.compress(text.encode(), mtime=0)]
    for save in (np.save, np.savez):
        save(buffer := io.BytesIO(), ROWS)
        found.append(buffer.getvalue())
    return found


def mutated(data, rng):
    for _ in range(rng.choice([1, 1, 2, 4])):
        if rng.random() < 0.4 and (found := list(re.finditer(rb"\d[\d.]*", data))):
            start, end = rng.choice(found).span()  # this keeps the syntax, and so reaches further
            data = data[:start] + rng.choice(PIECES[:12]).encode() + data[end:]
            continue
        words = [x.span() for x in re.finditer(rb'"[^"\n]*"|[\w.+-]+|\[[^\n]*\]|\{.*\}|.+', data)]
        words += [x.span() for x in re.finditer(rb"[\w.]+", data)]
        at = rng.randrange(len(data) + 1)
        start, end = (
            rng.choice(words) if words and rng.random() < 0.7 else (at, at + rng.randrange(3))
        )
        copied = data[slice(*rng.choice(words))] if words else b""
        new = rng.choices(
            [rng.choice(PIECES).encode(), copied, b"", rng.randbytes(1)], [6, 2, 1, 1]
        )
        data = data[:start] + new[0] + data[end:]
    return data


def read_as_table(path, rng):
    if rng.random() < 0.3:
        assert (im.dmft.read_dos(path, column=rng.choice([None, 0, 1])).density >= 0).all()
        return
    convention, column = rng.choice([None, "im", "density", "matrix"]), rng.choice([None, 0, 1])
    bath = im.read_hybridization(path, convention=convention, column=column, beta=1)
    assert bath.density.ndim == 3 or (bath.density >= 0).all()


HOPPINGS = "title\n2\n3\n2 1 2\n" + "".join(
    f"{R} 0 0 {m} {n} {0.1 * m * n} 0.0\n" for R in (-1, 0, 1) for n in (1, 2) for m in (1, 2)
)


def read_as_hoppings(path, rng):
    assert im.dmft.read_wannier90(path).orbitals > 0


def read_as_formula(path, rng):
    operator = parse_operator(path.read_bytes().decode(errors="replace"), "formula")
    assert isinstance(operator(1.5) if callable(operator) else operator, im.Operator)


def shortened(job):
    return re.sub(r"points = \d+", "points = 3", re.sub(r"#.*", "", job))


def samples():
    jobs = [x.read_text("utf-8") for x in sorted(ROOT.glob("examples/*.toml"))]
    jobs += [x.read_text("utf-8") for x in sorted(ROOT.glob("impurity_im/cli/jobs/*.toml"))]
    jobs += re.findall(r"```toml\n(.*?)```", (ROOT / "docs/jobs.md").read_text("utf-8"), re.S)
    jobs.append(
        'channel = { type = "anderson", U = 1 }\nsteady_state = { observables = ["n(0)"] }\n'
        '[bath]\nfile = "delta.dat"\nbeta = 2\ncolumn = 0\nflavours = [0]\n'
        '[solver]\nbuilder = "itebd"\n'
    )
    return [
        (read_as_table, tables()),
        (read_as_hoppings, [HOPPINGS.encode()]),
        (read_as_formula, [x.encode() for x in FORMULAS]),
        (lambda path, rng: read_job(path), [shortened(x).encode() for x in jobs]),
    ]


def too_slow(*_):
    raise SystemError("too slow")


def main(count, first=0):
    resource.setrlimit(resource.RLIMIT_DATA, (int(MEMORY), int(MEMORY)))
    signal.signal(signal.SIGALRM, too_slow)
    warnings.simplefilter("ignore")
    kinds, read, faults = samples(), 0, 0
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "delta.dat").write_bytes(tables()[0])
        for seed in range(first, first + count):
            rng, (reader, originals) = random.Random(seed), kinds[seed % len(kinds)]
            (path := Path(folder, "case")).write_bytes(mutated(rng.choice(originals), rng))
            signal.alarm(SECONDS)
            try:
                reader(path, rng)
                read += 1
            except (im.InputError, im.MemoryLimitError):
                pass
            except Exception:
                faults += 1
                print(f"Seed {seed}: {traceback.format_exc(limit=-2)[-600:]}")
    signal.alarm(0)
    print(f"{count} cases: {read} read, {faults} faults")
    return faults


if __name__ == "__main__":
    sys.exit(bool(main(*map(int, sys.argv[1:]))))
